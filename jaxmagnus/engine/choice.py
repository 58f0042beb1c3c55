"""How `Auto` picks a way to integrate. Costs are rough nanoseconds on a CPU."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmagnus.engine.propagators import Itinerary, schedule_of
from jaxmagnus.methods.magnus import Magnus
from jaxmagnus.methods.ode.collocation import Collocation
from jaxmagnus.methods.ode.control import AbstractRule
from jaxmagnus.methods.ode.doubling import Doubling
from jaxmagnus.methods.ode.polynomial import Faber
from jaxmagnus.methods.ode.runge_kutta import RungeKutta
from jaxmagnus.model.generator import AbstractGenerator, outline
from jaxmagnus.model.interaction import InteractionPicture
from jaxmagnus.model.kets import OnKets
from jaxmagnus.model.liouvillian import Liouvillian
from jaxmagnus.operators.operator import Operator
from jaxmagnus.operators.periods import common_period
from jaxmagnus.operators.signals import PiecewiseConstant, replace_signals, signals_in
from jaxmagnus.support.compiling import quick_jit
from jaxmagnus.support.recall import recalled
from jaxmagnus.support.tracing import evaluate_now, is_traced, nodes_in, value_of, values_of

# Where `jit` or `vmap` hide the rates, rate × run length is taken to be this. It errs on the stiff
# side, where a wrong choice costs most.
_UNKNOWN_PHASE = 3000.0
# The most numbers in a table of dense matrices, and in a step's polynomial terms.
_MOST_TABLE, _MOST_TERMS = 2**25, 2**24


class Choice(NamedTuple):
    """Dense propagators on a `schedule`, or else the steps of a `rule`, maybe over one `period`."""

    description: str
    tolerance: float
    schedule: Itinerary | None = None
    rule: AbstractRule | None = None
    period: float | None = None


@recalled
def choose(gen: AbstractGenerator, ts: Float[Array, " times"], tolerance: float) -> Choice:
    """The cheapest way for a prepared generator."""
    if gen.is_piecewise_constant():
        return _for_constant(gen, ts, tolerance)
    size, period = gen.space.size, _period(gen, ts)
    if period is not None:
        description = f"Runge-Kutta steps over one period of {period:.6g}"
        return Choice(description, tolerance, rule=RungeKutta(gen, False), period=period)
    # Kets do not decay, which saves compiling a survey of the rates.
    decay, turn, _ = (0, 0, 0) if isinstance(gen, OnKets) else _survey(gen, ts) or (None, 0, 0)
    rotation, dominance = _diagonal_phase(gen, ts)
    is_stiff = decay is not None and decay > 3000
    if decay is None:
        is_small = size <= 64 and rotation < 1000
    else:
        is_small = size <= 400 if is_stiff else size <= 16 and rotation < 1000
    if is_small:
        integrator = Magnus().integrator(gen, None)
        return Choice("Magnus steps of order 6", tolerance, rule=Doubling(integrator))
    # Where damping limits the steps, a frame would only add work.
    rotates = rotation > 100 and not (decay is not None and decay > turn / 2)
    if rotates and size <= _MOST_TERMS // 256 and (size <= 100 or dominance > 100):
        return Choice("collocation in a rotating frame", tolerance, rule=Collocation(gen, True))
    description = "Runge-Kutta steps" + " in a rotating frame" * rotates
    return Choice(description, tolerance, rule=RungeKutta(gen, rotates))


def _for_constant(gen: AbstractGenerator, ts: Float[Array, " times"], tolerance: float) -> Choice:
    size, breaks = gen.space.size, gen.breaks()
    schedule = schedule_of(ts, breaks)
    dense, kinds = Choice("dense propagators", tolerance, schedule), schedule.lengths.size
    if size <= 16 or (size <= 64 and kinds <= 4):
        return dense
    pieces, survey = 1 + sum(edges.size for edges in breaks), None
    if kinds * size**2 <= _MOST_TABLE or pieces > 8:
        survey = _survey(gen, ts)
    decay, turn, each = survey or (0, _UNKNOWN_PHASE, None)
    applications = 1.6 * turn + 0.6 * decay + 12 * pieces
    if kinds * size**2 <= _MOST_TABLE:
        products = 9 + math.log2(1 + (decay + turn) / schedule.kinds.size / 5)
        exponential = 2e4 + 30 * size**2 + products * size**3 / 17
        cost = kinds * exponential + schedule.kinds.size * (300 + 0.4 * size**2)
        each = each or outline(gen).cost
        if cost < applications * each + 3e4 * pieces + ts.size * (3e3 + 10 * size):
            return dense
    # Longer series are more efficient, but short pieces would leave their room empty.
    is_short = pieces > 8 and (survey is None or applications < 28 * pieces)
    room = max(min(32 if is_short else 64, _MOST_TERMS // size), 20)
    return Choice("Faber polynomials", tolerance, rule=Faber(gen, room))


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


@quick_jit
def _fastest(gen: AbstractGenerator, times: Float[Array, " samples"]) -> Float[Array, " 3"]:
    def fastest(t: Array) -> Array:
        generator = gen.at(t)
        return jnp.stack([*map(jnp.max, generator.rates()), generator.cost])

    return jax.lax.map(fastest, times).max(axis=0)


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


@quick_jit
def _off_diagonal(H: Operator, times: Float[Array, " samples"]) -> Float[Array, ""]:
    return jax.lax.map(lambda t: jnp.max(H.at(t).radii()), times).max()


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
