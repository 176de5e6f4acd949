"""A day of the market, slot by slot, in this process."""

import time
from collections.abc import Callable
from dataclasses import dataclass

from agents.books import Books
from agents.host import Host
from dno.clearing import Clearing, Delivery, Snapshot
from feedermarket.hosting.desk import Desk, PublicCase
from messages.accounts import Traffic
from messages.arrays import Records
from messages.records import encode
from scenarios.case import Case


@dataclass(frozen=True)
class SlotRecord:
    """All that a finished slot leaves for the results."""

    clearing: Clearing
    delivery: Delivery
    readings: Records
    books: Books
    traffic: Traffic
    seconds: float
    """The rounds and the settlement, on the wall clock."""
    ray_calls: int = 0
    """Calls to actors. One call may carry many messages."""


class _LocalPost:
    books: Books

    def __init__(self, host: Host) -> None:
        self._host = host

    def register(self) -> list[bytes]:
        return [self._host.register()]

    def answer(self, signals: Records) -> list[bytes]:
        return self._host.answer(encode(signals))

    def close(self, awards: Records) -> list[bytes]:
        readings, self.books = self._host.close(encode(awards))
        return [readings]


class InlineMarket:
    """The operator and all agents in one process. They still speak only over the wire."""

    def __init__(self, case: Case, trace: bool = False) -> None:
        self.host = Host(dict(enumerate(case.agents)), case.horizon)
        self._post = _LocalPost(self.host)
        self._desk = Desk(PublicCase.of(case), self._post, trace)
        self.operator = self._desk.operator
        self._rounds_seconds = 0.0

    def clear(self, slot: int, watch: Callable[[Snapshot], None] | None = None) -> Clearing:
        """Run the rounds of a slot. Nothing is applied until `close`."""
        start = time.perf_counter()
        clearing = self._desk.clear(slot, watch)
        self._rounds_seconds = time.perf_counter() - start
        return clearing

    def close(self, clearing: Clearing) -> SlotRecord:
        """Send the awards, read the meters and move on to the next slot."""
        start = time.perf_counter()
        delivery, readings, traffic = self._desk.settle(clearing)
        seconds = self._rounds_seconds + time.perf_counter() - start
        return SlotRecord(clearing, delivery, readings, self._post.books, traffic, seconds)
