"""The part of a case that the DNO's actor gets."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from feedermarket.dno.network.circuit import Connection
from feedermarket.dno.network.feeder import Feeder
from feedermarket.dno.rules import Rules
from feedermarket.messages.arrays import Ints
from feedermarket.messages.links import LinkSettings

if TYPE_CHECKING:
    from feedermarket.scenario.case import Case


@dataclass(frozen=True)
class PublicCase:
    """What the operator may know of a case."""

    feeder: Feeder
    rules: Rules
    buses: Ints
    connections: tuple[Connection, ...]
    kinds: tuple[str, ...]
    """Of each agent, for the message accounts."""
    links: LinkSettings

    @classmethod
    def of(cls, case: "Case") -> "PublicCase":
        feeder = case.feeder if case.connections else replace(case.feeder, circuit=None)
        kinds = tuple(spec.kind for spec in case.agents)
        return cls(feeder, case.rules, case.buses, case.connections, kinds, case.links)
