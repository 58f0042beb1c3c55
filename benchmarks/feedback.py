"""Time per trajectory of a qubit in a closed loop, beside QuTiP's and beside our own open loop.

Ours is the default call, pilot included, for an rms error of 1e-3. QuTiP is granted the same steps
for its methods of the same order, although they need more for that error. It cannot feed back the
current, so it feeds back the current's noise; and it reads the state at every stage of a step.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxmagnus as jm
from benchmarks.common import (
    CORES,
    configure,
    duration,
    machine,
    parser,
    seconds,
    side_by_side,
    table,
)
from jaxmagnus.examples import sx, sy, sz

PERIOD, GAIN, EFFICIENCY = 0.01, 0.3, 0.7
TS = np.linspace(0, 5, 101)
H, M = 1.5 * np.asarray(sx), 0.7 * np.asarray(sz)


def loop(kind: str) -> jm.Feedback:
    def policy(seen: jm.Seen, memory: None) -> tuple[Any, None]:
        return GAIN * (seen.record if kind == "current" else seen.expects), memory

    return jm.Feedback(policy, [sy], PERIOD, observe=[sx] * (kind == "state"))


def qutip_time(kind: str, method: str, dt: float) -> float:
    """One process is timed, and taken to spread perfectly over the cores."""
    import qutip

    def of_noise(t: float, W: Callable[[float], np.ndarray]) -> float:
        end = math.floor(t / PERIOD + 1e-6)
        if end not in held:
            wiener.append(W(end * PERIOD)[0])
            held[end] = GAIN * (wiener[-1] - wiener[-2]) / PERIOD
        return held[end]

    def of_state(t: float, state: Any) -> float:
        return GAIN * 2 * state.as_ndarray()[1, 0].real

    held: dict[int, float] = {}
    wiener, solver = [0.0], qutip.SMESolver
    signal, arguments = of_noise, {"W": solver.WienerFeedback()}
    if kind == "state":
        blank = qutip.data.Dense(np.zeros((4, 1), complex))
        signal, arguments = of_state, {"state": solver.StateFeedback(blank, raw_data=True)}
    driven = qutip.QobjEvo([qutip.Qobj(H), [qutip.Qobj(np.asarray(sy)), signal]], args=arguments)
    seen, lost = (share**0.5 * qutip.Qobj(M) for share in (EFFICIENCY, 1 - EFFICIENCY))
    options = {"method": method, "dt": dt, "progress_bar": False}
    model = solver(driven, [seen], False, c_ops=[lost], options=options)
    if kind == "current":  # QuTiP 5.3 offers H the noise under a name that it does not ask for
        model.rhs._register_feedback = lambda W: model.rhs.H.arguments({"W": W})

    def one() -> None:
        held.clear()
        model.run(qutip.fock_dm(2, 0), TS, ntraj=1, e_ops=[qutip.sigmaz()], seeds=0)

    return min(seconds(one) for _ in range(5)) / CORES


def row(kind: str, count: int) -> list[Any]:
    gen = jm.Liouvillian(H, detectors=[jm.Homodyne(M, EFFICIENCY)])
    options = {"key": jax.random.key(0), "trajectories": count, "keep": ("expects", "record")}
    solve = functools.partial(jm.smesolve, gen, [1, 0], TS, observables=[sz], **options)
    closed = functools.partial(solve, feedback=loop(kind))
    first, dt = seconds(closed), float(closed().dt)
    same_steps = functools.partial(solve, method=jm.SplitMagnus(dt))
    calls = closed, functools.partial(closed, method=jm.SplitMagnus(dt)), same_steps, solve
    warm, fixed, plain, default = side_by_side(calls, rounds=3)
    theirs = min(qutip_time(kind, method, dt) for method in ("taylor1.5", "explicit1.5"))
    ours = f"{round(TS[-1] / dt)} steps, {duration(warm / count)}"
    ratios = (f"{x:.3g}" for x in (theirs * count / warm, fixed / plain, warm / default))
    return [kind, duration(first), ours, duration(theirs), *ratios]


def main() -> None:
    options = parser(__doc__).parse_args()
    configure()
    print(machine("qutip"))
    header = ["fed back", "first call", "warm, each", "QuTiP, each", "speed-up"]
    header += ["cost, over no loop on the same steps", "over no loop on its own steps"]
    table(header, (row(kind, 64 if options.quick else 16384) for kind in ("current", "state")))


if __name__ == "__main__":
    main()
