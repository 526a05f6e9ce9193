"""`torchsperm synthesize`"""

import dataclasses
from typing import Annotated, Any

import typer

from torchsperm.commands.shared import console, options
from torchsperm.commands.shared.request import resolve
from torchsperm.inference.observations.datasets import CAPTIONS
from torchsperm.io.files import new_run_folder
from torchsperm.io.record import write_record

_DESIGN = {"control": True, "replicates": 3, "eggs": 100, "overdispersion": 0.01}


def synthesize(
    ctx: typer.Context,
    preset: Annotated[str | None, typer.Option(metavar="NAME", help="Default: abalone.")] = None,
    assignments: options.Set = None,
    config: options.Config = None,
    shear: options.Shear = None,
    dissipation: options.Dissipation = None,
    replicates: Annotated[int | None, typer.Option(help="Rows for each condition. Default 3.")] = None,
    eggs: Annotated[int | None, typer.Option(help="Eggs counted in each row. Default 100.")] = None,
    overdispersion: Annotated[float | None, typer.Option(help="Extra scatter; 0 is binomial. Default 0.01.")] = None,
    control: Annotated[
        bool | None, typer.Option("--control/--no-control", help="Add a series without chemotaxis. Default: yes.")
    ] = None,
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
    seed: options.Seed = None,
    device: options.Device = None,
    scheduler: options.Scheduler = None,
    out: options.Out = None,
    json: options.Json = False,
) -> None:
    """Write a synthetic experiment at chosen parameters, as a table that `infer --data` reads."""
    request = resolve(ctx.params, "abalone", own_keys=_DESIGN)
    flows = {"dissipation": request.dissipation, "shear": None if request.dissipation else request.shear_rates()}
    design: dict[str, Any] = flows | {name: request.given.get(name, default) for name, default in _DESIGN.items()}

    from torchsperm.inference import synthetic
    from torchsperm.inference.model.simulation import SURFACE_SAMPLING
    from torchsperm.io.safe_text import write_csv
    from torchsperm.sampling.workers import connected

    sampling = request.sampling(rel_error=SURFACE_SAMPLING.rel_error)
    synthetic.design_conditions(request.scenario, sampling=sampling, **design)
    with connected(request.execution(scheduler)) as execution, console.progress_bar() as progress:
        folder = new_run_folder(out, "synthesize")
        write_record(folder, "synthesize", request.record(**design, **sampling.precision))
        execution = dataclasses.replace(execution, progress=progress)
        made = synthetic.synthesize(request.scenario, sampling=sampling, execution=execution, **design)
    write_csv(folder / "synthetic.csv", made.table)
    write_csv(folder / "truth.csv", made.truth)

    truth = {name: getattr(request.scenario, name) for name in ("p_f", "c_bg", "a")}
    console.warn(made.warnings)
    if json:
        about = {
            "data_kind": "synthetic",
            "truth": truth,
            "data": str(folder / "synthetic.csv"),
            "run_folder": str(folder),
        }
        console.print_json(about | {"conditions": made.truth.to_dict("records"), "warnings": made.warnings})
        return
    print(f"{CAPTIONS['synthetic']} p_f = {truth['p_f']:g}, c_bg = {truth['c_bg']:g} nM, a = {truth['a']:g}.")
    counts = made.table["fertilized"].to_numpy().reshape(len(made.truth), -1)
    rows = [
        (
            f"{row[0]:g}",
            "yes" if row.chemotaxis else "no",
            f"{row.p_fertilization:.4f} ± {row.p_fertilization_se:.4f}",
            " ".join(map(str, fertilized)),
        )
        for row, fertilized in zip(made.truth.itertuples(index=False), counts, strict=True)
    ]
    flow_label = "dissipation (m²/s³)" if request.dissipation else "shear rate (1/s)"
    console.print_table((flow_label, "chemotaxis", "P_fert", f"fertilized of {design['eggs']}"), rows)
    console.note(f"The table is {folder / 'synthetic.csv'}")
