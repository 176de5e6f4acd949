"""The scenarios of tests/market/reference, whose expected.csv holds the prices of an optimal power flow.

The balanced prices are PYPOWER's, and a cone relaxation confirms them to 5e-5 per MWh. The prices by phase
are SLSQP's on the circuit's equations, and finite differences on OpenDSS confirm them to 0.002 per MWh.
"""

import shutil
from functools import cache

import pandas as pd
import pytest

from feedermarket import load_scenario
from feedermarket.bundled import DATA
from tests.helpers import ROOT

BALANCED = ["case33bw-losses", "case33bw-voltage"]
BY_PHASE = ["ieee13-voltage", "ieee123-losses", "ieee123-voltage"]


def reference_case(name, scratch):
    """The scenario and its expected prices. Its feeder is written beside a copy of it, in `scratch`."""
    folder = shutil.copytree(ROOT / "tests/market/reference" / name, scratch / name)
    if name in BALANCED:
        _write_baran_wu(folder / "feeder")
    else:
        _write_with_fixed_taps(folder / "feeder", name.partition("-")[0], pd.read_csv(folder / "taps.csv"))
    return load_scenario(folder / "scenario.yaml"), pd.read_csv(folder / "expected.csv", dtype={"bus": str})


@cache
def _case33bw():
    return pytest.importorskip("pandapower.networks").case33bw()


def _write_baran_wu(folder):
    """Baran and Wu's 33 buses, which pandapower ships, numbered from 1 as in their paper."""
    net = _case33bw()
    load, lines = 1000 * net.load.set_index("bus")[["p_mw", "q_mvar"]], net.line[net.line.in_service]
    buses = {
        "bus": net.bus.index + 1,
        "base_kv": net.bus.vn_kv,
        "source_voltage_pu": net.ext_grid.set_index("bus").vm_pu.reindex(net.bus.index),
        "load_kw": load.p_mw.reindex(net.bus.index, fill_value=0),
        "load_kvar": load.q_mvar.reindex(net.bus.index, fill_value=0),
    }
    branches = {
        "from_bus": lines.from_bus + 1,
        "to_bus": lines.to_bus + 1,
        "r_ohm": lines.r_ohm_per_km * lines.length_km,
        "x_ohm": lines.x_ohm_per_km * lines.length_km,
    }
    folder.mkdir()
    pd.DataFrame(buses).to_csv(folder / "buses.csv", index=False)
    pd.DataFrame(branches).to_csv(folder / "branches.csv", index=False)


def _write_with_fixed_taps(folder, bundled, taps):
    shutil.copytree(DATA / "feeders" / bundled / "phases", folder)
    transformers, codes = (
        pd.read_csv(folder / f"transformer{end}.csv", dtype=str) for end in ("s", "_codes")
    )
    stated = transformers.merge(codes).drop(columns="code")  # A row with a code may not have a tap.
    stated.merge(taps, how="left").to_csv(folder / "transformers.csv", index=False)
    for name in ("regulators.csv", "transformer_codes.csv"):
        (folder / name).unlink()
