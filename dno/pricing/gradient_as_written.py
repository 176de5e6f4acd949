"""The `gradient_as_written` update: Algorithm 1 of Bahrami and Amini, a projected primal-dual method.

The operator keeps θ, |v|, λ and γ at every bus, or at every node of an unbalanced feeder. It moves all four
at once along the gradient of the Lagrangian, projected on the limits, with a diminishing step. It stops when
the voltages stand still. It clears no slot; gradient.py has the repairs.
"""

from dataclasses import replace

import numpy as np

from feedermarket.dno.network.constraints import Margins, Rows
from feedermarket.dno.network.feeder import BASE_KVA
from feedermarket.dno.network.projection import project
from feedermarket.dno.pricing.optimality import judge, price_level
from feedermarket.dno.pricing.update import Market, Quote, Round, Start, Verdict
from feedermarket.dno.pricing.working_set import WorkingSet
from feedermarket.messages.arrays import Floats

PRICE_STEP = 3.0
"""The first step of a price, in price levels for each nominal load of mismatch at its bus."""
STATE_STEP = 0.01
"""The first step of θ and |v|, as a share of the largest that is stable beside that price step."""

NO_STIFFNESS = 1e-7
"""In price levels. It only breaks ties, so agents solve the paper's own problems."""


class GradientAsWritten:
    def __init__(self, market: Market, start: Start) -> None:
        self._market = market
        self._positions = start.positions.at(market.roster.states.widened(start.positions.stacked()))
        self._level = price_level(market.roster.wholesale_per_mwh[None], market.rules)
        self._equations = market.network.linear_equations(self._positions, market.rules.polygon_sides)
        self.memory = self._equations.flat_state if start.memory is None else start.memory
        """θ and |v|."""
        from_zero = start.memory is None and market.rules.start_seed is None
        self._prices = np.zeros(start.prices.shape) if from_zero else start.prices
        self._multipliers = self._equations.multipliers(self._prices)
        self._round, self._moved = 1, np.inf
        self.quote = self._quote()

    def judge(self, latest: Round) -> Verdict:
        rows = Rows.balances(len(latest.offers.price))
        working = WorkingSet.of(rows, self._prices[self._market.network.substation, rows.kind, rows.slot])
        verdict = judge(self._market, working, replace(latest, voltage_change_pu=min(self._moved, 1.0)))
        stop = self._moved <= self._market.rules.voltage_tolerance_pu
        return replace(
            verdict, prices=self._prices, nodal=self._market.roster.states.summed(self._prices), stop=stop
        )

    def advance(self, latest: Round, verdict: Verdict) -> None:
        rules, positions = self._market.rules, latest.margins.linearisation.flow.positions
        if positions is not self._positions:
            self._positions = positions
            self._equations = self._market.network.linear_equations(positions, rules.polygon_sides)
        equations, state = self._equations, self.memory
        decay = rules.gradient_step / np.sqrt(self._round)  # Diminishing, and not summable.
        price_step = PRICE_STEP * self._level * BASE_KVA / rules.nominal_kw
        # One step for all voltages would be set by the stiffest branch, and no other voltage would move.
        state_step = STATE_STEP / (price_step * equations.step_bound)

        descended = state - decay * state_step * equations.transposed(self._multipliers)
        moved = project(descended, state_step, equations.limits)
        mismatch = equations.mismatch(state, self._covered(latest.margins, price_step))
        cap = rules.price_cap_per_mwh
        self._multipliers = np.clip(self._multipliers - decay * price_step * mismatch, -cap, cap)
        self._prices = np.clip(equations.prices(self._multipliers), -cap, cap)
        # From equal prices the first step cannot move a voltage, so it does not count as standing still.
        self._moved = float(np.abs(moved - state).max()) if self._round > 1 else np.inf
        self.memory, self._round = moved, self._round + 1
        self.quote = self._quote()

    def _covered(self, margins: Margins, price_step: float) -> Floats:
        """The injection. In an outer state the substation gives what would bring its price there to zero."""
        injection, substation = margins.injection_kva.copy(), self._market.network.substation
        if (most := margins.linearisation.limits.substation_kva) is not None:
            for state in margins.linearisation.states.outer:
                wanted = BASE_KVA / price_step * self._prices[substation, :, state]
                wanted -= margins.at.balance_kva[:, state]
                injection[substation, :, state] += np.clip(wanted, -most[:1:-1], most[:2])
        return injection

    def _quote(self) -> Quote:
        roster = self._market.roster
        stiffness = np.full(roster.size, NO_STIFFNESS)
        stiffness[0] = 1.0  # The substation may have no limits, and then its own problem has no answer.
        return Quote(roster.port_prices(self._prices), stiffness * self._level, settle=True)
