"""The balanced equivalent of a circuit that was written by hand, by the rules of the OpenDSS import."""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from feedermarket.dno.clearing import Positions
from feedermarket.dno.network.circuit import EARTH, Circuit, TapChanger
from feedermarket.dno.network.feeder import BASE_KVA, Branches, Feeder, SwitchedCapacitor
from feedermarket.dno.network.unbalanced.admittance import Admittance
from feedermarket.dno.network.unbalanced.flow import Flow, Grid
from feedermarket.dno.network.unbalanced.nominal import nominal_flow
from feedermarket.formats.feeders.arrays import append, components, make_branches, make_buses, select
from feedermarket.formats.feeders.circuit_arrays import conductor_buses
from feedermarket.formats.feeders.imported import listed
from feedermarket.formats.feeders.opendss.calibration import Target, calibrate
from feedermarket.formats.feeders.opendss.circuit import NoLoadCircuit
from feedermarket.formats.feeders.opendss.equivalent import STIFF_DROP_PU
from feedermarket.formats.feeders.opendss.reduction import SWITCH_PU, drawn_kva, source_impedance_pu
from feedermarket.formats.feeders.opendss.regulators import holds_its_bus, make_regulator
from feedermarket.formats.feeders.opendss.shifts import loop_shifts
from feedermarket.formats.feeders.opendss.topology import LIGHT_LOAD, LOAD_STEP, Bank, RegulatorUnit
from feedermarket.formats.feeders.outline import TIE, outline, unloaded_view
from feedermarket.formats.feeders.tables.phases.read import PhaseTables
from feedermarket.formats.feeders.tidy import SlackSource, tidy
from feedermarket.messages.arrays import Floats

_LEVELS = [round(LOAD_STEP * step, 1) for step in range(1, 16)]


def balanced_feeder(tables: PhaseTables, notes: list[str]) -> Feeder:
    circuit, view = tables.circuit, unloaded_view(tables.circuit)
    feeder = outline(replace(tables.bare, circuit=circuit))
    levels = _LEVELS if circuit.capacitor_switches else [LIGHT_LOAD, 1.0] if circuit.tap_changers else []
    nominal = {level: nominal_flow(circuit, feeder.generators, level) for level in levels}
    flows = {level: each.flow for level, each in nominal.items() if each.solved}
    feeder = _with_capacitors(feeder, circuit, view, flows)
    feeder, targets = _with_regulators(feeder, circuit, view, flows, notes)
    feeder, sources = _with_sources(feeder, view, notes)
    feeder = tidy(feeder, sources, tables.locate, notes, islands_allowed=False, merge_below_pu=SWITCH_PU)
    return calibrate(feeder, targets)


def _mean_pu(view: NoLoadCircuit, flow: Flow, slot: int = 0) -> Floats:
    return view.mean_pu((flow.voltage[:, slot] * flow.grid.admittance.base_volts)[:-1])


def _with_capacitors(
    feeder: Feeder, circuit: Circuit, view: NoLoadCircuit, flows: dict[float, Flow]
) -> Feeder:
    """Each comes on between the highest load at which its control opens it and the next."""
    capacitors, shunt_kvar = [], feeder.buses.shunt_kvar.copy()
    entries, node = circuit.elements, circuit.conductors.node
    for index, switch in enumerate(circuit.capacitor_switches):
        own, matrix = list(switch.conductors), np.zeros((len(switch.conductors),) * 2, complex)
        for entry in np.flatnonzero(np.isin(entries.row, own) & np.isin(entries.column, own)):
            matrix[own.index(entries.row[entry]), own.index(entries.column[entry])] = entries.siemens[entry]
        off = [level for level, flow in flows.items() if not flow.positions.capacitors_on[index, 0]]
        off = off if 1.0 in off else [level for level in off if level < 1]
        for bus, kva in drawn_kva(view, node[own], matrix).items():
            if off:
                capacitors.append(SwitchedCapacitor(switch.name, bus, -kva.imag, max(off) + LOAD_STEP / 2))
            else:
                shunt_kvar[bus] -= kva.imag
    return replace(feeder, buses=replace(feeder.buses, shunt_kvar=shunt_kvar), capacitors=tuple(capacitors))


def _banks(branches: Branches, circuit: Circuit) -> dict[int, list[TapChanger]]:
    """By branch. A transformer between three buses has two, of which the sensed one counts."""
    bus, element, banks = conductor_buses(circuit), circuit.conductors.element, defaultdict(list)
    for changer in circuit.tap_changers:
        ends = bus[element == element[changer.conductors[0]]]
        on = np.flatnonzero(np.isin(branches.start, ends) & np.isin(branches.end, ends))
        at_sensed = on[branches.end[on] == bus[list(changer.terminal)].max()]
        banks[int([*at_sensed, *on][0])].append(changer)
    return banks


def _rises(circuit: Circuit, view: NoLoadCircuit) -> Floats:
    """Each bus's no-load voltage at the lowest and at the highest taps, over that at neutral."""
    taps = np.array([(each.lowest, each.highest) for each in circuit.tap_changers])
    positions = Positions(taps, np.zeros((len(circuit.capacitor_switches), 2), bool))
    idle = Grid(Admittance(circuit), ((EARTH, EARTH),)).flow(np.zeros((1, 2, 2)), positions)
    return np.array([_mean_pu(view, idle, slot) for slot in range(2)]) / np.where(view.scale, view.scale, 1)


def _with_regulators(
    feeder: Feeder, circuit: Circuit, view: NoLoadCircuit, flows: dict[float, Flow], notes: list[str]
) -> tuple[Feeder, list[Target | None]]:
    """A bank that cannot follow the load keeps its nominal-load taps."""
    if not circuit.tap_changers:
        return feeder, []
    branches, bus, rises = feeder.branches, conductor_buses(circuit), _rises(circuit, view)
    taps = flows[1.0].positions.taps[:, 0] if 1.0 in flows else np.zeros(len(circuit.tap_changers))
    turns = {each.name: 1 + each.step * tap for each, tap in zip(circuit.tap_changers, taps, strict=True)}
    regulators, targets, ratio, held = [], list[Target | None](), branches.ratio.copy(), []
    for branch, changers in _banks(branches, circuit).items():
        start, end = int(branches.start[branch]), int(branches.end[branch])
        others = np.arange(len(ratio)) != branch
        island = components(feeder.size, branches.start[others], branches.end[others])
        bank = Bank((start, end), end, [_unit(circuit, view, each) for each in changers])
        follows = island[start] != island[end] and all(
            bus[list(each.terminal)].max() == end
            and circuit.elements.isolates[circuit.conductors.element[each.terminal[0]]]
            for each in changers
        )
        if follows and (regulator := make_regulator(view, bank, branch, rises[:, end] / rises[:, start])):
            regulators.append(regulator)
            voltage_pu = {level: float(_mean_pu(view, flow)[end]) for level, flow in flows.items()}
            # Settings that describe the bus's mean voltage are kept as the user wrote them.
            fitted = 1.0 in flows and not holds_its_bus(view, bank)
            targets.append(Target(voltage_pu[1.0], voltage_pu.get(LIGHT_LOAD)) if fitted else None)
        else:
            boost = np.mean([turns[each.name] for each in changers])
            ratio[branch] *= 1 / boost if bus[list(changers[0].conductors)].max() == end else boost
            held += [each.name for each in changers]
    if held:
        notes.append(
            f"In a balanced run, regulators {listed(held)} keep their nominal-load taps, "
            "since they lie on a loop, face the source or act on an autotransformer."
        )
    return replace(feeder, branches=replace(branches, ratio=ratio), regulators=tuple(regulators)), targets


def _unit(circuit: Circuit, view: NoLoadCircuit, changer: TapChanger) -> RegulatorUnit:
    element = circuit.conductors.element
    own, size = element[changer.terminal[0]], len(changer.terminal)
    sensed = (changer.terminal[0] - int(np.searchsorted(element, own))) // size + 1
    return RegulatorUnit(
        name=changer.name,
        transformer=circuit.elements.name[own].partition(".")[2],
        winding=sensed,
        tap_winding=sensed,
        bus="",
        phases=size - 1,
        delta=bool(view.live[changer.pt[0][1]]),
        set_point_volts=changer.set_point_v * changer.pt_ratio,
        band_volts=changer.band_v * changer.pt_ratio,
        compensator_ohm=complex(changer.compensator_r_v, changer.compensator_x_v)
        * changer.pt_ratio
        / changer.ct_primary_a,
        remote=bool(changer.remote_pt or changer.compensator_z_v),
        taps=(1 + changer.lowest * changer.step, 1 + changer.highest * changer.step),
        positions=max(changer.highest - changer.lowest, 1),
    )


def _with_sources(feeder: Feeder, view: NoLoadCircuit, notes: list[str]) -> tuple[Feeder, list[SlackSource]]:
    """A source whose impedance matters stands on a bus of its own."""
    buses, branches, sources = feeder.buses, feeder.branches, []
    # `tidy` ties further sources to the first, at their own voltages.
    branches = select(branches, np.array([not name.startswith(TIE) for name in branches.name], bool))
    load_kva = abs(complex(buses.load_kw.sum(), buses.load_kvar.sum())) + sum(
        one.p_max_kw for one in feeder.generators
    )
    for bus, supplies in view.sources_by_bus().items():
        name, behind = supplies[0].element.name, bus
        impedance_pu = source_impedance_pu(view, [each.element for each in supplies])
        gain, idle_drop_pu = view.source_gain(supplies)
        drop_pu = abs(impedance_pu) * load_kva / BASE_KVA + idle_drop_pu
        if abs(impedance_pu) > SWITCH_PU and drop_pu > STIFF_DROP_PU:
            behind, buses = len(buses.name), append(buses, make_buses([name], base_kv=buses.base_kv[bus]))
            link = make_branches([name], [behind], [bus], r_pu=impedance_pu.real, x_pu=impedance_pu.imag)
            branches = append(branches, link)
            notes.append(f"Bus {name} is added, to stand behind the source's impedance.")
        voltage_pu = round(float(np.mean([each.voltage_pu for each in supplies])), 9)
        sources.append(SlackSource(behind, voltage_pu, float(np.angle(gain, deg=True))))
    shifts, sources = loop_shifts(len(buses.name), branches.start, branches.end, branches.shift_deg, sources)
    branches, first = replace(branches, shift_deg=np.array(shifts)), sources[0]
    return replace(
        feeder, buses=buses, branches=branches, slack=first.bus, slack_voltage_pu=first.voltage_pu
    ), sources
