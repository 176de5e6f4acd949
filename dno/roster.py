"""What the operator knows of its agents: their registrations, and where their power enters the network."""

import numpy as np
from scipy.sparse import csr_array, kron

from feedermarket.messages.arrays import Floats, Ints, Records

_PORT_OF_OUTPUT = np.array([0, 1, 0], np.int64)
"""Conventional and renewable power share a supplier's active port."""


class Roster:
    """The agents, and their *ports*: the directions in which they can move power.

    A scheduler has one port, at its power factor. A supplier has an active and a reactive one.
    Arrays over ports are slots by ports: the schedulers, then two for each supplier.
    """

    def __init__(self, shares: csr_array, registrations: list[Records]) -> None:
        records = np.concatenate(registrations)
        self.records = records[np.argsort(records["address"])]
        self._shares, self.size = shares, len(records)
        self.rated_kw = self.records["rated_kw"]
        self.schedulers = np.flatnonzero(~self.records["supplier"])
        suppliers = np.flatnonzero(self.records["supplier"])
        self.suppliers = suppliers[np.argsort(-self.rated_kw[suppliers].sum(axis=1), kind="stable")]
        """Largest first."""
        self.place = np.empty(self.size, np.int64)
        """By address, the index among the schedulers or among the suppliers."""
        for group in (self.schedulers, self.suppliers):
            self.place[group] = np.arange(len(group))

        count = len(self.schedulers)
        self.port_agent = np.concatenate([self.schedulers, np.repeat(self.suppliers, 2)])
        self.ports = len(self.port_agent)
        self.scheduler_ports, self.supplier_ports = slice(count), slice(count, self.ports)
        self.kvar_per_kw = self.records["kvar_per_kw"][self.schedulers]
        """By scheduler: tan φ."""
        self.output_port: Ints = count + (2 * np.arange(len(suppliers))[:, None] + _PORT_OF_OUTPUT).ravel()
        """By supplier and output, flattened, the port that the output uses."""
        self.movable = np.arange(self.ports) < count
        """By port: false for a supplier's that has no output, such as the reactive one of plain PV."""
        self.movable[self.output_port[self.rated_kw[self.suppliers].ravel() > 0]] = True
        directions = np.vstack(
            [np.column_stack([np.ones(count), self.kvar_per_kw]), np.tile(np.eye(2), (len(suppliers), 1))]
        )
        places = ((2 * self.port_agent[:, None] + [0, 1]).ravel(), np.repeat(np.arange(self.ports), 2))
        to_agents = csr_array((directions.ravel(), places), shape=(2 * self.size, self.ports))
        self._ports_to_points = csr_array(kron(shares, np.eye(2)) @ to_agents)
        self._points_to_ports = csr_array(self._ports_to_points.T)
        self._points_to_agents = csr_array(shares.T)

    def injection(self, p_kw: Floats, q_kvar: Floats) -> Floats:
        """From agents by slots."""
        return np.stack([self._shares @ p_kw, self._shares @ q_kvar], axis=1)

    def port_injection(self, amounts: Floats) -> Floats:
        return (self._ports_to_points @ amounts.T).reshape(-1, 2, len(amounts))

    def at_agents(self, by_point: Floats) -> Floats:
        """Each agent's mean over its points, which are the first axis."""
        means = self._points_to_agents @ by_point.reshape(len(by_point), -1)
        return means.reshape(self.size, *by_point.shape[1:])

    def port_prices(self, prices: Floats) -> Floats:
        """Slots by ports. This is where an aggregator's ρ = λ + γ tan φ arises."""
        return np.ascontiguousarray((self._points_to_ports @ prices.reshape(-1, prices.shape[2])).T)

    def port_gradients(self, gradients: Floats) -> Floats:
        """Rows by ports."""
        return self.port_prices(gradients.transpose(1, 2, 0))
