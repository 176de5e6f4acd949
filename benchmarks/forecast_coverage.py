"""How often the 10-90% band of a rolling forecast holds the actual output, beside the season's fixed band.

    python -m benchmarks.forecast_coverage history FILE COLUMN    each day, fitted on the file's other days
    python -m benchmarks.forecast_coverage bundled wind           the bundled weather, over seeds and seasons
    python -m benchmarks.forecast_coverage bundled wind --file FILE --column COLUMN --timezone Europe/Berlin

The last gives the bundled forecast a file's output in place of its own. Only slots in which the season's band
passes 0.2% of capacity are counted. The width, and the bias of the expected output, are shares of capacity.
"""

from dataclasses import replace
from pathlib import Path

import typer

from feedermarket.formats.series.options import SeriesOptions
from feedermarket.formats.series.slots import SEASONS
from feedermarket.formats.series.uses import Weather
from feedermarket.scenario.typical_days import RenewableKind, bundled_weather
from tests.helpers.forecasts import day_clock, days_of, report

app = typer.Typer(help=__doc__, add_completion=False)


@app.command()
def history(
    file: Path, column: str, slot_minutes: int = 60, timezone: str | None = None, every: int = 1
) -> None:
    options = SeriesOptions(column, timezone=timezone)
    report(weather for _, weather in days_of(file, options, day_clock(slot_minutes), every))


@app.command()
def bundled(
    kind: RenewableKind,
    slot_minutes: int = 60,
    seeds: int = 200,
    file: Path | None = None,
    column: str | None = None,
    timezone: str | None = None,
) -> None:
    clock = day_clock(slot_minutes)
    if file is None:
        report(
            bundled_weather(kind, season, clock, (seed, index))
            for index, season in enumerate(SEASONS)
            for seed in range(seeds)
        )
        return
    models = [bundled_weather(kind, season, clock, (0,)) for season in SEASONS]
    days = days_of(file, SeriesOptions(column, timezone=timezone), clock, 1)
    report(with_output_of(real, models[date.month % 12 // 3]) for date, real in days if real.periods)


def with_output_of(real: Weather, model: Weather) -> Weather:
    assert real.periods and model.periods
    outputs = real.periods.outputs[-len(model.periods.outputs) :]
    return replace(model, actual=real.actual, periods=replace(model.periods, outputs=outputs))


if __name__ == "__main__":
    app()
