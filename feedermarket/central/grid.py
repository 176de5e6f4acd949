"""The feeder as the central problem sees it: its per-unit data, its places, and the form of a network model.

A *place* is where power is balanced and priced. There is a *column* for each step of the window, and in a
secure market for the high and the low state.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from scipy import sparse

from feedermarket.dno.clearing import Positions
from feedermarket.dno.network.circuit import EARTH, Connection
from feedermarket.dno.network.feeder import BASE_KVA, Feeder
from feedermarket.messages.arrays import Bools, Floats, Ints
from feedermarket.scenario.case import Case


@dataclass(frozen=True)
class PerUnitGrid:
    """A balanced feeder per unit, with its controls at given positions."""

    slack: int
    slack_voltage: float
    start: sparse.csr_array
    """A matrix of shape (branches, buses) with a 1 at each branch's start bus."""
    end: sparse.csr_array
    r: Floats
    x: Floats
    half_charging: Floats
    turns: Floats
    """The ideal transformer's ratio with its tap, branches by columns."""
    shift_rad: Floats
    rating: Floats
    rating_is_current: Bools
    """Whether each branch's rating limits its current, and not its apparent power."""
    conductance: Floats
    susceptance: Floats
    """The susceptance of fixed shunts and of the capacitors that are on, with shape (buses, columns)."""
    voltage_min: Floats
    voltage_max: Floats

    @property
    def others(self) -> Ints:
        """Every bus but the slack."""
        return np.delete(np.arange(len(self.conductance)), self.slack)

    @property
    def rated(self) -> Ints:
        return np.flatnonzero(np.isfinite(self.rating))


def selector(buses: Ints, bus_count: int) -> sparse.csr_array:
    """The matrix whose row k picks `buses[k]`."""
    rows = np.arange(len(buses))
    return sparse.csr_array((np.ones(len(buses)), (rows, buses)), shape=(len(buses), bus_count))


def grid_at(feeder: Feeder, positions: Positions, columns: int, base_kva: float) -> PerUnitGrid:
    buses, branches = feeder.buses, feeder.branches
    rebase = base_kva / BASE_KVA
    turns = np.repeat(branches.ratio[:, None], columns, axis=1).astype(float)
    for regulator, taps in zip(feeder.regulators, positions.taps, strict=True):
        turns[regulator.branch] /= 1 + taps * regulator.step
    shunt_kvar = np.repeat(buses.shunt_kvar[:, None], columns, axis=1).astype(float)
    for capacitor, on in zip(feeder.capacitors, positions.capacitors_on, strict=True):
        shunt_kvar[capacitor.bus] += on * capacitor.kvar
    return PerUnitGrid(
        slack=feeder.slack,
        slack_voltage=feeder.slack_voltage_pu,
        start=selector(branches.start, feeder.size),
        end=selector(branches.end, feeder.size),
        r=branches.r_pu[:, None] * rebase,
        x=branches.x_pu[:, None] * rebase,
        half_charging=branches.charging_pu[:, None] / rebase / 2,
        turns=turns,
        shift_rad=np.radians(branches.shift_deg)[:, None],
        rating=branches.rating_kva[:, None] / base_kva,
        rating_is_current=branches.rating_is_current,
        conductance=buses.shunt_kw[:, None] / base_kva,
        susceptance=shunt_kvar / base_kva,
        voltage_min=buses.voltage_min_pu[:, None],
        voltage_max=buses.voltage_max_pu[:, None],
    )


class CentralNetwork(ABC):
    """A network model, as cvxpy variables and constraints."""

    p_drawn: cp.Expression
    """What branches and shunts take from each place, places by columns, per unit."""
    q_drawn: cp.Expression
    constraints: list[cp.Constraint]
    curvature: cp.Expression | float = 0.0
    """What the constraints leave out to second order, as a cost."""
    tightened = False
    """Whether `tighten` has changed the constraints, so that an optimum is only known to be a local one."""

    @abstractmethod
    def voltage_pu(self) -> Floats:
        """The solution's voltages, with shape (places, columns)."""

    def tighten(self) -> bool:
        """Move the constraints towards the exact ones, at the solution. Returns whether that was needed."""
        return False

    def caveat(self, solved: bool) -> str:
        """What a reader must know of the solution, or else of the finding that there is none."""
        return ""


def within(radius: cp.Expression, *sides: cp.Expression) -> cp.Constraint:
    """The constraint that the norm of `sides` is at most `radius`, as one cone for each element."""
    return cp.SOC(cp.vec(radius, order="F"), cp.vstack([cp.vec(side, order="F") for side in sides]))


@dataclass(frozen=True)
class Places:
    """Where the central problem balances power, and how agents and buses share in those places."""

    of_agents: sparse.csr_array
    """Agents by places: how each one's power divides."""
    of_buses: sparse.csr_array
    """Buses by places: the mean over each one's phases."""
    pairs: Connection = ()
    """In a circuit, the nodes of each place. The substation is one more place, the last."""
    phase_count: int = 0
    """In an unbalanced case the first places are the phases, bus by bus."""


def at_buses(case: Case) -> Places:
    buses = sparse.eye_array(case.feeder.size, format="csr")
    return Places(buses[case.buses], buses)


def at_pairs(case: Case) -> Places:
    """The places of a circuit. A balanced feeder counts as a circuit with one node at each bus."""
    if phases := case.phases:
        of_bus = phases.of_bus
        of_agent = [tuple(map(phases.ordered, connection)) for connection in case.connections[1:]]
    else:
        of_bus = [((bus, EARTH),) for bus in range(case.feeder.size)]
        of_agent = [of_bus[bus] for bus in case.buses[1:]]
    pairs = tuple(dict.fromkeys(pair for connection in (*of_bus, *of_agent) for pair in connection))
    place = {pair: index for index, pair in enumerate(pairs)}
    agents, buses = ([[place[pair] for pair in each] for each in groups] for groups in (of_agent, of_bus))
    return Places(
        of_agents=_means([[len(pairs)], *agents], len(pairs) + 1),
        of_buses=_means(buses, len(pairs) + 1),
        pairs=pairs,
        phase_count=sum(map(len, of_bus)) if phases else 0,
    )


def _means(groups: Sequence[Sequence[int]], places: int) -> sparse.csr_array:
    sizes = np.array([len(group) for group in groups])
    rows, columns = np.repeat(np.arange(len(groups)), sizes), [place for group in groups for place in group]
    return sparse.csr_array((1 / sizes[rows], (rows, columns)), shape=(len(groups), places))
