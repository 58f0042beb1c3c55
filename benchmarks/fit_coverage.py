"""How often the 95% intervals of `smefit` hold the truth, on simulated records.

A monitored qubit decays into a bath with `Pseudomode` memory; γ, Ω and η are fitted.
Run `python -m benchmarks.fit_coverage`, with `--quick` for a smoke run.
"""

import time
import warnings

import jax
import numpy as np

import jaxmagnus as jm
from benchmarks import common
from jaxmagnus.examples import sm, sz

TRUTH = {"gamma": 1.0, "omega": 3.0, "eta": 0.7}
GUESS = {"gamma": 1.5, "omega": 2.2, "eta": 0.5}
RECORDS = 384
TS = np.linspace(0, 3, 16)


def model(p: dict) -> jm.Liouvillian:
    """There is at most one excitation, so two levels of the mode are exact."""
    bath = jm.Bath(sm, jm.Lorentzian(p["gamma"], p["omega"], 6.0), memory=jm.Pseudomode(2))
    return jm.Liouvillian(0.5 * sz, baths=[bath], detectors=[jm.Homodyne(0.7 * sz, p["eta"])])


def fit_one(seed: int) -> tuple[list[float], list[float], bool]:
    """The estimates, their standard errors, and whether the fit gave a warning."""
    simulated = jm.smesolve(
        model(TRUTH),
        [1, 0],
        TS,
        key=jax.random.key(seed),
        trajectories=RECORDS,
        method=jm.SplitMagnus(dt=0.025),
        keep=["record"],
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", jm.AccuracyWarning)
        fit = jm.smefit(model, GUESS, [1, 0], TS, simulated.record, progress=False)
    warned = any(issubclass(warning.category, jm.AccuracyWarning) for warning in caught)
    return list(fit.parameters.values()), list(fit.stderr.values()), warned


def main() -> None:
    arguments = common.parser(__doc__)
    arguments.add_argument("--seeds", type=int, default=80)
    options = arguments.parse_args()
    common.configure()
    seeds, start = 3 if options.quick else options.seeds, time.perf_counter()
    fits = [fit_one(0)]
    first = time.perf_counter()
    fits += [fit_one(seed) for seed in range(1, seeds)]
    each = (time.perf_counter() - first) / (seeds - 1)
    estimates, errors, warned = map(np.array, zip(*fits, strict=True))
    print(f"{seeds} seeds of {RECORDS} records with {TS.size - 1} bins. {common.machine()}.")
    print(f"The first seed took {first - start:.1f} s, and each later one {each:.2f} s.")
    print(f"{warned.sum()} fits gave a warning.")
    covered = (np.abs(estimates - list(TRUTH.values())) <= 1.96 * errors) & np.isfinite(errors)
    figures = np.array([estimates.mean(axis=0), estimates.std(axis=0, ddof=1), errors.mean(axis=0)])
    common.table(
        ["parameter", "truth", "mean estimate", "spread", "mean standard error", "covered"],
        (
            [name, truth, *(f"{x:.3f}" for x in figures[:, i]), f"{covered[:, i].mean():.0%}"]
            for i, (name, truth) in enumerate(TRUTH.items())
        ),
    )
    print(f"\nBy chance alone, a coverage of 95% reads ±{np.sqrt(0.95 * 0.05 / seeds):.1%}.")


if __name__ == "__main__":
    main()
