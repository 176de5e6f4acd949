"""The operator's side of a day. It holds nothing private, so it is all that the DNO's actor gets."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import TYPE_CHECKING

import numpy as np
from threadpoolctl import ThreadpoolController

from feedermarket.dno.clearing import Clearing, Delivery, Snapshot
from feedermarket.dno.network.catalogue import build_network
from feedermarket.dno.network.circuit import Connection
from feedermarket.dno.network.feeder import Feeder
from feedermarket.dno.operator import Operator
from feedermarket.dno.rules import Rules
from feedermarket.hosting.shared_setting import SharedSetting
from feedermarket.messages.accounts import Columns, Traffic
from feedermarket.messages.arrays import Floats, Ints, Records
from feedermarket.messages.horizon import Horizon
from feedermarket.messages.links import LinkSettings
from feedermarket.messages.wire import Post, Wire

if TYPE_CHECKING:
    from feedermarket.scenario.case import Case


@dataclass(frozen=True)
class PublicCase:
    """What the operator may know of a case."""

    feeder: Feeder
    rules: Rules
    horizon: Horizon
    substation_kva: Floats
    """The limits of the operator's own connection, as `Market` has them."""
    buses: Ints
    connections: tuple[Connection, ...]
    kinds: tuple[str, ...]
    """Of each agent, for the message accounts."""
    links: LinkSettings

    @classmethod
    def of(cls, case: "Case") -> "PublicCase":
        feeder = case.feeder if case.connections else replace(case.feeder, circuit=None)
        kinds = tuple(spec.kind for spec in case.agents)
        supply, slots = case.substation.supply, len(case.substation.supply.cost_per_mwh)
        most = supply.p_max_kw, supply.q_max_kvar, -supply.q_min_kvar, -supply.p_min_kw
        limits = np.array([np.full(slots, each) for each in most])
        return cls(feeder, case.rules, case.horizon, limits, case.buses, case.connections, kinds, case.links)


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


_one_blas_thread = SharedSetting(lambda: _thread_pools().limit(limits=1))


class OperatorHost:
    """An operator at the end of a wire. `state` takes up the day after a finished slot.

    BLAS runs on one thread here, since the order of a sum, and so its last bit, depends on their number.
    """

    def __init__(self, case: PublicCase, post: Post, trace: bool, state: Columns | None = None) -> None:
        self._wire = Wire(post, case.kinds, case.links, trace)
        with _one_blas_thread:
            network = build_network(case.feeder, case.rules, case.buses, case.connections)
            self.operator = Operator(
                network, case.rules, case.horizon, case.substation_kva, self._wire.register(state is None)
            )
            if state is not None:
                self.operator.restore(state)

    def clear(self, slot: int, watch: Callable[[Snapshot], None] | None = None) -> Clearing:
        with _one_blas_thread:
            return self.operator.clear(slot, self._wire, watch)

    def settle(self, clearing: Clearing) -> tuple[Delivery, Records, Traffic]:
        with _one_blas_thread:
            readings, traffic = self._wire.settle(clearing.awards)
            return self.operator.deliver(clearing, readings), readings, traffic
