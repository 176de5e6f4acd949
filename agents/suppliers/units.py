"""The limits and costs of suppliers, block by block.

A supplier has up to four *parts*: conventional active power, conventional reactive power, renewable power,
and the reactive power of its inverter. Each part's range is cut into *outputs*, which have one linear cost
each. An output counts from the point of its range that is nearest to zero, so a part is the sum of its
outputs.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from feedermarket.agents.specs import Conventional, Renewable, SupplierSpec
from feedermarket.messages.arrays import Floats
from feedermarket.messages.horizon import Horizon, Window
from feedermarket.messages.records import ACTIVE, REACTIVE, RISKY
from feedermarket.messages.units import KW_PER_MW

CONVENTIONAL_P, CONVENTIONAL_Q, RENEWABLE_P, INVERTER_Q = range(4)


def _within(total: Floats | float, start: Floats, end: Floats) -> Floats:
    """Return the share of a part's `total` that falls to the output with the range `start` to `end`."""
    return np.clip(total, start, end) - np.clip(0.0, start, end)


def _edges(unit: Conventional) -> Floats:
    return np.array([-np.inf, *(block.up_to_kw for block in unit.blocks), np.inf])


def _costs(unit: Conventional, slots: slice) -> Floats:
    return np.array([*(block.cost_per_mwh[slots] for block in unit.blocks), unit.cost_per_mwh[slots]])


def cost_per_h(unit: Conventional, slot: int, p_kw: float) -> float:
    """Return what a unit costs, in currency an hour, at an output of `p_kw` in a slot."""
    edges, p_mw = _edges(unit), p_kw / KW_PER_MW
    linear = _costs(unit, slice(slot, slot + 1))[:, 0] @ _within(p_kw, edges[:-1], edges[1:]) / KW_PER_MW
    return float(unit.fixed_cost_per_h + linear + unit.cost_per_mw2h * p_mw**2)


@dataclass(frozen=True)
class Outlook:
    """The outputs' limits and costs as a slot begins. Each array is (members, outputs, steps)."""

    window: Window
    start: Floats
    """Each output stands for the range of its part from `start` to `end`, in kW or kvar."""
    end: Floats
    lowest: Floats
    highest: Floats
    cost_per_mwh: Floats
    """The marginal cost of each output where that output is zero."""


class Units:
    """The data of suppliers that have the same outputs, as arrays with a row for each member."""

    def __init__(self, specs: Mapping[int, SupplierSpec], horizon: Horizon) -> None:
        self.addresses = np.array(sorted(specs), np.int64)
        self.specs, self.horizon = [specs[address] for address in sorted(specs)], horizon
        self.counts = counts = self.specs[0].fleet_key
        self.part = np.repeat(np.arange(len(counts)), counts)
        """The part to which each output belongs."""
        self.role = np.where(np.isin(self.part, (CONVENTIONAL_Q, INVERTER_Q)), REACTIVE, ACTIVE)
        self.renewable = np.flatnonzero(self.part == RENEWABLE_P)
        self.role[self.renewable[1:]] = RISKY

        units, plants = [spec.unit for spec in self.specs], [spec.renewable for spec in self.specs]
        self.rated_kw = np.array([spec.part_ratings_kw for spec in self.specs])[:, self.part]
        """The power to which the proximal weight refers: (members, outputs)."""
        self.cost_per_mw2h = np.outer(
            [each.cost_per_mw2h if each else 0.0 for each in units], self.part == CONVENTIONAL_P
        )
        self.fixed_cost_per_h = np.array([each.fixed_cost_per_h if each else 0.0 for each in units])
        self.kvar_per_kw = np.array([each.kvar_per_kw if each else 0.0 for each in units])
        self.opening_kva = np.array(
            [(*(each.opening_kva if each else (0, 0)), 0, 0) for each in units], float
        )
        """The kW or kvar planned before any price: (members, parts)."""
        self.confidence_cap, self.inverter_kva = (
            np.array([np.inf if (value := getattr(each, name, None)) is None else value for each in plants])
            for name in ("confidence_cap", "inverter_kva")
        )

    def outlook(self, slot: int) -> Outlook:
        window = self.horizon.window(slot)
        start, end, least, most, cost = np.zeros((5, len(self.specs), len(self.part), len(window)))
        start[:], end[:] = -np.inf, np.inf
        active, reactive, renewable, inverter = (self.part == part for part in range(len(self.counts)))
        for row, spec in enumerate(self.specs):
            unit, plant = spec.unit, spec.renewable
            if unit is not None:
                edges = _edges(unit)[:, None]
                start[row, active], end[row, active] = edges[:-1], edges[1:]
                least[row, active], most[row, active], least[row, reactive], most[row, reactive] = (
                    window.of(each) if isinstance(each, np.ndarray) else each
                    for each in (unit.p_min_kw, unit.p_max_kw, unit.q_min_kvar, unit.q_max_kvar)
                )
                cost[row, active] = window.means(_costs(unit, window.slots))
            if plant is not None:
                bottom_kw, top_kw = window.means(
                    np.minimum(_band(spec, plant, window.slots), self.inverter_kva[row])
                )
                end[row, self.renewable[0]] = start[row, self.renewable[1]] = bottom_kw
                least[row, renewable], most[row, renewable] = bottom_kw * (not plant.curtail), top_kw
                least[row, inverter], most[row, inverter] = -self.inverter_kva[row], self.inverter_kva[row]
        cost += 2 * self.cost_per_mw2h[:, :, None] / KW_PER_MW * np.clip(0.0, start, end)
        return Outlook(window, start, end, _within(least, start, end), _within(most, start, end), cost)

    def outputs(self, parts: Floats, outlook: Outlook) -> Floats:
        """Split powers (members, parts, steps) among the outputs, filling the cheapest block first."""
        return _within(parts[:, self.part], outlook.start, outlook.end)

    def parts(self, outputs: Floats) -> Floats:
        """Add up outputs into (members, parts, steps)."""
        parts = np.zeros((len(outputs), len(self.counts), outputs.shape[2]))
        for output, part in enumerate(self.part):
            parts[:, part] += outputs[:, output]
        return parts

    def injection(self, parts: Floats) -> tuple[Floats, Floats]:
        """Return the kW and the kvar that the parts inject, each as (members, steps)."""
        p_kw = parts[:, ::2].sum(axis=1)
        return p_kw, parts[:, 1::2].sum(axis=1) + self.kvar_per_kw[:, None] * p_kw


def _band(spec: SupplierSpec, plant: Renewable, ahead: slice) -> tuple[Floats, Floats]:
    """Return the renewable output that is sure, and the most that may be offered, in kW for each slot."""
    if spec.foresight:
        return plant.actual_kw[ahead], plant.actual_kw[ahead]
    bottom_kw, top_kw = plant.lowest_kw[ahead], plant.highest_kw[ahead]
    expected_kw = (bottom_kw + top_kw) / 2
    if plant.forecast is not None:
        shares = plant.forecast.ahead(ahead.start, len(top_kw))
        bottom_kw, expected_kw, top_kw = (plant.capacity_kw * share for share in shares)
    return bottom_kw, np.append(top_kw[:1], expected_kw[1:]) if spec.plans_on_expected else top_kw
