"""Whether default calls are right, or loud, on seeded random models.

Each seed draws a solver, a model and the way that a user writes it. `tests.random_models` judges
the answer against NumPy and SciPy. The exit status is 1 if any model is wrong or has crashed.
"""

import gc
import itertools
import multiprocessing
import os
import sys
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor

import jax
import numpy as np

from benchmarks.common import CORES, configure, machine, parser, table
from jaxmagnus.backends.choice import POLICIES
from tests.random_models.draw import draw
from tests.random_models.structure import SEEDS_PER_STRUCTURE, SOLVERS
from tests.random_models.verdict import FAILURES, VERDICTS, Verdict, judge

# Compiled kernels would otherwise exhaust a process's memory maps.
_STRUCTURES_PER_CLEARING = 6
_structures = itertools.count(1)


def prepare(policy: str) -> None:
    """Set up a process as the tests do, because these runs too spend their time compiling."""
    if jax.__version__.startswith("0.10."):
        os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")
    configure(cpu_devices=1, compile=policy)
    jax.config.update("jax_disable_most_optimizations", True)
    gc.set_threshold(50_000, 20, 20)


def judge_all(seeds: Sequence[int]) -> list[tuple[int, Verdict, float]]:
    """The verdicts on seeds of one structure, and the CPU seconds that each took."""
    found = []
    for seed in seeds:
        start = time.process_time()
        found.append((seed, judge(draw(seed)), time.process_time() - start))
    if next(_structures) % _STRUCTURES_PER_CLEARING == 0:
        jax.clear_caches()
        gc.collect()
    return found


def verdicts(
    seeds: Sequence[int], workers: int, policy: str
) -> Iterator[tuple[int, Verdict, float]]:
    """`judge_all` for every structure among the seeds, in order."""
    groups = [list(own) for _, own in itertools.groupby(seeds, lambda i: i // SEEDS_PER_STRUCTURE)]
    if workers == 1:
        yield from itertools.chain.from_iterable(map(judge_all, groups))
        return
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    with ProcessPoolExecutor(
        workers, multiprocessing.get_context("spawn"), prepare, (policy,)
    ) as pool:
        yield from itertools.chain.from_iterable(pool.map(judge_all, groups))


def summary(name: str, found: Sequence[Verdict]) -> list[object]:
    """A row of the table."""
    counts = [sum(verdict.name == own for verdict in found) for own in VERDICTS]
    ratios = [verdict.ratio for verdict in found if verdict.ratio is not None]
    figures = [f"{measure(ratios):.2g}" if ratios else "" for measure in (np.median, np.max)]
    return [name, len(found), *counts, len(ratios), *figures]


def main() -> int:
    arguments = parser(__doc__)
    arguments.add_argument("--models", type=int, default=500, help="how many seeds to run")
    arguments.add_argument("--first", type=int, default=0, help="the first seed")
    arguments.add_argument("--seeds", type=int, nargs="+", help="run just these, with every check")
    arguments.add_argument("--workers", type=int, default=CORES, help="how many processes")
    arguments.add_argument("--compile", choices=POLICIES, default="auto", help="as in jm.configure")
    arguments.add_argument("--verbose", action="store_true", help="print every model and check")
    options = arguments.parse_args()
    count = SEEDS_PER_STRUCTURE if options.quick else options.models
    seeds = options.seeds or range(options.first, options.first + count)
    prepare(options.compile)
    print(f"Verdicts on {len(seeds)} random models, on {machine()}\n")
    found, total, is_verbose = {}, 0.0, options.verbose or options.seeds
    for seed, verdict, seconds in verdicts(
        seeds, 1 if options.quick else options.workers, options.compile
    ):
        found[seed], total = verdict, total + seconds
        if is_verbose or verdict.name in (*FAILURES, "refused"):
            print(f"- {seed} {verdict.name}: {draw(seed)}. {verdict.reason}", flush=True)
        if is_verbose:
            print(
                "  -", "; ".join([f"{seconds:.1f} s of CPU", *map(str, verdict.checks)]), flush=True
            )
    solvers = {seed: draw(seed).structure.solver for seed in found}
    groups = {name: [found[seed] for seed in found if solvers[seed] == name] for name in SOLVERS}
    groups["all"] = list(found.values())
    ratios = "with a ratio", "median error / estimate", "largest"
    table(
        ("solver", "models", *VERDICTS, *ratios),
        (summary(*item) for item in groups.items() if item[1]),
    )
    failed = [seed for seed, verdict in found.items() if verdict.name in FAILURES]
    print(
        f"\n{total / len(found):.1f} s of CPU for each model. Seeds that failed:",
        *failed or ["none"],
    )
    return int(bool(failed))


if __name__ == "__main__":
    sys.exit(main())
