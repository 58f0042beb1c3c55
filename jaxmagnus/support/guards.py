"""Errors and warnings that work on known values and inside `jit`, `vmap` and `grad` alike.

`equinox.error_if` cannot put run-time numbers in its message, and cannot warn.
Call these outside the library's own compiled functions and never inside a step loop: on known
values they then cost nothing and raise ordinary Python errors.
"""

import os
import warnings
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxmagnus.support.tracing import is_traced, value_of

T = TypeVar("T")


class AccuracyWarning(UserWarning):
    """A result may be less accurate than was asked for, or than it looks."""


def require(value: T, ok: Any, message: str, /, **details: Any) -> T:
    """Return `value`, or raise unless `ok` holds everywhere. Use the returned value.

    `details` are scalars for the `{name}` fields of `message`. A known `ok` raises `ValueError`
    now; a traced one raises JAX's run-time error, with the same message.
    """
    ok, details = value_of(ok), {name: value_of(detail) for name, detail in details.items()}
    if not is_traced((ok, details)):
        if not ok.all():
            raise ValueError(_fill(message, details))
        return value

    def fail(details: dict[str, Any]) -> None:
        raise ValueError(_fill(message, details))

    def report(details: dict[str, Array]) -> Bool[Array, ""]:
        return jax.pure_callback(fail, jax.ShapeDtypeStruct((), bool), details)

    failed = _on_host_if(~jnp.all(ok), details, report)
    # Depending on the flag keeps the check from being compiled away, derivatives included.
    return jax.tree.map(
        lambda leaf: (
            leaf * jnp.where(failed, jnp.nan, 1).astype(leaf.dtype)
            if eqx.is_inexact_array(leaf)
            else leaf
        ),
        value,
    )


def caution(suspect: Any, message: str, /, **details: Any) -> None:
    """Give an `AccuracyWarning` if `suspect` holds anywhere; `details` are as in `require`."""
    suspect, details = (
        value_of(suspect),
        {name: value_of(detail) for name, detail in details.items()},
    )

    def warn(details: dict[str, Any]) -> None:
        warnings.warn(_fill(message, details), AccuracyWarning, stacklevel=4)

    def report(details: dict[str, Array]) -> Bool[Array, ""]:
        jax.debug.callback(warn, details)
        return jnp.asarray(True)

    if is_traced((suspect, details)):
        _on_host_if(jnp.any(suspect), details, report)
    elif suspect.any():
        warn(details)


def _fill(message: str, details: dict[str, Any]) -> str:
    values = {name: np.asarray(detail).item() for name, detail in details.items()}
    return message.format(**values) if values else message


def _on_host_if(
    flag: Bool[Array, ""], details: dict[str, Any], report: Callable[[dict], Array]
) -> Bool[Array, ""]:
    flag, details = _first_flagged(flag, details)
    if os.environ.get("EQX_ON_ERROR") in ("nan", "off"):
        return flag
    # A program exported for another platform cannot call back into this process.
    here = {_platform(): lambda: jax.lax.cond(flag, report, lambda _: jnp.asarray(False), details)}
    return jax.lax.platform_dependent(default=lambda: flag, **here)


def _platform() -> str:
    device = jax.local_devices()[0]
    if device.platform != "gpu":
        return device.platform
    return "rocm" if "rocm" in device.client.platform_version.lower() else "cuda"


@jax.custom_batching.custom_vmap
def _first_flagged(flag: Array, details: dict[str, Any]) -> tuple[Array, dict[str, Any]]:
    """Under `vmap`, keep one flagged member, so that the host is called at most once."""
    return flag, details


@_first_flagged.def_vmap
def _first_flagged_rule(size: int, batched: list, flags: Array, details: dict) -> tuple:
    member = jnp.argmax(flags) if batched[0] else 0
    chosen = jax.tree.map(
        lambda is_batched, leaf: leaf[member] if is_batched else leaf, batched, [flags, details]
    )
    return _first_flagged(*chosen), jax.tree.map(lambda _: False, tuple(chosen))
