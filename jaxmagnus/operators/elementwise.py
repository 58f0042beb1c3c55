"""The values of a Python function at many points, each as if it were called with one float.

That a function accepts an array does not make it elementwise: `np.max([np.cos(t), np.sin(t)])`
mixes the points, and no set of probes rules that out. So a function never gets the array. It gets a
stand-in for one float, and if it tries anything that might mix the points, it is called once for
each of them.
"""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from jaxtyping import Float, Inexact

from jaxmagnus.backends.tracing import computing_now
from jaxmagnus.operators.stand_ins import as_one_float

# So few points are quicker one by one.
_FEW = 4
_remembered = contextvars.ContextVar[dict[Any, Any] | None]("remembered", default=None)


def values_at(
    function: Callable[[Any], Any], points: Float[np.ndarray, " points"], name: str
) -> Inexact[np.ndarray, " points"]:
    """`function(x)` for each x. `name` is the argument that the user gave it as."""
    each: Any = functools.partial(_at_one, function, name)
    with computing_now(), np.errstate(all="ignore"):
        values = as_one_float(function, points) if points.size > _FEW else None
        if values is None or not _repeats(each, points, values):
            if (memory := _remembered.get()) is not None:
                each = memory.setdefault(id(function), functools.cache(each))
            values = np.array([each(x) for x in points.tolist()], complex)
    return values if values.imag[np.isfinite(values.real)].any() else values.real


def not_one_number(value: Any, name: str) -> ValueError:
    """The error for a function that returned this."""
    got = None if value is None else f"shape {np.shape(value)}"
    remedy = " Write the operator as a sum of jm.modulated(signal, matrix) terms."
    return ValueError(
        f"`{name}` must return one number, but returns {got}.{remedy * (name == 'signal')}"
    )


@contextlib.contextmanager
def remembering() -> Iterator[None]:
    """Within this, a function that is read point by point is called only once for each point."""
    memory = _remembered.get()
    token = _remembered.set({} if memory is None else memory)
    try:
        yield
    finally:
        _remembered.reset(token)


def _at_one(function: Callable[[Any], Any], name: str, x: float) -> Any:
    try:
        value = function(x)
    except Exception as error:
        try:  # it may be written for arrays alone, and one point mixes with no other
            value = function(np.array([x]))
        except Exception:
            raise error from None
    if value is None or isinstance(value, float | complex | int):
        return value
    if np.size(value) != 1:
        raise not_one_number(value, name)
    return np.asarray(value).item()


def _repeats(each: Callable[[float], Any], points: np.ndarray, values: np.ndarray) -> bool:
    """Whether floats give some of these values again, among them the largest or the first NaN.

    They do not if the function is random, or takes the complex root of a negative float.
    """
    chosen = np.unique([0, points.size // 2, points.size - 1, abs(values).argmax()])
    singles = np.array([each(x) for x in points[chosen].tolist()], complex)
    height = abs(values[np.isfinite(values)]).max(initial=0)
    return np.allclose(singles, values[chosen], rtol=0, atol=1e-12 * height, equal_nan=True)
