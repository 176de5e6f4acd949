"""The operator's end of the links: every message passes here, meets its fate and is counted."""

from collections.abc import Iterable, Sequence
from typing import Protocol

import numpy as np

from feedermarket.messages.accounts import ROUNDS, SETTLEMENT, SETUP, TO_AGENT, TO_OPERATOR, Ledger, Traffic
from feedermarket.messages.arrays import Ints, Records
from feedermarket.messages.links import LinkSettings, is_faultless, simulate_round, sure_passage
from feedermarket.messages.records import decode


class Transport(Protocol):
    """Carries messages to the agents' mailboxes, wherever they live, and brings back their packets."""

    def register(self) -> list[bytes]: ...

    def answer(self, signals: Records) -> list[bytes]: ...

    def close(self, awards: Records) -> list[bytes]: ...


def unpack(packets: Iterable[bytes]) -> list[Records]:
    """One array for each type and width of message, in address order, wherever the agents live."""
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
    """A Channel over the scenario's links. Set-up and settlement are reliable; the rounds need not be."""

    def __init__(
        self, transport: Transport, kinds: Sequence[str], links: LinkSettings, trace: bool = False
    ) -> None:
        self._transport = transport
        self._links = links
        self._agents = len(kinds)
        self._ledger = Ledger(kinds, trace)

    def register(self, counted: bool = True) -> list[Records]:
        """Every agent's registration. A day that goes on from a checkpoint has counted them already."""
        registrations = unpack(self._transport.register())
        if counted:
            self._enter_reliable(SETUP, TO_OPERATOR, registrations)
        return registrations

    def exchange(self, signals: Records) -> list[Records]:
        """One round: see Channel."""
        slot, round_number = int(signals["slot"][0]), int(signals["round"][0])
        addresses = signals["address"].astype(np.int64)
        if is_faultless(self._links, slot):
            delay_ms, length_ms = self._links.delay_ms, 2 * self._links.delay_ms
            out, back = sure_passage(addresses, 0.0, delay_ms), sure_passage(addresses, delay_ms, length_ms)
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
        """End the slot: the meters' readings in address order, and the slot's accounts."""
        (readings,) = unpack(self._transport.close(awards))
        self._enter_reliable(SETTLEMENT, TO_AGENT, [awards])
        self._enter_reliable(SETTLEMENT, TO_OPERATOR, [readings])
        return readings, self._ledger.close_slot()

    def _enter_reliable(self, phase: int, direction: int, messages: list[Records]) -> None:
        addresses = np.concatenate([records["address"] for records in messages]).astype(np.int64)
        self._ledger.enter(phase, direction, sure_passage(addresses, 0.0, 0.0), self._sizes(messages))

    def _sizes(self, messages: list[Records]) -> Ints:
        size_bytes = np.zeros(self._agents, np.int64)
        for records in messages:
            size_bytes[records["address"]] = records.itemsize
        return size_bytes
