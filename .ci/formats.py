"""For .ci/newest: reads a file of each format, clears an OpenDSS model, and opens results again.

python .ci/formats.py RESULT    RESULT is the folder of a finished run.
"""

import contextlib
import json
import resource
import subprocess
import sys
import tempfile
import warnings
import zipfile
from pathlib import Path

import openpyxl

import feedermarket
from feedermarket.child_process import child_process

PROJECT = Path(__file__).resolve().parents[1]
EXAMPLE = PROJECT / "examples/battery_study"
PRICES = [(f"2025-03-11T{hour:02}:00", 40.5 + hour) for hour in range(24)]


def command(*arguments: object, status: int = 0) -> str:
    words = [sys.executable, "-m", "feedermarket", *map(str, arguments)]
    done = subprocess.run(words, capture_output=True, text=True, check=False)
    assert done.returncode == status, f"{' '.join(words)}\n{done.stdout}{done.stderr}"
    return done.stderr if status else done.stdout


def read_series() -> None:
    Path("prices.csv").write_text("time,price\n" + "".join(f"{time},{price}\n" for time, price in PRICES))
    Path("prices.json").write_text(json.dumps([{"time": time, "price": price} for time, price in PRICES]))
    book = openpyxl.Workbook()
    for row in [("time", "price"), *PRICES]:
        book.active.append(row)
    book.save("prices.xlsx")
    with zipfile.ZipFile("prices.zip", "w") as archive:
        archive.write("prices.csv")
    for suffix in ("csv", "json", "xlsx", "zip"):
        read = json.loads(command("series", f"prices.{suffix}", "--json"))
        assert (read["count"], read["sum"]) == (24, sum(price for _, price in PRICES)), read


def read_feeders() -> None:
    command("feeder", EXAMPLE / "feeder.dss", "--save", "tables")
    command("feeder", "tables", "--phases", "unbalanced")
    command("feeder", PROJECT / "tests/formats/feeders/cases/matpower-dispatchable-load/dl.m")
    # This format alone needs an extra, which its error has to name.
    Path("net.json").write_text(json.dumps({"bus": {"_class": "DataFrame"}}))
    assert "feedermarket[pandapower]" in command("feeder", "net.json", status=2)


def clear_and_open(earlier: Path) -> None:
    scenario = feedermarket.load_scenario(EXAMPLE / "study.yaml", {"horizon.slots": 3})
    result = feedermarket.run(scenario, "out", placement="inline")
    assert result.status == "cleared"
    assert result.prices.equals(feedermarket.run(scenario, placement="inline").prices)  # To the last bit.
    assert feedermarket.load_result("out").prices.equals(result.prices)
    assert feedermarket.load_result(earlier).status == "cleared"
    command("report", "out")


def plant_deprecation() -> None:
    """In a child that, like that of OpenDSS, can write to no file. The check fails if it is not reported."""
    resource.setrlimit(resource.RLIMIT_FSIZE, (0, 0))
    warnings.warn("planted deprecation", PendingDeprecationWarning, stacklevel=1)


def main(earlier: Path) -> None:
    with child_process(Path(__file__).resolve(), [], {}) as (child, _):
        child.wait()
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        read_series()
        read_feeders()
        clear_and_open(earlier)
    print("Every format was read, an OpenDSS model cleared, and its result opened again.")


if __name__ == "__main__":
    if sys.argv[1:]:
        main(Path(sys.argv[1]).resolve())
    else:
        plant_deprecation()
