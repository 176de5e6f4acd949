"""Reports: single HTML files that open offline. That of a run is made from its Result alone."""

import os

from feedermarket.report.long_run import long_page
from feedermarket.report.page import WHOLE_PAGE, write_page
from feedermarket.report.short_run import short_page
from feedermarket.results import Result
from feedermarket.results.result import nodal_prices

_MOST_SLOTS = 300
"""The most slots that a page shows one by one. More would be under two pixels each in a chart."""
_LONGEST_DAY_HOURS = 25


def write_report(result: Result, path: str | os.PathLike[str]) -> None:
    write_page(long_page(result) if is_long(result) else short_page(result, WHOLE_PAGE), path)


def is_long(result: Result) -> bool:
    """Whether a run is too large to show slot by slot. One day never is, since it makes no calendar."""
    slots = len(result.slots)
    if round(slots * result.summary["slot_hours"], 6) <= _LONGEST_DAY_HOURS:
        return False
    return slots > _MOST_SLOTS or len(nodal_prices(result)) > WHOLE_PAGE.map_rows
