"""The paper's centralized problem: the greatest welfare that the agents and the network allow."""

import time
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from feedermarket.agents.fleet import ConvexAgents
from feedermarket.agents.host import Host
from feedermarket.agents.specs import AggregatorSpec
from feedermarket.central.convex import ConeNetwork, LinearNetwork, voltage_sum_sensitivity
from feedermarket.central.grid import CentralNetwork, Places, at_buses, at_pairs, grid_at
from feedermarket.central.kirchhoff import Kirchhoff, LinearisedNetwork, balanced_wiring, unbalanced_wiring
from feedermarket.central.solving import NOTES, CentralStatus, find_logarithms, maximise
from feedermarket.dno.clearing import Clearing, Positions
from feedermarket.messages.arrays import Bools, Floats
from feedermarket.messages.units import KW_PER_MW
from feedermarket.scenario.case import Case

LOSSES_PER_MWH = 0.05
"""A price on the losses of the high and the low state. Nobody pays for them, so their cones would come loose
without it. It adds this much, times a loss factor of a few percent, to a price."""

AT_LIMIT_PU = 1e-5


class CentralStates:
    """The states in which the limits must hold, with a column for each.

    Each step has one at its expected power. A secure market adds the applied slot with renewable units at
    their offers (the high state), and at the bottom of their bands (the low state).
    """

    def __init__(self, case: Case, slot: int) -> None:
        self.window = case.horizon.window(slot)
        steps = len(self.window)
        uncertain = any(spec.renewable for spec in case.agents)
        self._case, self.steps, self._secure = case, steps, uncertain and case.rules.renewables == "secure"
        self.step_of = np.array([*range(steps), *[0, 0] * self._secure])
        """The step of each column. The high state and the low state are the last columns."""
        self.expected_share = np.ones(steps)
        """For each step, the share that is expected of the power offered above the bottom of a band."""
        self.expected_share[0] = 0.5 if self._secure else 1.0

    def injections(
        self, placed: list[tuple[sparse.csr_array, ConvexAgents]]
    ) -> tuple[Any, Any, list[cp.Constraint]]:
        """The kW and kvar as (places, columns), and the substation's limits in the high and the low state."""
        p_kw, q_kvar = (
            cp.sum([at @ getattr(fleet, name) for at, fleet in placed]) for name in ("p_kw", "q_kvar")
        )
        if not self._secure:
            return p_kw, q_kvar, []
        at, fleet = next((at, fleet) for at, fleet in placed if fleet.addresses[0] == 0)
        supply, nominal_kw = self._case.substation.supply, self._case.rules.nominal_kw
        cover_kw, cover_kvar = (nominal_kw * cp.Variable((1, 2)) for _ in range(2))
        at_risk_kw = cp.sum([at @ fleet.renewable_at_risk_kw for at, fleet in placed])
        outer_kw = cp.hstack([p_kw[:, :1], p_kw[:, :1] - at_risk_kw[:, :1]]) + at[:, :1] @ cover_kw
        outer_kvar = cp.hstack([q_kvar[:, :1]] * 2) + at[:, :1] @ cover_kvar
        covered_kw, covered_kvar = fleet.p_kw[0, 0] + cover_kw[0], fleet.q_kvar[0, 0] + cover_kvar[0]
        bounds = (
            (-covered_kw[0], -supply.p_min_kw),
            (covered_kw[1], supply.p_max_kw),
            (covered_kvar, supply.q_max_kvar),
            (-covered_kvar, -supply.q_min_kvar),
        )
        limits = [
            (power - most) / nominal_kw <= 0
            for power, series in bounds
            if (most := np.broadcast_to(series, supply.cost_per_mwh.shape)[self.window.slots.start]) < np.inf
        ]
        expected_kw = p_kw - at_risk_kw @ np.diag(1 - self.expected_share)
        return cp.hstack([expected_kw, outer_kw]), cp.hstack([q_kvar, outer_kvar]), limits

    def cost_of_losses(self, drawn: cp.Expression) -> cp.Expression | float:
        return LOSSES_PER_MWH * cp.sum(drawn[:, -2:]) if self._secure else 0.0

    def by_step(self, by_column: Any) -> Floats:
        """Turn multipliers by column into prices by step.

        Firm power serves all states of its step, and earns the price of each. A multiplier is for a whole
        step, and a price for one slot of it.
        """
        return np.asarray(by_column) @ np.eye(self.steps)[self.step_of] / self.window.lengths


def _undetermined_prices(case: Case, places: Places, voltage_pu: Floats) -> Bools:
    """Whether each price, as (places, columns), is on an idle stub at a voltage limit, where no optimum fixes
    it.

    A *stub* is a dead end of the feeder with no agent on it. It has the voltage of the bus that it hangs
    from, so their limits bind together, and the multiplier may sit at any of them. Only the stub's own prices
    tell which.
    """
    feeder, (bus, place) = case.feeder, places.of_buses.nonzero()
    room = np.minimum(
        voltage_pu[place] - feeder.buses.voltage_min_pu[bus, None],
        feeder.buses.voltage_max_pu[bus, None] - voltage_pu[place],
    )
    ends = (feeder.branches.start, feeder.branches.end)
    links = sparse.csr_array((np.ones(len(ends[0])), ends), shape=(feeder.size, feeder.size))
    links = (links + links.T).sign()
    idle, on_stub = ~np.isin(np.arange(feeder.size), case.buses), np.zeros(feeder.size, bool)
    while (tips := idle & ~on_stub & (links @ ~on_stub <= 1)).any():
        on_stub |= tips
    _, stub = connected_components(links.multiply(on_stub).multiply(on_stub[:, None]) > 0)

    at_limit, undetermined = np.zeros((feeder.size, room.shape[1]), bool), np.zeros(voltage_pu.shape, bool)
    np.logical_or.at(at_limit, stub[bus], on_stub[bus, None] & (room < AT_LIMIT_PU))
    undetermined[place] = at_limit[stub[bus]]
    return undetermined


@dataclass(frozen=True)
class Optimum:
    """The central optimum.

    Money is summed over the window. Arrays have shape (buses, steps), and hold the mean of each bus's live
    phases.
    """

    welfare: float
    """Utility less supply cost less the risk term."""
    supply_cost: float
    active_per_mwh: Floats
    reactive_per_mvarh: Floats
    penalty_per_mwh: Floats
    voltage_pu: Floats
    phase_active_per_mwh: Floats
    """The active prices with shape (phases, steps), bus by bus. It is empty in a balanced model."""
    agent_penalty_per_mwh: Floats
    """The penalty β with shape (agents, steps)."""
    undetermined: Bools
    """Whether other optima have other prices, with shape (phases, steps) or else (buses, steps)."""


@dataclass(frozen=True)
class CentralSolution:
    status: CentralStatus
    note: str
    """What a reader must know; empty for a global optimum."""
    optimum: Optimum | None
    """The optimum, which is None unless the status is `optimal`."""
    seconds: float
    """The time taken to state, compile and solve the problem."""
    solver_seconds: float
    """Clarabel's part of `seconds`."""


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
    penalty = case.rules.risk_weight * sensitivity[:, : states.steps] * KW_PER_MW / base_kw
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
        active_per_mwh, voltage_pu = states.by_step(active.dual_value), network.voltage_pu()
        undetermined = _undetermined_prices(case, places, voltage_pu)
        optimum = Optimum(
            welfare=float(welfare.value),
            supply_cost=float(cp.sum([cp.Constant(0.0), *(fleet.cost for fleet in fleets)]).value),
            active_per_mwh=places.of_buses @ active_per_mwh,
            reactive_per_mvarh=places.of_buses @ states.by_step(reactive.dual_value),
            penalty_per_mwh=places.of_buses @ penalty,
            voltage_pu=places.of_buses @ voltage_pu[:, : states.steps],
            phase_active_per_mwh=active_per_mwh[: places.phase_count],
            agent_penalty_per_mwh=places.of_agents @ penalty,
            undetermined=states.by_step(undetermined[: places.phase_count or case.feeder.size]) > 0,
        )
    caveat = network.caveat(solved=optimum is not None) if status in ("optimal", "infeasible") else ""
    return CentralSolution(
        status, caveat or NOTES[status], optimum, time.perf_counter() - started, solver_seconds
    )


def _network(
    case: Case, states: CentralStates, positions: Positions, near: Clearing | None
) -> tuple[CentralNetwork, Places, Floats]:
    """The network model, its places, and the sensitivity of the sum of bus voltages as (places, columns)."""
    feeder, rules = case.feeder, case.rules
    positions = positions.at(positions.stacked()[:, states.step_of])
    if case.phases:
        places = at_pairs(case)
        laws = Kirchhoff(unbalanced_wiring(feeder, case.phases, places, positions, rules.nominal_kw))
        counted = places.of_buses.T @ (np.arange(feeder.size) != feeder.slack)
        sensitivity = laws.voltage_sensitivity(counted[:-1])
    else:
        grid = grid_at(feeder, positions, len(states.step_of), rules.nominal_kw)
        sensitivity = voltage_sum_sensitivity(grid)
        if rules.model == "linear":
            return LinearNetwork(grid, rules.polygon_sides), at_buses(case), sensitivity
        if len(feeder.branches.name) < feeder.size:  # Radial.
            return ConeNetwork(grid), at_buses(case), sensitivity
        places, laws = at_pairs(case), Kirchhoff(balanced_wiring(grid))

    power = np.zeros(sensitivity.shape, complex)
    if near is not None:
        offered = (near.p_kw + 1j * near.q_kvar)[:, states.step_of]
        offered[:, states.steps :] += near.risky_kw[:, :1] * [1, -1][: len(states.step_of) - states.steps]
        power = (places.of_agents.T @ offered)[:-1] / rules.nominal_kw
    wholesale = states.window.of(case.substation.supply.cost_per_mwh) * states.window.lengths
    network = LinearisedNetwork(laws, power, wholesale[states.step_of])
    return network, places, np.vstack([sensitivity, np.zeros(laws.columns)])
