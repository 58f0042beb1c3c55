"""What each solver should return, from NumPy and SciPy alone."""

import itertools

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from tests.random_models.closed_loop import loop_means
from tests.random_models.equation import Equation, evolve, hamiltonian
from tests.random_models.structure import THERMAL

_HERMITE_NODES = 20


def accuracy(structure):
    """A bound on the references' own error."""
    if structure.memory == "Hierarchy":
        return 5e-5
    return (
        3e-7 if structure.kernel in THERMAL else 1e-9 if structure.solver == "smefilter" else 1e-10
    )


def reference(model, amplitude):
    """The model's results at this amplitude, by name."""
    if model.structure.solver == "sesolve":

        def field(t, psi):
            return -1j * hamiltonian(model, amplitude, t) @ psi

        return {"states": evolve(field, model.start, model.ts, model.signal, rtol=1e-13)}
    solve = {
        "smefilter": _filter,
        "steadystate": lambda equation: {"states": equation.states(_steady(equation)[None])},
        "correlation": _correlation,
        "spectrum": _spectrum,
    }.get(model.structure.solver, loop_means if model.loop else _means)
    return solve(Equation(model, amplitude))


def derivatives(model):
    """The derivatives of `reference` in the amplitude, by central differences."""
    h = 1e-4 if model.structure.kernel in THERMAL else 2e-5
    above, below = (reference(model, model.amplitude + shift) for shift in (h, -h))
    return {name: (above[name] - below[name]) / (2 * h) for name in above}


def _rtol(model):
    """Looser where the library's own tolerance is far looser."""
    s = model.structure
    # Differences divide the error by their step, which leaves a fitted kernel no slack.
    is_fitted = s.kernel in THERMAL and not s.derivative
    is_loose = s.samples or s.single or s.memory == "Hierarchy" or is_fitted
    return 1e-9 if is_loose else 1e-12


def _means(equation):
    """The master equation, with the integrals of the mean currents and click rates beside it."""
    model, size = equation.model, equation.size
    rates = np.reshape([equation.trace @ X for X in equation.kicks + equation.clicks], (-1, size))

    def field(t, x):
        return np.concatenate([equation.apply(t, x[:size]), rates @ x[:size]])

    start = np.append(equation.start(), np.zeros(len(rates)))
    xs = evolve(field, start, model.ts, model.signal, rtol=_rtol(model))
    increments, counts = np.split(np.diff(xs[:, size:].real.T), [len(equation.kicks)])
    return {"states": equation.states(xs[:, :size]), "increments": increments, "counts": counts}


def _solve(equation, shift, source, trace):
    """x with (A − shift) x = source. The first equation gives way to that for the trace."""
    A = sparse.lil_array(sparse.csr_array(equation.matrix(0.0)) - shift * sparse.eye(equation.size))
    A[[0]] = equation.trace
    return spsolve(A.tocsc(), np.append(trace, source[1:]))


def _steady(equation):
    return _solve(equation, 0, np.zeros(equation.size, complex), 1)


def _regression(equation):
    """The state, B times it, the row that reads ⟨A⟩, and the size of a correlation."""
    model, one = equation.model, np.eye(equation.model.structure.n)
    x = _steady(equation) if model.structure.stationary else equation.start()
    kicked = equation.map(model.B, one) @ x
    size = np.linalg.norm(model.A) * np.linalg.norm(kicked)
    return x, kicked, equation.trace @ equation.map(model.A, one), size


def _correlation(equation):
    model, (_, kicked, read, size) = equation.model, _regression(equation)
    norm = np.linalg.norm(kicked) or 1
    xs = evolve(equation.apply, kicked / norm, model.ts, model.signal, rtol=_rtol(model))
    return {"values": norm * xs @ read, "size": size}


def _spectrum(equation):
    x, kicked, read, size = _regression(equation)
    source = (equation.trace @ kicked) * x - kicked
    values = [read @ _solve(equation, 1j * omega, source, 0) for omega in equation.model.omegas]
    return {"values": 2 * np.real(values), "size": size}


def _filter(equation):
    model = equation.model
    if model.structure.tags:
        return given_clicks(equation, [model.clicks])
    return _conditioned(equation, lambda x, i: _bin_map(equation, x, i))


def _conditioned(equation, advance):
    """The states and the likelihood, where `advance(x, i)` is the linear map of bin i."""
    xs, log_likelihood = [equation.start()], 0.0
    for i in range(len(equation.model.ts) - 1):
        x = advance(xs[-1], i)
        likelihood = (equation.trace @ x).real
        xs.append(x / likelihood)
        log_likelihood += np.log(likelihood)
    return {"states": equation.states(np.array(xs)), "log_likelihood": log_likelihood}


def given_clicks(equation, clicks):
    """The filter of each counter's click times: A − ΣJ between them, and J at each."""
    model, missed = equation.model, sum(equation.clicks)
    events = sorted((t, k) for k, times in enumerate(clicks) for t in times)

    def silence(x, *times):
        def field(t, x):
            return equation.apply(t, x) - missed @ x

        norm = np.linalg.norm(x)
        return norm * evolve(field, x / norm, times, model.signal, rtol=_rtol(model))[-1]

    def advance(x, i):
        now, end = model.ts[i : i + 2]
        for t, k in events:
            if model.ts[i] < t <= end:
                x, now = equation.clicks[k] @ silence(x, now, t), t
        return silence(x, now, end)

    return _conditioned(equation, advance)


def _bin_map(equation, x, i):
    """Φx for bin i, by the tilted generator A + Σ_k u_k B_k + (z − 1)J.

    The Fourier integral over the currents is the mean of its propagator over u = ΔY/h + iξ/√h,
    for standard normal ξ. The powers of z, up to the bin's count, are carried side by side.
    """
    model, times = equation.model, equation.model.ts[i : i + 2]
    nodes, weights = np.polynomial.hermite_e.hermegauss(_HERMITE_NODES)
    grid = np.array(list(itertools.product(range(len(nodes)), repeat=len(equation.kicks))), int)
    weights = (weights / weights.sum())[grid].prod(axis=1)
    # The nodes ±ξ give adjoint states, but keeping both leaves the formula as it stands.
    tilts = model.record[:, i] + 1j * nodes[grid] / np.sqrt(times[1] - times[0])
    start = np.zeros((equation.size, model.counts[i] + 1, len(grid)), complex)
    start[:, 0] = x[:, None]

    def field(t, x):
        columns = x.reshape(len(x), -1)
        change = equation.apply(t, columns).reshape(x.shape)
        for B, u in zip(equation.kicks, tilts.T, strict=True):
            change += u * (B @ columns).reshape(x.shape)
        for J in equation.clicks:
            clicked = (J @ columns).reshape(x.shape)
            change -= clicked
            change[:, 1:] += clicked[:, :-1]
        return change

    return (
        evolve(field, start, times, model.signal, rtol=max(_rtol(model), 1e-11))[-1, :, -1]
        @ weights
    )
