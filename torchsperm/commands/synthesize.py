"""`torchsperm synthesize`"""

from typing import Any

from torchsperm.commands.shared import console, options
from torchsperm.commands.shared.request import resolve
from torchsperm.commands.shared.runs import new_run
from torchsperm.inference.observations.datasets import CAPTIONS

_DESIGN = {"control": True, "replicates": 3, "eggs": 100, "overdispersion": 0.01}


@options.takes(
    options.SPECIES,
    options.STRENGTH,
    options.MODEL,
    options.PRECISION,
    options.COMPUTING,
    options.FILES,
    replicates=options.option(int, "Rows for each condition. Default 3."),
    eggs=options.option(int, "Eggs counted in each row. Default 100."),
    overdispersion=options.option(float, "Extra scatter; 0 is binomial. Default 0.01."),
    control=options.switch("--control/--no-control", "Add a series without chemotaxis. Default: yes."),
)
def synthesize(flags: options.Flags) -> None:
    """Write a synthetic experiment as synthetic.csv, for `infer --data`. Default preset: abalone."""
    request = resolve(flags, "abalone", own_keys=_DESIGN)
    flows = {"dissipation": request.dissipation, "shear": None if request.dissipation else request.shear_rates()}
    design: dict[str, Any] = flows | {name: request.given.get(name, default) for name, default in _DESIGN.items()}

    from torchsperm.inference import synthetic
    from torchsperm.inference.model.simulation import SURFACE_SAMPLING
    from torchsperm.io.safe_text import write_csv

    sampling = request.sampling(rel_error=SURFACE_SAMPLING.rel_error)
    synthetic.design_conditions(request.scenario, sampling=sampling, **design)
    with new_run(flags, request, "synthesize", lambda _: request.record(**design, **sampling.precision)) as run:
        made = synthetic.synthesize(request.scenario, sampling=sampling, execution=run.execution, **design)
        write_csv(run.folder / "synthetic.csv", made.table)
        write_csv(run.folder / "truth.csv", made.truth)

    truth = {name: getattr(request.scenario, name) for name in ("p_f", "c_bg", "a")}
    about: dict[str, Any] = {"data_kind": "synthetic", "truth": truth, "data": str(run.folder / "synthetic.csv")}
    about |= {"conditions": made.truth.to_dict("records"), "warnings": made.warnings}
    run.report(flags, about, lambda: _print_counts(made, truth, design))


def _print_counts(made: Any, truth: dict[str, float], design: dict[str, Any]) -> None:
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
    flow_label = "dissipation (m²/s³)" if design["dissipation"] else "shear rate (1/s)"
    console.print_table((flow_label, "chemotaxis", "P_fert", f"fertilized of {design['eggs']}"), rows)
