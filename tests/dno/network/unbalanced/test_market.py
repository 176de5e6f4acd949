"""The market phase by phase."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

import feedermarket
from feedermarket.dno.network.constraints import ALL_PHASES, Kind, Linearisation, Rows
from feedermarket.hosting.operator_host import build_network
from feedermarket.results.alerts import phase_breaches
from feedermarket.scenario.building import build_case
from tests.helpers import ROOT
from tests.helpers.random_days import clear_day, random_unbalanced_case
from tests.helpers.reference import BY_PHASE, reference_case
from tests.helpers.village import BAD_LINKS, STORED, assert_same_day, interrupt

VILLAGE = ROOT / "tests/formats/feeders/village"
DEAR = {"p_max_kw": 800, "cost_per_mwh": 80, "cost_per_mw2h": 20}
ONE_SLOT = {
    "horizon": {"slots": 1},
    "substation": {"price_per_mwh": 50},
    "aggregators": {"households": 0, "fixed_load": "nominal"},
    "generators": [],
}


def run(settings, **options):
    return feedermarket.run(feedermarket.load_scenario("ieee13", settings), placement="inline", **options)


def village(**settings):
    """Wye, delta, split-phase and four-wire customers, with a battery across a centre-tapped winding."""
    base = {
        "horizon": {"slots": 3, "start": "17:00"},
        "feeder": {"source": str(VILLAGE), "phases": "unbalanced"},
        "generators": [{"bus": "fork", "connection": "BC", "conventional": DEAR | {"q_max_kvar": 90}}],
        "storage": [
            {"bus": "house", "connection": "ab", "capacity_kwh": 20, "power_kw": 8, "initial_kwh": 9}
        ],
    }
    return feedermarket.load_scenario("ieee13", base | settings)


@pytest.fixture
def line(tmp_path):
    """Three uncoupled phases of 10 kV to earth and 4 ohms, with 1 MW on phase a and 0.1 MW on phase b."""
    base_kv = 10 * np.sqrt(3)
    (tmp_path / "buses.csv").write_text(f"bus,base_kv\nsub,{base_kv}\ntown,{base_kv}\n")
    (tmp_path / "lines.csv").write_text("line,from_bus,to_bus,phases,r1_ohm,x1_ohm\nmain,sub,town,abc,4,0\n")
    (tmp_path / "loads.csv").write_text("bus,connection,kw\ntown,a,1000\ntown,b,100\n")

    def clear(**settings):
        feeder = {"source": str(tmp_path), "phases": "unbalanced", "voltage_pu": [0.5, 1.1]}
        changes = {key.replace("__", "."): value for key, value in settings.items()}
        result = run(ONE_SLOT | {"feeder": feeder} | changes)
        return result, result.phase_prices.query("bus == 'town'").set_index("phase")

    return clear


def test_each_phase_is_priced_at_its_own_marginal_loss(line):
    result, town = line()
    root = np.sqrt(1 - 4 * 0.04 * np.array([1, 0.1, 0]))  # v (1 - v) = r p, and the source supplies p / v.
    assert town.active_per_mwh.to_numpy() == pytest.approx(50 / root, abs=1e-3)
    assert town.voltage_pu.to_numpy() == pytest.approx((1 + root) / 2, abs=1e-6)
    assert result.prices.active_per_mwh.iloc[1] == pytest.approx(town.active_per_mwh.mean())
    assert result.dispatch.connection.tolist() == ["a+b+c", "a", "b"]
    assert result.dispatch.payment.tolist()[1:] == pytest.approx([-50 / root[0], -5 / root[1]], abs=1e-3)
    assert result.slots.voltage_min_pu[0] == pytest.approx(town.voltage_pu["a"])


def test_a_rating_limits_the_current_of_one_phase(line):
    """1,500 kVA is 50 A on each phase, which then drops 200 V and delivers 490 kW."""
    generator = {"bus": "town", "connection": "a", "conventional": DEAR}
    result, town = line(generators=[generator], feeder__ratings=[{"branch": "line.main", "rating_kva": 1500}])
    assert result.dispatch.p_kw.iloc[-1] == pytest.approx(510, abs=0.1)
    assert town.active_per_mwh["a"] == pytest.approx(80 + 40 * 0.51, abs=0.01)
    assert town.congestion_per_mwh.tolist()[1:] == pytest.approx([0, 0], abs=1e-4)
    assert result.flows.ac_loading_percent[0] == pytest.approx(100, abs=0.01)


@pytest.mark.parametrize(
    ("settings", "kind", "amount", "words"),
    [
        ({"feeder__voltage_pu": [0.97, 1.1]}, "undervoltage", 0.97 - 0.958258, "phase a of bus town is"),
        (
            {"feeder__ratings": [{"branch": "line.main", "rating_kva": 3000}]},
            "line",
            100 / 0.958258 - 100,
            "phase a of line line.main carries 4.4 A more than its rating of 100.0 A.",
        ),
    ],
)
def test_scarcity_names_the_phase(line, settings, kind, amount, words):
    result, _ = line(**settings)
    (violation,) = result.violations.itertuples()
    assert (result.status, violation.kind, violation.phase) == ("limits_violated", kind, "a")
    assert violation.amount == pytest.approx(amount, rel=1e-3) and words in violation.message


def test_tied_conductors_share_the_price_of_a_rating(line, tmp_path):
    (tmp_path / "loads.csv").write_text("bus,connection,kw\ntown,a,700\ntown,b,700\ntown,c,700\n")
    generator = {"bus": "town", "conventional": DEAR}
    _, town = line(generators=[generator], feeder__ratings=[{"branch": "line.main", "rating_kva": 1500}])
    assert town.active_per_mwh.tolist() == pytest.approx([80 + 40 * 3 * 0.21] * 3, abs=0.01)


def test_the_two_wires_of_a_load_between_phases_are_each_held_to_the_rating(line, tmp_path):
    (tmp_path / "loads.csv").write_text("bus,connection,kw\ntown,bc,1000\n")
    generator = {"bus": "town", "connection": "bc", "conventional": DEAR}
    result, _ = line(generators=[generator], feeder__ratings=[{"branch": "line.main", "rating_kva": 1500}])
    assert result.status == "cleared"
    assert result.dispatch.p_kw.iloc[-1] == pytest.approx(1000 - 50 * (10 * np.sqrt(3) - 0.4), abs=0.1)


@pytest.mark.parametrize(
    ("name", "buses", "kv"), [("ieee13", ["650", "rg60"], 4.16), ("ieee37", ["799", "799r"], 4.8)]
)
def test_a_rating_on_a_bank_of_regulators_is_the_current_of_each(name, buses, kv):
    settings = {"feeder.phases": "unbalanced", "feeder.ratings": [{"between": buses, "rating_kva": 4200}]}
    amperes = build_case(feedermarket.load_scenario(name, settings)).feeder.circuit.conductors.rating_a
    rated = amperes[np.isfinite(amperes)]
    assert len(rated) >= 6 and rated == pytest.approx(4200 / kv / np.sqrt(3), rel=1e-4)


def test_a_balanced_run_tells_of_a_phase_outside_its_band(line):
    result, _ = line(feeder__phases="balanced", feeder__voltage_pu=[0.97, 1.1])
    assert (result.status, result.summary["slots_phase_outside"]) == ("cleared", 1)
    assert result.slots.phase_voltage_min_pu[0] == pytest.approx(0.958258, abs=1e-6)
    assert result.phase_prices.empty and set(result.dispatch.connection) == {""}


def test_a_balanced_run_tells_of_phases_that_have_no_power_flow(tmp_path):
    # One phase of 20 ohms at 6.35 kV delivers V²/4R = 504 kW at most, and three of them 1,512 kW.
    (tmp_path / "buses.csv").write_text("bus,base_kv\nsub,11\nend,11\n")
    (tmp_path / "lines.csv").write_text(
        "from_bus,to_bus,phases,r1_ohm,x1_ohm,r0_ohm,x0_ohm\nsub,end,abc,20,0.1,20,0.1\n"
    )
    (tmp_path / "loads.csv").write_text("bus,connection,kw,kvar\nend,a,400,0\n")
    load = {"aggregators": {"households": 0, "fixed_load": [1.5]}}
    result = run(ONE_SLOT | load | {"feeder": {"source": str(tmp_path), "voltage_pu": [0.8, 1.1]}})
    assert (result.status, result.summary["slots_phase_outside"]) == ("cleared", 1)
    assert result.slots.phases_unsolved[0] and np.isnan(result.slots.phase_voltage_min_pu[0])
    assert "no power flow" in phase_breaches(result)[0]


def test_a_balanced_run_checks_an_extra_aggregator_where_an_unbalanced_run_puts_it(tmp_path):
    (tmp_path / "buses.csv").write_text("bus,base_kv\nsub,11\nend,11\n")
    (tmp_path / "lines.csv").write_text(
        "from_bus,to_bus,phases,r1_ohm,x1_ohm,r0_ohm,x0_ohm\nsub,end,abc,4,3,9,8\n"
    )
    (tmp_path / "loads.csv").write_text("bus,connection,kw,kvar\nend,a,50,0\n")
    settings = ONE_SLOT | {
        "feeder": {"source": str(tmp_path), "voltage_pu": [0.8, 1.1]},
        "aggregators.extra": [{"bus": "end", "fixed_kw": 900}],
    }
    by_phase = run(settings | {"feeder.phases": "unbalanced"}).slots.ac_voltage_min_pu[0]
    assert run(settings).slots.phase_voltage_min_pu[0] == pytest.approx(by_phase, abs=1e-6)


def test_a_balanced_circuit_has_the_same_prices_both_ways(tmp_path):
    (tmp_path / "buses.csv").write_text("bus,base_kv\nsub,11\nmid,11\nend,11\n")
    (tmp_path / "lines.csv").write_text(
        "from_bus,to_bus,phases,r1_ohm,x1_ohm,r0_ohm,x0_ohm\n"
        "sub,mid,abc,2,3,5,9\nmid,end,abc,3,2,7,6\nsub,end,abc,9,8,20,25\n"
    )
    (tmp_path / "loads.csv").write_text("bus,connection,kw,kvar\nmid,a+b+c,400,100\nend,ab+bc+ca,500,200\n")
    settings = {
        "horizon": {"slots": 4, "start": "17:00"},
        "feeder": {"source": str(tmp_path), "voltage_pu": [0.99, 1.05]},
        "generators": [{"bus": "end", "conventional": DEAR | {"cost_per_mwh": 150, "q_max_kvar": 50}}],
    }
    balanced, unbalanced = (run(settings | {"feeder.phases": each}) for each in ("balanced", "unbalanced"))
    assert balanced.prices.voltage_per_mwh.max() > 10
    both = unbalanced.phase_prices.merge(balanced.prices, on=["slot", "bus"])
    assert len(both) == 4 * 3 * 3
    for column in ("active_per_mwh", "reactive_per_mvarh", "voltage_per_mwh"):
        assert both[f"{column}_x"].to_numpy() == pytest.approx(both[f"{column}_y"].to_numpy(), abs=0.01)


@pytest.mark.quick("ieee13")
@pytest.mark.parametrize("name", BY_PHASE)
def test_prices_by_phase_are_those_of_the_reference_opf(tmp_path, name):
    scenario, expected = reference_case(name, tmp_path)
    result = feedermarket.run(scenario, placement="inline")
    found = expected[["bus", "phase"]].merge(result.phase_prices, how="left")
    for column, error in (("active_per_mwh", 0.01), ("reactive_per_mvarh", 0.01), ("voltage_pu", 1e-5)):
        assert found[column].to_numpy() == pytest.approx(expected[column].to_numpy(), abs=error)


def test_the_derivatives_match_finite_differences_of_the_flow():
    case, rng = build_case(village()), np.random.default_rng(0)
    network = build_network(case.feeder, case.rules, case.buses, case.connections)

    def injection(size):
        return np.stack([network.shares @ rng.uniform(-size, 0, (len(case.buses), 2)) for _ in "pq"], axis=1)

    start, change = injection(15), injection(0.01)
    flow = network.controlled_flow(start, np.zeros(2), None)
    here, above, below = (
        Linearisation(network.flow(each, flow), network.limits).margins(each)
        for each in (start, start + change, start - change)
    )
    rows = Rows.balances(2)
    for kind in (Kind.UNDERVOLTAGE, Kind.OVERVOLTAGE, Kind.LINE):
        rows += here.rows(kind, here.excess(kind).argmax(axis=0), np.arange(2))
    rows += replace(rows[rows.is_limit], side=np.full(rows.is_limit.sum(), ALL_PHASES))
    predicted = np.einsum("rbp,bpr->r", here.linearisation.gradients(rows), change[:, :, rows.column])
    assert predicted == pytest.approx((above.of(rows) - below.of(rows)) / 2, rel=1e-4)
    moved = here.linearisation.margins(start + change).of(rows) - here.of(rows)
    assert moved == pytest.approx(predicted, rel=1e-5)

    multipliers = np.where(rows.is_voltage, 1e5, np.where(rows.kind == Kind.LINE, 20, 70.0))
    prices = [
        each.linearisation.prices(rows, each.linearisation.gradients(rows), multipliers)
        for each in (here, above, below)
    ]
    product = here.linearisation.flow.hessian(
        prices[0], here.linearisation.voltage_weights(rows, multipliers)
    )(change)
    assert product == pytest.approx((prices[2] - prices[1]) / 2, abs=1e-4 * np.abs(product).max())


@pytest.fixture(scope="module")
def clean():
    return feedermarket.run(village(), placement="inline")


def test_the_books_balance_phase_by_phase(clean):
    assert clean.status == "cleared"
    connections = dict(zip(clean.dispatch.agent, clean.dispatch.connection, strict=True))
    assert {
        "aggregator-fork-bc": "bc",
        "aggregator-farm": "ab+bc+ca",
        "storage-house": "ab",
    }.items() <= connections.items()
    prices = clean.phase_prices.set_index(["slot", "bus", "phase"])
    parts = prices[["energy_per_mwh", "loss_per_mwh", "voltage_per_mwh", "congestion_per_mwh"]].sum(axis=1)
    assert parts.to_numpy() == pytest.approx(prices.active_per_mwh.to_numpy())
    for row in clean.dispatch.query("agent in ('aggregator-farm', 'aggregator-street-c')").itertuples():
        own = prices.loc[[(row.slot, row.bus, phase) for phase in row.connection.split("+")]].mean()
        paid = own.active_per_mwh * row.delivered_p_kw + own.reactive_per_mvarh * row.delivered_q_kvar
        assert row.payment == pytest.approx(paid / 1000)
    supplied = clean.dispatch.groupby("slot").delivered_p_kw.sum()
    assert supplied.to_numpy() == pytest.approx(clean.slots.ac_losses_kw.to_numpy())


@pytest.mark.slow
def test_a_day_is_the_same_after_a_stop_and_on_ray(clean, tmp_path):
    interrupt(village(), tmp_path, slots=1)
    resumed = feedermarket.run(village(), tmp_path, placement="pooled", actors=1, resume=True)
    assert_same_day(resumed, clean)
    assert_same_day(feedermarket.load_result(tmp_path), clean)


@pytest.mark.slow
@pytest.mark.parametrize(("settings", "error"), [(BAD_LINKS, 1e-9), ({"market.algorithm": "proximal"}, 5e-3)])
def test_bad_links_and_proximal_reach_the_same_prices(clean, settings, error):
    result = feedermarket.run(village(**settings), placement="inline")
    assert result.status == "cleared"
    first, expected = (
        each.phase_prices.query("slot == 0").active_per_mwh.to_numpy() for each in (result, clean)
    )
    assert first == pytest.approx(expected, rel=error)


@pytest.mark.slow
def test_an_own_agent_takes_a_connection():
    def heater(p_kw, slot, applied_kw, slot_hours):
        return cp.multiply(0.0, p_kw), [p_kw == -5]

    own = feedermarket.CustomAgent("heater", "street", 10, heater, connection="b")
    result = feedermarket.run(village(horizon={"slots": 1}), placement="inline", agents=[own])
    assert result.dispatch.query("agent == 'heater'").connection.tolist() == ["b"]
    with pytest.raises(feedermarket.InputError, match="no effect in a balanced run"):
        feedermarket.run(
            village(**{"feeder.phases": "balanced", "generators": [], "storage": []}),
            agents=[own],
            placement="inline",
        )


@pytest.mark.quick(2)
@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"storage.0.connection": "c"}, r"storage.*connection.*bus 'house' has no c.*choose from a, b, ab"),
        ({"storage.0.connection": "abc"}, r"'abc' is not a connection"),
        ({"storage.0.connection": "a+a"}, r"is not a connection"),
        ({"storage.0.bus": "farm", "storage.0.connection": "a"}, r"neither a neutral nor an earth"),
        ({"feeder.model": "linear"}, r"linear model is the paper's, which has one phase"),
        ({"feeder.source": str(STORED / "input/feeder")}, r"holds no phase data"),
    ],
)
def test_what_cannot_run_by_phase_is_refused(settings, words):
    with pytest.raises(feedermarket.InputError, match=words):
        build_case(village(**settings))


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 5, 7, 8, 19])
def test_a_random_day_clears_or_names_its_limit(seed):
    case = random_unbalanced_case(seed)
    bus = np.repeat(np.arange(case.feeder.size), [len(each) for each in case.phases.of_bus])
    limited, buses = bus != case.feeder.slack, case.feeder.buses
    for cleared in clear_day(case):
        assert cleared.status == ("limits_violated" if cleared.violations else "cleared")
        voltage_pu = cleared.at_phases.voltage_pu[:, 0]
        beyond = np.abs(
            voltage_pu - np.clip(voltage_pu, buses.voltage_min_pu[bus], buses.voltage_max_pu[bus])
        )
        assert cleared.violations or beyond[limited].max() <= 5e-6
