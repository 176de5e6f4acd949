"""One price step: the multipliers at which the modelled offers would fit the linearised network.

It is a step of sequential quadratic programming (Nocedal and Wright, *Numerical Optimization*, chapter 18).
With x the change of the schedulers' power, d that of the suppliers' outputs, and u = (x, d):

    minimise    ρᵀx + ½ xᵀ J⁻¹ x  +  cᵀd + ½ dᵀ S d  +  ½ uᵀ H u  +  cap Σ |e|
    subject to  g + G u + e = 0  for the balances, and ≥ 0 for the limits      (multipliers y)
                down ≤ d ≤ up

ρ are the prices that the schedulers answered and J their slopes; c and S are the suppliers' marginal costs
and their slopes. H is the network's curvature, g and G are the margins and their gradients, and e is by how
much each constraint gives way at the price cap. The next prices are Gᵀy − H u. The diagonal part C of H, from
branches that serve one scheduler alone, is moved into its slope, which becomes (I + J C)⁻¹ J.

Only a working set of limits enters. Those that a solution breaks are added, and it is solved again, which
costs no messages.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from feedermarket.dno.network.constraints import Kind, Margins
from feedermarket.dno.network.model import Limits, made_convex
from feedermarket.dno.pricing import qp
from feedermarket.dno.pricing.loss_curvature import LEAST_FEEDBACK, Curvature
from feedermarket.dno.pricing.response import ResponseModel
from feedermarket.dno.pricing.update import SUPPLIER_SHARE, MarketData
from feedermarket.dno.pricing.working_set import WorkingSet, row_scales
from feedermarket.dno.rules import Rules
from feedermarket.messages.arrays import Floats, Ints

FAR = 1e3
"""The size that stands for no bound, in nominal loads or price caps."""
RIDGE = 1e-9
"""The weight that holds a multiplier where it is when no offer answers it."""
ROUNDING = 1e-10
"""A matrix counts as convex if this share of its largest entry, on the diagonal, makes it so."""
OUTER_SLACK = 0.1
"""The share of its tolerance by which a limit is looser in an outer state. Where the states coincide, this
gives its price to the expected one, which keeps β as low as it can be."""


PASSES = 25
"""How often limits may be added before the agents are asked."""
MOST_NEW_LINES = 32
"""The most lines that join in one step and pass. Later passes add more, for many small ratings."""


@dataclass(frozen=True)
class Proposal:
    working: WorkingSet
    price: Floats
    """The prices to send, steps by ports."""
    change: Floats
    """How the model expects the offers to move, steps by ports."""


@dataclass(frozen=True)
class SoftRows:
    """Terms ½ (value + at_ports · u)² of the objective, each a row whose multiplier is minus that bracket."""

    step: Ints
    at_ports: Floats
    value: Floats


def propose(
    market: MarketData,
    level: float,
    working: WorkingSet,
    margins: Margins,
    response: ResponseModel,
    curvature: Curvature,
) -> Proposal:
    """Find the next prices. `margins` are those of the offers from which `response` extrapolates."""
    if response.drift.any():
        drifted = margins.injection_kva + market.port_map.port_injection(response.drift)
        margins = margins.linearisation.margins(drifted)
    matters = (curvature.exclusive * response.slopes.own_step()).max(axis=0) > LEAST_FEEDBACK
    exclusive, schedulers = curvature.exclusive * matters, market.port_map.scheduler_ports
    outer = _generate_constraints(
        market, level, working, margins, response.with_own_losses(exclusive), curvature
    )
    price, change = outer.price.copy(), outer.change + response.drift
    price[:, schedulers] -= exclusive * change[:, schedulers]
    return Proposal(outer.working.priced(), price, change)


def _generate_constraints(
    market: MarketData,
    level: float,
    working: WorkingSet,
    margins: Margins,
    response: ResponseModel,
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
            margins.injection_kva + market.port_map.port_injection(proposal.change)
        )

        prices = linearisation.prices(working.rows, gradients, proposal.working.multipliers)
        before, working = working, proposal.working.aimed(expected)
        broken = working.most_broken(expected, prices, rules, lines=min(max(number, 1) ** 2, MOST_NEW_LINES))
        change, slopes = proposal.change + response.drift, response.slopes.own_step()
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


def _circle_curvature(
    market: MarketData, working: WorkingSet, margins: Margins, expected: Margins
) -> SoftRows:
    """Return the curvature of the ratings' circles, in proportion to their multipliers.

    A tangent alone would let reactive power swing freely.
    """
    limits, lines = market.network.limits, working[working.rows.is_line & (working.multipliers > 0)]
    if limits.polygon_sides or not len(rows := lines.rows):
        return SoftRows(np.zeros(0, np.int64), np.zeros((0, market.port_map.ports)), np.zeros(0))
    ratings = limits.rating_kva[rows.element]
    strength = np.sqrt(lines.multipliers / np.maximum(np.abs(expected.line_flow(rows)), ratings))
    across = replace(rows, angle=rows.angle + np.pi / 2)
    at_ports = market.port_map.port_gradients(margins.linearisation.gradients(across), rows.column)
    return SoftRows(rows.step, strength[:, None] * at_ports, strength * (margins.of(across) - ratings))


class _Rows(NamedTuple):
    """Rows in the programme's units, each with the start, the ridge and the bounds of its multiplier."""

    step: Ints
    at_ports: Floats
    value: Floats
    start: Floats
    ridge: Floats
    lowest: Floats
    highest: Floats


class DualProgramme:
    """The price step in the form that qp.py solves, with power in nominal loads and prices in levels.

    The schedulers are eliminated by x = J (Gᵀy − ρ), which leaves M = G J Gᵀ among the multipliers. The
    response model stays, while the rows and the curvature may change from solve to solve.
    """

    def __init__(
        self, market: MarketData, level: float, response: ResponseModel, imbalance_kw: float
    ) -> None:
        self._port_map, self._rules = port_map, rules = market.port_map, market.rules
        self._level, self._response, self._steps = level, response, len(response.price)
        self._far = far = FAR + 2 * imbalance_kw / rules.nominal_kw

        supply, price = response.supply, response.price[:, port_map.output_port]
        self._caps = np.where(port_map.capped_ports, rules.price_cap_per_mwh, np.inf)
        # No supplier is sent more than the cap, so none moves beyond its answer to the cap.
        most = np.minimum(self._caps[port_map.output_port], FAR * rules.price_cap_per_mwh)
        down, up = (
            np.clip(supply.lead + supply.slope * (cap - price), supply.down, supply.up)
            for cap in (-most, most)
        )
        self._down, self._up = (np.clip(each / rules.nominal_kw, -far, far).ravel() for each in (down, up))
        cost_slope = 1 / np.where(supply.slope > 0, supply.slope, 1.0)
        self._cost_slope = np.broadcast_to(cost_slope * rules.nominal_kw / level, price.shape).flatten()
        self._marginal_cost = ((price - cost_slope * supply.lead) / level).ravel()
        self._at_zero_price = -response.slopes.times(response.price[:, port_map.scheduler_ports])
        self._moves = np.zeros(price.size)
        """The suppliers' change d in the last solution, from which the next starts."""

    def solve(
        self,
        working: WorkingSet,
        gradients: Floats,
        margins: Margins,
        curvature: Curvature,
        circles: SoftRows,
    ) -> Proposal:
        values, scales = margins.of(working.rows), row_scales(working.rows, gradients, margins.linearisation)
        values += _outer_slack(working, margins.linearisation.limits, self._rules)
        modes, among_suppliers = self._split(curvature)
        parts = self._constraints(working, gradients, values, scales), self._soft(modes), self._soft(circles)
        order = np.argsort(np.concatenate([each.step for each in parts]), kind="stable")
        rows = _Rows(*(np.concatenate(column)[order] for column in zip(*parts, strict=True)))

        programme = self._programme(rows, among_suppliers)
        solution, snapped = self._solved(programme, rows.step, np.concatenate([rows.start, self._moves]))
        multipliers, moves = np.split(solution, [len(order)])
        self._moves = snapped[len(order) :]

        price = self._level * np.add.reduceat(multipliers[:, None] * rows.at_ports, programme.first_row[:-1])
        found = snapped[np.argsort(order)[: len(values)]]
        capped = np.abs(found) >= self._rules.price_cap_per_mwh / self._level
        solved = replace(working, multipliers=found * self._level / scales, capped=capped)
        return Proposal(solved, *self._answers(price, moves.reshape(self._steps, -1), among_suppliers))

    def _solved(self, programme: qp.Programme, step: Ints, start: Floats) -> tuple[Floats, Floats]:
        """Solve in unknowns that are scaled as the slopes are, so that long steps weigh more in no matrix."""
        root = self._response.slopes.root[:, 0]
        scale = np.concatenate([root[step], root.repeat(len(self._port_map.output_agent))])
        offset, lowest, highest = (
            scale * each for each in (programme.offset, programme.lowest, programme.highest)
        )
        scaled = programme._replace(offset=offset, lowest=lowest, highest=highest)
        solution, snapped = qp.solve_within(scaled, self._discs(len(step)), scale * start)
        on_bounds = np.where(snapped == lowest, programme.lowest, programme.highest)
        return solution / scale, np.where(
            (snapped == lowest) | (snapped == highest), on_bounds, snapped / scale
        )

    def _discs(self, rows: int) -> qp.Discs:
        port_map, now_kva = self._port_map, self._response.supply.inverters
        if now_kva is None:
            return qp.NO_DISCS
        first_of_step = rows + len(port_map.output_agent) * np.arange(self._steps)[:, None]
        unit = self._response.slopes.root / self._rules.nominal_kw
        sizes = now_kva[:, :, 0] + now_kva[:, :, 1], now_kva[:, :, 2], port_map.inverter_kva
        return qp.Discs(
            (first_of_step + port_map.inverter_outputs[:, 0]).ravel(),
            *((unit * each).ravel() for each in sizes),
        )

    def _split(self, curvature: Curvature) -> tuple[SoftRows, Floats]:
        """The modes that matter as rows, and the rest of H among the leading suppliers' ports."""
        port_map, response, modes = self._port_map, self._response, curvature.modes
        feedback = modes[:, :, port_map.scheduler_ports] ** 2 @ response.slopes.own_step()[:, :, None]
        chosen = feedback[:, :, 0] > LEAST_FEEDBACK
        step = np.nonzero(chosen)[0]
        taken = modes[:, :, curvature.ports] * chosen[:, :, None]
        rest = _convex(curvature.suppliers - taken.transpose(0, 2, 1) @ taken)
        return (
            SoftRows(
                step,
                modes[chosen],
                (modes[chosen] * (response.drift + response.outside_trust_region)[step]).sum(axis=1),
            ),
            self._rules.nominal_kw / self._level * rest,
        )

    def _constraints(self, working: WorkingSet, gradients: Floats, values: Floats, scales: Floats) -> _Rows:
        """Scale each constraint so that its multiplier is its highest nodal price, which the cap bounds."""
        cap, ones = self._rules.price_cap_per_mwh / self._level, np.ones(len(values))
        start = working.multipliers * scales / self._level
        return _Rows(
            working.rows.step,
            self._port_map.port_gradients(gradients, working.rows.column) / scales[:, None],
            values / scales,
            np.where(working.capped, np.sign(start) * cap, start),
            RIDGE * ones,
            np.where(working.rows.is_limit, 0.0, -cap),
            cap * ones,
        )

    def _soft(self, rows: SoftRows) -> _Rows:
        unit, ones = np.sqrt(self._rules.nominal_kw / self._level), np.ones(len(rows.step))
        far = FAR * self._rules.price_cap_per_mwh / self._level * ones
        return _Rows(rows.step, unit * rows.at_ports, unit * rows.value, 0 * ones, ones, -far, far)

    def _programme(self, rows: _Rows, among_suppliers: Floats) -> qp.Programme:
        nominal_kw = self._rules.nominal_kw
        schedulers = np.ascontiguousarray(rows.at_ports[:, self._port_map.scheduler_ports])
        coupling = self._response.slopes.coupling(schedulers, rows.step) * (self._level / nominal_kw)
        offset = np.clip(rows.value / nominal_kw, -self._far, self._far) - RIDGE * rows.start
        offset += np.einsum("ra,ra->r", schedulers, self._at_zero_price[rows.step]) / nominal_kw
        fallen = self._fall(among_suppliers, self._response.outside_trust_region / nominal_kw)
        marginal_cost = self._marginal_cost + fallen[:, self._port_map.output_port].ravel()
        return qp.Programme(
            coupling=coupling + np.diag(rows.ridge),
            first_row=np.searchsorted(rows.step, np.arange(self._steps + 1)),
            output_rows=rows.at_ports.take(self._port_map.output_port, axis=1),
            cost_slope=self._cost_slope,
            curvature=self._among_outputs(among_suppliers),
            offset=np.concatenate([offset, marginal_cost]),
            lowest=np.concatenate([rows.lowest, self._down]),
            highest=np.concatenate([rows.highest, self._up]),
        )

    def _among_outputs(self, among_ports: Floats) -> Floats:
        ports = self._port_map.output_port - self._port_map.supplier_ports.start
        leading = ports[ports < among_ports.shape[1]]
        return among_ports.take(leading, axis=1).take(leading, axis=2)

    def _fall(self, among_suppliers: Floats, change: Floats) -> Floats:
        """How far the leading suppliers' change lowers their own prices, steps by ports."""
        first, fall = self._port_map.supplier_ports.start, np.zeros(change.shape)
        curved = slice(first, first + among_suppliers.shape[1])
        fall[:, curved] = (among_suppliers @ change[:, curved, None])[:, :, 0]
        return fall

    def _answers(self, price: Floats, moves: Floats, among_suppliers: Floats) -> tuple[Floats, Floats]:
        """The prices to send, with the suppliers' own curvature in them, and the expected changes."""
        port_map, response = self._port_map, self._response
        change = np.zeros(price.shape)
        np.add.at(change.T, port_map.output_port, moves.T)
        price -= self._level * self._fall(
            among_suppliers, change + response.outside_trust_region / self._rules.nominal_kw
        )
        price = price.clip(-self._caps, self._caps)

        change *= self._rules.nominal_kw
        schedulers = port_map.scheduler_ports
        change[:, schedulers] = self._at_zero_price + response.slopes.times(price[:, schedulers])
        return price, change


def _outer_slack(working: WorkingSet, limits: Limits, rules: Rules) -> Floats:
    """By how much each row is looser than its limit.

    A substation whose two limits meet gets no slack. Between the two states it would leave room for a trace
    of risky power, whose price `gradient` would chase for ever.
    """
    rows, slack = working.rows, OUTER_SLACK * working.tolerances(limits, rules) * (working.rows.column < 0)
    if (most := limits.substation_kva) is not None:
        own = rows.kind == Kind.SUBSTATION
        slack[own] *= (most + most[::-1] > 0)[rows.element[own]]
    return slack


def _convex(matrices: Floats) -> Floats:
    """Make the Hessians convex. They are not where prices are negative, or differ much between phases."""
    shift = ROUNDING * np.abs(matrices).max(initial=0.0) + np.finfo(float).tiny
    try:
        np.linalg.cholesky(matrices + shift * np.eye(matrices.shape[1]))
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(matrices)
        return (vectors * made_convex(values)[:, None]) @ vectors.transpose(0, 2, 1)
    return matrices
