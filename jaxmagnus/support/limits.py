"""Refuse work that cannot fit, before any of it is allocated."""

import math
import os
import sys
from pathlib import Path

import jax

# Step numbers are 32-bit counters of the noise generator.
MAX_STEPS = 10**9
_ROOT = Path("/")


def available_memory() -> float:
    """Bytes of the accelerator, or the least of the machine's, container's, job's and process's."""
    statistics = jax.local_devices()[0].memory_stats()
    if statistics and "bytes_limit" in statistics:
        return statistics["bytes_limit"]
    if sys.platform == "win32":
        import psutil

        return psutil.virtual_memory().total
    import resource

    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    for controller, name in ("", "memory.max"), ("memory", "memory.limit_in_bytes"):
        limits += [_number(_read(folder / name)) for folder in _control_groups(controller)]
    per_node, per_core, cores = (
        _number(os.environ.get(f"SLURM_{name}", ""))
        for name in ("MEM_PER_NODE", "MEM_PER_CPU", "CPUS_ON_NODE")
    )
    limits.append(2**20 * (per_node or per_core * cores))
    return min(limit for limit in limits if limit > 0)


def available_cores() -> int:
    """The tightest of the process's CPU affinity, its container's quota and its SLURM task's."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    limits = [cores or 1, _number(os.environ.get("SLURM_CPUS_PER_TASK", ""))]
    shares = [_read(folder / "cpu.max").split() for folder in _control_groups("")]
    for folder in _control_groups("cpu"):
        shares.append([_read(folder / f"cpu.cfs_{name}_us") for name in ("quota", "period")])
    for quota, period in (map(_number, share) for share in shares if len(share) == 2):
        limits.append(math.ceil(quota / max(period, 1)))
    return min(limit for limit in limits if limit > 0)


def _control_groups(controller: str) -> list[Path]:
    """The folders of the process's group and of those above it. Version 2's controller is ""."""
    mount = _ROOT / "sys/fs/cgroup" / controller
    folders = [mount]
    for line in _read(_ROOT / "proc/self/cgroup").splitlines():
        _, controllers, path = line.split(":", 2)
        if controller in controllers.split(","):
            group = Path(path.lstrip("/"))
            folders += [mount / folder for folder in (group, *group.parents)]
    return folders


def _read(path: Path) -> str:
    try:
        return path.read_text(encoding="utf-8", errors="replace")
    except OSError:
        return ""


def _number(text: str) -> int:
    """A limit, or 0 where there is none, as for "max" and -1."""
    return int(text) if text.strip().isdecimal() else 0


def check_memory(size: float, what: str, remedy: str) -> None:
    """Raise if `what`, which needs `size` bytes, is beyond the memory there is."""
    if size > 2**26 and size > (available := available_memory()):
        raise MemoryLimitError(
            f"{what} needs {size / 1e9:,.1f} GB of memory, but there are only "
            f"{available / 1e9:,.1f} GB. {remedy}"
        )


class MemoryLimitError(MemoryError, ValueError):
    """The input asks for more memory than there is."""
