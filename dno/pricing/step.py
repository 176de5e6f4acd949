"""One price step: the multipliers at which the modelled offers would fit the linearised network."""

from dataclasses import dataclass, replace

import numpy as np

from feedermarket.dno.network.constraints import Kind, Margins, Rows
from feedermarket.dno.pricing import qp
from feedermarket.dno.pricing.loss_model import Curvature
from feedermarket.dno.pricing.response import Response
from feedermarket.dno.pricing.working_set import WorkingSet, row_scales
from feedermarket.dno.roster import Roster
from feedermarket.dno.rules import Rules
from feedermarket.messages.arrays import Floats, Ints

PASSES = 25
"""How often limits may be added, and the programme solved again, before the agents are asked."""
MOST_NEW_LINES = 32
"""In one slot and pass. Later passes add more at once, for feeders with many small ratings."""
STRICTNESS = 4.0
"""The step meets limits this much more closely than a cleared slot must, to leave room for its own error."""
MODE_THRESHOLD = 0.02
"""A loss mode becomes a row where it feeds back at least this share of a price change."""
NOTICEABLE = 0.01
"""A price error from the loss modes is mended above this share of the price tolerance."""
GUESS = 0.1
"""In price levels: the multiplier of a line that has just joined, whose flow would else swing freely."""
FAR = 1e3
"""Stands for no bound, in nominal loads or price caps."""
RIDGE = 1e-9
"""Holds a multiplier where it is when no offer answers it."""


@dataclass(frozen=True)
class Setting:
    """What stays the same through the steps of a slot."""

    roster: Roster
    rules: Rules
    level: float
    """A typical price, per MWh."""


@dataclass(frozen=True)
class Proposal:
    working: WorkingSet
    price: Floats
    """Slots by ports."""
    change: Floats
    """Slots by ports: how the model expects the offers to move."""


@dataclass(frozen=True)
class _SoftRows:
    """Curvature as rows whose multiplier is minus their value."""

    slot: Ints
    at_ports: Floats
    value: Floats


def propose(
    setting: Setting,
    working: WorkingSet,
    margins: Margins,
    response: Response,
    curvature: Curvature | None,
) -> Proposal:
    """`margins` are those of the offers from which `response` extrapolates."""
    roster, rules, network = setting.roster, setting.rules, margins.network
    count, private = len(roster.schedulers), None
    if response.drift.any():
        margins = network.margins(margins.injection_kva + roster.port_injection(response.drift))
    if curvature is not None:
        felt = (curvature.private * response.slopes.own_slot()).max(axis=0) > MODE_THRESHOLD
        private, price = curvature.private * felt, response.price.copy()
        price[:, :count] += private * response.drift[:, :count]
        response = replace(response, price=price, slopes=response.slopes.behind(private))
    problem = _Problem(setting, response, curvature, float(np.abs(margins.balance).max()))
    expected, own_slopes = margins, response.slopes.own_slot()
    noticeable = NOTICEABLE * rules.price_tolerance * setting.level
    for number in range(PASSES):
        gradients = network.gradients(working.rows)
        bends = _line_bends(setting, working, margins, expected)
        proposal = problem.solve(working, gradients, margins.of(working.rows), bends)
        expected = network.margins(margins.injection_kva + roster.port_injection(proposal.change))
        prices = network.prices(working.rows, gradients, proposal.working.multipliers)
        working = proposal.working.aimed(expected)
        broken = working.unpriced(
            expected, prices, rules, STRICTNESS, min(max(number, 1) ** 2, MOST_NEW_LINES)
        )
        turning = _still_turning(proposal.working, working, rules)
        change = proposal.change + response.drift
        learnt = curvature is not None and curvature.learn(change, own_slopes, noticeable)
        if not (len(broken) or turning or learnt):
            break
        working = working.with_rows(broken)
        if learnt:
            problem.bend(curvature)
    if private is not None:
        proposal.price[:, :count] -= private * change[:, :count]
    return Proposal(proposal.working.aged(), proposal.price, change)


def _still_turning(before: WorkingSet, after: WorkingSet, rules: Rules) -> bool:
    """Whether a line's flow left its row's direction by enough to break the rating."""
    if after is before:
        return False
    turned = 1 - np.cos(after.rows.angle - before.rows.angle)
    return bool(np.any((turned > rules.balance_tolerance / STRICTNESS) & (after.multipliers > 0)))


def _line_bends(
    setting: Setting, working: WorkingSet, margins: Margins, expected: Margins
) -> _SoftRows | None:
    """Under `ac` a rating is a circle. It bends across the flow, in proportion to its multiplier."""
    network = margins.network
    lines = (working.rows.kind == Kind.LINE) & network.flow.ac
    if not lines.any():
        return None
    guess = np.where(working.idle == 0, GUESS * setting.level, 0.0)
    multiplier = np.where(working.multipliers > 0, working.multipliers, guess)[lines]
    rows = working.rows[lines]
    ratings = network.ratings[rows.element]
    strength = np.sqrt(multiplier / np.maximum(np.abs(expected.line_flow(rows)), ratings))
    across: Rows = replace(rows, angle=rows.angle + np.pi / 2)
    at_ports = setting.roster.at_ports(network.gradients(across))
    return _SoftRows(rows.slot, strength[:, None] * at_ports, strength * (margins.of(across) - ratings))


class _Problem:
    """The programme of qp.py, with power in nominal loads and prices in levels."""

    def __init__(
        self, setting: Setting, response: Response, curvature: Curvature | None, imbalance_kw: float
    ) -> None:
        self._setting, self._response = setting, response
        self._far = far = FAR + 2 * imbalance_kw / setting.rules.nominal_kw
        roster, rules, ramps = setting.roster, setting.rules, response.ramps
        self._count, self._slots = len(roster.schedulers), len(response.price)
        self.bend(curvature)

        price, cap = response.price[:, roster.ramp_port], rules.price_cap_per_mwh
        # No supplier is sent more than the cap, so none moves beyond its answer to the cap.
        down, up = (
            np.clip(ramps.lead + ramps.slope * (bound - price), ramps.down, ramps.up) for bound in (-cap, cap)
        )
        self._down, self._up = (np.clip(each / rules.nominal_kw, -far, far).ravel() for each in (down, up))
        stiffness = 1 / np.where(ramps.slope > 0, ramps.slope, 1.0)
        self._stiffness = np.broadcast_to(stiffness * rules.nominal_kw / setting.level, price.shape).ravel()
        self._ramp_offset = ((price - stiffness * ramps.lead) / setting.level).ravel()
        self._at_zero = -response.slopes.times(response.price[:, : self._count])
        self._start = np.zeros(price.size)

    def bend(self, curvature: Curvature | None) -> None:
        self._modes, self._curvature = self._split(curvature)

    def _split(self, curvature: Curvature | None) -> tuple[_SoftRows | None, Floats]:
        """The loss modes that matter as rows, and the rest of the curvature among the leading ramps."""
        if curvature is None:
            return None, np.zeros((self._slots, 0, 0))
        roster, count = self._setting.roster, self._count
        feedback = curvature.modes[:, :, :count] ** 2 @ self._response.slopes.own_slot()[:, :, None]
        chosen = feedback[:, :, 0] > MODE_THRESHOLD
        ports = curvature.suppliers.shape[1]
        taken = curvature.modes[:, :, count : count + ports] * chosen[:, :, None]
        rest = curvature.suppliers - taken.transpose(0, 2, 1) @ taken
        ramps = roster.ramp_port[: 3 * ports // 2] - count
        scale = self._setting.rules.nominal_kw / self._setting.level
        slot = np.nonzero(chosen)[0]
        modes = _SoftRows(
            slot, curvature.modes[chosen], (curvature.modes[chosen] * self._response.drift[slot]).sum(axis=1)
        )
        return modes, scale * rest.take(ramps, axis=1).take(ramps, axis=2)

    def solve(
        self, working: WorkingSet, gradients: Floats, values: Floats, bends: _SoftRows | None
    ) -> Proposal:
        roster, rules, level = self._setting.roster, self._setting.rules, self._setting.level
        count, hard, nominal = self._count, len(values), rules.nominal_kw
        scales = np.where(working.rows.kind < Kind.UNDERVOLTAGE, 1.0, row_scales(gradients))
        soft = [each for each in (self._modes, bends) if each is not None]
        unit = np.sqrt(nominal / level)
        slot = np.concatenate([working.rows.slot, *(each.slot for each in soft)])
        rows = np.vstack([roster.at_ports(gradients) / scales[:, None], *(unit * x.at_ports for x in soft)])
        value = np.concatenate([values / scales, *(unit * each.value for each in soft)])

        cap = rules.price_cap_per_mwh / level
        start, ridge, highest = np.zeros(len(slot)), np.ones(len(slot)), np.full(len(slot), FAR * cap)
        start[:hard] = np.where(
            working.capped, np.sign(working.multipliers) * cap, working.multipliers * scales / level
        )
        ridge[:hard], highest[:hard] = RIDGE, cap
        lowest = -highest
        lowest[:hard][working.rows.kind >= Kind.UNDERVOLTAGE] = 0.0

        order = np.argsort(slot, kind="stable")
        slot, rows, start = slot[order], rows[order], start[order]
        schedulers = np.ascontiguousarray(rows[:, :count])
        offset = np.clip(value[order] / nominal, -self._far, self._far) - RIDGE * start
        offset += np.einsum("ra,ra->r", schedulers, self._at_zero[slot]) / nominal
        programme = qp.Programme(
            coupling=self._response.slopes.coupling(schedulers, slot) * (level / nominal)
            + np.diag(ridge[order]),
            first_row=np.searchsorted(slot, np.arange(self._slots + 1)),
            ramp_rows=rows.take(roster.ramp_port, axis=1),
            stiffness=self._stiffness,
            curvature=self._curvature,
            offset=np.concatenate([offset, self._ramp_offset]),
            lowest=np.concatenate([lowest[order], self._down]),
            highest=np.concatenate([highest[order], self._up]),
        )
        solution, snapped = qp.solve(programme, np.concatenate([start, self._start]))
        self._start = snapped[len(slot) :]
        multipliers, moves = np.split(solution, [len(slot)])
        price = level * np.add.reduceat(multipliers[:, None] * rows, programme.first_row[:-1])
        multipliers = snapped[np.argsort(order)[:hard]]
        solved = replace(working, multipliers=multipliers * level / scales, capped=np.abs(multipliers) >= cap)
        return Proposal(solved, *self._answers(price, moves.reshape(self._slots, -1)))

    def _answers(self, price: Floats, moves: Floats) -> tuple[Floats, Floats]:
        """The prices to send, with the suppliers' own curvature in them, and the expected changes."""
        rules, count = self._setting.rules, self._count
        leading = self._curvature.shape[1]
        bend = (self._curvature @ moves[:, :leading, None]).reshape(self._slots, -1, 3)[:, :, :2]
        price[:, count : count + 2 * leading // 3] -= self._setting.level * bend.reshape(self._slots, -1)
        price[:, count:] = np.clip(price[:, count:], -rules.price_cap_per_mwh, rules.price_cap_per_mwh)
        outputs = rules.nominal_kw * moves.reshape(self._slots, -1, 3)
        supply = np.stack([outputs[:, :, 0] + outputs[:, :, 2], outputs[:, :, 1]], axis=2)
        schedules = self._at_zero + self._response.slopes.times(price[:, :count])
        return price, np.hstack([schedules, supply.reshape(self._slots, -1)])
