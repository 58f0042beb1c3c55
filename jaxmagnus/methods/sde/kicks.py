"""Kicks ρ → KρK† with K = exp(√η M y), for a batch of values y.

The kind of kick follows from the structure of M where that is known. A traced M takes the
general one, so that its derivative is right in every direction.
"""

import abc
import functools
import itertools
import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact, Int, PyTree

from jaxmagnus.algebra.exponential import halvings, square_repeatedly
from jaxmagnus.algebra.products import matmul, one_norm, spread
from jaxmagnus.model.detectors import detectors_in
from jaxmagnus.model.generator import AbstractGenerator
from jaxmagnus.support.tracing import compute_once, epsilon, is_traced, to_jax

# The Taylor series of K is cut where its next term is round-off, for ‖M y‖ up to the reach.
_TAYLOR_REACH = 2.0
_TAYLOR_TERMS = {64: 24, 32: 15}
# Each entry in a row of a sparse K is one more term to compile.
_MOST_ENTRIES = 16


class AbstractKick(eqx.Module):
    """Kicks on states written in `basis` (None for the model's own)."""

    basis: Complex[Array, "n n"] | None

    @abc.abstractmethod
    def plan(self, measured: Complex[Array, "channels n n"]) -> PyTree:
        """What all trajectories share."""

    @abc.abstractmethod
    def apply(
        self,
        plan: PyTree,
        state: Float[Array, "n n batch"],
        y: Float[Array, "channels batch"],
        reverse: bool,
    ) -> Float[Array, "n n batch"]:
        """Kick by each channel in turn, or in reverse order, up to a positive factor."""


class DiagonalKick(AbstractKick):
    """Commuting Hermitian operators, in their common eigenbasis: the kick is elementwise."""

    # For each basis state, the first one with the same eigenvalues. They share one exponential.
    twins: tuple[int, ...] = eqx.field(static=True)

    def plan(self, measured: Complex[Array, "channels n n"]) -> Float[Array, "distinct channels"]:
        eigenvalues = jnp.diagonal(measured, axis1=1, axis2=2).real.T
        return eigenvalues[np.array(sorted(set(self.twins))[1:], int)] - eigenvalues[:1]

    def apply(
        self,
        plan: Float[Array, "distinct channels"],
        state: Float[Array, "n n batch"],
        y: Float[Array, "channels batch"],
        reverse: bool,
    ) -> Float[Array, "n n batch"]:
        factors = jnp.pad(jnp.exp(matmul(plan, y)), ((1, 0), (0, 0)), constant_values=1)
        distinct = sorted(set(self.twins))
        K = jnp.stack([factors[distinct.index(twin)] for twin in self.twins])
        return state * spread(K, len(K), 1) * spread(K, len(K))


class SeriesKick(AbstractKick):
    """Any operators: K from powers of M, applied on both sides, which keeps ρ positive."""

    is_real: bool = eqx.field(static=True)
    # The first power that vanishes for every M, if there is one. It makes the series exact.
    vanishing_power: int | None = eqx.field(static=True)

    def plan(self, measured: Complex[Array, "channels n n"]) -> tuple[Array, Array]:
        M = measured.real if self.is_real else measured
        # Unit norm keeps high powers in range, whatever the units of M.
        norms = one_norm(M)
        norms = jnp.where(norms > 0, norms, 1)
        M = M / norms[:, None, None]
        count = self.vanishing_power or _TAYLOR_TERMS[jnp.finfo(M.dtype).bits]
        powers = jnp.stack([jnp.broadcast_to(jnp.eye(M.shape[-1], dtype=M.dtype), M.shape), M])
        while len(powers) < count:
            powers = jnp.concatenate([powers, matmul(powers[1:], powers[-1])])[:count]
        factorials = np.array([float(math.factorial(p)) for p in range(len(powers))])
        series = jnp.moveaxis(powers, 0, -1) / jnp.asarray(factorials)[None, None, None, :]
        return series, norms

    def apply(
        self,
        plan: tuple[Array, Array],
        state: Float[Array, "n n batch"],
        y: Float[Array, "channels batch"],
        reverse: bool,
    ) -> Float[Array, "n n batch"]:
        series, norms = plan
        order = range(len(y))[:: -1 if reverse else 1]
        K = self._exponential(series[order[0]], norms[order[0]] * y[order[0]])
        for channel in order[1:]:
            K = _product(self._exponential(series[channel], norms[channel] * y[channel]), K)
        return _product(_product(K, self._source(state)), K.conj().swapaxes(0, 1)).real

    def _source(self, state: Float[Array, "n n batch"]) -> Inexact[Array, "n n batch"]:
        """For packed R, the kicked state is Re[K (R − iRᵀ) K†]."""
        return state if self.is_real else state - 1j * state.swapaxes(0, 1)

    def _exponential(self, series: Array, y: Float[Array, " batch"]) -> Array:
        rows, n, count = series.shape
        if not self.vanishing_power:
            squarings = halvings(jnp.abs(y), _TAYLOR_REACH)
            y = y * jnp.ldexp(jnp.ones_like(y), -squarings)
        powers = _powers(y, count)
        flat = series.reshape(rows * n, count)
        K = matmul(flat.real, powers)
        if not self.is_real:
            K = K + 1j * matmul(flat.imag, powers)
        K = K.reshape(rows, n, -1)
        return K if self.vanishing_power else square_repeatedly(K, squarings, _product)


class SparseKick(SeriesKick):
    """Nilpotent operators with few entries in each row of K, such as a or σ₋ of a subsystem."""

    # For each row of K, columns that include all of its entries.
    columns: Int[Array, "entries n"]

    def plan(self, measured: Complex[Array, "channels n n"]) -> tuple[Array, Array]:
        series, norms = super().plan(measured)
        return series[:, jnp.arange(measured.shape[-1])[None], self.columns], norms

    def apply(
        self,
        plan: tuple[Array, Array],
        state: Float[Array, "n n batch"],
        y: Float[Array, "channels batch"],
        reverse: bool,
    ) -> Float[Array, "n n batch"]:
        series, norms = plan
        for channel in range(len(y))[:: -1 if reverse else 1]:
            K = self._exponential(series[channel], norms[channel] * y[channel])
            half = compute_once(functools.partial(self._times, K, self._source(state), 0), y[0, 0])
            state = self._times(K.conj(), half, 1).real
        return state

    def _times(self, K: Inexact[Array, "entries n batch"], state: Array, axis: int) -> Array:
        """K applied to the rows (axis 0) or the columns (axis 1) of each state."""
        terms = [
            jnp.expand_dims(values, 1 - axis) * jnp.take(state, columns, axis, mode="clip")
            for values, columns in zip(K, self.columns, strict=True)
        ]
        return sum(terms[1:], terms[0])


def _powers(y: Float[Array, " batch"], count: int) -> Float[Array, "count batch"]:
    """y⁰, y¹, …, by binary powering: one small kernel, and a finite derivative at zero."""
    exponents = np.arange(count)[:, None]
    powers, square = jnp.ones((count, y.size), y.dtype), y[None]
    for bit in range((count - 1).bit_length()):
        powers, square = powers * jnp.where(exponents >> bit & 1, square, 1), square * square
    return powers


def _product(a: Array, b: Array) -> Array:
    """Matrix products for a batch that lies along the last axis."""
    if a.shape[0] <= 8:
        terms = [a[:, j, None] * b[None, j] for j in range(a.shape[0])]
        return sum(terms[1:], terms[0])
    return jnp.moveaxis(matmul(jnp.moveaxis(a, -1, 0), jnp.moveaxis(b, -1, 0)), 0, -1)


def choose_kick(gen: AbstractGenerator) -> AbstractKick:
    """The fastest kick that is exact for the model's detectors."""
    parts = gen.measured_parts()
    if not parts or is_traced(parts):
        return SeriesKick(None, False, None)
    matrices = _normalised(np.concatenate(parts))
    if _close(matrices, matrices.conj().swapaxes(1, 2)) and _commute(matrices, matrices):
        kick = _diagonal_kick(matrices)
        if kick is not None:
            return kick
    is_real, (power, filled) = not matrices.imag.any(), _nilpotent_pattern(matrices)
    entries = filled.sum(axis=1).max()
    if power is None or len(filled) <= 4 or entries > min(len(filled) // 2, _MOST_ENTRIES):
        return SeriesKick(None, is_real, power)
    columns = np.argsort(~filled, axis=1, stable=True)[:, :entries].T
    return SparseKick(None, is_real, power, to_jax(columns.astype(np.int32)))


def detectors_commute(gen: AbstractGenerator) -> bool | None:
    """Whether different channels commute at equal times; None if that is not known."""
    parts = gen.measured_parts()
    owners = [i for i, detector in enumerate(detectors_in(gen)) for _ in detector.phases]
    if len(set(owners)) <= 1:
        return True
    if parts is None or is_traced(parts):
        return None
    spans = {
        owner: _normalised(np.asarray(part)) for owner, part in zip(owners, parts, strict=True)
    }
    return all(_commute(a, b) for a, b in itertools.combinations(spans.values(), 2))


def _diagonal_kick(matrices: np.ndarray) -> DiagonalKick | None:
    identity = np.eye(matrices.shape[-1])
    basis = None
    if not _close(matrices, matrices * identity):
        # A generic combination has the eigenvectors that all of them share.
        mixture = np.tensordot(np.sqrt(np.arange(len(matrices)) + np.e), matrices, 1)
        basis = np.linalg.eigh(mixture)[1]
        matrices = basis.conj().T @ matrices @ basis
        if not _close(matrices, matrices * identity):
            return None
    eigenvalues = np.diagonal(matrices, axis1=1, axis2=2).T
    twins = tuple(
        next(j for j, other in enumerate(eigenvalues) if _close(own, other)) for own in eigenvalues
    )
    return DiagonalKick(None if basis is None else to_jax(basis), twins)


def _nilpotent_pattern(matrices: np.ndarray) -> tuple[int | None, np.ndarray]:
    """The first power that vanishes, if one does, and where the lower powers have entries."""
    pattern = matrices.any(axis=0).astype(float)
    reached, filled = pattern, np.eye(len(pattern), dtype=bool)
    for power in range(2, min(_TAYLOR_TERMS.values()) + 1):
        filled |= reached > 0
        reached = (reached @ pattern > 0).astype(float)
        if not reached.any():
            return power, filled
    return None, filled


def _normalised(matrices: np.ndarray) -> np.ndarray:
    sizes = np.abs(matrices).max(axis=(1, 2), keepdims=True)
    return matrices.astype(complex) / np.where(sizes > 0, sizes, 1)


def _commute(a: np.ndarray, b: np.ndarray) -> bool:
    return _close(a[:, None] @ b[None], b[None] @ a[:, None])


def _close(a: np.ndarray, b: np.ndarray) -> bool:
    return bool(np.abs(a - b).max() <= 16 * a.shape[-1] * epsilon())
