"""The forms in which commands and values may reach OpenDSS. `fields` says which names do."""


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


POSITIONAL_COMMANDS = {"enable": 1, "disable": 1, "reduce": 1, "setkvbase": 2, "open": 3, "close": 3}
"""With the number of values that each reads, by their order."""
EDITING_COMMANDS = {
    "reconductor": ("line", ("line1", "line2", "linecode", "geometry", "editstring", "nphases")),
    "remove": ("load", ("elementname", "keepload", "editstring")),
}
"""With the class whose properties its `editstring` holds, and its parameters."""

PRESENT_NAMES = {
    "pvsystem2": "pvsystem",
    "storage2": "storage",
    "invcontrol2": "invcontrol",
    "storagecontroller2": "storagecontroller",
    "pvsystem.pctpmpp": "%pmpp",
    "pvsystem.kvarlimit": "kvarmax",
    "storage.kvarlimit": "kvarmax",
}
"""Of the classes and properties that OpenDSS 9 renamed."""
IN_PLACE_OF_ZERO = {
    "transformer.xhl": 7,
    "transformer.x12": 7,
    "transformer.xht": 35,
    "transformer.xlt": 30,
    "autotrans.xhx": 7,
}
"""The reactances in percent that EPRI's OpenDSS takes for 0. This engine would take 100 times as much."""
SHAPES = _words("loadshape tshape priceshape growthshape spectrum")
"""A snapshot does without their files."""

# Properties and options, by the kind of their value. Any other is a number, a keyword or an element's name.

MAX_NODES = 50
"""OpenDSS puts the nodes of a terminal into a buffer of this size, unchecked."""
_MAX_PHASES = MAX_NODES - 1
"""One node may be a neutral."""
MAX_COUNT = {
    "phases": _MAX_PHASES,
    "nphases": _MAX_PHASES,
    "nconds": _MAX_PHASES,
    "ndc": _MAX_PHASES,
    "windings": 20,
    "shots": 100,
    "numsteps": 1000,
    "seasons": 1000,
    "numharm": 10_000,
    "npts": 10**7,
    "column": 100_000,
    "numallociterations": 1000,
}
"""OpenDSS takes memory for these at once, or loops as often."""
FILES = _words("csvfile sngfile dblfile pqcsvfile")
BUSES = _words("bus bus1 bus2 buses bush busnh busnx busx vbus")
ARRAYS = _words(
    "%mag angle c_array cuf currents derlist elementlist genlist h harm harmonic hour keeplist kvar kvars "
    "kvs kws localcontrollist localcontrolweights mask monbus monbusesvbase mult option peakcurrent pmult "
    "price pvsystemlist pvsystemweights qmult r ratings recloseintervals seasontargets "
    "seasontargetslow states storagelist storageweights t_array temp upfclist voltagebases weights x xarray "
    "xl xscarray yarray year zipv zonelist"
)
"""These may be read from a file, as in `mult=(file=day.csv column=2)`."""
