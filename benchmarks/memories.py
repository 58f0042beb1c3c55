"""How far each memory is from the exact bath, on three qubit models. Nothing here is timed."""

import warnings
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import qutip
from qutip.solver.heom import HEOMSolver
from scipy.linalg import expm

import jaxmagnus as jm
from benchmarks.common import IMAGES, configure, machine, parser, table
from jaxmagnus.examples import sm, sx, sz

TS = np.linspace(0, 4, 161)


class Case(NamedTuple):
    title: str
    H: np.ndarray
    L: np.ndarray
    gamma: float
    omega: float
    strength: float
    levels: int


CASES = (
    Case("resonant decay", 2.5 * sz, sm, 0.5, 5.0, 1.0, 2),
    Case("strong coupling", 2.5 * sz, sm, 1.0, 5.0, 5.0, 2),
    Case("driven, σx coupling", 1.1 * sz + 0.4 * sx, sx, 0.8, 1.7, 1.0, 12),
)


def exact_population(case: Case) -> np.ndarray:
    """From QuTiP's hierarchy, or for L = σ₋ on resonance from the one excitation's amplitude."""
    c, w = case.strength * case.gamma / 2, case.gamma + 1j * case.omega
    if case.L is sm:
        motion = np.array([[0, -1], [c, -case.gamma]])
        return np.array([expm(motion * t)[0, 0] ** 2 for t in TS])
    rates = [w, np.conj(w)]
    environment = qutip.ExponentialBosonicEnvironment([c / 2] * 2, rates, [c / 2j, -c / 2j], rates)
    options = {"progress_bar": False, "rtol": 1e-12, "atol": 1e-13, "nsteps": 10**6}
    solver = HEOMSolver(qutip.Qobj(case.H), (environment, qutip.Qobj(case.L)), 16, options=options)
    return np.array([rho[0, 0].real for rho in solver.run(qutip.fock_dm(2, 0), TS).states])


def population(case: Case, memory: Any, ts: np.ndarray = TS) -> tuple[np.ndarray, str]:
    """The excited population, and a note if the solve warned."""
    kernel = jm.Lorentzian(case.gamma, case.omega, case.strength)
    gen = jm.Liouvillian(case.H, baths=[jm.Bath(case.L, kernel, memory=memory)])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", jm.AccuracyWarning)
        states = jm.mesolve(gen, [1, 0], ts).states
    return np.asarray(states[:, 0, 0].real), " (warns)" if caught else ""


def compare(case: Case, axes: Any) -> list[str]:
    """Draw one case, and return its row of the table."""
    exact, cells = exact_population(case), [case.title]
    axes.plot(TS, exact, color="0.82", linewidth=6, label="exact")
    memories = jm.Bare(), jm.Redfield(), jm.SelfConsistent(), jm.Pseudomode(case.levels)
    for memory, style in zip(memories, ("C3:", "C1-.", "C0o", "k-"), strict=True):
        ts = TS
        try:
            found, note = population(case, memory)
            cells.append(f"{abs(found - exact).max():.1e}{note}")
        except ValueError as error:
            cells.append(str(error).split(". ")[0].split("operator ")[-1])
            ts = TS * 1.2 / TS[-1]
            found, _ = population(case, memory, ts)
        spacing = round(0.15 / ts[1])
        axes.plot(ts, found, style, markevery=spacing, markersize=4, label=type(memory).__name__)
    axes.set(title=case.title, xlabel="t")
    return cells


def main() -> None:
    quick = parser(__doc__).parse_args().quick
    configure()
    figure, panels = plt.subplots(1, 3, figsize=(10, 3.2), sharey=True, layout="constrained")
    print(f"Largest error of the excited population, on {machine('qutip')}")
    header = ("model", "Bare", "Redfield", "SelfConsistent", "Pseudomode")
    table(header, map(compare, CASES[: 1 if quick else None], panels))
    if quick:
        return
    exact = exact_population(CASES[-1])
    runs = ((levels, *population(CASES[-1], jm.Pseudomode(levels))) for levels in (2, 4, 5, 6, 8))
    rows = ((levels, f"{abs(found - exact).max():.1e}{note}") for levels, found, note in runs)
    table(("levels", CASES[-1].title), rows)
    panels[0].set_ylabel("excited population")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=5)
    figure.savefig(IMAGES / "memory.png", dpi=90)


if __name__ == "__main__":
    main()
