"""Regulators and capacitor controls from their tables.

A control names conductors by the side of their element. For one of admittances.csv it counts them from 1.
"""

from collections.abc import Mapping, Sequence
from dataclasses import MISSING, Field, dataclass, fields, replace
from typing import Any

import numpy as np

from feedermarket.dno.network.circuit import CapacitorSwitch, Connection, TapChanger
from feedermarket.formats.feeders.checks import repeated
from feedermarket.formats.feeders.tables.cells import TableReader, read_flags
from feedermarket.formats.feeders.tables.phases import models, notation
from feedermarket.formats.feeders.tables.phases.columns import CAPACITOR_SETTINGS, REGULATOR_SETTINGS
from feedermarket.formats.feeders.tables.phases.impedances import parse_list
from feedermarket.formats.feeders.tables.phases.notation import GROUND, PHASES, UnreadableError
from feedermarket.formats.feeders.tables.phases.parts import ConductorIndex, extended
from feedermarket.formats.feeders.tables.phases.site import RowReader, Site

SIDES = ("from", "to")
RELAY_VOLTS = 120.0
_USUAL = {"step": 0.00625, "lowest": -16, "highest": 16, "band_v": 2.0}
_FROM_THE_TRANSFORMER = dict.fromkeys(("winding_volts", "pt_ratio", "middle_tap"), np.nan)
_CHOICES = {
    "in_reverse": ("ignore", "neutral", "reverse", "cogen"),
    "senses": ("voltage", "current", "kvar", "pf"),
    "ct_phase": ("max", "min", "avg"),
}
_POSITIVE = ("step", "winding_volts", "pt_ratio", "remote_pt_ratio", "ct_primary_a", "middle_tap", "limit_v")
_UNBOUNDED = ("ct_primary_a", "limit_v", "override_high_volts")
_ROUNDING = 1e-14
_STAR_LEAK = 1e-8
"""This share of a capacitor stays on, where its star point would be left with no voltage."""


@dataclass(frozen=True)
class Wired:
    """A control whose conductors still count within their elements, and whose nodes go by their numbers."""

    settings: dict[str, Any]
    cells: TableReader
    row: int
    conductors: dict[str, tuple[int, Sequence[int]]]
    """By field: the element, and those of its conductors."""
    pairs: dict[str, tuple[int, Sequence[notation.NodePair]]]
    """By field, which is also the column: the bus, and the pairs there."""

    def numbered(self, assembly: ConductorIndex) -> dict[str, Any]:
        found: dict[str, Any] = {
            key: tuple(int(assembly.first[part]) + each for each in own)
            for key, (part, own) in self.conductors.items()
        }
        for key, (bus, pairs) in self.pairs.items():
            with RowReader(self.cells, self.row, key):
                found[key] = found_pairs(assembly, bus, pairs)
        return self.settings | found


def found_pairs(assembly: ConductorIndex, bus: int, pairs: Sequence[notation.NodePair]) -> Connection:
    found = []
    for pair in pairs:
        node, other = (assembly.find(bus, number) for number in pair)
        if node is None or other is None or node == other:
            has = notation.nodes_text(assembly.nodes.number[assembly.nodes.bus == bus].tolist(), ", ")
            problem = f"needs a conductor that the bus lacks: it has {has or 'none'}"
            raise UnreadableError(problem, "correct it, or the phases of the line that leads there")
        found.append((node, other))
    return tuple(found)


def _settings(
    cells: TableReader,
    declared: Sequence[Field[Any]],
    wanted: Mapping[str, str],
    defaults: Mapping[str, float],
) -> list[dict[str, Any]]:
    """Each row's values, by the fields of the control's class, whose types and defaults they take."""
    columns: dict[str, list[Any]] = {}
    for column, name in wanted.items():
        field = next(each for each in declared if each.name == name)
        default = defaults.get(name, field.default)
        if field.type is bool:
            columns[field.name] = read_flags(cells, column).tolist()
        elif field.type is str:
            words = [text.lower() for text in cells.texts(column, "" if default is MISSING else str(default))]
            choices = _CHOICES.get(column, ("max", "min", "avg")[: 3 if "senses" in wanted else 2])
            cells.complain(~np.isin(words, choices), column, "is unknown", f"write {', '.join(choices)}")
            columns[field.name] = words
        else:
            values = cells.numbers(column, None if default is MISSING else default, column in _UNBOUNDED)
            if field.name in _POSITIVE:
                cells.complain(values <= 0, column, "is not positive", "correct it, or leave it empty")
            if field.type is int:
                cells.complain(
                    values % 1 != 0, column, "is not a whole number", "give a position, such as 16"
                )
            columns[field.name] = values.astype(int if field.type is int else float).tolist()
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def _parts_named(cells: TableReader, column: str, site: Site, kinds: Sequence[str], among: str) -> list[int]:
    """An element goes by its name, with or without its class."""
    names = {
        name: place
        for kind in reversed(kinds)
        for place, part in enumerate(site.parts)
        if part.kind == kind
        for name in (part.name, notation.without_class(part.name, kind))
    }
    return list(cells.rows_of(column, names, among).tolist())


def _named_conductors(text: str, site: Site, place: int) -> tuple[int, ...]:
    part, size = site.parts[place], len(site.parts[place].numbers)
    if text.lower() in SIDES and place in site.transformers:
        return models.conductors_of(site.transformers[place][1], SIDES.index(text.lower()))
    if text.lower() in SIDES and part.kind == "line" and part.paths:
        return tuple(range(size // 2) if text.lower() == SIDES[0] else range(size // 2, size))
    counted = parse_list(text) if text[:1].isdigit() else []
    if not counted or not all(each in range(1, size + 1) for each in counted):
        fix = f"write from or to, or for an element of admittances.csv, numbers of its rows from 1 to {size}"
        raise UnreadableError("names no conductors of the element", fix)
    return tuple(int(each) - 1 for each in counted)


def _on_nodes(numbers: Sequence[int], among: Sequence[int], wanted: Sequence[int]) -> list[int]:
    """The conductor on each of the wanted nodes."""
    conductor = {numbers[each]: each for each in reversed(among)}
    if not set(wanted) <= set(conductor):
        has = notation.nodes_text(sorted(conductor), ", ")
        raise UnreadableError(f"is not among the conductors there, which are {has}", "correct it")
    return [conductor[number] for number in wanted]


def read_regulators(cells: TableReader, site: Site) -> list[Wired]:
    """This changes their transformers, of which a tap must scale only the winding."""
    rows = _settings(cells, fields(TapChanger), REGULATOR_SETTINGS, _USUAL | _FROM_THE_TRANSFORMER)
    places = _parts_named(cells, "transformer", site, ("transformer", "line"), "transformers")
    names, sides = cells.names("regulator", cells.texts("transformer")), cells.texts("tap_side", "to")
    shared = repeated(list(zip(places, map(str.lower, sides), strict=True)))
    cells.complain(shared, "transformer", "has a regulator already", "give each phase its own transformer")
    cells.complain(repeated(names) & ~shared, "regulator", "is listed twice", "give each its own name")
    remote = cells.filled("remote_bus", "remote_pt")
    remote_buses = dict(
        zip(np.flatnonzero(remote).tolist(), site.buses(cells.only(remote), "remote_bus"), strict=True)
    )
    texts, found = {key: cells.texts(key) for key in ("sensed_side", "pt", "ct", "remote_pt")}, []
    for row, (settings, place) in enumerate(zip(rows, places, strict=True)):
        if place < 0 or shared[row] or remote_buses.get(row, 0) < 0:
            continue
        with RowReader(cells, row, "transformer") as at:
            if site.parts[place].kind == "line" and site.parts[place].paths:
                raise UnreadableError("is a line", "name a row of transformers.csv")
            at.column = "tap_side"
            tapped = _named_conductors(sides[row], site, place)
            at.column = "sensed_side"
            sensed = (
                _named_conductors(texts["sensed_side"][row], site, place)
                if texts["sensed_side"][row]
                else tapped
            )
            at.column, part = "pt", site.parts[place]
            bus = part.bus_of(sensed)
            pt = _complete(settings, site, place, tapped, sensed)
            if texts["pt"][row] or not pt:
                pt = notation.parse_connection(texts["pt"][row], site.neutral[bus])
            if texts["ct"][row]:
                at.column = "ct"
                ct = _named_conductors(texts["ct"][row], site, place)
            else:
                ct = tuple(_on_nodes(part.numbers, sensed, [first for first, _ in pt]))
            pairs = {"pt": (bus, pt)}
            if remote[row]:
                at.column, far = "remote_pt", remote_buses[row]
                held = texts["remote_pt"][row] or notation.connection_text(pt[:1], False)
                pairs["remote_pt"] = far, notation.parse_connection(held, site.neutral[far])[:1]
            _check_regulator(at, settings)
            if place in site.transformers:
                _set_apart_leak(site, place, list(tapped))
            own = {"conductors": (place, tapped), "terminal": (place, sensed), "ct": (place, ct)}
            found.append(Wired(settings | {"name": names[row]}, cells, row, dict(own), dict(pairs)))
    return found


def _complete(
    settings: dict[str, Any], site: Site, place: int, tapped: tuple[int, ...], sensed: tuple[int, ...]
) -> tuple[notation.NodePair, ...]:
    """Fill in what the transformer's nameplate says, and return the first coil of the sensed winding."""
    usual, coil = {"middle_tap": 1.0}, tuple[notation.NodePair, ...]()
    if place in site.transformers:
        code, windings = site.transformers[place]
        side = min(sensed[0], 1)
        kv = code.to_kv / (len(windings) - 1) if side else code.from_kv
        usual = {
            "winding_volts": 1000 * kv / windings[side].kv_over_coil,
            "middle_tap": code.tap if tapped[0] else 1.0,
        }
        coil = (windings[side].pairs[0],)
    settings |= {key: value for key, value in usual.items() if np.isnan(settings[key])}
    if np.isnan(settings["pt_ratio"]):
        settings["pt_ratio"] = settings["winding_volts"] / RELAY_VOLTS
    return coil


def _check_regulator(at: RowReader, settings: dict[str, Any]) -> None:
    at.column = "winding_volts"
    if np.isnan(settings["winding_volts"]):
        raise UnreadableError("is needed for an element of admittances.csv", "give one coil's rated volts")
    at.column = "set_point_v"
    if settings["set_point_v"] < 2:
        raise UnreadableError("is no voltage of a relay", "give volts behind the PT, such as 122")
    at.column = "band_v"
    if settings["band_v"] < 0:
        raise UnreadableError("is negative", "give the full width in volts, such as 2")
    at.column = "step_pu"
    if not -1 < settings["lowest"] * settings["step"] <= 0 <= settings["highest"] * settings["step"] <= 1:
        fix = "give a step per unit, such as 0.00625, and positions that include 0"
        raise UnreadableError("gives impossible taps", fix)


def _set_apart_leak(site: Site, place: int, winding: list[int]) -> None:
    part = site.parts[place]
    block, admittance = part.admittance[winding][:, winding], part.admittance.copy()
    leak = block.sum(axis=1)
    leaking = np.abs(leak) >= _ROUNDING * np.abs(block).max()
    if like := np.array(winding)[leaking].tolist():
        admittance[like, like] -= leak[leaking]
        site.parts[place] = extended(replace(part, admittance=admittance), like, np.diag(leak[leaking]))


def read_capacitor_controls(cells: TableReader, site: Site) -> list[Wired]:
    rows = _settings(cells, fields(CapacitorSwitch), CAPACITOR_SETTINGS, {})
    places = _parts_named(cells, "capacitor", site, ("shunt",), "capacitors")
    names = cells.names("control", cells.texts("capacitor"))
    texts = {key: cells.texts(key) for key in ("conductors", "ct", "pt")}
    shared = repeated(list(zip(places, texts["conductors"], strict=True)))
    cells.complain(shared, "capacitor", "has a control already", "give each step or phase its own capacitor")
    cells.complain(repeated(names) & ~shared, "control", "is listed twice", "give each its own name")
    measures = np.array([each["senses"] in _CHOICES["senses"][1:] for each in rows], bool)
    elsewhere, sides = cells.filled("pt_bus"), cells.texts("ct_side", "from")
    kinds = ("line", "transformer", "shunt")
    measured = _parts_named(cells.only(measures), "ct_element", site, kinds, "lines and transformers")
    ct_parts = dict(zip(np.flatnonzero(measures).tolist(), measured, strict=True))
    pt_buses = dict(
        zip(np.flatnonzero(elsewhere).tolist(), site.buses(cells.only(elsewhere), "pt_bus"), strict=True)
    )
    found = []
    for row, (settings, place) in enumerate(zip(rows, places, strict=True)):
        if min(place, ct_parts.get(row, 0), pt_buses.get(row, 0)) < 0 or shared[row]:
            continue
        with RowReader(cells, row, "conductors") as at:
            part = site.parts[place]
            own = {"conductors": (place, tuple(range(len(part.numbers))))}
            if texts["conductors"][row]:
                own["conductors"] = place, _named_conductors(texts["conductors"][row], site, place)
            elif (
                part.paths is not None and GROUND not in part.numbers and not set(part.numbers) <= set(PHASES)
            ):
                site.parts[place] = extended(part, own["conductors"][1], _STAR_LEAK * part.admittance)
            if measures[row]:
                at.column = "ct_side"
                ct = _named_conductors(sides[row], site, ct_parts[row])
                if texts["ct"][row]:
                    at.column, numbers = "ct", site.parts[ct_parts[row]].numbers
                    ct = tuple(_on_nodes(numbers, ct, notation.parse_nodes(texts["ct"][row])))
                own["ct"] = ct_parts[row], ct
            at.column, bus, pairs = "pt", pt_buses.get(row, part.bus_of(own["conductors"][1])), {}
            overrides = settings["override_low_volts"] > 0 or np.isfinite(settings["override_high_volts"])
            if texts["pt"][row] or overrides or not measures[row]:
                pt = texts["pt"][row] or site.connections.get(place, "")
                pairs["pt"] = bus, notation.parse_connection(pt, site.neutral[bus])
            found.append(Wired(settings | {"name": names[row]}, cells, row, dict(own), dict(pairs)))
    return found
