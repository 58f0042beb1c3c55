"""Cut [0, end] into pieces on which the memory operators are polynomials.

Pieces are stored, so the search prefers more attempts to more pieces: an attempt that was too easy
is lengthened, by bisection if need be, which also finds a function's undeclared jump. Derivatives
come from a replay of the accepted pieces.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from jaxmagnus.algebra.products import one_norm
from jaxmagnus.backends import lax, xp
from jaxmagnus.backends.loops import repeat
from jaxmagnus.backends.programs import custom_jvp, filter_compiled
from jaxmagnus.backends.tracing import batch_max, epsilon, namespace, to_jax
from jaxmagnus.model.memory.equation import (
    MemoryEquation,
    degree,
    just_after,
    largest,
    pose,
)
from jaxmagnus.model.memory.iteration import MOST_ITERATIONS, Trial, tolerance, try_piece
from jaxmagnus.operators.features import SCAN_POINTS, plain_functions, scan_features
from jaxmagnus.operators.probes import Probe, needs_probe, scan_variations, unresolved
from jaxmagnus.operators.signals import Fourier, locate, signals_in
from jaxmagnus.support.nodes import Node
from jaxmagnus.support.tangents import moving_leaves, with_zeros

_FEW_ITERATIONS = 14
# Finding a jump takes about a hundred attempts.
_ATTEMPTS_PER_PIECE = 128
# Under a derivative, a piece's polynomial may miss this share of a signal. P smooths it further.
_SIGNAL_TAIL = 1e-5

# For each signal the numbers of its differentiated leaves, or None outside a derivative.
Moving = list[tuple[int, ...]] | None


class Pieces(NamedTuple):
    """The polynomials, and how the search went. Unused pieces start at infinity."""

    starts: Float[Array, " pieces"]
    stops: Float[Array, " pieces"]
    powers: tuple[Complex[Array, "pieces points 1 n n"], ...]  # one for each bath
    # Where feedback can amplify round-off: the relative error that it leaves in each column of O.
    noise: Float[Array, "pieces n"] | None
    reached: Float[Array, ""]
    finished: Bool[Array, ""]
    stalled: Bool[Array, ""]
    # The most that feedback has raised any P above the bound that holds without it, and when.
    surge: Float[Array, ""]
    surge_time: Float[Array, ""]


class _Lengths(NamedTuple):
    """The next length to try, the longest that was too easy, and the shortest that failed."""

    h: Float[Array, ""]
    easy: Float[Array, ""]
    failed: Float[Array, ""]


class _Search(NamedTuple):
    pieces: Pieces
    P: Complex[Array, "terms n n"]
    stray: Complex[Array, "terms n n"] | None  # a typical round-off error of P
    coupling: Float[Array, " terms"]  # the largest norm of L that has been seen
    lengths: _Lengths
    stretch: Int[Array, ""]
    accepted: Int[Array, ""]
    attempts: Int[Array, ""]
    log: Int[Array, "pieces 2"]  # each piece's stretch and iterations


class Polynomials(Node):
    """O(t) of some baths, in powers of x ∈ [−1, 1] on each piece."""

    starts: Float[Array, " pieces"]
    stops: Float[Array, " pieces"]
    powers: Complex[Array, "pieces points baths n n"]

    def at_each(self, times: Float[Array, " times"]) -> Complex[Array, "times baths n n"]:
        """O at each time, which is zero before t = 0."""
        starts, stops, powers = map(xp.asarray, (self.starts, self.stops, self.powers))
        i = xp.maximum(locate(starts, times) - 1, 0)
        width = stops[i] - starts[i]
        x = xp.clip(2 * (times - starts[i]) / xp.where(width == 0, 1, width) - 1, -1.5, 1.5)[
            :, None
        ]
        basis, count = xp.ones_like(x), powers.shape[1]
        while (known := basis.shape[1]) < count:
            basis, x = xp.concatenate([basis, x * basis[:, : count - known]], axis=1), x * x
        O = (basis[:, :, None, None, None] * powers[i]).sum(axis=1)
        return xp.where(times[:, None, None, None] >= 0, O, 0)

    def joined(self, others: Sequence["Polynomials"]) -> "Polynomials":
        """With the baths of others that were solved together with this one."""
        powers = [own.powers for own in (self, *others)]
        return Polynomials(
            self.starts, self.stops, to_jax(namespace(powers).concatenate(powers, 2))
        )


def diverged_surge() -> float:
    """The surge that counts as infinite."""
    return min(1e6, 1e-3 / epsilon())


@functools.partial(custom_jvp, nondiff_argnums=(2,))
def _find_pieces(equation: MemoryEquation, window: Float[Array, " 2"], room: int) -> Pieces:
    return _batch_first(_search(equation, window, room, None).pieces)


@functools.partial(_find_pieces.defjvp, symbolic_zeros=True)
def _find_pieces_jvp(room: int, primals: tuple, tangents: tuple) -> tuple[Pieces, Pieces]:
    equation, window = lax.stop_gradient(primals)
    search = _search(equation, window, room, list(map(moving_leaves, signals_in(tangents[0]))))

    def replay(equation: MemoryEquation) -> Pieces:
        return _batch_first(_replay(equation, window, search))

    return jax.jvp(replay, primals[:1], with_zeros(tangents[:1]))


def _batch_first(pieces: Pieces) -> Pieces:
    """The same values. Under `vmap`, a reshape moves the batch axis to the front.

    In grad of vmap, JAX takes a custom rule to hold that axis where its function does, unchecked.
    """
    return jax.tree.map(lambda leaf: leaf.reshape(1, -1).reshape(leaf.shape), pieces)


# At most `room` pieces from t = 0 to the end of the run's `window`.
find_pieces = filter_compiled(_find_pieces)


def _knots(equation: MemoryEquation, window: Float[Array, " 2"]) -> Float[Array, " knots"]:
    """0, the signals' breaks, and the end. Stretches lie between them."""
    # Even a run that ends at 0 gets a piece, since O has derivatives there.
    c, w = equation.exponents()
    coupling = one_norm(equation.couplings(xp.zeros_like(window[1:])))[0, equation.owners()]
    rate = (xp.abs(w) + xp.abs(c) ** 0.5 * coupling).max() + one_norm(equation.H(0.0))
    end = lax.stop_gradient(xp.where(window[1] > 0, window[1], 0.1 / rate))
    breaks = [signal.breaks() for signal in signals_in(equation)]
    inner = xp.concatenate([xp.zeros(0), *(times for times in breaks if times is not None)])
    inner = xp.where(inner <= 0, 0, xp.where(inner >= end, end, inner))
    return xp.concatenate([xp.zeros(1), xp.sort(inner, stable=True), end[None]])


def _search(equation: MemoryEquation, window: Array, room: int, moving: Moving) -> _Search:
    knots, for_derivative = _knots(equation, window), moving is not None
    end, w = knots[-1], equation.exponents()[1]
    horizon = _horizon(equation, xp.maximum(window, 0), end, moving)

    def is_active(search: _Search) -> Array:
        pieces = search.pieces
        going = ~pieces.finished & ~pieces.stalled & (pieces.surge < diverged_surge())
        return going & (search.accepted < room) & (search.attempts < _ATTEMPTS_PER_PIECE * room)

    def attempt(search: _Search) -> _Search:
        pieces, lengths, active = search.pieces, search.lengths, is_active(search)
        t0, stop = pieces.reached, knots[xp.minimum(search.stretch + 1, knots.size - 1)]
        grain = 8 * epsilon() * xp.maximum(t0, epsilon() * end)
        limit = xp.maximum(horizon(t0, t0 - knots[search.stretch], stop), t0 + grain)
        limit = xp.where(limit + (limit - t0) / 20 >= stop, stop, limit)
        t1 = t0 + xp.maximum(lengths.h, grain)
        # A first attempt is stretched rather than leave a sliver before the limit.
        slack = xp.where(xp.isinf(lengths.failed), (t1 - t0) / 20, 0)
        t1 = xp.where(t1 + slack >= limit, limit, t1)

        piece = pose(equation, t0, t1, search.P)
        coupling = xp.maximum(search.coupling, one_norm(piece.L).max(axis=0))
        # Far below its usual size, as before a pulse in L, P needs no relative accuracy.
        usual = coupling / (xp.abs(piece.rates).max(axis=(1, 2)) + 1 / end)
        trial = try_piece(piece, usual, grain, search.stray, for_derivative)
        accept, lengths = _judge(trial, lengths, t1 - t0, grain, t1 == limit)
        accept = accept & active

        P, powers = piece.finish(search.P, trial.rise)
        bound = coupling * xp.minimum(t1, 1 / w.real)
        surges = largest(P[None]) / xp.where(bound > 0, bound, 1)
        surge = xp.where(accept & equation.feeds_back(), surges, 0).max()
        slot = xp.where(accept, search.accepted, room)
        starts, stops, powers, noise = jax.tree.map(
            lambda rows, row: lax.written(rows, slot, row),
            (pieces.starts, pieces.stops, pieces.powers, pieces.noise),
            (t0, t1, powers, trial.noise),
        )
        pieces = Pieces(
            starts,
            stops,
            powers,
            noise,
            xp.where(accept, t1, t0),
            pieces.finished | (accept & (t1 == end)),
            pieces.stalled | (active & ~trial.converged & (t1 - t0 <= 2 * grain)),
            xp.maximum(pieces.surge, surge),
            xp.where(surge > pieces.surge, t1, pieces.surge_time),
        )
        P, stray, coupling = lax.select(
            accept,
            (P, trial.stray, coupling),
            (search.P, search.stray, search.coupling),
        )
        return _Search(
            pieces,
            P,
            stray,
            coupling,
            lengths,
            search.stretch + (accept & (t1 == stop)),
            search.accepted + accept,
            search.attempts + 1,
            lax.written(search.log, slot, xp.stack([search.stretch, trial.iterations])),
        )

    # Finished members of a vmap idle on, which spares the loop from masking its buffers.
    return lax.while_loop(
        lambda search: batch_max(is_active(search)), attempt, _begin(equation, knots, room)
    )


def _begin(equation: MemoryEquation, knots: Float[Array, " knots"], room: int) -> _Search:
    end, w, n = knots[-1], equation.exponents()[1], equation.H.dim
    zero, no = xp.zeros_like(end), xp.asarray(False)
    starts, stops = (xp.full(room, xp.inf, end.dtype) for _ in range(2))
    powers = tuple(xp.zeros((room, degree() + 1, 1, n, n), w.dtype) for _ in equation.unknown)
    moves = any(bath.L.signals for bath in equation.unknown)
    times = end * xp.asarray(np.arange(1, 33 if moves else 2) * (5**0.5 - 1) / 2 % 1)
    # Feedback amplifies round-off as it climbs a ladder of levels, which a qubit lacks.
    amplifies = n > 2 and equation.feeds_back().any()
    P, noise = xp.zeros((w.size, n, n), w.dtype), xp.zeros((room, n)) if amplifies else None
    return _Search(
        Pieces(starts, stops, powers, noise, zero, no, no, zero, zero),
        P,
        P if amplifies else None,
        xp.nan_to_num(one_norm(equation.couplings(times))[:, equation.owners()], posinf=0).max(
            axis=0
        ),
        _Lengths(xp.minimum(end, degree() / 4 / xp.abs(w).max()), zero, zero + xp.inf),
        (knots <= 0).sum(dtype=xp.int32) - 1,
        xp.int32(0),
        xp.int32(0),
        xp.zeros((room, 2), xp.int32),
    )


def _judge(
    trial: Trial, lengths: _Lengths, h: Array, grain: Array, at_limit: Array
) -> tuple[Bool[Array, ""], _Lengths]:
    """Whether to keep a piece of length h, and what to try next."""
    passed = trial.converged & ((trial.excess <= 1) | (h <= 2 * grain))
    quick = trial.iterations <= _FEW_ITERATIONS
    # An error near round-off says nothing of how much longer the piece could be.
    near_round_off = trial.excess <= max(0.01, 25 * epsilon() / tolerance())
    too_easy = passed & quick & near_round_off & ~at_limit & (lengths.failed - h > 4 * grain)
    accept = passed & ~too_easy

    most = xp.where(quick, 2, xp.where(trial.iterations < 0.75 * MOST_ITERATIONS, 1.25, 0.95))
    factor = xp.clip(xp.nan_to_num(0.93 * trial.excess ** (-1 / degree())), 0.1, most)
    onward = xp.where(at_limit & (factor >= 1), xp.maximum(h * factor, lengths.h), h * factor)
    easy, failed = xp.where(too_easy, h, lengths.easy), xp.where(passed, lengths.failed, h)
    between = easy + (failed - easy) / (1 + xp.sqrt(failed / easy))
    between = xp.where(failed - easy > 4 * grain, between, easy)
    longer = xp.where(xp.isinf(failed), 8 * h, between)
    shorter = h * xp.where(trial.converged, xp.minimum(factor, 0.9), 0.4)
    return accept, _Lengths(
        xp.where(accept, onward, xp.where(easy > 0, longer, shorter)),
        xp.where(accept, 0, easy),
        xp.where(accept, xp.inf, failed),
    )


def _horizon(
    equation: MemoryEquation, window: Array, end: Array, moving: Moving
) -> Callable[[Array, Array, Array], Array]:
    """The time that a piece may not pass, from its start, its age since a break, and the next."""
    functions, w, begin = plain_functions(equation), equation.exponents()[1], window[0]
    pairs = zip(signals_in(equation), moving or (), strict=False)
    varied = [(signal, leaves) for signal, leaves in pairs if needs_probe(signal)]

    def scan(start: Array, stop: Array) -> tuple[Array, Array, tuple[Probe, ...]]:
        times, sharp, _ = scan_features(functions, start, stop)
        scans = [scan_variations(*own, times) for own in varied]
        sharp = functools.reduce(xp.logical_or, [flags for _, flags in scans], sharp)
        return times, sharp, tuple(probe for probe, _ in scans)

    if functions:
        # The run is scanned apart from its past, which may be far longer. The scan does not read
        # `end`, which would repeat it for every member of a sweep over the kernel.
        times, sharp, probes = lax.vmap(scan)(xp.stack([0 * begin, begin]), window)
        times, sharp = times.ravel(), sharp.ravel()
        stops = lax.least_from_here(xp.append(xp.where(sharp, times, xp.inf), xp.inf))
    harmonics = [
        2 * np.pi * max(signal.cos.size, signal.sin.size) / signal.period
        for signal in signals_in(equation)
        if isinstance(signal, Fourier)
    ]

    def horizon(t: Array, age: Array, next_break: Array) -> Array:
        limits = [next_break]
        if functions:
            widest = xp.maximum((end - begin) / 16, end / 4096)
            limits += [stops[locate(times, t)], xp.maximum(t, begin) + widest]
            limits += [xp.where(t < begin, t + xp.maximum(begin, end - begin) / 16, end)]
        if moving is not None:
            # The derivative in a control that is zero has motion that P itself lacks: a transient
            # after every break, the frequencies of H, and the shape of the signal.
            H = equation.H(just_after(t, end))
            spread = 2 * one_norm(H - xp.trace(H) / len(H) * xp.eye(len(H)))
            faded = xp.exp(xp.minimum(w.real * age / degree(), 60))
            rates = [((xp.abs(w) + spread) / faded).max(), *harmonics, spread * bool(functions)]
            limits.append(t + 0.4 * degree() / xp.nan_to_num(xp.stack(rates)).max())
        if not (functions and varied):
            return xp.stack(limits).min()
        own = jax.tree.map(lambda leaf: leaf[(t >= begin).astype(int)], probes)
        # A jump is never resolved. The scan has placed it within one of its own spacings.
        spacing = xp.where(t < begin, begin, end - begin) / SCAN_POINTS
        return _resolving(own, t, xp.stack(limits).min(), spacing)

    return horizon


def _resolving(probes: tuple[Probe, ...], t0: Array, t1: Array, shortest: Array) -> Array:
    """An end up to t1, for a piece on which the signals and their derivatives are polynomials."""

    def is_rough(h: Array) -> Array:
        return (h > shortest) & (unresolved(probes, t0, t0 + h, _SIGNAL_TAIL, degree()) > 1)

    h = lax.while_loop(is_rough, lambda h: 0.7 * h, t1 - t0)
    return xp.where(h < t1 - t0, t0 + h, t1)


def _replay(equation: MemoryEquation, window: Array, search: _Search) -> Pieces:
    """The same pieces, in loops that both modes can differentiate. They move with the breaks."""
    pieces, (stretch, iterations) = search.pieces, search.log.T
    knots = _knots(equation, window)
    fixed = lax.stop_gradient(knots)
    used, motion = xp.arange(stretch.size) < search.accepted, knots - fixed
    left, length = fixed[stretch], fixed[stretch + 1] - fixed[stretch]

    def moving(times: Array, at_a_tie: float) -> Array:
        times = xp.where(used, times, 0)
        share = xp.where(length > 0, (times - left) / xp.where(length > 0, length, 1), at_a_tie)
        share = xp.where(used, share, 0)
        return times + (1 - share) * motion[stretch] + share * motion[stretch + 1]

    def advance(P: Array, t0: Array, t1: Array, count: Array) -> tuple[Array, tuple]:
        piece = pose(equation, t0, t1, P)
        guess, rounds = xp.zeros_like(piece.L), batch_max(count)
        rise = repeat(lambda _, x: x + piece.correction(x), guess, rounds, MOST_ITERATIONS)
        return piece.finish(P, rise)

    def skip(P: Array, *_: Array) -> tuple[Array, tuple]:
        return P, tuple(xp.zeros_like(powers[0]) for powers in pieces.powers)

    @lax.checkpoint
    def visit(P: Array, item: tuple[Array, ...]) -> tuple[Array, tuple]:
        return lax.cond(batch_max(item[0]), advance, skip, P, *item[1:])

    starts, stops = moving(pieces.starts, 0), moving(pieces.stops, 1)
    _, powers = lax.scan(visit, xp.zeros_like(search.P), (used, starts, stops, iterations))
    starts, stops = (xp.where(used, times, xp.inf) for times in (starts, stops))
    return pieces._replace(starts=starts, stops=stops, powers=powers)
