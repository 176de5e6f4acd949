"""Whole runs against the day's optimum, stated here from the scenario's numbers as a branch flow model."""

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx

import feedermarket

SLOTS = 3
R_PU, X_PU = 0.02, 0.04
DEAR = {"p_max_kw": 900, "cost_per_mwh": 120, "cost_per_mw2h": 40}
BATTERY = {"capacity_kwh": 900, "power_kw": 400, "round_trip_efficiency": 1, "initial_kwh": 400}
BLOCKS = [{"p_kw": 300, "cost_per_mwh": 20}, {"p_kw": 400, "cost_per_mwh": [60, 60, 45]}]


def sure_plant(kw, **keys):
    band = dict.fromkeys(("lowest_kw", "highest_kw", "actual_kw"), kw)
    return {"renewable": {"capacity_kw": 2000, "band": band, **keys}}


def optimum(settings):
    """The town's active and reactive prices, and the kW and kvar of each unit. Powers are in MW inside."""

    def mw(keys, name, default=0):
        return np.array(keys.get(name, default)) / 1000

    grid, load = settings["substation"], np.array(settings.get("aggregators.fixed_load", 1))
    bought, sold, current2, voltage2 = (cp.Variable(SLOTS, nonneg=True) for _ in range(4))
    sent, sent_q, price = bought - sold, cp.Variable(SLOTS), np.ones(SLOTS) * grid["price_per_mwh"]
    cost = price @ bought - (np.ones(SLOTS) * grid.get("export_price_per_mwh", price)) @ sold
    cost += grid.get("cost_per_mw2h", 0) * cp.sum_squares(sent)
    rules = [
        bought <= mw(grid, "import_max_kw", 9000),
        sold <= mw(grid, "export_max_kw", 9000),
        cp.abs(sent_q) <= mw(grid, "q_max_kvar", 9000),
        cp.square(sent) + cp.square(sent_q) <= current2,
        voltage2 == 1 - 2 * (R_PU * sent + X_PU * sent_q) + (R_PU**2 + X_PU**2) * current2,
        voltage2 >= settings.get("feeder.voltage_pu", [0.8])[0] ** 2,
    ]
    units = []
    for unit in settings.get("generators", []) + settings.get("storage", []):
        units.append((p := cp.Variable(SLOTS), q := cp.Variable(SLOTS)))
        keys = unit.get("conventional") or unit.get("renewable") or unit
        if "conventional" in unit:
            blocks = keys.get("blocks") or [{"p_kw": 9000, "cost_per_mwh": keys["cost_per_mwh"]}]
            used = cp.Variable((len(blocks), SLOTS), nonneg=True)
            cost += keys.get("cost_per_mw2h", 0) * cp.sum_squares(p)
            for row, block in enumerate(blocks):
                cost += (np.ones(SLOTS) * block["cost_per_mwh"]) @ used[row]
                rules.append(used[row] <= mw(block, "p_kw"))
            rules += [p == cp.sum(used, axis=0), p >= mw(keys, "p_min_kw"), p <= mw(keys, "p_max_kw", 9000)]
        elif "renewable" in unit:
            rules += [p >= 0, p <= mw(keys["band"], "actual_kw")]
        else:
            stored = mw(keys, "initial_kwh") - cp.cumsum(p)
            rules += [cp.abs(p) <= mw(keys, "power_kw"), stored <= mw(keys, "capacity_kwh")]
            rules += [stored >= mw(keys, "min_kwh"), stored[-1] >= mw(keys, "final_kwh", keys["initial_kwh"])]
        circle = cp.norm(cp.vstack([p, q]), axis=0) <= mw(keys, "inverter_kva")
        rules.append(circle if "inverter_kva" in keys else q == 0)
    balances = [
        load - sum(p for p, _ in units) + R_PU * current2 - sent == 0,
        load / 2 - sum(q for _, q in units) + X_PU * current2 - sent_q == 0,
    ]
    cp.Problem(cp.Minimize(cost), rules + balances).solve(cp.CLARABEL, tol_gap_rel=1e-10, tol_gap_abs=1e-10)
    assert current2.value == approx(sent.value**2 + sent_q.value**2, abs=1e-5), "the relaxation is not exact"
    return np.array([each.dual_value for each in balances]), 1000 * np.array(
        [[p.value, q.value] for p, q in units]
    )


def agreed(town, settings):
    """The run and its units' kW and kvar, once they and the prices have matched the optimum."""
    day, (prices, powers) = town.run({"horizon.slots": SLOTS} | settings), optimum(settings)
    found = town.prices(day)[["active_per_mwh", "reactive_per_mvarh"]].to_numpy().T
    units = day.dispatch.query("kind in ('generator', 'storage')").groupby("agent", sort=False)
    dispatch = np.array([rows[["p_kw", "q_kvar"]].to_numpy().T for _, rows in units])
    assert found == approx(prices, abs=0.1)
    assert dispatch == approx(powers, abs=2)
    assert day.summary["slots_delivered_outside"] == 0
    return day, dispatch


@pytest.mark.quick(2)
def test_blocks_fill_in_order(town):
    generators = [{"conventional": {"blocks": BLOCKS, "cost_per_mw2h": 10}}]
    grid = {"price_per_mwh": [40, 68, 90], "cost_per_mw2h": 1}
    _, ((p_kw, _),) = agreed(town, {"substation": grid, "generators": generators})
    assert p_kw[[0, 2]] == approx([300, 700], abs=0.01) and 400 < p_kw[1] < 600


@pytest.mark.quick(1)
def test_the_price_lies_between_those_of_export_and_import(town):
    grid = {"price_per_mwh": 90, "export_price_per_mwh": [30, 30, 40]}
    generators = [{"conventional": {"p_max_kw": 2000, "cost_per_mwh": [110, 40, 5], "cost_per_mw2h": 10}}]
    day, _ = agreed(town, {"substation": grid, "generators": generators})
    grid = day.dispatch.query("kind == 'substation'")
    assert grid.p_kw.iloc[0] > 1000 and grid.p_kw.iloc[1] == approx(0, abs=0.1) and grid.p_kw.iloc[2] < -500
    assert grid.cost.to_numpy() == approx(grid.delivered_p_kw.to_numpy() * [90, 0, 40] / 1000, abs=0.01)


@pytest.mark.quick(1)
def test_limits_hold_slot_by_slot(town):
    grid = {"price_per_mwh": 50, "import_max_kw": [400, 2000, 2000], "export_max_kw": [0, 0, 100]}
    cheap = {"p_max_kw": [200, 0, 2000], "cost_per_mwh": 10, "cost_per_mw2h": 5}
    generators = [{"conventional": cheap}, {"conventional": DEAR | {"p_min_kw": [0, 150, 0]}}]
    day, dispatch = agreed(town, {"substation": grid, "generators": generators})
    assert day.dispatch.query("kind == 'substation'").p_kw.iloc[[0, 2]].tolist() == approx(
        [400, -100], abs=0.1
    )
    assert dispatch[:, 0, 1] == approx([0, 150], abs=0.01)


@pytest.mark.quick(1)
def test_a_battery_keeps_its_least_and_its_final_charge(town):
    grid = {"price_per_mwh": [120, 30, 80], "cost_per_mw2h": 5}
    day, _ = agreed(town, {"substation": grid, "storage": [BATTERY | {"min_kwh": 150, "final_kwh": 480}]})
    assert day.storage.stored_kwh.tolist() == approx([150, 550, 480], abs=0.01)


@pytest.mark.quick(1)
def test_a_renewable_unit_sells_the_reactive_power_that_its_inverter_has_room_for(town):
    grid = {"price_per_mwh": 50, "cost_per_mw2h": 5}
    generators = [sure_plant([400, 300, 0], inverter_kva=450)]
    _, ((p_kw, q_kvar),) = agreed(town, {"substation": grid, "generators": generators})
    assert p_kw == approx([400, 300, 0], abs=0.01) and np.hypot(p_kw, q_kvar) == approx(450, abs=0.01)


@pytest.mark.quick(1)
@pytest.mark.parametrize(
    "limit", [{"substation.q_max_kvar": 200}, {"feeder.voltage_pu": [0.982, 1.2]}], ids=["kvar", "voltage"]
)
def test_a_renewable_unit_is_curtailed_for_reactive_power(town, limit):
    grid = {"price_per_mwh": 50, "q_max_kvar": limit.get("substation.q_max_kvar", 9000)}
    generators = [sure_plant([500, 500, 150], inverter_kva=510), {"conventional": DEAR}]
    settings = {"substation": grid, "generators": generators, "aggregators.fixed_load": [0.4, 1, 1]}
    day, ((p_kw, q_kvar), _) = agreed(town, settings | limit)
    assert np.hypot(p_kw, q_kvar)[:2] == approx([510, 510], abs=0.01)
    assert day.renewables.curtailed_kw[1] > 50 and day.renewables.curtailed_kw[2] == approx(0, abs=0.01)
    prices = town.prices(day).iloc[1]
    assert prices.reactive_per_mvarh / prices.active_per_mwh == approx(q_kvar[1] / p_kw[1], abs=1e-3)


@pytest.mark.quick(1)
@pytest.mark.parametrize(
    "limit", [{"substation.q_max_kvar": 250}, {"feeder.voltage_pu": [0.968, 1.2]}], ids=["kvar", "voltage"]
)
def test_a_battery_shares_its_inverter_between_both_powers(town, limit):
    grid = {"price_per_mwh": [30, 110, 60], "cost_per_mw2h": 5}
    grid["q_max_kvar"] = limit.get("substation.q_max_kvar", 9000)
    storage = [BATTERY | {"inverter_kva": 420}]
    settings = {"substation": grid, "generators": [{"conventional": DEAR}], "storage": storage}
    day, (_, (p_kw, q_kvar)) = agreed(town, settings | limit)
    assert np.hypot(p_kw, q_kvar)[:2] == approx([420, 420], abs=0.01)
    assert p_kw[0] < 0 < p_kw[1] and town.prices(day).reactive_per_mvarh.max() > 10


@pytest.mark.slow
def test_reactive_power_that_is_worth_next_to_nothing_still_balances():
    """Without losses its price is 1e-6, so the operator's programme must be solved to the last digits."""
    scenario = feedermarket.load_scenario("ieee123-congested", {"feeder.model": "linear"})
    slots = feedermarket.run(scenario, placement="inline").slots
    assert set(slots.status) == {"cleared"} and slots.rounds.max() < 100
