"""The suppliers' problem in cvxpy, for the central solution and for `solver: cvxpy`."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
from scipy import sparse

from feedermarket.agents.convex import Powers, maximise
from feedermarket.agents.fleet import ConvexAgents, Prices
from feedermarket.agents.suppliers.units import INVERTER_Q, RENEWABLE_P, Outlook, Units
from feedermarket.messages.arrays import Bools, Floats, Ints
from feedermarket.messages.records import REACTIVE, RISKY
from feedermarket.messages.units import KW_PER_MW


def suppliers_problem(units: Units, outlook: Outlook) -> ConvexAgents:
    """State the problem of all the members, for the central solution."""
    problem = _problem(units, outlook, np.arange(len(units.addresses)))[0]
    if not units.kvar_per_kw.any():
        return problem
    return replace(problem, q_kvar=problem.q_kvar + cp.multiply(units.kvar_per_kw[:, None], problem.p_kw))


def _problem(units: Units, outlook: Outlook, members: Ints) -> tuple[ConvexAgents, Powers]:
    """State some members' problem, and return it with their outputs as one vector.

    Each variable is in units of its rated power. The problem leaves out the reactive power of a constant
    power factor, because a signal counts that in the active price.
    """
    lowest, highest = outlook.lowest[members], outlook.highest[members]
    count, _, step_count = lowest.shape
    free = highest > lowest
    powers = Powers(np.where(free, 0.0, lowest).ravel(), (units.rated_kw[members, :, None] * free).ravel())
    constraints = powers.within(lowest.ravel(), highest.ravel())

    def summed(outputs: Bools) -> cp.Expression:
        adding = sparse.kron(
            sparse.kron(sparse.eye_array(count), 1.0 * outputs[None]), sparse.eye_array(step_count)
        )
        return cp.reshape(powers.combined(sparse.csr_array(adding)), (count, step_count), order="C")

    renewable_kw, caps = summed(units.part == RENEWABLE_P), units.confidence_cap[members]
    if (capped := np.flatnonzero(np.isfinite(caps))).size:
        width_kw = highest[:, units.renewable[1]]
        per_width = np.divide(1, width_kw, out=np.zeros_like(width_kw), where=width_kw > 0)
        held_back = cp.multiply(per_width, highest[:, units.renewable].sum(axis=1) - renewable_kw)
        constraints.append((held_back @ outlook.window.lengths)[capped] <= caps[capped])
    if units.counts.inverter_q:
        sides = (
            each / units.inverter_kva[members, None]
            for each in (renewable_kw, summed(units.part == INVERTER_Q))
        )
        constraints.append(cp.norm(cp.vstack([cp.vec(side, order="C") for side in sides]), axis=0) <= 1)

    hours = outlook.window.hours
    linear = sparse.csr_array((hours * outlook.cost_per_mwh[members]).reshape(1, -1) / KW_PER_MW)
    quadratic = np.outer(units.cost_per_mw2h[members], hours).ravel() / KW_PER_MW**2
    cost = (
        hours.sum() * units.fixed_cost_per_h[members].sum()
        + cp.sum(powers.combined(linear))
        + powers.squared_distance(np.zeros(lowest.size), quadratic)
    )
    injected = summed(units.role != REACTIVE), summed(units.role == REACTIVE), summed(units.role == RISKY)
    return ConvexAgents(units.addresses[members], *injected, -cost, cost, constraints), powers


def answer_by_cvxpy(units: Units, outlook: Outlook, member: int, anchor: Floats, prices: Prices) -> Floats:
    """Return one member's best outputs, (outputs, steps), for its own row of prices."""
    problem, powers = _problem(units, outlook, np.array([member]))
    rated_kw = np.repeat(units.rated_kw[member], anchor.shape[1])
    pull = np.divide(prices.proximal_weight, rated_kw, out=np.zeros_like(rated_kw), where=rated_kw > 0)
    income = (
        cp.multiply(prices.active, problem.p_kw)
        + cp.multiply(prices.reactive, problem.q_kvar)
        - cp.multiply(prices.penalty, problem.renewable_at_risk_kw)
    )
    lengths = outlook.window.lengths
    pull *= np.tile(lengths, len(anchor))
    profit = cp.sum(income @ lengths) - problem.cost * (KW_PER_MW / units.horizon.slot_hours)
    maximise(
        profit - powers.squared_distance(anchor.ravel(), pull / 2),
        problem.constraints,
        units.specs[member].name,
    )
    return np.clip(powers.value().reshape(anchor.shape), outlook.lowest[member], outlook.highest[member])
