import io
import zipfile

import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from feedermarket.errors import InputError
from feedermarket.formats.files import grid
from feedermarket.formats.files.numbers import parse_number
from feedermarket.formats.files.table import read_table
from feedermarket.formats.files.text import MAX_FILE_BYTES, read_text

CLEAN = 'bus,load_kw\nZürich,1234.5\n007,-0.25\n"a,b",3\n'
GERMAN = "bus;load_kw\nZürich;1.234,5\n007;-0,25\na,b;3\n"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "table.csv"


@pytest.mark.parametrize(
    "content",
    [
        *(
            CLEAN.encode(name)
            for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
        ),
        CLEAN.replace("\n", "\r").encode(),
        CLEAN.replace("\n", "\r\r\n").encode() + b"\x1a",
        CLEAN.replace("bus,load_kw", "Loads, 2024\n\n BUS , Load kW").encode() + b",\nSource: the utility\n",
        CLEAN.replace("007", '"=""007"""').encode(),
        CLEAN.replace("kw\n", "kw\0\n\0").replace(".5", ".5\0").encode(),
        GERMAN.encode(),
        b"sep=;\n" + GERMAN.encode(),
        GERMAN.replace(";", "\t").encode("utf-16"),
        "\n".join('"' + line.replace('"', '""') + '"' for line in CLEAN.splitlines()).encode(),
    ],
)
def test_a_table_reads_the_same_however_it_was_saved(path, content):
    path.write_bytes(content)
    table = read_table(path, ["bus", "load_kw"])
    assert table.texts("bus") == ["Zürich", "007", "a,b"]
    assert table.numbers("load_kw").tolist() == [1234.5, -0.25, 3]


@pytest.mark.parametrize(
    ("cell", "mark", "value"),
    [("1,234.5", ".", 1234.5), ("1 234,5", ",", 1234.5), ("1'234.5", ".", 1234.5), ("−1,5e3", ",", -1500),
     ("($12.50)", ".", -12.5), ("12,5 €", ",", 12.5), ("5-", ".", -5), ("1,23", ".", None),
     ("0,123", ".", None), ("1_000", ".", None), ("1e999", ".", None), ("nan", ".", None),
     ("1.2.3", ",", None), ("９．５", ".", 9.5)],
)  # fmt: skip
def test_numbers(cell, mark, value):
    assert parse_number(cell, mark) == value


def test_the_decimal_mark_is_proved_by_another_column_or_asked_for(path):
    path.write_text("a;b\n1.234;0,5\n987;1\n")
    assert read_table(path, ["a"]).numbers("a").tolist() == [1234, 987]
    path.write_text("a;b\n1.234;5\n987;1\n")
    with pytest.raises(InputError, match=r"line 2.*1\.234 or 1234.*`decimal`"):
        read_table(path, ["a"]).numbers("a")
    assert read_table(path, ["a"], decimal=".").numbers("a").tolist() == [1.234, 987]


def test_faults_name_their_lines_past_blank_rows_and_quoted_line_ends(path):
    path.write_text('a,b\n\n"x\ny",oops\nz,\n')
    with pytest.raises(InputError) as error:
        read_table(path, ["a", "b"]).numbers("b")
    assert [fault.place for fault in error.value.faults] == ["line 3, column 'b'", "line 5, column 'b'"]


@settings(derandomize=True, database=None)
@given(st.text("'=+-@\t a1"))
def test_guarded_text_starts_no_formula_and_comes_back_whole(text):
    assert not grid.protect(text).lstrip(" ").startswith(tuple("=+-@\t"))
    assert grid.restore(grid.protect(text)) == text


def test_files_that_are_no_text(path):
    with pytest.raises(InputError, match="no such file"):
        read_text(path)
    with pytest.raises(InputError, match="folder"):
        read_text(path.parent)
    path.write_bytes(b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR")
    with pytest.raises(InputError, match="not a text file"):
        read_text(path)
    path.write_bytes(b"bus,load_kw\r\nfarm,12\x005\r\n")
    with pytest.raises(InputError, match="line 2: a NUL byte stands inside a number"):
        read_text(path)
    with path.open("wb") as file:
        file.truncate(MAX_FILE_BYTES + 1)
    with pytest.raises(InputError, match="limit of 256 MB"):
        read_text(path)


@pytest.mark.parametrize(
    "text", ["a" + ",1" * 50_000, "a" + ",b" * 10_000 + "\n1,2" * 3000], ids=["wide", "ragged"]
)
def test_too_many_columns(path, text):
    path.write_text(text)
    with pytest.raises(InputError, match="passes the limit"):
        read_table(path, ["a"], separator=",")


def test_too_many_cells(path, monkeypatch):
    monkeypatch.setattr(grid, "MAX_CELLS", 100)
    path.write_text("a,b\n" + "1,2\n" * 100)
    with pytest.raises(InputError, match="passes the limit"):
        read_table(path, ["a"])


def test_a_workbook_keeps_its_numbers_and_is_measured_before_it_is_unpacked(path, monkeypatch):
    book, content = openpyxl.Workbook(), io.BytesIO()
    for row in (["a"], [1.234], ["2,5"]):
        book.active.append(row)
    book.save(content)
    path.write_bytes(content.getvalue())
    assert read_table(path, ["a"]).numbers("a").tolist() == [1.234, 2.5]
    monkeypatch.setattr(grid, "MAX_UNPACKED_BYTES", 2**20)
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/padding.xml", " " * 2**20)
    with pytest.raises(InputError, match="unpacks to more"):
        read_table(path, ["a"])
    path.write_bytes(content.getvalue()[:500])
    with pytest.raises(InputError, match="damaged"):
        read_table(path, ["a"])
