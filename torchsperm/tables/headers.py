"""What a header says: which of our columns it is, and in which unit."""

import re

from torchsperm.tables.cells import plain
from torchsperm.tables.units import scale_of

# An outcome whose header does not say whether it is a percentage or a fraction.
UNSCALED = "fertilization"

AMOUNT = "(?:density|dens|concentration|conc)"
_COUNT = "(?:n|no|num|number|count)(?:of)?"
_OUTCOME = "(?:eggs?)?(?:fert|fertili[sz]ed|fertili[sz]ation)(?:eggs|rate|success)?"
_SE = "(?:se|sem|stderr|stderror|standarderror)"
_SD = "(?:sd|std|stdev|stddev|standarddeviation)"
# Matched against the whole name in lower case, without spaces and punctuation.
_NAMES = {
    "shear_rate": "shear(?:rate)?(?:α|alpha)?|α|alpha",
    "dissipation": "(?:turbulent)?(?:energy)?dissipation(?:rate)?(?:ε|epsilon)?|ε|epsilon",
    "sperm_density": f"sperm{AMOUNT}",
    "egg_density": f"eggs?{AMOUNT}",
    "sperm_per_egg": "spermperegg|sperm(?:to)?egg(?:ratio)?",
    "exposure_time": "exposure(?:time)?|contacttime|tmax",
    "chemotaxis": "chemotaxis|chemotactic",
    "fertilized": f"(?:{_COUNT})?(?:eggs)?fert(?:ili[sz]ed)?(?:eggs|count)?",
    "unfertilized": f"(?:{_COUNT})?(?:eggs)?(?:un|not|non)fert(?:ili[sz]ed)?(?:eggs|count)?",
    "total": f"(?:{_COUNT})?(?:eggs)?total(?:eggs|count)?|{_COUNT}eggs|eggs(?:counted|scored)",
    "se": f"(?:{_OUTCOME})?{_SE}|{_SE}(?:of)?{_OUTCOME}",
    "sd": f"(?:{_OUTCOME})?{_SD}|{_SD}(?:of)?{_OUTCOME}",
    "error": f"(?:{_OUTCOME})?err(?:or)?",
    "error_statistic": "error(?:statistic|type|kind)",
    "n": f"n|(?:{_COUNT})?(?:replicates|reps|trials)|samplesize",
    "series": "series|label|dataset|treatment|group",
    "data_kind": "datakind",
}
ERRORS = ("se", "sd", "error")
INTERVALS = ("ci", "ci_low", "ci_high")
FLOWS = ("shear_rate", "dissipation")
SHARES = ("fraction", "percent", UNSCALED)
TEXT_COLUMNS = ("series", "data_kind", "error_statistic", "chemotaxis")
OUR_COLUMNS = (*_NAMES, "fraction", "percent", "polyspermic", "sperm_count", *INTERVALS)

# These words alone may be an identifier, a count or a clock time; with a unit they are clear.
_CLEAR_WITH_A_UNIT = {"sperm": "sperm_density", "egg": "egg_density", "eggs": "egg_density", "time": "exposure_time"}
_PER_VOLUME = {
    f"{counted}{per}{volume}": f"1/{volume}"
    for counted in ("", "cells")
    for per in ("", "per")
    for volume in ("ml", "ul", "μl", "l")
}
# Units that end a name, as in sperm_per_ml or time_min.
_SUFFIXES = {
    "shear_rate": dict.fromkeys(("pers", "persec", "1s", "s1", "hz"), "1/s"),
    "dissipation": {"m2s3": "m2/s3", "cm2s3": "cm2/s3", "wkg": "W/kg", "wperkg": "W/kg"}
    | dict.fromkeys(("wm3", "wperm3"), "W/m3"),
    "sperm_density": _PER_VOLUME,
    "egg_density": _PER_VOLUME,
    "exposure_time": {
        unit: unit for unit in ("ms", "s", "sec", "seconds", "min", "mins", "minutes", "h", "hr", "hours")
    },
}
_BRACKETS = re.compile(r"[(\[]([^()\[\]]*)[)\]]")
_SCALE_WORDS = {"percent", "percentage", "pct", "perc", "fraction", "frac", "proportion", "prop", "probability"}
_FILLER_WORDS = {"mean", "average", "avg", "ave", "of", "in"}
LONGEST_HEADER = 120


def words(text: str) -> list[str]:
    """The runs of letters and digits, in lower case."""
    return re.findall(r"[^\W_]+", plain(text).casefold())


def spaced(text: str) -> str:
    """The words with single spaces between them, those of CamelCase too."""
    return " ".join(words(re.sub(r"(?<=[a-z])(?=[A-Z][a-z]|ID)", " ", text)))


def squeezed(text: str) -> str:
    """The form in which two spellings of a name are equal."""
    return "".join(words(text.replace("%", " percent ")))


def split_unit(header: str, column: str, camel_case: bool = True) -> tuple[str, str]:
    """The header's squeezed name, and the unit that it gives if it is our `column`."""
    text = plain(header)
    bracketed = [part.strip() for part in _BRACKETS.findall(text)]
    outside = _BRACKETS.sub(" ", text)
    name = words(spaced(outside) if camel_case else outside)
    if not name:  # chemists write [sperm] for a concentration
        return "".join(words(" ".join(bracketed[:1]))), " ".join(bracketed[1:])
    for start in range(1, len(name)):
        if unit := _SUFFIXES.get(column, {}).get("".join(name[start:])):
            return "".join(name[:start]), " ".join([*bracketed, unit])
    return "".join(name), " ".join(bracketed)


def recognize(header: str) -> str | None:
    """Our name for the column with this header, `UNSCALED`, or None."""
    if len(header) > LONGEST_HEADER:
        return None
    scale = scale_of(header)
    whole, outside = (
        "".join(word for word in words(text) if word not in _SCALE_WORDS | _FILLER_WORDS)
        for text in (header, _BRACKETS.sub(" ", plain(header)))
    )
    for column in ERRORS:
        # "Fertilization (% ± SE)" heads the means.
        if re.fullmatch(_NAMES[column], whole) and not ("±" in header and re.fullmatch(_OUTCOME, outside)):
            return column
    if scale and re.fullmatch(f"(?:{_OUTCOME})?", outside):
        return "percent" if scale == 100 else "fraction"
    for column, pattern in _NAMES.items():
        name, unit = split_unit(header, column, camel_case=False)
        if not scale and (re.fullmatch(pattern, name) or (unit and _CLEAR_WITH_A_UNIT.get(name) == column)):
            return column
    return UNSCALED if re.fullmatch(f"p?{_OUTCOME}", outside) else None
