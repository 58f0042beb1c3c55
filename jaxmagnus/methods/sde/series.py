"""exp(A) on many states at once, as a polynomial whose length is settled before any is seen.

The powers of A on one vector of random signs have about the Frobenius norms of those powers. They
tell where the Taylor series has converged for every state, far sooner than a bound on ‖A‖ does.
Each term is then one pass over the states, and no trajectory has a say in another's series.
"""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxmagnus.algebra.action import MOST_DIFFERENTIATED_SUBSTEPS, MOST_SUBSTEPS
from jaxmagnus.algebra.exponential import LEAST_TERMS, square_repeatedly
from jaxmagnus.algebra.products import matmul
from jaxmagnus.spaces.linear_map import AbstractAction
from jaxmagnus.spaces.stencil import gathering
from jaxmagnus.support.loops import repeat
from jaxmagnus.support.platforms import by_platform
from jaxmagnus.support.tracing import batch_max, epsilon, real_dtype

_TERMS = 40
_POWERS = np.arange(1, _TERMS + 1)
_LOG_FACTORIALS = np.cumsum(np.log(_POWERS))
# No term may be larger than this, or digits would cancel.
_LARGEST_TERM = 64
# From this many states on, gathering rows beats slicing them.
_LONG_BATCH = 8
# A series that need not reach round-off still keeps the low derivatives where A vanishes.
_LEAST_LOOSE_TERMS = 4
# On an accelerator, a dense exponential is right up to a norm of about 2 to this power.
MASKED_SQUARINGS = 28


class Growth(NamedTuple):
    """How the powers of A − `centre` grow, where `centre` is about A's mean eigenvalue."""

    centre: Float[Array, ""]
    log_norms: Float[Array, " terms"]


def growth_of(action: AbstractAction, size: int, slack: Array | float = 0.0) -> Growth:
    """The growth of a map on states of this size, for series of lengths up to 1.

    It has no derivative. `slack` is the least of those series'.
    """
    action = jax.lax.stop_gradient(action)
    mixed = jnp.arange(1, size + 1, dtype=jnp.uint32) * jnp.uint32(2654435761)
    mixed = (mixed ^ (mixed >> 15)) * jnp.uint32(2246822519)
    probe = jnp.where(mixed >> 31 == 0, 1, -1).astype(real_dtype()) * size**-0.5

    tail, factorials = _log_tail(size, slack), jnp.asarray(_LOG_FACTORIALS, probe.dtype)

    def power(k: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        x, centre, logs = carry
        image = action.apply(x)
        centre = jnp.where(k == 0, (probe * image).sum(), centre)
        image -= centre * x
        norm = jnp.sqrt((image**2).sum() + np.finfo(real_dtype()).tiny)
        # Later powers are taken to grow as this one does, until they are reached.
        return image / norm, centre, jnp.where(jnp.arange(_TERMS) >= k, jnp.log(norm), logs)

    def counts(carry: tuple[Array, tuple[Array, Array, Array]]) -> Array:
        k, logs = carry[0], carry[1][2]
        last = jnp.where(jnp.arange(_TERMS) < k, logs, 0).sum() - factorials[jnp.maximum(k - 1, 0)]
        return (k < _TERMS) & batch_max((k < _LEAST_LOOSE_TERMS) | (last > tail))

    start = probe, jnp.zeros((), probe.dtype), jnp.zeros(_TERMS, probe.dtype)

    def needed_powers() -> tuple[Array, Array, Array]:
        return jax.lax.while_loop(counts, lambda c: (c[0] + 1, power(*c)), (jnp.int32(0), start))[1]

    _, centre, logs = by_platform(needed_powers, lambda: jax.lax.fori_loop(0, _TERMS, power, start))
    return Growth(centre, jnp.cumsum(logs))


def _log_tail(size: int, slack: Array | float) -> Float[Array, ""]:
    """The size of the first term left out. The worst state outgrows the probe, hence the margin."""
    least = min(64 * epsilon(), 1e-6)
    return jnp.log(jnp.maximum(jax.lax.stop_gradient(slack), least) / size**0.25)


class Series(eqx.Module):
    """exp(length · A) as `substeps` equal factors, each a Taylor polynomial about `centre`."""

    action: AbstractAction
    centre: Float[Array, ""]
    length: Float[Array, ""]  # of one substep; NaN if too many are needed
    substeps: Int[Array, ""]
    terms: Int[Array, ""]

    @staticmethod
    def of(
        action: AbstractAction,
        growth: Growth,
        size: int,
        length: Array,
        *,
        doubling: bool = False,
        slack: Array | float = 0.0,
    ) -> "Series":
        """The shortest series whose error is round-off, or at most `slack`.

        With `doubling`, it is squared `substeps` times, by `dense`.
        """
        powers, factorials = (jnp.asarray(x, real_dtype()) for x in (_POWERS, _LOG_FACTORIALS))
        # A derivative mixes powers, so it needs terms even where the higher powers vanish.
        norms = jnp.maximum(growth.log_norms, powers * growth.log_norms[0])
        logs = norms + powers * jnp.log(jax.lax.stop_gradient(length)) - factorials
        excess = jnp.maximum(((logs - math.log(_LARGEST_TERM)) / powers).max(), 0)
        needed = jnp.exp(jnp.maximum(excess, (logs[-1] - _log_tail(size, 0.0)) / _TERMS))
        fits = needed <= (2.0**48 if doubling else MOST_SUBSTEPS)
        count = jnp.ceil(jnp.where(fits, jnp.log2(needed) if doubling else needed, 1))
        count = batch_max(count)
        parts = jnp.ldexp(jnp.ones_like(count), count.astype(jnp.int32)) if doubling else count
        tail = _log_tail(size, slack / parts)
        counted = logs - powers * jnp.log(parts) > tail
        least = jnp.where(slack > 0, _LEAST_LOOSE_TERMS, LEAST_TERMS)
        terms = jnp.maximum(jnp.where(counted, powers, 0).max(), least)
        part = length / jnp.where(fits, parts, jnp.nan)
        whole = count.astype(jnp.int32), batch_max(terms.astype(jnp.int32))
        return Series(action, growth.centre, part, *whole)

    def times(self, x: Float[Array, "size batch"]) -> Float[Array, "size batch"]:
        """The image of each state."""
        return _summed((self, x), False)

    def dense(self, size: int) -> Float[Array, "size size"]:
        """The matrix of a series that was made for `doubling`."""
        root = _summed((self, jnp.eye(size, dtype=self.length.dtype)), True)
        return square_repeatedly(root, self.substeps, matmul, MASKED_SQUARINGS)

    def transposed(self) -> "Series":
        """The series of Aᵀ, whose powers have the same norms."""
        action = _Transposed(self.action)
        return Series(action, self.centre, self.length, self.substeps, self.terms)


class _Transposed(AbstractAction):
    action: AbstractAction

    def apply(self, x: Float[Array, "size *batch"]) -> Float[Array, "size *batch"]:
        return jax.vjp(self.action.apply, x)[1](x)[0]


@eqx.filter_custom_jvp
def _summed(operands: tuple[Series, Array], once: bool) -> Array:
    series, x = operands
    if x.shape[-1] >= _LONG_BATCH and not isinstance(series.action, _Transposed):
        series = gathering(series)
    return _horner(series, x, once, differentiable=False)


@_summed.def_jvp
def _summed_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    operands, once = primals

    def summed(operands: tuple[Series, Array]) -> Array:
        return _horner(*operands, once, differentiable=True)

    return eqx.filter_jvp(summed, (operands,), tangents[:1])


def _horner(series: Series, x: Array, once: bool, *, differentiable: bool) -> Array:
    terms, substeps = batch_max(series.terms), batch_max(series.substeps)
    scale = jnp.exp(series.centre * series.length)

    @jax.jit
    def term(power: Array, x: Array, total: Array) -> Array:
        weight = series.length / power.astype(x.dtype)
        image = x + weight * (series.action.apply(total) - series.centre * total)
        return jnp.where(power == 1, scale, 1) * image

    def substep(_: Array | None, x: Array) -> Array:
        def one_term(i: Array, total: Array) -> Array:
            return term(terms - i, x, total)

        def two_terms(i: Array, total: Array) -> Array:
            # Two at a time, the terms take turns between two buffers, and neither is copied.
            power = terms + terms % 2 - 2 * i
            total = jax.lax.cond(power > terms, lambda: x, lambda: term(power, x, total))
            return term(power - 1, x, total)

        def needed_terms() -> Array:
            if differentiable:
                return repeat(one_term, x, terms, _TERMS, one_block=_TERMS)
            return repeat(two_terms, x, (terms + 1) // 2, None)

        def every_term() -> Array:
            powers = jnp.arange(_TERMS, 0, -1, dtype=jnp.int32)
            return jax.lax.scan(lambda total, k: (term(k, x, total), None), x, powers)[0]

        return by_platform(needed_terms, every_term)

    if once:
        return substep(None, x)
    if not differentiable:
        return repeat(substep, x, substeps, None)
    # A product, so that the derivative is NaN too.
    fits = jnp.where(substeps <= MOST_DIFFERENTIATED_SUBSTEPS, 1, jnp.nan).astype(x.dtype)
    return repeat(substep, x, substeps, MOST_DIFFERENTIATED_SUBSTEPS) * fits
