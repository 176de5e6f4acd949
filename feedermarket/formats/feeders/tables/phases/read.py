"""A circuit from its tables, saved by us or made by hand."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from feedermarket.dno.network.circuit import EARTH, CapacitorSwitch, Circuit, Connection, TapChanger
from feedermarket.dno.network.feeder import Feeder
from feedermarket.dno.network.unbalanced.admittance import Admittance
from feedermarket.dno.network.unbalanced.phases import Phases
from feedermarket.errors import Fault, InputError, refuse
from feedermarket.formats.feeders.arrays import NOWHERE, make_branches, make_buses, rehome
from feedermarket.formats.feeders.checks import Locate, check_feeder, made_unique, repeated
from feedermarket.formats.feeders.circuit_arrays import keep_circuit_buses, make_loads, towards_source
from feedermarket.formats.feeders.imported import listed
from feedermarket.formats.feeders.tables.cells import TableReader, read_flags
from feedermarket.formats.feeders.tables.finding import open_tables
from feedermarket.formats.feeders.tables.generators import read_generators
from feedermarket.formats.feeders.tables.phases import notation, read_elements
from feedermarket.formats.feeders.tables.phases.columns import WITH_PHASES
from feedermarket.formats.feeders.tables.phases.notation import GROUND, NEUTRAL, PHASES
from feedermarket.formats.feeders.tables.phases.parts import ConductorIndex
from feedermarket.formats.feeders.tables.phases.read_controls import (
    found_pairs,
    read_capacitor_controls,
    read_regulators,
)
from feedermarket.formats.feeders.tables.phases.site import RowReader, Site
from feedermarket.formats.files.table import InputTable
from feedermarket.messages.arrays import Bools

_NAME_COLUMNS = ("line", "transformer", "capacitor", "source", "element")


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

    regulators = read_regulators(cells["regulators"], site) if "regulators" in cells else []
    controls = (
        read_capacitor_controls(cells["capacitor_controls"], site) if "capacitor_controls" in cells else []
    )
    assembly = ConductorIndex(site.parts, earthing_ohm == 0)
    tap_changers, switches = ([each.numbered(assembly) for each in wired] for wired in (regulators, controls))
    buses, nothing = feeder.buses, make_loads([])
    circuit = Circuit(
        buses.name, buses.base_kv, buses.x, buses.y, assembly.nodes, *assembly.arrays(), nothing
    )
    reached = np.isin(np.arange(feeder.size), towards_source(circuit)[0])
    _check_supply(site, assembly, reached)
    devices = _Devices(site, assembly, reached)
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
        where = f"{notation.nodes_text([number])} at bus {site.names[nodes.bus[node]]!r}"
        if number in PHASES:
            problem = f"needs phase {where}, which no source reaches"
            cells.fault(row, column, problem, "correct the phases here, or on the way to the source")
        else:
            problem = f"needs the neutral {where}, which joins neither a winding nor earth"
            cells.fault(
                row, column, problem, "give a bus on it an earthing_ohm, which is 0 for a solid earth"
            )


@dataclass(frozen=True)
class _Devices:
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
                    pairs = notation.parse_connection(text, self.site.neutral[bus])
                    found[-1] = found_pairs(self.assembly, bus, pairs)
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
    """`earthed` is by node."""
    dead = np.array([not pairs for pairs in connections])
    cells.complain(dead, "bus", "has no phases that could carry power", "correct what leads to it")
    floating = [any(min(pair) == EARTH and not earthed[max(pair)] for pair in pairs) for pairs in connections]
    problem = "returns its current to earth, but nothing that feeds the bus is earthed"
    fix = "connect it between phases, such as ab, or feed it from an earthed wye"
    cells.complain(np.array(floating), "connection", problem, fix)
