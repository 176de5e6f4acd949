"""The circuit of an OpenDSS model, conductor by conductor, with each RegControl and CapControl."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from feedermarket.dno.network.circuit import (
    EARTH,
    CapacitorSwitch,
    Circuit,
    Conductors,
    Elements,
    Nodes,
    TapChanger,
)
from feedermarket.formats.feeders.arrays import make_elements, make_loads, without_leak
from feedermarket.formats.feeders.equivalent.reduction import Element, NoLoadCircuit
from feedermarket.formats.feeders.imported import listed
from feedermarket.formats.feeders.opendss.survey import Survey
from feedermarket.formats.feeders.opendss.wiring import (
    Numbering,
    Unrepresentable,
    WiredElement,
    bus_of,
    connection,
    drop_unreached,
    number_of,
)
from feedermarket.messages.arrays import Bools, Complexes, Floats, Ints

if TYPE_CHECKING:
    from feedermarket.formats.feeders.opendss.engine import Engine

_SENSES = {"current": "current", "voltage": "voltage", "kvar": "kvar", "powerfactor": "pf", "pf": "pf"}
_OF_SEVERAL = ("max", "min", "avg")
_DEFAULT_PF = (0.95, 1.05)
_LEAK = 1e-8
"""This share of a capacitor ties its star point to earth, since nothing else may while it is off."""


def assemble(engine: Engine, survey: Survey, unloaded: NoLoadCircuit, notes: list[str]) -> Circuit:
    """The circuit, from the engine as `unload` left it. This changes its taps and capacitors again."""
    _check_kind(engine)
    nodes = unloaded.nodes
    live = {node for node, is_live in zip(nodes, unloaded.live, strict=False) if is_live}
    parts = _parts(engine, survey, unloaded)
    held: dict[str, str] = {}
    tapped = _read_tap_changers(engine, survey, parts, live, held)
    switched = _read_capacitor_switches(engine, parts, live, held) if survey.controls_act else []
    for reason in dict.fromkeys(held.values()):
        names = listed(name for name in held if held[name] == reason)
        notes.append(f"In the unbalanced circuit a control does not act where {reason}: {names}.")

    returns = {other for load in survey.loads for node, other in load.pairs if node in live}
    kept = drop_unreached(parts, np.array([node in returns for node in nodes]))
    # A control that measures an open switch still acts, on no current.
    measured = {each.monitored for each in switched}
    parts = {name: part for name, part in parts.items() if part.takes_current or name in measured}
    nodes = [node for node, stays in zip(nodes, kept, strict=True) if stays]
    numbering, bus_of_node = Numbering(nodes, parts), [bus_of(node) for node in nodes]
    used = np.isin(unloaded.buses, bus_of_node)
    buses = {name: bus for bus, name in enumerate(np.array(unloaded.buses)[used].tolist())}
    return Circuit(
        tuple(buses),
        np.round(unloaded.base_volts[used] * math.sqrt(3) / 1000, 9),
        np.full(len(buses), np.nan),
        np.full(len(buses), np.nan),
        Nodes(np.array([buses[bus] for bus in bus_of_node]), np.array([number_of(node) for node in nodes])),
        *_joined(parts, np.append(np.cumsum(kept) - 1, EARTH)),
        make_loads([(connection(load, live, numbering), load.drawn_kva) for load in survey.loads]),
        tuple((one.name, connection(device, live, numbering)) for device, one in survey.generators),
        tuple(each.numbered(numbering) for each in tapped if each.transformer in parts),
        tuple(each.numbered(numbering) for each in switched if each.capacitor in parts),
    )


def _check_kind(engine: Engine) -> None:
    if engine.phase_copies > 1:
        raise Unrepresentable("the model is of the positive sequence alone", "use a model with its phases")
    if others := [f"{kind}.{name}" for kind in ("GICLine", "GICTransformer") for name in engine.each(kind)]:
        raise Unrepresentable(f"{listed(others)} cannot be modelled", "use a Line or a Transformer")


def _parts(engine: Engine, survey: Survey, unloaded: NoLoadCircuit) -> dict[str, WiredElement]:
    """The elements by name, sources first. Capacitors are as they are at nominal load."""
    parts = {}
    for element in (*(source.element for source in unloaded.sources), *unloaded.elements):
        siemens = survey.capacitors.get(element.name, {}).get(1.0, element.admittance)
        rating_a = np.full(len(siemens), element.rating_amps)
        if math.isfinite(element.rating_kva):
            rating_a = _winding_ratings_a(engine, element, unloaded.live[element.conductors])
        no_volts = np.zeros(len(siemens), complex)
        parts[element.name] = WiredElement(element.conductors, siemens.copy(), rating_a, no_volts)
    for source in unloaded.sources:
        parts[source.element.name].source_volts = source.volts
    return parts


def _winding_ratings_a(engine: Engine, transformer: Element, live: Bools) -> Floats:
    """The rating is the first winding's. The others have theirs in proportion to their kVA."""
    engine.activate(transformer.name)
    phases = engine.api.CktElement.NumPhases()
    kvas, kvs = (np.array(engine.array(key), float) for key in ("kvas", "kvs"))
    phase_kv = kvs if phases == 1 else kvs / math.sqrt(3)
    amperes = transformer.rating_kva * kvas / kvas[0] / (phases * phase_kv)
    rated = live.reshape(len(kvs), -1).copy()
    if transformer.name.startswith("autotrans."):
        # The series and the common winding share the current at the low side.
        rated[0, phases:] = rated[1] = False
    return np.where(rated, amperes[:, None], np.inf).ravel()


def _joined(parts: dict[str, WiredElement], node_numbers: Ints) -> tuple[Elements, Conductors]:
    elements = make_elements(
        parts,
        [part.siemens for part in parts.values()],
        isolates=[name.startswith("transformer.") for name in parts],
        is_source=[name.startswith("vsource.") for name in parts],
    )
    return elements, Conductors(
        np.repeat(np.arange(len(parts)), [len(part.nodes) for part in parts.values()]),
        node_numbers[np.concatenate([part.nodes for part in parts.values()])],
        np.concatenate([part.rating_a for part in parts.values()]),
        np.concatenate([part.source_volts for part in parts.values()]),
    )


@dataclass(frozen=True)
class _NamedTapChanger:
    """A tap changer whose conductors still count within its transformer, and whose nodes go by name."""

    transformer: str
    changer: TapChanger
    pt: list[tuple[str, str]]
    remote_pt: list[tuple[str, str]]

    def numbered(self, numbering: Numbering) -> TapChanger:
        changer = self.changer
        return replace(
            changer,
            conductors=numbering.conductors(self.transformer, changer.conductors),
            terminal=numbering.conductors(self.transformer, changer.terminal),
            ct=numbering.conductors(self.transformer, changer.ct),
            pt=numbering.pairs(self.pt),
            remote_pt=numbering.pairs(self.remote_pt),
        )


def _read_tap_changers(
    engine: Engine, survey: Survey, parts: dict[str, WiredElement], live: set[str], held: dict[str, str]
) -> list[_NamedTapChanger]:
    """The RegControls that act, whose transformers in `parts` are set to position 0.

    A control that keeps its taps goes into `held`, with the reason.
    """
    found: dict[tuple[str, int], _NamedTapChanger] = {}
    changed = set()
    for name in survey.regulator_controls if survey.controls_act else ():
        engine.activate(f"regcontrol.{name}")
        own_name, winding = engine.value("transformer").lower(), int(engine.value("tapwinding"))
        classes = (f"{kind}.{own_name}" for kind in ("transformer", "autotrans"))
        transformer = next((each for each in classes if each in parts), None)
        if transformer is None or not engine.number("maxtapchange"):
            continue
        if (transformer, winding) in found:
            held[f"regcontrol.{name}"] = "another control moves the same tap"
            continue
        tapped = _tap_changer(engine, name, transformer)
        if isinstance(tapped, _NamedTapChanger) and not all(
            live.intersection(pair) for pair in tapped.remote_pt
        ):
            tapped = "the bus that it holds has no supply"
        tap: float | None
        if isinstance(tapped, _NamedTapChanger):
            found[transformer, winding], tap = tapped, tapped.changer.middle_tap
        else:
            held[f"regcontrol.{name}"], tap = tapped, survey.taps.get((own_name, winding))
        if tap is not None:
            engine.run(f'edit "{transformer}" wdg={winding} tap={tap!r}')
            changed.add(transformer)
    if changed:
        engine.build_admittances()
    for transformer in changed:
        engine.activate(transformer)
        parts[transformer].siemens = engine.primitive_admittance().copy()
    for tapped in found.values():
        part = parts[tapped.transformer]
        part.siemens, leaking, leak = without_leak(part.siemens, list(tapped.changer.conductors))
        if leaking.size:
            part.extend(leaking, leak)
    return list(found.values())


def _tap_changer(engine: Engine, name: str, transformer: str) -> _NamedTapChanger | str:
    """A RegControl with its own settings, or the reason why it cannot be modelled."""
    engine.activate(f"regcontrol.{name}")
    sensed, tapped = (int(engine.value(key)) - 1 for key in ("winding", "tapwinding"))
    pt_phase, remote = engine.value("ptphase").lower(), engine.terminals()[0] if engine.value("bus") else []
    engine.run(f'edit "{transformer}" wdg={tapped + 1}')
    engine.activate(transformer)
    lowest, highest, taps = (engine.number(key) for key in ("mintap", "maxtap", "numtaps"))
    phases, nodes = engine.api.CktElement.NumPhases(), engine.terminals()[sensed]
    connection, rated_volts = engine.array("conns")[sensed], 1000 * float(engine.array("kvs")[sensed])
    if taps < 2 or not 0 < lowest < highest:
        return "its winding has no range of taps"
    if connection == "series":
        return "it senses the series winding of an AutoTrans"

    delta, size = connection == "delta", len(nodes)
    returns = _next_in_delta(engine, phases) if delta else [phases] * phases
    looked_at = range(phases) if pt_phase in ("max", "min") else [int(pt_phase) - 1]
    looked_at = [0] if remote or looked_at[-1] >= phases else looked_at
    # The low side of an AutoTrans is also fed by the far ends of the series winding.
    firsts = [size * sensed] + [phases] * (transformer.startswith("autotrans.") and sensed == 1)
    middle = (lowest + highest) / 2
    engine.activate(f"regcontrol.{name}")
    changer = TapChanger(
        name=name,
        conductors=tuple(range(size * tapped, size * (tapped + 1))),
        step=round((highest - lowest) / taps / middle, 14),
        lowest=-int(taps // 2),
        highest=int(taps // 2),
        terminal=(*range(size * sensed, size * (sensed + 1)), *(range(phases, size) if firsts[1:] else ())),
        winding_volts=rated_volts if delta or phases == 1 else rated_volts / math.sqrt(3),
        pt=(),
        ct=tuple(first + phase for first in firsts for phase in looked_at),
        pt_ratio=engine.number("ptratio"),
        set_point_v=engine.number("vreg"),
        band_v=engine.number("band"),
        pt_phase="min" if pt_phase == "min" else "max",
        ct_primary_a=engine.number("ctprim") or math.inf,
        compensator_r_v=engine.number("r"),
        compensator_x_v=engine.number("x"),
        compensator_z_v=engine.number("ldc_z"),
        limit_v=engine.number("vlimit") if engine.number("vlimit") > 0 else math.inf,
        remote_pt_ratio=engine.number("remoteptratio"),
        delay_s=engine.number("delay"),
        in_reverse="ignore" if remote else _in_reverse(engine),
        reverse_kw=engine.number("revthreshold"),
        reverse_set_point_v=engine.number("revvreg"),
        reverse_band_v=engine.number("revband"),
        reverse_r_v=engine.number("revr"),
        reverse_x_v=engine.number("revx"),
        reverse_z_v=engine.number("rev_z"),
        middle_tap=middle,
    )
    if changer.pt_ratio <= 0 or changer.remote_pt_ratio <= 0:
        return "its PT ratio is not positive"
    pt = [(nodes[phase], nodes[returns[phase]]) for phase in looked_at]
    return _NamedTapChanger(
        transformer, changer, pt, [(remote[0], remote[1] if delta else ".0")] if remote else []
    )


def _in_reverse(engine: Engine) -> str:
    if not engine.flag("cogen") and not engine.flag("reversible"):
        return "ignore"
    return "neutral" if engine.flag("revneutral") else "cogen" if engine.flag("cogen") else "reverse"


def _next_in_delta(engine: Engine, phases: int) -> list[int]:
    """Where each phase of the active transformer's delta ends. That decides which side of a wye leads."""
    connections, kvs = engine.array("conns"), [float(kv) for kv in engine.array("kvs")]
    high_is_delta = connections[0 if kvs[0] >= kvs[1] else 1] == "delta"
    leads = engine.value("leadlag").lower() in ("lead", "euro")
    turn = 1 if connections[0] == connections[1] or high_is_delta == leads else -1
    return [1] if phases == 1 else [(phase + turn) % max(phases, 3) for phase in range(phases)]


@dataclass(frozen=True)
class _NamedSwitch:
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


def _read_capacitor_switches(
    engine: Engine, parts: dict[str, WiredElement], live: set[str], held: dict[str, str]
) -> list[_NamedSwitch]:
    """The CapControls that act, whose capacitors in `parts` are split into their steps.

    A control that keeps its state goes into `held`, with the reason.
    """
    controls: dict[str, _NamedSwitch] = {}
    for name in list(engine.each("CapControl")):
        engine.activate(f"capcontrol.{name}")
        capacitor = f"capacitor.{engine.value('capacitor').lower()}"
        if capacitor not in parts:
            continue
        if capacitor in controls:
            held[f"capcontrol.{name}"] = "another control switches the same capacitor"
        elif isinstance(control := _capacitor_switch(engine, name, capacitor, parts, live), _NamedSwitch):
            controls[capacitor] = control
        else:
            held[f"capcontrol.{name}"] = control
    by_steps = _admittances_by_steps(engine, list(controls))
    return [
        step for name, control in controls.items() for step in _split(control, parts[name], by_steps[name])
    ]


def _capacitor_switch(
    engine: Engine, name: str, capacitor: str, parts: dict[str, WiredElement], live: set[str]
) -> _NamedSwitch | str:
    """A CapControl with its first step's `least_kvar`, or the reason why it cannot be modelled."""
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
    return _NamedSwitch(capacitor, monitored, switch, pt, total_kvar, delta)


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
    """Each capacitor's admittance matrix in siemens with one step on, with two, and so on."""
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
            found[name].append(engine.primitive_admittance())
        waiting = [name for name in waiting if len(found[name]) < steps[name]]
    return found


def _split(control: _NamedSwitch, part: WiredElement, by_steps: list[Complexes]) -> list[_NamedSwitch]:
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
