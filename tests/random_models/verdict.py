"""Whether the library's answer for a drawn model is right, or else at least loud.

| verdict | meaning |
|---|---|
| right | every error is within `FACTOR` × `error_estimate` or the tolerance, whichever is larger |
| warned | an `AccuracyWarning` was given |
| refused | the library raised a `ValueError` or `TypeError` that names an argument or a remedy |
| crashed | any other exception |
| wrong | an error is larger, and nothing said so |

The mean over trajectories may be off by a further `SIGMAS` standard errors.
"""

import re
import traceback
import warnings
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

import jaxmagnus as jm
from tests.random_models import calls
from tests.random_models.equation import Equation
from tests.random_models.paths import measured_paths, step_edges
from tests.random_models.references import accuracy, derivatives, given_clicks, reference
from tests.random_models.structure import THERMAL

VERDICTS = "right", "warned", "refused", "crashed", "wrong"
FAILURES = "crashed", "wrong"
FACTOR, SIGMAS = 3, 5
# An event that is expected this often in an ensemble stays away as seldom as SIGMAS is passed.
_UNSEEN = 15
# No tolerance is promised for derivatives. As a share of their own size they get this many times
# the error allowed in the values, and at least what finite differences can resolve.
_DERIVATIVE_FACTOR, _FINITE_DIFFERENCES = 30, 1e-5
_CLICK_PATHS = 3
_REMEDY = re.compile(r"`\w|\b(Pass|Use|Give|Add|Raise|Leave|Check|Call|Write|Choose|Try)\b")


class Check(NamedTuple):
    """One comparison, at the entry where the error is the largest share of what is allowed."""

    name: str
    error: float
    allowed: float

    @classmethod
    def of(cls, name, errors, allowed):
        errors, allowed = np.broadcast_arrays(np.abs(errors), allowed)
        worst = np.argmax(np.nan_to_num(errors / allowed, nan=np.inf))
        return cls(name, float(errors.flat[worst]), float(allowed.flat[worst]))

    @property
    def holds(self):
        return self.error <= self.allowed

    def __str__(self):
        return f"{self.name}: error {self.error:.2g}, allowed {self.allowed:.2g}"


class Verdict(NamedTuple):
    """`ratio` is error / estimate, where there is an estimate and the reference can resolve it."""

    name: str
    reason: str = ""
    ratio: float | None = None
    checks: tuple[Check, ...] = ()


def judge(model, run=calls.run):
    """The verdict on `run(model)`."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            outcome = run(model)
            jax.effects_barrier()
        except Exception as error:
            reason = f"{type(error).__name__}: {' '.join(str(error).split())[:300]}"
            return Verdict("refused" if is_refusal(error) else "crashed", reason)
    doubts = [str(own.message) for own in caught if issubclass(own.category, jm.AccuracyWarning)]
    # Where noises do not commute, the warning gives up single paths and still vouches for means.
    if binding := [doubt for doubt in doubts if "do not commute" not in doubt]:
        return Verdict("warned", binding[0])
    estimate = 0.0 if doubts else float(outcome.values.get("error_estimate", 0))
    checks = tuple(_checks(model, outcome, estimate, with_paths=not doubts))
    errors = [check.error for check in checks if check.name in ("states", "paths")]
    is_resolved = errors and estimate and max(errors[0], estimate) > accuracy(model.structure)
    ratio = errors[0] / estimate if is_resolved else None
    if failed := [check for check in checks if not check.holds]:
        return Verdict("wrong", "; ".join(map(str, failed)), ratio, checks)
    return Verdict("warned" if doubts else "right", "".join(doubts[:1]), ratio, checks)


def is_refusal(error):
    """Whether a `raise` statement of the library's made this error, with a helpful message."""
    last = traceback.extract_tb(error.__traceback__)[-1]
    is_own = Path(last.filename).is_relative_to(Path(jm.__file__).parent)
    is_meant = is_own and last.line.startswith("raise ")
    return (
        is_meant and isinstance(error, ValueError | TypeError) and bool(_REMEDY.search(str(error)))
    )


def tolerance(s):
    """What the manual promises of the default call."""
    if s.samples or s.memory == "Hierarchy":
        return 1e-3
    if s.solver == "smefilter" and s.single:
        return 1e-4
    if s.single or s.kernel in THERMAL:
        return 1e-5
    return 1e-6 if s.solver == "smefilter" else 1e-8


def _checks(model, outcome, estimate, with_paths):
    s, values = model.structure, outcome.values
    allowed = max(FACTOR * estimate, tolerance(s)) + accuracy(s)
    exact = reference(model, model.amplitude)
    if "expects" in values:
        # The states are checked below, so the expectations need only agree with them.
        for prefix in ("", "mean_")[: 1 + s.samples]:
            rho = values["mean_states"] if prefix else _density_matrices(s, values["states"])
            errors = values[f"{prefix}expects"][..., 0, :] - np.einsum("ij,...ji", model.A, rho)
            yield Check.of(f"{prefix}expects", errors, allowed * np.linalg.norm(model.A))
    if s.samples:
        yield from _mean_checks(model, _samples(s, values), values["mean_states"], exact, allowed)
        if with_paths:
            yield from _path_checks(model, values, allowed)
    elif "values" in values:
        # These have no estimate, so the factor is on the tolerance, which is relative.
        allowed *= FACTOR
        size = max(exact["size"], np.abs(exact["values"]).max(), 1e-4)
        # The round-off in a steady state is absolute, however little of it B picks out.
        round_off = 30 * np.finfo(values["values"].dtype).eps * np.linalg.norm(model.A)
        round_off *= s.stationary * np.linalg.norm(model.B)
        yield Check.of("values", values["values"] - exact["values"], allowed * size + round_off)
    else:
        yield Check.of("states", _norms(values["states"] - exact["states"], 1), allowed)
    if s.solver == "smefilter":
        errors = values["log_likelihood"] - exact["log_likelihood"]
        yield Check.of(
            "log_likelihood", errors, allowed * max(FACTOR, abs(exact["log_likelihood"]))
        )
    if s.derivative:
        yield from _derivative_checks(model, outcome, exact, allowed)


def _norms(array, axes):
    """The Frobenius norms over all but the first `axes`."""
    return np.linalg.norm(np.reshape(array, (*np.shape(array)[:axes], -1)), axis=-1)


def _density_matrices(structure, states, others=None):
    if structure.solver not in ("sesolve", "ssesolve", "qsdsolve"):
        return states
    return states[..., :, None] * (states if others is None else others)[..., None, :].conj()


def _samples(structure, values):
    """What each trajectory holds, in double precision."""
    names = "increments", "counts", "turns"
    found = {name: values[name].astype(float) for name in names if name in values}
    found["states"] = _density_matrices(structure, values["states"].astype(complex))
    return {name: value for name, value in found.items() if value.size}


def _sampling_error(samples, jump):
    """`SIGMAS` standard errors, plus the weight of rare events of size `jump` that none has met."""
    return SIGMAS * samples.std(axis=0) / len(samples) ** 0.5 + _UNSEEN * jump / len(samples)


def _record_scale(model, increments):
    """What an error of Y(t) = ∫dY is a share of: max(√t, |Y|) at the end of each bin."""
    return np.maximum(np.sqrt(model.ts[1:]), np.abs(np.cumsum(increments, axis=-1)))


def _mean_checks(model, samples, mean_states, exact, allowed, prefix=""):
    """Means of states, currents, counts and controls against the reference, by bin and summed."""
    for name, own in samples.items():
        jump = max(1, np.abs(own).max())
        if name == "states":
            limit = allowed + _sampling_error(own, jump)
            yield Check.of(f"{prefix}mean_states", mean_states - exact[name], limit)
            yield Check.of(f"{prefix}mean of states", own.mean(axis=0) - exact[name], limit)
            continue
        scale = _record_scale(model, exact[name])
        if name != "increments":
            scale = np.maximum(1, np.abs(np.cumsum(exact[name], axis=-1)))
        errors = own - exact[name]
        # A bin's error is the difference of two sums.
        for label, part, share in [("by bin", errors, 2), ("summed", errors.cumsum(axis=-1), 1)]:
            limit = share * allowed * scale + _sampling_error(part, jump)
            yield Check.of(f"{prefix}mean {name} {label}", part.mean(axis=0), limit)


def _path_checks(model, values, allowed):
    """Single paths, where the run's noise or its clicks decide them."""
    s = model.structure
    is_observed = s.solver == "smesolve" or (s.solver == "ssesolve" and s.ideal)
    if not is_observed or s.feedback or s.memory == "Hierarchy":
        return
    equation, states = Equation(model, model.amplitude), _density_matrices(s, values["states"])
    if "clicks" in values:
        # Paths are weighted as if each stood for an equal share of those with, or without, clicks.
        has_clicks = values["counts"].any(axis=(1, 2))
        squares = 0
        for group, most in [(has_clicks, _CLICK_PATHS), (~has_clicks, 1)]:
            for i in (chosen := np.flatnonzero(group)[:most]):
                exact = given_clicks(equation, values["clicks"][i].astype(float))["states"]
                squares += _norms(states[i] - exact, 1) ** 2 * group.mean() / len(chosen)
        yield Check.of("states given clicks", squares**0.5, FACTOR * allowed)
    if equation.clicks:
        return
    edges = step_edges(model, float(values["dt"]))
    if not len(edges) - 1 == values["steps"] <= calls.NOISE_STEPS:
        return
    if (
        found := measured_paths(equation, edges, calls.normals(model, len(equation.kicks)))
    ) is None:
        return
    exact, increments = found
    errors = _norms(states[: len(exact)] - exact, 2)
    yield Check.of("paths", np.sqrt(np.mean(errors**2, axis=0)), allowed)
    errors = np.cumsum(values["increments"][: len(exact)] - increments, axis=-1)
    errors = errors / _record_scale(model, increments)
    yield Check.of("records of paths", np.sqrt(np.mean(errors**2, axis=0)), allowed)


def _derivative_checks(model, outcome, exact, allowed):
    s, slopes = model.structure, derivatives(model)
    slopes["mean_states"] = slopes.get("states")
    names = calls.differentiated(s)
    share = max(_DERIVATIVE_FACTOR * allowed, _FINITE_DIFFERENCES)
    # A derivative that vanishes is held to the error allowed in the values.
    floor = max(allowed, 1e-7) * max(exact.get("size", 1), 1e-2)
    limits = {name: share * np.linalg.norm(slopes[name]) + floor for name in names}
    spread = 0
    if s.samples:
        samples, mean = _tangent_samples(s, outcome), outcome.tangents["mean_states"]
        limit = limits["mean_states"] / FACTOR
        yield from _mean_checks(model, samples, mean, slopes, limit, "derivative of ")
        own = samples["states"]
        own = calls.projection(model, {"mean_states": own}, batch=[len(own)])
        spread = _sampling_error(own, max(1, np.abs(own).max()))
    elif s.derivative == "forward":
        for name in names:
            error = np.linalg.norm(outcome.tangents[name] - slopes[name])
            yield Check.of(f"derivative of {name}", error, limits[name])
    if s.derivative == "reverse":
        # A random direction sees about 1/√size of an error.
        limit = sum(FACTOR * limits[name] / (2 * slopes[name].size) ** 0.5 for name in names)
        yield Check.of(
            "gradient", outcome.gradient - calls.projection(model, slopes), limit + spread
        )
        if s.samples:
            error = outcome.gradient - calls.projection(model, outcome.tangents)
            yield Check.of("gradient against forward mode", error, limit)


def _tangent_samples(structure, outcome):
    """Each path's unbiased share in the derivative of a mean, with that of its clicks' weight."""
    values, tangents = outcome.values, outcome.tangents
    samples, states = _samples(structure, values), tangents["states"]
    if states.ndim == 3:
        states = _density_matrices(structure, states, values["states"])
        states = states + states.conj().swapaxes(-1, -2)
    along = tangents | {"states": states, "counts": 0}
    weights = tangents.get("weights", np.zeros(len(states)))
    return {
        name: along[name] + ((own - own.mean(axis=0)).T * weights).T
        for name, own in samples.items()
    }
