"""How strong a coupling is, on the scale that decides whether second order in it is enough."""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxmagnus.algebra.products import commutator, dagger, matmul, matvec
from jaxmagnus.algebra.terms import change_basis
from jaxmagnus.backends.tracing import epsilon
from jaxmagnus.operators.operator import Operator

Exponents = tuple[Complex[Array, " terms"], Complex[Array, " terms"]]


@eqx.filter_jit
def memory_strengths(
    H: Operator, couplings: Sequence[Operator], kernels: Sequence[Exponents], end: Float[Array, ""]
) -> Complex[Array, "baths n n"]:
    """K = L† ∫₀^end τ α(τ) L(−τ) dτ of each bath: its rate times its memory time.

    Σ |Tr ρK| is the ratio of successive orders in the coupling. K is zero for pure dephasing, where
    the second order is exact. Operators that depend on time are averaged over the run.
    """
    times = jnp.maximum(end, 0) * jnp.asarray(np.arange(1, 9) * (5**0.5 - 1) / 2 % 1)
    samples = jax.vmap(H)(times)
    energies, basis = jnp.linalg.eigh(samples.mean(axis=0))
    gaps = energies[:, None] - energies[None, :]
    Ls = jnp.stack([jax.vmap(L)(times) for L in couplings])
    strengths = []
    for L, (c, w) in zip(change_basis(Ls, basis), kernels, strict=True):
        x = (w[:, None, None] + 1j * gaps[None]) * jnp.maximum(end, 0)
        small = jnp.abs(x) < 0.01
        moment = jnp.where(small, 0.5, (1 - (1 + x) * jnp.exp(-x)) / jnp.where(small, 1, x) ** 2)
        lagged = jnp.maximum(end, 0) ** 2 * (c[:, None, None] * moment).sum(axis=0)
        strengths.append(matmul(dagger(L), lagged[None] * L).mean(axis=0))
    strength = change_basis(jnp.stack(strengths), dagger(basis))
    return jnp.where(_only_dephases(samples, Ls), 0, strength)


def _only_dephases(H: Complex[Array, "times n n"], L: Complex[Array, "baths times n n"]) -> Array:
    """Whether H, L and L† all commute, as seen from generic combinations of them."""
    parts = jnp.concatenate([H, *L, *dagger(L)])
    sizes = jnp.abs(parts).max(axis=(1, 2), keepdims=True)
    parts = jnp.moveaxis(parts / jnp.where(sizes > 0, sizes, 1), 0, -1)
    phases = np.exp(1j * np.arange(parts.shape[-1]) ** 2 * np.array([[2**0.5], [3**0.5]]))
    first, second = (matvec(parts, jnp.asarray(row)) for row in phases)
    return jnp.abs(commutator(first, second)).max() < epsilon() ** 0.5
