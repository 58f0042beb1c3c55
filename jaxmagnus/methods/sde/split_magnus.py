"""Drift-kick splitting of strong order 1.5 (Foster, dos Reis and Strange, arXiv:2210.17543)."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int, PyTree

from jaxmagnus.algebra.exponential import expm
from jaxmagnus.algebra.packing import pack, packed_matrix, packed_trace
from jaxmagnus.algebra.products import apply_to_batch, dagger, matmul, spread
from jaxmagnus.algebra.quadrature import gauss
from jaxmagnus.algebra.terms import change_basis, sandwich, weighted_sum
from jaxmagnus.methods.base import AbstractStepper, Noise, StochasticMethod, step_rule
from jaxmagnus.methods.sde.currents import adjoint_kick, cumulants, moment_operators, skew_shift
from jaxmagnus.methods.sde.kicks import AbstractKick, choose_kick
from jaxmagnus.model.generator import AbstractGenerator
from jaxmagnus.support.inputs import as_setting
from jaxmagnus.support.tracing import compute_once

# The kicks sit at the two Gauss points of the step, this fraction from each end.
KICK_TIME = (3 - 3**0.5) / 6


class SplitMagnus(StochasticMethod):
    """`smesolve`'s default for small n: three drifts and two kicks per step, strong order 1.5.

    The drifts are the same for every trajectory, so their exponentials are computed once. Every
    factor is completely positive when the rates are non-negative. Detectors that do not commute
    lower the strong order to 0.5; ensemble means still converge as h².

    Steps are at most `dt` long, or `substeps` per save interval. With neither, a pilot run picks
    the step for an rms Frobenius error `tol` in the states (default 1e-3).

    >>> fixed, automatic = jm.SplitMagnus(dt=0.02), jm.SplitMagnus(tol=1e-4)
    """

    tol: float | None = eqx.field(static=True)

    def __init__(self, dt: Any = None, *, substeps: int | None = None, tol: Any = None) -> None:
        self.dt, self.substeps = step_rule(dt, substeps, tol=tol)
        self.tol = None if tol is None else as_setting(tol, "tol")

    def pilot_target(self) -> tuple[float, float]:
        return self.tol or 1e-3, 1.5

    def stepper(self, gen: AbstractGenerator) -> "SplitStepper":
        gen.check_dense(64, "Pass method=jm.CommutatorFree(), which needs only n × n matrices.")
        return SplitStepper(gen, choose_kick(gen))


def drift_knots(t0: Float[Array, ""], t1: Float[Array, ""]) -> Float[Array, " 4"]:
    """The ends of a step's three drifts. The kicks sit at the inner two."""
    h = t1 - t0
    return jnp.stack([t0, t0 + KICK_TIME * h, t1 - KICK_TIME * h, t1])


class AbstractSplitStepper(AbstractStepper):
    """The kicks of the splitting, however its drifts are held."""

    kick: AbstractKick

    @abc.abstractmethod
    def drift(self, plan: Any, state: Float[Array, "n*n batch"]) -> Float[Array, "n*n batch"]:
        """The states after one of a plan's drifts."""

    def plan_kicks(self, knots: Float[Array, " 4"]) -> tuple[Array, Array, tuple[PyTree, PyTree]]:
        """The operators whose means size the first kick and the second, and the kicks' plans."""
        h = knots[3] - knots[0]
        first, second = jax.vmap(self._measured)(knots[1:3])
        # The drift leaves out ½ΣB². Put back, it turns the drifted state into the mean state.
        early = _with_diffusion(moment_operators(first), first, KICK_TIME * h)
        late = moment_operators(second)[: 1 + self.gen.channels]
        late = _with_diffusion(late, second, (1 - KICK_TIME) * h)
        return early, late, (self.kick.plan(first), self.kick.plan(second))

    def kick_twice(
        self, plan: Any, state: Float[Array, "n*n batch"], noise: Noise
    ) -> tuple[Float[Array, "n*n batch"], Float[Array, "channels batch"]]:
        """Both kicks with the drift between them, and ΔY. The states come out unnormalised."""
        moments = apply_to_batch(plan.functionals, state)
        scale = 1 / moments[0]
        first, second = compute_once(
            lambda: kick_sizes(moments * spread(scale, len(moments)), noise, plan.h), plan.h
        )
        square = (self.gen.dim, self.gen.dim, -1)
        kicked = self.kick.apply(plan.kicks[0], state.reshape(square), first, False)
        state = self.drift(plan.between, kicked.reshape(state.shape) * spread(scale, len(state)))
        kicked = self.kick.apply(plan.kicks[1], state.reshape(square), second, True)
        return kicked.reshape(state.shape), first + second

    def _measured(self, t: Float[Array, ""]) -> Complex[Array, "channels n n"]:
        measured = self.gen.measured(t)
        return measured if self.kick.basis is None else change_basis(measured, self.kick.basis)


class Plan(NamedTuple):
    """One step's shared work. Within a window, `before` includes the last step's `after`."""

    h: Float[Array, ""]
    before: Float[Array, "n*n n*n"]
    between: Float[Array, "n*n n*n"]
    after: Float[Array, "n*n n*n"]
    functionals: Float[Array, "rows n*n"]
    kicks: tuple[PyTree, PyTree]


class SplitStepper(AbstractSplitStepper):
    """Between steps it carries unnormalised states, just after the second kick."""

    def plan(self, t0: Float[Array, ""], t1: Float[Array, ""]) -> Plan:
        knots = drift_knots(t0, t1)
        if self.gen.dim <= 3:
            before, between, after = jax.vmap(self._propagator)(knots[:-1], knots[1:])
        else:
            before, between, after = jax.lax.map(
                lambda x: self._propagator(*x), (knots[:-1], knots[1:])
            )
        early, late, kicks = self.plan_kicks(knots)
        functionals = jnp.concatenate([pack(early), matmul(pack(late), between)])
        return Plan(t1 - t0, before, between, after, functionals, kicks)

    def prepare(
        self, t0: Float[Array, " window"], t1: Float[Array, " window"], count: Int[Array, ""]
    ) -> Plan:
        plans = self.map_steps(self.plan, count, t0, t1)
        pending = jnp.concatenate([self._rotation()[None], plans.after[:-1]])
        return plans._replace(before=self.map_steps(matmul, count, plans.before, pending))

    def step(
        self, plan: Plan, state: Float[Array, "n*n batch"], noise: Noise
    ) -> tuple[Float[Array, "n*n batch"], Float[Array, "channels batch"]]:
        return self.kick_twice(plan, self.drift(plan.before, state), noise)

    def drift(
        self, plan: Float[Array, "n*n n*n"], state: Float[Array, "n*n batch"]
    ) -> Float[Array, "n*n batch"]:
        return apply_to_batch(plan, state)

    def close(self, plan: Plan, state: Float[Array, "n*n batch"]) -> Float[Array, "n*n batch"]:
        state = self.drift(plan.after, state)
        if self.kick.basis is not None:
            state = apply_to_batch(self._rotation().T, state)
        return state / spread(packed_trace(state), len(state))

    def _propagator(self, t0: Float[Array, ""], t1: Float[Array, ""]) -> Float[Array, "n*n n*n"]:
        """exp Λ₁[A_S]. Λ₂ would not raise the order, and would break complete positivity."""
        rule = gauss(4)
        samples = jax.vmap(lambda t: self.gen.terms(t, True))(rule.times(t0, t1))
        terms = weighted_sum((t1 - t0) * jnp.asarray(rule.weights[0]), samples)
        if self.kick.basis is not None:
            terms = terms.in_basis(self.kick.basis)
        return expm(packed_matrix(terms.action()))

    def _rotation(self) -> Float[Array, "n*n n*n"]:
        if self.kick.basis is None:
            return jnp.eye(self.gen.dim**2)
        return packed_matrix(sandwich(dagger(self.kick.basis)).action())


def _with_diffusion(
    operators: Complex[Array, "rows n n"], measured: Complex[Array, "channels n n"], time: Array
) -> Complex[Array, "rows n n"]:
    """(1 + time · ½ΣB²)† on each operator."""
    twice = adjoint_kick(measured[:, None], adjoint_kick(measured[:, None], operators[None]))
    return operators + time / 2 * twice.sum(axis=0)


def kick_sizes(
    moments: Float[Array, "rows batch"], noise: Noise, h: Float[Array, ""]
) -> tuple[Float[Array, "channels batch"], Float[Array, "channels batch"]]:
    """The two kicks ΔY/2 ± √3 H, where H is the Lévy area of the record.

    The kicks go through the channels in order, then in reverse. Pairing each covariance with the
    order in which its two kicks act keeps ensemble means second order when they do not commute.
    """
    channels = len(noise.dW)
    m, covariance, skew = cumulants(moments[1 : -channels - 1], channels)
    late_mean = moments[-channels:] / moments[-channels - 1][None]
    w1, w2 = noise.dW / 2 + 3**0.5 * noise.levy, noise.dW / 2 - 3**0.5 * noise.levy
    mirror = covariance.swapaxes(0, 1)
    lower = np.tri(channels, dtype=bool)[:, :, None]
    lead = 0.5 + 3**-0.5
    pull1 = jnp.where(lower, covariance, mirror) * w1[None] / 2 + (1 - lead) * mirror * w2[None]
    pull2 = jnp.where(lower, mirror, covariance) * w2[None] / 2 + lead * covariance * w1[None]
    shared = skew_shift(skew, noise, h) / 2
    return (
        w1 + h / 2 * (m + pull1.sum(axis=1)) + shared,
        w2 + h / 2 * (late_mean + pull2.sum(axis=1)) + shared,
    )
