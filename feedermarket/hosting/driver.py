"""A run's every call to Ray, from a process that is connected to it: in Ray's terms, a driver."""

import logging
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any
from unittest import mock

import ray
from ray._private import auto_init_hook, ray_constants
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

import feedermarket
from feedermarket.errors import RunError
from feedermarket.hosting.cluster import DNO, ActorsLost, Node, NoLiveNode, hung, is_loopback
from feedermarket.hosting.process_settings import SharedSetting
from feedermarket.hosting.ray_actors import AgentActor, DNOActor, gather

_PING_INTERVAL_S = 1.0

_WORKER_START_TIMEOUT_S = 120.0
"""The time that a busy node gets to start one worker."""

no_auto_start = SharedSetting(lambda: mock.patch.object(auto_init_hook, "enable_auto_connect", False))
"""Keeps calls to a Ray that was shut down from starting a default one, which is not on loopback."""


class Driver:
    """Numbered actors, which Ray ends with this process, also on a shared cluster.

    Arguments and results are plain data, so that the main process can call it through a pipe.
    """

    def __init__(self) -> None:
        self._actors: dict[int, Any] = {}
        self._calls: dict[int, Any] = {}
        self._job = _job()

    def call(self, method: str, *arguments: Any) -> Any:
        """The way in to the other methods, so that a failure of Ray itself is always a RunError."""
        self._check_connection()
        try:
            return getattr(self, method)(*arguments)
        except Exception as error:
            self._check_connection()
            if isinstance(error, (ray.exceptions.RayError, OSError)):
                raise RunError(
                    f"Ray failed ({type(error).__name__}: {error}). "
                    "Look for a lack of memory, or a dead head of the cluster."
                ) from error
            raise

    def _check_connection(self) -> None:
        if self._job is not None and _job() != self._job:
            raise RunError("Ray was shut down during the run. Call ray.shutdown() only once it has returned.")

    def connect(self, address: str) -> None:
        """The only place that connects to Ray. With RAY_ADDRESS unset, it never starts a node."""
        local = address != "auto" and is_loopback(address)
        with (
            # Under `uv run`, Ray would upload the working directory.
            mock.patch.object(ray_constants, "RAY_ENABLE_UV_RUN_RUNTIME_ENV", False),
            mock.patch.object(
                ray_constants, "ENABLE_RAY_CLUSTER", ray_constants.ENABLE_RAY_CLUSTER and not local
            ),
        ):
            try:
                ray.init(address=address, logging_level=logging.ERROR, log_to_driver=False)
            except (ConnectionError, RuntimeError, ray.exceptions.RayError) as error:
                raise RunError(
                    f"Could not join the Ray cluster at {address}: {str(error).rstrip('.')}. "
                    "This machine must be one of its nodes (`ray start --address`), "
                    "with the same versions of Ray and Python."
                ) from error

    def address(self) -> str:
        return str(ray.get_runtime_context().gcs_address)

    def nodes(self) -> list[Node]:
        """The live nodes that offer cores, this process's own first. A head without cores gets no actor."""
        nodes = [
            Node(
                f"{entry['NodeManagerHostname']} ({entry['NodeManagerAddress']}, id {entry['NodeID'][:8]})",
                math.ceil(entry["Resources"]["CPU"]),
                entry["Resources"].get("memory", 0),
                entry["NodeID"],
            )
            for entry in ray.nodes()
            if entry["Alive"] and entry["Resources"].get("CPU")
        ]
        if not nodes:
            raise NoLiveNode(
                "No live node of the Ray cluster offers a core. Add one with `ray start --address`."
            )
        own = ray.get_runtime_context().get_node_id()
        return sorted(nodes, key=lambda node: (node.ray_id != own, node.ray_id))

    def check_versions(self, nodes: Sequence[Node]) -> None:
        """Every node must run this very release."""

        # Defined here, the function travels whole, and so runs where the package is missing.
        def describe() -> tuple[str | None, str]:
            import sys

            try:
                from feedermarket import __version__
            except ImportError:
                return None, sys.executable
            return __version__, sys.executable

        task = ray.remote(describe)
        calls = {number: task.options(**_on(node)).remote() for number, node in enumerate(nodes)}
        try:
            found = gather(calls, _WORKER_START_TIMEOUT_S)
        except ActorsLost as lost:
            problems = [f"A worker on node {nodes[at].name} {cause}." for at, cause in lost.causes.items()]
            fix = "Check the cluster with `ray status`, and run again."
            raise RunError("\n".join([*problems, fix])) from None
        wanted = feedermarket.__version__
        problems = [
            f"Node {node.name} has {f'feedermarket {version}' if version else 'no feedermarket'} in {python}."
            for node, (version, python) in zip(nodes, found, strict=True)
            if version != wanted
        ]
        if problems:
            fix = f"Install feedermarket {wanted} for the Python that runs `ray start` on every node."
            raise RunError("\n".join([*problems, fix]))

    def start_agents(self, number: int, node: Node) -> None:
        self._actors[number] = ray.remote(**_on(node))(AgentActor).remote()

    def start_dno(self, node: Node, epoch: int, groups: Sequence[Sequence[int]], timeout_s: float) -> None:
        hosts = [self._actors[number] for number in range(len(groups))]
        kind: Any = ray.remote(**_on(node, max_concurrency=2))(DNOActor)
        self._actors[DNO] = kind.remote(epoch, hosts, groups, timeout_s)

    def stop(self, number: int) -> None:
        ray.kill(self._actors.pop(number))

    def stop_all(self) -> None:
        for number in list(self._actors):
            self.stop(number)

    def send(self, method: str, arguments: Mapping[int, tuple[Any, ...]]) -> None:
        """Call some actors, without waiting."""
        for number, given in arguments.items():
            self._calls[number] = getattr(self._actors[number], method).remote(*given)

    def receive(self, numbers: Iterable[int], timeout_s: float) -> list[Any]:
        """The results of the last calls to these actors."""
        return gather({number: self._calls.pop(number) for number in numbers}, timeout_s)

    def run_slot(self, slot: int, timeout_s: float) -> tuple[bytes, list[bytes]]:
        """The DNO's outcome and the agents' reports, however many rounds it takes, unless one hangs."""
        dno = self._actors[DNO]
        call = dno.run_slot.remote(slot)
        while not ray.wait([call], timeout=_PING_INTERVAL_S)[0]:
            (busy_seconds,) = gather({DNO: dno.busy_seconds.remote()}, timeout_s)
            if busy_seconds > timeout_s:
                raise ActorsLost({DNO: hung(timeout_s)})
        (outcome,) = gather({DNO: call}, timeout_s)
        reports = {number: actor.report.remote() for number, actor in self._actors.items() if number != DNO}
        return outcome, gather(reports, timeout_s)


def _job() -> tuple[str, str] | None:
    """What tells this connection from a later one."""
    if not ray.is_initialized():
        return None
    context = ray.get_runtime_context()
    return context.get_node_id(), context.get_job_id()


def _on(node: Node, **more: Any) -> dict[str, Any]:
    # No cores are booked, as actors take turns. Ray ignores a soft affinity for such an actor.
    strategy = NodeAffinitySchedulingStrategy(node.ray_id, soft=False)
    return {"num_cpus": 0, "scheduling_strategy": strategy, "enable_task_events": False, **more}
