"""What a scenario may change in a circuit."""

from dataclasses import replace

import numpy as np

from feedermarket.dno.network.circuit import CapacitorSwitch, Circuit


def in_parallel(circuit: Circuit, count: float) -> Circuit:
    """So many like feeders as one: that many times the load gives the same voltages and positions."""
    elements, conductors, loads = circuit.elements, circuit.conductors, circuit.loads
    return replace(
        circuit,
        elements=replace(elements, siemens=elements.siemens * count),
        conductors=replace(conductors, rating_a=count * conductors.rating_a),
        loads=replace(loads, kw=count * loads.kw, kvar=count * loads.kvar),
        tap_changers=tuple(
            replace(each, ct_primary_a=count * each.ct_primary_a, reverse_kw=count * each.reverse_kw)
            for each in circuit.tap_changers
        ),
        capacitor_switches=tuple(_switch_in_parallel(each, count) for each in circuit.capacitor_switches),
    )


def _switch_in_parallel(switch: CapacitorSwitch, count: float) -> CapacitorSwitch:
    scale = count if switch.senses in ("current", "kvar") else 1.0
    return replace(
        switch,
        on_setting=scale * switch.on_setting,
        off_setting=scale * switch.off_setting,
        least_kvar=count * switch.least_kvar,
    )


def source_voltage_pu(circuit: Circuit) -> float:
    """The mean over the phases at the source bus, behind the source's impedance."""
    conductors, bus = circuit.conductors, circuit.source_bus
    driven = (conductors.source_volts != 0) & (np.append(circuit.nodes.bus, -1)[conductors.node] == bus)
    return float(np.abs(conductors.source_volts[driven]).mean() * np.sqrt(3) / (1000 * circuit.base_kv[bus]))


def with_source_voltage(circuit: Circuit, voltage_pu: float) -> Circuit:
    """Any other source keeps its ratio to the first, and its angle."""
    volts = circuit.conductors.source_volts * (voltage_pu / source_voltage_pu(circuit))
    return replace(circuit, conductors=replace(circuit.conductors, source_volts=volts))
