"""A deterministic run over given steps."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxmagnus.engine.grid import Grid
from jaxmagnus.methods.base import AbstractIntegrator
from jaxmagnus.support.loops import repeat
from jaxmagnus.support.tracing import batch_max


@jax.custom_jvp
def _integrate(
    integrator: AbstractIntegrator, grid: Grid, state: Float[Array, " n*n"]
) -> Float[Array, "times n*n"]:
    """The states at the grid's saves."""

    def advance(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        grid.report(k % 16 == 15, k / grid.first[-1])
        state = integrator.step(*grid.step(k), carry[0])
        return state, carry[1].at[grid.row(k)].set(state, mode="drop")

    _, rows = repeat(advance, (state, grid.blank_rows(state)), batch_max(grid.first[-1]), None)
    return grid.saved(state, rows)


@_integrate.defjvp
def _integrate_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    def run(integrator: AbstractIntegrator, grid: Grid, state: Array) -> Array:
        assert grid.most is not None
        return replay(
            integrator, grid, state, lambda k: (*grid.step(k), k), grid.first[-1], grid.most
        )

    return jax.jvp(run, primals, tangents)


integrate_fixed = eqx.filter_jit(_integrate)


def replay(
    integrator: AbstractIntegrator,
    grid: Grid,
    state: Float[Array, " n*n"],
    step: Callable[[Array], tuple[Array, Array, Array]],
    count: Int[Array, ""],
    most: int,
) -> Float[Array, "times n*n"]:
    """The saves after `count` ≤ `most` steps, in a loop that both modes can differentiate.

    `step(k)` gives a step's start, its end, and the number of the grid's step that holds it. Past
    `count` those must be steps of no length, beyond the grid.
    """
    size = min(integrator.block, max(most, 1))

    def advance(block: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        t0, t1, within = jax.vmap(step)(block * size + jnp.arange(size, dtype=jnp.int32))
        states, rows = integrator.steps(t0, t1, carry[0]), jax.vmap(grid.row)(within)
        # Of the steps that share a row, the last one writes it.
        rows = jnp.where(rows == jnp.append(rows[1:], -1), grid.saves.size, rows)
        return states[-1], carry[1].at[rows].set(states, mode="drop")

    blocks = batch_max(-(-count // size))
    _, rows = repeat(advance, (state, grid.blank_rows(state)), blocks, -(-most // size))
    return grid.saved(state, rows)
