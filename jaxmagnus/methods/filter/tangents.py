"""The shapes in time that a derivative of the model can have, which steps must follow too.

Steps are chosen from the model's values. A drive of zero amplitude leaves no trace in those, and
yet the derivative in that amplitude integrates the drive. Reverse mode does not know the direction
of a derivative in advance. So each signal is blended with its slopes in all that is differentiated,
every part scaled to unit area, and the steps must integrate the blend as if it were a drive.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Complex, Float, PyTree

from jaxmagnus.model.generator import AbstractGenerator
from jaxmagnus.model.interaction import InteractionPicture
from jaxmagnus.operators.features import SCAN_POINTS
from jaxmagnus.operators.functions import Function
from jaxmagnus.operators.signals import AbstractSignal, PiecewiseConstant, signals_in
from jaxmagnus.support.tracing import is_traced, nodes_in, value_of

# A signal's numbers are dealt into this many groups, whose slopes are scaled separately. Within a
# group, a slope that is a million times smaller than another can still hide.
_GROUPS = 8


def is_differentiated(tree: PyTree) -> Any:
    """Whether a derivative in these numbers is being taken, even from outside a `jit`."""
    if not is_traced(tree):
        return np.False_
    return value_of(_tangent_flag(eqx.filter(tree, eqx.is_inexact_array))) > 0


@jax.custom_jvp
def _tangent_flag(tree: PyTree) -> Float[Array, ""]:
    return jnp.zeros(())


_tangent_flag.defjvp(lambda primals, tangents: (jnp.ones(()), jnp.zeros(())))


def signal_shapes(
    gen: AbstractGenerator, start: Float[Array, ""], end: Float[Array, ""], wanted: Any
) -> list[Function]:
    """A blend for each signal that changes between its breaks. It is zero unless `wanted`."""
    shapes = []
    for signal in signals_in(gen):
        if isinstance(signal, PiecewiseConstant):
            continue
        parts = eqx.partition(signal, lambda leaf: eqx.is_inexact_array(leaf) and is_traced(leaf))
        flags = [jnp.asarray(is_differentiated(leaf)) for leaf in jax.tree.leaves(parts[0])]
        parts, ends = jax.lax.stop_gradient((parts, (start, end)))
        weights = _weights(*parts, flags, *ends, jnp.asarray(wanted))
        shapes.append(Function(Partial(_blend, *parts, *weights), eqx.combine(*parts).breaks()))
    return shapes


def frame_shapes(gen: AbstractGenerator, span: Float[Array, ""]) -> list[Function]:
    """The wave at which an interaction picture turns a term that couples neighbouring levels."""
    shapes = []
    for picture in nodes_in(gen, InteractionPicture):
        gap = jnp.diff(jnp.sort(picture.rotation.energies)).max(initial=0)
        height = 1 / jnp.where(span > 0, span, 1)
        shapes.append(Function(Partial(_wave, *jax.lax.stop_gradient((height, gap)))))
    return shapes


def _wave(height: Array, omega: Array, t: Array) -> Complex[Array, ""]:
    return height * jnp.exp(1j * omega * t)


def _with_slope(
    moving: AbstractSignal, fixed: AbstractSignal, direction: PyTree, t: Array
) -> tuple[Array, Array]:
    value, slope = jax.jvp(lambda own: eqx.combine(own, fixed).at(t), (moving,), (direction,))
    # A slope may be infinite at one instant, as where a square root begins.
    return value, jnp.where(jnp.isfinite(slope), slope, 0)


def _blend(
    moving: AbstractSignal, fixed: AbstractSignal, weight: Array, direction: PyTree, t: Array
) -> Complex[Array, ""]:
    value, slope = _with_slope(moving, fixed, direction, t)
    # The slope in an amplitude is a real multiple of the value, and so cannot cancel this.
    return 1j * weight * value + slope


@jax.jit
def _weights(
    moving: AbstractSignal,
    fixed: AbstractSignal,
    flags: list[Array],
    start: Array,
    end: Array,
    wanted: Array,
) -> tuple[Float[Array, ""], PyTree]:
    """The weight of the value and the direction of the slope, in a blend of unit areas."""
    (leaves, structure), rng = jax.tree.flatten(moving), np.random.default_rng(0)
    firsts = np.cumsum([0, *(leaf.size for leaf in leaves)])
    groups = int(min(firsts[-1], _GROUPS))
    numbers = [
        (first + np.arange(leaf.size).reshape(leaf.shape)) % _GROUPS
        for first, leaf in zip(firsts, leaves, strict=False)
    ]
    steps = [np.asarray(rng.uniform(0.5, 1, leaf.shape), leaf.dtype) for leaf in leaves]

    def direction(shares: Array) -> PyTree:
        parts = zip(flags, numbers, steps, strict=True)
        return jax.tree.unflatten(
            structure,
            [
                jnp.where(flag, shares[own], 0).astype(step.dtype) * step
                for flag, own, step in parts
            ],
        )

    def heights(t: Array) -> Array:
        values, slopes = jax.vmap(lambda row: _with_slope(moving, fixed, direction(row), t))(
            jnp.eye(max(groups, 1))
        )
        return jnp.abs(jnp.append(slopes, values[0]))

    def inverse_areas() -> Array:
        edges, breaks = jnp.linspace(start, end, SCAN_POINTS), eqx.combine(moving, fixed).breaks()
        if breaks is not None:
            edges = jnp.sort(jnp.append(edges, jnp.clip(breaks, start, end)))
        middles, widths = (edges[1:] + edges[:-1]) / 2, jnp.diff(edges)
        areas = (jax.vmap(heights)(middles) * widths[:, None]).sum(axis=0)
        return jnp.where(jnp.isfinite(1 / areas), 1 / areas, 0)

    shares = jax.lax.cond(wanted, inverse_areas, lambda: jnp.zeros(max(groups, 1) + 1))
    return shares[-1], direction(shares[:-1])
