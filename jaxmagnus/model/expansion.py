"""Legendre moments of a small generator, from A(t) = Σ_j c_j(t) G_j with constant G_j.

Quadrature nodes then cost only scalar evaluations, which is what makes wide sweeps fast.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from jaxmagnus.algebra.packing import packed_matrix
from jaxmagnus.algebra.products import contract, dagger, matmul
from jaxmagnus.algebra.quadrature import Rule
from jaxmagnus.algebra.terms import Terms, two_sided
from jaxmagnus.model.bath import Bath
from jaxmagnus.model.kernels import AbstractExponentialKernel
from jaxmagnus.model.memory.choices import Bare, Explicit
from jaxmagnus.operators.operator import Operator
from jaxmagnus.support.tracing import compute_once

# Beyond these sizes, summing n × n matrices at each node is the cheaper way.
_LARGEST_DIM = 4
_MOST_PRODUCTS = 16


class _Pair(NamedTuple):
    """[L, ρO†] + [Oρ, L†] with O(t) = factor(t) × source(t)."""

    L: Operator
    source: Operator
    factor: Callable[[Array], Array | float]

    def moments(
        self, times: Float[Array, " nodes"], quadrature: Float[Array, "moments nodes"]
    ) -> Float[Array, "moments terms"]:
        """The moments of the real coefficient of each of `terms`."""
        left, right = (jax.vmap(X.weights)(times) for X in (self.L, self.source))
        products = (left.conj()[:, :, None] * right[:, None, :]).reshape(times.size, -1)
        table = jnp.stack([_split(products), _split(1j * products)])
        # The factor comes last: in a sweep over γ or Ω it alone differs between members.
        factor = compute_once(lambda: jax.vmap(self.factor)(times), times[0])
        weighted = table[:, :, None, :] * quadrature.T[None, :, :, None]
        return contract("sq,sqkj->kj", jnp.stack([factor.real, factor.imag]), weighted)

    def terms(self) -> Terms:
        """One stacked term for each product of parts, then the same with O multiplied by i."""
        left, right = self.L.parts(), self.source.parts()
        L, O = jnp.repeat(left, len(right), axis=0), jnp.tile(right, (len(left), 1, 1))
        L, O = jnp.concatenate([L, L]), jnp.concatenate([O, 1j * O])
        return Terms(-matmul(dagger(L), O), L[:, None], O[:, None])


def expanded_moments(
    H: Operator,
    baths: Sequence[Bath],
    jumps: Sequence[Operator],
    t0: Float[Array, ""],
    t1: Float[Array, ""],
    rule: Rule,
) -> Float[Array, "moments n*n n*n"] | None:
    """The moments on packed states, or None if the model has no short expansion."""
    if H.dim > _LARGEST_DIM or any(type(bath.memory) not in (Bare, Explicit) for bath in baths):
        return None
    pairs = [*map(_bath_pair, baths), *(_Pair(J, J, lambda t: 0.5) for J in jumps)]
    if any(len(pair.L.parts()) * len(pair.source.parts()) > _MOST_PRODUCTS for pair in pairs):
        return None

    times, quadrature = compute_once(lambda: rule.times(t0, t1), t0), jnp.asarray(rule.weights)
    drives = jax.vmap(H.weights)(times)
    coefficients = [contract("kq,qj->kj", quadrature, _split(drives))]
    coefficients += [pair.moments(times, quadrature) for pair in pairs]
    parts = jnp.concatenate([H.parts(), 1j * H.parts()])
    groups = [jax.vmap(two_sided)(-1j * parts), *(pair.terms() for pair in pairs)]
    matrices = jnp.concatenate([packed_matrix(jax.vmap(Terms.action)(group)) for group in groups])
    return contract("kj,jab->kab", jnp.concatenate(coefficients, axis=1), matrices)


def _split(values: Complex[Array, "nodes j"]) -> Float[Array, "nodes 2*j"]:
    return jnp.concatenate([values.real, values.imag], axis=-1)


def _bath_pair(bath: Bath) -> _Pair:
    if isinstance(bath.memory, Explicit):
        return _Pair(bath.L, bath.memory.O, lambda t: 1.0)
    assert isinstance(bath.kernel, AbstractExponentialKernel)
    return _Pair(bath.L, bath.L, bath.kernel.integral)
