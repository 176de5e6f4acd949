"""The worked study runs, and its page shows the files and the output as they are."""

import runpy
import shlex
import shutil
from pathlib import Path

import pytest

from feedermarket.cli import main

ROOT = Path(__file__).parents[2]
PAGE = (ROOT / "docs" / "tutorial.md").read_text("utf-8")


def test_the_worked_study_does_what_its_page_says(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(shutil.copytree(ROOT / "examples" / "battery_study", tmp_path / "study"))
    for name in ("feeder.dss", "study.yaml", "study.py"):
        assert Path(name).read_text("utf-8") in PAGE
    commands = [shlex.split(line)[1:] for line in PAGE.splitlines() if line.startswith("    feedermarket ")]
    assert [command[0] for command in commands] == ["feeder", "series", "check", "run"]
    for command in commands:
        with pytest.raises(SystemExit) as ended:
            main(command)
        assert ended.value.code == 0
    capsys.readouterr()
    runpy.run_path("study.py")
    assert f"```\n{capsys.readouterr().out}```" in PAGE
    assert "Price at the village" in Path("prices.html").read_text("utf-8")
