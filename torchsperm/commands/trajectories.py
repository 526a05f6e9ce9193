"""`torchsperm trajectories`"""

from torchsperm.commands.shared import options
from torchsperm.commands.shared.request import resolve
from torchsperm.commands.shared.runs import new_run
from torchsperm.errors import InputError, unknown_name

_FIGURE_1_SHEAR = 0.17
_PATHS = 12


@options.takes(
    options.SPECIES,
    options.STRENGTH,
    {name: one for name, one in options.MODEL.items() if name != "reentry"},
    options.only(options.COMPUTING, "seed", "device"),
    options.FILES,
    shear=options.option(str, f"One shear rate in 1/s. Default {_FIGURE_1_SHEAR}."),
    cells=options.option(int, f"How many paths to draw. Default {_PATHS}."),
    animation=options.option(str, "Also write an animation, as a GIF or as a page that works offline.", "gif|html"),
)
def trajectories(flags: options.Flags) -> None:
    """Draw example paths over the plume, and save both as netCDF."""
    request = resolve(flags, own_keys=("animation",))
    rates, sampling = request.shear_rates([_FIGURE_1_SHEAR]), request.sampling(cells=_PATHS)
    if len(rates) != 1:
        raise InputError(f"Paths are drawn at one shear rate, not at {len(rates)}. Give one with --shear.")
    scenario, count = request.scenario.replace(shear_rate=rates[0]), sampling.cells or _PATHS

    from torchsperm.io.film import FILM_FORMATS
    from torchsperm.model.validity import check_scenario
    from torchsperm.plotting.style import save_figure
    from torchsperm.studies import trajectories as paths

    animation = request.given.get("animation")
    if animation not in (None, *FILM_FORMATS):
        raise unknown_name("animation format", animation, FILM_FORMATS)
    check_scenario(scenario)
    paths.check_count(count)
    record = request.record(**request.flow_strengths(rates), cells=count, rel_error=None)
    with new_run(flags, request, "trajectories", lambda _: record) as run:
        result = paths.trajectories(scenario, count, seed=sampling.seed, execution=run.execution)
        result.save(run.folder / "trajectories.nc")
        save_figure(result.plot(), run.folder / "trajectories.png")
        if animation:
            result.animate(run.folder / f"trajectories.{animation}")

    hits = int(result.hit.sum())
    text = f"{hits} of these {count} paths reach the egg. They are picked to show hits; `forward` gives the odds."
    run.report(flags, {"paths": count, "hits": hits, "warnings": list(result.warnings)}, lambda: print(text))
