"""The rotation U(t) = exp(−iH₀t), and the frequencies at which it turns an operator."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxmagnus.algebra.exponential import halvings, square_repeatedly
from jaxmagnus.algebra.products import dagger, matmul, one_norm
from jaxmagnus.support.tracing import epsilon, freeze, is_traced, namespace, peek

# Past this many frequencies an operator has no structure that is worth the search.
_MOST_FREQUENCIES = 16
_TAYLOR_TERMS = 19  # round-off at a 1-norm of 1


class Rotation(eqx.Module):
    """exp(−iH₀t) from one diagonalisation of the Hermitian H₀."""

    H0: Complex[Array, "n n"]
    energies: Float[Array, " n"]
    basis: Complex[Array, "n n"]
    is_known: bool = eqx.field(static=True)

    def __init__(self, H0: Complex[Array, "n n"]) -> None:
        self.H0, self.is_known = H0, not is_traced(H0)
        seen = peek(H0)
        self.energies, self.basis = map(freeze, namespace(seen).linalg.eigh(seen))

    def __call__(self, t: Float[Array, ""]) -> Complex[Array, "n n"]:
        if self.is_known:
            return _by_eigenvectors(self.energies, self.basis, t)
        return _differentiable(self.H0, self.energies, self.basis, t)

    def span(self, matrices: np.ndarray) -> np.ndarray | None:
        """Matrices whose real span holds U†XU at all times, for each known X; None if too many."""
        energies, basis = np.asarray(self.energies), np.asarray(self.basis)
        noise = 16 * len(basis) * epsilon()
        gaps, resolution = energies[:, None] - energies[None, :], noise * abs(energies).max()
        found = []
        for X in matrices:
            entries = dagger(basis) @ X @ basis
            pending = abs(entries) > noise * abs(X).max()
            if (abs(gaps[pending]) <= resolution).all():
                found.append(X)
                continue
            for _ in range(_MOST_FREQUENCIES):
                if not pending.any():
                    break
                frequency = abs(gaps[pending]).min()
                group = pending & (abs(gaps) <= frequency + resolution)
                pending &= ~group
                # The factors of cos ωt and of sin ωt.
                factors = [group, 1j * np.sign(gaps) * group] if frequency > resolution else [group]
                found += [basis @ (factor * entries) @ dagger(basis) for factor in factors]
            if pending.any():
                return None
        return np.stack(found)


def _by_eigenvectors(energies: Array, basis: Array, t: Array) -> Complex[Array, "n n"]:
    return matmul(basis * jnp.exp(-1j * energies * t)[None, :], dagger(basis))


@jax.custom_jvp
def _differentiable(H0: Array, energies: Array, basis: Array, t: Array) -> Complex[Array, "n n"]:
    return _by_eigenvectors(energies, basis, t)


@_differentiable.defjvp
def _differentiable_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    # Eigenvectors have no derivative at a degeneracy; a series has them to every order.
    return jax.jvp(lambda H0, _, __, t: _by_series(-1j * H0 * t), primals, tangents)


def _by_series(exponent: Complex[Array, "n n"]) -> Complex[Array, "n n"]:
    """`expm` cannot serve a derivative rule: JAX cannot transpose its branches once batched."""
    squarings = halvings(one_norm(exponent), 1.0)
    scaled = exponent * jnp.ldexp(jnp.ones((), exponent.real.dtype), -squarings)
    identity = jnp.eye(len(exponent), dtype=exponent.dtype)

    def add_term(i: Array, total: Array) -> Array:
        return identity + matmul(scaled, total) / (_TAYLOR_TERMS - i)

    root = jax.lax.fori_loop(0, _TAYLOR_TERMS, add_term, identity)
    return square_repeatedly(root, squarings, matmul)
