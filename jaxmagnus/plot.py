"""One-call plots of results and signals.

Each function draws on `ax`, or on a new pyplot figure, and returns the axes. Matplotlib is
imported on first use.
"""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxmagnus.examples import sx, sy, sz
from jaxmagnus.operators.functions import as_signal
from jaxmagnus.results.result import Result
from jaxmagnus.types import SignalLike, TimesLike

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["bloch", "controls", "convergence", "counts", "pulse", "record", "trajectories"]

_REMEDIES = {
    "counts": "Give the model a jm.Counter, and put 'record' in the solver's `keep`.",
    "controls": "Pass `feedback` to the solver, and put 'record' in its `keep`.",
}


def trajectories(
    result: Result,
    observable: int = 0,
    *,
    reference: Result | None = None,
    paths: int = 8,
    label: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Sample paths of one observable, and its mean with a band of two standard errors.

    Args:
        result: The output of a solver that was given `observables`.
        observable: Its number among them. The real part is drawn.
        reference: A `mesolve` result with the same observables. It knows of no feedback.
        paths: How many trajectories to draw.
        label: The name of the vertical axis.
        ax: The axes to draw on, by default those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> ax = jm.plot.trajectories(run, 0, label="σz")  # doctest: +SKIP
    """
    means = result.expects if result.mean_expects is None else result.mean_expects
    if means is None or not -len(means) <= observable < len(means):
        raise ValueError(
            f"`observable` is {observable}, but `result` has {0 if means is None else len(means)}. "
            "Pass `observables` to the solver."
        )
    ax, ts, mean = _axes(ax), np.asarray(result.ts), np.real(np.asarray(means)[observable])
    if result.expects is not None and result.expects.ndim == 3 and paths:
        samples = np.real(np.asarray(result.expects)[:paths, observable])
        ax.plot(ts, samples.T, color="0.55", linewidth=0.6, alpha=0.7)[0].set_label("sample paths")
    if result.expects_stderr is not None and (result.trajectories or 0) > 1:
        band = 2 * np.asarray(result.expects_stderr)[observable]
        ax.fill_between(ts, mean - band, mean + band, alpha=0.35, label="± 2 standard errors")
    name = f"mean of {result.trajectories:,}" if result.trajectories else "expectation"
    ax.plot(ts, mean, color="C0", linewidth=1.8, label=name)
    if reference is not None:
        exact = np.real(_field(reference, "expects", "reference")[observable])
        name = "without feedback" if "feedback" in result.settings else "master equation"
        ax.plot(reference.ts, exact, "--", color="C3", linewidth=1.4, label=name)
    return _finish(ax, "time", label or f"observable {observable}")


def bloch(result: Result, trajectory: int | None = None, *, ax: "Axes | None" = None) -> "Axes":
    """A qubit's Bloch components against time.

    Args:
        result: The output of a solver, for two levels.
        trajectory: The number of one trajectory to draw, in place of the mean state.
        ax: The axes to draw on, by default those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> ax = jm.plot.bloch(run)  # doctest: +SKIP
    """
    if result.mean_states is None:
        states = _field(result, "states")
    elif trajectory is None:
        states = _field(result, "mean_states")
    else:
        states = _field(result, "states")[trajectory]
    if states.ndim == 2:
        states = states[:, :, None] * states[:, None, :].conj()
    if states.shape[1:] != (2, 2):
        raise ValueError(
            f"`result` has states of size {states.shape[-1]}, not a qubit's. "
            "Use jm.plot.trajectories with `observables`."
        )
    ax = _axes(ax)
    for name, pauli in (("x", sx), ("y", sy), ("z", sz)):
        ax.plot(result.ts, np.einsum("ij,tji->t", pauli, states).real, label=f"⟨σ{name}⟩")
    ax.set_ylim(-1.05, 1.05)
    return _finish(ax, "time", "Bloch component")


def record(result: Result, trajectory: int = 0, *, ax: "Axes | None" = None) -> "Axes":
    """One trajectory's measured currents, as a step per bin.

    Args:
        result: The output of a measured run, with its `record`.
        trajectory: The number of the trajectory.
        ax: The axes to draw on, by default those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> ax = jm.plot.record(run)  # doctest: +SKIP
    """
    currents = _of_one(result, "record", trajectory)
    if not len(currents):
        raise ValueError("`result` has counters alone, and no currents. Use jm.plot.counts.")
    return _stairs(result, currents, "channel", "current ΔY/Δt", ax)


def counts(result: Result, trajectory: int = 0, *, ax: "Axes | None" = None) -> "Axes":
    """One trajectory's clicks in each bin, and a tick at each time tag if those were kept.

    Args:
        result: The output of a run with a `Counter`, with "record" in its `keep`.
        trajectory: The number of the trajectory.
        ax: The axes to draw on, by default those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> ax = jm.plot.counts(run)  # doctest: +SKIP
    """
    ax = _stairs(result, _of_one(result, "counts", trajectory), "counter", "counts per bin", ax)
    if result.clicks is not None:
        for i, tags in enumerate(_of_one(result, "clicks", trajectory)):
            times = tags[np.isfinite(tags)]
            ax.plot(times, np.full(len(times), -0.15 * (i + 1)), "|", color=f"C{i}")
    ax.locator_params(axis="y", integer=True)
    return ax


def controls(result: Result, trajectory: int = 0, *, ax: "Axes | None" = None) -> "Axes":
    """The controls that feedback applied to one trajectory, averaged over each bin.

    Args:
        result: The output of a run with `feedback`, with "record" in its `keep`.
        trajectory: The number of the trajectory.
        ax: The axes to draw on, by default those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> ax = jm.plot.controls(run)  # doctest: +SKIP
    """
    return _stairs(result, _of_one(result, "controls", trajectory), "control", "control u", ax)


def pulse(signal: SignalLike, ts: TimesLike | None = None, *, ax: "Axes | None" = None) -> "Axes":
    """A signal's real and imaginary parts against time.

    Args:
        signal: A signal, or any function of time.
        ts: Times (times,) between whose ends it is drawn, by default its own extent.
        ax: The axes to draw on, by default those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> ax = jm.plot.pulse(jnp.sin, [0, 6])  # doctest: +SKIP
    """
    signal = as_signal(signal)
    if ts is None:
        ts = [0, signal.period] if hasattr(signal, "period") else signal.breaks()
    if ts is None:
        raise ValueError("`ts` is needed for a plain function. Pass [start, end].")
    times = np.linspace(ts[0], ts[-1], 2000, endpoint=False)
    values, ax = np.asarray(signal(times)), _axes(ax)
    if np.iscomplexobj(values):
        ax.plot(times, values.real, label="real part")
        ax.plot(times, values.imag, label="imaginary part")
    else:
        ax.plot(times, values)
    return _finish(ax, "time", "amplitude")


def convergence(
    steps: Sequence[float],
    errors: Sequence[float] | Mapping[str, Sequence[float]],
    *,
    ax: "Axes | None" = None,
) -> "Axes":
    """Errors against step lengths on logarithmic axes, each curve with its fitted slope.

    Args:
        steps: The step lengths (points,).
        errors: One error for each step (points,), or several such curves by name.
        ax: The axes to draw on, by default those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> ax = jm.plot.convergence([0.1, 0.2], [1e-4, 4e-4])  # doctest: +SKIP
    """
    curves = errors if isinstance(errors, Mapping) else {"error": errors}
    h, ax = np.asarray(steps, float), _axes(ax)
    for name, curve in curves.items():
        values = np.asarray(curve, float)
        if values.shape != h.shape or h.size < 2 or not ((values > 0) & (h > 0)).all():
            raise ValueError("`errors` and `steps` must be two or more positive numbers each.")
        slope = np.polyfit(np.log(h), np.log(values), 1)[0]
        ax.loglog(h, values, "o-", label=f"{name}, slope {slope:.2f}")
    ax.set_xticks(h, [f"{step:.3g}" for step in h])
    ax.set_xticks([], minor=True)
    return _finish(ax, "step", "error")


def _field(result: Result, name: str, argument: str = "result") -> np.ndarray:
    value = getattr(result, name)
    if value is None:
        remedy = _REMEDIES.get(name, f"Put '{name}' in the solver's `keep`.")
        raise ValueError(f"`{argument}` has no {name}. {remedy}")
    return np.asarray(value)


def _of_one(result: Result, name: str, trajectory: int) -> np.ndarray:
    """One trajectory's part of a field. The filter of one record has no axis for that."""
    values = _field(result, name)
    values = values if values.ndim == 3 else values[None]
    if not -len(values) <= trajectory < len(values):
        raise ValueError(f"`trajectory` is {trajectory}, but `result` holds {len(values)}.")
    return values[trajectory]


def _stairs(result: Result, rows: np.ndarray, kind: str, label: str, ax: "Axes | None") -> "Axes":
    ax = _axes(ax)
    for i, row in enumerate(rows):
        ax.stairs(row, np.asarray(result.ts), baseline=None, label=f"{kind} {i}")
    return _finish(ax, "time", label)


def _axes(ax: "Axes | None") -> "Axes":
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(figsize=(6.4, 3.6), layout="constrained")[1]


def _finish(ax: "Axes", xlabel: str, ylabel: str) -> "Axes":
    ax.set(xlabel=xlabel, ylabel=ylabel)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize="small")
    return ax
