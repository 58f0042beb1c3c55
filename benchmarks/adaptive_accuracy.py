"""The true error of adaptive Magnus over its tolerance, on seeded random models.

The models have n = 2, 3 or 4, complex non-normal operators, time dependence in H, L and a jump
operator, and random scales and durations. The reference is SciPy's DOP853 at 1e-13.
"""

import dataclasses
import warnings

import numpy as np

import jaxmagnus as jm
from benchmarks.common import configure, machine, parser, table
from tests.reference import RandomModel

TOLERANCES = 10.0 ** -np.arange(4, 11)


def ratios(seed: int) -> np.ndarray:
    """For each tolerance: true error / tolerance, and true error / reported estimate."""
    rng = np.random.default_rng([seed, 1])
    gamma, scale, end = np.exp(rng.uniform(np.log([0.3, 0.3, 1]), np.log([20, 20, 15])))
    model = RandomModel.draw(seed, n=2 + seed % 3)
    model = dataclasses.replace(model, gamma=gamma, omega=rng.uniform(-8, 8), H0=scale * model.H0)
    ts = np.linspace(0, end, 4)
    exact, found = model.master_equation(ts), []
    for tolerance in TOLERANCES:
        method = jm.Magnus(rtol=tolerance, atol=tolerance)
        result = jm.mesolve(model.generator(), model.rho0, ts, method=method)
        error = np.linalg.norm(result.states - exact, axis=(1, 2)).max()
        found.append([error / tolerance, error / result.error_estimate])
    return np.array(found)


def main() -> None:
    count = 3 if parser(__doc__).parse_args().quick else 120
    configure()
    # Some of these baths make states lose positivity, which is physics and not integration error.
    warnings.filterwarnings("ignore", ".*positiv", jm.AccuracyWarning)
    found = np.array([ratios(seed) for seed in range(count)])
    print(f"{machine()}; {count} models")
    table(
        [
            "rtol = atol",
            "error / tolerance: median",
            "90%",
            "99%",
            "largest",
            "error / estimate: median",
        ],
        (
            [
                f"{tolerance:.0e}",
                *(f"{q:.2g}" for q in np.percentile(found[:, i, 0], [50, 90, 99, 100])),
                f"{np.median(found[:, i, 1]):.2g}",
            ]
            for i, tolerance in enumerate(TOLERANCES)
        ),
    )


if __name__ == "__main__":
    main()
