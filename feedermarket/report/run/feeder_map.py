"""The data behind the feeder map and the charts of a chosen bus, for assets/map.js."""

import base64
import zlib
from typing import Any

import numpy as np
import pandas as pd

from feedermarket.report import charts
from feedermarket.report.bus_positions import has_coordinates, lay_out
from feedermarket.results import Result
from feedermarket.results.settlement import PRICE_PARTS

PART_COLOURS = dict(zip(PRICE_PARTS, (charts.GREY, charts.BLUE, charts.ORANGE, charts.RED), strict=True))

_PLACE_DECIMALS = 6
"""Of the map's width: enough for the closest zoom."""


def map_data(result: Result) -> dict[str, Any]:
    buses, branches, slots = result.buses, result.branches, result.slots
    index = pd.Index(buses.bus)
    start, end = index.get_indexer(branches.from_bus), index.get_indexer(branches.to_bus)
    given = buses[["x", "y"]].to_numpy()
    slack = int(buses.slack.argmax())
    places = lay_out(given, start, end, slack)
    places = (places - places.min(axis=0)) / (np.ptp(places, axis=0).max() or 1.0)

    prices = result.prices.active_per_mwh.to_numpy().reshape(len(slots), -1)
    uncleared = np.flatnonzero(slots.status != "cleared")
    first_slot = uncleared[0] if len(uncleared) else np.ptp(prices, axis=1).argmax()
    agents = result.settlement
    return {
        "schematic": not has_coordinates(given),
        "times": result.slots.time.tolist(),
        "statuses": slots.status.tolist(),
        "firstSlot": first_slot,
        "firstBus": np.abs(prices[first_slot] - prices[first_slot, slack]).argmax(),
        "timeAxis": {"title": {"text": charts.TIME.title}, "type": charts.TIME.type, **charts.TIME.options},
        "partColours": PART_COLOURS,
        "buses": {
            "name": buses.bus.tolist(),
            "place": places.round(_PLACE_DECIMALS),
            "lowest": buses.voltage_min_pu.tolist(),
            "highest": buses.voltage_max_pu.tolist(),
        },
        "branches": {"start": start, "end": end},
        "rated": bool(branches.rating_kva.notna().any()),
        "agents": list(zip(agents.agent, agents.kind, index.get_indexer(agents.bus), strict=True)),
        "series": {
            **{name: _packed(result.prices[name]) for name in result.prices.columns.drop(["slot", "bus"])},
            "ac_loading_percent": _packed(result.flows.ac_loading_percent),
        },
    }


def _packed(column: pd.Series) -> str:
    """Deflated 32-bit floats: a quarter of the size of the same numbers in JSON, or less."""
    return base64.b64encode(zlib.compress(column.to_numpy("<f4").tobytes(), level=1)).decode()
