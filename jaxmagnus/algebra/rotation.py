"""The rotation U(t) = exp(−iH₀t), and the frequencies at which it turns an operator."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxmagnus.algebra.exponential import expm
from jaxmagnus.algebra.products import dagger, matmul
from jaxmagnus.support.tracing import epsilon, is_traced, namespace, to_jax, value_of

# Past this many frequencies an operator has no structure that is worth the search.
_MOST_FREQUENCIES = 16


class Rotation(eqx.Module):
    """exp(−iH₀t) from one diagonalisation of the Hermitian H₀."""

    H0: Complex[Array, "n n"]
    energies: Float[Array, " n"]
    basis: Complex[Array, "n n"]
    is_known: bool = eqx.field(static=True)

    def __init__(self, H0: Complex[Array, "n n"]) -> None:
        self.H0, self.is_known = H0, not is_traced(H0)
        seen = value_of(H0)
        self.energies, self.basis = map(to_jax, namespace(seen).linalg.eigh(seen))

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
            entries = basis.conj().T @ X @ basis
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
                found += [basis @ (factor * entries) @ basis.conj().T for factor in factors]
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
    # Eigenvectors have no derivative at a degeneracy; the exponential has them to every order.
    return jax.jvp(lambda H0, _, __, t: expm(-1j * H0 * t), primals, tangents)
