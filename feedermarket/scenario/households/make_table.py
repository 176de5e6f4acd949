"""Computes the bundled appliance catalogue from sourced figures and hourly shares.

python -m feedermarket.scenario.households.make_table APPLIANCE_FACTS.csv START_HOUR_SHARES.csv
"""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import typer

from feedermarket.messages.arrays import Floats
from feedermarket.messages.units import HOURS_A_DAY
from feedermarket.scenario.households.catalogue import APPLIANCE_TABLE, COLUMNS

_TITLE = (
    "# Figures after OpenStudio-HPXML and ResStock (NREL) and CREST and ElaadNL; see NOTICE.md."
    " Windows and bounds and values are assumed."
    " Made by python -m feedermarket.scenario.households.make_table\n"
)

# No survey gives these. docs/reference/households.md has the reasons for them.
_STARTED = {  # window_hours, energy_share, value_per_mwh
    "ev": ((8, 14), (0.7, 1.05), 200),
    "dishwasher": ((3, 10), (0.9, 1.0), 300),
    "clothes_washer": ((2, 8), (0.9, 1.0), 300),
    "clothes_dryer": ((2, 8), (0.7, 1.05), 200),
    "water_heater": ((4, 8), (0.8, 1.05), 200),
    "pool_pump": ((8, 14), (0.6, 1.1), 130),
    "range_oven": ((1, 2), (0.8, 1.05), 400),
    "tv": ((5, 7), (0.6, 1.05), 400),
    "pc": ((7, 9), (0.6, 1.05), 400),
}
_ALL_DAY = {  # power_share, value_per_mwh
    "lighting": ((0.7, 1.05), 250),
    "fridge": ((0.9, 1.02), 300),
    "freezer": ((0.9, 1.02), 300),
    "air_conditioner": ((0.6, 1.1), 170),
    "heat_pump": ((0.7, 1.1), 170),
    "other_plug_loads": ((0.8, 1.05), 220),
}
_SEASON = {"air_conditioner": "summer", "heat_pump": "winter"}
_VALUE_SPREAD = 0.5
"""Two appliances in three lie within a factor of 1.65 of the median value."""


def appliance_table(facts_path: Path, shares_path: Path) -> str:
    facts = pd.read_csv(facts_path, index_col="appliance")
    hourly = pd.read_csv(shares_path, index_col="appliance")
    computer_kwh = facts.loc["pc", ["energy_per_use_kwh", "ownership_share", "uses_per_day"]].prod()
    facts.loc["other_plug_loads", "energy_per_use_kwh"] -= computer_kwh  # The source counts it in both.
    # As type 2, an oven would run at full power for the rest of the day whenever power is free.
    facts.loc["range_oven", "paper_type"] = 1
    rows = []
    for name, fact in facts.iterrows():
        shares = hourly.loc[name, list(COLUMNS["hourly_shares"])].to_numpy(float)
        fields: dict[str, Any] = {
            "name": name,
            "type": fact["paper_type"],
            "energy_kwh": round(fact["energy_per_use_kwh"], 3),
            "ownership": fact["ownership_share"],
            "uses_per_day": fact["uses_per_day"],
            "all_day": str(name in _ALL_DAY).lower(),
            "value_spread": _VALUE_SPREAD,
            "seasons": _SEASON.get(name),
        }
        if name in _ALL_DAY:
            fields["power_share"], fields["value_per_mwh"] = _ALL_DAY[name]
        else:
            fields["window_hours"], fields["energy_share"], fields["value_per_mwh"] = _STARTED[name]
            fields["power_kw"] = fact["power_kw"]
            if hourly.loc[name, "measures"] == "energy use":
                energy_kwh = fact["energy_per_use_kwh"] * max(fact["uses_per_day"], 1)
                shares = _earlier(shares, energy_kwh / fact["power_kw"] / 2)
        fields["hourly_shares"] = (shares / shares.sum()).round(4)
        rows.append(
            {
                column: value
                for key, columns in COLUMNS.items()
                for column, value in zip(
                    columns, np.resize(np.array(fields.get(key)), len(columns)), strict=True
                )
            }
        )
    table = pd.DataFrame(rows).dropna(axis="columns", how="all")
    table = table[sorted(table, key=lambda column: column in COLUMNS["hourly_shares"])]
    return _TITLE + table.to_csv(index=False, float_format="%g", lineterminator="\n")


def _earlier(shares: Floats, hours: float) -> Floats:
    """Shares of energy as shares of starts: a use starts half its run time before its middle."""
    clock = np.arange(HOURS_A_DAY)
    return np.interp(clock + hours, clock, shares, period=HOURS_A_DAY)


def main(facts: Path, shares: Path) -> None:
    APPLIANCE_TABLE.write_text(appliance_table(facts, shares), encoding="utf-8")


if __name__ == "__main__":
    typer.run(main)
