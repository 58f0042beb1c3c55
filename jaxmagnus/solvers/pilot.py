"""Choose a stochastic step by running a few trajectories at h and h/2 on the same noise."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmagnus.methods.base import Noise
from jaxmagnus.model.features import SCAN_POINTS, WIDEST_STEP, plain_functions, scan_features
from jaxmagnus.model.generator import AbstractGenerator
from jaxmagnus.solvers.grid import Grid, make_grid
from jaxmagnus.solvers.noise import AbstractNoise, KeyedNoise, join
from jaxmagnus.support.guards import caution
from jaxmagnus.support.tracing import epsilon, freeze

PILOT_TRAJECTORIES = 256
_MOST_STEPS = 10**6
_MOST_SAVES = 33

# The states, or what stands for them, as (trajectories, times, …) on a grid with given noise.
Simulate = Callable[[Grid, Float[Array, " times"], AbstractNoise], Array]


class PilotNoise(AbstractNoise):
    """One fixed path, step by step or two steps at a time; the flag compiles nothing."""

    fine: KeyedNoise
    paired: Bool[Array, ""]

    def select(self, ids: Int[Array, " batch"]) -> Array:
        return self.fine.select(ids)

    def draw(self, selected: Array, step: Int[Array, ""], h: Float[Array, ""]) -> Noise:
        steps = jnp.where(self.paired, 2 * step + jnp.arange(2), step)
        lengths = jnp.where(self.paired, h / 2, h)
        halves = jax.vmap(lambda k: self.fine.draw(selected, k, lengths))(steps)
        return jax.tree.map(
            lambda both, x: jnp.where(self.paired, both, x[0]), join(halves), halves
        )


def halving_error(simulate: Simulate, grid: Grid, ts: Array, channels: int, order: float) -> float:
    """The rms error of the worst save time on `grid`. The path does not depend on the user's key,
    so neither does the step."""
    chosen = np.unique(np.linspace(0, ts.size - 1, _MOST_SAVES).round().astype(int))
    grid = eqx.tree_at(lambda grid: grid.saves, grid, freeze(np.asarray(grid.saves)[chosen]))
    times = freeze(np.asarray(ts)[chosen])
    path = KeyedNoise(freeze(np.array([2210, 17543], np.uint32)), freeze(np.int32(0)), channels)
    coarse = np.asarray(simulate(grid, times, PilotNoise(path, freeze(True))))
    fine = np.asarray(simulate(grid.cut(2), times, PilotNoise(path, freeze(False))))
    with np.errstate(all="ignore"):
        squares = (np.abs(coarse - fine) ** 2).reshape(*coarse.shape[:2], -1).sum(axis=-1)
        # Errors that add coherently leave this much of themselves in the difference; others more.
        return float(np.sqrt(squares.mean(axis=0).max()) / (1 - 2.0**-order))


def choose_step(
    error_on: Callable[[Grid], float], gen: AbstractGenerator, ts: Array, tol: float, order: float
) -> tuple[float, float]:
    """A step whose `error_on` its grid is within `tol`, and that error."""
    caution(
        tol < 100 * epsilon(),
        f"`tol` = {tol:.1e} is out of reach in {ts.dtype} precision. For double precision in "
        "place of single, call jax.config.update('jax_enable_x64', True).",
    )
    tol = max(tol, 100 * epsilon())
    span = float(ts[-1] - ts[0])
    if span == 0:
        return 1.0, 0.0
    dt = _first_step(gen, ts, span)
    while True:
        grid = make_grid(ts, gen.breaks(), dt, None, transformed=False, noisy=True)
        dt, error = float(grid.longest()), error_on(grid)
        if error <= tol:
            return dt, error
        shrink = 0.93 * (tol / error) ** (1 / order) if np.isfinite(error) else 0
        if span / dt > _MOST_STEPS or (span / dt > 4096 and span / dt > _MOST_STEPS * shrink):
            raise ValueError(
                f"`tol` = {tol:.1e} needs more than {_MOST_STEPS:.0e} steps: {grid.count():,} "
                f"leave an error of {error:.1e}. Check that every signal is finite, loosen `tol`, "
                "or choose the step with `dt`."
            )
        dt *= np.clip(shrink, 1 / 16, 0.9)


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
