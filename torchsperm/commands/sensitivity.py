"""`torchsperm sensitivity`"""

from typing import Any

from torchsperm.commands.shared import console, options
from torchsperm.commands.shared.request import resolve
from torchsperm.commands.shared.runs import new_run
from torchsperm.errors import InputError
from torchsperm.io.safe_text import write_csv

_DEFAULT_SHEAR: dict[str, list[float]] = {"abalone": [0, 1], "arbacia": [0.1], "purpuratus": [0, 10]}


@options.takes(
    options.SPECIES,
    options.STRENGTH,
    options.MODEL,
    options.COMPUTING,
    options.FILES,
    wrt=options.option(str, "Any parameters. Default: c_bg,shear_rate,speed,gain,release_rate,p_f.", "NAME,NAME"),
    method=options.option(str, "Default: auto.", "auto|finite-difference|autograd"),
    check=options.switch("--check/--no-check", "Give rows by both estimators."),
    rel_error=options.option(float, "The error to aim at for each derivative. Default 0.1."),
    max_rounds=options.option(int, "The cap on rounds of sampling. Default 8."),
)
def sensitivity(flags: options.Flags) -> None:
    """Differentiate the encounter and fertilization probabilities through the simulator. Default preset: abalone."""
    request = resolve(flags, "abalone", ("wrt", "method", "check", "max_rounds"))
    sampling, default = request.sampling(rel_error=0.1), _DEFAULT_SHEAR[request.preset]
    if sampling.cells or sampling.max_cells:
        raise InputError("Derivatives are sampled in rounds: set rel_error and max_rounds instead of cells.")
    scenarios = [request.scenario.replace(shear_rate=rate) for rate in request.shear_rates(default)]

    import pandas as pd

    from torchsperm.gradients import sensitivity as derivatives
    from torchsperm.plotting.sensitivity import plot_sensitivity
    from torchsperm.plotting.style import save_figure

    wanted = request.given.get("wrt", derivatives.usual_parameters(request.scenario))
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
    record = request.record(**request.flow_strengths(default), **settings, wrt=names)
    with new_run(flags, request, "sensitivity", lambda _: record) as run:
        found = [
            derivatives.sensitivity(
                scenario, names, method=method, execution=run.execution, fixed_dissipation=is_turbulent, **settings
            )
            for scenario in scenarios
            for method in methods
        ]
        rows = [row for result in found for row in result.rows]
        write_csv(run.folder / "sensitivity.csv", pd.DataFrame(rows))
        figure = plot_sensitivity(rows, f"Simulated sensitivities: {request.preset}")
        save_figure(figure, run.folder / "sensitivity.png")

    warnings = list(dict.fromkeys(warning for result in found for warning in result.warnings))
    header = ("shear (1/s)", "θ", "method", "P", "dP/dθ", "dP/d ln θ", "d ln P/d ln θ", "dP_fert/dθ", "")
    run.report(flags, {"results": rows, "warnings": warnings}, lambda: console.print_table(header, map(_printed, rows)))


def _printed(row: dict[str, Any]) -> list[str]:
    numbers = [
        "–" if row[key] is None else f"{row[key]:.3g} ± {row[f'{key}_se']:.2g}"
        for key in ("p_encounter", "gradient", "gradient_by_log", "elasticity", "fertilization_gradient")
    ]
    return [f"{row['shear_rate']:g}", row["parameter"], row["method"], *numbers, "too noisy" if row["noisy"] else ""]
