"""Recover arrays that `jit` has recorded although they are made of constants alone.

dynamiqs builds `dq.sigmaz()` with `jax.numpy`, so inside `jit` its zeros and its symmetry are
hidden. JAX does not promise the attributes read here; without them, values just stay unknown.
"""

from typing import Any

import jax
from jaxtyping import PyTree

from jaxmagnus.backends.tracing import computing_now, is_traced

# An operator takes a few operations to build. A longer history is a computation.
_MOST_OPERATIONS = 256


class _Unknown(Exception):
    """The value depends on an argument."""


def folded(tree: PyTree) -> PyTree:
    """The same PyTree, with known leaves if none of them depends on an argument."""
    if not is_traced(tree):
        return tree
    results: dict[int, list[Any]] = {}

    def value(leaf: Any) -> Any:
        if not is_traced(leaf):
            return leaf
        if (constant := leaf.get_const()) is not None and constant is not leaf:
            return value(constant)
        equation = leaf.parent
        if equation is None or equation.effects:
            raise _Unknown
        if id(equation) not in results:
            if len(results) == _MOST_OPERATIONS or "jvp_jaxpr_fun" in equation.params:
                raise _Unknown
            results[id(equation)] = []
            inputs = [value(source) for source in equation.in_tracers]
            with computing_now():
                outputs = equation.primitive.bind(*inputs, **equation.params)
            results[id(equation)] = jax.tree.leaves(outputs)
        return results[id(equation)][equation.outvars.index(leaf.val)]

    try:
        return jax.tree.map(value, tree)
    except (_Unknown, AttributeError, TypeError):
        return tree
