"""How a bath's memory operator O(t) is found: a choice of physics."""

import abc
from typing import Any

import equinox as eqx
from jaxtyping import Array, Complex, Float

from jaxmagnus.model.kernels import AbstractKernel
from jaxmagnus.model.operators import Operator, as_operator
from jaxmagnus.support.inputs import as_count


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


class Pseudomode(AbstractMemory):
    """The exact bath: each exponential c·exp(−(γ + iΩ)τ) becomes a mode a with `levels` states.

    H gains Ω a†a + √c (L a† + L† a), and √(2γ) a joins the jump operators. The modes are empty at
    t = 0 and are traced out on saving. This holds for any system, under measurement too, and needs
    every c real and non-negative. A warning says when `levels` is too small.

    A result's `final_state` keeps the modes (system ⊗ modes), so passing the result as `rho0`
    continues the run. A state of the system alone cannot start a run after t = 0.

    >>> bath = jm.Bath(sm, jm.Lorentzian(gamma=0.5, omega=5.0), memory=jm.Pseudomode(2))
    >>> jm.Liouvillian(2.5 * sz, baths=[bath])(0.0).shape  # the qubit and the mode
    (16, 16)
    """

    levels: int = eqx.field(static=True)

    def __init__(self, levels: int) -> None:
        self.levels = as_count(levels, "levels", 2)

    def operator(
        self, t: Float[Array, ""], L: Complex[Array, "n n"], kernel: AbstractKernel | None
    ) -> Complex[Array, "n n"]:
        raise TypeError(
            "`memory` is Pseudomode, which adds a mode and has no operator O(t). Use mesolve or "
            "smesolve, or choose another memory."
        )
