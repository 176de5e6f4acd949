"""The unbalanced feeder as the market sees it."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from feedermarket.dno.clearing import Delivery, Positions
from feedermarket.dno.network import model
from feedermarket.dno.network.circuit import Connection
from feedermarket.dno.network.feeder import BASE_KVA, Feeder
from feedermarket.dno.network.unbalanced.admittance import Admittance
from feedermarket.dno.network.unbalanced.branches import BranchFlows
from feedermarket.dno.network.unbalanced.controls import CircuitControls
from feedermarket.dno.network.unbalanced.derivatives import MarketFlow
from feedermarket.dno.network.unbalanced.flow import CircuitFlow, CircuitGrid, as_complex
from feedermarket.dno.network.unbalanced.own_impedance import own_impedances
from feedermarket.dno.network.unbalanced.phases import Phases
from feedermarket.dno.network.unbalanced.points import Points
from feedermarket.messages.arrays import Complexes, Floats, Ints


class UnbalancedNetwork:
    """`feeder` has exactly the buses of its circuit."""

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
        self.limits = model.Limits(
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

    def flow(self, injection_kva: Floats, near: model.Flow) -> MarketFlow:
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

    def control_responses(self, flow: model.Flow) -> Floats:
        assert isinstance(flow, MarketFlow)
        return self._controls.step_responses(flow.exact) / self.points.nominal_pu[:, None]

    def voltage_risk(self, flow: model.Flow) -> Floats:
        """At no load, as in the paper's linear equations. A bus counts with the mean of its phases."""
        points, _, slots = flow.injection_kva.shape
        unloaded = self._for_market(self.grid.flow(np.zeros((points, 2, slots)), flow.positions))
        counted = np.nan_to_num(
            self.bus_means[np.arange(self._feeder.size) != self._feeder.slack].sum(axis=0)
        )
        weights = np.repeat(counted[:, None], slots, axis=1)
        return (
            BASE_KVA
            * unloaded.sensitivity(np.zeros((2, slots)), weights, np.zeros((0, 2, slots), complex))[:, 0]
        )

    def hessian(self, flow: model.Flow, prices: Floats, voltage_multipliers: Floats) -> model.Hessian:
        assert isinstance(flow, MarketFlow)
        exact, to_agents = flow.hessian(prices, voltage_multipliers), csr_array(self.shares.T)
        price, voltage_pu = to_agents @ as_complex(prices), to_agents @ flow.voltage_pu
        whole, exclusive = (
            2 * np.maximum((each[:, None] * price.conj()).real, 0) / BASE_KVA / voltage_pu**2
            for each in self._own_impedances
        )
        members = to_agents.sign()

        def shared(change: Floats) -> Floats:
            own = [members.T @ (exclusive * (members @ change[:, power])) for power in (0, 1)]
            return exact(change) - np.stack(own, axis=1)

        return model.Hessian(shared, exclusive, whole)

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
        """Buses by slots: negative over positive sequence. NaN for a bus without three phases."""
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
    def _own_impedances(self) -> tuple[Complexes, Complexes]:
        return own_impedances(self._feeder, self.grid, self.points, self._buses)


def _siblings(group: Ints) -> Ints:
    """By member, its group repeated to fill six places, which one, two and three all divide.

    The members of a larger group stay alone.
    """
    order = np.argsort(group, kind="stable")
    first, stop = np.searchsorted(group[order], group), np.searchsorted(group[order], group, "right")
    members = order[first[:, None] + np.arange(6) % (stop - first)[:, None]]
    return np.where((stop - first <= 3)[:, None], members, np.arange(len(group))[:, None])
