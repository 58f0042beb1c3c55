"""Time per measured trajectory beside dynamiqs and QuTiP, at equal rms error in the final state.

Each method's error is measured at several steps. The steps for a given error follow from a
fit. SplitMagnus is timed at the steps for each error, so that its cost per call counts in full.
The slower methods are timed once, and scaled by the step count.
"""

import functools
from typing import Any, NamedTuple

import diffrax
import numpy as np
from matplotlib.figure import Figure

import jaxmagnus as jm
from benchmarks.common import CORES, IMAGES, configure, duration, machine, parser, table
from benchmarks.solvers import TRAJECTORIES, Dynamiqs, Ours, Qutip, Solver

TARGETS = (1e-2, 1e-3, 1e-4)


class Measurement(NamedTuple):
    """A method's errors against steps, and its cost."""

    solver: Solver
    steps: np.ndarray
    errors: np.ndarray
    first_call: float = np.nan
    per_step: float = np.nan
    timed: dict[float, float] | None = None  # by error

    def steps_for(self, error: float) -> int:
        """From the fitted power law."""
        power, offset = np.polyfit(np.log(self.errors), np.log(self.steps), 1)
        return int(np.ceil(np.exp(offset) * error**power))

    def time_for(self, error: float) -> float:
        """Warm seconds per trajectory."""
        return self.timed[error] if self.timed else self.per_step * self.steps_for(error)


def measure(solver: Solver, steps: list[int], count: int) -> Measurement:
    errors = np.array([solver.error(n, count) for n in steps])
    fit = Measurement(solver, np.array(steps), errors)
    # Far slower methods are timed on fewer steps than they need.
    taken = min(fit.steps_for(1e-3), 256 if isinstance(solver, Dynamiqs) else 2048)
    first, warm = solver.time(taken)
    fit = fit._replace(first_call=first, per_step=warm / taken)
    if solver.name.startswith("SplitMagnus"):
        return fit._replace(timed={e: solver.time(fit.steps_for(e))[1] for e in TARGETS})
    return fit


def contenders(workload: str, every_method: bool) -> list[tuple[Solver, list[int], int]]:
    """Each solver, the step counts at which its error is measured, and on how many paths."""
    large, batch = workload == "cavity", TRAJECTORIES[workload]
    ours = {"qubit": [16, 64, 256], "driven-atoms": [32, 128, 512], "cavity": [8, 32, 96]}[workload]
    theirs = [64, 192] if large else [192, 512]
    few, many = (64, 128) if large else (192, 1024)
    found: list[tuple[Solver, list[int], int]] = [
        (Ours("SplitMagnus", workload, 1.5, batch, jm.SplitMagnus), ours, many),
        (Ours("SplitMagnus, single", workload, 1.5, batch, jm.SplitMagnus, False), ours, many),
        (
            Dynamiqs("dynamiqs Rouchon1", workload, 1, 256 if large else batch // CORES),
            [256, 1024],
            few,
        ),
        (Qutip("QuTiP taylor1.5", workload, 1.5, 256), theirs, few),
    ]
    if not every_method:
        return found
    found += [
        (Qutip("QuTiP explicit1.5", workload, 1.5, 256), theirs, few),
        (Qutip("QuTiP milstein", workload, 1, 256), [256, 1024], few),
    ]
    others: list[tuple[str, float, Any, list[int]]] = [
        ("CommutatorFree", 1.5, jm.CommutatorFree, ours[:2]),
        ("Diffrax SlowRK", 1.5, functools.partial(jm.Diffrax, diffrax.SlowRK()), [64, 128]),
        ("Euler", 0.5, jm.Euler, [1024, 4096]),
        ("Magnus(1)", 1, functools.partial(jm.Magnus, 1), [64, 256]),
        ("Magnus(2)", 1.5, functools.partial(jm.Magnus, 2), ours[:2]),
    ]
    for name, order, method, steps in others[:1] if large else others:
        found.append((Ours(name, workload, order, 256, method), steps, few))
    return found


def report(results: dict[str, list[Measurement]]) -> None:
    rows = []
    for workload, runs in results.items():
        peers = [run for run in runs if not isinstance(run.solver, Ours)]
        for error in TARGETS:
            best = min(peers, key=lambda run: run.time_for(error))
            cells = [
                f"{run.steps_for(error):,} steps, {duration(run.time_for(error))}"
                for run in (runs[0], *peers[:2])
            ]
            ratio = f"{best.time_for(error) / runs[0].time_for(error):,.0f}"
            single = duration(runs[1].time_for(error))
            rows.append([workload, f"{error:.0e}", *cells, f"{ratio} ({best.solver.name})", single])
    header = ["SplitMagnus", "dynamiqs Rouchon1", "QuTiP taylor1.5", "speed-up over the best peer"]
    table(["workload", "rms error", *header, "SplitMagnus, single precision"], rows)
    table(
        ["workload", "method", "errors at steps", "at 1e-3", "first call"],
        (
            [
                workload,
                run.solver.name,
                ", ".join(f"{e:.1e} at {n}" for n, e in zip(run.steps, run.errors, strict=True)),
                duration(run.time_for(1e-3)),
                duration(run.first_call) if run.first_call else "",
            ]
            for workload, runs in results.items()
            for run in runs
        ),
    )


def draw(results: dict[str, list[Measurement]]) -> None:
    figure = Figure(figsize=(11, 4.4), layout="constrained")
    axes = figure.subplots(1, len(results), squeeze=False, sharey=True)[0]
    colours: dict[str, str] = {}
    for ax, (workload, runs) in zip(axes, results.items(), strict=True):
        for run in runs:
            name = run.solver.name
            colour = colours.setdefault(name, f"C{len(colours)}" if len(colours) < 10 else "k")
            style = "o-" if isinstance(run.solver, Ours) else "s--"
            ax.loglog(run.per_step * run.steps, run.errors, style, color=colour, label=name, ms=4)
        ax.axhline(1e-3, color="0.7", linewidth=0.8, zorder=0)
        ax.set(title=workload, xlabel="seconds per trajectory")
    axes[0].set_ylabel("rms error of the final state")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=6)
    figure.savefig(IMAGES / "work-precision.png", dpi=90)


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--every-method", action="store_true", help="and redraw the docs' plot")
    arguments.add_argument("--workloads", nargs="+", choices=TRAJECTORIES, default=TRAJECTORIES)
    options = arguments.parse_args()
    configure()
    print(machine("dynamiqs", "qutip"))
    results = {
        workload: [
            measure(solver, steps[:2] if options.quick else steps, 16 if options.quick else count)
            for solver, steps, count in contenders(workload, options.every_method)
        ]
        for workload in (["qubit"] if options.quick else options.workloads)
    }
    report(results)
    if options.every_method and not options.quick:
        draw(results)


if __name__ == "__main__":
    main()
