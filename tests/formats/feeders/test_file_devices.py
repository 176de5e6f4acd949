"""What a file's devices, grid terms and profiles become in a scenario. Plain tables can state them all."""

import json
from dataclasses import asdict, replace

import numpy as np
import pytest

from feedermarket.cli import main
from feedermarket.dno.network.feeder import Following, Profile, ProfiledLoad
from feedermarket.errors import InputError
from feedermarket.formats.feeders import read_feeder, write_tables
from feedermarket.scenario.building import build_case
from feedermarket.scenario.loading import load_scenario, scenario_yaml, with_overrides

TABLES = {
    "buses": "bus,base_kv,source_voltage_pu,load_kw,load_kvar\nsub,11,1,0,0\nfarm,11,,100,20\n",
    "branches": "from_bus,to_bus,r_ohm,x_ohm\nsub,farm,0.3,0.3\n",
    "generators": """\
generator,bus,kind,p_kw,p_min_kw,p_max_kw,cost_per_mwh,dispatchable,kvar_per_kw,capacity_kwh,profile
grid,sub,grid,,-50,400,35,,,,
roof 1,farm,pv,,,20,,,,,sun
roof 2,farm,pv,,,30,120,,,,sun
mill,farm,,15,,40,,false,0.5,,
cell,farm,battery,,,10,,,,25,
pump,farm,load,,-8,0,90,,0.25,,
""",
    "profiled_loads": "load,bus,load_kw,load_kvar,profile\nbarn,farm,60,10,year\n",
    "profiles": "profile,start,minute,of_kw,of_kvar\n"
    + "".join(f"sun,,{720 * half},{half}\n" for half in (1, 0))
    + "".join(f"year,2016-01-01T00:00,{1440 * day},{day / 100},2\n" for day in range(366)),
}


@pytest.fixture
def scenario(tmp_path):
    (folder := tmp_path / "tables").mkdir()
    for name, text in TABLES.items():
        (folder / f"{name}.csv").write_text(text)
    (path := tmp_path / "s.yaml").write_text(
        "horizon: {slots: 3, start: '10:30'}\nfeeder: {source: tables}\n"
        "aggregators: {households: 0, fixed_load: file}\n"
    )
    return path


def built(scenario, changes=None):
    case = build_case(load_scenario(scenario, changes or {}))
    return {each.name: each for each in case.agents}, " ".join(case.notes)


def test_each_device_becomes_what_the_file_states(scenario):
    agents, notes = built(scenario, {"feeder.capacity_scale": 2})
    assert agents["roof 1"].renewable.actual_kw.tolist() == [0, 20, 40]
    priced, fixed, load = (agents[name].conventional for name in ("roof 2", "mill", "pump"))
    assert (priced.p_max_kw.tolist(), priced.cost_per_mwh[0]) == ([0, 30, 60], 120)
    assert (fixed.p_min_kw, fixed.p_max_kw, fixed.kvar_per_kw) == (30, 30, 0.5)
    assert (load.p_min_kw, load.p_max_kw, load.cost_per_mwh[0], load.kvar_per_kw) == (-16, 0, 90, 0.25)
    assert (agents["cell"].kind, agents["cell"].capacity_kwh, agents["cell"].power_kw) == ("storage", 50, 20)
    assert "1 fixed output (mill); 1 storage (cell)" in notes


def test_a_scenario_overrules_devices_by_name(scenario):
    devices = [
        {"name": "*", "dispatchable": False},
        {"name": "roof 2", "kind": "none"},
        {"name": "MILL", "kind": "battery", "capacity_kwh": 5},
    ]
    agents, _ = built(scenario, {"feeder.devices": devices})
    assert "roof 2" not in agents and not agents["roof 1"].renewable.curtail
    assert agents["cell"].kind == "storage"
    assert (agents["mill"].capacity_kwh, agents["mill"].power_kw) == (5, 40)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"feeder.devices": [{"name": "mil", "kind": "pv"}]}, "no device 'mil'.*write 'mill'"),
        ({"feeder.devices": [{"name": "mill", "kind": "battery"}]}, "set capacity_kwh"),
        ({"feeder.devices": [{"name": "mill", "capacity_kwh": 5}]}, "is no battery"),
        ({"feeder.devices": [{"name": "cell", "dispatchable": False}]}, "has no fixed output"),
        ({"feeder.devices": [{"name": "mill"}]}, "changes nothing"),
        ({"feeder.source": "ieee13"}, "no load of the feeder's file has a profile"),
    ],
)
def test_a_choice_that_cannot_hold_is_refused(scenario, changes, words):
    with pytest.raises(InputError, match=words):
        built(scenario, changes)


@pytest.mark.parametrize(
    ("changes", "terms"),
    [
        ({}, (35, -50, 400)),
        ({"substation.price_per_mwh": 70}, (70, -50, 400)),
        ({"substation.import_max_kw": 900}, (35, -50, 900)),
        ({"feeder.file_substation": False}, (70, -np.inf, np.inf)),
        ({"version": 1}, (70, -np.inf, np.inf)),
    ],
)
def test_the_files_grid_terms_hold_where_the_scenario_has_none(scenario, changes, terms):
    """Also in a copy, and in the scenario that a run stores."""
    loaded = load_scenario(scenario, changes)
    (stored := scenario.with_name("stored.yaml")).write_text(scenario_yaml(loaded))
    for each in (loaded, with_overrides(loaded, {"seed": 2}), load_scenario(stored)):
        case = build_case(each)
        supply = case.substation.supply
        assert (supply.cost_per_mwh[0], supply.p_min_kw[0], supply.p_max_kw[0]) == terms
        assert any("substation's supply" in note for note in case.notes)


@pytest.mark.parametrize(
    ("changes", "days"),
    [
        ({}, [105] * 3),
        ({"season": "winter"}, [14] * 3),
        ({"horizon.date": "2023-02-28", "horizon.start": "22:30"}, [58, 58.5, 60]),
        ({"horizon.date": "2016-12-31", "horizon.start": "22:30"}, [365, 182.5, 0]),
    ],
)
def test_a_dated_profile_follows_the_calendar(scenario, changes, days):
    """It holds each day's number in 2016. The rest of the bus's load is constant."""
    farm = built(scenario, changes)[0]["aggregator-farm"]
    assert farm.fixed_kw == pytest.approx(40 + 0.6 * np.array(days))
    assert farm.fixed_kvar == pytest.approx(10 + 10 * 2)


def test_unused_profiles_are_noted(scenario):
    agents, notes = built(scenario, {"aggregators.fixed_load": "nominal", "feeder.file_profiles": False})
    assert "profiles of loads barn" in notes and "profiles of generators roof 1, roof 2" in notes
    assert agents["aggregator-farm"].fixed_kw == 100 and agents["roof 1"].renewable.actual_kw[0] > 0


def test_a_load_follows_its_profile_on_its_own_phase(scenario):
    feeder = read_feeder("ieee13").feeder
    pairs, bus = (("675.2", "675.0"),), feeder.bus_numbers()["675"]
    load = ProfiledLoad("675b", bus, 68, 60, Following("half", 68, 60), pairs)
    feeder = replace(feeder, profiles=(Profile("half", 60, np.array([0.5])),), profiled_loads=(load,))
    write_tables(feeder, scenario.with_name("tables"))
    agents, _ = built(scenario, {"feeder.phases": "unbalanced"})
    drawn = [agents[f"aggregator-675-{phase}"] for phase in "abc"]
    assert [(each.fixed_kw * each.fixed_share * np.ones(3))[0] for each in drawn] == pytest.approx(
        [485, 34, 290]
    )


def test_saved_tables_keep_devices_and_profiles(scenario, tmp_path):
    first = read_feeder(scenario.with_name("tables")).feeder
    write_tables(first, tmp_path / "saved")
    again = read_feeder(tmp_path / "saved").feeder
    assert (again.generators, again.grid, again.profiled_loads) == (
        first.generators,
        first.grid,
        first.profiled_loads,
    )
    np.testing.assert_equal([*map(asdict, again.profiles)], [*map(asdict, first.profiles)])
    assert json.loads((tmp_path / "saved" / "feeder-tables.json").read_text())["format_version"] == 3


@pytest.mark.parametrize(
    ("table", "old", "new", "words"),
    [
        ("generators", "grid,sub", "grid,farm", "line 2.*cannot be the substation"),
        ("generators", ",25,", ",-25,", "line 6: generator 'cell' is a battery with an impossible"),
        ("generators", "battery", "pv", "is for a battery"),
        ("generators", ",sun", ",moon", "not among the profiles"),
        ("profiles", ",2880,", ",2881,", "breaks the profile's steps"),
        ("profiles", "2016-01-01T00:00", "01/02/2016", "ISO 8601"),
    ],
)
def test_faulty_tables_name_their_row(scenario, table, old, new, words):
    (scenario.with_name("tables") / f"{table}.csv").write_text(TABLES[table].replace(old, new))
    with pytest.raises(InputError, match=words):
        read_feeder(scenario.with_name("tables"))


def test_check_and_feeder_list_every_device(scenario, capsys):
    for command in (["check", str(scenario)], ["feeder", str(scenario.with_name("tables"))]):
        with pytest.raises(SystemExit):
            main([*command, "--json"])
        devices = {each["name"]: each["becomes"] for each in json.loads(capsys.readouterr().out)["devices"]}
        assert len(devices) == 5 and devices["roof 2"] == "pv, by its profile, at the file's cost"
