"""The machines that a run may use."""

import math
import os
from dataclasses import dataclass

import psutil

from feedermarket.hosting.cgroups import cgroup_limits


@dataclass(frozen=True)
class Node:
    name: str
    cores: int
    memory_bytes: float
    """What is free for actors."""
    ray_id: str = ""


def this_machine() -> Node:
    """Cores and free memory, within the limits of a container or a batch job."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    memory_bytes = psutil.virtual_memory().available
    limits = cgroup_limits()
    return Node("this machine", math.ceil(min(cores, limits.cores)), min(memory_bytes, limits.free_bytes))
