"""What the operator knows of its agents: their registrations and their latest offers."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array

from feedermarket.messages.arrays import Bools, Floats, Ints, Records
from feedermarket.messages.records import ACTIVE, NO_OFFER, REACTIVE, RENEWABLE, answered

PATIENCE = 3
"""An agent that misses this many rounds in a row is taken to keep its last offer at any price.
Once agents have come back from silences in the slot, the operator waits this many times the longest."""


class Roster:
    """The agents, and their *ports*: the directions in which they can move power.

    A scheduler has one port, at its power factor. A supplier has an active and a reactive one.
    Arrays over ports are slots by ports: the schedulers, then two for each supplier.
    """

    def __init__(self, bus_count: int, buses: Ints, registrations: list[Records]) -> None:
        records = np.concatenate(registrations)
        self.records = records[np.argsort(records["address"])]
        self.buses, self.size = buses, len(buses)
        self.rated_kw = self.records["rated_kw"]
        self.schedulers = np.flatnonzero(~self.records["supplier"])
        suppliers = np.flatnonzero(self.records["supplier"])
        self.suppliers = suppliers[np.argsort(-self.rated_kw[suppliers].sum(axis=1), kind="stable")]
        """Largest first."""
        self.place = np.empty(self.size, np.int64)
        """By address, the index among the schedulers or among the suppliers."""
        for group in (self.schedulers, self.suppliers):
            self.place[group] = np.arange(len(group))

        count = len(self.schedulers)
        self.port_agent = np.concatenate([self.schedulers, np.repeat(self.suppliers, 2)])
        self.port_bus = buses[self.port_agent].astype(np.int64)
        ratios = self.records["kvar_per_kw"][self.schedulers]
        self.port_direction = np.vstack(
            [np.column_stack([np.ones(count), ratios]), np.tile(np.eye(2), (len(suppliers), 1))]
        )
        self.ramp_port: Ints = (
            count + (2 * np.arange(len(suppliers))[:, None] + np.array([0, 1, 0], np.int64)).ravel()
        )
        """By supplier and output, flattened, the port that the output uses."""
        self._agents_to_buses = csr_array(
            (np.ones(self.size), (buses, np.arange(self.size))), shape=(bus_count, self.size)
        )
        ports = len(self.port_bus)
        places = ((2 * self.port_bus[:, None] + [0, 1]).ravel(), np.repeat(np.arange(ports), 2))
        self._ports_to_buses = csr_array((self.port_direction.ravel(), places), shape=(2 * bus_count, ports))

    def injection(self, p_kw: Floats, q_kvar: Floats) -> Floats:
        """From agents by slots to buses by (kW, kvar) by slots."""
        return np.stack([self._agents_to_buses @ p_kw, self._agents_to_buses @ q_kvar], axis=1)

    def port_injection(self, amounts: Floats) -> Floats:
        return (self._ports_to_buses @ amounts.T).reshape(-1, 2, len(amounts))

    def at_ports(self, by_bus: Floats) -> Floats:
        """From (..., buses, 2) to (..., ports). This is where an aggregator's ρ = λ + γ tan φ arises."""
        active, reactive = (by_bus[..., power].take(self.port_bus, axis=-1) for power in (0, 1))
        return active * self.port_direction[:, 0] + reactive * self.port_direction[:, 1]

    def port_prices(self, prices: Floats) -> Floats:
        """From buses by (λ, γ) by slots to slots by ports."""
        return self.at_ports(prices.transpose(2, 0, 1))


@dataclass(frozen=True)
class Offers:
    """Each agent's latest offer. Scheduler and supplier fields follow the roster's order of each."""

    p_kw: Floats
    q_kvar: Floats
    renewable_kw: Floats
    distance: Floats
    heard: Ints
    """The round that the offer answers."""
    missed: Ints
    """Rounds since then."""
    price: Floats
    """Slots by ports: the prices that it answers."""
    schedules: Records | None = None
    outputs: Records | None = None
    patience: int = PATIENCE

    @staticmethod
    def carried(p_kw: Floats, q_kvar: Floats, renewable_kw: Floats, price: Floats) -> "Offers":
        """What stands before anyone has answered in a slot."""
        count = len(p_kw)
        missed = np.zeros(count, np.int64)
        return Offers(p_kw, q_kvar, renewable_kw, np.zeros(count), missed + NO_OFFER, missed, price)

    @property
    def responsive(self) -> Bools:
        return (self.heard != NO_OFFER) & (self.missed < self.patience)

    @property
    def awaited(self) -> Bools:
        """The agents that missed the latest prices, but may still answer."""
        return (self.missed > 0) & (self.missed < self.patience)

    def updated(self, roster: Roster, asked: Bools, arrived: list[Records], price: Floats) -> "Offers":
        fresh = answered(arrived, roster.size)
        p_kw, q_kvar, renewable_kw = self.p_kw.copy(), self.q_kvar.copy(), self.renewable_kw.copy()
        distance, heard = self.distance.copy(), self.heard.copy()
        kept: dict[str, Records] = {}
        for records in arrived:
            address = records["address"].astype(np.int64)
            distance[address], heard[address] = records["distance"], records["round"]
            if "output" in (records.dtype.names or ()):
                output = records["output"]
                p_kw[address] = output[:, ACTIVE] + output[:, RENEWABLE]
                q_kvar[address], renewable_kw[address] = output[:, REACTIVE], output[:, RENEWABLE]
                name, count = "outputs", len(roster.suppliers)
            else:
                p_kw[address], q_kvar[address] = records["p_kw"], records["q_kvar"]
                name, count = "schedules", len(roster.schedulers)
            # As raw bytes, whole records copy many times faster than field by field.
            raw = np.dtype((np.void, records.itemsize))
            if name not in kept:
                before = getattr(self, name)
                start = np.zeros(count, raw) if before is None or fresh.all() else before.view(raw).copy()
                kept[name] = start.view(records.dtype)
            kept[name].view(raw)[roster.place[address]] = records.view(raw)
        return replace(
            self,
            p_kw=p_kw,
            q_kvar=q_kvar,
            renewable_kw=renewable_kw,
            distance=distance,
            heard=heard,
            missed=np.where(fresh, 0, self.missed + asked),
            price=np.where(fresh[roster.port_agent], price, self.price),
            patience=max(self.patience, PATIENCE * int(self.missed[fresh].max(initial=0))),
            **kept,
        )
