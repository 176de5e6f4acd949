"""Block costs from other programs' files, against PYPOWER's optimal power flow and by hand."""

import numpy as np
import pytest
from pypower import idx_bus, idx_gen
from pypower.api import ppoption, runopf
from pypower.totcost import totcost
from pytest import approx

import feedermarket
from tests.helpers.file_opf import pandapower_net

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")


def run(source, algorithm):
    settings = {
        "horizon": {"slots": 1},
        "feeder": {"source": str(source), "voltage_pu": "file"},
        "substation": {},
        "generators": [],
        "aggregators": {"households": 0, "fixed_load": "nominal"},
        "market.algorithm": algorithm,
    }
    day = feedermarket.run(feedermarket.load_scenario("ieee13", settings), placement="inline")
    assert day.status == "cleared"
    return day


@pytest.mark.quick(1)
@pytest.mark.parametrize("lowest_pu", [0.9, 0.972, 0.98], ids=["at a corner", "second block", "third block"])
def test_a_matpower_case(tmp_path, lowest_pu, algorithm):
    loads = enumerate([(0.8, 0.3), (1.2, 0.4)], 2)
    tables = {
        "bus": [[1, 3, 0, 0, 0, 0, 1, 1, 0, 20, 1, 1, 1]]
        + [[bus, 1, mw, mvar, 0, 0, 1, 1, 0, 20, 1, 1.1, lowest_pu] for bus, (mw, mvar) in loads],
        "gen": [
            [bus, 0, 0, mvar, -mvar, 1, 1, 1, most, least, *[0] * 11]
            for bus, mvar, most, least in [(1, 9, 9, -9), (2, 0.05, 0.6, 0), (3, 0.1, 1.2, 0)]
        ],
        "branch": [[bus, bus + 1, 0.015, 0.01, 0, 99, 0, 0, 0, 0, 1, -360, 360] for bus in (1, 2)],
        "gencost": [
            [2, 0, 0, 3, 0, 70, 0, 0, 0, 0, 0, 0],
            [1, 0, 0, 3, 0, 0, 0.4, 12, 0.6, 52, 0, 0],
            [1, 0, 0, 4, 0, 0, 0.3, 6, 0.8, 51, 1.2, 111],
        ],
    }
    rows = {name: "; ".join(" ".join(map(str, row)) for row in table) for name, table in tables.items()}
    text = "function mpc = blocks\nmpc.baseMVA = 1;\n" + "".join(
        f"mpc.{k} = [{v}];\n" for k, v in rows.items()
    )
    (tmp_path / "case.m").write_text(text)
    case = {"version": "2", "baseMVA": 1.0} | {name: np.array(table, float) for name, table in tables.items()}
    expected, day = runopf(case, ppoption(VERBOSE=0, OUT_ALL=0)), run(tmp_path / "case.m", algorithm)
    assert expected["success"]
    assert day.prices.active_per_mwh.to_numpy() == approx(expected["bus"][:, idx_bus.LAM_P], abs=0.1)
    assert day.prices.reactive_per_mvarh.to_numpy() == approx(expected["bus"][:, idx_bus.LAM_Q], abs=0.1)
    assert day.dispatch.p_kw.to_numpy()[-2:] == approx(1000 * expected["gen"][1:, idx_gen.PG], abs=0.5)
    assert day.dispatch.cost.sum() == approx(
        totcost(case["gencost"], expected["gen"][:, idx_gen.PG]).sum(), abs=0.05
    )


@pytest.mark.quick(1)
def test_a_pandapower_net(tmp_path, algorithm):
    pp, net = pandapower_net([[0, 0.5, 20], [0.5, 1, 120]])
    pp.create_load(net, 1, 0.5)
    pp.to_json(net, str(tmp_path / "net.json"))
    unit = run(tmp_path / "net.json", algorithm).dispatch.iloc[-1]
    assert (unit.p_kw, unit.cost) == approx((500, 10), abs=0.01)
