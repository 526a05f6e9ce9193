"""`torchsperm forward`"""

import dataclasses
from typing import TYPE_CHECKING, Annotated, Any

import typer

from torchsperm.commands.shared import console, options
from torchsperm.commands.shared.request import Request, resolve, split_assignment
from torchsperm.commands.shared.resume import checkpoints_in, resumed_request
from torchsperm.errors import InputError
from torchsperm.io.files import new_run_folder
from torchsperm.io.record import write_record
from torchsperm.io.safe_text import write_csv
from torchsperm.model.parameters import PARAMETERS
from torchsperm.model.scenario import NUMERICAL_SETTINGS, SWITCHES

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from torchsperm.studies.sweep import ForwardResult

_RESULTS = "results.csv"
_SWITCH_WORDS = {"true": True, "on": True, "false": False, "off": False}


def forward(
    ctx: typer.Context,
    preset: options.Preset = None,
    config: options.Config = None,
    assignments: options.Set = None,
    shear: options.Shear = None,
    dissipation: options.Dissipation = None,
    sweep: Annotated[
        list[str] | None, typer.Option(metavar="NAME=A,B,C", help="Also vary this parameter or switch. Repeatable.")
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
    estimator: Annotated[
        str | None, typer.Option(metavar="auto|direct|renewal|flux", help="How paths are sampled.")
    ] = None,
    theory: Annotated[bool | None, typer.Option("--theory/--no-theory", help="Draw the theory over the plot.")] = None,
    seed: options.Seed = None,
    device: options.Device = None,
    scheduler: options.Scheduler = None,
    resume: options.Resume = None,
    out: options.Out = None,
    json: options.Json = False,
) -> None:
    """Simulate the probability that a sperm meets an egg, against the shear rate."""
    request = resumed_request(
        ctx.params, "forward", _RESULTS, lambda flags: resolve(flags, own_keys=("sweep", "theory"))
    )
    sampling, swept, strengths = request.sampling(), _swept_values(request), request.flow_strengths()
    if swept and request.given.get("theory"):
        raise InputError("--theory draws one curve, so it cannot be combined with --sweep.")

    from torchsperm.plotting.style import save_figure
    from torchsperm.sampling.simulate import check_request
    from torchsperm.sampling.workers import connected
    from torchsperm.studies.sweep import conditions, run_conditions

    listed = conditions(request.scenario, sweep=swept, **strengths)
    check_request([scenario for _, scenario in listed], sampling)
    predicted = _predict(request) if request.given.get("theory") else None
    with connected(request.execution(scheduler)) as execution:
        folder = resume or new_run_folder(out, "forward")
        if not resume:
            write_record(folder, "forward", request.record(**strengths, **sampling.precision))
        with checkpoints_in(folder, "forward") as checkpoints:
            with console.progress_bar() as progress:
                execution = dataclasses.replace(execution, progress=progress, checkpoints=checkpoints)
                result = run_conditions(listed, sampling, execution)
            figure = result.plot(f"Simulated encounters: {request.preset}")
            if predicted is not None:
                _draw_theory(figure, request, predicted)
            save_figure(figure, folder / "encounter.png")
            write_csv(folder / "hit_times.csv", result.hit_times)
            write_csv(folder / _RESULTS, result.table)

    warnings = [*result.warnings, *(predicted.warnings if predicted is not None else ())]
    console.warn(warnings)
    if json:
        console.print_json({"results": result.rows, "warnings": warnings, "run_folder": str(folder)})
    else:
        _print_results(result)
    console.note(f"Results are in {folder}")


def _swept_values(request: Request) -> dict[str, list[Any]]:
    """From `--sweep NAME=A,B`, or from a config file's list of those or its [sweep] section."""
    given = request.given.get("sweep", [])
    if isinstance(given, dict):
        return given
    swept: dict[str, list[Any]] = {}
    for text in given if isinstance(given, list | tuple) else [given]:
        name, values = split_assignment(str(text), "--sweep")
        if name in swept:
            raise InputError(f"{name} is swept twice. List all its values in one --sweep.")
        swept[name] = [_typed(name, word.strip()) for word in values.split(",")]
    return swept


def _typed(name: str, word: str) -> Any:
    """Words that do not fit stay text, and the scenario then says what is wrong with them."""
    if name in SWITCHES:
        return _SWITCH_WORDS.get(word.lower(), word)
    try:
        return float(word) if name in NUMERICAL_SETTINGS else word
    except ValueError:
        return word


def _predict(request: Request) -> Any:
    from torchsperm.theory import encounter_theory

    return encounter_theory(request.scenario, sorted(set(request.shear_rates())))


def _draw_theory(figure: "Figure", request: Request, predicted: Any) -> None:
    from torchsperm.plotting.style import RED

    axes = figure.axes[0]
    strengths = sorted(set(request.dissipation)) if request.dissipation else predicted.shear_rates
    axes.plot(strengths, predicted.p_encounter, "--", color=RED, label="theory")
    axes.set_ylim(0, max(axes.get_ylim()[1], 1.05 * max(predicted.p_encounter)))
    axes.legend(frameon=False)


def _print_results(result: "ForwardResult") -> None:
    units = {name: parameter.unit for name, parameter in PARAMETERS.items()} | {"dissipation": "m²/s³"}
    header = [f"{key} ({units[key]})" if units.get(key) else key for key in result.labels[0]]
    rows = []
    for label, e in zip(result.labels, result.encounters, strict=True):
        fertilized = "–" if e.p_fertilization is None else f"{e.p_fertilization:.3g} ± {e.p_fertilization_se:.2g}"
        values = [f"{value:.4g}" if isinstance(value, float) else str(value) for value in label.values()]
        rows.append([*values, f"{e.p:.3g} ± {e.se:.2g}", f"{e.low:.3g} to {e.high:.3g}", fertilized, str(e.hits)])
    console.print_table([*header, "P(encounter) ± SE", "95 % interval", "P(fertilization) ± SE", "hits"], rows)
    if result.encounters[0].p_fertilization is None:
        console.note("For the fertilization probability, give --set sperm_density=… and --set p_f=….")
