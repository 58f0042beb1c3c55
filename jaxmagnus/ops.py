"""Operators and states to build models from. Operators keep their bands and their tensor dims.

They combine with `+`, `-`, `@`, `**`, numbers (traced ones too) and `.dag()`. `X()` is the dense
matrix. Kets are plain arrays. For a spin or a qubit, index 0 is the highest level.

>>> a = jm.ops.tensor(jm.ops.identity(2), jm.ops.destroy(20))
>>> H = 0.3 * a.dag() @ a + a + a.dag()
>>> H.dims, H().shape
((2, 20), (40, 40))
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, overload

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from jaxmagnus.backends.tracing import is_traced, namespace, to_jax
from jaxmagnus.operators.banded import Banded, lowering
from jaxmagnus.operators.dims import dims_of
from jaxmagnus.operators.operator import Operator, as_operator, is_ket
from jaxmagnus.operators.structure import structured, widened
from jaxmagnus.support.inputs import as_array, as_complex, as_count
from jaxmagnus.types import ScalarLike, StateLike, TimeOperatorLike

__all__ = [
    "basis",
    "coherent",
    "create",
    "destroy",
    "identity",
    "number",
    "operator",
    "ptrace",
    "sigmam",
    "sigmap",
    "sigmax",
    "sigmay",
    "sigmaz",
    "spin",
    "tensor",
]


def operator(matrix: TimeOperatorLike) -> Operator:
    """Any matrix as an operator, with its structure and dims found.

    Wrap a matrix in this before multiplying it by a traced number, which would hide its zeros.

    Args:
        matrix: a matrix (n, n) of NumPy, JAX, SciPy, QuTiP or dynamiqs.

    Returns:
        The same matrix as an operator (n, n).

    Examples:
        >>> X = jm.ops.operator(np.diag([1.0, 2.0, 3.0]))
        >>> (X @ X)().real.diagonal().tolist()
        [1.0, 4.0, 9.0]
    """
    X = as_operator(matrix, "matrix")
    return Operator(structured(X.constant), X.signals, tuple(map(structured, X.matrices)), X.dims)


def identity(n: int) -> Operator:
    """The n × n identity.

    Args:
        n: the number of levels.

    Returns:
        An operator (n, n).

    Examples:
        >>> jm.ops.identity(2)().real.tolist()
        [[1.0, 0.0], [0.0, 1.0]]
    """
    return _diagonal(np.ones(as_count(n, "n")))


def destroy(n: int) -> Operator:
    """An oscillator's a|k⟩ = √k |k − 1⟩, on the levels 0 to n − 1.

    Args:
        n: the number of levels.

    Returns:
        An operator (n, n).

    Examples:
        >>> (jm.ops.destroy(5) @ jm.ops.basis(5, 4)).real.tolist()
        [0.0, 0.0, 0.0, 2.0, 0.0]
    """
    return Operator(lowering(as_count(n, "n")))


def create(n: int) -> Operator:
    """a†|k⟩ = √(k + 1) |k + 1⟩, the adjoint of `destroy(n)`.

    Args:
        n: the number of levels.

    Returns:
        An operator (n, n).

    Examples:
        >>> (jm.ops.create(3) @ jm.ops.basis(3, 0)).real.tolist()
        [0.0, 1.0, 0.0]
    """
    return destroy(n).dag()


def number(n: int) -> Operator:
    """a†a = diag(0, 1, …, n − 1).

    Args:
        n: the number of levels.

    Returns:
        An operator (n, n).

    Examples:
        >>> jm.ops.number(3)().real.diagonal().tolist()
        [0.0, 1.0, 2.0]
    """
    return _diagonal(np.arange(as_count(n, "n")))


@overload
def spin(j: float, axis: str) -> Operator: ...
@overload
def spin(j: float, axis: None = None) -> tuple[Operator, Operator, Operator]: ...
def spin(j: float, axis: str | None = None) -> Operator | tuple[Operator, Operator, Operator]:
    """The components of a spin j, on the 2j + 1 levels from m = j down to −j.

    Args:
        j: one of 0, 1/2, 1, 3/2, …
        axis: "x", "y", "z", "+" or "-".

    Returns:
        That component (2j + 1, 2j + 1), or with no `axis` the three operators (Jx, Jy, Jz).

    Examples:
        >>> jm.ops.spin(1, "z")().real.diagonal().tolist()
        [1.0, 0.0, -1.0]
    """
    if not isinstance(j, int | float | np.number) or j < 0 or (2 * j) % 1:
        raise ValueError(f"`j` must be one of 0, 1/2, 1, 3/2, …, but is {j!r}.")
    m = j - np.arange(int(2 * j) + 1)
    up = Operator(Banded.from_diagonals(m.size, {1: np.sqrt(j * (j + 1) - m * (m - 1))}))
    down = up.dag()
    axes = {"x": (up + down) / 2, "y": (up - down) / 2j, "z": _diagonal(m), "+": up, "-": down}
    if axis is not None and axis not in axes:
        raise ValueError(f"`axis` must be one of {list(axes)}, but is {axis!r}.")
    return (axes["x"], axes["y"], axes["z"]) if axis is None else axes[axis]


def sigmax() -> Operator:
    """Pauli's σx = σ₊ + σ₋.

    Returns:
        An operator (2, 2).

    Examples:
        >>> jm.ops.sigmax()().real.tolist()
        [[0.0, 1.0], [1.0, 0.0]]
    """
    return 2 * spin(0.5, "x")


def sigmay() -> Operator:
    """Pauli's σy = −i(σ₊ − σ₋).

    Returns:
        An operator (2, 2).

    Examples:
        >>> jm.ops.sigmay()().imag.tolist()
        [[0.0, -1.0], [1.0, 0.0]]
    """
    return 2 * spin(0.5, "y")


def sigmaz() -> Operator:
    """Pauli's σz = diag(1, −1).

    Returns:
        An operator (2, 2).

    Examples:
        >>> jm.ops.sigmaz()().real.tolist()
        [[1.0, 0.0], [0.0, -1.0]]
    """
    return 2 * spin(0.5, "z")


def sigmap() -> Operator:
    """σ₊, which takes index 1 to the excited index 0.

    Returns:
        An operator (2, 2).

    Examples:
        >>> jm.ops.sigmap()().real.tolist()
        [[0.0, 1.0], [0.0, 0.0]]
    """
    return spin(0.5, "+")


def sigmam() -> Operator:
    """σ₋, which takes the excited index 0 to index 1.

    Returns:
        An operator (2, 2).

    Examples:
        >>> jm.ops.sigmam()().real.tolist()
        [[0.0, 0.0], [1.0, 0.0]]
    """
    return spin(0.5, "-")


def basis(n: int, k: int = 0) -> Complex[Array, " n"]:
    """The ket |k⟩.

    Args:
        n: the number of levels.
        k: the level, from 0 to n − 1.

    Returns:
        A ket (n,).

    Examples:
        >>> jm.ops.basis(3, 1).real.tolist()
        [0.0, 1.0, 0.0]
    """
    n, k = as_count(n, "n"), as_count(k, "k", 0)
    if k >= n:
        raise ValueError(f"`k` is {k}, but the levels of `n` = {n} end at {n - 1}. Raise `n`.")
    return to_jax((np.arange(n) == k).astype(complex))


def coherent(n: int, alpha: ScalarLike) -> Complex[Array, " n"]:
    """The ket ∝ Σ_k alpha^k / √k! |k⟩ on n levels, normalised after the cut.

    Args:
        n: the number of levels.
        alpha: the complex amplitude.

    Returns:
        A ket (n,).

    Examples:
        >>> round(float(abs(jm.ops.coherent(30, 1.0)[0]) ** 2), 6)  # 1/e
        0.367879
    """
    n, alpha = as_count(n, "n"), as_array(alpha, "alpha")
    if alpha.ndim:
        raise ValueError(f"`alpha` must be one number, but has shape {alpha.shape}. Use jax.vmap.")
    lib = namespace(alpha)
    # Products run outwards from the fullest level, so that none overflows.
    ratios = lib.asarray(alpha) / lib.sqrt(lib.arange(1, n))
    rises = abs(ratios) > 1
    steep = lib.where(rises, ratios, 1)
    below = lib.append(lib.cumprod(1 / abs(steep[::-1]))[::-1], 1)
    ket = below * lib.append(1, lib.cumprod(lib.where(rises, steep / abs(steep), ratios)))
    return as_complex(ket / lib.sqrt((ket * ket.conj()).real.sum()))


def tensor(*factors: TimeOperatorLike | StateLike) -> Any:
    """The tensor product X₁ ⊗ X₂ ⊗ … of operators, or of kets.

    Args:
        *factors: operators (n_k, n_k) or kets (n_k,), one by one or in a list.

    Returns:
        An operator that knows its `dims`, or a ket. Its size is the product of the n_k.

    Examples:
        >>> jm.ops.tensor(jm.ops.sigmaz(), jm.ops.destroy(3)).dims
        (2, 3)
        >>> jm.ops.tensor(jm.ops.basis(2, 1), jm.ops.basis(2, 0)).real.tolist()
        [0.0, 0.0, 1.0, 0.0]
    """
    if len(factors) == 1 and isinstance(factors[0], list | tuple):
        factors = tuple(factors[0])
    kinds = {is_ket(factor) for factor in factors}
    if len(kinds) != 1:
        raise ValueError("`factors` must be one or more operators, or one or more kets, not a mix.")
    if kinds == {True}:
        kets = [as_array(ket, "factors") for ket in factors]
        lib = namespace(kets)
        return as_complex(functools.reduce(lib.kron, (lib.asarray(ket).ravel() for ket in kets)))
    return functools.reduce(_kron, map(operator, factors))


def ptrace(
    state: StateLike, keep: int | Sequence[int], dims: Sequence[int] | None = None
) -> Complex[Array, "..."]:
    """The partial trace over all the factors but `keep`.

    Args:
        state: one ket (n,), or density matrices (…, n, n).
        keep: the index of a factor, or several in rising order.
        dims: the sizes of all factors, such as `H.dims` or `result.dims`. A state of QuTiP or
            dynamiqs brings its own.

    Returns:
        The density matrices (…, m, m) of the kept factors.

    Examples:
        >>> jm.ops.ptrace(np.array([1, 0, 0, 1]) / 2**0.5, 0, dims=(2, 2)).real.round(6).tolist()
        [[0.5, 0.0], [0.0, 0.5]]
    """
    dims, rho = tuple(dims or dims_of(state) or ()), as_complex(as_array(state, "state"))
    if is_ket(rho):
        rho = jnp.outer(rho, rho.conj())
    if rho.shape[-2:] != (math.prod(dims),) * 2 or not dims:
        raise ValueError(
            f"`dims` is {dims or None}, but `state` has shape {rho.shape}. Pass the sizes of all "
            "factors, whose product is that of the state."
        )
    kept = [as_count(k, "keep", 0) for k in np.atleast_1d(keep).tolist()]
    if kept != sorted(set(kept)) or not kept or kept[-1] >= len(dims):
        raise ValueError(f"`keep` must be rising indices below {len(dims)}, but is {keep!r}.")
    batch, count = rho.shape[:-2], len(dims)
    rho = rho.reshape(*batch, *dims, *dims)
    for k in sorted(set(range(count)) - set(kept), reverse=True):
        rho, count = jnp.trace(rho, axis1=len(batch) + k, axis2=len(batch) + count + k), count - 1
    size = math.prod(dims[k] for k in kept)
    return rho.reshape(*batch, size, size)


def _diagonal(values: np.ndarray) -> Operator:
    return Operator(Banded.from_diagonals(values.size, {0: values}))


def _kron(X: Operator, Y: Operator) -> Operator:
    dims = (*(X.dims or (X.dim,)), *(Y.dims or (Y.dim,)))

    def widen(Z: Operator, before: int, after: int) -> Operator:
        constant, *matrices = (widened(matrix, before, after) for matrix in Z.formats())
        return Operator(constant, Z.signals, tuple(matrices), dims)

    factors = [(X, 1, Y.dim), (Y, X.dim, 1)]
    needed = [factor for factor in factors if not _is_identity(factor[0])] or factors[:1]
    return functools.reduce(Operator.__matmul__, (widen(*factor) for factor in needed))


def _is_identity(X: Operator) -> bool:
    matrix = X.constant
    if X.signals or not isinstance(matrix, Banded) or is_traced(matrix):
        return False
    return matrix.is_diagonal() and bool((matrix.diagonal() == 1).all())
