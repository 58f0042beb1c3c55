"""The true error of `mesolve` against its `error_estimate` and its tolerance, on random models.

The models and their references are those of tests/estimates.py. Tolerances run from 1e-4 to 1e-9.
"""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

import jaxmagnus as jm
from benchmarks.common import configure, machine, parser, table
from tests.estimates import outcome


def magnus(tol: float) -> jm.Magnus:
    return jm.Magnus(rtol=0, atol=tol)


CASES = [("stiff", None), ("stiff", magnus), ("smooth", None), ("singular", None)]
CASES += [("ladder", None), ("driven_ladder", None)]


def rows(count: int) -> Iterator[list[Any]]:
    for kind, method in CASES:
        errors, estimates, tolerances = np.array([outcome(kind, i, method) for i in range(count)]).T
        # Where the estimate says that the tolerance is out of reach, nothing was promised.
        kept = (errors / tolerances)[estimates <= tolerances]
        ratios = np.percentile(errors / estimates, [50, 100])
        yield [
            kind.replace("_", " ") + ", `Magnus()`" * bool(method),
            *(f"{ratio:.2g}" for ratio in ratios),
            f"{(errors > 3 * estimates).sum()} of {count}",
            *(f"{ratio:.2g}" for ratio in np.percentile(kept, [50, 100])),
        ]


def main() -> None:
    count = 3 if parser(__doc__).parse_args().quick else 150
    configure()
    # Lost positivity and tolerances out of reach are both expected here.
    warnings.simplefilter("ignore", jm.AccuracyWarning)
    print(machine())
    header = ["error / estimate: median", "largest", "estimate over 3 times too small"]
    table(["models", *header, "error / tolerance: median", "largest"], rows(count))


if __name__ == "__main__":
    main()
