"""Decide which of the file's columns is which of ours."""

import re
from collections.abc import Mapping
from typing import TypeVar

from torchsperm.errors import InputError, unknown_name
from torchsperm.tables.cells import plain
from torchsperm.tables.headers import ERRORS, OUR_COLUMNS, UNSCALED, recognize, squeezed, words
from torchsperm.tables.layout import Layout
from torchsperm.tables.lookup import column_title, find_column, overview
from torchsperm.tables.options import TableOptions
from torchsperm.tables.report import Report, listed, quoted

Value = TypeVar("Value")

_FLOWS = ("shear_rate", "dissipation")
_COUNTS = ("fertilized", "total", "unfertilized")
_SHARES = ("fraction", "percent", UNSCALED)
_ERROR_DETAILS = (*ERRORS, "error_statistic", "n")
_OTHER_SPELLINGS = {"shear": "shear_rate", "fraction_se": "se", "percent_se": "se", "replicates": "n"}
# An unused header with such a word is pointed out, since leaving it out changes the fit.
_HINTS = {
    _FLOWS: r"shear|dissip|turbul|epsilon|\bflow",
    ("sperm_density", "sperm_per_egg"): "sperm",
    ("egg_density", "sperm_per_egg"): r"egg.*(?:dens|conc)",
    ("exposure_time",): r"\btime|exposure|duration",
    ("chemotaxis",): "chemota",
    (*ERRORS, "fertilized"): r"\b(?:error|se|sem|sd|stdev)\b",
}


def by_our_name(given: Mapping[str, Value], option: str) -> dict[str, Value]:
    """Check the keys of --column or --unit."""
    checked = {}
    for name, value in given.items():
        key = "_".join(words(name))
        key = _OTHER_SPELLINGS.get(key, key)
        if key not in OUR_COLUMNS:
            error = unknown_name(f"name in {option}:", name, OUR_COLUMNS)
            raise InputError(f"{error} Our name goes before the = sign.")
        checked[key] = value
    return checked


def assign_columns(layout: Layout, options: TableOptions, report: Report) -> dict[str, int]:
    """The position of each column that will be read, by our name."""
    headers = layout.headers
    wishes = by_our_name(options.columns, "--column")
    chosen = {ours: find_column(headers, str(theirs)) for ours, theirs in wishes.items() if theirs != ""}
    for ours, index in chosen.items():
        if twin := next((other for other in chosen if other != ours and chosen[other] == index), None):
            raise InputError(f"--column gives column {column_title(headers, index)} as both {ours} and {twin}.")
    axes = {header.casefold(): index for index, header in enumerate(headers)}
    if "x" in axes and (layout.digitized or axes.get("y") in chosen.values()):
        _complete_digitized(chosen, axes["x"], axes["y"], options, report)

    candidates = {ours: [index] for ours, index in chosen.items()}
    for index, header in enumerate(headers):
        known = recognize(header)
        if known and known not in wishes and index not in chosen.values():
            candidates.setdefault(known, []).append(index)
    _keep_one_flow(candidates, chosen, options, headers)
    _keep_one_outcome(candidates, chosen, headers)
    if "series" in candidates:
        candidates["series"] = [min(candidates["series"], key=lambda index: squeezed(headers[index]) != "series")]
    for ours, indices in candidates.items():
        if len(indices) > 1:
            titles = " and ".join(f"{index + 1} ({quoted(headers[index])})" for index in indices[:4])
            name = "percent" if ours == UNSCALED else ours
            raise InputError(
                f"Columns {titles} could each be {ours}. Choose one, as in --column {name}={indices[0] + 1}."
            )
    assigned = {ours: indices[0] for ours, indices in candidates.items()}
    _report_unused(headers, assigned, wishes, report)
    return assigned


def _complete_digitized(chosen: dict[str, int], x: int, y: int, options: TableOptions, report: Report) -> None:
    advice = []
    if x not in chosen.values():
        if options.default_x and options.default_x not in chosen:
            chosen[options.default_x] = x
            report.notes.append(f"X is taken as {options.default_x}, as in the dataset.")
        else:
            advice.append("what X is, with --column shear_rate=X (or dissipation, sperm_density, sperm_per_egg)")
    if y not in chosen.values():
        advice.append("whether Y is a percentage or a fraction, with --column percent=Y or --column fraction=Y")
    if advice:
        raise InputError(f"Digitized points do not name their axes. Say {', and '.join(advice)}.")


def _keep_one_flow(
    candidates: dict[str, list[int]], chosen: dict[str, int], options: TableOptions, headers: list[str]
) -> None:
    if not all(flow in candidates for flow in _FLOWS):
        return
    wanted = [flow for flow in _FLOWS if flow in chosen] or [flow for flow in _FLOWS if flow == options.default_x]
    if len(wanted) != 1:
        choices = " or ".join(f"--column {flow}={quoted(headers[candidates[flow][0]])}" for flow in _FLOWS)
        raise InputError(f"The table has both a shear rate and a dissipation. Choose one with {choices}.")
    del candidates[_FLOWS[1 - _FLOWS.index(wanted[0])]]


def _keep_one_outcome(candidates: dict[str, list[int]], chosen: dict[str, int], headers: list[str]) -> None:
    """The user's choice comes first; then counts, which say the most."""
    shares = [name for name in _SHARES if name in chosen]
    if len(shares) + ("fertilized" in chosen) > 1:
        raise InputError("Give --column for only one of fertilized, fraction and percent.")
    has_total = "total" in candidates or "unfertilized" in candidates
    if has_total and "fertilized" in candidates and not shares:
        uses_total = "total" in candidates and ("total" in chosen or "unfertilized" not in chosen)
        keep = ["fertilized", "total" if uses_total else "unfertilized"]
    elif "fertilized" in chosen:
        raise InputError(f"Counts of fertilized eggs need their total: add --column total=NAME. {overview(headers)}")
    else:
        if "fertilized" in candidates:
            candidates.setdefault(UNSCALED, candidates["fertilized"])
        shares = shares or [name for name in _SHARES if name in candidates]
        if not shares:
            raise InputError(
                "No column says how many eggs were fertilized. Name it with --column fertilized=NAME --column "
                f"total=NAME, with --column percent=NAME or with --column fraction=NAME. {overview(headers)}"
            )
        errors = [name for name in ERRORS if name in chosen] or [name for name in ERRORS if name in candidates]
        details = {"sd": ["n"], "error": ["error_statistic", "n"]}.get(errors[0], []) if errors else []
        keep = [shares[0], *errors[:1], *details]
    for name in {*_COUNTS, *_SHARES, *_ERROR_DETAILS} - set(keep):
        candidates.pop(name, None)


def _report_unused(headers: list[str], assigned: dict[str, int], wishes: Mapping[str, str], report: Report) -> None:
    unused = [header for index, header in enumerate(headers) if header and index not in assigned.values()]
    if unused:
        report.notes.append(f"Columns not used: {listed(map(quoted, unused), 40)}.")
    for ours, hint in _HINTS.items():
        alike = [header for header in unused if re.search(hint, " ".join(words(plain(header))))]
        if alike and not any(name in assigned or name in wishes for name in ours):
            names = " or ".join(name for name in ours if name != "fertilized")
            report.warnings.append(
                f"Column {quoted(alike[0])} was not used. If it holds {names}, say so with --column; "
                f"--column {ours[0]}= confirms that there is none."
            )
