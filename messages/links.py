"""Faulty links, on a simulated clock."""

import itertools
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from feedermarket.messages.arrays import Floats, Ints

_LINK_STREAM = 0x4C494E4B
"""Keeps the links' draws apart from the agents', which grow from the same seed. Any number would do."""


@dataclass(frozen=True)
class Outage:
    address: int
    first_slot: int
    last_slot: int


@dataclass(frozen=True)
class LinkSettings:
    seed: int = 0
    loss: float = 0.0
    """The chance that one message is lost."""
    delay_ms: float = 0.0
    """The least time that a message takes, one way."""
    jitter_ms: float = 0.0
    """The mean of an exponential delay on top of that."""
    retry_ms: float = 200.0
    """The operator repeats a signal that has had no answer for this long."""
    deadline_ms: float = 2000.0
    """A round ends after this long, whoever has answered."""
    outages: tuple[Outage, ...] = ()


class Fate(IntEnum):
    """What became of a message. Each has exactly one fate."""

    DELIVERED = 0
    """The first copy to arrive before the round's deadline."""
    LOST = 1
    LATE = 2
    """It arrived after the deadline, and was dropped unread."""
    REPEATED = 3
    """It arrived in time, but behind another copy."""


@dataclass(frozen=True)
class Passage:
    """Messages that went one way in one round. Times count from the round's start."""

    address: Ints
    attempt: Ints
    """0 for the first signal and its offer, 1 for the first retry, and so on."""
    sent_ms: Floats
    arrived_ms: Floats
    """Infinite for a lost message."""
    fate: Ints

    def reached(self) -> Ints:
        """The addresses with a delivered message, in order."""
        return np.sort(self.address[self.fate == Fate.DELIVERED])


def sure_passage(addresses: Ints, sent_ms: float, arrived_ms: float) -> Passage:
    """One message for each address, all delivered."""
    count = len(addresses)
    return Passage(
        addresses,
        np.zeros(count, np.int64),
        np.full(count, sent_ms),
        np.full(count, arrived_ms),
        np.full(count, Fate.DELIVERED, np.int64),
    )


def cut_off(links: LinkSettings, slot: int) -> list[int]:
    """The agents whose link is down in this slot."""
    return [outage.address for outage in links.outages if outage.first_slot <= slot <= outage.last_slot]


def is_faultless(links: LinkSettings, slot: int) -> bool:
    """Whether every first signal of this slot is sure to be answered before a retry."""
    in_time = 2 * links.delay_ms <= min(links.retry_ms, links.deadline_ms)
    return in_time and links.loss == 0 and links.jitter_ms == 0 and not cut_off(links, slot)


def simulate_round(
    links: LinkSettings, slot: int, round_number: int, addresses: Ints
) -> tuple[Passage, Passage, float]:
    """The signals and the offers of one round, and its length in milliseconds.

    The operator repeats a signal until it has an offer or the deadline passes. An agent answers every
    copy that reaches it in time, at once. The draws depend on the seed, the slot and the round alone.
    """
    generator = np.random.default_rng([links.seed, _LINK_STREAM, slot, round_number])
    loss = np.where(np.isin(addresses, cut_off(links, slot)), 1.0, links.loss)
    answered_ms = np.full(len(addresses), np.inf)
    waiting = np.arange(len(addresses))
    attempts = []
    for attempt in itertools.count():
        now_ms = attempt * links.retry_ms
        travel_ms = links.delay_ms + generator.exponential(links.jitter_ms, (2, len(waiting)))
        travel_ms[generator.random(travel_ms.shape) < loss[waiting]] = np.inf
        there_ms, back_ms = now_ms + np.cumsum(travel_ms, axis=0)
        attempts.append((addresses[waiting], np.full(len(waiting), attempt), there_ms, back_ms))
        answered_ms[waiting] = np.minimum(answered_ms[waiting], back_ms)
        next_ms = (attempt + 1) * links.retry_ms
        waiting = waiting[answered_ms[waiting] > next_ms]
        if next_ms >= links.deadline_ms or not len(waiting):
            break
    address, number, there_ms, back_ms = map(np.concatenate, zip(*attempts, strict=True))
    read = there_ms <= links.deadline_ms
    signals = _judge(address, number, number * float(links.retry_ms), there_ms, links.deadline_ms)
    offers = _judge(address[read], number[read], there_ms[read], back_ms[read], links.deadline_ms)
    return signals, offers, float(min(answered_ms.max(initial=0.0), links.deadline_ms))


def _judge(address: Ints, attempt: Ints, sent_ms: Floats, arrived_ms: Floats, deadline_ms: float) -> Passage:
    fate = np.full(len(address), Fate.REPEATED, np.int64)
    by_arrival = np.argsort(arrived_ms, kind="stable")
    _, first = np.unique(address[by_arrival], return_index=True)
    fate[by_arrival[first]] = Fate.DELIVERED
    fate[arrived_ms > deadline_ms] = Fate.LATE
    fate[np.isinf(arrived_ms)] = Fate.LOST
    return Passage(address, attempt, sent_ms, arrived_ms, fate)
