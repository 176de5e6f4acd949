"""Check that every node of a cluster runs this very release."""

from collections.abc import Sequence

import ray
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

import feedermarket
from feedermarket.errors import RunError
from feedermarket.hosting.calls import ActorsLost, gather
from feedermarket.hosting.nodes import Node

_TIMEOUT_S = 120.0
"""For a busy node to start one worker."""


def check_versions(nodes: Sequence[Node]) -> None:
    # Defined here, the function travels whole, and so runs where the package is missing.
    def describe() -> tuple[str | None, str]:
        import sys

        try:
            from feedermarket import __version__
        except ImportError:
            return None, sys.executable
        return __version__, sys.executable

    task = ray.remote(num_cpus=0)(describe)
    calls = {
        number: task.options(scheduling_strategy=NodeAffinitySchedulingStrategy(node.ray_id, False)).remote()
        for number, node in enumerate(nodes)
    }
    try:
        found = gather(calls, _TIMEOUT_S)
    except ActorsLost as lost:
        problems = [
            f"A worker on node {nodes[number].name} {cause}." for number, cause in lost.causes.items()
        ]
        raise RunError(
            "\n".join([*problems, "Check the cluster with `ray status`, and run again."])
        ) from None
    wanted = feedermarket.__version__
    problems = [
        f"Node {node.name} has {f'feedermarket {version}' if version else 'no feedermarket'} in {python}."
        for node, (version, python) in zip(nodes, found, strict=True)
        if version != wanted
    ]
    if problems:
        fix = f"Install feedermarket {wanted} for the Python that runs `ray start` on every node."
        raise RunError("\n".join([*problems, fix]))
