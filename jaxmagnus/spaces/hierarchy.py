"""A stack of Hermitian matrices whose first is ρ, and the maps that couple its members.

Packed, the members follow each other, so that a neighbour is read as one block. Unpacked, the stack
is one tall matrix with ρ on top.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact, Int

from jaxmagnus.algebra.packing import pack, unpack
from jaxmagnus.algebra.products import apply_to_batch, matmul
from jaxmagnus.backends import lax, xp
from jaxmagnus.backends.tracing import compute_once
from jaxmagnus.operators.banded import Banded
from jaxmagnus.operators.entries import Entries
from jaxmagnus.operators.matrix import AbstractMatrix, add_up, along_first_axis, node
from jaxmagnus.spaces.hermitian import Hermitian, Superoperator
from jaxmagnus.spaces.linear_map import (
    AbstractAction,
    AbstractLinearMap,
    AbstractOperatorMap,
    AbstractSpace,
    Change,
    Rates,
)
from jaxmagnus.support.nodes import Node

# Up to this n, one product with the system's dense matrix beats its structure.
_DENSE_SYSTEM = 8
# The eigenvalues of a truncated ladder reach about this share of its largest row sum.
_ROW_SUM_SHARE = 0.7

Matrices = Float[Array, "members n n batch"]


class Stack(AbstractSpace):
    """`members` Hermitian n × n matrices. Traces and expectations are those of the first."""

    members: int = eqx.field(static=True)

    @property
    def size(self) -> int:
        return self.dim**2 * self.members

    def pack(self, state: Complex[Array, "members*n n"]) -> Float[Array, " size"]:
        return pack(state.reshape(self.members, self.dim, self.dim)).ravel()

    def unpack(self, x: Float[Array, " size"]) -> Complex[Array, "members*n n"]:
        return unpack(x.reshape(self.members, -1)).reshape(-1, self.dim)

    def unpack_rows(self, rows: Float[Array, "count size"]) -> Complex[Array, "count members*n n"]:
        stacks = unpack(rows.reshape(len(rows), self.members, self.dim**2))
        return stacks.reshape(len(rows), self.members * self.dim, self.dim)

    def trace(self, x: Float[Array, "size *batch"]) -> Float[Array, " *batch"]:
        return Hermitian(self.dim).trace(x[: self.dim**2])

    def expect(
        self, X: AbstractMatrix, x: Float[Array, "size *batch"], is_hermitian: bool
    ) -> Inexact[Array, " *batch"]:
        return Hermitian(self.dim).expect(X, x[: self.dim**2], is_hermitian)

    def side_by_side(self, x: Float[Array, "size batch"]) -> Float[Array, "entries columns"]:
        return x.reshape(self.members, self.dim**2, -1).swapaxes(0, 1).reshape(self.dim**2, -1)

    def stacked(self, columns: Float[Array, "..."]) -> Float[Array, "size batch"]:
        return columns.reshape(self.dim**2, self.members, -1).swapaxes(0, 1).reshape(self.size, -1)

    def lifted(self, system: AbstractLinearMap) -> "StackMap":
        assert isinstance(system, Superoperator)
        return StackMap(system, None, (), self.members)

    def measurement(self, M: AbstractMatrix) -> "StackMap":
        return self.lifted(Hermitian(self.dim).measurement(M))

    def click(self, C: AbstractMatrix) -> "StackMap":
        return self.lifted(Hermitian(self.dim).click(C))


class Hops(NamedTuple):
    """V[m] = Σ_s (real[s, m] + i imag[s, m]) ρ[sources[s, m]]. Missing rows of weights are zero."""

    sources: Int[Array, "slots members"]
    real: Float[Array, "some members"]
    imag: Float[Array, "some members"]

    def matrix(self) -> tuple[Float[Array, "members members"], Float[Array, "members members"]]:
        """The real weights and the imaginary ones, as matrices on the members."""
        chosen = self.sources[:, :, None] == xp.arange(self.sources.shape[1])[None, None]
        real, imag = (
            xp.where(chosen[: len(weights)], weights[:, :, None], 0).sum(axis=0)
            for weights in (self.real, self.imag)
        )
        return real, imag

    def entries(self) -> list[Entries]:
        """Those of the same two matrices, for known values."""
        sources, members = np.asarray(self.sources, int), self.sources.shape[1]
        return [
            Entries(
                np.tile(np.arange(members), len(weights)),
                sources[: len(weights)].ravel(),
                np.ravel(weights),
                members,
            ).nonzero()
            for weights in (self.real, self.imag)
        ]


class Link(Node):
    """Each member gains LV + V†L†, with V from its neighbours."""

    L: AbstractMatrix
    hops: Hops
    # The levels outside which L vanishes, if it is diagonal.
    support: tuple[int, ...] | None = eqx.field(static=True)

    @property
    def is_diagonal(self) -> bool:
        """Whether L is real and diagonal, so that it acts entry by entry."""
        return isinstance(self.L, Banded) and set(self.L.bands) <= {(0, False)}

    def with_matrix(self, L: AbstractMatrix) -> "Link":
        """The same neighbours, through another matrix."""
        return Link(L, self.hops, self.support)

    def reach(self) -> tuple[Float[Array, "members n n"], Float[Array, "members n n"]]:
        """Row sums of the anticommutator and of the commutator part."""
        levels, radii = xp.asarray(self.L.diagonal()), xp.asarray(self.L.radii())
        radii = radii[:, None] + radii[None]
        both, between = (
            xp.abs(levels[:, None] + sign * levels[None].conj()) + radii for sign in (1, -1)
        )
        real, imag = (xp.abs(weights).sum(axis=0) for weights in self.hops[1:])
        return real[:, None, None] * both[None], imag[:, None, None] * between[None]


class Drift(NamedTuple):
    """What the members do by themselves: each decays, and turns into its partners."""

    decay: Float[Array, " members"]
    partners: Int[Array, "slots members"]
    turn: Float[Array, "slots members"]

    def scaled(self, factor: Any) -> "Drift":
        """Both rates times a number."""
        return Drift(factor * self.decay, self.partners, factor * self.turn)


class StackMap(AbstractOperatorMap):
    """`system` on every member, their own `drift`, and the `links` between them."""

    system: Superoperator
    drift: Drift | None
    links: tuple[Link, ...]
    members: int = eqx.field(static=True)

    @property
    def cost(self) -> float:
        n, each = self.system.H.dim, 0.0
        for link in self.links:
            gathers = link.hops.real.shape[-2] + link.hops.imag.shape[-2]
            if link.is_diagonal:
                each = each + gathers * min(n, 2 * len(link.support or range(n))) / n
            else:
                each = each + (gathers + 2 * link.L.cost)
        each = each + (0 if self.drift is None else self.drift.turn.shape[-2])
        system = n**4 / 12 if n <= _DENSE_SYSTEM else self.system.cost - 1000
        return 1000 + self.members * (system + n**2 * each)

    def prepared(self) -> "StackAction":
        diagonal = [link for link in self.links if link.is_diagonal]
        others = tuple(link for link in self.links if not link.is_diagonal)
        n = self.system.H.dim
        groups = _disjoint_groups(diagonal)
        alone = tuple(group[0] for group in groups if len(group) == 1)
        by_row = tuple(_by_row(group, n) for group in groups if len(group) > 1)
        system = self.system.dense() if n <= _DENSE_SYSTEM else self.system.prepared()
        return StackAction(system, self.drift, alone, by_row, others, n)

    def dense(self) -> Float[Array, "size size"]:
        n, nothing = self.system.H.dim, Banded({}, self.system.H.dim)
        matrix = xp.kron(xp.eye(self.members), self.system.dense())
        if self.drift is not None:
            decay, partners, turn = self.drift
            own = Hops(partners, turn, turn[:0]).matrix()[0] - xp.diag(decay)
            matrix = matrix + xp.kron(own, xp.eye(n * n))
        for link in self.links:
            for factor, hops in zip((-1, -1j), link.hops.matrix(), strict=True):
                matrix = matrix + xp.kron(
                    hops, Superoperator(nothing, link.L.scaled(factor), ()).dense()
                )
        return matrix

    def entries(self) -> Entries:
        size = self.members * self.system.H.dim**2
        return Entries.sum([outer.kron(inner) for outer, inner in self._factors()], size)

    def entry_count(self) -> int:
        n, count = self.system.H.dim, self.members * self.system.entry_count()
        if self.drift is not None:
            count = count + n * n * (self.members + int(np.count_nonzero(self.drift.turn)))
        for link in self.links:
            hops = np.count_nonzero(link.hops.real) + np.count_nonzero(link.hops.imag)
            count = count + 2 * n * link.L.entries().rows.size * int(hops)
        return count

    def _factors(self) -> Iterator[tuple[Entries, Entries]]:
        """The map is the sum of their tensor products: one on the members, one within each."""
        n, nothing = self.system.H.dim, Banded({}, self.system.H.dim)
        yield Entries.diagonal(np.ones(self.members)), self.system.entries().merged()
        if self.drift is not None:
            decay, partners, turn = self.drift
            for own in Entries.diagonal(-decay), Hops(partners, turn, turn[:0]).entries()[0]:
                yield own, Entries.diagonal(np.ones(n * n))
        for link in self.links:
            for factor, hops in zip((-1, -1j), link.hops.entries(), strict=True):
                yield hops, Superoperator(nothing, link.L.scaled(factor), ()).entries().merged()

    def rates(self) -> Rates:
        decay, turn = (xp.asarray(own)[None] for own in self.system.rates())
        if 2 < self.system.H.dim <= _DENSE_SYSTEM:
            levels = xp.linalg.eigvalsh(xp.asarray(self.system.H.dense()))
            turn = xp.minimum(turn, levels[-1] - levels[0] + decay)
        own = self._own_rates(_ROW_SUM_SHARE)
        return Rates((decay + own.decay).ravel(), (turn + own.turn).ravel())

    def energies(self) -> Float[Array, " n"]:
        return self.system.energies()

    def norm(self) -> Float[Array, ""]:
        # Column sums can exceed the row sums, where a member only receives.
        own = self._own_rates(1.5)
        return self.system.norm() + (own.decay + own.turn).max()

    def scaled(self, factor: Any) -> "StackMap":
        links = tuple(link.with_matrix(link.L.scaled(factor)) for link in self.links)
        drift = self.drift and self.drift.scaled(factor)
        return StackMap(self.system.scaled(factor), drift, links, self.members)

    def weighted(self, weights: Float[Array, " nodes"]) -> "StackMap":
        # A sum of links is the link of the summed matrices, as the hops do not depend on time.
        links = tuple(node(link, 0).with_matrix(link.L.weighted(weights)) for link in self.links)
        drift = self.drift and node(self.drift, 0).scaled(weights.sum())
        return StackMap(self.system.weighted(weights), drift, links, self.members)

    def in_frame(self, H0: AbstractMatrix, turn: Change) -> "StackMap":
        links = tuple(link.with_matrix(turn(link.L)) for link in self.links)
        return StackMap(self.system.in_frame(H0, turn), self.drift, links, self.members)

    def _own_rates(self, share: float) -> Rates:
        """Without the system's, shaped (members, n²), and with a `share` of the links' row sums."""
        decay = turn = xp.zeros((self.members, self.system.H.dim**2))
        if self.drift is not None:
            decay = decay + xp.abs(self.drift.decay)[:, None]
            turn = turn + xp.abs(self.drift.turn).sum(axis=0)[:, None]
        for link in self.links:
            turn = turn + share * add_up(list(link.reach())).reshape(turn.shape)
        return Rates(decay, turn)


class StackAction(AbstractAction):
    """A `StackMap`, with its links sorted by how they are best applied."""

    system: AbstractAction | Float[Array, "n*n n*n"]
    drift: Drift | None
    diagonal: tuple[Link, ...]
    # Diagonal links on different levels, joined: each row of a member has hops of its own, which
    # number the rows of the whole stack.
    by_row: tuple[Hops, ...]
    others: tuple[Link, ...]
    dim: int = eqx.field(static=True)

    def apply(self, x: Float[Array, "size *batch"]) -> Float[Array, "size *batch"]:
        n = self.dim
        R = xp.asarray(x).reshape(len(x) // n**2, n, n, -1)
        image = _on_each(self.system, R)
        if self.drift is not None:
            decay, partners, turn = self.drift
            image = image + (_gathered(R, partners, turn) - decay[:, None, None, None] * R)
        # A real coefficient acts on R, and an imaginary one on its transpose.
        for link in self.diagonal:
            levels, (sources, real, imag) = xp.asarray(link.L.diagonal()), link.hops
            levels = levels[None, :, None, None]
            image = image + (levels + _mirror(levels)) * _gathered(R, sources, real)
            image = image + (levels - _mirror(levels)) * _mirror(_gathered(R, sources, imag))
        for hops in self.by_row:
            image = image + _row_by_row(hops, R)
        for link in self.others:
            image = image + _through(link, R)
        return image.reshape(x.shape)


def _mirror(R: Matrices) -> Matrices:
    return R.swapaxes(1, 2)


def _on_each(system: AbstractAction | Float[Array, "n*n n*n"], R: Matrices) -> Matrices:
    """A map on matrices, applied to every member."""
    members, n, _, batch = R.shape
    if batch == 1 and not isinstance(system, AbstractAction):
        return matmul(R.reshape(members, n * n), system.T).reshape(R.shape)
    space = Stack(n, members)
    columns = space.side_by_side(R)
    if isinstance(system, AbstractAction):
        return space.stacked(system.apply(columns)).reshape(R.shape)
    return space.stacked(apply_to_batch(system, columns)).reshape(R.shape)


def _gathered(table: Array, sources: Int[Array, "slots ..."], weights: Array) -> Array:
    """Σ_s weights[s] table[sources[s]]. Written out, it fuses: a sum over s is ten times slower."""
    terms = [
        along_first_axis(weights[slot].ravel(), table) * lax.rows_at(table, sources[slot].ravel())
        for slot in range(len(weights))
    ]
    return add_up(terms or [xp.zeros_like(table)])


def _row_by_row(hops: Hops, R: Matrices) -> Matrices:
    """Joined diagonal links. Row i and column i of a member come from the same neighbour."""
    (members, n, _, batch), anything = R.shape, R[0, 0, 0, 0]
    lines = compute_once(lambda: xp.stack([R, _mirror(R)], 2).reshape(-1, 2, n, batch), anything)

    def gather() -> Array:
        real, imag = (_gathered(lines, hops.sources, weights) for weights in hops[1:])
        return real + imag[:, ::-1] * np.array([1, -1], np.int8)[None, :, None, None]

    found = compute_once(gather, anything).reshape(members, n, 2, n, batch)
    return found[:, :, 0] + _mirror(found[:, :, 1])


def _through(link: Link, R: Matrices) -> Matrices:
    """LV + V†L†, for any L."""
    sources, *weights = link.hops
    real, imag = compute_once(lambda: [_gathered(R, sources, w) for w in weights], R[0, 0, 0, 0])
    V = lax.complex(real - imag + _mirror(real + imag), real + imag + _mirror(imag - real))
    half = link.L.times(V.swapaxes(0, 1) / 2).swapaxes(0, 1)
    return half.real + half.imag + _mirror(half.real - half.imag)


def _disjoint_groups(links: list[Link]) -> list[list[Link]]:
    """Links of one shape whose supports do not overlap."""

    def fits(link: Link, other: Link) -> bool:
        if link.support is None or other.support is None or set(link.support) & set(other.support):
            return False
        return all(a.shape == b.shape for a, b in zip(link.hops, other.hops, strict=True))

    groups: list[list[Link]] = []
    for link in links:
        group = next((own for own in groups if all(fits(link, other) for other in own)), None)
        if group is None:
            groups.append(group := [])
        group.append(link)
    return groups


def _by_row(group: list[Link], n: int) -> Hops:
    owners = np.zeros(n, np.int32)
    for i, link in enumerate(group):
        owners[list(link.support or ())] = i
    levels = xp.asarray(add_up([link.L.diagonal() for link in group]))[None, None]
    tables = zip(*(link.hops for link in group), strict=True)
    sources, real, imag = (xp.stack([own[owner] for owner in owners], axis=2) for own in tables)
    return Hops(
        sources * n + np.arange(n, dtype=np.int32)[None, None], levels * real, levels * imag
    )
