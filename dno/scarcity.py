"""Scarce slots under a nonlinear model.

Far outside its limits the AC flow is too curved to iterate on, or has no solution. So a slot that stays
priced at the cap is *frozen*: it keeps its linearisation, which makes its problem convex. Without that, about
one random day in 200 has slots that never converge.
"""

import numpy as np

from feedermarket.dno.network.constraints import Linearisation
from feedermarket.dno.pricing.update import Round, Verdict
from feedermarket.dno.rules import Rules
from feedermarket.messages.arrays import Bools

FREEZE_AFTER = 20
"""Rounds. Until then a slot may be at the cap only because the prices are still far off."""

MOST_THAWS = 2
"""A slot on the edge of scarcity would otherwise freeze and thaw for ever."""


class Scarcity:
    def __init__(self, around: Linearisation, lossless: bool, rules: Rules) -> None:
        self.frozen, self._applied = np.zeros(around.slots, bool), [0, *around.states.outer]
        self._lossless, self._rules, self._thaws = lossless, rules, 0
        self._on_edge = False
        """The applied slot stands at the cap, yet meets its limits. It can clear only on its true flow."""

    def review(self, verdict: Verdict, solved: Bools, rounds: int) -> None:
        """Choose the frozen slots of the next round. `solved` are those whose offers have a power flow."""
        self.frozen = self.frozen.copy()
        self.frozen[self._applied] = False  # It returns to the true flow as soon as it can.
        if rounds >= FREEZE_AFTER and not self._lossless:
            self.frozen |= verdict.scarce | ~solved
            self.frozen[self._applied] &= ~solved[self._applied] | (not self._on_edge)

    def thaw(self, latest: Round, verdict: Verdict, solved: Bools) -> bool:
        """At an equilibrium, release the slots that are scarce no longer, and say if there were any.

        Their plans would otherwise rest on an old flow, and so would the prices of the slot that is applied.
        """
        if self.frozen[0] and solved[0] and verdict.scarce[0] and not self._on_edge:
            capped = verdict.working[verdict.working.capped & (verdict.working.rows.step == 0)]
            tolerances = capped.tolerances(latest.margins.linearisation.limits, self._rules)
            self._on_edge = bool(np.all(np.abs(latest.margins.of(capped.rows)) <= tolerances))
            if self._on_edge:
                return True
        recovered = self.frozen & ~verdict.scarce & solved
        if self._thaws >= MOST_THAWS or not recovered.any():
            return False
        self.frozen, self._thaws = self.frozen & ~recovered, self._thaws + 1
        return True

    def restart(self) -> None:
        """The controls have moved, so no linearisation holds."""
        self.frozen, self._on_edge = np.zeros_like(self.frozen), False
