"""`torchsperm trajectories`"""

from typing import Annotated

import typer

from torchsperm.commands.shared import console, options
from torchsperm.commands.shared.request import resolve
from torchsperm.errors import InputError
from torchsperm.io.files import new_run_folder
from torchsperm.io.record import write_record

_FIGURE_1_SHEAR = 0.17
_PATHS = 12


def trajectories(
    ctx: typer.Context,
    preset: options.Preset = None,
    config: options.Config = None,
    assignments: options.Set = None,
    shear: Annotated[str | None, typer.Option(help=f"One shear rate in 1/s. Default {_FIGURE_1_SHEAR}.")] = None,
    dissipation: Annotated[str | None, typer.Option(help="One dissipation rate in m²/s³, instead of --shear.")] = None,
    cells: Annotated[int | None, typer.Option(help=f"How many paths to draw. Default {_PATHS}.")] = None,
    chemotaxis: options.Chemotaxis = None,
    corotation: options.Corotation = None,
    field: options.Field = None,
    evolving_field: options.EvolvingField = None,
    flow: options.Flow = None,
    scheme: options.Scheme = None,
    swimmer: options.Swimmer = None,
    seed: options.Seed = None,
    device: options.Device = None,
    out: options.Out = None,
    json: options.Json = False,
) -> None:
    """Draw example paths over the plume, and save both as netCDF."""
    request = resolve(ctx.params)
    rates, sampling = request.shear_rates([_FIGURE_1_SHEAR]), request.sampling(cells=_PATHS)
    if len(rates) != 1:
        raise InputError(f"Paths are drawn at one shear rate, not at {len(rates)}. Give one with --shear.")
    scenario, count = request.scenario.replace(shear_rate=rates[0]), sampling.cells or _PATHS

    from torchsperm.model.validity import check_scenario
    from torchsperm.plotting.style import save_figure
    from torchsperm.sampling.workers import connected
    from torchsperm.studies import trajectories as paths

    check_scenario(scenario)
    paths.check_count(count)
    with connected(request.execution()) as execution:
        folder = new_run_folder(out, "trajectories")
        write_record(
            folder, "trajectories", request.record(**request.flow_strengths(rates), cells=count, rel_error=None)
        )
        result = paths.trajectories(scenario, count, seed=sampling.seed, execution=execution)
    result.save(folder / "trajectories.nc")
    save_figure(result.plot(), folder / "trajectories.png")

    console.warn(result.warnings)
    hits = int(result.hit.sum())
    if json:
        console.print_json({"paths": count, "hits": hits, "warnings": list(result.warnings), "run_folder": str(folder)})
    else:
        print(f"{hits} of these {count} paths reach the egg. They are picked to show hits; `forward` gives the odds.")
    console.note(f"Results are in {folder}")
