"""Saving a feeder and its circuit as tables.

An element of the circuit goes by its own data where they fit, and else by its admittance matrix.
"""

import cmath
import csv
import json
import math
from collections import defaultdict
from collections.abc import Container, Iterable, Sequence
from dataclasses import fields, replace
from pathlib import Path

import numpy as np

from feedermarket.dno.network.circuit import EARTH, CapacitorSwitch, Circuit, Connection, TapChanger
from feedermarket.dno.network.feeder import BASE_KVA, Feeder
from feedermarket.errors import refuse
from feedermarket.formats.feeders.arrays import BUS_DEFAULTS, base_ohm, each_load
from feedermarket.formats.feeders.equivalent.outline import homes
from feedermarket.formats.feeders.tables import fitting, models
from feedermarket.formats.feeders.tables.devices import generator_row, profile_rows, profiled_load_rows
from feedermarket.formats.feeders.tables.folder import (
    ABOUT_FILE,
    BALANCED,
    CAPACITOR_SETTINGS,
    DEVICE_COLUMNS,
    FORMAT_VERSIONS,
    LATER_COLUMNS,
    NAMEPLATE,
    PHASES_FOLDER,
    REGULATOR_SETTINGS,
    WITH_PHASES,
    carries_phases,
)
from feedermarket.formats.feeders.tables.models import (
    GROUND,
    NEUTRAL,
    PHASES,
    ConductorIndex,
    TableElement,
    TransformerCode,
    Winding,
    nodes_text,
    take_apart,
    transformer_part,
)
from feedermarket.formats.feeders.tables.read_circuit import SIDES
from feedermarket.formats.files.grid import protect
from feedermarket.formats.files.numbers import is_ambiguous
from feedermarket.messages.arrays import Floats

Record = dict[str, object]
"""One row, by column. A column that is absent or None is left empty."""

_TABLE_OF = {"line": "lines", "transformer": "transformers", "shunt": "capacitors", "source": "sources"}


def write_tables(feeder: Feeder, folder: Path, history: Sequence[str] = ()) -> None:
    """Write the tables that the feeder needs, in place of any that `folder` holds."""
    if folder.is_dir() and carries_phases(folder, []):
        raise refuse(folder, "", "the folder holds tables with phases, which would be lost", "name another")
    records = {} if feeder.circuit is None else _circuit_rows(feeder, feeder.circuit)
    devices = [*feeder.generators, *([feeder.grid] if feeder.grid else [])]
    described = [generator_row(one) | {"bus": feeder.buses.name[one.bus]} for one in devices]
    columns = BALANCED.columns["generators"]
    _write_records(folder / "generators.csv", described, columns, set(columns) - set(LATER_COLUMNS))
    for table, rows in _rows(feeder).items():
        _write(folder / f"{table}.csv", BALANCED.columns[table], [list(map(_cell, row)) for row in rows])
    for table, columns in WITH_PHASES.columns.items():
        path = folder / PHASES_FOLDER / f"{table}.csv"
        _write_records(path, records.get(table, []), columns, WITH_PHASES.required[table])
    later = feeder.profiles or any(
        row["kind"] not in ("conventional", "pv", "wind") or row.get(column) is not None
        for row in described
        for column in DEVICE_COLUMNS
    )
    version = FORMAT_VERSIONS[2 if later else bool(records)]
    about = {"format_version": version, "name": feeder.name, "history": list(history)}
    (folder / ABOUT_FILE).write_text(json.dumps(about, indent=2) + "\n", encoding="utf-8")


def _write_records(
    path: Path, records: Sequence[dict[str, object]], columns: Sequence[str], always: Container[str]
) -> None:
    cells = {column: [_cell(row.get(column)) for row in records] for column in columns}
    used = [column for column in columns if any(cells[column]) or column in always]
    _write(path, used, list(zip(*map(cells.__getitem__, used), strict=True)))


def _write(path: Path, header: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    if not rows:
        path.unlink(missing_ok=True)
        return
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file, lineterminator="\n").writerows([header, *rows])


def _cell(value: object) -> str:
    if isinstance(value, str):
        return protect(value)
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, tuple):  # A generator's blocks.
        return protect(" ".join("@".join(map(_cell, block)) for block in value))
    if not isinstance(value, int | float) or math.isnan(value):
        return ""
    text = f"{value + 0.0:.12g}"
    # 1.025 would be a thousand and twenty-five to some readers once the separator is changed.
    return text + "0" if is_ambiguous(text) else text


def _rows(feeder: Feeder) -> dict[str, Iterable[Sequence[object]]]:
    buses, branches, name = feeder.buses, feeder.branches, feeder.buses.name
    ohm = base_ohm(buses.base_kv[branches.end])
    source_pu = np.where(np.arange(feeder.size) == feeder.slack, feeder.slack_voltage_pu, np.nan)
    return {
        "buses": zip(
            name, buses.base_kv, source_pu, *(getattr(buses, key) for key in BUS_DEFAULTS), strict=True
        ),
        "branches": zip(
            branches.name,
            [name[bus] for bus in branches.start],
            [name[bus] for bus in branches.end],
            branches.r_pu * ohm,
            branches.x_pu * ohm,
            branches.charging_pu * BASE_KVA,
            branches.ratio,
            branches.shift_deg,
            np.where(np.isinf(branches.rating_kva), np.nan, branches.rating_kva),
            [flag or None for flag in branches.rating_is_current.tolist()],
            strict=True,
        ),
        "regulators": [
            (
                one.name,
                branches.name[one.branch],
                one.set_point_pu,
                one.band_pu,
                one.compensator_r_pu * ohm[one.branch],
                one.compensator_x_pu * ohm[one.branch],
                one.step,
                one.lowest,
                one.highest,
            )
            for one in feeder.regulators
        ],
        "capacitors": [(one.name, name[one.bus], one.kvar, one.on_above_load) for one in feeder.capacitors],
        "profiles": profile_rows(feeder),
        "profiled_loads": profiled_load_rows(feeder),
        "aliases": [(alias, name[bus]) for alias, bus in feeder.aliases.items()],
    }


def _circuit_rows(feeder: Feeder, circuit: Circuit) -> dict[str, list[Record]]:
    """A circuit's rows by table. With the feeder's limits and generators, they are a feeder of their own."""
    writer, home = _Writer(circuit), homes(feeder)
    buses = {
        "bus": circuit.bus_names,
        "base_kv": circuit.base_kv.tolist(),
        "voltage_min_pu": feeder.buses.voltage_min_pu[home].tolist(),
        "voltage_max_pu": feeder.buses.voltage_max_pu[home].tolist(),
        "x": circuit.x.tolist(),
        "y": circuit.y.tolist(),
    }
    connections = dict(circuit.generator_connections)
    return {
        "buses": [dict(zip(buses, row, strict=True)) for row in zip(*buses.values(), strict=True)],
        **writer.elements(),
        "regulators": [writer.regulator(each) for each in circuit.tap_changers],
        "capacitor_controls": [writer.capacitor_control(each) for each in circuit.capacitor_switches],
        "loads": [
            writer.place(pairs) | {"kw": share.real, "kvar": share.imag}
            for connection, kva in each_load(circuit.loads)
            for pairs, share in _without_repeats(connection, kva)
        ],
        "generators": [
            generator_row(one) | writer.place(_without_repeats(connections[one.name], 0)[0][0])
            for one in feeder.generators
            if one.name in connections
        ],
    }


def _without_repeats(connection: Connection, kva: complex) -> list[tuple[Connection, complex]]:
    if len(set(map(frozenset, connection))) == len(connection):
        return [(connection, kva)]
    return [((pair,), kva / len(connection)) for pair in connection]


def _listed(values: Iterable[float]) -> str:
    return " ".join(repr(value + 0.0).removesuffix(".0") for value in values)


def _triangle(matrix: Floats) -> str:
    return " / ".join(_listed(row[: at + 1]) for at, row in enumerate(matrix.tolist()))


def _finite(value: float) -> float | None:
    return value if math.isfinite(value) else None


class _Writer:
    def __init__(self, circuit: Circuit) -> None:
        self.circuit, self.parts, self.base_kv = circuit, take_apart(circuit), circuit.base_kv.tolist()
        self.first = np.searchsorted(circuit.conductors.element, np.arange(len(self.parts))).tolist()
        self.has_neutral = set(circuit.nodes.bus[circuit.nodes.number == NEUTRAL].tolist())
        self.line_codes, self.transformer_codes = fitting.LineCodes(), dict[TransformerCode, str]()
        self.rows: dict[int, Record] = {}
        """The row of each element whose own data fit, by its place among the parts."""
        self.sides: dict[int, list[tuple[int, ...]]] = {}
        self._fits: dict[object, tuple[TransformerCode, tuple[Winding, ...]] | None] = {}
        self._fit_all()

    def _fit_all(self) -> None:
        circuit, checked = self.circuit, list(self.parts)
        # A capacitor's own row has other conductors, so a control can name only all of them.
        in_pieces = {self._own(each.ct)[0] for each in circuit.capacitor_switches if each.ct}
        for place, own in (self._own(each.conductors) for each in circuit.capacitor_switches):
            in_pieces |= {place} if len(own) < len(self.parts[place].numbers) else set()
        tapped = defaultdict[int, list[int]](list)
        for place, own in (self._own(each.conductors) for each in circuit.tap_changers):
            tapped[place] += own
        for place in sorted(range(len(checked)), key=lambda at: np.abs(checked[at].admittance).max()):
            part = self.parts[place]
            if part.kind == "line":
                checked[place] = self._line(place, part)
            elif part.kind == "transformer":
                checked[place] = self._transformer(place, part, tapped[place])
            elif part.kind == "source":
                self._source(place, part)
            elif place not in in_pieces:
                checked[place] = self._shunt(place, part)
        # The reader refuses a conductor without supply, except in a matrix.
        assembly = ConductorIndex(checked, np.zeros(len(self.base_kv), bool))
        for place in assembly.element[~np.append(assembly.supplied(), True)[assembly.node]].tolist():
            self.rows.pop(place, None)
            self.sides.pop(place, None)

    def _own(self, conductors: Sequence[int]) -> tuple[int, tuple[int, ...]]:
        place = int(self.circuit.conductors.element[conductors[0]])
        return place, tuple(each - self.first[place] for each in conductors)

    def _ends(self, buses: Sequence[int]) -> Record:
        return {"from_bus": self.circuit.bus_names[buses[0]], "to_bus": self.circuit.bus_names[buses[1]]}

    def _line(self, place: int, part: TableElement) -> TableElement:
        size = len(part.numbers) // 2
        ends = [set(buses) - {EARTH} for buses in (part.buses[:size], part.buses[size:])]
        near, far, ratings = part.numbers[:size], part.numbers[size:], part.rating_a[:size]
        if any(len(end) != 1 for end in ends) or ratings != part.rating_a[size:]:
            return part
        buses = [end.pop() for end in ends]
        if self.base_kv[buses[0]] != self.base_kv[buses[1]] or min(len(set(near)), len(set(far))) < size:
            return part
        if (fit := self.line_codes.fit(part.admittance)) is None:
            return part
        self.rows[place] = self._ends(buses) | {
            "phases": nodes_text(near),
            "to_phases": nodes_text(far) if far != near else None,
            "code": f"c{fit[0] + 1}",
            "length": fit[1],
            "rating_a": _listed(ratings) if len(set(ratings)) > 1 else _finite(ratings[0]),
        }
        self.sides[place] = [tuple(range(size)), tuple(range(size, 2 * size))]
        return replace(part, paths=models.wires(size))

    def _transformer(self, place: int, given: TableElement, tapped: Sequence[int]) -> TableElement:
        part = _with_leak_put_back(given, tapped)
        buses = list(dict.fromkeys(bus for bus in part.buses if bus != EARTH))
        if len(buses) != 2:
            return given
        sides, base_kv = [int(bus == buses[1]) for bus in part.buses], [self.base_kv[bus] for bus in buses]
        key = (*part.numbers, *sides, *base_kv, part.admittance.tobytes())
        if key not in self._fits:
            self._fits[key] = fitting.fit_transformer(part.numbers, sides, part.admittance, base_kv)
        if (fit := self._fits[key]) is None:
            return given
        code, windings = fit
        ratings = [part.rating_a[part.buses.index(bus)] for bus in buses]
        built = transformer_part(part.name, code, windings, buses, ratings)
        if any(
            bus != EARTH and a != b
            for bus, a, b in zip(part.buses, part.rating_a, built.rating_a, strict=True)
        ):
            return given
        texts = [self._connection(each.pairs, bus) for each, bus in zip(windings, buses, strict=False)]
        if len(windings) == 3:
            texts[1] = nodes_text((*windings[1].nodes, windings[2].nodes[1]), "-")
        self.rows[place] = self._ends(buses) | {
            "from_connection": texts[0],
            "to_connection": texts[1],
            "code": self.transformer_codes.setdefault(code, f"t{len(self.transformer_codes) + 1}"),
            "from_rating_a": _finite(ratings[0]),
            "to_rating_a": _finite(ratings[1]),
        }
        self.sides[place] = [models.conductors_of(windings, side) for side in (0, 1)]
        return built

    def _shunt(self, place: int, part: TableElement) -> TableElement:
        bus = max(part.buses)
        fit = fitting.fit_shunt(part.numbers, part.admittance, self.base_kv[bus])
        if fit is None or np.isfinite(part.rating_a).any():
            return part
        bank, kv, kva = fit
        if set(bank.nodes) - {GROUND} != set(part.numbers) - {GROUND}:
            return part
        self.rows[place] = {
            "bus": self.circuit.bus_names[bus],
            "connection": self._connection(bank.pairs, bus),
            "kv": kv,
            "kvar": -kva.imag,
            "kw": kva.real or None,
        }
        return replace(part, paths=())

    def _source(self, place: int, part: TableElement) -> None:
        buses = set(part.buses) - {EARTH}
        if len(buses) == 1 and (
            fit := fitting.fit_source(
                part.numbers, part.admittance, part.source_volts, self.base_kv[max(buses)]
            )
        ):
            self.rows[place] = {
                "bus": self.circuit.bus_names[max(buses)],
                "phases": nodes_text(number for number in part.numbers if number in PHASES),
                "voltage_pu": fit[0],
                "angle_deg": fit[1],
                "r_matrix_ohm": _triangle(fit[2].real),
                "x_matrix_ohm": _triangle(fit[2].imag),
            }

    def elements(self) -> dict[str, list[Record]]:
        tables: dict[str, list[Record]] = defaultdict(list)
        sources = [place for place, part in enumerate(self.parts) if part.kind == "source"]
        # Both tables are read in order, and the first source must stay the first.
        odd_sources = any(place not in self.rows for place in sources)
        for place, part in enumerate(self.parts):
            if place in self.rows and not (odd_sources and part.kind == "source"):
                table = _TABLE_OF[part.kind]
                name = models.without_class(part.name, part.kind)
                tables[table].append({table[:-1]: name, **self.rows[place]})
            else:
                tables["admittances"] += self._matrix(part)
        tables["line_codes"] = [
            {
                "code": f"c{index + 1}",
                "r_matrix_ohm": _triangle(code.impedance_ohm.real),
                "x_matrix_ohm": _triangle(code.impedance_ohm.imag),
                "b_matrix_us": _triangle(code.susceptance_us) if code.susceptance_us.any() else None,
            }
            for index, code in enumerate(self.line_codes.codes)
        ]
        tables["transformer_codes"] = [
            {"code": name} | _changed(code, NAMEPLATE) for code, name in self.transformer_codes.items()
        ]
        return tables

    def _matrix(self, part: TableElement) -> list[Record]:
        conductors = zip(part.numbers, part.rating_a, part.source_volts, part.admittance, strict=True)
        return [
            {
                "element": part.name,
                "kind": part.kind,
                "bus": self.circuit.bus_names[part.bus_of(range(at, -1, -1))],
                "node": nodes_text([number]),
                "rating_a": _finite(rating_a),
                "source_volts": abs(volts) or None,
                "source_angle_deg": math.degrees(cmath.phase(volts)) if volts else None,
                "g_siemens": _listed(row.real.tolist()),
                "b_siemens": _listed(row.imag.tolist()),
            }
            for at, (number, rating_a, volts, row) in enumerate(conductors)
        ]

    def _connection(self, pairs: Sequence[Sequence[int]], bus: int) -> str:
        return models.connection_text(pairs, bus in self.has_neutral)

    def place(self, connection: Connection, bus: str = "bus", pairs: str = "connection") -> Record:
        """The two columns of these names. A pair on a conductor that is gone has no voltage to tell."""
        nodes, wired = self.circuit.nodes, [pair for pair in dict.fromkeys(connection) if pair[0] != pair[1]]
        if not wired:
            return {}
        at = int(nodes.bus[max(wired[0])])
        numbers = [[GROUND if node == EARTH else int(nodes.number[node]) for node in pair] for pair in wired]
        return {bus: self.circuit.bus_names[at], pairs: self._connection(numbers, at)}

    def _side(self, conductors: Sequence[int]) -> str:
        place, own = self._own(conductors)
        named = dict(zip(self.sides.get(place, ()), SIDES, strict=False))
        return named.get(own, _listed(each + 1 for each in own))

    def _element(self, conductors: Sequence[int], kind: str) -> str:
        part = self.parts[self._own(conductors)[0]]
        return models.without_class(part.name, kind) if part.kind == kind else part.name

    def regulator(self, changer: TapChanger) -> Record:
        return {
            "regulator": changer.name,
            "transformer": self._element(changer.conductors, "transformer"),
            "tap_side": self._side(changer.conductors),
            "sensed_side": self._side(changer.terminal) if changer.terminal != changer.conductors else None,
            "pt": self.place(changer.pt).get("connection"),
            "ct": None if self._own(changer.ct)[0] in self.rows else self._side(changer.ct),
            **_changed(changer, REGULATOR_SETTINGS),
            # Left empty, it would follow the transformer's code.
            "middle_tap": changer.middle_tap,
            **self.place(changer.remote_pt, "remote_bus", "remote_pt"),
        }

    def capacitor_control(self, switch: CapacitorSwitch) -> Record:
        whole = self._own(switch.conductors)[0] in self.rows
        return {
            "control": switch.name,
            "capacitor": self._element(switch.conductors, "shunt"),
            "conductors": None if whole else self._side(switch.conductors),
            "ct_element": self._element(switch.ct, "line") if switch.ct else None,
            "ct_side": self._side(switch.ct) if switch.ct else None,
            **self.place(switch.pt, "pt_bus", "pt"),
            **_changed(switch, CAPACITOR_SETTINGS),
        }


def _changed(record: TapChanger | CapacitorSwitch | TransformerCode, columns: dict[str, str]) -> Record:
    """The values that are not their field's default, by column."""
    defaults = {field.name: field.default for field in fields(record)}
    values = {column: getattr(record, name) for column, name in columns.items()}
    return {column: value for column, value in values.items() if value != defaults[columns[column]]}


def _with_leak_put_back(part: TableElement, tapped: Sequence[int]) -> TableElement:
    """A regulator's leak has conductors of its own, after the windings', so that no tap scales it."""
    admittance, size = part.admittance.copy(), len(part.numbers)
    nodes = list(zip(part.buses, part.numbers, strict=True))
    on_node = {nodes[conductor]: conductor for conductor in tapped}
    while tapped and size - 1 > max(tapped) and nodes[size - 1] in on_node:
        if np.flatnonzero(admittance[size - 1]).tolist() != [size - 1]:
            break
        size -= 1
        admittance[on_node[nodes[size]], on_node[nodes[size]]] += admittance[size, size]
    kept = {key: getattr(part, key)[:size] for key in ("buses", "numbers", "rating_a")}
    return replace(part, admittance=admittance[:size, :size], **kept)
