"""The appliances of a fleet of aggregators from slot to slot: what they have used, and what they plan."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from feedermarket.agents.aggregators.cells import (
    CELL,
    TIMES,
    USE,
    apply_slot,
    carry_plans,
    fill_cells,
    find_uses,
    is_full,
)
from feedermarket.agents.aggregators.elastic_kernel import answer_in_windows
from feedermarket.agents.aggregators.kinds import Steps
from feedermarket.agents.aggregators.population import APPLIANCE, Population, totals
from feedermarket.agents.aggregators.shiftable_kernel import answer_shiftable
from feedermarket.agents.aggregators.tariff_kernel import fill_cheapest_first
from feedermarket.agents.aggregators.uncoupled_kernel import answer_after_windows
from feedermarket.agents.aggregators.utility import satisfactions
from feedermarket.messages.arrays import Bools, Floats, Ints, Records
from feedermarket.messages.horizon import Window
from feedermarket.messages.units import KW_PER_MW


@dataclass(frozen=True)
class Sums:
    """What the kernels add up, with a row for each member that is asked."""

    load_kw: Floats
    dual_residual: Floats
    steepest: Floats
    slope: Floats
    drift: Floats

    @classmethod
    def zeros(cls, rows: int, horizon: int, wants_slope: bool = False) -> "Sums":
        slope = np.zeros((rows, horizon * (horizon + 1) // 2 if wants_slope else 0))
        load_kw, steepest, drift = np.zeros((3, rows, horizon))
        return cls(load_kw, np.zeros(rows), steepest, slope, drift)


class Uncoupled(NamedTuple):
    """What the kernels of `uncoupled_kernel` add up."""

    load_kw: Floats
    falling: Floats
    utility: Floats

    @classmethod
    def zeros(cls, rows: int, horizon: int, wants_utility: bool) -> "Uncoupled":
        return cls(*(np.zeros((rows, columns)) for columns in (horizon, horizon, horizon * wants_utility)))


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
    """What the three types share. `table` has those of the days at hand, and `uses` index `cells`."""

    def __init__(self, population: Population, on_tariff: bool = False) -> None:
        self._on_tariff = on_tariff
        self.kinds = population.kinds.table
        self.members = population.members
        self.hours = population.horizon.slot_hours
        self.table = np.zeros(0, APPLIANCE)
        self.window = Window(np.zeros(1, np.int64), self.hours)
        self.cells, self.plan_kw = np.zeros(0, CELL), np.zeros(0)
        self._arrays = [(self.cells, np.zeros((2, 0)))] * 2

    def renew(self, drawn: list[Records], slot: int) -> None:
        """Take in new appliances, and drop those that are done."""
        # Numpy copies opaque bytes at once, and records field by field.
        parts = [part.view(f"V{APPLIANCE.itemsize}") for part in (self.table, *drawn)]
        table = np.concatenate(parts).view(APPLIANCE)
        kept = np.flatnonzero(table["until"] > slot)
        self.table = table.take(kept[self._order(table, kept)])
        self.times = self.table[list(TIMES.names or ())].astype(TIMES)
        self._listing = np.empty(len(kept), USE)
        self.all_spans = spans_of(self.times["member"], self.members)

    def _order(self, table: Records, kept: Ints) -> Ints:
        """By member, and within one such that it does not depend on when its days were drawn."""
        return np.argsort(table["stock"][kept], kind="stable")

    def lay_out(
        self, steps: Steps, known_until: Ints, today: Ints, woken: Ints, priced_until: Ints | None = None
    ) -> None:
        """Move on to a window in which each member knows of the appliances that wake by `known_until`.

        Those that woke by `priced_until` bring their plans, and the others make their nominal run.
        """
        window, table, kinds = steps.window, self.table, self.kinds
        self.slot = window.slots.start
        uses, step_of = self._listing, np.repeat(np.arange(len(window)), window.lengths)
        count, cell_count = find_uses(
            table, self.times, kinds, self.slot, step_of, known_until, today, woken, uses
        )
        self.uses = uses = uses[:count]
        cells, plan_kw, anchor_kw = self._other_arrays(cell_count)
        series = steps.nominal_kw, steps.preference
        fill_cells(table, kinds, uses, window.edges, self.hours, *series, self._on_tariff, cells, plan_kw)
        if priced_until is None:
            priced_until = np.full(self.members, -1)
        sources = np.searchsorted(self.window.edges, window.edges, "right") - 1
        old = len(self.window), self.cells, self.plan_kw
        carry_plans(table, kinds, uses, priced_until, sources, *old, cells, plan_kw)
        anchor_kw[:] = plan_kw
        self.window, self.cells, self.plan_kw, self.anchor_kw = window, cells, plan_kw, anchor_kw
        self.lengths = window.lengths.astype(float)
        self._roots = np.sqrt(self.lengths)
        self.spans = spans_of(uses["member"], self.members)

    def _other_arrays(self, count: int) -> tuple[Records, Floats, Floats]:
        """Cells, plan and anchor. Two sets take turns, since fresh memory is slow to map."""
        self._arrays.reverse()
        if len(self._arrays[0][0]) < count:
            self._arrays[0] = np.empty(2 * count, CELL), np.empty((2, 2 * count))
        cells, powers = self._arrays[0]
        return cells[:count], powers[0, :count], powers[1, :count]

    def move_anchor(self, members: Ints) -> None:
        np.copyto(self.anchor_kw, self.plan_kw, where=self._cells_of(members))

    def recall(self, members: Ints) -> None:
        np.copyto(self.plan_kw, self.anchor_kw, where=self._cells_of(members))

    def _cells_of(self, members: Ints) -> Bools | bool:
        if len(members) == self.members:
            return True
        first = np.append(self.uses["cell"], len(self.cells))[self.spans]
        return np.repeat(np.bincount(members, minlength=self.members) > 0, first[:, 1] - first[:, 0])

    def listed(self, chosen: Ints, count: str = "steps") -> tuple[Ints, Ints, Ints]:
        """For each cell that the field `count` counts: its use's place in `chosen`, itself and its step."""
        first = self.uses["cell"][chosen]
        which, cell = ranges(first, first + self.uses[count][chosen])
        return which, cell, cell + (self.uses["step"][chosen] - first)[which]

    def of_kind(self, field: str, rows: Ints) -> Floats:
        return self.kinds[field][self.table["kind"][rows]]

    def by_member(self, chosen: Ints, values: Floats) -> Floats:
        return totals(self.uses["member"][chosen], values, self.members)

    def planned_kw(self) -> Floats:
        """Each member's load under the latest plans."""
        which, cell, step = self.listed(np.arange(len(self.uses)))
        place = self.uses["member"][which] * np.int64(len(self.window)) + step
        return totals(place, self.plan_kw[cell], self.members * len(self.window)).reshape(self.members, -1)

    def close(self) -> tuple[Floats, Floats, Floats, Floats]:
        """Apply the slot. Returns each member's load, utility, cost of delay, and energy short of E_min."""
        load_kw, worth, delay, unmet_kwh = sums = np.zeros((4, self.members))
        apply_slot(self.table, self.kinds, self.uses, self.cells, self.plan_kw, self.slot, self.hours, *sums)
        return load_kw, worth / KW_PER_MW, delay / KW_PER_MW, unmet_kwh

    def deferred(self, prices: Floats) -> tuple[Floats, Floats]:
        """After `close`: the energy that each member's unfinished appliances plan, and its net value.

        That is its utility less its cost, in which a tail pays the window's mean price.
        """
        awake = np.flatnonzero(self.uses["step"] == 0)
        waiting = awake[self._unfinished(self.uses["row"][awake])]
        which, cell, step = self.listed(waiting, "cells")
        hours = np.concatenate(([0.0], self.window.hours[1:], [self.hours]))[step]
        use, energy_kwh = waiting[which], hours * self.plan_kw[cell]
        mean_prices = (prices * self.lengths).sum(axis=1) / self.lengths.sum()
        paid = energy_kwh * np.column_stack((prices, mean_prices))[self.uses["member"][use], step]
        value = self._utility(waiting, which, cell, hours) - self.by_member(use, paid) / KW_PER_MW
        return self.by_member(use, energy_kwh), value

    def _unfinished(self, rows: Ints) -> Bools:
        return (self.table["end"][rows] > self.slot + 1) & (self.of_kind("type", rows) != 3)

    def _utility(self, chosen: Ints, which: Ints, cell: Ints, hours: Floats) -> Floats:
        """Each member's utility still to be booked, if cells as `listed` keep their plans for `hours`."""
        raise NotImplementedError


class Shiftable(Appliances):
    """Type 1."""

    def answer(
        self, members: Ints, prices: Floats, priced_until: Ints, proximal_weight: Floats, sums: Sums
    ) -> None:
        plans = self.uses, self.cells, self.spans[members], self.anchor_kw, self.plan_kw
        into = sums.load_kw, sums.dual_residual, sums.steepest, sums.slope, sums.drift
        answer_shiftable(
            *plans, self.lengths, self._roots, self.hours, prices, priced_until, proximal_weight, *into
        )

    def answer_tariffs(self, tariffs: Floats, priced_until: Ints) -> None:
        """For every member."""
        plans = self.uses, self.cells, self.plan_kw
        fill_cheapest_first(*plans, self.lengths, self.hours, tariffs, priced_until)

    def planned_utility(self) -> Floats:
        every = np.arange(len(self.uses))
        which, cell, step = self.listed(every, "cells")
        return self._utility(every, which, cell, np.append(self.window.hours, self.hours)[step])

    def _unfinished(self, rows: Ints) -> Bools:
        return super()._unfinished(rows) & ~is_full(
            self.table["used_kwh"][rows], self.of_kind("most_kwh", rows)
        )

    def _utility(self, chosen: Ints, which: Ints, cell: Ints, hours: Floats) -> Floats:
        planned_kwh = totals(which, hours * self.plan_kw[cell], len(chosen))
        table = self.table.take(self.uses["row"][chosen])
        surplus_kwh = np.maximum(table["used_kwh"] + planned_kwh - table["least_kwh"], 0.0)
        worth = self.uses["kappa"][chosen] * satisfactions(surplus_kwh, self.uses["saturation"][chosen])
        delay = hours * self.cells["delay"][cell] * (self.plan_kw[cell] - self.cells["run_kw"][cell])
        return self.by_member(chosen, worth - totals(which, delay, len(chosen))) / KW_PER_MW


class Elastic(Appliances):
    """Types 2 and 3. Their anchor pulls on nothing, and is only a plan to return to."""

    def _order(self, table: Records, kept: Ints) -> Ints:
        return np.lexsort((table["stock"][kept], -table["outside_kappa"][kept], table["member"][kept]))

    def answer(self, members: Ints, prices: Floats, priced_until: Ints, sums: Sums) -> None:
        """Inside the windows."""
        plans = self.uses, self.cells, self.spans[members], self.plan_kw
        into = sums.load_kw, sums.steepest, sums.slope
        answer_in_windows(*plans, self.lengths, self._roots, self.hours, prices, priced_until, *into)

    def answer_later(self, members: Ints, prices: Floats, priced_until: Ints, into: Uncoupled) -> None:
        """After them."""
        spans, edges = self.all_spans[members], self.window.edges
        answer_after_windows(self.table, self.kinds, spans, edges, prices, priced_until, *into)

    def planned_utility(self) -> Floats:
        every = np.arange(len(self.uses))
        which, cell, step = self.listed(every)
        return self._utility(every, which, cell, self.window.hours[step])

    def _utility(self, chosen: Ints, which: Ints, cell: Ints, hours: Floats) -> Floats:
        use, cells = chosen[which], self.cells.take(cell)
        above_kw = (self.plan_kw[cell] - cells["least_kw"]) / cells["share"]
        rate = cells["share"] * cells["kappa"] * satisfactions(above_kw, self.uses["saturation"][use])
        return self.by_member(use, hours * rate) / KW_PER_MW
