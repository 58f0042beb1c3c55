"""Checks that an operator is Hermitian, once or over a whole run."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmagnus.algebra.products import dagger, matvec
from jaxmagnus.operators.dense import Dense
from jaxmagnus.operators.matrix import AbstractMatrix
from jaxmagnus.operators.operator import Operator
from jaxmagnus.operators.signals import signals_in
from jaxmagnus.support.compiling import quick_jit
from jaxmagnus.support.guards import require
from jaxmagnus.support.tracing import complex_dtype, epsilon, evaluate_now, value_of, values_of

_SAMPLES = 512
_NOT_HERMITIAN = (
    "`H` must be finite and Hermitian, but is not at t = {time:g}. Check its signals there, "
    "and add the conjugate of every drive, as in `drive + drive.dag()`."
)


def _tolerance() -> float:
    # Wide enough for matrices that were built in single precision.
    return max(1e-6, 100 * epsilon())


def is_hermitian(matrix: Any, tolerance: float) -> Any:
    """Whether an array or a matrix equals its adjoint, relative to its size."""
    matrix = values_of(matrix)
    if isinstance(matrix, Dense):
        matrix = matrix.block
    if not isinstance(matrix, AbstractMatrix):
        matrix = value_of(matrix)
        return abs(matrix - dagger(matrix)).max() <= tolerance * abs(matrix).max()
    probe = _probe(matrix.dim)
    return abs(matrix.times(probe) - matrix.dag().times(probe)).max() <= tolerance * matrix.norm()


def _probe(n: int) -> Any:
    """One generic vector tells X from X† at the cost of a product."""
    return np.exp(1j * np.arange(n) ** 2 * 2**0.5).astype(complex_dtype())


def require_hermitian(matrix: Any, name: str) -> Any:
    """`matrix` itself if it is Hermitian."""
    remedy = "Add the missing conjugate terms"
    remedy += ", and put losses in `jump_ops`." if name == "H" else "."
    return require(
        matrix, is_hermitian(matrix, _tolerance()), f"`{name}` must be Hermitian. {remedy}"
    )


def require_hermitian_during(
    H: Operator, ts: Float[Array, " times"], message: str = _NOT_HERMITIAN
) -> Operator:
    """`H` itself if it is finite and Hermitian across the run and inside every pulse."""
    ok, time = evaluate_now(_hermitian_during, H, ts)
    if not H.signals:
        return require(H, ok, message, time=time)
    # What a check at run time rides on is unknown afterwards, so edges and the constant stay off.
    return Operator(H.constant, H.signals, require(H.matrices, ok, message, time=time), H.dims)


@quick_jit
def _hermitian_during(
    H: Operator, ts: Float[Array, " times"]
) -> tuple[Bool[Array, ""], Float[Array, ""]]:
    # Irrational fractions, so that no periodic signal is sampled only at its zeros.
    fractions = np.sort(np.arange(1, _SAMPLES + 1) * (5**0.5 - 1) / 2 % 1)
    times = [ts[0] + (ts[-1] - ts[0]) * jnp.asarray(fractions)]
    for breaks in (signal.breaks() for signal in signals_in(H)):
        if breaks is not None:
            breaks = jnp.clip(breaks, ts[0], ts[-1])
            times.append((breaks[1:] + breaks[:-1]) / 2)
    samples = jnp.concatenate(times)
    probe, parts = _probe(H.dim), H.formats()
    forward = jnp.stack([X.times(probe) for X in parts])
    backward = jnp.stack([X.dag().times(probe) for X in parts])
    norms = jnp.stack([X.norm() for X in parts])

    def check(t: Array) -> Array:
        weights = H.weights(t)
        defect = jnp.abs(matvec(forward.T, weights) - matvec(backward.T, weights.conj())).max()
        return defect <= _tolerance() * (jnp.abs(weights) * norms).sum()

    ok = jax.vmap(check)(samples) if H.dim <= 1024 else jax.lax.map(check, samples)
    return ok.all(), samples[jnp.argmin(ok)]
