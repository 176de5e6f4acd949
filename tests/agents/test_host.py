"""Mailboxes, grouping and state."""

from dataclasses import replace

import numpy as np
import pytest

from feedermarket.agents.errors import AgentError
from feedermarket.agents.specs import StorageSpec, ThermalKind
from feedermarket.messages.horizon import Horizon
from feedermarket.messages.records import NO_OFFER, Type, blank, encode

HORIZON = Horizon(8, 1.0)
PUMP = ThermalKind("pump", "heating", 0.8, 4.0, 3.0, 5.0, 8.0, 0.2, (19.0, 23.0), 0.05, np.full(8, 2.0))


@pytest.fixture
def specs(make):
    town = make.town(HORIZON)
    heated = replace(town[1], name="heated homes", seed=(9,), thermal=(PUMP,))
    return [*town, StorageSpec("battery", 20.0, 10.0, 0.9, 5.0), heated]


def prices(slot, round):
    return np.random.default_rng([slot, round]).uniform(-10, 150, HORIZON.slots - slot)


def as_bytes(offers):
    return {address: offer.tobytes() for address, offer in offers.items()}


def ending(market, round=None):
    """All that closing a slot yields and leaves, by address."""
    readings, books = market.close(round)
    state = market.host.state()
    return {
        address: np.hstack(
            [
                readings["p_kw"][row],
                readings["q_kvar"][row],
                *(column[row] for column in vars(books).values()),
                state[address],
            ]
        ).tobytes()
        for row, address in enumerate(market.specs)
    }


def play(market, slots):
    """Rounds in which anchors move, and a silent slot, by (slot, round, address)."""
    log = {}
    for slot in slots:
        for round in range(1, 1 if slot == 3 else 4):
            offers = market.ask(prices(slot, round), 300.0 / 10**round, move_anchor=round == 3, penalty=60.0)
            log |= {(slot, round, address): offer for address, offer in as_bytes(offers).items()}
        log |= {(slot, "end", address): end for address, end in ending(market).items()}
    return log


def test_grouping_changes_no_bit(make, specs):
    together = play(make.driver(specs, HORIZON), range(8))
    for hosts in (3, len(specs)):
        apart = {}
        for first in range(hosts):
            some = dict(list(enumerate(specs))[first::hosts])
            apart |= play(make.driver(some, HORIZON), range(8))
        assert apart == together


@pytest.mark.quick(3)
@pytest.mark.parametrize("slot", range(9))
def test_a_restored_host_changes_no_bit(make, specs, slot):
    market, fresh = make.driver(specs, HORIZON), make.driver(specs, HORIZON)
    play(market, range(slot))
    state, registration = market.host.state(), market.host.register()
    expected = play(market, range(slot, 8))
    fresh.ask(prices(0, 1))
    for restored in (fresh, market):
        restored.host.restore(slot, state)
        restored.slot, restored.round = slot, 0
        assert play(restored, range(slot, 8)) == expected
        assert restored.host.register() == registration


def test_the_state_holds_nothing_of_sleeping_or_finished_appliances(make):
    market = make.driver([make.aggregator(make.kind(8, wake=2), households=100)])
    sizes = []
    for slot in range(8):
        market.close(NO_OFFER)
        sizes.append(len(market.host.state()[0]) - (8 - slot))
    assert sizes == [0, 0, 400, 100, 100, 0, 0, 0]


def test_the_state_of_other_households_is_refused(make):
    one, other = (make.driver([make.aggregator(make.kind(8), households=count)]) for count in (3, 4))
    one.close(NO_OFFER)
    with pytest.raises(AgentError, match="'homes': its saved state does not fit"):
        other.host.restore(1, one.host.state())


def test_repeated_and_stale_signals_change_nothing(make, specs):
    clean, noisy = make.driver(specs, HORIZON), make.driver(specs, HORIZON)
    earlier = []
    for slot in range(2):
        for round in range(1, 4):
            packet = clean.signals(prices(slot, round), 50.0, move_anchor=True)
            expected = as_bytes(clean.send(packet))
            assert as_bytes(noisy.send(packet)) == expected
            assert all(noisy.send(stale) == {} for stale in earlier)
            assert as_bytes(noisy.send(packet + packet)) == expected
            earlier.append(packet)
        assert ending(noisy, 3) == ending(clean, 3)
        assert noisy.send(earlier[-1]) == {}


def test_the_anchor_moves_to_the_plan_that_was_heard_and_only_once(make, specs):
    clean, lossy = make.driver(specs, HORIZON), make.driver(specs, HORIZON)
    for market in (clean, lossy):
        market.ask(prices(0, 1), 50.0)
    lossy.ask(prices(0, 2), 9.0, heard=1)
    lossy.ask(prices(0, 3), 7.0, heard=1, move_anchor=True)
    last = {"round": 5, "heard": 1, "move_anchor": True}
    assert as_bytes(lossy.ask(prices(0, 5), 50.0, **last)) == as_bytes(clean.ask(prices(0, 5), 50.0, **last))


@pytest.mark.parametrize("move_anchor", [False, True])
@pytest.mark.parametrize("awarded", [NO_OFFER, 1])
def test_an_award_applies_its_own_round_after_later_signals(make, specs, awarded, move_anchor):
    clean, lossy = make.driver(specs, HORIZON), make.driver(specs, HORIZON)
    for market in (clean, lossy):
        play(market, range(2))
        if awarded != NO_OFFER:
            market.ask(prices(2, 1), 50.0)
    for round in (2, 3):
        lossy.ask(prices(2, round), 9.0, round=round, heard=awarded, move_anchor=move_anchor)
    assert ending(lossy, awarded) == ending(clean, awarded)


def test_a_reading_is_the_first_slot_of_the_awarded_offer(make, specs):
    market = make.driver(specs, HORIZON)
    for slot in range(8):
        offers = market.ask(prices(slot, 1), 5.0)
        for reading in market.close()[0]:
            if "p_kw" in (offer := offers[reading["address"]]).dtype.names:
                assert (reading["p_kw"], reading["q_kvar"]) == pytest.approx(
                    (offer["p_kw"][0], offer["q_kvar"][0])
                )


def test_no_offer_holds_a_nan(make, specs):
    for offer in make.driver(specs, HORIZON).ask(prices(0, 1), 5.0).values():
        assert not any(np.isnan(offer[field]).any() for field in offer.dtype.names)


def test_a_silent_aggregator_follows_its_last_plan_and_new_appliances_run_at_once(make):
    kinds = [make.kind(6, type, wake, name=f"{type} at {wake}") for type in (1, 2, 3) for wake in (0, 2)]
    market = make.driver([make.aggregator(*kinds)])
    planned_kw = market.ask([150.0, 90, 140, 60, 20, 80])[0]["p_kw"]
    used_kw = [market.close()[0]["p_kw"][0]] + [market.close(NO_OFFER)[0]["p_kw"][0] for _ in range(5)]
    assert used_kw == pytest.approx(planned_kw, abs=1e-12)


def test_any_subset_may_be_asked_with_or_without_slopes(make, specs):
    whole, partial = make.driver(specs, HORIZON), make.driver(specs, HORIZON)
    expected = whole.ask(prices(0, 1), 5.0)
    offers = partial.ask(prices(0, 1), 5.0, addresses=[9, 2, 4, 0], wants_slope=[True, False, False, True])
    assert {address: offer["type"] for address, offer in offers.items()} == {
        0: Type.OUTPUTS_WITH_SLOPE,
        2: Type.OUTPUTS,
        4: Type.PROFILE,
        9: Type.PROFILE_WITH_SLOPE,
    }
    assert offers[9] == expected[9]
    assert offers[4]["p_kw"].tolist() == expected[4]["p_kw"].tolist()


def test_thermal_devices_add_to_their_aggregator_at_its_power_factor(make):
    bare = make.aggregator(make.kind(8), households=10, power_factor=0.8)
    heated = replace(bare, thermal=(replace(PUMP, ownership=1.0),))
    market = make.driver([bare, heated])
    assert [each["rated_kw"].tolist() for each in market.registered().values()] == [[20], [60]]
    assert market.host.census() == {"households": 20, "appliances": 30}
    offers = market.ask(70.0, 5.0)
    assert (offers[1]["p_kw"] - offers[0]["p_kw"])[0] < -5
    assert offers[1]["q_kvar"] == pytest.approx(0.75 * offers[1]["p_kw"])
    indoor_c = market.close()[1].indoor_c
    assert np.isnan(indoor_c[0]) and 19 < indoor_c[1] < 23


def test_repeated_awards_close_the_slot_once(make, specs):
    host = make.driver(specs, HORIZON).host
    awards = encode(blank(Type.AWARD, range(len(specs)), 0, 8))
    assert host.close(awards)[0] == host.close(awards)[0]
    host.begin(1)


def test_messages_that_make_no_sense_are_refused(make, specs):
    market = make.driver(specs, HORIZON)
    with pytest.raises(ValueError, match="agent 77 does not live"):
        market.ask(70.0, addresses=[77])
    with pytest.raises(AgentError, match="holds no plan of round 6"):
        market.close(6)
    with pytest.raises(ValueError, match="slot 2 cannot begin"):
        market.host.begin(2)
