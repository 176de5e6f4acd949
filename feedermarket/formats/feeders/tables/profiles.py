"""The tables of a feeder's profiles, and of the loads that follow them."""

from collections import defaultdict
from collections.abc import Container, Iterator
from datetime import datetime

import numpy as np

from feedermarket.dno.network.feeder import Feeder, Following, Profile, ProfiledLoad
from feedermarket.formats.feeders.tables.cells import TableReader
from feedermarket.messages.arrays import Floats
from feedermarket.messages.units import MINUTES_A_DAY


def read_profiles(cells: TableReader) -> tuple[Profile, ...]:
    """The rows may be in any order."""
    minutes, of_kw, starts = cells.numbers("minute"), cells.numbers("of_kw"), cells.texts("start")
    of_kvar, rows_of = cells.numbers("of_kvar", np.nan), defaultdict[str, list[int]](list)
    for row, name in enumerate(cells.texts("profile")):
        rows_of[name].append(row)
    profiles = []
    for name, own in rows_of.items():
        rows = np.array(own)[np.argsort(minutes[own], kind="stable")]
        step = float(minutes[rows[1]]) if len(rows) > 1 else MINUTES_A_DAY
        uneven = ~np.isclose(minutes[rows], step * np.arange(len(rows)), rtol=1e-9) | (step <= 0)
        for row in rows[uneven][:1].tolist():
            cells.fault(row, "minute", "breaks the profile's steps", "count evenly from 0, as in 0, 15, 30")
        reactive = np.where(np.isnan(of_kvar[rows]), of_kw[rows], of_kvar[rows])
        start = _start(cells, {starts[row]: row for row in own if starts[row]})
        profiles.append(
            Profile(name, step, of_kw[rows], None if np.isnan(of_kvar[rows]).all() else reactive, start)
        )
    return tuple(profiles)


def _start(cells: TableReader, row_of: dict[str, int]) -> str:
    moments = set()
    for text, row in row_of.items():
        try:
            moments.add(datetime.fromisoformat(text).replace(tzinfo=None).isoformat(timespec="minutes"))
        except ValueError:
            cells.fault(
                row, "start", "is not a date in the order of ISO 8601", "write it as 2016-01-31T00:00"
            )
        if len(moments) > 1:
            cells.fault(row, "start", "is a second start of this profile", "state it in one row")
    return min(moments, default="")


def read_following(
    cells: TableReader, known: Container[str], kw: Floats, kvar: Floats
) -> list[Following | None]:
    """`kw` and `kvar` hold where a row does not say what a profile's 1 stands for."""
    names = cells.texts("profile")
    unknown = np.array([bool(name) and name not in known for name in names], bool)
    cells.complain(
        unknown,
        "profile",
        "is not among the profiles",
        "add its rows to profiles.csv, beside balanced tables",
    )
    given = [cells.numbers(column, np.nan) for column in ("profile_kw", "profile_kvar")]
    bases = np.where(np.isnan(given), [kw, kvar], given).T.tolist()
    return [Following(name, *base) if name else None for name, base in zip(names, bases, strict=True)]


def read_profiled_loads(
    cells: TableReader, bus_rows: dict[str, int], known: Container[str]
) -> tuple[ProfiledLoad, ...]:
    kw, kvar = cells.numbers("load_kw"), cells.numbers("load_kvar", 0)
    nodes = [text.split() for text in cells.texts("nodes")]
    odd = np.array([len(each) % 2 for each in nodes], bool)
    cells.complain(odd, "nodes", "is not a list of pairs", "write two nodes for each, as in 650.1 650.0")
    cells.complain(~cells.filled("profile"), "profile", "names no profile", "name one, or remove the row")
    columns = (
        cells.names("load"),
        cells.rows_of("bus", bus_rows, "buses").tolist(),
        kw.tolist(),
        kvar.tolist(),
    )
    rows = zip(*columns, read_following(cells, known, kw, kvar), nodes, strict=True)
    return tuple(
        ProfiledLoad(name, bus, load_kw, load_kvar, follows, tuple(zip(ends[::2], ends[1::2], strict=False)))
        for name, bus, load_kw, load_kvar, follows, ends in rows
        if follows
    )


def profile_rows(feeder: Feeder) -> Iterator[tuple[object, ...]]:
    for one in feeder.profiles:
        of_kvar = [None] * len(one.of_kw) if one.of_kvar is None else one.of_kvar.tolist()
        for at, values in enumerate(zip(one.of_kw.tolist(), of_kvar, strict=True)):
            yield one.name, None if at else one.start, at * one.step_minutes, *values


def profiled_load_rows(feeder: Feeder) -> Iterator[tuple[object, ...]]:
    for one in feeder.profiled_loads:
        follows, nodes = one.follows, " ".join(node for pair in one.pairs for node in pair)
        bus = feeder.buses.name[one.bus]
        yield one.name, bus, one.load_kw, one.load_kvar, follows.profile, follows.kw, follows.kvar, nodes
