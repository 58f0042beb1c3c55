"""The Magnus exponent of one step, from the Legendre moments of its generator."""

from jaxtyping import Array, Float, Inexact

from jaxmagnus.algebra.products import commutator
from jaxmagnus.backends.tracing import compute_once


def moments_needed(order: int) -> int:
    """How many Legendre moments `magnus_exponent` reads."""
    return 1 if order == 1 else 3


def magnus_exponent(
    moments: Inexact[Array, "moments m m"], h: Float[Array, ""], order: int
) -> Inexact[Array, "m m"]:
    """Λ₁ (order 1), Λ₁ + Λ₂ (order 2), or every term of the series through h⁶ (order 3)."""
    a = h * moments
    if order == 1:
        return a[0]
    if order == 2:
        # Λ₂ through h⁶, so that what is left at h⁵ is the truncation error alone.
        return a[0] - commutator(a[0] / 6 - a[2] / 30, a[1])
    # The three-commutator form of Blanes, Casas and Ros, in Taylor coefficients at the midpoint.
    value, slope, curvature = a[0] - a[2] / 2, 2 * a[1], 6 * a[2]
    inner = compute_once(lambda: commutator(value, slope), h)
    right = compute_once(lambda: slope - commutator(value, 2 * curvature + inner) / 60, h)
    return a[0] + commutator(inner - 20 * value - curvature, right) / 240
