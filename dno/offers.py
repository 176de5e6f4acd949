"""What the operator knows of its agents: where their power enters the network, and their latest offers."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array, kron

from feedermarket.dno.states import States
from feedermarket.messages.arrays import Bools, Floats, Ints, Records
from feedermarket.messages.records import ACTIVE, NO_OFFER, REACTIVE, RISKY, answered

SUBSTATION = 0
"""The substation's address."""


PATIENCE = 3
"""An agent that misses this many rounds in a row is taken to keep its last offer at any price.
Once agents have come back from silences in the slot, the operator waits this many times the longest."""

_OF_PORTS = ("drift", "steepest", "slope", "turn_rad")
_OF_OUTPUTS = ("output", "slope", "unbounded", "lowest", "highest")


class PortMap:
    """The agents and their *ports*: the directions in which they can move power, each with its own price.

    A *scheduler*, such as an aggregator or a battery, plans all steps together. It has a port at its power
    factor, and a reactive one if it has an inverter. A *supplier*, which is a generator or the substation,
    has an active and a reactive port, which its *outputs* share. In a secure market its risky output counts
    differently in each of the `States`, and so gets a third.

    Arrays over ports are steps by ports. The schedulers' ports come first, and then the suppliers', largest
    first.
    """

    def __init__(self, shares: csr_array, registrations: list[Records], secure: bool) -> None:
        def joined(field: str) -> NDArray[Any]:
            return np.concatenate([records[field] for records in registrations])[order]

        order = np.argsort(np.concatenate([records["address"] for records in registrations]))
        self._shares, self.size = shares, len(order)
        self.opening_kva = joined("p_kw"), joined("q_kvar")
        self.wholesale_per_mwh = joined("price_hint")[SUBSTATION]
        agent, role, rated_kw = _unrolled(registrations)
        supplied = joined("supplier")[agent]
        self.states = States(secure and bool((role == RISKY).any()))

        self.schedulers, self.scheduler_rated_kw = agent[~supplied], rated_kw[~supplied]
        """The address and the rated power of the scheduler at each of the schedulers' ports."""
        size_kw = np.bincount(agent, rated_kw, self.size)
        outputs = np.flatnonzero(supplied)[np.argsort(-size_kw[agent[supplied]], kind="stable")]
        self.output_agent = agent[outputs]
        self.output_role = role[outputs]
        self.output_rated_kw = rated_kw[outputs]
        self.first_place = np.empty(self.size, np.int64)
        """The index of each agent's first port if it is a scheduler, or else of its first output."""
        for owners in (self.schedulers, self.output_agent):
            addresses, firsts = np.unique(owners, return_index=True)
            self.first_place[addresses] = firsts
        self.suppliers = self.output_agent[np.diff(self.output_agent, prepend=-1) != 0]
        self._lay_ports(role[~supplied])
        rating_kva = joined("inverter_kva")[self.output_agent]
        last = np.flatnonzero(np.isfinite(rating_kva) & (np.diff(self.output_agent, append=-1) != 0))
        self.inverter_kva: Floats = rating_kva[last]
        self.inverter_outputs: Ints = last[:, None] + np.arange(-2, 1)
        """The firm, risky and reactive output that share each inverter's rating, inverters by three."""
        self.capped_ports = np.isin(self.port_agent, np.setdiff1d(self.suppliers, self.output_agent[last]))
        """Whether a port's price is cut at the cap. An inverter's is not, as that would turn its power."""

        reactive = self.port_role == REACTIVE
        self.agent_kvar_per_kw: Floats = joined("kvar_per_kw")
        """The tan φ of each aggregator, and of each supplier with a constant power factor."""
        self.kvar_per_kw = self.agent_kvar_per_kw[self.port_agent] * ~reactive
        """The reactive power that comes with a kW at each port."""
        directions = np.column_stack([~reactive, reactive + self.kvar_per_kw])
        places = ((2 * self.port_agent[:, None] + [0, 1]).ravel(), np.repeat(np.arange(self.ports), 2))
        to_agents = csr_array((directions.ravel(), places), shape=(2 * self.size, self.ports))
        self._ports_to_points = csr_array(kron(shares, np.eye(2)) @ to_agents)
        self._points_to_ports = csr_array(self._ports_to_points.T)
        self._points_to_agents = csr_array(shares.T)
        states = self.states.columns(2)[:, None]  # The applied slot, any later step, and the outer states.
        self._weights_by_state = np.where(self.port_role == RISKY, self.states.risky_share(states), 1.0)
        self._weights_by_state *= (states >= 0) | (self.port_agent != SUBSTATION)

    def _lay_ports(self, scheduler_roles: Ints) -> None:
        """Number the ports. Those of one supplier are in the order of their roles."""
        count = len(self.schedulers)
        offset = np.where((self.output_role == RISKY) & (not self.states.secure), ACTIVE, self.output_role)
        widths = 2 + np.isin(self.suppliers, self.output_agent[offset == RISKY])
        first = np.zeros(self.size, np.int64)
        first[self.suppliers] = count + np.cumsum(widths) - widths
        self.port_agent = np.concatenate([self.schedulers, np.repeat(self.suppliers, widths)])
        self.ports = len(self.port_agent)
        self.scheduler_ports, self.supplier_ports = slice(count), slice(count, self.ports)
        self.port_role = np.arange(self.ports) - first[self.port_agent]
        self.port_role[:count] = scheduler_roles
        self.output_port: Ints = first[self.output_agent] + offset
        self.movable = np.arange(self.ports) < count
        """Whether any power can move at a port. The reactive port of plain PV, for example, has none."""
        self.movable[self.output_port[self.output_rated_kw > 0]] = True

    def injection(self, p_kw: Floats, q_kvar: Floats) -> Floats:
        """Place the agents' power, agents by steps, on the network: points by (kW, kvar) by steps."""
        return np.stack([self._shares @ p_kw, self._shares @ q_kvar], axis=1)

    def state_injection(self, p_kw: Floats, q_kvar: Floats, risky_kw: Floats) -> Floats:
        """Place the offers, agents by steps, in every state: points by (kW, kvar) by columns."""
        states = self.states
        if states.secure:
            missing_kw = states.widened(risky_kw) * (1 - states.risky_share(states.columns(p_kw.shape[1])))
            p_kw, q_kvar = states.widened(p_kw) - missing_kw, states.widened(q_kvar)
            p_kw[SUBSTATION, states.outer] = q_kvar[SUBSTATION, states.outer] = 0.0
        return self.injection(p_kw, q_kvar)

    def port_injection(self, amounts: Floats) -> Floats:
        """Place power, steps by ports, in every state: points by (kW, kvar) by columns."""
        if self.states.secure:
            amounts = self.states.widened(amounts.T).T * self._weights(self.states.columns(len(amounts)))
        return (self._ports_to_points @ amounts.T).reshape(-1, 2, len(amounts))

    def port_prices(self, prices: Floats) -> Floats:
        """Turn nodal prices into steps by ports. This is where an aggregator's ρ = λ + γ tan φ arises."""
        columns = self.states.columns(prices.shape[2] - len(self.states.outer))
        at_ports = self.port_gradients(prices.transpose(2, 0, 1), columns)
        return np.ascontiguousarray(self.states.summed(at_ports.T).T)

    def port_gradients(self, gradients: Floats, column: Ints) -> Floats:
        """Turn gradients, rows by points by (kW, kvar), into rows by ports. `column` is each row's own."""
        by_point = gradients.transpose(1, 2, 0).reshape(self._points_to_ports.shape[1], -1)
        at_ports = np.ascontiguousarray((self._points_to_ports @ by_point).T)
        return at_ports * self._weights(column) if self.states.secure else at_ports

    def _weights(self, column: Ints) -> Floats:
        """The share of each port's power that enters each given column, as columns by ports."""
        return self._weights_by_state[np.minimum(column, 1)]

    def at_agents(self, by_point: Floats) -> Floats:
        """Each agent's mean over its points, which are the first axis."""
        means = self._points_to_agents @ by_point.reshape(len(by_point), -1)
        return means.reshape(self.size, *by_point.shape[1:])

    def port_power(self, p_kw: Floats, q_kvar: Floats, risky_kw: Floats) -> Floats:
        """Turn the agents' power, agents by steps, into steps by ports."""
        power = p_kw[self.port_agent] - risky_kw[self.port_agent] * self.states.secure
        free_kvar = q_kvar - self.agent_kvar_per_kw[:, None] * p_kw
        for role, values in ((REACTIVE, free_kvar), (RISKY, risky_kw)):
            power[self.port_role == role] = values[self.port_agent[self.port_role == role]]
        return power.T


def _unrolled(registrations: list[Records]) -> tuple[Ints, Ints, Floats]:
    """The agent, role and rated power of each scheduler's port and supplier's output, in address order."""
    agent = np.concatenate([each["address"].repeat(each["width"]) for each in registrations]).astype(np.int64)
    role, rated_kw = (
        np.concatenate([each[name].ravel() for each in registrations]) for name in ("role", "rated_kw")
    )
    order = np.argsort(agent, kind="stable")
    return agent[order], role[order].astype(np.int64), rated_kw[order]


@dataclass(frozen=True)
class Offers:
    """Each agent's latest offer, and how long the operator waits for a newer one."""

    p_kw: Floats
    q_kvar: Floats
    risky_kw: Floats
    """The part of `p_kw` above the bottom of a renewable band. All three powers are agents by steps."""
    dual_residual: Floats
    heard: Ints
    """The round that each agent's offer answers."""
    missed: Ints
    """How many rounds each agent has missed since its offer."""
    price: Floats
    """The prices that the offers answer, steps by ports."""
    schedules: dict[str, Floats] = field(default_factory=dict)
    """The other fields of the schedulers' offers that have come so far, with a row for each port."""
    outputs: dict[str, Floats] = field(default_factory=dict)
    """The other fields of the suppliers' offers that have come so far, with a row for each output."""
    patience: int = PATIENCE

    @staticmethod
    def opening(p_kw: Floats, q_kvar: Floats, risky_kw: Floats, price: Floats) -> "Offers":
        """Return the offers that stand before any agent has answered in a slot."""
        count = len(p_kw)
        missed = np.zeros(count, np.int64)
        return Offers(p_kw, q_kvar, risky_kw, np.zeros(count), missed + NO_OFFER, missed, price)

    @property
    def responsive(self) -> Bools:
        return (self.heard != NO_OFFER) & (self.missed < self.patience)

    @property
    def awaited(self) -> Bools:
        """Whether each agent missed the latest prices, but may still answer."""
        return (self.missed > 0) & (self.missed < self.patience)

    def expected_kw(self, port_map: PortMap) -> Floats:
        """The power at which the market is balanced, agents by steps."""
        return self.p_kw - (self.risky_kw - port_map.states.expected(self.risky_kw))

    def at_ports(self, port_map: PortMap) -> Floats:
        return port_map.port_power(self.p_kw, self.q_kvar, self.risky_kw)

    def updated(self, port_map: PortMap, asked: Bools, arrived: list[Records], price: Floats) -> "Offers":
        """Return the offers after a round in which the agents in `asked` were sent `price`."""
        fresh = answered(arrived, port_map.size)
        p_kw, q_kvar, risky_kw = self.p_kw.copy(), self.q_kvar.copy(), self.risky_kw.copy()
        dual_residual, heard = self.dual_residual.copy(), self.heard.copy()
        schedules, outputs = (
            {} if fresh.all() else {name: values.copy() for name, values in before.items()}
            for before in (self.schedules, self.outputs)
        )
        for records in arrived:
            address = records["address"].astype(np.int64)
            places = port_map.first_place[address, None] + np.arange(records["width"][0])
            dual_residual[address], heard[address] = records["dual_residual"], records["round"]
            if "output" in (records.dtype.names or ()):
                role = port_map.output_role[places, None]
                p_kw[address], q_kvar[address], risky_kw[address] = (
                    (records["output"] * counts).sum(axis=1)
                    for counts in (role != REACTIVE, role == REACTIVE, role == RISKY)
                )
                q_kvar[address] += port_map.agent_kvar_per_kw[address, None] * p_kw[address]
                _enter(records, _OF_OUTPUTS, places, outputs, len(port_map.output_agent))
            else:
                p_kw[address], q_kvar[address] = records["p_kw"], records["q_kvar"]
                _enter(records, _OF_PORTS, places, schedules, len(port_map.schedulers))
        return replace(
            self,
            p_kw=p_kw,
            q_kvar=q_kvar,
            risky_kw=risky_kw,
            dual_residual=dual_residual,
            heard=heard,
            missed=np.where(fresh, 0, self.missed + asked),
            price=np.where(fresh[port_map.port_agent], price, self.price),
            schedules=schedules,
            outputs=outputs,
            patience=max(self.patience, PATIENCE * int(self.missed[fresh].max(initial=0))),
        )


def _enter(
    records: Records, names: tuple[str, ...], places: Ints, into: dict[str, Floats], rows: int
) -> None:
    for name in set(names).intersection(records.dtype.names or ()):
        values = records[name].reshape(len(records), -1, records[name].shape[-1])
        if name not in into:
            into[name] = np.zeros((rows, values.shape[2]), values.dtype)
        into[name][places] = values
