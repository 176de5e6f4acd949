"""Putting the circuit together, in the child process."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from feedermarket.dno.network.circuit import EARTH, Circuit, Conductors, Elements, Nodes
from feedermarket.formats.feeders.imported import listed
from feedermarket.formats.feeders.opendss.circuit import Element, NoLoadCircuit
from feedermarket.formats.feeders.opendss.multiphase.capacitor_switches import read_capacitor_switches
from feedermarket.formats.feeders.opendss.multiphase.devices import connection, load_pairs
from feedermarket.formats.feeders.opendss.multiphase.reach import drop_unreached
from feedermarket.formats.feeders.opendss.multiphase.tap_changers import read_tap_changers
from feedermarket.formats.feeders.opendss.multiphase.wiring import (
    Numbering,
    Unrepresentable,
    WiredElement,
    bus_of,
    number_of,
    wired_element,
)
from feedermarket.formats.feeders.opendss.survey import Survey
from feedermarket.messages.arrays import Bools, Floats, Ints

if TYPE_CHECKING:
    from feedermarket.formats.feeders.opendss.engine import Engine


def assemble(engine: Engine, survey: Survey, unloaded: NoLoadCircuit, notes: list[str]) -> Circuit:
    """The engine is as `unload` left it. This changes its taps and capacitors again."""
    _check_kind(engine)
    nodes = unloaded.nodes
    live = {node for node, is_live in zip(nodes, unloaded.live, strict=False) if is_live}
    parts = _parts(engine, survey, unloaded)
    held: dict[str, str] = {}
    tapped = read_tap_changers(engine, survey, parts, live, held)
    switched = read_capacitor_switches(engine, parts, live, held) if survey.controls_act else []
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
        load_pairs(survey.loads, live, numbering),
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
    """Sources first, and capacitors as they are at nominal load."""
    parts = {}
    for element in (*(source.element for source in unloaded.sources), *unloaded.elements):
        siemens = survey.capacitors.get(element.name, {}).get(1.0, element.admittance)
        parts[element.name] = part = wired_element(element.conductors, siemens, element.rating_amps)
        if math.isfinite(element.rating_kva):
            part.rating_a = _winding_ratings_a(engine, element, unloaded.live[element.conductors])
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
    sizes = [len(part.nodes) for part in parts.values()]
    rows, columns, siemens = [], [], []
    for part, first in zip(parts.values(), np.cumsum([0, *sizes]).tolist(), strict=False):
        row, column = part.siemens.nonzero()
        rows.append(row + first)
        columns.append(column + first)
        siemens.append(part.siemens[row, column])
    elements = Elements(
        tuple(parts),
        np.array([name.startswith("transformer.") for name in parts]),
        np.array([name.startswith("vsource.") for name in parts]),
        np.concatenate(rows),
        np.concatenate(columns),
        np.concatenate(siemens),
    )
    return elements, Conductors(
        np.repeat(np.arange(len(parts)), sizes),
        node_numbers[np.concatenate([part.nodes for part in parts.values()])],
        np.concatenate([part.rating_a for part in parts.values()]),
        np.concatenate([part.source_volts for part in parts.values()]),
    )
