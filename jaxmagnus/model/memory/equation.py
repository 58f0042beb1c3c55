"""The equation of the Redfield and self-consistent operators, on one piece of time.

It is solved for P_k = O_k / c_k, which keeps its size and its derivatives as c_k → 0:

    dP_k/dt = L − w_k P_k − [iH + Σ_baths L†O, P_k],    the sum only for `SelfConsistent`.

On a piece, P_k is a polynomial that obeys the equation at the Radau nodes. In the eigenbasis of H
at the piece's middle, each entry has one constant rate. That part is inverted directly and the rest
is iterated, so neither a huge γ nor a large H limits the length, and no n² × n² array is formed.
"""

import functools
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxmagnus.algebra.collocation import RadauMatrices, radau
from jaxmagnus.algebra.products import commutator, dagger, matmul
from jaxmagnus.algebra.terms import change_basis
from jaxmagnus.backends import lax, xp
from jaxmagnus.backends.tracing import complex_dtype, epsilon, real_dtype
from jaxmagnus.model.bath import Bath
from jaxmagnus.operators.matrix import add_up
from jaxmagnus.operators.operator import Operator
from jaxmagnus.support.nodes import Module

Nodal = Complex[Array, "points terms n n"]


def degree() -> int:
    """The degree of the polynomials: about one period of an oscillation fits on a piece."""
    return 19 if real_dtype().itemsize == 8 else 9


_radau = functools.cache(radau)


def scheme() -> RadauMatrices:
    """The collocation for the working precision."""
    return _radau(degree())


class MemoryEquation(Module):
    """The baths whose O is `unknown`, and the `known` ones that act back on them."""

    H: Operator
    unknown: tuple[Bath, ...]
    known: tuple[Bath, ...]
    are_self_consistent: tuple[bool, ...] = eqx.field(static=True)

    def exponents(self) -> tuple[Complex[Array, " terms"], Complex[Array, " terms"]]:
        """c_k and w_k of all the unknown baths."""
        c, w = zip(*self._exponents(), strict=True)
        return xp.concatenate(c), xp.concatenate(w)

    def owners(self) -> np.ndarray:
        """The bath of each exponential."""
        return np.repeat(np.arange(len(self.unknown)), [c.size for c, _ in self._exponents()])

    def feeds_back(self) -> np.ndarray:
        """Which exponentials are self-consistent."""
        return np.array(self.are_self_consistent)[self.owners()]

    def couplings(self, times: Float[Array, " times"]) -> Complex[Array, "times baths n n"]:
        """L(t) of each unknown bath."""
        return xp.stack([sampled(bath.L, times) for bath in self.unknown], axis=1)

    def known_feedback(self, t: Float[Array, ""]) -> Complex[Array, "n n"]:
        """Σ L†O over the known baths."""
        total = xp.zeros(self.H.shape, complex_dtype())
        for bath in self.known:
            pair = bath.pair(t)
            total = total + matmul(dagger(xp.asarray(pair.L.dense())), xp.asarray(pair.O.dense()))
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
        P = self.start[None] + rise
        return self.L - self.rates[None] * P - commutator(self._motion(P), P)

    def correction(self, rise: Nodal) -> Nodal:
        """What one iteration adds to `rise`."""
        return self._correction(self.slopes(rise), rise)

    def response(self, rise: Nodal, stray: Complex[Array, "terms n n"], rounds: Array) -> Nodal:
        """The change of the solution `rise`, to first order, if `stray` is added at the start."""
        P = self.start[None] + rise
        motion = self._motion(P)

        def iterate(_: Array, growth: Nodal) -> Nodal:
            change = stray[None] + growth
            turning = commutator(motion, change) + commutator(self._acting_back(change, 0), P)
            return growth + self._correction(-self.rates[None] * change - turning, growth)

        return lax.fori_loop(0, rounds, iterate, xp.zeros_like(rise))

    def _motion(self, P: Nodal) -> Nodal:
        """iH + Σ L†O, but for the part in `rates`."""
        motion = 1j * self.H[:, None]
        is_linear = not self.equation.feeds_back().any()
        return motion if is_linear else motion + self._acting_back(P, self.feedback)

    def _acting_back(self, P: Nodal, known: Array | int) -> Nodal:
        O = self.equation.exponents()[0][None, :, None, None] * P
        total = (known + matmul(dagger(self.L), O).sum(axis=1))[:, None]
        feeds_back = self.equation.feeds_back()
        return total if feeds_back.all() else xp.where(feeds_back[None, :, None, None], total, 0)

    def _correction(self, slopes: Nodal, rise: Nodal) -> Nodal:
        radau = scheme()
        residual = self.h * _over_nodes(radau.integral, slopes) - rise
        stiffness = lax.stop_gradient(self.h * self.rates)[None]
        damping = 1 / (1 + xp.asarray(radau.eigenvalues)[:, None, None, None] * stiffness)
        return _over_nodes(radau.eigenvectors, damping * _over_nodes(radau.inverse, residual))

    def error(self, rise: Nodal) -> Float[Array, " terms"]:
        """An estimate of the largest error in each P_k."""
        radau = scheme()
        tail = _over_nodes(radau.to_chebyshev[-2:] * np.array([[0.125], [1.0]]), rise)
        # Whatever happens before the first Radau node shows only in the slope at the start.
        blind = 2 * float(radau.rule.nodes[1]) * self.h
        mismatch = _over_nodes(radau.mismatch, self.slopes(rise))
        missed = mismatch * (blind / (1 + blind * xp.abs(self.rates)))[None]
        return largest(xp.concatenate([tail, missed]))

    def finish(
        self, P: Complex[Array, "terms n n"], rise: Nodal
    ) -> tuple[Complex[Array, "terms n n"], tuple[Complex[Array, "points 1 n n"], ...]]:
        """From P at the start: P at the end, and each bath's O in powers of x ∈ [−1, 1]."""
        radau, owners = scheme(), self.equation.owners()
        rise = change_basis(rise, dagger(self.basis))
        powers = _over_nodes(radau.to_powers, _over_nodes(radau.to_chebyshev, rise))
        powers = lax.with_row(powers, 0, powers[0] + P)
        terms = self.equation.exponents()[0][None, :, None, None] * powers
        bounds = np.searchsorted(owners, np.arange(1, owners[-1] + 1))
        return P + rise[-1], tuple(
            own.sum(axis=1, keepdims=True) for own in xp.split(terms, bounds, 1)
        )


def pose(
    equation: MemoryEquation,
    t0: Float[Array, ""],
    t1: Float[Array, ""],
    P: Complex[Array, "terms n n"],
) -> Piece:
    """The equation on [t0, t1], starting from P."""
    times = scheme().rule.times(t0, t1)
    # On its edge itself, a signal may still have the value of the piece before.
    early = lax.stop_gradient(xp.minimum(just_after(t0, t1), times[1]) - t0)
    times = times + early * (np.arange(times.size) == 0)
    H = sampled(equation.H, times)
    middle = lax.stop_gradient(H[len(H) // 2])
    # NumPy would raise where a signal is not finite. It is enough that no iteration converges.
    energies, basis = xp.linalg.eigh(xp.where(xp.isfinite(middle), middle, 0))
    gaps = energies[:, None] - energies[None, :]
    feedback = lax.vmap(equation.known_feedback)(times) if equation.known else xp.zeros_like(H)
    return Piece(
        equation,
        t1 - t0,
        basis,
        change_basis(P, basis),
        equation.exponents()[1][:, None, None] + 1j * gaps[None],
        change_basis(equation.couplings(times), basis)[:, equation.owners()],
        change_basis(H, basis) - xp.diag(energies)[None],
        change_basis(feedback, basis) if equation.known else feedback,
    )


def sampled(X: Operator, times: Float[Array, " times"]) -> Complex[Array, "times n n"]:
    """The dense matrix at each time."""
    weights, parts = X.weights_at_each(times), xp.asarray(X.parts())
    return add_up([weights[:, j, None, None] * part[None] for j, part in enumerate(parts)])


def just_after(t0: Float[Array, ""], t1: Float[Array, ""]) -> Float[Array, ""]:
    """A time that round-off cannot confuse with t0 ≥ 0."""
    return t0 + 2 * epsilon() * xp.maximum(t0, epsilon() * t1)


def largest(values: Complex[Array, "points terms n n"]) -> Float[Array, " terms"]:
    """The size of each exponential's largest entry, within √2."""
    return xp.maximum(xp.abs(values.real), xp.abs(values.imag)).max(axis=(0, 2, 3))


def _over_nodes(matrix: np.ndarray, values: Nodal) -> Nodal:
    product = matmul(xp.asarray(matrix, values.dtype), values.reshape(len(values), -1))
    return product.reshape(len(matrix), *values.shape[1:])
