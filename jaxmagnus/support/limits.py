"""Refuse work that cannot fit, before any of it is allocated."""

import contextlib
import math
import os
import sys
from pathlib import Path

import jax

# Step numbers are 32-bit counters of the noise generator.
MAX_STEPS = 10**9


def available_memory() -> float:
    """Bytes of the accelerator, or the tightest of the machine's, container's and process's."""
    statistics = jax.local_devices()[0].memory_stats()
    if statistics and "bytes_limit" in statistics:
        return statistics["bytes_limit"]
    if sys.platform == "win32":
        return math.inf
    import resource

    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    with contextlib.suppress(OSError, ValueError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limit for limit in limits if limit > 0)


def check_memory(size: float, what: str, remedy: str) -> None:
    """Raise if `what`, which needs `size` bytes, is beyond the memory there is."""
    if size > 2**26 and size > (available := available_memory()):
        raise MemoryLimitError(
            f"{what} needs {size / 1e9:,.1f} GB of memory, but there are only "
            f"{available / 1e9:,.1f} GB. {remedy}"
        )


class MemoryLimitError(MemoryError, ValueError):
    """The input asks for more memory than there is."""
