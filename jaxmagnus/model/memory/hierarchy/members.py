"""Which members a truncated hierarchy holds, and who their neighbours are."""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int


class Members(NamedTuple):
    """The index vectors n, by rising cost, so that a shallower hierarchy is the start of the list.

    A member without some neighbour names itself in its place.
    """

    counts: Int[np.ndarray, "indices members"]
    below: Int[np.ndarray, "indices members"]  # n − e_k
    above: Int[np.ndarray, "indices members"]  # n + e_k
    has_above: Bool[np.ndarray, "indices members"]


def count_members(costs: tuple[int, ...], depth: int) -> int:
    """How many index vectors have Σ costs[k] n_k ≤ depth, without listing them."""
    ways = [1] + [0] * depth
    for cost in costs:
        for total in range(cost, depth + 1):
            ways[total] += ways[total - cost]
    return sum(ways)


@functools.lru_cache(maxsize=8)
def list_members(costs: tuple[int, ...], depth: int, room: int = 0) -> Members:
    """Those index vectors, followed by idle members up to the number `room`."""
    counts, spent = np.zeros((0, 1), np.int32), np.zeros(1, np.int64)
    for cost in costs:
        choices = (depth - spent) // cost + 1
        parent = np.repeat(np.arange(spent.size), choices)
        own = np.arange(parent.size) - np.repeat(np.cumsum(choices) - choices, choices)
        counts, spent = (
            np.vstack([counts[:, parent], own.astype(np.int32)]),
            spent[parent] + cost * own,
        )
    order = np.argsort(spent, kind="stable")
    counts, spent = counts[:, order], spent[order]
    # Adding e_k keeps the order, by cost and then lexicographic. So the members that have a
    # neighbour above pair off, in order, with those that have one below.
    size = max(spent.size, room)
    counts = np.pad(counts, [(0, 0), (0, size - spent.size)])
    has_above = np.zeros(counts.shape, bool)
    below, above = np.tile(np.arange(size, dtype=np.int32), (2, len(costs), 1))
    for k, cost in enumerate(costs):
        lower, upper = np.flatnonzero(spent + cost <= depth), np.flatnonzero(counts[k])
        has_above[k, lower], above[k, lower], below[k, upper] = True, upper, lower
    return Members(counts, below, above, has_above)
