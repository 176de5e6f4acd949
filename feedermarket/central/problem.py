"""The paper's centralized problem: the greatest welfare that the agents and the network allow."""

import time
from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from feedermarket.agents.host import Host
from feedermarket.agents.specs import AggregatorSpec
from feedermarket.central.cone import ConeNetwork
from feedermarket.central.grid import CentralNetwork, grid_at
from feedermarket.central.kirchhoff import Kirchhoff
from feedermarket.central.linear import LinearNetwork, voltage_sum_sensitivity
from feedermarket.central.linearised import LinearisedNetwork
from feedermarket.central.logarithms import find_logarithms
from feedermarket.central.places import Places, at_buses, at_pairs
from feedermarket.central.solving import NOTES, CentralStatus, maximise
from feedermarket.central.states import CentralStates
from feedermarket.central.stubs import undetermined_prices
from feedermarket.central.wiring import balanced_wiring, unbalanced_wiring
from feedermarket.dno.clearing import Clearing, Positions
from feedermarket.messages.arrays import Bools, Floats
from feedermarket.messages.units import KW_PER_MW
from feedermarket.scenario.case import Case


@dataclass(frozen=True)
class Optimum:
    """Money is summed over the horizon. Arrays are buses by slots, each the mean of its live phases."""

    welfare: float
    """Utility less supply cost less the risk term."""
    supply_cost: float
    active_per_mwh: Floats
    reactive_per_mvarh: Floats
    penalty_per_mwh: Floats
    voltage_pu: Floats
    phase_active_per_mwh: Floats
    """Phases by slots, bus by bus. It is empty in a balanced model."""
    agent_penalty_per_mwh: Floats
    """Agents by slots."""
    undetermined: Bools
    """Phases, or else buses, by slots: other optima have other prices there."""


@dataclass(frozen=True)
class CentralSolution:
    status: CentralStatus
    note: str
    """What a reader must know; empty for a global optimum."""
    optimum: Optimum | None
    """There is one only for `optimal`."""
    seconds: float
    """Stating, compiling and solving."""
    solver_seconds: float
    """Clarabel's part of that."""


def solve_central(
    case: Case,
    host: Host,
    slot: int,
    positions: Positions,
    time_limit_s: float | None = None,
    near: Clearing | None = None,
) -> CentralSolution:
    """Solve over the window of `slot`. `host` holds every agent, and has begun that slot.

    A network that has to be linearised starts at the offers of `near`, or else at no load.
    """
    started, base_kw = time.perf_counter(), case.rules.nominal_kw
    states = CentralStates(case, slot)
    network, places, sensitivity = _network(case, states, positions, near)
    penalty = case.rules.risk_weight * sensitivity[:, : states.slots] * KW_PER_MW / base_kw
    mwh_per_kw = case.horizon.slot_hours / KW_PER_MW

    fleets = host.convex_problems()
    placed = [(places.of_agents[fleet.addresses].T, fleet) for fleet in fleets]
    p_kw, q_kvar, covering = states.injections(placed)
    active, reactive = network.p_drawn == p_kw / base_kw, network.q_drawn == q_kvar / base_kw
    at_risk_kw = sum(at @ fleet.renewable_at_risk_kw for at, fleet in placed)
    welfare = sum(fleet.welfare for fleet in fleets) - mwh_per_kw * cp.sum(
        cp.multiply(penalty * states.window.lengths * states.expected_share, at_risk_kw)
    )
    private = [constraint for fleet in fleets for constraint in fleet.constraints]
    homes = [fleet.welfare for fleet in fleets if isinstance(case.agents[fleet.addresses[0]], AggregatorSpec)]

    status, solver_seconds = maximise(
        # In this unit the balance's multipliers are prices per MWh.
        welfare / (base_kw * mwh_per_kw) - states.cost_of_losses(network.p_drawn),
        [active, reactive, *covering, *private],
        network,
        find_logarithms(homes),
        deadline=started + (time_limit_s or np.inf),
    )
    optimum = None
    if status == "optimal":
        active_per_mwh, voltage_pu = states.by_slot(active.dual_value), network.voltage_pu()
        undetermined = undetermined_prices(case, places, voltage_pu)
        optimum = Optimum(
            welfare=float(welfare.value),
            supply_cost=float(cp.sum([cp.Constant(0.0), *(fleet.cost for fleet in fleets)]).value),
            active_per_mwh=places.of_buses @ active_per_mwh,
            reactive_per_mvarh=places.of_buses @ states.by_slot(reactive.dual_value),
            penalty_per_mwh=places.of_buses @ penalty,
            voltage_pu=places.of_buses @ voltage_pu[:, : states.slots],
            phase_active_per_mwh=active_per_mwh[: places.phase_count],
            agent_penalty_per_mwh=places.of_agents @ penalty,
            undetermined=states.by_slot(undetermined[: places.phase_count or case.feeder.size]) > 0,
        )
    caveat = network.caveat(solved=optimum is not None) if status in ("optimal", "infeasible") else ""
    return CentralSolution(
        status, caveat or NOTES[status], optimum, time.perf_counter() - started, solver_seconds
    )


def _network(
    case: Case, states: CentralStates, positions: Positions, near: Clearing | None
) -> tuple[CentralNetwork, Places, Floats]:
    """With its places, and by place and slot the sensitivity of the sum of the buses' voltages."""
    feeder, rules = case.feeder, case.rules
    positions = positions.at(positions.stacked()[:, states.slot_of])
    if case.phases:
        places = at_pairs(case)
        laws = Kirchhoff(unbalanced_wiring(feeder, case.phases, places, positions, rules.nominal_kw))
        counted = places.of_buses.T @ (np.arange(feeder.size) != feeder.slack)
        sensitivity = laws.voltage_sensitivity(counted[:-1])
    else:
        grid = grid_at(feeder, positions, len(states.slot_of), rules.nominal_kw)
        sensitivity = voltage_sum_sensitivity(grid)
        if rules.model == "linear":
            return LinearNetwork(grid, rules.polygon_sides), at_buses(case), sensitivity
        if len(feeder.branches.name) < feeder.size:  # Radial.
            return ConeNetwork(grid), at_buses(case), sensitivity
        places, laws = at_pairs(case), Kirchhoff(balanced_wiring(grid))

    power = np.zeros(sensitivity.shape, complex)
    if near is not None:
        offered = (near.p_kw + 1j * near.q_kvar)[:, states.slot_of]
        offered[:, states.slots :] += near.risky_kw[:, :1] * [1, -1][: len(states.slot_of) - states.slots]
        power = (places.of_agents.T @ offered)[:-1] / rules.nominal_kw
    wholesale = states.window.of(case.substation.supply.cost_per_mwh) * states.window.lengths
    network = LinearisedNetwork(laws, power, wholesale[states.slot_of])
    return network, places, np.vstack([sensitivity, np.zeros(laws.slots)])
