"""The appliances' constraints and utilities in cvxpy.

A *cell* is one appliance in one slot. Only cells with room between their bounds get a variable, which runs
from 0 to 1. Utilities are in price x kW, like a slot's payment.
"""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from scipy import sparse

from feedermarket.agents.aggregators.appliances import Appliances, Elastic, Shiftable, ranges
from feedermarket.agents.aggregators.kinds import covered
from feedermarket.agents.aggregators.population import totals
from feedermarket.agents.aggregators.utility import LOG, satisfactions
from feedermarket.agents.convex.powers import Powers, summing
from feedermarket.messages.arrays import Bools, Floats, Ints

TIGHT_KW = 1e-9
"""Bounds closer than this are stated as an equality, since an interior-point solver needs an interior."""


@dataclass(frozen=True)
class Cells:
    appliance: Ints
    ahead: Ints
    """Slots after the current one."""
    powers: Powers
    utility: cp.Expression
    constraints: list[cp.Constraint]

    def solution_kw(self) -> Floats:
        return np.clip(self.powers.value(), self.powers.base, self.powers.base + self.powers.unit)


def shiftable_cells(group: Shiftable, chosen: Ints, priced: Bools) -> Cells:
    """Type 1: U = κ f(Σ e(h) Δt - E_min). Appliances that are not priced make their nominal run."""
    which, when, powers, constraints = _in_windows(group, chosen, priced)
    table = group.table[chosen]
    # Where E_min = E_max the utility is f(0) = 0 whatever the plan, and a cone would only cost accuracy.
    has_choice = group.of_kind("most_kwh", chosen) > table["least_kwh"]
    energy = summing(which, len(chosen), np.where(has_choice[which], group.hours, 0.0))
    surplus_kwh = (group.used_kwh[chosen] - table["least_kwh"]) * has_choice
    weight = table["kappa"] / group.hours
    utility = _utility(powers, energy, surplus_kwh, weight, group.of_kind("saturation", chosen))
    return Cells(chosen[which], when - group.slot, powers, utility, constraints)


def window_cells(group: Elastic, chosen: Ints, priced: Bools) -> Cells:
    """Types 2 and 3 in their windows: U = Σ κ(h) f(e(h) - e_min(h)), over the part of each slot inside."""
    which, when, powers, constraints = _in_windows(group, chosen, priced)
    appliance = chosen[which]
    table = group.table[appliance]
    share = covered(table["window_slots"], when - table["wake"])
    least_kw, _, _ = group.bounds(appliance, when)
    weight = share * table["kappa"] * group.kinds.preference[table["kind"], when]
    running = sparse.diags_array(1 / share, format="csr")
    utility = _utility(powers, running, -least_kw / share, weight, group.of_kind("saturation", appliance))
    return Cells(appliance, when - group.slot, powers, utility, constraints)


def later_cells(group: Elastic, chosen: Ints, slots: int) -> Cells:
    """Types 2 and 3 after their windows: U = Σ κ' f(e(h)), for 0 <= e(h) <= rated power."""
    chosen = chosen[group.table["outside_kappa"][chosen] > 0]
    which, when = ranges(np.maximum(group.table["end"][chosen], group.slot), np.full(len(chosen), slots))
    appliance, zeros = chosen[which], np.zeros(len(which))
    powers = Powers(zeros, group.of_kind("rated_kw", appliance))
    each = sparse.eye_array(len(which), format="csr")
    weight = group.table["outside_kappa"][appliance]
    utility = _utility(powers, each, zeros, weight, group.of_kind("saturation", appliance))
    return Cells(appliance, when - group.slot, powers, utility, powers.within(zeros, powers.unit))


def _in_windows(
    group: Appliances, chosen: Ints, priced: Bools
) -> tuple[Ints, Ints, Powers, list[cp.Constraint]]:
    """The cells as `Appliances.windows` lists them, with e_min <= e <= e_max and E_min <= Σ e Δt <= E_max."""
    which, when = group.windows(chosen, group.slot)
    least_kw, run_kw, most_kw = group.bounds(chosen[which], when)
    least_kw, most_kw = np.where(priced[which], (least_kw, most_kw), run_kw)
    lowest = (group.table["least_kwh"][chosen] - group.used_kwh[chosen]) / group.hours
    highest = (group.of_kind("most_kwh", chosen) - group.used_kwh[chosen]) / group.hours
    least_total, most_total = (totals(which, bound_kw, len(chosen)) for bound_kw in (least_kw, most_kw))

    at_most, at_least = lowest > most_total - TIGHT_KW, highest < least_total + TIGHT_KW
    free = ~at_most & ~at_least & (most_total > least_total)
    powers = Powers(np.where(at_most[which], most_kw, least_kw), (most_kw - least_kw) * free[which])
    constraints = powers.within(least_kw, most_kw)

    rated_kw = group.of_kind("rated_kw", chosen)
    total = summing(which, len(chosen), 1 / rated_kw[which])
    exact = highest - lowest < TIGHT_KW
    if (rows := np.flatnonzero(free & exact)).size:
        constraints.append(powers.combined(total[rows]) == (lowest / rated_kw)[rows])
    if (rows := np.flatnonzero(free & ~exact & (lowest > least_total))).size:
        constraints.append(powers.combined(total[rows]) >= (lowest / rated_kw)[rows])
    if (rows := np.flatnonzero(free & ~exact & (highest < most_total))).size:
        constraints.append(powers.combined(total[rows]) <= (highest / rated_kw)[rows])
    return which, when, powers, constraints


def _utility(
    powers: Powers, uses: sparse.csr_array, offset: Floats, weight: Floats, saturation: Floats
) -> cp.Expression:
    """Σ weight f(uses @ powers + offset). A term that no variable enters is a number, and takes no cone."""
    varies, logarithmic = uses @ powers.unit > 0, saturation == LOG
    fixed_use = (uses @ powers.base + offset)[~varies]
    utility = cp.Constant(weight[~varies] @ satisfactions(fixed_use, saturation[~varies]))
    terms = []
    if (rows := np.flatnonzero(varies & logarithmic)).size:
        terms.append(weight[rows] @ cp.log1p(powers.combined(uses[rows]) + offset[rows]))
    if (rows := np.flatnonzero(varies & ~logarithmic)).size:
        use = powers.combined(uses[rows]) + offset[rows]
        terms.append(weight[rows] @ use - (weight[rows] / (2 * saturation[rows])) @ cp.square(use))
    return sum(terms, utility)
