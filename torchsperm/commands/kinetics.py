"""`torchsperm kinetics`"""

import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from torchsperm.commands.shared import console, options
from torchsperm.commands.shared import table_options as table
from torchsperm.errors import InputError
from torchsperm.io.config import read_config
from torchsperm.io.files import new_run_folder, write_text
from torchsperm.io.record import write_record

if TYPE_CHECKING:
    from torchsperm.inference.still_water import StillWaterFit

_KEYS = ("data", "data_sha256", "plateau", "against", *table.TABLE_KEYS)

Plateau = Annotated[bool | None, typer.Option("--plateau/--no-plateau", help="Fit a plateau below 100 % as well.")]
Against = Annotated[
    str | None, typer.Option(metavar="sperm_per_egg|sperm_density", help="The x axis. Default: the ratio, if known.")
]


def kinetics(
    ctx: typer.Context,
    data: Annotated[Path | None, typer.Option(metavar="FILE", help="Fertilization over sperm density.")] = None,
    plateau: Plateau = None,
    against: Against = None,
    column: table.Column = None,
    where: table.Where = None,
    unit: table.Unit = None,
    sheet: table.Sheet = None,
    encoding: table.Encoding = None,
    decimal: table.Decimal = None,
    replicates: table.Replicates = None,
    with_chemotaxis: table.WithChemotaxis = None,
    without_chemotaxis: table.WithoutChemotaxis = None,
    config: options.Config = None,
    out: options.Out = None,
    json: options.Json = False,
) -> None:
    """Fit the fertilization kinetics to a still-water series, for any species."""
    given = read_config(config, _KEYS) if config else {}
    if data is not None:
        given.pop("data_sha256", None)
    given |= {name: value for name, value in ctx.params.items() if name in _KEYS and value not in (None, (), [])}
    if "data" not in given:
        raise InputError("Give the table to fit with --data FILE.")
    run_kinetics(
        Path(given["data"]),
        given,
        plateau=given.get("plateau", False),
        against=given.get("against"),
        out=out,
        json=json,
    )


def run_kinetics(
    data: Path,
    given: Mapping[str, Any],
    *,
    plateau: bool = False,
    against: str | None = None,
    out: Path | None = None,
    json: bool = False,
) -> None:
    """Read, fit, write the run folder and print the result. `given` has the table options, by config key."""
    from torchsperm.tables import read_table

    measurements = read_table(data, table.table_options(given))
    if given.get("data_sha256", measurements.sha256) != measurements.sha256:
        changed = f"{data} has changed since the run that the config file records."
        measurements = dataclasses.replace(measurements, warnings=(*measurements.warnings, changed))

    from torchsperm.inference.still_water import fit_still_water  # after reading, so a bad table is refused at once

    try:
        fit = fit_still_water(measurements, plateau=bool(plateau), against=against)
    except InputError:
        console.warn(measurements.warnings)  # they may explain the missing rows or column
        raise
    folder = new_run_folder(out, "kinetics")
    settings = {name: given[name] for name in table.TABLE_KEYS if given.get(name) not in (None, (), [])}
    settings |= {"data": str(Path(data).expanduser().resolve()), "data_sha256": measurements.sha256}
    write_record(folder, "kinetics", settings | {"plateau": bool(plateau), "against": fit.series.against})
    summary = _summary(fit) | {"run_folder": str(folder)}
    _write_results(folder, fit, summary["data_kind"])

    for note in fit.notes:
        console.note(note)
    console.warn(fit.warnings)
    if json:
        console.print_json(summary)
    else:
        print(_described(fit))
        console.note(f"Results are in {folder}")


def _summary(fit: "StillWaterFit") -> dict[str, Any]:
    return {
        "parameters": {name: dataclasses.asdict(estimate) for name, estimate in fit.parameters.items()},
        "data_kind": "synthetic" if fit.synthetic else "user",
        "model": _formula(fit),
        "against": fit.series.against,
        "rows": len(fit.series.rows),
        "overdispersion": fit.likelihood.best["overdispersion"],
        "misfit": dataclasses.asdict(fit.misfit) | {"found": fit.misfit.found},
        "notes": fit.notes,
        "warnings": fit.warnings,
    }


def _formula(fit: "StillWaterFit") -> str:
    rise = f"1 - exp(-rate * {fit.series.against})"
    return f"P_fert = plateau * ({rise})" if "plateau" in fit.parameters else f"P_fert = {rise}"


def _described(fit: "StillWaterFit") -> str:
    lines = [f"{_formula(fit)}, fitted to {len(fit.series.rows)} {'synthetic ' * fit.synthetic}rows."]
    lines += [estimate.note for estimate in fit.parameters.values()]
    if fit.misfit.found:
        lines.append("The curve does not describe the data.")
    elif fit.misfit.p_value is not None:
        lines.append(f"No misfit was found (p = {fit.misfit.p_value:.2g}).")
    return "\n".join(lines)


def _write_results(folder: Path, fit: "StillWaterFit", data_kind: str) -> None:
    import pandas as pd

    from torchsperm.inference.still_water_plot import plot_still_water
    from torchsperm.io.safe_text import write_csv
    from torchsperm.plotting.style import save_figure

    estimates = pd.DataFrame({"parameter": name, **dataclasses.asdict(value)} for name, value in fit.parameters.items())
    write_csv(folder / "parameters.csv", estimates.assign(misfit=fit.misfit.found, data_kind=data_kind))
    points = fit.series.rows.assign(predicted=fit.predict(fit.series.x).numpy(), data_kind=data_kind)
    write_csv(folder / "points.csv", points)
    lines = [_described(fit), "", *(f"Warning: {warning}" for warning in fit.warnings), "", *fit.notes]
    write_text(folder / "report.txt", "\n".join(lines) + "\n")
    save_figure(plot_still_water(fit), folder / "kinetics.png")
