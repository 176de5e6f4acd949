"""Putting the balanced equivalent together."""

from dataclasses import replace

import numpy as np

from feedermarket.dno.network.feeder import BASE_KVA, Feeder, ProfiledLoad, SwitchedCapacitor
from feedermarket.formats.feeders.arrays import make_branches, make_buses, rehome
from feedermarket.formats.feeders.imported import listed
from feedermarket.formats.feeders.opendss.calibration import Target, calibrate
from feedermarket.formats.feeders.opendss.circuit import Element, NoLoadCircuit
from feedermarket.formats.feeders.opendss.reduction import (
    SWITCH_PU,
    Link,
    as_branch,
    drawn_kva,
    source_impedance_pu,
    star,
)
from feedermarket.formats.feeders.opendss.regulators import holds_its_bus, make_regulator
from feedermarket.formats.feeders.opendss.shifts import loop_shifts
from feedermarket.formats.feeders.opendss.survey import Survey
from feedermarket.formats.feeders.opendss.topology import LIGHT_LOAD, LOAD_STEP, Bank
from feedermarket.formats.feeders.opendss.unloaded import Unloaded
from feedermarket.formats.feeders.tidy import SlackSource, tidy
from feedermarket.messages.arrays import Complexes

STIFF_DROP_PU = 5e-4
"""A source that drops less at nominal load counts as ideal."""
_LEAST_KVAR = 1e-3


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
        circuit, sources = self.circuit, []
        load_pu = abs(sum(self.survey.load_kva.values())) + sum(
            one.p_max_kw for _, one in self.survey.generators
        )
        for bus, supplies in circuit.sources_by_bus().items():
            elements = [supply.element for supply in supplies]
            volts = [supply.base_volts * supply.voltage_pu for supply in supplies]
            impedance_pu, behind = source_impedance_pu(circuit, elements), bus
            gain, idle_drop_pu = circuit.source_gain(supplies)
            if abs(impedance_pu) * load_pu / BASE_KVA + idle_drop_pu > STIFF_DROP_PU:
                behind = self.add_bus(elements[0].name, bus)
                self.links.append(Link(elements[0].name, behind, bus, impedance_pu))
                self.notes.append(
                    f"Bus {elements[0].name} is added, to stand behind the source's impedance. The wholesale "
                    "price holds there, so a balanced run's prices and losses include what that impedance "
                    "takes. An unbalanced run's do not."
                )
            voltage_pu = round(float(np.mean(volts)) / self.base_volts[bus], 9)
            sources.append(SlackSource(behind, voltage_pu, float(np.angle(gain, deg=True))))
        return sources

    def keep_loop_shifts(self, sources: list[SlackSource]) -> list[SlackSource]:
        start, end, lag_deg = (
            np.array([getattr(link, key) for link in self.links]) for key in ("start", "end", "shift_deg")
        )
        shifts, sources = loop_shifts(len(self.names), start.astype(int), end.astype(int), lag_deg, sources)
        self.links = [replace(link, shift_deg=shift) for link, shift in zip(self.links, shifts, strict=True)]
        return sources

    def feeder(self, name: str, source: SlackSource) -> Feeder:
        number = {bus: index for index, bus in enumerate(self.names)}
        load_kva, shunt_kva = np.zeros((2, len(number)), dtype=complex)
        for bus, kva in self.survey.load_kva.items():
            load_kva[number[bus]] += kva
        for index, kva in self.shunt_kva:
            shunt_kva[index] += kva
        impedance_pu = np.array([link.impedance_pu for link in self.links], dtype=complex)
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
            make_branches(
                [link.name for link in self.links],
                [link.start for link in self.links],
                [link.end for link in self.links],
                r_pu=impedance_pu.real.round(13),
                x_pu=impedance_pu.imag.round(13),
                charging_pu=np.round([link.charging_pu for link in self.links], 8),
                ratio=np.round([link.ratio for link in self.links], 8),
                shift_deg=[link.shift_deg for link in self.links],
                rating_kva=np.round([link.rating_kva for link in self.links], 3),
                rating_is_current=[link.rating_is_current for link in self.links],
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
    sources = growing.keep_loop_shifts(growing.add_sources())
    feeder = growing.feeder(name, sources[0])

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
