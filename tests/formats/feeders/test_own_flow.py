"""Files whose own power flow needs generators to hold voltage, or breaks the file's own limits."""

import numpy as np
import pytest

import feedermarket
from feedermarket.dno.network.nominal import nominal_flow
from feedermarket.formats.feeders import read_feeder
from feedermarket.scenario.building import build_case
from feedermarket.studies.algorithms import scaled_copy
from tests.helpers.file_opf import Matpower

pypower = pytest.importorskip("pypower.api")
QUIET = pypower.ppoption(VERBOSE=0, OUT_ALL=0)
QMAX, QMIN, PMAX, PMIN = 3, 4, 8, 9


def chain(buses=6, charging=0.3):
    """Long lines, whose charging each generator absorbs."""
    bus = np.array([[at + 1, 2, 20, 5, 0, 0, 1, 1, 0, 132, 1, 1.1, 0.9] for at in range(buses)])
    gen = np.array([[at + 1, 10, 0, 150, -150, 1, 100, 1, 30, *[0] * 12] for at in range(buses)], float)
    branch = [[at, at + 1, 0.02, 0.2, charging, 999, 0, 0, 0, 0, 1, -360, 360] for at in range(1, buses)]
    costs = np.array([[2, 0, 0, 3, 0.1, 20 + 5 * at, 0] for at in range(buses)])
    bus[0, 1:4], gen[0, PMAX] = (3, 0, 0), 200
    return {
        "version": "2",
        "baseMVA": 100.0,
        "bus": bus,
        "gen": gen,
        "branch": np.array(branch),
        "gencost": costs,
    }


def scenario_of(case, folder, *settings):
    Matpower.write(case, folder / "case.m")
    (folder / "day.yaml").write_text(
        "horizon: {slots: 1}\nfeeder: {source: case.m}\naggregators: {fixed_load: nominal, households: 0}"
    )
    return feedermarket.load_scenario(str(folder / "day.yaml"), settings)


def run(case, folder, *settings):
    return feedermarket.run(scenario_of(case, folder, *settings), placement="inline")


@pytest.mark.parametrize("make", [chain, pypower.case118, pypower.case300])
def test_held_voltages_give_pypowers_flow(tmp_path, make):
    Matpower.write(make(), tmp_path / "case.m")
    flow, (theirs, solved) = (
        nominal_flow(read_feeder(tmp_path / "case.m").feeder),
        pypower.runpf(make(), QUIET),
    )
    assert solved and flow.solved
    assert flow.voltage_pu == pytest.approx(theirs["bus"][:, 7], abs=1e-8)
    given_kva = flow.generator_kva.sum(axis=0) + np.array([flow.source_kw, flow.source_kvar])
    assert given_kva == pytest.approx(1000 * theirs["gen"][:, 1:3].sum(axis=0), rel=1e-6)


@pytest.mark.quick(1)
@pytest.mark.parametrize("make", [chain, pypower.case118])
def test_a_network_that_needs_its_voltages_held_clears_at_pypowers_prices(tmp_path, make):
    case = make()
    (source,) = np.flatnonzero(case["bus"][:, 1] == 3)
    case["bus"][source, 11:13] = case["gen"][case["gen"][:, 0] == source + 1, 5] + [1e-7, -1e-7]
    result, theirs = run(case, tmp_path, "feeder.voltage_pu=file"), pypower.runopf(case, QUIET)
    assert result.status == "cleared" and theirs["success"]
    assert result.prices.active_per_mwh.to_numpy() == pytest.approx(theirs["bus"][:, 13], abs=0.1)


def pair(*limits):
    """20 MW and 5 Mvar of load beside an idle generator of no range, and `limits` as (row, column, value)."""
    case = chain(2, charging=0)
    case["bus"][1, 1], case["gencost"][0, 4] = 1, 0
    case["gen"][1, [1, QMAX, QMIN, PMAX]] = 0
    for row, column, value in limits:
        case["gen"][row, column] = value
    return case


@pytest.mark.parametrize(
    ("limits", "words"),
    [
        ([(0, PMIN, 50)], "least supply of the substation (50,000.0 kW"),
        ([(0, PMAX, 10)], "greatest supply of the substation"),
        ([(0, QMIN, 20)], "least reactive supply of the substation"),
        ([(0, QMAX, 0)], "greatest reactive supply of the substation"),
        ([(1, PMIN, 50), (1, PMAX, 60)], "least supply of gen 2"),
    ],
)
def test_a_limit_that_no_dispatch_keeps_is_dropped(tmp_path, limits, words):
    result = run(pair(*limits), tmp_path)
    assert result.status == "cleared" and f"Dropped: the {words}" in " ".join(result.summary["notes"])
    assert result.prices.active_per_mwh[0] == pytest.approx(20, abs=0.01)
    assert result.dispatch.p_kw.max() == pytest.approx(
        1000 * pypower.runpf(pair(), QUIET)[0]["gen"][0, 1], abs=5
    )


@pytest.mark.parametrize(
    ("generator_mw", "settings"),
    [(30, []), (0, ["generators=[{bus: 2, conventional: {p_max_kw: 30000, cost_per_mwh: 50}}]"])],
)
def test_a_limit_that_another_dispatch_keeps_holds(tmp_path, generator_mw, settings):
    result = run(pair((0, PMAX, 5), (1, PMAX, generator_mw)), tmp_path, *settings)
    assert result.status == "cleared" and "Dropped" not in " ".join(result.summary["notes"])
    assert result.dispatch.p_kw[0] == pytest.approx(5000, abs=5)


def test_a_ban_on_export_that_added_load_keeps_holds(tmp_path):
    """The generator must give 30 MW and could export more at a profit, so it serves the 35 MW at its cost."""
    case = pair((1, PMIN, 30), (1, PMAX, 60))
    case["gencost"][:, 4:6] = (0, 50), (0, 20)
    result = run(case, tmp_path, "aggregators.extra=[{bus: 2, fixed_kw: 15000}]")
    assert result.status == "cleared" and "Dropped" not in " ".join(result.summary["notes"])
    assert result.dispatch.p_kw[0] == pytest.approx(0, abs=5)
    assert result.prices.active_per_mwh[1] == pytest.approx(20, abs=0.01)


@pytest.mark.parametrize(
    ("limit", "setting"),
    [
        ((0, PMIN, 50), "aggregators.extra=[{bus: 2, fixed_kw: %d}]"),
        ((0, PMIN, 50), "aggregators.extra=[{bus: 2, households: %d}]"),
        ((0, PMIN, 50), "aggregators.households=%d"),
        ((0, PMIN, 50), "storage=[{bus: 2, capacity_kwh: 90000, power_kw: %d}]"),
        ((0, PMAX, 10), "aggregators.extra=[{bus: 2, fixed_kw: -%d}]"),
        ((0, QMIN, 20), "aggregators.extra=[{bus: 2, fixed_kvar: %d}]"),
        (
            (0, QMIN, 20),
            "generators=[{bus: 2, conventional: {p_max_kw: 1, cost_per_mwh: 9, q_max_kvar: %d}}]",
        ),
    ],
)
def test_a_limit_stays_only_if_the_scenario_adds_enough_to_keep_it(tmp_path, limit, setting):
    for size, dropped in (100, True), (40_000, False):
        notes = build_case(scenario_of(pair(limit), tmp_path, setting % size)).notes
        assert ("Dropped" in " ".join(notes)) == dropped


def test_a_cost_that_passes_the_cap_at_the_files_own_supply_is_dropped(tmp_path):
    case = pair()
    case["gencost"][0, 4] = 1e4
    result = run(case, tmp_path)
    assert result.status == "cleared" and "Dropped: the file's cost" in " ".join(result.summary["notes"])
    assert result.prices.active_per_mwh[0] == pytest.approx(70, abs=0.01)


def test_a_limit_and_a_cost_that_the_scenarios_load_keeps_hold(tmp_path):
    case = pair((0, PMAX, 10))
    case["gencost"][0, 4] = 200
    result = run(case, tmp_path, "aggregators.fixed_load=0.25")
    assert result.status == "cleared" and "Dropped" not in " ".join(result.summary["notes"])
    marginal_cost = 20 + 2 * 200 * result.dispatch.p_kw[0] / 1000
    assert result.prices.active_per_mwh[0] == pytest.approx(marginal_cost, rel=3e-3)


def test_a_rating_that_the_files_own_flow_breaks_holds_with_a_note(tmp_path):
    case = pair()
    case["branch"][0, 5] = 10
    result = run(case, tmp_path)
    assert result.status == "limits_violated"
    assert "own power flow overloads 1-2 (209%)" in " ".join(result.summary["notes"])


def test_a_network_left_without_a_flow_is_refused(tmp_path):
    with pytest.raises(feedermarket.InputError, match="keep any generators that hold its voltage"):
        run(chain(), tmp_path, "feeder.file_generators=false")


def test_a_scaled_copy_opens_at_its_own_flow(tmp_path):
    Matpower.write(chain(), tmp_path / "case.m")
    (tmp_path / "day.yaml").write_text("horizon: {slots: 1}\nfeeder: {source: case.m}")
    small = scaled_copy(build_case(feedermarket.load_scenario(tmp_path / "day.yaml")), 0.1)
    openings = [spec.conventional.opening_kva for spec in small.agents if spec.kind == "generator"]
    assert np.array(openings) == pytest.approx(nominal_flow(small.feeder).generator_kva)
