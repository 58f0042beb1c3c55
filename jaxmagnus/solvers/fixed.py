"""A deterministic run over a given grid."""

import equinox as eqx
from jaxtyping import Array, Float

from jaxmagnus.methods.base import AbstractIntegrator
from jaxmagnus.solvers.grid import Grid
from jaxmagnus.support.loops import repeat, repeat_exactly

# Above this size a step's intermediates are recomputed in reverse mode instead of kept.
_SMALL_STATE = 64


@eqx.filter_jit
def integrate_fixed(
    integrator: AbstractIntegrator, grid: Grid, state: Float[Array, " n*n"]
) -> Float[Array, "times n*n"]:
    """The states at the grid's saves."""

    def advance(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        grid.report(k % 16 == 15, k / grid.first[-1])
        state = integrator.step(*grid.step(k), carry[0])
        return state, carry[1].at[grid.row(k)].set(state, mode="drop")

    carry = state, grid.blank_rows(state)
    if grid.most is not None and state.size <= _SMALL_STATE:
        _, rows = repeat_exactly(advance, carry, grid.most)
    else:
        _, rows = repeat(advance, carry, grid.most or grid.first[-1], grid.most)
    return grid.saved(state, rows)
