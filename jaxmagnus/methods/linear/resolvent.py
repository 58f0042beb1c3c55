"""Solve (A − s − c u Tr) x = b, where u is the fully mixed state and c > 0.

The last term moves the eigenvalue of the steady state from 0 to −c, and changes nothing on
traceless x. So the equation is regular exactly if the steady state is unique, and that state
solves it for s = 0 and b = −c u.
"""

import dataclasses
import functools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.scipy.linalg
from jaxtyping import Array, Float, Inexact, PyTree

from jaxmagnus.algebra.products import contract, matvec
from jaxmagnus.backends.tracing import epsilon
from jaxmagnus.methods.linear.preconditioner import NoJumpInverse
from jaxmagnus.spaces.hermitian import Superoperator
from jaxmagnus.spaces.hierarchy import StackMap
from jaxmagnus.spaces.linear_map import AbstractAction, AbstractLinearMap, AbstractSpace
from jaxmagnus.support.guards import require

Vector = Inexact[Array, " size"]
Map = Callable[[Vector], Vector]

KRYLOV_VECTORS = 96
_MOST_RESTARTS = 60
# A residual up to this many times the round-off of the equation counts as solved.
_SOLVED = 1e3
NOT_CONVERGED = (
    "The iterative solver did not converge. The model may have several steady states, or relax on "
    "very different time scales. If it fits in memory, pass matrix_free=False."
)


class Resolvent(eqx.Module):
    """The equation for one constant generator, as a matrix or by its action."""

    generator: Float[Array, "size size"] | AbstractAction
    trace: Float[Array, " size"]  # Tr x = trace · x
    rate: Float[Array, ""]  # c
    norm: Float[Array, ""]
    inverse: NoJumpInverse | None

    @staticmethod
    def of(A: AbstractLinearMap, space: AbstractSpace, matrix_free: bool) -> "Resolvent":
        """From the generator at any instant."""
        known = jax.lax.stop_gradient(A)
        system = known.system if isinstance(known, StackMap) else known
        assert isinstance(system, Superoperator)
        norm = jnp.asarray(known.norm())
        norm = jnp.where(norm > 0, norm, 1)
        rate = jnp.maximum(jnp.abs(system.K.diagonal().real).mean(), 1e-6 * norm)
        decay = 1e-3 * rate[None]
        if isinstance(A, StackMap) and A.drift is not None:
            own = jax.lax.stop_gradient(A.drift.decay)
            rate = jnp.maximum(rate, 0.1 * jnp.where(own > 0, own, norm).min())
            decay = jnp.where(own > 0, own, rate)
            # Members that only pad a hierarchy do not decay, and would be steady states.
            damped = jnp.where((own > 0) | (jnp.arange(len(own)) == 0), A.drift.decay, rate)
            A = dataclasses.replace(A, drift=A.drift._replace(decay=damped))
        trace = jax.grad(space.trace)(jnp.zeros(space.size))
        if not matrix_free:
            return Resolvent(A.dense(), trace, rate, norm, None)
        inverse = NoJumpInverse.of(jnp.asarray(system.G.dense()), decay)
        return Resolvent(A.prepared(), trace, rate, norm, inverse)

    @property
    def mixed(self) -> Float[Array, " size"]:
        """u."""
        return self.trace / self.trace.sum()

    def apply(self, shift: Inexact[Array, ""], x: Vector) -> Vector:
        """The left-hand side."""

        def real_part(x: Array) -> Array:
            A = self.generator
            image = A.apply(x) if isinstance(A, AbstractAction) else matvec(A, x)
            return image - self.rate * contract("i,i", self.trace, x) * self.mixed

        if jnp.iscomplexobj(x):
            return jax.lax.complex(*jax.vmap(real_part)(jnp.stack([x.real, x.imag]))) - shift * x
        return real_part(x) - shift * x

    def factors(self, shift: Inexact[Array, ""]) -> PyTree:
        """What all solves with this shift share. It has no derivative."""
        known, shift = jax.lax.stop_gradient((self, shift))
        if isinstance(known.generator, AbstractAction):
            return known.inverse
        matrix = known.generator - known.rate * jnp.outer(known.mixed, known.trace)
        one = jnp.eye(len(matrix), dtype=shift.dtype)
        return jax.scipy.linalg.lu_factor(matrix.astype(shift.dtype) - shift * one)

    def round_off(self, shift: Array, x: Vector, b: Vector) -> Float[Array, ""]:
        """The residual that working precision may leave."""
        return epsilon() * ((self.norm + jnp.abs(shift)) * _length(x) + _length(b))

    def is_solved(self, shift: Array, x: Vector, b: Vector) -> Array:
        """Whether the residual is as small as can be asked."""
        self, shift, x, b = jax.lax.stop_gradient((self, shift, x, b))
        return _length(b - self.apply(shift, x)) <= _SOLVED * self.round_off(shift, x, b)

    def attempt(
        self, factors: PyTree, shift: Array, b: Vector, *, transposed: bool = False, goal: float = 0
    ) -> Vector:
        """The best x found, unchecked. Iterations may end at a residual of `goal` ‖b‖."""
        if not isinstance(factors, NoJumpInverse):
            return jax.scipy.linalg.lu_solve(factors, b, trans=int(transposed))
        apply: Map = functools.partial(self.apply, shift)
        if transposed:
            backwards, factors = jax.linear_transpose(apply, b), factors.transposed()
            apply = lambda x: backwards(x)[0]  # noqa: E731

        def enough(x: Vector) -> Array:
            return jnp.maximum(self.round_off(shift, x, b), goal * _length(b))

        return _restarted(apply, functools.partial(factors.apply, shift), b, enough)


@jax.custom_jvp
def solve(equation: Resolvent, factors: PyTree, shift: Inexact[Array, ""], b: Vector) -> Vector:
    """x, which the caller must check by `is_solved`. Derivatives check their own solves."""
    return equation.attempt(factors, shift, b)


@solve.defjvp
def _solve_jvp(primals: tuple, tangents: tuple) -> tuple[Vector, Vector]:
    equation, factors, shift, _ = primals
    x = solve(*primals)
    _, source = jax.jvp(
        lambda equation, _, shift, b: b - equation.apply(shift, x), primals, tangents
    )
    known, fixed = jax.lax.stop_gradient((equation, shift))

    def checked(transposed: bool, apply: Map, b: Vector) -> Vector:
        found = known.attempt(factors, fixed, b, transposed=transposed)
        if not isinstance(factors, NoJumpInverse):
            return found
        is_solved = _length(b - apply(found)) <= _SOLVED * known.round_off(fixed, found, b)
        return require(found, is_solved, "In a derivative: " + NOT_CONVERGED)

    solvers = (functools.partial(checked, transposed) for transposed in (False, True))
    return x, jax.lax.custom_linear_solve(
        functools.partial(equation.apply, shift), source, *solvers
    )


def _restarted(apply: Map, precondition: Map, b: Vector, enough: Map) -> Vector:
    """Cycles of GMRES, preconditioned on the right so that they lower the true residual."""
    import lineax as lx  # it is slow to import

    operator = lx.FunctionLinearOperator(
        lambda y: apply(precondition(y)), jax.ShapeDtypeStruct(b.shape, b.dtype)
    )
    # Lineax counts the first residual as a step, so this is one cycle.
    cycle = lx.GMRES(rtol=0, atol=0, max_steps=2, restart=KRYLOV_VECTORS)

    def unfinished(carry: tuple[Array, ...]) -> Array:
        count, x, residual, before = carry
        size = _length(residual)
        return (count < _MOST_RESTARTS) & (size > enough(x)) & (size < 0.97 * before)

    def improve(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        count, x, residual, _ = carry
        size = _length(residual)
        scale = size.astype(b.dtype)
        found, *_ = cycle.compute(operator, residual / scale, {})
        better = x + scale * precondition(found)
        left = b - apply(better)
        keep = _length(left) < size
        return count + 1, jnp.where(keep, better, x), jnp.where(keep, left, residual), size

    start: tuple[Array, ...] = jnp.int32(0), jnp.zeros_like(b), b, 2 * _length(b)
    return jax.lax.while_loop(unfinished, improve, start)[1]


def _length(x: Vector) -> Float[Array, ""]:
    return jnp.linalg.norm(x)
