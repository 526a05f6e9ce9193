"""`torchsperm theory`"""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from torchsperm.commands.shared import console, options
from torchsperm.commands.shared.request import resolve
from torchsperm.commands.shared.runs import recorded_run
from torchsperm.errors import InputError

if TYPE_CHECKING:
    from torchsperm.theory import TheoryCurve

_HEADERS = {
    "dissipation": "dissipation (m²/s³)",
    "shear_rate": "shear_rate (1/s)",
    "p_encounter": "P(encounter)",
    "p_fertilization": "P(fertilization)",
}


@options.takes(
    options.SPECIES,
    options.STRENGTH,
    options.only(options.MODEL, "chemotaxis", "corotation", "field", "swimmer"),
    options.FILES,
    j_out=options.option(float, "Flux of sperm into the plume, 1/(m²·s). Default: ρ_egg·v_h/4."),
)
def theory(flags: options.Flags) -> None:
    """Estimate the encounter probability and the optimal shear rate from theory, without simulating sperm."""
    # The last two keys let the run.toml of a simulation serve as the config file.
    request = resolve(flags, own_keys=("j_out", "sweep", "theory"))
    if request.given.get("sweep"):
        raise InputError("The theory gives one curve, and the config file has a sweep. Remove it, and use --set.")
    flux, rates, strengths = request.given.get("j_out"), request.shear_rates(), request.flow_strengths()

    from torchsperm.theory.encounter import check_theory, encounter_theory

    check_theory(request.scenario, rates, flux)
    with recorded_run(flags, "theory", lambda _: request.record(**strengths)) as run:
        curve = encounter_theory(request.scenario, rates, flux)
        rows = _rows(curve, request.dissipation)
        _write_results(run.folder, curve, rows, f"{request.preset}: {curve.method} theory")
    summary = {"optimal_shear_rate": curve.optimal_shear_rate, "method": curve.method, "j_out": curve.j_out}
    run.report(flags, {"results": rows, **summary, "warnings": curve.warnings}, lambda: _print_results(curve, rows))


def _print_results(curve: "TheoryCurve", rows: list[dict[str, Any]]) -> None:
    shown = [key for key, value in rows[0].items() if value is not None]
    console.print_table([_HEADERS[key] for key in shown], ([f"{row[key]:.3g}" for key in shown] for row in rows))
    optimum = f"{curve.optimal_shear_rate:.2g}/s" if curve.optimal_shear_rate else "0 (flow does not help)"
    print(f"Optimal shear rate: {optimum}\nTheory: {curve.method}, because {curve.reason}.")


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
    from torchsperm.plotting.style import save_figure
    from torchsperm.plotting.theory import plot_theory

    table = pd.DataFrame(rows)
    write_csv(folder / "results.csv", table.assign(method=curve.method))
    along = "dissipation" if "dissipation" in table else "shear_rate"
    x, p = (table.sort_values(along)[name].tolist() for name in (along, "p_encounter"))
    save_figure(plot_theory(along, x, p, curve.optimal_shear_rate, title), folder / "theory.png")
