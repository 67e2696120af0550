"""Case files: a patient, a model set and settings, in TOML."""

import tomllib
from pathlib import Path
from typing import Any

from tivaguard._errors import InputError, quoted, suggestion
from tivaguard.export._settings import PidTuning, Settings
from tivaguard.files._text import canonical, read_text
from tivaguard.models._patient import Patient
from tivaguard.models._sets import BUILT_IN
from tivaguard_shared import _bundle_schema as schema

MAX_BYTES = 100_000
PATIENT_KEYS = (*schema.PATIENT, "sex")
_SETTING_KEYS = tuple(key for key in schema.SETTINGS if key != "baseline_min_mmhg")
_SECTIONS = {"patient": PATIENT_KEYS, "settings": ("models", *_SETTING_KEYS), "pid": tuple(schema.PID)}
_KEYS = [key for keys in _SECTIONS.values() for key in keys]


def read_case(path: Path) -> dict[str, Any]:
    """The file's values in one flat dictionary. Keys are unique, so the sections only aid the reader."""
    try:
        document = tomllib.loads(read_text(path, MAX_BYTES))
    except InputError:
        raise
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}") from None
    values: dict[str, Any] = {}
    for name, entry in document.items():
        if isinstance(entry, dict) and canonical(name) not in _SECTIONS:
            raise InputError(f"{path} has an unknown section {quoted(name)}{suggestion(name, _SECTIONS)}")
        for typed, value in entry.items() if isinstance(entry, dict) else [(name, entry)]:
            key = canonical(typed)
            if key not in _KEYS:
                raise InputError(f"{path} has an unknown key {quoted(typed)}{suggestion(key, _KEYS)}")
            if key in values:
                raise InputError(f"{path} gives {key} twice")
            values[key] = value
    if "models" in values:
        values["models"] = _locate_models(values["models"], path)
    return values


def case_patient(values: dict[str, Any]) -> Patient:
    missing = [key for key in PATIENT_KEYS if key not in values]
    if missing:
        flags = ", ".join("--" + key.split("_")[0] for key in missing)
        raise InputError(f"there is no default patient: give {flags}, or {', '.join(missing)} in a case file")
    return Patient(**{key: values[key] for key in PATIENT_KEYS})


def case_settings(values: dict[str, Any]) -> Settings:
    pid = PidTuning(**{key: values[key] for key in schema.PID if key in values})
    return Settings(pid=pid, **{key: values[key] for key in _SETTING_KEYS if key in values})


def _locate_models(name: object, case: Path) -> str:
    if not isinstance(name, str) or "\0" in name:
        raise InputError(f"{case}: models must be a file name or a built-in name, in quotes")
    return name if name.casefold() in BUILT_IN else str(case.parent / name)
