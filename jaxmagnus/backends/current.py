"""Which backend is at work in this thread."""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Literal

import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state

Backend = Literal["host", "jax"]

_is_host = ContextVar("is_host", default=False)
keeps_structure = ContextVar("keeps_structure", default=False)
"""Whether the host is in a `compiled` function, where matrices keep their zeros, as if traced."""

with jax.core.eval_context():
    _OUTERMOST = get_opaque_trace_state()


def is_outermost() -> bool:
    """Whether no JAX transformation is at work."""
    return get_opaque_trace_state() == _OUTERMOST


def on_host() -> bool:
    """Whether `xp` is NumPy. It never is while JAX traces, whoever asked for the host."""
    return _is_host.get() and get_opaque_trace_state() == _OUTERMOST


@contextlib.contextmanager
def using(backend: Backend) -> Iterator[None]:
    """Compute on this backend within the block."""
    token = _is_host.set(backend == "host")
    try:
        # Like JAX, the numerical code computes both sides of a `where`, and checks its results.
        with np.errstate(all="ignore"):
            yield
    finally:
        _is_host.reset(token)
