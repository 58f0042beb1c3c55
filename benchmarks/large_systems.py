"""Where the matrix-free path overtakes the dense one, and how it scales beside the peers.

python -m benchmarks.large_systems [--quick] [--only crossovers|scaling]
"""

import functools
import json
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from scipy.integrate import solve_ivp

import jaxmagnus as jm
from benchmarks import common
from benchmarks.common import warm_time
from benchmarks.solvers import memory
from jaxmagnus.examples import cavity, sm, sx, sz
from jaxmagnus.solvers import mesolve, smesolve

END = 1.0
TARGET = 1e-6  # the Frobenius error of the final state
RATE = 2.0 + 1.0j  # γ + iΩ of the bath, whose coefficient is 1
Solve = Callable[[float], np.ndarray]


def crossover(title: str, sizes: list[int], solve: Callable, dense: Any, free: Any) -> None:
    print(f"\n{title}\n\n| n | {type(dense).__name__} (s) | CommutatorFree (s) |\n|---|---|---|")
    for n in sizes:
        runs = [functools.partial(solve, cavity(n // 2), method) for method in (dense, free)]
        jax.block_until_ready([run() for run in runs])
        times = [warm_time(run, 3 if n < 20 else 1) for run in runs]
        print(f"| {n} | {times[0]:.3g} | {times[1]:.3g} |", flush=True)


def crossovers(quick: bool) -> None:
    crossover(
        f"mesolve on the cavity, default tolerance (switch: n = {mesolve.MATRIX_FREE_FROM})",
        [8] if quick else [6, 8, 10, 12],
        lambda problem, method: jm.mesolve(problem.gen, problem.rho0, problem.ts, method=method),
        jm.Magnus(),
        jm.CommutatorFree(),
    )
    options: dict[str, Any] = {"key": jax.random.key(0), "trajectories": 256, "keep": ()}
    crossover(
        f"smesolve on it, 256 trajectories, 8 steps (switch: n = {smesolve.MATRIX_FREE_FROM})",
        [20] if quick else [16, 20, 24, 28],
        lambda problem, method: jm.smesolve(
            problem.gen, problem.rho0, [0, 0.4], method=method, **options
        ),
        jm.SplitMagnus(dt=0.05),
        jm.CommutatorFree(dt=0.05),
    )


def chain(n: int) -> tuple[np.ndarray, ...]:
    """H, L, M and ρ₀ of an Ising chain that decays at one end and is measured at the other."""
    spins = n.bit_length() - 1

    def on(site: int, operator: np.ndarray) -> np.ndarray:
        return np.kron(np.kron(np.eye(2**site), operator), np.eye(2 ** (spins - 1 - site)))

    H = sum(on(i, sz) @ on(i + 1, sz) for i in range(spins - 1))
    H = H + sum(0.7 * on(i, sx) for i in range(spins))
    return H, on(0, sm), 0.5 * on(spins - 1, sz), np.diag(np.eye(n)[0]).astype(complex)


def reference(n: int) -> np.ndarray:
    H, L, M, rho0 = chain(n)
    steady, emission = -1j * H - M.T @ M / 2, L.T @ L

    def field(t: float, y: np.ndarray) -> np.ndarray:
        rho, f = y.reshape(n, n), memory(t)
        half = (steady - f * emission) @ rho + f * L @ rho @ L.T + M @ rho @ M.T / 2
        return (half + half.conj().T).ravel()

    solution = solve_ivp(field, (0, END), rho0.ravel(), "DOP853", [END], rtol=1e-9, atol=1e-12)
    return solution.y.reshape(n, n)


def generator(n: int) -> tuple[jm.Liouvillian, np.ndarray]:
    H, L, M, rho0 = chain(n)
    bath = jm.Bath(L, jm.Lorentzian(RATE.real, RATE.imag), memory=jm.Bare())
    return jm.Liouvillian(H, baths=[bath], detectors=[jm.Homodyne(M, efficiency=0.8)]), rho0


def with_jaxmagnus(n: int) -> Solve:
    gen, rho0 = generator(n)
    return lambda tol: np.asarray(
        jm.mesolve(gen, rho0, [0, END], method=jm.CommutatorFree(rtol=1e3 * tol)).states[-1]
    )


def with_qutip(n: int) -> Solve:
    import qutip

    H, L, M = (qutip.Qobj(x).to("csr") for x in chain(n)[:3])
    H = [H, [L.dag() * L, lambda t: memory(t).imag]]
    jumps, rho0 = [[L, lambda t: np.sqrt(2 * memory(t).real)], M], qutip.Qobj(chain(n)[3])
    return lambda tol: qutip.mesolve(
        H, rho0, [0, END], jumps, options={"rtol": tol, "atol": tol / 100}
    ).final_state.full()


def with_dynamiqs(n: int) -> Solve:
    import dynamiqs as dq
    import jax.numpy as jnp

    dq.set_precision("double")
    H, L, M = (dq.asqarray(x.astype(complex), layout=dq.dia) for x in chain(n)[:3])
    H = H + dq.modulated(lambda t: memory(t, jnp).imag, L.dag() @ L)
    jumps, rho0 = [dq.modulated(lambda t: jnp.sqrt(2 * memory(t, jnp).real), L), M], chain(n)[3]

    def solve(tol: float) -> np.ndarray:
        method = dq.method.Tsit5(rtol=tol, atol=tol / 100)
        result = dq.mesolve(H, jumps, rho0, [0, END], method=method, progress_meter=False)
        return np.asarray(result.final_state.to_jax())

    return solve


SOLVERS = {"jaxmagnus": with_jaxmagnus, "QuTiP": with_qutip, "dynamiqs": with_dynamiqs}
TRAJECTORIES = "jaxmagnus smesolve"


def measure(name: str, n: int) -> dict[str, float]:
    """The warm time at the loosest tolerance that meets the target, and this process's peak."""
    if name == TRAJECTORIES:
        options = {"key": jax.random.key(0), "method": jm.CommutatorFree(dt=0.02), "keep": ()}
        run = functools.partial(jm.smesolve, *generator(n), [0, 0.02], trajectories=8, **options)
        jax.block_until_ready(run())
        seconds, error = warm_time(run, 2) / 8, float("nan")
    else:
        solve, exact = SOLVERS[name](n), reference(n)
        for tol in 10.0 ** -np.arange(6, 12):
            if (error := float(np.linalg.norm(solve(tol) - exact))) <= TARGET:
                break
        seconds = warm_time(lambda: solve(tol), 2)
    return {"time": seconds, "error": error, "peak": common.peak_megabytes() / 1e3}


def scaling(quick: bool) -> None:
    print(
        f"\nmesolve on an Ising chain to an error of {TARGET:g}, the peers with sparse operators;"
    )
    print("smesolve per step and trajectory. Targets: n = 128 in under 1 GB, a power of at most 3.")
    print("\n| solver | n | time (s) | power of n | error | peak (GB) |\n|---|---|---|---|---|---|")
    for name in [*SOLVERS, TRAJECTORIES]:
        last = None
        for n in [16] if quick else [32, 64, 128]:
            row = common.in_new_process("benchmarks.large_systems", "--worker", name, n)
            power = "" if last is None else f"{np.log2(row['time'] / last):.1f}"
            error, last = "" if name == TRAJECTORIES else f"{row['error']:.0e}", row["time"]
            cells = name, n, f"{last:.3g}", power, error, f"{row['peak']:.2f}"
            print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--only", choices=["crossovers", "scaling"])
    parser.add_argument("--worker", nargs=2, metavar=("SOLVER", "N"), help="one row, as JSON")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if arguments.worker:
        print(json.dumps(measure(arguments.worker[0], int(arguments.worker[1]))))
        return
    print(common.machine("dynamiqs", "qutip"))
    if arguments.only != "crossovers":
        scaling(arguments.quick)
    if arguments.only != "scaling":
        crossovers(arguments.quick)


if __name__ == "__main__":
    main()
