"""The ranges of fitted parameters, and free coordinates that cannot leave them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmagnus.model.detectors import AbstractDetector
from jaxmagnus.model.kernels import Lorentzian

# A distance to a single bound changes by at most e to this power, so that no trial overflows.
_FARTHEST = 20.0


class Ranges(NamedTuple):
    """The lowest and highest value of each parameter; either may be infinite."""

    lower: Float[np.ndarray, " parameters"]
    upper: Float[np.ndarray, " parameters"]

    def room(self, values: Float[np.ndarray, " parameters"]) -> Float[np.ndarray, " parameters"]:
        """The distance to the nearer bound."""
        return np.minimum(values - self.lower, self.upper - values)

    def inside(self, values: Float[np.ndarray, " parameters"]) -> Float[np.ndarray, " parameters"]:
        """`values`, moved off the ends of finite ranges, where a free coordinate would stall."""
        margin = np.where(np.isfinite(self.upper - self.lower), (self.upper - self.lower) / 100, 0)
        return np.clip(values, self.lower + margin, self.upper - margin)


def valid_ranges(build: Callable[[np.ndarray], Any], values: np.ndarray) -> Ranges:
    """The ranges of the parameters that `build` hands on unchanged as a γ, a strength or an η.

    They are recognised by their values, after a nudge that makes every value distinct.
    """
    marked = (values * (1 - 1e-3 * np.linspace(0.618, 1, values.size))).astype(values.dtype)
    lower, upper = np.full(values.size, -np.inf), np.full(values.size, np.inf)
    kinds = Lorentzian | AbstractDetector
    for node in jax.tree.leaves(build(marked), is_leaf=lambda node: isinstance(node, kinds)):
        limits = []
        if isinstance(node, Lorentzian):
            limits = [(node.gamma, np.inf), (node.strength, np.inf)]
        elif isinstance(node, AbstractDetector):
            limits = [(node.efficiency, 1)]
        for value, highest in limits:
            same = (marked == np.asarray(value)) & (marked != 0)
            lower[same], upper[same] = 0, np.minimum(upper[same], highest)
    return Ranges(lower, upper)


class Chart(NamedTuple):
    """Free coordinates u that are zero at `start`, where a unit of u moves it by about a `step`.

    A finite range is a sine of u, which reaches its ends, so that a fit can settle on one. A
    range with one end is an exponential, and one with none is linear.
    """

    start: Float[Array, " parameters"]
    lower: Float[Array, " parameters"]
    upper: Float[Array, " parameters"]
    step: Float[Array, " parameters"]

    def __call__(self, u: Float[Array, " parameters"]) -> Float[Array, " parameters"]:
        below, above = jnp.isfinite(self.lower), jnp.isfinite(self.upper)
        both = below & above
        end = jnp.where(below, self.lower, jnp.where(above, self.upper, 0))
        distance = jnp.where(below | above, self.start - end, 1)
        rate = jnp.minimum(self.step / jnp.abs(distance), 0.5)
        one_ended = end + distance * jnp.exp(jnp.clip(rate * u, -_FARTHEST, _FARTHEST))
        span = jnp.where(both, self.upper - self.lower, 2 * distance)
        angle = jnp.arcsin(jnp.sqrt(distance / span))
        pace = jnp.minimum(self.step / jnp.abs(span) / jnp.sin(2 * angle), 0.2)
        two_ended = jnp.minimum(end + span * jnp.sin(angle + pace * u) ** 2, self.upper)
        free = self.start + self.step * u
        return jnp.where(both, two_ended, jnp.where(below | above, one_ended, free))
