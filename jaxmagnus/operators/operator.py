"""Time-dependent operators: a constant matrix plus matrices weighted by signals."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxmagnus.operators.functions import as_signal
from jaxmagnus.operators.signals import AbstractSignal, Conjugate
from jaxmagnus.support.inputs import as_array, as_matrix
from jaxmagnus.support.tracing import complex_dtype, namespace, nodes_in, real_dtype, to_jax


class Operator(eqx.Module):
    """X(t) = constant + Σ_j signals[j](t) matrices[j]. Build one with `modulated` and `+`."""

    constant: Complex[Array, "n n"]
    signals: tuple[AbstractSignal, ...] = ()
    matrices: tuple[Complex[Array, "n n"], ...] = ()

    # NumPy and SciPy then leave `array + operator` to `__radd__`.
    __array_ufunc__ = None
    __array_priority__ = 1000

    @property
    def dim(self) -> int:
        """The size n of the matrix."""
        return self.constant.shape[-1]

    def __call__(self, t: Any) -> Complex[Array, "n n"]:
        """The matrix at time t."""
        t = jnp.asarray(t, real_dtype())
        pairs = zip(self.signals, self.matrices, strict=True)
        return sum((signal.at(t) * matrix for signal, matrix in pairs), self.constant)

    def weights(self, t: Float[Array, ""]) -> Complex[Array, " parts"]:
        """The weight of each of `parts()` at time t."""
        return jnp.stack([1, *(signal.at(t) for signal in self.signals)], dtype=complex_dtype())

    def parts(self) -> Complex[Array, "parts n n"]:
        """The constant, then the modulated matrices."""
        parts = (self.constant, *self.matrices)
        return to_jax(namespace(parts).stack(parts))

    def transform(self, linear_map: Any) -> "Operator":
        """Apply a linear map to every matrix. Known matrices reach it as NumPy arrays."""

        def apply(matrix: Array) -> Array:
            return to_jax(linear_map(namespace(matrix).asarray(matrix)))

        return Operator(apply(self.constant), self.signals, tuple(map(apply, self.matrices)))

    def dag(self) -> "Operator":
        """The adjoint X(t)†, with conjugated signals."""
        adjoint = self.transform(lambda matrix: matrix.conj().T)
        return Operator(adjoint.constant, tuple(map(Conjugate, self.signals)), adjoint.matrices)

    def __add__(self, other: Any) -> "Operator":
        if isinstance(other, int | float) and other == 0:
            return self  # the start of `sum`
        other = as_operator(other, "operator")
        if other.dim != self.dim:
            raise ValueError(
                f"Cannot add operators of shapes {self.constant.shape} and "
                f"{other.constant.shape}. Build both on the same space."
            )
        constant = namespace(self.constant, other.constant).add(self.constant, other.constant)
        return Operator(
            to_jax(constant), self.signals + other.signals, self.matrices + other.matrices
        )

    __radd__ = __add__

    def __mul__(self, factor: Any) -> "Operator":
        factor = as_array(factor, "factor")
        if factor.ndim:
            raise TypeError(
                f"An operator can only be multiplied by a number, not by shape {factor.shape}. "
                "Multiply the matrices before jm.modulated."
            )
        return self.transform(lambda matrix: namespace(matrix, factor).multiply(matrix, factor))

    __rmul__ = __mul__

    def __truediv__(self, divisor: Any) -> "Operator":
        return self * (1 / divisor)

    def __neg__(self) -> "Operator":
        return self * -1

    def __sub__(self, other: Any) -> "Operator":
        return self + -as_operator(other, "operator")

    def __rsub__(self, other: Any) -> "Operator":
        return -self + other


def modulated(signal: Any, matrix: Any, *, edges: Any = None) -> Operator:
    """The operator signal(t) × matrix. Add arrays and other operators to it with `+`.

    `signal` is a `PiecewiseConstant`, `Spline` or `Fourier`, or any f(t) written with
    `jax.numpy`. `edges` names the times where such a function jumps or has a kink, so that no
    step crosses them. `X.dag()` is the adjoint, as in `drive + drive.dag()`.

    >>> H = sz + jm.modulated(jnp.cos, sx)
    >>> H(0.0).real.tolist()
    [[1.0, 1.0], [1.0, -1.0]]
    """
    signal, matrix = as_signal(signal, edges), as_matrix(matrix, "matrix")
    return Operator(to_jax(np.zeros(matrix.shape, complex)), (signal,), (matrix,))


def as_operator(value: Any, name: str) -> Operator:
    """An operator as it is, or any matrix as a constant one."""
    if isinstance(value, Operator):
        return value
    if callable(value) and not hasattr(value, "shape"):
        raise TypeError(
            f"`{name}` must be a matrix, but got a {type(value).__name__}. For time dependence, "
            "write it as matrix + jm.modulated(signal, matrix)."
        )
    return Operator(as_matrix(value, name))


def operators_in(tree: Any) -> list[Operator]:
    """The operators inside a model."""
    return nodes_in(tree, Operator)


def check_size(operator: Operator, name: str, dim: int, reference: str = "H") -> Operator:
    """`operator` itself if it is dim × dim, like `reference`."""
    if operator.dim != dim:
        raise ValueError(
            f"`{name}` has shape {operator.constant.shape}, but `{reference}` has shape "
            f"{(dim, dim)}. Build every operator on the same space."
        )
    return operator
