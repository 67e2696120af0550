"""Reads a time column, and puts a recording and its dosing file on one time axis."""

import calendar
import datetime
import itertools
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from tivaguard._errors import InputError, quoted
from tivaguard.files._table import Table
from tivaguard.files._text import canonical
from tivaguard.recordings._layout import DATE_ORDERS, SECONDS, Column, is_vitaldb

_Array = NDArray[np.float64]

MAX_HOURS = 72
_DAY_S = 86400
_STAMP = re.compile(
    r"(?:(?P<date>.{6,30}?)(?:,? +|T))?(?P<first>\d{1,3}):(?P<second>[0-5]?\d)(?::(?P<third>[0-5]?\d))?"
    r"(?P<fraction>[.,]\d+)?\s*(?:(?P<half>[ap])\.?m\.?)?\s*(?P<zone>Z|UTC|[+-]\d\d(?::?\d\d)?)?",
    re.IGNORECASE,
)
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]


@dataclass(frozen=True)
class Times:
    """`kind` is `elapsed`, `clock` or `dated`. Dates may read in several ways; each is a candidate."""

    source: str
    kind: str
    candidates_s: list[_Array]
    note: str = ""
    zoned: bool = False


def read_times(table: Table, columns: dict[str, Column], date_order: str | None) -> Times:
    column, source = columns["time"], str(table.path)
    cells = table.texts(column.name)
    if not any(":" in cell for cell in cells[:2]):
        values = np.array(table.numbers(column.name))
        unit = column.unit or ("s" if is_vitaldb(table.header) else "")
        if unit not in SECONDS:
            raise column.needs_unit(source)
        return Times(source, "elapsed", [values.clip(-1e18, 1e18) * SECONDS[unit]])
    if "date" in columns and not _stamp(table, 0, cells[0])["date"]:
        days = table.texts(columns["date"].name)
        # A spreadsheet's date cell comes with the time 00:00:00.
        cells = [
            f"{day.removesuffix(' 00:00:00')} {cell}".strip() for day, cell in zip(days, cells, strict=True)
        ]
    first = _stamp(table, 0, cells[0])
    in_minutes = not first["third"] and _is_minutes_and_seconds(cells, column, source)
    seconds, dates = np.empty(len(cells)), []
    for row, cell in enumerate(cells):
        stamp = _stamp(table, row, cell)
        seconds[row] = _seconds(stamp, in_minutes)
        dates.append(stamp["date"])
    if any(dates):
        orders = [date_order] if date_order else DATE_ORDERS
        days_s = _days_s(table, dates, orders)
        return Times(source, "dated", [seconds + day_s for day_s in days_s], zoned=bool(first["zone"]))
    if in_minutes:
        return Times(
            source, "elapsed", [np.unwrap(seconds, period=3600) if seconds.max() < 3600 else seconds]
        )
    note = "" if first["third"] else f"{table.path.name}: {quoted(cells[0])} is read as hours and minutes."
    return Times(
        source, "clock", [np.unwrap(seconds, period=_DAY_S) if seconds.max() <= _DAY_S else seconds], note
    )


def one_axis(files: Sequence[Times], notes: list[str]) -> list[_Array]:
    """Each file's times in seconds. The first file is the recording, and sets the origin."""
    main, other = files[0], files[-1]
    if main.kind == "elapsed" and other.kind != "elapsed":
        raise InputError(
            f"{other.source} has clock times but {main.source} has none; give both the same kind"
        )
    if main.zoned != other.zoned and other.kind != "elapsed":
        raise InputError(
            f"only one of {main.source} and {other.source} states a time zone; state it in both or neither"
        )
    readings = [_align(files, choice) for choice in itertools.product(*(one.candidates_s for one in files))]
    readings.sort(key=_span_s)
    possible = [reading for reading in readings if _span_s(reading) <= MAX_HOURS * 3600]
    if not possible:
        raise InputError(
            f"the times in {' and '.join(one.source for one in files)} span {_span_s(readings[0]) / 3600:.4g} h, "
            f"over the limit of {MAX_HOURS} h; look for a stray time or date, or a wrong unit"
        )
    if any(not np.array_equal(np.concatenate(one), np.concatenate(possible[0])) for one in possible):
        raise InputError(
            f"{main.source}: the dates read in more than one way; give --date-order dmy, mdy or ymd"
        )
    notes += [one.note for one in files if one.note]
    if main.kind != "elapsed":
        start = datetime.timedelta(seconds=int(main.candidates_s[0].min() % _DAY_S))
        notes.append(f"Time 0 is the recording's first row, at {start}{' UTC' if main.zoned else ''}.")
        if other.kind == "elapsed":
            notes.append("The dosing file has no clock; its times are counted from that row.")
    return possible[0]


def _align(files: Sequence[Times], choice: Sequence[_Array]) -> list[_Array]:
    main_s = choice[0]
    origin_s = 0.0 if files[0].kind == "elapsed" else main_s.min()
    aligned = [main_s - origin_s]
    for times, times_s in zip(files[1:], choice[1:], strict=True):
        if times.kind == "elapsed":
            aligned.append(times_s)
            continue
        if "clock" in (times.kind, files[0].kind):
            # With no date, the day is the one that brings the two files closest.
            apart_s = (main_s.min() + main_s.max() - times_s.min() - times_s.max()) / 2
            times_s = times_s + _DAY_S * round(apart_s / _DAY_S)
        aligned.append(times_s - origin_s)
    return [times_s.round(6) for times_s in aligned]


def _span_s(reading: Sequence[_Array]) -> float:
    return float(np.ptp(np.concatenate(reading)))


def _stamp(table: Table, row: int, cell: str) -> re.Match[str]:
    if not (stamp := _STAMP.fullmatch(cell)):
        raise InputError(
            f"{table.where(row)}: {quoted(cell)} is not a time like 14:05:30 or 2024-03-21 14:05:30"
        )
    return stamp


def _is_minutes_and_seconds(cells: list[str], column: Column, source: str) -> bool:
    """Whether `12:30` is minutes and seconds, not hours and minutes."""
    stamps = [stamp for cell in cells if (stamp := _STAMP.fullmatch(cell))]
    if any(stamp["date"] or stamp["half"] for stamp in stamps):
        return False
    if column.unit in ("hhmm", "mmss"):
        return column.unit == "mmss"
    if any(stamp["fraction"] for stamp in stamps):
        return True
    leads = [int(stamp["first"]) for stamp in stamps]
    # A count of minutes starts at 0; a clock seldom does, and never passes 23.
    if "clock" in canonical(column.name) or (leads[0] > 0 and max(leads) < 24):
        return False
    raise InputError(
        f"{source}: {quoted(cells[0])} in the column {quoted(column.name)} could be hours and minutes, or minutes "
        f'and seconds; give --column "time={quoted(column.name)[1:-1]}:hhmm" or :mmss'
    )


def _seconds(stamp: re.Match[str], in_minutes: bool) -> float:
    _, first, second, third, fraction, half, zone = stamp.groups()
    lead = int(first) % 12 + 12 * (half in "pP") if half else int(first)
    whole = lead * 60 + int(second)
    seconds = float(whole if in_minutes and not third else whole * 60 + int(third or 0))
    if zone and zone[0] in "+-":
        seconds -= int(zone[0] + "1") * (int(zone[1:3]) * 3600 + int(zone[3:].lstrip(":") or 0) * 60)
    return seconds + (float("." + fraction[1:]) if fraction else 0)


def _days_s(table: Table, dates: list[str | None], orders: Sequence[str]) -> list[_Array]:
    """The start of each row's day, for every order in which all the dates exist."""
    distinct = list(dict.fromkeys(dates))
    starts_s = [{date: _day_s(date or "", order) for date in distinct} for order in orders]
    valid = [start_s for start_s in starts_s if not any(map(math.isnan, start_s.values()))]
    if not valid:
        best = min(starts_s, key=lambda start_s: sum(map(math.isnan, start_s.values())))
        bad = next(date for date in distinct if math.isnan(best[date]))
        problem = (
            f"{quoted(bad)} is not a date in the order {' or '.join(orders)}"
            if bad
            else "the date is missing"
        )
        raise InputError(f"{table.where(dates.index(bad))}: {problem}")
    return [np.array([start_s[date] for date in dates]) for start_s in valid]


def _day_s(text: str, order: str) -> float:
    parts = re.findall(r"\d+|[^\W\d_]+", text.casefold())
    if len(parts) == 1 and len(parts[0]) == 8:
        parts = [parts[0][:4], parts[0][4:6], parts[0][6:]]
    if len(parts) != 3:
        return math.nan
    if parts[0].isdigit() and len(parts[0]) == 4:
        order = "ymd"
    year, month, day = (parts[order.index(letter)] for letter in "ymd")
    try:
        number = _MONTHS.index(month[:3]) + 1 if month.isalpha() else int(month)
        date = datetime.date(int(year) + 2000 * (len(year) <= 2), number, int(day))
    except (ValueError, OverflowError):
        return math.nan
    return calendar.timegm(date.timetuple())
