"""Trace a user's function once, so that it can go into compiled code as data.

JAX caches compiled code by a function's identity, so a function that reads a global would keep
the old value after the global changed. Tracing pins today's numbers instead, and turns the arrays
that it closes over into leaves. Functions that compute the same share code.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jaxtyping import Array

from jaxmagnus.support.identity import Program
from jaxmagnus.support.meshes import trace_without_mesh
from jaxmagnus.support.tracing import to_jax


def pin(
    function: Any, call: Callable[..., Any], *types: jax.ShapeDtypeStruct
) -> tuple[list[Array], list[Array], Program]:
    """The arrays in `function`, those it closes over, and the program of `call(function, …)`."""
    arrays, rest = eqx.partition(function, eqx.is_array)
    leaves, structure = jax.tree.flatten(arrays)

    def evaluate(parameters: list[Array], *arguments: Array) -> Any:
        return call(eqx.combine(jax.tree.unflatten(structure, parameters), rest), *arguments)

    parameters = [_as_leaf(leaf) for leaf in leaves]
    own = [jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type) for x in parameters]
    jaxpr, constants = trace_without_mesh(evaluate, own, *types)
    return parameters, list(map(_as_leaf, constants)), Program.of(jaxpr, rest)


def _as_leaf(value: Any) -> Array:
    return value if isinstance(value, jax.Array) else to_jax(value)
