"""Follow a compiled loop from the host, and end it when nobody waits for it any more.

XLA cannot cancel a program: Ctrl-C ends the wait for it, and the program runs on. So a long loop
calls the host now and then. The call shows progress, and fails once the run has been abandoned.
"""

import contextlib
import itertools
import signal
import threading
from collections.abc import Callable
from functools import partial
from types import FrameType
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from jaxmagnus.support.host_calls import call_host, is_in_host_call

T = TypeVar("T")

# Numbers × steps between two calls of the host: from a few milliseconds to half a second of a core.
_WORK = 2**22
# An accelerator stands still during a call, so there the calls are this many steps apart.
_ACCELERATOR_STEPS = 64
# The signals whose handlers commonly raise.
_SIGNALS = [
    getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGALRM") if name in dir(signal)
]

_numbers = itertools.count()
# What shows the progress of each run that is still waited for.
_awaited: dict[int, Callable[[float], None]] = {}


class Stride(NamedTuple):
    """So many `steps` of one chunk, after `before` steps of all chunks together."""

    before: Int[Array, ""]
    steps: Int[Array, ""] | int
    # For the progress bar, every chunk has `done` so many of a `total`.
    done: Int[Array, ""]
    total: Int[Array, ""] | np.int32


class Watcher(eqx.Module):
    """The link from compiled code to the `watched` call of this `number`."""

    number: Int[Array, ""]
    on_cpu: bool = eqx.field(static=True)

    def period(self, numbers: int, size: int) -> int:
        """The steps between calls, a power of two, for `numbers` numbers in states of `size`."""
        if not self.on_cpu:
            return _ACCELERATOR_STEPS
        # Even one state may need a dense map, and even the smallest step takes some time.
        return 1 << max((_WORK // (numbers + size**2 + 1000)).bit_length() - 1, 0)

    def check(self, stride: Stride, period: int, value: Int[Array, "..."]) -> Int[Array, "..."]:
        """`value`, after a call of the host if a period ends in the `stride`. Use the result."""
        details = {"run": self.number, "done": stride.done, "total": stride.total}
        call = partial(call_host, _visit, "", always=False, by_name=self.on_cpu)
        # The count may wrap around, which a power of two does not notice.
        is_due = (stride.before & (period - 1)) + stride.steps >= period
        return jnp.where(jax.lax.cond(is_due, call, lambda _: jnp.asarray(True), details), value, 0)


def watched(launch: Callable[[np.int32], T], show: Callable[[float], None]) -> T:
    """The output of `launch(number)`, once it is ready. Whatever ends the wait ends the program.

    The program must check with the `Watcher` of that number, which passes its progress to `show`.
    """
    number, output = next(_numbers) % 2**31, None
    raised: list[BaseException] = []
    has_begun = threading.Event()

    def report(share: float) -> None:
        has_begun.set()
        show(share)

    def handle(handler: Callable, signum: int, frame: FrameType | None) -> None:
        try:
            handler(signum, frame)
        except BaseException as error:
            raised.append(error)
            _awaited.pop(number, None)
            # XLA may run the program on this thread, and no exception can pass through it.
            # One that passed through `launch` would lose the output, by which its end is awaited.
            if not (is_in_host_call(frame) or (has_begun.is_set() and output is None)):
                raise

    handlers = _python_handlers()
    _awaited[number] = report
    try:
        for signum, handler in handlers.items():
            signal.signal(signum, partial(handle, handler))
        output = launch(np.int32(number))
        jax.block_until_ready(output)
    except BaseException as error:
        raised.append(error)
        _awaited.pop(number, None)
        # Python must not exit while the program can still call it.
        for leaf in jax.tree.leaves(output):
            with contextlib.suppress(Exception):
                jax.block_until_ready(leaf)
    finally:
        _awaited.pop(number, None)
        for signum, handler in handlers.items():
            signal.signal(signum, handler)
    if raised:
        raise raised[0]
    return output  # type: ignore[return-value]


def _python_handlers() -> dict[int, Any]:
    """The signal handlers that may interrupt this thread."""
    if threading.current_thread() is not threading.main_thread():
        return {}
    return {signum: own for signum in _SIGNALS if callable(own := signal.getsignal(signum))}


def _visit(_: str, details: dict[str, Any]) -> None:
    if (show := _awaited.get(int(details["run"]))) is None:
        raise RuntimeError("The run was interrupted.")
    show(int(details["done"]) / max(int(details["total"]), 1))
