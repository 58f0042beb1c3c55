"""The interaction picture, as a generator that integrators cannot tell from any other."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxmagnus.algebra.products import dagger
from jaxmagnus.algebra.rotation import Rotation
from jaxmagnus.algebra.terms import Terms, change_basis
from jaxmagnus.model.generator import AbstractGenerator
from jaxmagnus.operators.hermiticity import require_hermitian
from jaxmagnus.operators.operator import as_operator, check_size
from jaxmagnus.support.inputs import as_instance, as_real
from jaxmagnus.support.tracing import evaluate_now, is_traced, namespace, to_jax


class InteractionPicture(AbstractGenerator):
    """The model `gen`, integrated as ρ_I = U†ρU with U(t) = exp(−iH₀t).

    `H0` is any constant Hermitian matrix of the system's size. H becomes U†(H − H₀)U and every
    other operator X becomes U†XU; the memory is that of the laboratory model. Pass the picture to
    a solver in place of `gen`. Calling it gives the rotating generator, on column-stacked states.

    States and expectations come back in the laboratory frame; with `rotating=True` they are those
    of ρ_I. `rho0` and `final_state` are always in the laboratory frame, which ρ_I meets at t = 0.

    >>> picture = jm.InteractionPicture(jm.Liouvillian(25 * sz, jump_ops=[sm]), 25 * sz)
    >>> round(float(jnp.abs(picture(0.3)).max()), 6)  # only the decay is left
    1.0
    """

    gen: AbstractGenerator
    H0: Complex[Array, "m m"]
    rotating: bool = eqx.field(static=True)
    # Set for a run only, so that H0 is the one leaf that an optimiser has to replace.
    solved: Rotation | None = eqx.field(repr=False)

    def __init__(self, gen: AbstractGenerator, H0: Any, *, rotating: bool = False) -> None:
        self.gen = as_instance(gen, AbstractGenerator, "gen", "jm.Liouvillian(H, ...)")
        if isinstance(gen, InteractionPicture):
            raise TypeError(
                "`gen` is already an InteractionPicture. Pass its laboratory model `gen.gen`, "
                "with the sum of the two `H0`."
            )
        frame = check_size(as_operator(H0, "H0"), "H0", gen.system_dim)
        if frame.signals:
            raise TypeError("`H0` must be constant. Leave its modulated terms out.")
        H0 = require_hermitian(frame.constant, "H0")
        H0 = namespace(H0).asarray(H0)
        self.H0, self.solved = to_jax((H0 + dagger(H0)) / 2), None
        self.rotating = as_instance(rotating, bool, "rotating", "True or False")

    @property
    def dim(self) -> int:
        return self.gen.dim

    @property
    def system_dim(self) -> int:
        return self.gen.system_dim

    @property
    def channels(self) -> int:
        return self.gen.channels

    @property
    def rotation(self) -> Rotation:
        """U(t), on the system alone."""
        return Rotation(self.H0) if self.solved is None else self.solved

    def terms(self, t: Float[Array, ""], stratonovich: bool = False) -> Terms:
        G, L, O = self.gen.terms(t, stratonovich)
        return Terms(G + 1j * self.gen.lift(t, self.H0), L, O).in_basis(self._unitary(t))

    def measured(self, t: Float[Array, ""]) -> Complex[Array, "channels n n"]:
        return change_basis(self.gen.measured(t), self._unitary(t))

    def measured_parts(self) -> list[Complex[Array, "parts n n"]] | None:
        parts = self.gen.measured_parts()
        if parts is None or is_traced((parts, self.H0)):
            return None
        rotation = Rotation(self.gen.lift(to_jax(0.0), self.H0))
        spans = [rotation.span(np.asarray(matrices)) for matrices in parts]
        return None if any(span is None for span in spans) else list(map(to_jax, spans))

    def breaks(self) -> list[Float[Array, " breaks"]]:
        return self.gen.breaks()

    def for_run(self, ts: Float[Array, " times"]) -> "InteractionPicture":
        return eqx.tree_at(
            lambda picture: (picture.gen, picture.solved),
            self,
            (self.gen.for_run(ts), Rotation(self.H0)),
            is_leaf=lambda node: node is None,
        )

    def enter(self, t: Float[Array, ""], rho: Complex[Array, "m m"]) -> Complex[Array, "n n"]:
        return change_basis(self.gen.enter(t, rho), self._unitary(t))

    def snapshot(self, t: Float[Array, ""], rho: Complex[Array, "n n"]) -> Complex[Array, "n n"]:
        return self.gen.snapshot(t, change_basis(rho, dagger(self._unitary(t))))

    def leave(self, t: Float[Array, ""], rho: Complex[Array, "n n"]) -> Complex[Array, "m m"]:
        rho = self.gen.leave(t, rho)
        return rho if self.rotating else change_basis(rho, dagger(self.rotation(t)))

    def lift(self, t: Float[Array, ""], X: Complex[Array, "m m"]) -> Complex[Array, "n n"]:
        return self.gen.lift(t, X if self.rotating else change_basis(X, self.rotation(t)))

    def review(self, ts: Float[Array, " times"], states: Complex[Array, "times n n"]) -> None:
        self.gen.review(ts, evaluate_now(_in_laboratory, self, ts, states))

    def __call__(self, t: Any) -> Complex[Array, "n*n n*n"]:
        t = as_real(t, "t", 0)
        gen = self.for_run(to_jax(namespace(t).stack([t, t]))) if self.solved is None else self
        return AbstractGenerator.__call__(gen, t)

    def _unitary(self, t: Float[Array, ""]) -> Complex[Array, "n n"]:
        """U(t) on the integrated space. Extra modes do not rotate."""
        return self.gen.lift(t, self.rotation(t))


@eqx.filter_jit
def _in_laboratory(
    picture: InteractionPicture, ts: Float[Array, " times"], states: Complex[Array, "times n n"]
) -> Complex[Array, "times n n"]:
    return jax.vmap(picture.snapshot)(ts, states)
