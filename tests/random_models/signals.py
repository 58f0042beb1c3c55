"""Random drive signals, as plain numbers and their value in NumPy."""

import dataclasses
import functools

import numpy as np
from scipy.interpolate import CubicSpline

TABLES = "PiecewiseConstant", "Spline"
UNTRACEABLE = "NumPy", "if", "QuTiP list"
FUNCTIONS = "jax.numpy", *UNTRACEABLE
FORMS = (*TABLES, "Fourier", *FUNCTIONS)
_KNOTS = 12


def between(rng, low, high):
    """A number whose logarithm is uniform."""
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def wave(xp, is_complex, numbers, t):
    """A carrier under a Gaussian, in the array module `xp`. Zero sharpness makes it periodic."""
    height, omega, phase, centre, sharpness = numbers
    angle = omega * t + phase
    carrier = xp.exp(1j * angle) if is_complex else xp.cos(angle)
    return height * carrier * xp.exp(-((sharpness * (t - centre)) ** 2))


@dataclasses.dataclass(frozen=True)
class Signal:
    """f(t). `values` are a table's, the cosines and sines of a series, or the numbers of `wave`."""

    form: str | None = None
    is_complex: bool = False
    values: np.ndarray = None
    # Where f jumps or has a kink.
    edges: tuple = ()
    # How fast f turns, in radians per unit time.
    omega: float = 0.0
    # Where an adaptive integrator must stop, so that it sees a smooth pulse.
    landmarks: tuple = ()

    def __call__(self, t):
        if self.form is None:
            return 1.0
        if self.form == "Fourier":
            angles = self.omega * t * np.arange(1, self.values.shape[1] + 1)
            return self.values[0] @ np.cos(angles) + self.values[1] @ np.sin(angles)
        if self.edges and not self.edges[0] <= t < self.edges[-1]:
            return 0.0
        if self.form == "PiecewiseConstant":
            return self.values[np.searchsorted(self.edges, t, side="right") - 1]
        if self.form == "Spline":
            return self._spline(t)[()]
        return wave(np, self.is_complex, self.values, t)

    @functools.cached_property
    def _spline(self):
        return CubicSpline(self.edges, self.values, bc_type="natural")


def draw_signal(rng, structure, end, resonance, representable):
    """A signal for a run to `end`, whose effect is of order one whatever its pace.

    A fast one turns at `resonance`, if the model has one. `representable` rounds times.
    """
    form, pace, is_complex = structure.signal, structure.pace, structure.complex_signal
    if form is None:
        return Signal()

    def normal(*shape):
        return (rng.normal(size=shape) + (1j * rng.normal(size=shape) if is_complex else 0)) / 2

    height, omega, window = 1.0, between(rng, 0.5, 3), np.sort(rng.uniform([0, 0.6], [0.3, 1.2]))
    if pace == "fast":
        omega = resonance or between(rng, 60, 100 if structure.samples else 300) / end
        height = 1.0 if resonance else omega / 8
    if pace == "pulse":
        # Trajectories and filters take equal steps, so a narrower pulse would make them slow.
        is_slow = structure.solver == "smefilter" or (structure.samples and form in FUNCTIONS)
        width = 1 / between(rng, 30, 100 if is_slow else 2000)
        height, window = 0.5 / (width * end), rng.uniform(0.1, 0.8) + np.array([0, width])
    start, stop = window * end
    if form in TABLES:
        places = np.cumsum(rng.uniform(0.5, 1.5, _KNOTS))
        edges = representable(start + (stop - start) * (places - places[0]) / np.ptp(places))
        values = height * normal(_KNOTS - (form == "PiecewiseConstant"))
        return Signal(form, is_complex, values, tuple(edges))
    if form == "Fourier":
        return Signal(form, is_complex, height * normal(2, 2), omega=omega / 2)
    numbers = np.array([height, omega, rng.choice([0, rng.uniform(0, 2 * np.pi)]), 0, 0])
    if form == "if":
        return Signal(form, is_complex, numbers, tuple(representable(window * end)), omega)
    if pace != "pulse":
        return Signal(form, is_complex, numbers, omega=omega)
    numbers[3:] = representable(start), 1 / (stop - start)
    landmarks = tuple(start + (stop - start) * np.array([-6, 0, 6]))
    return Signal(form, is_complex, numbers, omega=omega, landmarks=landmarks)
