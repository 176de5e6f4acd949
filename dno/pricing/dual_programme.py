"""The programme of step.py in the form that qp.py solves, with power in nominal loads and prices in levels.

The schedulers are eliminated by x = J (Gᵀy − ρ), which leaves M = G J Gᵀ among the multipliers.
"""

from dataclasses import dataclass, replace

import numpy as np

from feedermarket.dno.network.model import made_convex
from feedermarket.dno.pricing import qp
from feedermarket.dno.pricing.loss_curvature import FELT, Curvature
from feedermarket.dno.pricing.response import Response
from feedermarket.dno.pricing.update import Market
from feedermarket.dno.pricing.working_set import WorkingSet, row_scales
from feedermarket.messages.arrays import Floats, Ints

FAR = 1e3
"""Stands for no bound, in nominal loads or price caps."""
RIDGE = 1e-9
"""Holds a multiplier where it is when no offer answers it."""
ROUNDING = 1e-10
"""A matrix counts as convex if this share of its largest entry, on the diagonal, makes it so."""


@dataclass(frozen=True)
class Proposal:
    working: WorkingSet
    price: Floats
    """Slots by ports."""
    change: Floats
    """Slots by ports: how the model expects the offers to move."""


@dataclass(frozen=True)
class SoftRows:
    """A term ½ (value + at_ports · u)² of the objective, as a row whose multiplier is minus that bracket."""

    slot: Ints
    at_ports: Floats
    value: Floats


class DualProgramme:
    def __init__(self, market: Market, level: float, response: Response, imbalance_kw: float) -> None:
        self._market, self._level, self._response = market, level, response
        roster, rules, ramps = market.roster, market.rules, response.ramps
        self._far = far = FAR + 2 * imbalance_kw / rules.nominal_kw
        self._count, self._slots = len(roster.schedulers), len(response.price)

        price, cap = response.price[:, roster.ramp_port], rules.price_cap_per_mwh
        # No supplier is sent more than the cap, so none moves beyond its answer to the cap.
        down, up = (
            np.clip(ramps.lead + ramps.slope * (bound - price), ramps.down, ramps.up) for bound in (-cap, cap)
        )
        self._down, self._up = (np.clip(each / rules.nominal_kw, -far, far).ravel() for each in (down, up))
        rise = 1 / np.where(ramps.slope > 0, ramps.slope, 1.0)
        self._rise = np.broadcast_to(rise * rules.nominal_kw / level, price.shape).ravel()
        self._marginal_cost = ((price - rise * ramps.lead) / level).ravel()
        self._at_zero_price = -response.slopes.times(response.price[:, : self._count])
        self._moves = np.zeros(price.size)
        """The last solution's d, from which the next starts."""

    def set_curvature(self, curvature: Curvature) -> None:
        """The modes that matter become rows, and the rest of H is kept among the leading suppliers."""
        count, ports, modes = self._count, curvature.suppliers.shape[1], curvature.modes
        chosen = (modes[:, :, :count] ** 2 @ self._response.slopes.own_slot()[:, :, None])[:, :, 0] > FELT
        slot = np.nonzero(chosen)[0]
        self._modes = SoftRows(slot, modes[chosen], (modes[chosen] * self._response.drift[slot]).sum(axis=1))
        taken = modes[:, :, count : count + ports] * chosen[:, :, None]
        rest = _convex(curvature.suppliers - taken.transpose(0, 2, 1) @ taken)
        ramps = self._market.roster.ramp_port[: 3 * ports // 2] - count
        scale = self._market.rules.nominal_kw / self._level
        self._curvature = scale * rest.take(ramps, axis=1).take(ramps, axis=2)

    def solve(
        self, working: WorkingSet, gradients: Floats, values: Floats, more: SoftRows | None
    ) -> Proposal:
        roster, rules, level = self._market.roster, self._market.rules, self._level
        hard, nominal, scales = len(values), rules.nominal_kw, row_scales(working.rows, gradients)
        soft, unit = [self._modes, *([more] if more else [])], np.sqrt(nominal / level)
        slot = np.concatenate([working.rows.slot, *(each.slot for each in soft)])
        rows = np.vstack(
            [roster.port_gradients(gradients) / scales[:, None], *(unit * x.at_ports for x in soft)]
        )
        value = np.concatenate([values / scales, *(unit * each.value for each in soft)])

        cap = rules.price_cap_per_mwh / level
        start, ridge, highest = np.zeros(len(slot)), np.ones(len(slot)), np.full(len(slot), FAR * cap)
        start[:hard] = np.where(
            working.capped, np.sign(working.multipliers) * cap, working.multipliers * scales / level
        )
        ridge[:hard], highest[:hard] = RIDGE, cap
        lowest = -highest
        lowest[:hard][working.rows.is_limit] = 0.0

        order = np.argsort(slot, kind="stable")
        slot, rows, start = slot[order], rows[order], start[order]
        schedulers = np.ascontiguousarray(rows[:, : self._count])
        offset = np.clip(value[order] / nominal, -self._far, self._far) - RIDGE * start
        offset += np.einsum("ra,ra->r", schedulers, self._at_zero_price[slot]) / nominal
        programme = qp.Programme(
            coupling=self._response.slopes.coupling(schedulers, slot) * (level / nominal)
            + np.diag(ridge[order]),
            first_row=np.searchsorted(slot, np.arange(self._slots + 1)),
            ramp_rows=rows.take(roster.ramp_port, axis=1),
            stiffness=self._rise,
            curvature=self._curvature,
            offset=np.concatenate([offset, self._marginal_cost]),
            lowest=np.concatenate([lowest[order], self._down]),
            highest=np.concatenate([highest[order], self._up]),
        )
        solution, snapped = qp.solve(programme, np.concatenate([start, self._moves]))
        self._moves = snapped[len(slot) :]
        multipliers, moves = np.split(solution, [len(slot)])
        price = level * np.add.reduceat(multipliers[:, None] * rows, programme.first_row[:-1])
        multipliers = snapped[np.argsort(order)[:hard]]
        solved = replace(working, multipliers=multipliers * level / scales, capped=np.abs(multipliers) >= cap)
        return Proposal(solved, *self._answers(price, moves.reshape(self._slots, -1)))

    def _answers(self, price: Floats, moves: Floats) -> tuple[Floats, Floats]:
        """The prices to send, with the suppliers' own curvature in them, and the expected changes."""
        rules, count, leading = self._market.rules, self._count, self._curvature.shape[1]
        fall = (self._curvature @ moves[:, :leading, None]).reshape(self._slots, -1, 3)[:, :, :2]
        price[:, count : count + 2 * leading // 3] -= self._level * fall.reshape(self._slots, -1)
        price[:, count:] = np.clip(price[:, count:], -rules.price_cap_per_mwh, rules.price_cap_per_mwh)
        outputs = rules.nominal_kw * moves.reshape(self._slots, -1, 3)
        supply = np.stack([outputs[:, :, 0] + outputs[:, :, 2], outputs[:, :, 1]], axis=2)
        schedules = self._at_zero_price + self._response.slopes.times(price[:, :count])
        return price, np.hstack([schedules, supply.reshape(self._slots, -1)])


def _convex(matrices: Floats) -> Floats:
    """An exact Hessian is indefinite where prices are negative, or differ much between phases."""
    diagonal = np.abs(matrices.diagonal(axis1=1, axis2=2)).max(initial=0.0)
    try:
        np.linalg.cholesky(
            matrices + (ROUNDING * diagonal + np.finfo(float).tiny) * np.eye(matrices.shape[1])
        )
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(matrices)
        return (vectors * made_convex(values)[:, None]) @ vectors.transpose(0, 2, 1)
    return matrices
