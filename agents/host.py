"""A host: some of the market's agents, reached by address through packets of messages."""

from typing import Any

import numpy as np

from agents.aggregators.fleet import AggregatorFleet
from agents.aggregators.heated import HeatedFleet
from agents.books import Books
from agents.fleet import ConvexAgents, Fleet
from agents.mailboxes import Mailboxes
from agents.samples import one_of_each
from agents.specs import (
    AgentSpec,
    AggregatorSpec,
    CustomSpec,
    GeneratorSpec,
    Horizon,
    StorageSpec,
    SubstationSpec,
)
from agents.suppliers.fleet import SupplierFleet
from messages.arrays import Floats, Ints, Records
from messages.records import Type, blank, decode, encode


class Host:
    """No result depends on which agents share a host."""

    def __init__(self, specs: dict[int, AgentSpec], horizon: Horizon) -> None:
        self.addresses = np.array(sorted(specs), np.int64)
        self.horizon = horizon
        self.fleets, self._census = _build_fleets(specs, horizon)
        self._rows = [np.searchsorted(self.addresses, fleet.addresses) for fleet in self.fleets]
        """Where each fleet's members are among the host's addresses."""
        self._slot = 0
        self._mailboxes: list[Mailboxes] | None = None
        self._closed: tuple[bytes, Books] | None = None
        self.begin(0)
        self._registration = self._open()

    def census(self) -> dict[str, int]:
        """The households, and the appliances and thermal devices that they own."""
        return dict(self._census)

    def register(self) -> bytes:
        """The REGISTRATION packet, in address order. It describes the start of the day whenever it is asked."""
        return self._registration

    def _open(self) -> bytes:
        records = blank(Type.REGISTRATION, self.addresses, 0, self.horizon.slots)
        for fleet, rows in zip(self.fleets, self._rows, strict=True):
            for field, values in vars(fleet.opening()).items():
                records[field][rows] = values
        return encode(records)

    def begin(self, slot: int) -> list[Mailboxes]:
        """Start the next slot, unless it has started."""
        if slot != self._slot or slot >= self.horizon.slots:
            raise ValueError(
                f"slot {slot} cannot begin: {self._slot} of {self.horizon.slots} slots have closed"
            )
        if self._mailboxes is None:
            for fleet in self.fleets:
                fleet.begin(slot)
            self._mailboxes = [Mailboxes(fleet, slot, self.horizon.slots - slot) for fleet in self.fleets]
        return self._mailboxes

    def answer(self, signals: bytes) -> list[bytes]:
        """The offers for signals to any of the agents: a packet for each type of offer, in address order.

        A repeated signal gets the same offer again. One of an older round or a closed slot gets none.
        """
        if not signals:
            return []
        records = _newest(decode(signals))
        slot = int(records["slot"][0])
        if slot < self._slot:
            return []
        mailboxes = self.begin(slot)
        by_type: dict[int, list[Records]] = {}
        for boxes, (members, mine) in zip(mailboxes, self._deal(records), strict=True):
            for offers in boxes.answer(members, mine) if len(members) else []:
                by_type.setdefault(int(offers["type"][0]), []).append(offers)
        return [
            encode(parts[0] if len(parts) == 1 else _newest(np.concatenate(parts)))
            for parts in by_type.values()
        ]

    def _deal(self, records: Records) -> list[tuple[Ints, Records]]:
        """For each fleet, its members that are addressed, and their messages."""
        addresses, dealt = records["address"].astype(np.int64), []
        for fleet in self.fleets:
            members = np.searchsorted(fleet.addresses, addresses)
            mine = fleet.addresses.take(members, mode="clip") == addresses
            dealt.append((members[mine], records.compress(mine)))
        if sum(len(members) for members, _ in dealt) < len(records):
            raise ValueError(f"agent {np.setdiff1d(addresses, self.addresses)[0]} does not live on this host")
        return dealt

    def close(self, awards: bytes) -> tuple[bytes, Books]:
        """End the slot with an award for every agent. Returns the READING packet and the private books.

        Repeating the last slot's awards returns the same again.
        """
        records = _newest(decode(awards))
        slot = int(records["slot"][0])
        if slot == self._slot - 1 and self._closed is not None:
            return self._closed
        if not np.array_equal(records["address"], self.addresses):
            raise ValueError(f"slot {slot} needs an award for each agent of this host, and for no other")
        for boxes, (members, mine) in zip(self.begin(slot), self._deal(records), strict=True):
            boxes.return_to(members, mine["round"])

        readings = blank(Type.READING, self.addresses, slot, self.horizon.slots - slot, records["round"])
        books = []
        for fleet, rows in zip(self.fleets, self._rows, strict=True):
            applied = fleet.close()
            readings["p_kw"][rows], readings["q_kvar"][rows] = applied.p_kw, applied.q_kvar
            books.append(applied.books)
        self._slot, self._mailboxes = slot + 1, None
        self._closed = encode(readings), Books.join(books)
        return self._closed

    def state(self) -> dict[int, Floats]:
        """By address, all that the specs do not give. Take it between slots."""
        states: dict[int, Floats] = {}
        for fleet in self.fleets:
            states.update(zip(fleet.addresses.tolist(), fleet.state(), strict=True))
        return dict(sorted(states.items()))

    def restore(self, slot: int, state: dict[int, Floats]) -> None:
        """Return, from any point of the day, to where `state` was taken before `slot`."""
        for fleet in self.fleets:
            fleet.restore(slot, [np.array(state[address], float) for address in fleet.addresses.tolist()])
        self._slot, self._mailboxes, self._closed = slot, None, None

    def convex_problems(self) -> list[ConvexAgents]:
        """The current slot's problem of each fleet, in cvxpy."""
        self.begin(self._slot)
        return [fleet.convex() for fleet in self.fleets]

    def planned_welfare(self) -> tuple[float, float]:
        """Welfare and supply cost for the rest of the day, in currency, of the plans last offered."""
        self.begin(self._slot)
        parts = [fleet.planned_welfare() for fleet in self.fleets]
        return sum(welfare for welfare, _ in parts), sum(cost for _, cost in parts)


def _newest(records: Records) -> Records:
    """Each agent's message of the highest round, in address order."""
    addresses = records["address"]
    if (addresses[1:] > addresses[:-1]).all():
        return records
    order = np.lexsort((records["round"], addresses))
    return records[order[np.append(addresses[order][1:] != addresses[order][:-1], True)]]


def _build_fleets(specs: dict[int, AgentSpec], horizon: Horizon) -> tuple[list[Fleet], dict[str, int]]:
    def of(*kinds: type) -> dict[int, Any]:
        return {address: specs[address] for address in sorted(specs) if isinstance(specs[address], kinds)}

    fleets: list[Fleet] = []
    census = {"households": 0, "appliances": 0}
    if suppliers := of(SubstationSpec, GeneratorSpec):
        fleets.append(SupplierFleet(suppliers, horizon))
    if aggregators := of(AggregatorSpec):
        appliances = AggregatorFleet(aggregators, horizon)
        census["households"] = sum(spec.households for spec in aggregators.values())
        census["appliances"] = int(appliances.population.stock_owned.sum())
        if heated := {
            address: spec for address, spec in aggregators.items() if spec.thermal and spec.households
        }:
            from agents.devices.thermal import ThermalFleet

            thermal = ThermalFleet(heated, horizon)
            census["appliances"] += thermal.device_count
            fleets.append(HeatedFleet(appliances, thermal))
        else:
            fleets.append(appliances)
    if storage := of(StorageSpec):
        from agents.devices.storage import StorageFleet

        fleets.append(StorageFleet(storage, horizon))
    if custom := of(CustomSpec):
        from agents.devices.custom import CustomFleet

        fleets.append(CustomFleet(custom, horizon))
    return fleets, census


def compile_kernels() -> None:
    """Fill numba's cache, so that processes started afterwards compile nothing."""
    horizon = Horizon(slots=3, slot_hours=1.0)
    host = Host(one_of_each(horizon), horizon)
    signals = blank(Type.SIGNAL, host.addresses, 0, horizon.slots, 1)
    signals["active"], signals["stiffness"], signals["wants_slope"] = 1.0, 1.0, True
    host.answer(encode(signals))
    host.close(encode(blank(Type.AWARD, host.addresses, 0, horizon.slots, 1)))
