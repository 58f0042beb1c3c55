"""The wait for a first answer: each cell of a notebook once, in a new process, beside QuTiP."""

import json
import statistics
import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from benchmarks.common import duration, in_new_process, machine, parser, table
from benchmarks.libraries import LIBRARIES
from benchmarks.notebooks import NOTEBOOKS, Cell

_CALLS = 1000


def _qubits(q: Any, calls: int) -> Any:
    s, ts = q.destroy(2), np.linspace(0, 5, 101)
    start, drive, seen = q.ket([2], [1]), s + s.dag(), [s.dag() @ s]
    return [q.mesolve(rate * drive, start, ts, [s], seen) for rate in np.linspace(1, 2, calls)]


def _cavities(q: Any, calls: int) -> Any:
    a, ts = q.destroy(12), np.linspace(0, 10, 51)
    start, number = q.ket([12], [0]), a.dag() @ a
    H = 0.1 * (number @ number) + 0.5 * (a + a.dag())
    return [
        q.mesolve(H + own * number, start, ts, [a], [number]) for own in np.linspace(-1, 1, calls)
    ]


def cells_of(notebook: str, quick: bool) -> list[Cell]:
    """Those of a notebook, or the Python loops of plain calls."""
    if notebook != "loops":
        return NOTEBOOKS[notebook][: 2 if quick else None]
    calls = 10 if quick else _CALLS
    return [
        Cell(f"{calls:,} qubits", lambda q: _qubits(q, calls)),
        Cell(f"{calls:,} Kerr cavities, n = 12", lambda q: _cavities(q, calls)),
    ]


def run_cells(notebook: str, library: str, quick: bool) -> list[tuple[float, list[float]]]:
    """The seconds and the numbers of each cell. Imports are not timed."""
    q, found = LIBRARIES[library](), []
    for cell in cells_of(notebook, quick):
        start = time.perf_counter()
        values = cell.run(q)
        seconds = time.perf_counter() - start
        values = np.asarray(values, complex).ravel()
        found.append((seconds, [*values.real, *values.imag]))
    return found


def compare(notebook: str, quick: bool, rounds: int) -> tuple[list[list[Any]], list[str]]:
    """A row for each cell, and one for the notebook. A time is the median of the `rounds`."""
    flags = ["--notebook", notebook, *["--quick"] * quick]
    runs = [
        [in_new_process(__spec__.name, *flags, "--library", library) for library in LIBRARIES]
        for _ in range(rounds)
    ]
    times = np.median([[[own[0] for own in found] for found in run] for run in runs], axis=0)
    cells, rows = cells_of(notebook, quick), []
    for cell, ours, theirs, *results in zip(cells, *times, *runs[0], strict=True):
        first, second = (np.array(result[1]) for result in results)
        gap = f"{abs(first - second).max() / abs(second).max():.0e}" + " (sampled)" * cell.sampled
        verdict = "" if ours - theirs <= cell.lag else f"over {cell.lag} s"
        rows.append([cell.name, duration(ours), duration(theirs), gap, verdict])
    ours, theirs = times
    summary = [
        f"{notebook}, {len(cells)} cells",
        duration(ours.sum()),
        duration(theirs.sum()),
        f"{statistics.median(ours / theirs):.1f}",
        f"{(ours < theirs).sum()}",
        duration(max((ours - theirs).max(), 0)),
    ]
    return rows, summary


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--notebook", choices=[*NOTEBOOKS, "loops"])
    arguments.add_argument("--library", choices=LIBRARIES, help="run the cells in this process")
    arguments.add_argument("--rounds", type=int, default=3, help="new processes for each library")
    options = arguments.parse_args()
    if options.library:
        print(json.dumps(run_cells(options.notebook, options.library, options.quick)))
        return
    print(machine("qutip"))

    def summaries() -> Iterator[list[str]]:
        for notebook in [options.notebook] if options.notebook else [*NOTEBOOKS, "loops"]:
            rows, summary = compare(notebook, options.quick, 1 if options.quick else options.rounds)
            table([notebook, "ours", "QuTiP", "relative difference", "lag"], rows)
            yield summary

    header = ["notebook", "ours", "QuTiP", "median ratio", "cells won", "largest lag"]
    table(header, list(summaries()))


if __name__ == "__main__":
    main()
