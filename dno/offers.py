"""Each agent's latest offer, and how long the operator waits for a newer one."""

from dataclasses import dataclass, replace

import numpy as np

from feedermarket.dno.roster import Roster
from feedermarket.messages.arrays import Bools, Floats, Ints, Records
from feedermarket.messages.records import ACTIVE, NO_OFFER, REACTIVE, RENEWABLE, answered

PATIENCE = 3
"""An agent that misses this many rounds in a row is taken to keep its last offer at any price.
Once agents have come back from silences in the slot, the operator waits this many times the longest."""


@dataclass(frozen=True)
class Offers:
    """Scheduler and supplier fields follow the roster's order of each."""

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
    def opening(p_kw: Floats, q_kvar: Floats, renewable_kw: Floats, price: Floats) -> "Offers":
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
        by_type: dict[str, Records] = {}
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
            if name not in by_type:
                before = getattr(self, name)
                start = np.zeros(count, raw) if before is None or fresh.all() else before.view(raw).copy()
                by_type[name] = start.view(records.dtype)
            by_type[name].view(raw)[roster.place[address]] = records.view(raw)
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
            **by_type,
        )
