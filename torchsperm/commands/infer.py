"""`torchsperm infer`"""

import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from torchsperm.commands.kinetics import Plateau, run_kinetics
from torchsperm.commands.shared import console, fit_request, options
from torchsperm.commands.shared import table_options as table
from torchsperm.commands.shared.request import Request
from torchsperm.commands.shared.resume import checkpoints_in, resumed_request
from torchsperm.errors import InputError
from torchsperm.inference.results.formats import RESULT_NAME
from torchsperm.io.files import new_run_folder
from torchsperm.io.record import write_record

if TYPE_CHECKING:
    from torchsperm.inference.results.result import Result

_OWN_KEYS = ("method", "plateau", "against")
_STILL_WATER_KEYS = ("data", "data_sha256", "plateau", "against", "seed", "method", *table.TABLE_KEYS)
_METHOD_LINES = {
    "sbi": "Posterior medians and 95 % credible intervals, by neural posterior estimation",
    "quadrature": "Posterior medians and 95 % credible intervals, by quadrature",
    "gradient": "Maximum likelihood and 95 % profile-likelihood intervals",
}


def infer(
    ctx: typer.Context,
    dataset: fit_request.Dataset = None,
    data: fit_request.Data = None,
    preset: options.Preset = None,
    method: Annotated[str | None, typer.Option(metavar="sbi|gradient|quadrature", help="Default: sbi.")] = None,
    fit: fit_request.Fit = None,
    prior: fit_request.Prior = None,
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
    plateau: Plateau = None,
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
    """Estimate p_f, c_bg and a from an experiment, with 95 % intervals."""
    request = resumed_request(ctx.params, "infer", RESULT_NAME, lambda flags: fit_request.resolve_fit(flags, _OWN_KEYS))
    if _is_still_water(request):
        given = request.given
        console.note("The table has no flow, and no species is named, so the still-water kinetics are fitted.")
        if "method" in given or "seed" in given:
            console.note("That fit is always by maximum likelihood: --method and --seed have no effect.")
        run_kinetics(
            Path(given["data"]),
            given,
            plateau=given.get("plateau", False),
            against=given.get("against"),
            out=out,
            json=json,
        )
        return
    for key, option in (("plateau", "--plateau"), ("against", "against")):
        if request.given.get(key):
            raise InputError(f"{option} is for a still-water table without --preset or --dataset.")

    method = request.given.get("method", "sbi")
    prepared = fit_request.prepare(request, method)
    for note in prepared.experiment.notes:
        console.note(note)
    for name in (text.partition("=")[0].strip() for text in assignments or ()):
        if name in prepared.arguments["parameters"]:
            console.note(f"{name} is fitted, so the value from --set is not used.")

    from torchsperm.inference import fitting
    from torchsperm.sampling.workers import connected

    with connected(request.execution(scheduler)) as execution:
        folder = resume or new_run_folder(out, "infer")
        if not resume:
            write_record(folder, "infer", prepared.record | {"method": method})
        with checkpoints_in(folder, "infer") as checkpoints:
            with console.progress_bar() as progress:
                execution = dataclasses.replace(execution, progress=progress, checkpoints=checkpoints)
                result = fitting.fit(prepared.experiment, method, execution=execution, **prepared.arguments)
            result.save(folder)

    console.warn(result.warnings)
    if json:
        if result.caption:
            console.note(result.caption)
        console.print_json(result.as_dict() | {"caption": result.caption, "run_folder": str(folder)})
    else:
        _print_result(result)
        console.note(f"Results are in {folder}")


def _is_still_water(request: Request) -> bool:
    """Whether this is a table without flow and without a species, which needs no simulator."""
    from torchsperm.tables import read_table

    given = request.given
    if "dataset" in given or "preset" in given or "data" not in given:
        return False
    if {"shear_rate", "dissipation"} & set(read_table(Path(given["data"]), table.table_options(given)).rows):
        return False
    for key in given:
        if key not in _STILL_WATER_KEYS:
            raise InputError(f"{key} is a setting of the simulator's fit, which needs --preset or --dataset.")
    return True


def _print_result(result: "Result") -> None:
    from torchsperm.io.safe_text import for_terminal

    print(f"{for_terminal(result.name)}. {_METHOD_LINES[result.method]}.")
    if result.caption:
        print(result.caption)
    rows = [
        (f"{row.parameter} ({row.unit})" if row.unit else row.parameter, str(estimate), row.prior)
        for row, estimate in zip(
            result.summary().itertuples(), (result.parameters | result.nuisance).values(), strict=True
        )
    ]
    console.print_table(("parameter", "estimate", "prior's range" if result.method == "gradient" else "prior"), rows)
    surface = result.diagnostics["surface"]
    error = f"{surface['nodes']} node(s), typically {100 * surface['median_rel_error']:.1f} % each"
    print(f"The intervals include the Monte Carlo error of the response surface ({error}).")
    if runs := surface["checks"]:
        print(f"It agrees with {runs - surface['checks_failed']} of {runs} direct runs between its nodes.")
    checks = ", ".join(f"{name} {check.p_value:.3f} ± {check.se:.3f}" for name, check in result.checks.items())
    print(f"Posterior predictive p-values (below 0.01 is a misfit): {checks}.")
