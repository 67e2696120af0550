"""Three-compartment propofol pharmacokinetics from demographics. docs/models.md names the sources."""

import unicodedata
from collections.abc import Callable
from dataclasses import asdict, dataclass

from tivaguard._errors import InputError, check_choice
from tivaguard.files._text import canonical
from tivaguard.models._patient import Patient


@dataclass(frozen=True)
class Pk:
    v1_l: float
    v2_l: float
    v3_l: float
    cl1_l_min: float
    cl2_l_min: float
    cl3_l_min: float


def _schuttler(patient: Patient) -> Pk:
    size = patient.weight_kg / 70
    return Pk(
        v1_l=9.3 * size**0.71 * (patient.age_y / 30) ** -0.39,
        v2_l=44.2 * size**0.61,
        v3_l=266.0,
        cl1_l_min=1.44 * size**0.75 - 0.045 * max(0, patient.age_y - 60),
        cl2_l_min=2.25 * size**0.62,
        cl3_l_min=0.92 * size**0.55,
    )


_FORMULAS: dict[str, Callable[[Patient], Pk]] = {"schuttler": _schuttler}


def pk_name(text: str) -> str:
    """The name of a PK model, however it was typed."""
    name = canonical(unicodedata.normalize("NFKC", text)).replace("\u00fc", "u").replace("ue", "u")
    return check_choice("pk", name if name in _FORMULAS else text, _FORMULAS)


def population_pk(name: str, patient: Patient) -> Pk:
    pk = _FORMULAS[pk_name(name)](patient)
    for parameter, value in asdict(pk).items():
        if not value > 0:
            raise InputError(f"the {name} PK model gives {parameter} = {value:.3g} for {patient}")
    return pk
