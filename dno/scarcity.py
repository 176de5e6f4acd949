"""Scarce slots under a nonlinear model.

Far outside its limits the AC flow is too curved to iterate on, or has no solution. So a slot that stays
priced at the cap is *frozen*: it keeps its linearisation, which makes its problem convex. Without that, about
one random day in 200 has slots that never converge.
"""

import numpy as np

from feedermarket.messages.arrays import Bools

FREEZE_AFTER = 20
"""Rounds. Until then a slot may be at the cap only because the prices are still far off."""

MOST_THAWS = 2
"""A slot on the edge of scarcity would otherwise freeze and thaw for ever."""


class FrozenSlots:
    def __init__(self, slots: int) -> None:
        self.mask = np.zeros(slots, bool)
        self._scarce: Bools | None = None
        self._solved, self._thaws = np.ones(slots, bool), 0

    def review(self, scarce: Bools, rounds: int) -> None:
        self._scarce = scarce if rounds >= FREEZE_AFTER else None

    def freeze(self, solved: Bools) -> Bools:
        """The slots that do not follow the new flow, of which these have a solution."""
        self._solved, self.mask = solved, self.mask.copy()
        self.mask[0] = False  # The applied slot returns to the true flow as soon as it can.
        if self._scarce is not None:
            self.mask |= self._scarce | ~solved
        return self.mask

    def thaw(self, scarce: Bools) -> bool:
        """At an equilibrium, release the slots that are scarce no longer, and say if there were any.

        Their plans would otherwise rest on an old flow, and so would the prices of the slot that is applied.
        """
        recovered = self.mask & ~scarce & self._solved
        if self._thaws >= MOST_THAWS or not recovered.any():
            return False
        self.mask, self._thaws = self.mask & ~recovered, self._thaws + 1
        return True

    def clear(self) -> None:
        self.mask, self._scarce = np.zeros_like(self.mask), None
