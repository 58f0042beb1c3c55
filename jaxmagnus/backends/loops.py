"""Loops with a run-time length that can still be differentiated, in little memory."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from jaxmagnus.backends import lax
from jaxmagnus.backends.current import on_host

Carry = TypeVar("Carry")
Body = Callable[[Int[Array, ""], Carry], Carry]

# Up to this many iterations, keeping every carry is cheaper than a second level of checkpoints.
_ONE_BLOCK = 32


def repeat(
    body: Body,
    carry: Carry,
    count: Int[Array, ""] | int,
    bound: int | None,
    *,
    one_block: int = _ONE_BLOCK,
    saved: tuple[str, ...] = (),
    branch: Callable[..., Any] = jax.lax.cond,
) -> Carry:
    """Apply `carry = body(i, carry)` for i < count.

    With `bound=None` this is a plain loop: one compilation serves every count, but reverse mode
    is not available. With a static `bound >= count` it keeps about 2√bound carries for reverse
    mode, and recomputes the rest. Up to `one_block` iterations it keeps every carry, and the
    values whose `checkpoint_name` is in `saved`. Under `vmap`, pass `batch_max(count)` if surplus
    iterations are harmless: a batched count runs all `bound` of them. `branch` skips the surplus.
    """
    if on_host():
        return lax.fori_loop(0, count, body, carry)
    if bound is None:
        return jax.lax.fori_loop(jnp.int32(0), jnp.asarray(count, jnp.int32), body, carry)
    if bound <= max(one_block, _ONE_BLOCK):
        return _scan_while(body, carry, count, jnp.arange(bound, dtype=jnp.int32), branch, saved)
    size = math.isqrt(bound - 1) + 1

    def block(start: Array, carry: Carry) -> Carry:
        return _scan_while(body, carry, count, start + jnp.arange(size, dtype=jnp.int32), branch)

    return _scan_while(block, carry, count, jnp.arange(0, bound, size, dtype=jnp.int32), branch)


def _scan_while(
    body: Body,
    carry: Carry,
    count: Any,
    indices: Array,
    branch: Callable,
    saved: tuple[str, ...] = (),
) -> Carry:
    def visit(carry: Carry, i: Array) -> tuple[Carry, None]:
        return branch(i < count, body, lambda _, carry: carry, i, carry), None

    # The checkpoint goes around the cond: inside it, constants would be stored every iteration.
    policy = jax.checkpoint_policies.save_only_these_names(*saved) if saved else None
    return jax.lax.scan(jax.checkpoint(visit, policy=policy), carry, indices)[0]
