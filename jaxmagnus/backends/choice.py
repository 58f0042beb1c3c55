"""Choose the backend of a run: compile only where the time that it saves repays the compiler."""

import threading
from collections import OrderedDict
from collections.abc import Hashable
from typing import Literal, NamedTuple

import jax

from jaxmagnus.backends.current import Backend, on_host

Policy = Literal["auto", "always", "never"]
POLICIES = "auto", "always", "never"

_policy: Policy = "auto"
# For each of the latest programs, the seconds that it would have saved so far.
_missed: OrderedDict[Hashable, float] = OrderedDict()
_MOST_PROGRAMS = 256
_lock = threading.Lock()


class Cost(NamedTuple):
    """The predicted seconds of a run on each backend, and of compiling it."""

    host: float
    jax: float
    compiling: float


def policy() -> Policy:
    """When to compile a plain call, as `configure` has set it."""
    return _policy


def set_policy(value: Policy) -> None:
    """Set that for all threads, and forget what has been run."""
    global _policy
    with _lock:
        _policy = value
        _missed.clear()


def may_use_host() -> bool:
    """Whether this run is part of a plain call that the user has not sent to an accelerator."""
    if _policy == "always" or not on_host():
        return False
    config: jax.Config = jax.config  # type: ignore[name-defined]
    device = config.jax_default_device or jax.default_backend()
    return _policy == "never" or getattr(device, "platform", device) == "cpu"


def suits_host(cost: Cost) -> bool:
    """Whether the host finishes one run sooner. That does not depend on what has been run."""
    return _policy == "never" or cost.host <= cost.jax + cost.compiling


def backend_for(program: Hashable, cost: Cost) -> Backend:
    """The backend for a run that suits the host, but whose `program` may have been run often.

    It is compiled once it would have saved twice what that costs. This is the rent-or-buy rule,
    with a margin because the prices are rough.
    """
    if _policy == "never" or cost.host <= cost.jax:
        return "host"
    with _lock:
        missed = _missed[program] = _missed.pop(program, 0.0) + cost.host - cost.jax
        if len(_missed) > _MOST_PROGRAMS:
            _missed.popitem(last=False)
    return "jax" if missed > 2 * cost.compiling else "host"
