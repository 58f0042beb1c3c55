"""How a bath's memory operator O(t) is found: a choice of physics."""

import abc
from typing import Any

import equinox as eqx
from jaxtyping import Array, Complex, Float

from jaxmagnus.model.kernels import AbstractKernel
from jaxmagnus.operators.dense import Dense
from jaxmagnus.operators.matrix import AbstractMatrix
from jaxmagnus.operators.operator import Operator, as_operator
from jaxmagnus.support.inputs import as_count


class AbstractMemory(eqx.Module):
    """A model of the memory in dρ/dt = … + [L, ρO†] + [Oρ, L†]."""

    @abc.abstractmethod
    def operator(
        self, t: Float[Array, ""], L: Complex[Array, "n n"], kernel: AbstractKernel | None
    ) -> Complex[Array, "n n"]:
        """O(t), given the coupling L(t) and the bath's kernel."""

    def matrix(
        self, t: Float[Array, ""], L: AbstractMatrix, kernel: AbstractKernel | None
    ) -> AbstractMatrix:
        """The same O(t), with its structure if it has any."""
        return Dense(self.operator(t, L.dense(), kernel))


class Bare(AbstractMemory):
    """O(t) = f(t) L(t) with f = ∫₀ᵗ α, as in the paper's simulations.

    It ignores the system's own motion during the memory time, so it can be far from the physics.
    """

    def operator(
        self, t: Float[Array, ""], L: Complex[Array, "n n"], kernel: AbstractKernel | None
    ) -> Complex[Array, "n n"]:
        return self.matrix(t, Dense(L), kernel).dense()

    def matrix(
        self, t: Float[Array, ""], L: AbstractMatrix, kernel: AbstractKernel | None
    ) -> AbstractMatrix:
        assert kernel is not None
        return L.scaled(kernel.integral(t))


class Explicit(AbstractMemory):
    """The memory operator O(t) = Σ f_j(t) L_j, given by hand. It needs no kernel."""

    O: Operator

    def __init__(self, O: Any) -> None:
        self.O = as_operator(O, "O")

    def operator(
        self, t: Float[Array, ""], L: Complex[Array, "n n"], kernel: AbstractKernel | None
    ) -> Complex[Array, "n n"]:
        return self.O(t)

    def matrix(
        self, t: Float[Array, ""], L: AbstractMatrix, kernel: AbstractKernel | None
    ) -> AbstractMatrix:
        return self.O.at(t)


class AbstractEvolvingMemory(AbstractMemory):
    """A memory whose O(t) follows an equation of its own, which is solved before each run."""

    max_pieces: int | None = eqx.field(static=True)

    def __init__(self, *, max_pieces: int | None = None) -> None:
        self.max_pieces = None if max_pieces is None else as_count(max_pieces, "max_pieces")

    def operator(
        self, t: Float[Array, ""], L: Complex[Array, "n n"], kernel: AbstractKernel | None
    ) -> Complex[Array, "n n"]:
        raise TypeError(
            f"The {type(self).__name__} operator depends on the whole model and is not solved yet. "
            "Read it from the model that `gen.for_run(ts)` returns."
        )


class Redfield(AbstractEvolvingMemory):
    """Weak coupling: O = Σ_k O_k with dO_k/dt = c_k L − w_k O_k − i[H, O_k] and O_k(0) = 0.

    This is the time-dependent Redfield equation, with no secular or Markov approximation. O(t) is
    solved from t = 0 before the run, to a relative 1e-12 (1e-5 in single precision), and stored as
    polynomial pieces of about one period each. Their number grows as needed, except inside `jit`
    and `vmap`, where an error asks for `max_pieces` if the default is too few.

    >>> bath = jm.Bath(sm, jm.Lorentzian(gamma=0.5, omega=5.0), memory=jm.Redfield())
    >>> result = jm.mesolve(jm.Liouvillian(2.5 * sz, baths=[bath]), [1, 0], [0, 3])
    >>> round(float(result.states[-1, 0, 0].real), 6)
    0.235449
    """


class SelfConsistent(AbstractEvolvingMemory):
    """dO_k/dt = c_k L − w_k O_k − [iH + Σ_baths L†O, O_k]: `Redfield` with the baths' feedback.

    It is exact for an undriven qubit with L = σ₋, a linear cavity and pure dephasing. At strong
    coupling O can diverge; an error then names the time. `max_pieces` is as in `Redfield`.

    >>> bath = jm.Bath(sm, jm.Lorentzian(gamma=0.5, omega=5.0), memory=jm.SelfConsistent())
    >>> result = jm.mesolve(jm.Liouvillian(2.5 * sz, baths=[bath]), [1, 0], [0, 3])
    >>> round(float(result.states[-1, 0, 0].real), 6)
    0.151716
    """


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
