"""The unit of a column, wherever the file states it."""

import re

from feedermarket.errors import InputError, refuse
from feedermarket.formats.files.numbers import is_number
from feedermarket.formats.files.table import Table
from feedermarket.formats.series.options import SeriesOptions
from feedermarket.formats.series.reading import names
from feedermarket.formats.series.reading.headings import HEADING
from feedermarket.formats.series.reading.mixed_rows import choose_rows
from feedermarket.formats.series.reading.units import Unit, find_unit, unit_in_remarks

_PLAIN_VALUES = re.compile(r"values?|wert|valor|valeur|data")
"""The name of a column that leaves it to a label to say what it holds."""
_UNIT_PAIR = re.compile(rf"\W*(?:\w+ ){{0,2}}{names.UNIT.pattern}[\s:=]+(\D{{1,20}})", re.IGNORECASE)
"""A title that is a name and a value, as in `UOM,kWh`."""


def column_unit(
    table: Table, remarks: tuple[str, ...], column: int, options: SeriesOptions
) -> tuple[Unit | None, bool]:
    """The unit, and whether it surely is this column's. One that is stated for the table may be another's."""
    if options.unit is not None and find_unit(options.unit) is None:
        fix = "set `unit` to one such as EUR/MWh, ct/kWh, kW, MWh, share, %, C or F"
        raise refuse(table.grid.file, "", f"the unit {options.unit!r} is not known", fix)
    if unit := find_unit(options.unit or table.header[column]):
        return unit, True
    if unit := _unit_beside(table, remarks, column, options.lenient):
        # Prices beside kWh would be read a thousand times too low without it.
        return unit, not options.lenient or unit.name == "kWh"
    paired = {find_unit(match[1]) for remark in remarks if (match := _UNIT_PAIR.fullmatch(remark))} - {None}
    return paired.pop() if len(paired) == 1 and not table.grid.is_json else None, False


def _unit_beside(table: Table, remarks: tuple[str, ...], column: int, lenient: bool) -> Unit | None:
    """From the rows, or else from the titles."""
    name, stated = table.header[column], _stated_in_rows(table, column, lenient)
    in_remarks = unit_in_remarks(name, remarks)
    if not stated:
        return in_remarks
    currency = table.cells("currency")[0] if "currency" in table else ""
    words = names.words(f"{name} {stated}")
    if names.AMOUNT.search(words) or not (currency or names.PRICE.search(words)):
        return find_unit(f"{name} {stated}")
    if (energy := find_unit(stated)) and energy.quantity == "energy":  # Beside a price, MWh means per MWh.
        titled = in_remarks and in_remarks.quantity == "price"
        return in_remarks if titled else find_unit(f"{currency} {name} per {energy.name}")
    return find_unit(f"{currency} {name} {stated}")


def _stated_in_rows(table: Table, column: int, lenient: bool) -> str:
    """The unit in a column of units, or in the labels of values that have no name of their own."""
    name, own = table.header[column], names.words(table.header[column])
    plain = bool(_PLAIN_VALUES.fullmatch(own))
    for index, header in enumerate(table.header):
        words = names.words(header)
        of_units = names.UNIT.search(words) and set(names.UNIT.sub("", words).split()) <= set(own.split())
        of_labels = header == HEADING or (plain and not is_number(table.rows[0][index]))
        if index == column or not (of_units or of_labels):
            continue
        # A label names its unit in brackets or after "in", where a node may be called MW or PU.
        cells = dict.fromkeys(table.cells(index))
        texts = [cell for cell in cells if cell and (of_units or re.search(r"[(\[/]| in ", cell))]
        units = {text: unit for text in texts if (unit := find_unit(f"{name} {text}"))}
        # A unit in only some of the labels or headings is part of a comment.
        throughout = of_units or all(cell in units for cell in cells if cell or header == HEADING)
        if len(set(units.values())) > 1 and (throughout or not lenient):
            row = table.cells(index).index(texts[-1])
            raise InputError(
                [table.fault(row, index, "the rows have different units", choose_rows(table, index))]
            )
        if units and throughout:
            return units.popitem()[0]
    return ""
