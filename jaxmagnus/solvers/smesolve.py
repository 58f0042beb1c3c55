"""The stochastic master equation."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from jaxmagnus.engine.grid import Grid
from jaxmagnus.engine.noise import AbstractNoise, Increments, KeyedNoise, key_words
from jaxmagnus.engine.pilot import (
    Pilot,
    choose_step,
    choose_step_for_means,
    pilot_rows,
    pilot_trajectories,
    run_pilot,
)
from jaxmagnus.engine.trajectories import MeasuredEnsemble
from jaxmagnus.methods.base import AbstractMethod, StochasticMethod
from jaxmagnus.methods.commutator_free import CommutatorFree
from jaxmagnus.methods.sde.kicks import detectors_commute
from jaxmagnus.methods.sde.split_magnus import SplitMagnus
from jaxmagnus.model.detectors import AbstractDetector
from jaxmagnus.model.generator import AbstractGenerator
from jaxmagnus.results.result import Result, describe
from jaxmagnus.solvers.arguments import (
    KEEP,
    as_keep,
    as_observables,
    as_start,
    check_state_size,
    refuse_method,
    tensor_dims,
)
from jaxmagnus.solvers.sampling import Batch, agreed_count, check_output, noisy_grid, sample
from jaxmagnus.support.boundary import entry_point
from jaxmagnus.support.guards import require
from jaxmagnus.support.inputs import as_count, as_instance
from jaxmagnus.support.tracing import is_traced, namespace, to_jax, value_of

# The size from which CommutatorFree is the default: `python -m benchmarks.large_systems`.
# It holds for any number of trajectories, so that trajectory i does not depend on that number.
MATRIX_FREE_FROM = 28


@entry_point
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

    The default method is `SplitMagnus`, or from n = 28 `CommutatorFree`, with a step chosen by a
    pilot run. `keep` names what is kept of each trajectory; ensemble statistics are always
    returned. Work is spread over `devices` (default: all), in chunks of `chunk_size`; neither
    changes the result.

    >>> gen = jm.Liouvillian(sx, detectors=[jm.Homodyne(sz, efficiency=0.8)])
    >>> result = jm.smesolve(gen, [1, 0], [0, 0.5, 1], key=jax.random.key(0), trajectories=100)
    >>> result.states.shape, result.record.shape
    ((100, 3, 2, 2), (100, 1, 2))
    """
    start = as_start(gen, rho0, ts)
    gen, ts, rho, steps_before = start
    if not isinstance(method, StochasticMethod | None):
        raise refuse_method(method, "smesolve", "jm.SplitMagnus(...), or leave it out")
    if gen.channels == 0:
        raise ValueError("`gen` has no `detectors`. Add one, or use mesolve.")
    parts, keep = as_observables(observables, gen.system_dim), as_keep(keep)
    dims = tensor_dims(gen, rho0, observables)
    first = as_count(first_trajectory, "first_trajectory", 0)
    count = _count_trajectories(key, trajectories, noise, rho, first)
    gen = gen.for_run(ts)
    check_state_size(gen, rho.shape[-1], "rho0")
    check_output(gen, ts, count, keep, 2 * gen.system_dim**2)
    method = _default_method(gen, noise, ts) if method is None else method
    stepper = method.stepper(gen)
    source = KeyedNoise(key_words(key), steps_before, gen.channels) if noise is None else noise
    dt, error = method.dt, None
    if not method.is_fixed:
        if noise is not None:
            raise ValueError("`noise` fixes the steps, so `method` needs `dt` or `substeps`.")
        dt, error = run_pilot(_search_step, method, gen, ts, rho)
    start = start._replace(gen=gen)
    grid = noisy_grid(start, method, dt, source)
    if noise is not None:
        source = _matching(noise, gen.channels, grid)
    method.review(gen, grid.sample)
    ensemble = MeasuredEnsemble(
        stepper, grid, ts, source, rho, to_jax(np.int32(first)), parts, keep
    )
    batch = Batch(count, first, chunk_size, devices, progress)
    settings = describe("smesolve", method, first_trajectory=first, **dims)
    return sample(ensemble, start, grid, batch, error, settings)


def _count_trajectories(key: Any, asked: Any, noise: Any, rho: Array, first: int) -> int:
    """The number of trajectories, on which the arguments must agree."""
    if (key is None) == (noise is None):
        raise ValueError(
            "Pass exactly one of `key` (such as jax.random.key(0)) and `noise` (jm.Increments)."
        )
    counts = {}
    if noise is not None:
        as_instance(noise, Increments, "noise", "jm.Increments(dW, levy)")
        counts["noise"] = as_count(len(noise.dW), "the number of trajectories in noise")
        if first:
            raise ValueError("`first_trajectory` needs a `key`. Slice `noise` instead.")
    if rho.ndim == 3:
        counts["rho0"] = len(rho)
    return agreed_count(asked, counts)


def default_method_class(gen: AbstractGenerator) -> type[SplitMagnus] | type[CommutatorFree]:
    """The faster method for a model that `for_run` has prepared."""
    return SplitMagnus if gen.dim < MATRIX_FREE_FROM else CommutatorFree


def _default_method(
    gen: AbstractGenerator, noise: Increments | None, ts: Array
) -> StochasticMethod:
    kind = default_method_class(gen)
    if noise is None:
        return kind()
    return kind(substeps=max(noise.dW.shape[-1] // max(ts.size - 1, 1), 1))


def _matching(noise: Increments, channels: int, grid: Grid) -> Increments:
    """`noise` itself, if it has one entry per channel and step."""
    shape, steps = noise.dW.shape, value_of(grid.first)[-1]
    message = (
        f"`noise` has shape {shape}, but this run needs ({shape[0]}, {channels}, {{steps}}): "
        "(trajectories, channels, steps). Steps also end at save times and pulse edges. Change "
        "`dt` or `substeps`, or join steps with `noise.coarsen(factor)`."
    )
    noise = require(noise, shape[1] == channels, message.replace("{steps}", _known(steps)))
    noise = require(noise, steps == shape[2], message, steps=steps)
    # Padded to a few lengths, a convergence study compiles once, not once per step count.
    length = next((n for n in (256, 4096) if shape[2] <= n <= 2**22 / shape[0]), max(shape[2], 1))
    padding = (0, 0), (0, 0), (0, length - shape[2])
    return jax.tree.map(lambda x: to_jax(namespace(x).pad(x, padding)), noise)


def _known(steps: Any) -> str:
    return "steps" if is_traced(steps) else str(steps)


def _search_step(
    method: StochasticMethod, gen: AbstractGenerator, ts: Array, rho: Array
) -> tuple[float, float]:
    """The step that meets the method's tolerance, and the estimated error."""
    (tol, order), count = method.pilot_target(), pilot_trajectories(gen.dim**2)
    rho = pilot_rows(rho, count) if rho.ndim == 3 else rho
    first, no_observables = to_jax(np.int32(0)), as_observables((), gen.system_dim)

    def pilot(model: AbstractGenerator) -> Pilot:
        def build(grid: Grid, times: Array, noise: AbstractNoise) -> MeasuredEnsemble:
            return MeasuredEnsemble(
                method.stepper(model), grid, times, noise, rho, first, no_observables, ("states",)
            )

        return Pilot(build, ts, gen.channels, count, gen.dim)

    if detectors_commute(gen) is not False:
        return choose_step(lambda grid: pilot(gen).error(grid, order), gen, ts, tol, order)
    alone = [pilot(model) for model in _one_detector_each(gen)]
    return choose_step_for_means(pilot(gen), alone, gen, (tol, order), "detectors")


def _one_detector_each(gen: AbstractGenerator) -> list[AbstractGenerator]:
    """Copies of the model in which all detectors but one have zero efficiency."""

    def efficiencies(model: AbstractGenerator) -> list[Array]:
        leaves = jax.tree.leaves(model, is_leaf=lambda node: isinstance(node, AbstractDetector))
        return [leaf.efficiency for leaf in leaves if isinstance(leaf, AbstractDetector)]

    etas = np.array(efficiencies(gen))
    return [eqx.tree_at(efficiencies, gen, [to_jax(eta) for eta in row]) for row in np.diag(etas)]
