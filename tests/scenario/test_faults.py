import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from feedermarket.errors import InputError
from feedermarket.scenario.building import build_case
from feedermarket.scenario.loading import load_scenario, with_overrides

UNIT = "p_max_kw: 10, cost_per_mwh: 50"
BATTERY = "capacity_kwh: 10, power_kw: 5"
BLOCKS = "blocks: [{p_kw: 4, cost_per_mwh: 50}]"
PV = "kind: pv, capacity_kw: 1"


def test_every_fault_at_once_and_none_that_follows_from_another(study):
    faults = study.faults(
        """
        seed: 1
        seed: 2
        horizon: {slots: two}
        feeder: {source: grid, voltage_pu: [1.05, 0.95]}
        substation:
          price_per_mwh: [1, 2]
        aggregators:
          catalogue: {file: absent.csv}
        generators:
          - bus: "08"
            conventional: {p_max_kws: 400, p_min_kw: 450, cost_per_mwh: .nan}
          - bus: no
            conventional: {p_max_kw: 4, p_min_kw: 5, cost_per_mwh: 1, cost_per_mw2h: -1}
        """
    )
    assert {fault.file for fault in faults} == {str(study.folder / "day.yaml")}
    assert sorted(fault.place for fault in faults) == [
        "line 10, generators.0.bus",
        "line 11, generators.0.conventional.cost_per_mwh",
        "line 11, generators.0.conventional.p_max_kws",
        "line 13, generators.1.conventional.cost_per_mw2h",
        "line 13, generators.1.conventional.p_min_kw",
        "line 2, seed",
        "line 3, horizon.slots",
        "line 4, feeder.voltage_pu",
        "line 8, aggregators.catalogue",
    ]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("sed: 1", "line 1, sed: this key is unknown. Fix: write seed"),
        ("substation: {price: 1}", "write price_per_mwh"),
        ("slots: 1", "move it to horizon.slots"),
        ("market: {algorithm: neuton}", "write newton"),
        ("market: {algorithm:newton}", "with a colon and a space"),
        ("market: newton", "not a group of keys"),
        ("substation: {price_per_mwh: 70,5}", "decimal point"),
        ("substation:\n  price_per_mwh: 70,5", "decimal point"),
        ("substation:\n  price_per_mwh:", "an empty value is not a number"),
        ("substation: {price_per_mwh: prices.csv}", "{file: prices.csv}"),
        ("substation: {price_per_mwh: [1, 2]}", "2 values for 24 slots"),
        ("substation: {price_per_mwh: {by_hour: [1, 2]}}", "give 24"),
        ("substation: {price_per_mwh: {file: a.csv, date: 01/02/2024}}", "YYYY-MM-DD"),
        ("substation: {price_per_mwh: {file: a.csv, date: 2023-02-29}}", "there is no day"),
        ("substation: {price_per_mwh: 5000}", "raise market.price_cap_per_mwh"),
        ("substation: {price_per_mwh: -6000}", "price cap"),
        ("substation: {import_max_kw: .inf}", "leave the key out"),
        ("substation: {cost_per_mw2h: 1e999}", "not a usable number"),
        ("substation: {q_max_kvar: -1}", "set q_min_kvar"),
        (
            "horizon: {slots: 2}\n"
            "generators: [{bus: 007, conventional: {p_max_kw: 5, cost_per_mwh: 1, q_max_kvar: [3, -1]}}]",
            "drop the sign of q_max_kvar",
        ),
        ("horizon: {start: 1080}", "HH:MM"),
        ("horizon: {start: 24:00}", "HH:MM"),
        ("horizon: {slots: 2.5}", "not a whole number"),
        ("horizon: {slots: true}", "not a number"),
        ("horizon:\n\tslots: 2", "line 2: the line is indented with a tab"),
        ("```yaml\nseed: 1", "Markdown code fence"),
        pytest.param("seed: " + "1" * 1_000_000 + "x", "not a number", id="long digits"),
        ("horizon: {slots: 2", "close every bracket"),
        ('name: "C:\\users"', "single quotes"),
        ("name: \x07", "control character"),
        ("seed: !!python/name:os.getcwd 1", "!!python/name:os.getcwd is not supported"),
        ("seed: 1\n---\nseed: 2", "second document"),
        ("seed: 1\nSeed: 1", "given twice, first on line 1"),
        ("version: 3\nnew_key: 1", "upgrade feedermarket"),
        ("links: {loss: 10%}", "0.1 for 10%"),
        ("links: {delay_ms: 1000}", "none arrives"),
        ("links: {outages: [{agent: agregator-007}]}", "write 'aggregator-007'"),
        ("links: {outages: [{agent: substation, last_slot: 24}]}", "0 to 23"),
        ("market: {gradient_step: 2}", "no effect under newton"),
        ("market: {polygon_sides: 8}", "no effect under ac"),
        ("aggregators: {households: 0, ev_share: 0.5}", "no effect without households"),
        ("aggregators: {outdoor_c: 5}", "no effect without thermal devices"),
        ("aggregators: {heat_pumps: {}}", "need an outdoor temperature"),
        ("aggregators: {heat_pumps: {}, outdoor_c: 280}", "Celsius"),
        ("aggregators: {households: [500, 100]}", "minimum 500 is above the maximum 100"),
        ("aggregators: {buses: 3}", "set count"),
        ("aggregators: {buses: all}", "no load to size households by"),
        ("aggregators: {buses: [007, 007]}", "listed twice"),
        ("aggregators: {count: 4}", "only 3 buses"),
        ("aggregators: {fixed_load: 80}", "not kW or per cent"),
        ("aggregators: {extra: [{bus: no}]}", "no demand"),
        ("aggregators: {extra: [{bus: no, fixed_kw: {file: a.csv}}]}", "fixed_shape"),
        ("aggregators: {appliances: {ev: {ownrship: 1}}}", "write ownership"),
        ("aggregators: {appliances: {ev: {power_kw: 7000}}}", "line 1, aggregators.appliances.ev.power_kw"),
        ("generators: {bus: no}", "start each item with `- `"),
        ("generators: [{bus: no, renewable: {capacity_kw: 1}}]", "set kind to pv or wind"),
        ("generators: [{bus: no, renewable: {kind: solar, capacity_kw: 1}}]", "choose from pv, wind"),
        ("generators: [7]", "not a group of keys"),
        ("generators: [{bus: no}]", "has no unit"),
        ("generators: [{bus: no, conventional: {p_max_kw: 1}}]", "cost_per_mwh: this key is missing"),
        ("generators: [{bus: no, conventional: {cost_per_mwh: 1}}]", "p_max_kw: this key is missing"),
        ("generators: [{bus: no, conventional: {p_max_kw: -1, cost_per_mwh: 1}}]", "at least 0"),
        (f"generators: [{{bus: no, conventional: {{{UNIT}, p_min_kw: -1}}}}]", "at least 0"),
        (f"generators: [{{bus: no, conventional: {{{UNIT}, {BLOCKS}}}}}]", "blocks sets the same"),
        (f"generators: [{{bus: no, conventional: {{{UNIT}, blocks: 3}}}}]", "is not a list"),
        ("generators: [{bus: no, conventional: {blocks: 3}}]", "is not a list"),
        (
            f"generators: [{{bus: no, renewable: {{{PV}, inverter_kva: 1, confidence_cap: 0}}}}]",
            "cannot also cap",
        ),
        ("substation: {export_max_kw: -1}", "at least 0"),
        (f"storage: [{{bus: no, {BATTERY}, min_kwh: 1, initial_kwh: 0}}]", "1 is above initial_kwh"),
        (f"storage: [{{bus: no, {BATTERY}, final_kwh: 11}}]", "11 is above capacity_kwh"),
        (f"horizon: {{slots: 2}}\nstorage: [{{bus: no, {BATTERY}, final_kwh: 10}}]", "only 9.48683 kWh"),
        (f"storage: [{{bus: no, {BATTERY}, final_kwh: 10, inverter_kva: 0.1}}]", "charging at 0.1 kW"),
        (f"generators: [{{bus: Sud, conventional: {{{UNIT}}}}}]", "no bus 'Sud'. Fix: write 'Süd'"),
        (f"storage: [{{bus: 7, {BATTERY}}}]", "write '007'"),
        (f"storage: [{{bus: no, {BATTERY}, initial_kwh: 11}}]", "11 is above capacity_kwh"),
        (f"storage: [{{bus: no, {BATTERY}, name: Substation}}]", "another agent is named"),
        ("feeder: {}", "feeder.source: this key is missing"),
        (f"feeder: {{source: ieee132}}\nstorage: [{{bus: x, {BATTERY}}}]", "no such file"),
        ("feeder: {source: grid, ratings: [{branch: frist, rating_kva: 1}]}", "write 'first'"),
        ("feeder: {source: grid, ratings: [{between: [007, no], rating_kva: 1}]}", "are 'Source', '1.10'"),
        ("feeder: {source: grid, ratings: [{rating_kva: 1}]}", "does not name one branch"),
    ],
)
def test_one_mistake_gives_one_fault_with_its_fix(study, text, expected):
    (fault,) = study.faults(text)
    assert expected in str(fault)


@pytest.mark.parametrize(
    ("override", "expected"),
    [
        ("seed", "KEY=VALUE"),
        ("seed=", "KEY=VALUE"),
        ("a..b=1", "not a key"),
        ("seed=[1", "not valid YAML"),
        ("storage.3.bus=no", "no item 3"),
        ("market.algoritm=newton", "write algorithm"),
        ("horizon.slots=0", "at least 1"),
    ],
)
def test_faults_of_overrides_are_placed_there(study, override, expected):
    (fault,) = study.faults("horizon: {slots: 2}", override)
    assert fault.place == f"override {override.partition('=')[0]}"
    assert expected in str(fault)


def test_plain_limits_load_as_numbers_and_blocks_need_none(study):
    scenario = study.load(
        f"""
        substation: {{import_max_kw: 5}}
        generators: [{{bus: no, conventional: {{{UNIT}}}}}, {{bus: no, conventional: {{{BLOCKS}}}}}]
        """
    )
    plain, in_blocks = (each.conventional for each in scenario.generators)
    limits = scenario.substation.import_max_kw, plain.p_min_kw, plain.p_max_kw, in_blocks.p_max_kw
    assert repr(limits) == "(5.0, 0.0, 10.0, None)"


def test_an_islanded_feeder_is_listed_with_the_other_faults(study):
    study.tables(branches="from_bus,to_bus,r_ohm,x_ohm\nSource,007,1,1\n1.10,no,1,1\nno,Süd,1,1\n")
    first, second = study.faults("seed: x")
    assert (first.place, second.place) == ("line 1, seed", "line 2, feeder.source")
    assert "1.10" in second.problem


@pytest.mark.parametrize(("source", "expected"), [("ieee132", "try ieee13"), (".", "this is a folder")])
def test_a_scenario_that_is_not_there(source, expected):
    with pytest.raises(InputError, match=expected):
        load_scenario(source)


def test_a_flood_of_faults_is_cut_short(study):
    faults = study.faults("".join(f"key{number}: 1\n" for number in range(5000)))
    assert len(faults) == 201
    assert "more faults" in faults[-1].problem


RICH = f"""
    horizon: {{slots: 2}}
    feeder: {{source: grid, voltage_pu: [0.9, 1.1], ratings: [{{between: [007, 1.10], rating_kva: 500}}]}}
    substation: {{price_per_mwh: [50, 60]}}
    aggregators: {{appliances: {{ev: {{window_hours: [4, 8]}}}}, heat_pumps: {{}}, outdoor_c: 0,
                  extra: [{{bus: no, households: [1, 2]}}]}}
    generators:
      - bus: no
        conventional: {{{UNIT}}}
        renewable: {{kind: pv, capacity_kw: 5, band: {{lowest_kw: 1, highest_kw: 3, actual_kw: 2}}}}
    storage: [{{bus: no, {BATTERY}}}]
    links: {{outages: [{{agent: storage-no}}]}}
"""


def _keys(value, key=""):
    items = value.items() if isinstance(value, dict) else enumerate(value) if isinstance(value, list) else ()
    return [each for name, item in items for each in (f"{key}{name}", *_keys(item, f"{key}{name}."))]


_NAMES = st.sampled_from(["file", "by_hour", "bus", "ev", "where", "0", "<number>", ""])
_SCALARS = st.sampled_from(
    [None, True, 0, -1, 3, 0.5, 1e-300, 1e12, 10**400, float("nan"), "", "no", "all", b"x"]
)
_VALUES = st.recursive(
    _SCALARS, lambda inner: st.lists(inner, max_size=3) | st.dictionaries(_NAMES, inner, max_size=2)
)


@pytest.mark.slow
@settings(max_examples=60, derandomize=True, deadline=None, suppress_health_check=list(HealthCheck))
@given(st.data())
def test_any_value_under_any_key_builds_or_is_a_fault_with_a_fix(study, data):
    scenario = study.load(RICH)
    keys = st.sampled_from(_keys(scenario.model_dump(mode="json")))
    changes = data.draw(st.dictionaries(keys, _VALUES, min_size=1, max_size=3))
    try:
        assert build_case(with_overrides(scenario, changes)).rules.nominal_kw > 0
    except InputError as error:
        assert error.faults
        assert all(fault.place and fault.fix for fault in error.faults)
