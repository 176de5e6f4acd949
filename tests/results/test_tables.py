import subprocess
import sys

import pytest
from pytest import approx

from feedermarket.messages.horizon import Horizon
from feedermarket.scenario.case import Case


def test_each_agent_is_settled_on_delivered_power_at_its_own_bus(small_day):
    first = small_day().dispatch.query("slot == 0")
    # Half an hour, so money is price x kW / 2000. λ is 50, 53 and 70; γ is 0, 3 and 6.
    payments = [50 * 210 / 2000, (53 * 80 + 3 * 40) / 2000, -(70 * 300 + 6 * 100) / 2000, 70 * 20 / 2000]
    assert first.payment.tolist() == approx(payments)
    assert first.penalty.tolist() == approx([0, 30 * 20 / 2000, 0, 0])
    assert first.profit.tolist()[1:] == approx([2.18 - 0.5 - 0.3, 25 - 10.8, 0.7 - 0.1])
    assert first.p_kw.tolist() == [190, 100, -300, 20]
    assert first.delivered_p_kw.tolist() == [210, 80, -300, 20]
    assert first.silent.tolist() == [False, False, True, False]


def test_the_substation_bears_the_wholesale_cost_of_what_it_delivered(small_day):
    cost = small_day().dispatch.query("kind == 'substation'").cost
    assert cost.tolist() == approx([(price * 0.21 + 100 * 0.21**2) / 2 for price in (50, 40)])


def test_the_sources_of_the_surplus_match_a_hand_calculation(small_day):
    account = small_day().surplus.iloc[0]
    assert account.collected == approx(10.8 + 0.3)
    assert account.paid_out == approx(5.25 + 2.18 + 0.7)
    assert account.energy == approx(-50 * 10 / 2000)
    assert account.loss == approx((4 * 280 - 2 * 80 + 2 * 100 - 1 * 40) / 2000)
    assert account.voltage == approx((3 * 280 - 1 * 80 + 4 * 100 - 2 * 40) / 2000)
    assert account.congestion == approx(13 * 280 / 2000)
    assert account.penalties == approx(0.3)
    assert account.surplus == approx(2.97) == account["energy":"penalties"].sum()


def test_profits_and_the_surplus_add_up_to_welfare(small_day):
    day = small_day()
    assert day.settlement.energy_kwh.tolist() == [210, 80, -300, 20]
    assert day.settlement.profit.sum() + day.summary["money"]["surplus"] == approx(
        day.summary["money"]["welfare"]
    )


def test_slots_past_24_hours_keep_times_of_their_own():
    unread = dict.fromkeys(("name", "seed", "feeder", "rules", "agents", "buses", "links"))
    case = Case(start_minute=6 * 60, horizon=Horizon(slots=5, slot_hours=12.0), **unread)
    times = [case.time_label(slot) for slot in range(5)]
    assert times == ["06:00", "18:00", "06:00 day 2", "18:00 day 2", "06:00 day 3"]


def test_a_slot_shows_what_the_ac_flow_broke(small_day):
    slots = small_day().slots
    assert slots.time.tolist() == ["23:30", "00:00"]
    # The slack bus, at 1.06 p.u., has no band.
    assert slots.ac_buses_outside.tolist() == [1, 1]
    assert slots.ac_branches_overloaded.tolist() == [1, 1]
    assert slots.ac_loading_max_percent.tolist() == [125, 125]


def test_the_summary_counts_the_rounds_messages_apart_from_the_rest(small_day):
    messages = small_day().summary["messages"]
    assert (messages["count"], messages["bytes"], messages["lost"]) == (18, 180, 2)
    assert messages["settlement"]["count"] == 8


@pytest.mark.parametrize(
    ("statuses", "worst"),
    [
        (("cleared", "cleared"), "cleared"),
        (("limits_violated", "cleared"), "limits_violated"),
        (("not_converged", "limits_violated"), "not_converged"),
    ],
)
def test_the_day_has_the_status_of_its_worst_slot(small_day, statuses, worst):
    assert small_day(statuses=statuses).status == worst


@pytest.mark.slow
def test_rows_need_no_pandas():
    code = "import sys, feedermarket.results.rows; sys.exit('pandas' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
