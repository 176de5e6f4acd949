"""A supplier's closed form against cvxpy, and its ramps against finite differences."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

from feedermarket.agents.specs import Block, Conventional, GeneratorSpec, Renewable
from feedermarket.messages.horizon import Horizon
from tests.helpers.agents import Driver

SLOTS = 8
HORIZON = Horizon(SLOTS, 0.5)
SUN = np.sin(np.arange(SLOTS) / 2).clip(min=0)
BLOCKS = Block(100.0, np.full(SLOTS, 20.0)), Block(250.0, np.linspace(30, 70, SLOTS))
UNIT = Conventional(
    130 * SUN, np.linspace(400, 180, SLOTS), -100.0, 200.0, np.full(SLOTS, 80.0), 20.0, 3.0, BLOCKS
)
PLANT = Renewable(300.0, 150 * SUN, 280 * SUN, 200 * SUN)
SUPPLIERS = {
    "blocks": GeneratorSpec("plant", UNIT, None),
    "curtailment": GeneratorSpec("plant", None, replace(PLANT, curtail=True)),
    "cap": GeneratorSpec("plant", UNIT, replace(PLANT, curtail=True, confidence_cap=1.7)),
    "inverter": GeneratorSpec("plant", None, replace(PLANT, inverter_kva=290.0)),
    "small inverter": GeneratorSpec("plant", UNIT, replace(PLANT, curtail=True, inverter_kva=220.0)),
}


def random_prices(seed):
    random = np.random.default_rng(seed)
    ranges = {"active": (-40, 130), "reactive": (-60, 60), "penalty": (0, 60)}
    return {name: random.uniform(*ends, SLOTS) for name, ends in ranges.items()}


@pytest.mark.quick(4)
@pytest.mark.parametrize("proximal_weight", [3.0, 200.0])
@pytest.mark.parametrize("name", SUPPLIERS)
def test_it_answers_as_cvxpy_does(name, proximal_weight):
    market = Driver([SUPPLIERS[name], replace(SUPPLIERS[name], solver="cvxpy")], HORIZON)
    for seed in range(3):
        offers = market.ask(proximal_weight=proximal_weight, move_anchor=seed > 0, **random_prices(seed))
        assert offers[0]["output"] == approx(offers[1]["output"], abs=0.02)


@pytest.mark.parametrize("price", ["active", "reactive", "penalty"])
@pytest.mark.parametrize("name", ["blocks", "curtailment"])
def test_its_ramps_are_the_derivatives_of_its_answer(name, price):
    market, step = Driver([SUPPLIERS[name]], HORIZON), 1e-4
    role = market.registered()[0]["role"][:, None]
    for seed in range(6):
        prices = random_prices(seed)
        offer = market.ask(proximal_weight=200.0, **prices)[0]
        after = market.ask(proximal_weight=200.0, **prices | {price: prices[price] + step})[0]["output"]
        active, reactive, penalty = (step * (each == price) for each in prices)
        change = np.choose(role, [active, reactive, active - penalty])
        ramp = (offer["unbounded"] + offer["slope"] * change).clip(offer["lowest"], offer["highest"])
        assert (ramp - offer["output"]) / step == approx((after - offer["output"]) / step, abs=1e-3)
