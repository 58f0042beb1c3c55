"""Diffrax's explicit Runge-Kutta pairs, for large generators that change smoothly.

A fast diagonal of H is taken exactly, by stepping in a frame that turns with it and that meets the
laboratory at the start of each step (Lawson, SIAM J. Numer. Anal. 4, 1967).
"""

import math
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxmagnus.methods.ode.control import AbstractOrderRule, Mode, State
from jaxmagnus.methods.smooth_span import smooth_span
from jaxmagnus.operators.banded import Banded
from jaxmagnus.operators.rotation import Rotation, in_basis, state_in_basis
from jaxmagnus.support.tracing import compute_once


class RungeKutta(AbstractOrderRule):
    """`Dopri8`, or else `Tsit5`.

    The interpolant of `Tsit5` is as accurate as its error estimate. That of `Dopri8` is not, so
    there a save is a shorter step from the same start.
    """

    is_high_order: bool = eqx.field(static=True)
    rotates: bool = eqx.field(static=True)

    @property
    def order(self) -> int:
        return 7 if self.is_high_order else 4

    def trust(self, damping: Float[Array, ""]) -> float:
        # The estimate is that of the lower order, and the higher one is kept.
        return 4.0

    def derivative_reach(self, tolerance: Float[Array, ""]) -> Float[Array, ""]:
        return 2 * (math.factorial(self.order + 2) * tolerance) ** (1 / (self.order + 1))

    def saves_at_once(self, size: int) -> int:
        return max(1, min(512 // size, 16))

    def measure(self, t0: Array, t1: Array, state: State) -> tuple[State, PyTree, State]:
        after, gap, interpolant = self._step(t0, t1, state, "plain")
        return after, state if self.is_high_order else interpolant, gap

    def retrace(
        self, t0: Array, t1: Array, state: State, choices: Any, mode: Mode
    ) -> tuple[State, PyTree]:
        after, _, interpolant = self._step(t0, t1, state, mode)
        return after, state if self.is_high_order else interpolant

    def interpolate(
        self, t0: Array, t1: Array, trace: Any, times: Float[Array, " saves"], mode: Mode
    ) -> Float[Array, "saves size *batch"]:
        def state_at(t: Array) -> State:
            if self.is_high_order:
                return self._step(t0, t, trace, mode)[0]
            path = diffrax.Tsit5.interpolation_cls(t0=0.0, t1=1.0, **trace)
            state = path.evaluate((t - t0) / jnp.where(t1 > t0, t1 - t0, 1))
            return self._to_laboratory(self._frame(t0), t - t0, state)

        with jax.default_matmul_precision("highest"), jax.numpy_rank_promotion("allow"):
            return jax.vmap(state_at)(times) if len(times) > 1 else state_at(times[0])[None]

    def _step(self, t0: Array, t1: Array, state: State, mode: Mode) -> tuple[State, State, dict]:
        """The step runs on its own clock from 0 to 1, so that the solver sees no units."""
        h, span, frame = t1 - t0, smooth_span(self.gen, t0, t1), self._frame(t0)

        def generator(x: Array) -> Any:
            found = self.gen.at(span.clip(t0 + h * x))
            if frame is None:
                return found
            U = compute_once(lambda: frame(h * x), x)
            return found.in_frame(frame.H0, lambda X: in_basis(X, U))

        def field(x: Any, state: State, _: None) -> State:
            return h * compute_once(lambda: generator(x), x).apply(state)

        kind = diffrax.Dopri8 if self.is_high_order else diffrax.Tsit5
        solver = kind(scan_kind="lax" if mode in ("plain", "forward") else "bounded")
        term, start, end = diffrax.ODETerm(field), jnp.zeros_like(h), jnp.ones_like(h)
        with jax.default_matmul_precision("highest"):
            fresh = solver.init(term, start, end, state, None)
            after, gap, interpolant, *_ = solver.step(term, start, end, state, None, fresh, False)
        return self._to_laboratory(frame, h, after), gap, interpolant

    def _frame(self, t: Array) -> Rotation | None:
        if not self.rotates:
            return None
        energies = jax.lax.stop_gradient(self.gen.at(t).energies())
        return Rotation(Banded({(0, False): energies}, self.gen.dim))

    def _to_laboratory(self, frame: Rotation | None, elapsed: Array, state: State) -> State:
        if frame is None:
            return state
        space = self.gen.space
        return space.pack(state_in_basis(space.unpack(state), frame(elapsed).dag()))
