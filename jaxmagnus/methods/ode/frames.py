"""Steps that sample the generator at many times at once, in a frame that may turn.

A fast diagonal of H is taken exactly, by stepping in a frame that turns with it and that meets the
laboratory at the start of each step (Lawson, SIAM J. Numer. Anal. 4, 1967).
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmagnus.algebra.products import contract
from jaxmagnus.algebra.quadrature import Rule
from jaxmagnus.methods.ode.control import AbstractOrderRule, State
from jaxmagnus.operators.banded import Banded
from jaxmagnus.operators.rotation import Rotation, in_basis, state_in_basis
from jaxmagnus.spaces.linear_map import AbstractLinearMap
from jaxmagnus.support.tracing import compute_once, epsilon

# Up to this size, a generator is quickest to apply as one product with a dense matrix.
_DENSE = 16


class AbstractFramedRule(AbstractOrderRule):
    """Steps in the laboratory frame, or if it `rotates`, in that of the diagonal of H."""

    rotates: bool = eqx.field(static=True)

    def generators(self, t0: Array, t1: Array, nodes: Float[np.ndarray, " nodes"]) -> Any:
        """The generator in the frame at these parts of a step, stacked. `apply` takes one."""
        # On its edge itself, a signal may still have the value of the piece before.
        early = jnp.minimum(epsilon() * (abs(t0) + t1 - t0), (t1 - t0) / 2)
        times = Rule(nodes, np.zeros(0)).times(t0, t1) + jax.lax.stop_gradient(early) * (nodes == 0)
        samples = compute_once(lambda: jax.vmap(self.gen.at)(times), t0)
        if self.rotates:
            frame = self._frame(t0)

            def turned(generator: AbstractLinearMap, U: Any) -> AbstractLinearMap:
                return generator.in_frame(frame.H0, lambda X: in_basis(X, U))

            unitaries = compute_once(lambda: jax.vmap(frame)(times - t0), t0)
            samples = jax.vmap(turned)(samples, unitaries)
        return (
            jax.vmap(lambda one: one.dense())(samples) if self.gen.space.size <= _DENSE else samples
        )

    def fastest(self, t: Array) -> Float[Array, ""]:
        """The fastest rate that the frame leaves."""
        generator = self.gen.at(t)
        if self.rotates:
            generator = generator.in_frame(self._frame(t).H0, lambda X: X)
        decay, turn = generator.rates()
        return jnp.sqrt(jnp.max(decay**2 + turn**2))

    @staticmethod
    def apply(generator: Any, state: State) -> State:
        """The image of a state under one of the `generators`."""
        if isinstance(generator, AbstractLinearMap):
            return generator.apply(state)
        return contract("ij,j...->i...", generator, state)

    def to_laboratory(self, t0: Array, elapsed: Array, state: State) -> State:
        """A state of the frame of the step from t0."""
        if not self.rotates:
            return state
        space = self.gen.space
        return space.pack(state_in_basis(space.unpack(state), self._frame(t0)(elapsed).dag()))

    def _frame(self, t: Array) -> Rotation:
        energies = jax.lax.stop_gradient(self.gen.at(t).energies())
        return Rotation(Banded({(0, False): energies}, self.gen.dim))
