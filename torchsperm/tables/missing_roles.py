"""One refusal that names every column that is missing, the likely ones, and the options that say so."""

import re
from collections.abc import Mapping

import numpy as np

from torchsperm.errors import InputError
from torchsperm.io.shell import command_line
from torchsperm.tables.guess_sperm import likely_sperm
from torchsperm.tables.headers import UNSCALED, recognize, spaced
from torchsperm.tables.lookup import column_option, column_title, overview, typed_option
from torchsperm.tables.preview import Preview
from torchsperm.tables.report import listed
from torchsperm.tables.units import scale_of

_HEADER_HINTS = {
    "fertilized": re.compile(r"fert|suc|cleav|embry|zygot|divid|develop|\b(?:yes|pos|f|k|y)\b"),
    "total": re.compile(r"tot|egg|oocyt|count|trial|score|sum|\b(?:all|n|t)\b"),
}
_NOT_THE_OUTCOME = re.compile(r"\b(?:un|non|not\b|poly|err|se\b|sem\b|sd\b|ci\b|motil|sperm)")
_LABELS = re.compile(r"\b(?:id|rep|replicate|run|tank|vial|dish|day|year|male|female|temp\w*|block|trial|row)\b")
_MOST_NAMED = 3

Likely = dict[str, list[int]]


def missing_roles_error(preview: Preview, assigned: Mapping[str, int], free: list[int], has_sperm: bool) -> InputError:
    """The error for a table without a whole outcome. `assigned` holds the part that is known."""
    headers = preview.headers
    sperm = [] if has_sperm else likely_sperm(preview, free, None)
    rest = [index for index in free if index not in [index for _, index in sperm[:1]]]
    likely = _likely_outcome(preview, assigned, rest)
    is_complete = bool(likely) and all(likely.values())
    for ours, index in sperm:
        if ours == sperm[0][0]:
            likely.setdefault(ours, []).append(index)
    lines = [_cause(preview, assigned)]
    for ours, indices in likely.items():
        titles = listed((column_title(headers, index) for index in indices), _MOST_NAMED)
        lines.append(f"  {ours}: " + (f"likely {titles}" if indices else "no column looks like it"))
    options = [word for ours, found in likely.items() if found for word in column_option(ours, headers, found[0])]
    lines.append(overview(headers))
    if is_complete:
        lines.append(f"If the first of each is right, add {command_line(options)}")
    return InputError("\n".join(lines), options=options if is_complete else ())


def _cause(preview: Preview, assigned: Mapping[str, int]) -> str:
    if UNSCALED in assigned:
        index = assigned[UNSCALED]
        title = column_title(preview.headers, index)
        option = {ours: typed_option(ours, preview.headers, index) for ours in ("percent", "fraction", "fertilized")}
        return (
            f"Column {title} could be a percentage, a fraction or a count. Say which with {option['percent']}, "
            f"with {option['fraction']}, or with {option['fertilized']} --column total=NAME."
        )
    if "fertilized" in assigned:
        return "Counts of fertilized eggs need their total: add --column total=NAME."
    return (
        "No column says how many eggs were fertilized. Name it with --column fertilized=NAME --column "
        "total=NAME, with --column percent=NAME or with --column fraction=NAME."
    )


def _likely_outcome(preview: Preview, assigned: Mapping[str, int], free: list[int]) -> Likely:
    """The likely columns of each role that is missing, best first."""
    if "fertilized" in assigned:
        return {"total": _likely_counts(preview, assigned, free)["total"]}
    if UNSCALED in assigned:
        index = assigned[UNSCALED]
        counts = _likely_counts(preview, {**assigned, "fertilized": index}, free)
        has_total = bool(counts["total"]) and _hint(preview, "total", counts["total"][0]) > 0
        # Whole numbers under `fertilized` are counts more often than percentages, even if their total is lost.
        if preview[index].is_counts and (has_total or recognize(preview.headers[index]) == "fertilized"):
            return {"fertilized": [index], "total": counts["total"]}
        scale = _scale_by_values(preview, index)
        return {scale: [index]} if scale else counts
    counts = _likely_counts(preview, assigned, free)
    shares = [index for index in free if _hint(preview, "fertilized", index) > 0 and _is_share(preview, index)]
    if not shares and not counts["fertilized"]:
        shares = [index for index in free if _is_share(preview, index) and scale_of(preview.headers[index])]
    if shares and not (counts["fertilized"] and _hint(preview, "fertilized", counts["fertilized"][0]) > 0):
        scale = _scale_by_values(preview, shares[0]) or "percent"
        return {scale: [index for index in shares if _scale_by_values(preview, index) == scale]}
    return {ours: indices for ours, indices in counts.items() if ours not in assigned}


def _hint(preview: Preview, ours: str, index: int) -> int:
    """1 if the header points to this role, -1 if it points away, else 0."""
    text = spaced(preview.headers[index])
    if _NOT_THE_OUTCOME.search(text):
        return -1
    return 1 if _HEADER_HINTS[ours].search(text) else -1 if _LABELS.search(text) else 0


def _likely_counts(preview: Preview, assigned: Mapping[str, int], free: list[int]) -> Likely:
    """Whole numbers of which one never passes the other; those with fitting headers, then the closest, first."""

    def columns(ours: str) -> list[int]:
        if ours in assigned:
            return [assigned[ours]]
        counts = (index for index in free if preview[index].is_counts and not scale_of(preview.headers[index]))
        return [index for index in counts if _hint(preview, ours, index) >= 0]

    ranked = []
    for part in columns("fertilized"):
        for whole in columns("total"):
            gap = preview[whole].numbers - preview[part].numbers
            gap = gap[~np.isnan(gap)]
            if part != whole and len(gap) and (gap >= 0).all() and preview[whole].present.max() > 0:
                hints = _hint(preview, "fertilized", part) + _hint(preview, "total", whole)
                ranked.append((-hints, -len(gap), gap.min() / preview[whole].present.max(), part, whole))
    ranked.sort()
    return {
        "fertilized": list(dict.fromkeys(pair[-2] for pair in ranked)),
        "total": list(dict.fromkeys(pair[-1] for pair in ranked if pair[-2] == ranked[0][-2])),
    }


def _is_share(preview: Preview, index: int) -> bool:
    return _scale_by_values(preview, index) is not None and _hint(preview, "fertilized", index) >= 0


def _scale_by_values(preview: Preview, index: int) -> str | None:
    values = preview[index]
    if not values.is_numeric or not values.units <= {"%"} or values.present.max() > 105:
        return None
    return "fraction" if values.present.max() <= 1.05 and not values.units else "percent"
