"""A user's plain function f(t) as a signal."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from jaxmagnus.operators.signals import AbstractSignal
from jaxmagnus.support.identity import Program
from jaxmagnus.support.inputs import as_times
from jaxmagnus.support.pinning import pin
from jaxmagnus.support.tracing import real_dtype


class Function(AbstractSignal):
    """A function of time, pinned when it is wrapped."""

    parameters: list[Array]
    closed_over: list[Array]
    edges: Float[Array, " edges"] | None
    program: Program = eqx.field(static=True)

    def __init__(self, function: Callable[[Any], Any], edges: Any = None) -> None:
        def evaluate(function: Callable[[Any], Any], t: Array) -> Array:
            value = function(t)
            if value is None or jnp.shape(value) != ():
                raise not_one_number(value)
            return jnp.asarray(value, jnp.result_type(value, real_dtype()))

        time = jax.ShapeDtypeStruct((), real_dtype())
        self.parameters, self.closed_over, self.program = pin(function, evaluate, time)
        self.edges = None if edges is None else as_times(edges, "edges")

    def at(self, t: Float[Array, ""]) -> Inexact[Array, ""]:
        return jax.core.eval_jaxpr(self.program.jaxpr, self.closed_over, *self.parameters, t)[0]

    def breaks(self) -> Float[Array, " breaks"] | None:
        return self.edges


def not_one_number(value: Any) -> ValueError:
    """The error for a function that returned this."""
    got = None if value is None else f"shape {jnp.shape(value)}"
    return ValueError(
        f"`signal` must return one number, but returns {got}. "
        "Write the operator as a sum of jm.modulated(signal, matrix) terms."
    )


def as_signal(signal: Any, edges: Any = None) -> AbstractSignal:
    """A signal as it is, or any other callable wrapped as one."""
    if isinstance(signal, AbstractSignal) and edges is None:
        return signal
    if not callable(signal) or hasattr(signal, "shape"):
        raise TypeError(
            f"`signal` must be a function of time, but got {type(signal).__name__}. Write "
            "jm.modulated(signal, matrix), with samples wrapped in jm.PiecewiseConstant or "
            "jm.Spline."
        )
    try:
        return Function(signal, edges)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError):
        from jaxmagnus.operators.host_functions import HostFunction  # it builds on this module

        return HostFunction(signal, edges)
