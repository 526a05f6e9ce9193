"""`torchsperm calibrate`"""

import dataclasses
import json as json_text
from typing import Annotated, Any

import typer

from torchsperm.commands.shared import console, fit_request, options
from torchsperm.commands.shared import table_options as table
from torchsperm.io.files import new_run_folder, write_text

_OWN_KEYS = ("experiments", "compared")


def calibrate(
    ctx: typer.Context,
    dataset: fit_request.Dataset = None,
    data: fit_request.Data = None,
    preset: options.Preset = None,
    experiments: Annotated[int | None, typer.Option(help="Synthetic experiments to fit. Default 1000.")] = None,
    compared: Annotated[int | None, typer.Option(help="How many are also fitted exactly. Default 20.")] = None,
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
    out: options.Out = None,
    json: options.Json = False,
) -> None:
    """Test the intervals of `infer --method sbi` on synthetic experiments with the design of your data."""
    request = fit_request.resolve_fit(ctx.params, _OWN_KEYS)
    request.given.pop("draws", None)  # from the record of a fit
    data_table = fit_request.read_data(request)
    prepared = fit_request.prepare(request, data_table, fit_request.is_still_water(request, data_table), _OWN_KEYS)

    from torchsperm.inference import calibration
    from torchsperm.io.safe_text import write_csv
    from torchsperm.plotting.posterior import plot_calibration
    from torchsperm.plotting.style import save_figure
    from torchsperm.sampling.workers import connected

    count = request.given.get("experiments", calibration.EXPERIMENTS)
    calibration.check_sizes(count, 0)
    sizes = {"experiments": count, "compared": request.given.get("compared", min(calibration.COMPARED, count))}
    calibration.check_sizes(**sizes)
    with connected(request.execution(scheduler)) as execution, console.progress_bar() as progress:
        folder = new_run_folder(out, "calibrate")
        prepared.start(folder, "calibrate", **sizes, method="sbi")
        execution = dataclasses.replace(execution, progress=progress)
        found = calibration.calibrate(prepared.experiment, execution=execution, **sizes, **prepared.arguments)

    reported, alone = (
        {
            "parameters": found.coverage(stage).set_index("parameter").to_dict("index"),
            "classifier": found.classifier(stage),
        }
        for stage in calibration.STAGES
    )
    summary = reported | {"network_alone": alone, "data_kind": "synthetic", "warnings": found.warnings}
    write_csv(folder / "recovery.csv", found.recovery)
    write_text(folder / "calibration.json", json_text.dumps(summary | {"accuracies": found.accuracies}, indent=1))
    save_figure(plot_calibration(found), folder / "calibration.png")
    console.warn(found.warnings)
    if json:
        console.print_json(summary | {"run_folder": str(folder)})
        return
    print(f"{count} synthetic experiments, drawn from the priors.")
    _print_stage("sbi, as `infer` reports it", reported)
    _print_stage("The network alone, before reweighting by the likelihood", alone)
    console.note(f"Results are in {folder}")


def _print_stage(title: str, stage: dict[str, Any]) -> None:
    print(f"\n{title}:")
    rows = [
        (name, f"{100 * row['coverage']:.1f} ± {100 * row['coverage_se']:.1f} %", f"{row['uniform_ranks_p_value']:.2g}")
        for name, row in stage["parameters"].items()
    ]
    console.print_table(("parameter", "coverage of the 90 % interval", "p-value of uniform ranks"), rows)
    classifier = stage["classifier"]
    if classifier["experiments"]:
        error = "" if classifier["accuracy_se"] is None else f" ± {classifier['accuracy_se']:.3f}"
        print(
            f"A classifier tells its samples from exact ones with accuracy {classifier['accuracy']:.3f}{error} "
            f"(largest of {classifier['experiments']} experiments: {classifier['largest_accuracy']:.3f}; chance: 0.5)."
        )
