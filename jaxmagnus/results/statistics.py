"""Ensemble statistics that batches can add up without keeping any trajectory."""

from typing import NamedTuple

from jaxtyping import Array, Bool, Float, Inexact

from jaxmagnus.algebra.products import safe_sqrt
from jaxmagnus.backends import xp

# Which trajectories count, or how much: padding does not, and clicks weigh on derivatives.
Weights = Bool[Array, "chunks chunk"] | Float[Array, "chunks chunk"]


class Statistics(NamedTuple):
    """A count, means, and the expectations' summed squared deviations from their mean."""

    count: Float[Array, "..."]  # type: ignore[assignment]
    mean_state: Inexact[Array, "..."]
    mean: Inexact[Array, "..."]
    spread: Float[Array, "..."]

    def merge(self, other: "Statistics") -> "Statistics":
        """The statistics of both sets (Chan, Golub and LeVeque), free of cancellation."""
        count = self.count + other.count
        share = other.count / total_weight(count)
        gap = other.mean - self.mean
        return Statistics(
            count,
            self.mean_state + share * (other.mean_state - self.mean_state),
            self.mean + share * gap,
            self.spread + other.spread + self.count * share * _squared(gap),
        )

    def standard_error(self) -> Float[Array, "..."]:
        """The standard error of each mean: infinite for a single trajectory."""
        pairs = xp.maximum(self.count * (self.count - 1), 1)
        return xp.where(self.count > 1, safe_sqrt(self.spread / pairs), xp.inf)


def total_weight(count: Array) -> Array:
    """A count to divide by, even if there are no trajectories."""
    return xp.where(count > 0, count, 1)


def weighted(values: Inexact[Array, "chunks rows chunk"], valid: Weights) -> Array:
    """Each trajectory's values times its weight."""
    return xp.where(valid[:, None], values, 0) if valid.dtype == bool else values * valid[:, None]


def average(values: Inexact[Array, "chunks rows chunk"], valid: Weights) -> Inexact[Array, " rows"]:
    """The weighted mean over the trajectories."""
    return weighted(values, valid).sum(axis=-1).sum(axis=0) / total_weight(valid.sum())


def mean_and_spread(
    values: Inexact[Array, "chunks rows chunk"], valid: Weights
) -> tuple[Inexact[Array, " rows"], Float[Array, " rows"]]:
    """The mean, and the summed squared deviations from it."""
    mean = average(values, valid)
    return mean, average(_squared(values - mean[None, :, None]), valid) * valid.sum()


def _squared(values: Inexact[Array, "..."]) -> Float[Array, "..."]:
    return (values * values.conj()).real
