"""Three notebooks, as a physicist would edit and run them, written once for both libraries.

A cell takes the library `q`, builds its model and solves it, and returns the numbers that it would
plot. Everything that a cell does is timed.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

# The seconds by which a cell may lag behind QuTiP's.
PLAIN, HIERARCHY, SAMPLED = 0.2, 0.5, 1.0


class Cell(NamedTuple):
    """One cell. The results of a `sampled` one agree only in law."""

    name: str
    run: Callable[[Any], Any]
    lag: float = PLAIN
    sampled: bool = False


def _atom_in_cavity(q: Any, levels: int, detuning: float = 0.3) -> tuple[Any, ...]:
    a = q.tensor(q.identity(2), q.destroy(levels))
    s = q.tensor(q.destroy(2), q.identity(levels))
    H = detuning * (a.dag() @ a) + a.dag() @ s + s.dag() @ a
    return H, a, s, q.ket([2, levels], [1, 0])


def _driven(
    q: Any,
    levels: int = 8,
    saves: int = 101,
    detuning: float = 0.3,
    observables: int = 1,
    jumps: int = 2,
) -> Any:
    H, a, s, start = _atom_in_cavity(q, levels, detuning)
    losses, seen = [0.5 * a, 0.2 * s, 0.1 * (s.dag() @ s)], [a.dag() @ a, s.dag() @ s]
    ts = np.linspace(0, 20, saves)
    return q.mesolve(H + 0.2 * (a + a.dag()), start, ts, losses[:jumps], seen[:observables])


def _pulsed(q: Any, heights: tuple[float, ...], in_jax: bool) -> Any:
    H, a, s, start = _atom_in_cavity(q, 12)
    exp, ts = q.jax_exp if in_jax else np.exp, np.linspace(0, 20, 101)
    pulses = [(lambda t, h=h: h * exp(-((t - 8) ** 2) / 8)) for h in heights]
    return [
        q.mesolve([H, [a + a.dag(), pulse]], start, ts, [0.5 * a, 0.2 * s], [a.dag() @ a])
        for pulse in map(_of_time, pulses)
    ]


def _of_time(function: Callable[..., Any]) -> Callable[[float], Any]:
    return lambda t: function(t)


def _landau_zener(q: Any) -> Any:
    s = q.destroy(2)
    H = [0.5 * (s + s.dag()), [s.dag() @ s - s @ s.dag(), lambda t: t / 2]]
    return q.sesolve(H, q.ket([2], [0]), np.linspace(-20, 20, 201), [s.dag() @ s])


def _stationary(q: Any, what: str, levels: int) -> Any:
    H, a, s, _ = _atom_in_cavity(q, levels)
    H, losses = H + 0.2 * (a + a.dag()), [0.5 * a, 0.2 * s]
    if what == "spectrum":
        return q.spectrum(H, np.linspace(-3, 3, 200), losses, a.dag(), a)
    if what == "correlation":
        return q.correlation(H, np.linspace(0, 20, 201), losses, a.dag(), a)
    return q.steadystate(H, losses, [a.dag() @ a])


def _spin_boson(q: Any, strength: float = 0.1, temperature: float = 0.5) -> Any:
    s = q.destroy(2)
    z = s @ s.dag() - s.dag() @ s
    bath, ts = (strength, 0.5, temperature), np.linspace(0, 50, 201)
    return q.hierarchy(z / 4 + (s + s.dag()) / 2, z, bath, q.ket([2], [0]), ts, [z])


def _measured(q: Any, paths: int = 100, saves: int = 51, efficiency: float | None = 0.6) -> Any:
    H, a, s, start = _atom_in_cavity(q, 10)
    H, ts, seen = H + 0.2 * (a + a.dag()), np.linspace(0, 5, saves), [a.dag() @ a]
    if efficiency is None:
        return q.counted(H, start, ts, [0.5 * a, 0.2 * s], seen, paths)
    return q.homodyne(H, start, ts, [0.2 * s], 0.5 * a, efficiency, seen, paths)


def _sampled(name: str, run: Callable[[Any], Any]) -> Cell:
    return Cell(name, run, SAMPLED, sampled=True)


CAVITY = [
    Cell("first mesolve, n = 16", _driven),
    Cell("more saves", partial(_driven, saves=401)),
    Cell("one more observable", partial(_driven, observables=2)),
    Cell("more levels, n = 32", partial(_driven, levels=16)),
    Cell("more levels, n = 48", partial(_driven, levels=24)),
    Cell("a detuning of zero", partial(_driven, levels=16, detuning=0.0)),
    Cell("one more jump operator", partial(_driven, levels=16, jumps=3)),
    Cell("a NumPy pulse", partial(_pulsed, heights=(0.4,), in_jax=False)),
    Cell("a Landau-Zener sweep", _landau_zener),
    Cell("four jax.numpy pulses", partial(_pulsed, heights=(0.1, 0.2, 0.3, 0.4), in_jax=True), 1.0),
    Cell("steady state, n = 20", partial(_stationary, what="state", levels=10)),
    Cell("steady state, n = 48", partial(_stationary, what="state", levels=24)),
    Cell("spectrum", partial(_stationary, what="spectrum", levels=8)),
    Cell("correlation", partial(_stationary, what="correlation", levels=8)),
    Cell("a qubit in an exact bath", _spin_boson, HIERARCHY),
    _sampled("100 measured paths", _measured),
    _sampled("with more saves", partial(_measured, saves=101)),
    _sampled("5 paths", partial(_measured, paths=5)),
    _sampled("η = 1", partial(_measured, efficiency=1.0)),
    _sampled("300 counted paths", partial(_measured, paths=300, efficiency=None)),
]


def _transmon(q: Any, levels: int = 3) -> tuple[Any, Any, Any]:
    b = q.destroy(levels)
    return -0.7 * (b.dag() @ b.dag() @ b @ b), b, [0.02 * b, 0.02 * (b.dag() @ b)]


def _gate(q: Any, drag: float = 0.0, carrier: float = 0.0, heights: tuple = (0.313,)) -> Any:
    """A Gaussian π pulse of 20 ns, in the qubit's frame or on a carrier."""
    H, b, losses = _transmon(q)

    def solve(height: float) -> Any:
        def envelope(t: float) -> float:
            return height * np.exp(-((t - 10) ** 2) / 32)

        terms = [
            [(b + b.dag()) / 2, lambda t: envelope(t) * (2 * np.cos(carrier * t) if carrier else 1)]
        ]
        if drag:
            terms.append([0.5j * (b.dag() - b), lambda t: drag * (10 - t) / 16 * envelope(t)])
        H0, ts = H + carrier * (b.dag() @ b), np.linspace(0, 20, 101)
        return q.mesolve([H0, *terms], q.ket([3], [0]), ts, losses, [b.dag() @ b])

    return [solve(height) for height in heights]


def _ramsey(q: Any, detunings: int) -> Any:
    H, b, losses = _transmon(q)
    start, ts = (q.ket([3], [0]) + q.ket([3], [1])) / 2**0.5, np.linspace(0, 2000, 401)
    return [
        q.mesolve(H + detuning * (b.dag() @ b), start, ts, losses, [b + b.dag()])
        for detuning in np.linspace(0.01, 0.05, detunings)
    ]


def _two_transmons(q: Any, with_losses: bool, detunings: int = 1) -> Any:
    own, b, _ = _transmon(q)
    one = q.identity(3)
    first, second = q.tensor(b, one), q.tensor(one, b)
    H = q.tensor(own, one) + q.tensor(one, own)
    H = H + 0.06 * (first.dag() @ second + second.dag() @ first)
    start, ts, seen = q.ket([3, 3], [1, 1]), np.linspace(0, 100, 201), [first.dag() @ first]
    found = []
    for detuning in np.linspace(1.4, 1.6, detunings):
        tuned = H + detuning * (first.dag() @ first)
        if with_losses:
            found.append(q.mesolve(tuned, start, ts, [0.02 * first, 0.02 * second], seen))
        else:
            found.append(q.sesolve(tuned, start, ts, seen))
    return found


def _readout(q: Any, what: str) -> Any:
    a, s = q.tensor(q.identity(2), q.destroy(12)), q.tensor(q.destroy(2), q.identity(12))
    H = 0.5 * (a.dag() @ a @ (2 * (s.dag() @ s) - q.tensor(q.identity(2), q.identity(12))))
    H, ts, seen = H + 0.6 * (a + a.dag()), np.linspace(0, 6, 61), [a.dag() @ a]
    start = (q.ket([2, 12], [0, 0]) + q.ket([2, 12], [1, 0])) / 2**0.5
    if what == "paths":
        return q.homodyne(H, start, ts, [0.1 * s], a, 0.5, seen, 50)
    if what == "state":
        return q.steadystate(H, [a, 0.1 * s, 0.03 * s.dag()], seen)
    return q.mesolve(H, start, ts, [a, 0.1 * s], seen)


def _cat(q: Any) -> Any:
    a = q.destroy(24)
    losses = [a @ a - 4 * q.identity(24), 0.1 * a]
    return q.mesolve(0 * (a.dag() @ a), q.ket([24], [0]), np.linspace(0, 4, 101), losses, [a @ a])


CIRCUITS = [
    Cell("a π pulse on a transmon", _gate),
    Cell("with DRAG", partial(_gate, drag=0.7)),
    Cell("on a carrier of 5 GHz", partial(_gate, carrier=31.4)),
    Cell("a Rabi curve of five heights", partial(_gate, heights=(0.1, 0.2, 0.3, 0.4, 0.5)), 1.0),
    Cell("Ramsey fringes at 20 detunings", partial(_ramsey, detunings=20)),
    Cell("a chevron of two transmons", partial(_two_transmons, with_losses=False, detunings=21)),
    Cell("one of its cuts with losses", partial(_two_transmons, with_losses=True)),
    Cell("dispersive readout", partial(_readout, what="mean")),
    Cell("its steady state", partial(_readout, what="state")),
    _sampled("50 of its records", partial(_readout, what="paths")),
    Cell("a cat from two-photon loss", _cat),
]


def _chain(q: Any, spins: int) -> tuple[Any, list[Any], Any]:
    def at(site: int) -> Any:
        return q.tensor(*(q.destroy(2) if i == site else q.identity(2) for i in range(spins)))

    s = [at(site) for site in range(spins)]
    H = sum(s[i].dag() @ s[i + 1] + s[i + 1].dag() @ s[i] for i in range(spins - 1))
    return H, s, q.ket([2] * spins, [site % 2 for site in range(spins)])


def _transport(q: Any, what: str, spins: int) -> Any:
    H, s, start = _chain(q, spins)
    ends, ts, seen = [0.7 * s[0].dag(), 0.7 * s[-1]], np.linspace(0, 10, 101), [s[1].dag() @ s[1]]
    if what == "closed":
        return q.sesolve(H + 0.3 * sum(own + own.dag() for own in s), start, ts, seen)
    if what == "clicks":
        return q.counted(H, start, ts[::5], [0.5 * own for own in s], seen, 200)
    return q.steadystate(H, ends, seen) if what == "state" else q.mesolve(H, start, ts, ends, seen)


def _superradiance(q: Any, atoms: int) -> Any:
    m = np.arange(1, atoms + 1)
    lowering = q.matrix(np.diag(np.sqrt(m * (atoms + 1 - m)), 1))
    number, ts = q.matrix(np.diag(np.arange(atoms + 1.0))), np.linspace(0, 10 / atoms, 101)
    return q.mesolve(number, q.ket([atoms + 1], [atoms]), ts, [lowering], [number / atoms])


def _laser(q: Any, what: str) -> Any:
    levels, loss = (10, 0.8) if what == "spectrum" else (40, 0.3)
    H, a, s, start = _atom_in_cavity(q, levels, 0.0)
    losses = [loss * a, 1.2 * s.dag(), 0.1 * s]
    if what == "spectrum":
        return q.spectrum(H, np.linspace(-2, 2, 200), losses, a.dag(), a)
    if what == "state":
        return q.steadystate(H, losses, [a.dag() @ a])
    return q.mesolve(H, start, np.linspace(0, 50, 101), losses, [a.dag() @ a])


def _fluorescence(q: Any, what: str) -> Any:
    s = q.destroy(2)
    H = 2 * (s + s.dag())
    if what == "spectrum":
        return q.spectrum(H, np.linspace(-8, 8, 200), [s], s.dag(), s)
    return q.counted(H, q.ket([2], [0]), np.linspace(0, 10, 101), [s], [s.dag() @ s], 500)


ATOMS = [
    Cell("a quench of 10 spins", partial(_transport, what="closed", spins=10)),
    Cell("transport through 5 spins", partial(_transport, what="mean", spins=5)),
    Cell("through 7", partial(_transport, what="mean", spins=7)),
    Cell("the steady state of 5", partial(_transport, what="state", spins=5)),
    _sampled("200 counted paths of 5", partial(_transport, what="clicks", spins=5)),
    Cell("superradiance of 20 atoms", partial(_superradiance, atoms=20)),
    Cell("of 100", partial(_superradiance, atoms=100)),
    Cell("a one-atom laser turns on", partial(_laser, what="mean")),
    Cell("its steady state", partial(_laser, what="state")),
    Cell("the line of a leakier one", partial(_laser, what="spectrum")),
    Cell("the Mollow triplet", partial(_fluorescence, what="spectrum")),
    _sampled("500 paths of fluorescence", partial(_fluorescence, what="clicks")),
    Cell("a warmer exact bath", partial(_spin_boson, strength=0.2, temperature=1.0), HIERARCHY),
]

NOTEBOOKS = {"cavity": CAVITY, "circuits": CIRCUITS, "atoms": ATOMS}
