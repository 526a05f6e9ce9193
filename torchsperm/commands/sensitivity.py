"""`torchsperm sensitivity`"""

import dataclasses
from typing import Annotated, Any

import typer

from torchsperm.commands.shared import console, options
from torchsperm.commands.shared.request import resolve
from torchsperm.errors import InputError
from torchsperm.io.files import new_run_folder
from torchsperm.io.record import write_record
from torchsperm.io.safe_text import write_csv

_DEFAULT_SHEAR: dict[str, list[float]] = {"abalone": [0, 1], "arbacia": [0.1], "purpuratus": [0, 10]}


def sensitivity(
    ctx: typer.Context,
    preset: options.Preset = None,
    config: options.Config = None,
    assignments: options.Set = None,
    shear: options.Shear = None,
    dissipation: options.Dissipation = None,
    wrt: Annotated[
        str | None,
        typer.Option(metavar="NAME,NAME", help="Any parameters. Default: c_bg,shear_rate,speed,gain,release_rate,p_f."),
    ] = None,
    method: Annotated[
        str | None, typer.Option(metavar="auto|finite-difference|autograd", help="Default: auto.")
    ] = None,
    check: Annotated[bool | None, typer.Option("--check/--no-check", help="Give rows by both estimators.")] = None,
    chemotaxis: options.Chemotaxis = None,
    corotation: options.Corotation = None,
    field: options.Field = None,
    evolving_field: options.EvolvingField = None,
    flow: options.Flow = None,
    scheme: options.Scheme = None,
    swimmer: options.Swimmer = None,
    reentry: options.Reentry = None,
    rel_error: Annotated[
        float | None, typer.Option(help="The error to aim at for each derivative. Default 0.1.")
    ] = None,
    max_rounds: Annotated[int | None, typer.Option(help="The cap on rounds of sampling. Default 8.")] = None,
    seed: options.Seed = None,
    device: options.Device = None,
    scheduler: options.Scheduler = None,
    out: options.Out = None,
    json: options.Json = False,
) -> None:
    """Differentiate the encounter and fertilization probabilities through the simulator. Default preset: abalone."""
    request = resolve(ctx.params, "abalone", ("wrt", "method", "check", "max_rounds"))
    sampling, default = request.sampling(rel_error=0.1), _DEFAULT_SHEAR[request.preset]
    if sampling.cells or sampling.max_cells:
        raise InputError("Derivatives are sampled in rounds: set rel_error and max_rounds instead of cells.")
    scenarios = [request.scenario.replace(shear_rate=rate) for rate in request.shear_rates(default)]

    import pandas as pd

    from torchsperm.gradients import sensitivity as derivatives
    from torchsperm.plotting.sensitivity import plot_sensitivity
    from torchsperm.plotting.style import save_figure
    from torchsperm.sampling.workers import connected

    wanted = request.given.get("wrt", list(derivatives.USUAL_PARAMETERS))
    names = [str(name).strip() for name in (wanted if isinstance(wanted, list) else str(wanted).split(","))]
    methods = derivatives.METHODS[1:] if request.given.get("check") else (request.given.get("method", "auto"),)
    settings = {
        "rel_error": sampling.rel_error,
        "max_rounds": request.given.get("max_rounds", 8),
        "seed": sampling.seed,
    }
    is_turbulent = request.dissipation is not None
    for scenario in scenarios:
        derivatives.check_sensitivity(scenario, names, methods[0], settings["max_rounds"])
    with connected(request.execution(scheduler)) as execution, console.progress_bar() as progress:
        folder = new_run_folder(out, "sensitivity")
        write_record(folder, "sensitivity", request.record(**request.flow_strengths(default), **settings, wrt=names))
        execution = dataclasses.replace(execution, progress=progress)
        found = [
            derivatives.sensitivity(
                scenario, names, method=method, execution=execution, fixed_dissipation=is_turbulent, **settings
            )
            for scenario in scenarios
            for method in methods
        ]
    rows = [row for result in found for row in result.rows]
    warnings = list(dict.fromkeys(warning for result in found for warning in result.warnings))
    write_csv(folder / "sensitivity.csv", pd.DataFrame(rows))
    save_figure(plot_sensitivity(rows, f"Simulated sensitivities: {request.preset}"), folder / "sensitivity.png")

    console.warn(warnings)
    if json:
        console.print_json({"results": rows, "warnings": warnings, "run_folder": str(folder)})
    else:
        header = ("shear (1/s)", "θ", "method", "P", "dP/dθ", "dP/d ln θ", "d ln P/d ln θ", "dP_fert/dθ", "")
        console.print_table(header, map(_printed, rows))
    console.note(f"Results are in {folder}")


def _printed(row: dict[str, Any]) -> list[str]:
    numbers = [
        "–" if row[key] is None else f"{row[key]:.3g} ± {row[f'{key}_se']:.2g}"
        for key in ("p_encounter", "gradient", "gradient_by_log", "elasticity", "fertilization_gradient")
    ]
    return [f"{row['shear_rate']:g}", row["parameter"], row["method"], *numbers, "too noisy" if row["noisy"] else ""]
