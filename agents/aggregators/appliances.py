"""A fleet's appliances from slot to slot: the energy that they have used, and their plans for the window.

A *use* is an appliance that has something left to decide, and a *cell* is one use in one step. If a use's own
window outlasts the steps, the rest is its *tail*: one more cell, which counts as a single slot.

The tail has no price. An answer leaves it the share of the remaining E_nom that running evenly would, so the
energy is neither crammed into the steps nor put off for free. Type 1 with a delay cost or a tariff takes the
earlier of two equal prices, so it leaves the tail only the part of E_min that the steps cannot hold.

A delay cost d charges d (h - h_last) for each MWh by which slot h exceeds the nominal run, whose last slot is
h_last. So moving energy later costs d an hour, and the nominal run costs nothing.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numba.extending import register_jitable

from feedermarket.agents.aggregators.answers import (
    answer_after_windows,
    answer_in_windows,
    answer_shiftable,
    answer_steady,
    fill_cheapest_first,
)
from feedermarket.agents.aggregators.population import APPLIANCE, Population, Steps, totals
from feedermarket.agents.aggregators.utility import satisfaction, satisfactions
from feedermarket.kernels import kernel
from feedermarket.messages.arrays import Bools, Floats, Ints, Records
from feedermarket.messages.horizon import Window
from feedermarket.messages.units import KW_PER_MW

ROUNDING_KWH = 1e-10
"""An appliance this close to an energy bound has reached it."""

TIMES = np.dtype([(field, "i4") for field in ("member", "kind", "stock", "wake", "end")])
"""The fields that every slot reads for all appliances. They are copied apart so that little memory is
read."""

USE = np.dtype(
    [
        ("row", "i4"),  # the appliance's row in the table of appliances
        ("member", "i4"),
        ("priced_from", "i4"),
        ("step", "i4"),  # the use's first step
        ("steps", "i4"),  # the number of cells without the tail
        ("cells", "i4"),  # the number of cells with the tail
        ("cell", "i8"),  # the index of the use's first cell
        ("kappa", "f8"),
        ("saturation", "f8"),
        ("rated_kw", "f8"),
        ("tail_kw", "f8"),  # the power that an answer leaves to the tail
        ("surplus_kwh", "f8"),  # the energy used so far and left to the tail, less E_min
        ("span_kwh", "f8"),  # E_max less E_min
        ("hint", "f8"),  # the last multiplier of type 2. It speeds up a search, and changes no result
    ]
)

CELL = np.dtype(
    [
        ("least_kw", "f8"),  # the step's means of e_min and e_max
        ("most_kw", "f8"),
        ("share", "f8"),  # the share of the step in which the appliance's window is open
        ("kappa", "f8"),  # κ(h)
        ("run_kw", "f8"),  # the step's mean of the nominal run
        ("delay", "f8"),  # d (h - h_last), per MWh
    ]
)

STOCK = np.dtype(
    [
        ("kind", "i8"),
        ("first", "i8"),  # the κ of the appliances that answer prices lie from `first` up to `stop`
        ("stop", "i8"),
        ("kappa", "f8"),  # the sum of κ over the appliances that answer prices
        ("others", "i8"),  # the number of appliances that answer no price
        ("others_kappa", "f8"),
    ]
)


@register_jitable
def _is_full(used_kwh: Any, most_kwh: Any) -> Any:
    """Return whether a type 1 appliance has reached E_max. It takes numbers or arrays."""
    return (used_kwh > 0) & (used_kwh >= most_kwh - ROUNDING_KWH)


@kernel
def _find_uses(
    table: Records,
    times: Records,
    kinds: Records,
    slot: int,
    step_of: Ints,
    known_until: Ints,
    today: Ints,
    woken: Ints,
    uses: Records,
) -> tuple[int, int]:
    """Fill `uses`, and return the numbers of uses and of cells. `step_of` is each slot's step in the window.

    It also adds to `woken` how many appliances of each stock have woken today.
    """
    count = cells = 0
    stop = slot + len(step_of)
    for row in range(len(table)):
        appliance = times[row]
        wake, end, kind = appliance["wake"], appliance["end"], kinds[appliance["kind"]]
        woken[appliance["stock"]] += (today[appliance["kind"], 0] <= wake) & (wake <= slot)
        if (end <= slot) | (wake > known_until[appliance["member"]]):
            continue
        if kind["type"] == 1 and _is_full(table[row]["used_kwh"], kind["most_kwh"]):
            continue
        use = uses[count]
        use["row"], use["member"], use["cell"] = row, appliance["member"], cells
        use["step"] = step_of[max(wake - slot, 0)]
        use["steps"] = step_of[min(end, stop) - slot - 1] - use["step"] + 1
        use["cells"] = use["steps"] + (end > stop and kind["type"] != 3)
        count, cells = count + 1, cells + use["cells"]
    return count, cells


@kernel
def _covered(duration: float, start: int, stop: int) -> float:
    """Return how many of the slots from `start` to `stop`, counted from waking, lie within `duration`."""
    start = max(start, 0)
    return min(max(duration - start, 0.0), stop - start)


@kernel
def _last_of_run(appliance: np.void, kind: np.void) -> float:
    """Return h_last, the last slot of the nominal run."""
    return min(appliance["wake"] + np.ceil(kind["run_slots"]), appliance["end"]) - 1


@kernel
def _fill_cells(
    table: Records,
    kinds: Records,
    uses: Records,
    edges: Ints,
    hours: float,
    nominal_kw: Floats,
    preference: Floats,
    on_tariff: bool,
    cells: Records,
    plan_kw: Floats,
) -> None:
    """Set the cells' bounds and the uses' remaining fields, and make the nominal run the plan."""
    step_count = len(edges) - 1
    for index in range(len(uses)):
        use = uses[index]
        appliance = table[use["row"]]
        row, wake, window_slots = appliance["kind"], appliance["wake"], appliance["window_slots"]
        kind = kinds[row]
        least_total = room_total = least_kw = most_kw = 0.0
        last = _last_of_run(appliance, kind)
        for offset in range(use["cells"]):
            step, cell = use["step"] + offset, cells[use["cell"] + offset]
            if step < step_count:
                stop, length = edges[step + 1], edges[step + 1] - edges[step]
                power_kw, liking = nominal_kw[row, step], preference[row, step]
                middle = (max(edges[step], wake) + min(stop, appliance["end"]) - 1) / 2
            else:
                stop, length, power_kw, liking = appliance["end"], 1, kind["nominal_kw"], 1.0
                middle = edges[step]
            share = _covered(window_slots, edges[step] - wake, stop - wake) / length
            run_kw = power_kw * _covered(kind["run_slots"], edges[step] - wake, stop - wake) / length
            least_kw, most_kw = kind["least_share"] * run_kw, kind["most_share"] * power_kw * share
            cell["least_kw"], cell["most_kw"] = least_kw, most_kw
            cell["share"], cell["kappa"] = share, appliance["kappa"] * liking
            cell["delay"] = kind["delay_cost"] * (middle - last)
            cell["run_kw"] = plan_kw[use["cell"] + offset] = run_kw
            least_total += length * least_kw
            room_total += length * (most_kw - least_kw)

        tail_kw = 0.0
        if use["cells"] > use["steps"] and (on_tariff or kind["delay_cost"] > 0):
            spare = least_total + room_total - (appliance["least_kwh"] - appliance["used_kwh"]) / hours
            tail_kw = min(max(most_kw - spare, least_kw), most_kw)
        elif use["cells"] > use["steps"]:
            wanted = (kind["nominal_kwh"] - appliance["used_kwh"]) / hours - least_total
            tail_kw = least_kw + _fill(wanted, room_total) * (most_kw - least_kw)
        use["priced_from"] = appliance["priced_from"]
        use["kappa"], use["saturation"] = appliance["kappa"], kind["saturation"]
        use["rated_kw"], use["tail_kw"], use["hint"] = kind["rated_kw"], tail_kw, 0.0
        use["surplus_kwh"] = appliance["used_kwh"] + hours * tail_kw - appliance["least_kwh"]
        use["span_kwh"] = kind["most_kwh"] - appliance["least_kwh"]


@kernel
def _fill(amount: float, room: float) -> float:
    return min(max(amount / room, 0.0), 1.0) if room > 0 else 0.0


@kernel
def _carry_plans(
    table: Records,
    kinds: Records,
    uses: Records,
    priced_until: Ints,
    sources: Ints,
    old_tail: int,
    old_cells: Records,
    old_kw: Floats,
    cells: Records,
    plan_kw: Floats,
) -> None:
    """Bring over the last window's plans, for the appliances that have answered a price.

    Each step lies inside the old step that `sources` names, or inside the old tail. It is filled as far
    between its bounds as the old one was, which keeps both the bounds and the energy.
    """
    for index in range(len(uses)):
        use = uses[index]
        appliance = table[use["row"]]
        if use["priced_from"] <= priced_until[use["member"]]:
            for offset in range(use["cells"]):
                source, place = sources[use["step"] + offset], use["cell"] + offset
                if source == old_tail and kinds[appliance["kind"]]["type"] == 3:
                    break
                old, power_kw = old_cells[appliance["origin"] + source], old_kw[appliance["origin"] + source]
                least_kw, most_kw = cells[place]["least_kw"], cells[place]["most_kw"]
                if least_kw != old["least_kw"] or most_kw != old["most_kw"]:
                    fill = _fill(power_kw - old["least_kw"], old["most_kw"] - old["least_kw"])
                    power_kw = least_kw + fill * (most_kw - least_kw)
                plan_kw[place] = power_kw
        appliance["origin"] = use["cell"] - use["step"]


@kernel
def _apply_slot(
    table: Records,
    kinds: Records,
    uses: Records,
    cells: Records,
    plan_kw: Floats,
    slot: int,
    hours: float,
    load_kw: Floats,
    worth: Floats,
    delay: Floats,
    unmet_kwh: Floats,
) -> None:
    """Apply the plans' first step, and add to each member's sums. `worth` and `delay` are in price x kWh."""
    for index in range(len(uses)):
        use = uses[index]
        if use["step"] > 0:
            continue
        appliance, cell, member = table[use["row"]], cells[use["cell"]], use["member"]
        kind, power_kw, ended = kinds[appliance["kind"]], plan_kw[use["cell"]], appliance["end"] == slot + 1
        appliance["used_kwh"] = used_kwh = appliance["used_kwh"] + hours * power_kw
        load_kw[member] += power_kw
        delay[member] += hours * cell["delay"] * (power_kw - cell["run_kw"])
        if kind["type"] != 1:
            above_kw = (power_kw - cell["least_kw"]) / cell["share"]
            worth[member] += hours * cell["share"] * cell["kappa"] * satisfaction(above_kw, use["saturation"])
        elif ended or _is_full(used_kwh, kind["most_kwh"]):
            surplus_kwh = max(used_kwh - appliance["least_kwh"], 0.0)
            worth[member] += use["kappa"] * satisfaction(surplus_kwh, use["saturation"])
            # The rest of the nominal run will book nothing, so its delay is booked now.
            early = max(_last_of_run(appliance, kind) - slot - 1, 0.0)
            delay[member] += hours * kind["delay_cost"] * kind["nominal_kw"] * early * (early + 1) / 2
        if ended and appliance["least_kwh"] < kind["least_kwh"] - ROUNDING_KWH:
            unmet_kwh[member] += max(kind["least_kwh"] - used_kwh, 0.0)


@dataclass(frozen=True)
class Sums:
    """The totals of the appliances that keep plans, with a row for each member that is asked."""

    load_kw: Floats
    dual_residual: Floats
    steepest: Floats
    slope: Floats
    drift: Floats

    @classmethod
    def zeros(cls, rows: int, step_count: int, wants_slope: bool = False) -> "Sums":
        slope = np.zeros((rows, step_count * (step_count + 1) // 2 if wants_slope else 0))
        load_kw, steepest, drift = np.zeros((3, rows, step_count))
        return cls(load_kw, np.zeros(rows), steepest, slope, drift)


class Uncoupled(NamedTuple):
    """The totals of the use that follows from each step's price alone, each as (members, steps)."""

    load_kw: Floats
    falling: Floats
    utility: Floats

    @classmethod
    def zeros(cls, rows: int, step_count: int, wants_utility: bool) -> "Uncoupled":
        return cls(
            *(np.zeros((rows, columns)) for columns in (step_count, step_count, step_count * wants_utility))
        )


def ranges(starts: Ints, stops: Ints) -> tuple[Ints, Ints]:
    """Lay the ranges from `starts` to `stops` end to end, and return each element's range and value."""
    lengths = stops - starts
    which = np.repeat(np.arange(len(lengths)), lengths)
    return which, np.arange(len(which)) + (stops - lengths.cumsum())[which]


def _spans_of(member: Ints, members: int) -> Ints:
    """Return where each member starts and stops in an ascending array of members: (members, 2)."""
    edges = np.searchsorted(member, np.arange(members + 1, dtype=member.dtype))
    return np.column_stack((edges[:-1], edges[1:]))


class Appliances:
    """A group of appliances. `table` lists those of the days at hand, and `uses` point into `cells`."""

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
        """Take in newly drawn appliances, and drop those that no longer matter in `slot`."""
        # Numpy copies opaque bytes at once, and records field by field.
        parts = [part.view(f"V{APPLIANCE.itemsize}") for part in (self.table, *drawn)]
        table = np.concatenate(parts).view(APPLIANCE)
        kept = np.flatnonzero(table["until"] > slot)
        self.table = table.take(kept[self._order(table, kept)])
        self.times = self.table[list(TIMES.names or ())].astype(TIMES)
        self._listing = np.empty(len(kept), USE)
        self.all_spans = _spans_of(self.times["member"], self.members)

    def _order(self, table: Records, kept: Ints) -> Ints:
        """Order the appliances by member, in a way that does not depend on when their days were drawn."""
        return np.argsort(table["stock"][kept], kind="stable")

    def lay_out(
        self, steps: Steps, known_until: Ints, today: Ints, woken: Ints, priced_until: Ints | None = None
    ) -> None:
        """Move on to a window in which each member knows of the appliances that wake by `known_until`.

        Appliances that woke by `priced_until` bring their plans, and the others make their nominal run.
        """
        window, table, kinds = steps.window, self.table, self.kinds
        self.slot = window.slots.start
        uses, step_of = self._listing, np.repeat(np.arange(len(window)), window.lengths)
        count, cell_count = _find_uses(
            table, self.times, kinds, self.slot, step_of, known_until, today, woken, uses
        )
        self.uses = uses = uses[:count]
        cells, plan_kw, anchor_kw = self._other_arrays(cell_count)
        series = steps.nominal_kw, steps.preference
        _fill_cells(table, kinds, uses, window.edges, self.hours, *series, self._on_tariff, cells, plan_kw)
        if priced_until is None:
            priced_until = np.full(self.members, -1)
        sources = np.searchsorted(self.window.edges, window.edges, "right") - 1
        old = len(self.window), self.cells, self.plan_kw
        _carry_plans(table, kinds, uses, priced_until, sources, *old, cells, plan_kw)
        anchor_kw[:] = plan_kw
        self.window, self.cells, self.plan_kw, self.anchor_kw = window, cells, plan_kw, anchor_kw
        self.lengths = window.lengths.astype(float)
        self._roots = np.sqrt(self.lengths)
        self.spans = _spans_of(uses["member"], self.members)

    def _other_arrays(self, count: int) -> tuple[Records, Floats, Floats]:
        """Return arrays for cells, plan and anchor. Two sets take turns, as fresh memory is slow to map."""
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
        """List the cells of the chosen uses: each one's place in `chosen`, its index and its step.

        With `count="cells"`, tails are listed too.
        """
        first = self.uses["cell"][chosen]
        which, cell = ranges(first, first + self.uses[count][chosen])
        return which, cell, cell + (self.uses["step"][chosen] - first)[which]

    def of_kind(self, field: str, rows: Ints) -> Floats:
        return self.kinds[field][self.table["kind"][rows]]

    def by_member(self, chosen: Ints, values: Floats) -> Floats:
        return totals(self.uses["member"][chosen], values, self.members)

    def planned_kw(self) -> Floats:
        """Return the load of the latest plans: (members, steps)."""
        which, cell, step = self.listed(np.arange(len(self.uses)))
        place = self.uses["member"][which] * np.int64(len(self.window)) + step
        return totals(place, self.plan_kw[cell], self.members * len(self.window)).reshape(self.members, -1)

    def close(self) -> tuple[Floats, Floats, Floats, Floats]:
        """Apply the slot. Return each member's load, utility, cost of delay, and energy short of E_min."""
        load_kw, worth, delay, unmet_kwh = sums = np.zeros((4, self.members))
        _apply_slot(self.table, self.kinds, self.uses, self.cells, self.plan_kw, self.slot, self.hours, *sums)
        return load_kw, worth / KW_PER_MW, delay / KW_PER_MW, unmet_kwh

    def deferred(self, prices: Floats) -> tuple[Floats, Floats]:
        """Return, after `close`, the kWh that each member's unfinished appliances plan, and their value.

        The value is their utility less their cost, in currency. A tail pays the window's mean price.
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
        """Return each member's utility still to be booked, if the `listed` cells run for `hours`."""
        raise NotImplementedError


class Shiftable(Appliances):
    """Type 1 appliances, which value their total energy and may shift it in time."""

    def answer(
        self, members: Ints, prices: Floats, priced_until: Ints, proximal_weight: Floats, sums: Sums
    ) -> None:
        plans = self.uses, self.cells, self.spans[members], self.anchor_kw, self.plan_kw
        into = sums.load_kw, sums.dual_residual, sums.steepest, sums.slope, sums.drift
        answer_shiftable(
            *plans, self.lengths, self._roots, self.hours, prices, priced_until, proximal_weight, *into
        )

    def answer_tariffs(self, tariffs: Floats, priced_until: Ints) -> None:
        """Make every member's best plans at its tariff the latest plans."""
        plans = self.uses, self.cells, self.plan_kw
        fill_cheapest_first(*plans, self.lengths, self.hours, tariffs, priced_until)

    def planned_utility(self) -> Floats:
        every = np.arange(len(self.uses))
        which, cell, step = self.listed(every, "cells")
        return self._utility(every, which, cell, np.append(self.window.hours, self.hours)[step])

    def _unfinished(self, rows: Ints) -> Bools:
        return super()._unfinished(rows) & ~_is_full(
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
    """Appliances of types 2 and 3. Their anchor pulls on nothing, and is only a plan to return to."""

    def _order(self, table: Records, kept: Ints) -> Ints:
        return np.lexsort((table["stock"][kept], -table["outside_kappa"][kept], table["member"][kept]))

    def answer(self, members: Ints, prices: Floats, priced_until: Ints, sums: Sums) -> None:
        """Plan the use inside the appliances' own windows, and add it to `sums`."""
        plans = self.uses, self.cells, self.spans[members], self.plan_kw
        into = sums.load_kw, sums.steepest, sums.slope
        answer_in_windows(*plans, self.lengths, self._roots, self.hours, prices, priced_until, *into)

    def answer_later(self, members: Ints, prices: Floats, priced_until: Ints, into: Uncoupled) -> None:
        """Add the use after the appliances' own windows to `into`."""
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


class Steady:
    """Type 3 appliances that are always on, such as fridges. Within a stock they differ only in κ."""

    def __init__(self, population: Population) -> None:
        self._population = population
        self._rows = np.flatnonzero(population.steady).tolist()
        count = len(population.stock_kind)
        stocks, parts, stored = np.zeros(count, STOCK), [np.zeros(0)], 0
        stocks["kind"] = population.stock_kind
        for row in self._rows:
            stock, kappa, takes_part = population.steady_values(row)
            mine = population.stock_kind == row
            stocks["others"][mine] = np.bincount(stock[~takes_part], minlength=count)[mine]
            stocks["others_kappa"][mine] = totals(stock[~takes_part], kappa[~takes_part], count)[mine]
            stock, kappa = stock[takes_part], kappa[takes_part]
            spans = _spans_of(stock, count)[mine]
            for first, stop in spans.tolist():
                kappa[first:stop].sort()
            stocks["first"][mine], stocks["stop"][mine] = stored + spans.T
            stocks["kappa"][mine] = totals(stock, kappa, count)[mine]
            parts.append(kappa)
            stored += len(kappa)
        held = (stocks["stop"] > stocks["first"]) | (stocks["others"] > 0)
        self._stocks, self._kappas = stocks[held], np.concatenate(parts)
        self._spans = _spans_of(population.stock_member[held], population.members)

    def answer(
        self, steps: Steps, members: Ints, prices: Floats, priced_until: Ints, into: Uncoupled
    ) -> None:
        kinds, spans = self._population.kinds.table, self._spans[members]
        answer_steady(self._stocks, self._kappas, kinds, spans, steps.nominal_kw, prices, priced_until, *into)

    def one_by_one(self, steps: Steps, today: Ints) -> Elastic:
        """Return these appliances with cells of their own, making their nominal run, for cvxpy."""
        population, slot = self._population, steps.window.slots.start
        group = Elastic(population)
        group.renew([population.waking(row, 0) for row in self._rows], slot)
        group.lay_out(steps, np.full(population.members, slot), today, np.zeros_like(population.stock_owned))
        return group
