"""An aggregator's problem in cvxpy: for the central solution, and as `solver: cvxpy`."""

from collections.abc import Callable, Sequence

import cvxpy as cp
import numpy as np

from feedermarket.agents.aggregators.appliances import Appliances, Elastic, Shiftable
from feedermarket.agents.aggregators.convex_appliances import (
    Cells,
    later_cells,
    later_share,
    shiftable_cells,
    window_cells,
)
from feedermarket.agents.aggregators.kinds import NEVER
from feedermarket.agents.aggregators.population import totals
from feedermarket.agents.aggregators.utility import satisfactions
from feedermarket.agents.convex.powers import summing
from feedermarket.agents.convex.solving import TIGHT, maximise, try_to_maximise
from feedermarket.messages.arrays import Floats, Ints
from feedermarket.messages.units import KW_PER_MW

Answers = tuple[Ints, Ints, Floats]
"""For each cell: its row in the table of appliances, its step, and its power."""

BATCH = 64
"""Appliances in one call to Clarabel, which stalls on many thousands of logarithms."""


def appliances_problem(
    shiftable: Shiftable, elastic: Sequence[Elastic], priced_until: Ints, forecast_kw: Floats
) -> tuple[cp.Expression, cp.Expression, list[cp.Constraint]]:
    """Each member's load of appliances by step, their utility in currency, and their constraints."""
    members, horizon = forecast_kw.shape
    uses = shiftable.uses
    priced = uses["priced_from"] <= priced_until[uses["member"]]
    owned = [(shiftable.table, shiftable_cells(shiftable, np.arange(len(uses)), priced))]
    for group in elastic:
        priced = group.table["priced_from"] <= priced_until[group.table["member"]]
        owned.append(
            (group.table, window_cells(group, np.arange(len(group.uses)), priced[group.uses["row"]]))
        )
        owned.append((group.table, later_cells(group, np.flatnonzero(priced))))

    load_kw = cp.Constant(forecast_kw)
    for table, cells in owned:
        place = table["member"][cells.row] * np.int64(horizon) + cells.step
        flat_kw = cells.powers.combined(summing(place, members * horizon))
        load_kw += cp.reshape(flat_kw, (members, horizon), order="C")
    utility = sum((cells.utility for _, cells in owned), cp.Constant(0.0)) * (shiftable.hours / KW_PER_MW)
    return load_kw, utility, [constraint for _, cells in owned for constraint in cells.constraints]


def _best_answers(
    state: Callable[[Ints], Cells],
    chosen: Ints,
    prices: Floats,
    name: str,
    pull: Callable[[Cells], cp.Expression] | None = None,
) -> Answers:
    """The best answers, in the order of `chosen`, to prices that are weighted by the steps' lengths.

    Appliances are independent at given prices. So they are solved in batches, and one that fails is halved.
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
    """By step, the load of one member's types 2 and 3 after their windows, and its utility in price x kW."""
    owned = np.arange(*group.all_spans[member])
    priced = owned[group.table["priced_from"][owned] <= priced_until]
    row, step, power_kw = _best_answers(
        lambda batch: later_cells(group, batch), priced, prices * group.lengths, name
    )
    share = later_share(group, row, step)
    rate = group.table["outside_kappa"][row] * satisfactions(
        power_kw / share, group.of_kind("saturation", row)
    )
    return totals(step, power_kw, len(prices)), totals(step, share * rate, len(prices))


def answer_by_cvxpy(
    shiftable: Shiftable, elastic: Elastic, member: int, name: str, prices: Floats, proximal_weight: float
) -> tuple[Floats, float]:
    """Store one member's best plans inside the windows. Returns their load, and its distance."""

    def pull(cells: Cells) -> cp.Expression:
        weight = (
            proximal_weight * shiftable.lengths[cells.step] / (2 * shiftable.of_kind("rated_kw", cells.row))
        )
        return cells.powers.squared_distance(
            shiftable.anchor_kw[_stored(shiftable, cells.row, cells.step)], weight
        )

    row, step, plan_kw = _best_answers(
        lambda batch: shiftable_cells(shiftable, batch, shiftable.uses["priced_from"][batch] < NEVER),
        np.arange(*shiftable.spans[member]),
        prices * shiftable.lengths,
        name,
        pull,
    )
    shiftable.plan_kw[stored := _stored(shiftable, row, step)] = plan_kw
    moved = np.abs(plan_kw - shiftable.anchor_kw[stored]) / shiftable.of_kind("rated_kw", row)

    row, elastic_step, elastic_kw = _best_answers(
        lambda batch: window_cells(elastic, batch, elastic.uses["priced_from"][batch] < NEVER),
        np.arange(*elastic.spans[member]),
        prices * elastic.lengths,
        name,
    )
    elastic.plan_kw[_stored(elastic, row, elastic_step)] = elastic_kw
    load_kw = totals(np.append(step, elastic_step), np.append(plan_kw, elastic_kw), len(prices))
    return load_kw, proximal_weight * float(moved.max(initial=0.0))


def _stored(group: Appliances, row: Ints, step: Ints) -> Ints:
    return group.table["origin"][row] + step
