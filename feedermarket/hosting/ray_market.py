"""A market on Ray: place the agents in actors, run slots on them, and replace those that die or hang."""

import heapq
import logging
import pickle
import sys
import threading
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from feedermarket.agents.fleet import Books
from feedermarket.agents.specs import AgentSpec, CustomSpec
from feedermarket.errors import RunError, refuse
from feedermarket.hosting.cluster import DNO, ActorsLost, Node
from feedermarket.hosting.operator_host import PublicCase
from feedermarket.kernels import announce_compiling
from feedermarket.options import RunOptions
from feedermarket.scenario.case import Case
from feedermarket.slot_records import RunState, SlotRecord

if TYPE_CHECKING:
    from feedermarket.hosting.driver import Driver


_ACTOR_BYTES = 120e6
"""An actor's own memory with Ray, numpy and numba loaded: 110 MB on IEEE 123, and a margin."""

_CVXPY_BYTES = 50e6
"""What cvxpy and its solvers add to an actor's memory."""

_COMFORTABLE_ACTORS_A_CORE = 2
"""With more actors for each core, starting them takes longer than a day of the market."""

_COMFORTABLE_MEMORY_SHARE = 0.5

_CVXPY_HOUSEHOLDS = 100
"""One cvxpy solve costs at least as much as this many households on the fast path."""

RESTARTS_A_SLOT = 3
"""A dead node may cost two, as Ray learns of it late. A fault that always comes back ends the run."""

_START_TIMEOUT_S = 300.0
"""The time to start the actors, which lets a slow machine compile the kernels."""

_START_TIMEOUT_AN_ACTOR_S = 10.0
"""More time to start, for each actor that a core must start. One usually takes two or three seconds."""

_OWN_AGENTS_NAMED = 10

_log = logging.getLogger(__name__)
_registry_lock = threading.Lock()
"""cloudpickle keeps one list, for all threads, of the modules whose code it sends."""


@dataclass(frozen=True)
class Layout:
    """Which agents share an actor, and why."""

    placement: str
    reason: str
    groups: tuple[tuple[int, ...], ...] = ()
    """The addresses in each agents' actor."""


def lay_out(agents: Sequence[AgentSpec], placement: str, nodes: Sequence[Node], actors: int | None) -> Layout:
    """Group the agents into actors. Raises InputError where `dedicated` was asked for and cannot fit."""
    cores = sum(node.cores for node in nodes)
    free_bytes = sum(node.memory_bytes for node in nodes)
    needed_bytes = sum(_ACTOR_BYTES + _CVXPY_BYTES * (spec.solver == "cvxpy") for spec in agents)
    memory = f"about {needed_bytes / 1e9:.1f} GB of the {free_bytes / 1e9:.1f} GB that are free"
    one_each = tuple((address,) for address in range(len(agents)))
    if placement == "dedicated":
        if needed_bytes > free_bytes:
            problem = f"an actor for each of the {len(agents)} agents needs {memory}"
            fix = "use --placement pooled, which gives the same results, or a larger cluster with --address"
            raise refuse("--placement dedicated", "", problem, fix)
        return Layout("dedicated", "as asked", one_each)
    if placement == "pooled" or actors is not None:
        reason = "as asked"
    elif len(agents) > _COMFORTABLE_ACTORS_A_CORE * cores:
        reason = f"an actor for each of the {len(agents)} agents would crowd {cores} core{'s' * (cores > 1)}"
    elif needed_bytes > _COMFORTABLE_MEMORY_SHARE * free_bytes:
        reason = f"an actor for each agent would take {memory}"
    else:
        return Layout(
            "dedicated", f"{cores} cores and the free memory hold an actor for each agent", one_each
        )
    return Layout("pooled", reason, _balance(agents, min(actors or cores, len(agents))))


def _work(spec: AgentSpec) -> int:
    return (1 + spec.households) * (_CVXPY_HOUSEHOLDS if spec.solver == "cvxpy" else 1)


def _balance(agents: Sequence[AgentSpec], actors: int) -> tuple[tuple[int, ...], ...]:
    """Give the largest agent left to the actor with the least work, since a round waits for the slowest."""
    groups: list[list[int]] = [[] for _ in range(actors)]
    loads = [(0, actor) for actor in range(actors)]
    for address in sorted(range(len(agents)), key=lambda address: -_work(agents[address])):
        work, actor = loads[0]
        groups[actor].append(address)
        heapq.heapreplace(loads, (work + _work(agents[address]), actor))
    return tuple(tuple(sorted(group)) for group in groups)


class RayMarket:
    """The main process's side of the actors, which it reaches through a driver."""

    def __init__(
        self,
        driver: "Driver",
        case: Case,
        groups: Sequence[Sequence[int]],
        nodes: Sequence[Node],
        options: RunOptions,
        state: RunState | None,
    ) -> None:
        self._driver, self._case, self._groups, self._nodes = driver, case, groups, nodes
        self._trace, self._timeout_s, self._state = options.trace, options.timeout_s, state
        self._node_of: dict[int, Node] = {}
        """Each live actor's node, by the actor's number."""
        self._ready = False
        self._census: dict[str, int] = {}
        self._restarts = 0

    def start(self) -> None:
        self._with_restarts(lambda: None)

    def run_slot(self, slot: int) -> SlotRecord:
        record: SlotRecord = self._with_restarts(lambda: self._run_slot(slot))
        return record

    def state(self) -> RunState:
        assert self._state is not None, "no slot has finished"
        return self._state

    def facts(self) -> dict[str, int]:
        nodes = len(set(self._node_of.values()))
        return {**self._census, "actors": len(self._node_of), "nodes": nodes, "restarts": self._restarts}

    def _with_restarts(self, work: Callable[[], Any]) -> Any:
        """Do the work. After a loss, put every actor back to the last finished slot and do it again."""
        last_restart = self._restarts + RESTARTS_A_SLOT
        while True:
            try:
                if not self._ready:
                    self._start_actors()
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
                self._drop({DNO, *lost.causes})

    def _start_actors(self) -> None:
        driver, hosts = self._driver, range(len(self._groups))
        self._place([number for number in hosts if number not in self._node_of])
        self._node_of[DNO] = self._nodes[0]
        driver.start_dno(self._nodes[0], self._restarts, self._groups, self._timeout_s)
        actors_a_core = len(self._node_of) / sum(node.cores for node in self._nodes)
        timeout_s = max(self._timeout_s, _START_TIMEOUT_S + _START_TIMEOUT_AN_ACTOR_S * actors_a_core)
        self._prepare_kernels(timeout_s)
        driver.send("build", {number: (self._restarts, self._agents_state(number)) for number in hosts})
        counts = driver.receive(hosts, timeout_s)
        self._census = {name: sum(count[name] for count in counts) for name in counts[0]}
        driver.send("build", {DNO: (pickle.dumps((self._trace, self._state and self._state.operator)),)})
        driver.receive([DNO], timeout_s)
        self._ready = True

    def _place(self, numbers: Sequence[int]) -> None:
        """Start agents' actors, each on the live node with the fewest for its cores."""
        alive = {node.ray_id for node in self._driver.nodes()}
        self._nodes = [node for node in self._nodes if node.ray_id in alive]
        if not self._nodes:
            raise RunError("Every node that the run started on has died. Resume it on a live cluster.")
        load = Counter(self._node_of.values())
        for number in numbers:
            node = min(self._nodes, key=lambda node: (load[node] / node.cores, -node.cores))
            load[node] += 1
            self._node_of[number] = node
            self._driver.start_agents(number, node)

    def _drop(self, numbers: Iterable[int]) -> None:
        for number in numbers:
            if self._node_of.pop(number, None):
                self._driver.stop(number)

    def _prepare_kernels(self, timeout_s: float) -> None:
        """Have every actor's kernels in its memory before a round's time-out starts.

        The DNO compiles while the agents do. On a node they take turns, and share the cache.
        """
        driver = self._driver
        parcels = {number: self._agents_specs(number, timeout_s) for number in range(len(self._groups))}
        parcels[DNO] = pickle.dumps(PublicCase.of(self._case))

        def lacking(numbers: list[int]) -> list[int]:
            driver.send("load_kernels", {number: (parcels[number],) for number in numbers})
            loaded = driver.receive(numbers, timeout_s)
            return [number for number, done in zip(numbers, loaded, strict=True) if not done]

        waiting = lacking(list(parcels))
        if waiting:
            announce_compiling("the market")
        if dno_compiles := DNO in waiting:
            waiting.remove(DNO)
            driver.send("compile_kernels", {DNO: ()})
        while waiting:
            chosen = list({self._node_of[number]: number for number in waiting}.values())
            driver.send("compile_kernels", dict.fromkeys(chosen, ()))
            driver.receive(chosen, timeout_s)
            waiting = lacking([number for number in waiting if number not in chosen])
        if dno_compiles:
            driver.receive([DNO], timeout_s)

    def _agents_specs(self, number: int, timeout_s: float) -> bytes:
        """One actor's own part of the case, with the code of any module that the actor cannot import."""
        part = {address: self._case.agents[address] for address in self._groups[number]}, self._case.horizon
        if not self._own_agents(number):
            return pickle.dumps(part)
        parcel, modules = _pickle_with_code(part), list[str]()
        while True:
            self._driver.send("try_loading", {number: (parcel,)})
            (failure,) = self._driver.receive([number], timeout_s)
            if failure is None:
                return parcel
            missing, why = failure
            if missing not in sys.modules or missing in modules:
                break
            modules.append(missing)
            try:
                parcel = _pickle_with_code(part, modules)
            except Exception as error:
                why += f"; that module cannot be sent: {error}"
                break
        raise RunError(
            f"On node {self._node_of[number].name}, {self._actor_name(number)} cannot load your code "
            f"({why}). Install the same modules on every node, or use --placement inline."
        )

    def _own_agents(self, number: int) -> list[str]:
        specs = (self._case.agents[address] for address in self._groups[number])
        return [spec.name for spec in specs if isinstance(spec, CustomSpec)]

    def _agents_state(self, number: int) -> bytes:
        if self._state is None:
            return pickle.dumps((0, None))
        state = {address: self._state.agents[address] for address in self._groups[number]}
        return pickle.dumps((self._state.slot, state))

    def _run_slot(self, slot: int) -> SlotRecord:
        outcome, reports = self._driver.run_slot(slot, self._timeout_s)
        public, operator_state = pickle.loads(outcome)
        books, states = zip(*map(pickle.loads, reports), strict=True)
        agents = {address: values for state in states for address, values in state.items()}
        self._state = RunState(slot + 1, operator_state, agents)
        return SlotRecord(books=Books.join(books), **public)

    def _describe(self, lost: ActorsLost) -> str:
        # A user's own code is the likeliest to hang or crash.
        number = max(lost.causes, key=lambda number: number != DNO and bool(self._own_agents(number)))
        others = f", and {len(lost.causes) - 1} more were lost" if len(lost.causes) > 1 else ""
        return f"{self._actor_name(number)} {lost.causes[number]}{others}"

    def _actor_name(self, number: int) -> str:
        if number == DNO:
            return "the DNO's actor"
        group, own = self._groups[number], self._own_agents(number)
        names = own[:_OWN_AGENTS_NAMED] or [self._case.agents[group[0]].name]
        pool = f" and {len(group) - len(names)} other agents" if len(group) > len(names) else ""
        return f"the actor of {'your own ' if own else ''}{', '.join(map(repr, names))}{pool}"


def _pickle_with_code(value: object, modules: Iterable[str] = ()) -> bytes:
    """The pickle holds the code of a script and of `modules`. Other modules go by name, to be imported."""
    from ray import cloudpickle  # Ray takes long to import, and only a user's own agent needs it here.

    with _registry_lock, ExitStack() as undo:
        for name in set(modules) - cloudpickle.cloudpickle.list_registry_pickle_by_value():
            cloudpickle.register_pickle_by_value(sys.modules[name])
            undo.callback(cloudpickle.unregister_pickle_by_value, sys.modules[name])
        return bytes(cloudpickle.dumps(value))


def check_portable(agents: Sequence[AgentSpec]) -> None:
    """Refuse, before any actor starts, a user's agent that cannot be sent to an actor."""
    for spec in agents:
        if isinstance(spec, CustomSpec):
            try:
                _pickle_with_code(spec)
            except (pickle.PicklingError, TypeError) as error:
                problem = f"its problem cannot be sent to another process ({error})"
                fix = "keep open files, locks and connections out of it, or use placement='inline'"
                raise refuse("agents", spec.name, problem, fix) from error
