"""The stochastic master equation."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from jaxmagnus.methods.base import AbstractMethod, StochasticMethod
from jaxmagnus.methods.kicks import detectors_commute
from jaxmagnus.methods.split_magnus import SplitMagnus
from jaxmagnus.model.detectors import AbstractDetector
from jaxmagnus.model.generator import AbstractGenerator
from jaxmagnus.solvers.arguments import (
    KEEP,
    as_keep,
    as_observables,
    as_start,
    check_state_size,
    refuse_method,
    require_finite,
)
from jaxmagnus.solvers.ensemble import run_ensemble
from jaxmagnus.solvers.grid import Grid, make_grid
from jaxmagnus.solvers.noise import AbstractNoise, Increments, KeyedNoise, key_words
from jaxmagnus.solvers.pilot import PILOT_TRAJECTORIES, choose_step, halving_error
from jaxmagnus.solvers.result import Result, describe
from jaxmagnus.solvers.trajectories import MeasuredEnsemble, summarise
from jaxmagnus.support.guards import caution, require
from jaxmagnus.support.inputs import as_count, as_instance
from jaxmagnus.support.tracing import evaluate_now, freeze, is_traced, peek, peek_tree


def smesolve(
    gen: AbstractGenerator,
    rho0: Any,
    ts: Any,
    *,
    key: Any = None,
    trajectories: int | None = None,
    noise: Increments | None = None,
    method: AbstractMethod | None = None,
    observables: Sequence[Any] = (),
    keep: Sequence[str] = KEEP,
    first_trajectory: int = 0,
    chunk_size: int | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool = False,
) -> Result:
    """Sample dρ = Aρ dt + Σ_k (B_k − m_k)ρ dW_k, with the currents dY_k = m_k dt + dW_k.

    The noise comes from `key`, or is given as `noise=Increments(...)`. With a key, trajectory i
    depends on the key and i alone; they are numbered from `first_trajectory`. `rho0` is a density
    matrix, a ket, or an earlier result, whose trajectories are then continued with fresh noise.

    The default method is `SplitMagnus` with a step chosen by a pilot run. `keep` names what is
    kept of each trajectory; ensemble statistics are always returned. Work is spread over `devices`
    (default: all), in chunks of `chunk_size`; neither changes the result.

    >>> gen = jm.Liouvillian(sx, detectors=[jm.Homodyne(sz, efficiency=0.8)])
    >>> result = jm.smesolve(gen, [1, 0], [0, 0.5, 1], key=jax.random.key(0), trajectories=100)
    >>> result.states.shape, result.record.shape
    ((100, 3, 2, 2), (100, 1, 2))
    """
    gen, ts, rho, steps_before = as_start(gen, rho0, ts)
    if not isinstance(method, StochasticMethod | None):
        raise refuse_method(method, "smesolve", "jm.SplitMagnus(...), or leave it out")
    if gen.channels == 0:
        raise ValueError("`gen` has no `detectors`. Add one, or use mesolve.")
    parts, keep = as_observables(observables, gen.system_dim), as_keep(keep)
    first = as_count(first_trajectory, "first_trajectory", 0)
    count = _count_trajectories(key, trajectories, noise, rho, first)
    gen = gen.for_run(ts)
    check_state_size(gen, rho.shape[-1], "rho0")
    method = _default_method(noise, ts) if method is None else method
    stepper = method.stepper(gen)
    source = KeyedNoise(key_words(key), steps_before, gen.channels) if noise is None else noise

    def ensemble_on(dt: float | None) -> MeasuredEnsemble:
        transformed = is_traced((gen, ts, rho, source))
        grid = make_grid(ts, gen.breaks(), dt, method.substeps, transformed=transformed, noisy=True)
        grid = grid.cut(method.cuts)
        return MeasuredEnsemble(
            stepper, grid, ts, source, rho, freeze(np.int32(first)), parts, keep
        )

    dt, error = method.dt, None
    if not method.is_fixed:
        if noise is not None:
            raise ValueError("`noise` fixes the steps, so `method` needs `dt` or `substeps`.")
        dt, error = _run_pilot(method, gen, ts, rho)
    ensemble = ensemble_on(dt)
    grid = ensemble.grid
    if noise is not None:
        ensemble = dataclasses.replace(ensemble, noise=_matching(noise, gen.channels, grid))
    method.review(gen, grid.sample)
    kept, statistics = run_ensemble(
        ensemble, count, first=first, chunk_size=chunk_size, devices=devices, progress=progress
    )
    fields, integrated = summarise(gen, ts, statistics)
    result = Result(
        ts,
        **kept,
        **fields,
        steps=freeze(grid.count()),
        dt=freeze(grid.longest()),
        error_estimate=None if error is None else freeze(error),
        steps_elapsed=freeze(peek(steps_before) + peek(grid.first)[-1]),
        trajectories=count,
        settings_json=describe("smesolve", method, first_trajectory=first),
    )
    result = require_finite(result, integrated)
    gen.review(ts, integrated)
    return result


def _count_trajectories(key: Any, asked: Any, noise: Any, rho: Array, first: int) -> int:
    """The number of trajectories, on which the arguments must agree."""
    if (key is None) == (noise is None):
        raise ValueError(
            "Pass exactly one of `key` (such as jax.random.key(0)) and `noise` (jm.Increments)."
        )
    counts = {} if asked is None else {"trajectories": as_count(asked, "trajectories")}
    if noise is not None:
        as_instance(noise, Increments, "noise", "jm.Increments(dW, levy)")
        counts["noise"] = as_count(len(noise.dW), "the number of trajectories in noise")
        if first:
            raise ValueError("`first_trajectory` needs a `key`. Slice `noise` instead.")
    if rho.ndim == 3:
        counts["rho0"] = len(rho)
    if len(set(counts.values())) > 1:
        listed = " and ".join(f"`{name}` gives {count}" for name, count in counts.items())
        raise ValueError(f"The numbers of trajectories differ: {listed}. Make them equal.")
    return next(iter(counts.values()), 1)


def _default_method(noise: Increments | None, ts: Array) -> SplitMagnus:
    if noise is None:
        return SplitMagnus()
    return SplitMagnus(substeps=max(noise.dW.shape[-1] // max(ts.size - 1, 1), 1))


def _matching(noise: Increments, channels: int, grid: Grid) -> Increments:
    """`noise` itself, if it has one entry per channel and step."""
    shape, steps = noise.dW.shape, peek(grid.first)[-1]
    message = (
        f"`noise` has shape {shape}, but this run needs ({shape[0]}, {channels}, {{steps}}): "
        "(trajectories, channels, steps). Steps also end at save times and pulse edges. Change "
        "`dt` or `substeps`, or join steps with `noise.coarsen(factor)`."
    )
    noise = require(noise, shape[1] == channels, message.replace("{steps}", _known(steps)))
    noise = require(noise, steps == shape[2], message, steps=steps)
    if shape[2] == 0:  # the loop is traced even when it takes no step
        return Increments(*np.zeros((2, *shape[:2], 1)))
    return noise


def _known(steps: Any) -> str:
    return "steps" if is_traced(steps) else str(steps)


def _run_pilot(
    method: StochasticMethod, gen: AbstractGenerator, ts: Array, rho: Array
) -> tuple[float, float]:
    """The step that meets the method's tolerance, and the estimated error."""
    tol, order = method.pilot_target()
    gen, ts, rho = peek_tree((gen, ts, rho))
    if is_traced((gen, ts, rho)):
        raise ValueError(
            "Inside jit or vmap no pilot run can choose the step. Pass "
            "`method=jm.SplitMagnus(dt=...)`, or `substeps=...` if `ts` is traced. A call outside "
            "reports a suitable step as `result.dt`."
        )
    return evaluate_now(_search_step, method, gen, ts, rho, tol, order)


def _search_step(
    method: StochasticMethod,
    gen: AbstractGenerator,
    ts: Array,
    rho: Array,
    tol: float,
    order: float,
) -> tuple[float, float]:
    if rho.ndim == 3:
        rho = freeze(np.asarray(rho)[np.arange(PILOT_TRAJECTORIES) % len(rho)])
    no_observables = as_observables((), gen.system_dim)

    def error_of(model: AbstractGenerator, grid: Grid, order: float) -> float:
        def simulate(grid: Grid, times: Array, noise: AbstractNoise) -> Array:
            start = freeze(np.int32(0))
            ensemble = MeasuredEnsemble(
                method.stepper(model), grid, times, noise, rho, start, no_observables, ("states",)
            )
            devices = jax.local_devices()[:1]
            return run_ensemble(ensemble, PILOT_TRAJECTORIES, devices=devices)[0]["states"]

        return halving_error(simulate, grid, ts, gen.channels, order)

    if detectors_commute(gen) is not False:
        return choose_step(lambda grid: error_of(gen, grid, order), gen, ts, tol, order)
    # Paths now converge as √h, too slowly to chase. Means keep the accuracy of single detectors.
    alone = _one_detector_each(gen)
    dt, _ = choose_step(
        lambda grid: max(error_of(model, grid, order) for model in alone), gen, ts, tol, order
    )
    grid = make_grid(ts, gen.breaks(), dt, None, transformed=False, noisy=True)
    # Missing Lévy areas add up at random, so the difference is 1/√2 of the error.
    error = error_of(gen, grid, -np.log2(1 - 0.5**0.5))
    caution(
        error > tol,
        f"The detectors do not commute, so single paths have an rms error of {error:.1e}, above "
        f"`tol` = {tol:.1e}, which falls only as √dt. The step {dt:.3g} keeps ensemble means "
        "accurate. Pass `dt` to choose it yourself.",
    )
    return dt, error


def _one_detector_each(gen: AbstractGenerator) -> list[AbstractGenerator]:
    """Copies of the model in which all detectors but one have zero efficiency."""

    def efficiencies(model: AbstractGenerator) -> list[Array]:
        leaves = jax.tree.leaves(model, is_leaf=lambda node: isinstance(node, AbstractDetector))
        return [leaf.efficiency for leaf in leaves if isinstance(leaf, AbstractDetector)]

    etas = np.array(efficiencies(gen))
    return [eqx.tree_at(efficiencies, gen, [freeze(eta) for eta in row]) for row in np.diag(etas)]
