"""The `gradient` update: the paper's Algorithm 1.

The operator keeps θ, |v|, λ and γ at every bus, and moves all four at once along the gradient of the
Lagrangian, projected on the limits, with a diminishing step. It stops when the voltages stand still.
"""

from dataclasses import replace

import numpy as np

from feedermarket.dno.network import equations
from feedermarket.dno.network.constraints import Rows
from feedermarket.dno.network.equations import ANGLE, MAGNITUDE, Circuit, Evaluation
from feedermarket.dno.network.feeder import BASE_KVA
from feedermarket.dno.network.flow import Flow
from feedermarket.dno.pricing.step import Setting
from feedermarket.dno.pricing.update import Quote, Round, Verdict, judge
from feedermarket.dno.pricing.working_set import WorkingSet
from feedermarket.kernels import kernel
from feedermarket.messages.arrays import Floats

PRICE_STEP = 3.0
"""The first step of a price, in price levels for each nominal load of mismatch at its bus."""
STATE_STEP = 0.01
"""The first step of θ and |v|, as a share of the largest that is stable beside that price step."""
DECAY = 0.5
"""The step of round k is the first over k to this power: diminishing, and not summable."""

NO_STIFFNESS = 1e-7
"""In price levels. It only breaks ties, so agents solve the paper's own problems."""

PROJECTION_SWEEPS, PROJECTION_TOLERANCE = 200, 1e-9


class Gradient:
    def __init__(self, setting: Setting, flow: Flow, prices: Floats, state: Floats | None) -> None:
        """`state` is θ and |v| from the last slot, or None for the paper's flat start."""
        self._setting, self._prices, self._grid = setting, prices, flow.grid
        feeder = flow.grid.feeder
        self._linear = flow.grid.flow(np.zeros(prices.shape), flow.positions, ac=False)
        # Equal voltages on both sides of a regulator would mean a huge flow, so flat means unloaded.
        self.memory = self._linear.state if state is None else state
        self._round, self._moved = 1, np.inf
        # One step for all voltages would be set by the stiffest branch, and no other voltage would move.
        # This bounds the rows of Λᵀ Λ.
        grid, size = flow.grid, np.tile(np.abs(flow.grid.admittance), 2)
        ends = np.concatenate([grid.start, grid.end])
        total = np.bincount(ends, size, feeder.size)
        both = np.tile(total[grid.start] + total[grid.end], 2)
        self._row_sums = 2 * np.bincount(ends, size * both, feeder.size)[:, None, None]
        self.quote = self._quote()

    def judge(self, latest: Round) -> Verdict:
        rows = Rows.balances(self._prices.shape[2])
        working = WorkingSet.of(rows, self._prices[self._grid.feeder.slack, rows.kind, rows.slot])
        verdict = judge(self._setting, working, replace(latest, voltage_change_pu=min(self._moved, 1.0)))
        return replace(
            verdict, prices=self._prices, stop=self._moved <= self._setting.rules.voltage_tolerance_pu
        )

    def advance(self, latest: Round, verdict: Verdict) -> None:
        rules, grid, feeder = self._setting.rules, self._grid, self._grid.feeder
        positions = latest.margins.network.flow.positions
        if positions is not self._linear.positions:
            self._linear = grid.flow(latest.margins.injection_kva, positions, ac=False)
        circuit, state = self._linear.circuit, self.memory
        at = Evaluation(*map(np.empty_like, self._linear.at))
        equations.evaluate(circuit, grid.pattern, state, False, at)

        decay = rules.gradient_step / self._round**DECAY
        price_step = PRICE_STEP * self._setting.level * BASE_KVA / rules.nominal_kw
        state_step = STATE_STEP / (price_step * self._row_sums)
        state_step[feeder.slack] = 0.0

        moved = state - decay * state_step * _transposed_product(circuit, self._prices)
        limits = np.stack([feeder.buses.voltage_min_pu, feeder.buses.voltage_max_pu])
        ratings = feeder.branches.rating_kva / BASE_KVA
        _project(circuit, moved, state_step.ravel(), limits, ratings, rules.polygon_sides)
        prices = self._prices - decay * price_step * (latest.margins.injection_kva / BASE_KVA - at.outflow)
        self._prices = np.clip(prices, -rules.price_cap_per_mwh, rules.price_cap_per_mwh)
        # From equal prices the first step cannot move a voltage, so it does not count as standing still.
        self._moved = float(np.abs(moved - state).max()) if self._round > 1 else np.inf
        self.memory, self._round = moved, self._round + 1
        self.quote = self._quote()

    def _quote(self) -> Quote:
        roster = self._setting.roster
        stiffness = np.full(roster.size, NO_STIFFNESS)
        stiffness[0] = 1.0  # The substation may have no limits, and then its own problem has no answer.
        return Quote(roster.port_prices(self._prices), stiffness * self._setting.level, settle=True)


@kernel
def _transposed_product(circuit: Circuit, prices: Floats) -> Floats:
    """Λᵀ (λ, γ)."""
    product = np.zeros(prices.shape)
    for bus in range(len(prices)):
        product[bus, MAGNITUDE] = (
            circuit.shunt_draw[bus] * prices[bus, 0] - circuit.shunt_supply[bus] * prices[bus, 1]
        )
    for k in range(len(circuit.start)):
        i, j, g, b = circuit.start[k], circuit.end[k], circuit.conductance[k], circuit.susceptance[k]
        for h in range(prices.shape[2]):
            active, reactive = prices[i, 0, h] - prices[j, 0, h], prices[i, 1, h] - prices[j, 1, h]
            by_lead, by_drop = -b * active - g * reactive, g * active - b * reactive
            product[i, ANGLE, h] += by_lead
            product[j, ANGLE, h] -= by_lead
            product[i, MAGNITUDE, h] += by_drop / circuit.ratio[k, h]
            product[j, MAGNITUDE, h] -= by_drop
    return product


@kernel
def _project(
    circuit: Circuit, state: Floats, steps: Floats, limits: Floats, ratings: Floats, sides: int
) -> None:
    """Project on the voltage limits and line polygons, in the metric of the steps, by Dykstra's method."""
    rated = np.flatnonzero(np.isfinite(ratings))
    cosine, sine = np.cos(np.arange(sides) * 2 * np.pi / sides), np.sin(np.arange(sides) * 2 * np.pi / sides)
    for h in range(state.shape[2]):
        x = state[:, :, h]
        clipped, pushed = np.zeros(len(x)), np.zeros((len(rated), sides))
        for _ in range(PROJECTION_SWEEPS):
            largest = 0.0
            for place, k in enumerate(rated):
                i, j, g, b = circuit.start[k], circuit.end[k], circuit.conductance[k], circuit.susceptance[k]
                turns = 1 / circuit.ratio[k, h]
                for side in range(sides):
                    by_lead, by_drop = -b * cosine[side] - g * sine[side], g * cosine[side] - b * sine[side]
                    lead = x[i, ANGLE] - x[j, ANGLE] - circuit.shift[k]
                    excess = (
                        by_lead * lead + by_drop * (turns * x[i, MAGNITUDE] - x[j, MAGNITUDE]) - ratings[k]
                    )
                    norm = steps[i] * (by_lead**2 + (turns * by_drop) ** 2) + steps[j] * (
                        by_lead**2 + by_drop**2
                    )
                    push = max(excess / norm, -pushed[place, side])
                    pushed[place, side] += push
                    x[i, ANGLE] -= push * steps[i] * by_lead
                    x[j, ANGLE] += push * steps[j] * by_lead
                    x[i, MAGNITUDE] -= push * steps[i] * by_drop * turns
                    x[j, MAGNITUDE] += push * steps[j] * by_drop
                    largest = max(largest, abs(push * norm) / ratings[k])
            for bus in range(len(x)):
                if steps[bus] > 0:
                    wanted = x[bus, MAGNITUDE] + clipped[bus]
                    x[bus, MAGNITUDE] = min(max(wanted, limits[0, bus]), limits[1, bus])
                    largest = max(largest, abs(wanted - x[bus, MAGNITUDE] - clipped[bus]))
                    clipped[bus] = wanted - x[bus, MAGNITUDE]
            if largest < PROJECTION_TOLERANCE:
                break
