"""An aggregator's problem in cvxpy: for the central solution, and as `solver: cvxpy`."""

from collections.abc import Callable

import cvxpy as cp
import numpy as np

from feedermarket.agents.aggregators.appliances import Elastic, Shiftable
from feedermarket.agents.aggregators.convex_appliances import (
    Cells,
    later_cells,
    shiftable_cells,
    window_cells,
)
from feedermarket.agents.aggregators.population import totals
from feedermarket.agents.convex.powers import summing
from feedermarket.agents.convex.solving import TIGHT, maximise, try_to_maximise
from feedermarket.messages.arrays import Bools, Floats, Ints
from feedermarket.messages.units import KW_PER_MW

Answers = tuple[Ints, Ints, Floats]
"""For each cell: its appliance, its slot after the current one, and its power."""

BATCH = 64
"""Appliances in one call to Clarabel, which stalls on many thousands of logarithms."""


def appliances_problem(
    shiftable: Shiftable, elastic: Elastic, responsive: Bools, priced_until: Ints, forecast_kw: Floats
) -> tuple[cp.Expression, cp.Expression, list[cp.Constraint]]:
    """Each member's load of appliances by slot, their utility in currency, and their constraints."""
    members, horizon = forecast_kw.shape
    priced = responsive[shiftable.table["member"][shiftable.live]]
    owned = [(shiftable.table, shiftable_cells(shiftable, shiftable.live, priced))]
    priced = elastic.table["wake"] <= priced_until[elastic.table["member"]]
    owned.append((elastic.table, window_cells(elastic, elastic.live, priced[elastic.live])))
    owned.append((elastic.table, later_cells(elastic, np.flatnonzero(priced), elastic.slot + horizon)))

    load_kw = cp.Constant(forecast_kw)
    for table, cells in owned:
        place = table["member"][cells.appliance] * np.int64(horizon) + cells.ahead
        flat_kw = cells.powers.combined(summing(place, members * horizon))
        load_kw += cp.reshape(flat_kw, (members, horizon), order="C")
    utility = sum((cells.utility for _, cells in owned), cp.Constant(0.0)) * (elastic.hours / KW_PER_MW)
    return load_kw, utility, [constraint for _, cells in owned for constraint in cells.constraints]


def _best_answers(
    state: Callable[[Ints], Cells],
    chosen: Ints,
    prices: Floats,
    name: str,
    pull: Callable[[Cells], cp.Expression] | None = None,
) -> Answers:
    """The best answers, in the order of `chosen`.

    Appliances are independent at given prices. So they are solved in batches, and one that fails is halved.
    """
    batches = np.split(chosen, range(BATCH, len(chosen), BATCH))[::-1]
    solved = []
    while batches:
        batch = batches.pop()
        cells = state(batch)
        bill = summing(np.zeros_like(cells.ahead), 1, prices[cells.ahead])
        profit = cells.utility - cp.sum(cells.powers.combined(bill)) - (pull(cells) if pull else 0.0)
        if len(batch) <= 1:
            maximise(profit, cells.constraints, name)
        elif not try_to_maximise(profit, cells.constraints, **TIGHT):
            batches += np.array_split(batch, 2)[::-1]
            continue
        solved.append((cells.appliance, cells.ahead, cells.solution_kw()))
    return _joined(solved)


def _joined(parts: list[Answers]) -> Answers:
    appliance, ahead, power_kw = zip(*parts, strict=True)
    return np.concatenate(appliance), np.concatenate(ahead), np.concatenate(power_kw)


def elastic_by_cvxpy(group: Elastic, member: int, name: str, prices: Floats, priced_until: int) -> Answers:
    """The best answer of one member's types 2 and 3."""
    wake, owned = group.table["wake"], np.arange(*group.all_spans[member])
    inside = _best_answers(
        lambda batch: window_cells(group, batch, wake[batch] <= priced_until),
        group.live[slice(*group.spans[member])],
        prices,
        name,
    )
    later = _best_answers(
        lambda batch: later_cells(group, batch, group.slot + len(prices)),
        owned[wake[owned] <= priced_until],
        prices,
        name,
    )
    return _joined([inside, later])


def answer_by_cvxpy(
    group: Shiftable,
    elastic: Elastic,
    member: int,
    name: str,
    prices: Floats,
    stiffness: float,
    priced_until: int,
) -> tuple[Floats, float]:
    """Store one member's best type 1 plans. Returns the load of its known appliances, and its distance."""

    def pull(cells: Cells) -> cp.Expression:
        anchor_kw = group.anchor_kw[group.origin[cells.appliance] + group.slot + cells.ahead]
        return cells.powers.squared_distance(
            anchor_kw, stiffness / (2 * group.of_kind("rated_kw", cells.appliance))
        )

    appliance, ahead, plan_kw = _best_answers(
        lambda batch: shiftable_cells(group, batch, np.ones(len(batch), bool)),
        group.live[slice(*group.spans[member])],
        prices,
        name,
        pull,
    )
    stored = group.origin[appliance] + group.slot + ahead
    group.plan_kw[stored] = plan_kw
    moved = np.abs(plan_kw - group.anchor_kw[stored]) / group.of_kind("rated_kw", appliance)

    _, elastic_ahead, elastic_kw = elastic_by_cvxpy(elastic, member, name, prices, priced_until)
    load_kw = totals(np.append(ahead, elastic_ahead), np.append(plan_kw, elastic_kw), len(prices))
    return load_kw, stiffness * float(moved.max(initial=0.0))
