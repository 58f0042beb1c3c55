"""Conditional states and likelihoods of measured records."""

from collections.abc import Sequence
from typing import Any

import jax

from jaxmagnus.engine.ensemble import Kept
from jaxmagnus.methods.base import AbstractMethod
from jaxmagnus.model.generator import AbstractGenerator
from jaxmagnus.results.result import Result, describe
from jaxmagnus.solvers.arguments import KEEP, as_keep, as_observables, tensor_dims
from jaxmagnus.solvers.filter_review import review
from jaxmagnus.solvers.filter_task import as_task, is_differentiated
from jaxmagnus.solvers.innovations import caution_if_misscaled
from jaxmagnus.support.boundary import entry_point
from jaxmagnus.support.inputs import as_instance
from jaxmagnus.support.tracing import to_jax


@entry_point
def smefilter(
    gen: AbstractGenerator,
    rho0: Any,
    ts: Any,
    record: Any,
    *,
    missing: Any = None,
    method: AbstractMethod | None = None,
    tol: float | None = None,
    observables: Sequence[Any] = (),
    keep: Sequence[str] = ("states", "expects", "innovations"),
    check: bool = True,
    chunk_size: int | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool | None = None,
) -> Result:
    """The mean state given a binned record: ρ → Φ(ΔY)ρ / Tr Φ(ΔY)ρ, bin by bin.

    `ts` are the edges of the bins. `record` holds the bin averages ΔY/Δt, as (channels, bins) or
    (records, channels, bins). Where `missing` is True, the system evolves unobserved.

    The result has `states` and `expects` at every edge, `innovations` (the record minus its
    forecast), and `log_likelihood` = Σ log Tr Φρ, relative to pure noise. A batch adds a leading
    axis, and the means over its records. To go on with the next piece of a record, pass the result
    as `rho0`. Each result has the log-likelihood of its own piece given the earlier ones, so they
    add up to that of the whole.

    The method is `BinMap`, accurate to `tol` (default 1e-6) for coarse bins too. `check` warns of a
    record whose scale, offset or correlation no state could explain; `check_innovations` tests the
    model too.

    >>> gen = jm.Liouvillian(0 * sz, detectors=[jm.Homodyne(sz / 2)])
    >>> result = jm.smefilter(gen, np.eye(2) / 2, [0, 1], [[0.5]], observables=[sz])
    >>> round(float(result.expects[0, -1]), 6)  # tanh ΔY
    0.462117
    """
    task = as_task(gen, rho0, ts, record, missing, method, tol)
    parts = as_observables(observables, task.gen.system_dim)
    keep = as_keep(keep, (*KEEP, "innovations"))
    if as_instance(check, bool, "check", "True or False"):
        caution_if_misscaled(task.profile, task.ceilings, is_differentiated(task.gen))
    is_batch = task.records.is_batch
    kept, tally, statistics = task.run(
        tuple(name for name in keep if name != "record"),
        parts,
        with_means=is_batch,
        chunk_size=chunk_size,
        devices=devices,
        progress=progress,
    )
    kept["log_likelihood"] = tally.log_likelihood
    if "record" in keep:
        kept["record"] = task.records.values
    fields, error = review(task, kept, tally, statistics, is_batch)
    settings = task.plan._asdict() | tensor_dims(gen, rho0, observables)
    result = Result(
        task.ts,
        **(fields if is_batch else _first(fields)),
        error_estimate=to_jax(error),
        steps_elapsed=task.steps_before,
        trajectories=len(task.records.values) if is_batch else None,
        settings_json=describe("smefilter", task.method, **settings),
    )
    return task.settled.report(result)


@jax.jit
def _first(fields: Kept) -> Kept:
    return {name: values[0] for name, values in fields.items()}
