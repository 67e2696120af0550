"""Opens one file of a recording, a table or a `.vital` file, and takes its tracks in the file's own units."""

import gzip
import io
import zlib
from contextlib import redirect_stdout
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tivaguard._errors import InputError, quoted
from tivaguard.files._numbers import is_missing
from tivaguard.files._table import Table, read_table
from tivaguard.files._text import read_bytes
from tivaguard.recordings._layout import (
    DOSING,
    READINGS,
    Column,
    Layout,
    find_columns,
    header_names,
    with_stated_unit,
)
from tivaguard.recordings._times import Times, read_times

MAX_BYTES = 100_000_000
MAX_ROWS = 500_000
# These files also hold waveforms, which are skipped.
MAX_VITAL_BYTES, MAX_VITAL_UNPACKED_BYTES = 500_000_000, 2_000_000_000
_VITAL_NUMBERS = 2


@dataclass(frozen=True)
class Source:
    """`values` has a number or NaN for each role and row."""

    path: Path
    header: list[str]
    columns: dict[str, Column]
    times: Times
    values: dict[str, NDArray[np.float64]]


def open_source(path: Path, layout: Layout, roles: tuple[str, ...] = DOSING + READINGS) -> Source:
    if path.suffix.casefold() == ".vital":
        return _open_vital(path, layout, roles)
    hint = "; name its columns with --column ROLE=NAME:UNIT"
    table = read_table(path, header_names(layout), MAX_BYTES, MAX_ROWS, hint)
    columns = find_columns(table.header, layout, path)
    if "time" not in columns:
        raise InputError(
            f"{path} has no time column, such as time_s, among {quoted(', '.join(table.header))}; "
            "name one with --column time=NAME:UNIT"
        )
    columns = _take_units_row(table, columns)
    used = {role: column for role, column in columns.items() if role in roles}
    _drop_untimed_rows(table, columns["time"], list(used.values()))
    times = read_times(table, columns, layout.date_order)
    values = {role: np.array(table.numbers(column.name)) for role, column in used.items()}
    return Source(path, table.header, used, times, values)


def _take_units_row(table: Table, columns: dict[str, Column]) -> dict[str, Column]:
    """A first row with no digit in any used cell holds units, or nothing."""
    cells = {role: table.texts(column.name)[0] for role, column in columns.items()}
    if len(table.rows) == 1 or any(letter.isdigit() for letter in "".join(cells.values())):
        return columns
    columns = {
        role: with_stated_unit(column, cells[role], table.where(0)) for role, column in columns.items()
    }
    del table.rows[0], table.lines[0]
    return columns


def _drop_untimed_rows(table: Table, time: Column, used: list[Column]) -> None:
    """A remark needs no time. A dose or a reading does."""
    untimed = {row for row, cell in enumerate(table.texts(time.name)) if is_missing(cell)}
    if not untimed:
        return
    for column in used:
        cells = table.texts(column.name)
        if filled := [row for row in untimed if not is_missing(cells[row])]:
            raise InputError(f"{table.where(min(filled))}: {quoted(time.name)} is empty")
    table.rows = [cells for row, cells in enumerate(table.rows) if row not in untimed]
    table.lines = [line for row, line in enumerate(table.lines) if row not in untimed]
    if not table.rows:
        raise InputError(f"{table.path} has no row with a time")


def _open_vital(path: Path, layout: Layout, roles: tuple[str, ...]) -> Source:
    _check_vital(path)
    header = list(_load_vital(path, header_only=True).trks)
    columns = {role: one for role, one in find_columns(header, layout, path).items() if role in roles}
    if not columns:
        raise InputError(f"{path} has no known track; name its tracks with --column ROLE=NAME:UNIT")
    vital = _load_vital(path, track_names=[column.name for column in columns.values()])
    records = {}
    for role, column in columns.items():
        track = vital.trks[column.name]
        if track.type != _VITAL_NUMBERS:
            raise InputError(f"{path}: the track {quoted(column.name)} is a waveform or text, not numbers")
        if len(track.recs) > MAX_ROWS:
            raise InputError(f"{path}: {quoted(column.name)} has more than the limit of {MAX_ROWS} values")
        pairs = np.array([(record["dt"], record["val"]) for record in track.recs], dtype=float).reshape(-1, 2)
        records[role] = pairs[np.isfinite(pairs).all(axis=1)]
    times_s = np.unique(np.concatenate([pairs[:, 0] for pairs in records.values()]))
    if not len(times_s):
        raise InputError(f"{path} has no values in its tracks")
    values = {role: np.full(len(times_s), np.nan) for role in records}
    for role, pairs in records.items():
        values[role][np.searchsorted(times_s, pairs[:, 0])] = pairs[:, 1]
    # The file keeps UTC, and how many minutes that is ahead of the wall clock.
    return Source(path, header, columns, Times(str(path), "dated", [times_s - 60 * vital.dgmt]), values)


def _check_vital(path: Path) -> None:
    """The package would fetch a URL, and takes a file that was cut short for a whole one."""
    if not path.is_file():
        read_bytes(path, 0)
        raise InputError(f"{path} is not a local file")
    if path.stat().st_size > MAX_VITAL_BYTES:
        raise InputError(f"{path} is over the size limit of {MAX_VITAL_BYTES / 1e6:g} MB")
    try:
        with gzip.open(path) as stream:
            if stream.read(4) != b"VITA":
                raise InputError(f"{path} is not a .vital file")
            if stream.seek(MAX_VITAL_UNPACKED_BYTES) == MAX_VITAL_UNPACKED_BYTES:
                raise InputError(f"{path} unpacks to over the limit of {MAX_VITAL_UNPACKED_BYTES / 1e9:g} GB")
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{path} is not a whole .vital file: {error}") from None


def _load_vital(path: Path, **options: Any) -> Any:
    try:
        import vitaldb
    except ImportError:
        raise InputError(f"to read {path}, install the extra: pip install 'tivaguard[vitaldb]'") from None
    try:
        # The package prints its complaints. An absolute path cannot be taken for a URL or a case number.
        with redirect_stdout(io.StringIO()) as complaints:
            vital = vitaldb.VitalFile(str(path.absolute()), **options)
    except Exception as error:
        raise InputError(f"{path} is a damaged .vital file: {quoted(str(error))}") from None
    if complaints.getvalue().strip():
        raise InputError(f"{path} is a damaged .vital file: {quoted(complaints.getvalue().strip())}")
    return vital
