"""The page of a run that is too long to show slot by slot."""

from dataclasses import replace

from feedermarket.report.long_run.calendar import Calendar
from feedermarket.report.long_run.durations import duration_curves
from feedermarket.report.long_run.excerpt import excerpt
from feedermarket.report.long_run.heat_maps import heat_maps
from feedermarket.report.long_run.measures import measure
from feedermarket.report.long_run.stress import MOST_DAYS, by_day, choose_days, stressed_days
from feedermarket.report.long_run.totals import accounts, totals
from feedermarket.report.page import Page
from feedermarket.report.run import headlines, short_page
from feedermarket.report.run.room import WHOLE_PAGE, Room
from feedermarket.results import Result
from feedermarket.results.alerts import alerts
from feedermarket.results.by_phase import nodal_prices

_FEWEST_DAYS = 3


def long_page(result: Result) -> Page:
    calendar, measures = Calendar.of(result), measure(result)
    days = by_day(measures, calendar)
    fitting = WHOLE_PAGE.map_rows * len(days) // len(nodal_prices(result))
    chosen = choose_days(days, min(max(fitting, _FEWEST_DAYS), MOST_DAYS), calendar)
    room = WHOLE_PAGE.shared(len(chosen))
    return Page(
        kind="Market report",
        title=result.summary["name"],
        subtitle=f"{calendar.span} · {headlines.subtitle(result)}",
        status=result.status,
        figures=headlines.figures(result, calendar.moment),
        alerts=alerts(result, calendar.slots_named),
        sections=[
            heat_maps(measures, calendar, list(chosen)),
            duration_curves(result, measures),
            totals(result, measures, calendar),
            accounts(result, calendar),
            stressed_days(days, chosen, calendar),
        ],
        days=[
            _day_page(excerpt(result, calendar, day), room, calendar.names[day], why)
            for day, why in chosen.items()
        ],
        scenario_yaml=result.scenario_yaml,
        versions=result.summary["versions"],
    )


def _day_page(day: Result, room: Room, name: str, why: str) -> Page:
    page = short_page(day, room)
    # Notes are about the whole run, and stand at its top.
    return replace(
        page, title=name, subtitle=why, alerts=[each for each in page.alerts if each.level != "note"]
    )
