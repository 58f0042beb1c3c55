"""The memories whose operator follows an equation of its own, which is solved before a run."""

from collections.abc import Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
from jaxtyping import Array, Complex, Float

from jaxmagnus.backends import xp
from jaxmagnus.backends.choice import Cost, backend_for, policy, suits_host
from jaxmagnus.backends.current import on_host, using
from jaxmagnus.backends.tracing import (
    as_numpy,
    complex_dtype,
    computing_now,
    epsilon,
    evaluate_now,
    is_traced,
    namespace,
    to_jax,
    value_of,
)
from jaxmagnus.model.bath import Bath
from jaxmagnus.model.generator import AbstractGenerator
from jaxmagnus.model.memory.base import AbstractMemory, AbstractOperatorMemory, Baths, RunOutline
from jaxmagnus.model.memory.closed_form import ClosedForm, closed_forms
from jaxmagnus.model.memory.equation import MemoryEquation, degree
from jaxmagnus.model.memory.local import with_exponentials
from jaxmagnus.model.memory.pieces import Pieces, Polynomials, diverged_surge, find_pieces
from jaxmagnus.model.memory.positivity import EXACT_MEMORIES, refuse_if_unbounded
from jaxmagnus.model.memory.strength import memory_strengths
from jaxmagnus.operators.dense import Dense
from jaxmagnus.operators.matrix import AbstractMatrix
from jaxmagnus.operators.operator import Operator
from jaxmagnus.operators.signals import separate_edges, signals_in
from jaxmagnus.support.guards import caution, require
from jaxmagnus.support.inputs import as_count
from jaxmagnus.support.limits import check_memory

# Room for pieces: at first, more for each break, and the most that it grows to by itself.
_ROOM, _ROOM_PER_BREAK, _MOST_ROOM = 128, 6, 2**16
# Large systems start with fewer pieces, so as to stay within this many bytes.
_FIRST_BYTES = 2**26
# Populations dip to about 1/surge² and revive, which magnifies the errors made in the dip.
_RISKY_SURGE = 100
# The ratio of successive orders in the coupling. States are off by a tenth to a fifth of it.
_TOO_STRONG = 0.5
# The pieces that a first search is expected to find, besides those at breaks.
_USUAL_PIECES = 16
# The seconds that the host loses on a piece and on each of its numbers, and those of compiling.
_PIECE_SECONDS, _NUMBER_SECONDS, _COMPILING = 4e-3, 1.5e-6, 4.0

Solution = ClosedForm | Polynomials


class AbstractEvolvingMemory(AbstractMemory):
    """A memory whose O(t) follows an equation of its own, which is solved before each run."""

    max_pieces: int | None = eqx.field(static=True)

    is_time_local, stage = True, 1
    # Whether the baths act back on O.
    feeds_back: ClassVar[bool]

    def __init__(self, *, max_pieces: int | None = None) -> None:
        self.max_pieces = None if max_pieces is None else as_count(max_pieces, "max_pieces")

    @staticmethod
    def attach(system: Any, baths: Baths, run: RunOutline) -> AbstractGenerator:
        system = with_exponentials(system, baths, run)
        solved = solve_memories(system.H, system.baths, run.ts)
        return eqx.tree_at(lambda gen: gen.baths, system, solved)


class Redfield(AbstractEvolvingMemory):
    """Weak coupling: O = Σ_k O_k with dO_k/dt = c_k L − w_k O_k − i[H, O_k] and O_k(0) = 0.

    This is the time-dependent Redfield equation, with no secular or Markov approximation. For a
    constant H and L, O(t) has a closed form. Otherwise it is solved from t = 0 before the run, to a
    relative 1e-12 (1e-5 in single precision), and stored as polynomial pieces of about one period
    each. The states are off by a tenth to a fifth of the bath's rates times its memory time, and a
    warning says when that product passes 0.5.

    Args:
        max_pieces: the room for pieces. By default it grows as needed, except inside `jit` and
            `vmap`, where an error asks for a number if the usual room is too small.

    Examples:
        >>> bath = jm.Bath(sm, jm.Lorentzian(gamma=2.0, omega=5.0), memory=jm.Redfield())
        >>> result = jm.mesolve(jm.Liouvillian(2.5 * sz, baths=[bath]), [1, 0], [0, 3])
        >>> round(float(result.states[-1, 0, 0].real), 5)  # exp(−3 + (1 − e⁻⁶)/2)
        0.08198
    """

    feeds_back = False


class SelfConsistent(AbstractEvolvingMemory):
    """dO_k/dt = c_k L − w_k O_k − [iH + Σ_baths L†O, O_k]: `Redfield` with the baths' feedback.

    It is exact for an undriven qubit with L = σ₋, a linear cavity and pure dephasing. At strong
    coupling O can diverge; an error then names the time.

    Args:
        max_pieces: the room for the polynomial pieces of O(t), as in `Redfield`.

    Examples:
        >>> bath = jm.Bath(sm, jm.Lorentzian(gamma=0.5, omega=5.0), memory=jm.SelfConsistent())
        >>> result = jm.mesolve(jm.Liouvillian(2.5 * sz, baths=[bath]), [1, 0], [0, 3])
        >>> round(float(result.states[-1, 0, 0].real), 6)
        0.151716
    """

    feeds_back = True


class SolvedMemory(AbstractOperatorMemory):
    """O(t) of `source` from t = 0 to `end`."""

    source: AbstractEvolvingMemory
    solution: Solution
    noise: Float[Array, "pieces n"] | None
    end: Float[Array, ""]
    # Those of all the Redfield baths, held by the first of them.
    strengths: Complex[Array, "baths n n"] | None

    stage = AbstractEvolvingMemory.stage
    attach = staticmethod(AbstractEvolvingMemory.attach)

    @property
    def name(self) -> str:
        return type(self.source).__name__

    def matrix(self, t: Float[Array, ""], L: AbstractMatrix, kernel: Any) -> AbstractMatrix:
        return Dense(self.solution.at_each(xp.asarray(t)[None])[0, 0])

    def review(self, ts: Float[Array, " times"], states: Complex[Array, "times n n"]) -> None:
        """Refuse states that have blown up, and warn if the approximation is out of its range."""
        refuse_if_unbounded(
            ts,
            states,
            f"the {self.name} memory is unstable at this coupling. Use {EXACT_MEMORIES}.",
        )
        self._review_strength(states)
        self._review_round_off(ts, states)

    def _review_strength(self, states: Complex[Array, "times n n"]) -> None:
        if self.strengths is None:
            return
        strengths, states = value_of(self.strengths), value_of(states)
        each = namespace(strengths, states).einsum("bij,tji->tb", strengths, states)
        strength = abs(each).sum(axis=1).max()
        caution(
            strength > _TOO_STRONG,
            "The coupling is too strong for the Redfield memory: its rates times its memory time "
            f"reach {{strength:.2g}}, and should be far below 1. Use {EXACT_MEMORIES}.",
            strength=strength,
        )

    def _review_round_off(self, ts: Array, states: Complex[Array, "times n n"]) -> None:
        if self.noise is None or not self.source.feeds_back:
            return
        assert isinstance(self.solution, Polynomials)
        starts, noise, ts, states = map(value_of, (self.solution.starts, self.noise, ts, states))
        lib = namespace(starts, noise, ts, states)
        rows = lib.asarray(noise)[lib.maximum(lib.searchsorted(starts, ts, side="left") - 1, 0)]
        errors = (rows * lib.sqrt(abs(lib.diagonal(states, axis1=1, axis2=2)))).sum(axis=1)
        spoilt = errors > max(1e-6, 1e4 * epsilon())
        caution(
            spoilt.any(),
            "The SelfConsistent equation is unstable on levels that the state populates: by t = "
            "{time:g} round-off has grown to a relative error of about {error:.0e} in the rates. "
            f"Use {EXACT_MEMORIES}.",
            time=lib.asarray(ts)[lib.argmax(spoilt)],
            error=errors[lib.argmax(spoilt)],
        )


def _unsolved(memory: AbstractMemory) -> AbstractMemory:
    """The memory as the user chose it."""
    return memory.source if isinstance(memory, SolvedMemory) else memory


def solve_memories(
    H: Operator, baths: Sequence[Bath], ts: Float[Array, " times"]
) -> tuple[Bath, ...]:
    """The same baths, each with an O(t) that can be read up to ts[-1]."""
    times = value_of(ts)
    if not any(isinstance(bath.memory, AbstractEvolvingMemory) for bath in baths):
        ends = [
            value_of(bath.memory.end) for bath in baths if isinstance(bath.memory, SolvedMemory)
        ]
        if not ends or (not is_traced((ends, times)) and times[-1] <= min(ends)):
            return tuple(baths)
    baths = [_with_memory(bath, _unsolved(bath.memory)) for bath in baths]
    sources = {
        i: bath.memory
        for i, bath in enumerate(baths)
        if isinstance(bath.memory, AbstractEvolvingMemory)
    }
    feeds_back = any(source.feeds_back for source in sources.values())
    known = tuple(bath for i, bath in enumerate(baths) if feeds_back and i not in sources)
    flags = tuple(source.feeds_back for source in sources.values())
    equation = MemoryEquation(H, tuple(baths[i] for i in sources), known, flags)
    end, noise = to_jax(times[-1]), None
    solutions: Sequence[Solution]
    if feeds_back or H.signals or any(bath.L.signals for bath in equation.unknown):
        window, chosen = to_jax(namespace(times).stack([times[0], times[-1]])), [*sources.values()]
        starts, stops, powers, noise, *_ = _checked(_solve(equation, window, chosen), chosen)
        solutions = [Polynomials(starts, stops, own) for own in powers]
    else:
        solutions = closed_forms(H, equation.unknown, end)
    weak = [i for i, source in sources.items() if not source.feeds_back]
    strengths = {weak[0]: _strengths(H, [baths[i] for i in weak], end)} if weak else {}
    for k, (i, source) in enumerate(sources.items()):
        solved = SolvedMemory(source, solutions[k], noise, end, strengths.get(i))
        baths[i] = _with_memory(baths[i], solved)
    return tuple(baths)


def _strengths(H: Operator, baths: Sequence[Bath], end: Array) -> Complex[Array, "baths n n"]:
    kernels = [bath.exponents() for bath in baths]
    return evaluate_now(memory_strengths, H, [bath.L for bath in baths], kernels, end)


def _with_memory(bath: Bath, memory: AbstractMemory) -> Bath:
    return eqx.tree_at(lambda bath: bath.memory, bath, memory)


def _solve(
    equation: MemoryEquation, window: Float[Array, " 2"], sources: list[AbstractEvolvingMemory]
) -> Pieces:
    """Find the pieces. Where values are known and the user set no limit, the room grows to fit."""
    found = (signal.breaks() for signal in signals_in(equation))
    breaks = [times for times in found if times is not None]
    if is_traced(breaks):
        equation = separate_edges(equation)
    piece_bytes = len(sources) * (degree() + 1) * equation.H.dim**2 * complex_dtype().itemsize
    count = sum(times.size for times in breaks)
    asked = [source.max_pieces for source in sources if source.max_pieces is not None]
    room = min(_ROOM + _ROOM_PER_BREAK * count, max(_FIRST_BYTES // piece_bytes, 8) + count)
    room = max(asked, default=room)
    expected: float = _USUAL_PIECES + _ROOM_PER_BREAK * count
    while True:
        check_memory(
            2 * room * piece_bytes,
            f"The memory operator on {room:,} pieces (n = {equation.H.dim})",
            "Lower `max_pieces`, shorten the run, or use a smaller space.",
        )
        if is_traced((equation, window)):
            pieces = find_pieces(equation, window, room)
        else:
            pieces = _find_known(equation, window, room, expected)
        full = _ran_out_of_room(pieces)
        if asked or is_traced(full) or not full or room >= _MOST_ROOM:
            return pieces
        # Pieces mostly go on at the pace of the first, unless the memory settles.
        expected = room * min(float(value_of(window)[1] / value_of(pieces.reached)), 8)
        room = room * (8 if room * piece_bytes < _FIRST_BYTES // 8 else 2)


def _find_known(equation: MemoryEquation, window: Array, room: int, expected: float) -> Pieces:
    """The search for about so many pieces, on the backend that ends it sooner."""
    numbers = (degree() + 1) * equation.owners().size * equation.H.dim**2
    each = _PIECE_SECONDS + numbers * _NUMBER_SECONDS * (4 if equation.feeds_back().any() else 1)
    cost, program = Cost(expected * each, 0, _COMPILING), (jax.tree.structure(equation), room)
    is_light = policy() != "always" and suits_host(cost)
    with computing_now(), using(backend_for(program, cost) if is_light else "jax"):
        pieces = find_pieces(equation, window, room)
    return jax.tree.map(to_jax, pieces) if is_light else as_numpy(pieces) if on_host() else pieces


def _ran_out_of_room(pieces: Pieces) -> Any:
    return (
        ~value_of(pieces.finished)
        & ~value_of(pieces.stalled)
        & (value_of(pieces.surge) < diverged_surge())
    )


def _checked(pieces: Pieces, sources: list[AbstractEvolvingMemory]) -> Pieces:
    """`pieces` itself, if it reaches the end of the run."""
    stops, surge = pieces.stops, value_of(pieces.surge)
    if any(source.feeds_back for source in sources):
        remedy = f"Use {EXACT_MEMORIES}."
        stops = require(
            stops,
            surge < diverged_surge(),
            f"The SelfConsistent memory operator diverges at t = {{time:.4g}}. {remedy}",
            time=pieces.surge_time,
        )
        caution(
            (surge > _RISKY_SURGE) & (surge < diverged_surge()),
            "The SelfConsistent memory operator nearly diverges at t = {time:.4g}, so errors made "
            f"there can grow {{growth:.0e}} times. {remedy}",
            time=pieces.surge_time,
            growth=surge**2,
        )
    name, room = type(sources[0]).__name__, pieces.starts.size
    stops = require(
        stops,
        ~value_of(pieces.stalled),
        f"The {name} memory operator cannot be followed past t = {{time:g}}. Check that the "
        "signals of `H` and `L` are finite there: the memory needs them from t = 0 on.",
        time=pieces.reached,
    )
    stops = require(
        stops,
        ~_ran_out_of_room(pieces),
        f"The {name} memory operator used all its {room:,} pieces by t = {{time:g}}. Make room "
        f"with jm.{name}(max_pieces={4 * room}) or more, about one for each period of the fastest "
        "motion since t = 0, or write `H` and the kernel in a rotating frame.",
        time=pieces.reached,
    )
    return pieces._replace(stops=stops)
