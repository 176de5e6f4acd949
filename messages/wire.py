"""The links between the operator and the agents. Every message passes here, meets its fate and is counted.

Links may lose or delay messages, on a simulated clock. `simulate_round` draws the fates of one round's
messages, a ledger counts them, and `Wire` is the operator's end of the links.
"""

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from feedermarket.messages.arrays import Floats, Ints, Records
from feedermarket.messages.records import decode

_LINK_STREAM = 0x4C494E4B
"""An arbitrary number that keeps the links' random draws apart from the agents', which use the same seed."""

Columns = dict[str, NDArray[Any]]

PHASES = ("setup", "rounds", "settlement")
SETUP, ROUNDS, SETTLEMENT = range(len(PHASES))

DIRECTIONS = ("to_agent", "to_operator")
TO_AGENT, TO_OPERATOR = range(len(DIRECTIONS))


@dataclass(frozen=True)
class Outage:
    """The slots, first and last included, in which one agent's link is down."""

    address: int
    first_slot: int
    last_slot: int


@dataclass(frozen=True)
class LinkSettings:
    """How the links lose and delay messages, and how long the operator waits for them."""

    seed: int = 0
    loss: float = 0.0
    """The chance that one message is lost."""
    delay_ms: float = 0.0
    """The least time that a message takes, one way."""
    jitter_ms: float = 0.0
    """The mean of an exponential delay that is added to `delay_ms`."""
    retry_ms: float = 200.0
    """The time after which the operator repeats a signal that has had no answer."""
    deadline_ms: float = 2000.0
    """The time after which a round ends, even if some agents have not answered."""
    outages: tuple[Outage, ...] = ()


class Fate(IntEnum):
    """What became of a message. Each message has exactly one fate."""

    DELIVERED = 0
    """The message was the first copy to arrive before the round's deadline."""
    LOST = 1
    LATE = 2
    """The message arrived after the deadline, and was dropped unread."""
    REPEATED = 3
    """The message arrived in time, but after another copy."""


FATES = tuple(fate.name.lower() for fate in Fate)


@dataclass(frozen=True)
class _Passage:
    """The messages that went one way in one round, with an entry for each. Times count from its start."""

    address: Ints
    attempt: Ints
    """The number of the attempt: 0 for the first signal and its offer, 1 for the first retry, and so on."""
    sent_ms: Floats
    arrived_ms: Floats
    """The time of arrival, which is infinite for a lost message."""
    fate: Ints

    def reached(self) -> Ints:
        """The addresses that have a delivered message, in ascending order."""
        return np.sort(self.address[self.fate == Fate.DELIVERED])


def _sure_passage(addresses: Ints, sent_ms: float, arrived_ms: float) -> _Passage:
    """A passage of one message for each address, all of which are delivered."""
    count = len(addresses)
    return _Passage(
        addresses,
        np.zeros(count, np.int64),
        np.full(count, sent_ms),
        np.full(count, arrived_ms),
        np.full(count, Fate.DELIVERED, np.int64),
    )


def _cut_off(links: LinkSettings, slot: int) -> list[int]:
    """The addresses of the agents whose link is down in this slot."""
    return [outage.address for outage in links.outages if outage.first_slot <= slot <= outage.last_slot]


def _is_faultless(links: LinkSettings, slot: int) -> bool:
    """Whether every first signal of this slot is sure to be answered before a retry."""
    in_time = 2 * links.delay_ms <= min(links.retry_ms, links.deadline_ms)
    return in_time and links.loss == 0 and links.jitter_ms == 0 and not _cut_off(links, slot)


def simulate_round(
    links: LinkSettings, slot: int, round_number: int, addresses: Ints
) -> tuple[_Passage, _Passage, float]:
    """The passages of one round's signals and offers, and the round's length in milliseconds.

    The operator repeats a signal until it has an offer or the deadline passes. An agent answers at once every
    copy that reaches it in time. The draws depend only on the seed, the slot and the round.
    """
    generator = np.random.default_rng([links.seed, _LINK_STREAM, slot, round_number])
    loss = np.where(np.isin(addresses, _cut_off(links, slot)), 1.0, links.loss)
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
    signals = _with_fates(address, number, number * float(links.retry_ms), there_ms, links.deadline_ms)
    offers = _with_fates(address[read], number[read], there_ms[read], back_ms[read], links.deadline_ms)
    return signals, offers, float(min(answered_ms.max(initial=0.0), links.deadline_ms))


def _with_fates(
    address: Ints, attempt: Ints, sent_ms: Floats, arrived_ms: Floats, deadline_ms: float
) -> _Passage:
    """The passage of these messages, with the fate that its time of arrival gives each."""
    fate = np.full(len(address), Fate.REPEATED, np.int64)
    by_arrival = np.argsort(arrived_ms, kind="stable")
    _, first = np.unique(address[by_arrival], return_index=True)
    fate[by_arrival[first]] = Fate.DELIVERED
    fate[arrived_ms > deadline_ms] = Fate.LATE
    fate[np.isinf(arrived_ms)] = Fate.LOST
    return _Passage(address, attempt, sent_ms, arrived_ms, fate)


@dataclass(frozen=True)
class Traffic:
    """The messages that crossed the wire in one slot. The set-up belongs to slot 0."""

    accounts: Columns
    """A table with the columns phase, round, direction, kind, sent, delivered, lost, late, repeated and
    bytes. Outside the rounds, `round` is 0."""
    messages: Ints
    """The number of signals and offers that were sent in each round, retries included."""
    bytes: Ints
    """The encoded size of each round's messages."""
    field_seconds: Floats
    """The length of each round on the simulated clock."""
    trace: Columns | None
    """A table with a row for each message, if the run is traced.

    Its columns are phase, round, attempt, direction, address, bytes, sent_ms, arrived_ms and fate. Times
    count from the slot's first round. They are NaN outside the rounds, and for a lost message's arrival.
    """


class _Ledger:
    """The count of messages as they pass, by the kind of the agent at the far end."""

    def __init__(self, kinds: Sequence[str], trace: bool) -> None:
        self._kind_names, self._kind_of = np.unique(kinds, return_inverse=True)
        self._tracing = trace
        self._labels: list[tuple[int, int, int]] = []
        self._counts: list[Ints] = []
        self._sizes: list[Floats] = []
        self._traced: list[Columns] = []
        self._round_ms: list[float] = []

    def enter(self, phase: int, direction: int, passage: _Passage, size_bytes: Ints) -> None:
        """Count the messages of a passage. `size_bytes` holds the size of a message for each address."""
        round_number = len(self._round_ms) + 1 if phase == ROUNDS else 0
        kind, sizes = self._kind_of[passage.address], size_bytes[passage.address]
        kinds = len(self._kind_names)
        self._labels.append((phase, round_number, direction))
        self._counts.append(np.bincount(kind * len(FATES) + passage.fate, minlength=kinds * len(FATES)))
        self._sizes.append(np.bincount(kind, sizes, minlength=kinds).astype(np.float64))
        if self._tracing:
            start_ms = sum(self._round_ms) if phase == ROUNDS else np.nan
            self._traced.append(
                {
                    "phase": np.full(len(kind), phase),
                    "round": np.full(len(kind), round_number),
                    "attempt": passage.attempt,
                    "direction": np.full(len(kind), direction),
                    "address": passage.address,
                    "bytes": sizes,
                    "sent_ms": start_ms + passage.sent_ms,
                    "arrived_ms": np.where(passage.fate == Fate.LOST, np.nan, start_ms + passage.arrived_ms),
                    "fate": passage.fate,
                }
            )

    def end_round(self, length_ms: float) -> None:
        self._round_ms.append(length_ms)

    def close_slot(self) -> Traffic:
        """Return the traffic since the last call, and start the count again."""
        kinds = len(self._kind_names)
        phase, round_number, direction = np.repeat(self._labels, kinds, axis=0).T
        counts = np.reshape(self._counts, (-1, len(FATES)))
        sent, size = counts.sum(axis=1), np.concatenate(self._sizes).astype(np.int64)
        accounts: Columns = {
            "phase": np.array(PHASES)[phase],
            "round": round_number,
            "direction": np.array(DIRECTIONS)[direction],
            "kind": np.tile(self._kind_names, len(self._labels)),
            "sent": sent,
            **dict(zip(FATES, counts.T, strict=True)),
            "bytes": size,
        }
        messages, round_bytes = (
            np.bincount(round_number, column)[1:].astype(np.int64) for column in (sent, size)
        )
        traffic = Traffic(accounts, messages, round_bytes, np.array(self._round_ms) / 1000, self._trace())
        for entries in (self._labels, self._counts, self._sizes, self._traced, self._round_ms):
            entries.clear()
        return traffic

    def _trace(self) -> Columns | None:
        if not self._tracing:
            return None
        trace = {name: np.concatenate([part[name] for part in self._traced]) for name in self._traced[0]}
        for column, names in (("phase", PHASES), ("direction", DIRECTIONS), ("fate", FATES)):
            trace[column] = np.array(names)[trace[column]]
        return trace


class Transport(Protocol):
    """The carrier that takes messages to the agents, wherever they run, and brings back their packets."""

    def register(self) -> list[bytes]: ...

    def answer(self, signals: Records) -> list[bytes]: ...

    def close(self, awards: Records) -> list[bytes]: ...


def unpack(packets: Iterable[bytes]) -> list[Records]:
    """Decode packets into one array for each type and width, in address order, wherever the agents run."""
    by_type: dict[bytes, list[bytes]] = {}
    for packet in packets:
        if packet:
            by_type.setdefault(packet[1:3], []).append(packet)
    return [_in_address_order(decode(b"".join(by_type[kind]))) for kind in sorted(by_type)]


def _in_address_order(records: Records) -> Records:
    addresses = records["address"]
    if np.all(addresses[:-1] < addresses[1:]):
        return records
    return records.take(np.argsort(addresses))


class Wire:
    """A `Channel` over the scenario's links. Only the rounds' messages can be lost or late."""

    def __init__(
        self, transport: Transport, kinds: Sequence[str], links: LinkSettings, trace: bool = False
    ) -> None:
        self._transport = transport
        self._links = links
        self._agents = len(kinds)
        self._ledger = _Ledger(kinds, trace)

    def register(self, counted: bool = True) -> list[Records]:
        """Collect every agent's registration. A resumed run has counted them already."""
        registrations = unpack(self._transport.register())
        if counted:
            self._enter_reliable(SETUP, TO_OPERATOR, registrations)
        return registrations

    def exchange(self, signals: Records) -> list[Records]:
        """Send one round's signals, and return the offers that came in time, as `Channel` describes."""
        slot, round_number = int(signals["slot"][0]), int(signals["round"][0])
        addresses = signals["address"].astype(np.int64)
        if _is_faultless(self._links, slot):
            delay_ms, length_ms = self._links.delay_ms, 2 * self._links.delay_ms
            out, back = _sure_passage(addresses, 0.0, delay_ms), _sure_passage(addresses, delay_ms, length_ms)
            offers = received = unpack(self._transport.answer(signals))
        else:
            out, back, length_ms = simulate_round(self._links, slot, round_number, addresses)
            # An agent answers every copy of a signal with the same bytes, so it is asked only once.
            arrived = signals[np.isin(addresses, out.reached())]
            offers = unpack(self._transport.answer(arrived)) if len(arrived) else []
            in_time = (records[np.isin(records["address"], back.reached())] for records in offers)
            received = [records for records in in_time if len(records)]
        self._ledger.enter(ROUNDS, TO_AGENT, out, self._sizes([signals]))
        self._ledger.enter(ROUNDS, TO_OPERATOR, back, self._sizes(offers))
        self._ledger.end_round(length_ms)
        return received

    def settle(self, awards: Records) -> tuple[Records, Traffic]:
        """End the slot with its awards. Return the meters' readings in address order, and the traffic."""
        (readings,) = unpack(self._transport.close(awards))
        self._enter_reliable(SETTLEMENT, TO_AGENT, [awards])
        self._enter_reliable(SETTLEMENT, TO_OPERATOR, [readings])
        return readings, self._ledger.close_slot()

    def _enter_reliable(self, phase: int, direction: int, messages: list[Records]) -> None:
        addresses = np.concatenate([records["address"] for records in messages]).astype(np.int64)
        self._ledger.enter(phase, direction, _sure_passage(addresses, 0.0, 0.0), self._sizes(messages))

    def _sizes(self, messages: list[Records]) -> Ints:
        size_bytes = np.zeros(self._agents, np.int64)
        for records in messages:
            size_bytes[records["address"]] = records.itemsize
        return size_bytes
