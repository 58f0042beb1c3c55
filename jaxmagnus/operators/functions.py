"""A user's plain function f(t) as a signal."""

import copy
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from jaxmagnus.backends.current import is_outermost, on_host
from jaxmagnus.backends.programs import quick_jit
from jaxmagnus.backends.tracing import nodes_in, real_dtype
from jaxmagnus.operators.elementwise import not_one_number, values_at
from jaxmagnus.operators.numpy_programs import numpy_form
from jaxmagnus.operators.signals import AbstractSignal
from jaxmagnus.operators.stand_ins import as_unknown_number
from jaxmagnus.support.identity import Program
from jaxmagnus.support.inputs import as_times
from jaxmagnus.support.meshes import evaluate_in_mesh
from jaxmagnus.support.pinning import numbers_as_arguments, pin

# The unit is not known yet. These cover every likely one in steps of 2%, and small numbers finely.
_PROBES = np.concatenate([np.geomspace(1e-12, 1e12, 2800), np.linspace(-10, 100, 1201)])
# The times in a call of a compiled function: those of a step, and a part of a scan.
_BLOCKS = 32, 2**12


class PlainFunction(AbstractSignal):
    """A signal whose shape is not known in advance, and may hold features between any two nodes."""

    if TYPE_CHECKING:  # each kind declares the field, as the last of its leaves

        @property
        def edges(self) -> Float[Array, " edges"] | None: ...

    def breaks(self) -> Float[Array, " breaks"] | None:
        return self.edges


class Function(PlainFunction):
    """A function of time, pinned when it is wrapped."""

    parameters: list[Array]
    closed_over: list[Array]
    edges: Float[Array, " edges"] | None
    program: Program = eqx.field(static=True)

    def __init__(self, function: Callable[[Any], Any], edges: Any = None) -> None:
        time = jax.ShapeDtypeStruct((), real_dtype())
        self.parameters, self.closed_over, self.program = pin(function, _evaluate, time)
        self.edges = None if edges is None else as_times(edges, "edges")

    def at(self, t: Float[Array, ""]) -> Inexact[Array, ""]:
        if not on_host():
            return evaluate_in_mesh(self.program.jaxpr, self.closed_over, *self.parameters, t)[0]
        times = np.asarray(t, real_dtype()).ravel()
        if (evaluate := numpy_form(self.program)) is None:
            return _in_blocks(self, times).reshape(np.shape(t))
        numbers = (np.asarray(x)[..., None] for x in (*self.closed_over, *self.parameters))
        values: Any = evaluate(*numbers, times)[0]
        return (values if values.size == times.size else values.repeat(times.size)).reshape(
            np.shape(t)
        )

    def with_numbers_as_data(self) -> "Function":
        """The same function, whose program is that of others with other numbers in them."""
        numbers, program = numbers_as_arguments(self.program)
        if program is self.program:
            return self
        general, leaves = copy.copy(self), [*self.closed_over, *self.parameters]
        fields = {"closed_over": [], "parameters": [*numbers, *leaves], "program": program}
        for name, value in fields.items():
            object.__setattr__(general, name, value)
        return general


def with_numbers_as_data(model: Any) -> Any:
    """A known model, whose compiled code serves all that differ only in a signal's numbers."""
    if not is_outermost() or not nodes_in(model, Function):
        return model

    def is_function(node: Any) -> bool:
        return isinstance(node, Function)

    return jax.tree.map(
        lambda node: node.with_numbers_as_data() if is_function(node) else node,
        model,
        is_leaf=is_function,
    )


def _in_blocks(function: Function, times: np.ndarray) -> Any:
    """The values from a small program, for a function that has no NumPy form."""
    size = _BLOCKS[times.size > 8 * _BLOCKS[0]]
    blocks = np.resize(times, (max(-(-times.size // size), 1), size))
    return np.concatenate([_compiled_values(function, block) for block in blocks])[: times.size]


_compiled_values = quick_jit(AbstractSignal.at_each)


def _evaluate(function: Callable[[Any], Any], t: Array) -> Array:
    value = function(t)
    if value is None or np.size(value) != 1:
        raise not_one_number(value, "signal")
    value = jnp.asarray(value, jnp.result_type(value, real_dtype()))
    # A needless reshape would change the digest by which saved runs know their model.
    return value.reshape(()) if value.ndim else value


def traced_function(
    function: Callable[[Any], Any], name: str, edges: Any = None
) -> Function | None:
    """The function as JAX traces it, or None if only calls with floats give its values."""
    edges = None if edges is None else as_times(edges, "edges")
    try:
        traced = Function(function, edges)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError):
        return None
    except Exception as error:
        # A cache or a check of the type refuses only the tracer. A fault shows on a float too.
        try:
            values_at(function, np.ones(1), name)
        except Exception as again:
            if type(again) is type(error):
                raise again from None
        return None
    return None if _needs_floats(function, name) else traced


def _needs_floats(function: Callable[[Any], Any], name: str) -> bool:
    """Whether a function that uses no JAX gives a tracer other values than it gives a float.

    One does that catches the error from `int(t)` and returns 0, or that asks `np.isscalar(t)`.
    """
    found = []
    with np.errstate(all="ignore"):
        # Inside `eval_shape`, JAX compiles nothing for the function's constants.
        jax.eval_shape(lambda: found.append(as_unknown_number(function, _PROBES)))
    if found[0] is None:
        return False

    def or_nan(x: float) -> Any:
        try:
            return function(x)
        except Exception:  # a probe may lie outside the function's domain
            return np.nan

    values = values_at(or_nan, _PROBES, name)
    known = np.isfinite(values) & np.isfinite(found[0])
    return not np.allclose(values[known], found[0][known], rtol=1e-6, atol=0)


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
    from jaxmagnus.operators.host_functions import HostFunction  # it builds on this module

    traced = traced_function(signal, "signal", edges)
    return HostFunction(signal, edges) if traced is None else traced
