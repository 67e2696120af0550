"""The one reader for users' tables: it finds the separator, the header row and the decimal mark."""

import csv
import io
import itertools
import string
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from tivaguard._errors import InputError, quoted, suggestion
from tivaguard.files._numbers import decimal_marks, parse_number
from tivaguard.files._text import canonical, read_text

_SEPARATORS = ",;\t|"
_HEADER_WITHIN_LINES = 50


@dataclass
class Table:
    """Cells as trimmed text. Columns are looked up by name, in any case or spacing."""

    path: Path
    separator: str
    header: list[str]
    rows: list[list[str]]
    lines: list[int]

    def has(self, name: str) -> bool:
        return canonical(name) in self._names

    def texts(self, name: str) -> list[str]:
        column = self._column(name)
        return [row[column] for row in self.rows]

    def numbers(self, name: str) -> list[float]:
        """The column's values, with NaN for empty cells."""
        values = []
        for row, cell in enumerate(self.texts(name)):
            try:
                values.append(parse_number(cell, self._marks))
            except ValueError as error:
                raise InputError(f"{self.where(row)}: {name} {quoted(cell)} {error}") from None
        return values

    def where(self, row: int) -> str:
        return f"{self.path}, line {self.lines[row]}"

    def _column(self, name: str) -> int:
        columns = [index for index, other in enumerate(self._names) if other == canonical(name)]
        if len(columns) > 1:
            columns = [index for index in columns if self.header[index] == name]
            if len(columns) != 1:
                raise InputError(f"{self.path} has more than one column {name}")
        if not columns:
            raise InputError(f"{self.path} has no column {name}{_near_miss(name, self._names)}")
        return columns[0]

    @cached_property
    def _names(self) -> list[str]:
        return [canonical(name) for name in self.header]

    @cached_property
    def _marks(self) -> set[str]:
        # Spreadsheets use semicolons just where the comma is the decimal mark.
        marks = decimal_marks(set(itertools.chain.from_iterable(self.rows)))
        return marks or {"," if self.separator == ";" else "."}


def read_table(path: Path, key_columns: Sequence[str], max_bytes: int, max_rows: int) -> Table:
    """Read the table whose header names the most of `key_columns`."""
    # Some systems save an accent apart from its letter; the id is the same.
    text = unicodedata.normalize("NFC", read_text(path, max_bytes))
    if not text.strip():
        raise InputError(f"{path} is empty")
    lines = text.split("\n", _HEADER_WITHIN_LINES)
    skipped, separator = _find_header(path, lines[:_HEADER_WITHIN_LINES], key_columns)
    records = _records(path, "\n".join(lines[skipped:]), separator, skipped)
    _, header = next(records)
    table = Table(path, separator, header, [], [])
    for line, cells in records:
        if cells == header:
            continue
        if len(table.rows) == max_rows:
            raise InputError(f"{path} has more than the limit of {max_rows} rows")
        if any(cells[len(header) :]):
            raise InputError(f"{path}, line {line} has more cells than the header has names")
        table.rows.append(cells + [""] * (len(header) - len(cells)))
        table.lines.append(line)
    if not table.rows:
        raise InputError(f"{path} has a header but no rows")
    return table


def _find_header(path: Path, lines: list[str], key_columns: Sequence[str]) -> tuple[int, str]:
    def score(place: tuple[int, str]) -> tuple[int, int]:
        cells = {canonical(cell) for cell in lines[place[0]][:100_000].split(place[1])}
        found = len(cells.intersection(key_columns))
        return found, len(cells) if found else 0

    best = max(itertools.product(range(len(lines)), _SEPARATORS), key=score)
    if not score(best)[0]:
        raise InputError(f"{path} has no header row that names {' or '.join(key_columns)}")
    return best


def _records(path: Path, text: str, separator: str, skipped: int) -> Iterator[tuple[int, list[str]]]:
    """Each row that is neither blank nor a comment, with its line number."""
    # The added blank line comes back as an empty record, unless an open quote has swallowed it.
    reader = csv.reader(io.StringIO(text + "\n\n"), delimiter=separator, skipinitialspace=separator != "\t")
    last_line, start = text.count("\n") + 2, 1
    try:
        for index, record in enumerate(reader):
            if record and reader.line_num == last_line:
                raise InputError(f"{path}, line {skipped + start} opens a quote that is never closed")
            start = reader.line_num + 1
            cells = [cell.strip() for cell in record]
            comment = index > 0 and cells and cells[0].startswith("#") and not any(cells[1:])
            if any(cells) and not comment:
                yield skipped + reader.line_num, cells
    except csv.Error as error:
        raise InputError(f"{path}, line {skipped + reader.line_num}: {error}") from None


def _near_miss(name: str, names: list[str]) -> str:
    # Another patient's column, p01 for p02, is no misspelling.
    stem = canonical(name).rstrip(string.digits)
    others = [other for other in names if other.rstrip(string.digits) != stem]
    return suggestion(canonical(name), others).replace("did you mean", "is it the one named")
