"""Checks that an operator is Hermitian, once or over a whole run."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from jaxmagnus.algebra.products import dagger, matmul, matvec
from jaxmagnus.operators.operator import Operator
from jaxmagnus.operators.signals import signals_in
from jaxmagnus.support.guards import require
from jaxmagnus.support.tracing import epsilon, evaluate_now, value_of

_SAMPLES = 512
_NOT_HERMITIAN = (
    "`H` must be finite and Hermitian, but is not at t = {time:g}. Check its signals there, "
    "and add the conjugate of every drive, as in `drive + drive.dag()`."
)


def _tolerance() -> float:
    # Wide enough for matrices that were built in single precision.
    return max(1e-6, 100 * epsilon())


def is_hermitian(matrix: Any, tolerance: float) -> Any:
    """Whether a matrix equals its adjoint, relative to its largest entry."""
    matrix = value_of(matrix)
    return abs(matrix - dagger(matrix)).max() <= tolerance * abs(matrix).max()


def require_hermitian(matrix: Complex[Array, "n n"], name: str) -> Complex[Array, "n n"]:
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
    return Operator(require(H.constant, ok, message, time=time), H.signals, H.matrices)


@eqx.filter_jit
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
    weights = jax.vmap(H.weights)(samples)
    # One generic vector tells H from H† at a cost of n, not n², per sample.
    probe = jnp.asarray(np.exp(1j * np.arange(H.dim) ** 2 * 2**0.5))
    forward, backward = matvec(H.parts(), probe), matvec(dagger(H.parts()), probe)
    defect = jnp.abs(matmul(weights, forward) - matmul(weights.conj(), backward)).max(axis=1)
    scale = matvec(jnp.abs(weights), jnp.abs(H.parts()).sum(axis=-1).max(axis=-1))
    ok = defect <= _tolerance() * scale
    return ok.all(), samples[jnp.argmin(ok)]
