"""The names of buses and agents, and the agents in address order."""

import hashlib
from collections import defaultdict
from collections.abc import Iterable, Mapping
from itertools import islice

from feedermarket.agents.specs import AgentSpec
from feedermarket.dno.network.circuit import Connection
from feedermarket.dno.network.feeder import Feeder
from feedermarket.dno.network.unbalanced.admittance import Phases
from feedermarket.scenario.schema.faults import Faults, Key
from feedermarket.scenario.schema.values import nearest, shown

SUBSTATION = "substation"
_NAMES_SHOWN = 5
_SEARCHED_FAULTS = 20
"""The search for near names is slow on a large feeder, so only the first faults get it."""


class Directory:
    """Finds things by name: as written, or else in any letter case if that is unambiguous."""

    def __init__(self, what: str, indices: Mapping[str, int], faults: Faults) -> None:
        self.what = what
        self.indices = indices
        self.faults = faults
        self.misses = 0
        self.folded: dict[str, set[int]] = defaultdict(set)
        for name, index in indices.items():
            self.folded[name.casefold()].add(index)

    def find(self, name: str, key: Key, given: Iterable[Key] = ()) -> int | None:
        if name in self.indices:
            return self.indices[name]
        matches = self.folded.get(name.casefold(), set())
        if len(matches) == 1:
            return min(matches)
        self.faults.add(key, f"there is no {self.what} {shown(name)}", self._fix(name), given)
        return None

    def _fix(self, name: str) -> str:
        guesses = []
        self.misses += 1
        if self.misses <= _SEARCHED_FAULTS:
            # A spreadsheet drops leading zeros, and OpenDSS puts phases after a dot.
            bare = (name.lstrip("0"), name.partition(".")[0])
            guesses = [known for known in self.indices if known.lstrip("0") in bare][:1]
            guesses = guesses or nearest(name, self.indices, 3)
        if guesses:
            return f"write {' or '.join(map(shown, guesses))}"
        return f"use a name that exists, such as {', '.join(map(shown, islice(self.indices, _NAMES_SHOWN)))}"


def stream_of(seed: int, name: str) -> tuple[int, ...]:
    """The seed of an agent's own draws. It depends on no other agent."""
    digest = hashlib.sha256(name.encode()).digest()
    return (seed, *(int.from_bytes(digest[start : start + 4]) for start in range(0, 16, 4)))


class AgentList:
    """The agents placed so far, in address order. If the feeder could not be read, every bus passes."""

    def __init__(self, feeder: Feeder | None, phases: Phases | None, faults: Faults) -> None:
        self.feeder, self.phases = feeder, phases
        self.faults = faults
        self.specs: list[AgentSpec] = []
        self.buses: list[int] = []
        self.connections: list[Connection] = []
        """Each agent's connection, which is empty in a balanced case."""
        self.keys: dict[str, Key] = {}
        """By name, where the scenario lists an agent."""
        self._taken = {SUBSTATION}
        self._unplaced: set[Key] = set()
        self._numbers: dict[str, int] = {}
        names = {name: bus for bus, name in enumerate(feeder.buses.name)} if feeder else {}
        aliases = {name: bus for name, bus in feeder.aliases.items() if name not in names} if feeder else {}
        self._directory = Directory("bus", names | aliases, faults)

    def bus(self, name: str, key: Key) -> int | None:
        bus = self._directory.find(name, key) if self.feeder else None
        if bus is None:
            self._unplaced.add(key[:-1])
        return bus

    def reserve(self, name: str, key: Key) -> None:
        """Claims a name that the user chose, before default names are given out."""
        if name.casefold() in self._taken:
            self.faults.add(key, f"another agent is named {shown(name)}", "give each a name of its own")
        self._taken.add(name.casefold())

    def free_name(self, stem: str) -> str:
        name = stem
        while name.casefold() in self._taken:
            self._numbers[stem] = self._numbers.get(stem, 1) + 1
            name = f"{stem}-{self._numbers[stem]}"
        self._taken.add(name.casefold())
        return name

    def place(self, kind: str, name: str | None, bus_name: str, key: Key) -> tuple[str, int]:
        """The name and bus of an agent that the scenario lists at `key`."""
        bus = self.bus(bus_name, (*key, "bus"))
        if bus is not None and self.feeder and bus_name.casefold() == self.feeder.buses.name[bus].casefold():
            bus_name = self.feeder.buses.name[bus]
        name = name or self.free_name(f"{kind}-{bus_name}")
        self.keys[name] = key
        return name, bus or 0

    def connection(self, bus: int, name: str | None, key: Key) -> Connection:
        """The pairs of the device at `key`: those named, or else all the bus's phases."""
        if self.phases is None or self.feeder is None or key in self._unplaced:
            return ()
        choices, where = self.phases.choices(bus), f"bus {shown(self.feeder.buses.name[bus])}"
        if not self.phases.of_bus[bus]:
            self.faults.add((*key, "bus"), f"no phase of {where} has a supply", "choose another bus")
        elif name is None:
            return self.phases.of_bus[bus]
        elif missing := [pair for pair in name.split("+") if pair not in choices]:
            problem = f"{where} has no {missing[0]}"
            if self.phases.floating[bus] and len(missing[0]) == 1:
                problem = f"{where} has neither a neutral nor an earth to connect phase {missing[0]} to"
            self.faults.add((*key, "connection"), problem, f"choose from {', '.join(choices)}")
        else:
            return tuple(choices[pair] for pair in name.split("+"))
        return ()

    def add(self, agent: AgentSpec, bus: int, connection: Connection) -> None:
        self.specs.append(agent)
        self.buses.append(bus)
        self.connections.append(connection)
