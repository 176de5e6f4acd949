"""Limits as Linux shows them to a batch job and to a container, laid out in a folder."""

import math

import pytest

from feedermarket.hosting.cluster import cgroup_limits

JOB, V1_JOB = "system.slice/slurmstepd.scope/job_7", "slurm/uid_1000/job_7"

LAYOUTS = {
    "SLURM, version 2": (
        f"0::/{JOB}/step_0/user/task_0",
        [("/", "", "cgroup2 cgroup2 rw")],
        {
            "system.slice/cpu.max": "800000 100000",
            f"{JOB}/cpu.max": "150000 100000",
            f"{JOB}/memory.max": "4000",
            f"{JOB}/memory.current": "1500",
            f"{JOB}/memory.stat": "anon 1000\ninactive_file 500",
            f"{JOB}/step_0/user/task_0/cpu.max": "max 100000",
            f"{JOB}/step_0/user/task_0/memory.max": "max",
            "another_job/memory.max": "1",
        },
        (1.5, 3000),
    ),
    "SLURM, version 1": (
        f"5:memory:/{V1_JOB}/step_0\n3:cpu,cpuacct:/{V1_JOB}\n1:name=systemd:/system.slice\n0::/system.slice",
        [
            ("/", "memory", "cgroup cgroup rw,memory"),
            ("/", "cpu,cpuacct", "cgroup cgroup rw,cpu,cpuacct"),
            ("/", "unified", "cgroup2 cgroup2 rw"),
        ],
        {
            f"memory/{V1_JOB}/memory.limit_in_bytes": "4000",
            f"memory/{V1_JOB}/memory.usage_in_bytes": "1500",
            f"memory/{V1_JOB}/memory.stat": "inactive_file 0\ntotal_inactive_file 500",
            f"memory/{V1_JOB}/step_0/memory.limit_in_bytes": "9223372036854771712",
            "cpu,cpuacct/slurm/cpu.cfs_quota_us": "200000",
            "cpu,cpuacct/slurm/cpu.cfs_period_us": "100000",
            f"cpu,cpuacct/{V1_JOB}/cpu.cfs_quota_us": "-1",
            f"cpu,cpuacct/{V1_JOB}/cpu.cfs_period_us": "100000",
        },
        (2, 3000),
    ),
    "a group inside a container that sees the host's paths": (
        "5:memory:/docker/abc/job",
        [("/docker/abc", r"my\040memory", "cgroup cgroup ro,memory")],
        {"my memory/memory.limit_in_bytes": "4000", "my memory/job/memory.limit_in_bytes": "2000"},
        (math.inf, 2000),
    ),
    "a container with its own namespace": (
        "0::/",
        [("/", "", "cgroup2 cgroup rw")],
        {"cpu.max": "50000 100000", "memory.max": "max"},
        (0.5, math.inf),
    ),
}


@pytest.mark.parametrize(("groups", "mounts", "files", "expected"), LAYOUTS.values(), ids=LAYOUTS)
def test_the_tightest_limit_above_the_process_holds(tmp_path, groups, mounts, files, expected):
    lines = [f"30 23 0:26 {top} {tmp_path / 'sys' / at} rw shared:4 - {kind}" for top, at, kind in mounts]
    (tmp_path / "mountinfo").write_text("\n".join(["23 1 8:1 / / rw - ext4 /dev/sda1 rw", *lines]))
    (tmp_path / "cgroup").write_text(groups)
    for name, text in files.items():
        (tmp_path / "sys" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "sys" / name).write_text(f"{text}\n")
    assert cgroup_limits(tmp_path) == expected


def test_a_system_without_control_groups_has_no_limit(tmp_path):
    assert cgroup_limits(tmp_path) == (math.inf, math.inf)
