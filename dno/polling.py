"""Signals out and offers back, with retries for the agents that miss a deadline."""

import numpy as np

from feedermarket.dno.offers import Offers
from feedermarket.dno.pricing.update import Quote
from feedermarket.dno.roster import Roster
from feedermarket.messages.arrays import Floats, Records
from feedermarket.messages.records import ACTIVE, REACTIVE, RISKY, Channel, Type, blank


class Poll:
    """It counts the rounds of one slot. A retry is a round."""

    def __init__(
        self, slot: int, roster: Roster, channel: Channel, opening: Offers, round_limit: int
    ) -> None:
        self._slot, self._roster, self._channel, self._round_limit = slot, roster, channel, round_limit
        self._offers = opening
        self._settling = np.zeros(roster.size, bool)
        self.rounds = 0

    @property
    def exhausted(self) -> bool:
        return self.rounds >= self._round_limit

    def ask(self, quote: Quote, penalty: Floats) -> Offers:
        """Retries cost rounds, but keep the market on the path that it takes without faults."""
        # An agent that missed a `settle` is told again until it answers.
        self._settling = (self._settling & (self._offers.missed > 0)) | quote.settle
        asked = np.ones(self._roster.size, bool)
        while True:
            self.rounds += 1
            signals = self._signals(quote, penalty)
            arrived = self._channel.exchange(signals if asked.all() else signals[asked])
            self._offers = self._offers.updated(self._roster, asked, arrived, quote.price)
            if self.exhausted or not self._offers.awaited.any():
                return self._offers
            asked = self._offers.missed > 0

    def _signals(self, quote: Quote, penalty: Floats) -> Records:
        roster, price = self._roster, quote.price.T
        signals = blank(Type.SIGNAL, np.arange(roster.size), self._slot, len(quote.price), self.rounds)
        signals["heard"], signals["settle"] = self._offers.heard, self._settling
        signals["wants_slope"], signals["stiffness"] = quote.wants_slope, quote.stiffness
        signals["penalty"] = roster.states.expected(roster.at_agents(penalty))
        active, reactive, risky = (roster.port_role == role for role in (ACTIVE, REACTIVE, RISKY))
        signals["active"][roster.port_agent[active]] = price[active]
        signals["reactive"][roster.port_agent[reactive]] = price[reactive]
        # Risky power earns its own port's price, which allows for the part that will not come.
        signals["penalty"][roster.port_agent[risky]] += (
            signals["active"][roster.port_agent[risky]] - price[risky]
        )
        return signals
