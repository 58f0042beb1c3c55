"""The time of a reverse-mode gradient in forward solves, and its memory as the steps grow.

Each workload gets a pulse, and is differentiated in γ, Ω and its 20 values. Ensembles have 1,024
trajectories. The sampled workloads are differentiated in the scale of H, at the step that their
pilot picks and on up to 64 trajectories. Memory is the compiled program's temporary storage.
"""

import functools
import itertools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

import jaxmagnus as jm
from benchmarks.common import configure, duration, machine, parser, side_by_side, table
from benchmarks.workloads import WORKLOADS, problem, sample

SAMPLED = ("leaking-cavity", "squeezing", "readout", "one-long-path")


def cost(x: jax.Array, workload: str, method: Any) -> jax.Array:
    gen, ket, _, observables = jm.examples.EXAMPLES[workload]()
    L, X = np.asarray(gen.baths[0].L.constant), next(iter(observables.values()))
    pulse = jm.modulated(jm.PiecewiseConstant(np.linspace(0, 2, 21), x[2:]), L + L.T)
    bath = jm.Bath(L, jm.Lorentzian(x[0], x[1]), memory=jm.Bare())
    gen = jm.Liouvillian(gen.H + pulse, [bath], detectors=gen.detectors)
    options = {"method": method, "observables": [X]}
    if not isinstance(method, jm.SplitMagnus):
        return jm.mesolve(gen, ket, [0, 2], **options).expects[0, -1]
    key = jax.random.key(0)
    run = jm.smesolve(gen, ket, [0, 2], key=key, trajectories=1024, keep=(), **options)
    return run.mean_expects[0, -1]


def cases() -> Iterator[tuple[str, str, Any]]:
    for workload in ("qubit", "driven-atoms"):
        for steps in (1000, 10000):
            yield workload, f"`Magnus(2)`, {steps:,} steps", jm.Magnus(2, substeps=steps)
        for tol in (1e-8, 1e-13):
            yield workload, f"adaptive, tolerance {tol:.0e}", jm.Magnus(rtol=tol, atol=tol)
        for steps in (1000, 10000):
            yield workload, f"`SplitMagnus`, {steps:,} steps", jm.SplitMagnus(substeps=steps)
    yield "cavity", "adaptive, tolerance 1e-08", None
    yield "cavity", "`SplitMagnus`, 40 steps", jm.SplitMagnus(substeps=40)


def ensemble_mean(x: jax.Array, workload: str, method: Any) -> jax.Array:
    gen = problem(workload).gen
    scaled = jm.Liouvillian(x * jm.ops.operator(gen.H), (), gen.jump_ops, gen.detectors)
    count = min(WORKLOADS[workload].trajectories, 64)
    return sample(workload, scaled, method=method, trajectories=count).mean_expects[0, -1]


def row(workload: str, name: str, function: Any, x: Any) -> list[Any]:
    programs = [jax.jit(f).lower(x).compile() for f in (function, jax.grad(function))]
    forward, reverse = side_by_side([functools.partial(f, x) for f in programs], 1.0)
    memory = f"{programs[1].memory_analysis().temp_size_in_bytes / 1e6:.2f} MB"
    return [
        workload,
        name,
        duration(forward),
        duration(reverse),
        f"{reverse / forward:.1f}",
        memory,
    ]


def rows(quick: bool) -> Iterator[list[Any]]:
    x = np.concatenate([[2.0, 1.0], np.random.default_rng(0).normal(size=20)])
    for workload, name, method in itertools.islice(cases(), 1 if quick else None):
        yield row(workload, name, functools.partial(cost, workload=workload, method=method), x)
    for workload in () if quick else SAMPLED:
        run = sample(workload, trajectories=1)
        method = jm.SplitMagnus(dt=float(run.dt))
        function = functools.partial(ensemble_mean, workload=workload, method=method)
        yield row(workload, f"`SplitMagnus`, {int(run.steps):,} steps", function, 1.0)


def main() -> None:
    quick = parser(__doc__).parse_args().quick
    configure()
    print(machine())
    table(["model", "solve", "forward", "gradient", "ratio", "gradient's memory"], rows(quick))


if __name__ == "__main__":
    main()
