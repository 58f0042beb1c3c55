"""Loops with a run-time length that can still be differentiated, in little memory."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

Carry = TypeVar("Carry")
Body = Callable[[Int[Array, ""], Carry], Carry]

# Up to this many iterations, keeping every carry is cheaper than a second level of checkpoints.
_ONE_BLOCK = 32


def repeat(body: Body, carry: Carry, count: Int[Array, ""] | int, bound: int | None) -> Carry:
    """Apply `carry = body(i, carry)` for i < count.

    With `bound=None` this is a plain loop: one compilation serves every count, but reverse mode
    is not available. With a static `bound >= count` it keeps about 2√bound carries for reverse
    mode, and recomputes the rest. Under `vmap`, pass `batch_max(count)` if surplus iterations are
    harmless: a batched count runs all `bound` of them.
    """
    if bound is None:
        return jax.lax.fori_loop(jnp.int32(0), jnp.asarray(count, jnp.int32), body, carry)
    if bound <= _ONE_BLOCK:
        return _scan_while(body, carry, count, 0, bound, 1)
    size = math.isqrt(bound - 1) + 1

    def block(start: Array, carry: Carry) -> Carry:
        return _scan_while(body, carry, count, start, size, 1)

    return _scan_while(block, carry, count, 0, math.ceil(bound / size), size)


def repeat_exactly(body: Body, carry: Carry, count: int) -> Carry:
    """Like `repeat` for a static count, recomputing each iteration once instead of twice.

    It keeps all intermediates of about √count iterations, so it suits small bodies. It may run a
    few iterations past `count`, which must leave the carry unchanged.
    """
    size = math.isqrt(max(count, 1) - 1) + 1

    @jax.checkpoint
    def block(carry: Carry, indices: Array) -> tuple[Carry, None]:
        return jax.lax.scan(lambda carry, i: (body(i, carry), None), carry, indices)

    def visit(carry: Carry, start: Array) -> tuple[Carry, None]:
        return block(carry, start + jnp.arange(size, dtype=jnp.int32))

    return jax.lax.scan(visit, carry, jnp.arange(0, count, size, dtype=jnp.int32))[0]


def _scan_while(
    body: Body, carry: Carry, count: Any, start: Any, length: int, stride: int
) -> Carry:
    # The checkpoint goes around the cond: inside it, constants would be stored every iteration.
    @jax.checkpoint
    def visit(carry: Carry, i: Array) -> tuple[Carry, None]:
        return jax.lax.cond(i < count, body, lambda _, carry: carry, i, carry), None

    indices = start + stride * jnp.arange(length, dtype=jnp.int32)
    return jax.lax.scan(visit, carry, indices)[0]
