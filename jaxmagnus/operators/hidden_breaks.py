"""Turn what the scan of plain functions finds into times at which steps should end."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmagnus.operators.features import scan_features
from jaxmagnus.operators.functions import Function

MOST_JUMPS = 64
_HALVINGS = 60


@eqx.filter_jit
def hidden_breaks(
    functions: list[Function], start: Float[Array, ""], end: Float[Array, ""]
) -> Float[Array, " slots"]:
    """Sharp features, and the first `MOST_JUMPS` jumps to round-off. Unused slots are infinite."""
    times, sharp, jumps = scan_features(functions, start, end)

    def change(t0: Array, t1: Array) -> Array:
        return jnp.stack([jnp.abs(f.at(t1) - f.at(t0)) for f in functions]).sum()

    def halve(_: Array, cell: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (cell[0] + cell[1]) / 2
        is_early = jax.vmap(change)(cell[0], middle) > jax.vmap(change)(middle, cell[1])
        return jnp.where(is_early, cell[0], middle), jnp.where(is_early, middle, cell[1])

    cells = jnp.flatnonzero(jumps, size=MOST_JUMPS)
    _, found = jax.lax.fori_loop(0, _HALVINGS, halve, (times[cells], times[cells + 1]))
    is_used = jnp.concatenate([sharp, jnp.arange(MOST_JUMPS) < jumps.sum()])
    return jnp.where(is_used, jnp.concatenate([times, found]), jnp.inf)
