"""The test of a model against a measured record."""

from typing import Any

import numpy as np

from jaxmagnus.methods.base import AbstractMethod
from jaxmagnus.model.generator import AbstractGenerator
from jaxmagnus.solvers.filter_review import review
from jaxmagnus.solvers.filter_task import Task, as_task
from jaxmagnus.solvers.innovations import InnovationReport, judge_innovations
from jaxmagnus.support.boundary import entry_point
from jaxmagnus.support.tracing import is_traced


@entry_point
def check_innovations(
    gen: AbstractGenerator,
    rho0: Any,
    ts: Any,
    record: Any,
    *,
    missing: Any = None,
    method: AbstractMethod | None = None,
    tol: float | None = None,
) -> InnovationReport:
    """Test whether `record` could have come from this model; the arguments are `smefilter`'s.

    Each innovation is divided by its forecast standard deviation. For the right model they then
    have mean 0, variance 1 and no correlation, in bins of any width. Each statistic that is more
    than five standard errors off gives a warning. The report has `mean` and `variance` (channels),
    `correlation` (channels, lags 1 to 10) and `passed`.

    >>> gen = jm.Liouvillian(0 * sz, detectors=[jm.Homodyne(sz / 2)])
    >>> jm.check_innovations(gen, np.eye(2) / 2, [0, 1], [[0.5]]).passed
    True
    """
    return examine(as_task(gen, rho0, ts, record, missing, method, tol))


def examine(task: Task) -> InnovationReport:
    """`check_innovations` for checked arguments."""
    kept, tally, statistics = task.run(("standardised",))
    if is_traced(kept):
        raise TypeError("check_innovations cannot run inside jit, vmap or grad. Call it outside.")
    review(task, {}, tally, statistics, False)
    return judge_innovations(np.asarray(kept["standardised"]), np.asarray(task.records.seen()))
