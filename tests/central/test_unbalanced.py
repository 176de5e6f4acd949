"""The unbalanced market against the central solve, which must also find out a market that is wrong."""

from dataclasses import replace

import numpy as np
import pytest

from feedermarket.central.problem import solve_central
from feedermarket.central.verify import price_error, verify, welfare_gap
from feedermarket.dno.network.unbalanced.network import MarketFlow
from feedermarket.hosting.inline_market import InlineMarket
from feedermarket.scenario.building import build_case
from feedermarket.scenario.loading import load_scenario
from tests.helpers.phase_models import CONTROLS, WIRINGS, line, load, write


def generator(bus, cost, kvar, **more):
    conventional = {"p_max_kw": 1200, "q_max_kvar": kvar, "cost_per_mwh": cost, "cost_per_mw2h": 15}
    return {"bus": bus, "conventional": conventional, **more}


def unbalanced(name="ieee13", **changes):
    settings = {"feeder.phases": "unbalanced", "horizon.slots": 1, "substation": {"price_per_mwh": 50}}
    settings["aggregators"] = {"households": 0, "fixed_load": "nominal"}
    settings |= {key.replace("__", "."): value for key, value in changes.items()}
    return build_case(load_scenario(name, settings))


def congested(**changes):
    settings = {
        "feeder__voltage_pu": [0.975, 1.07],
        "feeder__controls": "local",
        "feeder__ratings": [{"between": ["632", "633"], "rating_kva": 450}],
        "generators": [
            generator("680", 62, 150),
            generator("675", 75, 40, connection="a"),
            generator("634", 90, 0),
        ],
    }
    return unbalanced(**settings | changes)


def judged(case, market_case=None):
    """The central solve of `case` beside the market of `market_case`."""
    market = InlineMarket(market_case or case)
    clearing = market.clear(0)
    assert clearing.status == "cleared"
    optimum = solve_central(case, InlineMarket(case).host, 0, clearing.positions, near=clearing).optimum
    return clearing, optimum, welfare_gap(case, market.host, clearing, optimum)


@pytest.mark.quick(1)
@pytest.mark.parametrize("name", ["ieee13", "ieee37"])
def test_a_day_with_households_and_renewables_reaches_the_local_optimum(name):
    day = {"horizon__slots": 2, "horizon__start": "12:00", "aggregators": {"households": 1}}
    for check in verify(unbalanced(name, market__risk_weight=300, **day)):
        assert (check.market_status, check.central_status) == ("cleared", "optimal")
        assert check.welfare_gap <= 1e-4 and check.price_error <= 5e-3
        assert "local optimum" in check.note


@pytest.mark.quick(2)
@pytest.mark.parametrize(
    "model",
    [
        *(WIRINGS[name] for name in ("mesh", "floating wye-delta", "high leg", "four wires", "two sources")),
        CONTROLS["both kinds"],
    ],
    ids=["mesh", "floating delta", "high leg", "four wires", "two sources", "controls"],
)
@pytest.mark.usefixtures("opendss_in_process")
def test_prices_penalties_and_voltages_agree_on_each_kind_of_wiring(tmp_path, model):
    feeder = {"source": str(write(tmp_path, model)), "phases": "unbalanced", "voltage_pu": [0.7, 1.3]}
    clearing, optimum, gap = judged(unbalanced(feeder=feeder, generators=[generator("a", 70, 900)]))
    assert gap <= 1e-4 and price_error(clearing, optimum) <= 5e-3
    assert optimum.agent_penalty_per_mwh == pytest.approx(clearing.at_agents.penalty_per_mwh, abs=1e-7)
    assert optimum.voltage_pu == pytest.approx(clearing.voltage_pu, abs=2e-4)


def test_binding_voltages_and_currents_give_the_same_prices_from_any_start():
    clearing, optimum, gap = judged(case := congested())
    assert np.abs(clearing.at_phases.components_per_mwh[2:]).max(axis=1).min() > 10
    assert gap <= 1e-4 and price_error(clearing, optimum) <= 5e-3
    from_no_load = solve_central(case, InlineMarket(case).host, 0, clearing.positions).optimum
    assert price_error(clearing, from_no_load) <= 5e-3


def test_a_full_regulator_is_rated_by_the_current_outside_its_tap():
    case = unbalanced(generators=[generator("680", 62, 0)])
    circuit, rating_a = case.feeder.circuit, case.feeder.circuit.conductors.rating_a.copy()
    rating_a[[conductor for changer in circuit.tap_changers for conductor in changer.conductors]] = 480
    circuit = replace(circuit, conductors=replace(circuit.conductors, rating_a=rating_a))
    clearing, optimum, gap = judged(replace(case, feeder=replace(case.feeder, circuit=circuit)))
    assert clearing.positions.taps.all() and clearing.at_phases.components_per_mwh[3].max() > 10
    assert gap <= 1e-4 and price_error(clearing, optimum) <= 5e-3


def test_errors_that_cancel_over_the_phases_of_a_bus_are_found_out():
    clearing, optimum, _ = judged(unbalanced())
    prices = clearing.at_phases.active_per_mwh.copy()
    prices[:2, 0] += [1, -1]
    spoilt = replace(clearing, at_phases=replace(clearing.at_phases, active_per_mwh=prices))
    assert price_error(spoilt, optimum) > 5e-3


def test_a_market_that_wastes_reactive_output_is_found_out():
    case, idle = (unbalanced(generators=[generator("675", 200, kvar)]) for kvar in (2000, 0))
    assert judged(case)[2] <= 1e-4
    assert judged(case, idle)[2] > 1e-3


def test_a_market_that_overlooks_a_rating_is_found_out():
    clearing, optimum, gap = judged(congested(), congested(feeder__ratings=[]))
    assert gap > 1e-3 and price_error(clearing, optimum) > 5e-3


def test_a_market_whose_marginal_losses_are_wrong_is_found_out(monkeypatch):
    exact = MarketFlow.sensitivity

    def too_steep(flow, balance, voltage, lines):
        return 1.2 * exact(flow, balance, voltage, lines) - 0.2 * balance

    monkeypatch.setattr(MarketFlow, "sensitivity", too_steep)
    (check,) = verify(unbalanced(generators=[]))
    assert check.market_status == "cleared" and check.price_error > 5e-3


@pytest.mark.usefixtures("opendss_in_process")
def test_only_an_idle_stub_at_a_voltage_limit_is_left_out(tmp_path):
    model = line("a", "b") + load("b.1", 7.2, 500) + line("b", "tip", km=0.001) + line("a", "spare")
    feeder = {"source": str(write(tmp_path, model)), "phases": "unbalanced", "voltage_pu": [0.98, 1.1]}
    case = unbalanced(feeder=feeder, generators=[generator("b", 70, 0, connection="a")])
    left_out = judged(case)[1].undetermined.reshape(-1, 3).any(axis=1)
    assert np.array(case.feeder.buses.name)[left_out].tolist() == ["tip"]
    (check,) = verify(case)
    assert check.price_error <= 5e-3 and "not unique" in check.note


def test_scarcity_gives_no_figures_and_claims_no_proof():
    (check,) = verify(unbalanced(generators=[], substation__import_max_kw=100))
    assert (check.welfare_gap, check.central_status) == (None, "infeasible")
    assert "linearised" in check.note
