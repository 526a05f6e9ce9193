"""`torchsperm infer`"""

import dataclasses
from typing import TYPE_CHECKING

import typer

from torchsperm.commands.kinetics import run_kinetics
from torchsperm.commands.shared import console, fit_output, fit_request, options
from torchsperm.commands.shared import table_options as table
from torchsperm.commands.shared.resume import checkpoints_in, resumed_request
from torchsperm.inference.results.formats import RESULT_NAME
from torchsperm.io.files import new_run_folder
from torchsperm.io.safe_text import for_terminal

if TYPE_CHECKING:
    from torchsperm.inference.results.result import Result


def infer(
    ctx: typer.Context,
    dataset: fit_request.Dataset = None,
    data: fit_request.Data = None,
    preset: options.Preset = None,
    method: fit_request.Method = None,
    fit: fit_request.Fit = None,
    prior: fit_request.Prior = None,
    by: fit_request.By = None,
    dose: fit_request.Dose = None,
    batch: fit_request.Batch = None,
    plateau: fit_request.Plateau = None,
    floor: fit_request.Floor = None,
    shape: fit_request.Shape = None,
    polyspermy: fit_request.Polyspermy = None,
    assignments: options.Set = None,
    config: options.Config = None,
    chemotaxis: options.Chemotaxis = None,
    corotation: options.Corotation = None,
    field: options.Field = None,
    evolving_field: options.EvolvingField = None,
    flow: options.Flow = None,
    scheme: options.Scheme = None,
    swimmer: options.Swimmer = None,
    reentry: options.Reentry = None,
    rel_error: options.RelError = None,
    cells: options.Cells = None,
    max_cells: options.MaxCells = None,
    max_shear: fit_request.MaxShear = None,
    simulations: fit_request.Simulations = None,
    draws: fit_request.Draws = None,
    against: fit_request.Against = None,
    column: table.Column = None,
    where: table.Where = None,
    unit: table.Unit = None,
    sheet: table.Sheet = None,
    encoding: table.Encoding = None,
    decimal: table.Decimal = None,
    replicates: table.Replicates = None,
    with_chemotaxis: table.WithChemotaxis = None,
    without_chemotaxis: table.WithoutChemotaxis = None,
    seed: options.Seed = None,
    surface_seed: fit_request.SurfaceSeed = None,
    device: options.Device = None,
    scheduler: options.Scheduler = None,
    resume: options.Resume = None,
    out: options.Out = None,
    json: options.Json = False,
) -> None:
    """Estimate p_f, c_bg, a or any other parameter from an experiment, with 95 % intervals."""
    request = resumed_request(ctx.params, "infer", RESULT_NAME, fit_request.resolve_fit)
    data_table = fit_request.read_data(request)
    if fit_request.is_still_water(request, data_table):
        console.note("The table has no flow, and no species is named, so the still-water kinetics are fitted.")
        return run_kinetics(request, data_table, out, json)

    prepared = fit_request.prepare(request, data_table, still_water=False)
    for note in prepared.experiment.notes:
        console.note(note)
    for name in (text.partition("=")[0].strip() for text in assignments or ()):
        if name in prepared.arguments["parameters"]:
            console.note(f"{name} is fitted, so the value from --set is not used.")

    from torchsperm.sampling.workers import connected

    with connected(request.execution(scheduler)) as execution:
        folder = resume or new_run_folder(out, "infer")
        if not resume:
            prepared.start(folder, "infer")
        with checkpoints_in(folder, "infer") as checkpoints:
            with console.progress_bar() as progress:
                result = prepared.run(dataclasses.replace(execution, progress=progress, checkpoints=checkpoints))
            result.save(folder)

    console.warn(result.warnings)
    if json:
        if result.caption:
            console.note(result.caption)
        console.print_json(result.as_dict() | {"caption": result.caption, "run_folder": str(folder)})
    else:
        _print_result(result)
        console.note(f"Results are in {folder}")


def _print_result(result: "Result") -> None:
    print(f"{for_terminal(result.name)}. {fit_output.METHOD_LINES[result.method]}.")
    if result.caption:
        print(result.caption)
    rows = [
        (f"{row.parameter} ({row.unit})" if row.unit else row.parameter, str(estimate), row.prior)
        for row, estimate in zip(
            result.summary().itertuples(), (result.parameters | result.nuisance).values(), strict=True
        )
    ]
    console.print_table(("parameter", "estimate", "prior's range" if result.method == "gradient" else "prior"), rows)
    checks = ", ".join(f"{name} {check.p_value:.3f} ± {check.se:.3f}" for name, check in result.checks.items())
    closing = [*fit_output.sampling_lines(result), f"The checks' p-values: {checks}.", *fit_output.verdict_line(result)]
    print(*fit_output.effect_lines(result), "", *closing, sep="\n")
