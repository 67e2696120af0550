"""Reads numbers as spreadsheets write them, and refuses one that could mean two things."""

import math
import re
from collections.abc import Iterable

_MISSING = {"", "-", "--", "---", "\u2013", "\u2014", "na", "n/a", "#n/a", "nan", "null", "none"}
_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.IGNORECASE | re.ASCII)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([.,' \u00a0\u202f])\d{3}(\1\d{3})*([.,]\d+)?", re.ASCII)
_AMBIGUOUS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", re.ASCII)
_FRACTION = re.compile(r"[+\-\u2212]?\d*([.,])\d+(e[+-]?\d+)?", re.IGNORECASE | re.ASCII)


def is_missing(cell: str) -> bool:
    return cell.casefold() in _MISSING


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The marks that some cell uses in a way that can only be decimal."""
    matches = (_FRACTION.fullmatch(cell) for cell in cells if not _AMBIGUOUS.fullmatch(cell))
    return {match[1] for match in matches if match}


def parse_number(cell: str, marks: set[str]) -> float:
    """NaN for a missing value. `marks` are the file's decimal marks. Raises ValueError with the reason."""
    if is_missing(cell):
        return math.nan
    text = cell.replace("\u2212", "-")
    if _AMBIGUOUS.fullmatch(text):
        if marks != {text[-4]}:
            raise ValueError("could be a decimal or thousands; save numbers without thousands separators")
    elif (grouped := _GROUPED.fullmatch(text)) and not (grouped[3] or "").startswith(grouped[1]):
        text = text.replace(grouped[1], "")
    text = text.replace(",", ".")
    if not _PLAIN.fullmatch(text) or not math.isfinite(value := float(text)):
        raise ValueError("is not a number")
    return value
