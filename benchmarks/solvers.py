"""jaxmagnus, dynamiqs and QuTiP on the same measured workloads, behind one interface."""

import abc
import functools
import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxmagnus as jm
from benchmarks.common import CORES, first_and_warm, seconds

END = 2.0
TRAJECTORIES = {"qubit": 16384, "driven-atoms": 16384, "cavity": 4096}


@functools.cache
def operators(workload: str) -> tuple[np.ndarray, ...]:
    """H, L, M and the initial state."""
    gen, ket, _, _ = jm.examples.EXAMPLES[workload]()
    parts = gen.H.constant, gen.baths[0].L.constant, gen.detectors[0].M.constant
    return *map(np.asarray, parts), np.outer(ket, ket).astype(complex)


def memory(t: Any, xp: Any = np) -> Any:
    """f(t) of the workloads' bath. The peers add Im f · L†L to H, and decay at the rate 2 Re f."""
    return -xp.expm1(-(2 + 1j) * t) / (2 + 1j)


def brownian(rng: np.random.Generator, count: int, steps: int) -> jm.Increments:
    """A fresh path."""
    normals = rng.normal(size=(2, count, 1, steps)) * np.sqrt(END / steps)
    return jm.Increments(normals[0], normals[1] / np.sqrt(12))


def refine(dW: np.ndarray, levy: np.ndarray | None, factor: int) -> jm.Increments:
    """A Brownian bridge: a finer path with the given increments, and areas if they are known."""
    count, steps = dW.shape
    free = brownian(np.random.default_rng(1), count, steps * factor)
    joined = free.coarsen(factor)
    rise = (dW - np.asarray(joined.dW)[:, 0])[..., None]
    area = 0 * rise if levy is None else (levy - np.asarray(joined.levy)[:, 0])[..., None]
    lever = 0.5 - (np.arange(factor) + 0.5) / factor
    corrections = (rise + 12 * lever * area) / factor, np.repeat(area, factor, -1) / factor**2
    pairs = zip((free.dW, free.levy), corrections, strict=True)
    return jm.Increments(*(np.asarray(x) + fix.reshape(count, 1, -1) for x, fix in pairs))


class Solver(abc.ABC):
    """One package's method on one workload."""

    def __init__(self, name: str, workload: str, order: float, batch: int) -> None:
        self.name, self.workload, self.order, self.batch = name, workload, order, batch

    @abc.abstractmethod
    def paths(self, steps: int, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        """Final states, with the ΔW and (if the method uses them) the areas that drove them."""

    @abc.abstractmethod
    def time(self, steps: int) -> tuple[float, float]:
        """The time of a first call, and the warm time per trajectory on every core."""

    def error(self, steps: int, count: int) -> float:
        """The rms Frobenius error of the final state, against a converged run on its own path."""
        states, dW, levy = self.paths(steps, count)
        gen, ket, _, _ = jm.examples.EXAMPLES[self.workload]()
        # Areas that the method never saw are drawn at random, as they are in nature.
        fine = refine(dW, levy, 8 if self.order > 1 else max(1, -(-256 // steps)))
        exact = jm.smesolve(gen, ket, [0, END], noise=fine, keep=("states",)).states[:, -1]
        return float(np.sqrt((np.abs(states - np.asarray(exact)) ** 2).sum(axis=(1, 2)).mean()))


class Ours(Solver):
    """`jm.smesolve` with its default outputs. `method(substeps=...)` builds the method."""

    def __init__(
        self, name: str, workload: str, order: float, batch: int, method: Any, double: bool = True
    ) -> None:
        super().__init__(name, workload, order, batch)
        self.method, self.double = method, double
        with jax.enable_x64(double):
            self.problem = jm.examples.EXAMPLES[workload]()

    def _solve(self, steps: int, **options: Any) -> jm.Result:
        gen, ket, _, _ = self.problem
        return jm.smesolve(gen, ket, [0, END], method=self.method(substeps=steps), **options)

    def paths(self, steps: int, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        path = brownian(np.random.default_rng(0), count, steps)
        dW, levy = np.asarray(path.dW), np.asarray(path.levy)
        with jax.enable_x64(self.double):
            states = self._solve(steps, noise=jm.Increments(dW, levy), keep=("states",)).states
        return np.asarray(states)[:, -1], dW[:, 0], levy[:, 0]

    def time(self, steps: int) -> tuple[float, float]:
        with jax.enable_x64(self.double):
            run = functools.partial(self._solve, key=jax.random.key(0), trajectories=self.batch)
            first, warm = first_and_warm(lambda: run(steps), 5 if self.batch > 4096 else 2)
        return first, warm / self.batch


class Dynamiqs(Solver):
    """`dq.dsmesolve` with `Rouchon1`, one batch per device, all at once."""

    @functools.cached_property
    def _model(self) -> tuple[Any, list[Any]]:
        """H and the jump operators. Built anew for each call, they would compile anew."""
        import dynamiqs as dq

        H, L, M, _ = operators(self.workload)
        shift = dq.modulated(lambda t: memory(t, jnp).imag, L.conj().T @ L)
        decay = dq.modulated(lambda t: jnp.sqrt(2 * memory(t, jnp).real), L)
        return dq.constant(H) + shift, [decay, dq.asqarray(M)]

    def _solve(self, steps: int, ts: Any, keys: Any, observe: bool) -> Any:
        import dynamiqs as dq

        _, _, M, rho = operators(self.workload)
        return dq.dsmesolve(
            *self._model,
            [0.0, 0.8],
            rho,
            ts,
            keys,
            exp_ops=[np.sqrt(0.8) * (M + M.conj().T)] if observe else None,
            method=dq.method.Rouchon1(END / steps),
            save_states=False,
        )

    def paths(self, steps: int, count: int) -> tuple[np.ndarray, np.ndarray, None]:
        keys = jax.random.split(jax.random.key(0), count)
        run = self._solve(steps, np.linspace(0, END, steps + 1), keys, True)
        dW = np.asarray(run.measurements[:, 0] - run.expects[:, 0, :-1].real) * END / steps
        return np.asarray(run.final_state.to_jax()), dW, None

    def time(self, steps: int) -> tuple[float, float]:
        devices = jax.devices()

        def on(device: Any) -> None:
            keys = jax.device_put(jax.random.split(jax.random.key(0), self.batch), device)
            with jax.default_device(device):
                jax.block_until_ready(self._solve(steps, np.array([0, END]), keys, False))

        with ThreadPoolExecutor(len(devices)) as pool:
            first, together = first_and_warm(lambda: list(pool.map(on, devices)), 2)
        alone = seconds(lambda: on(devices[0]))
        return first, min(together / len(devices), alone) / self.batch


class Qutip(Solver):
    """`SMESolver` with compiled spline coefficients, one process per core, in its best format."""

    def paths(self, steps: int, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        solver, rho = _qutip_solver(self.workload, self.name.split()[-1], steps, "csr")
        states, noise = [], []
        for seed in range(count):
            states.append(
                solver.run(rho, [0, END], ntraj=1, seeds=[seed]).average_final_state.full()
            )
            noise.append(solver._integrator.wiener.noise[:steps, :, 0])
        draws = np.array(noise)
        return np.array(states), draws[..., 0], draws[..., 1] / 12**0.5 if self.order > 1 else None

    def time(self, steps: int) -> tuple[float, float]:
        job = functools.partial(_qutip_time, self.workload, self.name.split()[-1], steps)
        batches = [self.batch] * CORES
        kinds = "csr", "dia", "dense"
        times = [np.mean(list(_pool().map(job, [kind] * CORES, batches))) for kind in kinds]
        return 0.0, float(min(times)) / (CORES * self.batch)


@functools.cache
def _pool() -> ProcessPoolExecutor:
    return ProcessPoolExecutor(CORES, multiprocessing.get_context("spawn"), _start_worker)


def _start_worker() -> None:
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_x64", True)


def _qutip_solver(workload: str, method: str, steps: int, kind: str) -> tuple[Any, Any]:
    import qutip

    H, L, M, rho = (qutip.Qobj(x).to(kind) for x in operators(workload))
    times = np.linspace(0, END + 0.1, 4001)
    parts = [
        qutip.liouvillian(H, [0.2**0.5 * M]),
        [qutip.liouvillian(L.dag() * L), memory(times).imag],
        [qutip.lindblad_dissipator(L), 2 * memory(times).real],
    ]
    options = {
        "method": method,
        "dt": END / steps,
        "progress_bar": False,
        "store_final_state": True,
    }
    solver = qutip.SMESolver(H, [0.8**0.5 * M], False, options=options)
    # The constructor takes no Liouvillian, but the integrator does, and runs twice as fast on one.
    solver.rhs.H = qutip.QobjEvo(parts, tlist=times).to(qutip.data.to.parse(kind))
    return solver, rho.to("dense")


def _qutip_time(workload: str, method: str, steps: int, kind: str, count: int) -> float:
    solver, rho = _qutip_solver(workload, method, steps, kind)
    probe = seconds(lambda: solver.run(rho, [0, END], ntraj=1, seeds=0))
    runs = int(np.clip(0.5 / probe, 1, count))
    return (
        first_and_warm(lambda: solver.run(rho, [0, END], ntraj=runs, seeds=0), 2)[1] * count / runs
    )
