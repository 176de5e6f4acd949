"""Each agent's latest offer, and how long the operator waits for a newer one."""

from dataclasses import dataclass, field, replace

import numpy as np

from feedermarket.dno.roster import Roster
from feedermarket.messages.arrays import Bools, Floats, Ints, Records
from feedermarket.messages.records import NO_OFFER, REACTIVE, RISKY, answered

PATIENCE = 3
"""An agent that misses this many rounds in a row is taken to keep its last offer at any price.
Once agents have come back from silences in the slot, the operator waits this many times the longest."""

_OF_PORTS = ("drift", "steepest", "slope", "turn_rad")
_OF_OUTPUTS = ("output", "slope", "unbounded", "lowest", "highest")


@dataclass(frozen=True)
class Offers:
    p_kw: Floats
    q_kvar: Floats
    risky_kw: Floats
    """The part of `p_kw` above the bottom of a renewable band."""
    distance: Floats
    heard: Ints
    """The round that the offer answers."""
    missed: Ints
    """Rounds since then."""
    price: Floats
    """Slots by ports: the prices that it answers."""
    schedules: dict[str, Floats] = field(default_factory=dict)
    """The messages' other fields that have come so far, with a row for each of the schedulers' ports."""
    outputs: dict[str, Floats] = field(default_factory=dict)
    """The same with a row for each output."""
    patience: int = PATIENCE

    @staticmethod
    def opening(p_kw: Floats, q_kvar: Floats, risky_kw: Floats, price: Floats) -> "Offers":
        """What stands before anyone has answered in a slot."""
        count = len(p_kw)
        missed = np.zeros(count, np.int64)
        return Offers(p_kw, q_kvar, risky_kw, np.zeros(count), missed + NO_OFFER, missed, price)

    @property
    def responsive(self) -> Bools:
        return (self.heard != NO_OFFER) & (self.missed < self.patience)

    @property
    def awaited(self) -> Bools:
        """The agents that missed the latest prices, but may still answer."""
        return (self.missed > 0) & (self.missed < self.patience)

    def expected_kw(self, roster: Roster) -> Floats:
        """Agents by steps: the power at which the market is balanced."""
        return self.p_kw - (self.risky_kw - roster.states.expected(self.risky_kw))

    def at_ports(self, roster: Roster) -> Floats:
        return roster.port_power(self.p_kw, self.q_kvar, self.risky_kw)

    def updated(self, roster: Roster, asked: Bools, arrived: list[Records], price: Floats) -> "Offers":
        fresh = answered(arrived, roster.size)
        p_kw, q_kvar, risky_kw = self.p_kw.copy(), self.q_kvar.copy(), self.risky_kw.copy()
        distance, heard = self.distance.copy(), self.heard.copy()
        schedules, outputs = (
            {} if fresh.all() else {name: values.copy() for name, values in before.items()}
            for before in (self.schedules, self.outputs)
        )
        for records in arrived:
            address = records["address"].astype(np.int64)
            places = roster.first_place[address, None] + np.arange(records["width"][0])
            distance[address], heard[address] = records["distance"], records["round"]
            if "output" in (records.dtype.names or ()):
                role = roster.output_role[places, None]
                p_kw[address], q_kvar[address], risky_kw[address] = (
                    (records["output"] * counts).sum(axis=1)
                    for counts in (role != REACTIVE, role == REACTIVE, role == RISKY)
                )
                q_kvar[address] += roster.agent_kvar_per_kw[address, None] * p_kw[address]
                _enter(records, _OF_OUTPUTS, places, outputs, len(roster.output_agent))
            else:
                p_kw[address], q_kvar[address] = records["p_kw"], records["q_kvar"]
                _enter(records, _OF_PORTS, places, schedules, len(roster.schedulers))
        return replace(
            self,
            p_kw=p_kw,
            q_kvar=q_kvar,
            risky_kw=risky_kw,
            distance=distance,
            heard=heard,
            missed=np.where(fresh, 0, self.missed + asked),
            price=np.where(fresh[roster.port_agent], price, self.price),
            schedules=schedules,
            outputs=outputs,
            patience=max(self.patience, PATIENCE * int(self.missed[fresh].max(initial=0))),
        )


def _enter(
    records: Records, names: tuple[str, ...], places: Ints, into: dict[str, Floats], rows: int
) -> None:
    for name in set(names).intersection(records.dtype.names or ()):
        values = records[name].reshape(len(records), -1, records[name].shape[-1])
        if name not in into:
            into[name] = np.zeros((rows, values.shape[2]), values.dtype)
        into[name][places] = values
