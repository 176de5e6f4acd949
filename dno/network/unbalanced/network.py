"""The unbalanced feeder as the market sees it: its points, and its power flow with exact derivatives.

First and second derivatives come from the adjoint method. A complex gradient g stands for the change Re(gᴴ
δ), and u is the voltage across a point's pair.
"""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from scipy.sparse import csc_array, csr_array, diags_array

from feedermarket.dno.clearing import Delivery, Positions
from feedermarket.dno.network.circuit import EARTH, Connection
from feedermarket.dno.network.feeder import BASE_KVA, Feeder, sole_users
from feedermarket.dno.network.model import Flow, Hessian, Limits, Quantities
from feedermarket.dno.network.unbalanced.admittance import Admittance, Currents, Phases
from feedermarket.dno.network.unbalanced.branches import BranchFlows, conductor_branches
from feedermarket.dno.network.unbalanced.controls import CircuitControls
from feedermarket.dno.network.unbalanced.flow import CircuitFlow, CircuitGrid, as_complex, as_parts, as_power
from feedermarket.messages.arrays import Complexes, Floats, Ints

BATCH = 128
"""The most agents in one solve for their own impedances. The bound keeps memory linear in the nodes."""


class Points:
    """The pairs at which a circuit's prices are formed, and how agents and buses share in them.

    Every phase of every bus comes first, then any other pair that an agent uses, and last the substation. The
    sources deliver the substation's power whatever it offers, so its pair is from earth to earth.
    """

    def __init__(self, phases: Phases, connections: Sequence[Connection]) -> None:
        """`connections` has an entry for each agent. The first is the substation's, and is ignored."""
        circuit, listed = phases.circuit, [pair for of_bus in phases.of_bus for pair in of_bus]
        connections = [((EARTH, EARTH),), *(tuple(map(phases.ordered, each)) for each in connections[1:])]
        self.pairs = tuple(dict.fromkeys([*listed, *(pair for each in connections[::-1] for pair in each)]))
        self.phase_count, self.substation = len(listed), len(self.pairs) - 1
        self.bus = np.append(circuit.nodes.bus[[node for node, _ in self.pairs[:-1]]], circuit.source_bus)
        self.names = (*map(phases.name, self.pairs[:-1]), "")
        self.nominal_pu = np.append(phases.nominal_pu(self.pairs[:-1]), 1.0)
        """The voltage across each point that counts as 1 p.u., over its bus's base voltage."""
        place = {pair: point for point, pair in enumerate(self.pairs)}
        self.shares = csr_array(self._means([[place[pair] for pair in each] for each in connections]).T)
        # The mean at a bus without a live phase is NaN.
        self.bus_means = self._means(
            [[place[pair] for pair in each] or [self.substation] for each in phases.of_bus]
        )
        self.bus_means.data[self.bus_means.indptr[:-1][[not each for each in phases.of_bus]]] = np.nan

    def _means(self, groups: list[list[int]]) -> csr_array:
        sizes = np.array([len(group) for group in groups])
        rows = np.repeat(np.arange(len(groups)), sizes)
        columns = [point for group in groups for point in group]
        return csr_array((1 / sizes[rows], (rows, columns)), shape=(len(groups), len(self.pairs)))


class MarketFlow:
    """A circuit's power flow with the derivatives that the market needs. It is a `model.Flow`."""

    def __init__(self, flow: CircuitFlow, points: Points, branches: BranchFlows) -> None:
        self.exact, self._points, self._branches = flow, points, branches
        self.injection_kva, self.solved, self.positions = flow.injection_kva, flow.solved, flow.positions
        self._size = np.abs(flow.across)
        self.voltage_pu = self._size / points.nominal_pu[:, None]
        self._line_scales = branches.scales(flow)

    def extrapolate(self, injection_kva: Floats) -> Quantities:
        flow, shift = self.exact, injection_kva - self.injection_kva
        voltage, losses_kva, relative = flow.voltage, flow.losses_kva, np.zeros(self._size.shape, complex)
        if shift.any():
            change = flow.voltage_change(as_power(shift))
            voltage, relative = voltage + change, (flow.grid.pairs @ change) * flow.over_across
            moved = change * flow.drawn.conj() + change.conj() * self._adjoint_drawn
            losses_kva = losses_kva + BASE_KVA * moved.sum(axis=0)
        return Quantities(
            injection_kva.sum(axis=0) - np.stack([losses_kva.real, losses_kva.imag]),
            self.voltage_pu * (1 + relative.real),
            self._angle_rad + relative.imag,
            self._branches.lines_kva(self._line_scales, voltage)[:, None],
        )

    def sensitivity(self, balance: Floats, voltage: Floats, flow: Complexes) -> Floats:
        exact, weight = self.exact, balance[0] + 1j * balance[1]
        by_voltage = -(weight * exact.drawn + weight.conj() * self._adjoint_drawn)
        if voltage.any():
            by_voltage += exact.grid.to_nodes @ (voltage * self.voltage_pu / exact.across.conj()) / BASE_KVA
        if flow.any():
            by_voltage += self._branches.by_voltage(self._line_scales, flow[:, 0]) / BASE_KVA
        return as_parts(weight + exact.by_injection(by_voltage))

    def hessian(self, prices: Floats, voltage_multipliers: Floats) -> Callable[[Floats], Floats]:
        """A function that multiplies a change of injection by minus the Hessian of multipliers times margins.

        Let w be the substation's price, L the losses, μ the voltages' multipliers, s the power at each point,
        and π the conjugate of what that point's price adds to w. The second derivative along a change δ is

            −2 Re(conj(w) L(δV))  +  Σ μ |u| Im(δu / u)²  +  2 Σ Re(π (s δu / u − δs) δu / u).
        """
        flow, grid = self.exact, self.exact.grid
        price = as_complex(prices)
        weight, power = price[self._points.substation], as_power(self.injection_kva)
        added, turning = (price - weight).conj(), voltage_multipliers * self.voltage_pu / BASE_KVA
        twice_power = 2 * power

        def times(change_kva: Floats) -> Floats:
            change = as_power(change_kva)
            moved = flow.voltage_change(change)
            relative = (grid.pairs @ moved) * flow.over_across
            conjugate = added * (twice_power * relative - change)
            conjugate.imag -= turning * relative.imag
            by_voltage = grid.to_nodes @ (conjugate * flow.over_across).conj()
            by_voltage -= weight * grid.times(flow.scales, moved)
            by_voltage -= weight.conj() * grid.times(flow.scales, moved, adjoint=True)
            return as_parts((added * relative).conj() - flow.by_injection(by_voltage))

        return times

    def branch_kva(self, at: Quantities) -> Floats:
        return self._branches.carried_kva(self.exact)

    @cached_property
    def _adjoint_drawn(self) -> Complexes:
        return self.exact.grid.times(self.exact.scales, self.exact.voltage, adjoint=True)

    @cached_property
    def _angle_rad(self) -> Floats:
        return np.angle(self.exact.across / self.exact.grid.no_load)


def _own_impedances(
    feeder: Feeder, grid: CircuitGrid, points: Points, buses: Ints
) -> tuple[Complexes, Complexes]:
    """Each agent's driving-point impedance in p.u., and the part in branches that serve it alone."""
    admittance, branches = grid.admittance, feeder.branches
    currents = csc_array(grid.to_nodes @ diags_array(1 / grid.no_load[:, 0].conj()) @ points.shares)
    whole = []
    for first in range(0, len(buses), BATCH):
        batch = currents[:, first : first + BATCH].toarray()
        whole.append((batch.conj() * admittance.unloaded.solve(batch)).sum(axis=0))

    user = np.append(sole_users(feeder.size, branches.start, branches.end, feeder.slack, buses), -1)
    user = user[conductor_branches(feeder)]
    element = admittance.circuit.conductors.element
    # A transformer between three buses may have one branch that serves a single agent, and one that does not.
    shared = np.isin(element, element[(user < 0) & (admittance.node < admittance.earth)])
    own = Currents(admittance, np.flatnonzero(~shared))
    # One solve serves all agents, since a branch that serves one agent carries only that agent's current.
    voltage = admittance.unloaded.solve(currents.sum(axis=1))[:, None]
    drawn = (
        voltage[admittance.node[own.conductors]] * own.of(np.ones((len(own.conductors), 1)), voltage).conj()
    )
    exclusive = np.zeros(len(buses) + 1, complex)
    np.add.at(exclusive, user[own.conductors], drawn[:, 0])
    return np.concatenate(whole), exclusive[:-1]


class UnbalancedNetwork:
    """A `model.Network` with every conductor. `feeder` must have exactly the buses of its circuit."""

    lossless = False

    def __init__(self, feeder: Feeder, buses: Ints, connections: Sequence[Connection]) -> None:
        assert feeder.circuit is not None
        self._feeder, self._buses, admittance = feeder, buses, Admittance(feeder.circuit)
        phases = Phases(admittance)
        self.points = points = Points(phases, connections)
        self.grid, self.branches = CircuitGrid(admittance, points.pairs), BranchFlows(feeder, admittance)
        self.shares, self.bus_means, self.substation = points.shares, points.bus_means, points.substation
        self.phase_count, self._controls = points.phase_count, CircuitControls(self.grid)
        self.control_range = self._controls.range

        limited = (np.arange(len(points.bus)) < points.phase_count) & (points.bus != feeder.slack)
        point_of_bus, branch = np.full(feeder.size, points.substation), self.branches.branch
        point_of_bus[points.bus[: points.phase_count]] = np.arange(points.phase_count)
        self.limits = Limits(
            point_names=tuple(feeder.buses.name[bus] for bus in points.bus),
            voltage_min_pu=np.where(limited, feeder.buses.voltage_min_pu[points.bus], -np.inf),
            voltage_max_pu=np.where(limited, feeder.buses.voltage_max_pu[points.bus], np.inf),
            line_names=tuple(feeder.branches.name[each] for each in branch),
            rating_kva=self.branches.rating_kva,
            line_points=point_of_bus[np.stack([feeder.branches.start[branch], feeder.branches.end[branch]])],
            polygon_sides=0,
            point_siblings=_siblings(np.where(limited, points.bus, -1 - np.arange(len(limited)))),
            line_siblings=_siblings(self.branches.terminal),
            point_phases=points.names,
            line_phases=tuple(phases.name((node, -1)) or "n" for node in self.branches.node.tolist()),
            kva_per_ampere=self.branches.kva_per_ampere,
        )

    def flow(self, injection_kva: Floats, near: Flow) -> MarketFlow:
        assert isinstance(near, MarketFlow)
        return self._for_market(self.grid.flow(injection_kva, near.positions, near.exact))

    def controlled_flow(
        self,
        injection_kva: Floats,
        demand_kw: Floats,
        before: Positions | None,
        span: Ints | None = None,
    ) -> MarketFlow:
        limits, nominal_pu = self.limits, self.points.nominal_pu
        band = (limits.voltage_min_pu * nominal_pu, limits.voltage_max_pu * nominal_pu)
        return self._for_market(self._controls.follow_load(injection_kva, before, band, span))

    def control_responses(self, flow: Flow) -> Floats:
        assert isinstance(flow, MarketFlow)
        return self._controls.step_responses(flow.exact) / self.points.nominal_pu[:, None]

    def voltage_risk(self, flow: Flow) -> Floats:
        """The voltage risk at no load, as in the paper's linear model. A bus counts as its phases' mean."""
        points, _, columns = flow.injection_kva.shape
        unloaded = self._for_market(self.grid.flow(np.zeros((points, 2, columns)), flow.positions))
        counted = np.nan_to_num(
            self.bus_means[np.arange(self._feeder.size) != self._feeder.slack].sum(axis=0)
        )
        weights = np.repeat(counted[:, None], columns, axis=1)
        return (
            BASE_KVA
            * unloaded.sensitivity(np.zeros((2, columns)), weights, np.zeros((0, 2, columns), complex))[:, 0]
        )

    def hessian(self, flow: Flow, prices: Floats, voltage_multipliers: Floats) -> Hessian:
        assert isinstance(flow, MarketFlow)
        exact, to_agents = flow.hessian(prices, voltage_multipliers), csr_array(self.shares.T)
        price, voltage_pu = to_agents @ as_complex(prices), to_agents @ flow.voltage_pu
        whole, exclusive = (
            2 * np.maximum((each[:, None] * price.conj()).real, 0) / BASE_KVA / voltage_pu**2
            for each in self._impedances
        )
        members = to_agents.sign()

        def shared(change: Floats) -> Floats:
            own = [members.T @ (exclusive * (members @ change[:, power])) for power in (0, 1)]
            return exact(change) - np.stack(own, axis=1)

        return Hessian(shared, exclusive, whole)

    def deliver(self, injection_kva: Floats, positions: Positions) -> Delivery:
        flow = self._for_market(self.grid.flow(injection_kva, positions))
        at = flow.extrapolate(flow.injection_kva)
        covered = (flow.injection_kva - injection_kva).sum(axis=0)[:, 0] - at.balance_kva[:, 0]
        return Delivery(
            solved=bool(flow.solved[0]),
            voltage_pu=self.bus_means @ at.voltage_pu[:, 0],
            flow_kva=flow.branch_kva(at),
            loading=self.branches.loading(at.flow_kva[:, 0])[:, 0],
            losses_kw=float(injection_kva[:, 0, 0].sum() + covered[0]),
            substation_kw=float(covered[0]),
            substation_kvar=float(covered[1]),
            phase_voltage_pu=at.voltage_pu[: self.phase_count, 0],
            unbalance=self.unbalance(flow)[:, 0],
        )

    def unbalance(self, flow: MarketFlow) -> Floats:
        """Negative over positive sequence voltage, as (buses, columns). It is NaN without three phases."""
        points, factor = self.points, np.full((self._feeder.size, len(flow.solved)), np.nan)
        bus = points.bus[: points.phase_count]
        three = np.flatnonzero(np.bincount(bus, minlength=len(factor)) == 3)
        voltages = flow.exact.across[np.searchsorted(bus, three)[:, None] + np.arange(3)]
        turns = np.exp(2j * np.pi / 3 * np.arange(3))[:, None]
        sequences = np.abs([(voltages * each).sum(axis=1) for each in (turns, turns.conj())])
        # Phases may be labelled either way round.
        factor[three] = sequences.min(axis=0) / sequences.max(axis=0)
        return factor

    def _for_market(self, flow: CircuitFlow) -> MarketFlow:
        return MarketFlow(flow, self.points, self.branches)

    @cached_property
    def _impedances(self) -> tuple[Complexes, Complexes]:
        return _own_impedances(self._feeder, self.grid, self.points, self._buses)


def _siblings(group: Ints) -> Ints:
    """A row for each member that lists its group, repeated to fill six places.

    Groups of one, two and three all fill six evenly. A member of a larger group lists only itself.
    """
    order = np.argsort(group, kind="stable")
    first, stop = np.searchsorted(group[order], group), np.searchsorted(group[order], group, "right")
    members = order[first[:, None] + np.arange(6) % (stop - first)[:, None]]
    return np.where((stop - first <= 3)[:, None], members, np.arange(len(group))[:, None])
