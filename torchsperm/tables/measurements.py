"""Put the columns together, and leave out the rows that lack a value."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from torchsperm.errors import InputError
from torchsperm.tables.cells import label
from torchsperm.tables.column import Column, Floats
from torchsperm.tables.conditions import chemotaxis_of_series, read_quantity
from torchsperm.tables.headers import UNSCALED
from torchsperm.tables.options import TableOptions
from torchsperm.tables.outcomes import read_counts, read_fractions
from torchsperm.tables.report import Report, listed, quoted
from torchsperm.tables.units import OUR_UNITS

_ORDER = (
    "row", "shear_rate", "dissipation", "fertilized", "total", "fraction", "fraction_se", "chemotaxis",
    "sperm_density", "egg_density", "sperm_per_egg", "exposure_time", "series",
)  # fmt: skip
_OPTIONAL = ("chemotaxis", "sperm_density", "egg_density", "sperm_per_egg", "exposure_time")
_TYPES = {"fertilized": "int64", "total": "int64", "chemotaxis": "bool"}


def read_measurements(
    columns: Mapping[str, Column], options: TableOptions, digitized: bool, report: Report
) -> pd.DataFrame:
    """The `rows` of a `Table`."""
    values = {name: read_quantity(columns[name], digitized, report) for name in OUR_UNITS if name in columns}
    if "fertilized" in columns:
        values |= read_counts(columns, report)
    else:
        values |= read_fractions(columns, options.replicates, report)
    series = [label(cell) for cell in columns["series"].cells] if "series" in columns else None
    if series and not digitized:
        report.notes.append(f"series is column {columns['series'].title}.")
    if (chemotaxis := _read_chemotaxis(columns, series, options, report)) is not None:
        values["chemotaxis"] = chemotaxis
    elif digitized and series and len(set(series)) > 1:
        report.warnings.append(
            f"The series {listed(map(quoted, dict.fromkeys(series)))} are pooled. Tell them apart with "
            "--with-chemotaxis and --without-chemotaxis, or select one with --where series=NAME."
        )

    lines = next(iter(columns.values())).lines
    complete = _complete_rows(values, columns, lines, report)
    rows = pd.DataFrame({"row": lines, **values, **({"series": series} if series else {})})[complete]
    if "sperm_per_egg" not in rows and "sperm_density" in rows and "egg_density" in rows:
        rows = rows.assign(sperm_per_egg=rows["sperm_density"] / rows["egg_density"])
    rows = rows.astype({name: kind for name, kind in _TYPES.items() if name in rows})
    return rows[[name for name in _ORDER if name in rows]].reset_index(drop=True)


def _read_chemotaxis(
    columns: Mapping[str, Column], series: list[str] | None, options: TableOptions, report: Report
) -> Floats | None:
    named = bool(options.with_chemotaxis or options.without_chemotaxis)
    if "chemotaxis" in columns:
        title = columns["chemotaxis"].title
        if named:
            raise InputError(
                f"Column {title} already says which rows have chemotaxis. Drop it with --column chemotaxis="
            )
        report.notes.append(f"chemotaxis is column {title}.")
        return columns["chemotaxis"].switches()
    if series is None and named:
        raise InputError("The table has no series to name. Say which column labels them with --column series=NAME.")
    return chemotaxis_of_series(series, options, report) if series else None


def _complete_rows(
    values: dict[str, Floats], columns: Mapping[str, Column], lines: np.ndarray, report: Report
) -> np.ndarray:
    """Which rows have every value. An optional column that has none is removed from `values` instead."""
    stand_ins = {"fraction": ("percent", UNSCALED), "total": ("unfertilized",)}
    complete = np.ones(len(lines), dtype=bool)
    for name in [name for name in values if name != "fraction_se"]:
        missing = np.isnan(values[name])
        if not missing.any():
            continue
        title = next(columns[key].title for key in (name, *stand_ins.get(name, ())) if key in columns)
        if missing.all():
            if name not in _OPTIONAL:
                raise InputError(f"Column {title} has no values.")
            report.warnings.append(f"Column {title} has no values, so it was not used.")
            del values[name]
            continue
        hint = f" To keep such rows and do without the column, say --column {name}=" if name in _OPTIONAL else ""
        report.warn_rows(lines[missing & complete], f"Left out {{rows}} with no value in column {title}.{hint}")
        complete &= ~missing
    if "total" in values:
        report.warn_rows(lines[complete & (values["total"] == 0)], "Left out {rows} with a total of 0 eggs.")
        complete &= values["total"] != 0
    if not complete.any():
        raise InputError("No row has all the values that are needed.")
    return complete
