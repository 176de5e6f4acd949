"""Generators and the substation against calculations by hand."""

import numpy as np
import pytest

from feedermarket.agents.specs import GeneratorSpec, Renewable
from feedermarket.messages.horizon import Horizon
from feedermarket.messages.records import ACTIVE, NO_OFFER, REACTIVE, RISKY

HORIZON = Horizon(3, 0.5)


def farm(cap=None, **changes):
    lowest, highest, actual = np.array([[10.0, 0, 20], [110, 0, 70], [60, 0, 80]])
    return GeneratorSpec("farm", None, Renewable(120.0, lowest, highest, actual, cap), **changes)


def test_a_conventional_unit_sells_up_to_its_marginal_cost(make):
    market = make.driver([make.generator(3, renewable=None)], HORIZON)
    output = market.ask([88.0, 10.0, 500.0], 1e-7, reactive=[1.0, -1.0, 0.0])[0]["output"]
    assert output == pytest.approx(np.array([[200, 20, 400], [200, -100, 0]]))
    readings, books = market.close()
    assert (readings["p_kw"][0], readings["q_kvar"][0]) == pytest.approx((200, 200))
    assert books.cost[0] == pytest.approx(0.5 * (3 + 80 * 0.2 + 20 * 0.2**2))


def test_a_renewable_offers_its_highest_unless_the_penalty_exceeds_the_price(make):
    market = make.driver([farm()], HORIZON)
    assert market.ask(70.0, penalty=[69.0, 0.0, 71.0])[0]["output"].tolist() == [[10, 0, 20], [100, 0, 0]]
    readings, books = market.close()
    assert (books.renewable_offer_kw, books.renewable_delivered_kw, readings["p_kw"]) == (110, 60, 60)
    assert (books.renewable_lowest_kw, books.renewable_highest_kw, books.confidence) == (10, 110, 1)
    market.close(NO_OFFER)
    _, books = market.close(NO_OFFER)
    assert (books.renewable_actual_kw, books.renewable_delivered_kw) == (80, 20)


def test_a_cap_on_confidence_is_spent_where_it_saves_most(make):
    market = make.driver([farm(cap=1.25)], HORIZON)
    # Holding back all of the first band saves 10 x 100, and all of the last 30 x 50.
    output = market.ask(70.0, penalty=[80.0, 99.0, 100.0])[0]["output"]
    assert output.sum(axis=0) == pytest.approx([85, 0, 20])


def test_foresight_offers_the_actual_output(make):
    market = make.driver([farm(foresight=True)], HORIZON)
    assert market.ask(70.0, penalty=[0.0, 0.0, 99.0])[0]["output"].tolist() == [[60, 0, 80], [0, 0, 0]]


def test_the_substation_registers_its_price_and_keeps_infinite_limits(make):
    market = make.driver([make.substation(3), make.generator(3, renewable=farm().renewable)], HORIZON)
    substation, plant = market.registered().values()
    assert substation["supplier"] and substation["price_hint"].tolist() == [70, 70, 70]
    assert substation["rated_kw"].tolist() == [1000, 1000]
    assert plant["role"].tolist() == [ACTIVE, REACTIVE, ACTIVE, RISKY]
    assert plant["p_kw"].tolist() == [130, 20, 90] and not plant["price_hint"].any()
    offer = market.ask(50.0, 10.0, reactive=2.0)[0]
    assert offer["output"][:, 0] == pytest.approx([-1000, 200])
    assert offer["dual_residual"] == pytest.approx(10.0)
    assert offer["lowest"][ACTIVE, 0] == -np.inf and offer["highest"][REACTIVE, 0] == np.inf
