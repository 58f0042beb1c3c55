"""Samples of a time-dependent operator across a run, for the checks that come before it."""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxmagnus.algebra.products import matmul
from jaxmagnus.backends import lax, xp
from jaxmagnus.backends.programs import compiled
from jaxmagnus.backends.tracing import (
    complex_dtype,
    epsilon,
    evaluate_now,
    is_traced,
    namespace,
    real_dtype,
    value_of,
    values_of,
)
from jaxmagnus.operators.operator import Operator
from jaxmagnus.operators.signals import signals_in

# Irrational fractions of the run, so that no periodic signal is sampled only at its zeros.
SPREAD = 512
_FRACTIONS = np.sort(np.arange(1, SPREAD + 1) * (5**0.5 - 1) / 2 % 1)


class Survey(NamedTuple):
    """X(t) at `SPREAD` times across the run, and then in the middle of every pulse."""

    times: Float[Array, " samples"]
    weights: Complex[Array, "samples parts"]
    norms: Float[Array, " parts"]
    # The size of X(t) − X(t)†.
    defects: Float[Array, " samples"]
    # How far the weights move within the round-off of the time.
    blurs: Float[Array, "samples parts"] | None


def survey(X: Operator, ts: Float[Array, " times"], *, with_blurs: bool = False) -> Survey:
    """The samples, known now if X and `ts` are. They have no derivatives."""
    X, times = values_of(X), value_of(ts)
    ends = namespace(times).stack([times[0], times[-1]])
    # Single precision will ask for the blurs anyway, and one program then serves both checks.
    with_blurs = with_blurs | (real_dtype() == np.float32 and not is_traced((X, ends)))
    return jax.tree.map(value_of, evaluate_now(_SURVEYS[with_blurs], X, ends))


def probe(n: int) -> Any:
    """One generic vector tells X from X† at the cost of a product."""
    return np.exp(1j * np.arange(n) ** 2 * 2**0.5).astype(complex_dtype())


def _survey(X: Operator, ends: Float[Array, " 2"], with_blurs: bool) -> Survey:
    pieces = [ends[0] + (ends[1] - ends[0]) * _FRACTIONS.astype(ends.dtype)]
    for breaks in (signal.breaks() for signal in signals_in(X)):
        if breaks is not None:
            breaks = xp.clip(breaks, ends[0], ends[1])
            pieces.append((breaks[1:] + breaks[:-1]) / 2)
    times, blurs = xp.concatenate(pieces), None
    if with_blurs:
        # A time is rounded by up to εt/2. Of two differences, the smaller has met no pulse edge.
        nearby = times[None] * (1 + 4 * epsilon() * np.array([[0], [-1], [1]], times.dtype))
        weights, *sides = X.weights_at_each(nearby.ravel()).reshape(3, times.size, -1)
        blurs = xp.minimum(*(xp.abs(side - weights) for side in sides)) / 8
    else:
        weights = X.weights_at_each(times)
    vector, parts = probe(X.dim), X.formats()
    forward = xp.stack([part.times(vector) for part in parts])
    backward = xp.stack([part.dag().times(vector) for part in parts])

    def defect(w: Complex[Array, "samples parts"]) -> Float[Array, " samples"]:
        # In this form a large Hermitian part cancels exactly, and hides no small one.
        return xp.abs(matmul(w, forward - backward) + matmul(w - w.conj(), backward)).max(axis=1)

    defects = defect(weights) if X.dim <= 1024 else lax.map(defect, weights[:, None])[:, 0]
    return Survey(times, weights, xp.stack([part.norm() for part in parts]), defects, blurs)


_SURVEYS = {flag: compiled(functools.partial(_survey, with_blurs=flag)) for flag in (False, True)}
