"""Each CapControl with its own settings, and its capacitor's admittance step by step."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from feedermarket.dno.network.circuit import EARTH, CapacitorSwitch
from feedermarket.formats.feeders.opendss.multiphase.wiring import Numbering, WiredElement, bus_of
from feedermarket.formats.feeders.opendss.ratings import primitive_admittance
from feedermarket.messages.arrays import Complexes

if TYPE_CHECKING:
    from feedermarket.formats.feeders.opendss.engine import Engine

_SENSES = {"current": "current", "voltage": "voltage", "kvar": "kvar", "powerfactor": "pf", "pf": "pf"}
_OF_SEVERAL = ("max", "min", "avg")
_DEFAULT_PF = (0.95, 1.05)
_LEAK = 1e-8
"""This share of a capacitor ties its star point to earth, since nothing else may while it is off."""


@dataclass(frozen=True)
class Switched:
    """A switch whose conductors still count within their elements, and whose nodes go by name."""

    capacitor: str
    monitored: str
    switch: CapacitorSwitch
    pt: list[tuple[str, str]]
    total_kvar: float
    delta: bool

    def numbered(self, numbering: Numbering) -> CapacitorSwitch:
        switch = self.switch
        return replace(
            switch,
            conductors=numbering.conductors(self.capacitor, switch.conductors),
            ct=numbering.conductors(self.monitored, switch.ct),
            pt=numbering.pairs(self.pt),
        )


def read_capacitor_switches(
    engine: Engine, parts: dict[str, WiredElement], live: set[str], held: dict[str, str]
) -> list[Switched]:
    """Splits their capacitors in `parts`. Those that keep their state go into `held`, with the reason."""
    controls: dict[str, Switched] = {}
    for name in list(engine.each("CapControl")):
        engine.activate(f"capcontrol.{name}")
        capacitor = f"capacitor.{engine.value('capacitor').lower()}"
        if capacitor not in parts:
            continue
        if capacitor in controls:
            held[f"capcontrol.{name}"] = "another control switches the same capacitor"
        elif isinstance(control := _capacitor_switch(engine, name, capacitor, parts, live), Switched):
            controls[capacitor] = control
        else:
            held[f"capcontrol.{name}"] = control
    by_steps = _admittances_by_steps(engine, list(controls))
    return [
        step for name, control in controls.items() for step in _split(control, parts[name], by_steps[name])
    ]


def _capacitor_switch(
    engine: Engine, name: str, capacitor: str, parts: dict[str, WiredElement], live: set[str]
) -> Switched | str:
    """Or why it cannot be modelled. Its `least_kvar` is that of the first step."""
    engine.activate(capacitor)
    phases, delta = engine.api.CktElement.NumPhases(), engine.value("conn").lower() == "delta"
    first, *second = engine.terminals()
    if second and bus_of(second[0][0]) != bus_of(first[0]) and live.intersection(second[0]):
        return "its capacitor is in series"
    total_kvar = sum(map(float, engine.array("kvar")))

    engine.activate(f"capcontrol.{name}")
    senses, monitored = _SENSES.get(engine.value("type").lower()), engine.value("element").lower()
    if senses is None:
        return "it follows a clock or a signal"
    if senses != "voltage" and (monitored not in parts or monitored.startswith("vsource.")):
        return "it measures no line, transformer, reactor or capacitor"
    terminal, override_bus = int(engine.value("terminal")) - 1, engine.value("vbus").lower()
    ct_phase, pt_phase = engine.value("ctphase").lower(), engine.value("ptphase").lower()
    overrides, pt_ratio = senses != "voltage" and engine.flag("voltoverride"), engine.number("ptratio")
    on_setting, off_setting = _settings(engine, senses)
    switch = CapacitorSwitch(
        name=capacitor.partition(".")[2],
        conductors=(),
        senses=senses,
        on_setting=on_setting,
        off_setting=off_setting,
        ct_phase=ct_phase if ct_phase in _OF_SEVERAL else "max",
        pt_phase=pt_phase if pt_phase in _OF_SEVERAL else "max",
        override_low_volts=engine.number("vmin") * pt_ratio if overrides else 0.0,
        override_high_volts=engine.number("vmax") * pt_ratio if overrides else math.inf,
        least_kvar=total_kvar * engine.number("pctminkvar") / 100 if senses == "pf" else 0.0,
        on_delay_s=engine.number("delay"),
        off_delay_s=engine.number("delayoff"),
    )

    engine.activate(monitored)
    nodes, monitored_phases = engine.terminals()[terminal], engine.api.CktElement.NumPhases()
    ct = list(range(len(nodes) * terminal, len(nodes) * (terminal + 1)))
    if senses == "current":
        # OpenDSS takes a single phase's current at the first terminal, whichever is named.
        ct = ct[:phases] if ct_phase in _OF_SEVERAL else [int(ct_phase) - 1]
    if overrides and override_bus:
        engine.api.Circuit.SetActiveBus(override_bus)
        nodes = [f"{override_bus}.{number}" for number in engine.api.Bus.Nodes()]
    if not overrides and senses != "voltage":
        pt = []
    elif pt_phase in _OF_SEVERAL:
        pt = [(node, ".0") for node in nodes[:monitored_phases]]
    else:
        pt = [(nodes[int(pt_phase) - 1], nodes[int(pt_phase) % phases] if delta else ".0")]
    switch = replace(switch, ct=() if senses == "voltage" else tuple(ct))
    return Switched(capacitor, monitored, switch, pt, total_kvar, delta)


def _settings(engine: Engine, senses: str) -> tuple[float, float]:
    on, off = engine.number("onsetting"), engine.number("offsetting")
    if senses == "pf":
        # A setting that the file leaves out still shows the default of a current control.
        on, off = (
            default if abs(setting) > 1 else setting + 2 * (setting < 0)
            for setting, default in zip((on, off), _DEFAULT_PF, strict=True)
        )
    ratio = {"current": engine.number("ctratio"), "voltage": engine.number("ptratio")}.get(senses, 1.0)
    return on * ratio, off * ratio


def _admittances_by_steps(engine: Engine, capacitors: list[str]) -> dict[str, list[Complexes]]:
    """With one step on, with two, and so on."""
    found: dict[str, list[Complexes]] = {name: [] for name in capacitors}
    waiting, api = capacitors, engine.api.Capacitors
    while waiting:
        steps = {}
        for name in waiting:
            api.Name(name.partition(".")[2])
            steps[name] = api.NumSteps()
            engine.api.CktElement.Close(1, 0)
            api.States([int(step <= len(found[name])) for step in range(steps[name])])
        engine.build_admittances()
        for name in waiting:
            engine.activate(name)
            found[name].append(primitive_admittance(engine))
        waiting = [name for name in waiting if len(found[name]) < steps[name]]
    return found


def _split(control: Switched, part: WiredElement, by_steps: list[Complexes]) -> list[Switched]:
    """The part has the admittance of OpenDSS's own solution, which tells how many steps are on there."""
    totals, own = np.array([0 * by_steps[0], *by_steps]), np.arange(len(part.nodes))
    closed = np.abs(totals - part.siemens).sum(axis=(1, 2)).argmin()
    part.siemens, *further = np.diff(totals, axis=0)
    conductors = [range(len(own)), *(part.extend(own, siemens) for siemens in further)]
    if EARTH not in part.nodes and not control.delta:
        star = own[len(own) // 2 :]
        part.extend(star, _LEAK * np.diag(totals[1].diagonal()[star]))
    switch, count = control.switch, len(by_steps)
    steps = [
        replace(
            switch,
            name=switch.name if count == 1 else f"{switch.name} step {number + 1}",
            conductors=tuple(each),
            # OpenDSS closes a further step for half its kvar, whatever share is set for the first.
            least_kvar=control.total_kvar / count / 2
            if number and switch.senses == "pf"
            else switch.least_kvar,
            starts_on=bool(number < closed),
        )
        for number, each in enumerate(conductors)
    ]
    return [replace(control, switch=step) for step in steps]
