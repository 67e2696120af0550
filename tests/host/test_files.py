"""Tables as people save them, and output that is whole or absent."""

import csv
import errno
import io
import math
from pathlib import Path

import numpy as np
import pytest

from tivaguard import InputError
from tivaguard.files._output import check_destination, csv_text, json_text, write_files
from tivaguard.files._table import read_table

CLEAN = "id,weight_kg,dose_mg\nZoë,61.5,0.071\nb,80,1.234\n"
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
SAVED = {
    "clean": CLEAN,
    "separate-accents": CLEAN.replace("ë", "e\u0308"),
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252")},
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no-last-newline": CLEAN.rstrip(),
    "tabs": CLEAN.replace(",", "\t"),
    "pipes": CLEAN.replace(",", "|"),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal-commas": EUROPEAN,
    "excel-sep-line": "sep=;\n" + EUROPEAN,
    "all-quoted": '"id","weight_kg","dose_mg"\n"Zoë","61,5","0,071"\n"b","80","1,234"',
    "spaces": CLEAN.replace(",", " , "),
    "title": 'Ward 3, "spring; by id\n\n' + CLEAN,
    "blank-rows-and-comments": CLEAN.replace("\n", "\n\n,,\n# checked\n"),
    "trailing-separators": CLEAN.replace("\n", ",,\n"),
    "header-spelling": CLEAN.replace("id,weight_kg,dose_mg", "ID,Weight (kg),DOSE-MG"),
    "header-repeated": CLEAN.replace("\nb", "\nid,weight_kg,dose_mg\nb"),
    "other-columns": 'dose_mg,note,id,weight_kg\n0.071,"two,\nlines",Zoë,61.5\n1.234,,b,80\n',
}


@pytest.fixture
def read(tmp_path):
    def read(content, max_bytes=1000, max_rows=5):
        path = tmp_path / "table.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, ("id", "weight_kg"), max_bytes, max_rows)

    return read


@pytest.mark.parametrize("way", SAVED)
def test_a_saved_table_reads_like_a_clean_one(read, way):
    table = read(SAVED[way])
    assert table.texts("id") == ["Zoë", "b"]
    assert table.numbers("weight_kg") == [61.5, 80]
    assert table.numbers("dose_mg") == [0.071, 1.234]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("id,x\na,1.234\nb,20.000", [1.234, 20]),
        ("id;x\na;1,234\nb;20,000", [1.234, 20]),
        ("id\tx\na\t1,234\nb\t0,071", [1.234, 0.071]),
        ('id,x\na,"1,234.5"\nb,"1,234,567"', [1234.5, 1234567]),
        ("id;x\na;1.234,5\nb;1\u00a0234", [1234.5, 1234]),
        ("id,x\na,\u22122.5\nb,+7.1E-02", [-2.5, 0.071]),
        ("id,x\na,\nb,N/A\nc,NaN\nd", [math.nan] * 4),
    ],
)
def test_numbers(read, text, expected):
    np.testing.assert_array_equal(read(text).numbers("x"), expected)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ('id,x\na,2.5\nb,"1,234"', "line 3: x '1,234' could be a decimal or thousands"),
        ("id;x\na;2,5\nb;1.234", "line 3: x '1.234' could be a decimal or thousands"),
        ("id;x\na;1.234", "could be a decimal or thousands"),
        *[
            (f"Title\n\nid,x\na,{cell}", "line 4: x .* not a number")
            for cell in ("inf", "1e999", "1_0", "4 kg")
        ],
        ("id,x\na,2,5", "line 2 has more cells"),
        ('Title\nid,x,note\na,1,"frail\nb,2,\n', "line 3 opens a quote that is never closed"),
        ("id,x,x\na,1,2", "more than one column x"),
        ("id,y\na,1", "no column x"),
        ("a,1\nb,2", "no header row"),
        ("id,x\n", "no rows"),
        (" \n", "is empty"),
        (b"PK\x03\x04\x14\x00\x06\x00" + bytes(range(128, 256)), "not a readable xlsx"),
        (b"\xd0\xcf\x11\xe0" + bytes(20), "old or password-protected"),
        (b"\x89PNG\x00" + bytes(range(128, 256)), "not a text file"),
    ],
)
def test_refusals_name_the_cause(read, content, cause):
    with pytest.raises(InputError, match=cause):
        read(content).numbers("x")


def test_a_misspelt_column_is_suggested_but_a_neighbour_is_not(read):
    table = read("id,wieght_kg,p01\na,1,2")
    with pytest.raises(InputError, match="named wieght_kg"):
        table.numbers("weight_kg")
    with pytest.raises(InputError, match=r"no column p02$"):
        table.numbers("p02")


def test_size_limits_are_exact(read):
    size = len(CLEAN.encode())
    assert len(read(CLEAN, max_bytes=size, max_rows=2).rows) == 2
    with pytest.raises(InputError, match="size limit"):
        read(CLEAN, max_bytes=size - 1)
    with pytest.raises(InputError, match="limit of 1 rows"):
        read(CLEAN, max_rows=1)


@pytest.mark.parametrize("name", ["absent.csv", "."])
def test_an_unreadable_path_is_bad_input(tmp_path, name):
    with pytest.raises(InputError, match="cannot read"):
        read_table(tmp_path / name, ("id",), 1000, 5)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_files_are_written_into_new_folders(tmp_path):
    folder = tmp_path / "new" / "out"
    write_files({folder / "a": "ë", folder / "b": b"\0"})
    assert contents(folder) == {"a": b"\xc3\xab", "b": b"\0"}


def test_a_full_disk_leaves_the_old_files(tmp_path, monkeypatch):
    write_files({tmp_path / "a": "old"})
    write_bytes = Path.write_bytes

    def fill_up(path, content):
        write_bytes(path, content[:5])
        if len(content) > 5:
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", fill_up)
    with pytest.raises(InputError, match="b: No space left"):
        write_files({tmp_path / "a": "new", tmp_path / "b": "too long"})
    assert contents(tmp_path) == {"a": b"old"}


def test_a_bad_destination_stops_every_file(tmp_path):
    source = tmp_path / "in.csv"
    source.write_text("kept")
    for path, cause in ((source, "input files"), (source / "x", "not a folder"), (tmp_path, "not a file")):
        with pytest.raises(InputError, match=cause):
            write_files({tmp_path / "first": "new", path: "new"}, inputs=[source])
    with pytest.raises(InputError, match="not a folder"):
        check_destination(source, folder=True)
    assert contents(tmp_path) == {"in.csv": b"kept"}


def test_csv_text_is_never_a_formula_and_numbers_stay_numbers():
    text = csv_text(["=id", "x"], [["+1", -2.5], ["@a", math.nan], ["-b", None], ['c,"d"', True]])
    assert list(csv.reader(io.StringIO(text))) == [
        ["'=id", "x"],
        ["'+1", "-2.5"],
        ["'@a", ""],
        ["'-b", ""],
        ['c,"d"', "true"],
    ]


def test_json_never_holds_nan():
    with pytest.raises(ValueError, match="JSON"):
        json_text({"x": math.nan})
