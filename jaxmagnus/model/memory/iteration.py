"""Iterate the memory equation on one piece, and measure how far the result can be trusted."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from jaxmagnus.algebra.products import dagger
from jaxmagnus.algebra.terms import change_basis
from jaxmagnus.backends import lax, xp
from jaxmagnus.backends.tracing import epsilon
from jaxmagnus.model.memory.equation import Nodal, Piece, largest

MOST_ITERATIONS = 32


class Trial(NamedTuple):
    """The outcome on one piece."""

    rise: Nodal
    iterations: Int[Array, ""]
    converged: Bool[Array, ""]
    excess: Float[Array, ""]  # the error, in units of what is allowed
    # Where round-off is followed: a typical error of P at the end, and its share in each column.
    stray: Complex[Array, "terms n n"] | None
    noise: Float[Array, " n"] | None


def tolerance() -> float:
    """The error allowed in P, relative to its size."""
    return max(1e-12, 100 * epsilon())


def try_piece(
    piece: Piece,
    usual: Float[Array, " terms"],
    grain: Float[Array, ""],
    stray: Complex[Array, "terms n n"] | None,
    for_derivative: bool,
) -> Trial:
    """Solve a piece. P is taken to be of at least the `usual` size; `grain` is time's round-off."""
    rise, (iterations, converged) = _settle(piece, usual, for_derivative)
    noise = None
    if stray is not None:
        # Relative errors, so that entries which are exactly zero stay so, as they do in P.
        fresh = tolerance() / 100 * _generic(piece) * piece.start
        stray = change_basis(stray, piece.basis) + fresh
        growth = piece.response(rise, stray, iterations)
        size = _size(piece, rise, usual)[:, None, None]
        stray = change_basis(stray + growth[-1], dagger(piece.basis))
        stray = stray / xp.maximum(xp.abs(stray) / size, 1)
        noise = (xp.abs(stray) / size).max(axis=(0, 1))
    # Times are rounded too, and P is not defined more finely than it moves in that much.
    blur = largest(rise) * grain / xp.maximum(piece.h, grain)
    excess = piece.error(rise) / (tolerance() * _size(piece, rise, usual) + blur)
    return Trial(rise, iterations, converged, excess.max(), stray, noise)


def _settle(
    piece: Piece, usual: Float[Array, " terms"], for_derivative: bool
) -> tuple[Nodal, tuple[Int[Array, ""], Bool[Array, ""]]]:
    """The rise, the iterations that it took, and whether they converged."""

    def iterate(carry: tuple[Nodal, Array, Array]) -> tuple[Nodal, Array, Array]:
        change = piece.correction(carry[0])
        rise = carry[0] + change
        allowed = tolerance() / 8 * _size(piece, rise, usual)[None, :, None, None]
        small = xp.abs(change.real) + xp.abs(change.imag) <= allowed
        return rise, carry[1] + 1, (small & xp.isfinite(rise)).all()

    def from_guess(guess: Nodal) -> tuple[Nodal, Array, Array]:
        return lax.while_loop(
            lambda carry: ~carry[2] & (carry[1] < MOST_ITERATIONS),
            iterate,
            (guess, xp.int32(0), xp.asarray(False)),
        )

    guess = xp.zeros_like(piece.L)
    if not for_derivative:
        rise, iterations, converged = from_guess(guess)
        return rise, (iterations, converged)
    # Symmetry can spare P the directions that converge slowly, but not its derivative. So a
    # generic guess must converge too. Its result is not kept: it has lost the symmetry.
    size = _size(piece, guess, usual)[:, None, None] / (10 * guess.shape[-1])
    probe = guess.at[1:].set((size * _generic(piece))[None])
    rises, counts, settled = lax.map(from_guess, xp.stack([guess, probe]))
    return rises[0], (counts.max(), settled.all())


def _size(piece: Piece, rise: Nodal, usual: Float[Array, " terms"]) -> Float[Array, " terms"]:
    size = xp.maximum(usual, largest(piece.start[None] + rise))
    return xp.where(size > 0, size, 1)


def _generic(piece: Piece) -> Complex[Array, "1 n n"]:
    """Phases with no pattern."""
    n = len(piece.basis)
    return xp.asarray(np.exp(1j * 2**0.5 * np.arange(n * n) ** 2).reshape(1, n, n))
