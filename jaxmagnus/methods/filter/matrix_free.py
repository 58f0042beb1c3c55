"""The bin map applied to each record's state through the structure of the operators."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from jaxmagnus.algebra.action import MOST_DIFFERENTIATED_SUBSTEPS, LinearMap, exponential_action
from jaxmagnus.algebra.quadrature import Rule, gauss, lobatto
from jaxmagnus.methods.filter.ladder import Copies, Ladder, log_leak
from jaxmagnus.methods.filter.steps import Bin, Carry, Step, Survey, factors, probe
from jaxmagnus.methods.filter.update import WINDOW_NUMBERS, AbstractUpdate, Outcome, States
from jaxmagnus.spaces.linear_map import AbstractAction, AbstractLinearMap
from jaxmagnus.support.tracing import epsilon

# The copies of a chunk hold about this many numbers, so that a series stays in a CPU's cache.
_CHUNK_NUMBERS = 2**15
# Every substep of an exponential takes at least this norm.
_SUBSTEP_NORM = 3.0


class _Exponent(NamedTuple):
    """`drift` + Σ_k x_k `kicks[k]`, with bounds on their norms."""

    drift: AbstractAction
    kicks: list[AbstractAction]
    drift_norm: Float[Array, ""]
    kick_norms: Float[Array, " channels"]


class MatrixFreeUpdate(AbstractUpdate):
    """Evolves the `Ladder` of each state through each bin."""

    strength: Float[Array, ""]  # a bound on ‖B‖√h
    bins: int = eqx.field(static=True)
    allowed: float = eqx.field(static=True)  # the error of one bin
    ladder: Ladder = eqx.field(static=True)

    @property
    def width(self) -> int:
        return self.gen.space.size * self.ladder.copies

    @property
    def chunk_size(self) -> int | None:
        return max(_CHUNK_NUMBERS // self.width, 1) if jax.default_backend() == "cpu" else None

    def window_size(self, chunk: int) -> int:
        return max(WINDOW_NUMBERS // (chunk * self.gen.space.size), 8)

    def for_run(self, first: Bin) -> _Exponent | None:
        return self._constant_exponent(first.whole()) if self.is_uniform else None

    def chain(
        self,
        shared: _Exponent | None,
        spans: Bin,
        z: Float[Array, "channels window chunk"],
        seen: Bool[Array, "channels window chunk"],
        state: States,
    ) -> tuple[Float[Array, "window size chunk"], Outcome]:
        @jax.checkpoint
        def advance(state: States, item: tuple) -> tuple[States, tuple[States, Outcome]]:
            span, z, seen = item
            # A record that has broken down must not cut short the series of its chunk.
            broken = ~(jnp.isfinite(z).all(axis=0) & jnp.isfinite(state).all(axis=0))
            z, state = (jnp.where(broken[None], 0, values) for values in (z, state))
            copies, error = self._through_bin(shared, span, z, seen, state)
            traces = jnp.where(
                broken[None], jnp.nan, self.gen.space.trace(copies.transpose(2, 0, 1))
            )
            state = copies[0].T * (1 / traces[0])[None]
            sizes = self._sizes(jax.lax.stop_gradient(copies))
            return state, (
                state,
                Outcome(traces[0] - 1, *sizes, *self.ladder.forecast(traces), error),
            )

        return jax.lax.scan(advance, state, (spans, z.swapaxes(0, 1), seen.swapaxes(0, 1)))[1]

    def _sizes(self, copies: Copies) -> tuple[Array, Array]:
        """The size of all rungs, and what the end of the ladder would cost if every bin were so."""
        rungs, squares = self.ladder.rungs, (copies**2).sum(axis=2)
        gross = squares[: rungs.size].sum(axis=0) ** 0.5
        top = squares[rungs.below_top : rungs.size].sum(axis=0) ** 0.5
        # The rungs of an informative bin cancel, which magnifies the error.
        magnified = top * (gross / squares[0] ** 0.5) ** 0.5
        return gross, self.bins * magnified * jnp.exp(log_leak(self.ladder.depth, self.strength))

    def _through_bin(
        self, shared: _Exponent | None, span: Bin, z: Array, seen: Array, state: States
    ) -> tuple[Copies, Float[Array, ""]]:
        """The copies after a bin, and the estimated error of the steps: NaN if they are too few."""
        apply = functools.partial(_on_ladder, self.ladder)
        reach = self.ladder.reach(jax.lax.stop_gradient(z))

        def factor(exponent: _Exponent, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            norm = exponent.drift_norm + (reach * exponent.kick_norms).sum()
            copies = self._exponential(apply, (exponent, z, seen), carry[0], norm)
            return copies, carry[1] & (norm <= _SUBSTEP_NORM * self._most)

        def visit(step: Step, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            if self.gen.is_piecewise_constant():
                return factor(self._constant_exponent(step), carry)
            return self._each_factor(factor, step, gauss(3, 2), carry)

        carry = self.ladder.start(state.T), jnp.asarray(True)
        count, error, finished = jnp.int32(1), jnp.zeros(()), jnp.asarray(True)
        if not self.gen.is_piecewise_constant():
            known, edges, start = jax.lax.stop_gradient((self, span, state))
            count, error = known.steps.choose(edges, functools.partial(known._survey, edges, start))
        if shared is None:
            carry, finished = self.steps.walk(span, count, visit, carry)
        else:
            carry = factor(shared, carry)
        return carry[0], jnp.where(finished & carry[1], error, jnp.nan)

    def _exponential(self, apply: LinearMap, operands: PyTree, x: Array, norm: Array) -> Array:
        # The rungs of a deep ladder cancel, and need all their digits.
        tolerance = self.allowed / 8 if self.ladder.depth <= 9 else 0
        return exponential_action(apply, self._most, operands, x, norm, tolerance)

    @property
    def _most(self) -> int:
        """The most substeps of one exponential."""
        if not self.gen.is_piecewise_constant():
            return 8  # the steps divide the bin further
        if self.steps.bound is None:
            return self.steps.max_steps
        return min(self.steps.max_steps, MOST_DIFFERENTIATED_SUBSTEPS)

    def _maps_at(self, t: Float[Array, ""]) -> list[AbstractLinearMap]:
        return [self.gen.at(t), *map(self.gen.space.measurement, self.gen.measured_at(t))]

    def _constant_exponent(self, step: Step) -> _Exponent:
        return _exponent(self._maps_at(gauss(1).times(step.start, step.end)[0]), step)

    def _each_factor(self, factor: Callable, step: Step, rule: Rule, carry: Carry) -> Carry:
        """`carry = factor(exponent, carry)` for both exponents of a step."""
        samples = jax.vmap(self._maps_at)(rule.times(step.start, step.end))

        def visit(carry: Carry, weights: Array) -> tuple[Carry, None]:
            return factor(_exponent([own.weighted(weights) for own in samples], step), carry), None

        return jax.lax.scan(visit, carry, factors(jnp.asarray(rule.weights)))[0]

    def _survey(self, span: Bin, state: States, count: Array) -> Survey:
        """Compare one copy of the states after `count` steps, and after twice as many."""
        where = probe(self.gen.channels)
        apply = functools.partial(_at_point, tuple(where.tolist()))

        def factor(exponent: _Exponent, carry: tuple[Array, ...]) -> tuple[Array, ...]:
            norm = exponent.drift_norm + (jnp.asarray(where) * exponent.kick_norms).sum()
            sizes = norm / (_SUBSTEP_NORM * self._most / 4), 2 * exponent.drift_norm
            after = self._exponential(apply, exponent, carry[0], norm)
            return after, *map(jnp.maximum, carry[1:], sizes)

        def run(item: tuple[Array, Rule]) -> tuple[Array, ...]:
            def visit(step: Step, carry: tuple[Array, ...]) -> tuple[Array, ...]:
                return self._each_factor(factor, step, item[1], carry)

            start = state, *jnp.zeros(2)
            return self.steps.walk(span, item[0], visit, start, reversible=False)[0]

        # Lobatto's nodes include both ends, so that no jump can hide beside them.
        ends = lobatto(4, 2)
        rules = Rule(*(np.stack(pair) for pair in zip(ends, gauss(4, 2), strict=True)))
        after, load, drift = jax.lax.map(run, (jnp.stack([count, 2 * count]), rules))
        scale = _norms(after[1])
        error = (_norms(after[0] - after[1]) / jnp.where(scale > 0, scale, 1)).max()
        # Round-off in the sums and in the times is no error that steps could mend.
        speeds = jax.vmap(lambda t: self.gen.at(t).apply(state))(ends.times(span.start, span.end))
        blur = jnp.abs(span.end) * _norms(jnp.diff(speeds, axis=0)).sum(axis=0).max()
        noise = epsilon() * (4 * count.astype(error.dtype) * (4 + drift[0]) + 4 * blur)
        return Survey(jnp.where(load[0] > 1, 0, jnp.maximum(error - noise, 0)), load[0], drift[0])


def _exponent(maps: list[AbstractLinearMap], step: Step) -> _Exponent:
    scaled = [maps[0].scaled(step.length), *(B.scaled(step.root) for B in maps[1:])]
    norms = jnp.stack([own.norm() for own in jax.lax.stop_gradient(scaled)])
    drift, *kicks = (own.prepared() for own in scaled)
    return _Exponent(drift, kicks, norms[0], norms[1:])


def _on_ladder(ladder: Ladder, operands: tuple[_Exponent, Array, Array], copies: Array) -> Array:
    exponent, z, seen = operands

    def on_each(action: AbstractAction) -> Copies:
        return jax.vmap(action.apply)(jax.lax.collapse(copies, 0, 2)).reshape(copies.shape)

    kicks = (ladder.times(k, z[k], seen[k], on_each(B)) for k, B in enumerate(exponent.kicks))
    return sum(kicks, on_each(exponent.drift))


def _at_point(where: tuple[float, ...], exponent: _Exponent, state: States) -> States:
    kicks = (x * kick.apply(state) for x, kick in zip(where, exponent.kicks, strict=True))
    return sum(kicks, exponent.drift.apply(state))


def _norms(states: Float[Array, "*batch size chunk"]) -> Float[Array, "*batch chunk"]:
    return (states**2).sum(axis=-2) ** 0.5
