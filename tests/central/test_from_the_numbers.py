"""A rolling day stated in cvxpy from the scenario's numbers and docs/reference/model.md alone.

`verify` takes its utilities and its forecast from the agents, so it cannot see a fault in either. Nothing
here comes from the project but the run that is judged. All appliances of a kind are alike and wake at one
hour, so no random draw matters.
"""

import cvxpy as cp
import numpy as np
import pytest
import yaml
from pytest import approx

import feedermarket

HOMES, SLOTS, AHEAD, RATING_KW = 20, 10, 6, 75.0
HOURS = np.arange(24)
WHOLESALE = 60.0 + 40 * np.sin(HOURS / 1.5)
SUBSTATION_MW2H, UNIT_PER_MWH, UNIT_MW2H = 400.0, 110.0, 900.0
WIND_TOP_KW = 6.0 + HOURS % 4
PLUG_SHARES = (2.0 + HOURS % 3) / 72

# Wakes at, kWh, kW, window in hours, energy shares, value per MWh, and the chance of waking.
CAR = 2, 9.0, 4.0, 5, (0.5, 1.4), 120.0, 1.0
SCREEN = 4, 1.6, 0.8, 4, (0.5, 1.5), 150.0, 1.0
LATE_OVEN = 11, 3.0, 2.0, 2, (0.8, 1.0), 300.0, 0.6
"""It wakes after the run, and so acts through the forecast alone."""
PLUG_KWH, PLUG_POWER_SHARES, PLUG_VALUE = 24.0, (0.4, 1.8), 130.0


def catalogue():
    head = "name,type,energy_kwh,power_kw,ownership,uses_per_day,all_day,window_hours_min,window_hours_max,"
    head += "power_share_min,power_share_max,energy_share_min,energy_share_max,value_per_mwh,value_spread"
    rows = [[head, *(f"h{hour:02d}" for hour in HOURS)]]
    for name, kind, appliance in ("car", 1, CAR), ("screen", 2, SCREEN), ("oven", 1, LATE_OVEN):
        wake, kwh, kw, window, shares, value, chance = appliance
        figures = kwh, kw, 1, chance, "false", window, window, 0, 1, *shares, value, 0
        rows.append([name, kind, *figures, *(1 * (wake == HOURS))])
    figures = PLUG_KWH, "", 1, 1, "true", "", "", *PLUG_POWER_SHARES, "", "", PLUG_VALUE, 0
    rows.append(["plugs", 3, *figures, *PLUG_SHARES])
    return "\n".join(",".join(map(str, row)) for row in rows)


def market_day(folder, utility):
    def by_hour(values):
        return {"by_hour": values.tolist()}

    (folder / "two").mkdir()
    (folder / "two/branches.csv").write_text("from_bus,to_bus,r_ohm,x_ohm\nsub,b,0.4,0.4\n")
    (folder / "two/buses.csv").write_text("bus,base_kv,source_voltage_pu,load_kw\nsub,20,1,0\nb,20,,100\n")
    (folder / "kinds.csv").write_text(catalogue())
    band = {"lowest_kw": 2, "highest_kw": by_hour(WIND_TOP_KW), "actual_kw": 4}
    scenario = {
        "horizon": {"slots": SLOTS, "start": "00:00", "look_ahead_hours": AHEAD},
        "feeder": {
            "source": "./two",
            "model": "linear",
            "ratings": [{"between": ["sub", "b"], "rating_kva": RATING_KW}],
        },
        "substation": {"price_per_mwh": by_hour(WHOLESALE), "cost_per_mw2h": SUBSTATION_MW2H},
        "aggregators": {
            "households": HOMES,
            "power_factor": 1,
            "catalogue": {"file": "kinds.csv"},
            "utility": utility,
            "appliances": {"screen": {"outside_share": 0.01}},  # So it is off after its window.
        },
        "generators": [
            {
                "bus": "b",
                "conventional": {"p_max_kw": 200, "cost_per_mwh": UNIT_PER_MWH, "cost_per_mw2h": UNIT_MW2H},
                "renewable": {"capacity_kw": 10, "band": band},
            }
        ],
        "market": {"renewables": "offered", "balance_tolerance": 1e-6, "price_tolerance": 1e-6},
    }
    (folder / "day.yaml").write_text(yaml.safe_dump(scenario))
    return feedermarket.run(feedermarket.load_scenario(folder / "day.yaml"), placement="inline")


def nominal_kw(appliance, hours):
    wake, kwh, kw = appliance[:3]
    return kw * np.clip(kwh / kw - (hours - wake), 0, 1) * (hours >= wake)


def plan(slot, car_kwh, screen_kwh, utility):
    """The first step's price at bus b, and one home's car, screen and plugs in it."""

    def worth(use, value, nominal, most):
        """κ f(use), with the κ at which the marginal utility at nominal use is the value."""
        if utility == "log":
            return value * (1 + nominal) * cp.log1p(use)
        return value / (1 - nominal / (2 * most)) * (use - cp.square(use) / (4 * most))

    hours = np.arange(slot, slot + AHEAD)
    car, screen, plugs, unit = (cp.Variable(AHEAD, nonneg=True) for _ in range(4))
    bought = cp.Variable(AHEAD)

    least, most = PLUG_POWER_SHARES
    usual_kw = PLUG_KWH * PLUG_SHARES
    above_least = plugs - least * usual_kw[hours]
    home = cp.sum(worth(above_least, PLUG_VALUE, (1 - least) * usual_kw.mean(), most * usual_kw.max()))
    rules = [above_least >= 0, plugs <= most * usual_kw[hours]]
    asleep_kw = sum(each[-1] * nominal_kw(each, hours) for each in (CAR, SCREEN, LATE_OVEN) if slot < each[0])
    for appliance, power, used_kwh in (CAR, car, car_kwh), (SCREEN, screen, screen_kwh):
        wake, kwh, kw, window, (least, most), value, _ = appliance
        is_open = (wake <= slot) & (hours < wake + window)
        rules.append(power <= kw * is_open)
        if is_open.any():
            energy = used_kwh + cp.sum(power)
            rules += [energy >= least * kwh, energy <= most * kwh]
            if appliance is CAR:
                home += worth(energy - least * kwh, value, (1 - least) * kwh, most * kwh)
            else:  # It is wanted half as much outside the hours in which its kind usually runs.
                home += np.where(nominal_kw(SCREEN, hours) > 0, 1, 0.5) @ worth(power, value, kw, kw)

    balance = HOMES * (car + screen + plugs + asleep_kw) == bought + unit + WIND_TOP_KW[hours]
    cost = WHOLESALE[hours] @ bought + SUBSTATION_MW2H / 1000 * cp.sum_squares(bought)
    cost += UNIT_PER_MWH * cp.sum(unit) + UNIT_MW2H / 1000 * cp.sum_squares(unit)
    cp.Problem(cp.Minimize(cost - HOMES * home), [balance, bought <= RATING_KW, *rules]).solve(cp.CLARABEL)
    return balance.dual_value[0], car.value[0], screen.value[0], plugs.value[0]


@pytest.mark.quick(1)
@pytest.mark.parametrize("utility", ["log", "quadratic"])
def test_a_rolling_day_has_the_prices_and_loads_of_the_problem_that_its_scenario_states(tmp_path, utility):
    prices, loads_kw, car_kwh, screen_kwh = [], [], 0.0, 0.0
    for slot in range(SLOTS):
        price, car_kw, screen_kw, plugs_kw = plan(slot, car_kwh, screen_kwh, utility)
        car_kwh, screen_kwh = car_kwh + car_kw, screen_kwh + screen_kw
        prices.append(price)
        loads_kw.append(HOMES * (car_kw + screen_kw + plugs_kw))

    day = market_day(tmp_path, utility)
    assert day.status == "cleared"
    assert day.prices.congestion_per_mwh.max() > 1
    assert day.prices.query("bus == 'b'").active_per_mwh.tolist() == approx(prices, abs=0.02)
    assert (-day.dispatch.query("kind == 'aggregator'").p_kw).tolist() == approx(loads_kw, abs=0.02)
