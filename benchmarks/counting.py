"""Time per trajectory with photon counters, beside QuTiP's `mcsolve` and dynamiqs' jump solvers.

The error is the rms Frobenius distance, at the worst save, from the exact states for a solver's own
click times. Each peer is timed with every setting that keeps it within 1e-3, and its best counts.
"""

import functools
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxmagnus as jm
from benchmarks.common import (
    CORES,
    configure,
    duration,
    first_and_warm,
    machine,
    parser,
    seconds,
    table,
)
from jaxmagnus import ops
from jaxmagnus.examples import sm, sx, sz

TARGET, CHECKED = 1e-3, 32
# The kets at the saves, and each trajectory's click times for each counter.
Paths = tuple[np.ndarray, list[list[np.ndarray]]]


class Model(NamedTuple):
    H: np.ndarray
    jumps: list[np.ndarray]
    ket: np.ndarray
    X: np.ndarray
    ts: np.ndarray
    trajectories: int


def driven_qubit() -> Model:
    H, J, X = (np.asarray(x, complex) for x in (1.5 * sx, sm, sz))
    return Model(H, [J], np.array([0, 1 + 0j]), X, np.linspace(0, 10, 101), 16384)


def atom_in_cavity() -> Model:
    a, s = ops.tensor(ops.identity(2), ops.destroy(20)), ops.tensor(sm, ops.identity(20))
    H = 2 * (a.dag() @ s + s.dag() @ a) + 1.5 * (a + a.dag())
    H, a, s = map(np.asarray, (H, a, s))
    ket = np.eye(40, dtype=complex)[20]
    return Model(H, [a, 0.2**0.5 * s], ket, a.conj().T @ a, np.linspace(0, 10, 101), 2048)


MODELS = {"driven-qubit": driven_qubit, "atom-in-cavity": atom_in_cavity}


def error(model: Model, paths: Paths) -> float:
    """The distance from the exact conditional states."""
    rates, modes = np.linalg.eig(-1j * model.H - sum(J.conj().T @ J for J in model.jumps) / 2)
    inverse, squares = np.linalg.inv(modes), []
    for kets, tags in zip(*paths, strict=True):
        clicks = [(t, k) for k, own in enumerate(tags) for t in own[np.isfinite(own)]]
        psi, now, exact = model.ket, 0.0, []
        for t, k in sorted([*clicks, *((t + 1e-12, -1) for t in model.ts)]):
            psi, now = modes @ (np.exp(rates * (t - now)) * (inverse @ psi)), t
            psi = psi if k < 0 else model.jumps[k] @ psi
            psi = psi / np.linalg.norm(psi)
            exact += [psi] * (k < 0)
        overlaps = abs((np.conj(exact) * kets).sum(axis=1)) / np.linalg.norm(kets, axis=1)
        squares.append(2 * abs(1 - overlaps**2))
    return float(np.sqrt(np.mean(squares, axis=0).max()))


class Setting(NamedTuple):
    name: str
    paths: Callable[[], Paths]
    time: Callable[[], float]


def qutip_ladders(model: Model) -> Iterator[list[Setting]]:
    """For each integrator and format, its settings from the loosest on."""
    import qutip

    def setting(method: str, kind: str, tol: float) -> Setting:
        H, X, *jumps = (qutip.Qobj(x).to(kind) for x in (model.H, model.X, *model.jumps))
        options = {"method": method, "progress_bar": False, "norm_tol": TARGET, "norm_t_tol": 1e-4}
        options |= {} if method == "diag" else {"atol": tol, "rtol": tol}
        options["norm_steps"], ket = 50, qutip.Qobj(model.ket)

        def paths() -> Paths:
            solver = qutip.MCSolver(H, jumps, options=options | {"keep_runs_results": True})
            run = solver.run(ket, model.ts, CHECKED, seeds=0)
            kets = np.array([[state.full()[:, 0] for state in own] for own in run.runs_states])
            clicks = zip(run.col_times, run.col_which, strict=True)
            return kets, [
                [np.array(t)[np.equal(w, k)] for k in range(len(jumps))] for t, w in clicks
            ]

        def time() -> float:
            # One process is timed, and taken to spread perfectly over the cores.
            solver = qutip.MCSolver(H, jumps, options=options)
            return seconds(lambda: solver.run(ket, model.ts, 16, e_ops=[X], seeds=0)) / 16 / CORES

        return Setting(f"QuTiP {method}, {kind}", paths, time)

    yield [setting("diag", "dense", 0)]
    for method in "adams", "dop853", "tsit5", "vern7":
        yield [setting(method, "csr", tol) for tol in (1e-3, 1e-4, 1e-5, 1e-6)]


def dynamiqs_ladders(model: Model, quick: bool) -> Iterator[list[Setting]]:
    import dynamiqs as dq
    import optimistix

    layout = dq.dense if len(model.ket) <= 4 else dq.dia
    H, X, *jumps = (dq.asqarray(x, layout=layout) for x in (model.H, model.X, *model.jumps))
    solve = functools.partial(dq.jssesolve, H, jumps, model.ket[:, None], model.ts, nmaxclick=96)

    def setting(name: str, method: Any) -> Setting:
        keys = jax.random.split(jax.random.key(0), CHECKED if quick or len(model.ket) > 4 else 256)

        def paths() -> Paths:
            run = solve(keys[:CHECKED], method=method)
            return np.asarray(run.states.to_jax())[..., 0], list(np.asarray(run.clicktimes))

        def on(device: Any) -> None:
            with jax.default_device(device):
                own = jax.device_put(keys, device)
                jax.block_until_ready(solve(own, method=method, exp_ops=[X], save_states=False))

        def time() -> float:
            with ThreadPoolExecutor(len(devices := jax.devices())) as pool:
                warm = first_and_warm(lambda: list(pool.map(on, devices)), 1)[1]
            return warm / len(devices) / len(keys)

        return Setting(f"dynamiqs {name}", paths, time)

    def event(tol: float) -> Any:
        finder = optimistix.Bisection(1e-4, 1e-4, flip=True)  # faster here than Newton's method
        return dq.method.Event(dq.method.Tsit5(rtol=tol, atol=tol), root_finder=finder)

    yield [setting("Event", event(tol)) for tol in (1e-4, 1e-5, 1e-6)]
    if len(model.ket) <= 4:  # on the larger model its first order needs over 1e5 steps
        yield [setting("EulerJump", dq.method.EulerJump(dt)) for dt in (1e-3, 5e-4, 2e-4, 1e-4)]


def row(name: str, quick: bool) -> list[Any]:
    model = MODELS[name]()
    gen = jm.Liouvillian(model.H, detectors=[jm.Counter(J) for J in model.jumps])
    count = CHECKED if quick else model.trajectories
    solve = functools.partial(jm.ssesolve, gen, model.ket, model.ts, key=jax.random.key(0))
    kept = {"observables": [model.X], "keep": ("expects", "record")}
    first, warm = first_and_warm(lambda: solve(trajectories=count, **kept))
    run = solve(trajectories=CHECKED, keep=("states", "clicks"))
    ours = error(model, (np.asarray(run.states), list(np.asarray(run.clicks))))
    found = [name, f"{len(model.ket)}, {count:,}", duration(first), duration(warm / count)]
    best = []
    for ladders in qutip_ladders(model), dynamiqs_ladders(model, quick):
        accurate = (
            (own for own in ladder if error(model, own.paths()) <= TARGET) for ladder in ladders
        )
        settings = filter(None, (next(own, None) for own in accurate))
        best.append(min(((own.time(), own.name) for own in settings), default=(np.inf, "none")))
    peers = [f"{peer}: {duration(time)}" for time, peer in best]
    return [*found, f"{ours:.0e}", *peers, f"{min(best)[0] * count / warm:.3g}"]


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--models", nargs="+", choices=MODELS, default=MODELS)
    options = arguments.parse_args()
    configure()
    print(machine("dynamiqs", "qutip"))
    header = ["model", "n, trajectories", "first call", "warm, each", "error"]
    names = ["driven-qubit"] if options.quick else options.models
    table([*header, "QuTiP", "dynamiqs", "speed-up"], (row(name, options.quick) for name in names))


if __name__ == "__main__":
    main()
