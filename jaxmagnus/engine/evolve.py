"""Take a packed state through a prepared generator, by any deterministic method."""

from typing import Any

from jaxtyping import Array, Float

from jaxmagnus.engine.adaptive import integrate_adaptive, reachable
from jaxmagnus.engine.choice import Choice, choose
from jaxmagnus.engine.fixed import integrate_fixed
from jaxmagnus.engine.periodic import integrate_periodic
from jaxmagnus.engine.propagators import integrate_by_propagators
from jaxmagnus.engine.saving import Run, Saves
from jaxmagnus.methods.auto import Auto
from jaxmagnus.methods.base import AbstractAdaptiveIntegrator, DeterministicMethod, Tolerances
from jaxmagnus.methods.ode.doubling import Doubling
from jaxmagnus.model.generator import AbstractGenerator
from jaxmagnus.support.guards import caution
from jaxmagnus.support.tracing import epsilon, is_traced, real_dtype, value_of


def plan(
    gen: AbstractGenerator,
    ts: Float[Array, " times"],
    method: Auto | DeterministicMethod,
    saves: Saves,
) -> Choice | None:
    """What `Auto` picks for this run. Other methods leave no choice."""
    if not isinstance(method, Auto):
        return None
    tolerance, _ = reachable(Tolerances(0, method.tolerance, 0))
    return choose(gen, ts, tolerance / saves.error_gain)


def integrate(
    gen: AbstractGenerator,
    ts: Float[Array, " times"],
    state: Float[Array, " size"],
    method: Auto | DeterministicMethod,
    saves: Saves,
    progress: bool | None = False,
    choice: Choice | None = None,
) -> tuple[Run, str | None]:
    """The run, and what `Auto` picked for it. Pass the run to `error_estimate` afterwards."""
    if isinstance(method, DeterministicMethod):
        if method.is_fixed:
            return integrate_fixed(method, gen, ts, state, saves, progress), None
        goal, integrator = method.tolerances(), method.integrator(gen, None)
        assert isinstance(integrator, AbstractAdaptiveIntegrator)
        limits = reachable(goal), goal.max_steps
        return integrate_adaptive(Doubling(integrator), ts, state, *limits, saves, progress), None
    choice = choice or plan(gen, ts, method, saves)
    assert choice is not None
    description, tolerance, schedule, rule, period = choice
    if rule is None:
        assert schedule is not None
        return integrate_by_propagators(gen, schedule, ts, state, saves), description
    if period is not None:
        return integrate_periodic(rule, period, ts, state, tolerance, saves), description
    return integrate_adaptive(rule, ts, state, (tolerance, 0), None, saves, progress), description


def _tolerance(method: Auto | DeterministicMethod) -> float:
    if isinstance(method, Auto):
        return method.tolerance
    return sum(x or 0 for x in method.tolerances()[:2]) or Auto().tolerance


def allowed_error(method: Auto | DeterministicMethod) -> float:
    """The largest estimated error of an adaptive run that is not worth a warning."""
    return max(10 * _tolerance(method), 1000 * epsilon())


def error_estimate(run: Run, method: Auto | DeterministicMethod, gain: float = 1) -> Any:
    """`gain` times the error of the steps and of round-off, with a warning if it is too large."""
    if run.error is None or run.round_off is None:
        return None
    error, round_off = gain * value_of(run.error), gain * value_of(run.round_off)
    tolerance, allowed = _tolerance(method), allowed_error(method)
    if not is_traced(total := error + round_off) and total <= allowed:
        return total
    caution(
        (error > allowed) & (error > round_off),  # below round-off, the estimate measures noise
        f"The estimated error {{error:.1e}} is far above the tolerance {tolerance:.1e}. "
        "Use a higher `order`, or declare jumps with jm.modulated(f, matrix, edges=...).",
        error=error,
    )
    caution(
        round_off > allowed,
        f"The tolerance {tolerance:.1e} is out of reach: the fastest rate times the length of the "
        f"run is so large that round-off in {real_dtype()} precision leaves about {{error:.1e}}. "
        "Loosen the tolerance, take the fastest process out of the model, or use double precision.",
        error=round_off,
    )
    return total
