"""Bus coordinates from a file whose lines hold a bus, x and y."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from feedermarket.dno.network.feeder import Feeder
from feedermarket.errors import refuse
from feedermarket.formats.feeders.imported import Imported
from feedermarket.formats.feeders.opendss.syntax import script_lines, split_parameters, unquote
from feedermarket.formats.files.numbers import parse_number
from feedermarket.formats.files.text import read_text

Coordinates = dict[str, tuple[float, float]]
"""The x and y of each bus, by its name in lower case."""


def read_coordinates(path: Path) -> Coordinates:
    """The positions in a file. Commas or spaces separate its words, and other lines are passed over."""
    found: Coordinates = {}
    for _, line in script_lines(read_text(path)):
        found |= one_position([value for _, value in split_parameters(line)])
    return found


def one_position(words: Sequence[str]) -> Coordinates:
    """The position that a bus, x and y give, or none if they are something else."""
    x, y, *_ = [*(parse_number(unquote(word), ".") for word in words[1:3]), None, None]
    return {} if x is None or y is None else {unquote(words[0]).lower(): (x, y)}


def place_buses(feeder: Feeder, coordinates: Mapping[str, tuple[float, float]]) -> Feeder:
    """A bus that is not listed by its own name may be by an alias."""
    x, y = feeder.buses.x.copy(), feeder.buses.y.copy()
    for name, bus in [*feeder.aliases.items(), *zip(feeder.buses.name, range(feeder.size), strict=True)]:
        x[bus], y[bus] = coordinates.get(name.lower(), (x[bus], y[bus]))
    if circuit := feeder.circuit:
        before = zip(circuit.bus_names, circuit.x, circuit.y, strict=True)
        placed = np.array([coordinates.get(name.lower(), old) for name, *old in before]).T.copy()
        circuit = replace(circuit, x=placed[0], y=placed[1])
    return replace(feeder, buses=replace(feeder.buses, x=x, y=y), circuit=circuit)


def add_coordinates(imported: Imported, path: Path) -> Imported:
    coordinates = read_coordinates(path)
    if not any(name.lower() in coordinates for name in imported.feeder.buses.name):
        problem = "no line gives the position of a bus of this feeder"
        raise refuse(path, "", problem, "write a bus, x and y on each line, separated by commas")
    return replace(imported, feeder=place_buses(imported.feeder, coordinates), files=(*imported.files, path))
