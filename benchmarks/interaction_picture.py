"""The steps that the interaction picture saves, for a qubit with ω₀ = 50 over [0, 2]."""

import warnings
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

import jaxmagnus as jm
from benchmarks.common import configure, machine, parser, table
from jaxmagnus.examples import sm, sx, sz

H0, START, TS = 25 * sz, [0.6, 0.8], np.array([0.0, 2.0])
TARGETS = (1e-4, 1e-8)


def model(modulation: float, drive: float, **extras: Any) -> jm.Liouvillian:
    """H = 25σz + drive · cos(50t) σx and L = σ₋ + modulation · sin(10t) σx."""
    H = H0 + jm.modulated(jm.Fourier(2 * np.pi / 50, cos=[drive]), sx)
    L = sm + jm.modulated(jm.Fourier(2 * np.pi / 10, sin=[modulation]), sx)
    bath = jm.Bath(L, jm.Lorentzian(gamma=2.0, omega=40.0), memory=jm.Bare())
    return jm.Liouvillian(H, baths=[bath], **extras)


def final_state(gen: Any, order: int, steps: int) -> np.ndarray:
    return np.asarray(
        jm.mesolve(gen, START, TS, method=jm.Magnus(order, substeps=steps)).states[-1]
    )


def steps_needed(gen: Any, order: int, exact: np.ndarray) -> Iterator[int]:
    """For each target, the step count from which on it is always met, to within 6%."""
    counts = np.unique(np.geomspace(1, 4096, 145).round().astype(int))[::-1]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jm.AccuracyWarning)  # the coarsest steps pass π
        errors = [np.linalg.norm(final_state(gen, order, int(n)) - exact) for n in counts]
    worst = np.maximum.accumulate(errors)
    return (counts[worst <= target][-1] for target in TARGETS)


def rows(orders: tuple[int, ...]) -> Iterator[list[Any]]:
    for name, gen in (("modulated L", model(1, 0)), ("resonant drive", model(0, 2))):
        pictures = gen, jm.InteractionPicture(gen, H0)
        exact = final_state(gen, orders[-1], 2**15)
        integrals = [jm.lie.norm_integral(p, 0, 2, substeps=64).integral for p in pictures]
        yield [name, "∫‖A‖₂ dt", *(f"{x:.3g}" for x in integrals), ""]
        for order in orders:
            needed = [steps_needed(picture, order, exact) for picture in pictures]
            for target, before, after in zip(TARGETS, *needed, strict=True):
                yield [name, f"order {order}, {target:.0e}", before, after, f"{before / after:.1f}"]
        before, after = (int(jm.mesolve(picture, START, TS).steps) for picture in pictures)
        yield [name, "default method", before, after, f"{before / after:.1f}"]


def measured_rows() -> Iterator[list[Any]]:
    for name, M in (("measuring σz", 0.7 * sz), ("measuring σ₋", sm)):
        gen = model(0, 2, detectors=[jm.Homodyne(M, efficiency=0.8)])
        before, after = (
            int(jm.smesolve(picture, START, TS, key=jax.random.key(0), keep=()).steps)
            for picture in (gen, jm.InteractionPicture(gen, H0))
        )
        yield [f"resonant drive, {name}", "smesolve", before, after, f"{before / after:.1f}"]


def main() -> None:
    quick = parser(__doc__).parse_args().quick
    configure()
    print(machine())
    header = ["model", "steps for", "laboratory", "interaction picture", "ratio"]
    table(header, rows((2,)) if quick else [*rows((2, 3)), *measured_rows()])


if __name__ == "__main__":
    main()
