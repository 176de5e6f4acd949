"""Power flows of a balanced feeder, and the regulators and switched capacitors that follow its load.

All columns are solved in one batch. Derivatives come from the adjoint method.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from feedermarket.dno.clearing import Positions
from feedermarket.dno.network import block_lu
from feedermarket.dno.network.balanced import equations
from feedermarket.dno.network.balanced.equations import ANGLE, MAGNITUDE, Coefficients, Evaluation
from feedermarket.dno.network.feeder import BASE_KVA, Feeder, upstream_regulators
from feedermarket.dno.network.model import Quantities, control_range, held_inside, solve_or_retreat
from feedermarket.messages.arrays import Bools, Complexes, Floats, Ints

_HOLDING_PU = 1e30
"""A slope of a bus's reactive power by its own voltage, so steep that Newton's method leaves that voltage."""

PASSES = 8
"""The most times that the regulators move, each time followed by a new power flow."""
EXACT_PASSES = 3
"""The passes from neutral in which regulators ignore their dead bands. In more they would only hunt."""


@dataclass(frozen=True)
class BalancedFlow:
    """A solved `model.Flow` of a balanced feeder. The Jacobian in `at` is factored."""

    grid: "BalancedGrid"
    coefficients: Coefficients
    positions: Positions
    ac: bool
    injection_kva: Floats
    solved: Bools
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
        """The apparent power at the end of each branch that carries more, with shape (branches, columns)."""
        flows = self.at.flows
        return BASE_KVA * np.hypot(flows[:, ::2], flows[:, 1::2]).max(axis=1)

    @property
    def loading(self) -> Floats:
        """Power or current over the rating at the fuller end, as (branches, columns). NaN is unrated."""
        grid, rating_kva = self.grid, self.grid.feeder.branches.rating_kva
        loading = np.full((len(rating_kva), len(self.solved)), np.nan)
        loading[grid.watched] = BASE_KVA * np.abs(self._lines_pu).max(axis=1) / rating_kva[grid.watched, None]
        loading[np.isinf(rating_kva)] = np.nan
        return loading

    @property
    def losses_kva(self) -> Floats:
        """The kW and kvar that are lost in branches and shunts, with shape (2, columns)."""
        ends = self.at.flows[:, :2] + self.at.flows[:, 2:]
        level = self.voltage_pu**2 if self.ac else self.voltage_pu
        shunts = [self.coefficients.shunt_draw @ level, -(self.coefficients.shunt_supply * level).sum(axis=0)]
        return BASE_KVA * (ends.sum(axis=0) + shunts)

    def outflow_kva(self, positions: Positions) -> Floats:
        """The power that each bus would send out at these voltages, with the controls at `positions`."""
        at = Evaluation(*map(np.empty_like, self.at))
        equations.evaluate(
            self.grid.coefficients(positions, self.ac), self.grid.pattern, self.state, self.ac, at
        )
        return BASE_KVA * at.outflow

    def state_change(self, injection_change_kva: Floats) -> Floats:
        """The change of θ and |v| that a change of injection causes, to first order."""
        change = injection_change_kva / BASE_KVA
        block_lu.solve(self.grid.pattern, self.at.jacobian, change, False)
        return change

    def extrapolate(self, injection_kva: Floats) -> Quantities:
        """The quantities at another injection. A line's flow is S, or S / |v| if its rating is a current."""
        grid, shift = self.grid, injection_kva - self.injection_kva
        change = self.state_change(shift)
        at_ends = change[grid.watched_ends].reshape(len(grid.watched), 4, shift.shape[2])
        moved = np.einsum("lfuh,luh->lfh", self.at.partials, at_ends)
        state, rise = self.state + change, self._by_current * at_ends[:, MAGNITUDE::2]
        lines = self._lines_pu + (moved[:, ::2] + 1j * moved[:, 1::2] - self._lines_pu * rise) / self._divisor
        # Summed losses keep more digits than the flow through a switch at the slack bus.
        balance = self._balance_kva + shift[grid.feeder.slack]
        balance -= BASE_KVA * moved.reshape(-1, 2, *balance.shape)[grid.at_slack].sum(axis=0)
        return Quantities(balance, state[:, MAGNITUDE], state[:, ANGLE], BASE_KVA * lines)

    def sensitivity(self, balance: Floats, voltage: Floats, flow: Complexes) -> Floats:
        grid, columns = self.grid, len(self.solved)
        lines = np.flatnonzero(flow.any(axis=(1, 2)) | grid.at_slack.any(axis=1))
        by_power = flow[lines] / self._divisor[lines]
        weights = np.stack([by_power.real, by_power.imag], axis=2)
        weights[grid.at_slack[lines]] -= balance
        by_ends = np.einsum("lfh,lfuh->luh", weights.reshape(-1, 4, columns), self.at.partials[lines])
        by_ends[:, MAGNITUDE::2] -= self._by_current[lines] * (by_power.conj() * self._lines_pu[lines]).real
        gradient = np.zeros(self.state.shape)
        gradient[:, MAGNITUDE] = voltage / BASE_KVA
        np.add.at(gradient, grid.watched_ends[lines], by_ends.reshape(-1, 2, 2, columns))
        block_lu.solve(grid.pattern, self.at.jacobian, gradient, True)
        gradient[grid.feeder.slack] = balance
        return gradient

    def branch_kva(self, at: Quantities) -> Floats:
        carried = self.flow_kva[:, 0]
        voltage_pu = np.where(self._by_current, at.voltage_pu[self.grid.watched_ends], 1.0)
        carried[self.grid.watched] = np.abs(at.flow_kva * voltage_pu)[:, :, 0].max(axis=1)
        return carried

    @cached_property
    def _by_current(self) -> Bools:
        """Whether each line is limited by its current. The linear model takes currents at nominal voltage."""
        return self.ac & self.grid.feeder.branches.rating_is_current[self.grid.watched, None, None]

    @cached_property
    def _divisor(self) -> Floats:
        """The ratio of power to the quantity that the rating limits, with shape (lines, ends, columns)."""
        return np.where(self._by_current, self.voltage_pu[self.grid.watched_ends], 1.0)

    @cached_property
    def _lines_pu(self) -> Complexes:
        flows = self.at.flows[self.grid.watched] / self._divisor.repeat(2, axis=1)
        return flows[:, ::2] + 1j * flows[:, 1::2]

    @cached_property
    def _balance_kva(self) -> Floats:
        return self.injection_kva.sum(axis=0) - self.losses_kva


class BalancedGrid:
    """A balanced feeder prepared for power flows."""

    def __init__(self, feeder: Feeder) -> None:
        self.feeder = feeder
        branches = feeder.branches
        self.start, self.end = branches.start.astype(np.int64), branches.end.astype(np.int64)
        self.pattern = block_lu.analyse(feeder.size, self.start, self.end, feeder.slack)
        self.admittance = 1 / (branches.r_pu + 1j * branches.x_pu)
        self.upstream = upstream_regulators(feeder)
        at_slack = (self.start == feeder.slack) | (self.end == feeder.slack)
        self.watched = np.flatnonzero(np.isfinite(branches.rating_kva) | at_slack)
        """The branches whose flows have a limit or enter the balance."""
        self.watched_ends = np.column_stack([self.start, self.end])[self.watched]
        self.at_slack = self.watched_ends == feeder.slack
        self.origin: BalancedFlow | None = None
        """An AC flow of one column, from which others start and to which they retreat. None is no load."""

    def neutral(self, columns: int) -> Positions:
        return Positions(
            np.zeros((len(self.feeder.regulators), columns), np.int64),
            np.zeros((len(self.feeder.capacitors), columns), bool),
        )

    def flow(
        self, injection_kva: Floats, positions: Positions, ac: bool, near: BalancedFlow | None = None
    ) -> BalancedFlow:
        """Solve the AC or the linear equations from `near`, a flow of the same columns and model."""
        reuse = near is not None and near.positions is positions
        coefficients = near.coefficients if near is not None and reuse else self.coefficients(positions, ac)
        at = self._evaluation(injection_kva.shape[2])
        origin = self.origin if ac else None

        def first_state(injection: Floats) -> Floats:
            if origin is None:
                return self._linear_state(coefficients, injection / BASE_KVA, at)
            return origin.state.repeat(injection.shape[2], axis=2)

        if near is not None and reuse:
            state = near.state + near.state_change(injection_kva - near.injection_kva)
        else:
            state = first_state(injection_kva)

        def attempt(injection: Floats, afresh: Bools) -> Bools:
            if afresh.any():
                state[:, :, afresh] = first_state(injection)[:, :, afresh]
            return equations.newton(coefficients, self.pattern, injection / BASE_KVA, state, ac, at)

        found = solve_or_retreat(attempt, injection_kva, origin.injection_kva if origin else 0.0)
        return BalancedFlow(self, coefficients, positions, ac, *found, state, at)

    def held_flow(
        self, injection_kva: Floats, positions: Positions, held_pu: dict[int, float]
    ) -> BalancedFlow:
        """The AC flow in which the buses of `held_pu` add whatever reactive power keeps those voltages."""
        coefficients, at = self.coefficients(positions, True), self._evaluation(injection_kva.shape[2])
        state, held = np.zeros(injection_kva.shape), list(held_pu)

        def attempt(injection: Floats, afresh: Bools) -> Bools:
            solved, afresh = np.zeros(len(afresh), bool), afresh | ~state.any(axis=(0, 1))
            state[:, :, afresh] = [[0.0], [self.feeder.slack_voltage_pu]]
            state[held, MAGNITUDE] = np.array(list(held_pu.values()))[:, None]
            for count in range(2 * equations.NEWTON_STEPS):
                equations.evaluate(coefficients, self.pattern, state, count > 0 or not afresh.all(), at)
                at.jacobian[held, -1] = _HOLDING_PU
                block_lu.factor(self.pattern, at.jacobian)
                step = injection / BASE_KVA - at.outflow
                block_lu.solve(self.pattern, at.jacobian, step, False)
                state[:] += step
                sound = state[:, MAGNITUDE].min(axis=0) > equations.COLLAPSED_PU
                solved = sound & (np.abs(step).max(axis=(0, 1)) < equations.STEP_TOLERANCE) & (count > 0)
                if np.all(solved | ~sound):
                    break
            return solved

        injection, solved = solve_or_retreat(attempt, injection_kva)
        equations.evaluate(coefficients, self.pattern, state, True, at)
        block_lu.factor(self.pattern, at.jacobian)
        injection[held, 1] = BASE_KVA * at.outflow[held, 1]
        return BalancedFlow(self, coefficients, positions, True, injection, solved, state, at)

    def _evaluation(self, columns: int) -> Evaluation:
        return Evaluation(
            np.empty((self.feeder.size, 2, columns)),
            np.empty((len(self.start), 4, columns)),
            np.empty((len(self.watched), 4, 4, columns)),
            np.empty((self.pattern.blocks, 4, columns)),
        )

    def _linear_state(self, coefficients: Coefficients, injection: Floats, at: Evaluation) -> Floats:
        state = np.zeros(injection.shape)
        state[:, MAGNITUDE] = self.feeder.slack_voltage_pu
        equations.evaluate(coefficients, self.pattern, state, False, at)
        block_lu.factor(self.pattern, at.jacobian)
        step = np.ascontiguousarray(injection - at.outflow)
        block_lu.solve(self.pattern, at.jacobian, step, False)
        return state + step

    def coefficients(self, positions: Positions, ac: bool) -> Coefficients:
        feeder, branches = self.feeder, self.feeder.branches
        columns = positions.taps.shape[1]
        ratio = np.repeat(branches.ratio[:, None].astype(float), columns, axis=1)
        for regulator, taps in zip(feeder.regulators, positions.taps, strict=True):
            ratio[regulator.branch] /= 1 + taps * regulator.step
        supply = np.repeat(feeder.buses.shunt_kvar[:, None] / BASE_KVA, columns, axis=1)
        for capacitor, on in zip(feeder.capacitors, positions.capacitors_on, strict=True):
            supply[capacitor.bus] += on * capacitor.kvar / BASE_KVA
        half_charging = branches.charging_pu / 2
        if not ac:  # The linear model books charging as a shunt, so that a branch has one flow.
            charged = np.flatnonzero(half_charging)
            np.add.at(supply, self.start[charged], half_charging[charged, None] / ratio[charged] ** 2)
            np.add.at(supply, self.end[charged], half_charging[charged, None])
        watched = np.full(len(self.start), -1)
        watched[self.watched] = np.arange(len(self.watched))
        return Coefficients(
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


def follow_load(
    grid: BalancedGrid,
    injection_kva: Floats,
    demand_kw: Floats,
    ac: bool,
    before: Positions | None = None,
    within_limits: bool = True,
    span: Ints | None = None,
) -> BalancedFlow:
    """The power flow of an injection once every control has acted.

    A regulator that is inside its dead band stays where `before` has it. With `within_limits`, no regulator
    drives its own bus outside that bus's limits. No control leaves its `span`.
    """
    feeder = grid.feeder
    nominal_kw = feeder.buses.load_kw.sum()
    thresholds = np.array([each.on_above_load * nominal_kw for each in feeder.capacitors])
    if span is None:
        span = control_range(feeder.regulators, len(feeder.capacitors))[:, :, None]
    on = np.clip(demand_kw >= thresholds[:, None], *span[:, len(feeder.regulators) :]) > 0
    taps = (before or grid.neutral(len(demand_kw))).taps
    if before is None and ac and feeder.regulators:
        # At neutral taps a long feeder may have no AC solution.
        taps = follow_load(grid, injection_kva, demand_kw, False, None, within_limits).positions.taps
    flow = grid.flow(injection_kva, Positions(taps, on), ac)
    for attempt in range(PASSES if feeder.regulators else 0):
        moved = _next_taps(flow, before is not None or attempt >= EXACT_PASSES, within_limits, span)
        if np.array_equal(moved, flow.positions.taps):
            break
        flow = grid.flow(injection_kva, Positions(moved, on), ac)
    return flow


def held_voltages(feeder: Feeder) -> dict[int, float]:
    """The voltage set point, in p.u., of each bus at which a generator holds one in the feeder's own flow."""
    return {
        one.bus: one.voltage_pu for one in feeder.generators if one.voltage_pu and one.bus != feeder.slack
    }


def own_flow(grid: BalancedGrid, load_scale: float = 1.0) -> BalancedFlow:
    """The AC flow at the feeder's own loads and generators, with its controls acting.

    A generator that has a voltage set point holds it, with whatever reactive power that takes.
    """
    feeder, held = grid.feeder, held_voltages(grid.feeder)
    injection, demand = own_injection(feeder, load_scale), np.array([load_scale * feeder.buses.load_kw.sum()])
    # There may be no AC flow until the voltages are held, so one is sought first only to set the regulators.
    flow = follow_load(grid, injection, demand, bool(feeder.regulators or not held), within_limits=False)
    return grid.held_flow(injection, flow.positions, held) if held else flow


def own_injection(feeder: Feeder, load_scale: float) -> Floats:
    """The kW and kvar of the feeder's loads and of its generators' set outputs, with shape (buses, 2, 1)."""
    injection = -load_scale * np.stack([feeder.buses.load_kw, feeder.buses.load_kvar], axis=1)[:, :, None]
    for generator in feeder.generators:
        injection[generator.bus, :, 0] += generator.p_kw, generator.q_kvar
    return injection


def _next_taps(flow: BalancedFlow, dead_band: bool, within_limits: bool, span: Ints) -> Ints:
    """The taps to which the regulators move from this flow, with shape (regulators, columns)."""
    grid, feeder = flow.grid, flow.grid.feeder
    taps = flow.positions.taps.copy()
    lowest_pu = feeder.buses.voltage_min_pu
    highest_pu = feeder.buses.voltage_max_pu
    rise = {-1: np.zeros(taps.shape[1])}
    waiting = list(range(len(taps)))
    while waiting:
        # Regulators nearer the substation move first, as their shorter delays make them do in the field.
        number = next(each for each in waiting if grid.upstream[each] in rise)
        waiting.remove(number)
        regulator, inherited = feeder.regulators[number], rise[grid.upstream[number]]
        bus = feeder.branches.end[regulator.branch]
        voltage = flow.voltage_pu[bus] + inherited
        active, reactive = -flow.at.flows[regulator.branch, 2:]
        current = (active - 1j * reactive) / (flow.voltage_pu[bus] if flow.ac else 1.0)
        drop = complex(regulator.compensator_r_pu, regulator.compensator_x_pu) * current
        error = regulator.set_point_pu - np.abs(voltage - drop)
        per_tap = np.maximum(voltage, 0.5) * regulator.step / (1 + taps[number] * regulator.step)
        steps = np.rint(error / per_tap)
        if dead_band:
            steps[np.abs(error) <= regulator.band_pu / 2] = 0
        if within_limits:
            steps = held_inside(steps, voltage[None], per_tap[None], (lowest_pu[[bus]], highest_pu[[bus]]))
        moved = np.clip(taps[number] + steps, *span[:, number])
        rise[number] = inherited + (moved - taps[number]) * per_tap
        taps[number] = moved
    return taps


def step_responses(flow: BalancedFlow) -> Floats:
    """How one position up moves each voltage to first order, in p.u., as (controls, buses, columns).

    A tap is moved from half a step below to half a step above, since at fixed voltages a whole step would be
    a short circuit.
    """
    taps, on, responses = flow.positions.taps, flow.positions.capacitors_on, []
    for own in np.eye(len(taps) + len(on), dtype=bool)[:, :, None]:
        half, switched = own[: len(taps)] / 2, own[len(taps) :]
        below, above = Positions(taps - half, on & ~switched), Positions(taps + half, on | switched)
        responses.append(flow.state_change(flow.outflow_kva(below) - flow.outflow_kva(above))[:, MAGNITUDE])
    return np.array(responses)
