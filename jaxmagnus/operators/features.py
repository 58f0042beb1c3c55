"""Find the short pulses and jumps that a plain function hides between quadrature nodes."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact

from jaxmagnus.operators.functions import Function
from jaxmagnus.operators.signals import signals_in
from jaxmagnus.support.tracing import epsilon

# A pulse shorter than the run divided by this can pass unseen, unless `edges` declares it.
SCAN_POINTS = 2**14
# Steps of at most this share of the run see every feature too wide for the scan to flag.
WIDEST_STEP = 1 / 64
_AROUND = int(SCAN_POINTS * WIDEST_STEP / 2)


def plain_functions(model: Any) -> list[Function]:
    """The signals of a model whose shape is not known in advance."""
    return [signal for signal in signals_in(model) if isinstance(signal, Function)]


@eqx.filter_jit
def scan_features(
    functions: list[Function], start: Float[Array, ""], end: Float[Array, ""]
) -> tuple[Float[Array, " points"], Bool[Array, " points"], Bool[Array, " points"]]:
    """Sample times, which of them mark a sharp feature, and which precede an undeclared jump."""
    times = jnp.linspace(start, end, SCAN_POINTS)
    sharp = jumps = jnp.zeros(SCAN_POINTS, bool)
    for function in functions:
        values = jax.vmap(function.at)(times)
        height = jnp.abs(values).max()
        sharp |= sharp_features(values, height, function.edges, times)
        leap = jnp.pad(jnp.abs(jnp.diff(values[1:-1])), (1, 2))
        # A fast carrier leaps too, but at every sample.
        is_alone = leap > 3 * jnp.convolve(leap, jnp.ones(33) / 33, "same")
        jumps |= (leap > height / 10) & is_alone & ~_beside(function.edges, times)
    return times, sharp, jumps


def sharp_features(
    values: Inexact[Array, " points"],
    height: Float[Array, ""] | float,
    edges: Float[Array, " edges"] | None,
    times: Float[Array, " points"],
) -> Bool[Array, " points"]:
    """Which of a scan's values mark a sharp feature, other than at `edges`."""
    # A fourth difference is tiny wherever the function is smooth on the scale of a step.
    roughness = jnp.pad(jnp.abs(jnp.diff(values, 4)), 3)
    middle = roughness[1:-1]
    peak = (middle >= roughness[:-2]) & (middle > roughness[2:])
    # Within a long oscillation nothing hides: every step there feels it.
    sums = jnp.cumsum(jnp.pad(middle, (_AROUND + 1, _AROUND)))
    peak &= sums[2 * _AROUND + 1 :] - sums[: -2 * _AROUND - 1] < _AROUND * middle
    return peak & (middle > least_feature() * height) & ~_beside(edges, times)


def least_feature() -> float:
    """The share of a function's height below which a feature is not told from round-off."""
    return max(1e-6, 4000 * epsilon())


def _beside(edges: Array | None, times: Float[Array, " points"]) -> Bool[Array, " points"]:
    flags = jnp.zeros(times.size, bool)
    if edges is None:
        return flags
    near = jnp.searchsorted(times, edges)[:, None] + jnp.arange(-3, 3)[None, :]
    return flags.at[jnp.clip(near, 0, times.size - 1)].set(True)
