"""An aggregator's problem in cvxpy: for the central solution, and as `solver: cvxpy`."""

import cvxpy as cp
import numpy as np

from agents.aggregators.fleet import NONE_YET, AggregatorFleet
from agents.aggregators.population import totals
from agents.convex.appliances import Cells, later_cells, shiftable_cells, window_cells
from agents.convex.powers import summing
from agents.convex.solving import maximise
from agents.fleet import KW_PER_MW, ConvexAgents
from messages.arrays import Floats, Ints


def aggregators_problem(fleet: AggregatorFleet) -> ConvexAgents:
    shiftable, elastic = fleet.shiftable, fleet.elastic
    members, horizon = fleet.forecast_kw.shape
    priced = fleet.responsive[shiftable.table["member"][shiftable.live]]
    priced_until = np.where(fleet.responsive, fleet.known_until(fleet.slot), NONE_YET)
    owned = [(shiftable.table, shiftable_cells(shiftable, shiftable.live, priced))]
    owned += [(elastic.table, cells) for cells in _elastic_cells(fleet, np.arange(members), priced_until)]

    load_kw = cp.Constant(fleet.forecast_kw)
    for table, cells in owned:
        place = table["member"][cells.appliance] * np.int64(horizon) + cells.ahead
        flat_kw = cells.powers.combined(summing(place, members * horizon))
        load_kw += cp.reshape(flat_kw, (members, horizon), order="C")
    kvar_per_kw = np.repeat(fleet.kvar_per_kw[:, None], horizon, axis=1)
    return ConvexAgents(
        fleet.addresses,
        p_kw=-load_kw - fleet.fixed_kw[:, fleet.slot :],
        q_kvar=-cp.multiply(kvar_per_kw, load_kw) - fleet.fixed_kvar[:, fleet.slot :],
        renewable_at_risk_kw=cp.Constant(np.zeros((members, horizon))),
        welfare=sum((cells.utility for _, cells in owned), cp.Constant(0.0)) * (elastic.hours / KW_PER_MW),
        cost=cp.Constant(0.0),
        constraints=[constraint for _, cells in owned for constraint in cells.constraints],
    )


def _elastic_cells(fleet: AggregatorFleet, members: Ints, priced_until: Ints) -> list[Cells]:
    """Types 2 and 3 of some members. `priced_until` has an element for every member of the fleet."""
    group = fleet.elastic
    owner = group.table["member"]
    chosen, priced = np.isin(owner, members), group.table["wake"] <= priced_until[owner]
    live = group.live[chosen[group.live]]
    return [
        window_cells(group, live, priced[live]),
        later_cells(group, np.flatnonzero(chosen & priced), fleet.slots),
    ]


def _profit(cells: Cells, prices: Floats) -> cp.Expression:
    bill = summing(np.zeros_like(cells.ahead), 1, prices[cells.ahead])
    return cells.utility - cp.sum(cells.powers.combined(bill))


def elastic_by_cvxpy(
    fleet: AggregatorFleet, member: int, prices: Floats, priced_until: int
) -> tuple[Ints, Ints, Floats]:
    """The best answer of one member's types 2 and 3: each cell's appliance, slot and power."""
    parts = _elastic_cells(fleet, np.array([member]), np.full(len(fleet.specs), priced_until))
    for cells in parts:
        maximise(_profit(cells, prices), cells.constraints, fleet.specs[member].name)
    return (
        np.concatenate([cells.appliance for cells in parts]),
        np.concatenate([cells.ahead for cells in parts]),
        np.concatenate([cells.solution_kw() for cells in parts]),
    )


def answer_by_cvxpy(
    fleet: AggregatorFleet, member: int, prices: Floats, stiffness: float
) -> tuple[Floats, float]:
    """Store one member's best type 1 plans. Returns the load of its known appliances, and its distance."""
    group = fleet.shiftable
    chosen = group.live[slice(*group.spans[member])]
    cells = shiftable_cells(group, chosen, np.ones(len(chosen), bool))
    _, stored = group.stored(chosen, fleet.slot)
    anchor_kw, pull = group.anchor_kw[stored], stiffness / group.of_kind("rated_kw", cells.appliance)
    objective = _profit(cells, prices) - cells.powers.squared_distance(anchor_kw, pull / 2)
    maximise(objective, cells.constraints, fleet.specs[member].name)
    group.plan_kw[stored] = plan_kw = cells.solution_kw()

    _, ahead, elastic_kw = elastic_by_cvxpy(fleet, member, prices, fleet.known_until(fleet.slot)[member])
    load_kw = totals(np.append(cells.ahead, ahead), np.append(plan_kw, elastic_kw), len(prices))
    return load_kw, float(np.max(pull * np.abs(plan_kw - anchor_kw), initial=0.0))
