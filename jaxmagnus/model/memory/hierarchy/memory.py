"""The `Hierarchy` memory, and how its baths become one truncated hierarchy."""

import math
from typing import Any, NamedTuple, cast

import equinox as eqx
import numpy as np

from jaxmagnus.backends.tracing import epsilon, is_traced, namespace, real_dtype
from jaxmagnus.model.kernels import AbstractKernel, KernelExpansion, Recipe
from jaxmagnus.model.memory.base import AbstractMemory, Baths, RunOutline, is_late
from jaxmagnus.model.memory.hierarchy.generator import Coupling, WithHierarchy
from jaxmagnus.model.memory.hierarchy.indices import Indices, indices_of
from jaxmagnus.model.memory.hierarchy.members import Members, count_members, list_members
from jaxmagnus.model.window import KernelWindow
from jaxmagnus.operators.banded import Banded
from jaxmagnus.operators.hermiticity import is_hermitian
from jaxmagnus.operators.operator import Operator
from jaxmagnus.operators.structure import ALWAYS_DENSE, structured
from jaxmagnus.spaces.hierarchy import Drift
from jaxmagnus.support.inputs import as_count, as_setting
from jaxmagnus.support.limits import check_memory

# A kernel's own estimate of its error is a cautious one. It may be this many times `tol`.
_MARGIN = 3
# Copies of the state that an integrator holds, and bytes of tables for each index of a member.
_COPIES, _TABLE_BYTES = 24, 120
# The numbers in the state of a trial. Up to the last, a run takes less time than compiling does.
_PADDED_SIZES = 2**11, 2**14, 2**16


class Truncation(NamedTuple):
    """Every choice that fixes the shape of a hierarchy."""

    recipes: tuple[Recipe, ...]  # one for each bath
    depth: int
    # For each exponential of each bath, how much of the depth one unit of its index uses up.
    costs: tuple[tuple[int, ...], ...]
    # Whether trial solves have measured its error, so that no estimate need warn.
    is_measured: bool = False
    # Whether to add idle indices and members, so that similar trials share compiled code.
    is_padded: bool = False

    def covers(self, other: "Truncation") -> bool:
        """Whether it is at least as fine as `other`, for the same baths."""
        pairs = zip(self.recipes, other.recipes, self.costs, other.costs, strict=True)
        return self.depth >= other.depth and all(
            own.fitted_on == theirs.fitted_on
            and own.terms >= theirs.terms
            and all(self.depth // a >= other.depth // b for a, b in zip(*costs, strict=False))
            for own, theirs, *costs in pairs
        )


class UnknownDepthError(ValueError):
    """A depth must be chosen, but the values that decide it are traced."""


class Hierarchy(AbstractMemory):
    """The exact bath, for any kernel and any L: the hierarchical equations of motion.

    Each exponential c·exp(−wτ) of a kernel gets an index, and the state becomes a stack of
    matrices with ρ on top. All the baths with this memory share one stack. It holds under
    measurement too, and beside jump operators and other memories.

    By default, trial solves choose the expansion of the kernel, its terminator and the depth, and
    `error_estimate` includes all three. That needs known values: inside `jit` or `vmap`, give
    `depth`. A warning says when `depth` or `terms` is too small for `tol`.

    `final_state` is the whole stack, of shape (members · n, n), so passing a result as `rho0`
    continues the run. A state of the system alone cannot start a run after t = 0.

    Args:
        depth: the bound on the sum of all indices, as in QuTiP.
        tol: the Frobenius error that the truncation may leave in the states.
        terms: the number of exponentials for a thermal kernel.

    Examples:
        >>> bath = jm.Bath(sz, jm.DrudeLorentz(0.1, 0.5, temperature=0.5), memory=jm.Hierarchy())
        >>> result = jm.mesolve(jm.Liouvillian(sz / 4 + sx / 2, baths=[bath]), [1, 0], [0, 50])
        >>> round(float(result.states[-1, 0, 0].real), 2)
        0.31
    """

    depth: int | None = eqx.field(static=True)
    tol: float = eqx.field(static=True)
    terms: int | None = eqx.field(static=True)
    # Set by a solver for its run.
    truncation: Truncation | None = eqx.field(static=True, repr=False)

    stage = 3

    def __init__(
        self, depth: int | None = None, *, tol: float = 1e-3, terms: int | None = None
    ) -> None:
        self.depth = None if depth is None else as_count(depth, "depth")
        self.tol = as_setting(tol, "tol")
        self.terms = None if terms is None else as_count(terms, "terms")
        self.truncation = None

    def truncated(self, truncation: Truncation) -> "Hierarchy":
        """The same memory, with its choices made."""
        memory = Hierarchy(self.depth, tol=self.tol, terms=self.terms)
        object.__setattr__(memory, "truncation", truncation)
        return memory

    @staticmethod
    def attach(system: Any, baths: Baths, run: RunOutline) -> WithHierarchy:
        shared = SharedBaths.of(baths, run)
        return shared.attached(system, shared.memories[0].truncation or shared.as_given(), run)


class SharedBaths(NamedTuple):
    """The baths of one hierarchy, as a run sees them."""

    couplings: tuple[Operator, ...]
    kernels: tuple[AbstractKernel, ...]
    memories: tuple[Hierarchy, ...]
    window: KernelWindow
    sizes: Any  # of each coupling

    @staticmethod
    def of(baths: Baths, run: RunOutline) -> "SharedBaths":
        """From baths whose memory is a `Hierarchy`."""
        fields = zip(*((bath.L, bath.kernel, bath.memory) for bath in baths.values()), strict=True)
        couplings, kernels, memories = cast(Any, fields)
        return SharedBaths(couplings, kernels, memories, *run.window(couplings))

    @property
    def tol(self) -> float:
        """The tightest that any bath asks for."""
        return min(memory.tol for memory in self.memories)

    @property
    def depth(self) -> int | None:
        """The largest that any bath asks for."""
        return max((memory.depth for memory in self.memories if memory.depth), default=None)

    def recipes(self, goal: float, *, as_asked: bool = True) -> tuple[Recipe, ...]:
        """For each bath the number of terms that it asks for, or the fewest that reach `goal`."""
        return tuple(
            kernel.recipe(memory.terms, self.window)
            if memory.terms and as_asked
            else kernel.cheapest(self.window, size, goal, True)
            for kernel, memory, size in zip(self.kernels, self.memories, self.sizes, strict=True)
        )

    def expansions(self, recipes: tuple[Recipe, ...]) -> list[KernelExpansion]:
        """The exponentials of each bath."""
        return [
            kernel.expansion(recipe, self.window, size, True)
            for kernel, recipe, size in zip(self.kernels, recipes, self.sizes, strict=True)
        ]

    def indices(self, expansions: list[KernelExpansion]) -> list[Indices]:
        """The indices of each bath."""
        return [
            indices_of(expansion, kernel.is_thermal() or _stays_hermitian(L))
            for expansion, kernel, L in zip(expansions, self.kernels, self.couplings, strict=True)
        ]

    def members(self, truncation: Truncation) -> int:
        """How many members a truncation keeps."""
        indices = self.indices(self.expansions(truncation.recipes))
        return count_members(_index_costs(indices, truncation), truncation.depth)

    def as_given(self) -> Truncation:
        """The truncation at the user's own depth."""
        if self.depth is None:
            raise UnknownDepthError(
                "`memory` is Hierarchy(), whose depth is chosen by trial solves, and they need "
                "values that are not known here, as inside jit or vmap. Give it as in "
                "jm.Hierarchy(depth=6). A plain call of mesolve on the most strongly coupled model "
                "reports one in `result.settings['hierarchy']`."
            )
        recipes = self.recipes(self.tol)
        return Truncation(recipes, self.depth, tuple((1,) * recipe.terms for recipe in recipes))

    def attached(self, system: Any, truncation: Truncation, run: RunOutline) -> WithHierarchy:
        """The generator `system` with these baths."""
        expansions = self.expansions(truncation.recipes)
        if not truncation.is_measured:
            remedy = "Raise `terms` in jm.Hierarchy, or outside jit leave it and `depth` out."
            expansions = [own.checked(_MARGIN * self.tol, remedy) for own in expansions]
        indices, depth, n = self.indices(expansions), truncation.depth, system.dim
        count = count_members(_index_costs(indices, truncation), depth)
        if truncation.is_padded and count * n**2 <= _PADDED_SIZES[-1]:
            step = 6 if len(indices) <= 2 else 2
            indices = [own.padded(step * math.ceil(len(own.terms) / step)) for own in indices]
            count = next(size for size in _PADDED_SIZES if count * n**2 <= size) // n**2
        costs = _index_costs(indices, truncation)
        check_memory(
            count * (_COPIES * n**2 * real_dtype().itemsize + _TABLE_BYTES * len(costs)),
            f"The hierarchy of {count:,} members ({len(costs)} indices, depth {depth}, n = {n})",
            "Lower `depth` or `terms`, raise `tol`, or use jm.Redfield() for the weaker baths.",
        )
        members = list_members(costs, depth, count)
        ends = np.cumsum([len(own.terms) for own in indices])[:-1]
        tables = [
            Members(*own) for own in zip(*(np.split(table, ends) for table in members), strict=True)
        ]
        drift = _drift(indices, tables)
        couplings = tuple(
            _coupling(*own, drift.decay + 1 / self.window.horizon, system.dim == system.system_dim)
            for own in zip(self.couplings, expansions, indices, tables, strict=True)
        )
        tol: Any = np.asarray(np.inf if truncation.is_measured else self.tol, real_dtype())
        return WithHierarchy(
            system, couplings, drift, tol, cast(Any, np.int32(depth)), is_late(run.ts)
        )


def _index_costs(indices: list[Indices], truncation: Truncation) -> tuple[int, ...]:
    """The cost of each index. An idle one costs more than there is."""
    return tuple(
        costs[term] if term >= 0 else truncation.depth + 1
        for own, costs in zip(indices, truncation.costs, strict=True)
        for term in own.terms
    )


def _stays_hermitian(L: Operator) -> bool:
    """Whether L(t) and its derivatives are known to be Hermitian."""
    parts = L.formats()
    if is_traced(parts) or any(signal.is_complex() for signal in L.signals):
        return False
    return all(is_hermitian(part, 16 * epsilon()) for part in parts)


def _drift(indices: list[Indices], tables: list[Members]) -> Drift:
    lib, pairs = namespace(indices), list(zip(indices, tables, strict=True))
    decay: Any = sum(
        (lib.asarray(own.rates).real[:, None] * table.counts.astype(real_dtype())).sum(axis=0)
        for own, table in pairs
    )
    none = tables[0].below[:0], np.zeros((0, len(decay)), real_dtype())
    turns = [own.turns(table) for own, table in pairs if own.partners is not None]
    return Drift(decay, *map(lib.concatenate, zip(none, *turns, strict=True)))


def _coupling(
    L: Operator,
    expansion: KernelExpansion,
    indices: Indices,
    members: Members,
    decay: Any,
    is_bare: bool,
) -> Coupling:
    support = None
    if not is_traced(L.formats()):
        # Small operators arrive dense, but here a diagonal saves much.
        parts = [
            structured(part.dense()) if L.dim <= ALWAYS_DENSE else part for part in L.formats()
        ]
        if all(isinstance(part, Banded) and part.is_diagonal() for part in parts):
            L = Operator(parts[0], L.signals, tuple(parts[1:]))
            levels = np.flatnonzero(sum(abs(part.diagonal()) for part in parts))
            support = tuple(levels.tolist()) if is_bare else None
    leaks = indices.leaks(members, decay)
    return Coupling(L, *indices.hops(members), expansion.white, leaks, support)
