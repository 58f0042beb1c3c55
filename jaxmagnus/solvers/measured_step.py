"""The step of a measured run: the user's, a pilot's, or the cheapest where any is exact."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmagnus.engine.ensemble import Layout
from jaxmagnus.engine.grid import Grid, stretch_ends
from jaxmagnus.engine.noise import AbstractNoise, KeyedNoise
from jaxmagnus.engine.pilot import (
    PILOT_KEY,
    Pilot,
    choose_step,
    choose_step_for_means,
    paths_for,
    pilot_rows,
    pilot_trajectories,
    run_pilot,
)
from jaxmagnus.engine.repeats import find_repeats
from jaxmagnus.engine.trajectories import MeasuredEnsemble, Output
from jaxmagnus.methods.base import AbstractMethod, StochasticMethod
from jaxmagnus.methods.sde.clicks import emission_at
from jaxmagnus.methods.sde.crossing import tail
from jaxmagnus.methods.sde.kick_choice import detectors_commute
from jaxmagnus.methods.sde.split_magnus import SplitMagnus
from jaxmagnus.methods.sde.stepper import AbstractStepper, Workload
from jaxmagnus.model.detectors import counters_in, detectors_in
from jaxmagnus.model.generator import AbstractGenerator
from jaxmagnus.solvers.arguments import as_observables
from jaxmagnus.solvers.events import Events
from jaxmagnus.spaces.ket import Ket
from jaxmagnus.support.tracing import evaluate_now, is_traced, to_jax, value_of, values_of

# A pilot's means are chosen once, for about this many steps, so that it compiles once.
_PILOT_STEPS = 64
# The share of `tol` that shortened series may take, for the worst of all states.
_SERIES_SHARE = 0.5


def stochastic_step(
    method: StochasticMethod,
    gen: AbstractGenerator,
    ts: Float[Array, " times"],
    state: Array,
    events: Events | None,
    progress: bool | None,
    shared: tuple[Layout, Output] | None,
) -> tuple[AbstractMethod, float | None, float | None]:
    """A method with the step rule of the run, its `dt`, and the estimated error.

    `shared` has the batch and the output of the run, if a pilot is to use its program.
    """
    if method.is_fixed:
        return method, method.dt, None
    if gen.channels or (events and events.steering) or not gen.is_piecewise_constant():
        return method, *run_pilot(_search_step, method, gen, ts, state, events, progress, shared)
    # Counters alone in a constant model give the same paths for any step.
    if is_traced(values_of((gen, ts))):
        return SplitMagnus(substeps=1), None, None
    dt, error = evaluate_now(_cheapest_step, gen, ts)
    return method, dt, error


def series_slack(method: StochasticMethod, gen: AbstractGenerator, ts: Array) -> float:
    """The error in unit time that shortened series may leave, in a run that has a tolerance."""
    # With counters, the trace that a drift leaves is a probability.
    if method.is_fixed or gen.counters or (target := method.pilot_target()) is None:
        return 0.0
    span = float(np.ptp(value_of(ts)))
    return _SERIES_SHARE * target[0] / span if span else 0.0


def _cheapest_step(gen: AbstractGenerator, ts: Array) -> tuple[float, float]:
    """The step at which drifts and clicks cost about the same, and what the series leave out."""
    ends = np.asarray(stretch_ends(ts, gen.breaks()))
    middles = ((ends[1:] + ends[:-1]) / 2)[np.linspace(0, ends.size - 2, 8).round().astype(int)]
    span = float(ends[-1] - ends[0]) or 1.0
    steps = max(span * float(_pace(gen, to_jax(middles))) / 2, 1)
    return span / steps, steps * tail()


@eqx.filter_jit
def _pace(gen: AbstractGenerator, times: Float[Array, " times"]) -> Float[Array, ""]:
    """The geometric mean of the fastest clicks and the fastest motion."""
    dark = sum(counter.dark_rate for counter in counters_in(gen))

    def product(t: Array) -> Array:
        return (emission_at(gen, t).norm() + dark) * gen.at(t, True).norm()

    return jnp.sqrt(jax.lax.map(product, times).max())


def _search_step(
    method: StochasticMethod,
    target: tuple[float, float],
    gen: AbstractGenerator,
    ts: Array,
    state: Array,
    events: Events | None,
    progress: bool | None,
    shared: tuple[Layout, Output] | None,
) -> tuple[float, float]:
    """The step that meets the method's tolerance, and the estimated error."""
    (tol, order), count = target, pilot_trajectories(gen.space.size)
    on_kets, first = isinstance(gen.space, Ket), to_jax(np.int32(0))
    state = pilot_rows(state, count) if state.ndim == 3 - on_kets else state
    output = Output(as_observables((), gen.system_dim), ("states",), gen.channels, on_kets)
    layout, output = shared or (None, output)
    events, breaks = events and events.for_pilot(count), events.breaks if events else ()
    if gen.counters and events and events.steering:
        order = 1  # a click meets the turn of its step only in part

    def pilot(model: AbstractGenerator) -> Pilot:
        stepper: AbstractStepper = method.stepper(model)
        if events is not None:
            stepper = events.stepper(stepper, KeyedNoise(to_jax(PILOT_KEY), first, 0))
        is_tuned = False

        def build(grid: Grid, times: Array, noise: AbstractNoise) -> MeasuredEnsemble:
            nonlocal stepper, is_tuned
            repeats, steps = find_repeats(stepper, grid), max(int(grid.count()), _PILOT_STEPS)
            if not is_tuned:
                distinct = steps if repeats is None else repeats.times.size
                slack = series_slack(method, gen, ts)
                paths = paths_for(count, ts.size - 1)
                stepper = stepper.suited_to(Workload(paths, steps, distinct, grid.sample, slack))
                is_tuned = True
            fields = stepper, grid, repeats, times, noise, state, first, output
            return MeasuredEnsemble(*fields) if events is None else events.ensemble(count, *fields)

        kinds = on_kets and output.as_kets, events is not None
        return Pilot(build, ts, gen.channels, count, gen.dim, progress, *kinds, layout)

    detectors = detectors_in(gen)
    if detectors_commute(gen) is False:
        alone = [pilot(_with_only(gen, row)) for row in np.eye(len(detectors), dtype=bool)]
        return choose_step_for_means(pilot(gen), alone, gen, (tol, order), "detectors", breaks)
    models = [gen]
    if gen.counters and gen.channels:
        # Where a click falls among the kicks of its step changes that path, but not the law.
        has_currents = np.array([detector.channels > 0 for detector in detectors])
        models = [_with_only(gen, has_currents), _with_only(gen, ~has_currents)]
    pilots = list(map(pilot, models))
    return choose_step(
        lambda grid: max(own.error(grid, order) for own in pilots), gen, ts, tol, order, breaks
    )


def _with_only(gen: AbstractGenerator, chosen: np.ndarray) -> AbstractGenerator:
    """The model with zero efficiency in all detectors but the `chosen` ones."""

    def efficiencies(model: AbstractGenerator) -> list[Array]:
        return [detector.efficiency for detector in detectors_in(model)]

    return eqx.tree_at(efficiencies, gen, list(map(to_jax, np.array(efficiencies(gen)) * chosen)))
