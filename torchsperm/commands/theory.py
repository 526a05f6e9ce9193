"""`torchsperm theory`"""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from torchsperm.commands.shared import console, options
from torchsperm.commands.shared.request import resolve
from torchsperm.errors import InputError
from torchsperm.io.files import new_run_folder
from torchsperm.io.record import write_record
from torchsperm.model.parameters import DISSIPATION, PARAMETERS

if TYPE_CHECKING:
    from torchsperm.theory import TheoryCurve

_HEADERS = {
    "dissipation": "dissipation (m²/s³)",
    "shear_rate": "shear_rate (1/s)",
    "p_encounter": "P(encounter)",
    "p_fertilization": "P(fertilization)",
}

Flux = Annotated[float | None, typer.Option(help="Flux of sperm into the plume, 1/(m²·s). Default: ρ_egg·v_h/4.")]


def theory(
    ctx: typer.Context,
    preset: options.Preset = None,
    config: options.Config = None,
    assignments: options.Set = None,
    shear: options.Shear = None,
    dissipation: options.Dissipation = None,
    chemotaxis: options.Chemotaxis = None,
    corotation: options.Corotation = None,
    field: options.Field = None,
    swimmer: options.Swimmer = None,
    j_out: Flux = None,
    out: options.Out = None,
    json: options.Json = False,
) -> None:
    """Estimate the encounter probability and the optimal shear rate from theory, without simulating sperm."""
    # The last two keys let the run.toml of a simulation serve as the config file.
    request = resolve(ctx.params, own_keys=("j_out", "sweep", "theory"))
    if request.given.get("sweep"):
        raise InputError("The theory gives one curve, and the config file has a sweep. Remove it, and use --set.")
    flux, rates, strengths = request.given.get("j_out"), request.shear_rates(), request.flow_strengths()

    from torchsperm.theory.encounter import check_theory, encounter_theory

    check_theory(request.scenario, rates, flux)
    folder = new_run_folder(out, "theory")
    write_record(folder, "theory", request.record(**strengths))
    curve = encounter_theory(request.scenario, rates, flux)
    rows = _rows(curve, request.dissipation)
    _write_results(folder, curve, rows, f"{request.preset}: {curve.method} theory")

    console.warn(curve.warnings)
    if json:
        summary = {"optimal_shear_rate": curve.optimal_shear_rate, "method": curve.method, "j_out": curve.j_out}
        console.print_json({"results": rows, **summary, "warnings": curve.warnings, "run_folder": str(folder)})
    else:
        shown = [key for key, value in rows[0].items() if value is not None]
        console.print_table([_HEADERS[key] for key in shown], ([f"{row[key]:.3g}" for key in shown] for row in rows))
        optimum = f"{curve.optimal_shear_rate:.2g}/s" if curve.optimal_shear_rate else "0 (flow does not help)"
        print(f"Optimal shear rate: {optimum}\nTheory: {curve.method}, because {curve.reason}.")
    console.note(f"Results are in {folder}")


def _rows(curve: "TheoryCurve", dissipation: list[float] | None) -> list[dict[str, Any]]:
    fertilized = curve.p_fertilization
    return [
        ({"dissipation": dissipation[index]} if dissipation else {})
        | {
            "shear_rate": float(rate),
            "p_encounter": float(curve.p_encounter[index]),
            "p_fertilization": None if fertilized is None else float(fertilized[index]),
        }
        for index, rate in enumerate(curve.shear_rates)
    ]


def _write_results(folder: Path, curve: "TheoryCurve", rows: list[dict[str, Any]], title: str) -> None:
    import pandas as pd

    from torchsperm.io.safe_text import write_csv
    from torchsperm.plotting.style import GREY, RED, new_figure, parameter_axis, save_figure

    table = pd.DataFrame(rows)
    write_csv(folder / "results.csv", table.assign(method=curve.method))
    along = "dissipation" if "dissipation" in table else "shear_rate"
    table = table.sort_values(along)
    figure, axes = new_figure()
    axes.plot(table[along], table["p_encounter"], "o-", color=RED, label="theory")
    if along == "shear_rate" and table[along].min() < curve.optimal_shear_rate < table[along].max():
        axes.axvline(curve.optimal_shear_rate, color=GREY, ls=":", label=f"optimum, {curve.optimal_shear_rate:.2g}/s")
        axes.legend(frameon=False)
    parameter_axis(axes, table[along], PARAMETERS.get(along, DISSIPATION).label)
    axes.set(ylabel="encounter probability P", ylim=(0, None), title=title)
    save_figure(figure, folder / "theory.png")
