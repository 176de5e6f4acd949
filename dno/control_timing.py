"""When regulators and capacitors act within a slot. Between their moves the slot's problem is convex."""

import numpy as np

from feedermarket.dno.offers import Offers
from feedermarket.dno.pricing.update import Verdict
from feedermarket.dno.tracking import Tracker

MOST_MOVES = 3
"""Each move changes the problem, so without a bound taps and prices could chase each other for ever."""

ROUGH_MISFIT = 0.03
"""Offers that fit this well say enough about the flows for the controls to act on."""


class ControlTiming:
    """The controls have acted on the opening plans. They act again where those were a poor guide."""

    def __init__(self, tracker: Tracker, first_slot: bool) -> None:
        self._tracker, self._moves = tracker, 0
        self._provisional = first_slot
        """The day's first positions rest on no dispatch at all."""
        self._emergency = np.zeros(tracker.linearisation.slots, bool)
        """The slots in which a voltage limit has stood at the price cap."""

    def act(self, offers: Offers, verdict: Verdict) -> bool:
        """Whether any control moved."""
        if verdict.misfit > ROUGH_MISFIT or self._moves >= MOST_MOVES:
            return False
        working = verdict.working
        at_cap = working[working.rows.is_voltage].scarce(len(self._emergency))
        due = self._provisional or (at_cap & (verdict.stop | ~self._emergency)).any()
        self._provisional, self._emergency = False, self._emergency | at_cap
        moved = bool(due) and self._tracker.move_controls(offers, self._emergency)
        self._moves += moved
        return moved
