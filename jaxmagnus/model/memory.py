"""How a bath's memory operator O(t) is found: a choice of physics."""

import abc
from typing import Any

import equinox as eqx
from jaxtyping import Array, Complex, Float

from jaxmagnus.model.kernels import AbstractKernel
from jaxmagnus.model.operators import Operator, as_operator


class AbstractMemory(eqx.Module):
    """A model of the memory in dρ/dt = … + [L, ρO†] + [Oρ, L†]."""

    @abc.abstractmethod
    def operator(
        self, t: Float[Array, ""], L: Complex[Array, "n n"], kernel: AbstractKernel | None
    ) -> Complex[Array, "n n"]:
        """O(t), given the coupling L(t) and the bath's kernel."""


class Bare(AbstractMemory):
    """O(t) = f(t) L(t) with f = ∫₀ᵗ α, as in the paper's simulations.

    It ignores the system's own motion during the memory time, so it can be far from the physics.
    """

    def operator(
        self, t: Float[Array, ""], L: Complex[Array, "n n"], kernel: AbstractKernel | None
    ) -> Complex[Array, "n n"]:
        assert kernel is not None
        return kernel.integral(t) * L


class Explicit(AbstractMemory):
    """The memory operator O(t) = Σ f_j(t) L_j, given by hand. It needs no kernel."""

    O: Operator

    def __init__(self, O: Any) -> None:
        self.O = as_operator(O, "O")

    def operator(
        self, t: Float[Array, ""], L: Complex[Array, "n n"], kernel: AbstractKernel | None
    ) -> Complex[Array, "n n"]:
        return self.O(t)
