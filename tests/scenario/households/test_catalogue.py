import numpy as np
import pytest

from feedermarket.errors import InputError
from feedermarket.formats.series.options import SeriesOptions
from feedermarket.formats.series.slots import SlotClock
from feedermarket.scenario.building.household import appliance_kinds, expected_demand_kw
from feedermarket.scenario.households.catalogue import APPLIANCE_TABLE, load_catalogue, read_start_log
from feedermarket.scenario.households.make_table import appliance_table
from tests.helpers.households import load_kw

DAY = SlotClock(360, 24, 60)


def demand_kw(season="spring", clock=DAY, **arguments):
    return expected_demand_kw(appliance_kinds(load_catalogue(season, **arguments).appliances, clock), clock)


def test_the_table_is_what_its_command_makes(shared):
    folder = shared / "data/households"
    made = appliance_table(folder / "appliance_facts.csv", folder / "start_hour_shares.csv")
    assert made == APPLIANCE_TABLE.read_text(encoding="utf-8")


def test_a_household_uses_the_sources_energy_with_an_evening_peak():
    demand = np.roll(demand_kw(), 6)
    # The sources add up to 20.9 kWh, of which 0.6 kWh are a computer counted twice.
    assert demand.sum() == pytest.approx(20.3, abs=0.2)
    assert 18 <= demand.argmax() <= 20
    assert 1 <= demand.argmin() <= 4
    assert 1.4 < demand.max() / demand.mean() < 2


def test_seasons_and_the_ev_share_add_their_own_energy():
    spring = demand_kw().sum()
    assert demand_kw("summer").sum() - spring == pytest.approx(0.531 * 12.07)
    assert demand_kw("winter").sum() - spring == pytest.approx(0.163 * 25)
    more_evs = demand_kw(changes={"EV": {"ownership": 0.6}}).sum()
    assert more_evs - spring == pytest.approx(0.5 * 0.4 * 24.1, rel=0.01)


@pytest.mark.parametrize(
    "clock", [SlotClock(360, 96, 15), SlotClock(375, 16, 90), SlotClock(360, 48, 60), SlotClock(360, 205, 7)]
)
def test_daily_energy_does_not_depend_on_the_slots(clock):
    kinds = appliance_kinds(load_catalogue("spring").appliances, clock)
    assert all(0 < kind.wake_probability.sum() <= 1 for kind in kinds)
    assert len({kind.name for kind in kinds}) == len(kinds)
    assert expected_demand_kw(kinds, clock).mean() == pytest.approx(demand_kw().mean(), rel=0.01)


def test_households_use_about_their_nominal_energy_at_ordinary_prices():
    free, cheap, dear, scarce = (
        load_kw("spring", np.full(24, price)).sum() / demand_kw().sum() for price in (0, 30, 150, 1000)
    )
    assert 1.25 > free > 1.08 > cheap > dear + 0.02
    assert dear > 0.95 > scarce > 0.7


def test_a_new_kind_by_hand():
    sauna = {"type": 1, "power_kw": 6, "energy_kwh": 9, "uses_per_day": 0.25, "ownership": 0.4}
    sauna["hourly_shares"] = [0] * 19 + [3, 1] + [0] * 3
    added = demand_kw(changes={"sauna": sauna}) - demand_kw()
    np.testing.assert_allclose(added[12:17], 0.1 * np.array([0, 4.5, 2.25 + 1.5, 0.75, 0]), atol=1e-12)


def test_every_fault_of_the_changes_is_named():
    changes = {"dishwaser": {"ownership": 0.5}, "fridge": {"power_kw": 1}, "ev": {"energy_share": [0.2, 0.5]}}
    with pytest.raises(InputError, match="is it dishwasher") as error:
        load_catalogue("spring", changes, origin=("day.yaml", "appliances"))
    places = {fault.place for fault in error.value.faults}
    assert {"appliances.dishwaser.type", "appliances.fridge.power_kw", "appliances.ev.energy_share"} <= places


def test_a_users_catalogue_replaces_the_bundled_one(tmp_path):
    path = tmp_path / "kinds.csv"
    path.write_text("Our survey\nName;Type;Power kW;Energy kWh;Remark\nKiln;1;2,5;5;x\nEV;;11;;\n")
    catalogue = load_catalogue("spring", file=path)
    kiln, ev = catalogue.appliances
    assert (kiln.type, kiln.power_kw, ev.power_kw, ev.energy_kwh) == (1, 2.5, 11, 24.1)
    assert "Remark" in catalogue.notes[0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("name,ownrship\nev,0.5", "write ownership"),
        ("name,ownership\nev,0.5\nEV,0.2", "line 3.*twice"),
        ("name,ownership\nev,72", "line 2.*0.72"),
        ("name,type,power_kw,energy_kwh\nkiln,4,1,1", "line 2.*no type 4"),
        ("name,window_hours_min\nev,3", "line 2.*window_hours_max"),
    ],
)
def test_faults_in_a_users_catalogue(tmp_path, text, message):
    (tmp_path / "kinds.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        load_catalogue("spring", file=tmp_path / "kinds.csv")


def test_a_log_gives_hourly_shares_on_the_local_clock_and_daily_uses(tmp_path):
    path = tmp_path / "log.csv"
    path.write_text(
        "appliance,plug_out,start,kwh\n"
        "ev,2024-01-11T06:00Z,2024-01-10T17:20Z,12\nev,2024-01-11T06:30Z,2024-01-10T17:59Z,7\n"
        "oven,2024-01-11T12:00Z,2024-01-11T11:00Z,1\n"
        "EV,2024-01-13T07:00Z,2024-01-12T17:00Z,30\nev,2024-01-14T08:00Z,2024-01-13T23:30Z,9\n"
    )
    log = read_start_log(path, SeriesOptions(timezone="Europe/Paris"), "ev", logged_appliances=2)
    assert log.changes["hourly_shares"] == (0.25, *[0] * 17, 0.75, *[0] * 5)
    assert log.changes["uses_per_day"] == 4 / 5 / 2


@pytest.mark.parametrize(
    "text", ["start\n18:05\n7:30\n18:05\n6:40 PM", "hour\n18\n7\n18\n18", "18:05\n07:30\n18:05\n18:40",
             "start\n01/02/2024 18:05\n05/02/2024 07:30\n09/02/2024 18:05\n09/02/2024 18:40"]
)  # fmt: skip
def test_a_log_of_times_alone(tmp_path, text):
    (tmp_path / "log.csv").write_text(text)
    shares = read_start_log(tmp_path / "log.csv", SeriesOptions(), "ev").changes["hourly_shares"]
    assert (shares[7], shares[18]) == (0.25, 0.75)
