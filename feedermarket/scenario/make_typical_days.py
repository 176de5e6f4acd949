"""Computes the bundled tables of wind, PV and prices from a year of hourly German data.

python -m feedermarket.scenario.make_typical_days WIND_AND_SOLAR.csv PRICES.csv
"""

from pathlib import Path

import pandas as pd
import typer
from scipy.special import ndtri

from feedermarket.formats.series.slots import SEASONS
from feedermarket.scenario.typical_days import PERCENTILES, PRICE_TABLE, QUANTILE_TABLE

_CREDIT = (
    "Bundesnetzagentur | SMARD.de (CC BY 4.0). Made by python -m feedermarket.scenario.make_typical_days"
)
_COLUMNS = {"pv": "solar_per_capacity", "wind": "wind_per_capacity"}
_DARK_SHARE = 0.002
"""PV below this share of capacity is metering noise, which would open a band at night."""


def _on_german_clock(path: Path) -> pd.DataFrame:
    table = pd.read_csv(path)
    time = pd.to_datetime(table["time"]).dt.tz_convert("Europe/Berlin").dt
    return table.assign(hour=time.hour, season=[SEASONS[month % 12 // 3] for month in time.month])


def quantile_table(path: Path) -> str:
    year = _on_german_clock(path)
    year[_COLUMNS["pv"]] = year[_COLUMNS["pv"]].where(year[_COLUMNS["pv"]] >= _DARK_SHARE, 0.0)
    parts = {}
    for kind, column in _COLUMNS.items():
        for season in SEASONS:
            by_hour = year[year["season"] == season].groupby("hour")[column]
            part = pd.DataFrame({f"p{level}": by_hour.quantile(level / 100) for level in PERCENTILES})
            score = ndtri((by_hour.rank() - 0.5) / by_hour.transform("size"))
            score = score.reindex(year.index).where(year[column] > 0)  # Ties at night rank nothing.
            parts[kind, season] = part.assign(correlation=score.corr(score.shift()))
    title = (
        f"# Shares of capacity by local hour: quantiles of German onshore wind and PV in 2024. {_CREDIT}\n"
    )
    return title + pd.concat(parts, names=["kind", "season"]).to_csv(float_format="%.4f", lineterminator="\n")


def price_table(path: Path) -> str:
    year = _on_german_clock(path)
    medians = year.pivot_table("price_eur_per_mwh", "hour", "season", aggfunc="median")[list(SEASONS)]
    medians.insert(0, "year", year.groupby("hour")["price_eur_per_mwh"].median())
    title = f"# EUR per MWh by local hour: medians of German day-ahead prices in 2024. {_CREDIT}\n"
    return title + medians.round(1).to_csv(lineterminator="\n")


def main(wind_and_solar: Path, prices: Path) -> None:
    QUANTILE_TABLE.write_text(quantile_table(wind_and_solar), encoding="utf-8")
    PRICE_TABLE.write_text(price_table(prices), encoding="utf-8")


if __name__ == "__main__":
    typer.run(main)
