"""The cores and the memory that a cluster gives a job, from mocked control groups."""

import os

import pytest

from sbmd_jax._base import machine

pytestmark = pytest.mark.quick
MIB = 2**20
LAYOUTS = {
    "v2, limited above the job's own group": {
        "proc/self/cgroup": "0::/slurm/job/step\n",
        "sys/fs/cgroup/slurm/memory.max": f"{9 * MIB}\n",
        "sys/fs/cgroup/slurm/job/memory.max": f"{5 * MIB}\n",
        "sys/fs/cgroup/slurm/job/cpu.max": "250000 100000\n",
        "sys/fs/cgroup/slurm/job/step/memory.max": "max\n",
        "sys/fs/cgroup/slurm/job/step/cpu.max": "max 100000\n",
        "sys/fs/cgroup/slurm/other/memory.max": f"{MIB}\n",
    },
    "v1": {
        "proc/self/cgroup": "4:memory:/job/step\n3:cpu,cpuacct:/job\n1:name=systemd:/\n0::/\n",
        "sys/fs/cgroup/memory/job/memory.limit_in_bytes": f"{5 * MIB}\n",
        "sys/fs/cgroup/memory/job/step/memory.limit_in_bytes": "9223372036854771712\n",
        "sys/fs/cgroup/cpu,cpuacct/cpu.cfs_quota_us": "-1\n",
        "sys/fs/cgroup/cpu,cpuacct/cpu.cfs_period_us": "100000\n",
        "sys/fs/cgroup/cpu,cpuacct/job/cpu.cfs_quota_us": "150000\n",
        "sys/fs/cgroup/cpu,cpuacct/job/cpu.cfs_period_us": "50000\n",
    },
    "a container, which sees its own group as the root": {
        "proc/self/cgroup": "0::/docker/a:b\n",
        "sys/fs/cgroup/memory.max": f"{5 * MIB}\n",
        "sys/fs/cgroup/cpu.max": "300000 100000\n",
    },
}


@pytest.fixture
def root(tmp_path, monkeypatch):
    monkeypatch.setattr(machine, "_ROOT", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    return tmp_path


@pytest.mark.parametrize("name", LAYOUTS)
def test_the_tightest_limit_of_the_job_holds(name, root):
    for path, text in LAYOUTS[name].items():
        (root / path).parent.mkdir(parents=True, exist_ok=True)
        (root / path).write_text(text)
    assert (machine.num_cores(), machine.available_memory()) == (3, 5 * MIB)


def test_without_control_groups_the_machine_is_the_limit(root):
    assert machine.num_cores() == 64
    assert machine.available_memory() > 5 * MIB
