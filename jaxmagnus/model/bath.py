"""An environment with memory."""

from typing import Any

import equinox as eqx
from jaxtyping import Array, Float

from jaxmagnus.model.kernels import AbstractKernel, Exponentials, ThermalExponentials
from jaxmagnus.model.memory.choices import AbstractMemory, Explicit, Pseudomode
from jaxmagnus.operators.hermiticity import require_hermitian_during
from jaxmagnus.operators.operator import Operator, as_operator, check_size
from jaxmagnus.support.guards import require
from jaxmagnus.support.inputs import as_instance


class Bath(eqx.Module):
    """A bath coupled through L, which adds [L, ρO†] + [Oρ, L†] to dρ/dt.

    `memory` says how O(t) follows from `kernel`. It has no default, because it is a choice of
    physics. The bath starts at t = 0, whatever time a run starts at.

    >>> bath = jm.Bath(sm, jm.Lorentzian(gamma=2.0, omega=1.0), memory=jm.Bare())
    """

    L: Operator
    kernel: AbstractKernel | None
    memory: AbstractMemory

    def __init__(
        self, L: Any, kernel: AbstractKernel | None = None, *, memory: AbstractMemory
    ) -> None:
        self.L = as_operator(L, "L")
        self.memory = as_instance(memory, AbstractMemory, "memory", "jm.Bare()")
        if isinstance(memory, Explicit):
            check_size(memory.O, "O", self.L.dim, "L")
        if kernel is not None or not isinstance(memory, Explicit):
            as_instance(kernel, AbstractKernel, "kernel", "jm.Lorentzian(gamma, omega)")
        if isinstance(memory, Pseudomode) and isinstance(kernel, Exponentials):
            kernel = require(
                kernel,
                kernel.is_lorentzian(),
                "`memory` is Pseudomode, which cannot represent this Exponentials `kernel`: a mode "
                "needs a real coefficient ≥ 0, which thermal and Drude-Lorentz expansions lack. "
                "Use jm.Hierarchy(), or jm.Redfield() at weak coupling.",
            )
        self.kernel = kernel

    def checked(self, ts: Float[Array, " times"]) -> "Bath":
        """The bath itself, if its coupling suits its kernel throughout `ts`."""
        if not isinstance(self.kernel, ThermalExponentials):
            return self
        message = (
            "A thermal `kernel` from QuTiP needs a Hermitian `L`, which this is not at t = "
            "{time:g}. Couple through L + L†. Or give L the emission kernel and L† the absorption "
            "kernel, in a second `Bath`. If the temperature is zero, pass T=0 to the environment."
        )
        return eqx.tree_at(lambda bath: bath.L, self, require_hermitian_during(self.L, ts, message))
