"""Power flows of a feeder, batched over slots, for radial and meshed networks."""

from dataclasses import dataclass

import numpy as np

from feedermarket.dno.clearing import Positions
from feedermarket.dno.network import block_lu, equations
from feedermarket.dno.network.equations import ANGLE, MAGNITUDE, Circuit, Evaluation
from feedermarket.dno.network.feeder import BASE_KVA, Feeder
from feedermarket.dno.network.topology import regulator_zones
from feedermarket.messages.arrays import Bools, Floats

RETREATS = 30
"""How often the injections of a slot with no AC solution may be cut back in search of one."""
RETREAT_SHARE = 0.6


@dataclass(frozen=True)
class Flow:
    """A solved flow, with the factored derivatives that extend it to nearby injections."""

    grid: "Grid"
    circuit: Circuit
    positions: Positions
    ac: bool
    injection_kva: Floats
    """Buses by (kW, kvar) by slots: where the flow was solved."""
    solved: Bools
    """False for a slot with no solution at the injections asked for. It is solved at a share of them."""
    state: Floats
    at: Evaluation

    @property
    def voltage_pu(self) -> Floats:
        return self.state[:, MAGNITUDE]

    @property
    def angle_rad(self) -> Floats:
        return self.state[:, ANGLE]

    @property
    def flow_kva(self) -> Floats:
        """Branches by slots, at the end that carries more."""
        flows = self.at.flows
        return BASE_KVA * np.hypot(flows[:, ::2], flows[:, 1::2]).max(axis=1)

    @property
    def losses_kva(self) -> Floats:
        """(kW, kvar) by slots, in branches and shunts."""
        ends = self.at.flows[:, :2] + self.at.flows[:, 2:]
        level = self.voltage_pu**2 if self.ac else self.voltage_pu
        shunts = [self.circuit.shunt_draw @ level, -(self.circuit.shunt_supply * level).sum(axis=0)]
        return BASE_KVA * (ends.sum(axis=0) + shunts)

    def state_change(self, injection_change_kva: Floats) -> Floats:
        change = injection_change_kva / BASE_KVA
        block_lu.solve(self.grid.pattern, self.at.jacobian, change, False)
        return change

    def sensitivity(self, by_state: Floats) -> Floats:
        """The gradient, per kW and kvar at each bus, of a function with this gradient in θ and |v|."""
        gradient = by_state / BASE_KVA
        block_lu.solve(self.grid.pattern, self.at.jacobian, gradient, True)
        return gradient


class Grid:
    """A feeder prepared for power flows."""

    def __init__(self, feeder: Feeder) -> None:
        self.feeder = feeder
        branches = feeder.branches
        self.start, self.end = branches.start.astype(np.int64), branches.end.astype(np.int64)
        self.pattern = block_lu.analyse(feeder.size, self.start, self.end, feeder.slack)
        self.admittance = 1 / (branches.r_pu + 1j * branches.x_pu)
        self.zone, self.upstream = regulator_zones(feeder)
        at_slack = (self.start == feeder.slack) | (self.end == feeder.slack)
        self.watched = np.flatnonzero(np.isfinite(branches.rating_kva) | at_slack)
        """The branches whose flows have a limit or enter the balance."""

    def neutral(self, slots: int) -> Positions:
        return Positions(
            np.zeros((len(self.feeder.regulators), slots), np.int64),
            np.zeros((len(self.feeder.capacitors), slots), bool),
        )

    def flow(self, injection_kva: Floats, positions: Positions, ac: bool, near: Flow | None = None) -> Flow:
        """Solve the AC or linear equations. `near` is a flow of the same slots and model, as a start."""
        reuse = near is not None and near.positions is positions
        circuit = near.circuit if near is not None and reuse else self._circuit(positions, ac)
        slots = injection_kva.shape[2]
        at = Evaluation(
            np.empty(injection_kva.shape),
            np.empty((len(self.start), 4, slots)),
            np.empty((len(self.watched), 4, 4, slots)),
            np.empty((self.pattern.blocks, 4, slots)),
        )
        injection = np.ascontiguousarray(injection_kva / BASE_KVA)
        if near is not None and reuse:
            state = near.state + near.state_change(injection_kva - near.injection_kva)
        else:
            state = self._linear_state(circuit, injection, at)
        done = equations.newton(circuit, self.pattern, injection, state, ac, at)
        solved = done
        for retreat in range(RETREATS):
            if done.all():
                return Flow(self, circuit, positions, ac, injection * BASE_KVA, solved, state, at)
            # The first new attempt keeps the injections: a start from `near` may have been the trouble.
            injection[:, :, ~done] *= RETREAT_SHARE if retreat else 1.0
            state[:, :, ~done] = self._linear_state(circuit, injection, at)[:, :, ~done]
            done = equations.newton(circuit, self.pattern, injection, state, ac, at)
            solved = solved if retreat else done
        raise ArithmeticError(
            f"feeder {self.feeder.name} has no power flow even without load: check the units of its "
            "impedances and shunts"
        )

    def _linear_state(self, circuit: Circuit, injection: Floats, at: Evaluation) -> Floats:
        state = np.zeros(injection.shape)
        state[:, MAGNITUDE] = self.feeder.slack_voltage_pu
        equations.evaluate(circuit, self.pattern, state, False, at)
        block_lu.factor(self.pattern, at.jacobian)
        step = injection - at.outflow
        block_lu.solve(self.pattern, at.jacobian, step, False)
        return state + step

    def _circuit(self, positions: Positions, ac: bool) -> Circuit:
        feeder, branches = self.feeder, self.feeder.branches
        slots = positions.taps.shape[1]
        ratio = np.repeat(branches.ratio[:, None].astype(float), slots, axis=1)
        for regulator, taps in zip(feeder.regulators, positions.taps, strict=True):
            ratio[regulator.branch] /= 1 + taps * regulator.step
        supply = np.repeat(feeder.buses.shunt_kvar[:, None] / BASE_KVA, slots, axis=1)
        for capacitor, on in zip(feeder.capacitors, positions.capacitors_on, strict=True):
            supply[capacitor.bus] += on * capacitor.kvar / BASE_KVA
        half_charging = branches.charging_pu / 2
        if not ac:  # The linear model books charging as a shunt, so that a branch has one flow.
            charged = np.flatnonzero(half_charging)
            np.add.at(supply, self.start[charged], half_charging[charged, None] / ratio[charged] ** 2)
            np.add.at(supply, self.end[charged], half_charging[charged, None])
        watched = np.full(len(self.start), -1)
        watched[self.watched] = np.arange(len(self.watched))
        return Circuit(
            self.start,
            self.end,
            self.admittance.real.copy(),
            self.admittance.imag.copy(),
            half_charging,
            np.radians(branches.shift_deg),
            ratio,
            feeder.buses.shunt_kw / BASE_KVA,
            supply,
            watched,
        )
