"""Links and accounts, against hand counts and probability theory. A stand-in answers for the agents."""

import numpy as np
import pandas as pd
import pytest

from feedermarket.messages.records import Type, answered, blank, encode
from feedermarket.messages.wire import Fate, LinkSettings, Outage, Wire, simulate_round, unpack

KINDS = ("substation", "aggregator", "aggregator", "generator", "aggregator")
HORIZON = 3
HEADER_BYTES = 17
SIGNAL_BYTES = HEADER_BYTES + 4 + 1 + 1 + 8 + 3 * HORIZON * 8
PROFILE_BYTES = HEADER_BYTES + 2 * HORIZON * 8 + 8
OUTPUTS = 3
OUTPUTS_BYTES = HEADER_BYTES + OUTPUTS * HORIZON * 8 + 8
FATES = ["delivered", "lost", "late", "repeated"]


class EchoTransport:
    """Answers each signal with an empty offer, a packet an agent, last address first."""

    def __init__(self):
        self.reached = []

    def register(self):
        return [encode(blank(Type.REGISTRATION, range(len(KINDS)), 0, HORIZON))]

    def answer(self, signals):
        self.reached.append(signals["address"].tolist())
        return [
            encode(
                blank(Type.PROFILE, [address], 0, HORIZON)
                if KINDS[address] == "aggregator"
                else blank(Type.OUTPUTS, [address], 0, HORIZON, width=OUTPUTS)
            )
            for address in signals["address"][::-1]
        ]

    def close(self, awards):
        return [encode(blank(Type.READING, awards["address"], 0, HORIZON))]


def play(links, rounds=1, slot=0):
    """Who answered in each round, whom the signals reached, and the slot's traffic."""
    transport, everyone = EchoTransport(), range(len(KINDS))
    wire = Wire(transport, KINDS, links, trace=True)
    wire.register()
    signals = [blank(Type.SIGNAL, everyone, slot, HORIZON, number + 1) for number in range(rounds)]
    heard = np.array([answered(wire.exchange(each), len(KINDS)) for each in signals])
    return heard, transport.reached, wire.settle(blank(Type.AWARD, everyone, slot, HORIZON))[1]


def totals(traffic, *by):
    return pd.DataFrame(traffic.accounts).query("phase == 'rounds'").groupby(list(by)).sum(numeric_only=True)


def test_without_faults_a_round_is_one_signal_and_one_offer_for_each_agent():
    heard, _, traffic = play(LinkSettings(delay_ms=30), rounds=4)
    assert heard.all()
    assert traffic.messages.tolist() == [2 * 5] * 4
    assert traffic.bytes.tolist() == [5 * SIGNAL_BYTES + 3 * PROFILE_BYTES + 2 * OUTPUTS_BYTES] * 4
    assert traffic.field_seconds.tolist() == [0.06] * 4
    assert totals(traffic, "direction", "kind").bytes["to_operator", "aggregator"] == 4 * 3 * PROFILE_BYTES


def test_setup_and_settlement_are_counted_apart_and_survive_an_outage():
    accounts = pd.DataFrame(play(LinkSettings(loss=0.9, outages=(Outage(1, 0, 0),)))[2].accounts)
    delivered = accounts.query("phase != 'rounds'").groupby(["phase", "direction"]).delivered.sum()
    expected = [("settlement", "to_agent"), ("settlement", "to_operator"), ("setup", "to_operator")]
    assert delivered.to_dict() == dict.fromkeys(expected, 5)


def test_offers_come_in_address_order_however_they_were_packed():
    packets = [encode(blank(Type.PROFILE, part, 0, HORIZON)) for part in ([4, 7], [], [1, 5])]
    packets.append(encode(blank(Type.OUTPUTS, [0], 0, HORIZON)))
    assert [records["address"].tolist() for records in unpack(packets)] == [[1, 4, 5, 7], [0]]


def test_a_slow_link_repeats_the_signal_until_the_first_offer_is_back():
    # Signals leave at 0, 200 and 400 ms, and the first offer is back at 500 ms.
    heard, reached, traffic = play(LinkSettings(delay_ms=250))
    assert heard.all() and reached == [[0, 1, 2, 3, 4]]
    assert totals(traffic, "direction")[FATES].to_numpy().tolist() == [[5, 0, 0, 10]] * 2
    assert traffic.field_seconds.tolist() == [0.5]


def test_what_misses_the_deadline_is_late_and_never_reaches_the_operator():
    # Signals leave at 0, 200 and 400 ms and arrive 300 ms later. The first offer is back at 600 ms.
    heard, _, traffic = play(LinkSettings(delay_ms=300, deadline_ms=550))
    assert not heard.any()
    assert totals(traffic, "direction")[FATES].to_numpy().tolist() == [[5, 0, 5, 5], [0, 0, 10, 0]]
    assert traffic.field_seconds.tolist() == [0.55]


@pytest.mark.parametrize(("slot", "down"), [(0, False), (1, True), (2, True), (3, False)])
def test_an_outage_silences_one_agent_in_its_slots(slot, down):
    heard, reached, traffic = play(LinkSettings(outages=(Outage(3, 1, 2),)), slot=slot)
    assert heard[0].tolist() == [True, True, True, not down, True]
    assert (3 in reached[0]) != down
    assert totals(traffic, "kind").lost["generator"] == (2000 // 200 if down else 0)
    assert traffic.field_seconds.tolist() == [2.0 if down else 0.0]


def test_the_accounts_add_up_and_equal_the_trace():
    heard, _, traffic = play(LinkSettings(loss=0.3, delay_ms=40, jitter_ms=150, deadline_ms=600), rounds=40)
    accounts, trace = totals(traffic, "round", "direction"), pd.DataFrame(traffic.trace)
    trace = trace.query("phase == 'rounds'")
    by_fate = pd.crosstab([trace["round"], trace.direction], trace.fate).reindex(accounts.index, fill_value=0)
    assert (accounts[FATES].sum() > 0).all()
    assert (accounts[FATES].sum(axis=1) == accounts.sent).all()
    assert (by_fate[FATES] == accounts[FATES]).all(axis=None)
    assert trace.bytes.sum() == traffic.bytes.sum() and len(trace) == traffic.messages.sum()
    offers = trace.query("direction == 'to_operator' and fate == 'delivered'")
    assert sorted(zip(offers["round"] - 1, offers.address, strict=True)) == list(
        map(tuple, np.argwhere(heard))
    )


def test_loss_costs_what_probability_says():
    agents, loss, tries = 50_000, 0.3, 3
    signals, offers, _ = simulate_round(
        LinkSettings(loss=loss, deadline_ms=200 * tries), 0, 1, np.arange(agents)
    )
    failure = 1 - (1 - loss) ** 2
    assert len(signals.fate) / agents == pytest.approx((1 - failure**tries) / (1 - failure), rel=0.01)
    assert len(offers.fate) / len(signals.fate) == pytest.approx(1 - loss, rel=0.01)
    assert len(offers.reached()) / agents == pytest.approx(1 - failure**tries, rel=0.01)


def test_a_delay_is_the_least_time_and_an_exponential_one():
    links = LinkSettings(delay_ms=20, jitter_ms=10, retry_ms=2000)
    signals, _, _ = simulate_round(links, 0, 1, np.arange(50_000))
    assert signals.arrived_ms.min() >= 20
    assert (signals.arrived_ms.mean(), signals.arrived_ms.std()) == pytest.approx((30, 10), rel=0.02)


def test_draws_depend_on_the_seed_the_slot_and_the_round_alone():
    def losses(seed, slot, number):
        signals, _, _ = simulate_round(LinkSettings(seed, loss=0.5), slot, number, np.arange(64))
        return tuple(signals.fate == Fate.LOST)

    assert losses(1, 2, 3) == losses(1, 2, 3)
    assert len({losses(1, 2, 3), losses(2, 2, 3), losses(1, 3, 3), losses(1, 2, 4)}) == 4
