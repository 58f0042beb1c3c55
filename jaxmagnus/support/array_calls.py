"""Call NumPy code on large arrays from compiled code.

`jax.pure_callback` first copies its arguments into JAX's arrays. A large copy waits for a thread of
the pool that is running the call, so on one core it waits for ever. This passes XLA's own buffers.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jaxtyping import Array


def call_with_arrays(function: Callable[..., Any], *arrays: Array) -> Array:
    """`function(*arrays)`, which is pure, and has the shape and type of the first.

    Call it in compiled code for one device, without derivatives. It must copy what it keeps.
    """
    return _call.bind(*arrays, function=function)


def _lower(context: Any, *arrays: Any, function: Callable[..., Any]) -> Any:
    def callback(*values: Any) -> tuple[Any]:
        return (function(*values),)

    types = context.avals_in, context.avals_out
    return mlir.emit_python_callback(
        context, callback, None, list(arrays), *types, has_side_effect=False, returns_token=False
    )[0]


def _one_by_one(arrays: Any, axes: Any, *, function: Callable[..., Any]) -> tuple[Array, int]:
    pairs = list(zip(arrays, axes, strict=True))

    def call(k: Array) -> Array:
        own = (x if axis is None else jax.numpy.take(x, k, axis) for x, axis in pairs)
        return call_with_arrays(function, *own)

    count = next(x.shape[axis] for x, axis in pairs if axis is not None)
    return jax.lax.map(call, jax.numpy.arange(count)), 0


_call = Primitive("jaxmagnus_call_with_arrays")
_call.def_impl(
    lambda *arrays, function: jax.jit(call_with_arrays, static_argnums=0)(function, *arrays)
)
_call.def_abstract_eval(lambda first, *_, function: jax.core.ShapedArray(first.shape, first.dtype))
mlir.register_lowering(_call, _lower, cacheable=False)
batching.primitive_batchers[_call] = _one_by_one
