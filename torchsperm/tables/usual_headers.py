"""Headers that usually, but not always, mean one of our columns. They count only where the values agree."""

import re

from torchsperm.tables.cells import plain
from torchsperm.tables.headers import AMOUNT, LONGEST_HEADER, recognize, spaced, split_unit, words
from torchsperm.tables.units import scale_of, unit_factor

# Headers that need more evidence from the values than the others do.
VAGUE_TOTAL = "vague total"
VAGUE_SPERM = "vague sperm"

_COUNT = "(?:n|no|nr|nb|num|number|count)(?:of)?"
_EGGS = "(?:eggs?|oocytes?|ova)"
_AROUND = f"(?:{_COUNT}|{_EGGS}|total)*"
_FERTILIZED = "(?:fert|fertili[sz]ed|fertile|cleaved|cleaving|cleavage|divided|dividing)"
_SUCCESS = f"(?:{_FERTILIZED}|suc|succ|success(?:es|ful)?|embryos|zygotes|monospermic)"
_SEEN = "(?:counted|scored|found|examined|observed|assessed|sampled|checked)"
_SPERM = "(?:sperms?|spermatozoa)"
# Matched against the whole header in lower case, without spaces and punctuation.
_COUNTS = {
    "fertilized": f"{_AROUND}{_SUCCESS}{_AROUND}",
    "unfertilized": f"{_AROUND}(?:(?:un|not|non){_FERTILIZED}|unf|unsuc|fail(?:s|ed|ures?)?){_AROUND}",
    "polyspermic": f"{_AROUND}poly(?:sperm(?:ic|y|ous)?)?{_AROUND}",
    "total": f"{_AROUND}(?:tot|total|{_SEEN}|total{_SEEN}){_AROUND}|{_EGGS}{_COUNT}total",
    VAGUE_TOTAL: f"(?:{_COUNT})?trials|n|count|samplesize|outof|(?:{_COUNT})?{_EGGS}(?:{_COUNT})?",
}
_SPERM_NUMBER = (
    f"(?:total|{_COUNT})+{_SPERM}(?:cells)?(?:added)?|(?:total)?{_SPERM}(?:cells?)?(?:{_COUNT}|total|added)+"
)
_SPERM_DENSITY = (
    f"(?:final|initial|nominal|actual)?(?:{_SPERM}(?:cells?)?{AMOUNT}|{AMOUNT}(?:of)?{_SPERM}|spermcon|spconc)"
)
_SPERM_RATIO = f"(?:ratio)?{_SPERM}(?:to|per)?{_EGGS}(?:ratio)?|{_SPERM}ratio"
_VAGUE_SPERM = f"{_SPERM}(?:cells|dose)?|conc|concn|concentration|sc"
_LEVEL = re.compile(r"(?<![\d.])(80|90|95|99)(?![\d.]) ?(?:%|percent|pct)?", re.IGNORECASE)
_INTERVAL = "(?:ci|cl|conf(?:idence)?(?:int|interval|limit))"
_INTERVALS = {
    "ci": f"(?:err(?:or)?)?{_INTERVAL}(?:halfwidth)?",
    "ci_low": f"{_INTERVAL}(?:lo|low|lower|lwr)|(?:l|lo|low|lower){_INTERVAL}|lower|lwr",
    "ci_high": f"{_INTERVAL}(?:hi|high|up|upper|upr)|(?:u|hi|high|upper){_INTERVAL}|upper|upr",
}
_BESIDE_A_SHARE = re.compile("percent(?:age)?|pct|perc|fraction|frac|proport(?:ion)?|prop|mean|average|avg|ave|rate")
_ABOUT_THE_OUTCOME = re.compile(
    rf"(?:(?:un|not|non)?(?:{_SUCCESS}|fertili[sz]ation)|poly(?:sperm(?:ic|y))?|(?:ab)?normal|failed|logit|arcsine?"
    rf"|se|sem|sd|err(?:or)?|variance|{_INTERVAL}|{_COUNT}|{_EGGS}|total|of|\d\d)+"
)


def usual_meaning(header: str) -> str | None:
    """Our name for what such a header usually heads, `VAGUE_TOTAL`, `VAGUE_SPERM` or None."""
    if len(header) > LONGEST_HEADER:
        return None
    bare = _without_share_words(without_level(header))
    for ours, pattern in _INTERVALS.items():
        if re.fullmatch(f"(?:fert|fertili[sz](?:ed|ation))?(?:{pattern})", bare):
            return ours
    if scale := scale_of(header):
        is_outcome = re.fullmatch(f"(?:of)?{_EGGS}?(?:{_SUCCESS}|fertili[sz]ation)(?:{_EGGS}|success)?", bare)
        return ("percent" if scale == 100 else "fraction") if is_outcome else None
    name = "".join(words(header))
    counts = (ours for ours, pattern in _COUNTS.items() if _matches_count(pattern, name))
    return next(counts, None) or _sperm_meaning(header)


def _without_share_words(header: str) -> str:
    return "".join(word for word in spaced(header).split() if not _BESIDE_A_SHARE.fullmatch(word))


def _matches_count(pattern: str, name: str) -> bool:
    # "No fert" may be the number of fertilized eggs, or the eggs without fertilization.
    return bool(re.fullmatch(pattern, name)) and not re.match(f"no{_SUCCESS}", name)


def _sperm_meaning(header: str) -> str | None:
    name, unit = split_unit(header, "sperm_density")
    if unit_factor("sperm_density", unit) is None:
        return None
    if re.fullmatch(_SPERM_RATIO, name):
        return "sperm_per_egg"
    if re.fullmatch(_SPERM_NUMBER, name):
        return "sperm_density" if names_a_volume(unit) else "sperm_count"
    if re.fullmatch(_SPERM_DENSITY, name):
        return "sperm_density"
    return VAGUE_SPERM if re.fullmatch(_VAGUE_SPERM, name) else None


def names_a_volume(density_unit: str) -> bool:
    """True for cells/ml, and false for a mere multiple such as 10^6 cells."""
    return unit_factor("sperm_count", density_unit) is None


def without_level(header: str) -> str:
    """The header without the 95 % of a confidence interval, which says nothing about its scale."""
    return _LEVEL.sub(" ", plain(header))


def confidence_level(text: str) -> float:
    """The level that a header or cell gives for its interval; 0.95 if it gives none."""
    match = _LEVEL.search(plain(text))
    return int(match[1]) / 100 if match else 0.95


def restates_outcome(header: str) -> bool:
    """The header is that of a count or share of eggs, or of its error."""
    if len(header) > LONGEST_HEADER:
        return False
    outcomes = ("fertilization", "percent", "fraction", "se", "sd", "error", "error_statistic", "n")
    if {recognize(header), usual_meaning(header)} & {*outcomes, *_COUNTS, *_INTERVALS}:
        return True
    bare = _without_share_words(header)
    return bool(_ABOUT_THE_OUTCOME.fullmatch(bare)) and not re.fullmatch(rf"{_COUNT}|{_EGGS}|\d+", bare)
