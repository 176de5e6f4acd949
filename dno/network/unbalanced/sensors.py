"""What the controls' instrument transformers read, and how a step of any control would change that."""

from dataclasses import dataclass

import numpy as np

from feedermarket.dno.network.circuit import CapacitorSwitch, Connection, TapChanger
from feedermarket.dno.network.unbalanced.admittance import BASE_VA, Admittance, Currents
from feedermarket.dno.network.unbalanced.flow import CircuitFlow
from feedermarket.messages.arrays import Bools, Complexes, Floats, Ints


class Sensors:
    def __init__(self, admittance: Admittance) -> None:
        self.admittance, circuit = admittance, admittance.circuit
        measured = [each for changer in circuit.tap_changers for each in changer.terminal]
        measured += [each for switch in circuit.capacitor_switches for each in switch.ct]
        self.conductors = admittance.whole_elements(np.append(admittance.controlled, np.array(measured, int)))
        self.currents = Currents(admittance, self.conductors)
        pairs = [pair for changer in circuit.tap_changers for pair in (*changer.pt, *changer.remote_pt)]
        pairs += [pair for switch in circuit.capacitor_switches for pair in switch.pt]
        ends = np.array(pairs, np.int64).ravel() % (admittance.earth + 1)
        self.nodes = np.union1d(ends, admittance.node[self.conductors])

    def read(self, flow: CircuitFlow, watched: Ints) -> "Readings":
        """`watched` are those of the grid's pairs whose limits count."""
        current = self.currents.of(self.currents.scales(flow.positions), flow.voltage)
        return self._readings(flow.voltage, current, flow.across[watched])

    def response(self, flow: CircuitFlow, watched: Ints, control: TapChanger | CapacitorSwitch) -> "Readings":
        """The change for one tap up or one step closed, to first order. It takes one solve."""
        scales, grid = self.currents.scales(flow.positions), flow.grid
        direct = self.own_current_change(scales, flow.voltage, control)
        change = -grid.solve(flow.factors, self.currents.to_nodes @ direct, False)
        current = direct + self.currents.of(scales, change)
        return self._readings(change, current, (grid.pairs @ change)[watched])

    def own_current_change(
        self, scales: Floats, voltage: Complexes, control: TapChanger | CapacitorSwitch
    ) -> Complexes:
        """By conductor, while the voltages stay."""
        own, after, before = (
            np.searchsorted(self.conductors, control.conductors),
            scales.copy(),
            scales.copy(),
        )
        if isinstance(control, TapChanger):
            # The derivative, since a whole tap against fixed voltages would be a short circuit.
            half = control.step * scales[own] ** 2 / 2
            after[own], before[own] = scales[own] - half, scales[own] + half
        else:
            after[own], before[own] = 1.0, 0.0
        return self.currents.of(after, voltage) - self.currents.of(before, voltage)

    def _readings(self, voltage: Complexes, current: Complexes, watched_pu: Complexes) -> "Readings":
        base_volts = self.admittance.base_volts[:, None]
        amperes = current * (BASE_VA / base_volts[self.admittance.node[self.conductors]])
        return Readings(self, voltage[self.nodes] * base_volts[self.nodes], amperes, watched_pu)


@dataclass
class Readings:
    """All by slots."""

    sensors: Sensors
    node_volts: Complexes
    conductor_amperes: Complexes
    watched_pu: Complexes

    def volts(self, pairs: Connection) -> Complexes:
        ends = np.array(pairs).T % (self.sensors.admittance.earth + 1)
        near, far = self.node_volts[np.searchsorted(self.sensors.nodes, ends)]
        return near - far

    def amperes(self, conductors: tuple[int, ...]) -> Complexes:
        return self.conductor_amperes[np.searchsorted(self.sensors.conductors, conductors)]

    def kva(self, conductors: tuple[int, ...]) -> Complexes:
        """Into these conductors together."""
        nodes = self.sensors.admittance.node[list(conductors)]
        volts = self.node_volts[np.searchsorted(self.sensors.nodes, nodes)]
        return (volts * self.amperes(conductors).conj()).sum(axis=0) / 1000

    def add(self, response: "Readings", steps: Ints, slots: Bools) -> None:
        """The response and the steps are of these slots alone."""
        self.node_volts[:, slots] += steps * response.node_volts
        self.conductor_amperes[:, slots] += steps * response.conductor_amperes
        self.watched_pu[:, slots] += steps * response.watched_pu
