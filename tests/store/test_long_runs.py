"""Runs of many batches: what is on disk as they go, and after a stop at any point."""

import copy
import dataclasses
import errno
import itertools
import os
import pickle
import shutil
import tracemalloc
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from pandas.testing import assert_frame_equal

from feedermarket import InputError, RunError, load_result, load_scenario, runner
from feedermarket.commands import progress_bar, run_output
from feedermarket.commands.run_output import closing_summary
from feedermarket.hosting.inline_market import InlineMarket
from feedermarket.hosting.ray_market import Layout
from feedermarket.messages.horizon import Horizon
from feedermarket.options import RunOptions
from feedermarket.results import saving
from feedermarket.results.assembly import BATCH_SLOTS
from feedermarket.results.phrases import slots_named
from feedermarket.results.result import part_of
from feedermarket.results.rows import slot_rows
from feedermarket.scenario.building import build_case
from feedermarket.scenario.case import Case
from feedermarket.store.array_file import read_arrays, write_arrays
from feedermarket.store.fingerprint import Fingerprint
from feedermarket.store.run_folder import slot_file
from feedermarket.studies.accounts import accounts, supply_cost, welfare
from tests.helpers.village import BAD_LINKS, assert_same_day, village

SLOTS = 2 * BATCH_SLOTS + 5


class StandIn:
    """A market that repeats the slots of a short run, so that a long one costs only its bookkeeping."""

    def __init__(self, scenario, slots, trace=False):
        self.scenario, short = scenario, build_case(scenario)
        market = InlineMarket(short, trace)
        self._facts, self.records = market.facts(), []
        for slot in range(short.horizon.slots):
            self._state = market.state()
            self.records.append(market.run_slot(slot))
        supply = short.substation.supply
        series = {name: np.resize(each, slots) for name, each in vars(supply).items() if np.size(each) > 1}
        substation = replace(short.substation, supply=replace(supply, **series))
        horizon = Horizon(slots, short.horizon.slot_hours)
        self.case = replace(short, horizon=horizon, agents=(substation, *short.agents[1:]))

    def open(self, *_):
        return self, Layout("inline", "as asked")

    def run_slot(self, slot):
        record = self.records[slot % len(self.records)]
        return replace(record, clearing=replace(record.clearing, slot=slot))

    def state(self):
        return self._state

    def facts(self):
        return self._facts


def run(market, out=None, stop_at=None, on_slots=lambda _: None, **options):
    def hear(done):
        on_slots(done)
        if done == stop_at:
            raise KeyboardInterrupt

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(runner, "open_market", market.open)
        patch.setattr("feedermarket.report.write_report", lambda *_: None)
        try:
            options = RunOptions(out, "inline", **options)
            return runner.run_case(market.case, market.scenario, options, None, hear)
        except KeyboardInterrupt:
            return None


def files(folder):
    return {path.name: path.read_bytes() for path in folder.glob("*.csv")}


def figures(result):
    return {key: value for key, value in result.summary.items() if key not in ("seconds", "resumed_at_slot")}


@pytest.fixture(scope="module")
def market():
    return StandIn(village(**BAD_LINKS), SLOTS, trace=True)


@pytest.fixture(scope="module")
def whole(market, tmp_path_factory):
    run(market, out := tmp_path_factory.mktemp("whole"))
    return out


@pytest.fixture
def lazy(whole, tmp_path, monkeypatch):
    """No table of it has been read."""
    with monkeypatch.context() as patch:
        patch.setattr(saving, "LARGE_TABLE_BYTES", 0)
        result = load_result(shutil.copytree(whole, tmp_path / "out"))
    monkeypatch.setattr("feedermarket.results.result._ROWS_AT_ONCE", 50)
    return result


def test_a_run_on_disk_is_the_run_in_memory(market, whole):
    stored, held = load_result(whole), run(market)
    assert_same_day(stored, held)
    assert figures(stored) == figures(held)
    assert sorted(os.listdir(whole / "checkpoint")) == ["journal.bin", "state.bin"]


def test_the_totals_are_those_of_the_tables(whole):
    result = load_result(whole)
    summary, prices = result.summary, result.prices.active_per_mwh
    assert summary["price_per_mwh"] == pytest.approx(prices.agg(["min", "mean", "max"]).to_dict())
    assert summary["rounds"]["median"] == result.slots.rounds.median()
    assert summary["messages"]["lost"] == result.messages.query("phase == 'rounds'").lost.sum() > 0
    assert summary["money"]["surplus"] == pytest.approx(result.surplus.surplus.sum())
    profits = result.dispatch.groupby("agent", sort=False).profit.sum()
    np.testing.assert_allclose(result.settlement.profit, profits)


@pytest.mark.slow
@pytest.mark.parametrize("slots", [0, BATCH_SLOTS - 1, 2 * BATCH_SLOTS - 1, SLOTS - 1])
def test_a_full_disk_at_any_write_loses_nothing(market, whole, tmp_path, monkeypatch, slots):
    """What was written before the failed sync stays, as after a kill."""
    run(market, tmp_path, stop_at=slots)
    for failing in itertools.count():
        syncs = itertools.count()

        def fsync(_, syncs=syncs, failing=failing):
            if next(syncs) == failing:
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

        monkeypatch.setattr(os, "fsync", fsync)
        try:
            run(market, tmp_path, stop_at=slots + 1 if slots + 1 < SLOTS else None, resume=True)
            break
        except RunError as error:
            assert "No space left" in str(error)
            with pytest.raises(InputError, match="no summary"):
                load_result(tmp_path)
            if error.slots_saved > slots:
                break
    monkeypatch.undo()
    assert figures(run(market, tmp_path, resume=True)) == figures(load_result(whole))
    assert files(tmp_path) == files(whole)


@pytest.mark.slow
def test_the_check_of_the_phases_does_not_depend_on_a_resume(tmp_path):
    market = StandIn(load_scenario("ieee13", {"horizon.slots": 5}), SLOTS)
    for slots in (7, BATCH_SLOTS, 31):
        run(market, tmp_path, stop_at=slots, resume=True)
    resumed = run(market, tmp_path, resume=True)
    assert resumed.slots.phase_voltage_min_pu.notna().all()
    assert_same_day(resumed, run(market))


@pytest.mark.quick(1)
@pytest.mark.parametrize("slots", [BATCH_SLOTS + 6, SLOTS])
def test_a_file_for_each_slot_is_taken_over(market, whole, tmp_path, slots):
    run(market, tmp_path, stop_at=1)
    facts, groups = read_arrays(state := tmp_path / "checkpoint/state.bin")
    write_arrays(state, {key: facts[key] for key in ("run", "input", "facts")} | {"slot": slots}, groups)
    state.with_name("journal.bin").unlink()
    for slot in range(slots):
        record = market.run_slot(slot)
        rows = slot_rows(market.case, record) | {"trace": record.traffic.trace}
        write_arrays(slot_file(state.parent, slot), {"run": facts["run"], "slot": slot}, rows)
    run(market, tmp_path, stop_at=slots, resume=True)
    run(market, tmp_path, resume=True)
    assert files(tmp_path) == files(whole)
    assert not list(state.parent.glob("slot-*"))


@pytest.mark.quick(2)
@pytest.mark.parametrize("name", ["prices.csv", "trace.csv"])
@pytest.mark.parametrize("damage", [lambda old: old[:-9], lambda old: old.replace(b"1", b"2", 1)])
@pytest.mark.parametrize("running", [False, True])
def test_a_table_that_changed_under_the_run_is_told(market, tmp_path, name, damage, running):
    def spoil(done):
        if done == BATCH_SLOTS + 1:
            (tmp_path / name).write_bytes(damage((tmp_path / name).read_bytes()))

    with pytest.raises(InputError, match=f"{name}: the checkpoint is damaged"):
        run(market, tmp_path, None if running else BATCH_SLOTS + 1, spoil)
        run(market, tmp_path, stop_at=BATCH_SLOTS + 1, resume=True)
    assert not (tmp_path / "summary.json").exists()


@pytest.mark.slow
def test_neither_memory_nor_the_checkpoint_grows(tmp_path):
    held, stored = {}, {}

    def measure(done):
        if done % BATCH_SLOTS == 0:
            held[done] = tracemalloc.get_traced_memory()[0]
            stored[done] = sum(path.stat().st_size for path in (tmp_path / "checkpoint").iterdir())
        if done == 2 * BATCH_SLOTS:
            tracemalloc.start()

    early, late = 3 * BATCH_SLOTS, 8 * BATCH_SLOTS
    try:
        run(StandIn(village(), late + 1), tmp_path, late, measure)
    finally:
        tracemalloc.stop()
    assert held[late] - held[early] < 2000 * (late - early)  # A slot's rows take ten times that.
    assert stored[late] < 1.05 * stored[early]


def test_a_long_series_counts_by_its_digest():
    def fingerprint(prices):
        scenario = village(**{"horizon.slots": 60, "substation.price_per_mwh": prices})
        return Fingerprint(scenario, build_case(scenario))

    prices = [float(price) for price in range(60)]
    now = fingerprint(prices)
    assert isinstance(now.values["substation.price_per_mwh"], str)
    assert now.changes(now.values | {"substation.price_per_mwh": prices}) == []
    assert now.changes(fingerprint(prices[::-1]).values) == ["substation.price_per_mwh has changed"]


@pytest.mark.parametrize(
    "use", [lambda same: same, dataclasses.replace, copy.deepcopy, lambda r: pickle.loads(pickle.dumps(r))]
)
def test_unread_tables_outlive_their_folder(lazy, whole, tmp_path, use):
    assert "prices" not in vars(lazy) and "prices" in dir(lazy)
    shutil.rmtree(tmp_path / "out")
    assert_same_day(use(lazy), load_result(whole))
    assert lazy.prices is lazy.prices and not hasattr(lazy, "prizes")


def test_unread_tables_outlive_another_run_in_their_folder(lazy, whole, tmp_path):
    run(StandIn(village(seed=2), 3), tmp_path / "out", overwrite=True)
    assert_same_day(lazy, load_result(whole))


def test_a_table_that_is_edited_before_its_first_use_is_refused(lazy, tmp_path):
    (tmp_path / "out/prices.csv").write_text("slot\n0\n")
    with pytest.raises(InputError, match=r"prices\.csv.*not as the run wrote it"):
        _ = lazy.prices


@pytest.mark.parametrize("slots", [None, [], [0, 40], [SLOTS]])
def test_a_part_of_a_table_leaves_the_rest_unread(lazy, whole, slots):
    parts = (part_of(each, "prices", ["voltage_pu", "bus"], slots) for each in (lazy, load_result(whole)))
    assert_frame_equal(*parts, check_exact=True)
    assert "prices" not in vars(lazy)


def test_deferred_energy_is_that_of_the_last_slot_and_studies_count_it(tmp_path):
    market = StandIn(village(), SLOTS)
    home = [spec.kind for spec in market.case.agents].index("aggregator")
    for number, record in enumerate(market.records):
        record.books.deferred_kwh[:], record.books.deferred_value[:] = 0, 0
        record.books.deferred_kwh[home], record.books.deferred_value[home] = 10 + number, -2
    run(market, tmp_path, stop_at=SLOTS)
    result = run(market, tmp_path, resume=True)
    deferred_kwh, summary = 10 + (SLOTS - 1) % len(market.records), result.summary
    assert (summary["energy_kwh"]["deferred"], summary["money"]["deferred_value"]) == (deferred_kwh, -2)
    assert f"{deferred_kwh} kWh left to be bought" in closing_summary(result, tmp_path)
    booked, counted = result.settlement.iloc[home], accounts(result).iloc[home]
    assert counted.energy_kwh == booked.energy_kwh - deferred_kwh and counted.payment < booked.payment
    assert counted.profit == booked.profit - 2 == pytest.approx(counted.payment + counted.utility)
    assert welfare(result) == summary["money"]["welfare"] - 2
    assert supply_cost(result) > summary["money"]["cost"]


@pytest.fixture
def dated(monkeypatch):
    start = datetime(2024, 2, 28, tzinfo=UTC)
    monkeypatch.setattr(Case, "timestamp", lambda _, slot: (start + timedelta(hours=slot)).isoformat())


def test_the_summary_gives_dates_and_cuts_long_lists(dated, tmp_path):
    market = StandIn(village(), SLOTS)
    first = market.records[0]
    market.records[0] = dataclasses.replace(
        first, clearing=dataclasses.replace(first.clearing, status="not_converged")
    )
    said = closing_summary(run(market), tmp_path)
    assert "2024-02-28 00:00 to 2024-03-01 04:00" in said
    assert "44, 48 and 1 more (2024-02-28 to 2024-03-01)" in said
    assert slots_named(range(0, 100_000, 2)).endswith("26 and 49,986 more")


def test_a_log_hears_the_date_and_the_time_left(market, dated, monkeypatch, capsys):
    clock = iter([0, 30, 60, 90])
    show = run_output.RunProgress(progress_bar(), market.case)
    monkeypatch.setattr(run_output, "time", type("Clock", (), {"monotonic": lambda: next(clock)}))
    for done in range(41, 45):
        show(done)
    assert capsys.readouterr().err == "Clearing 2024-02-29 19:00: 43 of 53 slots finished, 0:05:00 left\n"
