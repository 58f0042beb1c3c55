"""What the arguments of public functions may be. Shapes are given with each argument.

A number or an array is *traced* while `jax.jit`, `jax.vmap` or `jax.grad` stands in for its value.
Each of these types may be traced. An argument marked `int` or `float` may not.
"""

from collections.abc import Callable, Sequence
from typing import Any, Protocol, TypeAlias

import jax
import numpy as np

__all__ = [
    "ArrayLike",
    "Environment",
    "Key",
    "OperatorLike",
    "ScalarLike",
    "SignalLike",
    "StateLike",
    "TimeOperatorLike",
    "TimesLike",
]


class HasShape(Protocol):
    """An array, or a matrix of this library, SciPy, QuTiP or dynamiqs."""

    @property
    def shape(self) -> tuple[int, ...]: ...


class Environment(Protocol):
    """A bosonic environment of QuTiP's, such as `DrudeLorentzEnvironment`, fitted or not."""

    def spectral_density(self, w: Any) -> Any: ...


ScalarLike: TypeAlias = complex | np.number | np.ndarray | jax.Array
"""One number: from Python, or a NumPy or JAX array with no axes."""

ArrayLike: TypeAlias = ScalarLike | Sequence[Any]
"""Numbers in a NumPy or JAX array, or in nested lists."""

TimesLike: TypeAlias = np.ndarray | jax.Array | Sequence[Any]
"""Real times in rising order, with shape (times,)."""

OperatorLike: TypeAlias = HasShape | Sequence[Any]
"""A constant matrix (n, n): from `jm.ops`, a NumPy or JAX array, nested lists, a SciPy sparse
matrix, a `qutip.Qobj` or a dynamiqs `QArray`."""

TimeOperatorLike: TypeAlias = HasShape | Sequence[Any]
"""An `OperatorLike`, or one that depends on time: a sum with `jm.modulated` terms, QuTiP's
`[H0, [H1, f]]` or `QobjEvo`, or dynamiqs' `modulated`, `pwc` and their sums."""

StateLike: TypeAlias = HasShape | Sequence[Any]
"""A ket (n,) or (n, 1), or a density matrix (n, n), in any container that an operator may have."""

SignalLike: TypeAlias = Callable[..., Any]
"""A real or complex function of time: `PiecewiseConstant`, `Spline`, `Fourier`, their sums and
products, or any f(t)."""

Key: TypeAlias = jax.Array
"""The seed of the random numbers, as made by `jax.random.key(0)`."""
