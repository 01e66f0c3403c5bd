import math

import pytest

from kzs_jax._base import host_memory

V2 = "30 23 0:26 {} /sys/fs/cgroup rw,nosuid shared:4 - cgroup2 cgroup2 rw\n"
V1 = "35 25 0:31 {} /sys/fs/cgroup/memory rw - cgroup cgroup rw,memory\n"
HYBRID = "31 25 0:27 / /sys/fs/cgroup/unified rw - cgroup2 cgroup2 rw\n" + V1.format("/")
TREES = {
    "job under version 2": (
        "0::/slurm/job_7/step_0\n",
        V2.format("/"),
        {
            "sys/fs/cgroup/slurm/job_7/step_0/memory.max": "max",
            "sys/fs/cgroup/slurm/job_7/memory.max": 400,
            "sys/fs/cgroup/slurm/memory.max": 900,
            "sys/fs/cgroup/slurm/job_8/memory.max": 1,
        },
        400,
    ),
    "job under version 1": (
        "5:cpu,cpuacct:/other\n4:memory:/slurm/job_7\n0::/other\n",
        HYBRID,
        {
            "sys/fs/cgroup/memory/memory.limit_in_bytes": 2**63 - 4096,
            "sys/fs/cgroup/memory/slurm/job_7/memory.limit_in_bytes": 300,
            "sys/fs/cgroup/memory/other/memory.limit_in_bytes": 1,
        },
        300,
    ),
    "container that mounts a subtree": (
        "4:memory:/docker/abc/inner\n",
        V1.format("/docker/abc"),
        {"sys/fs/cgroup/memory/memory.limit_in_bytes": 500, "sys/fs/cgroup/memory/inner/memory.limit_in_bytes": 200},
        200,
    ),
    "unusual mount point": (
        "0::/a:b\n",
        "30 23 0:26 / /my\\040groups rw - cgroup2 none rw\n",
        {"my groups/a:b/memory.max": 100},
        100,
    ),
    "nothing in proc": (None, None, {"sys/fs/cgroup/memory.max": 700}, 700),
    "garbled proc": ("nonsense\n", "x - cgroup2\n\n", {}, math.inf),
    "no cgroups": (None, None, {}, math.inf),
}


@pytest.mark.parametrize(("groups", "mounts", "files", "expected"), TREES.values(), ids=TREES)
def test_least_limit_above_this_process_is_found(groups, mounts, files, expected, tmp_path):
    for name, content in (files | {"proc/self/cgroup": groups, "proc/self/mountinfo": mounts}).items():
        if content is not None:
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{content}\n")
    assert host_memory.cgroup_limit(tmp_path) == expected


def test_memory_is_the_lesser_of_the_ram_and_the_limit(monkeypatch):
    monkeypatch.setattr(host_memory, "cgroup_limit", lambda _: math.inf)
    assert 1e8 < host_memory.host_memory() < math.inf
    monkeypatch.setattr(host_memory, "cgroup_limit", lambda _: 1000)
    assert host_memory.host_memory() == 1000
