"""A circuit and its nominal power flow, phase by phase, for people and for scripts."""

from collections.abc import Iterator

import numpy as np

from feedermarket.dno.network.feeder import Feeder
from feedermarket.dno.network.unbalanced import nominal as unbalanced
from feedermarket.dno.network.unbalanced.phases import Phases
from feedermarket.formats.feeders.devices import device_lines
from feedermarket.formats.feeders.imported import listed
from feedermarket.formats.feeders.summary import aligned

_THREE_PHASES = (("a", "b", "c"), ("ab", "bc", "ca"))
_TURNS = np.exp(2j * np.pi / 3 * np.arange(3))


def figures_by_phase(flow: unbalanced.NominalFlow) -> dict[str, object]:
    by_phase = flow.voltage_by_name()
    return {
        "load_kw": float(flow.flow.grid.admittance.circuit.loads.kw.sum()),
        "losses_kw": flow.losses_kw,
        "voltage_pu": {bus: sum(each.values()) / len(each) for bus, each in by_phase.items()},
        "phase_voltage_pu": by_phase,
    }


def unbalance_factors(flow: unbalanced.NominalFlow) -> dict[int, float]:
    """By bus of three phases, its negative-sequence voltage over its positive, as in IEC 61000-4-30."""
    phasors, found = flow.voltage_pu * np.exp(1j * flow.angle_rad), {}
    buses, first, count = np.unique(flow.bus, return_index=True, return_counts=True)
    for bus, at in zip(buses[count == 3].tolist(), first[count == 3].tolist(), strict=True):
        if flow.phase[at : at + 3] in _THREE_PHASES:
            # The larger is the positive one, also where the phases turn the other way.
            smaller, larger = sorted(abs(phasors[at : at + 3] @ turns) for turns in (_TURNS, _TURNS.conj()))
            found[bus] = float(smaller / larger)
    return found


def describe_by_phase(feeder: Feeder, flow: unbalanced.NominalFlow) -> Iterator[str]:
    admittance = flow.flow.grid.admittance
    circuit, phases = admittance.circuit, Phases(admittance)
    loads, names, load_kw = circuit.loads, circuit.bus_names, dict[str, float]()
    for node, other, kw in zip(loads.node.tolist(), loads.other.tolist(), loads.kw.tolist(), strict=True):
        load_kw[phases.name((node, other))] = load_kw.get(phases.name((node, other)), 0) + kw
    levels = listed(f"{kv:.4g}" for kv in np.unique(circuit.base_kv)[::-1])
    rated = np.unique(circuit.conductors.element[np.isfinite(circuit.conductors.rating_a)])
    rows = {
        "Buses": f"{len(names):,} at {levels} kV, with {len(circuit.nodes.bus):,} nodes",
        "Elements": f"{len(circuit.elements.name):,}, {len(rated):,} with a rating",
        "Source": f"bus {names[circuit.source_bus]}",
        "Load": f"{loads.kw.sum():,.1f} kW and {loads.kvar.sum():,.1f} kvar",
        "By pair": ", ".join(f"{name} {load_kw[name]:,.1f} kW" for name in sorted(load_kw)) or "none",
    }
    yield f"Feeder {feeder.name}"
    yield from aligned(rows)
    yield from device_lines(feeder)
    if flow.solved:
        yield "Unbalanced AC power flow at nominal load"
        yield from aligned(_flow_rows(flow))


def _flow_rows(flow: unbalanced.NominalFlow) -> dict[str, str]:
    circuit = flow.flow.grid.admittance.circuit
    rows = {
        "Supply": f"{flow.source_kw:,.1f} kW and {flow.source_kvar:,.1f} kvar",
        "Losses": f"{flow.losses_kw:,.2f} kW",
    }
    for label, at in (("Lowest", flow.voltage_pu.argmin()), ("Highest", flow.voltage_pu.argmax())):
        place = f"phase {flow.phase[at]} of bus {circuit.bus_names[flow.bus[at]]}"
        rows[label] = f"{flow.voltage_pu[at]:.4f} p.u. on {place}"
    if factors := unbalance_factors(flow):
        worst = max(factors, key=factors.__getitem__)
        rows["Unbalance"] = (
            f"voltage unbalance factor up to {factors[worst]:.2%}, at bus {circuit.bus_names[worst]}"
        )
    if circuit.tap_changers:
        taps = zip(circuit.tap_changers, flow.positions.taps[:, 0].tolist(), strict=True)
        rows["Taps"] = ", ".join(f"{each.name} {tap:+d}" for each, tap in taps)
    if circuit.capacitor_switches:
        states = zip(circuit.capacitor_switches, flow.positions.capacitors_on[:, 0], strict=True)
        rows["Capacitors"] = ", ".join(f"{each.name} {'on' if on else 'off'}" for each, on in states)
    loading = np.zeros(len(circuit.elements.name))
    np.maximum.at(loading, circuit.conductors.element, flow.current_a / circuit.conductors.rating_a)
    over = [at for at in np.argsort(-loading) if loading[at] > 1]
    if over:
        rows["Overloaded"] = listed(f"{circuit.elements.name[at]} ({loading[at]:.0%})" for at in over)
    return rows
