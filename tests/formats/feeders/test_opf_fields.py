"""The fields of MATPOWER and pandapower files: used as their own programs use them, or named in a note."""

import inspect

import numpy as np
import pandas as pd
import pytest

from feedermarket.formats.feeders import read_feeder
from feedermarket.formats.feeders.matpower.fields import BRANCH, BUS, COST, GEN
from feedermarket.formats.feeders.matpower.fields import TABLE as MATPOWER
from feedermarket.formats.feeders.pandapower.fields import TABLE as PANDAPOWER
from tests.helpers.file_opf import FORMATS, Matpower, compare


@pytest.fixture
def pp():
    return pytest.importorskip("pandapower")


@pytest.fixture
def net(pp):
    net = pp.create_empty_network()
    pp.create_buses(net, 2, 20)
    pp.create_ext_grid(net, 0)
    pp.create_line_from_parameters(net, 0, 1, 1, 0.4, 0.4, 0, 0.4)
    return net


@pytest.mark.quick(1)
@pytest.mark.parametrize(("name", "seed"), [("matpower", 0), ("matpower", 1), ("pandapower", 2)])
def test_a_random_file_has_the_cost_and_prices_of_its_own_opf(name, seed):
    pytest.importorskip("pypower" if name == "matpower" else name)
    form = FORMATS[name]
    network = form.draw(np.random.default_rng(seed))
    assert compare(form, network, form.solve(network)).within_bounds


def test_the_table_has_every_column_of_matpower():
    matrices = {"bus": BUS, "branch": BRANCH, "gen": GEN, "gencost": COST}
    assert [
        name for matrix, names in matrices.items() for name in names if not MATPOWER.row(matrix, name)
    ] == []


def test_the_table_has_every_table_and_column_of_pandapower(pp):
    tables = {
        name: each for name, each in pp.create_empty_network().items() if isinstance(each, pd.DataFrame)
    }
    creators = {"line": "line_from_parameters", "trafo": "transformer_from_parameters"}
    creators["trafo3w"] = "transformer3w_from_parameters"
    missing = []
    for name in (name for name in tables if not name.startswith(("res_", "_"))):
        row = PANDAPOWER.row(name)
        if row is None or row.use == "Used":
            arguments = inspect.signature(getattr(pp, "create_" + creators.get(name, name))).parameters
            fields = {*tables[name], *arguments} - {"net", "index", "kwargs", "geodata", "check"}
            missing += [(name, field) for field in fields if not PANDAPOWER.row(name, field)]
    assert missing == []


def test_matpower_names_what_it_does_not_use(tmp_path):
    case, path = Matpower.draw(np.random.default_rng(0)), tmp_path / "case.m"
    Matpower.write(case, path)
    assert not any(note.startswith("Not used") for note in read_feeder(path).notes)
    for change in Matpower.noted().values():
        change(case)
    case["gen"][1, 11] = 1
    Matpower.write(case, path)
    labels = "; ".join(["'UN'", "'WT'"] + ["'BA'"] * (len(case["gen"]) - 2))
    path.write_text(path.read_text() + f"\nmpc.reserves.req = 5;\nmpc.mine = 1;\nmpc.gentype = {{{labels}}};")
    imported = read_feeder(path)
    wanted = [*Matpower.noted(), "gen PC2", "Not used: reserves", "mine: unknown"]
    assert [words for words in wanted if words not in " ".join(imported.notes)] == []
    assert [one.kind for one in imported.feeder.generators[:2]] == ["wind", "battery"]


def test_pandapower_names_what_it_does_not_use(pp, net):
    pp.create_load(net, 1, 0.1, const_z_p_percent=50, name="shop", tariff="night")
    pp.create_poly_cost(net, 0, "load", 5, cq1_eur_per_mvar=1)
    net["heat_pump"] = pd.DataFrame({"bus": [1]})
    notes = " ".join(read_feeder(net).notes)
    wanted = ["const_z_p_percent (shop)", "load tariff", "heat_pump", "cq1_eur", "load 0 (not controllable)"]
    assert [words for words in wanted if words not in notes] == []


def test_a_kind_comes_from_whole_words_of_the_type(pp, net):
    kinds = {"Wind_MV": "wind", "PV": "pv", "lv_RES": "pv", "Windsor": "conventional", "upvc": "conventional"}
    kinds |= {"PVSystem": "pv", "WindOnshore": "wind", "PhotoVoltaic": "pv"}
    for stated in kinds:
        pp.create_sgen(net, 1, 0.1, type=stated, name=f"solar {stated}")
    assert [one.kind for one in read_feeder(net).feeder.generators] == list(kinds.values())


def test_a_loads_cost_curve_is_in_power_drawn(pp, net):
    pp.create_load(net, 1, 0.1, controllable=True, min_p_mw=0, max_p_mw=0.4)
    pp.create_pwl_cost(net, 0, "load", [[0, 0.1, -90], [0.1, 0.4, -30]])
    (load,) = read_feeder(net).feeder.generators
    assert (*load.blocks[0], load.cost_per_mwh, load.fixed_cost_per_h) == pytest.approx((-100, 30, 90, 0))


def test_a_saved_profile_keeps_the_clock_of_its_time_zone(pp, net, tmp_path):
    times = pd.date_range("2020-06-01", periods=24, freq="h", tz="Europe/Berlin")
    net["profiles"] = {"load": pd.DataFrame({"time": times, "H0": times.hour})}
    pp.create_load(net, 1, 0.1, profile="H0")
    pp.to_json(net, str(tmp_path / "net.json"))
    (profile,) = read_feeder(tmp_path / "net.json").feeder.profiles
    assert (profile.start, profile.of_kw.tolist()) == ("2020-06-01T00:00", [*range(24)])


def test_notes_name_where_runopp_reads_costs_and_ratings_otherwise(pp, net):
    low = pp.create_bus(net, 0.4)
    pp.create_transformer_from_parameters(net, 1, low, 0.4, 20, 0.42, 1, 4, 1, 0.3, max_loading_percent=100)
    pp.create_poly_cost(net, pp.create_sgen(net, low, 0.1, controllable=True), "sgen", 50)
    notes = " ".join(read_feeder(net).notes)
    assert "no cost for the grid" in notes
    assert "does not count in the ratings of trafo 0" in notes and "currents of trafo 0 are those" in notes


def test_only_a_stated_limit_cuts_a_profile(pp, net):
    times = pd.date_range("2016-01-01", periods=2, freq="h")
    net["profiles"] = {"powerplants": pd.DataFrame({"time": times, "river": [0.5, 2]})}
    for controllable in (True, False):
        pp.create_sgen(net, 1, 0.1, profile="river", controllable=controllable, max_p_mw=0.12)
    feeder = read_feeder(net).feeder
    shapes = {profile.name: profile.of_kw for profile in feeder.profiles}
    given_kw = [one.follows.kw * shapes[one.follows.profile] for one in feeder.generators]
    assert np.ravel(given_kw) == pytest.approx([50, 120, 50, 200])


def test_simbench_profiles_keep_to_the_clock_across_its_changes(pp, net, tmp_path):
    times = pd.date_range("2016-03-26", "2016-10-31", freq="h", tz="Europe/Berlin")
    table = pd.DataFrame({"time": times.strftime("%d.%m.%Y %H:%M"), "H0_pload": times.hour, "H0_qload": 2.0})
    net["profiles"] = {"load": table}
    pp.create_load(net, 1, 0.1, 0.02, profile="H0")
    pp.create_sgen(net, 1, 0.1, profile="PV9")
    pp.to_json(net, str(tmp_path / "net.json"))
    imported = read_feeder(tmp_path / "net.json")
    (profile,) = imported.feeder.profiles
    assert (profile.start, profile.step_minutes, set(profile.of_kvar)) == ("2016-03-26T00:00", 60, {2})
    assert np.flatnonzero(profile.of_kw != np.arange(len(profile.of_kw)) % 24).tolist() == [26]
    assert "Not used: the profiles PV9" in " ".join(imported.notes)
