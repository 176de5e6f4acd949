"""Studies of a small day on IEEE 13, and their files."""

import json

import pandas as pd
import pytest

import feedermarket
from feedermarket import load_scenario
from feedermarket.cli import main

SMALL = ["horizon.slots=3", "horizon.start=11:00", "aggregators.households=10", "feeder.model=linear"]


def study(name, out, *more, settings=()):
    """The exit status."""
    overrides = [word for setting in (*SMALL, *settings) for word in ("--set", setting)]
    with pytest.raises(SystemExit) as stop:
        main(["study", name, "ieee13", "--out", str(out), *overrides, *more])
    return stop.value.code


def read(folder):
    return json.loads((folder / "study.json").read_text("utf-8"), parse_constant=pytest.fail)


def inline(*settings):
    return feedermarket.run(load_scenario("ieee13", [*SMALL, *settings]), placement="inline")


PRICES = [90.0, 50.0, 60.0]
WHOLESALE = f"substation.price_per_mwh={PRICES}"


def compared(folder, *settings):
    """The summary by tariff, and each one's prices by slot."""
    assert study("tariffs", folder, "--seeds", "1", settings=settings) == 0
    slots = pd.read_csv(folder / "tariffs-slots.csv")
    summary = pd.read_csv(folder / "tariffs-summary.csv", index_col="tariff")
    return summary, slots.pivot(index="slot", columns="tariff", values="tariff_per_mwh")
