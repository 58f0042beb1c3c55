"""The exact update of a state by one bin of a record, as a series that all records share.

For a bin of width h, let U(x) = Σ_α D_α x^α be the propagator of A(t) + Σ_k x_k B_k(t) / √h. Since
the mean of (z + iξ)^α over standard normal ξ is the Hermite polynomial He_α(z), the bin map of
Guilmin, Rouchon and Tilloy (arXiv:2505.20382) is Φ = Σ_α D_α He_α(z), with z = ΔY / √h.

U is a product of steps exp(a₀/2 + a₁/3) exp(a₀/2 − a₁/3), in the Legendre moments a_j of the
step's exponent. They converge as h⁴, and are exact where the model is constant.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from numpy.polynomial import hermite_e

from jaxmagnus.algebra.products import commutator, matmul, one_norm
from jaxmagnus.algebra.quadrature import Rule, gauss, lobatto
from jaxmagnus.algebra.series import (
    TAYLOR_REACH,
    Exponent,
    Monomials,
    Series,
    squared_change,
    taylor_change,
)
from jaxmagnus.methods.base import AbstractMethod
from jaxmagnus.methods.sde.currents import kick_matrices
from jaxmagnus.model.generator import AbstractGenerator
from jaxmagnus.support.inputs import as_count, as_setting
from jaxmagnus.support.loops import repeat
from jaxmagnus.support.tracing import batch_max, epsilon

# Few degrees are in use, so that a change of the model seldom compiles anything.
_DEGREES = (2, 3, 4, 6, 8, 10, 12, 16, 20, 24, 32, 48, 64, 96, 128)
_MOST_TERMS = 5000
# A product of two series takes terms² matrix products. Past this, more steps are cheaper.
_MOST_TERMS_SQUARED = 600
# A bin further out than this many standard deviations is refused, and slows no other down.
LARGEST_Z = 1000.0
# The z at which the error of a step is judged.
_PROBE = 3.0


class BinMap(AbstractMethod):
    """The method of `smefilter`: the exact bin map Φ = Σ_α D_α He_α(ΔY/√Δt).

    `tol` is the error allowed in the states (default 1e-6, or 1e-4 in single precision). The
    series ends at `degree`, which by default follows from the detectors, the bins and the record.
    Where `jit` or `vmap` hide those, it is 32 for one channel, 20 for two, 12 for three and 8 for
    more, and a warning says if that is too few. A model that changes within a bin takes up to
    `max_steps` steps there (default 16,384, or 1,024 inside `jit`, `vmap` and `grad`).

    >>> tight, short = jm.BinMap(tol=1e-9), jm.BinMap(degree=8)
    """

    tol: float | None = eqx.field(static=True)
    degree: int | None = eqx.field(static=True)
    max_steps: int | None = eqx.field(static=True)

    def __init__(
        self, *, tol: Any = None, degree: int | None = None, max_steps: int | None = None
    ) -> None:
        self.dt = self.substeps = None
        self.tol = None if tol is None else as_setting(tol, "tol")
        self.degree = None if degree is None else as_count(degree, "degree", 2)
        self.max_steps = None if max_steps is None else as_count(max_steps, "max_steps")

    @property
    def tolerance(self) -> float:
        """`tol`, or its default, within the reach of the working precision."""
        return max(self.tol or 1e-6, 800 * epsilon())

    def terms(self, channels: int, strength: float | None, largest: float | None) -> Monomials:
        """The default series where ‖B‖√h ≤ `strength` and |z| ≤ `largest`; None is unknown."""
        usable = [d for d in _DEGREES if d == 2 or Monomials(channels, d).size <= _MOST_TERMS]
        if strength is None:
            return Monomials(channels, min({1: 32, 2: 20, 3: 12}.get(channels, 8), usable[-1]))
        # No record of the model reaches this, so that new records compile nothing.
        z = min(max(largest or 0.0, 6.5 + strength), 100.0)
        heights = np.abs(hermite_e.hermevander(np.linspace(0, z, 64), usable[-1])).max(axis=0)
        with np.errstate(all="ignore"):
            sizes = heights[1:] * np.cumprod(strength / np.arange(1, usable[-1] + 1))
        # An unlikely bin leaves a small trace, which magnifies the error.
        small = sizes * np.exp(min(strength * z, 8)) <= self.tolerance
        return Monomials(channels, next((d for d in usable if small[d - 1]), usable[-1]))


class Bin(NamedTuple):
    """A bin's edges, and its width, which single precision knows better than their difference."""

    start: Float[Array, "..."]
    end: Float[Array, "..."]
    width: Float[Array, "..."]


class _Place(NamedTuple):
    """A walk through a bin's equal steps, which the model's breaks cut further."""

    time: Float[Array, ""]
    share: Float[Array, ""]  # of the bin that lies behind
    step: Int[Array, ""]
    next_break: Int[Array, ""]


class BinMapper(eqx.Module):
    """Computes the D_α of a bin. Steps are chosen at run time, so that no pilot is needed."""

    gen: AbstractGenerator
    breaks: Float[Array, " breaks"]  # sorted, and closed by infinity
    largest: Float[Array, ""]  # a bound on |z|
    allowed: Float[Array, ""]  # the error that the steps of one bin may make
    longest: Float[Array, ""]  # a limit on the steps, which keeps features from hiding in them
    for_derivative: Bool[Array, ""]
    terms: Monomials = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)
    # A static limit on the steps and breaks in a bin. None rules reverse mode out, and is faster.
    bound: int | None = eqx.field(static=True)
    moving_breaks: bool = eqx.field(static=True)

    def uniform_map(self, span: Bin) -> tuple[Series, Float[Array, ""]]:
        """Like `map`, for a bin throughout which the model is constant."""
        if self.terms.size > _MOST_TERMS_SQUARED:
            return self.map(span)
        series = self.terms.constant(jnp.eye(self.gen.dim**2))
        moments = self._moments(span, span.start, span.end, jnp.ones(()), gauss(1))
        return self._advance(moments, series, True), jnp.zeros(())

    def map(self, span: Bin) -> tuple[Series, Float[Array, ""]]:
        """The D_α, and the estimated error of the steps."""
        squaring = self.gen.is_piecewise_constant() and self.terms.size <= _MOST_TERMS_SQUARED
        return self.apply(span, jnp.eye(self.gen.dim**2), squaring)

    def apply(
        self, span: Bin, columns: Float[Array, "n*n columns"], squaring: bool = False
    ) -> tuple[Series, Float[Array, ""]]:
        """D_α × `columns`, and the estimated error of the steps: NaN if they are too few."""
        steps, error = jnp.int32(1), jnp.zeros(())
        if not squaring:
            steps, error = BinMapper._choose_steps(*jax.lax.stop_gradient((self, span)))
        rule = gauss(1) if self.gen.is_piecewise_constant() else gauss(3, 2)

        def step(_: Array, carry: tuple[_Place, Series]) -> tuple[_Place, Series]:
            place, moments = self._walk(span, steps, carry[0], rule)
            return place, self._advance(moments, carry[1], squaring)

        place, inside = self._enter(span)
        carry = place, self.terms.constant(columns)
        place, series = repeat(step, carry, batch_max(steps + inside), self.bound)
        return series, jnp.where(place.step < steps, jnp.nan, error)

    @property
    def _radius(self) -> Float[Array, ""]:
        return jnp.clip(self.largest, self.terms.unit, LARGEST_Z) / self.terms.unit

    def _advance(self, moments: Exponent, series: Series, squaring: bool) -> Series:
        change = squared_change if squaring else taylor_change

        def factor(series: Series, exponent: Exponent) -> tuple[Series, None]:
            reversible = self.bound is not None
            return series + change(exponent, series, self.terms, self._radius, reversible), None

        if len(moments.constant) == 1:
            return factor(series, _pick(moments, 0))[0]
        return jax.lax.scan(factor, series, Exponent(*map(factors, moments)))[0]

    def _moments(self, span: Bin, t0: Array, t1: Array, share: Array, rule: Rule) -> Exponent:
        """The exponent's Legendre moments, along a leading axis, over a `share` of the bin."""
        samples = jax.vmap(self.gen.measured)(rule.times(t0, t1))
        measured = matmul(jnp.asarray(rule.weights), samples.reshape(len(samples), -1))
        kicks = jax.vmap(kick_matrices)(measured.reshape(-1, *samples.shape[1:]))
        root = jnp.where(span.width > 0, jnp.sqrt(jnp.where(span.width > 0, span.width, 1)), 0)
        drift = self.gen.moments(t0, t1, rule)
        return Exponent(share * span.width * drift, share * root * self.terms.unit * kicks)

    def _enter(self, span: Bin) -> tuple[_Place, Int[Array, ""]]:
        """The start of a walk, and the number of breaks on its way."""
        first = jnp.searchsorted(self.breaks, span.start, side="right")
        # A break on the bin's end cuts nothing, but needs a step after it to get its derivative.
        last = jnp.searchsorted(self.breaks, span.end, "right" if self.moving_breaks else "left")
        place = _Place(span.start, jnp.zeros_like(span.start), jnp.int32(0), first)
        return place, jnp.maximum(last - first, 0)

    def _walk(self, span: Bin, steps: Array, place: _Place, rule: Rule) -> tuple[_Place, Exponent]:
        """The place after one more step, and that step's moments, which vanish past the end."""
        length, step = span.end - span.start, jnp.minimum(place.step + 1, steps)
        share = step.astype(length.dtype) / steps
        time = jnp.where(step == steps, span.end, span.start + share * length)
        edge = self.breaks[place.next_break]
        cut = (edge <= time if self.moving_breaks else edge < time) & (place.step < steps)
        time = jnp.where(cut, edge, time)
        share = jnp.where(cut, (time - span.start) / jnp.where(cut, length, 1), share)
        after = _Place(time, share, jnp.where(cut, place.step, step), place.next_break + cut)
        return after, self._moments(span, place.time, time, share - place.share, rule)

    def _choose_steps(self, span: Bin) -> tuple[Int[Array, ""], Float[Array, ""]]:
        """A number of equal steps whose error is allowed, and that error."""

        def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            steps = carry[0]
            error, norm, drift = self._survey(span, steps)
            factor = jnp.maximum((error / self.allowed) ** 0.25, norm / TAYLOR_REACH)
            if not self.gen.is_piecewise_constant():
                # Where the error vanishes by symmetry, as at u = 0, its derivative does not.
                finer = jnp.minimum(4 * drift, 256 / steps)
                factor = jnp.maximum(factor, jnp.where(self.for_derivative, finer, 0))
            again = (factor > 1) & (steps < self.max_steps)
            more = jnp.minimum(jnp.ceil(1.1 * steps * jnp.minimum(factor, 16)), self.max_steps)
            steps = jnp.where(again, more.astype(steps.dtype), steps)
            return steps, jnp.where(norm <= TAYLOR_REACH, error, jnp.nan), again

        least = jnp.clip(jnp.ceil(span.width / self.longest - 1e-3), 1, self.max_steps)
        start = least.astype(jnp.int32), jnp.zeros(()), jnp.asarray(True)
        return jax.lax.while_loop(lambda carry: carry[2], attempt, start)[:2]

    def _survey(self, span: Bin, steps: Array) -> tuple[Array, Array, Array]:
        """The summed error of the steps, and the largest norms of a factor and of a drift."""
        constant = self.gen.is_piecewise_constant()
        # Lobatto's nodes include both ends, so that no jump can hide beside them.
        rule = gauss(1) if constant else lobatto(5, 5)
        probe = _PROBE / self.terms.unit * 0.8 ** np.arange(self.gen.channels)
        blur = jnp.abs(span.end) * steps / jnp.where(span.width > 0, span.width, jnp.inf)

        def visit(_: Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
            place, moments = self._walk(span, steps, carry[0], rule)
            norms = jax.vmap(lambda moment: moment.norm(self._radius))(moments)
            if constant:
                error, norm = jnp.zeros(()), norms[0]
            else:
                kicks = (
                    x * B
                    for x, B in zip(probe.tolist(), moments.linear.swapaxes(0, 1), strict=True)
                )
                error = step_error(sum(kicks, moments.constant))
                # Round-off in the samples and in their times is no error that steps could mend.
                noise = 16 * epsilon() * (norms[0] + blur * norms[1])
                error, norm = jnp.maximum(error - noise, 0), norms[0] / 2 + norms[1] / 3
            drift = one_norm(moments.constant[0])
            return place, carry[1] + error, *map(jnp.maximum, carry[2:], (norm, drift))

        place, inside = self._enter(span)
        start: tuple[Any, ...] = place, *jnp.zeros(3)
        return repeat(visit, start, batch_max(steps + inside), None)[1:]


def factors(a: Float[Array, "moments ..."]) -> Float[Array, "2 ..."]:
    """The two exponents of a step with these moments, in the order in which they act."""
    return jnp.stack([a[0] / 2 - a[1] / 3, a[0] / 2 + a[1] / 3])


def step_error(a: Float[Array, "5 m m"]) -> Float[Array, ""]:
    """The leading error of a step with these moments: commutators, and then quadrature."""
    bend = commutator(a[0], a[1])
    nested = commutator(a[0], commutator(a[0], a[2] / 60 - bend / 1440))
    truncation = one_norm(nested + commutator(a[1], bend / 540 - a[2] / 30))
    # Three Gauss nodes first miss a₆, for which the fall from a₂ to a₄ is carried on.
    second, fourth = one_norm(a[2]), one_norm(a[4])
    return truncation + fourth * jnp.where(fourth < second, fourth / second, 1)


def _pick(moments: Exponent, j: int) -> Exponent:
    return Exponent(moments.constant[j], moments.linear[j])
