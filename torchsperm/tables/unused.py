"""Point out the unused columns that look like ours, since leaving them out changes the fit."""

import re
from collections.abc import Collection, Mapping

from torchsperm.tables.guess_outcome import previewed_fraction
from torchsperm.tables.guess_sperm import likely_sperm
from torchsperm.tables.headers import ERRORS, FLOWS, INTERVALS, spaced
from torchsperm.tables.lookup import column_title, typed_option
from torchsperm.tables.options import SPERM_MEASURES
from torchsperm.tables.preview import Preview
from torchsperm.tables.report import Report, listed, quoted

# By the names that make the hint needless; the first two are those that the column may hold.
_HINTS = {
    FLOWS: r"shear|dissip|turbul|epsilon|\bflow",
    ("egg_density", "sperm_per_egg"): r"egg.*(?:dens|conc)",
    ("exposure_time",): r"^time\b(?! (?:of|since|after|post))|^duration|exposure|contact"
    r"|(?:fert\w*|insemination|mixing) (?:time|duration)",
    ("chemotaxis",): "chemota",
    (*ERRORS, *INTERVALS, "fertilized"): r"\b(?:error|se|sem|sd|stdev|ci)\b",
}


def report_unused(preview: Preview, assigned: Mapping[str, int], declined: Collection[str], report: Report) -> None:
    """List the unused columns, and warn of those that may matter. `declined` are the names in --column."""
    headers = preview.headers
    unused = [index for index in range(len(headers)) if index not in assigned.values()]
    if named := [quoted(headers[index]) for index in unused if headers[index]]:
        report.notes.append(f"Columns not used: {listed(named, 40)}.")
    settled = {*assigned, *declined}
    if settled.isdisjoint(SPERM_MEASURES):
        for ours, index in likely_sperm(preview, unused, previewed_fraction(preview, assigned))[:1]:
            report.warnings.append(
                f"Column {column_title(headers, index)} was not used. If it holds {ours}, say "
                f"{typed_option(ours, headers, index)}; --column {ours}= confirms that there is none."
            )
    for names, hint in _HINTS.items():
        alike = [index for index in unused if re.search(hint, spaced(headers[index]))]
        if names == ("exposure_time",):
            alike = [index for index in alike if preview[index].is_numeric]  # and so no clock time
        if alike and settled.isdisjoint(names):
            report.warnings.append(
                f"Column {quoted(headers[alike[0]])} was not used. If it holds {' or '.join(names[:2])}, say so with "
                f"--column; --column {names[0]}= confirms that there is none."
            )
