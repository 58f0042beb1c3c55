"""Choose a hierarchy's expansions and depth for a tolerance, by comparing trial solves."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxmagnus.model.kernels import Recipe
from jaxmagnus.model.memory.hierarchy.memory import SharedBaths, Truncation

# A trial gives states of shape (saves, ...), or None if it was unstable.
Trial = Callable[[Truncation], np.ndarray | None]
Recipes = tuple[Recipe, ...]

# The shares of the tolerance that the depth and the expansions may take.
_FOR_DEPTH, _FOR_KERNELS = 0.5, 0.4
# Sizes in real numbers: up to which depths may be skipped, and at which the search gives up.
_CHEAP, _LARGEST = 2**15, 2**22
_DEEPEST, _MOST_UNSTABLE = 200, 6


class Chosen(NamedTuple):
    """A truncation, and the errors that its depth and its expansions leave in the states."""

    truncation: Truncation
    depth_error: float
    kernel_error: float


class Search:
    """The trials made so far for known baths. With `earlier`, only the depth may change."""

    def __init__(
        self, baths: SharedBaths, trial: Trial, tol: float, earlier: Truncation | None = None
    ) -> None:
        self.baths, self.trial, self.tol, self.earlier = baths, trial, tol, earlier
        self.results: dict[Truncation, np.ndarray | None] = {}

    def first(self) -> Truncation:
        """Where the search starts: above `tol`, as a kernel's own estimate is cautious."""
        return self.earlier or self._truncation(self.baths.recipes(5 * self.tol), 2)

    def choose(self) -> Chosen:
        """The first truncation that neither more depth nor more terms would change by much."""
        chosen, depth_error = self._deepen(self.first())
        kernel_error, finer = self._kernel_error(chosen)
        while finer is not None and not self.earlier and kernel_error > _FOR_KERNELS * self.tol:
            chosen = finer
            kernel_error, finer = self._kernel_error(chosen)
            if finer is None or kernel_error <= _FOR_KERNELS * self.tol:
                shallower = self._truncation(chosen.recipes, max(chosen.depth - 2, 2))
                chosen, depth_error = self._deepen(shallower)
                kernel_error, finer = self._kernel_error(chosen)
        return Chosen(chosen, depth_error, kernel_error)

    def _deepen(self, current: Truncation) -> tuple[Truncation, float]:
        before = math.inf
        while True:
            step = max(2, current.depth // 3)
            if self._size(self._at_depth(current, current.depth + step)) > _CHEAP:
                step = 1 + current.depth // 10
            deeper = self._at_depth(current, current.depth + step)
            self._refuse_if_hopeless(deeper, before)
            change = self._distance(current, deeper)
            # If the changes fall slowly, those still to come outweigh this one.
            ratio = min(change / before, 0.9) if 0 < before < math.inf else 0.5
            rest = change * max(1, ratio / (1 - ratio))
            if change + rest <= _FOR_DEPTH * self.tol:
                return current, change + rest
            if rest <= _FOR_DEPTH * self.tol:
                return deeper, rest
            current, before = deeper, change

    def _kernel_error(self, current: Truncation) -> tuple[float, Truncation | None]:
        """The error of the expansions, and better ones if there are any."""
        estimates = [float(own.error) for own in self.baths.expansions(current.recipes)]
        if sum(estimates) <= self.tol / 10:
            return sum(estimates), None
        recipes = self.baths.recipes(max(estimates) / 5, as_asked=False)
        gain = sum(float(own.error) for own in self.baths.expansions(recipes)) / sum(estimates)
        if gain > 0.7:
            return sum(estimates), None
        finer = self._truncation(recipes, current.depth)
        self._refuse_if_hopeless(finer, sum(estimates))
        error = self._distance(current, finer) * (1 + 2 * gain / (1 - gain))
        asked = zip(self.baths.memories, current.recipes, recipes, strict=True)
        allowed = tuple(old if memory.terms else new for memory, old, new in asked)
        return error, None if allowed == current.recipes else self._truncation(allowed, finer.depth)

    def _distance(self, first: Truncation, second: Truncation) -> float:
        for own in (first, second):
            if own not in self.results:
                self.results[own] = self.trial(own)
        a, b = self.results[first], self.results[second]
        if a is None or b is None:
            return math.inf
        return float(np.linalg.norm((a - b).reshape(len(a), -1), axis=1).max())

    def _at_depth(self, current: Truncation, depth: int) -> Truncation:
        if self.earlier:
            return current._replace(depth=depth)
        return self._truncation(current.recipes, depth)

    def _truncation(self, recipes: Recipes, depth: int) -> Truncation:
        """Weak, fast exponentials use up more of the depth, as they are seldom excited twice."""
        window, expansions = self.baths.window, self.baths.expansions(recipes)
        rates, widths, strongest = [], [], 1e-30 / window.horizon
        for own, expansion, size in zip(
            self.baths.indices(expansions), expansions, self.baths.sizes, strict=True
        ):
            w, strength = np.asarray(expansion.rates), np.zeros(len(expansion.rates))
            strength[list(own.terms)] = (size * own.scales()) ** 2
            widths.append(w.real + np.maximum(abs(w.imag) - window.band, 0) + 1 / window.horizon)
            rates.append(np.maximum(strength / widths[-1], 1e-30 / window.horizon))
            # Terms may cancel, so the yardstick is their sum. Those that do are then cut alike.
            z = 1 / window.horizon + 1j * np.linspace(-window.band, window.band, 65)[:, None]
            net = abs((np.asarray(expansion.coefficients) / (w + z)).sum(axis=1)).max()
            strongest = max(strongest, min(size**2 * net, rates[-1].max()))
        costs = []
        for rate, width in zip(rates, widths, strict=True):
            # Each further excitation matters about rate/width times as much as the one before.
            effect, ratio = np.minimum(rate * window.horizon, 1), np.minimum(rate / width, 0.9)
            # Half the depth is always left to the others, or no trial would see their interplay.
            needed = np.maximum(np.ceil(np.log(self.tol / 10 / effect) / np.log(ratio)), 2)
            cost = np.minimum(1 + np.log(strongest / rate) / np.log(4), depth / needed)
            costs.append(tuple(np.maximum(cost, 1).astype(int).tolist()))
        return Truncation(recipes, depth, tuple(costs), is_measured=True)

    def _size(self, truncation: Truncation) -> int:
        return self.baths.members(truncation) * self.baths.couplings[0].dim ** 2

    def _refuse_if_hopeless(self, truncation: Truncation, change: float) -> None:
        if sum(result is None for result in self.results.values()) >= _MOST_UNSTABLE:
            raise ValueError(
                f"The Hierarchy is unstable at {_MOST_UNSTABLE} truncations up to depth "
                f"{truncation.depth}. Check that the kernel's spectrum is positive and signals "
                "are finite. For narrow lines at strong coupling, use jm.Pseudomode(levels)."
            )
        if truncation.depth > _DEEPEST or self._size(truncation) > _LARGEST:
            reached = f", and it has reached {change:.0e}" if change < math.inf else ""
            raise ValueError(
                f"The Hierarchy needs {self.baths.members(truncation):,} members or more (depth "
                f"{truncation.depth}) for `tol` = {self.baths.tol:g}{reached}. Raise `tol`, use "
                "jm.Redfield() for the weaker baths, or give `depth` and `terms` to run it anyway."
            )
