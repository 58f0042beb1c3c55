"""The stochastic Schrödinger equation."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxmagnus.engine.noise import Increments
from jaxmagnus.engine.trajectories import Output
from jaxmagnus.methods.base import AbstractMethod
from jaxmagnus.model.feedback import Feedback
from jaxmagnus.model.generator import AbstractGenerator
from jaxmagnus.model.liouvillian import Liouvillian
from jaxmagnus.model.unravelling import fully_observed, laboratory_model, stays_pure
from jaxmagnus.results.result import Result
from jaxmagnus.solvers.arguments import (
    KEEP,
    Start,
    as_keep,
    as_ket,
    as_observables,
    check_state_size,
    continue_from,
    refuse_method,
    tensor_dims,
)
from jaxmagnus.solvers.events import Asked, as_events
from jaxmagnus.solvers.measured import Source, as_method, solve_measured
from jaxmagnus.solvers.sampling import Batch
from jaxmagnus.support.boundary import entry_point
from jaxmagnus.support.guards import require
from jaxmagnus.support.inputs import as_count, as_instance, as_times
from jaxmagnus.support.tracing import to_jax, value_of


@entry_point
def ssesolve(
    gen: AbstractGenerator,
    psi0: Any,
    ts: Any,
    *,
    key: Any = None,
    trajectories: int | None = None,
    noise: Increments | None = None,
    method: AbstractMethod | None = None,
    tol: float | None = None,
    observables: Sequence[Any] = (),
    keep: Sequence[str] = KEEP,
    first_trajectory: int = 0,
    chunk_size: int | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool | None = None,
    feedback: Feedback | None = None,
    max_clicks: int | None = None,
) -> Result:
    """Sample measured kets: dψ = (−iH − ½ΣM†M) ψ dt + Σ Mψ dY, kept normalised.

    `psi0` is a ket of shape (n,), or an earlier result of `ssesolve` to continue. The other
    arguments are those of `smesolve`, and on the same noise ψψ† and the record are those that it
    gives. The result's `states` are (trajectories, times, n); `tol` is the error of ψψ†.

    Jump operators, and the share 1 − η that a detector misses, are unravelled by further homodyne
    detectors whose currents are not returned. Means and records are then right in law, but each
    ket is conditioned on more than its record. `noise` then needs a channel for each of those too:
    after the model's own, one for each detector with η < 1 and one for each jump operator.

    >>> gen = jm.Liouvillian(sx, detectors=[jm.Homodyne(sz)])
    >>> result = jm.ssesolve(gen, [1, 0], [0, 0.5, 1], key=jax.random.key(0), trajectories=100)
    >>> result.states.shape, result.record.shape
    ((100, 3, 2), (100, 1, 2))
    """
    model, ts, source = _unravellable(gen), as_times(ts, "ts"), Source(key, noise)
    psi, steps_before = _start(psi0, ts)
    check_state_size(gen, psi.shape[-1], "psi0")
    keep = as_keep(keep, (*KEEP, "clicks"))
    output = Output(as_observables(observables, gen.dim), keep, gen.channels, True)
    dims = tensor_dims(gen, psi0, observables)
    first = as_count(first_trajectory, "first_trajectory", 0)
    count = source.trajectories(
        trajectories, first, {"psi0": len(psi)} if psi.ndim == 2 else {}, gen.counters
    )
    method = as_method(method, tol, noise, ts, "ssesolve")
    if not method.takes_kets:
        raise refuse_method(method, "ssesolve", "jm.SplitMagnus(...), or leave it out")
    events = as_events(gen, psi0, ts, method, Asked(feedback, keep, max_clicks))
    has_own_channels = noise is not None and noise.dW.shape[1] == gen.channels
    if has_own_channels and not (model.jump_ops or gen.counters):
        # An efficiency may be known only at run time.
        for detector in model.detectors:
            psi = require(psi, value_of(detector.efficiency) == 1, _TOO_FEW_CHANNELS)
    else:
        if feedback is not None and feedback.observe and not stays_pure(gen):
            raise ValueError(
                "`feedback` would `observe` kets that know more than the detectors of `gen` see, "
                "as it has jump operators, dark counts or an efficiency below 1. Use smesolve."
            )
        gen = fully_observed(gen)
    start = Start(gen.for_run(ts), ts, psi, steps_before)
    batch = Batch(count, first, chunk_size, devices, progress)
    return solve_measured(
        "ssesolve", start, method, source, batch, output, events, on_kets=True, **dims
    )


_TOO_FEW_CHANNELS = (
    "`noise` has only the model's own channels, but a detector has an `efficiency` below 1. "
    "Add a channel for what it misses, or use smesolve."
)


def _unravellable(gen: Any) -> Liouvillian:
    """The laboratory model, if detectors can keep its state pure."""
    as_instance(gen, AbstractGenerator, "gen", "jm.Liouvillian(H, ...)")
    model: Liouvillian = as_instance(laboratory_model(gen), Liouvillian, "gen", "jm.Liouvillian(H)")
    if model.baths:
        raise ValueError(
            "`gen` has `baths`, which ssesolve cannot unravel. Use smesolve, or qsdsolve if "
            "nothing is measured."
        )
    if not model.detectors:
        raise ValueError("`gen` has no `detectors`. Add one, or use sesolve or qsdsolve.")
    if not all(detector.backaction for detector in model.detectors):
        raise ValueError("A detector of `gen` has `backaction=False`, so no ket. Use smesolve.")
    return model


def _start(psi0: Any, ts: Any) -> tuple[Any, Any]:
    """The initial ket or kets, and the steps that earlier runs took."""
    if not isinstance(psi0, Result):
        return as_ket(psi0, "psi0"), to_jax(np.int32(0))
    state, steps_before = continue_from(psi0, ts, "psi0")
    if not psi0.holds_kets or psi0.final_noise is not None:
        raise ValueError(
            f"`psi0` is a result of {psi0.settings.get('solver')}. Pass a ket, or a result of "
            "ssesolve or sesolve."
        )
    return state, steps_before
