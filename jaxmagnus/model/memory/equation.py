"""The equation of the Redfield and self-consistent operators, on one piece of time.

It is solved for P_k = O_k / c_k, which keeps its size and its derivatives as c_k → 0:

    dP_k/dt = L − w_k P_k − [iH + Σ_baths L†O, P_k],    the sum only for `SelfConsistent`.

On a piece, P_k is a polynomial that obeys the equation at the Radau nodes. In the eigenbasis of H
at the piece's middle, each entry has one constant rate. That part is inverted directly and the rest
is iterated, so neither a huge γ nor a large H limits the length, and no n² × n² array is formed.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxmagnus.algebra.collocation import RadauMatrices, radau
from jaxmagnus.algebra.products import commutator, dagger, matmul
from jaxmagnus.algebra.terms import change_basis
from jaxmagnus.backends.tracing import complex_dtype, epsilon, real_dtype
from jaxmagnus.model.bath import Bath
from jaxmagnus.operators.operator import Operator

Nodal = Complex[Array, "points terms n n"]


def degree() -> int:
    """The degree of the polynomials: about one period of an oscillation fits on a piece."""
    return 19 if real_dtype().itemsize == 8 else 9


def scheme() -> RadauMatrices:
    """The collocation for the working precision."""
    return radau(degree())


class MemoryEquation(eqx.Module):
    """The baths whose O is `unknown`, and the `known` ones that act back on them."""

    H: Operator
    unknown: tuple[Bath, ...]
    known: tuple[Bath, ...]
    are_self_consistent: tuple[bool, ...] = eqx.field(static=True)

    def exponents(self) -> tuple[Complex[Array, " terms"], Complex[Array, " terms"]]:
        """c_k and w_k of all the unknown baths."""
        c, w = zip(*self._exponents(), strict=True)
        return jnp.concatenate(c), jnp.concatenate(w)

    def owners(self) -> np.ndarray:
        """The bath of each exponential."""
        return np.repeat(np.arange(len(self.unknown)), [c.size for c, _ in self._exponents()])

    def feeds_back(self) -> np.ndarray:
        """Which exponentials are self-consistent."""
        return np.array(self.are_self_consistent)[self.owners()]

    def couplings(self, t: Float[Array, ""]) -> Complex[Array, "terms n n"]:
        """L(t) of each exponential."""
        each = [bath.L(t) for bath in self.unknown]
        return jnp.stack([each[owner] for owner in self.owners()])

    def known_feedback(self, t: Float[Array, ""]) -> Complex[Array, "n n"]:
        """Σ L†O over the known baths."""
        total = jnp.zeros(self.H.shape, complex_dtype())
        for bath in self.known:
            pair = bath.pair(t)
            total += matmul(dagger(jnp.asarray(pair.L.dense())), jnp.asarray(pair.O.dense()))
        return total

    def _exponents(self) -> list[tuple[Array, Array]]:
        return [bath.exponents() for bath in self.unknown]


class Piece(NamedTuple):
    """The equation between two times, in `basis`. Its unknown is the rise of P since the start."""

    equation: MemoryEquation
    h: Float[Array, ""]
    basis: Complex[Array, "n n"]
    start: Complex[Array, "terms n n"]
    rates: Complex[Array, "terms n n"]
    L: Nodal
    # What `rates` leaves of H, and the known baths' Σ L†O.
    H: Complex[Array, "points n n"]
    feedback: Complex[Array, "points n n"]

    def slopes(self, rise: Nodal) -> Nodal:
        """dP/dt at the nodes."""
        P, motion = self.start[None] + rise, 1j * self.H[:, None]
        feeds_back = self.equation.feeds_back()
        if feeds_back.any():
            O = self.equation.exponents()[0][None, :, None, None] * P
            feedback = self.feedback + matmul(dagger(self.L), O).sum(axis=1)
            motion += jnp.where(feeds_back[None, :, None, None], feedback[:, None], 0)
        return self.L - self.rates[None] * P - commutator(motion, P)

    def correction(self, rise: Nodal) -> Nodal:
        """What one iteration adds to `rise`."""
        radau = scheme()
        residual = self.h * _over_nodes(radau.integral, self.slopes(rise)) - rise
        stiffness = jax.lax.stop_gradient(self.h * self.rates)[None]
        damping = 1 / (1 + jnp.asarray(radau.eigenvalues)[:, None, None, None] * stiffness)
        return _over_nodes(radau.eigenvectors, damping * _over_nodes(radau.inverse, residual))

    def error(self, rise: Nodal) -> Float[Array, " terms"]:
        """An estimate of the largest error in each P_k."""
        radau = scheme()
        tail = _over_nodes(radau.to_chebyshev[-2:] * np.array([[0.125], [1.0]]), rise)
        # Whatever happens before the first Radau node shows only in the slope at the start.
        blind = 2 * float(radau.rule.nodes[1]) * self.h
        mismatch = _over_nodes(radau.mismatch, self.slopes(rise))
        missed = mismatch * (blind / (1 + blind * jnp.abs(self.rates)))[None]
        return largest(jnp.concatenate([tail, missed]))

    def finish(
        self, P: Complex[Array, "terms n n"], rise: Nodal
    ) -> tuple[Complex[Array, "terms n n"], tuple[Complex[Array, "points n n"], ...]]:
        """From P at the start: P at the end, and each bath's O in powers of x ∈ [−1, 1]."""
        radau, owners = scheme(), self.equation.owners()
        rise = change_basis(rise, dagger(self.basis))
        powers = _over_nodes(radau.to_powers, _over_nodes(radau.to_chebyshev, rise)).at[0].add(P)
        terms = self.equation.exponents()[0][None, :, None, None] * powers
        bounds = np.searchsorted(owners, np.arange(1, owners[-1] + 1))
        return P + rise[-1], tuple(own.sum(axis=1) for own in jnp.split(terms, bounds, 1))


def pose(
    equation: MemoryEquation,
    t0: Float[Array, ""],
    t1: Float[Array, ""],
    P: Complex[Array, "terms n n"],
) -> Piece:
    """The equation on [t0, t1], starting from P."""
    times = scheme().rule.times(t0, t1)
    # On its edge itself, a signal may still have the value of the piece before.
    times = times.at[0].add(jax.lax.stop_gradient(jnp.minimum(just_after(t0, t1), times[1]) - t0))
    H = jax.vmap(equation.H)(times)
    energies, basis = jnp.linalg.eigh(jax.lax.stop_gradient(H[len(H) // 2]))
    gaps = energies[:, None] - energies[None, :]
    feedback = jax.vmap(equation.known_feedback)(times)
    return Piece(
        equation,
        t1 - t0,
        basis,
        change_basis(P, basis),
        equation.exponents()[1][:, None, None] + 1j * gaps[None],
        change_basis(jax.vmap(equation.couplings)(times), basis),
        change_basis(H, basis) - jnp.diag(energies)[None],
        change_basis(feedback, basis) if equation.known else feedback,
    )


def just_after(t0: Float[Array, ""], t1: Float[Array, ""]) -> Float[Array, ""]:
    """A time that round-off cannot confuse with t0 ≥ 0."""
    return t0 + 2 * epsilon() * jnp.maximum(t0, epsilon() * t1)


def largest(values: Complex[Array, "points terms n n"]) -> Float[Array, " terms"]:
    """The size of each exponential's largest entry, within √2."""
    return jnp.maximum(jnp.abs(values.real), jnp.abs(values.imag)).max(axis=(0, 2, 3))


def _over_nodes(matrix: np.ndarray, values: Nodal) -> Nodal:
    product = matmul(jnp.asarray(matrix, values.dtype), values.reshape(len(values), -1))
    return product.reshape(len(matrix), *values.shape[1:])
