"""Sample a model at the ends of a step without reading the next piece of a pulse."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmagnus.model.generator import AbstractGenerator
from jaxmagnus.support.tracing import epsilon


class SmoothSpan(NamedTuple):
    """The earliest and latest times that lie strictly between two breaks of a model."""

    earliest: Float[Array, ""]
    latest: Float[Array, ""]

    def clip(self, t: Float[Array, ""]) -> Float[Array, ""]:
        """The nearest time in the piece, with the derivative of t."""
        fixed = jax.lax.stop_gradient(t)
        return jnp.clip(fixed, self.earliest, self.latest) + (t - fixed)


def smooth_span(gen: AbstractGenerator, t0: Float[Array, ""], t1: Float[Array, ""]) -> SmoothSpan:
    """The smooth piece that holds the step from t0 to t1."""
    t0, t1, found = jax.lax.stop_gradient((t0, t1, gen.breaks()))
    breaks = jnp.concatenate([jnp.zeros(0, t0.dtype), *found])
    far = jnp.finfo(t0.dtype).max
    start = breaks.max(where=breaks <= t0, initial=-far)
    end = breaks.min(where=breaks > t0, initial=far)
    latest = jnp.maximum(t0, jnp.nextafter(end, -far))
    return SmoothSpan(jnp.minimum(start + epsilon() * (jnp.abs(start) + (t1 - t0)), latest), latest)


def start_of(gen: AbstractGenerator, t0: Float[Array, ""], t1: Float[Array, ""]) -> Array:
    """t0, as seen from inside the step."""
    return smooth_span(gen, t0, t1).clip(t0)
