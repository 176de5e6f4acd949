"""The balanced equivalent of an OpenDSS model, and of tables with phases.

Both follow the same rules. The first takes its taps and capacitors from OpenDSS's solutions, and the second
from our own unbalanced power flows.
"""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from feedermarket.dno.clearing import Positions
from feedermarket.dno.network.circuit import EARTH, Circuit, TapChanger
from feedermarket.dno.network.feeder import (
    BASE_KVA,
    Branches,
    ExistingGenerator,
    Feeder,
    ProfiledLoad,
    SwitchedCapacitor,
)
from feedermarket.dno.network.nominal import nominal_circuit_flow
from feedermarket.dno.network.unbalanced.admittance import Admittance
from feedermarket.dno.network.unbalanced.flow import CircuitFlow, CircuitGrid
from feedermarket.formats.feeders.arrays import append, components, make_buses, rehome, select
from feedermarket.formats.feeders.equivalent.outline import TIE, outline, unloaded_view
from feedermarket.formats.feeders.equivalent.reduction import (
    SWITCH_PU,
    Element,
    Link,
    NoLoadCircuit,
    VoltageSource,
    as_branch,
    branches_of,
    drawn_kva,
    source_impedance_pu,
    star,
)
from feedermarket.formats.feeders.equivalent.regulators import (
    Target,
    calibrate,
    holds_its_bus,
    make_regulator,
)
from feedermarket.formats.feeders.equivalent.topology import (
    LIGHT_LOAD,
    LOAD_STEP,
    Bank,
    RegulatorUnit,
    loop_shifts,
)
from feedermarket.formats.feeders.imported import listed
from feedermarket.formats.feeders.opendss.survey import Survey, Unloaded
from feedermarket.formats.feeders.tables.read_circuit import PhaseTables
from feedermarket.formats.feeders.tidy import SlackSource, tidy
from feedermarket.messages.arrays import Complexes, Floats

_STIFF_DROP_PU = 5e-4
"""A source that drops less at nominal load counts as ideal."""
_LEAST_KVAR = 1e-3

_LEVELS = [round(LOAD_STEP * step, 1) for step in range(1, 16)]


def _source_terms(
    circuit: NoLoadCircuit,
    supplies: list[VoltageSource],
    load_kva: complex,
    generators: Iterable[ExistingGenerator],
) -> tuple[complex | None, float]:
    """The impedance of one bus's sources in p.u., or None if they are ideal, and their angle in degrees."""
    impedance_pu = source_impedance_pu(circuit, [each.element for each in supplies])
    gain, idle_drop_pu = circuit.source_gain(supplies)
    most_kva = abs(load_kva) + sum(one.p_max_kw for one in generators)
    sags = abs(impedance_pu) * most_kva / BASE_KVA + idle_drop_pu > _STIFF_DROP_PU
    return impedance_pu if sags else None, float(np.angle(gain, deg=True))


class _Equivalent:
    """The equivalent while it grows. Buses of our own hold a dot, which no bus of OpenDSS can."""

    def __init__(self, unloaded: Unloaded, survey: Survey, notes: list[str]) -> None:
        self.circuit, self.layout, self.survey = unloaded.circuit, unloaded.layout, survey
        self.notes = notes
        self.names = list(self.circuit.buses)
        self.base_volts = self.circuit.base_volts.tolist()
        self.links: list[Link] = []
        self.shunt_kva: list[tuple[int, complex]] = []
        self.capacitors: list[SwitchedCapacitor] = []

    def add_bus(self, name: str, like: int) -> int:
        self.names.append(name)
        self.base_volts.append(self.base_volts[like])
        return len(self.names) - 1

    def add_branches(self) -> None:
        circuit, reached = self.circuit, set(self.layout.order.tolist())
        groups = {buses: group for buses, group in self.layout.groups.items() if buses[0] in reached}
        radial = sum(len(buses) - 1 for buses in groups) + len(circuit.sources) <= len(reached)
        for buses, group in groups.items():
            if len(buses) > 3:
                self.notes.append(
                    f"{group[0].name} joins {len(buses)} buses, so its star only comes near its impedances."
                )
            if len(buses) > 2:
                self.links += star(circuit, group, buses, self.add_bus(group[0].name, buses[0]))
                continue
            self.links.append(as_branch(circuit, group, buses, radial))
        self.shunt_kva += [(link.start, link.shunt_kva) for link in self.links]

    def add_shunts(self) -> None:
        for element in self.layout.shunts:
            if by_level := self.survey.capacitors.get(element.name):
                self._add_capacitor(element, by_level)
            else:
                self.shunt_kva += drawn_kva(self.circuit, element.conductors, element.admittance).items()

    def _add_capacitor(self, element: Element, by_level: dict[float, Complexes]) -> None:
        """What is on at every load is a fixed shunt. Each further step comes on between two levels."""
        levels = sorted(by_level)
        drawn = [drawn_kva(self.circuit, element.conductors, by_level[level]) for level in levels]
        for bus in drawn[0]:
            kvar = np.array([-each[bus].imag for each in drawn])
            nominal = levels.index(1.0)
            kvar[nominal::-1] = np.minimum.accumulate(kvar[nominal::-1])
            kvar[nominal:] = np.maximum.accumulate(kvar[nominal:])
            self.shunt_kva.append((bus, -1j * kvar[0]))
            self.capacitors += [
                SwitchedCapacitor(
                    element.name.partition(".")[2], bus, round(step, 3), round(level - LOAD_STEP / 2, 2)
                )
                for level, step in zip(levels[1:], np.diff(kvar).tolist(), strict=True)
                if step > _LEAST_KVAR
            ]

    def add_sources(self) -> list[SlackSource]:
        sources, load_kva = [], sum(self.survey.load_kva.values())
        generators = [one for _, one in self.survey.generators]
        for bus, supplies in self.circuit.sources_by_bus().items():
            name, behind = supplies[0].element.name, bus
            impedance_pu, angle_deg = _source_terms(self.circuit, supplies, load_kva, generators)
            if impedance_pu is not None:
                behind = self.add_bus(name, bus)
                self.links.append(Link(name, behind, bus, impedance_pu))
                self.notes.append(
                    f"Bus {name} is added, to stand behind the source's impedance. The wholesale "
                    "price holds there, so a balanced run's prices and losses include what that impedance "
                    "takes. An unbalanced run's do not."
                )
            volts = [supply.base_volts * supply.voltage_pu for supply in supplies]
            voltage_pu = round(float(np.mean(volts)) / self.base_volts[bus], 9)
            sources.append(SlackSource(behind, voltage_pu, angle_deg))
        return sources

    def feeder(self, name: str, branches: Branches, source: SlackSource) -> Feeder:
        number = {bus: index for index, bus in enumerate(self.names)}
        load_kva, shunt_kva = np.zeros((2, len(number)), dtype=complex)
        for bus, kva in self.survey.load_kva.items():
            load_kva[number[bus]] += kva
        for index, kva in self.shunt_kva:
            shunt_kva[index] += kva
        return Feeder(
            name,
            make_buses(
                self.names,
                base_kv=np.round(np.array(self.base_volts) * np.sqrt(3) / 1000, 9),
                load_kw=load_kva.real,
                load_kvar=load_kva.imag,
                shunt_kw=shunt_kva.real.round(4),
                shunt_kvar=-shunt_kva.imag.round(4),
            ),
            replace(
                branches,
                r_pu=branches.r_pu.round(13),
                x_pu=branches.x_pu.round(13),
                charging_pu=branches.charging_pu.round(8),
                ratio=branches.ratio.round(8),
                rating_kva=branches.rating_kva.round(3),
            ),
            source.bus,
            source.voltage_pu,
            capacitors=tuple(self.capacitors),
            generators=tuple(replace(one, bus=number[at.bus]) for at, one in self.survey.generators),
            profiles=tuple(self.survey.profiles),
            profiled_loads=tuple(
                ProfiledLoad(
                    at.name.partition(".")[2],
                    number[at.bus],
                    at.drawn_kva.real,
                    at.drawn_kva.imag,
                    at.follows,
                    tuple(at.pairs),
                )
                for at in self.survey.loads
                if at.follows
            ),
        )


def balanced_equivalent(unloaded: Unloaded, survey: Survey, name: str, file: str, notes: list[str]) -> Feeder:
    circuit, growing = unloaded.circuit, _Equivalent(unloaded, survey, notes)
    growing.add_branches()
    growing.add_shunts()
    sources = growing.add_sources()
    branches, sources = loop_shifts(len(growing.names), branches_of(growing.links), sources)
    feeder = growing.feeder(name, branches, sources[0])

    regulators, targets = [], {}
    for bank, gains in unloaded.banks:
        branch = int(np.flatnonzero(feeder.branches.end == bank.regulated)[0])
        if regulator := make_regulator(circuit, bank, branch, gains):
            regulators.append(regulator)
            targets[regulator.name] = _target(circuit, survey, bank)
        else:
            notes.append(
                f"Left out, since they are bypassed: regulators {listed(u.name for u in bank.units)}."
            )
    home = np.append(unloaded.home, np.arange(len(unloaded.home), feeder.size))
    gathered = {growing.names[bus]: int(home[bus]) for bus in np.flatnonzero(home != np.arange(feeder.size))}
    feeder = rehome(replace(feeder, regulators=tuple(regulators), aliases=gathered), home)
    sources = [replace(one, bus=feeder.buses.name.index(growing.names[home[one.bus]])) for one in sources]
    feeder = tidy(
        feeder, sources, lambda *_: (file, ""), notes, islands_allowed=True, merge_below_pu=SWITCH_PU
    )
    return calibrate(feeder, [targets[regulator.name] for regulator in feeder.regulators])


def _target(circuit: NoLoadCircuit, survey: Survey, bank: Bank) -> Target | None:
    voltage_pu = {
        level: float(circuit.mean_pu(circuit.ordered(volts))[bank.regulated])
        for level, volts in survey.volts.items()
    }
    # A unit at the end of its range says nothing of the voltage that it wants.
    at_end = [
        np.isclose(survey.taps[unit.transformer, unit.tap_winding], unit.taps).any() for unit in bank.units
    ]
    if holds_its_bus(circuit, bank) and len(set(at_end)) == 1:
        return None if all(at_end) else Target(voltage_pu[1.0], None)
    return Target(voltage_pu[1.0], voltage_pu.get(LIGHT_LOAD))


def balanced_feeder(tables: PhaseTables, notes: list[str]) -> Feeder:
    circuit, view = tables.circuit, unloaded_view(tables.circuit)
    feeder = outline(replace(tables.bare, circuit=circuit))
    levels = _LEVELS if circuit.capacitor_switches else [LIGHT_LOAD, 1.0] if circuit.tap_changers else []
    nominal = {level: nominal_circuit_flow(circuit, feeder.generators, level) for level in levels}
    flows = {level: each.flow for level, each in nominal.items() if each.solved}
    feeder = _with_capacitors(feeder, circuit, view, flows)
    feeder, targets = _with_regulators(feeder, circuit, view, flows, notes)
    feeder, sources = _with_sources(feeder, view, notes)
    feeder = tidy(feeder, sources, tables.locate, notes, islands_allowed=False, merge_below_pu=SWITCH_PU)
    return calibrate(feeder, targets)


def _mean_pu(view: NoLoadCircuit, flow: CircuitFlow, slot: int = 0) -> Floats:
    return view.mean_pu((flow.voltage[:, slot] * flow.grid.admittance.base_volts)[:-1])


def _with_capacitors(
    feeder: Feeder, circuit: Circuit, view: NoLoadCircuit, flows: dict[float, CircuitFlow]
) -> Feeder:
    """A switched capacitor comes on between the highest load at which its control opens it and the next."""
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
    """The tap changers on each branch. Of a three-bus transformer's two branches, the sensed one counts."""
    bus, element, banks = circuit.conductor_buses, circuit.conductors.element, defaultdict(list)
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
    idle = CircuitGrid(Admittance(circuit), ((EARTH, EARTH),)).flow(np.zeros((1, 2, 2)), positions)
    return np.array([_mean_pu(view, idle, slot) for slot in range(2)]) / np.where(view.scale, view.scale, 1)


def _with_regulators(
    feeder: Feeder, circuit: Circuit, view: NoLoadCircuit, flows: dict[float, CircuitFlow], notes: list[str]
) -> tuple[Feeder, list[Target | None]]:
    """A bank that cannot follow the load keeps its nominal-load taps."""
    if not circuit.tap_changers:
        return feeder, []
    branches, bus, rises = feeder.branches, circuit.conductor_buses, _rises(circuit, view)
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
    load_kva = complex(buses.load_kw.sum(), buses.load_kvar.sum())
    for bus, supplies in view.sources_by_bus().items():
        name, behind = supplies[0].element.name, bus
        impedance_pu, angle_deg = _source_terms(view, supplies, load_kva, feeder.generators)
        if impedance_pu is not None and abs(impedance_pu) > SWITCH_PU:
            behind, buses = len(buses.name), append(buses, make_buses([name], base_kv=buses.base_kv[bus]))
            branches = append(branches, branches_of([Link(name, behind, bus, impedance_pu)]))
            notes.append(f"Bus {name} is added, to stand behind the source's impedance.")
        voltage_pu = round(float(np.mean([each.voltage_pu for each in supplies])), 9)
        sources.append(SlackSource(behind, voltage_pu, angle_deg))
    branches, sources = loop_shifts(len(buses.name), branches, sources)
    feeder = replace(feeder, buses=buses, branches=branches)
    return replace(feeder, slack=sources[0].bus, slack_voltage_pu=sources[0].voltage_pu), sources
