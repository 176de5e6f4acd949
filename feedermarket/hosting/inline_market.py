"""A market in this process."""

import time
from collections.abc import Callable

from feedermarket.agents.fleet import Books
from feedermarket.agents.host import Host, precompile_agents
from feedermarket.dno.clearing import Clearing, Snapshot
from feedermarket.hosting.operator_host import OperatorHost, PublicCase, precompile_operator
from feedermarket.kernels import announced
from feedermarket.messages.arrays import Records
from feedermarket.messages.records import encode
from feedermarket.scenario.case import Case
from feedermarket.slot_records import RunState, SlotRecord


def precompile(case: Case) -> None:
    """Load or compile the case's kernels in this process, so that no slot's time includes that."""
    with announced("the market"):
        precompile_agents(case.agents, case.horizon)
        precompile_operator(PublicCase.of(case))


class _LocalTransport:
    books: Books

    def __init__(self, host: Host) -> None:
        self._host = host

    def register(self) -> list[bytes]:
        return self._host.register()

    def answer(self, signals: Records) -> list[bytes]:
        return self._host.answer(encode(signals))

    def close(self, awards: Records) -> list[bytes]:
        readings, self.books = self._host.close(encode(awards))
        return [readings]


class InlineMarket:
    """The operator and all agents in one process. They still speak only over the wire.

    `on_cleared` hears of each slot after its rounds, while the agents still hold the plans that they offered.
    """

    def __init__(self, case: Case, trace: bool = False, state: RunState | None = None) -> None:
        self.host = Host(dict(enumerate(case.agents)), case.horizon)
        self._next_slot = 0
        if state is not None:
            self.host.restore(state.slot, state.agents)
            self._next_slot = state.slot
        self._transport = _LocalTransport(self.host)
        self._operator_host = OperatorHost(
            PublicCase.of(case), self._transport, trace, state.operator if state else None
        )
        self.operator = self._operator_host.operator
        self.on_cleared: Callable[[Clearing], None] = lambda _: None
        self.rounds_seconds = 0.0
        """How long the last slot's rounds took."""

    def clear(self, slot: int, watch: Callable[[Snapshot], None] | None = None) -> Clearing:
        """Run the rounds of a slot. Nothing is applied until `close`."""
        start = time.perf_counter()
        clearing = self._operator_host.clear(slot, watch)
        self.rounds_seconds = time.perf_counter() - start
        self.on_cleared(clearing)
        return clearing

    def close(self, clearing: Clearing) -> SlotRecord:
        """Send the awards, read the meters and move on to the next slot."""
        start = time.perf_counter()
        delivery, readings, traffic = self._operator_host.settle(clearing)
        seconds = self.rounds_seconds + time.perf_counter() - start
        self._next_slot = clearing.slot + 1
        return SlotRecord(clearing, delivery, readings, self._transport.books, traffic, seconds)

    def run_slot(self, slot: int) -> SlotRecord:
        return self.close(self.clear(slot))

    def state(self) -> RunState:
        return RunState(self._next_slot, self.operator.state(), self.host.state())

    def facts(self) -> dict[str, int]:
        return {**self.host.census(), "actors": 0, "nodes": 0, "restarts": 0}
