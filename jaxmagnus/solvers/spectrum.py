"""The spectrum of the fluctuations in a steady state."""

from typing import Any

from jaxtyping import Array, Bool, Float

from jaxmagnus.backends import lax, xp
from jaxmagnus.backends.programs import compiled
from jaxmagnus.backends.tracing import epsilon, real_dtype, value_of
from jaxmagnus.methods.linear.resolvent import NOT_CONVERGED, solve
from jaxmagnus.model.generator import AbstractGenerator
from jaxmagnus.operators.matrix import AbstractMatrix
from jaxmagnus.solvers.arguments import tensor_dims
from jaxmagnus.solvers.stationary import (
    Steady,
    as_constant_model,
    as_pair,
    checked,
    kicked,
    relative_probe,
    review_excited,
    review_levels,
    span_of,
    steady_of,
)
from jaxmagnus.solvers.truncation import settle
from jaxmagnus.support.boundary import entry_point
from jaxmagnus.support.guards import caution, require
from jaxmagnus.support.inputs import as_real
from jaxmagnus.types import ArrayLike, OperatorLike


@entry_point
def spectrum(
    gen: AbstractGenerator,
    omegas: ArrayLike,
    A: OperatorLike,
    B: OperatorLike,
    *,
    matrix_free: bool | None = None,
) -> Float[Array, " frequencies"]:
    """S(ω) = 2 Re ∫₀^∞ e^(−iωτ) (⟨A(τ)B(0)⟩ − ⟨A⟩⟨B⟩) dτ in the steady state, as in QuTiP.

    For A = B† this is the integral over all τ, without the delta peak at ω = 0.

    Args:
        gen: a model that does not depend on time, with one steady state.
        omegas: angular frequencies (frequencies,), in any order.
        A: the later operator (n, n).
        B: the earlier operator (n, n).
        matrix_free: as in `steadystate`.

    Returns:
        The real spectrum (frequencies,).

    Examples:
        >>> gen = jm.Liouvillian(2.5 * sz, jump_ops=[sm, sm.T])
        >>> jm.spectrum(gen, [5, 6], sm.T, sm).round(6).tolist()  # a line of half-width 1
        [1.0, 0.5]
    """
    gen = as_constant_model(gen, "spectrum")
    pair, omegas = as_pair(gen, A, B), as_real(omegas, "omegas", 1)
    dims = tensor_dims(gen, None, [A, B])
    span = span_of(gen)

    def trial(model: AbstractGenerator, *arguments: Any) -> Array:
        model = model.for_run(span)
        return _spectrum(model, steady_of(model, matrix_free), *arguments)[0]

    model = settle(gen, None, span, relative_probe(trial, omegas, *pair)).gen.for_run(span)
    steady = checked(model, steady_of(model, matrix_free))
    review_levels(model, steady, dims, pair[1])
    review_excited(model, steady, pair[1])
    values, is_solved, blur = _spectrum(model, steady, omegas, *pair)
    caution(
        value_of(blur) > max(1e-6, 1e3 * epsilon()),
        f"A line is so narrow for its frequency that {real_dtype()} precision leaves a relative "
        "error of about {error:.0e} on it. Write the model in a rotating frame, or use double "
        "precision.",
        error=blur,
    )
    undamped = "The spectrum is infinite at one of `omegas`, where the model oscillates undamped."
    return require(
        values, is_solved, undamped if steady.equation.inverse is None else NOT_CONVERGED
    )


@compiled
def _spectrum(
    gen: AbstractGenerator, steady: Steady, omegas: Array, A: AbstractMatrix, B: AbstractMatrix
) -> tuple[Float[Array, " frequencies"], Bool[Array, " frequencies"], Float[Array, ""]]:
    """The spectrum, where it was solved, and the most that the round-off of an ω changes it."""
    zero, equation, space = xp.zeros(()), steady.equation, gen.space
    start = kicked(gen, zero, B, steady.state)
    source = space.trace(start) * steady.state.astype(start.dtype) - start

    # Factorising again in reverse mode keeps the memory at that of one frequency.
    @lax.checkpoint
    def at(omega: Array) -> tuple[Array, Array, Array]:
        shift = lax.complex(zero, omega)
        x = solve(equation, equation.factors(shift), shift, source)
        parts = space.expect(gen.lift(zero, A), xp.stack([x.real, x.imag], axis=1), False)
        reach = xp.linalg.norm(lax.stop_gradient(omega * x))
        return 2 * (parts[0].real - parts[1].imag), equation.is_solved(shift, x, source), reach

    values, is_solved, reach = lax.map(at, omegas)
    # On a line of half-width γ, ‖x‖ is ‖source‖/γ, and a change δω changes the spectrum by δω/γ.
    size = xp.linalg.norm(lax.stop_gradient(source))
    return values, is_solved, epsilon() / 2 * reach.max(initial=0) / xp.where(size > 0, size, 1)
