"""What was measured: counts of eggs, or fractions with their errors."""

from collections.abc import Mapping

import numpy as np

from torchsperm.errors import InputError
from torchsperm.tables.cells import is_missing, label
from torchsperm.tables.column import Column, Floats
from torchsperm.tables.headers import ERRORS, UNSCALED, recognize
from torchsperm.tables.report import Report, listed, quoted
from torchsperm.tables.units import scale_of

# Digitized or background-corrected points fall this far outside 0 to 1.
_OVERSHOOT = 0.05
# No values between 0 and 1 have a larger standard error.
_LARGEST_SE = 0.5
_SCALE_NAMES = {1.0: "fraction", 100.0: "percentage"}


def read_counts(columns: Mapping[str, Column], report: Report) -> dict[str, Floats]:
    """`fertilized` and `total`, NaN where missing."""
    successes, other = columns["fertilized"], columns.get("total") or columns["unfertilized"]
    for column in (successes, other):
        if scale_of(column.header):
            raise InputError(f"Column {column.title} is not a count of eggs, which {column.ours} must be.")
        report.notes.append(f"{column.ours} is column {column.title}.")
    fertilized = successes.counts()
    total = other.counts() + (fertilized if other.ours == "unfertilized" else 0)
    successes.refuse(fertilized > total, f"is more than the total in column {other.title}.")
    return {"fertilized": fertilized, "total": total}


def read_fractions(columns: Mapping[str, Column], replicates: int | None, report: Report) -> dict[str, Floats]:
    """`fraction`, and `fraction_se` if there is an error column; NaN where missing."""
    column = next(columns[name] for name in ("fraction", "percent", UNSCALED) if name in columns)
    values, signed = _numbers_and_percent_signs(column)
    bare = ~signed & ~np.isnan(values)
    scale = {"fraction": 1.0, "percent": 100.0}.get(column.ours)
    if column.unit is not None and _given_scale(column) != scale:
        raise InputError(f"--unit {column.ours}={column.unit} contradicts itself. Use --column percent= or fraction=.")
    if scale is None:
        column.refuse(
            bare,
            f"could be a percentage, a fraction or a count. Say which with --column percent={column.title}, "
            f"with --column fraction={column.title}, or by naming the totals with --column total=NAME.",
        )
    if scale == 100 and signed.any():
        column.refuse(bare & (values > 0) & (values <= 1), "lacks the % sign of other cells, and may be a fraction.")
    scale = scale or 100.0
    report.notes.append(f"fraction is column {column.title}, read as a {_SCALE_NAMES[scale if bare.any() else 100]}.")
    if scale == 100 and bare.any() and 0 < np.nanmax(values) <= 1:
        report.warnings.append(
            f"Column {column.title} is read as a percentage, but no value is above 1 %. "
            f"If it holds fractions, say --column fraction={column.title}."
        )
    fraction = values / np.where(signed, 100.0, scale)
    column.refuse(fraction < -_OVERSHOOT, "is negative.")
    hint = f"is more than 1. If it is a percentage, say --column percent={column.title}."
    column.refuse((fraction > 1 + _OVERSHOOT) & bare & (scale == 1), hint)
    column.refuse(fraction > 1 + _OVERSHOOT, "is more than 100 %.")
    report.warn_rows(column.lines[(fraction < 0) | (fraction > 1)], "Clipped points to 0 or 100 % in {rows}.")
    outcome = {"fraction": fraction.clip(0, 1)}
    if error := next((columns[name] for name in ERRORS if name in columns), None):
        spread = _read_spread(error, scale if bare.any() else None, report)
        outcome["fraction_se"] = _standard_errors(error, spread, columns, replicates, report)
        unknown = np.isnan(outcome["fraction_se"]) & ~np.isnan(fraction) & (spread != 0)
        report.warn_rows(error.lines[spread == 0], "An error of 0 counts as unknown, not as exact, in {rows}.")
        report.warn_rows(
            error.lines[unknown], "The error is unknown in {rows}: it is missing, of another kind, or an SD without n."
        )
    return outcome


def _numbers_and_percent_signs(column: Column) -> tuple[Floats, np.ndarray]:
    values, units = column.numbers()
    signed = np.isin(np.char.lower(units), ("%", "percent"))
    column.refuse((units != "") & ~signed, "is neither a plain number nor a percentage.")
    return values, signed


def _given_scale(column: Column) -> float | None:
    if column.unit is None:
        return scale_of(column.header)
    if scale_of(column.unit) is None:
        raise InputError(f"--unit {column.ours} takes % or fraction, not {quoted(column.unit)}.")
    return scale_of(column.unit)


def _read_spread(column: Column, outcome_scale: float | None, report: Report) -> Floats:
    """The errors as fractions. `outcome_scale` is None if every outcome carries its own % sign."""
    values, signed = _numbers_and_percent_signs(column)
    column.refuse(values < 0, "is negative, which an error cannot be.")
    scale = _given_scale(column) or outcome_scale
    bare = ~signed & (values > 0)
    if scale is None and not (values[bare] >= 1).any():
        hint = f"could be a percentage or a fraction. Say --unit {column.ours}=% or --unit {column.ours}=fraction."
        column.refuse(bare, hint)
    scale = scale if scale and bare.any() else 100.0
    report.notes.append(f"{column.ours} is column {column.title}, read as a {_SCALE_NAMES[scale]}.")
    return values / np.where(signed, 100.0, scale)


def _standard_errors(
    column: Column, spread: Floats, columns: Mapping[str, Column], replicates: int | None, report: Report
) -> Floats:
    kinds = _error_kinds(column, columns.get("error_statistic"), report)
    errors = np.where((spread > 0) & (kinds != ""), spread, np.nan)
    is_sd = (kinds == "sd") & ~np.isnan(errors)
    if is_sd.any():
        if "n" in columns:
            n, source = columns["n"].counts(), f"from column {columns['n'].title}"
        elif replicates is not None:
            n, source = np.full(len(errors), float(replicates)), f"= {replicates}"
        else:
            hint = "is an SD, which needs the number of replicates. Give --column n=NAME or --replicates N."
            raise column.error(int(is_sd.argmax()), hint)
        errors[is_sd] /= np.sqrt(np.where(n >= 2, n, np.nan))[is_sd]
        report.notes.append(f"SD became SE = SD/√n, with n {source}.")
    hint = f"is too large for the error of a fraction. If it is a percentage, say --unit {column.ours}=%."
    column.refuse(errors > _LARGEST_SE, hint)
    return errors


def _error_kinds(column: Column, statistic: Column | None, report: Report) -> np.ndarray:
    """'se', 'sd' or, where it is neither, '' for each row."""
    if statistic is None:
        kind = column.ours if column.ours != "error" else recognize(column.header)
        if kind not in ("se", "sd"):
            report.warnings.append(
                f"Column {column.title} is taken as a standard error. Confirm that with --column se={column.title}, "
                f"or say --column sd={column.title}."
            )
        return np.full(len(column.cells), "sd" if kind == "sd" else "se")
    report.notes.append(f"Column {statistic.title} says which errors are SE and which SD.")
    known = {cell: recognize(label(cell)) for cell in set(statistic.cells)}
    if others := sorted(quoted(cell) for cell in known if known[cell] not in ("se", "sd") and not is_missing(cell)):
        report.warnings.append(f"Only SE and SD are used. Column {statistic.title} also has {listed(others)}.")
    return np.array([known[cell] if known[cell] in ("se", "sd") else "" for cell in statistic.cells])
