"""One-call plots of results and signals.

Each function draws on `ax`, or on a new pyplot figure, and returns the axes. Matplotlib is
imported on first use.
"""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxmagnus.examples import sx, sy, sz
from jaxmagnus.operators.functions import as_signal
from jaxmagnus.results.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["bloch", "convergence", "pulse", "record", "trajectories"]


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

    `reference` is a `mesolve` result with the same observables. Real parts are drawn.
    """
    means = result.expects if result.mean_expects is None else result.mean_expects
    if means is None or not -len(means) <= observable < len(means):
        raise ValueError(
            f"`observable` is {observable}, but `result` has {0 if means is None else len(means)}. "
            "Pass `observables` to the solver."
        )
    ax, ts, mean = _axes(ax), np.asarray(result.ts), np.real(np.asarray(means)[observable])
    if result.expects is not None and result.expects.ndim == 3 and paths:
        samples = np.real(np.asarray(result.expects[:paths, observable]))
        ax.plot(ts, samples.T, color="0.55", linewidth=0.6, alpha=0.7)[0].set_label("sample paths")
    if result.expects_stderr is not None and (result.trajectories or 0) > 1:
        band = 2 * np.asarray(result.expects_stderr)[observable]
        ax.fill_between(ts, mean - band, mean + band, alpha=0.35, label="± 2 standard errors")
    name = f"mean of {result.trajectories:,}" if result.trajectories else "expectation"
    ax.plot(ts, mean, color="C0", linewidth=1.8, label=name)
    if reference is not None:
        exact = np.real(_field(reference, "expects", "reference")[observable])
        ax.plot(reference.ts, exact, "--", color="C3", linewidth=1.4, label="master equation")
    return _finish(ax, "time", label or f"observable {observable}")


def bloch(result: Result, trajectory: int | None = None, *, ax: "Axes | None" = None) -> "Axes":
    """A qubit's Bloch components: of the mean state, or of one `trajectory`."""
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
    """One trajectory's measured currents, as a step per bin."""
    currents, ax = _field(result, "record")[trajectory], _axes(ax)
    for channel, current in enumerate(currents):
        ax.stairs(current, np.asarray(result.ts), baseline=None, label=f"channel {channel}")
    return _finish(ax, "time", "current ΔY/Δt")


def pulse(signal: Any, ts: Any = None, *, ax: "Axes | None" = None) -> "Axes":
    """A signal's real and imaginary parts between the ends of `ts`, or over its own extent."""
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
    """Errors against step lengths on logarithmic axes, each curve with its fitted slope."""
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
        raise ValueError(f"`{argument}` has no {name}. Put '{name}' in the solver's `keep`.")
    return np.asarray(value)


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
