"""Maximum-likelihood fits of a model to measured records."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from jaxmagnus.backends.tracing import epsilon, real_dtype, to_jax
from jaxmagnus.design.loop import as_parameters, minimise
from jaxmagnus.design.ranges import Chart, Ranges, valid_ranges
from jaxmagnus.methods.base import AbstractMethod
from jaxmagnus.model.generator import AbstractGenerator
from jaxmagnus.model.memory.hierarchy.memory import Truncation
from jaxmagnus.results.result import Result
from jaxmagnus.solvers.arguments import prepared
from jaxmagnus.solvers.check_innovations import examine
from jaxmagnus.solvers.filter_task import FilterChoices, FilterTask, Measured, as_task
from jaxmagnus.solvers.innovations import InnovationReport, caution_if_misscaled
from jaxmagnus.solvers.truncation import truncated
from jaxmagnus.support.boundary import entry_point
from jaxmagnus.support.guards import caution
from jaxmagnus.support.identity import Identity, identify_call
from jaxmagnus.support.inputs import as_array, as_instance
from jaxmagnus.types import ArrayLike, StateLike, TimesLike

Model = Callable[[dict[str, Array]], AbstractGenerator]

_LBFGS = optax.lbfgs()
# In standard errors: a fit this near its optimum has reached it, and this near a bound is on it.
_NEAR = 0.1
# How many truncations of a hierarchy a fit may go through. The last is taken on trust.
_MOST_TRUNCATIONS = 3


class Fit(NamedTuple):
    """The outcome of `smefit`.

    Attributes:
        parameters: The fitted values, shaped like `guess`.
        stderr: Their standard errors.
        covariance: In the order of `guess` (parameters, parameters).
        log_likelihood: Its value at the fit, summed over the records.
        history: The log-likelihood at each step (steps,).
        converged: Whether a maximum was reached.
        innovations: The report of `check_innovations` on the fitted model.

    Examples:
        >>> fit = jm.smefit(model, {"eta": 0.5}, [1, 0], ts, record)  # doctest: +SKIP
        >>> lowest = fit.parameters["eta"] - 1.96 * fit.stderr["eta"]  # doctest: +SKIP
    """

    parameters: dict[str, Float[np.ndarray, "..."]]
    stderr: dict[str, Float[np.ndarray, "..."]]
    covariance: Float[np.ndarray, "parameters parameters"]
    log_likelihood: float
    history: Float[np.ndarray, " steps"]
    converged: bool
    innovations: InnovationReport


@entry_point
def smefit(
    model: Model,
    guess: Mapping[str, ArrayLike],
    rho0: StateLike | Result,
    ts: TimesLike,
    record: ArrayLike | None = None,
    *,
    counts: ArrayLike | None = None,
    clicks: ArrayLike | None = None,
    bounds: Mapping[str, tuple[Any, Any]] | None = None,
    missing: ArrayLike | None = None,
    method: AbstractMethod | None = None,
    tol: float | None = None,
    optimiser: optax.GradientTransformation | None = None,
    steps: int = 200,
    progress: bool = True,
) -> Fit:
    """Maximise the summed `smefilter` log-likelihood over a model's parameters.

    The covariance is the inverse Hessian of −log L at the maximum, so parameters ± 1.96 stderr are
    95% intervals. Warnings say when they are not: the maximum was not reached, lies on a bound or
    is flat, or the fitted model fails `check_innovations`. The maximum is a local one.

    Args:
        model: Builds the generator from a dict like `guess`.
        guess: A starting value for each parameter: a real number or an array. One that is used
            directly as an efficiency, a dark rate, or a kernel's rate, strength or temperature
            stays in its valid range.
        rho0: The state at `ts[0]`, as (n,) or (n, n), or the result of the piece before.
        ts: The edges of the bins (bins + 1,).
        record: The currents, as in `smefilter`: ([records,] channels, bins).
        counts: The binned counts, as in `smefilter`: ([records,] counters, bins).
        clicks: The time tags, as in `smefilter`: ([records,] counters, clicks).
        missing: True for each bin that was not observed (bins,), as in `smefilter`.
        method: A `BinMap`, for the filter's settings.
        tol: The error of the filtered states, by default 1e-6.
        bounds: Other ranges, as `{name: (lowest, highest)}` with None for an open end.
        optimiser: Any of Optax's, by default L-BFGS.
        steps: The most steps that it takes.
        progress: Whether to show a progress bar.

    Returns:
        A `Fit`, with the `parameters` and their `stderr`.

    Examples:
        >>> def model(p):
        ...     return jm.Liouvillian(p["drive"] * sx, detectors=[jm.Homodyne(sz, p["eta"])])
        >>> fit = jm.smefit(model, {"drive": 1.0, "eta": 0.5}, [1, 0], ts, record)  # doctest: +SKIP
        >>> fit.parameters["eta"], fit.stderr["eta"]  # doctest: +SKIP
    """
    measured = Measured(record, counts, clicks, missing)
    names, start = _as_guess(guess)
    as_instance(model, Callable, "model", "lambda p: jm.Liouvillian(p['drive'] * sx, ...)")

    def build(values: Any) -> AbstractGenerator:
        gen = model(names.unflatten(values))
        return as_instance(gen, AbstractGenerator, "model(guess)", "jm.Liouvillian(H, ...)")

    first = as_task(build(start), rho0, ts, measured, method, tol)
    method = first.method.settled(first.plan.matrix_free)
    caution_if_misscaled(first.profile, first.ceilings, True)
    ranges = _with_bounds(valid_ranges(build, start), bounds, names, start)
    values, history = ranges.inside(start).astype(start.dtype), []
    version, plan = identify_call(build, start), first.plan
    truncations = [first.settled.truncation]
    while True:
        objective = _NegativeLogLikelihood.of(model, names, version, first, plan, truncations[-1])
        chart = _chart(objective, values, ranges, first)
        found = minimise(
            eqx.Partial(_in_chart, objective, chart),
            np.zeros_like(values),
            optimiser or _LBFGS,
            steps=steps,
            tol=_NEAR**2 / 1000,
            patience=3 if optimiser is None else 30,
            progress=progress,
        )
        values = np.asarray(_values(chart, found.parameters))
        history += list(-found.history)
        last = as_task(build(values), rho0, ts, measured, method, None)
        # The fitted measurement or baths may be stronger than those of the guess.
        used, needed = truncations[-1], last.settled.truncation
        if used and needed and not used.covers(needed) and len(truncations) < _MOST_TRUNCATIONS:
            truncations.append(needed)
        elif last.plan.degree <= plan.degree:
            break
        plan = max(plan, last.plan, key=lambda own: own.degree)
    _, error, gradient, hessian = map(np.asarray, _derivatives(objective, to_jax(values)))
    # The plain run that `examine` checks may take more steps than one that is differentiated.
    caution(
        error > method.tolerance,
        f"The fit's steps within bins leave an error of {error:.1e}, above the tolerance "
        f"{method.tolerance:.0e}. Pass method=jm.BinMap(max_steps=...), or use narrower bins.",
    )
    covariance, converged = _uncertainty(gradient, hessian, values, ranges, names)
    return Fit(
        names.unflatten(values),
        names.unflatten(np.sqrt(np.diag(covariance))),
        covariance,
        -found.cost,
        np.array(history),
        converged,
        examine(last),
    )


@dataclasses.dataclass(frozen=True)
class _Names:
    """The names and shapes of the parameters, which lie in one vector in this order."""

    shapes: tuple[tuple[str, tuple[int, ...]], ...]

    def unflatten(self, values: Any) -> dict[str, Any]:
        found, start = {}, 0
        for name, shape in self.shapes:
            end = start + int(np.prod(shape))
            found[name], start = values[start:end].reshape(shape)[()], end
        return found

    def listed(self, chosen: np.ndarray) -> str:
        return ", ".join(f"`{name}`" for name, own in self.unflatten(chosen).items() if own.any())


def _as_guess(guess: Any) -> tuple[_Names, Float[np.ndarray, " parameters"]]:
    as_instance(guess, Mapping, "guess", "{'gamma': 1.0, 'eta': 0.5}")
    arrays = {name: as_array(value, f"guess[{name!r}]") for name, value in guess.items()}
    if not sum(array.size for array in arrays.values()):
        raise ValueError("`guess` is empty. Pass a starting value for each fitted parameter.")
    as_parameters(arrays)  # refuses to run inside a transformation
    if any(map(jnp.iscomplexobj, arrays.values())):
        raise TypeError("`guess` must be real. Fit real and imaginary parts as two parameters.")
    names = _Names(tuple((name, array.shape) for name, array in arrays.items()))
    return names, np.concatenate([np.ravel(np.asarray(array)) for array in arrays.values()])


def _with_bounds(valid: Ranges, bounds: Any, names: _Names, start: np.ndarray) -> Ranges:
    """The valid ranges, narrowed by the user's."""
    bounds = as_instance({} if bounds is None else bounds, Mapping, "bounds", "{'eta': (0, 1)}")
    ranges, positions = Ranges(*map(np.copy, valid)), names.unflatten(np.arange(start.size))
    for name, pair in bounds.items():
        if name not in positions or not isinstance(pair, list | tuple) or len(pair) != 2:
            raise ValueError(
                f"`bounds` has the entry {name!r}: {pair!r}. Pass (lowest, highest) for some of "
                f"the names in `guess`, which are {list(positions)}."
            )
        for side, narrow, bound in zip(ranges, (np.maximum, np.minimum), pair, strict=True):
            if bound is not None:
                side[positions[name]] = narrow(side[positions[name]], bound)
    outside = ~((ranges.room(start) >= 0) & (ranges.room(ranges.inside(start)) > 0))
    if outside.any():
        raise ValueError(f"`guess` for {names.listed(outside)} must lie strictly within `bounds`.")
    return ranges


class _NegativeLogLikelihood(eqx.Module):
    """−log L of the parameter vector. It checks nothing: trial points may be far from the truth."""

    model: Model
    task: FilterTask
    names: _Names = eqx.field(static=True)
    # Known times let every bin share one map, and let the memory be solved for the run.
    times: bytes = eqx.field(static=True)
    # Compiled code is reused by the identity of `model`, which may read a changed global variable.
    version: Identity = eqx.field(static=True)
    truncation: Truncation | None = eqx.field(static=True)

    @staticmethod
    def of(
        model: Model,
        names: _Names,
        version: Identity,
        task: FilterTask,
        plan: FilterChoices,
        truncation: Truncation | None,
    ) -> "_NegativeLogLikelihood":
        # What depends on the guess goes, so that it cannot cause a compilation.
        bare = task._replace(gen=None, ts=None, plan=plan, settled=None)  # type: ignore[arg-type]
        times, unchecked = (
            np.asarray(task.ts).tobytes(),
            truncation and truncation._replace(is_measured=True),
        )
        return _NegativeLogLikelihood(model, bare, names, times, version, unchecked)

    def __call__(self, values: Float[Array, " parameters"]) -> Float[Array, ""]:
        return self.with_error(values)[0]

    def with_error(self, values: Float[Array, " parameters"]) -> tuple[Array, Array]:
        """The value, and the error that the steps leave in the states."""
        ts = to_jax(np.frombuffer(self.times, real_dtype()))
        gen = self.model(self.names.unflatten(values))
        gen = prepared(truncated(gen, self.truncation) if self.truncation else gen, ts)
        _, tally, _ = self.task._replace(gen=gen, ts=ts).run()
        is_sound = jnp.isfinite(tally.step_error + tally.log_likelihood).all()
        return jnp.where(is_sound, -tally.log_likelihood.sum(), jnp.inf), tally.step_error.max()


def _in_chart(objective: _NegativeLogLikelihood, chart: Chart, u: Array) -> Float[Array, ""]:
    return objective(chart(u))


_values = jax.jit(Chart.__call__)


@eqx.filter_jit
def _derivatives(objective: _NegativeLogLikelihood, values: Array) -> tuple[Array, ...]:
    """The value, the steps' error, the gradient and the Hessian."""
    evaluate = jax.value_and_grad(objective.with_error, has_aux=True)

    def row(direction: Array) -> tuple[Array, ...]:
        (both, gradient), (_, change) = jax.jvp(evaluate, (values,), (direction,))
        return *both, gradient, change

    # The rows come one by one, to save memory.
    value, error, gradient, hessian = jax.lax.map(row, jnp.eye(values.size))
    return value[0], error[0], gradient[0], (hessian + hessian.T) / 2


def _chart(
    objective: _NegativeLogLikelihood, values: np.ndarray, ranges: Ranges, first: FilterTask
) -> Chart:
    """Coordinates in about standard errors, so that the optimiser works in any units."""
    value, _, _, hessian = map(np.asarray, _derivatives(objective, to_jax(values)))
    if not np.isfinite(value):
        reason = "Start from other values."
        try:
            examine(first)
        except ValueError as error:
            reason = str(error)
        raise ValueError(f"At `guess`, the likelihood is not a positive number. {reason}")
    curvature = np.abs(np.diag(hessian))
    with np.errstate(divide="ignore"):
        step = np.minimum(curvature**-0.5, np.where(values == 0, np.inf, 10 * np.abs(values)))
    step = np.where(np.isfinite(step), step, 1)
    return Chart(*(to_jax(np.asarray(x, values.dtype)) for x in (values, *ranges, step)))


def _uncertainty(
    gradient: np.ndarray, hessian: np.ndarray, values: np.ndarray, ranges: Ranges, names: _Names
) -> tuple[Float[np.ndarray, "parameters parameters"], bool]:
    """The covariance, and whether this is a maximum. It warns of what spoils the intervals."""
    gradient, hessian = gradient.astype(float), hessian.astype(float)
    hessian = hessian if np.isfinite(hessian).all() else np.zeros_like(hessian)
    scale = np.sqrt(np.abs(np.diag(hessian)))
    scale = np.where(scale > 0, scale, 1)
    gradient, hessian = gradient / scale, hessian / np.outer(scale, scale)
    outward = np.where(values - ranges.lower < ranges.upper - values, gradient, -gradient)
    # Pushed against its bound, a parameter has no more than this much log L left to gain.
    pinned = (outward > 0) & (ranges.room(values) * scale * np.maximum(outward, 1) < _NEAR)
    caution(
        pinned.any(),
        f"The fit ends on a bound of {names.listed(pinned)}, where standard errors give no "
        "confidence intervals. Fix that parameter there, or widen `bounds`.",
    )
    flat = max(1e-6, 1000 * epsilon())
    curvatures, directions = np.linalg.eigh(hessian[np.ix_(~pinned, ~pinned)])
    slopes = directions.T @ gradient[~pinned]
    distance = np.sqrt((slopes**2 / np.maximum(np.abs(curvatures), flat)).sum())
    caution(
        distance > _NEAR,
        f"The fit stopped about {distance:.2g} standard errors short of a maximum. Raise `steps`, "
        "or start from a better `guess`.",
    )
    converged = bool(distance <= _NEAR and (curvatures > -flat).all())
    curvatures, directions = np.linalg.eigh(hessian)
    unknown = (np.abs(directions[:, curvatures <= flat]) > 0.1).any(axis=1)
    caution(
        curvatures[0] <= flat,
        f"The Hessian is not positive definite along {names.listed(unknown)}, so the standard "
        "errors are infinite. The records do not determine these parameters here: fix one, add "
        "records, or start from another `guess`.",
    )
    if curvatures[0] <= flat:
        return np.full_like(hessian, np.inf), converged
    return np.linalg.inv(hessian) / np.outer(scale, scale), converged
