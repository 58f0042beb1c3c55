"""exp(A) x for a linear map A that is known only by its action, as Taylor series in substeps.

The work follows the norm of A at run time. Values come from plain loops that stop as soon as the
series has converged. Derivatives come from bounded loops, which reverse mode can transpose, and sum
as many terms as the norm calls for: where Ax = 0 the terms vanish, but their derivatives do not.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float, Inexact, Int, PyTree

from jaxmagnus.algebra.exponential import LEAST_TERMS
from jaxmagnus.backends import lax, xp
from jaxmagnus.backends.loops import repeat
from jaxmagnus.backends.programs import custom_jvp
from jaxmagnus.backends.tracing import batch_max, real_dtype

LinearMap = Callable[[PyTree, Array], Array]

# By precision: the largest norm of one substep, and the terms that then reach round-off.
# Longer substeps would need fewer terms in all, but would lose digits to cancellation.
_REACH = {64: 4.0, 32: 3.0}
_TERMS = {64: 32, 32: 18}
MOST_SUBSTEPS = 2**20
MOST_DIFFERENTIATED_SUBSTEPS = 256


def exponential_action(
    apply: LinearMap,
    most: int,
    operands: PyTree,
    x: Inexact[Array, "..."],
    norm: Float[Array, ""],
    tolerance: float = 0.0,
) -> Inexact[Array, "..."]:
    """exp(A) x, where A x = apply(operands, x) and ‖A‖₂ ≤ `norm`, to round-off or `tolerance`.

    It is NaN if that takes more than `most` substeps, or in a derivative more than
    `MOST_DIFFERENTIATED_SUBSTEPS`.
    """
    return _action(apply, most, tolerance, operands, x, norm)


def substeps_for(norm: float) -> int:
    """The `count` with which `counted_action` reaches this norm."""
    return max(math.ceil(norm / _REACH[8 * real_dtype().itemsize]), 1)


def counted_action(
    apply: LinearMap,
    count: int,
    operands: PyTree,
    x: Inexact[Array, "..."],
    norm: Float[Array, ""],
) -> Inexact[Array, "..."]:
    """`exponential_action` in exactly `count` substeps, by loops whose lengths are fixed."""
    bits = xp.finfo(x.dtype).bits

    def substep(_: Array, x: Array) -> Array:
        horner = functools.partial(_horner, apply, operands, x, _TERMS[bits], count)
        return lax.fori_loop(0, _TERMS[bits], horner, x)

    image = lax.fori_loop(0, count, lax.checkpoint(substep), x)
    return _or_nan(image, norm <= count * _REACH[bits])


@functools.partial(custom_jvp, nondiff_argnums=(0, 1, 2))
def _action(
    apply: LinearMap, most: int, tolerance: float, operands: PyTree, x: Array, norm: Array
) -> Array:
    precision = xp.finfo(x.dtype)
    count, fits = _substeps(norm, most, precision.bits, tolerance)
    share = xp.maximum(tolerance / count.astype(precision.dtype), precision.eps / 2)

    def substep(_: Array, x: Array) -> Array:
        negligible = share**2 * _squares(x).max()

        def unfinished(carry: tuple[Array, Array, Array]) -> Array:
            k, term, _ = carry
            return (k <= _TERMS[precision.bits]) & batch_max((_squares(term) > negligible).any())

        def add_term(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            k, term, total = carry
            # The sum lags by a term. Otherwise XLA applies A twice, once for each of its uses.
            return k + 1, _divided(apply(operands, term), k * count), total + term

        start = xp.int32(1), x, xp.zeros_like(x)
        _, term, total = lax.while_loop(unfinished, add_term, start)
        return total + term

    return _or_nan(repeat(substep, x, count, None), fits)


@_action.defjvp
def _action_jvp(
    apply: LinearMap, most: int, tolerance: float, primals: tuple, tangents: tuple
) -> tuple:
    operands, x, norm = primals
    norm, precision = lax.stop_gradient(norm), xp.finfo(x.dtype)
    most, longest = min(most, MOST_DIFFERENTIATED_SUBSTEPS), _TERMS[precision.bits]
    count, fits = _substeps(norm, most, precision.bits, tolerance)
    # The derivative of term k + 1 is about norm^k / k!, which counts from these norms on.
    small = max(float(precision.eps), tolerance)
    onsets = np.array([(small * math.factorial(k)) ** (1 / k) for k in range(1, longest)])
    terms = batch_max(1 + (norm / count > xp.asarray(onsets)).sum(dtype=xp.int32))
    terms = xp.maximum(terms, LEAST_TERMS)

    def summed(operands: PyTree, x: Array) -> Array:
        def substep(_: Array, x: Array) -> Array:
            horner = functools.partial(_horner, apply, operands, x, terms, count)
            return repeat(horner, x, terms, longest)

        return _or_nan(repeat(substep, x, count, most), fits)

    return jax.jvp(summed, (operands, x), tangents[:2])


def _horner(
    apply: LinearMap, operands: PyTree, x: Array, terms: Any, count: Any, i: Array, total: Array
) -> Array:
    return x + _divided(apply(operands, total), (terms - i) * count)


def _substeps(
    norm: Float[Array, ""], most: int, bits: int, tolerance: float
) -> tuple[Int[Array, ""], Array]:
    within_terms = (tolerance * math.factorial(_TERMS[bits])) ** (1 / _TERMS[bits])
    needed = xp.maximum(xp.ceil(norm / max(_REACH[bits], within_terms)), 1)
    fits = needed <= most
    return batch_max(xp.where(fits, needed, 1).astype(xp.int32)), fits


def _squares(x: Inexact[Array, "..."]) -> Float[Array, "..."]:
    return (x * x.conj()).real


def _divided(x: Inexact[Array, "..."], divisor: Int[Array, ""]) -> Inexact[Array, "..."]:
    return x * (1 / divisor.astype(x.real.dtype))


def _or_nan(x: Inexact[Array, "..."], fits: Array) -> Inexact[Array, "..."]:
    """A product, so that the derivative is NaN too."""
    return x * xp.where(fits, 1, xp.nan).astype(x.real.dtype)
