"""The ranges of fitted parameters, and free coordinates that cannot leave them."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmagnus.backends import xp
from jaxmagnus.backends.tracing import nodes_in, to_jax
from jaxmagnus.model.detectors import AbstractDetector
from jaxmagnus.model.kernels import AbstractKernel, Lorentzian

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


def valid_ranges(build: Callable[[Any], Any], values: np.ndarray) -> Ranges:
    """The ranges of the parameters that `build` hands on unchanged to a field that has a range.

    Such a field moves with that parameter alone, one for one.
    """
    lower, upper = np.full(values.size, -np.inf), np.full(values.size, np.inf)
    highest: list[float] = []

    def fields(parameters: Array) -> list[Array]:
        found = [*_limited_fields(build(parameters))]
        highest[:] = [limit for _, limit in found]
        return [jnp.asarray(field) for field, _ in found]

    held, pull_back = jax.vjp(fields, to_jax(values))
    for i, (value, limit) in enumerate(zip(held, highest, strict=True)):
        (slopes,) = pull_back([np.asarray(i == j, x.dtype) for j, x in enumerate(held)])
        if np.count_nonzero(slopes) == 1:
            same = (np.asarray(slopes) == 1) & (values == np.asarray(value))
            lower[same], upper[same] = 0, np.minimum(upper[same], limit)
    return Ranges(lower, upper)


def _limited_fields(model: Any) -> Iterator[tuple[Array, float]]:
    """The numbers in a model that cannot be negative, each with its highest value."""
    for node in nodes_in(model, AbstractKernel | AbstractDetector):
        for field in dataclasses.fields(node):
            value = getattr(node, field.name)
            is_detuning = isinstance(node, Lorentzian) and field.name == "omega"
            if eqx.is_inexact_array(value) and value.ndim == 0 and not is_detuning:
                yield value, 1 if field.name == "efficiency" else np.inf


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
        below, above = xp.isfinite(self.lower), xp.isfinite(self.upper)
        both = below & above
        end = xp.where(below, self.lower, xp.where(above, self.upper, 0))
        distance = xp.where(below | above, self.start - end, 1)
        rate = xp.minimum(self.step / xp.abs(distance), 0.5)
        one_ended = end + distance * xp.exp(xp.clip(rate * u, -_FARTHEST, _FARTHEST))
        span = xp.where(both, self.upper - self.lower, 2 * distance)
        angle = xp.arcsin(xp.sqrt(distance / span))
        pace = xp.minimum(self.step / xp.abs(span) / xp.sin(2 * angle), 0.2)
        two_ended = xp.minimum(end + span * xp.sin(angle + pace * u) ** 2, self.upper)
        free = self.start + self.step * u
        return xp.where(both, two_ended, xp.where(below | above, one_ended, free))
