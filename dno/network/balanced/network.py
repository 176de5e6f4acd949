"""The balanced feeder as the market sees it."""

import numpy as np
from scipy.sparse import csr_array, eye_array

from feedermarket.dno.clearing import Delivery, Positions
from feedermarket.dno.network import model
from feedermarket.dno.network.balanced.controls import follow_load, held_voltages, own_flow, step_responses
from feedermarket.dno.network.balanced.flow import BalancedFlow, BalancedGrid
from feedermarket.dno.network.balanced.losses import Losses
from feedermarket.dno.network.feeder import BASE_KVA, Feeder
from feedermarket.dno.network.taps import control_range
from feedermarket.messages.arrays import Floats, Ints


class BalancedNetwork:
    """Its points are the buses, and its lines are the grid's watched branches."""

    def __init__(self, feeder: Feeder, buses: Ints, ac: bool, polygon_sides: int) -> None:
        self.grid = grid = BalancedGrid(feeder)
        if held_voltages(feeder):  # Without their generators, such networks may have no flow at all.
            grid.origin = own_flow(grid)
        self._losses = Losses(feeder, buses)
        self.shares = csr_array(eye_array(feeder.size, format="csc")[:, buses])
        self.bus_means, self.phase_count = eye_array(feeder.size, format="csr"), 0
        self.substation, self.lossless = feeder.slack, not ac
        self.control_range = control_range(feeder.regulators, len(feeder.capacitors))
        held = np.arange(feeder.size) == feeder.slack
        self.limits = model.Limits(
            point_names=feeder.buses.name,
            voltage_min_pu=np.where(held, -np.inf, feeder.buses.voltage_min_pu),
            voltage_max_pu=np.where(held, np.inf, feeder.buses.voltage_max_pu),
            line_names=tuple(feeder.branches.name[branch] for branch in grid.watched),
            rating_kva=feeder.branches.rating_kva[grid.watched],
            line_points=grid.watched_ends.T,
            polygon_sides=0 if ac else polygon_sides,
            point_siblings=np.arange(feeder.size)[:, None],
            line_siblings=np.arange(len(grid.watched))[:, None],
        )

    def flow(self, injection_kva: Floats, near: model.Flow) -> BalancedFlow:
        assert isinstance(near, BalancedFlow)
        return self.grid.flow(injection_kva, near.positions, near.ac, near)

    def controlled_flow(
        self,
        injection_kva: Floats,
        demand_kw: Floats,
        before: Positions | None,
        span: Ints | None = None,
    ) -> BalancedFlow:
        return follow_load(self.grid, injection_kva, demand_kw, not self.lossless, before, span=span)

    def control_responses(self, flow: model.Flow) -> Floats:
        assert isinstance(flow, BalancedFlow)
        return step_responses(flow)

    def voltage_risk(self, flow: model.Flow) -> Floats:
        """From the paper's linear equations, under either model."""
        linear = flow if self.lossless else self.grid.flow(flow.injection_kva, flow.positions, ac=False)
        buses, _, slots = flow.injection_kva.shape
        no_lines = np.zeros((len(self.grid.watched), 2, slots), complex)
        return BASE_KVA * linear.sensitivity(np.zeros((2, slots)), np.ones((buses, slots)), no_lines)[:, 0]

    def hessian(self, flow: model.Flow, prices: Floats, voltage_multipliers: Floats) -> model.Hessian:
        """The multipliers act through the prices."""
        assert isinstance(flow, BalancedFlow)
        return self._losses.hessian(flow, prices)

    def deliver(self, injection_kva: Floats, positions: Positions) -> Delivery:
        flow = self.grid.flow(injection_kva, positions, ac=True)
        losses = flow.losses_kva[:, 0]
        covered = losses - injection_kva[:, :, 0].sum(axis=0)
        return Delivery(
            solved=bool(flow.solved[0]),
            voltage_pu=flow.voltage_pu[:, 0],
            flow_kva=flow.flow_kva[:, 0],
            loading=flow.loading[:, 0],
            losses_kw=float(losses[0]),
            substation_kw=float(covered[0]),
            substation_kvar=float(covered[1]),
        )
