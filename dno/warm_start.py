"""Where a slot's rounds begin: at the wholesale price, or at what is left of the last equilibrium."""

from dataclasses import fields, replace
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

_OFFER_FIELDS = ("p_kw", "q_kvar", "renewable_kw", "price")
_WORKING_FIELDS = ("multipliers", "capped")


def opening_offers(roster: Roster) -> Offers:
    """The plans that the agents registered."""
    p_kw, q_kvar = roster.records["p_kw"].copy(), roster.records["q_kvar"].copy()
    return Offers.opening(p_kw, q_kvar, np.zeros(p_kw.shape), np.zeros((p_kw.shape[1], roster.ports)))


def cold_start(market: Market, offers: Offers, linearisation: Linearisation) -> Start:
    """The wholesale price, carried over the feeder."""
    wholesale = market.roster.records["price_hint"][0]
    if (seed := market.rules.start_seed) is not None:
        wholesale = wholesale * np.random.default_rng(seed).uniform(0, 2, len(wholesale))
    rows = Rows.balances(len(wholesale))
    multipliers = wholesale[rows.slot] * (rows.kind == Kind.ACTIVE_BALANCE)
    prices = linearisation.prices(rows, linearisation.gradients(rows), multipliers)
    offers = replace(offers, price=market.roster.port_prices(prices))
    return Start(offers, WorkingSet.of(rows, multipliers), prices, linearisation.flow.positions, None)


def next_start(ending: Ending, update: Update) -> Start:
    last, positions = ending.latest.offers, ending.latest.positions
    start = Start(
        Offers.opening(
            last.p_kw[:, 1:], last.q_kvar[:, 1:], last.renewable_kw[:, 1:], update.quote.price[1:]
        ),
        ending.verdict.working.next_slot(),
        ending.verdict.prices[:, :, 1:],
        Positions(positions.taps[:, 1:], positions.capacitors_on[:, 1:]),
        update.memory[..., 1:],
    )
    # Laid out as a resumed day's arrays are, sums then round the same way in both.
    return from_arrays(to_arrays(start))


def to_arrays(start: Start) -> dict[str, NDArray[Any]]:
    """Checkpoints store the arrays under these names."""
    assert start.memory is not None, "a cold start is never stored"
    return {
        **{name: getattr(start.offers, name) for name in _OFFER_FIELDS},
        **{f"row_{each.name}": getattr(start.working.rows, each.name) for each in fields(Rows)},
        **{name: getattr(start.working, name) for name in _WORKING_FIELDS},
        "prices": start.prices,
        "taps": start.positions.taps,
        "capacitors_on": start.positions.capacitors_on,
        "memory": start.memory,
    }


def from_arrays(arrays: dict[str, NDArray[Any]]) -> Start:
    arrays = {name: np.array(values, order="C") for name, values in arrays.items()}
    rows = Rows(*(arrays[f"row_{each.name}"] for each in fields(Rows)))
    return Start(
        Offers.opening(*(arrays[name] for name in _OFFER_FIELDS)),
        WorkingSet(rows, *(arrays[name] for name in _WORKING_FIELDS)),
        arrays["prices"],
        Positions(arrays["taps"], arrays["capacitors_on"]),
        arrays["memory"],
    )
