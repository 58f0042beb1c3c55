"""What the solvers return."""

import json
from typing import Any

import equinox as eqx
from jaxtyping import Array, Complex, Float, Inexact, Int


class Result(eqx.Module):
    """The output of a solver. Fields that do not apply, or were not kept, are None.

    | field | axes, or meaning |
    |---|---|
    | `ts` | times |
    | `states` | (trajectories,) times, n, n; kets are trajectories, times, n |
    | `expects` | (trajectories,) observables, times; real if all are known to be Hermitian |
    | `record` | trajectories, channels, times − 1: the bin average ΔY/Δt |
    | `mean_states`, `mean_expects`, `expects_stderr` | the same without trajectories |
    | `log_likelihood` | one per filtered record, relative to pure noise |
    | `innovations` | like `record`, for a filter |
    | `steps`, `dt` | the number of steps, and the longest |
    | `error_estimate` | the (rms) Frobenius error of the states, if steps chose themselves |
    | `final_state`, `final_noise`, `steps_elapsed` | what a later run needs to continue this one |

    Pass a result as `rho0` to continue from its last time.
    """

    ts: Float[Array, " times"]
    states: Complex[Array, "..."] | None = None
    expects: Inexact[Array, "..."] | None = None
    record: Float[Array, "trajectories channels bins"] | None = None
    mean_states: Complex[Array, "times n n"] | None = None
    mean_expects: Inexact[Array, "observables times"] | None = None
    expects_stderr: Float[Array, "observables times"] | None = None
    log_likelihood: Float[Array, "..."] | None = None
    innovations: Float[Array, "..."] | None = None
    steps: Int[Array, ""] | None = None
    dt: Float[Array, ""] | None = None
    error_estimate: Float[Array, ""] | None = None
    final_state: Complex[Array, "..."] | None = None
    final_noise: Complex[Array, "trajectories exponentials"] | None = None
    steps_elapsed: Int[Array, ""] | None = None
    trajectories: int | None = eqx.field(static=True, default=None)
    # JSON, because a static field must be hashable.
    settings_json: str = eqx.field(static=True, default="{}")

    @property
    def settings(self) -> dict[str, Any]:
        """The solver, method and options that made this result."""
        return json.loads(self.settings_json)


def describe(solver: str, method: Any, **options: Any) -> str:
    """The `settings_json` of a run."""
    return json.dumps({"solver": solver, "method": " ".join(repr(method).split()), **options})
