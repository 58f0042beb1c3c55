"""The steps of the splitting, averaged over the noise.

A kick is exp(Σ_k w_k B_k), with independent w_k ~ N(0, h/2) in the linear equation. Its mean is
exp(h/4 · ΣB²). So the mean state takes the drifts D of `split_magnus.py` and these mean kicks K̄:

    ρ → D K̄ D K̄ D ρ    with currents,        ρ → D ρ    without.

That is a second-order scheme for the master equation, with the splitting's own errors in it. The
mean ΔY is h Tr Bρ, averaged over the states before and after both kicks. Counters must have zero
efficiency here, which leaves their clicks in the drift.

One state is cheap to step, so compiling would be nearly all the cost. The programs here are short,
and SciPy takes the dense exponentials.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, Float, Int

from jaxmagnus.algebra.packing import pack
from jaxmagnus.algebra.products import matmul
from jaxmagnus.algebra.quadrature import gauss
from jaxmagnus.methods.sde.split_magnus import drift_knots
from jaxmagnus.model.generator import AbstractGenerator
from jaxmagnus.operators.banded import Banded
from jaxmagnus.operators.matrix import add_up
from jaxmagnus.spaces.hermitian import Pair, Superoperator
from jaxmagnus.spaces.linear_map import AbstractLinearMap
from jaxmagnus.support.compiling import quick_jit

Times = Float[Array, " steps"]


class DenseSteps(NamedTuple):
    """For each step, the matrix that takes the state through it, and what gives its currents."""

    matrices: Float[np.ndarray, "steps size size"]
    # Rows for Tr ρ and each Tr B_kρ, at the four places where the currents are read.
    moments: Float[np.ndarray, "steps 4 1+channels size"]


def dense_steps(gen: AbstractGenerator, t0: Times, h: Times, count: int) -> DenseSteps:
    """The first `count` of the steps of length h from t0, as matrices."""
    drifts, kicks, rows = (np.asarray(x, float)[:count] for x in _dense_stages(gen, t0, h))
    drifts, moments = scipy.linalg.expm(drifts), []
    product = drifts[:, 0]
    for stage in range(kicks.shape[1]):
        kicked = scipy.linalg.expm(kicks[:, stage]) @ product
        moments += [rows[:, stage] @ product, rows[:, stage] @ kicked]
        product = drifts[:, stage + 1] @ kicked
    return DenseSteps(product, np.stack(moments, 1) if moments else rows)


@quick_jit
def _dense_stages(gen: AbstractGenerator, t0: Times, h: Times) -> tuple[Array, Array, Array]:
    def stages(t0: Array, h: Array) -> tuple[Array, Array, Array]:
        starts, lengths = _drift_spans(gen, t0, h)
        drifts = jax.vmap(lambda t, length: _drift(gen, t, length).dense())(starts, lengths)
        if not gen.channels:
            return drifts, drifts[:0], drifts[:0, :1]
        kicks = jax.vmap(lambda t: _mean_kick(gen, t, h).dense())(starts[1:])
        return drifts, kicks, jax.vmap(lambda t: _moment_rows(gen, t))(starts[1:])

    return jax.vmap(stages)(t0, h)


@quick_jit
def series_steps(
    gen: AbstractGenerator, t0: Times, h: Times, count: Int[Array, ""], x: Float[Array, " size"]
) -> tuple[Float[Array, "steps size"], Float[Array, "steps 4 1+channels"]]:
    """The state after each of the first `count` steps, and its moments, with no dense matrix."""
    starts, lengths = jax.vmap(lambda t0, h: _drift_spans(gen, t0, h))(t0, h)
    drifts = starts.shape[1]

    def kick(x: Array, moments: Array, step: Array, stage: Array) -> tuple[Array, Array]:
        t = starts[step, stage + 1]
        kicked = _mean_kick(gen, t, h[step]).exponential_times(x)
        found = matmul(jnp.stack([x, kicked]), _moment_rows(gen, t).T)
        return kicked, moments.at[step, stage].set(found)

    def advance(i: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        (x, moments, states), step, stage = carry, i // drifts, i % drifts
        x = _drift(gen, starts[step, stage], lengths[step, stage]).exponential_times(x)
        if gen.channels:
            x, moments = jax.lax.cond(
                stage < 2, kick, lambda *own: own[:2], x, moments, step, stage
            )
        return x, moments, states.at[step].set(x)

    blank = jnp.zeros((h.size, drifts - 1, 2, 1 + gen.channels)), jnp.zeros((h.size, x.size))
    _, moments, states = jax.lax.fori_loop(0, count * drifts, advance, (x, *blank))
    return states, moments.reshape(h.size, 2 * (drifts - 1), 1 + gen.channels)


def _drift_spans(gen: AbstractGenerator, t0: Array, h: Array) -> tuple[Array, Array]:
    """The start and the length of each drift of a step. The lengths are not rounded with t0."""
    offsets = drift_knots(jnp.zeros_like(h), h)[:: 1 if gen.channels else 3]
    return t0 + offsets[:-1], jnp.diff(offsets)


def _drift(gen: AbstractGenerator, start: Array, length: Array) -> AbstractLinearMap:
    """The exponent ∫A_S dt of a drift."""
    if gen.is_piecewise_constant():
        return gen.at(start + length / 2, True).scaled(length)
    rule = gauss(4)
    weights = length * jnp.asarray(rule.weights[0])
    return gen.averaged(rule.times(start, start + length), weights, True)


def _mean_kick(gen: AbstractGenerator, t: Array, h: Array) -> AbstractLinearMap:
    """The exponent h/4 · ΣB² of K̄, where ½B²ρ = MρM† + ½(M²ρ + ρM†²)."""
    measured = gen.measured_at(t)
    squares = add_up([M @ M for M in measured]).scaled(-0.5)
    pairs = tuple(Pair(M, M.scaled(0.5), False) for M in measured)
    return gen.space.lifted(Superoperator(Banded({}, gen.dim), squares, pairs)).scaled(h / 2)


def _moment_rows(gen: AbstractGenerator, t: Array) -> Float[Array, "1+channels size"]:
    """The rows whose products with a packed state are Tr ρ and each Tr B_kρ."""
    M = gen.measured(t)
    operators = jnp.concatenate([jnp.eye(gen.dim, dtype=M.dtype)[None], M + M.conj().mT])
    # Only the first member of a hierarchy enters.
    return jnp.pad(pack(operators), ((0, 0), (0, gen.space.size - gen.dim**2)))
