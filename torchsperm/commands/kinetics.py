"""`torchsperm kinetics`"""

import dataclasses
import shutil
from pathlib import Path
from typing import TYPE_CHECKING, Any

import typer

from torchsperm.commands.shared import console, fit_output, fit_request, options
from torchsperm.commands.shared import table_options as table
from torchsperm.commands.shared.request import Request
from torchsperm.errors import InputError
from torchsperm.io.files import new_run_folder, write_text
from torchsperm.io.safe_text import write_csv

if TYPE_CHECKING:
    from torchsperm.inference.results.result import Result
    from torchsperm.tables import Table


def kinetics(
    ctx: typer.Context,
    data: fit_request.Data = None,
    by: fit_request.By = None,
    dose: fit_request.Dose = None,
    batch: fit_request.Batch = None,
    plateau: fit_request.Plateau = None,
    floor: fit_request.Floor = None,
    shape: fit_request.Shape = None,
    polyspermy: fit_request.Polyspermy = None,
    against: fit_request.Against = None,
    method: fit_request.Method = None,
    prior: fit_request.Prior = None,
    simulations: fit_request.Simulations = None,
    draws: fit_request.Draws = None,
    seed: options.Seed = None,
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
    """Fit a still-water experiment of any species: its curve, treatments and batches. Nothing is simulated."""
    request = fit_request.resolve_fit(ctx.params)
    if "data" not in request.given:
        raise InputError("Give the table to fit with --data FILE.")
    run_kinetics(request, fit_request.read_data(request), out, json)


def run_kinetics(request: Request, measurements: "Table | None", out: Path | None, json: bool) -> None:
    """Fit without the simulator, write the run folder and print the result."""
    prepared = fit_request.prepare(request, measurements, still_water=True)
    folder = new_run_folder(out, "kinetics")
    prepared.start(folder, "kinetics")
    with console.progress_bar() as progress:
        result = prepared.run(request.execution(progress=progress))
    summary = _summary(result) | {"run_folder": str(folder)}
    result.save(folder)
    _write_files(folder, result, summary)

    for note in result.notes:
        console.note(note)
    console.warn(result.warnings)
    if json:
        console.print_json(summary)
    else:
        print(_described(result, summary))
        console.note(f"Results are in {folder}")


def _summary(result: "Result") -> dict[str, Any]:
    from torchsperm.inference.still_water import in_words, measure

    best = result.diagnostics.get("best") or result.samples.median()
    return result.as_dict() | {
        "parameters": {name: dataclasses.asdict(estimate) for name, estimate in in_words(result).items()},
        "against": measure(result),
        "rows": len(result.observations),
        "overdispersion": float(best["overdispersion"]),
    }


def _described(result: "Result", summary: dict[str, Any]) -> str:
    lines = [f"{result.model}, fitted to {summary['rows']} {'synthetic ' * (result.data_kind == 'synthetic')}rows."]
    lines.append(f"{fit_output.METHOD_LINES[result.method]}.")
    whose = ["the first treatment"] * bool(result.groups) + ["the median batch"] * bool(result.batches)
    lines += [f"For {' and '.join(whose)}:"] * bool(whose) + [one["note"] for one in summary["parameters"].values()]
    lines += [*fit_output.effect_lines(result), ""]
    return "\n".join([*lines, *fit_output.sampling_lines(result), *fit_output.verdict_line(result)])


def _write_files(folder: Path, result: "Result", summary: dict[str, Any]) -> None:
    """Those that a `kinetics` folder has besides the files of every fit."""
    import pandas as pd

    from torchsperm.inference.still_water import fitted_points

    estimates = pd.DataFrame({"parameter": name, **one} for name, one in summary["parameters"].items())
    write_csv(
        folder / "parameters.csv", estimates.assign(misfit=summary["misfit"]["found"], data_kind=result.data_kind)
    )
    write_csv(folder / "points.csv", fitted_points(result).assign(data_kind=result.data_kind))
    lines = [
        _described(result, summary),
        "",
        *(f"Warning: {warning}" for warning in result.warnings),
        "",
        *result.notes,
    ]
    write_text(folder / "report.txt", "\n".join(lines) + "\n")
    shutil.copyfile(folder / "fit.png", folder / "kinetics.png")
