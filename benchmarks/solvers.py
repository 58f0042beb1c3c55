"""dynamiqs and QuTiP on the measured workloads, behind one interface."""

import abc
import functools
import math
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxmagnus as jm
from benchmarks.common import CORES, first_and_warm, seconds
from benchmarks.workloads import problem


def memory(t: Any, xp: Any = np) -> Any:
    """f(t) of the examples' bath. The peers add Im f · L†L to H, and decay at the rate 2 Re f."""
    return -xp.expm1(-(2 + 1j) * t) / (2 + 1j)


def refine(dW: np.ndarray, levy: np.ndarray | None, h: float, factor: int) -> jm.Increments:
    """A Brownian bridge: a finer path with the given increments, and areas if they are known."""
    count, steps = dW.shape
    normals = np.random.default_rng(1).normal(size=(2, count, steps, factor)) * np.sqrt(h / factor)
    free, areas = normals[0], normals[1] / np.sqrt(12)
    lever = 0.5 - (np.arange(factor) + 0.5) / factor
    rise = (dW - free.sum(axis=-1))[..., None]
    area = 0 if levy is None else (levy - (areas / factor + lever * free).sum(axis=-1))[..., None]
    path = free + (rise + 12 * lever * area) / factor, areas + area / factor**2
    return jm.Increments(*(x.reshape(count, 1, -1) for x in path))


class Peer(abc.ABC):
    """One package's method on one workload."""

    def __init__(self, name: str, workload: str, order: float) -> None:
        self.name, self.order = name, order
        self.gen, self.ket, self.ts, observables = problem(workload)
        self.X, detector = next(iter(observables.values())), self.gen.detectors[0]
        self.H, self.M = np.asarray(self.gen.H), np.asarray(detector.M)
        self.efficiency = float(detector.efficiency)
        self.jumps = [np.asarray(J) for J in self.gen.jump_ops]
        self.baths = [np.asarray(bath.L) for bath in self.gen.baths]

    def step(self, substeps: int) -> float:
        return float(self.ts[1] - self.ts[0]) / substeps

    @abc.abstractmethod
    def paths(self, substeps: int, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        """Saved states, with the ΔW and (if the method uses them) the areas that drove them."""

    @abc.abstractmethod
    def time(self, substeps: int) -> float:
        """The warm time per trajectory on every core, with the saves and one observable."""

    def error(self, substeps: int, count: int, converged: int) -> float:
        """The rms Frobenius error at the worst save, against `converged` steps on its own path."""
        states, dW, levy = self.paths(substeps, count)
        if not np.isfinite(states).all():
            return math.inf
        # Areas that the method never saw are drawn at random, as they are in nature.
        fine = refine(dW, levy, self.step(substeps), math.ceil(converged / dW.shape[1]))
        exact = jm.smesolve(self.gen, self.ket, self.ts, noise=fine, keep=("states",)).states
        squares = (np.abs(states - np.asarray(exact)) ** 2).sum(axis=(2, 3))
        # Our pilot adds one standard error to the mean square, so both are held to one measure.
        return float(np.sqrt((squares.mean(axis=0) + squares.std(axis=0) / count**0.5).max()))


class Dynamiqs(Peer):
    """`dq.dsmesolve` with `Rouchon1`, one batch per device, all at once."""

    @functools.cached_property
    def _model(self) -> tuple[Any, list[Any]]:
        """H and the jump operators. Built anew for each call, they would compile anew."""
        import dynamiqs as dq

        (L,) = self.baths
        shift = dq.modulated(lambda t: memory(t, jnp).imag, L.conj().T @ L)
        decay = dq.modulated(lambda t: jnp.sqrt(2 * memory(t, jnp).real), L)
        return dq.constant(self.H) + shift, [decay, dq.asqarray(self.M)]

    def _solve(self, substeps: int, ts: Any, keys: Any, X: np.ndarray, save_states: bool) -> Any:
        import dynamiqs as dq

        rho = np.outer(self.ket, self.ket).astype(complex)
        method = dq.method.Rouchon1(self.step(substeps))
        arguments = *self._model, [0.0, self.efficiency], rho, ts, keys
        return dq.dsmesolve(*arguments, exp_ops=[X], method=method, save_states=save_states)

    def paths(self, substeps: int, count: int) -> tuple[np.ndarray, np.ndarray, None]:
        keys = jax.random.split(jax.random.key(0), count)
        ts = np.linspace(0, self.ts[-1], substeps * (self.ts.size - 1) + 1)
        current = self.efficiency**0.5 * (self.M + self.M.conj().T)
        run = self._solve(substeps, ts, keys, current, True)
        dW = np.asarray(run.measurements[:, 0] - run.expects[:, 0, :-1].real) * self.step(substeps)
        return np.asarray(run.states.to_jax())[:, ::substeps], dW, None

    def time(self, substeps: int) -> float:
        devices, batch = jax.devices(), 4096 // len(self.ket) ** 2

        def on(device: Any) -> None:
            keys = jax.device_put(jax.random.split(jax.random.key(0), batch), device)
            with jax.default_device(device):
                jax.block_until_ready(self._solve(substeps, self.ts, keys, self.X, False))

        with ThreadPoolExecutor(len(devices)) as pool:
            together = first_and_warm(lambda: list(pool.map(on, devices)), 1)[1]
        return min(together / len(devices), seconds(lambda: on(devices[0]))) / batch


class Qutip(Peer):
    """`SMESolver` with `taylor1.5`, in the fastest of QuTiP's formats.

    On the pure workloads `SSESolver` with `explicit1.5` is slower at equal error. One process is
    timed alone, and more trajectories are taken to spread perfectly over the cores.
    """

    def __init__(self, workload: str, trajectories: int) -> None:
        super().__init__("QuTiP", workload, 1.5)
        self.cores = min(CORES, trajectories)

    def _solver(self, substeps: int, kind: str) -> tuple[Any, Any]:
        import qutip

        H, M, ket = qutip.Qobj(self.H).to(kind), qutip.Qobj(self.M).to(kind), qutip.Qobj(self.ket)
        options = {"method": "taylor1.5", "dt": self.step(substeps), "progress_bar": False}
        jumps = [(1 - self.efficiency) ** 0.5 * M, *(qutip.Qobj(J).to(kind) for J in self.jumps)]
        parts, times = [qutip.liouvillian(H, jumps)], np.linspace(0, self.ts[-1] + 0.1, 4001)
        for L in (qutip.Qobj(L).to(kind) for L in self.baths):
            parts.append([qutip.liouvillian(L.dag() * L), memory(times).imag])
            parts.append([qutip.lindblad_dissipator(L), 2 * memory(times).real])
        solver = qutip.SMESolver(H, [self.efficiency**0.5 * M], False, options=options)
        # The constructor takes no Liouvillian, but the integrator is twice as fast on one.
        solver.rhs.H = qutip.QobjEvo(parts, tlist=times).to(qutip.data.to.parse(kind))
        return solver, ket.proj().to("dense")

    def paths(self, substeps: int, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        (solver, start), states, noise = self._solver(substeps, "csr"), [], []
        for seed in range(count):
            run = solver.run(start, self.ts, ntraj=1, seeds=[seed])
            states.append([state.full() / state.tr() for state in run.average_states])
            noise.append(solver._integrator.wiener.noise[: substeps * (self.ts.size - 1), :, 0])
        draws = np.array(noise)
        return np.array(states), draws[..., 0], draws[..., 1] / 12**0.5

    def time(self, substeps: int) -> float:
        import qutip

        # Every save interval costs the same, so the first few hundred tell the time of all.
        ts = self.ts[:401]
        scale = (self.ts.size - 1) / (ts.size - 1)

        def each(kind: str) -> float:
            solver, start = self._solver(substeps, kind)
            X = qutip.Qobj(self.X).to(kind)
            run = functools.partial(solver.run, start, ts, e_ops=[X], seeds=0)
            probe = seconds(lambda: run(ntraj=1))
            count = int(0.3 / probe)
            return seconds(lambda: run(ntraj=count)) / count if count else probe

        # A dense superoperator of a large system is far slower, and would take long to time.
        is_small = len(self.ket) <= 4
        return scale * min(map(each, ["csr", "dia"] + ["dense"] * is_small)) / self.cores
