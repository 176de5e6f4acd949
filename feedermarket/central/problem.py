"""The paper's centralized problem: the greatest welfare that the agents and the network allow."""

import time
from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from feedermarket.agents.host import Host
from feedermarket.agents.specs import AggregatorSpec
from feedermarket.central.cone import ConeNetwork
from feedermarket.central.grid import grid_at, selector
from feedermarket.central.linear import LinearNetwork, voltage_sum_sensitivity
from feedermarket.central.logarithms import find_logarithms
from feedermarket.central.solving import NOTES, CentralStatus, maximise
from feedermarket.dno.clearing import Positions
from feedermarket.messages.arrays import Floats
from feedermarket.messages.units import KW_PER_MW
from feedermarket.scenario.case import Case


@dataclass(frozen=True)
class Optimum:
    """Arrays are buses by slots, and money is summed over the horizon."""

    welfare: float
    """Utility less supply cost less the risk term."""
    supply_cost: float
    active_per_mwh: Floats
    reactive_per_mvarh: Floats
    penalty_per_mwh: Floats
    voltage_pu: Floats


@dataclass(frozen=True)
class CentralSolution:
    status: CentralStatus
    note: str
    """What a reader must know; empty for a global optimum."""
    optimum: Optimum | None
    """There is one for `optimal`, and for `inexact`, where it is the relaxation's."""
    seconds: float
    """Stating, compiling and solving."""
    solver_seconds: float
    """Clarabel's part of that."""


def solve_central(
    case: Case, host: Host, slot: int, positions: Positions, time_limit_s: float | None = None
) -> CentralSolution:
    """Solve from `slot` to the end of the day. `host` holds every agent, and has begun that slot."""
    started = time.perf_counter()
    rules, base_kw = case.rules, case.rules.nominal_kw
    grid = grid_at(case.feeder, positions, case.horizon.slots - slot, base_kw)
    network = LinearNetwork(grid, rules.polygon_sides) if rules.model == "linear" else ConeNetwork(grid)
    penalty = rules.risk_weight * voltage_sum_sensitivity(grid) * KW_PER_MW / base_kw
    mwh_per_kw = case.horizon.slot_hours / KW_PER_MW

    fleets = host.convex_problems()
    placed = [(selector(case.buses[fleet.addresses], case.feeder.size).T, fleet) for fleet in fleets]
    active = network.p_drawn == sum(at @ fleet.p_kw for at, fleet in placed) / base_kw
    reactive = network.q_drawn == sum(at @ fleet.q_kvar for at, fleet in placed) / base_kw
    at_risk_kw = sum(at @ fleet.renewable_at_risk_kw for at, fleet in placed)
    welfare = sum(fleet.welfare for fleet in fleets) - mwh_per_kw * cp.sum(cp.multiply(penalty, at_risk_kw))
    private = [constraint for fleet in fleets for constraint in fleet.constraints]
    homes = [fleet.welfare for fleet in fleets if isinstance(case.agents[fleet.addresses[0]], AggregatorSpec)]

    status, solver_seconds = maximise(
        welfare / (base_kw * mwh_per_kw),  # In this unit the balance's multipliers are prices per MWh.
        [active, reactive, *private],
        network,
        find_logarithms(homes),
        deadline=started + (time_limit_s or np.inf),
    )
    optimum, note = None, NOTES[status]
    if status == "optimal":
        optimum = Optimum(
            welfare=float(welfare.value),
            supply_cost=float(cp.sum([cp.Constant(0.0), *(fleet.cost for fleet in fleets)]).value),
            active_per_mwh=np.asarray(active.dual_value),
            reactive_per_mvarh=np.asarray(reactive.dual_value),
            penalty_per_mwh=penalty,
            voltage_pu=network.voltage_pu(),
        )
        if reason := network.inexactness():
            status = "inexact"
            note = f"The cone relaxation is not exact, so the figures prove nothing: {reason}."
        elif network.tightened:
            note = (
                "The cone relaxation was not exact, so its loose cones were tightened: the central solution "
                "is a local optimum of the AC problem."
            )
    return CentralSolution(status, note, optimum, time.perf_counter() - started, solver_seconds)
