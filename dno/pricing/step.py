"""One price step: the multipliers at which the modelled offers would fit the linearised network.

It is a step of sequential quadratic programming (Nocedal and Wright, *Numerical Optimization*, chapter 18).
With x the change of the schedulers' power, d that of the suppliers' outputs, and u = (x, d):

    minimise    ρᵀx + ½ xᵀ J⁻¹ x  +  cᵀd + ½ dᵀ S d  +  ½ uᵀ H u  +  cap Σ |e|
    subject to  g + G u + e = 0  for the balances, and ≥ 0 for the limits      (multipliers y)
                down ≤ d ≤ up

ρ are the prices that the schedulers answered and J their slopes; c and S are the suppliers' marginal costs
and their slopes. H is the network's curvature, g and G are the margins and their gradients, and e is by how
much each constraint gives way at the price cap. The next prices are Gᵀy − H u. The diagonal part C of H,
from branches that serve one scheduler alone, is moved into its slope, which becomes (I + J C)⁻¹ J.

Only a working set of limits enters. Those that a solution breaks are added, and it is solved again, which
costs no messages.
"""

from dataclasses import replace

import numpy as np

from feedermarket.dno.network.constraints import Margins
from feedermarket.dno.pricing.dual_programme import DualProgramme, Proposal, SoftRows
from feedermarket.dno.pricing.loss_curvature import LEAST_FEEDBACK, Curvature
from feedermarket.dno.pricing.optimality import SUPPLIER_SHARE
from feedermarket.dno.pricing.response import Response
from feedermarket.dno.pricing.update import Market
from feedermarket.dno.pricing.working_set import WorkingSet
from feedermarket.dno.rules import Rules

PASSES = 25
"""How often limits may be added before the agents are asked."""
MOST_NEW_LINES = 32
"""In one slot and pass. Later passes add more at once, for feeders with many small ratings."""


def propose(
    market: Market,
    level: float,
    working: WorkingSet,
    margins: Margins,
    response: Response,
    curvature: Curvature,
) -> Proposal:
    """`margins` are those of the offers from which `response` extrapolates."""
    if response.drift.any():
        drifted = margins.injection_kva + market.roster.port_injection(response.drift)
        margins = margins.linearisation.margins(drifted)
    matters = (curvature.exclusive * response.slopes.own_slot()).max(axis=0) > LEAST_FEEDBACK
    exclusive, schedulers = curvature.exclusive * matters, market.roster.scheduler_ports
    outer = _generate_constraints(
        market, level, working, margins, response.with_own_losses(exclusive), curvature
    )
    price, change = outer.price.copy(), outer.change + response.drift
    price[:, schedulers] -= exclusive * change[:, schedulers]
    return Proposal(outer.working.priced(), price, change)


def _generate_constraints(
    market: Market,
    level: float,
    working: WorkingSet,
    margins: Margins,
    response: Response,
    curvature: Curvature,
) -> Proposal:
    """Solve until the expected offers break no limit, and the curvature is good enough along their change."""
    rules, linearisation, expected = market.rules, margins.linearisation, margins
    programme = DualProgramme(market, level, response, float(np.abs(margins.at.balance_kva).max()))
    for number in range(PASSES):
        gradients = linearisation.gradients(working.rows)
        circles = _circle_curvature(market, working, margins, expected)
        proposal = programme.solve(working, gradients, margins, curvature, circles)
        expected = linearisation.margins(
            margins.injection_kva + market.roster.port_injection(proposal.change)
        )

        prices = linearisation.prices(working.rows, gradients, proposal.working.multipliers)
        before, working = working, proposal.working.aimed(expected)
        broken = working.most_broken(expected, prices, rules, lines=min(max(number, 1) ** 2, MOST_NEW_LINES))
        change, slopes = proposal.change + response.drift, response.slopes.own_slot()
        refined = curvature.refine(change, slopes, rules.price_tolerance * level)
        if not (len(broken) or refined or _lines_turned(before, working, rules, level)):
            break
        working = working.with_rows(broken)
    return proposal


def _lines_turned(before: WorkingSet, after: WorkingSet, rules: Rules, level: float) -> bool:
    """Whether a line's flow left its row's direction by enough to break the rating, or to spoil the prices.

    The circle's curvature accounts for a turn at the old multiplier only. Two rows that trade a large one
    would otherwise cycle.
    """
    turn = after.rows.angle - before.rows.angle
    breaks = (1 - np.cos(turn) > rules.balance_tolerance) & (after.multipliers > 0)
    price_error = np.abs(np.sin(turn) * (after.multipliers - before.multipliers))
    return bool(breaks.any() or price_error.max() > SUPPLIER_SHARE * rules.price_tolerance * level)


def _circle_curvature(market: Market, working: WorkingSet, margins: Margins, expected: Margins) -> SoftRows:
    """A rating's circle curves across the flow, in proportion to its multiplier. A tangent alone would let
    reactive power swing freely."""
    limits, lines = market.network.limits, working[working.rows.is_line & (working.multipliers > 0)]
    if limits.polygon_sides or not len(rows := lines.rows):
        return SoftRows(np.zeros(0, np.int64), np.zeros((0, market.roster.ports)), np.zeros(0))
    ratings = limits.rating_kva[rows.element]
    strength = np.sqrt(lines.multipliers / np.maximum(np.abs(expected.line_flow(rows)), ratings))
    across = replace(rows, angle=rows.angle + np.pi / 2)
    at_ports = market.roster.port_gradients(margins.linearisation.gradients(across), rows.slot)
    return SoftRows(rows.step, strength[:, None] * at_ports, strength * (margins.of(across) - ratings))
