"""Choose a stochastic step by running a few trajectories at h and h/2 on the same noise."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmagnus.engine.ensemble import AbstractEnsemble, Layout, run_ensemble
from jaxmagnus.engine.grid import Grid, make_grid
from jaxmagnus.engine.noise import AbstractNoise, KeyedNoise, from_normals, join
from jaxmagnus.methods.base import StochasticMethod
from jaxmagnus.methods.sde.stepper import Noise
from jaxmagnus.model.generator import AbstractGenerator
from jaxmagnus.operators.features import SCAN_POINTS, WIDEST_STEP, plain_functions, scan_features
from jaxmagnus.support.guards import caution
from jaxmagnus.support.progress import advancing, progress_bar
from jaxmagnus.support.tracing import epsilon, evaluate_now, is_traced, to_jax, values_of

_MOST_STEPS = 10**6
# Beyond this many steps a pilot runs few paths. Each then holds many independent errors.
_LONG_RUN, _FEWEST = 4096, 8
# A round may be this much coarser than the step that it is expected to find.
_SHORT = 1.8
# The pilot's path does not depend on the user's key, so neither does the step.
PILOT_KEY = np.array([2210, 17543], np.uint32)


class PilotNoise(AbstractNoise):
    """One fixed path, step by step or two steps at a time; the flag compiles nothing."""

    fine: KeyedNoise
    paired: Bool[Array, ""]

    def select(self, ids: Int[Array, " batch"]) -> Array:
        return self.fine.select(ids)

    def draw(self, selected: Array, step: Int[Array, ""], h: Float[Array, ""]) -> Noise:
        def single() -> Array:
            return self.fine.normals(selected, step)

        def pair() -> Array:
            halves = jax.vmap(lambda k: self.fine.draw(selected, k, jnp.full_like(h, 0.5)))
            dW, levy = join(halves(2 * step + jnp.arange(2, dtype=step.dtype)))
            return jnp.stack([dW, 12**0.5 * levy], axis=-1)

        return from_normals(jax.lax.cond(self.paired, pair, single), h)


class Pilot(NamedTuple):
    """A run to try out. `build(grid, times, noise)` makes its ensemble, which keeps the states."""

    build: Callable[[Grid, Float[Array, " times"], AbstractNoise], AbstractEnsemble]
    ts: Float[Array, " times"]
    channels: int
    trajectories: int
    dim: int
    progress: bool | None
    # Whether the states are kets that stand for ψψ†.
    ignores_phase: bool = False
    # Whether paths can jump. The few in which a jump has just crossed a save time are left out.
    has_jumps: bool = False
    # The run's own batch, if its program is to be used.
    layout: Layout | None = None

    def error(self, grid: Grid, order: float) -> float:
        """The rms error of the worst save time on `grid`, with a margin for the sampling error."""
        saves = 33 if self.dim <= 64 else 5
        chosen = np.unique(np.linspace(0, self.ts.size - 1, saves).round().astype(int))
        count = paths_for(self.trajectories, grid.count())
        with (
            progress_bar(2 * count, "pilot paths", self.progress) as bar,
            advancing(bar, 2 * count),
        ):
            coarse = self._states(grid, chosen, count, paired=True)
            fine = self._states(grid.cut(2), chosen, count, paired=False)
        with np.errstate(all="ignore"):
            if self.ignores_phase:
                overlap = (fine.conj() * coarse).sum(axis=-1, keepdims=True)
                # This gives the distance of the projectors, free of cancellation.
                weight = np.sqrt(1 + np.abs(overlap))
                coarse, fine = weight * coarse, weight * fine * np.exp(1j * np.angle(overlap))
            squares = (np.abs(coarse - fine) ** 2).reshape(*coarse.shape[:2], -1).sum(axis=-1)
            if self.has_jumps and np.isfinite(squares).all():
                squares = np.sort(squares, axis=0)[: count - -(-count // 16)]
            upper = squares.mean(axis=0) + squares.std(axis=0) / count**0.5
            # Errors that add coherently leave this much of themselves in the difference.
            return float(np.sqrt(upper.max()) / (1 - 2.0**-order))

    def _states(self, grid: Grid, chosen: np.ndarray, count: int, *, paired: bool) -> np.ndarray:
        """The states at the `chosen` saves."""
        layout, times = self.layout if self.layout and self.layout.size == count else None, self.ts
        if layout is None:
            saves, times = (to_jax(np.asarray(x)[chosen]) for x in (grid.saves, times))
            grid, chosen = eqx.tree_at(lambda grid: grid.saves, grid, saves), np.arange(chosen.size)
        path = KeyedNoise(to_jax(PILOT_KEY), to_jax(np.int32(0)), self.channels)
        ensemble = self.build(grid, times, PilotNoise(path, to_jax(paired)))
        device = jax.local_devices()[:1]
        kept, _ = run_ensemble(
            ensemble, count, devices=device, progress=self.progress, layout=layout
        )
        return np.asarray(kept["states"])[:, chosen]


def paths_for(trajectories: int, steps: int) -> int:
    """How many of its `trajectories` a pilot runs over so many steps."""
    return trajectories if steps <= _LONG_RUN else _FEWEST


def pilot_trajectories(size: int) -> int:
    """How many states of `size` numbers a pilot runs: fewer where each one is costly."""
    return 256 if size <= 16 else 32 if size <= 512 else 16


def pilot_rows(states: Array, count: int) -> Array:
    """`count` of an ensemble's states, repeated if there are too few."""
    return to_jax(np.asarray(states)[np.arange(count) % len(states)])


def run_pilot(
    search: Callable[..., tuple[float, float]], method: StochasticMethod, *inputs: Any
) -> tuple[float, float]:
    """`search(method, target, *inputs)` on known values: a step, and its estimated error."""
    if (target := method.pilot_target()) is None:
        raise ValueError(f"`method` {type(method).__name__} needs `dt` or `substeps` in smesolve.")
    if is_traced(values_of(inputs)):
        raise ValueError(
            "Inside jit or vmap no pilot run can choose the step. Pass "
            f"`method=jm.{type(method).__name__}(dt=...)`, or `substeps=...` if `ts` is traced. "
            "A call outside reports a suitable step as `result.dt`."
        )
    return evaluate_now(search, method, target, *inputs)


def choose_step_for_means(
    whole: Pilot,
    alone: Sequence[Pilot],
    gen: AbstractGenerator,
    target: tuple[float, float],
    culprits: str,
    breaks: Sequence[Array] = (),
) -> tuple[float, float]:
    """The step and error where noises do not commute. `alone` has the run with each in turn.

    Paths then converge as √h, too slowly to chase. Means keep the accuracy of single noises.
    """
    tol, order = target
    dt, _ = choose_step(
        lambda grid: max(pilot.error(grid, order) for pilot in alone),
        gen,
        whole.ts,
        tol,
        order,
        breaks,
    )
    grid = make_grid(whole.ts, [*gen.breaks(), *breaks], dt, None, transformed=False, noisy=True)
    # Missing Lévy areas add up at random, so the difference is 1/√2 of the error.
    error = whole.error(grid, -np.log2(1 - 0.5**0.5))
    caution(
        error > tol,
        f"The {culprits} do not commute, so single paths have an rms error of {error:.1e}, above "
        f"`tol` = {tol:.1e}, which falls only as √dt. The step {dt:.3g} keeps ensemble means "
        "accurate. Pass `dt` to choose it yourself.",
    )
    return dt, error


def choose_step(
    error_on: Callable[[Grid], float],
    gen: AbstractGenerator,
    ts: Array,
    tol: float,
    order: float,
    breaks: Sequence[Array] = (),
) -> tuple[float, float]:
    """A step whose `error_on` its grid is within `tol`, and that error. Steps end at `breaks`."""
    caution(
        tol < 100 * epsilon(),
        f"`tol` = {tol:.1e} is out of reach in {ts.dtype} precision. For double precision in "
        "place of single, call jax.config.update('jax_enable_x64', True).",
    )
    tol = max(tol, 100 * epsilon())
    span = float(ts[-1] - ts[0])
    if span == 0:
        return 1.0, 0.0
    dt, edges = _first_step(gen, ts, span), [*gen.breaks(), *breaks]

    def grid_of(dt: float) -> Grid:
        return make_grid(ts, edges, dt, None, transformed=False, noisy=True)

    # The error of one step over the span, by the round before. Few paths miss rare errors.
    foretold = 0.0
    while True:
        grid = grid_of(dt)
        dt = float(grid.longest())
        error = float(np.maximum(error_on(grid), foretold * (dt / span) ** order))
        if error <= tol:
            return dt, error
        # The round has also run at half its step, so it vouches for the steps in between.
        rate = 1 if grid.count() > _LONG_RUN else order
        if error <= 2**order * tol:
            finer = grid_of(dt * (tol / error) ** (1 / rate))
            if (expected := error * _refinement(grid, finer) ** rate) <= tol:
                return float(finer.longest()), expected
        shrink = 0.93 * (tol / error) ** (1 / order) if np.isfinite(error) else 0
        if span / dt > _MOST_STEPS or (span / dt > 4096 and span / dt > _MOST_STEPS * shrink):
            raise ValueError(
                f"`tol` = {tol:.1e} needs more than {_MOST_STEPS:.0e} steps: {grid.count():,} "
                f"leave an error of {error:.1e}. Check that every signal is finite, loosen `tol`, "
                "or choose the step with `dt`."
            )
        # So the next round may stop short of the goal, if that leaves every stretch to refine.
        goal, short = (dt * np.clip(shrink * factor, 1 / 16, 0.9) for factor in (1, _SHORT))
        is_near = 1 / 16 < shrink < 0.9 / _SHORT
        if is_near and _refinement(grid_of(short), grid_of(goal)) < 0.8:
            dt, foretold = short, error * (span / dt) ** order
        else:
            dt, foretold = goal, 0.0


def _refinement(grid: Grid, finer: Grid) -> float:
    """The factor on the step in the stretch that gains least, where all the error may lie."""
    (_, before), (_, after) = grid.lengths(), finer.lengths()
    return float((before / np.maximum(after, 1)).max())


def _first_step(gen: AbstractGenerator, ts: Array, span: float) -> float:
    """A step short enough that both runs see every feature of the model's plain functions."""
    functions = plain_functions(gen)
    if not functions:
        return span / 16
    times, sharp, jumps = map(np.asarray, scan_features(functions, ts[0], ts[-1]))
    caution(
        jumps.any(),
        "A plain function jumps near t = {time:g}, inside a step, which lowers the order and can "
        "spoil the error estimate. Declare it with jm.modulated(f, matrix, edges=...).",
        time=times[jumps.argmax()],
    )
    gaps = np.diff(times[sharp])
    narrowest = gaps[gaps > 4 * span / SCAN_POINTS].min(initial=span)
    if sharp.any() and narrowest == span:
        narrowest = span / 1024
    return float(min(WIDEST_STEP * span, narrowest))
