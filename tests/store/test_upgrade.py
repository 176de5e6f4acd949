"""Finishing a day after an upgrade has changed what its command means."""

import shutil

import pytest

import feedermarket
from feedermarket import InputError, bundled, load_scenario
from feedermarket.store import run_store
from feedermarket.store.array_file import read_arrays, write_arrays
from tests.helpers.village import SCENARIO, STORED, assert_same_day, interrupt

PV = "  - {bus: mill, renewable: {capacity_kw: 9, band: {lowest_kw: 1, highest_kw: 5, actual_kw: 4}}}\n"
TEXT = SCENARIO.read_text().replace("name: village\n", "").replace("storage:", f"{PV}storage:")
FIRST, RETUNED = f"version: 1\n{TEXT}", f"version: 2\n{TEXT}".replace("cost_per_mwh: 70", "cost_per_mwh: 20")
SET = ["seed=2", "market={algorithm: newton}", "storage.0.power_kw=4"]
NEW_KEYS = ("controls", "renewables", "curtail", "forecast", "blocks", "inverter_kva", "min_kwh", "final_kwh")


@pytest.fixture
def hamlet(tmp_path, monkeypatch):
    """The file of a bundled scenario."""
    monkeypatch.setattr(bundled, "SCENARIOS", shutil.copytree(SCENARIO.parent, tmp_path / "bundled"))
    (file := bundled.SCENARIOS / "hamlet.yaml").write_text(FIRST)
    return file


@pytest.fixture(params=["format 2", "format 3"])
def out(request, hamlet, tmp_path):
    """Half a day of it. Format 2 knew neither the new keys nor where its settings came from."""
    interrupt(load_scenario("hamlet", SET), out := tmp_path / "results/hamlet", slots=2)
    if request.param == "format 2":
        facts, groups = read_arrays(state := out / "checkpoint/state.bin")
        del facts["source"]
        facts["input"] = {key: value for key, value in facts["input"].items() if not key.endswith(NEW_KEYS)}
        write_arrays(state, facts, groups)
    return out


def resume(source, overrides, out):
    return feedermarket.run(load_scenario(source, overrides), out, placement="inline", resume=True)


@pytest.mark.quick(1)
@pytest.mark.parametrize("text", [f"version: 2\n{TEXT}", RETUNED], ids=["upgraded", "retuned"])
def test_a_changed_bundled_scenario_is_finished_with_its_stored_settings(hamlet, out, text):
    whole = feedermarket.run(load_scenario("hamlet", SET), placement="inline")
    hamlet.write_text(text)
    result = resume("hamlet", SET, out)
    assert_same_day(result, whole)
    assert result.scenario_yaml == whole.scenario_yaml
    assert "hamlet has changed since this checkpoint. This run keeps its stored" in result.summary["notes"][0]


@pytest.mark.slow
def test_the_same_command_says_so_each_time(hamlet, out, cli):
    hamlet.write_text(RETUNED)
    for finished in (2, 4):
        status, _, said = cli("run", "hamlet", *(f"--set={x}" for x in SET), "--placement=inline", "--resume")
        assert status == 0 and f"{finished} of 4 slots were finished" in said and "stored settings" in said


@pytest.mark.quick(3)
@pytest.mark.parametrize(
    ("overrides", "words"),
    [
        ([*SET, "seed=3"], "seed was 2 and is now 3"),
        (SET[1:], "seed was 2 and is now 1"),
        ([*SET, "storage.0.power_kw=3"], r"storage\[0\].power_kw was 4.0 and is now 3.0"),
        ([*SET, "generators.0.conventional.cost_per_mwh=20"], "cost_per_mwh was 70.0 and is now 20.0"),
        ([*SET, "market.renewables=secure"], 'market.renewables was "offered" and is now "secure"'),
        ([*SET, "version=2"], "version was 1 and is now 2"),
    ],
)
def test_another_value_in_the_command_is_refused(hamlet, out, overrides, words, caplog):
    hamlet.write_text(RETUNED)
    with pytest.raises(InputError, match=words):
        resume("hamlet", overrides, out)
    assert "stored settings" not in caplog.text


@pytest.mark.parametrize("by_name", [True, False])
def test_another_scenario_is_refused(hamlet, out, by_name):
    hamlet.with_stem("town").write_text(RETUNED)
    mine = shutil.copytree(hamlet.parent, out.with_name("mine")) / "hamlet.yaml"
    mine.write_text(RETUNED)
    with pytest.raises(InputError, match="has changed since this checkpoint"):
        resume("town" if by_name else mine, SET, out)


@pytest.mark.quick(1)
@pytest.mark.parametrize("override", ["version=1", "storage.0.power_kw=4"])
def test_any_change_is_refused_while_the_bundled_file_is_the_same(hamlet, tmp_path, override):
    hamlet.write_text(RETUNED)
    interrupt(load_scenario("hamlet", [override]), tmp_path / "out", slots=1)
    with pytest.raises(InputError, match="has changed since this checkpoint"):
        resume("hamlet", [], tmp_path / "out")
    assert not any(
        "stored" in note for note in resume("hamlet", [override], tmp_path / "out").summary["notes"]
    )


@pytest.mark.parametrize("release", ["format-1", "format-2"])
def test_a_file_with_no_version_is_finished_as_version_1(release, tmp_path):
    out = shutil.copytree(STORED / release / "interrupted", tmp_path / "out")
    with pytest.raises(InputError, match=r"checkpoint: seed was 1 and is now 2\. "):
        resume(SCENARIO, ["seed=2"], out)
    with pytest.raises(InputError, match="version was 1 and is now 2"):
        resume(SCENARIO, ["version=2"], out)
    result = resume(SCENARIO, [], out)
    assert (result.summary["resumed_at_slot"], result.summary["renewables"]) == (2, "offered")
    assert "states no version, which meant 1" in result.summary["notes"][0]
    assert (out / "scenario.yaml").read_text().startswith("version: 1\n")
    assert result.slots.substation_excess_kw.tolist() == [0] * 4


@pytest.mark.slow
def test_a_table_that_was_begun_with_fewer_columns_keeps_to_them(tmp_path, monkeypatch):
    scenario, new = (
        load_scenario(SCENARIO, {"horizon.slots": 26, "horizon.slot_minutes": 15}),
        ["bill", "margin"],
    )
    with monkeypatch.context() as earlier:
        text = run_store.csv_text
        earlier.setattr(
            run_store, "csv_text", lambda rows, **how: text(rows.drop(columns=new, errors="ignore"), **how)
        )
        interrupt(scenario, tmp_path / "out", slots=25)
    resumed = feedermarket.run(scenario, tmp_path / "out", placement="inline", resume=True)
    whole = feedermarket.run(scenario, placement="inline")
    assert resumed.households.drop(columns=new).equals(whole.households.drop(columns=new))
    assert {line.count(",") for line in (tmp_path / "out/households.csv").read_text().splitlines()} == {
        len(whole.households.columns) - len(new) - 1
    }
    assert resumed.settlement.equals(whole.settlement)
