"""The time loop of a batch of trajectories: saves, windows of steps, chunks, steps."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from jaxmagnus.engine.grid import Grid
from jaxmagnus.engine.noise import NORMALS, AbstractNoise
from jaxmagnus.methods.base import AbstractStepper
from jaxmagnus.support.loops import repeat


def run_windows(
    stepper: AbstractStepper,
    grid: Grid,
    ts: Float[Array, " times"],
    noise: AbstractNoise,
    ids: Int[Array, "chunks chunk"],
    state: PyTree,
    observe: Callable[[Array, PyTree, Array], PyTree],
) -> tuple[PyTree, PyTree]:
    """Advance `state`, whose leaves are (chunks, …, chunk), through the grid.

    `observe(t, state, Y)` is called at each save, with Y the (chunks, channels, chunk) sum of the
    ΔY since the last one. Returns the final state and the stacked observations.
    """
    selected = jax.vmap(noise.select)(ids)
    size = stepper.window_for(grid.most_per_save)
    if grid.most_per_save == 0:
        windows: int | None = 0
    else:
        windows = grid.most_per_save and -(-grid.most_per_save // size)

    def interval(state: PyTree, bounds: tuple[Array, Array, Array]) -> tuple[PyTree, PyTree]:
        first, last, t = bounds

        def window(w: Array, carry: PyTree) -> PyTree:
            start = first + w * size
            count = jnp.clip(last - start, 1, size)
            grid.report(start // 64 != (start + count) // 64, start / grid.first[-1])
            return _window(stepper, grid, noise, selected, start, count, size, carry)

        carry = state, jnp.zeros((ids.shape[0], stepper.gen.channels, ids.shape[1]))
        if windows != 0:
            carry = repeat(window, carry, -(-(last - first) // size), windows, one_block=size)
        return carry[0], observe(t, stepper.unload(carry[0]), carry[1])

    firsts = jnp.concatenate([grid.saves[:1], grid.saves[:-1]])
    # Another level of checkpoints pays for its recomputation only over many long intervals.
    visit = jax.checkpoint(interval) if windows and windows > 1 and ts.size > 8 else interval
    carried = jax.vmap(lambda chunk: stepper.load(ts[0], chunk))(state)
    carried, observed = jax.lax.scan(visit, carried, (firsts, grid.saves, ts))
    return stepper.unload(carried), observed


def _window(
    stepper: AbstractStepper,
    grid: Grid,
    noise: AbstractNoise,
    selected: PyTree,
    start: Int[Array, ""],
    count: Int[Array, ""],
    size: int,
    carry: PyTree,
) -> PyTree:
    # Unused slots repeat a real step: one of zero length would have no finite derivative.
    steps = jnp.minimum(start + jnp.minimum(jnp.arange(size), count - 1), grid.first[-1] - 1)
    t0, t1 = jax.vmap(grid.step)(steps.astype(jnp.int32))
    plans = stepper.prepare(t0, t1, count)
    bound = grid.most_per_save and min(size, grid.most_per_save)

    def plan(j: Array) -> PyTree:
        return jax.tree.map(lambda leaf: leaf[j], plans)

    def chunk(item: tuple[PyTree, PyTree]) -> PyTree:
        carry, own = item

        def step(j: Array, carry: PyTree) -> PyTree:
            state, dY = stepper.step(plan(j), carry[0], noise.draw(own, steps[j], t1[j] - t0[j]))
            return state, carry[1] + dY

        state, total = repeat(step, carry, count, bound, one_block=size, saved=(NORMALS,))
        return stepper.close(plan(count - 1), state), total

    return jax.lax.map(chunk, (carry, selected))
