"""The time of a reverse-mode gradient in forward solves, and its memory as the steps grow.

The model is a driven qubit in a Bare bath, differentiated in γ, Ω and 20 pulse values. Memory is
the compiled program's temporary storage.
"""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

import jaxmagnus as jm
from benchmarks.common import configure, duration, first_and_warm, machine, parser, table
from jaxmagnus.examples import sm, sx, sz


def cost(x: jax.Array, method: Any, measured: bool) -> jax.Array:
    pulse = jm.PiecewiseConstant(np.linspace(0, 2, 21), x[2:])
    bath = jm.Bath(sm, jm.Lorentzian(x[0], x[1]), memory=jm.Bare())
    gen = jm.Liouvillian(
        2.5 * sz + jm.modulated(pulse, sx), [bath], detectors=[jm.Homodyne(0.7 * sz, 0.8)]
    )
    options = {"method": method, "observables": [sz]}
    if not measured:
        return jm.mesolve(gen, [1, 0], [0, 2], **options).expects[0, -1]
    key = jax.random.key(0)
    run = jm.smesolve(gen, [1, 0], [0, 2], key=key, trajectories=1024, keep=(), **options)
    return run.mean_expects[0, -1]


def rows(quick: bool) -> Iterator[list[Any]]:
    x = np.concatenate([[2.0, 1.0], np.random.default_rng(0).normal(size=20)])
    cases = [
        (f"mesolve, Magnus(2), {steps:,} steps", jm.Magnus(2, substeps=steps), False)
        for steps in (1000, 10000)
    ]
    cases += [
        (f"mesolve, adaptive, tolerance {tol:.0e}", jm.Magnus(rtol=tol, atol=tol), False)
        for tol in (1e-8, 1e-13)
    ]
    cases += [
        (f"smesolve, SplitMagnus, {steps:,} steps", jm.SplitMagnus(substeps=steps), True)
        for steps in (1000, 10000)
    ]
    for name, method, measured in cases[:1] if quick else cases:
        function = functools.partial(cost, method=method, measured=measured)
        forward, reverse = (jax.jit(f).lower(x).compile() for f in (function, jax.grad(function)))
        times = [first_and_warm(functools.partial(f, x), 3)[1] for f in (forward, reverse)]
        memory = reverse.memory_analysis().temp_size_in_bytes / 1e6
        yield [name, *map(duration, times), f"{times[1] / times[0]:.1f}", f"{memory:.2f} MB"]


def main() -> None:
    quick = parser(__doc__).parse_args().quick
    configure()
    print(machine())
    table(["solve", "forward", "gradient", "ratio", "gradient's memory"], rows(quick))


if __name__ == "__main__":
    main()
