"""Units as they stand in headers and cells. The conversion itself is that of `torchsperm.model.parameters`."""

import functools
import re

from torchsperm.errors import InputError
from torchsperm.model.parameters import DISSIPATION, PARAMETERS, parse_value
from torchsperm.tables.cells import plain

SEA_WATER_DENSITY = 1025.0  # kg/m³, to turn W/m³ into W/kg
OUR_UNITS = {
    "shear_rate": PARAMETERS["shear_rate"].unit,
    "dissipation": DISSIPATION.unit,
    "sperm_density": PARAMETERS["sperm_density"].unit,
    "egg_density": PARAMETERS["egg_density"].unit,
    "sperm_per_egg": "",
    "sperm_count": "",
    "exposure_time": PARAMETERS["exposure_time"].unit,
}

_MULTIPLE = re.compile(
    r"[x×*]? ?(?:(?:10\^|1e)(?P<power>[-+]?\d{1,2})|(?P<word>millions?|(?:mill?|mio|mln)\b\.?|thousands?))[ *·]*"
)
_COUNTED = re.compile(r"\b(?:sperms?|spermatozoa|cells?|eggs?|oocytes?|number|no|n|ratio)\b\.?|#")
_PER_VOLUME = re.compile(r"/ ?m\^?3$| m\^?-3$")
_PERCENT = re.compile(r"%|per ?cent|(?<![a-z])(?:pct|perc)(?![a-z])", re.IGNORECASE)
_FRACTION = re.compile(r"fraction|proport|probability|(?<![a-z])(?:frac|prop)(?![a-z])|\b0 ?- ?1\b", re.IGNORECASE)


def scale_of(text: str) -> float | None:
    """100 if the text says percent, 1 if it says fraction, None if it says neither."""
    return 100.0 if _PERCENT.search(plain(text)) else 1.0 if _FRACTION.search(plain(text)) else None


@functools.lru_cache(maxsize=256)
def unit_factor(quantity: str, unit: str) -> float | None:
    """What turns a number in `unit`, such as '10^6 cells/mL', into our unit. None if it is no unit of `quantity`."""
    # Case is dropped because headers come in capitals, and nobody means megalitres by ML.
    text = plain(unit).casefold()
    multiple = 1.0
    match = _MULTIPLE.match(text)
    # Only things that are counted come in millions; elsewhere "mil" is a slip or an angle.
    if match and (not match["word"] or quantity.startswith(("sperm", "egg")) or match["word"].startswith("million")):
        power = int(match["power"] or (3 if match["word"].startswith("thousand") else 6))
        multiple, text = 10.0**power, text[match.end() :]
    text = re.sub(r"\bper\b", "/", _COUNTED.sub("", text)).strip()
    text = re.sub(r"(?<=[a-z\d])\.(?=[a-zμ])", " ", text).rstrip(".")
    if text in ("", "-", plain(OUR_UNITS[quantity])):
        return multiple
    if quantity == "sperm_per_egg":
        return multiple if text in ("/", ":") else None
    if quantity == "sperm_count":
        return None
    if is_per_volume(quantity, text):
        multiple, text = multiple / SEA_WATER_DENSITY, _PER_VOLUME.sub("/kg", text)
    try:
        return multiple * parse_value(quantity, "1 " + re.sub(r"\b([mμunk]?)w\b", r"\1W", text).replace("hz", "Hz"))
    except InputError:
        return None


def is_per_volume(quantity: str, unit: str) -> bool:
    """A dissipation such as W/m³, whose conversion needs the water's density."""
    return quantity == "dissipation" and bool(_PER_VOLUME.search(plain(unit).casefold()))


def is_unit(text: str) -> bool:
    """A unit of anything that we read."""
    bare = plain(text).strip("()[] ")
    if bare.casefold() in ("%", "percent", "fraction", "proportion"):
        return True
    return bare not in ("", "-") and any(unit_factor(quantity, bare) for quantity in OUR_UNITS)
