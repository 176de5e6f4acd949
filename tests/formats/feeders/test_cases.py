"""Each folder of `cases` holds input files, and in expected.yaml a list of commands with what they give.

| Key | Holds |
| --- | --- |
| `command` | What follows `feedermarket`. It runs in a copy of the folder, to which it may add no file |
| `status` | Its exit status (default: 0) |
| `says`, `never_says` | Pieces of text, looked for in all that it prints |
| `figures` | Of `feeder`: a dotted key of its `--json`, the right value and its tolerance |
| `values` | Of `run`: a result table, a query of rows, a column, the right value or values, a tolerance |
| `needs` | A module without which the case is skipped |
| `child` | `true` starts OpenDSS in its own process, as a case that crashes it must |
"""

import json
import shlex
import shutil
from functools import reduce
from pathlib import Path

import pandas as pd
import pytest
import yaml

from feedermarket.cli import main

KEYS = {"command", "status", "says", "never_says", "figures", "values", "needs", "child"}


def is_slow(case):
    """It starts a process, or pandapower reads its file and a whole day is cleared."""
    return case.get("child") or ("needs" in case and case["command"].startswith("run"))


CASES = [
    pytest.param(
        path.parent,
        case,
        id=f"{path.parent.name}-{number}",
        marks=[pytest.mark.slow] if is_slow(case) else [],
    )
    for path in sorted(Path(__file__).with_name("cases").glob("*/expected.yaml"))
    for number, case in enumerate(yaml.safe_load(path.read_text("utf-8")))
]


@pytest.mark.quick(24)
@pytest.mark.parametrize(("folder", "case"), CASES)
def test_a_case_has_its_right_values_or_message(folder, case, request, tmp_path, monkeypatch, capsys):
    assert case.keys() <= KEYS and case.keys() & {"says", "figures", "values"}
    if "needs" in case:
        pytest.importorskip(case["needs"])
    if not case.get("child"):
        request.getfixturevalue("opendss_in_process")
    monkeypatch.chdir(shutil.copytree(folder, tmp_path / "case"))
    arguments, out = shlex.split(case["command"]), tmp_path / "out"
    if arguments[0] == "run":
        arguments += ["--placement", "inline", "--out", str(out)]
    with pytest.raises(SystemExit) as ending:
        main(arguments + ["--json"] * ("figures" in case))
    printed, errors = capsys.readouterr()
    text = printed + errors

    assert ending.value.code == case.get("status", 0), text
    assert [piece for piece in case.get("says", []) if piece not in text] == [], text
    assert [piece for piece in case.get("never_says", []) if piece in text] == [], text
    for key, value, tolerance in case.get("figures", []):
        found = reduce(dict.__getitem__, key.split("."), json.loads(printed))
        assert found == pytest.approx(value, abs=tolerance), key
    for table, rows, column, value, tolerance in case.get("values", []):
        found = pd.read_csv(out / f"{table}.csv", dtype={"bus": str}).query(rows)[column].to_numpy()
        assert found.size and found == pytest.approx(value, abs=tolerance), (table, rows, column)
    assert {path.name for path in Path().iterdir()} == {path.name for path in folder.iterdir()}
