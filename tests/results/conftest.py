"""A half-hour slot on three buses, made by hand, whose money can be worked out on paper."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy.sparse import csr_array

from feedermarket.agents.fleet import Books
from feedermarket.agents.specs import (
    AggregatorSpec,
    Conventional,
    GeneratorSpec,
    Renewable,
    StorageSpec,
    SubstationSpec,
)
from feedermarket.dno.clearing import Clearing, Delivery, Nodal, Positions, Residuals, Violation
from feedermarket.dno.network.feeder import Branches, Buses, Feeder, Regulator, SwitchedCapacitor
from feedermarket.dno.rules import Rules
from feedermarket.messages.horizon import Horizon
from feedermarket.messages.wire import LinkSettings, Traffic
from feedermarket.results import assemble
from feedermarket.results.rows import slot_rows
from feedermarket.scenario.case import Case


def vector(*values):
    return np.array(values, float)


def now(*values):
    return vector(*values)[:, None]


def small_case(names):
    two, three = np.zeros(2), np.zeros(3)
    band, places = (three + 0.95, three + 1.05), (vector(0, 1, np.nan), vector(0, 0.1 + 0.2, np.nan))
    feeder = Feeder(
        "three",
        Buses(names, three + 4.16, three, three, three, three, *band, *places),
        Branches(
            names[1:],
            np.array([0, 1]),
            np.array([1, 2]),
            two,
            two,
            two,
            two + 1,
            two,
            vector(np.inf, 80),
            two > 0,
        ),
        slack=0,
        slack_voltage_pu=1.06,
        regulators=(Regulator(names[0], 0, 1.0, 0.02),),
        capacitors=(SwitchedCapacitor(names[1], 1, 100, 0.5),),
    )
    agents = (
        SubstationSpec("substation", Conventional(-1e4, 1e4, -1e4, 1e4, vector(50, 40), 100.0), 1e3),
        GeneratorSpec(names[1], None, Renewable(100, two, two, two)),
        AggregatorSpec(names[2], (1,), 10, (), (), 0.9, two, two),
        StorageSpec("battery", 100, 50, 0.9, 50),
    )
    buses = np.array([0, 1, 2, 2])
    return Case("three", 1, Horizon(2, 0.5), 23 * 60 + 30, feeder, Rules(300), agents, buses, LinkSettings())


def small_record(slot, names, status):
    """The generator offers 100 kW and delivers 80. The substation covers that and 10 kW of losses."""
    active = np.array([[50, 50, 50], [0, 2, 4], [0, 1, 3], [0, 0, 13]], float)
    reactive = np.array([[0, 0, 0], [0, 1, 2], [0, 2, 4], [0, 0, 0]], float)
    broken = (Violation("line", names[2], 1 / 3, "kVA", f"{names[2]} is over its rating"),)
    nodal = Nodal(
        active_per_mwh=active.sum(axis=0)[:, None],
        reactive_per_mvarh=reactive.sum(axis=0)[:, None],
        components_per_mwh=active,
        components_per_mvarh=reactive,
        penalty_per_mwh=now(0, 30, 40),
        security_per_mwh=vector(0, 12, 15),
        voltage_pu=now(1.06, 0.97, 0.95),
    )
    clearing = Clearing(
        slot=slot,
        status=status,
        rounds=(Residuals(9, 8, 7, 6, 5, np.inf), Residuals(1e-300, 0, 0, 0, 0, 0)),
        violations=broken if status == "limits_violated" else (),
        scarce=np.zeros(1, bool),
        hunting=False,
        positions=Positions(np.array([[-3]]), np.array([[True]])),
        **vars(nodal),
        at_phases=nodal,
        at_agents=nodal.means(csr_array(np.eye(3)[[0, 1, 2, 2]])),
        p_kw=now(190, 100, -300, 20),
        q_kvar=now(60, 40, -100, 0),
        risky_kw=now(0, 100, 0, 0),
        silent=np.array([False, False, True, False]),
        awards=np.zeros(0),
        flow_kva=vector(200, 80),
        losses_kw=10.0,
        imbalance_kw=-1e-7 / 3,
        imbalance_kvar=0.0,
    )
    books = Books.of(
        np.arange(4),
        utility=vector(0, 0, 25, 0),
        cost=vector(999, 0.5, 0, 0.1),
        renewable_offer_kw=vector(0, 100, 0, 0),
        renewable_actual_kw=vector(0, 80, 0, 0),
        renewable_delivered_kw=vector(0, 80, 0, 0),
        stored_kwh=vector(0, 0, 0, 39),
        unmet_kwh=vector(0, 0, 1.5, 0),
    )
    sent = np.array([4, 4, 5])
    accounts = {
        "phase": np.array(["settlement", "rounds", "rounds"]),
        "round": np.array([0, 1, 2]),
        "direction": np.array(["to_agent"] * 3),
        "kind": np.array(["aggregator"] * 3),
        "sent": sent,
        "delivered": np.array([4, 4, 4]),
        "lost": np.array([0, 0, 1]),
        "late": 0 * sent,
        "repeated": 0 * sent,
        "bytes": 10 * sent,
    }
    return SimpleNamespace(
        clearing=clearing,
        delivery=Delivery(
            True, vector(1.06, 0.96, 0.94), vector(220, 100), vector(np.nan, 100 / 80), 10.0, 210.0, 65.0
        ),
        readings={"p_kw": vector(190, 80, -300, 20), "q_kvar": vector(60, 40, -100, 0)},
        books=books,
        traffic=Traffic(accounts, sent[1:], 10 * sent[1:], vector(0.1, 0.3), None),
        seconds=0.1 + 0.2,
        ray_calls=0,
    )


@pytest.fixture(scope="session")
def small_day():
    def day(names=("source", "a", "b"), statuses=("cleared", "cleared")):
        case = small_case(names)
        rows = [slot_rows(case, small_record(slot, names, status)) for slot, status in enumerate(statuses)]
        assert all(a.dtype != object for tables in rows for t in tables.values() for a in t.values())
        facts = {"placement": "inline", "seconds": {"startup": np.float64(0.5), "market": np.nan}}
        return assemble(case, "seed: 1\n", rows, facts)

    return day
