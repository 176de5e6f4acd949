"""The time of a day under `ac`, against pandapower's AC optimal power flow of the same 24 slots.

    python -m benchmarks.opf_speed FEEDER...

pandapower schedules no appliances, so both sides get the MATPOWER feeder's own loads on a daily shape.
Generators and limits are drawn as in opf_agreement.py. Each side's time is the best of a few days.
"""

import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandapower
from pandapower.converter.pypower import from_ppc

import feedermarket
from feedermarket.formats.feeders import read_feeder
from feedermarket.messages.arrays import Floats
from tests.helpers.pypower_opf import Settings, draw_settings, pypower_case

HOURS = np.arange(24)
LOAD_SHARE = 0.85 - 0.15 * np.cos(2 * np.pi * (HOURS - 4) / 24)
PRICE_PER_MWH = 75 - 25 * np.cos(2 * np.pi * (HOURS - 6) / 24)
REPEATS = 3


def market_prices(source: Path, settings: Settings) -> Floats:
    """The whole of `run`: reading the feeder, the rounds and the tables."""
    day = {
        "horizon.start": "00:00",
        "feeder.source": str(source.resolve()),
        "feeder.file_generators": False,
        "feeder.file_ratings": False,
        "aggregators.households": 0,
        "aggregators.fixed_load": LOAD_SHARE.tolist(),
        "substation.price_per_mwh": PRICE_PER_MWH.tolist(),
    }
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "scenario.yaml").write_text("version: 2")
        result = feedermarket.run(feedermarket.load_scenario(path, settings | day), placement="inline")
    assert result.status == "cleared"
    return result.prices.active_per_mwh.to_numpy().reshape(len(HOURS), -1)


def pandapower_prices(net: pandapower.pandapowerNet) -> Floats:
    """At its default tolerances."""
    prices = []
    for share, price in zip(LOAD_SHARE, PRICE_PER_MWH, strict=True):
        net.load["scaling"] = share
        net.poly_cost.loc[net.poly_cost.et == "ext_grid", "cp1_eur_per_mw"] = price
        pandapower.runopp(net)
        prices.append(net.res_bus.lam_p.to_numpy().copy())
    return np.array(prices)


def timed(day: Callable[[], Floats]) -> tuple[float, Floats]:
    seconds = []
    for _ in range(REPEATS):
        started, prices = time.process_time(), day()
        seconds.append(time.process_time() - started)
    return min(seconds), prices


def main(sources: list[Path]) -> None:
    print("feeder        buses  market (s)  pandapower (s)  ratio  worst price difference")
    for source in sources:
        feeder = read_feeder(source).feeder
        settings = draw_settings(feeder, np.random.default_rng(0))
        settings["feeder.voltage_pu"][1] = 1.1  # The band was drawn for full load.
        net = from_ppc(pypower_case(feeder, settings))
        for rating in settings["feeder.ratings"]:  # pandapower limits the current.
            base_kv = feeder.buses.base_kv[
                feeder.branches.start[feeder.branches.name.index(rating["branch"])]
            ]
            rating["rating_a"] = rating.pop("rating_kva") / (np.sqrt(3) * base_kv)
        ours, our_prices = timed(partial(market_prices, source, settings))
        try:
            theirs, their_prices = timed(partial(pandapower_prices, net))
        except pandapower.OPFNotConverged:
            print(f"{source.stem:12} {feeder.size:6} {ours:11.2f}  pandapower did not converge")
            continue
        difference = np.abs(our_prices - their_prices).max()
        times = f"{ours:11.2f} {theirs:15.2f} {theirs / ours:6.0f}"
        print(f"{source.stem:12} {feeder.size:6} {times}  {difference:.3f}")


if __name__ == "__main__":
    main([Path(name) for name in sys.argv[1:]])
