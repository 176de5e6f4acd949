"""A feeder's power flow at nominal load: solving it, comparing it with the file's own, and describing it."""

from collections.abc import Iterator

import numpy as np

from feedermarket.dno.network.feeder import BASE_KVA, Feeder
from feedermarket.dno.network.nominal import (
    NominalCircuitFlow,
    NominalFlow,
    nominal_circuit_flow,
    nominal_flow,
)
from feedermarket.dno.network.unbalanced.admittance import Phases
from feedermarket.errors import refuse
from feedermarket.formats.feeders.devices import device_lines
from feedermarket.formats.feeders.imported import SourceSolution, listed
from feedermarket.messages.arrays import Floats

AGREEMENT_OPENS = "At nominal load, "
CHECK_UNITS = "check the units of its loads, impedances and base voltages"

_THREE_PHASES = (("a", "b", "c"), ("ab", "bc", "ca"))
_TURNS = np.exp(2j * np.pi / 3 * np.arange(3))


def solve(feeder: Feeder, load_scale: float = 1.0) -> NominalFlow:
    """The balanced flow at nominal load. A feeder that has no flow even without load is refused."""
    try:
        return nominal_flow(feeder, load_scale)
    except ArithmeticError:
        raise refuse(
            feeder.name, "", "the feeder has no power flow, even without load", CHECK_UNITS
        ) from None


def solve_by_phase(feeder: Feeder, source: object) -> NominalCircuitFlow:
    """The nominal flow of the feeder's circuit. A feeder without one is refused."""
    if feeder.circuit is None:
        why = feeder.no_circuit
        raise refuse(source, "--phases", why.problem, f"{why.fix}, or leave out --phases unbalanced")
    try:
        return nominal_circuit_flow(feeder.circuit, feeder.generators)
    except (ArithmeticError, RuntimeError):
        raise refuse(source, "", "the circuit has no power flow, even without load", CHECK_UNITS) from None


def losses_kw(feeder: Feeder, flow: NominalFlow) -> float:
    """The feeder's own losses, without those in the impedance of a Vsource."""
    branches = feeder.branches
    at = np.array([name.startswith("vsource.") for name in branches.name], bool)
    voltage = flow.voltage_pu * np.exp(1j * flow.angle_rad)
    inner = (
        voltage[branches.start[at]] * np.exp(-1j * np.radians(branches.shift_deg[at])) / branches.ratio[at]
    )
    current = (inner - voltage[branches.end[at]]) / (branches.r_pu[at] + 1j * branches.x_pu[at])
    return flow.losses_kw - float(BASE_KVA * np.abs(current) ** 2 @ branches.r_pu[at])


def by_name(feeder: Feeder, values: Floats) -> dict[str, float]:
    """A value for each bus under every name that it has."""
    named = dict(zip(feeder.buses.name, values.tolist(), strict=True))
    return named | {alias: float(values[bus]) for alias, bus in feeder.aliases.items()}


def agreement_note(feeder: Feeder, solution: SourceSolution) -> str:
    flow = solve(feeder)
    if not flow.solved:
        return f"{AGREEMENT_OPENS}the balanced power flow has no solution, although {solution.program}'s has."
    ours = by_name(feeder, flow.voltage_pu)
    names = [name for name in ours if name in solution.voltage_pu]
    errors = np.abs([ours[name] - solution.voltage_pu[name] for name in names])
    return (
        f"{AGREEMENT_OPENS}voltages differ from {solution.program}'s by {errors.mean():.3g} p.u. on average "
        f"and {errors.max():.3g} at worst (bus {names[errors.argmax()]}). "
        f"Losses are {losses_kw(feeder, flow):,.2f} kW against its {solution.losses_kw:,.2f} kW."
    )


def figures(feeder: Feeder, flow: NominalFlow) -> dict[str, object]:
    return {
        "load_kw": float(feeder.buses.load_kw.sum()),
        "losses_kw": losses_kw(feeder, flow),
        "voltage_pu": by_name(feeder, flow.voltage_pu),
    }


def describe(feeder: Feeder, flow: NominalFlow) -> Iterator[str]:
    buses, branches = feeder.buses, feeder.branches
    loops = len(branches.name) - feeder.size + 1
    levels = listed(f"{kv:.4g}" for kv in np.unique(buses.base_kv)[::-1])
    rows = {
        "Buses": f"{feeder.size:,} at {levels} kV, {np.isfinite(buses.x).sum():,} with coordinates",
        "Branches": f"{len(branches.name):,}, {np.isfinite(branches.rating_kva).sum():,} with a rating; "
        + (f"loops: {loops:,}" if loops else "radial"),
        "Source": f"bus {buses.name[feeder.slack]} at {feeder.slack_voltage_pu:.4f} p.u.",
        "Load": f"{buses.load_kw.sum():,.1f} kW and {buses.load_kvar.sum():,.1f} kvar "
        f"at {np.count_nonzero(buses.load_kw):,} buses",
        "Shunts": f"{buses.shunt_kvar.sum():z,.1f} kvar fixed, "
        f"{sum(one.kvar for one in feeder.capacitors):,.1f} kvar switched",
        "Regulators": listed(one.name for one in feeder.regulators) or "none",
        "Phases": "known; see --phases unbalanced" if feeder.circuit else "not known",
    }
    yield f"Feeder {feeder.name}"
    yield from _aligned(rows)
    yield from device_lines(feeder)
    if not flow.solved:
        return
    own_kw = losses_kw(feeder, flow)
    low, high = flow.voltage_pu.argmin(), flow.voltage_pu.argmax()
    rows = {
        "Supply": f"{flow.source_kw:,.1f} kW and {flow.source_kvar:,.1f} kvar",
        "Losses": f"{own_kw:,.2f} kW"
        + f", and {flow.losses_kw - own_kw:,.2f} kW in the source's impedance" * (own_kw != flow.losses_kw),
        "Voltage": f"{flow.voltage_pu[low]:.4f} p.u. at bus {buses.name[low]} "
        f"to {flow.voltage_pu[high]:.4f} at bus {buses.name[high]}",
    }
    if over := overloads(feeder, flow):
        rows["Overloaded"] = listed(over)
    yield "Balanced AC power flow at nominal load"
    yield from _aligned(rows)


def overloads(feeder: Feeder, flow: NominalFlow) -> list[str]:
    """The branches beyond their ratings, the fullest first, each with its loading."""
    names, loading = feeder.branches.name, flow.loading
    return [f"{names[at]} ({loading[at]:.0%})" for at in np.argsort(-loading) if loading[at] > 1]


def _aligned(rows: dict[str, str]) -> Iterator[str]:
    return (f"  {label:<12}{text}" for label, text in rows.items())


def figures_by_phase(flow: NominalCircuitFlow) -> dict[str, object]:
    by_phase = flow.voltage_by_name()
    return {
        "load_kw": float(flow.flow.grid.admittance.circuit.loads.kw.sum()),
        "losses_kw": flow.losses_kw,
        "voltage_pu": {bus: sum(each.values()) / len(each) for bus, each in by_phase.items()},
        "phase_voltage_pu": by_phase,
    }


def _unbalance_factors(flow: NominalCircuitFlow) -> dict[int, float]:
    """Each three-phase bus's negative-sequence voltage over its positive, as in IEC 61000-4-30."""
    phasors, found = flow.voltage_pu * np.exp(1j * flow.angle_rad), {}
    buses, first, count = np.unique(flow.bus, return_index=True, return_counts=True)
    for bus, at in zip(buses[count == 3].tolist(), first[count == 3].tolist(), strict=True):
        if flow.phase[at : at + 3] in _THREE_PHASES:
            # The larger is the positive one, also where the phases turn the other way.
            smaller, larger = sorted(abs(phasors[at : at + 3] @ turns) for turns in (_TURNS, _TURNS.conj()))
            found[bus] = float(smaller / larger)
    return found


def describe_by_phase(feeder: Feeder, flow: NominalCircuitFlow) -> Iterator[str]:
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
    yield from _aligned(rows)
    yield from device_lines(feeder)
    if flow.solved:
        yield "Unbalanced AC power flow at nominal load"
        yield from _aligned(_flow_rows(flow))


def _flow_rows(flow: NominalCircuitFlow) -> dict[str, str]:
    circuit = flow.flow.grid.admittance.circuit
    rows = {
        "Supply": f"{flow.source_kw:,.1f} kW and {flow.source_kvar:,.1f} kvar",
        "Losses": f"{flow.losses_kw:,.2f} kW",
    }
    for label, at in (("Lowest", flow.voltage_pu.argmin()), ("Highest", flow.voltage_pu.argmax())):
        place = f"phase {flow.phase[at]} of bus {circuit.bus_names[flow.bus[at]]}"
        rows[label] = f"{flow.voltage_pu[at]:.4f} p.u. on {place}"
    if factors := _unbalance_factors(flow):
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
