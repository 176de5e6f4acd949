"""The limits and costs of suppliers through the day. Arrays of outputs are (members, 3, slots)."""

import numpy as np

from feedermarket.agents.specs import Conventional, GeneratorSpec, Horizon, Renewable, SubstationSpec
from feedermarket.messages.records import ACTIVE, REACTIVE, RENEWABLE


class Units:
    """An output that a member lacks has a rated power of zero, and bounds of zero."""

    def __init__(self, specs: dict[int, GeneratorSpec | SubstationSpec], horizon: Horizon) -> None:
        self.addresses = np.array(sorted(specs), np.int64)
        self.names = [specs[address].name for address in sorted(specs)]
        self.hours = horizon.slot_hours
        members, slots = len(specs), horizon.slots
        self.rated_kw = np.zeros((members, 3))
        self.lowest = np.zeros((members, 3, slots))
        self.highest = np.zeros((members, 3, slots))
        self.cost_per_mwh = np.zeros((members, slots))
        self.cost_per_mw2h = np.zeros(members)
        self.fixed_cost_per_h = np.zeros(members)
        self.confidence_cap = np.full(members, np.inf)
        self.actual_kw = np.zeros((members, slots))
        self.price_hint = np.zeros((members, slots))
        self.by_cvxpy = np.zeros(members, bool)
        for member, address in enumerate(sorted(specs)):
            spec = specs[address]
            if isinstance(spec, SubstationSpec):
                self._add_conventional(member, spec.supply)
                self.rated_kw[member, [ACTIVE, REACTIVE]] = spec.rated_kw
                self.price_hint[member] = spec.supply.cost_per_mwh
                continue
            self.by_cvxpy[member] = spec.solver == "cvxpy"
            if spec.conventional is not None:
                self._add_conventional(member, spec.conventional)
            if spec.renewable is not None:
                self._add_renewable(member, spec.renewable, spec.foresight)

    def _add_conventional(self, member: int, unit: Conventional) -> None:
        limits = {ACTIVE: (unit.p_min_kw, unit.p_max_kw), REACTIVE: (unit.q_min_kvar, unit.q_max_kvar)}
        for output, (lowest, highest) in limits.items():
            self.lowest[member, output], self.highest[member, output] = lowest, highest
            self.rated_kw[member, output] = max(abs(lowest), abs(highest))
        self.cost_per_mwh[member] = unit.cost_per_mwh
        self.cost_per_mw2h[member] = unit.cost_per_mw2h
        self.fixed_cost_per_h[member] = unit.fixed_cost_per_h

    def _add_renewable(self, member: int, unit: Renewable, foresight: bool) -> None:
        self.rated_kw[member, RENEWABLE] = unit.capacity_kw
        self.lowest[member, RENEWABLE] = unit.actual_kw if foresight else unit.lowest_kw
        self.highest[member, RENEWABLE] = unit.actual_kw if foresight else unit.highest_kw
        self.actual_kw[member] = unit.actual_kw
        if unit.confidence_cap is not None:
            self.confidence_cap[member] = unit.confidence_cap
