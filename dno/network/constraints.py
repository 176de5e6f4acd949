"""The constraints of any network model: their margins, their gradients, and the prices that they give.

A margin must not be negative, and that of a balance must be zero. A price is the sum of multipliers times
gradients, as in Schweppe, Caramanis, Tabors and Bohn, *Spot Pricing of Electricity* (1988).
"""

from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property

import numpy as np
from scipy.sparse import csc_array

from feedermarket.dno.network.model import Flow, Limits, Quantities
from feedermarket.dno.states import HIGH_STATE, LOW_STATE, States
from feedermarket.messages.arrays import Bools, Complexes, Floats, Ints


class Kind(IntEnum):
    """The kinds of constraint."""

    ACTIVE_BALANCE = 0
    REACTIVE_BALANCE = 1
    UNDERVOLTAGE = 2
    OVERVOLTAGE = 3
    LINE = 4
    SUBSTATION = 5
    """A limit of the substation in an outer state, where no offer of its own keeps it within its limits."""


LIMITS = (Kind.UNDERVOLTAGE, Kind.OVERVOLTAGE, Kind.LINE, Kind.SUBSTATION)

SUBSTATION_SIDES = np.array([[1.0, 0.0], [0.0, 1.0], [0.0, -1.0], [-1.0, 0.0]])
"""How the two balances enter the substation's limits on import, kvar supplied, kvar taken and export."""
_IMPORT, _EXPORT = 0, 3

ALL_PHASES = -1
"""The side of a row that limits the mean over its element's sibling phases. Where the phases are equal, any
one of them could bear the whole multiplier, and a balanced feeder would get prices that differ by phase."""


@dataclass(frozen=True)
class Rows:
    """A list of constraints, each of which holds in one column."""

    column: Ints
    kind: Ints
    element: Ints
    """The point, the line or the limit of the substation that each row constrains."""
    side: Ints
    """For a line, the side of its polygon, or else the end that its circle limits. It may be ALL_PHASES."""
    angle: Floats
    """For a line, the direction in the (P, Q) plane along which its flow is limited, in radians."""

    def __len__(self) -> int:
        return len(self.column)

    def __getitem__(self, chosen: object) -> "Rows":
        return Rows(*(values[chosen] for values in vars(self).values()))

    def __add__(self, other: "Rows") -> "Rows":
        return Rows(*map(np.concatenate, zip(vars(self).values(), vars(other).values(), strict=True)))

    @property
    def step(self) -> Ints:
        """Each row's step in the window. The outer states belong to the applied slot."""
        return self.column.clip(min=0)

    @property
    def is_limit(self) -> Bools:
        return self.kind >= Kind.UNDERVOLTAGE

    @property
    def is_line(self) -> Bools:
        return self.kind == Kind.LINE

    @property
    def is_voltage(self) -> Bools:
        return self.is_limit & (self.kind < Kind.LINE)

    @staticmethod
    def balances(columns: int) -> "Rows":
        """The active and the reactive balance of each column."""
        zeros = np.zeros(2 * columns, np.int64)
        return Rows(
            np.repeat(np.arange(columns), 2), np.tile([0, 1], columns), zeros, zeros, zeros.astype(float)
        )


@dataclass(frozen=True)
class Margins:
    """The constraints at one injection, in kW, kvar, p.u. and kVA."""

    linearisation: "Linearisation"
    injection_kva: Floats
    at: Quantities

    def of(self, rows: Rows) -> Floats:
        """The margin of each row, which is negative if its limit is broken."""
        limits = self.linearisation.limits
        values = self.at.balance_kva[np.minimum(rows.kind, 1), rows.column]
        if (chosen := rows.is_voltage).any():
            point = rows.element[chosen]
            members = self.linearisation.members(rows[chosen], limits.point_siblings)
            voltage = self.at.voltage_pu[members, rows.column[chosen, None]].mean(axis=1)
            values[chosen] = np.where(
                rows.kind[chosen] == Kind.UNDERVOLTAGE,
                voltage - limits.voltage_min_pu[point],
                limits.voltage_max_pu[point] - voltage,
            )
        if (chosen := rows.is_line).any():
            along = (self.line_flow(rows[chosen]) * np.exp(-1j * rows.angle[chosen])).real
            values[chosen] = limits.rating_kva[rows.element[chosen]] - along
        if (chosen := rows.kind == Kind.SUBSTATION).any():
            values[chosen] = -self.excess(Kind.SUBSTATION)[rows.element[chosen], rows.column[chosen]]
        return values

    def line_flow(self, lines: Rows) -> Complexes:
        """The complex flow that each of these rows limits, in kVA."""
        around = self.linearisation
        members = around.members(lines, around.limits.line_siblings)
        return self.at.flow_kva[members, around.end(lines)[:, None], lines.column[:, None]].mean(axis=1)

    def aimed(self, rows: Rows) -> Rows:
        """The rows, with each one that limits a circle turned to the present direction of its flow."""
        if self.linearisation.limits.polygon_sides or not (lines := rows.is_line).any():
            return rows
        angle = rows.angle.copy()
        angle[lines] = np.angle(self.line_flow(rows[lines]))
        return replace(rows, angle=angle)

    def excess(self, kind: Kind) -> Floats:
        """How far each element is past its limit of this kind, with shape (elements, columns).

        The unit is p.u. for a voltage, kW or kvar for the substation, and a share of the rating for a line.
        """
        limits = self.linearisation.limits
        if kind == Kind.UNDERVOLTAGE:
            return limits.voltage_min_pu[:, None] - self.at.voltage_pu
        if kind == Kind.OVERVOLTAGE:
            return self.at.voltage_pu - limits.voltage_max_pu[:, None]
        if kind == Kind.SUBSTATION:
            excess = np.full((len(SUBSTATION_SIDES), self.linearisation.columns), -np.inf)
            if limits.substation_kva is not None:
                outer = self.linearisation.states.outer
                supplied = -SUBSTATION_SIDES @ self.at.balance_kva[:, outer]
                excess[:, outer] = supplied - limits.substation_kva[:, None]
                # The expected state is nearer to these two limits. A second row would double a capped price.
                excess[_IMPORT, HIGH_STATE] = excess[_EXPORT, LOW_STATE] = -np.inf
            return excess
        size = np.abs(self.at.flow_kva).max(axis=1)
        if limits.polygon_sides:
            flow = self.at.flow_kva[:, 0]
            size = (flow * np.exp(-1j * _nearest_side(flow, limits.polygon_sides)[1])).real
        return size / limits.rating_kva[:, None] - 1

    def rows(self, kind: Kind, element: Ints, column: Ints) -> Rows:
        """The rows that limit these elements in these columns. A line's row faces its present flow."""
        side, angle = np.zeros(len(column), np.int64), np.zeros(len(column))
        if kind == Kind.LINE:
            flow, sides = self.at.flow_kva[element, :, column], self.linearisation.limits.polygon_sides
            if sides:
                side, angle = _nearest_side(flow[:, 0], sides)
            else:
                side = np.abs(flow).argmax(axis=1)
                angle = np.angle(flow[np.arange(len(column)), side])
        return Rows(column, np.full(len(column), int(kind)), element, side, angle)


def _nearest_side(flow: Complexes, sides: int) -> tuple[Ints, Floats]:
    side = np.rint(np.angle(flow) * sides / (2 * np.pi)).astype(np.int64) % sides
    return side, side * 2 * np.pi / sides


class Linearisation:
    """The constraints to first order around a flow."""

    def __init__(self, flow: Flow, limits: Limits) -> None:
        self.flow, self.limits, self.columns = flow, limits, len(flow.solved)
        self.states = States(secure=limits.substation_kva is not None)
        self._solved_rows: dict[tuple[int, ...], Floats] = {}

    def margins(self, injection_kva: Floats) -> Margins:
        return Margins(self, injection_kva, self.flow.extrapolate(injection_kva))

    @property
    def own_margins(self) -> Margins:
        return Margins(self, self.flow.injection_kva, self._own_quantities)

    @cached_property
    def _own_quantities(self) -> Quantities:
        return self.flow.extrapolate(self.flow.injection_kva)

    def end(self, lines: Rows) -> Ints:
        """The end of its line that each row limits. A polygon's lossless flow is the same at both ends."""
        return np.maximum(lines.side, 0) * (not self.limits.polygon_sides)

    @staticmethod
    def members(rows: Rows, siblings: Ints) -> Ints:
        """For each row, the elements whose mean it limits."""
        return np.where((rows.side == ALL_PHASES)[:, None], siblings[rows.element], rows.element[:, None])

    def voltage_weights(self, rows: Rows, multipliers: Floats) -> Floats:
        """The sum of the multipliers times the rows' gradients by voltage, with shape (points, columns)."""
        weights, voltages = np.zeros((len(self.limits.voltage_min_pu), self.columns)), rows[rows.is_voltage]
        members = self.members(voltages, self.limits.point_siblings)
        signed = np.where(voltages.kind == Kind.UNDERVOLTAGE, 1, -1) * multipliers[rows.is_voltage]
        np.add.at(weights, (members, voltages.column[:, None]), signed[:, None] / members.shape[1])
        return weights

    def gradients(self, rows: Rows) -> Floats:
        """The gradient of each row's margin by its column's kW and kvar, as (rows, points, 2)."""
        gradients = self._balance_gradients[2 * rows.column + np.minimum(rows.kind, 1)]
        if (limits := rows.is_limit).any():
            gradients[limits] = self._limit_gradients(rows[limits])
        return gradients

    def prices(self, rows: Rows, gradients: Floats, multipliers: Floats) -> Floats:
        """The sum of the multipliers times the rows' gradients, with shape (points, 2, columns)."""
        weights = csc_array(
            (multipliers, rows.column % self.columns, np.arange(len(rows) + 1)),
            shape=(self.columns, len(rows)),
        )
        by_column = weights @ gradients.reshape(len(rows), -1)
        return np.ascontiguousarray(by_column.T).reshape(-1, 2, self.columns)

    @cached_property
    def _balance_gradients(self) -> Floats:
        return self._solve(Rows.balances(self.columns))

    def _limit_gradients(self, rows: Rows) -> Floats:
        """The limits' gradients, each solved once. A line's in any direction is a mix of P's and Q's."""
        lines = rows.is_line
        parts = replace(rows, angle=np.zeros(len(rows)))
        parts += replace(parts[lines], angle=np.full(lines.sum(), np.pi / 2))
        fields = (
            parts.column,
            parts.kind,
            parts.element,
            np.minimum(parts.side, self.end(parts)),
            parts.angle > 0,
        )
        keys = list(zip(*(each.tolist() for each in fields), strict=True))
        if new := [place for place, key in enumerate(keys) if key not in self._solved_rows]:
            self._solved_rows.update(
                zip((keys[place] for place in new), self._solve(parts[new]), strict=True)
            )
        known = np.array([self._solved_rows[key] for key in keys])
        gradients, angle = known[: len(rows)], rows.angle[lines, None, None]
        gradients[lines] = np.cos(angle) * gradients[lines] + np.sin(angle) * known[len(rows) :]
        return gradients

    def _solve(self, rows: Rows) -> Floats:
        """Solve for the rows' gradients in batches, since one adjoint solve gives one row of every column."""
        points, lines = len(self.limits.voltage_min_pu), len(self.limits.rating_kva)
        gradients, waiting = np.empty((len(rows), points, 2)), np.arange(len(rows))
        while len(waiting):
            firsts = np.unique(rows.column[waiting], return_index=True)[1]
            batch = rows[waiting[firsts]]
            balance, voltage = np.zeros((2, self.columns)), self.voltage_weights(batch, np.ones(len(batch)))
            flow = np.zeros((lines, 2, self.columns), complex)
            each = batch[~batch.is_limit]
            balance[each.kind, each.column] = 1.0
            each = batch[batch.kind == Kind.SUBSTATION]
            balance[:, each.column] = SUBSTATION_SIDES[each.element].T
            each = batch[batch.is_line]
            members = self.members(each, self.limits.line_siblings)
            places = (members, self.end(each)[:, None], each.column[:, None])
            np.add.at(flow, places, -np.exp(1j * each.angle)[:, None] / members.shape[1])
            gradients[waiting[firsts]] = self.flow.sensitivity(balance, voltage, flow).transpose(2, 0, 1)[
                batch.column
            ]
            waiting = np.delete(waiting, firsts)
        return gradients
