"""The mailboxes of a fleet through one slot. They make lost, repeated and stale signals harmless.

The operator can name only three of an agent's plans: that of the last signal that reached it, that of its
last offer that was heard, and its anchor. The second is found again from its signal, because the anchor
cannot move between an offer and the settling of that offer.
"""

import numpy as np

from feedermarket.agents.fleet import Fleet, Outputs, Prices
from feedermarket.messages.arrays import Ints, Records
from feedermarket.messages.records import NO_OFFER, Type, blank


class Mailboxes:
    def __init__(self, fleet: Fleet, slot: int, horizon: int, width: int) -> None:
        self._fleet, self._slot, self._horizon, self._width = fleet, slot, horizon, width
        self._latest = blank(Type.SIGNAL, fleet.addresses, slot, horizon)
        self._heard = self._latest.copy()
        self._anchor_round = np.full(len(fleet.addresses), NO_OFFER)

    def answer(self, members: Ints, signals: Records) -> list[Records]:
        """The offers for one signal to each of `members`. A stale signal gets none."""
        fresh = signals["round"] >= self._latest["round"][members]
        if not fresh.all():
            members, signals = members[fresh], signals[fresh]
        heard = signals["heard"]
        confirmed = members[heard == self._latest["round"][members]]
        _whole(self._heard)[confirmed] = _whole(self._latest)[confirmed]

        settling = signals["move_anchor"] & (heard > self._anchor_round[members])
        if settling.any():
            self.return_to(members[settling], heard[settling])
            self._fleet.move_anchor(members[settling])
            self._anchor_round[members[settling]] = heard[settling]

        _whole(self._latest)[members] = _whole(signals)
        offers = []
        for wants_slope in (False, True):
            asked = signals["wants_slope"] == wants_slope
            if asked.any():
                offers.append(self._offer(members[asked], signals.compress(asked), wants_slope))
        return offers

    def return_to(self, members: Ints, rounds: Ints) -> None:
        """Make the plans of the given rounds the latest plans."""
        moved_on = rounds != self._latest["round"][members]
        members, rounds = members[moved_on], rounds[moved_on]
        anchored = rounds == self._anchor_round[members]
        unknown = ~anchored & (rounds != self._heard["round"][members])
        if unknown.any():
            address, number = self._fleet.addresses[members[unknown][0]], rounds[unknown][0]
            raise ValueError(f"agent {address} holds no plan of round {number} in slot {self._slot}")
        if anchored.any():
            self._fleet.recall(members[anchored])
        if not anchored.all():
            replayed = members[~anchored]
            self._fleet.respond(replayed, _prices(self._heard[replayed]), False)

    def _offer(self, members: Ints, signals: Records, wants_slope: bool) -> Records:
        response = self._fleet.respond(members, _prices(signals), wants_slope)
        if isinstance(response, Outputs):
            kind = Type.OUTPUTS_WITH_SLOPE if wants_slope else Type.OUTPUTS
        else:
            kind = Type.PROFILE_WITH_SLOPE if wants_slope else Type.PROFILE
        offers = blank(kind, signals["address"], self._slot, self._horizon, signals["round"], self._width)
        for field, values in vars(response).items():
            if values is not None and field in (offers.dtype.names or ()):
                offers[field] = values
        return offers


def _whole(records: Records) -> Records:
    """The records as opaque bytes, which numpy copies at once and not field by field."""
    return records.view(f"V{records.itemsize}")


def _prices(signals: Records) -> Prices:
    return Prices(*(signals[field].copy() for field in ("active", "reactive", "penalty", "proximal_weight")))
