"""The machines that a run may use."""

import contextlib
import math
import os
from dataclasses import dataclass
from pathlib import Path

import psutil

from feedermarket.errors import RunError

_CGROUP = Path("/sys/fs/cgroup")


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
    # A file that is absent or says "max" sets no limit.
    with contextlib.suppress(OSError, ValueError):
        quota, period = map(int, (_CGROUP / "cpu.max").read_text().split())
        cores = min(cores, math.ceil(quota / period))
    with contextlib.suppress(OSError, ValueError):
        memory_bytes = min(memory_bytes, int((_CGROUP / "memory.max").read_text()))
    return Node("this machine", cores, memory_bytes)


def cluster_nodes() -> list[Node]:
    """The live nodes that offer cores, this process's own first. A head without cores gets no actor."""
    import ray

    nodes = [
        Node(
            f"{entry['NodeManagerHostname']} ({entry['NodeManagerAddress']}, id {entry['NodeID'][:8]})",
            math.ceil(entry["Resources"].get("CPU", 0)),
            entry["Resources"].get("memory", 0),
            entry["NodeID"],
        )
        for entry in ray.nodes()
        if entry["Alive"]
    ]
    if not any(node.cores for node in nodes):
        raise RunError("No live node of the Ray cluster offers a core. Add one with `ray start --address`.")
    own = ray.get_runtime_context().get_node_id()
    return sorted((node for node in nodes if node.cores), key=lambda node: (node.ray_id != own, node.ray_id))
