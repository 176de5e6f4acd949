import csv
import json

import numpy as np
import pytest
from pandas.testing import assert_frame_equal

from feedermarket.errors import InputError
from feedermarket.results import FILE_NAMES, load_result, write_result
from feedermarket.results.result import ResultFile, checksum
from feedermarket.results.tables import TABLES


@pytest.fixture
def folder(small_day, tmp_path):
    write_result(small_day(), tmp_path)
    return tmp_path


@pytest.mark.parametrize(
    "names",
    [
        ("007", "7", "1e3"),
        ("NA", "nan", "None"),
        ("=1+1", "'=1+1", "-5"),
        ("True", "", " padded "),
        ('a,"b"', "two\r\nlines", "cr\ronly"),
        ("Zürich;1", "母线", "#1"),
    ],
)
def test_a_result_comes_back_exactly(small_day, tmp_path, names):
    written = small_day(names, ("cleared", "limits_violated"))
    write_result(written, tmp_path)
    loaded = load_result(tmp_path)
    assert loaded.buses.bus.tolist() == list(names)
    assert (loaded.summary, loaded.scenario_yaml) == (written.summary, written.scenario_yaml)
    for table in TABLES:
        assert_frame_equal(getattr(loaded, table.name), getattr(written, table.name), check_exact=True)


@pytest.mark.filterwarnings("error")
def test_numbers_of_every_size_come_back_to_the_last_bit(tmp_path):
    random = np.random.default_rng(1)
    any_bits = random.integers(0, 2**64, 5000, dtype=np.uint64).view(float)
    numbers = np.concatenate([any_bits[np.isfinite(any_bits)], random.normal(50, 30, 5000), [5e-324, np.nan]])
    table, path = next(table for table in TABLES if table.name == "prices"), tmp_path / "prices.csv"
    path.write_text(
        "slot,active_per_mwh\n" + "".join(f"0,{x!r}\n" for x in numbers.tolist()).replace("nan", "")
    )
    with path.open("rb") as file:
        read = ResultFile(table, path, checksum(file)).read(["active_per_mwh"])
    np.testing.assert_array_equal(read.active_per_mwh, numbers)


def test_an_empty_table_keeps_its_columns_and_types(small_day, folder):
    assert_frame_equal(load_result(folder).violations, small_day().violations)


def test_only_the_named_files_are_written(folder):
    assert {path.name for path in folder.iterdir()} == set(FILE_NAMES)


def test_names_never_start_a_formula_and_negative_numbers_stay_numbers(small_day, tmp_path):
    write_result(small_day(("=1+1", "@x", "-2"), ("limits_violated", "cleared")), tmp_path)
    for table in TABLES:
        with (tmp_path / table.file).open(newline="") as file:
            for row in csv.DictReader(file):
                texts = [row[column.name] for column in table.columns if column.holds == "text"]
                assert not any(text.startswith(("=", "+", "-", "@")) for text in texts)
    assert "0,'-2,aggregator,'-2,-300.0,-100.0," in (tmp_path / "dispatch.csv").read_text()


def test_the_summary_is_strict_json(folder):
    summary = json.loads((folder / "summary.json").read_text(), parse_constant=pytest.fail)
    assert summary["seconds"] == {"startup": 0.5, "market": None}


def test_other_line_ends_and_a_byte_order_mark_change_nothing(folder):
    before = load_result(folder)
    for path in folder.iterdir():
        path.write_bytes(b"\xef\xbb\xbf" + path.read_bytes().replace(b"\n", b"\r\n"))
    for table in TABLES:
        assert_frame_equal(getattr(load_result(folder), table.name), getattr(before, table.name))


@pytest.mark.parametrize("name", ["prices.csv", "summary.json"])
@pytest.mark.parametrize(
    "damage",
    [
        lambda content: content[:-4],
        lambda content: b"",
        lambda content: b"[]",
        lambda content: content.replace(b"50", b"51"),
        lambda content: content.decode().encode("utf-16"),
    ],
)
def test_a_damaged_file_is_named(folder, name, damage):
    (folder / name).write_bytes(damage((folder / name).read_bytes()))
    with pytest.raises(InputError, match=name):
        load_result(folder)


def test_every_missing_table_is_named(folder):
    (folder / "slots.csv").unlink()
    (folder / "flows.csv").unlink()
    with pytest.raises(InputError, match=r"(?s)slots.csv.*flows.csv"):
        load_result(folder)


def test_a_later_format_is_refused(folder):
    (folder / "summary.json").write_text('{"format_version": 99}')
    with pytest.raises(InputError, match=r"format 99.*upgrade"):
        load_result(folder)


def test_a_folder_that_holds_no_run_is_refused(tmp_path):
    with pytest.raises(InputError, match="no summary"):
        load_result(tmp_path)
    with pytest.raises(InputError, match="no such folder"):
        load_result(tmp_path / "absent")
