"""pandapower networks against pandapower's own power flow."""

import copy
import json
import sys
from pathlib import Path

import pandas as pd
import pytest

from feedermarket.dno.network.nominal import nominal_flow
from feedermarket.errors import InputError
from feedermarket.formats.feeders import read_feeder
from feedermarket.formats.feeders.nominal import by_name

pp = pytest.importorskip("pandapower")
networks = pytest.importorskip("pandapower.networks")
pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")


def station():
    """One of everything: switches of each kind, taps, three windings, and parts that are off."""
    net = pp.create_empty_network(sn_mva=10)
    hv, mv, bar, lv, far, off, cut = (
        pp.create_bus(net, kv, name=name, index=3 * number + 1)
        for number, (name, kv) in enumerate(
            [("hv", 110), ("mv", 20), ("bar", 20), ("lv", 10), ("far", 20), ("off", 20), ("cut", 20)]
        )
    )
    net.bus.loc[off, "in_service"] = False
    pp.create_ext_grid(net, hv, vm_pu=1.02)
    pp.create_transformer3w(net, hv, mv, lv, "63/25/38 MVA 110/20/10 kV", tap_pos=-2)
    pp.create_switch(net, mv, bar, "b")
    cable = "NA2XS2Y 1x95 RM/25 12/20 kV"
    pp.create_line(net, bar, far, 4, cable, parallel=2, name="main")
    for name, end in (("tie", mv), ("spur", cut)):
        pp.create_switch(net, end, pp.create_line(net, far, end, 6, cable, name=name), "l", closed=False)
    pp.create_line(net, far, off, 1, cable, name="stub")
    pp.create_loads(net, [far, lv, cut], [5, 8, 1], q_mvar=1, scaling=0.8)
    pp.create_shunt(net, far, q_mvar=-0.5)
    pp.create_sgen(net, far, 2, scaling=0.25, type="PV", name="roof")
    pp.create_poly_cost(net, pp.create_gen(net, lv, 1, vm_pu=1.03, max_p_mw=3, name="chp"), "gen", 60)
    return net


@pytest.mark.quick(1)
@pytest.mark.parametrize(
    "make", [station, lambda: networks.create_cigre_network_mv("all")], ids=["station", "cigre"]
)
def test_objects_and_json_give_pandapowers_flow(tmp_path, make):
    net = make()
    before = pp.to_json(net)
    (tmp_path / "feeder.json").write_text(before)
    feeders = [read_feeder(source).feeder for source in (net, tmp_path / "feeder.json")]
    assert pp.to_json(net) == before
    pp.runpp(net, numba=False)
    theirs = net.res_bus.vm_pu.set_axis(net.bus.name).dropna().to_dict()
    for feeder in feeders:
        flow = nominal_flow(feeder)
        ours = by_name(feeder, flow.voltage_pu)
        assert {bus: ours[bus] for bus in theirs} == pytest.approx(theirs, abs=1e-6)
        assert flow.source_kw == pytest.approx(net.res_ext_grid.p_mw.sum() * 1000, rel=1e-5)


def test_an_extended_ward_draws_what_it_does_in_pandapower():
    net = station()
    for bus in (13, 19):
        pp.create_xward(net, bus, 0.3, 0.1, 0.2, 0.1, r_ohm=2, x_ohm=9, vm_pu=1.0)
    imported = read_feeder(net)
    pp.runpp(net, numba=False)
    flow = nominal_flow(imported.feeder)
    assert flow.source_kw == pytest.approx(net.res_ext_grid.p_mw.sum() * 1000, rel=1e-5)
    assert flow.losses_kw == pytest.approx(imported.solution.losses_kw, abs=0.1)
    assert "its inner source holds no voltage" in " ".join(imported.notes)


@pytest.mark.slow
def test_oberrhein_with_its_two_sources():
    imported = read_feeder(Path(networks.__file__).with_name("mv_oberrhein.json"))
    ours = by_name(imported.feeder, nominal_flow(imported.feeder).voltage_pu)
    assert len(ours) == 179
    assert ours == pytest.approx(imported.solution.voltage_pu, abs=1e-6)


def test_generators_ratings_and_notes():
    imported = read_feeder(station())
    feeder = imported.feeder
    found = {one.name: (one.kind, one.p_kw, one.p_max_kw, one.cost_per_mwh) for one in feeder.generators}
    assert found == {"roof": ("pv", 500, 2000, None), "chp": ("conventional", 1000, 3000, 60)}
    ratings = dict(zip(feeder.branches.name, feeder.branches.rating_kva, strict=True))
    assert ratings["main"] == pytest.approx(2 * 3**0.5 * 20 * 252)
    assert feeder.buses.load_kw.sum() == pytest.approx(0.8 * 13000)
    assert "buses off, cut, with 800.0 kW" in " ".join(imported.notes)


def test_a_file_cannot_import_a_module(tmp_path, monkeypatch):
    (tmp_path / "named_in_the_file.py").write_text("class Thing: pass")
    monkeypatch.syspath_prepend(tmp_path)
    thing = {"_module": "named_in_the_file", "_class": "Thing", "_object": "{}"}
    content = json.loads(pp.to_json(station()))
    table = {"columns": ["object", "in_service"], "index": [0], "data": [[thing, True]]}
    content["_object"]["controller"]["_object"] = json.dumps(table)
    content["_object"] |= {"name": thing, "extra": thing}
    (tmp_path / "net.json").write_text(json.dumps(content))
    imported = read_feeder(tmp_path / "net.json")
    assert "named_in_the_file" not in sys.modules
    assert "Not used: controller" in " ".join(imported.notes)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda net: pp.create_dcline(net, 4, 13, 1, 0, 0, 1, 1), "dcline .* not supported"),
        (lambda net: pp.create_load(net, 13, 900), "cannot solve this network"),
    ],
)
def test_refusals_give_the_reason(change, words):
    net = station()
    change(net)
    with pytest.raises(InputError, match=words):
        read_feeder(net)


@pytest.mark.parametrize("text", ['{"bus": 1', '{"bus": [1]}', "[" * 100_000], ids=["cut", "other", "deep"])
def test_other_json_is_refused(tmp_path, text):
    (tmp_path / "net.json").write_text(text)
    with pytest.raises(InputError, match="to_json"):
        read_feeder(tmp_path / "net.json")


@pytest.mark.slow
@pytest.mark.parametrize("categorical", [False, True], ids=["nullable", "categorical"])
def test_extension_types_give_the_flow_of_plain_ones(tmp_path, categorical):
    net = station()
    net.load["p_mw"] = [1.8, 0.4, 1]
    pp.create_sgen(net, net.load.bus[0], 0.3, controllable=True, max_p_mw=0.5)
    net.sgen["controllable"] = pd.array([None, True], "boolean")
    typed = copy.deepcopy(net)
    net.sgen["controllable"] = [False, True]
    pp.runpp(net, numba=False)
    far_pu = net.res_bus.vm_pu[net.load.bus[0]]
    for kind in ("bus", "line", "load", "sgen", "gen", "switch", "shunt", "trafo3w", "ext_grid", "poly_cost"):
        typed[kind] = typed[kind].astype("category") if categorical else typed[kind].convert_dtypes()
    pp.to_json(typed, str(tmp_path / "net.json"))
    for source in (typed, tmp_path / "net.json"):
        feeder = read_feeder(source).feeder
        assert feeder.buses.load_kw.sum() == pytest.approx(0.8 * 2200)
        assert by_name(feeder, nominal_flow(feeder).voltage_pu)["far"] == pytest.approx(far_pu, abs=1e-6)
        assert [one.dispatchable for one in feeder.generators] == [True, False, True]


def test_an_element_that_is_neither_in_nor_out_of_service_is_refused():
    net = station()
    net.load["in_service"] = pd.array([True, None, True], "boolean")
    with pytest.raises(InputError, match=r"load, index 1.*in_service is empty"):
        read_feeder(net)


def test_unequal_phases_are_summed_with_a_note():
    net = station()
    pp.create_asymmetric_load(net, net.load.bus[0], 0.01, 0.01, 0.01, name="even")
    assert "summed" not in " ".join(read_feeder(net).notes)
    pp.create_asymmetric_load(net, net.load.bus[0], p_a_mw=0.03, name="house")
    pp.create_asymmetric_sgen(net, net.load.bus[0], q_c_mvar=0.01, name="panel")
    imported = read_feeder(net)
    assert "unequal phases of house, panel are summed" in " ".join(imported.notes)
    assert "are not read" in imported.feeder.no_circuit.problem
