"""Big tables as arrays with a row for each slot. They hold the same things in each, in the same order."""

from typing import TYPE_CHECKING

import numpy as np

from feedermarket.messages.arrays import Floats
from feedermarket.results.result import Result

if TYPE_CHECKING:
    from pandas import DataFrame, Series


def by_slot(result: Result, column: "Series") -> Floats:
    """A view, since a year's column is too large to copy or group."""
    return column.to_numpy().reshape(len(result.slots), -1)


def first_slot(result: Result, table: "DataFrame") -> "DataFrame":
    """The rows that name the columns of `by_slot`."""
    return table.iloc[: len(table) // len(result.slots)]


def delivered_kw(result: Result, kind: str) -> Floats:
    """By all agents of a kind, in each slot."""
    chosen = (first_slot(result, result.dispatch).kind == kind).to_numpy()
    return np.sum(by_slot(result, result.dispatch.delivered_p_kw), axis=1, where=chosen)
