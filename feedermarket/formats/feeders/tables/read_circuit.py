"""A circuit from its tables, saved by us or made by hand, with its regulators and capacitor controls.

A control names conductors by the side of their element. For one of admittances.csv it counts them from 1.
"""

from collections.abc import Mapping, Sequence
from dataclasses import MISSING, Field, dataclass, fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from feedermarket.dno.network.circuit import EARTH, CapacitorSwitch, Circuit, Connection, TapChanger
from feedermarket.dno.network.feeder import Feeder
from feedermarket.dno.network.unbalanced.admittance import Admittance, Phases
from feedermarket.errors import Fault, InputError, refuse
from feedermarket.formats.feeders.arrays import (
    NOWHERE,
    keep_circuit_buses,
    make_branches,
    make_buses,
    make_loads,
    rehome,
    towards_source,
    without_leak,
)
from feedermarket.formats.feeders.imported import listed
from feedermarket.formats.feeders.tables import models, read_elements
from feedermarket.formats.feeders.tables.cells import TableReader, read_flags
from feedermarket.formats.feeders.tables.devices import read_generators
from feedermarket.formats.feeders.tables.folder import (
    CAPACITOR_SETTINGS,
    REGULATOR_SETTINGS,
    WITH_PHASES,
    open_tables,
)
from feedermarket.formats.feeders.tables.models import (
    GROUND,
    NEUTRAL,
    PHASES,
    ConductorIndex,
    UnreadableError,
    extended,
)
from feedermarket.formats.feeders.tables.read_elements import RowReader, Site, parse_list
from feedermarket.formats.feeders.tidy import Locate, check_feeder, made_unique, repeated
from feedermarket.formats.files.table import InputTable
from feedermarket.messages.arrays import Bools

SIDES = ("from", "to")
_RELAY_VOLTS = 120.0
_USUAL = {"step": 0.00625, "lowest": -16, "highest": 16, "band_v": 2.0}
_FROM_THE_TRANSFORMER = dict.fromkeys(("winding_volts", "pt_ratio", "middle_tap"), np.nan)
_CHOICES = {
    "in_reverse": ("ignore", "neutral", "reverse", "cogen"),
    "senses": ("voltage", "current", "kvar", "pf"),
    "ct_phase": ("max", "min", "avg"),
}
_POSITIVE = ("step", "winding_volts", "pt_ratio", "remote_pt_ratio", "ct_primary_a", "middle_tap", "limit_v")
_UNBOUNDED = ("ct_primary_a", "limit_v", "override_high_volts")
_STAR_LEAK = 1e-8
"""This share of a capacitor stays on, where its star point would be left with no voltage."""

_NAME_COLUMNS = ("line", "transformer", "capacitor", "source", "element")


@dataclass(frozen=True)
class _ControlRow:
    """A control whose conductors still count within their elements, and whose nodes go by their numbers."""

    settings: dict[str, Any]
    cells: TableReader
    row: int
    conductors: dict[str, tuple[int, Sequence[int]]]
    """An element and some of its conductors, by the control's field."""
    pairs: dict[str, tuple[int, Sequence[models.NodePair]]]
    """A bus and pairs of nodes there, by the control's field, which is also the column."""

    def numbered(self, assembly: ConductorIndex) -> dict[str, Any]:
        found: dict[str, Any] = {
            key: tuple(int(assembly.first[part]) + each for each in own)
            for key, (part, own) in self.conductors.items()
        }
        for key, (bus, pairs) in self.pairs.items():
            with RowReader(self.cells, self.row, key):
                found[key] = _found_pairs(assembly, bus, pairs)
        return self.settings | found


def _found_pairs(assembly: ConductorIndex, bus: int, pairs: Sequence[models.NodePair]) -> Connection:
    found = []
    for pair in pairs:
        node, other = (assembly.find(bus, number) for number in pair)
        if node is None or other is None or node == other:
            has = models.nodes_text(assembly.nodes.number[assembly.nodes.bus == bus].tolist(), ", ")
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
        for name in (part.name, models.without_class(part.name, kind))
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
        has = models.nodes_text(sorted(conductor), ", ")
        raise UnreadableError(f"is not among the conductors there, which are {has}", "correct it")
    return [conductor[number] for number in wanted]


def _read_regulators(cells: TableReader, site: Site) -> list[_ControlRow]:
    """The regulators. This changes their transformers, of which a tap must scale only the winding."""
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
                pt = models.parse_connection(texts["pt"][row], site.neutral[bus])
            if texts["ct"][row]:
                at.column = "ct"
                ct = _named_conductors(texts["ct"][row], site, place)
            else:
                ct = tuple(_on_nodes(part.numbers, sensed, [first for first, _ in pt]))
            pairs = {"pt": (bus, pt)}
            if remote[row]:
                at.column, far = "remote_pt", remote_buses[row]
                held = texts["remote_pt"][row] or models.connection_text(pt[:1], False)
                pairs["remote_pt"] = far, models.parse_connection(held, site.neutral[far])[:1]
            _check_regulator(at, settings)
            if place in site.transformers:
                rest, leaking, leak = without_leak(part.admittance, list(tapped))
                if leaking.size:
                    site.parts[place] = extended(replace(part, admittance=rest), leaking.tolist(), leak)
            own = {"conductors": (place, tapped), "terminal": (place, sensed), "ct": (place, ct)}
            found.append(_ControlRow(settings | {"name": names[row]}, cells, row, dict(own), dict(pairs)))
    return found


def _complete(
    settings: dict[str, Any], site: Site, place: int, tapped: tuple[int, ...], sensed: tuple[int, ...]
) -> tuple[models.NodePair, ...]:
    """Fill in what the transformer's nameplate says, and return the first coil of the sensed winding."""
    usual, coil = {"middle_tap": 1.0}, tuple[models.NodePair, ...]()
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
        settings["pt_ratio"] = settings["winding_volts"] / _RELAY_VOLTS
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


def _read_capacitor_controls(cells: TableReader, site: Site) -> list[_ControlRow]:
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
                    ct = tuple(_on_nodes(numbers, ct, models.parse_nodes(texts["ct"][row])))
                own["ct"] = ct_parts[row], ct
            at.column, bus, pairs = "pt", pt_buses.get(row, part.bus_of(own["conductors"][1])), {}
            overrides = settings["override_low_volts"] > 0 or np.isfinite(settings["override_high_volts"])
            if texts["pt"][row] or overrides or not measures[row]:
                pt = texts["pt"][row] or site.connections.get(place, "")
                pairs["pt"] = bus, models.parse_connection(pt, site.neutral[bus])
            found.append(_ControlRow(settings | {"name": names[row]}, cells, row, dict(own), dict(pairs)))
    return found


@dataclass(frozen=True)
class PhaseTables:
    circuit: Circuit
    bare: Feeder
    """The circuit's buses with their limits, and its generators. It has no branches."""
    locate: Locate
    files: list[Path]


def read_phase_tables(folder: Path, name: str, notes: list[str], *, by_hand: bool) -> PhaseTables:
    """Tables `by_hand` are also solved at no load, which finds more faults and takes longer.

    Faults come in rounds, since a line that cannot be read would make all behind it an island.
    """
    tables, faults = open_tables(folder, WITH_PHASES, notes), list[Fault]()
    if not len(tables["buses"]):
        raise refuse(tables["buses"].grid.file, "", "the table has no rows", "list the buses")
    cells = {key: TableReader(table, faults) for key, table in tables.items() if len(table)}

    def locate(kind: str, row: int) -> tuple[str, str]:
        table = tables.get({"bus": "buses", "generator": "generators"}.get(kind, ""))
        if table is None or row >= len(table):
            return str(folder), ""
        return table.grid.file, table.grid.place(table.lines[row])

    feeder, earthing_ohm = _buses(cells["buses"], name), cells["buses"].numbers("earthing_ohm", np.nan)
    cells["buses"].complain(earthing_ohm < 0, "earthing_ohm", "is negative", "write 0 for a solid earth")
    _stop_at(faults)
    check_feeder(feeder, locate)
    site = Site(
        feeder.buses.name, feeder.buses.base_kv, np.where(earthing_ohm >= 0, NEUTRAL, GROUND).tolist()
    )
    _read_elements(cells, site, notes)
    read_elements.read_earthing(cells["buses"], earthing_ohm, site)
    generators = read_generators(cells["generators"], site.rows) if "generators" in cells else ()
    _stop_at(faults)

    regulators = _read_regulators(cells["regulators"], site) if "regulators" in cells else []
    controls = (
        _read_capacitor_controls(cells["capacitor_controls"], site) if "capacitor_controls" in cells else []
    )
    assembly = ConductorIndex(site.parts, earthing_ohm == 0)
    tap_changers, switches = ([each.numbered(assembly) for each in wired] for wired in (regulators, controls))
    buses, nothing = feeder.buses, make_loads([])
    circuit = Circuit(
        buses.name, buses.base_kv, buses.x, buses.y, assembly.nodes, *assembly.arrays(), nothing
    )
    reached = np.isin(np.arange(feeder.size), towards_source(circuit)[0])
    _check_supply(site, assembly, reached)
    devices = _DeviceReader(site, assembly, reached)
    loads = devices.read(cells["loads"]) if "loads" in cells else []
    outputs = devices.read(cells["generators"]) if generators else []
    drawn_kva = (
        cells["loads"].numbers("kw") + 1j * cells["loads"].numbers("kvar", 0) if loads else np.zeros(0)
    )
    _stop_at(faults)

    names = made_unique([one.name for one in generators])
    circuit = replace(
        circuit,
        tap_changers=tuple(TapChanger(**each) for each in tap_changers),
        capacitor_switches=tuple(CapacitorSwitch(**each) for each in switches),
    )
    connections = [each for each in (*loads, *outputs) if not isinstance(each, int)]
    if by_hand or len(connections) < len(loads) + len(outputs):
        earthed, of_bus = _at_no_load(circuit, reached, folder)
        connections = [of_bus[each] if isinstance(each, int) else each for each in (*loads, *outputs)]
        for key, own in (("loads", connections[: len(loads)]), ("generators", connections[len(loads) :])):
            if own:
                _check_returns(cells[key], own, earthed[circuit.nodes.bus])
        _stop_at(faults)
    circuit = replace(
        circuit,
        loads=make_loads(list(zip(connections, drawn_kva.tolist(), strict=False))),
        generator_connections=tuple(zip(names, connections[len(loads) :], strict=True)),
    )
    generators = tuple(replace(one, name=new) for one, new in zip(generators, names, strict=True))
    feeder = replace(feeder, generators=generators, slack=circuit.source_bus)
    if generators:
        check_feeder(feeder, locate)
    if not reached.all():
        names = [bus for bus, kept in zip(buses.name, reached, strict=True) if not kept]
        notes.append(f"Left out, since no source reaches them: buses {listed(names)}.")
        feeder = rehome(feeder, np.where(reached, np.arange(feeder.size), NOWHERE))
        circuit = keep_circuit_buses(circuit, reached)
    return PhaseTables(circuit, feeder, locate, [Path(table.grid.file) for table in tables.values()])


def _stop_at(faults: list[Fault]) -> None:
    if faults:
        raise InputError(faults)


def _buses(cells: TableReader, name: str) -> Feeder:
    columns = {key: cells.numbers(key, np.nan) for key in ("voltage_min_pu", "voltage_max_pu", "x", "y")}
    buses = make_buses(cells.texts("bus"), base_kv=cells.numbers("base_kv"), **columns)
    return Feeder(name, buses, make_branches([], [], [], r_pu=0, x_pu=0), 0, 1.0)


def _read_elements(cells: dict[str, TableReader], site: Site, notes: list[str]) -> None:
    """Lines come before what has a connection, since they bring the neutrals."""
    if "sources" in cells:
        read_elements.read_sources(cells["sources"], site)
    if "lines" in cells:
        lines, closed = cells["lines"], read_flags(cells["lines"], "closed")
        if not closed.all():
            ends = zip(lines.texts("from_bus"), lines.texts("to_bus"), strict=True)
            names = np.array(lines.names("line", [f"{start}-{end}" for start, end in ends]))
            notes.append(f"Left out, since they are open: lines {listed(names[~closed].tolist())}.")
        read_elements.read_lines(lines.only(closed), cells.get("line_codes"), site)
    if "transformers" in cells:
        read_elements.read_transformers(cells["transformers"], cells.get("transformer_codes"), site)
    if "capacitors" in cells:
        read_elements.read_capacitors(cells["capacitors"], site)
    if "admittances" in cells:
        read_elements.read_admittances(cells["admittances"], site)
    buses = cells["buses"]
    if "sources" not in cells and not any(part.kind == "source" for part in site.parts):
        notes.append(f"There is no sources.csv, so the first bus, {site.names[0]}, is the source, at 1 p.u.")
        first = InputTable(buses.table.grid, ["bus"], [[buses.table.cells("bus")[0]]], buses.table.lines[:1])
        read_elements.read_sources(TableReader(first, buses.faults), site)
    for place in np.flatnonzero(repeated([part.name for part in site.parts])).tolist():
        origin, row, _ = site.origins[place]
        column = next((key for key in _NAME_COLUMNS if key in origin.table), "from_bus")
        origin.fault(row, column, f"names {site.parts[place].name} again", "give each element its own name")


def _check_supply(site: Site, assembly: ConductorIndex, reached: Bools) -> None:
    """Name the first element on each conductor that hangs in the air."""
    nodes, named = assembly.nodes, set[int]()
    for node in np.flatnonzero(~assembly.supplied() & reached[nodes.bus]).tolist():
        place = int(assembly.element[np.argmax(assembly.node == node)])
        if place in named:
            continue
        named.add(place)
        (cells, row, column), number = site.origins[place], int(nodes.number[node])
        where = f"{models.nodes_text([number])} at bus {site.names[nodes.bus[node]]!r}"
        if number in PHASES:
            problem = f"needs phase {where}, which no source reaches"
            cells.fault(row, column, problem, "correct the phases here, or on the way to the source")
        else:
            problem = f"needs the neutral {where}, which joins neither a winding nor earth"
            cells.fault(
                row, column, problem, "give a bus on it an earthing_ohm, which is 0 for a solid earth"
            )


@dataclass(frozen=True)
class _DeviceReader:
    site: Site
    assembly: ConductorIndex
    reached: Bools

    def read(self, cells: TableReader) -> list[Connection | int]:
        """Each row's pairs, or its bus where it names none."""
        buses, found = self.site.buses(cells, "bus"), list[Connection | int]()
        stranded = ~np.append(self.reached, True)[buses]
        problem = "is on an island: no closed line or transformer connects it to the source"
        cells.complain(stranded, "bus", problem, "add or close one, or remove the row")
        for row, (bus, text) in enumerate(zip(buses, cells.texts("connection"), strict=True)):
            found.append(bus)
            if text and bus >= 0 and not stranded[row]:
                with RowReader(cells, row, "connection"):
                    pairs = models.parse_connection(text, self.site.neutral[bus])
                    found[-1] = _found_pairs(self.assembly, bus, pairs)
        return found


def _at_no_load(circuit: Circuit, reached: Bools, folder: Path) -> tuple[Bools, dict[int, Connection]]:
    """Which buses are earthed, and the phases of each, on which a device is unless it names others."""
    try:
        phases = Phases(Admittance(keep_circuit_buses(circuit, reached)))
    except RuntimeError:  # SuperLU's word for a singular matrix.
        fix = "earth a winding, or leave leak_ppm empty on transformers with an unearthed one"
        raise refuse(folder, "", "nothing fixes the voltage of some nodes against earth", fix) from None
    node, earthed = [*np.flatnonzero(reached[circuit.nodes.bus]).tolist(), EARTH], reached.copy()
    earthed[reached] = phases.earthed
    return earthed, {
        bus: tuple((node[one], node[other]) for one, other in pairs)
        for bus, pairs in zip(np.flatnonzero(reached).tolist(), phases.of_bus, strict=True)
    }


def _check_returns(cells: TableReader, connections: list[Connection], earthed: Bools) -> None:
    """Complain of devices whose current has no way back. `earthed` is by node."""
    dead = np.array([not pairs for pairs in connections])
    cells.complain(dead, "bus", "has no phases that could carry power", "correct what leads to it")
    floating = [any(min(pair) == EARTH and not earthed[max(pair)] for pair in pairs) for pairs in connections]
    problem = "returns its current to earth, but nothing that feeds the bus is earthed"
    fix = "connect it between phases, such as ab, or feed it from an earthed wye"
    cells.complain(np.array(floating), "connection", problem, fix)
