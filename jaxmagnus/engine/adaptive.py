"""Deterministic steps that choose themselves, by step doubling.

Diffrax's adjoints offer forward or reverse mode, not both at full speed, and its controllers bound
the error per step, not per run. Here a plain loop finds the steps. Only when a derivative is asked
for are they recorded, and replayed in a loop that both modes can differentiate.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxmagnus.algebra.products import one_norm
from jaxmagnus.engine.fixed import replay
from jaxmagnus.engine.grid import Grid
from jaxmagnus.methods.base import AbstractAdaptiveIntegrator, Tolerances
from jaxmagnus.operators.features import WIDEST_STEP, plain_functions, scan_features
from jaxmagnus.operators.signals import locate
from jaxmagnus.support.guards import caution, require
from jaxmagnus.support.tracing import batch_max, epsilon, to_jax

_UNUSED = 2**30  # in the log of steps


class Run(NamedTuple):
    """The saved states, and how the run went."""

    states: Float[Array, "times n*n"]
    steps: Int[Array, ""]
    longest: Float[Array, ""]
    error: Float[Array, ""]
    reached: Float[Array, ""]
    finished: Bool[Array, ""]
    stalled: Bool[Array, ""]


class _Task(NamedTuple):
    integrator: AbstractAdaptiveIntegrator
    grid: Grid  # one step per stretch
    state: Float[Array, " n*n"]
    rtol: Float[Array, ""]
    atol: Float[Array, ""]


class _Walk(NamedTuple):
    run: Run
    state: Float[Array, " n*n"]
    stretch: Int[Array, ""]
    h: Float[Array, ""]
    # The stretch of each accepted step, and the fraction of it at which the step ended.
    log: tuple[Int[Array, " logged"], Float[Array, " logged"]]


def integrate_adaptive(
    integrator: AbstractAdaptiveIntegrator, grid: Grid, state: Array, goal: Tolerances
) -> Run:
    """Integrate to the tolerances, and speak up if they were missed."""
    default = max(1e-8, 100 * epsilon())
    given = [tolerance for tolerance in goal[:2] if tolerance is not None]
    rtol, atol = (min(given, default=default) if x is None else x for x in goal[:2])
    if rtol + atol == 0:
        raise ValueError("`rtol` and `atol` are both zero. Make one of them positive.")
    caution(
        rtol + atol < 20 * epsilon(),
        f"`rtol` + `atol` = {rtol + atol:.1e} is out of reach in {state.dtype} precision. For "
        "double precision in place of single, call jax.config.update('jax_enable_x64', True).",
    )
    atol = max(atol, 20 * epsilon() - rtol)
    task = _Task(integrator, grid, state, to_jax(rtol), to_jax(atol))
    run = _solve(task, goal.max_steps + grid.knots.size)
    states = require(
        run.states,
        ~run.stalled,
        "The steps shrank to nothing at t = {time:g}. Check that every signal is finite there.",
        time=run.reached,
    )
    states = require(
        states,
        run.finished,
        f"The solver used all `max_steps` = {goal.max_steps} steps by t = {{time:g}}. Raise "
        "`max_steps`, loosen `rtol` and `atol`, "
        "or take out fast rotations with an InteractionPicture.",
        time=run.reached,
    )
    caution(
        run.error > max(10 * (rtol + atol), 1000 * epsilon()),
        "The estimated error {error:.1e} is far above `rtol` + `atol`. Use a higher `order`, or "
        "declare the jumps of plain functions with jm.modulated(f, matrix, edges=...).",
        error=run.error,
    )
    return run._replace(states=states)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _search(task: _Task, limit: int) -> Run:
    return _walk(task, limit, logged=False).run


@_search.defjvp
def _search_jvp(limit: int, primals: tuple[_Task], tangents: tuple[_Task]) -> tuple[Run, Run]:
    walk = _walk(jax.lax.stop_gradient(primals[0]), limit, logged=True)

    def replayed(task: _Task) -> Run:
        return walk.run._replace(states=_replay(task, walk.log, walk.run.steps))

    return jax.jvp(replayed, primals, tangents)


_solve = eqx.filter_jit(_search)


def _two_halves(task: _Task, t0: Array, t1: Array, state: Array) -> Array:
    times = jnp.stack([t0, (t0 + t1) / 2, t1])
    return jax.lax.fori_loop(
        0, 2, lambda i, state: task.integrator.step(times[i], times[i + 1], state), state
    )


def _walk(task: _Task, limit: int, logged: bool) -> _Walk:
    grid, order = task.grid, task.integrator.convergence_order
    span = grid.knots[-1] - grid.knots[0]
    horizon = _horizon(task, logged)
    gain = 2.0**order - 1

    def is_active(walk: _Walk) -> Array:
        return (walk.stretch < grid.first[-1]) & (walk.run.steps < limit) & ~walk.run.stalled

    def attempt(walk: _Walk) -> _Walk:
        run, (start, end) = walk.run, grid.step(walk.stretch)
        t0 = jnp.maximum(run.reached, start)
        grid.report(run.steps % 16 == 15, (t0 - grid.knots[0]) / span)
        resolution = 8 * epsilon() * jnp.maximum(jnp.abs(t0), epsilon() * span)
        t1 = jnp.maximum(jnp.minimum(t0 + walk.h, horizon(t0)), t0 + resolution)
        t1 = jnp.where(t1 + (t1 - t0) / 20 >= end, end, t1)
        h = t1 - t0
        fine = _two_halves(task, t0, t1, walk.state)
        gap = jnp.linalg.norm(fine - task.integrator.on_other_nodes().step(t0, t1, walk.state))
        size = jnp.linalg.norm(walk.state)
        # Each step may spend its share of the run's tolerance; the floor lets a jump be crossed.
        share = jnp.clip(gain / 4 * h / jnp.where(span > 0, span, 1), 1e-4, 1)
        allowed = jnp.maximum((task.atol + task.rtol * size) * share, 16 * epsilon() * size)
        at_limit = h <= 2 * resolution
        active = is_active(walk)
        accept = active & ((gap <= allowed) | (at_limit & jnp.isfinite(gap)))
        growth = jnp.clip(jnp.nan_to_num(0.85 * (allowed / gap) ** (1 / order)), 0.1, 5)
        # A step that was cut short says nothing against the length that was proposed.
        proposal = jnp.where(accept & (growth >= 1), jnp.maximum(h * growth, walk.h), h * growth)
        slot = jnp.where(accept, run.steps, limit)
        done = jnp.where(t1 == end, 1, (t1 - start) / jnp.where(end > start, end - start, 1))
        row = jnp.where(accept, grid.row(walk.stretch), grid.saves.size)
        run = Run(
            run.states.at[row].set(fine, mode="drop"),
            run.steps + accept,
            jnp.where(accept, jnp.maximum(run.longest, h), run.longest),
            run.error + jnp.where(accept, gap / jnp.where(at_limit, 1, gain), 0),
            jnp.where(accept, t1, run.reached),
            run.finished,
            run.stalled | (active & at_limit & ~accept),
        )
        entries = zip(walk.log, (walk.stretch, done), strict=True)
        stretches, fractions = (log.at[slot].set(entry, mode="drop") for log, entry in entries)
        state = jnp.where(accept, fine, walk.state)
        return _Walk(
            run, state, walk.stretch + (accept & (t1 == end)), proposal, (stretches, fractions)
        )

    zero, no = jnp.zeros((), span.dtype), jnp.asarray(False)
    run = Run(grid.blank_rows(task.state), jnp.int32(0), zero, zero, grid.knots[0], no, no)
    length = limit if logged else 1
    log = jnp.full(length, _UNUSED, jnp.int32), jnp.zeros(length, span.dtype)
    # Finished members of a vmap idle on, which spares the loop from masking its buffers.
    walk = jax.lax.while_loop(
        lambda walk: batch_max(is_active(walk)),
        attempt,
        _Walk(run, task.state, jnp.int32(0), span, log),
    )
    states = grid.saved(task.state, walk.run.states)
    finished = walk.stretch >= grid.first[-1]
    return walk._replace(run=walk.run._replace(states=states, finished=finished))


def _horizon(task: _Task, for_derivative: bool) -> Callable[[Array], Array]:
    """A function giving the time that a step from t may not pass, whatever its error estimate."""
    gen, start, end = task.integrator.gen, task.grid.knots[0], task.grid.knots[-1]
    span, functions = end - start, plain_functions(gen)
    reach = task.integrator.derivative_reach(task.rtol + task.atol)
    if functions:
        times, sharp, _ = scan_features(functions, start, end)
        stops = jax.lax.cummin(jnp.append(jnp.where(sharp, times, end), end), reverse=True)

    def horizon(t: Array) -> Array:
        farthest = end
        if functions:
            farthest = jnp.minimum(t + WIDEST_STEP * span, stops[locate(times, t)])
        if for_derivative and reach is not None:
            # Where the error vanishes by symmetry, as at u = 0, that of its derivative does not.
            G, L, O = gen.terms(t)
            rate = 2 * one_norm(G) + 2 * (one_norm(L) * one_norm(O)).sum()
            limit = jnp.clip(reach / rate, span / 4096, span / 16)
            farthest = jnp.minimum(farthest, t + jnp.nan_to_num(limit))
        return farthest

    return horizon


def _replay(task: _Task, log: tuple[Array, Array], count: Array) -> Float[Array, "times n*n"]:
    stretches, fractions = log

    def half_step(j: Array) -> tuple[Array, Array, Array]:
        # Unused entries name a stretch past the last, which has zero length and no row.
        k = j // 2
        stretch = stretches.at[k].get(mode="fill", fill_value=_UNUSED)
        start, end = task.grid.step(stretch)
        begun = jnp.where((k > 0) & (stretches[k - 1] == stretch), fractions[k - 1], 0)
        t0 = start + begun * (end - start)
        t1 = jnp.where(fractions[k] == 1, end, start + fractions[k] * (end - start))
        middle = (t0 + t1) / 2
        return jnp.where(j % 2, middle, t0), jnp.where(j % 2, t1, middle), stretch

    return replay(task.integrator, task.grid, task.state, half_step, 2 * count, 2 * stretches.size)
