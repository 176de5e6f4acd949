"""How far the unbalanced circuit of OpenDSS models is from OpenDSS itself, at three load levels.

    python benchmarks/phase_agreement.py MASTER.dss...

OpenDSS compiles each master by itself here, so pass only files that you trust.
"""

import sys
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from opendssdirect import dss

from feedermarket.dno.network.circuit import Circuit
from feedermarket.dno.network.unbalanced.nominal import NominalFlow, nominal_flow
from feedermarket.formats.feeders import read_feeder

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


def compare(flow: NominalFlow, load_level: float) -> Agreement:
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


def main(masters: list[Path]) -> None:
    print("| Model | Nodes | Controls | Worst node, p.u. | Losses, kW | Their error | Moved | Flow, ms |")
    for master in masters:
        feeder = read_feeder(master).feeder
        if (circuit := feeder.circuit) is None:
            print(f"| {master.name} | {feeder.no_circuit.problem} |")
            continue
        flows = [nominal_flow(circuit, feeder.generators, level) for level in LOAD_LEVELS]
        started = time.process_time()
        nominal_flow(circuit, feeder.generators)
        elapsed_ms = 1000 * (time.process_time() - started)
        load_model(master)
        found = [compare(flow, level) for flow, level in zip(flows, LOAD_LEVELS, strict=True)]
        errors = [abs(flow.losses_kw / each.losses_kw - 1) for flow, each in zip(flows, found, strict=True)]
        print(
            f"| {master.name} | {len(circuit.nodes.bus):,} "
            f"| {len(circuit.tap_changers) + len(circuit.capacitor_switches)} "
            f"| {max(each.worst_pu for each in found):.0e} | {flows[0].losses_kw:,.2f} | {max(errors):.0e} "
            f"| {sum(len(each.moved) for each in found)} | {elapsed_ms:.0f} |"
        )


if __name__ == "__main__":
    main([Path(argument) for argument in sys.argv[1:]])
