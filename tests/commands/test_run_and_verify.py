"""`run` and `verify` as a user meets them, inline, and the public API."""

import contextlib
import json
import signal
import socket
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import feedermarket
from feedermarket.hosting.inline_market import InlineMarket
from tests.helpers.village import SCENARIO, assert_same_day, interrupt, village

INLINE = ("run", SCENARIO, "--placement", "inline")


def test_a_run_prints_a_summary_and_never_reuses_a_default_folder(cli, clean):
    status, said, _ = cli(*INLINE)
    assert status == 0 and "village: 4 of 4 slots cleared" in said
    assert f"{clean.prices.active_per_mwh.max():.2f} per MWh" in said
    assert cli(*INLINE, "--set", "seed=2")[0] == 0
    assert_same_day(feedermarket.load_result("results/village"), clean)
    assert feedermarket.load_result("results/village-2").summary["seed"] == 2
    assert Path("results/village/report.html").exists()


def test_the_written_scenario_gives_the_same_day(cli, clean):
    cli(*INLINE, "--out", "first")
    assert_same_day(feedermarket.run("first/scenario.yaml", placement="inline"), clean)


@pytest.mark.slow
def test_resume_finds_the_latest_default_folder(cli):
    cli(*INLINE)
    interrupt(village(seed=2), Path("results/village-2"), slots=1)
    status, _, said = cli(*INLINE, "--set", "seed=2", "--resume")
    assert status == 0 and "1 of 4 slots were finished in results/village-2" in said


def test_a_name_cannot_lead_the_default_folder_elsewhere(cli):
    status, said, _ = cli(*INLINE, "--set", "name='../[red]a b'")
    assert status == 0 and "../[red]a b: 4 of 4" in said
    assert [path.parent.parent for path in Path().rglob("summary.json")] == [Path("results")]


def test_without_faults_messages_are_twice_the_agents_times_the_rounds_and_equal_the_trace(cli):
    cli(*INLINE, "--out", "out", "--trace")
    summary = feedermarket.load_result("out").summary
    trace = pd.read_csv("out/trace.csv")
    rounds = trace.query("phase == 'rounds'")
    assert summary["messages"]["count"] == 2 * summary["agents"] * summary["rounds"]["total"] == len(rounds)
    assert summary["messages"]["bytes"] == rounds.bytes.sum()
    assert len(trace) - len(rounds) == summary["agents"] * (1 + 2 * summary["slots"])


@pytest.mark.slow
def test_ieee123_clears_over_lossy_links():
    clean, tenth, third = (
        feedermarket.run(feedermarket.load_scenario("ieee123", {"links.loss": loss}), placement="inline")
        for loss in (0, 0.1, 0.3)
    )
    assert tenth.status == third.status == "cleared"
    assert (tenth.prices.active_per_mwh / clean.prices.active_per_mwh - 1).abs().max() <= 0.005
    assert 1 < tenth.summary["messages"]["count"] / clean.summary["messages"]["count"] <= 1.5


def test_a_silent_agent_is_flagged_and_follows_its_last_offer(cli):
    outage = "links.outages=[{agent: generator-farm, first_slot: 1, last_slot: 2}]"
    status, said, _ = cli(*INLINE, "--out", "out", "--set", outage)
    assert status == 0 and "Silent agents kept to an earlier plan in slots 1-2" in said
    generator = feedermarket.load_result("out").dispatch.query("agent == 'generator-farm'")
    assert generator.silent.tolist() == [False, True, True, False]
    assert generator.delivered_p_kw.tolist() == pytest.approx(generator.p_kw.tolist())


@pytest.mark.quick(1)
@pytest.mark.parametrize(
    ("setting", "words"),
    [("market.round_limit=2", "Not converged: slots 0"), ("aggregators.fixed_load=4", "Slot 0: ")],
)
def test_a_slot_that_does_not_clear_is_named_and_exits_with_3(cli, setting, words):
    status, said, _ = cli(*INLINE, "--set", setting)
    assert status == 3 and words in said


@pytest.mark.quick(3)
@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--set", "sede=1"], "seed"),
        (["--placement", "everywhere"], "dedicated"),
        (["--placement", "inline", "--address", "127.0.0.1:1"], "an inline run uses no cluster"),
        (["--placement", "dedicated", "--actors", "2"], "no effect"),
        (["--actors", "0"], "give 1 or more"),
        (["--timeout", "nan"], "out of range"),
        (["--placement", "inline", "--timeout", "5"], "no actor to time out"),
        (["--address", "somewhere"], "HOST:PORT"),
        (["--address", "ray://127.0.0.1:10001"], "HOST:PORT"),
        (["--overwrite"], "give --out"),
        (["--out", "out", "--resume", "--overwrite"], "contradicts"),
        (["--out", SCENARIO], "it is a file"),
    ],
)
def test_bad_options_exit_with_2_and_leave_no_results(cli, options, words):
    status, _, said = cli("run", SCENARIO, *options)
    assert status == 2 and words in said
    assert not list(Path().glob("results/*"))


def test_an_address_where_no_cluster_answers_fails_at_once(cli):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        status, _, said = cli("run", SCENARIO, "--address", f"127.0.0.1:{deaf.getsockname()[1]}")
    assert status == 1 and "No Ray cluster answers" in said


def test_verify_prints_json_alone(cli):
    status, said, _ = cli("verify", SCENARIO, "--slots", "2, 0", "--json")
    slots = json.loads(said)["slots"]
    assert status == 0 and [slot["slot"] for slot in slots] == [0, 2]
    assert all(slot["welfare_gap"] < 1e-3 and slot["central_seconds"] > 0 for slot in slots)


def test_verify_prints_a_table_and_exits_with_3_where_the_market_did_not_clear(cli):
    status, said, _ = cli("verify", SCENARIO, "--slots", "0", "--set", "market.round_limit=2")
    assert status == 3 and "Welfare gap" in said and "not_converged" in said
    assert "calibration of utilities" in said


@pytest.mark.parametrize("slots", ["", "a", "1.5", "4", "-1"])
def test_verify_refuses_slots_that_the_day_does_not_have(cli, slots):
    status, _, said = cli("verify", SCENARIO, f"--slots={slots}")
    assert status == 2 and "--slots" in said


def test_without_a_folder_nothing_is_written(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert feedermarket.run(SCENARIO, placement="inline").status == "cleared"
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"trace": True}, "trace=True: it needs a folder. Fix: give out="),
        ({"actors": 2}, 'actors=: it has no effect on inline. Fix: use placement="pooled"'),
        ({"timeout_s": "5"}, "timeout_s=: '5' is out of range"),
        ({"out": 5}, "out=: 5 is not a path"),
        ({"scenario": {"seed": 2}}, "scenario: it is of type dict"),
        ({"agents": [object()]}, "agents[0]: it is of type object"),
        ({"agents": feedermarket.CustomAgent("one", "mill", 1, print)}, "not a list"),
    ],
)
def test_bad_arguments_are_named_as_python_writes_them(arguments, words):
    with pytest.raises(feedermarket.InputError) as refusal:
        feedermarket.run(**{"scenario": SCENARIO, "placement": "inline"} | arguments)
    assert words in str(refusal.value) and "--" not in str(refusal.value)


def test_a_loaded_scenario_takes_overrides():
    assert feedermarket.load_scenario(village(), {"seed": 2}).model_dump() == village(seed=2).model_dump()


@pytest.mark.parametrize("caught", [feedermarket.InputError, ValueError, RuntimeError])
@pytest.mark.parametrize("bad", [{"name": ""}, {"rated_kw": "5"}, {"problem": 1}, {"initial_state": [None]}])
def test_an_agents_bad_argument_is_an_input_error_and_what_it_was_before(caught, bad):
    with pytest.raises(caught, match=f"{next(iter(bad))} must be .* Fix: "):
        feedermarket.RollingAgent(**{"name": "depot", "bus": "mill", "rated_kw": 1, "problem": print} | bad)


@pytest.mark.quick(1)
@pytest.mark.parametrize("slot", [1, 3])
def test_an_interrupt_that_a_library_swallows_still_ends_the_command(cli, monkeypatch, slot):
    def swallowing(market, number, run_slot=InlineMarket.run_slot):
        if number == slot:
            with contextlib.suppress(KeyboardInterrupt):
                signal.raise_signal(signal.SIGTERM)
        return run_slot(market, number)

    with monkeypatch.context() as patch:
        patch.setattr(InlineMarket, "run_slot", swallowing)
        assert cli(*INLINE, "--out", "out")[0] == 130
    status, _, said = cli(*INLINE, "--out", "out", "--resume")
    assert status == 0 and f"{slot + 1} of 4 slots were finished" in said


def test_every_public_name_loads():
    assert [getattr(feedermarket, name).__name__ for name in feedermarket.__all__] == feedermarket.__all__


@pytest.mark.slow
@pytest.mark.parametrize(
    ("modules", "absent"),
    [
        ("feedermarket, feedermarket.cli", "numpy ray"),
        ("feedermarket.hosting.session", "numpy ray"),
        ("feedermarket.hosting.driver", "numba pandas"),
        ("feedermarket.agents.host", "cvxpy pandas pydantic feedermarket.dno"),
        ("feedermarket.hosting.operator_host", "cvxpy pandas pydantic feedermarket.agents"),
    ],
)
def test_a_process_imports_only_what_it_needs(modules, absent):
    code = f"import sys, {modules}; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert not set(loaded.split()) & set(absent.split())
