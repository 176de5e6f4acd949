"""The repaired Algorithm 1: its steps by hand, its messages, and its prices against the central solution."""

import numpy as np
import pytest

import feedermarket
from feedermarket.central.verify import verify
from feedermarket.dno.pricing.gradient import TUNING
from feedermarket.hosting.inline_market import InlineMarket
from feedermarket.scenario.building import build_case
from feedermarket.studies.context import vary_rules
from tests.helpers.town import Town

ISLAND = {
    "market.algorithm": "gradient",
    "horizon": {"slots": 4, "start": "17:00"},
    "feeder.model": "linear",
    "aggregators.households": 6,
    "substation": {"import_max_kw": 0, "export_max_kw": 0, "q_max_kvar": 0},
    "generators": [
        {"bus": bus, "conventional": {"p_max_kw": 900, "q_max_kvar": 900, "cost_per_mwh": cost} | rise}
        for bus, cost, rise in (("675", 60, {"cost_per_mw2h": 400}), ("634", 90, {}))
    ],
}


def island(**rules):
    return vary_rules(build_case(feedermarket.load_scenario("ieee13", ISLAND)), **rules)


def test_the_first_price_step_is_the_step_size_times_the_mismatch(tmp_path):
    """The substation opens at its own price, so it supplies none of the 1,000 kW that the town takes."""
    settings = {"horizon.slots": 1, "feeder.model": "linear", "substation.price_per_mwh": 50}
    snapshots = []
    InlineMarket(build_case(Town(tmp_path, "balanced", "gradient").scenario(settings))).clear(
        0, snapshots.append
    )
    kw_per_price = 1000 / (TUNING.supplier_weight * 50)
    # The town's load counts at an elasticity of one, and its reactive half adds a quarter to that.
    assert snapshots[1].active_per_mwh == pytest.approx(50 + 1000 / (kw_per_price + 1.25 * 1000 / 50))
    assert snapshots[-1].active_per_mwh == pytest.approx(50, rel=3e-3)


@pytest.mark.slow
def test_an_island_reaches_the_central_optimum():
    for check in verify(island()):
        assert check.welfare_gap <= 1e-4 and check.price_error <= 5e-3


def test_its_messages_are_as_small_as_those_of_the_literal_form():
    repaired, literal = (
        InlineMarket(island(algorithm=name, round_limit=2)).run_slot(0).traffic
        for name in ("gradient", "gradient_as_written")
    )
    assert np.array_equal(repaired.bytes, literal.bytes) and repaired.bytes.all()


@pytest.mark.slow
@pytest.mark.parametrize(
    "flaw", ["step-in-voltages", "plain-price", "no-anchors", "fixed-steps", "voltage-stop"]
)
def test_it_needs_each_repair_to_clear_as_quickly(flaw):
    rounds = len(InlineMarket(island()).clear(0).rounds)
    flawed = InlineMarket(island(algorithm=f"gradient-{flaw}", round_limit=rounds)).clear(0)
    assert flawed.status == "not_converged"
