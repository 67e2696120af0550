"""Which column of a recording holds what, and in which unit."""

import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass

from tivaguard._errors import InputError, check_choice, check_range, quoted
from tivaguard.files._text import canonical

SECONDS = {"s": 1.0, "min": 60.0, "h": 3600.0, "ms": 0.001, "d": 86400.0}
DATE_ORDERS = ("dmy", "mdy", "ymd")
DOSING = ("rate", "total", "bolus")
READINGS = ("map", "cuff", "doh", "sqi")

_AMOUNTS = ("mg", "mcg", "ml", "mg_kg", "mcg_kg", "ml_kg")
_UNITS = {
    "time": (*SECONDS, "hhmm", "mmss"),
    "date": (),
    "rate": tuple(f"{amount}_{per}" for amount, per in itertools.product(_AMOUNTS, ("h", "min", "s"))),
    "total": _AMOUNTS,
    "bolus": _AMOUNTS,
    "map": ("mmhg", "kpa"),
    "cuff": ("mmhg", "kpa"),
    "doh": (),
    "sqi": (),
}
_EXAMPLES = {"time": "s, min, h, ms or d", "rate": "mg/h, mL/h, mg/kg/h or mcg/kg/min", "total": "mL or mg"}
_EXAMPLES |= {"bolus": "mg, mL or mg/kg", "map": "mmHg or kPa", "cuff": "mmHg or kPa"}
# A header is one of these, then its unit. The earlier of two is preferred.
_STEMS = {
    "time": "time elapsed_time elapsed t timestamp time_stamp date_time datetime clock_time clock date",
    "date": "date",
    "rate": "propofol propofol_rate propofol_infusion propofol_infusion_rate rate infusion_rate pump_rate",
    "total": "propofol_total propofol_cumulative propofol_volume total_propofol cumulative_propofol "
    "cumulative_volume cumulative_dose volume_infused infused_volume",
    "bolus": "propofol_bolus bolus_propofol bolus bolus_dose",
    "map": "map art_mbp art_mean abp_mean p1_mean",
    "cuff": "map_cuff cuff_map cuff nibp_mbp nibp_mean nibp_map",
    "doh": "doh bis bis_bis",
    "sqi": "sqi bis_sqi sqi_pct",
}
_SPELLINGS = {"hr": "h", "hour": "h", "hours": "h", "sec": "s", "secs": "s", "seconds": "s", "mins": "min"}
_SPELLINGS |= {"minute": "min", "minutes": "min", "days": "d", "ug": "mcg", "\u03bcg": "mcg"}
_DRUG_WORDS = re.compile(r"prop|ppf|diprivan|(?<!heart_)(?<!pulse_)rate|dose|infus|bolus|vol|pump")
_PROPOFOL = {"propofol", "ppf", "diprivan"}
_BOLUS = {"bolus", "boluses", "push", "induction"}
# With any other word, a bolus column may be another drug's.
_NEUTRAL = {"dose", "given", "hand", "manual", "iv", "of", "by", "pct", "mg", "mcg", "ml", "kg"}
_LEVELS = {"ce", "cp", "ct", "target", "conc", "concentration"}


@dataclass(frozen=True)
class Column:
    """`drug_mg_ml` is set where the name itself states the concentration."""

    role: str
    name: str
    unit: str = ""
    drug_mg_ml: float | None = None

    def needs_unit(self, source: object) -> InputError:
        return InputError(
            f"{source}: the column {quoted(self.name)} has no unit; give it with "
            f'--column "{self.role}={quoted(self.name)[1:-1]}:UNIT", where UNIT is {_EXAMPLES[self.role]}'
        )


@dataclass(frozen=True)
class Layout:
    """What the user says of a file. A column with no name switches its role off."""

    columns: tuple[Column, ...] = ()
    drug_mg_ml: float | None = None
    date_order: str | None = None

    def __post_init__(self) -> None:
        if self.drug_mg_ml is not None:
            check_range("--drug", self.drug_mg_ml, (1, 100), " (mg/mL)")
        if self.date_order is not None:
            check_choice("--date-order", self.date_order, DATE_ORDERS)


_VITALDB = (
    Column("rate", "orchestra_ppf20_rate", "ml_h", 20),
    Column("total", "orchestra_ppf20_vol", "ml", 20),
    Column("map", "solar8000_art_mbp", "mmhg"),
    Column("cuff", "solar8000_nibp_mbp", "mmhg"),
    Column("rate", "ppf20_rate", "ml_h", 20),
    Column("total", "ppf20_vol", "ml", 20),
)


def parse_column(text: str) -> Column:
    """From `ROLE=NAME` or `ROLE=NAME:UNIT`."""
    role, equals, name = (part.strip() for part in text.partition("="))
    if not equals:
        raise InputError(f"--column takes ROLE=NAME or ROLE=NAME:UNIT, not {quoted(text)}")
    role = check_choice("the role in --column", role.casefold(), _UNITS)
    head, colon, unit = name.rpartition(":")
    # A colon inside brackets, as in `Time (hh:mm:ss)`, is part of the name.
    if not colon or not _UNITS[role] or unit.endswith((")", "]")):
        return Column(role, name)
    if _plain(unit) not in _UNITS[role]:
        raise InputError(f"--column: {quoted(unit)} is not a unit of {role}; use {_EXAMPLES[role]}")
    return Column(role, head.strip(), _plain(unit))


def header_names(layout: Layout) -> list[str]:
    """The names that mark a row as the header."""
    return ["time_s", "propofol_mg_h", "map_mmhg", *_KNOWN, *(canonical(one.name) for one in layout.columns)]


def find_columns(header: Sequence[str], layout: Layout, source: object) -> dict[str, Column]:
    """The column for each role that the header has. A unit that nothing states is left empty."""
    found = {}
    for mapped in layout.columns:
        names = [name for name in header if name and canonical(name) == canonical(mapped.name)]
        if names and mapped.role in found:
            raise InputError(f"{source}: --column gives two columns for {mapped.role}")
        if names:
            found[mapped.role] = _with_unit(mapped, mapped.name if mapped.name in names else names[0])
    taken = {column.name for column in found.values()}
    free = {_plain(name): name for name in header if name not in taken}
    mapped_roles = {column.role for column in layout.columns if column.role != "time"}
    for key, known in _KNOWN.items():
        if key in free and known.role not in mapped_roles:
            found.setdefault(known.role, Column(known.role, free[key], known.unit, known.drug_mg_ml))
    if (
        "date" in free
        and "date" not in mapped_roles
        and found.get("time", Column("", "")).name != free["date"]
    ):
        found["date"] = Column("date", free["date"])
    return found


def with_stated_unit(column: Column, cell: str, where: str) -> Column:
    """The column with the unit from a row of units under the header."""
    unit = _plain(cell)
    if unit not in _UNITS[column.role]:
        return column
    if column.unit not in ("", unit):
        raise InputError(
            f"{where}: the unit {quoted(cell)} differs from that of the column {quoted(column.name)}"
        )
    return Column(column.role, column.name, unit, column.drug_mg_ml)


def is_vitaldb(header: Sequence[str]) -> bool:
    return any(canonical(name).startswith(("orchestra_", "solar8000_", "bis_bis")) for name in header)


def no_dosing(header: Sequence[str], source: object) -> InputError:
    likely = [name for name in header if _DRUG_WORDS.search(canonical(name))]
    if not likely:
        return InputError(
            f"{source} has no propofol column, such as propofol_mg_h; name one with --column rate=NAME:UNIT, "
            "or give a second file with --dosing"
        )
    return InputError(
        f"{source}: cannot tell what the column {quoted(likely[0])} holds; say so with --column "
        f'"ROLE={quoted(likely[0])[1:-1]}:UNIT", where ROLE is rate, total or bolus, or give a file with --dosing'
    )


def _with_unit(mapped: Column, name: str) -> Column:
    """A mapped column takes the unit that its name ends with, unless the user gave one."""
    if mapped.unit:
        return Column(mapped.role, name, mapped.unit)
    known = _KNOWN.get(_plain(name))
    if known and known.role == mapped.role:
        return Column(mapped.role, name, known.unit, known.drug_mg_ml)
    units = [unit for unit in _UNITS[mapped.role] if f"_{_plain(name)}".endswith(f"_{unit}")]
    return Column(mapped.role, name, max(units, key=len, default=""))


def _plain(name: str) -> str:
    """`Rate (ug per kg per minute)` is `rate_mcg_kg_min`."""
    words = (_SPELLINGS.get(word, word) for word in canonical(name).split("_") if word != "per")
    text = "_".join(words).replace("mm_hg", "mmhg").removesuffix("_hh_mm_ss")
    return text.replace("hh_mm", "hhmm").replace("mm_ss", "mmss")


def _known_names() -> dict[str, Column]:
    """In order of preference: a name with a unit comes before any without."""
    stems = [(role, stem) for role, names in _STEMS.items() for stem in names.split() if role != "date"]
    columns = [Column(role, f"{stem}_{unit}", unit) for role, stem in stems for unit in _UNITS[role]]
    columns += [Column("time", unit, unit) for unit in ("s", "min")]
    columns += [*_VITALDB, *(Column(role, stem) for role, stem in stems)]
    return {column.name: column for column in columns}


_KNOWN = _known_names()


def unread_doses(
    header: Sequence[str], columns: dict[str, Column], layout: Layout, source: object
) -> list[str]:
    """A caution for each column that may hold propofol and is not read. A lone bolus column is refused."""
    read = {column.name for column in columns.values() if column.unit}
    settled = "bolus" in {*columns, *(column.role for column in layout.columns)}
    cautions = []
    for name in header:
        words = set(re.findall("[a-z]+", _plain(name)))
        bolus = words & _BOLUS and words <= _BOLUS | _PROPOFOL | _NEUTRAL
        if name in read or not (bolus or (words & _PROPOFOL and not words & _LEVELS)):
            continue
        if bolus and not settled:
            raise InputError(
                f"{source}: the column {quoted(name)} may hold propofol; read it with "
                f'--column "bolus={quoted(name)[1:-1]}:UNIT", or ignore it with --column bolus='
            )
        cautions.append(f"the column {quoted(name)} is not read, and may hold propofol")
    return cautions
