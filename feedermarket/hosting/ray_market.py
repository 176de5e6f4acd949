"""A day on Ray: start the actors, run slots on them, and replace those that die or hang."""

import logging
import pickle
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import ray
from ray import cloudpickle
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from feedermarket.agents.books import Books
from feedermarket.agents.specs import AgentSpec, CustomSpec
from feedermarket.errors import RunError, refuse
from feedermarket.hosting.agent_actor import AgentActor
from feedermarket.hosting.calls import ActorsLost, gather, hung
from feedermarket.hosting.dno_actor import DNOActor
from feedermarket.hosting.nodes import Node, cluster_nodes
from feedermarket.hosting.operator_host import PublicCase
from feedermarket.market import DayState, SlotRecord
from feedermarket.options import RunOptions
from feedermarket.scenario.case import Case

_log = logging.getLogger(__name__)

RESTARTS_A_SLOT = 3
"""A dead node may cost two, as Ray learns of it late. A fault that always comes back ends the run."""

START_TIMEOUT_S = 300.0
"""For compiling the kernels on a slow machine."""

START_TIMEOUT_AN_ACTOR_S = 10.0
"""On top of that, for each actor that a core must start. It usually takes two or three seconds."""

_PING_INTERVAL_S = 1.0

_DNO = -1
"""The DNO's actor among the numbers of the agents' actors."""


class RayMarket:
    """Every actor belongs to this process, so Ray ends them with it, also on a shared cluster."""

    def __init__(
        self,
        case: Case,
        groups: Sequence[Sequence[int]],
        nodes: Sequence[Node],
        options: RunOptions,
        state: DayState | None,
    ) -> None:
        self._case, self._groups, self._nodes = case, groups, nodes
        self._trace, self._timeout_s, self._state = options.trace, options.timeout_s, state
        self._actors: dict[int, Any] = {}
        self._node_of: dict[int, Node] = {}
        self._ready = False
        self._census: dict[str, int] = {}
        self._restarts = 0

    def start(self) -> None:
        self._persist(lambda: None)

    def stop(self) -> None:
        self._drop(list(self._actors))

    def run_slot(self, slot: int) -> SlotRecord:
        record: SlotRecord = self._persist(lambda: self._run_slot(slot))
        return record

    def state(self) -> DayState:
        assert self._state is not None, "no slot has finished"
        return self._state

    def facts(self) -> dict[str, int]:
        nodes = len(set(self._node_of.values()))
        return {**self._census, "actors": len(self._actors), "nodes": nodes, "restarts": self._restarts}

    def _persist(self, work: Callable[[], Any]) -> Any:
        """Do the work. After a loss, put every actor back to the last finished slot and do it again."""
        last_restart = self._restarts + RESTARTS_A_SLOT
        while True:
            try:
                if not self._ready:
                    self._raise_actors()
                return work()
            except ActorsLost as lost:
                what = f"In slot {self._state.slot if self._state else 0}, {self._describe(lost)}."
                if self._restarts == last_restart:
                    raise RunError(
                        f"{what} The slot has been started again {RESTARTS_A_SLOT} times, so the run stops. "
                        "Look for a lack of memory or a failing node; a slow agent needs a longer --timeout."
                    ) from None
                _log.warning("%s Starting the slot again with a replacement.", what)
                self._restarts += 1
                self._ready = False
                self._drop({_DNO, *lost.causes})

    def _raise_actors(self) -> None:
        numbers = range(len(self._groups))
        self._place([number for number in numbers if number not in self._actors])
        hosts = [self._actors[number] for number in numbers]
        arguments = (self._restarts, hosts, self._groups, self._timeout_s)
        self._actors[_DNO] = self._create(DNOActor, _DNO, self._nodes[0], arguments, max_concurrency=2)
        actors_a_core = len(self._actors) / sum(node.cores for node in self._nodes)
        timeout_s = max(self._timeout_s, START_TIMEOUT_S + START_TIMEOUT_AN_ACTOR_S * actors_a_core)
        if not self._census:
            self._compile_kernels(timeout_s)
        builds = {
            number: hosts[number].build.remote(self._restarts, self._parcel(number)) for number in numbers
        }
        counts = gather(builds, timeout_s)
        self._census = {name: sum(count[name] for count in counts) for name in counts[0]}
        public = (PublicCase.of(self._case), self._trace, self._state and self._state.operator)
        gather({_DNO: self._actors[_DNO].build.remote(pickle.dumps(public))}, timeout_s)
        self._ready = True

    def _place(self, numbers: Sequence[int]) -> None:
        """Start agents' actors, each on the live node with the fewest for its cores."""
        alive = {node.ray_id for node in cluster_nodes()}
        self._nodes = [node for node in self._nodes if node.ray_id in alive]
        if not self._nodes:
            raise RunError("Every node that the run started on has died. Resume it on a live cluster.")
        load = Counter(self._node_of.values())
        for number in numbers:
            node = min(self._nodes, key=lambda node: (load[node] / node.cores, -node.cores))
            load[node] += 1
            self._actors[number] = self._create(AgentActor, number, node, ())

    def _create(self, kind: type, number: int, node: Node, arguments: tuple[Any, ...], **options: Any) -> Any:
        self._node_of[number] = node
        # No cores are booked, as actors take turns. Ray ignores a soft affinity for such an actor.
        strategy = NodeAffinitySchedulingStrategy(node.ray_id, soft=False)
        options |= {"num_cpus": 0, "scheduling_strategy": strategy, "enable_task_events": False}
        return ray.remote(**options)(kind).remote(*arguments)

    def _drop(self, numbers: Iterable[int]) -> None:
        for number in numbers:
            if number in self._actors:
                ray.kill(self._actors.pop(number))
                del self._node_of[number]

    def _compile_kernels(self, timeout_s: float) -> None:
        """One actor on each node compiles, outside any round's time-out. The others read its cache."""
        chosen = {node: number for number, node in self._node_of.items() if number != _DNO}.values()
        gather({number: self._actors[number].compile_kernels.remote() for number in chosen}, timeout_s)

    def _parcel(self, number: int) -> bytes:
        """One actor's own part of the case and of the state."""
        specs = {address: self._case.agents[address] for address in self._groups[number]}
        if self._state is None:
            return bytes(cloudpickle.dumps((specs, self._case.horizon, 0, None)))
        state = {address: self._state.agents[address] for address in specs}
        return bytes(cloudpickle.dumps((specs, self._case.horizon, self._state.slot, state)))

    def _run_slot(self, slot: int) -> SlotRecord:
        public, operator_state = pickle.loads(self._watch(self._actors[_DNO].run_slot.remote(slot)))
        calls = {number: actor.report.remote() for number, actor in self._actors.items() if number != _DNO}
        books, states = zip(*map(pickle.loads, gather(calls, self._timeout_s)), strict=True)
        agents = {address: values for state in states for address, values in state.items()}
        self._state = DayState(slot + 1, operator_state, agents)
        return SlotRecord(books=Books.join(books), **public)

    def _watch(self, call: Any) -> bytes:
        """Wait for a slot, however many rounds it takes, as long as the DNO is not stuck in one."""
        while not ray.wait([call], timeout=_PING_INTERVAL_S)[0]:
            (busy_seconds,) = gather({_DNO: self._actors[_DNO].busy_seconds.remote()}, self._timeout_s)
            if busy_seconds > self._timeout_s:
                raise ActorsLost({_DNO: hung(self._timeout_s)})
        return bytes(gather({_DNO: call}, self._timeout_s)[0])

    def _describe(self, lost: ActorsLost) -> str:
        number, cause = next(iter(lost.causes.items()))
        others = f", and {len(lost.causes) - 1} more were lost" if len(lost.causes) > 1 else ""
        if number == _DNO:
            return f"the DNO's actor {cause}"
        first, *rest = (self._case.agents[address].name for address in self._groups[number])
        pool = f" and {len(rest)} other agents" if rest else ""
        return f"the actor of {first!r}{pool} {cause}{others}"


def check_portable(agents: Sequence[AgentSpec]) -> None:
    """Refuse, before Ray starts, a user's agent that cannot be sent to an actor."""
    for spec in agents:
        if isinstance(spec, CustomSpec):
            try:
                cloudpickle.dumps(spec)
            except (pickle.PicklingError, TypeError) as error:
                problem = f"its problem cannot be sent to another process ({error})"
                fix = "keep open files, locks and connections out of it, or use placement='inline'"
                raise refuse("agents", spec.name, problem, fix) from error
