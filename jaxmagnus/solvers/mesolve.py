"""The master equation."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
from jaxtyping import Array, Complex, Float

from jaxmagnus.engine.adaptive import integrate_adaptive
from jaxmagnus.engine.fixed import integrate_fixed
from jaxmagnus.engine.grid import make_grid, reporting
from jaxmagnus.methods.base import (
    AbstractAdaptiveIntegrator,
    AbstractMethod,
    DeterministicMethod,
)
from jaxmagnus.methods.commutator_free import CommutatorFree
from jaxmagnus.methods.magnus import Magnus
from jaxmagnus.model.generator import AbstractGenerator
from jaxmagnus.operators.signals import separate_edges
from jaxmagnus.results.readout import expectations, user_states
from jaxmagnus.results.result import Result, describe
from jaxmagnus.solvers.arguments import (
    KEEP,
    as_keep,
    as_observables,
    as_start,
    check_saves,
    check_state_size,
    refuse_method,
    require_finite,
    tensor_dims,
)
from jaxmagnus.support.boundary import entry_point
from jaxmagnus.support.progress import advancing, progress_bar
from jaxmagnus.support.tracing import is_staging, is_traced, to_jax

# The size from which CommutatorFree is the default: `python -m benchmarks.large_systems`.
# It is a little above the crossover of forward solves, because dense gradients cost far less.
MATRIX_FREE_FROM = 10


@entry_point
def mesolve(
    gen: AbstractGenerator,
    rho0: Any,
    ts: Any,
    *,
    method: AbstractMethod | None = None,
    observables: Sequence[Any] = (),
    keep: Sequence[str] = KEEP,
    progress: bool = False,
) -> Result:
    """Solve dρ/dt = A(t)ρ from ρ(ts[0]) = rho0. Detectors act on average, through D[M].

    `rho0` is a density matrix, a ket, or an earlier result to continue. The default method is
    adaptive `Magnus`, or from n = 10 adaptive `CommutatorFree`. The result has `states`
    (times, n, n) and `expects` (observables, times).

    >>> result = jm.mesolve(jm.Liouvillian(sz, jump_ops=[sm]), [1, 0], [0, 1], observables=[sz])
    >>> round(float(result.expects[0, -1]), 6)  # 2/e − 1
    -0.264241
    """
    gen, ts, rho, steps_before = as_start(gen, rho0, ts)
    if rho.ndim != 2:
        raise ValueError(
            "`rho0` is an ensemble's result, but mesolve continues one state. "
            "Pass its `final_state.mean(axis=0)`."
        )
    if not isinstance(method, DeterministicMethod | None):
        raise refuse_method(method, "mesolve", "jm.Magnus(...), or leave it out")
    parts, keep = as_observables(observables, gen.system_dim), as_keep(keep)
    dims = tensor_dims(gen, rho0, observables)
    if is_traced(gen.breaks()):
        gen = separate_edges(gen)
    gen = gen.for_run(ts)
    check_state_size(gen, rho.shape[-1], "rho0")
    check_saves(gen, ts)
    if method is None:
        method = Magnus() if gen.space.size < MATRIX_FREE_FROM**2 else CommutatorFree()
    progress = progress and not (is_traced((gen, ts, rho)) or is_staging())
    with progress_bar(1000, "‰", progress) as bar, advancing(bar, 1000):
        states, report = _integrate(method, gen, ts, _enter(gen, ts, rho), progress)
        jax.block_until_ready(states if progress else ())
    fields, integrated = _read(gen, ts, states, parts, keep)
    result = Result(
        ts,
        **fields,
        **report,
        steps_elapsed=steps_before,
        settings_json=describe("mesolve", method, **dims),
    )
    result = require_finite(result, states)
    gen.review(ts, integrated)
    return result


def _integrate(
    method: DeterministicMethod, gen: AbstractGenerator, ts: Array, state: Array, progress: bool
) -> tuple[Float[Array, "times n*n"], dict[str, Any]]:
    """The packed states, and the result's fields that say how they were found."""
    if not method.is_fixed:
        goal, integrator = method.tolerances(), method.integrator(gen, None)
        assert isinstance(integrator, AbstractAdaptiveIntegrator)
        stretches = make_grid(ts, gen.breaks(), None, 1, transformed=False)
        run = integrate_adaptive(integrator, reporting(stretches, progress), state, goal)
        return run.states, {"steps": run.steps, "dt": run.longest, "error_estimate": run.error}
    transformed = is_traced((gen, ts, state))
    grid = make_grid(ts, gen.breaks(), method.dt, method.substeps, transformed=transformed)
    grid = grid.cut(method.cuts)
    longest = grid.longest()
    integrator = method.integrator(gen, None if is_traced(longest) else float(longest))
    method.review(gen, grid.sample)
    report = {"steps": to_jax(grid.count()), "dt": to_jax(longest)}
    return integrate_fixed(integrator, reporting(grid, progress), state), report


@eqx.filter_jit
def _enter(gen: AbstractGenerator, ts: Array, rho: Complex[Array, "m m"]) -> Float[Array, " n*n"]:
    return gen.space.pack(gen.enter(ts[0], rho))


@eqx.filter_jit
def _read(
    gen: AbstractGenerator, ts: Array, states: Array, observables: Array, keep: tuple[str, ...]
) -> tuple[dict[str, Any], Complex[Array, "times n n"]]:
    """The result's fields that hold states, and the unpacked integrated states."""
    fields = {"final_state": gen.snapshot(ts[-1], gen.space.unpack(states[-1]))}
    if "states" in keep:
        fields["states"] = user_states(gen, ts, states)
    if "expects" in keep:
        at_time = jax.vmap(lambda t, state: expectations(gen, t, observables, state[:, None]))
        fields["expects"] = at_time(ts, states)[..., 0].T
    return fields, jax.vmap(gen.space.unpack)(states)
