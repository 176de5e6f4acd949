"""Checkpoints, resuming, and the care of a run's folder."""

import errno
import os
import re
import shutil
import subprocess
import sys
import zlib
from dataclasses import fields
from unittest import mock

import numpy as np
import pytest

import feedermarket
from feedermarket import InputError, RunError
from feedermarket.dno.network.feeder import Feeder
from feedermarket.scenario.building import build_case
from feedermarket.store import array_file
from feedermarket.store.fingerprint import STORED_NAMES, Fingerprint
from feedermarket.store.run_folder import locked
from tests.helpers.village import BAD_LINKS, SCENARIO, STORED, assert_same_day, interrupt, village


def run(scenario, out, **options):
    return feedermarket.run(scenario, out, placement="inline", **options)


@pytest.fixture(scope="module")
def half_a_day(tmp_path_factory):
    out = tmp_path_factory.mktemp("half")
    interrupt(village(), out, slots=2)
    return out


@pytest.fixture
def out(half_a_day, tmp_path):
    return shutil.copytree(half_a_day, tmp_path / "out")


def test_a_day_that_stops_after_every_slot_is_the_same_day(clean, tmp_path):
    for slots in range(len(clean.slots) + 1):
        interrupt(village(), tmp_path, slots, resume=True)
    result = run(village(), tmp_path, resume=True)
    assert result.summary["resumed_at_slot"] == len(clean.slots) - 1
    assert_same_day(result, clean)
    assert_same_day(feedermarket.load_result(tmp_path), clean)


@pytest.mark.quick(1)
@pytest.mark.parametrize("algorithm", ["newton", "proximal", "gradient", "gradient_as_written"])
def test_a_resumed_day_meets_the_same_faults_of_the_links(algorithm, tmp_path):
    scenario = village(**BAD_LINKS, market={"algorithm": algorithm, "round_limit": 25})
    whole = run(scenario, tmp_path / "whole", trace=True)
    interrupt(scenario, tmp_path / "halves", slots=2, trace=True)
    assert whole.summary["messages"]["lost"] > 0
    assert_same_day(run(scenario, tmp_path / "halves", resume=True), whole)
    assert (tmp_path / "halves/trace.csv").read_text() == (tmp_path / "whole/trace.csv").read_text()


def test_a_finished_slot_is_written_once(out):
    journal = out / "checkpoint/journal.bin"
    before = journal.read_bytes()
    interrupt(village(), out, slots=3, resume=True)
    assert journal.read_bytes().startswith(before)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"seed": 2}, "seed was 1 and is now 2"),
        ({"storage": []}, "storage was"),
        ({"aggregators.households": 13}, "aggregators.households was 12 and is now 13"),
        ({"links.outages": [{"agent": "generator-farm"}]}, "links.outages was"),
        ({"aggregators.heat_pumps": {}, "aggregators.outdoor_c": 5}, "aggregators.heat_pumps was null"),
    ],
)
def test_a_changed_scenario_is_refused(out, change, words):
    with pytest.raises(InputError, match=f"has changed since this checkpoint.*{words}"):
        run(village(**change), out, resume=True)


@pytest.mark.parametrize(
    ("file", "old", "new", "words"),
    [
        ("prices.csv", ",85", ",86", "the file of substation.price_per_mwh.file has changed"),
        ("feeder/branches.csv", "1.6", "1.7", "the feeder's data have changed"),
        ("appliances.csv", "150", "151", "the file of aggregators.catalogue"),
    ],
)
def test_input_may_move_but_not_change(out, tmp_path, file, old, new, words):
    moved = shutil.copytree(SCENARIO.parent, tmp_path / "moved")
    interrupt(feedermarket.load_scenario(moved / "scenario.yaml"), out, slots=3, resume=True)
    (moved / file).write_text((moved / file).read_text().replace(old, new))
    with pytest.raises(InputError, match=words):
        run(moved / "scenario.yaml", out, resume=True)


def test_a_key_that_an_earlier_release_lacked_must_be_at_its_default():
    def fingerprint(scenario):
        return Fingerprint(scenario, build_case(scenario))

    earlier = {
        key: value for key, value in fingerprint(village()).values.items() if not key.startswith("links")
    }
    assert fingerprint(village()).changes(earlier) == []
    assert fingerprint(village(links={"loss": 0.1})).changes(earlier) != []


def test_own_agents_must_be_passed_again(tmp_path):
    idle = feedermarket.CustomAgent("idle", "mill", 1.0, lambda p_kw, *_: (0.0, [p_kw == 0]))
    run(village(), tmp_path, agents=[idle])
    with pytest.raises(InputError, match=r"agents passed from Python.*idle"):
        run(village(), tmp_path, resume=True)
    assert "idle" in set(run(village(), tmp_path, agents=[idle], resume=True).settlement.agent)


DAMAGE = {
    "emptied": lambda path: path.write_bytes(b""),
    "cut short": lambda path: path.write_bytes(path.read_bytes()[:-100]),
    "one bit": lambda path: path.write_bytes(
        (old := path.read_bytes())[:-9] + bytes([old[-9] ^ 1]) + old[-8:]
    ),
    "missing": lambda path: path.unlink(),
    "misplaced": lambda path: shutil.copy(STORED / "format-2/interrupted/checkpoint/slot-0000.bin", path),
}


@pytest.mark.parametrize("file", ["state.bin", "journal.bin"])
@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_checkpoint_is_refused_and_left_alone(out, file, damage):
    DAMAGE[damage](out / "checkpoint" / file)
    before = {path: path.read_bytes() for path in out.rglob("*.bin")}
    with pytest.raises(InputError, match=f"{file}: the checkpoint is damaged"):
        run(village(), out, resume=True)
    assert {path: path.read_bytes() for path in out.rglob("*.bin")} == before


def test_a_later_format_asks_for_an_upgrade(tmp_path):
    body = b"feedermarket checkpoint 99\nanything"
    (tmp_path / "state.bin").write_bytes(body + zlib.crc32(body).to_bytes(4, "little"))
    with pytest.raises(InputError, match=r"format 99.*upgrade"):
        array_file.read_arrays(tmp_path / "state.bin")


def test_arrays_come_back_as_they_were(tmp_path):
    arrays = {
        "scalar": np.array(2.5),
        "empty": np.zeros((0, 3), np.int32),
        "no text": np.array([], str),
        "text": np.array(["=1", "Ω\n"]),
        "transposed": np.arange(6.0).reshape(2, 3).T * 1j,
        "flags": np.array([True, False, True])[::2],
    }
    array_file.write_arrays(tmp_path / "file.bin", {"line": "a\nb"}, {"group": arrays})
    facts, groups = array_file.read_arrays(tmp_path / "file.bin")
    assert facts == {"line": "a\nb"}
    for name, array in arrays.items():
        np.testing.assert_array_equal(groups["group"][name], array, strict=True)


@pytest.mark.quick(1)
@pytest.mark.parametrize("failing_write", [1, 2, 3])
def test_a_full_disk_keeps_the_finished_slots(out, clean, monkeypatch, failing_write):
    writes = iter(range(1, 10))

    def fsync(descriptor):
        if next(writes) == failing_write:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with (
        monkeypatch.context() as patch,
        pytest.raises(RunError, match=r"(?s)No space left.*2 of 4 slots saved"),
    ):
        patch.setattr(os, "fsync", fsync)
        run(village(), out, resume=True)
    assert not list(out.rglob("*.part"))
    assert_same_day(run(village(), out, resume=True), clean)


def test_a_resumed_run_removes_the_drafts_of_a_killed_one(out):
    for draft in (".prices.csv.1.part", "checkpoint/.state.bin.1.part", "checkpoint/.slot-0002.bin.1.part"):
        (out / draft).touch()
    run(village(), out, resume=True)
    assert not list(out.rglob("*.part"))


def test_two_runs_cannot_write_to_one_folder(out):
    with locked(out), pytest.raises(InputError, match="another run is writing"):
        run(village(), out, resume=True)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*flock")
def test_without_flock_the_error_names_the_lock_that_a_killed_run_left(out, monkeypatch):
    killed = """
import errno, fcntl, os, pathlib, socket, sys
def flock(*_): raise OSError(errno.ENOSYS, "Function not implemented")
fcntl.flock, socket.gethostname = flock, lambda: "another-node"
from feedermarket.store.run_folder import locked
with locked(pathlib.Path(sys.argv[1])): os._exit(0)
"""
    (lock := out / ".feedermarket.lock").unlink(missing_ok=True)
    subprocess.run([sys.executable, "-c", killed, out], check=True)
    monkeypatch.setattr("fcntl.flock", mock.Mock(side_effect=OSError(errno.ENOSYS, "not implemented")))
    with pytest.raises(InputError, match=f"If it was killed, delete {re.escape(str(lock))}"):
        run(village(), out, resume=True)
    lock.unlink()
    assert run(village(), out, resume=True).summary["resumed_at_slot"] == 2


@pytest.mark.quick(1)
@pytest.mark.parametrize(("slots", "seed"), [(2, 1), (24, 2)])
def test_an_unfinished_run_without_its_checkpoint_is_told_what_to_remove(tmp_path, slots, seed):
    days = {"horizon.slots": 48, "horizon.slot_minutes": 30}
    interrupt(village(**days), tmp_path, slots)
    shutil.rmtree(tmp_path / "checkpoint")
    for option in ("resume", "overwrite"):
        with pytest.raises(InputError, match="checkpoint folder is missing") as refusal:
            run(village(**days, seed=seed), tmp_path, **{option: True})
    for name in re.search("remove (.*) to start again", str(refusal.value))[1].split(", "):
        (tmp_path / name).unlink()
    assert run(village(), tmp_path, resume=True).status == "cleared"


def test_a_finished_run_without_its_checkpoint_resumes_only_with_the_same_input(clean, tmp_path):
    inputs, out = shutil.copytree(SCENARIO.parent, tmp_path / "input"), tmp_path / "out"
    run(inputs / "scenario.yaml", out)
    shutil.rmtree(out / "checkpoint")
    assert_same_day(run(inputs / "scenario.yaml", out, resume=True), clean)
    assert not (out / "checkpoint").exists()
    (inputs / "prices.csv").write_text((inputs / "prices.csv").read_text().replace(",85", ",86"))
    with pytest.raises(InputError, match="finished run with no checkpoint, of other input"):
        run(inputs / "scenario.yaml", out, resume=True)


def test_a_run_is_replaced_only_when_asked_and_other_files_stay(out):
    (out / "notes.txt").write_text("mine")
    (out / "checkpoint/notes.txt").write_text("mine")
    with pytest.raises(InputError, match=r"holds another run.*resume=True.*overwrite=True"):
        run(village(), out)
    assert len(run(village(**{"horizon.slots": 1}), out, overwrite=True).slots) == 1
    assert sorted(file.name for file in (out / "checkpoint").iterdir()) == [
        "journal.bin",
        "notes.txt",
        "state.bin",
    ]
    assert (out / "notes.txt").read_text() == "mine"


@pytest.mark.parametrize("options", [{}, {"overwrite": True}, {"resume": True}])
def test_the_users_own_files_are_never_replaced(tmp_path, options):
    folder = shutil.copytree(SCENARIO.parent, tmp_path / "input")
    with pytest.raises(InputError, match=r"scenario.yaml, prices.csv, which no run wrote"):
        run(folder / "scenario.yaml", folder, **options)
    assert (folder / "scenario.yaml").read_text() == SCENARIO.read_text()


@pytest.mark.parametrize("stored", sorted(STORED.glob("format-*")), ids=lambda folder: folder.name)
def test_the_runs_of_every_release_still_open_and_resume(stored, tmp_path):
    finished = feedermarket.load_result(stored / "finished")
    out = shutil.copytree(stored / "interrupted", tmp_path / "out")
    resumed = run(stored / "interrupted/scenario.yaml", out, resume=True)
    assert (resumed.status, resumed.summary["resumed_at_slot"]) == ("cleared", 2)
    # The stored slots come back as they were. The others are cleared anew, to the market's tolerance.
    assert resumed.prices.query("slot < 2").equals(finished.prices.query("slot < 2"))
    np.testing.assert_allclose(resumed.prices.active_per_mwh, finished.prices.active_per_mwh, rtol=5e-3)


@pytest.mark.quick(1)
@pytest.mark.parametrize("stored", sorted(STORED.glob("format-*")), ids=lambda folder: folder.name)
def test_slots_that_an_earlier_release_cleared_are_named_after_any_number_of_stops(stored, tmp_path):
    out = shutil.copytree(stored / "interrupted", tmp_path / "out")
    scenario = feedermarket.load_scenario(stored / "interrupted/scenario.yaml")
    interrupt(scenario, out, slots=3, resume=True)
    notes = " ".join(run(scenario, out, resume=True).summary["notes"])
    earlier = stored.name != f"format-{array_file.VERSION}"
    assert notes.count("An earlier release cleared the slots before slot 2") == earlier


def test_every_field_of_a_feeder_or_an_appliance_has_a_stored_name():
    for record, stored in STORED_NAMES.items():
        unlisted = {each.name for each in fields(record)} - {each.split("=")[-1] for each in stored.split()}
        assert unlisted == ({"name", "aliases", "no_circuit"} if record is Feeder else set()), record
