"""Quadrature rules on a step, and the Legendre moments they give."""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import legendre

from jaxmagnus.backends import lax, xp
from jaxmagnus.backends.tracing import real_dtype


class Rule(NamedTuple):
    """Nodes in [0, 1], and for each k the weights of a_k = (2k+1) ∫ P_k(2x−1) A(x) dx.

    Build a rule where it is used: JAX 0.10 remembers the precision in which it first met an array.
    """

    nodes: Float[np.ndarray, " nodes"]
    weights: Float[np.ndarray, "moments nodes"]

    def times(self, t0: Float[Array, ""], t1: Float[Array, ""]) -> Float[Array, " nodes"]:
        """The nodes in [t0, t1). None may round to t1, where the next piece of a pulse begins."""
        times = t0 + (t1 - t0) * xp.asarray(self.nodes)
        start, end, fixed = lax.stop_gradient((t0, t1, times))
        last = xp.nextafter(xp.asarray(end, real_dtype()), -xp.inf)
        inside = xp.maximum(start, xp.minimum(fixed, last))
        return inside + (times - fixed)


def gauss(nodes: int, moments: int = 1) -> Rule:
    """The Gauss-Legendre rule."""
    return Rule(*map(np.copy, _gauss(nodes, moments)))


def lobatto(nodes: int, moments: int = 1) -> Rule:
    """The Gauss-Lobatto rule. It includes both ends, so no jump can hide beside them."""
    return Rule(*map(np.copy, _lobatto(nodes, moments)))


@functools.cache
def _gauss(nodes: int, moments: int) -> Rule:
    return _rule(*legendre.leggauss(nodes), moments)


@functools.cache
def _lobatto(nodes: int, moments: int) -> Rule:
    polynomial = legendre.Legendre.basis(nodes - 1)
    points = np.concatenate([[-1.0], polynomial.deriv().roots().real, [1.0]])
    return _rule(points, 2 / (nodes * (nodes - 1) * polynomial(points) ** 2), moments)


def _rule(points: np.ndarray, weights: np.ndarray, moments: int) -> Rule:
    scale = 2 * np.arange(moments)[:, None] + 1
    return Rule((points + 1) / 2, scale * legendre.legvander(points, moments - 1).T * weights / 2)
