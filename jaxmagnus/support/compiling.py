"""`jit` with the compiler options that suit our programs, wherever JAX accepts options."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax

from jaxmagnus.support.tracing import QUICK_COMPILE, is_outermost, is_staging, is_traced

Arguments = ParamSpec("Arguments")
T = TypeVar("T")


def quick_jit(function: Callable[Arguments, T], **options: Any) -> Callable[Arguments, T]:
    """`jax.jit`. JAX takes compiler options only for a program that is not part of another."""
    alone, nested = (
        jax.jit(function, compiler_options=QUICK_COMPILE, **options),
        jax.jit(function, **options),
    )

    @functools.wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> T:
        is_nested = not is_outermost() and (is_staging() or is_traced(args))
        return (nested if is_nested else alone)(*args, **kwargs)

    return call
