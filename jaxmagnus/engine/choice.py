"""How `Auto` picks a way to integrate, and the work that it expects of each."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from jaxmagnus.backends import lax, xp
from jaxmagnus.backends.current import Backend, on_host
from jaxmagnus.backends.programs import compiled
from jaxmagnus.backends.tracing import (
    epsilon,
    evaluate_now,
    is_traced,
    nodes_in,
    value_of,
    values_of,
)
from jaxmagnus.engine.propagators import Itinerary, schedule_of
from jaxmagnus.engine.work import Work, application_cost, exponential_cost
from jaxmagnus.methods.base import DeterministicMethod, StepWork
from jaxmagnus.methods.magnus import Magnus
from jaxmagnus.methods.ode.collocation import Collocation
from jaxmagnus.methods.ode.control import AbstractRule
from jaxmagnus.methods.ode.doubling import Doubling
from jaxmagnus.methods.ode.polynomial import Faber
from jaxmagnus.methods.ode.runge_kutta import RungeKutta
from jaxmagnus.model.generator import AbstractGenerator
from jaxmagnus.model.interaction import InteractionPicture
from jaxmagnus.model.kets import OnKets
from jaxmagnus.model.liouvillian import Liouvillian
from jaxmagnus.model.sparse import SparseGenerator
from jaxmagnus.operators.features import WIDEST_STEP, hiding_functions
from jaxmagnus.operators.operator import Operator
from jaxmagnus.operators.periods import common_period
from jaxmagnus.operators.signals import (
    AbstractSignal,
    PiecewiseConstant,
    replace_signals,
    signals_in,
)

# Where `jit` or `vmap` hide the rates, rate × run length is taken to be this. It errs on the stiff
# side, where a wrong choice costs most.
_UNKNOWN_PHASE = 3000.0
# The most numbers in a table of dense matrices, and in a step's polynomial terms.
_MOST_TABLE, _MOST_TERMS = 2**25, 2**24


class Choice(NamedTuple):
    """Dense propagators on a `schedule`, or else the steps of a `rule`, maybe over one `period`."""

    description: str
    tolerance: float
    work: Work
    schedule: Itinerary | None = None
    rule: AbstractRule | None = None
    period: float | None = None


def choose(
    gen: AbstractGenerator, ts: Float[Array, " times"], tolerance: float, backend: Backend
) -> Choice:
    """The cheapest way for a prepared generator, on that backend."""
    if gen.is_piecewise_constant():
        return _for_constant(gen, ts, tolerance, backend)
    size, period, motion = gen.space.size, _period(gen, ts), _motion(gen, ts)
    if period is not None:
        description = f"Runge-Kutta steps over one period of {period:.6g}"
        work = _runge_kutta(motion.during(period / float(ts[-1] - ts[0])), size, ts.size, size)
        return Choice(description, tolerance, work, rule=RungeKutta(gen, False), period=period)
    is_stiff = motion.decay > 3000
    if not motion.is_known:
        is_small = size <= 64 and motion.rotation < 1000
    else:
        # On the host, a step of collocation takes no more Python than a Magnus step, and is longer.
        is_tiny = size <= 16 and motion.rotation < 1000 and backend == "jax"
        is_small = size <= 400 if is_stiff else is_tiny
    if is_small:
        work = _one_step_work(StepWork(0, 1, 8), 3 * motion.magnus_steps + ts.size, size)
        rule = Doubling(Magnus().integrator(gen, None))
        return Choice("Magnus steps of order 6", tolerance, work, rule=rule)
    rotates = gen.turning is not None if isinstance(gen, SparseGenerator) else motion.needs_frame
    frame = " in a rotating frame" * rotates
    ways = [
        Choice(name + frame, tolerance, work, rule=kind(gen, rotates))
        for name, work, kind in (
            ("Runge-Kutta steps", _runge_kutta(motion, size, ts.size), RungeKutta),
            ("collocation", _collocation(motion, size, ts.size), Collocation),
        )
    ]
    if size > _MOST_TERMS // 256:
        return ways[0]
    if backend == "jax":
        return ways[rotates and (size <= 100 or motion.dominance > 100)]
    each = application_cost(gen)
    return min(ways, key=lambda way: way.work.nanoseconds(gen, backend, each))


def needs_frame(gen: AbstractGenerator, ts: Float[Array, " times"]) -> bool:
    """Whether steps would be taken in the frame of the diagonal of H."""
    if gen.is_piecewise_constant() or not _diagonal_phase(gen, ts)[0]:
        return False
    return _motion(gen, ts).needs_frame


def work_of_method(gen: AbstractGenerator, ts: Array, method: DeterministicMethod) -> Work | None:
    """That of a run by a named method, or None if only JAX can run it."""
    if (each := method.step_work) is None:
        return None
    if method.is_fixed:
        span, pieces = float(ts[-1] - ts[0]), ts.size + sum(edges.size for edges in gen.breaks())
        steps = method.cuts * (span / method.dt if method.dt else 0) + pieces * (
            method.substeps or 1
        )
    else:
        steps = 3 * _motion(gen, ts).magnus_steps + ts.size
    return _one_step_work(each, steps, gen.space.size)


def _one_step_work(each: StepWork, steps: float, size: int) -> Work:
    arithmetic = each.exponentials * exponential_cost(size, 6) * min(size / 32, 1)
    python = 2e5 + 2e4 * each.applications
    return Work(*(steps * own for own in (each.applications, each.nodes, arithmetic, python)))


def _runge_kutta(motion: "_Motion", size: int, saves: int, columns: int = 1) -> Work:
    steps = motion.least_steps + max(motion.phase / 1.5, motion.decay / 5)
    reads = min(steps, saves) + saves / 8
    stages = 12 * steps + 4 * reads
    python = 3e5 * steps + 2e4 * stages + 2e5 * reads
    return Work(columns * stages, stages + 2 * steps, 4.0 * size * columns * stages, python)


def _collocation(motion: "_Motion", size: int, saves: int) -> Work:
    steps = motion.breaks + motion.feature_steps / 4 + max(motion.phase / 8, motion.decay / 4)
    rounds = steps * (8 if motion.dominance > 100 or motion.phase < steps else 16)
    python = 3e5 * steps + 3e4 * rounds + 3e5 * (min(steps, saves) + saves / 16)
    return Work(24 * rounds, 25 * steps, 120.0 * size * rounds, python)


def _for_constant(
    gen: AbstractGenerator, ts: Float[Array, " times"], tolerance: float, backend: Backend
) -> Choice:
    size, breaks = gen.space.size, gen.breaks()
    schedule = schedule_of(ts, breaks)
    kinds, stretches = schedule.lengths.size, schedule.kinds.size

    def dense(phase: float) -> Choice:
        exponential = exponential_cost(size, 9 + math.log2(1 + phase / stretches / 5))
        arithmetic = kinds * exponential + stretches * (300 + 0.4 * size**2)
        work = Work(0, kinds, arithmetic, 1e5 * kinds + 4e3 * stretches)
        return Choice("dense propagators", tolerance, work, schedule)

    if (size <= 16 and backend == "jax") or (size <= 64 and kinds <= 4):
        return dense(0)
    pieces, survey = 1 + sum(edges.size for edges in breaks), None
    if kinds * size**2 <= _MOST_TABLE or pieces > 8 or on_host():
        survey = _survey(gen, ts)
    decay, turn, each = survey or (0, _UNKNOWN_PHASE, None)
    applications = 1.6 * turn + 0.6 * decay + 12 * pieces
    python = 3e4 * applications + 8e5 * pieces + 2e4 * ts.size
    work = Work(
        applications, pieces + applications / 50, 3e4 * pieces + ts.size * (3e3 + 10 * size), python
    )
    if kinds * size**2 <= _MOST_TABLE:
        each, other = each or application_cost(gen), dense(decay + turn)
        if other.work.nanoseconds(gen, backend, each) < work.nanoseconds(gen, backend, each):
            return other
    # Longer series are more efficient, but short pieces would leave their room empty.
    is_short = pieces > 8 and (survey is None or applications < 28 * pieces)
    room = max(min(32 if is_short else 64, _MOST_TERMS // size), 20)
    return Choice("Faber polynomials", tolerance, work, rule=Faber(gen, room))


class _Motion(NamedTuple):
    """How far a changing generator moves the state within the run, in radians or e-foldings."""

    is_known: bool
    decay: float
    turn: float
    # That of the diagonal of H, and how many times it outweighs the rest; see `_diagonal_phase`.
    rotation: float
    dominance: float
    # How far the signals' own phases advance, and the steps that their breaks and features force.
    signals: float
    breaks: float
    feature_steps: float

    @property
    def least_steps(self) -> float:
        """Those that no tolerance could spare."""
        return self.breaks + self.feature_steps

    @property
    def needs_frame(self) -> bool:
        """Where damping limits the steps, a frame would only add work."""
        return self.rotation > 100 and not self.decay > self.turn / 2

    @property
    def phase(self) -> float:
        """What the steps must resolve. A frame leaves about the carriers of the signals."""
        return max(self.turn / (4 if self.needs_frame else 1.5), self.signals)

    @property
    def magnus_steps(self) -> float:
        """About how many adaptive steps of order 6 that takes."""
        return self.least_steps + 2 * self.phase + 30 * math.log1p(self.decay)

    def during(self, share: float) -> "_Motion":
        """The same for a part of the run."""
        fields = "decay", "turn", "signals"
        return self._replace(rotation=0, **{own: share * getattr(self, own) for own in fields})


def _motion(gen: AbstractGenerator, ts: Array) -> _Motion:
    rotation, dominance = _diagonal_phase(gen, ts)
    if not on_host():
        # Kets do not decay, which saves a survey of the rates. The work is not asked for.
        survey = (0, 0, 0) if isinstance(gen, OnKets) else _survey(gen, ts)
        decay, turn, _ = survey or (0, 0, 0)
        return _Motion(survey is not None, decay, turn, rotation, dominance, 0, 1, 0)
    decay, turn, _ = _survey(gen, ts) or (0, 0, 0)
    start, end = np.asarray(ts)[[0, -1]].tolist()
    breaks = sum(int(((start < edges) & (edges < end)).sum()) for edges in gen.breaks())
    features = bool(hiding_functions(gen)) / WIDEST_STEP
    signals = [own for own in signals_in(gen) if not isinstance(own, PiecewiseConstant)]
    phase = max((_own_phase(signal, start, end) for signal in signals), default=0)
    return _Motion(True, decay, turn, rotation, dominance, phase, 2 + breaks, features)


def _own_phase(signal: AbstractSignal, start: float, end: float) -> float:
    """∫|f′| dt / max |f|, which is about ωt for a wave, from the slopes at scattered times."""
    times, nudge = _sample_times(np.array([start, end]), 64), epsilon() ** 0.5
    values = np.asarray(signal.at_each(xp.append(times, times - nudge * (times - start))))
    slopes = abs(values[:64] - values[64:]) * (end - start) / (nudge * (times - start))
    return float(np.nan_to_num(1.5 * slopes.mean() / abs(values).max(), posinf=0))


class _Survey(NamedTuple):
    """The fastest decay and turning rates times the run's length, and an application's cost."""

    decay: float
    turn: float
    cost: float


def _survey(gen: AbstractGenerator, ts: Array) -> _Survey | None:
    """None if the values are not known."""
    gen, times = values_of(gen), value_of(ts)
    if is_traced((gen, times)):
        return None
    count = 5 if signals_in(gen) or not gen.is_piecewise_constant() else 1
    found = np.asarray(evaluate_now(_fastest, gen, _sample_times(times, count)), float)
    decay, turn = np.nan_to_num(found[:2], posinf=0) * float(times[-1] - times[0])
    return _Survey(decay, turn, found[2])


@compiled
def _fastest(gen: AbstractGenerator, times: Float[Array, " samples"]) -> Float[Array, " 3"]:
    def fastest(t: Array) -> Array:
        generator = gen.at(t)
        return xp.array([*(rates.max() for rates in generator.rates()), generator.cost])

    return lax.map(fastest, times).max(axis=0)


def _diagonal_phase(gen: AbstractGenerator, ts: Array) -> tuple[float, float]:
    """How far the diagonal of H turns in the run, and how many times it outweighs the rest.

    Both are zero if it does not, or if that is not known. A drive that is hidden counts as weak.
    """
    models, times = nodes_in(gen, Liouvillian), value_of(ts)
    if not models or nodes_in(gen, InteractionPicture):
        return 0, 0
    H = values_of(models[0].H)
    constant = H.formats()[0]
    if is_traced((constant, times)):
        return 0, 0
    spread, rest = np.ptp(np.asarray(constant.diagonal()).real), float(constant.radii().max())
    if spread <= 4 * rest or spread * (times[-1] - times[0]) < 100:
        return 0, 0
    if gen.space.size > 100 and H.signals and not is_traced(H):
        rest = max(rest, float(evaluate_now(_off_diagonal, H, _sample_times(times, 5))))
    return float(spread * (times[-1] - times[0])), spread / max(rest, spread * 1e-9)


@compiled
def _off_diagonal(H: Operator, times: Float[Array, " samples"]) -> Float[Array, ""]:
    return lax.map(lambda t: xp.max(H.at(t).radii()), times).max()


def _sample_times(times: np.ndarray, count: int) -> np.ndarray:
    """Irrational fractions of the run, so that no periodic signal is seen only at its zeros."""
    fractions = (np.arange(1, count + 1) * (5**0.5 - 1) / 2 % 1).astype(times.dtype)
    return times[0] + (times[-1] - times[0]) * fractions


def _period(gen: AbstractGenerator, ts: Array) -> float | None:
    """The period of the generator, if following all its columns through one of them pays."""
    size, signals, breaks = gen.space.size, signals_in(gen), gen.breaks()
    if not signals or size > 256 or ts.size * size**2 > _MOST_TABLE or is_traced((ts, breaks)):
        return None
    start, end = value_of(ts)[[0, -1]].tolist()
    if any(((start < edges) & (edges < end)).any() for edges in map(value_of, breaks)):
        return None
    # Kernels and frames change with time on their own.
    if not replace_signals(gen, PiecewiseConstant([0, 1], [0])).is_piecewise_constant():
        return None
    return common_period(signals, start, end, 32 + size)
