"""The appliances of a fleet of aggregators through the day: what they have used, and what they plan."""

from dataclasses import dataclass

import numpy as np

from feedermarket.agents.aggregators.elastic_kernel import (
    add_utility_rates,
    answer_after_windows,
    answer_in_windows,
)
from feedermarket.agents.aggregators.kinds import power_bounds
from feedermarket.agents.aggregators.population import Population, totals
from feedermarket.agents.aggregators.shiftable_kernel import answer_shiftable
from feedermarket.agents.aggregators.utility import satisfactions
from feedermarket.kernels import kernel
from feedermarket.messages.arrays import Bools, Floats, Ints, Records
from feedermarket.messages.units import KW_PER_MW

ROUNDING_KWH = 1e-10
"""An appliance this close to an energy bound has reached it."""


@dataclass(frozen=True)
class Sums:
    """What the kernels add up, with a row for each member that is asked."""

    load_kw: Floats
    distance: Floats
    steepest: Floats
    slope: Floats
    drift: Floats

    @classmethod
    def zeros(cls, rows: int, horizon: int, wants_slope: bool = False) -> "Sums":
        slope = np.zeros((rows, horizon * (horizon + 1) // 2 if wants_slope else 0))
        load_kw, steepest, drift = np.zeros((3, rows, horizon))
        return cls(load_kw, np.zeros(rows), steepest, slope, drift)


def ranges(starts: Ints, stops: Ints) -> tuple[Ints, Ints]:
    """The ranges from `starts` to `stops`, end to end: which range each element is of, and its value."""
    lengths = stops - starts
    which = np.repeat(np.arange(len(lengths)), lengths)
    return which, np.arange(len(which)) + (stops - lengths.cumsum())[which]


def spans_of(member: Ints, members: int) -> Ints:
    """Where each member starts and stops in an ascending array of members."""
    edges = np.searchsorted(member, np.arange(members + 1, dtype=member.dtype))
    return np.column_stack((edges[:-1], edges[1:]))


class Appliances:
    """What the three types share. `live` lists those that have something left to decide in their window."""

    def __init__(self, population: Population, table: Records) -> None:
        self.table = table
        self.kinds = population.kinds
        self.members = population.members
        self.hours = population.horizon.slot_hours
        self.used_kwh = np.zeros(len(table))
        """Energy used inside the window, by types 1 and 2."""
        self.slot = 0
        self.live = np.zeros(0, np.int64)
        self.spans = np.zeros((self.members, 2), np.int64)

    def begin(self, slot: int, known_until: Ints) -> None:
        """Start a slot in which each member knows of the appliances that wake by `known_until`."""
        self.slot = slot
        self.live = self.pending(slot, known_until)
        self.spans = spans_of(self.table["member"][self.live], self.members)

    def pending(self, slot: int, known_until: Ints) -> Ints:
        known = self.table["wake"] <= known_until[self.table["member"]]
        return np.flatnonzero(known & (self.table["end"] > slot))

    def carried(self, slot: int) -> Ints:
        """The appliances whose used energy matters from this slot on."""
        started = np.flatnonzero((self.table["wake"] < slot) & (self.table["end"] > slot))
        return started[self.of_kind("type", started) != 3]

    def of_kind(self, field: str, chosen: Ints) -> Floats:
        return self.kinds.table[field][self.table["kind"][chosen]]

    def windows(self, chosen: Ints, slot: int) -> tuple[Ints, Ints]:
        """What is left of the windows, slot by slot: the appliance's place in `chosen`, and the slot."""
        return ranges(np.maximum(self.table["wake"][chosen], slot), self.table["end"][chosen])

    def bounds(self, appliance: Ints, when: Ints) -> tuple[Floats, Floats, Floats]:
        """e_min, the nominal run and e_max of the given appliances in the given slots of their windows."""
        kind = self.table["kind"][appliance]
        shares = {
            field: self.kinds.table[field][kind] for field in ("run_slots", "least_share", "most_share")
        }
        age = when - self.table["wake"][appliance]
        return power_bounds(
            shares, self.kinds.nominal_kw[kind, when], self.table["window_slots"][appliance], age
        )

    def by_member(self, chosen: Ints, values: Floats) -> Floats:
        return totals(self.table["member"][chosen], values, self.members)

    def unmet_kwh(self) -> Floats:
        """Energy short of the catalogue's E_min, in the windows that the current slot has closed."""
        ended = self.live[self.table["end"][self.live] == self.slot + 1]
        short_kwh = self.of_kind("least_kwh", ended) - self.used_kwh[ended]
        cut = self.table["least_kwh"][ended] < self.of_kind("least_kwh", ended) - ROUNDING_KWH
        return self.by_member(ended, np.maximum(short_kwh, 0.0) * cut)


class Shiftable(Appliances):
    """Type 1. An appliance's anchor and plan for slot h of its window are at `origin + h`."""

    def __init__(self, population: Population) -> None:
        super().__init__(population, population.shiftable)
        lengths = (self.table["end"] - self.table["wake"]).astype(np.int64)
        self.origin = lengths.cumsum() - self.table["end"]
        self.anchor_kw = np.zeros(lengths.sum())
        self.plan_kw = np.zeros(lengths.sum())

    def pending(self, slot: int, known_until: Ints) -> Ints:
        waiting = super().pending(slot, known_until)
        return waiting[~self._full(waiting)]

    def _full(self, chosen: Ints) -> Bools:
        used_kwh = self.used_kwh[chosen]
        return (used_kwh > 0) & (used_kwh >= self.of_kind("most_kwh", chosen) - ROUNDING_KWH)

    def stored(self, chosen: Ints, slot: int) -> tuple[Ints, Ints]:
        """What is left of the windows, slot by slot: the appliance, and its place in anchors and plans."""
        which, when = self.windows(chosen, slot)
        return chosen[which], self.origin[chosen][which] + when

    def admit(self, known_before: Ints) -> None:
        """Give their nominal run to the live appliances that were not known before this slot."""
        new = self.live[self.table["wake"][self.live] > known_before[self.table["member"][self.live]]]
        appliance, place = self.stored(new, self.slot)
        self.plan_kw[place] = self.bounds(appliance, place - self.origin[appliance])[1]

    def answer(self, members: Ints, prices: Floats, stiffness: Floats, sums: Sums) -> None:
        answer_shiftable(
            self.table,
            self.kinds.table,
            self.kinds.nominal_kw,
            self.used_kwh,
            self.origin,
            self.anchor_kw,
            self.plan_kw,
            self.live,
            self.spans[members],
            self.slot,
            self.hours,
            prices,
            stiffness,
            sums.load_kw,
            sums.distance,
            sums.steepest,
            sums.slope,
            sums.drift,
        )

    def settle(self, members: Ints) -> None:
        _copy(
            self.table, self.origin, self.live, self.spans[members], self.slot, self.plan_kw, self.anchor_kw
        )

    def recall(self, members: Ints) -> None:
        _copy(
            self.table, self.origin, self.live, self.spans[members], self.slot, self.anchor_kw, self.plan_kw
        )

    def planned_kw(self, horizon: int) -> Floats:
        """Each member's load under the latest plans."""
        appliance, place = self.stored(self.live, self.slot)
        cell = (
            self.table["member"][appliance] * np.int64(horizon) + place - self.origin[appliance] - self.slot
        )
        return totals(cell, self.plan_kw[place], self.members * horizon).reshape(self.members, horizon)

    def planned_utility(self) -> Floats:
        which, when = self.windows(self.live, self.slot)
        planned_kw = totals(which, self.plan_kw[self.origin[self.live][which] + when], len(self.live))
        return self._utility(self.live, self.used_kwh[self.live] + self.hours * planned_kw)

    def _utility(self, chosen: Ints, energy_kwh: Floats) -> Floats:
        surplus_kwh = np.maximum(energy_kwh - self.table["least_kwh"][chosen], 0.0)
        worth = self.table["kappa"][chosen] * satisfactions(surplus_kwh, self.of_kind("saturation", chosen))
        return self.by_member(chosen, worth) / KW_PER_MW

    def close(self) -> tuple[Floats, Floats]:
        """Apply the slot. Returns each member's load, and the utility of its appliances that finish."""
        awake = self.live[self.table["wake"][self.live] <= self.slot]
        power_kw = self.plan_kw[self.origin[awake] + self.slot]
        self.used_kwh[awake] += self.hours * power_kw
        done = awake[(self.table["end"][awake] == self.slot + 1) | self._full(awake)]
        return self.by_member(awake, power_kw), self._utility(done, self.used_kwh[done])


class Elastic(Appliances):
    """Types 2 and 3. They keep no plan: it follows from the prices."""

    def __init__(self, population: Population) -> None:
        super().__init__(population, population.elastic)
        self.all_spans = spans_of(self.table["member"], self.members)

    def answer(
        self, members: Ints, prices: Floats, priced_until: Ints, sums: Sums, recorded_slots: int = 0
    ) -> Floats:
        """Add the members' answers to `sums`, and return the first slots of every appliance's plan."""
        plans_kw = np.zeros((len(self.table), recorded_slots))
        into = (prices, priced_until, sums.load_kw, sums.steepest, sums.slope, plans_kw)
        kinds = self.kinds
        answer_in_windows(
            self.table,
            kinds.table,
            kinds.nominal_kw,
            kinds.preference,
            self.used_kwh,
            self.live,
            self.spans[members],
            self.slot,
            self.hours,
            *into,
        )
        answer_after_windows(self.table, kinds.table, self.all_spans[members], self.slot, *into)
        return plans_kw

    def utility(self, plans_kw: Floats) -> Floats:
        rates, kinds = np.zeros(self.members), self.kinds
        add_utility_rates(
            self.table, kinds.table, kinds.nominal_kw, kinds.preference, self.slot, plans_kw, rates
        )
        return rates * self.hours / KW_PER_MW

    def close(self, power_kw: Floats) -> tuple[Floats, Floats]:
        """Apply each appliance's power for the slot. Returns each member's load and utility."""
        bounded = self.live[self.of_kind("type", self.live) == 2]
        self.used_kwh[bounded] += self.hours * power_kw[bounded]
        return totals(self.table["member"], power_kw, self.members), self.utility(power_kw.reshape(-1, 1))


@kernel
def _copy(
    table: Records, origin: Ints, live: Ints, spans: Ints, slot: int, source: Floats, to: Floats
) -> None:
    for row in range(len(spans)):
        for place in range(spans[row, 0], spans[row, 1]):
            index = live[place]
            for when in range(max(table[index]["wake"], slot), table[index]["end"]):
                to[origin[index] + when] = source[origin[index] + when]
