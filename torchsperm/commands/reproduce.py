"""`torchsperm reproduce`"""

import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from torchsperm.commands.shared import console, options
from torchsperm.commands.shared import table_options as table
from torchsperm.commands.shared.request import Request, resolve, split_assignment
from torchsperm.commands.shared.resume import checkpoints_in, resumed_request
from torchsperm.errors import InputError
from torchsperm.io.files import new_run_folder
from torchsperm.io.kept_tables import keep_copy
from torchsperm.io.record import write_record
from torchsperm.reproduce.catalogue import FIGURES, MEASURED_AGAINST, check_figure, reproduce_figure
from torchsperm.sampling.settings import Execution

if TYPE_CHECKING:
    from torchsperm.reproduce.job import Fitter
    from torchsperm.tables import Table

_OWN_KEYS = ("figures", "quick", "fits", "points", *table.TABLE_KEYS)

Figures = Annotated[list[str] | None, typer.Argument(metavar="[FIGURE]...", help="Default: all. See --list.")]
Quick = Annotated[bool | None, typer.Option("--quick/--full", help="Sample to 2.5 times the error. Default: full.")]
Fits = Annotated[bool | None, typer.Option("--fits/--no-fits", help="Also fit p_f, c_bg and a. Default: yes.")]
Points = Annotated[
    list[str] | None,
    typer.Option(metavar="FIGURE=FILE", help="Your measurements for abalone, kinetics or purpuratus. Repeatable."),
]


def reproduce(
    ctx: typer.Context,
    figures: Figures = None,
    quick: Quick = None,
    fits: Fits = None,
    list_figures: Annotated[bool, typer.Option("--list", help="Show the figures' names, and stop.")] = False,
    points: Points = None,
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
    seed: options.Seed = None,
    device: options.Device = None,
    scheduler: options.Scheduler = None,
    resume: options.Resume = None,
    out: options.Out = None,
    json: options.Json = False,
) -> None:
    """Redraw the paper's figures, and tabulate its numbers beside ours."""
    if list_figures and json:
        return console.print_json({"figures": FIGURES})
    if list_figures:
        return console.print_table(["figure", "shows"], FIGURES.items())

    from torchsperm.reproduce import folder as files

    request = resumed_request(
        ctx.params, "reproduce", files.TABLE_NAME, lambda flags: resolve(flags, own_keys=_OWN_KEYS)
    )
    names = list(dict.fromkeys(request.given.get("figures", FIGURES)))
    for name in names:
        check_figure(name)
    sources = _point_files(request, names)
    measured = {name: _read_points(name, path, request) for name, path in sources.items()}
    settings: dict[str, Any] = {"quick": request.given.get("quick", False), "seed": request.sampling().seed}
    fitting = request.given.get("fits", True)

    from torchsperm.sampling.workers import connected

    with connected(request.execution(scheduler)) as execution:
        folder = resume or new_run_folder(out, "reproduce")
        if not resume:
            copies = [f"{name}={keep_copy(path, folder, f'data/{name}')}" for name, path in sources.items()]
            resolved = {"figures": names, "fits": fitting, "points": copies or None}
            write_record(folder, "reproduce", request.given | settings | resolved)
        with checkpoints_in(folder, "reproduce") as checkpoints:
            with console.progress_bar() as progress:
                for index, name in enumerate(names):
                    if files.is_finished(folder, name):
                        continue
                    report = _share_of(progress, index, len(names), name)
                    report(0.0, "starting")
                    where_to = dataclasses.replace(execution, progress=report, checkpoints=checkpoints)
                    fitter = _fitter(where_to, **settings) if fitting else None
                    result = reproduce_figure(
                        name, points=measured.get(name), fitter=fitter, execution=where_to, **settings
                    )
                    files.save_figure_files(folder, name, result)
            rows, warnings = files.write_table(folder, names, settings["quick"])

    console.warn(warnings)
    if json:
        console.print_json({"findings": rows, "figures": names, "warnings": warnings, "run_folder": str(folder)})
    elif rows:
        columns = ("figure", "quantity", "paper", "ours", "agrees")
        console.print_table(columns, ([row[key].split(":")[0] for key in columns] for row in rows))
    console.note(f"The figures are in {folder}. {files.TABLE_NAME} there has the table, with explanations.")


def _share_of(
    progress: Callable[[float, str], None], index: int, count: int, name: str
) -> Callable[[float, str], None]:
    return lambda fraction, text: progress((index + fraction) / count, f"{name}: {text}")


def _point_files(request: Request, names: list[str]) -> dict[str, Path]:
    sources: dict[str, Path] = {}
    for name, path in (split_assignment(text, "--points") for text in request.given.get("points", ())):
        if name not in MEASURED_AGAINST:
            raise InputError(f"--points is for the figures {', '.join(MEASURED_AGAINST)}, not for {name!r}.")
        if name not in names or name in sources:
            raise InputError(
                f"--points names {name}, which {'has points already' if name in sources else 'is not drawn'}."
            )
        sources[name] = Path(path).expanduser()
    if not sources and (unused := [key for key in table.TABLE_KEYS if key in request.given]):
        raise InputError(f"--{unused[0].replace('_', '-')} says how to read a table, so it needs --points.")
    return sources


def _read_points(name: str, path: Path, request: Request) -> "Table":
    from torchsperm.tables import read_table

    flow = None if name == "kinetics" else MEASURED_AGAINST[name]
    points = read_table(path, table.table_options(request.given, default_x=flow))
    console.warn(points.warnings)
    check_figure(name, points)
    return points


def _fitter(execution: Execution, quick: bool, seed: int) -> "Fitter":
    """Fits by the exact posterior. At full precision they share their cached surfaces with `torchsperm infer`."""

    def fit_experiment(dataset: str, points: "Table | None", corotation: bool) -> dict[str, Any]:
        from torchsperm.inference import Experiment, fit
        from torchsperm.inference.model.simulation import SURFACE_SAMPLING
        from torchsperm.reproduce.findings import Interval
        from torchsperm.reproduce.job import QUICK_ERROR_FACTOR

        error = SURFACE_SAMPLING.rel_error * (QUICK_ERROR_FACTOR if quick else 1)
        sampling = dataclasses.replace(SURFACE_SAMPLING, rel_error=error)
        experiment = Experiment.from_dataset(dataset, points, corotation=corotation)
        result = fit(
            experiment,
            "quadrature",
            parameters=experiment.candidates,
            seed=seed,
            sampling=sampling,
            execution=execution,
        )
        if points:
            console.warn(result.warnings)
        return {
            name: found.note
            if found.estimate is None or found.low is None or found.high is None
            else Interval(found.estimate, found.low, found.high)
            for name, found in result.parameters.items()
        }

    return fit_experiment
