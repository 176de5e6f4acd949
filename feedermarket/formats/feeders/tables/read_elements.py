"""The lines, transformers, capacitors, sources and other elements of a circuit, each kind from its table."""

import cmath
import math
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from itertools import groupby
from typing import TypeVar

import numpy as np

from feedermarket.formats.feeders.arrays import base_ohm
from feedermarket.formats.feeders.tables import models
from feedermarket.formats.feeders.tables.cells import DASHES, TableReader
from feedermarket.formats.feeders.tables.folder import MATRICES, NAMEPLATE, REQUIRED_NAMEPLATE, SEQUENCES
from feedermarket.formats.feeders.tables.models import (
    GROUND,
    KINDS,
    NEUTRAL,
    PHASES,
    LineCode,
    TableElement,
    TransformerCode,
    UnreadableError,
    Winding,
    from_sequences,
    transformer_part,
)
from feedermarket.formats.feeders.tidy import SHORT_PU, made_unique, repeated
from feedermarket.formats.files.numbers import parse_number
from feedermarket.messages.arrays import Complexes, Floats

_SourceCell = tuple[TableReader, int, str]
"""The table, row and column that name an element's conductors."""

_BETWEEN_NUMBERS = re.compile(r",?[\s|/;\[\]()]+")
_MOST_CONDUCTORS = 50

_SWITCH_REACTANCE_PU = 1e-7
"""The reactance of a line or a source that is given no impedance. The balanced feeder merges its ends."""
_SINGULAR = 1e12
"""The condition number beyond which a matrix counts as having no inverse."""
_MOST_WINDING_BUSES = 3
_FITTING_CAPACITOR = (0.7, 1.4)
"""A capacitor may be rated well above its bus, but not by √3."""

_Code = TypeVar("_Code")


@dataclass
class Site:
    """The buses of a circuit's tables, and the elements that have been read so far."""

    names: tuple[str, ...]
    base_kv: Floats
    neutral: list[int]
    """The node to which a connection of one letter returns, at each bus."""
    parts: list[TableElement] = field(default_factory=list)
    origins: list[_SourceCell] = field(default_factory=list)
    transformers: dict[int, tuple[TransformerCode, tuple[Winding, ...]]] = field(default_factory=dict)
    """Each transformer's nameplate and windings, by its place among the parts."""
    connections: dict[int, str] = field(default_factory=dict)
    """Each capacitor's connection, by its place among the parts."""

    @cached_property
    def rows(self) -> dict[str, int]:
        return {name: row for row, name in enumerate(self.names)}

    def buses(self, cells: TableReader, column: str) -> list[int]:
        """The bus that each row names in a column. It is -1 where the bus is unknown, which is a fault."""
        return list(cells.rows_of(column, self.rows, "buses").tolist())

    def add(self, part: TableElement, origin: _SourceCell) -> None:
        self.parts.append(part)
        self.origins.append(origin)


class RowReader:
    """Reads one row's cells. The first that is unreadable is a fault, and ends the `with` block."""

    def __init__(self, cells: TableReader, row: int, column: str) -> None:
        self.cells, self.row, self.column = cells, row, column
        """The column that is being read."""

    def __enter__(self) -> "RowReader":
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> bool:
        if isinstance(error, UnreadableError):
            self.cells.fault(self.row, self.column, *error.args)
        return isinstance(error, UnreadableError)


def parse_list(text: str) -> list[float]:
    """Spaces separate the numbers, so a comma inside one is its decimal mark."""
    words = [word for word in _BETWEEN_NUMBERS.split(text if text.strip(DASHES) else "") if word]
    numbers = [
        math.inf if word.lower() == "inf" else parse_number(word.replace(",", "."), ".") for word in words
    ]
    if None in numbers:
        raise UnreadableError("is not a list of numbers", "write numbers with spaces between them")
    return [number for number in numbers if number is not None]


def _parse_matrix(text: str) -> Floats:
    """A symmetric matrix, row by row: its lower triangle, or all of it."""
    values = np.array(parse_list(text))
    size = math.isqrt(len(values))
    square = values.reshape(size, size) if size**2 == len(values) else None
    if not np.isfinite(values).all() or size > _MOST_CONDUCTORS:
        raise UnreadableError("is not a matrix of a line", "write finite numbers, for at most 50 conductors")
    if square is not None and np.array_equal(square, square.T):
        return square
    size = math.isqrt(2 * len(values))
    if size * (size + 1) != 2 * len(values):
        fix = "write its lower triangle row by row, as in 0.35 / 0.16 0.34 / 0.16 0.15 0.34"
        raise UnreadableError("is not a symmetric matrix", fix)
    lower = np.zeros((size, size))
    lower[np.tril_indices(size)] = values
    return lower + np.tril(lower, -1).T


@dataclass(frozen=True)
class _Impedance:
    """A row's impedance in ohms and susceptance in µS, as matrices or by sequence but never both."""

    matrices: tuple[Complexes, Floats] | None
    sequences: tuple[complex, complex, float, float] | None
    """The positive and zero sequence of the impedance, then of the susceptance."""

    def code(self, size: int, has_neutral: bool) -> LineCode:
        if self.matrices:
            if len(self.matrices[0]) != size:
                problem = f"are {size} conductors, but the impedance matrix is for {len(self.matrices[0])}"
                raise UnreadableError(problem, "give a matrix with one row for each conductor")
            return LineCode(*self.matrices)
        assert self.sequences
        positive, zero, b_positive, b_zero = self.sequences
        if has_neutral and zero != positive:
            problem = "has a neutral, which a zero-sequence impedance already includes"
            raise UnreadableError(problem, "leave out the n, or give r_matrix_ohm and x_matrix_ohm")
        return LineCode(from_sequences(positive, zero, size), from_sequences(b_positive, b_zero, size).real)


def _read_impedances(cells: TableReader, may_be_empty: bool = False) -> list[_Impedance | None]:
    """Each row's impedance, or None where it has a fault. An empty row is no impedance at all."""
    by_matrix, by_sequence = cells.filled(*MATRICES), cells.filled(*SEQUENCES)
    cells.complain(by_matrix & by_sequence, "r1_ohm", "stands beside a matrix", "give sequences or matrices")
    for kind, columns in (
        (~by_matrix & (by_sequence | (not may_be_empty)), SEQUENCES),
        (by_matrix, MATRICES),
    ):
        for column in columns[:2]:
            fix = "give r1_ohm and x1_ohm, or r_matrix_ohm and x_matrix_ohm, or name a code"
            cells.complain(kind & ~cells.filled(column), column, "leaves the impedance unknown", fix)
    r1, x1, b1 = (cells.numbers(column, 0) for column in ("r1_ohm", "x1_ohm", "b1_us"))
    r0, x0, b0 = (
        np.where(cells.filled(column), cells.numbers(column, 0), positive)
        for column, positive in (("r0_ohm", r1), ("x0_ohm", x1), ("b0_us", b1))
    )
    found: list[_Impedance | None] = [
        _Impedance(None, each) for each in zip(r1 + 1j * x1, r0 + 1j * x0, b1, b0, strict=True)
    ]
    texts = [cells.texts(column) for column in MATRICES]
    for row in np.flatnonzero(by_matrix).tolist():
        found[row] = _from_matrices(cells, row, [each[row] for each in texts])
    return found


def _from_matrices(cells: TableReader, row: int, texts: list[str]) -> _Impedance | None:
    matrices: list[Floats] = []
    for column, text in zip(MATRICES, texts, strict=True):
        try:
            if not text.strip(DASHES) and column != "b_matrix_us":
                return None
            matrices.append(_parse_matrix(text) if text.strip(DASHES) else 0 * matrices[0])
            if matrices[-1].shape != matrices[0].shape:
                raise UnreadableError("differs in size from r_matrix_ohm", "give one row for each conductor")
        except UnreadableError as error:
            cells.fault(row, column, *error.args)
            return None
    return _Impedance((matrices[0] + 1j * matrices[1], matrices[2]), None)


def _codes(
    cells: TableReader,
    codes: TableReader | None,
    columns: Iterable[str],
    read: Callable[[TableReader], Sequence[_Code | None]],
) -> tuple[list[_Code | None], list[int]]:
    """The codes, followed by the rows' own values, and the place in that list of each row's."""
    named, names = cells.filled("code"), codes.texts("code") if codes else []
    cells.complain(
        named & cells.filled(*columns), "code", "stands beside values of the row's own", "keep one of the two"
    )
    if codes:
        codes.complain(repeated(names), "code", "is listed twice", "give each code one row")
    place = len(names) + np.cumsum(~named) - 1
    place[named] = cells.only(named).rows_of("code", {name: at for at, name in enumerate(names)}, "codes")
    own = () if named.all() else read(cells.only(~named))
    return [*(read(codes) if codes else ()), *own, None], place.tolist()


def _ends(cells: TableReader, site: Site, column: str) -> Iterator[tuple[int, str, int, int]]:
    """Each sound row's number, name and two buses."""
    start, end = site.buses(cells, "from_bus"), site.buses(cells, "to_bus")
    loops = np.equal(start, end) & np.greater_equal(start, 0)
    cells.complain(loops, "to_bus", "is also the from_bus", "correct one end, or remove the row")
    defaults = [f"{a}-{b}" for a, b in zip(cells.texts("from_bus"), cells.texts("to_bus"), strict=True)]
    # Single-phase units between the same buses are common, so default names get a number.
    names = cells.names(column, defaults if cells.filled(column).all() else made_unique(defaults))
    names = [models.with_class(name, column) for name in names]
    rows = zip(range(len(names)), names, start, end, strict=True)
    return (each for each in rows if each[2] != each[3] and min(each[2:]) >= 0)


@lru_cache(maxsize=256)
def _ratings(text: str, conductors: int) -> tuple[float, ...]:
    """Each conductor's rating in amperes, from one number for all or one for each. Empty and 0 are none."""
    values = [value or math.inf for value in parse_list(text)] or [math.inf]
    if len(values) not in (1, conductors) or min(values) < 0:
        raise UnreadableError("is not a rating", "give amperes: one number, or one for each conductor")
    return tuple(values * (conductors // len(values)))


def _conductors(text: str) -> tuple[int, ...]:
    nodes = models.parse_nodes(text)
    if len(set(nodes)) < len(nodes):
        raise UnreadableError("names a conductor twice", "write each letter once")
    return nodes


def _switch(size: int, base_kv: float) -> LineCode:
    ohm = 1j * _SWITCH_REACTANCE_PU * float(base_ohm(np.array(base_kv)))
    return LineCode(ohm * np.eye(size, dtype=complex), np.zeros((size, size)))


def _invertible(code: LineCode, base_kv: float) -> LineCode:
    if not code.impedance_ohm.any():
        return LineCode(_switch(len(code.impedance_ohm), base_kv).impedance_ohm, code.susceptance_us)
    if np.linalg.cond(code.impedance_ohm) > _SINGULAR:
        raise UnreadableError("has an impedance matrix with no inverse", "give every conductor an impedance")
    return code


def read_lines(cells: TableReader, codes: TableReader | None, site: Site) -> None:
    impedances, place = _codes(cells, codes, (*SEQUENCES, *MATRICES), _read_impedances)
    phases, to_phases, ratings = (cells.texts(column) for column in ("phases", "to_phases", "rating_a"))
    code_ratings = dict(enumerate(_checked_ratings(codes))) if codes else {}
    length, base_kv = cells.positive("length", 1).tolist(), site.base_kv.tolist()
    made: dict[tuple[int, tuple[int, ...], float], LineCode] = {}
    for row, name, start, end in _ends(cells, site, "line"):
        with RowReader(cells, row, "to_bus") as at:
            if not math.isclose(base_kv[start], base_kv[end], rel_tol=1e-6):
                problem = f"is at {base_kv[end]:g} kV, and the from_bus at {base_kv[start]:g}"
                raise UnreadableError(problem, "correct a base_kv, or list the branch in transformers.csv")
            at.column = "phases"
            near = _conductors(phases[row])
            size, key = len(near), (place[row], near, base_kv[end])
            if key not in made and (impedance := impedances[place[row]]):
                made[key] = _invertible(impedance.code(size, NEUTRAL in near), base_kv[end])
            at.column = "to_phases"
            far = _conductors(to_phases[row]) if to_phases[row] else near
            if len(far) != size:
                raise UnreadableError(f"are not {size} conductors", "name one for each of the line's phases")
            at.column = "rating_a"
            rating = _ratings(ratings[row] or code_ratings.get(place[row], ""), size)
            for bus, nodes in ((start, near), (end, far)):
                site.neutral[bus] = NEUTRAL if NEUTRAL in nodes else site.neutral[bus]
            if key in made:
                buses, admittance = [start] * size + [end] * size, made[key].admittance(length[row])
                if np.abs(admittance).max() * float(base_ohm(site.base_kv[end])) > 1 / SHORT_PU:
                    admittance = _switch(size, base_kv[end]).admittance(1)
                part = TableElement(
                    name, "line", buses, near + far, admittance, rating * 2, (), models.wires(size)
                )
                site.add(part, (cells, row, "phases"))


def _checked_ratings(codes: TableReader) -> list[str]:
    texts = codes.texts("rating_a")
    for row, text in enumerate(texts):
        texts[row] = ""
        with RowReader(codes, row, "rating_a"):
            _ratings(text, len(parse_list(text)) or 1)
            texts[row] = text
    return texts


def _nameplates(cells: TableReader) -> list[TransformerCode | None]:
    missing = np.zeros(len(cells.table), bool)
    for column in REQUIRED_NAMEPLATE:
        empty = ~cells.filled(column)
        cells.complain(empty, column, "leaves the transformer unknown", f"give {column}, or name a code")
        missing |= empty
    values = {column: cells.positive(column, 1) for column in ("from_kv", "to_kv", "kva", "tap")}
    for column in ("r_percent", "x_percent", "no_load_loss_percent", "magnetising_percent"):
        values[column] = cells.numbers(column, 0)
    values["leak_ppm"] = cells.numbers("leak_ppm", TransformerCode.leak_ppm)
    ideal = ~missing & (values["r_percent"] == 0) & (values["x_percent"] == 0)
    cells.complain(ideal, "x_percent", "leaves no impedance", "give some, such as 0.01 for a regulator")
    cells.complain(np.abs(values["tap"] - 1) > 0.5, "tap", "is far from 1", "give a ratio, such as 1.025")
    halves = [cells.numbers(column, np.nan).tolist() for column in ("half_r_percent", "half_x_percent")]
    return [
        None
        if missing[row] or ideal[row]
        else TransformerCode(
            **{NAMEPLATE[column]: float(each[row]) for column, each in values.items()},
            half_r_percent=None if math.isnan(half_r) else half_r,
            half_x_percent=None if math.isnan(half_x) else half_x,
        )
        for row, (half_r, half_x) in enumerate(zip(*halves, strict=True))
    ]


def _windings(
    at: RowReader, texts: Sequence[str], neutrals: Sequence[int], steps_down: bool
) -> tuple[Winding, ...]:
    at.column = "from_connection"
    sides = [models.parse_connection(texts[0], neutrals[0])]
    at.column = "to_connection"
    if tapped := models.parse_centre_tap(texts[1], neutrals[1]):
        if len(sides[0]) != 1:
            raise UnreadableError("needs a single-phase primary", "write from_connection as a, or as ab")
        return models.winding(sides[0]), *models.halves(tapped)
    sides.append(models.parse_connection(texts[1], neutrals[1]))
    if len(sides[0]) != len(sides[1]):
        problem = f"has {len(sides[1])} windings, and the from_connection {len(sides[0])}"
        raise UnreadableError(problem, "give both sides the same number")
    # By ANSI C57.12, the low side lags by 30 degrees, whichever side the delta is on.
    high = 0 if steps_down else 1
    if models.is_delta_word(texts[high]) and models.is_starred(sides[1 - high]):
        sides[high] = models.parse_connection("ac+ba+cb", GROUND)
    return models.winding(sides[0]), models.winding(sides[1])


def read_transformers(cells: TableReader, codes: TableReader | None, site: Site) -> None:
    nameplates, place = _codes(cells, codes, NAMEPLATE, _nameplates)
    texts = list(zip(cells.texts("from_connection"), cells.texts("to_connection"), strict=True))
    amperes = {side: cells.numbers(f"{side}_rating_a", np.nan, infinite=True) for side in ("from", "to")}
    rating_kva, coded = cells.numbers("rating_kva", np.nan, infinite=True), cells.filled("code")
    for column, values in (
        ("from_rating_a", amperes["from"]),
        ("to_rating_a", amperes["to"]),
        ("rating_kva", rating_kva),
    ):
        cells.complain(values < 0, column, "is negative", "give a rating, or leave it empty for none")
        values[~(values > 0)] = math.inf
    for row, name, *buses in _ends(cells, site, "transformer"):
        if (code := nameplates[place[row]]) is None:
            continue
        with RowReader(cells, row, "") as at:
            windings = _windings(
                at, texts[row], [site.neutral[bus] for bus in buses], code.from_kv >= code.to_kv
            )
            base_kv = [site.base_kv[bus] for bus in buses]
            nominal = models.nominal_kvs(windings, base_kv)
            for side, column in enumerate(("from_kv", "to_kv")):
                at.column = "code" if coded[row] else column
                _check_kv(getattr(code, NAMEPLATE[column]), nominal[side], column, base_kv[side])
            at.column = "code" if coded[row] else "x_percent"
            limits = [amperes["from"][row], amperes["to"][row]]
            for side, rated_a in enumerate(models.line_amperes(code, windings, rating_kva[row])):
                limits[side] = min(limits[side], rated_a)
            try:
                part = transformer_part(name, code, windings, buses, limits)
            except np.linalg.LinAlgError:
                raise UnreadableError("leaves a winding no impedance", "correct half_x_percent") from None
            site.transformers[len(site.parts)] = code, windings
            site.add(part, (cells, row, "from_connection"))


def _check_kv(kv: float, nominal_kv: float, column: str, base_kv: float) -> None:
    if not models.fits(kv, nominal_kv):
        raise UnreadableError(
            f"does not fit the bus: so connected, its base_kv of {base_kv:g} gives {nominal_kv:.4g} kV",
            f"give {column} line to line for several phases, and across the winding for one; "
            f"or set that base_kv to {base_kv * kv / nominal_kv:.4g}, which is √3 times phase to neutral",
        )


def read_capacitors(cells: TableReader, site: Site) -> None:
    names, connections = cells.names("capacitor"), cells.texts("connection", "wye")
    drawn_kva, kvs = cells.numbers("kw", 0) - 1j * cells.numbers("kvar"), cells.positive("kv", np.nan)
    for row, bus in enumerate(site.buses(cells, "bus")):
        with RowReader(cells, row, "connection") as at:
            bank = models.winding(models.parse_connection(connections[row], site.neutral[bus]))
            kv = nominal_kv = bank.nominal_kv(site.base_kv[bus])
            if bus >= 0 and not math.isnan(kvs[row]):
                at.column, kv = "kv", kvs[row]
                if not _FITTING_CAPACITOR[0] < kv / nominal_kv < _FITTING_CAPACITOR[1]:
                    fix = (
                        "give it line to line for several phases and across the unit for one, or leave it out"
                    )
                    raise UnreadableError(f"is far from the {nominal_kv:.4g} kV that the bus gives", fix)
            admittance = models.shunt_admittance(bank, kv, drawn_kva[row])
            part = TableElement(
                models.with_class(names[row], "shunt"),
                "shunt",
                [bus] * len(bank.nodes),
                bank.nodes,
                admittance,
                paths=(),
            )
            site.connections[len(site.parts)] = connections[row]
            site.add(part, (cells, row, "connection"))


def read_earthing(cells: TableReader, ohm: Floats, site: Site) -> None:
    for bus in np.flatnonzero(ohm > 0).tolist():
        admittance = np.array([[1, -1], [-1, 1]], complex) / ohm[bus]
        part = TableElement(
            f"reactor.earthing {site.names[bus]}",
            "shunt",
            [bus, bus],
            (NEUTRAL, GROUND),
            admittance,
            paths=(),
        )
        site.add(part, (cells, bus, "earthing_ohm"))


def read_sources(cells: TableReader, site: Site) -> None:
    names = cells.names("source", made_unique(["source"] * len(cells.table)))
    phases = cells.texts("phases", "abc")
    voltage_pu, angle_deg = cells.numbers("voltage_pu", 1), cells.numbers("angle_deg", 0)
    cells.complain(np.abs(voltage_pu - 1) > 0.5, "voltage_pu", "is far from 1", "give it per unit")
    impedances = _read_impedances(cells, may_be_empty=True)
    for row, (bus, impedance) in enumerate(zip(site.buses(cells, "bus"), impedances, strict=True)):
        with RowReader(cells, row, "phases"):
            nodes, base_kv = _conductors(phases[row]), site.base_kv[bus]
            if not set(nodes) <= set(PHASES):
                fix = "write phases only: the star point is earthed, and earthing_ohm joins a neutral to it"
                raise UnreadableError("is not among a, b and c", fix)
            if impedance:
                admittance = _invertible(impedance.code(len(nodes), False), base_kv).admittance(1.0)
                volts = [
                    *models.source_volts(voltage_pu[row], angle_deg[row], base_kv, nodes),
                    *[0] * len(nodes),
                ]
                numbers = (*nodes, *[GROUND] * len(nodes))
                part = TableElement(
                    models.with_class(names[row], "source"),
                    "source",
                    [bus] * len(numbers),
                    numbers,
                    admittance,
                    (),
                    volts,
                )
                site.add(part, (cells, row, "phases"))


def read_admittances(cells: TableReader, site: Site) -> None:
    """Any other element: a row for each conductor, with its row of the primitive admittance matrix."""
    names, nodes, buses = cells.texts("element"), cells.texts("node"), site.buses(cells, "bus")
    kinds = [kind.lower() for kind in cells.texts("kind")]
    cells.complain(~np.isin(kinds, KINDS), "kind", "is no kind of element", f"write {', '.join(KINDS)}")
    ratings = cells.numbers("rating_a", np.nan, infinite=True)
    cells.complain(ratings < 0, "rating_a", "is negative", "give a rating, or leave it empty for none")
    ratings[~(ratings > 0)] = math.inf
    angles = np.radians(cells.numbers("source_angle_deg", 0))
    volts = list(map(cmath.rect, cells.numbers("source_volts", 0), angles))
    texts = {column: cells.texts(column) for column in ("g_siemens", "b_siemens")}
    for name, group in groupby(range(len(names)), names.__getitem__):
        rows, numbers = list(group), list[int]()
        own, matrix = slice(rows[0], rows[-1] + 1), list[list[float]]()
        with RowReader(cells, rows[0], "bus") as at:
            if len(set(buses[own])) > _MOST_WINDING_BUSES:
                raise UnreadableError("begins an element of more than 3 buses", "split it into several")
            for at.row in rows:
                at.column = "node"
                numbers += models.parse_nodes(nodes[at.row])
                if len(numbers) != at.row - rows[0] + 1:
                    raise UnreadableError("is more than one node", "give each conductor a row")
                for at.column, column_texts in texts.items():
                    matrix.append(parse_list(column_texts[at.row]))
                    if len(matrix[-1]) != len(rows) or not np.isfinite(matrix[-1]).all():
                        fix = "write one for each of the element's rows, which must follow each other"
                        raise UnreadableError(f"is not {len(rows)} finite numbers", fix)
            admittance = np.array(matrix[::2]) + 1j * np.array(matrix[1::2])
            part = TableElement(
                models.with_class(name, kinds[rows[0]]),
                kinds[rows[0]],
                buses[own],
                numbers,
                admittance,
                ratings[own].tolist(),
                volts[own],
            )
            site.add(part, (cells, rows[0], "node"))
