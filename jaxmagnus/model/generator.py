"""What integrators and solvers may ask of a model."""

import abc
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxmagnus.algebra.packing import stacked_matrix
from jaxmagnus.algebra.quadrature import Rule
from jaxmagnus.algebra.terms import Terms
from jaxmagnus.model.detectors import counters_in
from jaxmagnus.operators.matrix import AbstractMatrix
from jaxmagnus.operators.signals import signals_in
from jaxmagnus.spaces.hermitian import Hermitian, Pair, Superoperator
from jaxmagnus.spaces.linear_map import AbstractLinearMap, AbstractSpace
from jaxmagnus.support.limits import check_memory
from jaxmagnus.support.nodes import Module
from jaxmagnus.support.tracing import complex_dtype, nodes_in, real_dtype


class AbstractGenerator(Module):
    """dρ = A(t)ρ dt + Σ_k (B_k − m_k)ρ dW_k, in the space that is integrated.

    That space need not be the user's: it may rotate, or hold extra modes. A solver calls
    `for_run` once, moves the state in with `enter`, integrates, and reads it with `leave`.
    Integrators know nothing of this.
    """

    @property
    @abc.abstractmethod
    def dim(self) -> int:
        """The size n of the states that are integrated."""

    @property
    def system_dim(self) -> int:
        """The size m of the user's states."""
        return self.dim

    @property
    @abc.abstractmethod
    def channels(self) -> int:
        """The number of measured currents."""

    @property
    def counters(self) -> int:
        """The number of photon counters."""
        return len(counters_in(self))

    @property
    def space(self) -> AbstractSpace:
        """How the integrated states are packed into real vectors."""
        return Hermitian(self.dim)

    @abc.abstractmethod
    def at(self, t: Float[Array, ""], stratonovich: bool = False) -> AbstractLinearMap:
        """A(t), or A_S = A − ½ΣB² − ΣJ: the linear Stratonovich equation between clicks."""

    @abc.abstractmethod
    def measured_at(self, t: Float[Array, ""]) -> list[AbstractMatrix]:
        """√η M of each channel, so that Bρ = measured ρ + ρ measured†."""

    def counted_at(self, t: Float[Array, ""]) -> list[AbstractMatrix]:
        """C = √η M of each counter, so that Jρ = CρC† + dark_rate · ρ."""
        return []

    def terms(self, t: Float[Array, ""], stratonovich: bool = False) -> Terms:
        """`at` in dense n × n matrices."""
        found = self.at(t, stratonovich)
        if not isinstance(found, Superoperator):
            raise TypeError(
                f"`gen` is integrated in a {type(self.space).__name__} space, where this method or "
                "tool does not work. Leave `method` out, or choose another memory."
            )
        return found.terms()

    def measured(self, t: Float[Array, ""]) -> Complex[Array, "channels n n"]:
        """`measured_at` in dense matrices."""
        matrices = [M.dense() for M in self.measured_at(t)]
        return (
            jnp.stack(matrices) if matrices else jnp.zeros((0, self.dim, self.dim), complex_dtype())
        )

    def averaged(
        self,
        times: Float[Array, " nodes"],
        weights: Float[Array, " nodes"],
        stratonovich: bool = False,
    ) -> AbstractLinearMap:
        """Σ_q weights[q] A(times[q])."""
        return jax.vmap(lambda t: self.at(t, stratonovich))(times).weighted(weights)

    def is_closed(self) -> bool:
        """Whether there is only a Hamiltonian, so that kets can be integrated."""
        return False

    def measured_parts(self) -> list[Complex[Array, "parts n n"]] | None:
        """For each channel, constant matrices whose real span always holds `measured(t)`.

        Methods pick faster kernels from their structure. None promises nothing.
        """
        return None

    def breaks(self) -> list[Float[Array, " breaks"]]:
        """Times where the generator is not smooth, in any order."""
        found = (signal.breaks() for signal in signals_in(self))
        return [times for times in found if times is not None]

    def is_piecewise_constant(self) -> bool:
        """Whether the generator is known to change only at its breaks.

        Unless its states are kets, `leave` and `lift` must then not depend on time.
        """
        return False

    def for_run(self, ts: Float[Array, " times"]) -> "AbstractGenerator":
        """The generator to integrate over `ts`: checked there, and with its memory solved.

        This runs outside compiled code, so it may raise and warn.
        """
        return self

    def enter(self, t: Float[Array, ""], rho: Complex[Array, "m m"]) -> Complex[Array, "n n"]:
        """The user's state at time t, or a `snapshot`, in the integrated space."""
        return rho

    def snapshot(self, t: Float[Array, ""], rho: Complex[Array, "n n"]) -> Complex[Array, "n n"]:
        """An integrated state in the laboratory frame with its extra modes, to continue from."""
        return rho

    def leave(self, t: Float[Array, ""], rho: Complex[Array, "n n"]) -> Complex[Array, "m m"]:
        """An integrated state at time t, in the user's space. Linear in `rho`."""
        return rho

    def lift(self, t: Float[Array, ""], X: AbstractMatrix) -> AbstractMatrix:
        """The adjoint of `leave`: Tr[lift(X) ρ] = Tr[X leave(ρ)]."""
        return X

    def embed(self, t: Float[Array, ""], X: AbstractMatrix) -> AbstractMatrix:
        """An operator of the laboratory in the integrated space, whichever frame results are in."""
        return self.lift(t, X)

    def review(self, ts: Float[Array, " times"], states: Complex[Array, "times n n"]) -> None:
        """Warn if the (mean) integrated states show that the model is out of its depth."""

    def moments(
        self, t0: Float[Array, ""], t1: Float[Array, ""], rule: Rule, stratonovich: bool = False
    ) -> Float[Array, "moments size size"]:
        """The Legendre moments of the generator over a step, as matrices on packed states."""
        samples = jax.vmap(lambda t: self.at(t, stratonovich))(rule.times(t0, t1))
        return samples.dense_sums(jnp.asarray(rule.weights))

    def check_dense(self, copies: int, remedy: str) -> None:
        """Refuse to go on if `copies` real n² × n² matrices cannot fit in memory."""
        size = self.space.size
        check_memory(
            copies * size**2 * real_dtype().itemsize,
            f"Work on dense {size} × {size} superoperators (n = {self.dim})",
            remedy,
        )

    def __call__(self, t: Any) -> Complex[Array, "n*n n*n"]:
        """A(t) as a matrix on vec(ρ), which stacks columns. It includes each detector's D[M]."""
        self.check_dense(4, "The solvers do not need this matrix.")
        return stacked_matrix(self.terms(jnp.asarray(t, real_dtype())).action())


def outline(gen: AbstractGenerator) -> AbstractLinearMap:
    """`gen.at` with shapes in place of values, which tells its structure and its cost."""
    return _at.eval_shape(gen, np.zeros((), real_dtype()))


def couplings_are_steady(gen: AbstractGenerator) -> bool:
    """Whether no L of the generator depends on time, whatever the parameters' values.

    Quadrature nodes can then share one set of pairs. Otherwise each node adds its own to every
    product, so fewer nodes are used.
    """
    return all(pair.is_steady for pair in nodes_in(outline(gen), Pair))


_at = jax.jit(lambda gen, t: gen.at(t))
