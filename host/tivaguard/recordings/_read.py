"""Reads a recording as it came from the monitor and the pump."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from tivaguard._errors import InputError, quoted, suggestion
from tivaguard.files._text import canonical
from tivaguard.recordings._cleaning import clean_cuff, clean_doh, clean_line, is_held_cuff, known
from tivaguard.recordings._dosing import includes, infusion
from tivaguard.recordings._layout import DOSING, READINGS, SECONDS, Column, Layout, no_dosing, unread_doses
from tivaguard.recordings._recording import Recording, Series
from tivaguard.recordings._sources import Source, open_source
from tivaguard.recordings._times import one_axis

_Array = NDArray[np.float64]

_NOTHING = Series(np.empty(0), np.empty(0))
_MMHG_PER_KPA = 7.50062
# Far past any pump or syringe: mg/h for the rate, mg for the others.
_MOST = {"rate": 250_000, "total": 1_000_000, "bolus": 2_000}


def read_recording(
    path: Path, layout: Layout, dosing_path: Path | None = None, *, weight_kg: float | None = None
) -> Recording:
    """With `dosing_path`, the drug comes from that file alone. `weight_kg` serves units per kg."""
    path = Path(path)
    sources = [open_source(path, layout, READINGS if dosing_path else DOSING + READINGS)]
    if dosing_path:
        sources.append(open_source(Path(dosing_path), layout, DOSING))
    _check_mapping(sources, layout)
    notes: list[str] = []
    axes_s = one_axis([source.times for source in sources], notes)
    span_s = _span_s(sources, axes_s)
    tracks = dict.fromkeys(DOSING + READINGS, _NOTHING)
    for source, times_s in zip(sources, axes_s, strict=True):
        order = _time_order(source, times_s, notes)
        for role, values in _convert(source, layout, weight_kg, notes).items():
            tracks[role] = Series(times_s[order], values[order])
    if not any(len(known(tracks[role]).values) for role in DOSING):
        raise _no_drug(sources[-1])
    if tracks["map"] is _NOTHING and tracks["cuff"] is _NOTHING:
        raise InputError(
            f"{path} has no pressure column, such as map_mmhg, among {quoted(', '.join(sources[0].header))}; "
            "name one with --column map=NAME or --column cuff=NAME"
        )

    cautions = unread_doses(sources[-1].header, sources[-1].columns, layout, sources[-1].path)
    given = tracks["bolus"].values > 0
    boluses = Series(tracks["bolus"].times_s[given], tracks["bolus"].values[given])
    rate = tracks["rate"]
    if dosing_path and given.any() and len(rate.values):
        # In a list of events, a bolus's row says nothing about the rate.
        rows = ~(given & np.isnan(rate.values))
        rate = Series(rate.times_s[rows], rate.values[rows])
    infused, gaps = infusion(rate, tracks["total"], float(boluses.values.sum()), span_s, notes, cautions)
    if not len(known(rate).values) and includes(infused, boluses):
        boluses = _NOTHING
        cautions.append("the running total jumps at each bolus, so the boluses are not counted again")

    if not len(known(tracks["cuff"]).values) and is_held_cuff(tracks["map"]):
        tracks["map"], tracks["cuff"] = _NOTHING, tracks["map"]
        notes.append("The pressure holds each value for a cuff cycle, so it is read as a cuff.")
    line, bad_line = clean_line(tracks["map"])
    cuff, bad_cuff = clean_cuff(tracks["cuff"])
    doh, bad_doh = clean_doh(tracks["doh"], tracks["sqi"])
    discarded = bad_line + bad_cuff + bad_doh
    return Recording(path.stem, *span_s, infused, boluses, line, cuff, doh, discarded, gaps, notes, cautions)


def _check_mapping(sources: list[Source], layout: Layout) -> None:
    header = [name for source in sources for name in source.header]
    for column in layout.columns:
        if column.name and canonical(column.name) not in map(canonical, header):
            raise InputError(
                f"{' and '.join(str(source.path) for source in sources)}: there is no column {quoted(column.name)}, "
                f"which --column names{suggestion(column.name, filter(str.isprintable, header))}"
            )


def _no_drug(source: Source) -> InputError:
    for role in DOSING:
        if role in source.columns:
            return InputError(
                f"{source.path}: the column {quoted(source.columns[role].name)} has no dose in it"
            )
    return no_dosing(source.header, source.path)


def _span_s(sources: list[Source], axes_s: list[_Array]) -> tuple[float, float]:
    if axes_s[-1].min() > axes_s[0].max() or axes_s[0].min() - axes_s[-1].max() > 3600:
        raise InputError(
            f"the times in {sources[-1].path} lie outside those in {sources[0].path}; check the clocks"
        )
    times_s = np.concatenate(axes_s)
    if np.abs(times_s).max() > 1e11:
        raise InputError(
            f"{sources[0].path}: the times are too large for seconds; give --column time=NAME:ms"
        )
    return float(times_s.min()), float(times_s.max())


def _time_order(source: Source, times_s: _Array, notes: list[str]) -> NDArray[np.intp]:
    distinct_s = np.unique(times_s)
    repeats = len(times_s) - len(distinct_s)
    if source.times.kind != "elapsed" and repeats > 4 * len(distinct_s) and not (distinct_s % 60).any():
        raise InputError(f"{source.path}: many rows share each minute; save the times with their seconds")
    if (np.diff(times_s) < 0).any():
        notes.append(f"{source.path.name}: the rows were not in order of time, and were sorted.")
    if repeats:
        notes.append(
            f"{source.path.name}: rows that repeat a time: {repeats}. The last value stands; boluses add up."
        )
    return np.argsort(times_s, kind="stable")


def _convert(source: Source, layout: Layout, weight_kg: float | None, notes: list[str]) -> dict[str, _Array]:
    """Each track in mg, mg/h or mmHg."""
    converted, read = {}, []
    has_infusion = any(column.unit for role, column in source.columns.items() if role in ("rate", "total"))
    for role, column in source.columns.items():
        # Clipped, so that no product overflows.
        values = source.values[role].clip(-1e15, 1e15)
        if role in DOSING and not column.unit:
            # A bolus left out is drug lost; a second account of the infusion is not.
            if (role != "bolus" and has_infusion) or np.isnan(values).all():
                continue
            raise column.needs_unit(source.path)
        if role in DOSING:
            values = _drug(source, column, values * _drug_factor(source, column, layout, weight_kg), notes)
        elif column.unit == "kpa":
            values = values * _MMHG_PER_KPA
        elif role in ("map", "cuff") and not column.unit and _could_be_kpa(column, values):
            raise column.needs_unit(source.path)
        converted[role] = values
        read.append(
            f"{role} from {column.name}" + (f" ({column.unit.replace('_', '/')})" if role in DOSING else "")
        )
    notes.append(f"{source.path.name}: {', '.join(read)}.")
    return converted


def _could_be_kpa(column: Column, values: _Array) -> bool:
    """Monitors' own tracks are in mmHg. Elsewhere the numbers tell, since the two ranges do not meet."""
    readings = values[values > 3]
    own = canonical(column.name).endswith(("_mbp", "_mean"))
    return (
        not own
        and len(readings) > len(values[~np.isnan(values)]) / 2
        and float(np.quantile(readings, 0.95)) < 30
    )


def _drug_factor(source: Source, column: Column, layout: Layout, weight_kg: float | None) -> float:
    amount, *per = column.unit.split("_")
    factor = {"mg": 1.0, "mcg": 0.001, "ml": column.drug_mg_ml or layout.drug_mg_ml}[amount]
    if factor is None:
        raise InputError(
            f"{source.path}: the column {quoted(column.name)} is in mL; give the concentration with --drug MG_ML"
        )
    if "kg" in per:
        if weight_kg is None:
            raise InputError(
                f"{source.path}: the column {quoted(column.name)} is per kg, but no weight is known"
            )
        factor *= weight_kg
    return factor * 3600 / SECONDS[per[-1]] if column.role == "rate" else factor


def _drug(source: Source, column: Column, values: _Array, notes: list[str]) -> _Array:
    name, unit = quoted(column.name), "mg/h" if column.role == "rate" else "mg"
    if (values > _MOST[column.role]).any():
        raise InputError(
            f"{source.path}: the column {name} reaches {np.nanmax(values):.4g} {unit}, over the limit of "
            f"{_MOST[column.role]:,}; check its unit, or give it with --column {column.role}=NAME:UNIT"
        )
    if negative := int((values < 0).sum()):
        if column.role == "bolus":
            raise InputError(f"{source.path}: the column {name} has a negative dose")
        notes.append(f"Negative values of {name}, taken as unknown: {negative}.")
    return np.where(values < 0, np.nan, values)
