"""The operator's side of a run. It holds nothing private, so it is all that the DNO's actor gets."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import TYPE_CHECKING

import numpy as np
from threadpoolctl import ThreadpoolController

from feedermarket.dno.clearing import Clearing, Delivery, Snapshot
from feedermarket.dno.network.balanced.network import BalancedNetwork
from feedermarket.dno.network.circuit import Connection
from feedermarket.dno.network.feeder import Feeder
from feedermarket.dno.network.model import Network
from feedermarket.dno.network.unbalanced.network import UnbalancedNetwork
from feedermarket.dno.operator import Operator
from feedermarket.dno.pricing import qp
from feedermarket.dno.rules import Rules
from feedermarket.hosting.process_settings import SharedSetting
from feedermarket.messages.arrays import Floats, Ints, Records
from feedermarket.messages.horizon import Horizon
from feedermarket.messages.records import ACTIVE, REACTIVE, Type, blank, encode
from feedermarket.messages.wire import Columns, LinkSettings, Traffic, Transport, Wire

if TYPE_CHECKING:
    from feedermarket.scenario.case import Case

_DEMAND_SHARES = np.array([0.1, 2.0])
"""The stand-in's demand by slot, over the nominal load. numba may type windows of one and two steps apart."""

_HINT_PER_MWH = 100.0

_PRECOMPILING_ROUNDS = 3
"""Precompiling takes a round to find the broken limits, one to price them, and one to learn from that."""

_SUPPLIER, _SCHEDULER = 0, 1


@dataclass(frozen=True)
class PublicCase:
    """What the operator may know of a case."""

    feeder: Feeder
    rules: Rules
    horizon: Horizon
    substation_kva: Floats
    """The substation's limits, shape (4, slots): most kW in, kvar in, kvar out and kW out."""
    buses: Ints
    connections: tuple[Connection, ...]
    kinds: tuple[str, ...]
    """Each agent's kind, for the message accounts."""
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


def build_network(feeder: Feeder, rules: Rules, buses: Ints, connections: Sequence[Connection]) -> Network:
    """The network model of a case. `buses` and `connections` are by agent; a balanced case has only buses."""
    if connections:
        return UnbalancedNetwork(feeder, buses, connections)
    return BalancedNetwork(feeder, buses, rules.model == "ac", rules.polygon_sides)


class OperatorHost:
    """An operator at the end of a wire. `state` takes up the run after a finished slot.

    BLAS runs on one thread here, since the order of a sum, and so its last bit, depends on their number.
    """

    def __init__(
        self, case: PublicCase, transport: Transport, trace: bool, state: Columns | None = None
    ) -> None:
        self._wire = Wire(transport, case.kinds, case.links, trace)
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


def precompile_operator(case: PublicCase) -> None:
    """Load or compile the operator's kernels, by clearing two slots on the case's own feeder and rules.

    Two stand-ins answer in place of the agents, whose kernels can so be compiled at the same time elsewhere.
    Demand overloads the feeder in one slot, so that limits bind. The figures mean nothing.
    """
    rules = replace(case.rules, round_limit=_PRECOMPILING_ROUNDS)
    agents = [0, int(case.buses.argmax())]
    connections = tuple(case.connections[agent] for agent in agents) if case.connections else ()
    unlimited, kinds = np.full((4, len(_DEMAND_SHARES)), np.inf), ("substation", "aggregator")
    small = PublicCase(
        case.feeder,
        rules,
        Horizon(len(_DEMAND_SHARES), 1.0),
        unlimited,
        case.buses[agents],
        connections,
        kinds,
        LinkSettings(),
    )
    host = OperatorHost(small, _StandIns(rules.nominal_kw), trace=False)
    for slot in range(len(_DEMAND_SHARES)):
        host.settle(host.clear(slot))
    if rules.algorithm != "gradient_as_written":
        qp.precompile()


class _StandIns:
    """A Transport to a substation and an aggregator, whose power is linear in the price."""

    def __init__(self, nominal_kw: float) -> None:
        self._rated_kw, self._demand_kw = nominal_kw, nominal_kw * _DEMAND_SHARES
        self._slope = nominal_kw / _HINT_PER_MWH

    def register(self) -> list[bytes]:
        supply = blank(Type.REGISTRATION, [_SUPPLIER], 0, len(self._demand_kw), width=2)
        supply["supplier"], supply["price_hint"], supply["role"] = True, _HINT_PER_MWH, (ACTIVE, REACTIVE)
        supply["inverter_kva"] = np.inf
        demand = blank(Type.REGISTRATION, [_SCHEDULER], 0, len(self._demand_kw))
        supply["rated_kw"] = demand["rated_kw"] = self._rated_kw
        demand["p_kw"] = -self._demand_kw
        return [encode(supply), encode(demand)]

    def answer(self, signals: Records) -> list[bytes]:
        return [encode(self._supply(signals[_SUPPLIER])), encode(self._demand(signals[_SCHEDULER]))]

    def close(self, awards: Records) -> list[bytes]:
        return [encode(_reply(award, Type.READING)) for award in awards]

    def _supply(self, signal: Records) -> Records:
        offer = _reply(signal, Type.OUTPUTS_WITH_SLOPE if signal["wants_slope"] else Type.OUTPUTS, width=2)
        offer["output"][0, ACTIVE] = self._slope * signal["active"]
        offer["output"][0, REACTIVE] = self._slope * signal["reactive"]
        if signal["wants_slope"]:
            offer["unbounded"], offer["slope"] = offer["output"], self._slope
            offer["lowest"], offer["highest"] = -np.inf, np.inf
        return offer

    def _demand(self, signal: Records) -> Records:
        offer = _reply(signal, Type.PROFILE_WITH_SLOPE if signal["wants_slope"] else Type.PROFILE)
        offer["p_kw"] = self._slope * (signal["active"] - _HINT_PER_MWH) - self._demand_kw[signal["slot"] :]
        if signal["wants_slope"]:
            rows, columns = np.triu_indices(int(signal["steps"]))
            offer["slope"], offer["steepest"] = self._slope * (rows == columns), self._slope
        return offer


def _reply(signal: Records, kind: Type, width: int = 1) -> Records:
    return blank(kind, [signal["address"]], int(signal["slot"]), int(signal["steps"]), signal["round"], width)
