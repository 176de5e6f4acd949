"""Where a slot's rounds begin: at the wholesale price, or at what is left of the last equilibrium."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from feedermarket.dno.clearing import Positions
from feedermarket.dno.network.constraints import Kind, Linearisation, Rows
from feedermarket.dno.offers import Offers
from feedermarket.dno.pricing.update import Market, Start, Update
from feedermarket.dno.pricing.working_set import WorkingSet
from feedermarket.dno.roster import Roster
from feedermarket.dno.rounds import Ending


def opening_offers(roster: Roster) -> Offers:
    """The plans that the agents registered."""
    p_kw, q_kvar = (each.copy() for each in roster.opening_kva)
    return Offers.opening(p_kw, q_kvar, np.zeros(p_kw.shape), np.zeros((p_kw.shape[1], roster.ports)))


def cold_start(market: Market, offers: Offers, linearisation: Linearisation) -> Start:
    """The wholesale price, carried over the feeder."""
    wholesale = market.roster.wholesale_per_mwh
    if (seed := market.rules.start_seed) is not None:
        wholesale = wholesale * np.random.default_rng(seed).uniform(0, 2, len(wholesale))
    rows = Rows.balances(len(wholesale))
    multipliers = wholesale[rows.slot] * (rows.kind == Kind.ACTIVE_BALANCE)
    prices = linearisation.prices(rows, linearisation.gradients(rows), multipliers)
    offers = replace(offers, price=market.roster.port_prices(prices))
    positions = linearisation.flow.positions
    by_slot = positions.at(market.roster.states.steps(positions.stacked()))
    return Start(offers, WorkingSet.of(rows, multipliers), prices, by_slot, None)


def next_state(market: Market, ending: Ending, update: Update) -> dict[str, NDArray[Any]]:
    last, positions, before = ending.latest.offers, ending.latest.positions, ending.latest.window
    window = market.horizon.window(before.slots.start + 1)
    steps = window.sources(before)
    start = Start(
        Offers.opening(
            last.p_kw[:, steps], last.q_kvar[:, steps], last.risky_kw[:, steps], update.quote.price[steps]
        ),
        ending.verdict.working.carried(steps),
        ending.verdict.prices[:, :, steps],
        positions.at(positions.stacked()[:, steps]),
        update.memory[..., steps] if update.memory.size else update.memory,
    )
    return _to_arrays(start)


def _to_arrays(start: Start) -> dict[str, NDArray[Any]]:
    """Checkpoints store the arrays under these names."""
    assert start.memory is not None, "a cold start is never stored"
    offers, rows = start.offers, start.working.rows
    return {
        "p_kw": offers.p_kw,
        "q_kvar": offers.q_kvar,
        "risky_kw": offers.risky_kw,
        "price": offers.price,
        "row_slot": rows.slot,
        "row_kind": rows.kind,
        "row_element": rows.element,
        "row_side": rows.side,
        "row_angle": rows.angle,
        "multipliers": start.working.multipliers,
        "capped": start.working.capped,
        "prices": start.prices,
        "taps": start.positions.taps,
        "capacitors_on": start.positions.capacitors_on,
        "memory": start.memory,
    }


def from_arrays(roster: Roster, arrays: dict[str, NDArray[Any]]) -> Start:
    if "risky_kw" not in arrays:  # Before format 3, no market was secure and the ports had another order.
        arrays = arrays | {"risky_kw": 0 * arrays["p_kw"], "price": roster.port_prices(arrays["prices"])}
    arrays = {name: np.array(values, order="C") for name, values in arrays.items()}
    rows = Rows(*(arrays[f"row_{name}"] for name in ("slot", "kind", "element", "side", "angle")))
    steps = len(arrays["price"])  # Format 3 stored one more column, which held nothing new.
    prices, memory = roster.states.widened(arrays["prices"][..., :steps]), arrays["memory"][..., :steps]
    prices[..., roster.states.outer] = 0.0  # They have no multipliers yet.
    return Start(
        Offers.opening(arrays["p_kw"], arrays["q_kvar"], arrays["risky_kw"], arrays["price"]),
        WorkingSet(rows, arrays["multipliers"], arrays["capped"]),
        prices,
        Positions(arrays["taps"], arrays["capacitors_on"]),
        roster.states.widened(memory) if memory.size else memory,
    )
