"""`torchsperm forward`"""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from torchsperm.commands.pages.forward import forward_page, results_grid
from torchsperm.commands.shared import console, options
from torchsperm.commands.shared.request import Request, resolve, split_assignment
from torchsperm.commands.shared.resume import resumed_request
from torchsperm.commands.shared.runs import resumable_run
from torchsperm.errors import InputError
from torchsperm.io.safe_text import write_csv
from torchsperm.model.scenario import NUMERICAL_SETTINGS, SWITCHES
from torchsperm.plotting.report import write_report

if TYPE_CHECKING:
    from torchsperm.studies.sweep import ForwardResult
    from torchsperm.theory import TheoryCurve

_RESULTS = "results.csv"
_FIGURE = "encounter.png"
_SWITCH_WORDS = {"true": True, "on": True, "false": False, "off": False}


@options.takes(
    options.SPECIES,
    options.STRENGTH,
    options.MODEL,
    options.PRECISION,
    options.COMPUTING,
    options.RESUME,
    options.FILES,
    sweep=options.option(list[str], "Also vary this parameter or switch. Repeatable.", "NAME=A,B,C"),
    estimator=options.option(str, "How paths are sampled.", "auto|direct|renewal|flux"),
    theory=options.switch("--theory/--no-theory", "Draw the theory over the plot."),
)
def forward(flags: options.Flags) -> None:
    """Simulate the probability that a sperm meets an egg, against the shear rate."""
    request = resumed_request(flags, "forward", _RESULTS, lambda flags: resolve(flags, own_keys=("sweep", "theory")))
    sampling = request.sampling()
    swept = _swept_values(request)
    strengths = request.flow_strengths()
    if swept and request.given.get("theory"):
        raise InputError("--theory draws one curve, so it cannot be combined with --sweep.")

    from torchsperm.sampling.simulate import check_request
    from torchsperm.studies.sweep import conditions, run_conditions

    listed = conditions(request.scenario, sweep=swept, **strengths)
    check_request([scenario for _, scenario in listed], sampling)
    predicted = _predict(request) if request.given.get("theory") else None
    settings = strengths | sampling.precision
    with resumable_run(flags, request, "forward", lambda _: request.record(**settings)) as run:
        result = run_conditions(listed, sampling, run.execution)
        warnings = list(result.warnings)
        if predicted is not None:
            warnings += predicted.warnings
        _write_figure(run.folder / _FIGURE, result, request, predicted)
        write_csv(run.folder / "hit_times.csv", result.hit_times)
        write_report(forward_page(result, request, warnings, run.folder / _FIGURE), run.folder)
        write_csv(run.folder / _RESULTS, result.table)  # last: it marks the end

    run.report(flags, {"results": result.rows, "warnings": warnings}, lambda: _print_results(result))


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


def _predict(request: Request) -> "TheoryCurve":
    from torchsperm.theory import encounter_theory

    return encounter_theory(request.scenario, sorted(set(request.shear_rates())))


def _write_figure(path: Path, result: "ForwardResult", request: Request, predicted: "TheoryCurve | None") -> None:
    from torchsperm.plotting.style import save_figure
    from torchsperm.plotting.theory import add_theory

    figure = result.plot(f"Simulated encounters: {request.preset}")
    if predicted is not None:
        strengths = sorted(set(request.dissipation or predicted.shear_rates))
        add_theory(figure, strengths, list(predicted.p_encounter))
    save_figure(figure, path, with_pdf=True)


def _print_results(result: "ForwardResult") -> None:
    grid = results_grid(result)
    console.print_table(grid.header, grid.rows)
    if result.encounters[0].p_fertilization is None:
        console.note("For the fertilization probability, give --set sperm_density=… and --set p_f=….")
