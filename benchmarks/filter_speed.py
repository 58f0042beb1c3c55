"""The time that `smefilter` takes per bin, beside QuTiP's `run_from_experiment`.

Both filter the same simulated records, of the qubit workload and of a leaking cavity. Errors are
against a tolerance of 1e-10 for the qubit, and against the closed form for the cavity.
Run `python -m benchmarks.filter_speed`.
"""

import math
from collections.abc import Callable

import jax
import numpy as np
import qutip

import jaxmagnus as jm
from benchmarks import common
from benchmarks.solvers import memory
from jaxmagnus import ops
from jaxmagnus.examples import qubit, sm, sx, sz

TS = np.linspace(0, 2, 201)
PEER_METHODS = ("euler", "milstein")


def peer(method: str) -> qutip.SMESolver:
    """The same model. Its coefficients are tables, which spare QuTiP any call into Python."""
    times = np.linspace(TS[0], TS[-1], 4001)
    f, lower, M = memory(times), qutip.Qobj(sm), qutip.Qobj(0.7 * sz)
    H = qutip.QobjEvo([qutip.Qobj(2.5 * sz + 1.5 * sx), [lower.dag() * lower, f.imag]], tlist=times)
    decay = qutip.QobjEvo([lower, np.sqrt(2 * f.real)], tlist=times)
    options = {"method": method, "progress_bar": "", "store_final_state": True}
    return qutip.SMESolver(
        H, [math.sqrt(0.8) * M], False, c_ops=[decay, math.sqrt(0.2) * M], options=options
    )


def rms_error(states: np.ndarray, exact: np.ndarray) -> str:
    return f"{np.sqrt((np.abs(states - exact[: len(states)]) ** 2).sum(axis=(1, 2)).mean()):.0e}"


def batch_rows(records: int, peer_records: int) -> list[list[str]]:
    """Each filter keeps ⟨σz⟩ at every edge, and the final states."""
    gen, psi0, *_ = qubit()
    options = {"key": jax.random.key(0), "method": jm.SplitMagnus(dt=0.01), "keep": ["record"]}
    record = jm.smesolve(gen, psi0, TS, trajectories=records, **options).record
    host, start = np.asarray(record), qutip.basis(2, 0).proj()
    exact = jm.smefilter(gen, psi0, TS, host[:peer_records], tol=1e-10, keep=())
    exact = np.asarray(exact.final_state)

    def ours() -> jm.Result:
        return jm.smefilter(gen, psi0, TS, record, observables=[sz], keep=["expects"])

    first, warm = common.first_and_warm(ours)
    each = warm / record.size
    error = rms_error(np.asarray(ours().final_state)[:peer_records], exact)
    rows = [["smefilter", f"{each * 1e9:.0f} ns", error, "1", common.duration(first)]]
    for method in PEER_METHODS:

        def theirs(solver: qutip.SMESolver = peer(method)) -> np.ndarray:  # noqa: B008
            options = {"measurement": True, "e_ops": [qutip.sigmaz()]}
            runs = (
                solver.run_from_experiment(start, TS, x, **options) for x in host[:peer_records]
            )
            return np.array([run.final_state.full() for run in runs])

        error = rms_error(theirs(), exact)
        # Records are independent, so QuTiP is credited with a perfect use of every core.
        cost = common.warm_time(theirs) / host[:peer_records].size / common.CORES
        rows.append([f"QuTiP {method}", common.duration(cost), error, f"{cost / each:.0f}", ""])
    return rows


def long_rows(bins: int) -> list[list[str]]:
    """One long record of pure noise, on which the work is the same as on any other."""
    ts, bare = 0.01 * np.arange(bins + 1), qubit().gen
    record = 10 * np.random.default_rng(0).normal(size=(1, bins))
    constant = jm.Liouvillian(2.5 * sz + 1.5 * sx, jump_ops=[sm], detectors=bare.detectors)
    rows = []
    for name, gen in ("constant", constant), ("changing in time", bare):
        times = common.first_and_warm(lambda g=gen: jm.smefilter(g, [1, 0], ts, record, keep=()), 1)
        rows.append([name, common.duration(times[1] / bins), common.duration(times[0])])
    return rows


def cavity_rows(levels: int, splits: tuple[int, ...]) -> list[list[str]]:
    """One record of a leaking cavity. Each filter keeps ⟨a + a†⟩ at every edge."""
    a, ts, psi0 = ops.destroy(levels), 0.0025 * np.arange(400), ops.coherent(levels, 2.0)
    gen = jm.Liouvillian(10 * np.pi * a.dag() @ a, detectors=[jm.Homodyne(math.sqrt(2) * a)])
    # The state stays coherent, so the record is its mean current plus white noise.
    decay = 1 + 10j * np.pi
    signal = -np.diff(4 * math.sqrt(2) * np.exp(-decay * ts) / decay).real / 0.0025
    record = (signal + 20 * np.random.default_rng(0).normal(size=399))[None]
    exact = 4 * np.exp(-decay * ts).real

    def ours() -> np.ndarray:
        result = jm.smefilter(gen, psi0, ts, record, observables=[a + a.dag()], keep=["expects"])
        return np.asarray(result.expects[0])

    def theirs(split: int) -> Callable[[], np.ndarray]:
        """Euler steps, `split` to a bin. With 4 or fewer, QuTiP's explicit methods diverge."""
        b, start = qutip.destroy(levels, dtype="csr"), qutip.Qobj(np.asarray(psi0)).proj()
        options = {"method": "euler", "progress_bar": "", "dt": 0.0025 / split}
        solver = qutip.SMESolver(10 * np.pi * b.dag() * b, [2**0.5 * b], False, options=options)
        fine = np.linspace(ts[0], ts[-1], 399 * split + 1), np.repeat(record, split, axis=1)
        arguments = {"measurement": True, "e_ops": [b + b.dag()]}
        return lambda: solver.run_from_experiment(start, *fine, **arguments).expect[0][::split]

    filters = {"smefilter": ours} | {f"QuTiP, {k} steps a bin": theirs(k) for k in splits}
    errors: list[float] = []
    firsts = [
        common.seconds(lambda f=f: errors.append(np.abs(f() - exact).max()))
        for f in filters.values()
    ]
    times = common.side_by_side(list(filters.values()), 1.0) if splits else [common.seconds(ours)]
    return [
        [
            f"{name}, n = {levels}",
            common.duration(time),
            f"{error:.0e}",
            f"{time / times[0]:.2g}",
            common.duration(first),
        ]
        for name, time, error, first in zip(filters, times, errors, firsts, strict=True)
    ]


def main() -> None:
    quick = common.parser(__doc__).parse_args().quick
    common.configure()
    print(common.machine("qutip"))
    records, bins = 4096, 10**4 if quick else 10**6
    common.table(
        [f"{records:,} records", "per record and bin", "rms error", "relative time", "first call"],
        batch_rows(records, 8 if quick else 64),
    )
    common.table([f"one record of {bins:,} bins", "per bin", "first call"], long_rows(bins))
    common.table(
        ["one record of a cavity", "time", "largest error", "relative time", "first call"],
        cavity_rows(20, (8,)) if quick else cavity_rows(20, (8, 32)) + cavity_rows(100, ()),
    )


if __name__ == "__main__":
    main()
