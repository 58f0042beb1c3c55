"""The exact means of a run whose control is u = gain × what one detector read in the last period.

A current's reading is z = ΔY/√h. Its bin map is Φ(z) = Σ_α D_α He_α(z), where D_α is the
coefficient of x^α in the propagator of A + xB/√h. A counter's reading is its count k, with the map
Σ_α D_α C(α, k) (−1)^(α−k) and the D_α of A + xJ. The mean state is carried as one part for each
reading: a count, or a Gauss-Hermite node of z.
"""

import itertools

import numpy as np
from numpy.polynomial import hermite_e
from scipy.special import comb

from tests.random_models.equation import evolve

_TERMS = 14


def loop_means(equation):
    """The mean states, and the mean ΔY, counts and ∫u dt of each bin."""
    model, loop = equation.model, equation.model.loop
    readings, shares, read = _readings(equation)
    controls, turn = loop.gain * readings, equation.commutator(loop.control)
    rates = np.array([equation.trace @ X for X in equation.kicks + equation.clicks])
    shape = _TERMS, equation.size, len(readings)

    def field(t, x):
        parts = x[: np.prod(shape)].reshape(shape)
        change = equation.matrix(t) @ parts + controls * (turn @ parts)
        change[1:] += read @ parts[:-1]
        means = rates @ parts[0].sum(axis=1), equation.trace @ parts[0] @ controls
        return np.hstack([change.ravel(), *means])

    # Until the first value arrives, all of the state is in the part with u = 0.
    parts, totals = np.outer(equation.start(), readings == 0), np.zeros(len(rates) + 1)
    found = {model.ts[0]: (equation.start(), totals)}
    for t0, t1 in itertools.pairwise([*np.arange(0, model.ts[-1], loop.period), model.ts[-1]]):
        times = np.unique([t0, *model.ts[(t0 < model.ts) & (model.ts < t1)], t1])
        start = np.hstack([parts.ravel(), np.zeros((_TERMS - 1) * parts.size), totals])
        for t, x in zip(times, evolve(field, start, times, model.signal, rtol=1e-9), strict=True):
            series, totals = x[: np.prod(shape)].reshape(shape).sum(axis=2), x[np.prod(shape) :]
            found[t] = series[0], totals
        parts = series.T @ shares.T
    xs, totals = map(np.array, zip(*(found[t] for t in model.ts), strict=True))
    parts = np.split(np.diff(totals.real.T), [len(equation.kicks), len(rates)])
    return dict(zip(("increments", "counts", "turns"), parts, strict=True)) | {
        "states": equation.states(xs)
    }


def _readings(equation):
    """The values that the policy can read, the share of each D_α in each, and the map read."""
    if equation.model.detectors[0].kind == "Counter":
        k, alpha = np.arange(_TERMS)[:, None], np.arange(_TERMS)
        return k[:, 0], comb(alpha, k) * (-1.0) ** (alpha - k), equation.clicks[0]
    z, weights = hermite_e.hermegauss(_TERMS + 1)
    shares = hermite_e.hermevander(z, _TERMS - 1) * (weights / weights.sum())[:, None]
    return z.round(14), shares, equation.kicks[0] / equation.model.loop.period**0.5
