"""What passes between a market, wherever it lives, and the run that keeps its slots."""

from dataclasses import dataclass
from typing import Protocol

from feedermarket.agents.fleet import Books
from feedermarket.dno.clearing import Clearing, Delivery
from feedermarket.messages.arrays import Floats, Records
from feedermarket.messages.wire import Columns, Traffic


@dataclass(frozen=True)
class SlotRecord:
    """All that a finished slot leaves for the results."""

    clearing: Clearing
    delivery: Delivery
    readings: Records
    books: Books
    traffic: Traffic
    seconds: float
    """The time of the rounds and the settlement, on the wall clock."""
    ray_calls: int = 0
    """How many calls went to actors. One call may carry many messages."""


@dataclass(frozen=True)
class RunState:
    """What the operator and the agents carry into a slot. It does not depend on the placement."""

    slot: int
    operator: Columns
    agents: dict[int, Floats]
    """Each agent's state, by its address."""


class Backend(Protocol):
    """A market's operator and agents, wherever they live."""

    def run_slot(self, slot: int) -> SlotRecord: ...

    def state(self) -> RunState:
        """The state after the last slot that was run."""

    def facts(self) -> dict[str, int]:
        """The summary's counts of households, appliances, actors, nodes and restarts."""
