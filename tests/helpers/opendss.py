"""OpenDSS as a reference for the unbalanced circuit. It compiles each master unfiltered, in this process."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from opendssdirect import dss

from feedermarket.dno.network.circuit import Circuit
from feedermarket.dno.network.nominal import NominalCircuitFlow

LOAD_LEVELS = (1.0, 0.6, 0.3)


@dataclass(frozen=True)
class Agreement:
    worst_pu: float
    """Of any node's complex voltage."""
    losses_kw: float
    """OpenDSS's."""
    moved: list[str]
    """The controls that OpenDSS then moves."""


def load_model(master: Path) -> None:
    """With constant power at every voltage, and all loads under the load multiplier."""
    dss.Basic.AllowChangeDir(False)
    dss.Commands(["clear", "set defaultbasefrequency=60", f'redirect "{master.resolve()}"'])
    dss.Commands(
        [
            "batchedit load..* model=1 vminpu=0.2 vlowpu=0.1 vmaxpu=3 status=variable",
            "batchedit generator..* vminpu=0.2 vmaxpu=3",
            "batchedit pvsystem..* vminpu=0.2 vmaxpu=3",
            "set maxiterations=500 maxcontroliter=200 tolerance=1e-9",
        ]
    )


def positions_in_opendss(circuit: Circuit) -> dict[str, int]:
    found = {}
    for changer in circuit.tap_changers:
        dss.RegControls.Name(changer.name)
        found[changer.name] = dss.RegControls.TapNumber()
    for switch in circuit.capacitor_switches:
        name, _, step = switch.name.partition(" step ")
        dss.Capacitors.Name(name)
        found[switch.name] = dss.Capacitors.States()[int(step or 1) - 1]
    return found


def set_positions(circuit: Circuit, taps: list[int], on: list[bool]) -> None:
    for changer, tap in zip(circuit.tap_changers, taps, strict=True):
        dss.RegControls.Name(changer.name)
        dss.RegControls.TapNumber(tap)
    banks: dict[str, list[int]] = {}
    for switch, closed in zip(circuit.capacitor_switches, on, strict=True):
        banks.setdefault(switch.name.partition(" step ")[0], []).append(int(closed))
    for name, states in banks.items():
        dss.Command(f"edit capacitor.{name} states={states}")
        dss.Command(f"{'close' if any(states) else 'open'} capacitor.{name} 1")


def compare(flow: NominalCircuitFlow, load_level: float) -> Agreement:
    """With the model that `load_model` left in OpenDSS, at the flow's positions."""
    admittance, positions = flow.flow.grid.admittance, flow.positions
    circuit = admittance.circuit
    set_positions(circuit, positions.taps[:, 0].tolist(), positions.capacitors_on[:, 0].tolist())
    mode, multiplier, ours = (
        dss.Solution.ControlMode(),
        dss.Solution.LoadMult(),
        positions_in_opendss(circuit),
    )
    dss.Commands([f"set controlmode=off loadmult={multiplier * load_level}", "solve"])
    theirs = np.array(dss.Circuit.YNodeVArray()).view(complex)
    volts = dict(zip(map(str.lower, dss.Circuit.YNodeOrder()), theirs, strict=True))
    nodes = zip(circuit.nodes.bus, circuit.nodes.number, strict=True)
    theirs = np.array([volts[f"{circuit.bus_names[bus]}.{number}"] for bus, number in nodes])
    worst_pu = np.abs(theirs / admittance.base_volts[:-1] - flow.flow.voltage[:-1, 0]).max()
    # OpenDSS's total leaves out the shunts, such as a neutral's earthing rods.
    shunts = sum(
        dss.CktElement.Losses()[0]
        for kind in (dss.Reactors, dss.Capacitors)
        for _ in kind
        if dss.PDElements.IsShunt()
    )
    losses_kw = (dss.Circuit.Losses()[0] + shunts) / 1000

    dss.Solution.ControlMode(mode)
    dss.Command("solve")
    moved = [name for name, position in positions_in_opendss(circuit).items() if position != ours[name]]
    dss.Solution.LoadMult(multiplier)
    return Agreement(float(worst_pu), losses_kw, moved)


Pair = tuple[str, str]
"""A bus, and a phase such as `a` or `bc`."""
NEUTRAL = 4


class Model:
    """A model in OpenDSS, with its controls off and its loads at constant power. One exists at a time."""

    def __init__(self, master: Path, commands: Iterable[str] = ()) -> None:
        dss.Basic.AllowChangeDir(False)
        dss.Commands(["clear", "set defaultbasefrequency=60", f'redirect "{master.resolve()}"', *commands])
        dss.Command("batchedit load..* model=1 vminpu=0.2 vlowpu=0.1 vmaxpu=3")
        dss.Commands(["set controlmode=off maxiterations=500 tolerance=1e-10", "solve"])
        self.base_volts = {}
        for bus in dss.Circuit.AllBusNames():
            dss.Circuit.SetActiveBus(bus)
            self.base_volts[bus] = 1000 * dss.Bus.kVBase()
        self._nodes = set(dss.Circuit.AllNodeNames())
        self._loads: dict[Pair, str] = {}

    def ends(self, pair: Pair) -> list[int]:
        numbers = ["abc".index(letter) + 1 for letter in pair[1]]
        return [*numbers, NEUTRAL if f"{pair[0]}.{NEUTRAL}" in self._nodes else 0][:2]

    def base(self, pair: Pair) -> float:
        return self.base_volts[pair[0]] * (1 if len(pair[1]) == 1 else 3**0.5)

    def inject(self, pair: Pair, kva: complex) -> None:
        if pair not in self._loads:
            self._loads[pair] = f"load.injection{len(self._loads)}"
            nodes = "{}.{}.{}".format(pair[0], *self.ends(pair))
            dss.Command(
                f"new {self._loads[pair]} phases=1 bus1={nodes} kv={self.base(pair) / 1000} "
                "model=1 vminpu=0.2 vlowpu=0.1 vmaxpu=3 status=fixed"
            )
        dss.Command(f"edit {self._loads[pair]} kw={-kva.real:.15g} kvar={-kva.imag:.15g}")

    def solve(self) -> complex:
        """The power that the source gives at its bus, in kVA."""
        dss.Solution.Solve()
        if not dss.Solution.Converged():
            raise RuntimeError("OpenDSS did not converge")
        return -complex(*dss.Circuit.TotalPower())

    def meter(self, pairs: list[Pair]) -> tuple[np.ndarray, np.ndarray]:
        """The pairs' places among the nodes, where -1 is earth, and their base voltages."""
        places = {name: place for place, name in enumerate(dss.Circuit.AllNodeNames())}
        ends = [[places[f"{pair[0]}.{node}"] if node else -1 for node in self.ends(pair)] for pair in pairs]
        return np.array(ends), np.array([self.base(pair) for pair in pairs])


def voltages_pu(meter: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    ends, bases = meter
    volts = np.append(np.array(dss.Circuit.AllBusVolts()).view(complex), 0)
    return np.abs(volts[ends[:, 0]] - volts[ends[:, 1]]) / bases
