"""What a memory is: a way to turn a model and its baths into the generator to integrate."""

import abc
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np
from jaxtyping import Array, Complex, Float

from jaxmagnus.backends.tracing import is_traced, value_of
from jaxmagnus.model.generator import AbstractGenerator
from jaxmagnus.model.kernels import AbstractKernel
from jaxmagnus.model.window import KernelWindow, window_of
from jaxmagnus.operators.matrix import AbstractMatrix
from jaxmagnus.operators.operator import Operator
from jaxmagnus.support.guards import require
from jaxmagnus.support.nodes import Module

if TYPE_CHECKING:
    from jaxmagnus.model.bath import Bath

# Baths, by their place in the model's list.
Baths = Mapping[int, "Bath"]


class RunOutline(NamedTuple):
    """What a memory may know of a run: its save times, and how the system moves."""

    ts: Float[Array, " times"]
    H: Operator
    jumps: Sequence[Operator]

    def window(self, couplings: Sequence[Operator]) -> tuple[KernelWindow, Float[Array, " baths"]]:
        """Where the run probes baths with these couplings, and the size of each coupling."""
        return window_of(self.H, couplings, self.jumps, value_of(self.ts)[-1])


class AbstractMemory(Module):
    """How a bath acts on the system. A new memory defines `attach`."""

    # Whether it adds [L, ρO†] + [Oρ, L†] to dρ/dt. The others enlarge the state, and are exact.
    is_time_local: ClassVar[bool] = False
    # Memories are attached in this order, so a later one wraps an earlier one.
    stage: ClassVar[int]
    # Whether it multiplies the size of the matrices, so that even a qubit's need their structure.
    adds_modes: ClassVar[bool] = False

    @staticmethod
    @abc.abstractmethod
    def attach(system: Any, baths: Baths, run: RunOutline) -> AbstractGenerator:
        """The generator `system` with all the `baths` whose memories share this function.

        `system` starts as the `Liouvillian` that holds only the time-local baths.
        """

    def accept(self, L: Operator, kernel: AbstractKernel | None) -> AbstractKernel | None:
        """`kernel` itself, if this memory can work with it and with L."""
        if kernel is None:
            raise TypeError("`kernel` must be like jm.Lorentzian(gamma, omega), but got NoneType.")
        return kernel

    def needs_run(self, kernel: AbstractKernel | None) -> bool:
        """Whether its part of the generator is unknown until it is attached for some run."""
        return True

    @property
    def name(self) -> str:
        """What the user called it."""
        return type(self).__name__

    def may_lose_positivity(self, kernel: AbstractKernel | None) -> Any:
        """False if its generator is known to be of Lindblad form."""
        return np.True_

    def review(self, ts: Float[Array, " times"], states: Complex[Array, "times n n"]) -> None:
        """Warn if the states show that a time-local memory is out of its range."""


class AbstractOperatorMemory(AbstractMemory):
    """A time-local memory whose O(t) can be read."""

    is_time_local = True

    @abc.abstractmethod
    def matrix(
        self, t: Float[Array, ""], L: AbstractMatrix, kernel: AbstractKernel | None
    ) -> AbstractMatrix:
        """O(t), given the coupling L(t) and the bath's kernel."""


def is_late(ts: Float[Array, " times"]) -> bool | None:
    """Whether a run starts after t = 0; None if that is known only at run time."""
    times = value_of(ts)
    return None if is_traced(times) else bool(times[0] > 0)


def require_fresh_bath(rho: Array, t: Array, starts_late: bool | None, name: str) -> Array:
    """A state of the system alone, unless the baths have acted by the time t."""
    late = value_of(t) > 0 if starts_late is None else np.bool_(starts_late)
    message = (
        f"The run starts after t = 0 from a state of the system alone, but by then a {name} is no "
        "longer empty. Start `ts` at 0, or pass the result of a run from 0 in place of the state."
    )
    return require(rho, ~late, message)
