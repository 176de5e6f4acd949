"""The aggregators' problem in cvxpy, for the central solution and for `solver: cvxpy`.

A *cell* is one appliance in one step. Only a cell with room between its bounds gets a variable, which runs
from 0 to 1. Utilities are in price x kW x slots unless a function says otherwise.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from scipy import sparse

from feedermarket.agents.aggregators.appliances import Appliances, Elastic, Shiftable, ranges
from feedermarket.agents.aggregators.population import NEVER, totals
from feedermarket.agents.aggregators.utility import LOG, satisfactions
from feedermarket.agents.convex import TIGHT, Powers, maximise, summing, try_to_maximise
from feedermarket.messages.arrays import Bools, Floats, Ints
from feedermarket.messages.units import KW_PER_MW

TIGHT_KW = 1e-9
"""Bounds closer than this are stated as an equality, since an interior-point solver needs an interior."""

Answers = tuple[Ints, Ints, Floats]
"""Solved cells, as each one's row in the table of appliances, its step, and its power in kW."""

BATCH = 64
"""The number of appliances in one call to Clarabel, which stalls on many thousands of logarithms."""


@dataclass(frozen=True)
class _ConvexCells:
    """Some appliances' cells in cvxpy, with their total utility and their constraints."""

    row: Ints
    """The row of each cell's appliance in the table of appliances."""
    step: Ints
    powers: Powers
    utility: cp.Expression
    constraints: list[cp.Constraint]

    def solution_kw(self) -> Floats:
        return np.clip(self.powers.value(), self.powers.base, self.powers.base + self.powers.unit)


def _shiftable_cells(group: Shiftable, chosen: Ints, priced: Bools) -> _ConvexCells:
    """State type 1, with U = κ f(Σ e(h) Δt - E_min) less the delay. Unpriced uses keep their nominal run."""
    which, cell, step, powers, constraints = _in_windows(group, chosen, priced)
    uses = group.uses[chosen]
    # Where E_min = E_max the utility is f(0) = 0 whatever the plan, and a cone would only cost accuracy.
    has_choice = uses["span_kwh"] > 0
    energy = summing(which, len(chosen), group.window.hours[step] * has_choice[which])
    tail_kw = np.where(uses["cells"] > uses["steps"], group.plan_kw[uses["cell"] + uses["cells"] - 1], 0.0)
    surplus_kwh = (uses["surplus_kwh"] + group.hours * (tail_kw - uses["tail_kw"]) * ~priced) * has_choice
    utility = _utility(powers, energy, surplus_kwh, uses["kappa"] / group.hours, uses["saturation"])
    if group.of_kind("delay_cost", uses["row"]).any():
        cells, tailed = group.cells[cell], uses[priced & (uses["cells"] > uses["steps"])]
        weight, tails = group.lengths[step] * cells["delay"], group.cells[tailed["cell"] + tailed["steps"]]
        utility -= cp.sum(powers.combined(summing(np.zeros_like(step), 1, weight))) - weight @ cells["run_kw"]
        utility -= tails["delay"] @ (tailed["tail_kw"] - tails["run_kw"])
    return _ConvexCells(uses["row"][which], step, powers, utility, constraints)


def _window_cells(group: Elastic, chosen: Ints, priced: Bools) -> _ConvexCells:
    """State types 2 and 3 inside their own windows, with U = Σ κ(h) f(e(h) - e_min(h))."""
    which, cell, step, powers, constraints = _in_windows(group, chosen, priced)
    uses, cells = group.uses[chosen[which]], group.cells[cell]
    share = cells["share"]
    weight = group.lengths[step] * share * cells["kappa"]
    running = sparse.diags_array(1 / share, format="csr")
    utility = _utility(powers, running, -cells["least_kw"] / share, weight, uses["saturation"])
    return _ConvexCells(uses["row"], step, powers, utility, constraints)


def _later_cells(group: Elastic, rows: Ints) -> _ConvexCells:
    """State types 2 and 3 after their windows, with U = Σ κ' f(e(h)) and 0 <= e(h) <= rated power."""
    rows, edges = rows[group.table["outside_kappa"][rows] > 0], group.window.edges
    first = np.searchsorted(edges[1:], group.table["end"][rows], "right")
    which, step = ranges(first, np.maximum(np.searchsorted(edges[:-1], group.table["until"][rows]), first))
    row, zeros = rows[which], np.zeros(len(which))
    share = _later_share(group, row, step)
    powers = Powers(zeros, share * group.of_kind("rated_kw", row))
    weight = group.lengths[step] * share * group.table["outside_kappa"][row]
    running = sparse.diags_array(1 / share, format="csr")
    utility = _utility(powers, running, zeros, weight, group.of_kind("saturation", row))
    return _ConvexCells(row, step, powers, utility, powers.within(zeros, powers.unit))


def _later_share(group: Elastic, row: Ints, step: Ints) -> Floats:
    """Return the share of each step in which an appliance is past its window, and not yet dropped."""
    edges, table = group.window.edges, group.table[row]
    slots = np.minimum(edges[step + 1], table["until"]) - np.maximum(edges[step], table["end"])
    return slots / group.lengths[step]


def _in_windows(
    group: Appliances, chosen: Ints, priced: Bools
) -> tuple[Ints, Ints, Ints, Powers, list[cp.Constraint]]:
    """Return the cells that `Appliances.listed` gives, with their powers and the bounds on those.

    The bounds are e_min <= e <= e_max and E_min <= Σ e Δt <= E_max.
    """
    which, cell, step = group.listed(chosen)
    uses, cells, lengths = group.uses[chosen], group.cells[cell], group.lengths[step]
    least_kw, most_kw = np.where(priced[which], (cells["least_kw"], cells["most_kw"]), group.plan_kw[cell])
    lowest = -uses["surplus_kwh"] / group.hours
    highest = lowest + uses["span_kwh"] / group.hours
    least_total, most_total = (totals(which, lengths * each, len(chosen)) for each in (least_kw, most_kw))

    at_most, at_least = lowest > most_total - TIGHT_KW, highest < least_total + TIGHT_KW
    free = ~at_most & ~at_least & (most_total > least_total)
    powers = Powers(np.where(at_most[which], most_kw, least_kw), (most_kw - least_kw) * free[which])
    constraints = powers.within(least_kw, most_kw)

    rated_kw = uses["rated_kw"]
    total = summing(which, len(chosen), lengths / rated_kw[which])
    exact = highest - lowest < TIGHT_KW
    if (rows := np.flatnonzero(free & exact)).size:
        constraints.append(powers.combined(total[rows]) == (lowest / rated_kw)[rows])
    if (rows := np.flatnonzero(free & ~exact & (lowest > least_total))).size:
        constraints.append(powers.combined(total[rows]) >= (lowest / rated_kw)[rows])
    if (rows := np.flatnonzero(free & ~exact & (highest < most_total))).size:
        constraints.append(powers.combined(total[rows]) <= (highest / rated_kw)[rows])
    return which, cell, step, powers, constraints


def _utility(
    powers: Powers, uses: sparse.csr_array, offset: Floats, weight: Floats, saturation: Floats
) -> cp.Expression:
    """Return Σ weight f(uses @ powers + offset). A term with no variable is a number, and needs no cone."""
    varies, logarithmic = uses @ powers.unit > 0, saturation == LOG
    fixed_use = (uses @ powers.base + offset)[~varies]
    utility = cp.Constant(weight[~varies] @ satisfactions(fixed_use, saturation[~varies]))
    terms = []
    if (rows := np.flatnonzero(varies & logarithmic)).size:
        terms.append(weight[rows] @ cp.log1p(powers.combined(uses[rows]) + offset[rows]))
    if (rows := np.flatnonzero(varies & ~logarithmic)).size:
        use = powers.combined(uses[rows]) + offset[rows]
        terms.append(weight[rows] @ use - (weight[rows] / (2 * saturation[rows])) @ cp.square(use))
    return sum(terms, utility)


def appliances_problem(
    shiftable: Shiftable, elastic: Sequence[Elastic], priced_until: Ints, forecast_kw: Floats
) -> tuple[cp.Expression, cp.Expression, list[cp.Constraint]]:
    """Return the appliances' kW as (members, steps), their utility in currency, and their constraints."""
    members, step_count = forecast_kw.shape
    uses = shiftable.uses
    priced = uses["priced_from"] <= priced_until[uses["member"]]
    owned = [(shiftable.table, _shiftable_cells(shiftable, np.arange(len(uses)), priced))]
    for group in elastic:
        priced = group.table["priced_from"] <= priced_until[group.table["member"]]
        owned.append(
            (group.table, _window_cells(group, np.arange(len(group.uses)), priced[group.uses["row"]]))
        )
        owned.append((group.table, _later_cells(group, np.flatnonzero(priced))))

    load_kw = cp.Constant(forecast_kw)
    for table, cells in owned:
        place = table["member"][cells.row] * np.int64(step_count) + cells.step
        flat_kw = cells.powers.combined(summing(place, members * step_count))
        load_kw += cp.reshape(flat_kw, (members, step_count), order="C")
    utility = sum((cells.utility for _, cells in owned), cp.Constant(0.0)) * (shiftable.hours / KW_PER_MW)
    return load_kw, utility, [constraint for _, cells in owned for constraint in cells.constraints]


def _best_answers(
    state: Callable[[Ints], _ConvexCells],
    chosen: Ints,
    prices: Floats,
    name: str,
    pull: Callable[[_ConvexCells], cp.Expression] | None = None,
) -> Answers:
    """Solve the `chosen` appliances in order, at prices that are weighted by the steps' lengths.

    Appliances are independent at given prices. So they are solved in batches, and a failed batch is halved.
    """
    batches = np.split(chosen, range(BATCH, len(chosen), BATCH))[::-1]
    solved = []
    while batches:
        batch = batches.pop()
        cells = state(batch)
        bill = summing(np.zeros_like(cells.step), 1, prices[cells.step])
        profit = cells.utility - cp.sum(cells.powers.combined(bill)) - (pull(cells) if pull else 0.0)
        if len(batch) <= 1:
            maximise(profit, cells.constraints, name)
        elif not try_to_maximise(profit, cells.constraints, **TIGHT):
            batches += np.array_split(batch, 2)[::-1]
            continue
        solved.append((cells.row, cells.step, cells.solution_kw()))
    row, step, power_kw = map(np.concatenate, zip(*solved, strict=True))
    return row, step, power_kw


def later_by_cvxpy(
    group: Elastic, member: int, name: str, prices: Floats, priced_until: int
) -> tuple[Floats, Floats]:
    """Return the kW and the utility (price x kW) in each step of one member's use after the windows."""
    owned = np.arange(*group.all_spans[member])
    priced = owned[group.table["priced_from"][owned] <= priced_until]
    row, step, power_kw = _best_answers(
        lambda batch: _later_cells(group, batch), priced, prices * group.lengths, name
    )
    share = _later_share(group, row, step)
    rate = group.table["outside_kappa"][row] * satisfactions(
        power_kw / share, group.of_kind("saturation", row)
    )
    return totals(step, power_kw, len(prices)), totals(step, share * rate, len(prices))


def answer_by_cvxpy(
    shiftable: Shiftable, elastic: Elastic, member: int, name: str, prices: Floats, proximal_weight: float
) -> tuple[Floats, float]:
    """Store one member's best plans inside the windows, and return their load and its dual residual."""

    def pull(cells: _ConvexCells) -> cp.Expression:
        weight = (
            proximal_weight * shiftable.lengths[cells.step] / (2 * shiftable.of_kind("rated_kw", cells.row))
        )
        return cells.powers.squared_distance(
            shiftable.anchor_kw[_stored(shiftable, cells.row, cells.step)], weight
        )

    row, step, plan_kw = _best_answers(
        lambda batch: _shiftable_cells(shiftable, batch, shiftable.uses["priced_from"][batch] < NEVER),
        np.arange(*shiftable.spans[member]),
        prices * shiftable.lengths,
        name,
        pull,
    )
    shiftable.plan_kw[stored := _stored(shiftable, row, step)] = plan_kw
    moved = np.abs(plan_kw - shiftable.anchor_kw[stored]) / shiftable.of_kind("rated_kw", row)

    row, elastic_step, elastic_kw = _best_answers(
        lambda batch: _window_cells(elastic, batch, elastic.uses["priced_from"][batch] < NEVER),
        np.arange(*elastic.spans[member]),
        prices * elastic.lengths,
        name,
    )
    elastic.plan_kw[_stored(elastic, row, elastic_step)] = elastic_kw
    load_kw = totals(np.append(step, elastic_step), np.append(plan_kw, elastic_kw), len(prices))
    return load_kw, proximal_weight * float(moved.max(initial=0.0))


def _stored(group: Appliances, row: Ints, step: Ints) -> Ints:
    return group.table["origin"][row] + step
