"""Time-dependent operators as QuTiP and dynamiqs write them, read without importing either."""

import inspect
import numbers
from typing import Any, NamedTuple

import numpy as np

from jaxmagnus.operators.functions import as_signal
from jaxmagnus.operators.signals import AbstractSignal, PiecewiseConstant

# The open end of a window of time. It is finite in single precision too.
_FOREVER = 1e30


class Term(NamedTuple):
    """signal(t) × matrix, or the matrix alone."""

    signal: AbstractSignal | None
    matrix: Any


def terms_of(value: Any, name: str) -> list[Term] | None:
    """The terms of `[H0, [H1, f]]`, a `QobjEvo` or a `TimeQArray`; None for anything else."""
    if isinstance(value, list | tuple):
        if _is_pair(value):
            return [_pair(value, name)]
        are_qobjs = bool(value) and all(hasattr(item, "full") for item in value)
        if are_qobjs or any(map(_is_pair, value)):
            return [_pair(item, name) if _is_pair(item) else Term(None, item) for item in value]
        return None
    if hasattr(value, "to_list") and hasattr(value, "isconstant"):
        items = value.to_list()
        if not all(_is_pair(item) or _is_matrix(item) for item in items):
            raise _matrix_function(name)
        return [_pair(item, name) if _is_pair(item) else Term(None, item) for item in items]
    return _from_dynamiqs(value, name) if hasattr(type(value), "discontinuity_ts") else None


def _is_matrix(value: Any) -> bool:
    return len(getattr(value, "shape", ())) == 2


def _is_pair(value: Any) -> bool:
    if not (isinstance(value, list | tuple) and len(value) == 2):
        return False
    return _is_matrix(value[0]) and not _is_matrix(value[1]) and not _is_pair(value[1])


def _pair(pair: Any, name: str) -> Term:
    matrix, coefficient = pair
    if isinstance(coefficient, numbers.Number):
        return Term(None, coefficient * matrix)
    if not callable(coefficient):
        raise TypeError(
            f"`{name}` has a coefficient that is a {type(coefficient).__name__}, not a function of "
            "time. Wrap the list in qutip.QobjEvo, with `tlist` for samples, or use jm.Spline."
        )
    if isinstance(coefficient, AbstractSignal) or not _needs_arguments(coefficient):
        return Term(as_signal(coefficient), matrix)

    message = (
        f"`{name}` has a coefficient that needs more than the time. Give it its arguments with "
        "qutip.QobjEvo([...], args={...}), or in a lambda."
    )
    if list(inspect.signature(coefficient).parameters)[1:] not in (["args"], ["_"]):
        raise TypeError(message)

    def without_arguments(t: Any) -> Any:
        try:
            return coefficient(t, {})
        except KeyError as error:
            raise TypeError(message) from error

    return Term(as_signal(without_arguments), matrix)


def _needs_arguments(function: Any) -> bool:
    try:
        inspect.signature(function).bind(0.0)
    except TypeError:
        return True
    except ValueError:
        pass  # some built-in callables have no signature
    return False


def _from_dynamiqs(value: Any, name: str) -> list[Term]:
    if len(value.shape) != 2:
        raise ValueError(
            f"`{name}` must be one operator, but has shape {value.shape}. Use jax.vmap for a batch."
        )
    if hasattr(value, "timeqarrays"):
        terms = [term for part in value.timeqarrays for term in _from_dynamiqs(part, name)]
    elif not hasattr(value, "qarray"):
        raise _matrix_function(name)
    elif hasattr(value, "values"):
        terms = [Term(PiecewiseConstant(value.times, value.values), value.qarray)]
    elif hasattr(value, "f"):
        edges = value.discontinuity_ts
        terms = [Term(as_signal(lambda t: value.f(t), edges if edges.size else None), value.qarray)]
    else:
        terms = [Term(None, value.qarray)]
    if value.tstart is None and value.tend is None:
        return terms
    start = -_FOREVER if value.tstart is None else value.tstart
    window = PiecewiseConstant([start, _FOREVER if value.tend is None else value.tend], np.ones(1))
    return [Term(window if f is None else window * f, matrix) for f, matrix in terms]


def _matrix_function(name: str) -> TypeError:
    return TypeError(
        f"`{name}` holds a function that returns a whole matrix. Write it as a sum of constant "
        "matrices, each times a function of time."
    )
