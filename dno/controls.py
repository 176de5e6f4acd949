"""When regulators and capacitors act within a slot. Between their moves the slot's problem is convex.

They act on the opening plans, and again at each equilibrium, until those of the applied slot are at rest.
Acting on earlier rounds would be quicker, but then their dead bands would remember the path of the prices.
"""

from dataclasses import replace

import numpy as np

from feedermarket.dno.clearing import Positions
from feedermarket.dno.offers import Offers
from feedermarket.dno.positioning import Positioning
from feedermarket.dno.pricing.optimality import price_level
from feedermarket.dno.pricing.update import Market, Round, Start, Verdict
from feedermarket.dno.pricing.working_set import WorkingSet
from feedermarket.messages.arrays import Ints

MOST_MOVES = 200
"""Enough for several regulators in turn to cross their whole range, one tap at a time."""
MOST_MOVES_AHEAD = 12
"""For the sake of later slots alone. They will have their own turn, but their scarcity sways the plans."""
ROUGH_MISFIT = 0.03
"""Offers that fit this well, with a voltage limit at the price cap, show that prices cannot mend it."""


class Controls:
    def __init__(
        self, market: Market, offers: Offers, start: Start | None, fixed: Positions | None = None
    ) -> None:
        self._roster = roster = market.roster
        prices = roster.states.summed(start.prices[:, 0]) if start else roster.wholesale_per_mwh[None]
        self._positioning = Positioning(market, price_level(prices, market.rules))
        self._at_cap = np.zeros(offers.p_kw.shape[1], bool)
        """The slots in which a voltage limit has stood at the price cap."""
        self._provisional = start is None
        """The run's first positions rest on no dispatch at all."""
        self._moves = 0
        self._tried: dict[tuple[int, ...], tuple[bool, float]] = {}
        """The applied slot's positions at each equilibrium so far: whether it was scarce, and the worth of
        the move that left it."""
        self._held = self.hunting = False
        """Its controls have come back to such a position; and their own rules, not a trial, brought them."""
        before, working = (start.positions, start.working) if start else (None, None)
        self._fixed = fixed
        self.flow = (
            self._positioning.fixed_at(offers, fixed)
            if fixed
            else self._positioning.at_rest(offers, before, working, self._at_cap, bold=False)
        )
        """At their positions, which the outer states share with the applied slot."""

    def act(self, latest: Round, verdict: Verdict) -> bool:
        """Whether any control moved."""
        now, working = self._roster.states.steps(latest.positions.stacked()), verdict.working
        if self._fixed or not len(now) or verdict.misfit > ROUGH_MISFIT or latest.beyond.any():
            return False
        at_cap = self._roster.states.summed(working[working.rows.is_voltage].scarce(len(verdict.scarce)))
        if not (verdict.stop or (at_cap & ~self._at_cap).any()):
            return False
        self._at_cap |= at_cap
        due = (at_cap | self._provisional) & (self._moves < MOST_MOVES_AHEAD)
        due[0], self._provisional, before = True, False, latest.positions.at(now)
        if not due[1:].any() and self._rests(latest.offers, before, working, verdict.stop):
            return False
        flow = self._positioning.at_rest(latest.offers, before, working, self._at_cap, verdict.stop)
        wanted = self._roster.states.steps(flow.positions.stacked())
        weights = latest.margins.linearisation.voltage_weights(working.rows, working.multipliers)
        rise_pu = flow.extrapolate(latest.margins.injection_kva).voltage_pu - latest.margins.at.voltage_pu
        worth = float(self._roster.states.summed((weights * rise_pu).sum(axis=0))[0])
        applied = self._unless_back(now[:, 0], wanted[:, 0], verdict, worth)
        if not np.array_equal(applied, wanted[:, 0]):
            wanted[:, 0] = applied
            flow = self._positioning.held_at(latest.offers, flow, wanted)
        if not (wanted != now)[:, due].any():
            return False
        self.flow, self._moves = flow, self._moves + 1
        return True

    def _unless_back(self, now: Ints, wanted: Ints, verdict: Verdict, worth: float) -> Ints:
        """Controls that come back to where they were are held where a move is worth least.

        Welfare is concave in a position, so of two neighbours that is the better.
        """
        if self._held or not verdict.stop or np.array_equal(now, wanted):
            return now if self._held else wanted
        worth = worth if worth > self._positioning.trial_worth / 2 else 0.0
        self._tried[tuple(now)] = bool(self._roster.states.summed(verdict.scarce)[0]), worth
        tried = list(self._tried)
        self._held = tuple(wanted) in tried or self._moves >= MOST_MOVES
        if not self._held:
            return wanted
        cycle = tried[tried.index(tuple(wanted)) :] if tuple(wanted) in tried else [tuple(now)]
        self.hunting = not any(self._tried[steps][1] for steps in cycle)
        return np.array(min(cycle, key=lambda steps: (self._tried[steps], steps)))

    def _rests(self, offers: Offers, before: Positions, working: WorkingSet, bold: bool) -> bool:
        """Whether the applied slot does, which takes the flow of that slot alone."""
        applied = replace(
            offers, p_kw=offers.p_kw[:, :1], q_kvar=offers.q_kvar[:, :1], risky_kw=offers.risky_kw[:, :1]
        )
        now, rows = before.stacked()[:, :1], working[working.rows.step == 0]
        flow = self._positioning.at_rest(applied, before.at(now), rows, self._at_cap[:1], bold)
        return np.array_equal(flow.positions.stacked()[:, :1], now)
