import datetime
import pickle

import numpy as np
import pytest

from feedermarket.errors import InputError
from feedermarket.scenario.building import build_case
from feedermarket.scenario.loading import load_scenario, scenario_yaml, with_overrides
from feedermarket.scenario.schema import limits

BATTERY = "capacity_kwh: 10, power_kw: 5"


@pytest.mark.parametrize(
    ("written", "minute"),
    [("06:00", 360), ("18:00", 1080), ("6:30", 390), ("6:00 PM", 1080), ("12:15am", 15)],
)
def test_unquoted_times_are_times(study, written, minute):
    assert study.case(f"horizon:\n  start: {written}").start_minute == minute


@pytest.mark.parametrize(
    ("written", "value"),
    [("1e3", 1000), ("010", 10), ("1_000", 1000), ("'70'", 70), ("-.5", -0.5), ("−5", -5)],
)
def test_numbers_are_decimal(study, written, value):
    assert study.load(f"substation: {{price_per_mwh: {written}}}").substation.price_per_mwh == value


@pytest.mark.parametrize(
    ("written", "bus"), [("007", 1), ("1.10", 2), ("no", 3), ("SÜD", 4), ("“007”", 1), ("!!str 007", 1)]
)
def test_bus_names_stay_as_written(study, written, bus):
    assert study.case(f"storage: [{{bus: {written}, {BATTERY}}}]").buses[-1] == bus


def test_dates_and_long_seeds_are_exact(study):
    scenario = study.load(
        "seed: 9007199254740993\nsubstation: {price_per_mwh: {file: a.csv, date: 2024-06-01}}"
    )
    assert scenario.seed == 2**53 + 1
    assert scenario.substation.price_per_mwh.date == datetime.date(2024, 6, 1)


def test_keys_and_choices_in_any_case(study):
    assert study.load("Feeder: {SOURCE: grid, Model: Linear}") == study.load(
        "feeder: {source: grid, model: linear}"
    )


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("line_end", ["\r\n", "\r"])
def test_resaved_files_read_alike(study, encoding, line_end):
    path = study.write(f"storage:\n  - {{bus: Süd, {BATTERY}}}")
    clean = load_scenario(path)
    path.write_bytes(path.read_text("utf-8").replace("\n", line_end).encode(encoding))
    assert load_scenario(path) == clean


def test_another_code_page_is_refused_unless_only_comments_use_it(study):
    path = study.write()
    clean = path.read_bytes()
    path.write_bytes("# 馈线市场\n".encode("gbk") + clean)
    assert load_scenario(path).name == "day"
    path.write_bytes("name: 馈线市场\n".encode("gbk") + clean)
    with pytest.raises(InputError, match=r"line 1.*UTF-8"):
        load_scenario(path)


def test_empty_groups_pasted_indents_and_document_marks(study):
    text = "---\ngenerators:\nmarket:\nfeeder:\n\u00a0\u00a0source: .\\grid\n---\n"
    assert study.load(text) == study.load()


def test_an_override_changes_one_use_of_an_anchor(study):
    scenario = study.load(
        """
        generators:
          - &first {bus: 007, conventional: {p_max_kw: 10, cost_per_mwh: 50}}
          - {<<: *first, bus: no}
        """,
        "generators[1].conventional.p_max_kw=2e1",
    )
    assert [(each.bus, each.conventional.p_max_kw) for each in scenario.generators] == [
        ("007", 10),
        ("no", 20),
    ]


def test_overrides_add_replace_and_remove(study):
    scenario = study.load(
        f"seed: 5\nstorage: [{{bus: 007, {BATTERY}}}]",
        f"storage.1={{bus: 1.10, {BATTERY}}}",
        "storage.0=null",
        "seed=null",
        "horizon.start=18:00",
        "feeder.voltage_pu=[0.9, 1.1]",
        "feeder.voltage_pu.0=0.92",
    )
    assert [each.bus for each in scenario.storage] == ["1.10"]
    assert (scenario.seed, scenario.horizon.start, scenario.feeder.voltage_pu) == (1, "18:00", (0.92, 1.1))


def test_python_values_as_overrides(study):
    before = study.load()
    prices = np.array([10.0, 20.0])
    changes = {"horizon.slots": np.int64(2), "substation.price_per_mwh": prices, "aggregators.buses": (15,)}
    after = with_overrides(before, changes)
    assert (after.substation.price_per_mwh, after.aggregators.buses) == ((10, 20), ("15",))
    assert before.horizon.slots == 24
    assert pickle.loads(pickle.dumps(after)) == after


@pytest.mark.parametrize(
    ("module", "names"),
    [
        ("scenario", "Scenario"),
        ("findings", "Origin"),
        ("demand", "AggregatorsSection"),
        ("horizon", "HorizonSection"),
        ("market", "MarketSection LinksSection OutageSection"),
        ("network", "FeederSection SubstationSection RatingSection DeviceSection"),
        ("resources", "GeneratorSection ConventionalSection BlockSection"),
        ("resources", "RenewableSection BandSection StorageSection"),
    ],
)
def test_pickle_finds_the_classes_of_a_scenario_by_their_released_names(module, names):
    for name in names.split():
        reference = f"cfeedermarket.scenario.schema.{module}\n{name}\n."
        assert pickle.loads(reference.encode()).__name__ == name


def test_a_typed_path_may_be_in_the_working_directory(study, monkeypatch):
    monkeypatch.chdir(study.folder)
    assert load_scenario("ieee13", ["feeder.source=grid"]).feeder.source == str(
        study.folder.resolve() / "grid"
    )


def test_an_override_takes_settings_that_it_idles_with_it(study):
    scenario = study.load("market: {algorithm: gradient, gradient_step: 3}")
    assert with_overrides(scenario, {"market.algorithm": "newton"}).market.gradient_step == 1
    with pytest.raises(InputError, match="no effect under newton"):
        with_overrides(scenario, {"market.algorithm": "newton", "market.gradient_step": 2})


def test_the_filled_in_scenario_gives_the_same_case_anywhere(study, tmp_path_factory, assert_same):
    scenario = study.load(
        f"""
        seed: 7
        horizon: {{slots: 3, slot_minutes: 20, start: 18:00}}
        substation: {{price_per_mwh: [1e-7, -3, 0.1], import_max_kw: 900}}
        aggregators:
          households: [3, 9]
          fixed_load: 0.3
          appliances: {{EV: {{ownership: 0.4}}}}
          heat_pumps: {{}}
          outdoor_c: -2
          extra: [{{bus: no, name: "null", fixed_kw: 3}}, {{bus: no, name: "a: “b” #c", households: 1}}]
        generators: [{{bus: 1.10, renewable: {{kind: wind, capacity_kw: 30}}}}]
        storage: [{{bus: 007, name: "1e3", {BATTERY}}}]
        links: {{loss: 0.1, outages: [{{agent: "null"}}]}}
        """
    )
    copy = tmp_path_factory.mktemp("elsewhere") / "scenario.yaml"
    copy.write_text(scenario_yaml(scenario), "utf-8")
    assert load_scenario(copy) == scenario
    assert scenario_yaml(load_scenario(copy)) == copy.read_text("utf-8")
    assert_same(build_case(load_scenario(copy)), build_case(scenario))


_ALIAS_BOMB = "a0: &a0 [x, x]\n" + "".join(f"a{n}: &a{n} [{f'*a{n - 1}, ' * 9}]\n" for n in range(1, 12))


@pytest.mark.parametrize(
    ("text", "problem"),
    [
        ("#" * (limits.FILE_BYTES + 1), "larger than the limit"),
        ("seed: " + "[" * 100_000, "nesting"),
        (_ALIAS_BOMB, "aliases expanded"),
        ("a: &a 1\nb: [" + "*a, " * (limits.ALIASES + 1) + "]", "aliases"),
        ("a: &a [*a]", "no finished anchor"),
        ("horizon: {slots: 1e9}", "out of range"),
        ("horizon: {slots: 400}", "400 hours"),
        ("aggregators: {households: 1e11}", "out of range"),
        ("aggregators: {households: 2e6}", "6,000,000 households"),
        ("feeder: {source: grid, capacity_scale: 1e5}", "households, and the limit"),
        (
            f"horizon: {{slots: 1440, slot_minutes: 1}}\nstorage: [&s {{bus: no, {BATTERY}}}{', *s' * 200}]",
            "201 agents",
        ),
    ],
    ids=range(11),
)
def test_limits(study, text, problem):
    (fault,) = study.faults(text)
    assert problem in fault.problem
