"""Each folder of `cases` holds files as a publisher lays them out, and in expected.yaml a list of readings.

A reading has the `keys` of a series, or names a `scenario`, and then what must come of it:

- `error`: a pattern that the message holds.
- `figures`: some of those that `feedermarket series --json` prints.
- `values`: by hourly slot from the hour `from` (default: 6), in the `use` of prices (default), temperatures
  or power. Of a scenario, they are the substation's prices or the outdoor temperatures, by slot.
- `says`: a pattern that the notes hold.

A folder whose name ends in .zip, and a file whose name ends in .gz, are packed before they are read. In most
files a value is the day and hour at which its interval starts: 1406 is for the 14th, from 06:00.
"""

import gzip
import io
import re
import zipfile
from pathlib import Path

import pytest
import yaml

import feedermarket
from feedermarket.errors import InputError
from feedermarket.formats.series import uses
from feedermarket.formats.series.options import SeriesOptions
from feedermarket.formats.series.reading import read_series
from feedermarket.formats.series.slots import SlotClock
from feedermarket.formats.series.uses import figures
from feedermarket.scenario.building import build_case

READINGS = [
    pytest.param(path.parent, reading, id=f"{path.parent.name}-{number}")
    for path in sorted(Path(__file__).with_name("cases").glob("*/expected.yaml"))
    for number, reading in enumerate(yaml.safe_load(path.read_text("utf-8")))
]


def packed(path):
    if path.is_file():
        return gzip.compress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes()
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
        for member in sorted(path.iterdir(), reverse=True):
            archive.writestr(member.name, packed(member))
    return content.getvalue()


def of_scenario(folder, reading):
    scenario = feedermarket.load_scenario(folder / reading["scenario"], reading.get("set", {}))
    case = build_case(scenario)
    if reading.get("use") == "temperatures":
        return case.agents[1].thermal[0].outdoor_c, case.notes
    return case.agents[0].supply.cost_per_mwh, case.notes


def of_series(folder, reading):
    keys = dict(reading["keys"])
    path, options = folder / keys.pop("file"), SeriesOptions(**keys)
    if "figures" in reading:
        found = figures(read_series(path, options))
        assert {name: found[name] for name in reading["figures"]} == reading["figures"]
        return [], [found["reading"], *found["notes"]]
    clock = SlotClock(60 * reading.get("from", 6), len(reading.get("values", [0])), 60)
    day = getattr(uses, f"read_{reading.get('use', 'prices')}")(path, options, clock)
    return day.values, day.notes


@pytest.mark.parametrize(("case", "reading"), READINGS)
def test_a_case_has_its_right_reading(case, reading, tmp_path):
    assert {"error", "figures", "values"} & set(reading)
    for path in case.iterdir():
        (tmp_path / path.name).write_bytes(packed(path))
    read = of_scenario if "scenario" in reading else of_series
    if "error" in reading:
        with pytest.raises(InputError, match=reading["error"]):
            read(tmp_path, reading)
        return
    values, notes = read(tmp_path, reading)
    expected = reading.get("values", [])
    for slot, value in expected.items() if isinstance(expected, dict) else enumerate(expected):
        assert values[slot] == pytest.approx(value), slot
    assert re.search(reading.get("says", ""), "\n".join(notes))
