"""Numbers, counts, times and lists of slots, as they read in a sentence."""

import math
from collections.abc import Iterable
from typing import TYPE_CHECKING, Protocol

if TYPE_CHECKING:
    from pandas import DataFrame, Series

_LONGEST_LIST = 50
"""The most characters in a list of slots. Any slots of an hourly day fit."""


class SlotNaming(Protocol):
    """Puts slots into words. `sizes` has an amount for each of them, so that the worst can be named too."""

    def __call__(self, slots: Iterable[int], sizes: "Series | None" = None) -> str: ...


def number(value: float, digits: int = 3) -> str:
    """A number as text, with at least `digits` significant digits and every digit before the point."""
    if not math.isfinite(value):
        return "–"
    if value == 0:
        return "0"
    places = digits - 1 - math.floor(math.log10(abs(value)))
    return f"{value:.1e}" if places > digits + 2 else f"{value:,.{max(places, 0)}f}"


def counted(count: int, noun: str, plural: str = "") -> str:
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"


def moment(timestamp: str, time_label: str) -> str:
    """A slot's start, with its date if the run has one."""
    return f"{timestamp[:10]} {timestamp[11:16]}" if timestamp else time_label


def slots_named(slots: Iterable[int], dated_by: "DataFrame | None" = None) -> str:
    """Slots as text, such as "slots 0, 4-7". A table of slots that spans several dates adds those."""
    runs: list[list[int]] = []
    for slot in (distinct := sorted(set(slots))):
        if runs and runs[-1][-1] == slot - 1:
            runs[-1].append(slot)
        else:
            runs.append([slot])
    spans, left = list[str](), len(distinct)
    for run in runs:
        span = f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0])
        if len(", ".join([*spans, span])) > _LONGEST_LIST:
            break
        spans.append(span)
        left -= len(run)
    text = f"{'slot' if len(distinct) == 1 else 'slots'} {', '.join(spans)}"
    if left:
        text += f" and {left:,} more"
    if dated_by is not None and distinct:
        stamps = dated_by.timestamp  # By label, since one day of a long run keeps its slots' numbers.
        start, end = stamps.iloc[0][:10], stamps.iloc[-1][:10]
        first, last = stamps.loc[distinct[0]][:10], stamps.loc[distinct[-1]][:10]
        if start != end:
            text += f" ({first})" if first == last else f" ({first} to {last})"
    return text


def listing(dated_by: "DataFrame") -> SlotNaming:
    """Names slots by their numbers, with the dates of a run's table of slots."""
    return lambda slots, sizes=None: slots_named(slots, dated_by)
