"""Give the time-local memories what they need of a kernel: a sum of exponentials."""

from typing import Any

import equinox as eqx

from jaxmagnus.model.kernels import AbstractKernel, Exponentials
from jaxmagnus.model.memory.base import Baths, RunOutline

# The error that an expansion should leave in the states, and the most that passes in silence.
_GOAL, _TOLERATED = 1e-5, 1e-3


def with_exponentials(system: Any, baths: Baths, run: RunOutline) -> Any:
    """The `Liouvillian` with each thermal kernel replaced by its expansion for `run`."""
    pending = [(i, bath) for i, bath in enumerate(system.baths) if bath.has_spectral_density()]
    if not pending:
        return system
    window, sizes = run.window([bath.L for _, bath in pending])
    kernels: list[AbstractKernel] = []
    for (_, bath), size in zip(pending, sizes, strict=True):
        recipe = bath.kernel.cheapest(window, size, _GOAL, False)
        expansion = bath.kernel.expansion(recipe, window, size, False)
        expansion = expansion.checked(_TOLERATED, "Smooth J(ω), or shorten the run.")
        kernels.append(Exponentials(expansion.coefficients, expansion.rates))
    return eqx.tree_at(
        lambda gen: [gen.baths[place].kernel for place, _ in pending], system, kernels
    )
