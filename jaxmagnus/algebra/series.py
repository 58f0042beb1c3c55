"""Truncated power series in one variable x_k per channel, with matrix coefficients.

A series is an array (rows, terms, columns). Its terms are the monomials x^α up to a total degree,
in rising degree, so that term 0 is the constant and term 1 + k is x_k.
"""

import functools
import itertools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxmagnus.algebra.exponential import LEAST_TERMS, halvings
from jaxmagnus.algebra.products import matmul, one_norm
from jaxmagnus.support.loops import repeat
from jaxmagnus.support.tracing import batch_max, epsilon

# The largest norm that a Taylor series takes in one go. It loses e^norm to cancellation.
TAYLOR_REACH = 2.0
MOST_SQUARINGS = 31
_MOST_ORDER = 24

Series = Float[Array, "rows terms columns"]
Flat = Float[Array, "rows terms*columns"]


class Monomials(NamedTuple):
    """The terms of a series."""

    channels: int
    degree: int

    @property
    def size(self) -> int:
        """The number of terms."""
        return math.comb(self.degree + self.channels, self.channels)

    @property
    def below_top(self) -> int:
        """The number of terms below the highest degree."""
        return self._replace(degree=self.degree - 1).size

    @property
    def unit(self) -> float:
        """Series are held in x / unit, which keeps coefficients and Hermite weights in range."""
        return max(4.0, self.degree**0.5)

    def powers(self) -> Int[np.ndarray, "terms channels"]:
        """The α of each term."""
        return _powers(*self)

    def find(self, powers: Int[np.ndarray, "*batch channels"]) -> Int[np.ndarray, " *batch"]:
        """The term of each α, or `size` if there is none."""
        position = {tuple(row): i for i, row in enumerate(self.powers().tolist())}
        rows = powers.reshape(-1, self.channels).tolist()
        found = [position.get(tuple(row), len(position)) for row in rows]
        return np.array(found, np.int32).reshape(powers.shape[:-1])

    def constant(self, matrix: Float[Array, "rows columns"]) -> Series:
        """The series with no other term than `matrix`."""
        return jnp.pad(matrix[:, None], ((0, 0), (0, self.size - 1), (0, 0)))

    def hermite_rms(self) -> Float[np.ndarray, " terms"]:
        """The rms of each of `hermite` for standard normal z."""
        factors = np.sqrt(np.arange(1, self.degree + 1)) / self.unit
        return np.cumprod([1, *factors])[self.powers()].prod(axis=1)

    def hermite(self, z: Float[Array, "channels *batch"], seen: Array) -> Array:
        """Π_k He_αₖ(z_k) / unit^|α| for each term, or its mean over the z_k that are not `seen`."""

        def rise(pair: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], Array]:
            higher = z / self.unit * pair[1] - k / self.unit**2 * pair[0]
            return (pair[1], higher), jnp.where(seen | (k == 0), pair[1], 0)

        start = jnp.zeros_like(z), jnp.ones_like(z)
        _, table = jax.lax.scan(rise, start, jnp.arange(self.degree + 1, dtype=z.dtype))
        if self.channels == 1:
            return table[:, 0]
        factors = (table[column, k] for k, column in enumerate(self.powers().T))
        return functools.reduce(jnp.multiply, factors)


@functools.cache
def _powers(channels: int, degree: int) -> Int[np.ndarray, "terms channels"]:
    choose = itertools.combinations_with_replacement
    factors = (chosen for d in range(degree + 1) for chosen in choose(range(channels), d))
    return np.array([[chosen.count(k) for k in range(channels)] for chosen in factors])


class Exponent(NamedTuple):
    """The matrix `constant` + Σ_k x_k `linear[k]`."""

    constant: Float[Array, "m m"]
    linear: Float[Array, "channels m m"]

    def norm(self, radius: Float[Array, ""]) -> Float[Array, ""]:
        """A bound on the 1-norm for |x_k| ≤ `radius`."""
        return one_norm(self.constant) + radius * one_norm(self.linear).sum()

    def times(self, flat: Flat, terms: Monomials) -> Flat:
        """The truncated product."""
        product, columns = matmul(self.constant, flat), flat.shape[1] // terms.size
        if terms.channels == 1:
            raised = matmul(self.linear[0], flat[:, :-columns])
            return product + jnp.pad(raised, ((0, 0), (columns, 0)))
        series = flat.reshape(len(flat), terms.size, columns)[:, : terms.below_top]
        for matrix, unit in zip(self.linear, np.eye(terms.channels, dtype=int), strict=True):
            lower = np.minimum(terms.find(terms.powers() - unit), terms.below_top)
            product += _take(_left(matrix, series), lower).reshape(flat.shape)
        return product


def taylor_change(
    exponent: Exponent, series: Series, terms: Monomials, radius: Array, reversible: bool
) -> Series:
    """(exp(exponent) − 1) × series to round-off, for a norm within `TAYLOR_REACH`."""
    orders = np.arange(LEAST_TERMS, _MOST_ORDER) + 1
    reaches = [(epsilon() * math.factorial(order)) ** (1 / order) for order in orders.tolist()]
    order = batch_max(LEAST_TERMS + (exponent.norm(radius) > jnp.asarray(reaches)).sum())

    flat = series.reshape(len(series), -1)  # long rows vectorise

    def horner(i: Array, change: Flat) -> Flat:
        return exponent.times(flat + change, terms) * (1 / (order - i).astype(flat.dtype))

    change = repeat(horner, jnp.zeros_like(flat), order, _MOST_ORDER if reversible else None)
    return change.reshape(series.shape)


def squared_change(
    exponent: Exponent, series: Series, terms: Monomials, radius: Array, reversible: bool
) -> Series:
    """The same for square coefficients and any norm up to 4e9, by scaling and squaring.

    Squaring exp − 1 rather than exp keeps slow motion from drowning in round-off.
    """
    count = halvings(exponent.norm(radius), TAYLOR_REACH)
    scale = jnp.ldexp(jnp.ones((), series.dtype), -count)
    start = jnp.where(count > 0, terms.constant(jnp.eye(len(series))), series)
    scaled = Exponent(scale * exponent.constant, scale * exponent.linear)
    change = taylor_change(scaled, start, terms, radius, reversible)

    def square(i: Array, change: Series) -> Series:
        # After its last squaring, the change goes onto `series`.
        product = _multiply(change, jnp.where(i < count, change, series), terms)
        finished = jnp.where((i == count) & (count > 0), product, change)
        return jnp.where(i < count, 2 * change + product, finished)

    rounds = batch_max(jnp.minimum(count, MOST_SQUARINGS) + (count > 0))
    change = repeat(square, change, rounds, MOST_SQUARINGS + 1 if reversible else None)
    return jnp.where(count > MOST_SQUARINGS, jnp.nan, change)


def _multiply(first: Series, second: Series, terms: Monomials) -> Series:
    def add(total: Series, item: tuple[Array, Array]) -> tuple[Series, None]:
        return total + _left(item[0], _take(second, item[1])), None

    items = first.swapaxes(0, 1), jnp.asarray(_cofactors(terms), jnp.int32)
    return jax.lax.scan(add, jnp.zeros_like(second), items)[0]


@functools.cache
def _cofactors(terms: Monomials) -> Int[np.ndarray, "terms terms"]:
    """At [α, γ], the term γ − α."""
    return terms.find(terms.powers()[None] - terms.powers()[:, None])


def _take(series: Series, terms: Int[Array, " terms"] | np.ndarray) -> Series:
    return jnp.pad(series, ((0, 0), (0, 1), (0, 0)))[:, terms]


def _left(matrix: Float[Array, "rows rows"], series: Series) -> Series:
    return matmul(matrix, series.reshape(len(series), -1)).reshape(series.shape)
