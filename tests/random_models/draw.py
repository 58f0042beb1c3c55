"""From one integer to a valid model, as plain NumPy numbers in units where rates are near 1."""

import dataclasses
from typing import NamedTuple

import numpy as np

from tests.random_models.signals import Signal, between, draw_signal
from tests.random_models.structure import (
    SEEDS_PER_STRUCTURE,
    THERMAL,
    TIME_LOCAL,
    Structure,
    draw_structure,
    pick,
)
from tests.reference import dag, random_hermitian, random_matrix, random_state


class Detector(NamedTuple):
    kind: str
    M: np.ndarray
    efficiency: float
    dark_rate: float


class Bath(NamedTuple):
    """`parameters` are the kernel's arguments, or the O(∞) of an `Explicit` memory."""

    L: np.ndarray
    parameters: tuple


class Loop(NamedTuple):
    """In each period H gains `gain` × `control` × the first detector's last count, or its ΔY/√h."""

    control: np.ndarray
    gain: float
    period: float = 0.2


class Operators(NamedTuple):
    """A family's H, the operators that drive, damp, measure and bathe it, and its start."""

    H: np.ndarray
    drive: np.ndarray
    J: np.ndarray
    M: np.ndarray
    L: np.ndarray
    psi: np.ndarray
    resonance: float = 0.0


@dataclasses.dataclass(frozen=True)
class Model:
    """H + amplitude × (f(t) drive + its adjoint). The library sees times multiplied by `unit`."""

    seed: int
    structure: Structure
    H: np.ndarray
    drive: np.ndarray
    signal: Signal
    amplitude: float
    jumps: tuple
    detectors: tuple[Detector, ...]
    bath: Bath | None
    loop: Loop | None
    start: np.ndarray
    ts: np.ndarray
    unit: float
    # The operators of a correlation. A is also every run's observable.
    A: np.ndarray
    B: np.ndarray
    omegas: np.ndarray
    # What a filter is given: bin averages (channels, bins), and the times of one counter's clicks.
    record: np.ndarray
    clicks: np.ndarray

    @property
    def counts(self):
        return np.histogram(self.clicks, self.ts)[0]

    def __str__(self):
        s = self.structure
        parts = [
            f"{s.solver}{' (steady)' * (s.stationary and s.solver == 'correlation')}",
            f"{'ideal ' * s.ideal}{s.family} n={s.n}",
            s.memory and f"{s.memory}({s.kernel or ''})",
            "+".join(s.detectors) + " (tags)" * s.tags + " with feedback" * s.feedback,
            s.signal and f"{s.pace} {'complex ' * s.complex_signal}{s.signal} signal",
            f"{s.format} operators",
            f"unit {self.unit:.0e}",
            s.single and "single precision",
            s.picture and "interaction picture",
            f"{s.saves} saves",
            s.derivative and f"{s.derivative} derivative at {self.amplitude:.2g}",
        ]
        return ", ".join(filter(None, parts))


def draw(seed):
    """The model of this seed."""
    return with_numbers(draw_structure(seed), seed)


def with_numbers(s, seed):
    """A model of the structure `s`."""
    rng = np.random.default_rng([1, seed])
    # Some numbers set the shapes of compiled code: those of a feedback's periods, a kernel's terms,
    # a hierarchy's depth, and a filter's series. The seeds of a structure share them.
    shares = s.feedback or s.solver == "smefilter" or s.kernel in THERMAL or s.memory == "Hierarchy"
    own = np.random.default_rng([4, seed // SEEDS_PER_STRUCTURE]) if shares else rng
    units = own if s.feedback else rng
    unit = pick(units, [1.0, between(units, 1e-9, 1e6), between(units, 1e-9, 1e6)])

    def representable(times):
        """Times that lose nothing on their way into the library."""
        return np.float32(times * unit).astype(float) / unit if s.single else times

    is_long = s.family in ("dark", "shelved") and s.solver != "smefilter" and not s.memory
    end = between(own, 8, 16) if is_long and not s.feedback else between(own, 1.5, 4)
    ts = representable(_draw_saves(own, s.saves) * end)
    clicks = np.sort(own.uniform(0, end, 2 * ("Counter" in s.detectors)))
    ops = _draw_operators(rng, s)
    amplitude = between(rng, 1e-3, 0.1) if s.family == "ladder" else rng.uniform(0.4, 1)
    if s.derivative and rng.random() < 0.4:
        amplitude = 0.0
    bath = _draw_bath(own, s, ops) if s.memory else None
    detectors = tuple(_draw_detector(rng, own, s, ops, i) for i in range(len(s.detectors)))
    # The noise of `qsdsolve` comes from a jump operator if there is no bath.
    has_jump = not s.ideal or (s.solver == "qsdsolve" and not s.memory)
    has_jump &= not (s.family == "shelved" and s.detectors)
    start = ops.psi
    if not (s.ideal or s.solver == "ssesolve"):
        # A mixed start keeps time-local memories positive.
        share = 0.4 if s.memory in TIME_LOCAL or s.family == "random" else 0
        mixed = (random_state(rng, s.n) + np.eye(s.n) / s.n) / 2
        start = (1 - share) * np.outer(start, start.conj()) + share * mixed
    channels = s.detectors.count("Homodyne") + 2 * s.detectors.count("Heterodyne")
    is_random = s.family in ("random", "dephasing")
    return Model(
        seed=seed,
        structure=s,
        H=ops.H,
        drive=ops.drive,
        signal=draw_signal(rng, s, end, ops.resonance, representable),
        amplitude=amplitude,
        jumps=(ops.J,) * has_jump,
        detectors=detectors,
        bath=bath,
        loop=Loop(random_hermitian(rng, s.n), rng.uniform(1, 3)) if s.feedback else None,
        start=start,
        ts=ts,
        unit=unit,
        A=random_matrix(rng, s.n) if is_random else dag(ops.M),
        B=random_matrix(rng, s.n) if is_random else ops.M,
        omegas=np.array([0, *rng.normal(ops.resonance, 2, 4)]),
        record=rng.normal(size=(channels, len(ts) - 1)) / np.sqrt(np.diff(ts)),
        clicks=representable(clicks),
    )


def _draw_saves(rng, pattern):
    uneven = np.cumsum([0, *(between(rng, 0.02, 1) for _ in range(5))])
    patterns = {
        "one bin": np.array([0.0, 1.0]),
        "even": np.linspace(0, 1, 6),
        "uneven": uneven / uneven[-1],
        "burn-in": np.array([0, *np.linspace(0.9, 1, 5)]),
    }
    return patterns[pattern]


def _draw_operators(rng, s):
    n, levels = s.n, np.arange(s.n)
    a, N, basis = np.diag(np.sqrt(levels[1:]), 1) + 0j, np.diag(levels) + 0j, np.eye(n) + 0j
    psi = random_matrix(rng, n)[0]
    low = psi * (levels < 2) / np.linalg.norm(psi[:2])
    psi, J = psi / np.linalg.norm(psi), between(rng, 0.4, 1) * a
    kerr = rng.uniform(-1, 1) * N @ (N - basis) / (n - 1)
    if s.family == "random":
        matrices = (random_matrix(rng, n, scale) for scale in (1.0, 0.7, 1.0, 1.0))
        return Operators(random_hermitian(rng, n, 1.5), *matrices, psi)
    if s.family == "detuned":
        detuning = between(rng, 8, (25 if s.samples else 60) / (1 if n <= 3 else 2))
        return Operators(detuning * N + kerr, a / 2, J, a, a, low, detuning)
    if s.family == "dark":
        # The drive only shifts the levels, so everything ends in the lowest.
        return Operators(between(rng, 1, 10) * N, N / 2, J, a, a, low)
    if s.family == "ladder":
        return Operators(rng.normal() * N + 2.5 * kerr, a, J, a, a, basis[0])
    if s.family == "shelved":
        # Only after a rare jump out of level 0 does the fast drive act.
        detuning, leak = between(rng, 10, 30), np.outer(basis[1], basis[0])
        H, drive = detuning * np.diag(basis[2]), np.outer(basis[1], basis[2]) / 2
        return Operators(H, drive, 0.1 * leak, leak, leak, basis[0], detuning)
    if s.family == "emission":
        return Operators(between(rng, 0.5, 3) * N, N / 2, J, a, a, psi)
    # In pure dephasing all operators share one random eigenbasis.
    U = np.linalg.qr(random_matrix(rng, n))[0]
    H, drive, L = (U * rng.uniform(-1, 1, n) @ dag(U) for _ in range(3))
    return Operators(2 * H, drive / 2, L, L, L, psi)


def _draw_detector(rng, own, s, ops, position):
    kind, M = s.detectors[position], ops.M * np.exp(2j * np.pi * rng.random())
    if position and rng.random() < 0.3 and s.family == "random":
        M = random_matrix(rng, s.n)  # it does not commute with the first
    is_weak = s.family == "shelved" or own.random() < 0.25 * (not s.feedback)
    rate = between(own, 1e-3, 2e-2) if is_weak else between(own, 0.2, 1)
    # Dark counts make any record of clicks possible, as a filter's made-up record must be.
    has_dark = kind == "Counter" and (s.solver == "smefilter" or rng.random() < 0.3 * (not s.ideal))
    return Detector(
        kind,
        rate**0.5 * M / (max(1, np.linalg.norm(M, 2)) if s.solver == "smefilter" else 1),
        1.0 if s.ideal else rng.uniform(0.3, 0.95),
        between(rng, 0.01, 0.3) if has_dark else 0.0,
    )


def _draw_bath(rng, s, ops):
    """A bath weak enough for its memory."""
    L = ops.L + dag(ops.L) if s.kernel in THERMAL else ops.L
    L = L / np.linalg.norm(L, 2)
    gamma, omega = between(rng, 1.5, 4), ops.resonance + rng.uniform(-2, 2)
    strength = between(rng, 0.05, 0.3 if s.memory == "Pseudomode" else 0.6)
    energy, temperature = between(rng, 0.01, 0.05), between(rng, 0.7, 2)
    parameters = {
        None: (strength / 2 * ((1 + 0.5j) * L + 0.1 * random_matrix(rng, s.n)),),
        "Lorentzian": (gamma, omega, strength),
        "Exponentials": (
            strength * gamma / 2 * np.array([0.7 + 0.2j, 0.3 - 0.2j]),
            np.array([gamma + 1j * omega, 2 * gamma - 1j]),
        ),
        "DrudeLorentz": (energy, gamma, temperature),
        "Underdamped": (
            (2 * energy) ** 0.5 * gamma,
            rng.uniform(0.6, 1.5) * gamma,
            gamma,
            temperature,
        ),
        "Ohmic": (2 * energy, gamma, pick(rng, [1.0, 1.5, 2.0]), pick(rng, [0.0, temperature / 2])),
    }
    return Bath(L, parameters[s.kernel])
