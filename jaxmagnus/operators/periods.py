"""Find the period of a model's signals, also where they are plain functions."""

from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxmagnus.operators.features import SCAN_POINTS
from jaxmagnus.operators.signals import AbstractSignal, Fourier
from jaxmagnus.support.compiling import quick_jit
from jaxmagnus.support.tracing import epsilon, evaluate_now, is_traced, real_dtype

Sampler = Callable[[np.ndarray], np.ndarray]

_BLOCK = 2**9
# A period may be up to half this many of the fastest oscillation.
_CYCLES = 64


def common_period(
    signals: list[AbstractSignal], start: float, end: float, fewest: int
) -> float | None:
    """A period that fits `fewest` times between start and end, if the signals have one there.

    A period that is found by sampling is checked to round-off at as many times as plain functions
    are scanned at. Signals that are differentiated might lose it, so they count only as `Fourier`.
    """
    periods = [signal.period for signal in signals if isinstance(signal, Fourier)]
    if len(periods) == len(signals) and not is_traced(periods) and np.ptp(periods) == 0:
        period: float | None = float(periods[0])
    elif is_traced(signals):
        period = None
    else:
        period = _search(lambda times: _sample(signals, times), start, end, fewest)
    return period if period and period * fewest <= end - start else None


def _sample(signals: list[AbstractSignal], times: np.ndarray) -> np.ndarray:
    blocks = times.astype(real_dtype()).reshape(-1, _BLOCK)
    return np.concatenate([evaluate_now(_at_times, signals, block) for block in blocks])


@quick_jit
def _at_times(signals: list[AbstractSignal], times: Array) -> Array:
    return jnp.stack([jax.vmap(signal.at)(times) for signal in signals], axis=1)


def _search(sample: Sampler, start: float, end: float, fewest: int) -> float | None:
    span, rng = end - start, np.random.default_rng(0)
    times, nudge = start + span * rng.random(_BLOCK) * 0.99, span * epsilon() ** 0.6
    values = sample(times)
    heights, spreads = np.abs(values).max(axis=0), np.abs(values - values.mean(axis=0)).max(axis=0)
    if not np.isfinite(heights).all() or not spreads.any():
        return None
    slopes = np.abs(sample(times + nudge) - values).max(axis=0) / nudge
    cycle = 2 * np.pi / max((slopes / np.where(spreads > 0, spreads, 1)).max(), 1 / span)
    # Round-off in a late time moves a fast signal by this much.
    allowed = 16 * epsilon() * (heights + max(abs(start), abs(end)) * slopes)
    if cycle * fewest > 1.5 * span or (allowed > 1e-6 * heights).any():
        return None

    def scaled(times: np.ndarray) -> np.ndarray:
        return sample(times) / np.where(spreads > 0, spreads, 1)

    for guess in _guesses(scaled, start, min(_CYCLES * cycle, span)):
        period = _refined(scaled, start, span, guess, cycle)
        checked = start + span * (np.arange(SCAN_POINTS) + rng.random(SCAN_POINTS)) / SCAN_POINTS
        if period > 0 and all(
            (np.abs(sample(part) - sample(start + (part - start) % period)) <= allowed).all()
            for part in (times, checked)
        ):
            return period
    return None


def _guesses(sample: Sampler, start: float, window: float) -> Iterator[float]:
    """The first few lags at which the first half of the window nearly repeats."""
    count = 4 * _BLOCK
    values, half = sample(start + window * np.arange(count) / count), count // 2
    power = np.cumsum(np.append(0, (np.abs(values) ** 2).sum(axis=1)))
    spectra = np.fft.fft(values, axis=0) * np.fft.fft(values[:half], count, axis=0).conj()
    overlap = np.fft.ifft(spectra.sum(axis=1)).real[:half]
    distance = power[half] + power[half:-1] - power[:half] - 2 * overlap
    inner = distance[1:-1]
    dips = (inner <= distance[:-2]) & (inner < distance[2:]) & (inner < 0.02 * distance.max())
    for lag in np.flatnonzero(dips)[:4] + 1:
        yield lag * window / count


def _refined(sample: Sampler, start: float, span: float, period: float, cycle: float) -> float:
    """Gauss-Newton steps on f(t + m × period) = f(t), for ever more periods m."""
    times, nudge = start + period * (np.arange(_BLOCK) + 0.5) / _BLOCK, cycle * 1e-4
    values, slopes = sample(times), (sample(times + nudge) - sample(times - nudge)) / (2 * nudge)
    weight, most = (np.abs(slopes) ** 2).sum(), max(span // period - 1, 1)
    for count in np.minimum([1, 1, 1, 1, 1e3, 1e3, most, most, most], most):
        mismatch = sample(times + count * period) - values
        period -= (mismatch * slopes.conj()).real.sum() / max(weight, 1e-300) / count
    return period
