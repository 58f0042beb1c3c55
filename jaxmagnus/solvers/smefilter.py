"""Conditional states and likelihoods of measured records."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from jaxmagnus.algebra.packing import unpack
from jaxmagnus.algebra.products import one_norm
from jaxmagnus.algebra.series import Monomials
from jaxmagnus.engine.ensemble import Kept, run_ensemble
from jaxmagnus.engine.filtering import FilterEnsemble, Tally
from jaxmagnus.engine.records import Profile, Records, as_records
from jaxmagnus.engine.trajectories import summarise
from jaxmagnus.methods.base import AbstractMethod
from jaxmagnus.methods.filter.bin_map import BinMap, BinMapper
from jaxmagnus.model.generator import AbstractGenerator
from jaxmagnus.operators.features import WIDEST_STEP, plain_functions
from jaxmagnus.operators.hidden_breaks import MOST_JUMPS, hidden_breaks
from jaxmagnus.operators.signals import separate_edges
from jaxmagnus.results.readout import Observables
from jaxmagnus.results.result import Result, describe
from jaxmagnus.results.statistics import Statistics
from jaxmagnus.solvers.arguments import (
    KEEP,
    as_keep,
    as_observables,
    as_start,
    check_state_size,
    refuse_method,
    tensor_dims,
)
from jaxmagnus.solvers.innovations import (
    Ceilings,
    InnovationReport,
    caution_if_misscaled,
    ceilings_of,
    judge_innovations,
)
from jaxmagnus.support.boundary import entry_point
from jaxmagnus.support.guards import caution, require
from jaxmagnus.support.inputs import as_instance
from jaxmagnus.support.tracing import epsilon, evaluate_now, is_traced, namespace, to_jax, value_of


@entry_point
def smefilter(
    gen: AbstractGenerator,
    rho0: Any,
    ts: Any,
    record: Any,
    *,
    missing: Any = None,
    method: AbstractMethod | None = None,
    observables: Sequence[Any] = (),
    keep: Sequence[str] = ("states", "expects", "innovations"),
    check: bool = True,
    chunk_size: int | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool = False,
) -> Result:
    """The mean state given a binned record: ρ → Φ(ΔY)ρ / Tr Φ(ΔY)ρ, bin by bin.

    `ts` are the edges of the bins. `record` holds the bin averages ΔY/Δt, as (channels, bins) or
    (records, channels, bins). Where `missing` is True, the system evolves unobserved.

    The result has `states` and `expects` at every edge, `innovations` (the record minus its
    forecast), and `log_likelihood` = Σ log Tr Φρ, relative to pure noise. A batch adds a leading
    axis, and the means over its records. To go on with the next piece of a record, pass the result
    as `rho0`. Each result has the log-likelihood of its own piece given the earlier ones, so they
    add up to that of the whole.

    The method is `BinMap`, accurate to 1e-6 for coarse bins too. `check` warns of a record whose
    scale, offset or correlation no state could explain; `check_innovations` tests the model too.

    >>> gen = jm.Liouvillian(0 * sz, detectors=[jm.Homodyne(sz / 2)])
    >>> result = jm.smefilter(gen, np.eye(2) / 2, [0, 1], [[0.5]], observables=[sz])
    >>> round(float(result.expects[0, -1]), 6)  # tanh ΔY
    0.462117
    """
    task = as_task(gen, rho0, ts, record, missing, method)
    parts = as_observables(observables, task.gen.system_dim)
    keep = as_keep(keep, (*KEEP, "innovations"))
    if as_instance(check, bool, "check", "True or False"):
        caution_if_misscaled(task.profile, task.ceilings, _is_differentiated(task.gen))
    is_batch, count = task.records.is_batch, len(task.records.values)
    ensemble = task.ensemble(parts, tuple(name for name in keep if name != "record"), is_batch)
    kept, statistics = run_ensemble(
        ensemble, count, chunk_size=chunk_size, devices=devices, progress=progress
    )
    tally = Tally(*(kept.pop(name) for name in Tally._fields))
    kept["log_likelihood"] = tally.log_likelihood
    if "record" in keep:
        kept["record"] = task.records.values
    fields, error = review(task, kept, tally, statistics, is_batch)
    return Result(
        task.ts,
        **(fields if is_batch else _first(fields)),
        error_estimate=to_jax(error),
        steps_elapsed=task.steps_before,
        trajectories=count if is_batch else None,
        settings_json=describe(
            "smefilter",
            task.method,
            degree=ensemble.mapper.terms.degree,
            **tensor_dims(gen, rho0, observables),
        ),
    )


@entry_point
def check_innovations(
    gen: AbstractGenerator,
    rho0: Any,
    ts: Any,
    record: Any,
    *,
    missing: Any = None,
    method: AbstractMethod | None = None,
) -> InnovationReport:
    """Test whether `record` could have come from this model; the arguments are `smefilter`'s.

    Each innovation is divided by its forecast standard deviation. For the right model they then
    have mean 0, variance 1 and no correlation, in bins of any width. Each statistic that is more
    than five standard errors off gives a warning. The report has `mean` and `variance` (channels),
    `correlation` (channels, lags 1 to 10) and `passed`.

    >>> gen = jm.Liouvillian(0 * sz, detectors=[jm.Homodyne(sz / 2)])
    >>> jm.check_innovations(gen, np.eye(2) / 2, [0, 1], [[0.5]]).passed
    True
    """
    return examine(as_task(gen, rho0, ts, record, missing, method))


def examine(task: "Task") -> InnovationReport:
    """`check_innovations` for checked arguments."""
    ensemble = task.ensemble(as_observables((), task.gen.system_dim), ("standardised",), False)
    kept, statistics = run_ensemble(ensemble, len(task.records.values))
    if is_traced(kept):
        raise TypeError("check_innovations cannot run inside jit, vmap or grad. Call it outside.")
    review(task, {}, Tally(*(kept[name] for name in Tally._fields)), statistics, False)
    return judge_innovations(np.asarray(kept["standardised"]), np.asarray(task.records.seen()))


class Task(NamedTuple):
    """The checked arguments of a filter, with the model prepared for the run."""

    gen: AbstractGenerator
    rho: Complex[Array, "*records m m"]
    ts: Float[Array, " times"]
    records: Records
    method: BinMap
    profile: Profile
    ceilings: Ceilings
    steps_before: Int[Array, ""]

    def terms(self) -> Monomials:
        """The series that the bins need, from what is known now."""
        if self.method.degree is not None:
            return Monomials(self.gen.channels, self.method.degree)
        widths, largest = value_of(self.records.widths), value_of(self.profile.largest)
        strength = None
        if not is_traced((self.ceilings, widths)):
            # Both quadratures count: the one that is not measured still turns the state.
            strength = float(np.linalg.norm(self.ceilings) * widths.max(initial=0) ** 0.5)
        known = None if is_traced(largest) else float(largest)
        return self.method.terms(self.gen.channels, strength, known)

    def ensemble(
        self, observables: Observables, keep: tuple[str, ...], at_all_times: bool
    ) -> FilterEnsemble:
        """The filters, ready to run."""
        gen, ts, terms = self.gen, self.ts, self.terms()
        gen.check_dense(
            8 * terms.size + 32 * gen.channels,
            f"The bin map has {terms.size} such terms. Use a smaller space or narrower bins.",
        )
        transformed = is_traced((gen, ts, self.rho, self.records))
        max_steps = self.method.max_steps or (2**10 if transformed else 2**14)
        declared, functions = gen.breaks(), plain_functions(gen)
        breaks = [*declared, np.full(1, np.inf, ts.dtype)]
        span, for_derivative = value_of(ts)[-1] - value_of(ts)[0], _is_differentiated(gen)
        if functions:
            breaks.append(hidden_breaks(*jax.lax.stop_gradient((functions, ts[0], ts[-1]))))
        xp = namespace(breaks, span, for_derivative)
        limited = (
            (span > 0) & (bool(functions) | for_derivative) & (not gen.is_piecewise_constant())
        )
        spare = sum(edges.size for edges in declared) + 4 * MOST_JUMPS * bool(functions)
        mapper = BinMapper(
            gen,
            to_jax(xp.sort(xp.concatenate(breaks))),
            self.profile.largest,
            # A floor on the bins keeps the steps of a short record, however it is cut in pieces.
            to_jax(self.method.tolerance / max(ts.size - 1, 256)),
            to_jax(xp.where(limited, WIDEST_STEP * span, np.inf)),
            to_jax(for_derivative),
            terms,
            max_steps,
            max_steps + spare if transformed else None,
            is_traced(declared),
        )
        is_uniform = self.records.is_even and _is_constant(gen, ts)
        return FilterEnsemble(
            mapper, ts, self.records, self.rho, observables, keep, is_uniform, at_all_times
        )


def as_task(gen: Any, rho0: Any, ts: Any, record: Any, missing: Any, method: Any) -> Task:
    """Check the arguments that everything built on the filter shares."""
    gen, times, rho, steps_before = as_start(gen, rho0, ts)
    if not isinstance(method, BinMap | None):
        raise refuse_method(method, "smefilter", "jm.BinMap(...), or leave it out")
    method = BinMap() if method is None else method
    if gen.channels == 0:
        raise ValueError("`gen` has no `detectors`. Add the one that measured `record`.")
    records, profile = as_records(record, missing, ts, times, gen.channels)
    if rho.ndim == 3 and len(rho) != len(records.values):
        raise ValueError(
            f"`rho0` is a result of {len(rho)} records, but `record` holds {len(records.values)}. "
            "Continue the same records."
        )
    caution(
        method.tolerance > (method.tol or np.inf),
        f"`tol` is out of reach in {times.dtype} precision, so {method.tolerance:.0e} is used. For "
        "double precision in place of single, call jax.config.update('jax_enable_x64', True).",
    )
    gen = prepared(gen, times)
    check_state_size(gen, rho.shape[-1], "rho0")
    return Task(gen, rho, times, records, method, profile, ceilings_of(gen, times), steps_before)


def prepared(gen: AbstractGenerator, ts: Float[Array, " times"]) -> AbstractGenerator:
    """The generator to integrate over `ts`, in which each moving edge has its own derivative."""
    return (separate_edges(gen) if is_traced(gen.breaks()) else gen).for_run(ts)


def review(
    task: Task, fields: Kept, tally: Tally, statistics: Statistics, with_means: bool
) -> tuple[Kept, Any]:
    """`fields` with the ensemble's means, and the estimated error; or speak up about the run."""
    tally, ts, tol = jax.tree.map(value_of, tally), value_of(task.ts), task.method.tolerance
    xp = namespace(tally, ts)
    if with_means:
        means, integrated = summarise(task.gen, task.ts, statistics)
        fields, times = fields | means, task.ts
    else:
        times, integrated = statistics.mean, _unpack(statistics.mean_state)
    worst = tally.sound_bins.argmin()
    time = xp.asarray(ts)[xp.minimum(tally.sound_bins[worst], ts.size - 1).astype(int)]
    steps, series, round_off = (
        values.max() for values in (tally.step_error, tally.series_error, tally.round_off)
    )
    more_steps = "pass method=jm.BinMap(max_steps=...), or use an interaction picture."
    fields = require(
        fields,
        xp.isfinite(steps),
        "The model is not finite, or too fast, in the bin from t = {time:g}. Check every signal "
        f"there and the units of `ts`. If they are right, {more_steps}",
        time=time,
    )
    higher = f"pass method=jm.BinMap(degree=...) with more than {task.terms().degree}"
    fields = require(
        fields,
        xp.isfinite(tally.log_likelihood),
        "The likelihood of record {index} is not a positive number in the bin from t = {time:g}. "
        "Check that `record` holds currents ΔY/Δt of the right gain, with no spike there, and that "
        f"the model is finite and keeps states positive. If so, use narrower bins or {higher}.",
        index=worst,
        time=time,
    )
    caution(
        series > tol,
        f"The series of the bin map ends on a term of {{error:.1e}}, above `tol` = {tol:.0e}. "
        f"Check `record` for spikes and for its gain, and then {higher}.",
        error=series,
    )
    caution(
        round_off > tol,
        f"Round-off in {ts.dtype} precision leaves an error of {{error:.1e}} in a bin that the "
        "model finds very unlikely or very informative. Check `record` for spikes and for its "
        "gain, and use narrower bins or double precision.",
        error=round_off,
    )
    caution(
        steps > max(tol, 100 * epsilon()),
        f"The steps within bins leave an error of {{error:.1e}}, above the tolerance {tol:.0e}. "
        "Declare the jumps of plain functions with jm.modulated(f, matrix, edges=...). If there "
        f"are none, {more_steps}",
        error=steps,
    )
    if ts.dtype == np.float32 and not task.gen.is_piecewise_constant():
        blur = evaluate_now(_time_blur, task.gen, task.ts, task.records.widths)
        caution(
            value_of(blur) > tol,
            "Late in this record, single precision blurs the time by enough to change the model: "
            "the error is about {error:.0e} in each bin. For double precision, call "
            "jax.config.update('jax_enable_x64', True).",
            error=blur,
        )
    task.gen.review(times, integrated)
    return fields, steps + series + round_off


_unpack = jax.jit(unpack)


@eqx.filter_jit
def _time_blur(gen: AbstractGenerator, ts: Array, widths: Array) -> Float[Array, ""]:
    """What the round-off of a late time typically changes over the widest bin."""

    def change(t: Array) -> Array:
        earlier, later = gen.terms(t - 4 * epsilon() * jnp.abs(t)), gen.terms(t)
        return one_norm(later.G - earlier.G) / 4

    # These shares of the run keep in step with no period, and the median ignores pulse edges.
    shares = 1 - np.random.default_rng(0).random(31) / 4
    times = ts[0] + (ts[-1] - ts[0]) * jnp.asarray(shares)
    return jnp.median(jax.lax.map(change, times)) * widths.max(initial=0)


@jax.jit
def _first(fields: Kept) -> Kept:
    return {name: values[0] for name, values in fields.items()}


def _is_constant(gen: AbstractGenerator, ts: Float[Array, " times"]) -> bool:
    """Whether the model is known not to change during the run."""
    if not gen.is_piecewise_constant() or is_traced(gen.breaks()):
        return False
    times = value_of(ts)
    return not any(((times[0] < x) & (x < times[-1])).any() for x in map(value_of, gen.breaks()))


def _is_differentiated(gen: AbstractGenerator) -> Any:
    """Whether a derivative of the model is being taken, even from outside an enclosing `jit`."""
    if not is_traced(gen):
        return np.False_
    return value_of(_tangent_flag(eqx.filter(gen, eqx.is_inexact_array))) > 0


@jax.custom_jvp
def _tangent_flag(tree: Any) -> Float[Array, ""]:
    return jnp.zeros(())


_tangent_flag.defjvp(lambda primals, tangents: (jnp.ones(()), jnp.zeros(())))
