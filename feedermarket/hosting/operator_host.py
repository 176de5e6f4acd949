"""The operator's side of a day. It holds nothing private, so it is all that the DNO's actor gets."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

from threadpoolctl import ThreadpoolController

from feedermarket.dno.clearing import Clearing, Delivery, Snapshot
from feedermarket.dno.network.feeder import Feeder
from feedermarket.dno.operator import Operator
from feedermarket.dno.rules import Rules
from feedermarket.messages.accounts import Columns, Traffic
from feedermarket.messages.arrays import Ints, Records
from feedermarket.messages.links import LinkSettings
from feedermarket.messages.wire import Post, Wire

if TYPE_CHECKING:
    from feedermarket.scenario.case import Case


@dataclass(frozen=True)
class PublicCase:
    """What the operator may know of a case."""

    feeder: Feeder
    rules: Rules
    buses: Ints
    kinds: tuple[str, ...]
    """Of each agent, for the message accounts."""
    links: LinkSettings

    @classmethod
    def of(cls, case: "Case") -> "PublicCase":
        return cls(case.feeder, case.rules, case.buses, tuple(spec.kind for spec in case.agents), case.links)


class OperatorHost:
    """An operator at the end of a wire. `state` takes up the day after a finished slot.

    BLAS runs on one thread here, since the order of a sum, and so its last bit, depends on their number.
    """

    def __init__(self, case: PublicCase, post: Post, trace: bool, state: Columns | None = None) -> None:
        self._wire = Wire(post, case.kinds, case.links, trace)
        self._threads = ThreadpoolController()
        with self._threads.limit(limits=1):
            self.operator = Operator(case.feeder, case.rules, case.buses, self._wire.register(state is None))
            if state is not None:
                self.operator.restore(state)

    def clear(self, slot: int, watch: Callable[[Snapshot], None] | None = None) -> Clearing:
        with self._threads.limit(limits=1):
            return self.operator.clear(slot, self._wire, watch)

    def settle(self, clearing: Clearing) -> tuple[Delivery, Records, Traffic]:
        with self._threads.limit(limits=1):
            readings, traffic = self._wire.settle(clearing.awards)
            return self.operator.deliver(clearing, readings), readings, traffic
