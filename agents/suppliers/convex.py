"""A supplier's problem in cvxpy: for the central solution, and as `solver: cvxpy`."""

import cvxpy as cp
import numpy as np
from scipy import sparse

from feedermarket.agents.convex.powers import Powers
from feedermarket.agents.convex.solving import maximise
from feedermarket.agents.fleet import ConvexAgents, Prices
from feedermarket.agents.suppliers.units import Units
from feedermarket.messages.arrays import Floats, Ints
from feedermarket.messages.records import ACTIVE, REACTIVE, RENEWABLE
from feedermarket.messages.units import KW_PER_MW


def suppliers_problem(units: Units, slot: int) -> ConvexAgents:
    return _problem(units, np.arange(len(units.addresses)), slot)[0]


def _problem(units: Units, members: Ints, slot: int) -> tuple[ConvexAgents, Powers]:
    """The problem, and its outputs as one vector. Each variable is in units of its rated power."""
    lowest, highest = units.lowest[members, :, slot:], units.highest[members, :, slot:]
    count, _, horizon = lowest.shape
    free = highest > lowest
    powers = Powers(np.where(free, 0.0, lowest).ravel(), (units.rated_kw[members, :, None] * free).ravel())
    constraints = powers.within(lowest.ravel(), highest.ravel())
    places = np.arange(lowest.size).reshape(lowest.shape)
    each = sparse.eye_array(lowest.size, format="csr")

    def output(kind: int) -> cp.Expression:
        return cp.reshape(powers.combined(each[places[:, kind].ravel()]), (count, horizon), order="C")

    width_kw = highest[:, RENEWABLE] - lowest[:, RENEWABLE]
    caps = units.confidence_cap[members]
    if (capped := np.flatnonzero(caps < np.count_nonzero(width_kw, axis=1))).size:
        per_width = np.divide(1, width_kw, out=np.zeros_like(width_kw), where=width_kw > 0)
        held_back = cp.multiply(per_width, highest[:, RENEWABLE] - output(RENEWABLE))
        constraints.append(cp.sum(held_back, axis=1)[capped] <= caps[capped])

    quadratic = np.zeros(lowest.shape)
    quadratic[:, ACTIVE] = units.cost_per_mw2h[members, None] / KW_PER_MW**2
    cost = units.hours * (
        horizon * units.fixed_cost_per_h[members].sum()
        + cp.sum(cp.multiply(units.cost_per_mwh[members, slot:] / KW_PER_MW, output(ACTIVE)))
        + powers.squared_distance(np.zeros(lowest.size), quadratic.ravel())
    )
    p_kw, at_risk_kw = output(ACTIVE) + output(RENEWABLE), output(RENEWABLE) - lowest[:, RENEWABLE]
    return ConvexAgents(
        units.addresses[members], p_kw, output(REACTIVE), at_risk_kw, -cost, cost, constraints
    ), powers


def answer_by_cvxpy(units: Units, member: int, slot: int, anchor: Floats, prices: Prices) -> Floats:
    """The best outputs of one member, for its own row of prices."""
    problem, powers = _problem(units, np.array([member]), slot)
    rated_kw = np.repeat(units.rated_kw[member], anchor.shape[1])
    pull = np.divide(prices.stiffness, rated_kw, out=np.zeros_like(rated_kw), where=rated_kw > 0)
    income = (
        cp.multiply(prices.active, problem.p_kw)
        + cp.multiply(prices.reactive, problem.q_kvar)
        - cp.multiply(prices.penalty, problem.renewable_at_risk_kw)
    )
    profit = cp.sum(income) - problem.cost * (KW_PER_MW / units.hours)
    maximise(
        profit - powers.squared_distance(anchor.ravel(), pull / 2),
        problem.constraints,
        units.names[member],
    )
    bounds = units.lowest[member, :, slot:], units.highest[member, :, slot:]
    return np.clip(powers.value().reshape(anchor.shape), *bounds)
