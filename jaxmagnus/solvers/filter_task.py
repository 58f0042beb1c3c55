"""The checked arguments of a filter, and the plan for running it."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from jaxmagnus.algebra.series import Monomials
from jaxmagnus.engine.ensemble import Kept, run_ensemble
from jaxmagnus.engine.filtering import FilterEnsemble, Tally
from jaxmagnus.engine.records import Profile, Records, as_records
from jaxmagnus.methods.auto import Auto
from jaxmagnus.methods.filter.bin_map import BinMap, Workload, is_faster_matrix_free
from jaxmagnus.methods.filter.dense import DenseUpdate
from jaxmagnus.methods.filter.ladder import Ladder
from jaxmagnus.methods.filter.matrix_free import MatrixFreeUpdate
from jaxmagnus.methods.filter.steps import BinSteps
from jaxmagnus.methods.filter.update import AbstractUpdate
from jaxmagnus.model.generator import AbstractGenerator
from jaxmagnus.operators.features import WIDEST_STEP, plain_functions
from jaxmagnus.operators.hidden_breaks import MOST_JUMPS, hidden_breaks
from jaxmagnus.operators.signals import separate_edges
from jaxmagnus.results.readout import Observables
from jaxmagnus.results.statistics import Statistics
from jaxmagnus.solvers.arguments import as_observables, as_start, check_state_size, refuse_method
from jaxmagnus.solvers.innovations import Ceilings, ceilings_of
from jaxmagnus.support.guards import caution
from jaxmagnus.support.limits import check_memory
from jaxmagnus.support.tracing import evaluate_now, is_traced, namespace, to_jax, value_of

# Up to this size of a packed state, dense maps are the faster for any records.
_SMALL_STATE = 9


class Plan(NamedTuple):
    """The settings of `BinMap` that a run is left to choose."""

    degree: int
    matrix_free: bool


class Task(NamedTuple):
    """The checked arguments of a filter, with the model prepared for the run."""

    gen: AbstractGenerator
    rho: Complex[Array, "*records m m"]
    ts: Float[Array, " times"]
    records: Records
    method: BinMap
    plan: Plan
    profile: Profile
    ceilings: Ceilings
    steps_before: Int[Array, ""]

    def run(
        self,
        keep: tuple[str, ...] = (),
        observables: Observables | None = None,
        *,
        with_means: bool = False,
        chunk_size: int | None = None,
        **options: Any,
    ) -> tuple[Kept, Tally, Statistics]:
        """Filter every record, and check nothing. The `options` are those of `run_ensemble`."""
        update = self._update(2 if "standardised" in keep else int("innovations" in keep))
        observables = observables or as_observables((), self.gen.system_dim)
        ensemble = FilterEnsemble(
            update, self.ts, self.records, self.rho, observables, keep, with_means
        )
        chunk_size = update.chunk_size if chunk_size is None else chunk_size
        count = len(self.records.values)
        kept, statistics = run_ensemble(ensemble, count, chunk_size=chunk_size, **options)
        return kept, Tally(*(kept.pop(name) for name in Tally._fields)), statistics

    def _update(self, moments: int) -> AbstractUpdate:
        """The update of the states, which forecasts so many `moments` of each bin."""
        gen, ts = self.gen, self.ts
        shared = gen, self._steps(), _is_uniform(gen, ts, self.records)
        if not self.plan.matrix_free:
            terms = Monomials(gen.channels, self.plan.degree)
            gen.check_dense(
                8 * terms.size + 32 * gen.channels,
                f"The bin map has {terms.size} such terms. Pass jm.BinMap(matrix_free=True).",
            )
            return DenseUpdate(*shared, self.profile.largest, terms)
        ladder = Ladder(gen.channels, self.plan.degree // 2, moments)
        check_memory(
            8 * ladder.copies * gen.space.size * ts.dtype.itemsize,
            f"Filtering with {ladder.copies} copies of a state of {gen.space.size:,} numbers",
            "Use a smaller space or narrower bins.",
        )
        strength = to_jax(_strength(self.ceilings, self.records))
        bins = ts.size - 1
        return MatrixFreeUpdate(*shared, strength, bins, self.method.allowance(bins), ladder)

    def _steps(self) -> BinSteps:
        gen, ts = self.gen, self.ts
        transformed = is_traced((gen, ts, self.rho, self.records))
        max_steps = self.method.max_steps or (2**10 if transformed else 2**14)
        declared, functions = gen.breaks(), plain_functions(gen)
        breaks = [*declared, np.full(1, np.inf, ts.dtype)]
        span = value_of(ts)[-1] - value_of(ts)[0]
        for_derivative = is_differentiated(gen) & (not gen.is_piecewise_constant())
        if functions:
            breaks.append(hidden_breaks(*jax.lax.stop_gradient((functions, ts[0], ts[-1]))))
        xp = namespace(breaks, span, for_derivative)
        limited = (span > 0) & (bool(functions) | for_derivative)
        spare = sum(edges.size for edges in declared) + 4 * MOST_JUMPS * bool(functions)
        return BinSteps(
            xp.sort(xp.concatenate(breaks)),
            xp.asarray(self.method.allowance(ts.size - 1), ts.dtype),
            xp.where(limited, WIDEST_STEP * span, np.inf).astype(ts.dtype),
            xp.asarray(for_derivative),
            max_steps,
            max_steps + spare if transformed else None,
            is_traced(declared),
        )


def as_task(gen: Any, rho0: Any, ts: Any, record: Any, missing: Any, method: Any, tol: Any) -> Task:
    """Check the arguments that everything built on the filter shares."""
    gen, times, rho, steps_before = as_start(gen, rho0, ts)
    if not isinstance(method, BinMap | Auto | None):
        raise refuse_method(method, "smefilter", "jm.BinMap(...), or leave it out")
    if method is not None and tol is not None:
        raise ValueError(
            "`tol` is the tolerance of the default method, but `method` is given too. Pass only "
            "one, or method=jm.BinMap(tol=...)."
        )
    if not isinstance(method, BinMap):
        method = BinMap(tol=tol if method is None else method.tol)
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
    ceilings = ceilings_of(gen, times)
    plan = _plan(method, gen, times, records, value_of(profile.largest), ceilings)
    return Task(gen, rho, times, records, method, plan, profile, ceilings, steps_before)


def prepared(gen: AbstractGenerator, ts: Float[Array, " times"]) -> AbstractGenerator:
    """The generator to integrate over `ts`, in which each moving edge has its own derivative."""
    return (separate_edges(gen) if is_traced(gen.breaks()) else gen).for_run(ts)


def _plan(
    method: BinMap,
    gen: AbstractGenerator,
    ts: Float[Array, " times"],
    records: Records,
    largest: Any,
    ceilings: Ceilings,
) -> Plan:
    """Choose from what is known now."""
    strength, largest = (
        None if is_traced(value) else float(value)
        for value in (_strength(ceilings, records), largest)
    )
    terms, size = method.terms(gen.channels, strength, largest), gen.space.size
    if method.matrix_free is False or (method.matrix_free is None and size <= _SMALL_STATE):
        return Plan(terms.degree, False)
    bins = ts.size - 1
    depth = method.depth(gen.channels, strength, bins)
    if method.matrix_free is None:
        found = evaluate_now(_cost_and_stiffness, gen, ts, records.widths)
        stiffness = 1.0 if is_traced(found[1]) else float(np.nan_to_num(found[1], posinf=1))
        shape = size, gen.channels, len(records.values), bins
        kind = _is_uniform(gen, ts, records), gen.is_piecewise_constant()
        work = Workload(*shape, *kind, found[0], stiffness)
        if not is_faster_matrix_free(work, terms, depth, 1.0 if strength is None else strength):
            return Plan(terms.degree, False)
    return Plan(method.degree or 2 * depth, True)


@eqx.filter_jit
def _cost_and_stiffness(gen: AbstractGenerator, ts: Array, widths: Array) -> tuple[float, Array]:
    """The nanoseconds that A and every B take, without overheads, and a typical ‖A‖h."""
    t = 0.382 * ts[0] + 0.618 * ts[-1]
    maps = [gen.at(t), *map(gen.space.measurement, gen.measured_at(t))]
    return sum(max(own.cost - 1000, 0) for own in maps), maps[0].norm() * widths.max(initial=0)


def _strength(ceilings: Ceilings, records: Records) -> Any:
    """About the largest ‖B‖√h. The quadrature that is not measured counts: it turns the state."""
    current, conjugate, widths = map(value_of, (*ceilings, records.widths))
    return ((current**2 + conjugate**2).sum() * widths.max(initial=0)) ** 0.5


def _is_uniform(gen: AbstractGenerator, ts: Float[Array, " times"], records: Records) -> bool:
    """Whether the bins are known to be even, and the model not to change during the run."""
    if not (records.is_even and gen.is_piecewise_constant()) or is_traced(gen.breaks()):
        return False
    times = value_of(ts)
    return not any(((times[0] < x) & (x < times[-1])).any() for x in map(value_of, gen.breaks()))


def is_differentiated(gen: AbstractGenerator) -> Any:
    """Whether a derivative of the model is being taken, even from outside an enclosing `jit`."""
    if not is_traced(gen):
        return np.False_
    return value_of(_tangent_flag(eqx.filter(gen, eqx.is_inexact_array))) > 0


@jax.custom_jvp
def _tangent_flag(tree: Any) -> Float[Array, ""]:
    return jnp.zeros(())


_tangent_flag.defjvp(lambda primals, tangents: (jnp.ones(()), jnp.zeros(())))
