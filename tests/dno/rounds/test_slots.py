"""Whole slots, on feeders small enough to clear by hand."""

import numpy as np
import pytest

from feedermarket.hosting.inline_market import InlineMarket
from feedermarket.scenario.building import build_case
from feedermarket.scenario.loading import load_scenario
from tests.helpers.random_days import clear_day, random_case

GENERATOR = {"bus": "town", "conventional": {"p_max_kw": 800, "cost_per_mwh": 80, "cost_per_mw2h": 20}}


@pytest.fixture
def line(tmp_path):
    """Clears 1 MW at the end of a resistance of 0.04 p.u., with the substation's price at 50."""
    (tmp_path / "buses.csv").write_text("bus,base_kv,load_kw\nsub,10,0\ntown,10,1000\n")
    (tmp_path / "branches.csv").write_text("branch,from_bus,to_bus,r_ohm,x_ohm\nmain,sub,town,4,0\n")

    def clear(model="linear", **settings):
        base = {
            "horizon": {"slots": 1},
            "feeder": {"source": str(tmp_path), "model": model, "voltage_pu": [0.5, 1.1]},
            "substation": {"price_per_mwh": 50},
            "aggregators": {"households": 0, "fixed_load": "nominal"},
            "generators": [GENERATOR],
        }
        changes = {key.replace("__", "."): value for key, value in settings.items()}
        return next(clear_day(build_case(load_scenario("ieee13", base | changes))))

    return clear


def day(name, *settings):
    return list(clear_day(build_case(load_scenario(name, settings))))


@pytest.mark.parametrize("algorithm", ["newton", "proximal", "gradient"])
def test_a_rating_sets_the_price_at_the_local_marginal_cost(line, algorithm):
    cleared = line(feeder__ratings=[{"branch": "main", "rating_kva": 700}], market__algorithm=algorithm)
    assert cleared.status == "cleared"
    assert cleared.p_kw[[0, -1], 0] == pytest.approx([700, 300], abs=0.2)
    assert cleared.components_per_mwh[:, 1] == pytest.approx([50, 0, 0, 80 + 40 * 0.3 - 50], abs=0.2)


def test_a_voltage_limit_does_the_same(line):
    cleared = line(feeder__voltage_pu=[0.98, 1.1])
    assert cleared.voltage_pu[1, 0] == pytest.approx(0.98, abs=1e-6)
    assert cleared.components_per_mwh[:, 1] == pytest.approx([50, 0, 80 + 40 * 0.5 - 50, 0], abs=1e-3)


@pytest.mark.parametrize("price", [50, 0, -30])
def test_prices_under_ac_hold_the_marginal_loss(line, price):
    cleared = line("ac", substation__price_per_mwh=price)
    root = np.sqrt(1 - 4 * 0.04)  # v (1 - v) = r p, and the substation supplies p / v.
    assert cleared.status == "cleared"
    assert cleared.voltage_pu[1, 0] == pytest.approx((1 + root) / 2, abs=1e-8)
    assert cleared.p_kw[0, 0] == pytest.approx(2000 / (1 + root), abs=0.1)
    assert cleared.components_per_mwh[:, 1] == pytest.approx([price, price / root - price, 0, 0], abs=1e-3)


@pytest.mark.parametrize(
    ("settings", "kind", "element", "amount"),
    [
        ({"feeder__ratings": [{"branch": "main", "rating_kva": 150}]}, "line", "main", 50),
        ({"feeder__voltage_pu": [0.995, 1.1]}, "undervoltage", "town", 0.003),
        ({"substation__import_max_kw": 120}, "shortage", "sub", 80),
    ],
)
def test_scarcity_stops_at_the_cap_and_is_named(line, settings, kind, element, amount):
    cleared = line(market__price_cap_per_mwh=900, **settings)
    (violation,) = cleared.violations
    assert cleared.status == "limits_violated"
    assert (violation.kind, violation.element) == (kind, element)
    assert violation.amount == pytest.approx(amount, rel=1e-3)
    assert "Slot 0" in violation.message and element in violation.message
    assert cleared.active_per_mwh.max() == pytest.approx(900)
    assert cleared.components_per_mwh.sum(axis=0) == pytest.approx(cleared.active_per_mwh[:, 0])


def test_no_generator_runs_at_a_cost_above_the_cap(line):
    steep = {"bus": "town", "conventional": {"p_max_kw": 800, "cost_per_mwh": 100, "cost_per_mw2h": 2000}}
    limits = {"feeder__voltage_pu": [0.999, 1.1], "substation__import_max_kw": 100}
    cleared = line(generators=[steep], market__price_cap_per_mwh=900, **limits)
    assert cleared.p_kw[-1, 0] == pytest.approx(1000 * (900 - 100) / 4000, abs=0.01)


def test_demand_beyond_voltage_collapse_is_a_violation(line):
    cleared = line("ac", aggregators__fixed_load=9.0, feeder__voltage_pu=[0.01, 1.1])
    assert cleared.status == "limits_violated"
    assert "collapse" in [each.kind for each in cleared.violations]
    assert np.isfinite(cleared.active_per_mwh).all() and np.isfinite(cleared.voltage_pu).all()


def test_a_slot_cut_short_is_not_cleared():
    assert day("ieee13", "horizon.slots=4", "market.round_limit=2")[0].status == "not_converged"


@pytest.mark.slow
def test_proximal_agrees_with_newton_from_the_same_state():
    newton, proximal = (
        day("ieee13", "horizon.slots=8", f"market.algorithm={x}") for x in ("newton", "proximal")
    )
    assert {each.status for each in newton + proximal} == {"cleared"}
    assert proximal[0].active_per_mwh == pytest.approx(newton[0].active_per_mwh, rel=5e-3)


def test_algorithm_1_stops_on_voltages_and_reports_its_true_imbalance():
    first = day("ieee13", "horizon.slots=2", "market.algorithm=gradient_as_written", "feeder.model=linear")[0]
    assert first.status == "not_converged" and len(first.rounds) < 10
    assert first.imbalance_kw == pytest.approx(first.p_kw[:, 0].sum() - first.losses_kw)
    assert abs(first.imbalance_kw) > 100


@pytest.mark.slow
def test_a_restored_operator_goes_on_to_the_last_bit():
    case = build_case(load_scenario("ieee123-congested", ["horizon.slots=4", "horizon.start=17:00"]))
    original, copy = InlineMarket(case), InlineMarket(case)
    original.close(original.clear(0))
    copy.operator.restore(original.operator.state())
    copy.host.restore(1, original.host.state())
    assert np.array_equal(copy.clear(1).active_per_mwh, original.clear(1).active_per_mwh)


@pytest.mark.quick("^12$")
@pytest.mark.parametrize("seed", range(10, 17))
def test_a_random_day_clears_or_names_its_limit(seed):
    case = random_case(seed, {"ieee13": 0.4, "ieee34": 0.3, "ieee37": 0.3})
    buses, rules = case.feeder.buses, case.rules
    for cleared in clear_day(case):
        assert cleared.status == ("limits_violated" if cleared.violations else "cleared")
        assert np.abs(cleared.active_per_mwh).max() <= rules.price_cap_per_mwh
        assert cleared.components_per_mwh.sum(axis=0) == pytest.approx(cleared.active_per_mwh[:, 0], abs=1e-8)
        if cleared.status == "cleared":
            inside = np.clip(cleared.voltage_pu[:, 0], buses.voltage_min_pu, buses.voltage_max_pu)
            assert np.abs(np.delete(cleared.voltage_pu[:, 0] - inside, case.feeder.slack)).max() <= 5e-6
            assert np.all(
                cleared.flow_kva <= case.feeder.branches.rating_kva * (1.036 if seed % 2 else 1.0001)
            )
            assert abs(cleared.p_kw[:, 0].sum() - cleared.losses_kw) <= 1e-4 * rules.nominal_kw


@pytest.mark.slow
def test_ties_behind_many_service_drops_are_broken_by_their_own_losses(tmp_path):
    houses = range(90)
    (tmp_path / "buses.csv").write_text(
        "bus,base_kv,load_kw\nsub,10,0\n" + "".join(f"h{house},10,8\n" for house in houses)
    )
    (tmp_path / "branches.csv").write_text(
        "from_bus,to_bus,r_ohm,x_ohm\n" + "".join(f"sub,h{house},100,100\n" for house in houses)
    )
    (tmp_path / "flat.yaml").write_text("feeder: {source: .}\nhorizon: {slots: 8, start: '17:00'}")
    slots = day(tmp_path / "flat.yaml")
    assert {each.status for each in slots} == {"cleared"}
    assert max(len(each.rounds) for each in slots) <= 25


@pytest.mark.slow
def test_cars_on_a_long_low_voltage_line_do_not_chase_their_own_prices(tmp_path):
    houses = range(1, 41)
    (tmp_path / "buses.csv").write_text(
        "bus,base_kv,load_kw\nh0,0.4,0\n" + "".join(f"h{k},0.4,1\n" for k in houses)
    )
    (tmp_path / "branches.csv").write_text(
        "from_bus,to_bus,r_ohm,x_ohm\n" + "".join(f"h{(k - 1) * (k % 5 != 1)},h{k},0.3,0.1\n" for k in houses)
    )
    (tmp_path / "street.yaml").write_text(
        "feeder: {source: ., voltage_pu: [0.5, 1.1]}\nhorizon: {slots: 12, start: '17:00'}\n"
        "aggregators: {households: 1, ev_share: 0.5}"
    )
    slots = day(tmp_path / "street.yaml")
    assert {each.status for each in slots} == {"cleared"}
    assert max(len(each.rounds) for each in slots) <= 15
