"""What a custom derivative rule may know of its tangents: which are not zero, but no values."""

from typing import Any

import jax
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import PyTree


def is_moving(tangent: Any) -> bool:
    """Whether a tangent may be other than zero, in a rule with symbolic zeros."""
    return not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0


def moving_leaves(tangents: PyTree) -> tuple[int, ...]:
    """The numbers of the leaves that are differentiated."""
    return tuple(i for i, tangent in enumerate(jax.tree.leaves(tangents)) if is_moving(tangent))


def generic_like(tree: PyTree) -> PyTree:
    """Fixed NumPy arrays like the leaves, with entries of size near 1 that cancel in no pattern."""
    rng = np.random.default_rng(0)

    def generic(leaf: Any) -> np.ndarray:
        phases = np.exp(2j * np.pi * rng.random(leaf.shape))
        signs = phases if leaf.dtype.kind == "c" else np.sign(phases.real)
        return np.asarray(signs * rng.uniform(0.5, 1.5, leaf.shape), leaf.dtype)

    return jax.tree.map(generic, tree)
