import os
import sys
from types import SimpleNamespace

import pytest

from jaxmagnus.support import limits

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="control groups are Linux's")


@pytest.fixture
def machine(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "_ROOT", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(6))

    def describe(groups="", files=None, **variables):
        files = {f"sys/fs/cgroup/{name}": text for name, text in (files or {}).items()}
        for name, text in (files | {"proc/self/cgroup": groups}).items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text)
        monkeypatch.setattr(os, "environ", {f"SLURM_{k}": v for k, v in variables.items()})
        return limits.available_memory(), limits.available_cores()

    return describe


def test_a_limit_on_a_group_above_the_process(machine):
    files = {
        "slurm/job_1/memory.max": "3000000\n",
        "slurm/job_1/step_0/memory.max": "max\n",
        "slurm/job_2/memory.max": "1\n",
        "slurm/cpu.max": "250000 100000\n",
        "slurm/job_1/cpu.max": "max 100000\n",
    }
    assert machine("0::/slurm/job_1/step_0\n", files) == (3_000_000, 3)


@pytest.mark.parametrize("group", ["job/", ""], ids=["host", "container"])
def test_version_one(machine, group):
    files = {
        f"memory/{group}memory.limit_in_bytes": "5000000\n",
        f"cpu/{group}cpu.cfs_quota_us": "200000\n",
        f"cpu/{group}cpu.cfs_period_us": "100000\n",
    }
    assert machine("4:memory:/job\n2:cpu,cpuacct:/job\n", files) == (5_000_000, 2)


def test_slurm_variables(machine):
    assert machine(MEM_PER_NODE="100", CPUS_PER_TASK="4") == (100 * 2**20, 4)
    assert machine(MEM_PER_CPU="10", CPUS_ON_NODE="8") == (80 * 2**20, 6)
    assert machine(MEM_PER_NODE="0") == machine()


def test_windows_refuses_what_does_not_fit(monkeypatch):
    installed = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    monkeypatch.setattr(limits, "sys", SimpleNamespace(platform="win32"))
    monkeypatch.setattr(limits, "os", SimpleNamespace())
    limits.check_memory(0.5 * installed, "This", "")
    with pytest.raises(MemoryError, match="This needs"):
        limits.check_memory(2 * installed, "This", "")
