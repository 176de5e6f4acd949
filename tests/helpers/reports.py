"""Results to report on: a short day, a long run made of its slots, and what the terminal prints."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from feedermarket.commands.run_output import closing_summary
from feedermarket.hosting.inline_market import InlineMarket
from feedermarket.results import assemble
from feedermarket.results.rows import slot_rows
from feedermarket.results.tables import TABLES


def tiled(result, count, minutes=60, start=None, zone="Europe/Berlin"):
    """`count` slots that go round those of `result`. Without a `start` they begin at 06:00, undated."""
    source = np.arange(count) * min(minutes, 60) // 60 % len(result.slots)
    tables = {}
    for name in (table.name for table in TABLES if table.columns[0].name == "slot"):
        table = getattr(result, name)
        rows = [np.flatnonzero(table.slot == slot) for slot in range(len(result.slots))]
        frame = table.iloc[np.concatenate([rows[slot] for slot in source])].reset_index(drop=True)
        frame["slot"] = np.repeat(np.arange(count), [len(rows[slot]) for slot in source])
        tables[name] = frame
    slots = tables["slots"]
    elapsed = np.arange(count) * minutes
    clock = pd.date_range(
        start or "2025-01-01 06:00", periods=count, freq=f"{minutes}min", tz=zone if start else None
    )
    slots["time"] = [
        f"{at:%H:%M}" + (f" day {day + 1}" if day else "")
        for at, day in zip(clock, elapsed // 1440, strict=True)
    ]
    slots["timestamp"] = [at.isoformat() for at in clock] if start else ""
    dispatch = tables["dispatch"].assign(energy_kwh=tables["dispatch"].delivered_p_kw * minutes / 60)
    sums = dispatch.groupby("agent", sort=False)[
        ["energy_kwh", "payment", "utility", "cost", "penalty", "profit"]
    ].sum()
    tables["settlement"] = result.settlement.assign(**{name: sums[name].to_numpy() for name in sums})
    summary = {
        "slots": count,
        "slot_hours": minutes / 60,
        "slots_cleared": int((slots.status == "cleared").sum()),
    }
    return replace(result, summary=result.summary | summary, **tables)


def run_day(case):
    market = InlineMarket(case)
    rows = [slot_rows(case, market.close(market.clear(slot))) for slot in range(case.horizon.slots)]
    return assemble(case, f"name: {case.name}", rows, market.host.census())


def printed(day):
    facts = {"placement": "inline", "actors": 0, "restarts": 0, "seconds": {"startup": 0, "market": 0}}
    return closing_summary(replace(day, summary=day.summary | facts), Path("out"))
