"""Tell from a signal's formula that it is Σ c_k exp(w_k t), which cannot hide a brief pulse."""

import functools
from typing import Any

import jax.numpy as jnp
from jax.extend.core import Jaxpr, JaxprEqn, Literal, jaxprs_in_params

from jaxmagnus.operators.functions import Function
from jaxmagnus.operators.signals import (
    AbstractSignal,
    Combination,
    Fourier,
    PiecewiseConstant,
    signals_in,
)
from jaxmagnus.support.identity import Program

# How a variable depends on time: not at all, as a + bt, as a sum of waves, or in any other way.
_CONSTANT, _RAMP, _WAVES, _OTHER = range(4)
_LINEAR = {"add", "add_any", "sub", "neg", "convert_element_type", "complex", "conj", "real"}
_LINEAR |= {"imag", "broadcast_in_dim", "reshape", "squeeze", "reduce_sum", "concatenate"}


def is_sum_of_waves(signal: AbstractSignal) -> bool:
    """Whether it is known to be one between its breaks."""
    if isinstance(signal, Combination):
        return all(map(is_sum_of_waves, signals_in(signal)))
    if isinstance(signal, Function):
        return _holds_waves(signal.program)
    return isinstance(signal, Fourier | PiecewiseConstant)


@functools.lru_cache(maxsize=256)
def _holds_waves(program: Program) -> bool:
    jaxpr = program.jaxpr
    return _forms(jaxpr, [_CONSTANT] * (len(jaxpr.invars) - 1) + [_RAMP])[0] != _OTHER


def _forms(jaxpr: Jaxpr, inputs: list[int]) -> list[int]:
    """How each output depends on time, given how the inputs do."""
    known = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(atoms: Any) -> list[int]:
        return [_CONSTANT if isinstance(x, Literal) else known.get(x, _CONSTANT) for x in atoms]

    for equation in jaxpr.eqns:
        forms = read(equation.invars)
        if equation.primitive.name == "jit":
            found = _forms(next(iter(jaxprs_in_params(equation.params))), forms)
        else:
            found = [_form(equation, forms, output.aval) for output in equation.outvars]
        known.update(zip(equation.outvars, found, strict=True))
    return read(jaxpr.outvars)


def _form(equation: JaxprEqn, inputs: list[int], output: Any) -> int:
    name, moving = equation.primitive.name, [form for form in inputs if form != _CONSTANT]
    if not moving:
        return _CONSTANT
    if len(set(moving)) > 1 or not jnp.issubdtype(output.dtype, jnp.inexact):
        return _OTHER
    is_product = name in ("mul", "dot_general")
    is_scaling = len(moving) == 1 and (is_product or (name == "div" and inputs[1] == _CONSTANT))
    if name in _LINEAR or is_scaling:
        return moving[0]
    if name in ("sin", "cos", "exp"):
        return _WAVES if moving[0] == _RAMP else _OTHER
    is_power = name == "square" or (name == "integer_pow" and 0 <= equation.params["y"] <= 16)
    return _WAVES if (is_product or is_power) and moving[0] == _WAVES else _OTHER
