import copy

import pytest

from feedermarket.scenario.loading import bundled_scenarios, load_scenario, scenario_yaml, with_overrides
from feedermarket.scenario.schema import Scenario

PV = {"bus": "no", "renewable": {"kind": "pv", "capacity_kw": 5}}
FIRST, SECOND = ("local", "offered", False, "fixed"), ("coordinated", "secure", True, "rolling")


def rules(scenario):
    plant = next(each.renewable for each in scenario.generators if each.renewable)
    return scenario.feeder.controls, scenario.market.renewables, plant.curtail, plant.forecast


@pytest.mark.parametrize(
    ("text", "version", "expected"),
    [
        ("", 2, SECOND),
        ("version: 2", 2, SECOND),
        ("version: 1", 1, FIRST),
        ("version: 1.0\nmarket:", 1, FIRST),
    ],
)
def test_the_version_sets_the_defaults_also_of_a_generator_that_is_added_later(
    study, text, version, expected
):
    for scenario in (
        study.load(f"{text}\ngenerators: [{PV}]"),
        study.load(text, f"generators.0={PV}"),
        with_overrides(study.load(text), {"generators.0": PV}),
    ):
        assert (scenario.version, rules(scenario)) == (version, expected)
        assert (scenario.renewable_defaults.curtail, scenario.renewable_defaults.forecast) == expected[2:]
        assert rules(study.load(scenario_yaml(scenario))) == expected


def test_what_version_1_sets_is_kept_and_null_restores_its_own_default(study):
    text = f"version: 1\nmarket: {{renewables: secure}}\ngenerators: [{PV}]"
    assert rules(study.load(text, "generators.0.renewable.curtail=true")) == (
        "local",
        "secure",
        True,
        "fixed",
    )
    assert rules(study.load(text, "market.renewables=null")) == FIRST


def test_the_version_can_be_overridden(study):
    text = f"generators: [{PV}]"
    assert rules(study.load(f"version: 1\n{text}", "version=2")) == SECOND
    assert rules(study.load(text, "version=1")) == FIRST
    assert rules(with_overrides(with_overrides(study.load(text), {"seed": 2}), {"version": 1})) == FIRST


def test_direct_construction_migrates_and_leaves_its_arguments_alone():
    data = {"feeder": {"source": "ieee13"}, "generators": [PV]}
    before, second = copy.deepcopy(data), Scenario(**data)
    assert rules(Scenario(version=1, **data)) == FIRST
    assert rules(Scenario(version=1, feeder=second.feeder, generators=second.generators)) == FIRST
    assert (data, rules(second)) == (before, SECOND)


@pytest.mark.parametrize("text", ["market: 3", "generators: [3]", "generators: 3", "feeder: 3"])
def test_version_1_has_the_same_faults(study, text):
    assert study.faults(f"version: 1\n{text}") == study.faults(f"version: 2\n{text}")


def test_the_bundled_scenarios_have_the_new_defaults_but_for_the_papers_renewables():
    for name in bundled_scenarios():
        scenario = load_scenario(name)
        expected = ("coordinated", *FIRST[1:]) if name.startswith("paper") else SECOND
        plant = {"bus": "1", "renewable": {"kind": "pv", "capacity_kw": 1}}
        if not any(each.renewable for each in scenario.generators):
            scenario = load_scenario(name, {"generators": [plant]})
        assert (scenario.version, rules(scenario)) == (2, expected)


def two_days(line, between=""):
    """The value is 100 in the first hour, and grows by one in each."""
    rows = [
        line.format(n=100 + n, hour=n % 24, day=14 + n // 24, kind=("dull", "bright")[n // 24])
        for n in range(48)
    ]
    return "\n".join(filter(None, [*rows[:24], between, *rows[24:]]))


DATED = "2024-03-{day} {hour:02}:00,{n}"


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        ("time,value,unit\n" + two_days(DATED + ",MWh"), ""),
        ("time,value,remark\n" + two_days(DATED + ",firm (95%)"), ""),
        ("hour,price,weather\n" + two_days("{hour},{n},{kind}"), ""),
        ("hour,price\n" + two_days("{hour},{n}", "# a windy day"), ""),
        ("01/02/2024\nhour,price\n" + two_days("{hour}:00,{n}", "05/02/2024"), ""),
        ("time,price\n" + two_days(DATED, "time,cost"), ""),
        ("time,price,intraday (EUR/MWh)\n" + two_days(DATED + ",7"), ""),
        ("time,price without VAT\n" + two_days(DATED), ""),
        ("Converted from hour ending\ntime,price\n" + two_days(DATED), ""),
        (
            "time,price\n" + two_days("2024-Mar-{day} {hour:02}:00,{n}"),
            'first_time: "00:00", step_minutes: 60',
        ),
    ],
)
def test_version_1_reads_a_series_as_the_first_release_did_and_names_the_doubt(study, text, keys):
    (study.folder / "prices.csv").write_text(text)
    scenario = f"substation: {{price_per_mwh: {{file: prices.csv, {keys}}}}}\naggregators: {{households: 0}}"
    (fault,) = study.faults(scenario)
    case = study.case(scenario, "version=1")
    assert case.agents[0].supply.cost_per_mwh.tolist() == list(range(106, 130))
    assert any("release 1.0" in note and fault.fix in note for note in case.notes)


@pytest.mark.parametrize(
    ("text", "problem"),
    [
        ("hour,price,zone\n" + two_days("{hour},{n},{kind}"), "another label"),
        ("time,value,unit\n" + two_days(DATED + ",kWh"), "holds energy"),
    ],
)
def test_version_1_refuses_what_the_first_release_plainly_misread(study, text, problem):
    (study.folder / "prices.csv").write_text(text)
    (fault,) = study.faults("version: 1\nsubstation: {price_per_mwh: {file: prices.csv}}")
    assert problem in fault.problem
