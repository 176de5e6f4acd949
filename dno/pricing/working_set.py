"""The few constraints that carry a multiplier, and the rule by which broken limits join them.

This is constraint generation: of thousands of limits, a handful bind in any slot.
"""

from dataclasses import dataclass, replace

import numpy as np

from feedermarket.dno.network.constraints import (
    ALL_PHASES,
    LIMITS,
    SUBSTATION_SIDES,
    Kind,
    Linearisation,
    Margins,
    Rows,
)
from feedermarket.dno.network.model import Limits
from feedermarket.dno.rules import Rules
from feedermarket.messages.arrays import Bools, Floats, Ints

VOLTAGE_SHARE = 0.05
"""A voltage limit is met within this many p.u. for each unit of the balance tolerance: at nominal load
a feeder drops about that much, so both stand for a like amount of power."""

CAPPED_LIMITS = 4
"""No more limits are priced in a column once this many stand at the cap, as prices can give no more."""

REACTIVE_WEIGHT = 0.2
"""A limit that only reactive power moves is capped by the reactive price, at five times the cap."""


def limit_tolerance(kind: int, rules: Rules) -> float:
    """How far a limit of this kind may be broken, in the unit of `Margins.excess`."""
    units = {Kind.UNDERVOLTAGE: VOLTAGE_SHARE, Kind.OVERVOLTAGE: VOLTAGE_SHARE, Kind.LINE: 1.0}
    return rules.balance_tolerance * units.get(Kind(kind), rules.nominal_kw)


def row_scales(rows: Rows, gradients: Floats, around: Linearisation) -> Floats:
    """The most that a kW anywhere moves each limit. A multiplier times this is its highest nodal price.

    A circle counts in the direction of the linearisation's own flow. Its cap would otherwise turn with each
    step, and a line that mostly carries reactive power would cycle.
    """
    size, scales = np.abs(gradients[rows.is_limit]), np.ones(len(rows))
    if rows.is_line.any() and not around.limits.polygon_sides:
        lines = around.own_margins.aimed(rows[rows.is_line])
        size[rows.is_line[rows.is_limit]] = np.abs(around.gradients(lines))
    active, reactive = (size[:, :, power].max(axis=1) for power in (0, 1))
    scales[rows.is_limit] = np.maximum(np.maximum(active, REACTIVE_WEIGHT * reactive), 1e-14)
    return scales


@dataclass(frozen=True)
class WorkingSet:
    """The balances and the limits that may have a price, with a multiplier for each row."""

    rows: Rows
    multipliers: Floats
    capped: Bools
    """Whether a row's multiplier stands at the price cap, so that its constraint may be broken."""

    @staticmethod
    def of(rows: Rows, multipliers: Floats | None = None) -> "WorkingSet":
        zeros = np.zeros(len(rows))
        values = zeros if multipliers is None else multipliers
        return WorkingSet(rows, values, zeros.astype(bool))

    def __getitem__(self, chosen: Bools | Ints) -> "WorkingSet":
        return WorkingSet(self.rows[chosen], self.multipliers[chosen], self.capped[chosen])

    def with_rows(self, rows: Rows) -> "WorkingSet":
        added = WorkingSet.of(rows)
        return WorkingSet(
            self.rows + rows,
            np.concatenate([self.multipliers, added.multipliers]),
            np.concatenate([self.capped, added.capped]),
        )

    def priced(self) -> "WorkingSet":
        return self[~self.rows.is_limit | (self.multipliers != 0)]

    def carried(self, sources: Ints) -> "WorkingSet":
        """Carry the rows into the next window, whose steps start from the `sources` steps of this one."""
        row, step = np.nonzero(self.rows.column[:, None] == sources)
        return replace(later := self[row], rows=replace(later.rows, column=step))

    def aimed(self, margins: Margins) -> "WorkingSet":
        return replace(self, rows=margins.aimed(self.rows))

    def scarce(self, columns: int) -> Bools:
        return np.bincount(self.rows.column[self.capped] % columns, minlength=columns) > 0

    def tolerances(self, limits: Limits, rules: Rules) -> Floats:
        """How far each row may be broken, in the row's own unit."""
        kind = self.rows.kind
        tolerance, lines = np.array([limit_tolerance(each, rules) for each in Kind])[kind], kind == Kind.LINE
        tolerance[lines] *= limits.rating_kva[self.rows.element[lines]]
        return tolerance

    def most_broken(self, margins: Margins, prices: Floats, rules: Rules, lines: int = 1) -> Rows:
        """For each column and kind, find the most broken limit outside the set that a price could help.

        A column that is not scarce gives up to this many `lines`: unlike voltages, they are often
        independent.
        """
        found, columns = self.rows[:0], prices.shape[2]
        capped = np.bincount(self.rows.column[self.capped & self.rows.is_limit] % columns, minlength=columns)
        for kind in LIMITS:
            excess, tolerance = margins.excess(kind), limit_tolerance(kind, rules)
            if excess.max(initial=-np.inf) <= tolerance:
                continue
            held = self.rows[self.rows.kind == kind]
            same = margins.rows(kind, held.element, held.column).side == held.side
            limits, shared = margins.linearisation.limits, held[held.side == ALL_PHASES]
            siblings = _siblings(limits, kind)
            shared = shared[_stands_for_all(shared, margins, excess, siblings, tolerance)]
            open_excess = excess.copy()
            open_excess[held.element[same], held.column[same]] = 0.0
            open_excess[siblings[shared.element], shared.column[:, None]] = 0.0
            if capped.any():
                near_cap = np.abs(prices).max(axis=1) >= rules.price_cap_per_mwh / 2
                if kind == Kind.LINE:
                    near_cap = near_cap[limits.line_points].any(axis=0)
                elif kind == Kind.SUBSTATION:
                    near_cap = np.broadcast_to(near_cap.all(axis=0), excess.shape)
                open_excess[(near_cap & (capped > 0)) | (capped >= CAPPED_LIMITS)] = 0.0
            column = np.flatnonzero(open_excess.max(axis=0) > tolerance)
            for _ in range(lines if kind == Kind.LINE else 1):
                element = open_excess[:, column].argmax(axis=0)
                rows = margins.rows(kind, element, column)
                shared = replace(rows, side=np.full(len(rows), ALL_PHASES))
                tied = _stands_for_all(shared, margins, excess, siblings, tolerance)
                rows = replace(rows, side=np.where(tied, ALL_PHASES, rows.side))
                found = found + rows
                open_excess[margins.linearisation.members(rows, siblings), column[:, None]] = 0.0
                column = column[(open_excess[:, column].max(axis=0) > tolerance) & (capped[column] == 0)]
        states = margins.linearisation.states
        return replace(found, column=states.columns(columns - len(states.outer))[found.column])


def _siblings(limits: Limits, kind: Kind) -> Ints:
    if kind == Kind.SUBSTATION:
        return np.arange(len(SUBSTATION_SIDES))[:, None]
    return limits.line_siblings if kind == Kind.LINE else limits.point_siblings


def _stands_for_all(
    shared: Rows, margins: Margins, excess: Floats, siblings: Ints, tolerance: float
) -> Bools:
    """Whether each row on a mean has several members, all just as far past their limit as the mean."""
    members = siblings[shared.element]
    if members.shape[1] == 1:
        return np.zeros(len(shared), bool)
    mean = -margins.of(shared)
    mean[shared.is_line] /= margins.linearisation.limits.rating_kva[shared.element[shared.is_line]]
    apart = np.abs(excess[members, shared.column[:, None]] - mean[:, None]).max(axis=1)
    return (np.ptp(members, axis=1) > 0) & (apart <= tolerance / 4)
