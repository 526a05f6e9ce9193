"""The numeric parameters: names, symbols, units and allowed ranges. Units are parsed here and nowhere else."""

import functools
import math
import numbers
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from torchsperm.errors import InputError, unknown_name
from torchsperm.model.plain import plain, without_tensor

UM_PER_MM = 1000
CUBIC_UM_PER_ML = 1e12
SQUARE_UM_PER_SQUARE_M = 1e12
NM_CUBIC_UM_PER_FMOL = 1e9


@dataclass(frozen=True)
class Parameter:
    """One parameter. `unit` is the unit of a bare number."""

    symbol: str
    unit: str
    meaning: str
    minimum: float = 0.0
    may_equal_minimum: bool = False
    maximum: float = math.inf

    @property
    def label(self) -> str:
        """An axis label."""
        return f"{self.meaning} {self.symbol}".strip() + (f" ({self.unit})" if self.unit else "")


PARAMETERS = {
    "shear_rate": Parameter("α", "1/s", "shear rate", may_equal_minimum=True),
    "egg_radius": Parameter("r_egg", "µm", "egg radius"),
    "egg_density": Parameter("ρ_egg", "1/ml", "egg density"),
    "sperm_density": Parameter("ρ_sperm", "1/ml", "sperm density", may_equal_minimum=True),
    "exposure_time": Parameter("t_max", "s", "exposure time"),
    "speed": Parameter("v₀", "µm/s", "swimming speed"),
    "curvature": Parameter("κ₀", "1/µm", "path curvature", may_equal_minimum=True),
    "torsion": Parameter("τ₀", "1/µm", "path torsion"),
    "gain": Parameter("ρ", "", "chemotactic gain", may_equal_minimum=True),
    "aspect_ratio": Parameter("g", "", "sperm aspect ratio", minimum=1.0, may_equal_minimum=True),
    "threshold": Parameter("c_b", "nM", "adaptation threshold"),
    "c_bg": Parameter("c_bg", "nM", "background concentration", may_equal_minimum=True),
    "release_rate": Parameter("Q", "fmol/min", "release rate", may_equal_minimum=True),
    "diffusivity": Parameter("D", "µm²/s", "attractant diffusivity"),
    "viscosity": Parameter("ν", "m²/s", "kinematic viscosity"),
    "p_f": Parameter("p_f", "", "fertilizability", may_equal_minimum=True, maximum=1.0),
    "a": Parameter("a", "", "shear factor"),
    "rotational_diffusion": Parameter("D_r", "1/s", "rotational diffusion", may_equal_minimum=True),
    "binding_rate": Parameter("λ", "1/(nM·s)", "binding rate"),
    "plume_age": Parameter("t₀", "s", "plume age", may_equal_minimum=True),
}
DISSIPATION = Parameter("ε", "m²/s³", "dissipation rate", may_equal_minimum=True)

_NUMBER_THEN_UNIT = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)\s*(.*)", re.IGNORECASE | re.DOTALL)
# Names with small integer powers, multiplied or divided. pint would evaluate any arithmetic beyond that.
_UNIT_FACTOR = r"[a-zA-Zµμ%_]+(?:(?:\^|\*\*)-?[1-9]|⁻?[¹²³])?"
_UNIT = re.compile(rf"(?:1?\s*/\s*)?{_UNIT_FACTOR}(?:(?:\s*[/*·]\s*|\s+){_UNIT_FACTOR}){{0,4}}")
_BASE_UNITS = {"meter", "second", "gram", "mole"}
# The units without a dimension that make sense, by the parameter's own unit. A curvature is an angle per length.
_PLAIN_NUMBERS = {"": ("percent", "permille", "ppm"), "1/ml": ("count",), "1/µm": ("radian", "milliradian", "degree")}


def parse_value(name: str, value: object, known: Mapping[str, Parameter] = PARAMETERS) -> float:
    """A checked value of the parameter `name` in its own unit, from a number or from text such as '10 pM'."""
    parameter = DISSIPATION if name == "dissipation" else known.get(name)
    if parameter is None:
        raise unknown_name("parameter", name, known)
    value = without_tensor(name, plain(value))
    if isinstance(value, str):
        number = _parse_text(name, value, parameter.unit)
    elif isinstance(value, numbers.Real) and not isinstance(value, bool):
        number = float(value)
    else:
        raise InputError(f"{name} must be a number, not {value!r}.")
    if not math.isfinite(number):
        raise InputError(f"{name} must be finite, not {value}.")
    if number < parameter.minimum or (number == parameter.minimum and not parameter.may_equal_minimum):
        bound = "at least" if parameter.may_equal_minimum else "greater than"
        sign = ", which is negative" if number < 0 else ""
        raise InputError(f"{name} must be {bound} {parameter.minimum:g}, not {value}{sign}.")
    if number > parameter.maximum:
        raise InputError(f"{name} must be at most {parameter.maximum:g}, not {value}.")
    return number + 0.0  # turns −0.0 into 0.0


def _parse_text(name: str, text: str, unit: str) -> float:
    cleaned = text.strip().replace("−", "-")
    try:
        return float(cleaned)
    except ValueError:
        match = _NUMBER_THEN_UNIT.fullmatch(cleaned)
    given = re.sub(r"(?<=[a-zA-Z])(-?\d)", r"^\1", match[2]) if match else ""  # um2/s, s-1
    given = re.sub(
        r"/\s*\(([^()/]+)\)$", lambda part: re.sub(r"^|\s*[*·]\s*|\s+", "/", part[1].strip()), given
    )  # 1/(nM·s)
    if match is None or not _UNIT.fullmatch(given):
        raise InputError(f"{name}: cannot read {text!r}. Write a number with a decimal point, then an optional unit.")

    import pint

    try:
        quantity = _unit_registry().Quantity(float(match[1]), "1" + given if given.startswith("/") else given)
        converted = quantity.to(unit or "dimensionless").magnitude
        is_meant = all(_is_measure(factor, unit) for factor, _ in quantity.unit_items())
    except (pint.PintError, KeyError, ValueError, ArithmeticError, AssertionError):  # pint asserts on dB/s
        is_meant = False
    if not is_meant:
        expected = f"a unit like {unit}" if unit else "no unit"
        raise InputError(f"{name}: {match[2]!r} is the wrong unit; it takes {expected}.")
    return float(f"{converted:.15g}")


def _is_measure(factor: str, unit: str) -> bool:
    """Whether pint's `factor` may be part of a value in `unit`.

    To pint, angles, bits, decibels and constants are plain numbers: it would turn 60 rpm into 6.28/s.
    """
    if factor in _PLAIN_NUMBERS.get(unit, ()):
        return True
    roots = {root for root, _ in _unit_registry().Quantity(1.0, factor).to_root_units().unit_items()}
    return bool(roots) and roots <= _BASE_UNITS


@functools.cache
def _unit_registry() -> Any:
    import pint

    return pint.UnitRegistry()
