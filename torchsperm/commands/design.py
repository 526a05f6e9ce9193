"""`torchsperm design`"""

import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torchsperm.commands.shared import console, fit_request, options
from torchsperm.commands.shared.request import SCENARIO_KEYS, Request, resolve
from torchsperm.commands.shared.runs import Run, new_run, recorded_run
from torchsperm.errors import InputError, check_whole_number
from torchsperm.io.config import names_a_file
from torchsperm.io.files import write_text
from torchsperm.io.record import recorded_protocol
from torchsperm.io.safe_text import write_csv
from torchsperm.io.shell import command_line
from torchsperm.model.presets import preset_entries
from torchsperm.plotting.report import Page, write_report

if TYPE_CHECKING:
    from torchsperm.inference.results.result import Result

_OF_A_COMPARISON = ("effect", "power", "paired")
_OF_A_DESIGN = ("fit", "control", "surface_seed")
_OWN_KEYS = ("samples", "eggs", "sperm", "prior", "earlier", *_OF_A_DESIGN, *_OF_A_COMPARISON)
_EGGS = 100
_PROTOCOL = "protocol.toml"
_BENCH = options.group(
    "The bench",
    samples=options.option(int, "How many samples you can count.", "N"),
    eggs=options.option(int, f"Eggs counted in each sample. Default {_EGGS}.", "N"),
    shear=options.option(str, "Shear rates in 1/s: a range or a list. Default: the preset's range.", "0..10|0,1,5"),
    dissipation=options.option(str, "Dissipation rates in m²/s³, instead of --shear.", "RANGE|LIST"),
    sperm=options.option(str, "Sperm densities in 1/ml. Default in still water: 10..1e7.", "RANGE|LIST"),
    control=options.switch("--control/--no-control", "Samples without chemotaxis are possible. Default: yes."),
)
_TREATMENT = options.group(
    "A treatment in still water",
    effect=options.option(float, "The treated rate over the control's that you want to detect.", "RATIO"),
    power=options.option(float, "The chance to detect it. Default 0.8."),
    paired=options.switch("--paired/--no-paired", "Each female's eggs get both treatments. Default: yes."),
)


@options.takes(
    _BENCH,
    _TREATMENT,
    options.only(options.FIT_IN_FLOW, "fit", "surface_seed") | options.only(options.FIT, "prior"),
    options.group(
        "Fit", earlier=options.option(Path, "Start from this fit's posterior and protocol.", "DIR", "--from")
    ),
    options.SPECIES,
    options.MODEL,
    options.PRECISION,
    options.COMPUTING,
    options.FILES,
)
def design(flags: options.Flags) -> None:
    """Plan an experiment, and write its bench sheet. Without a species it is for still water."""
    inherited = recorded_protocol(Path(flags["earlier"]), SCENARIO_KEYS) if flags["earlier"] else {}
    inherited = {} if flags["preset"] not in (None, inherited.get("preset")) else inherited
    request = resolve(flags, own_keys=_OWN_KEYS, inherited=inherited)
    given = request.given
    if "preset" not in given and (idle := [key for key in given if key in SCENARIO_KEYS]):
        raise InputError(f"{idle[0]} is a setting of the simulator, which needs --preset.")
    if "effect" in given:
        if idle := [key for key in (*_OF_A_DESIGN, "preset", "shear", "dissipation") if key in given]:
            raise InputError(f"--effect plans a comparison in still water, which takes no {idle[0]}.")
        return _compare(flags, request)
    if idle := [key for key in _OF_A_COMPARISON if key in given]:
        raise InputError(f"--{idle[0]} is for a comparison of treatments. Give its --effect.")
    if "samples" not in given:
        raise InputError("Say how many samples you can count with --samples N, or what to detect with --effect RATIO.")
    return _choose_conditions(flags, request)


def _earlier(given: Mapping[str, Any]) -> "Result | None":
    from torchsperm.inference.results.result import load_result

    return load_result(given["earlier"]) if "earlier" in given else None


def _record(request: Request, **resolved: Any) -> dict[str, Any]:
    earlier = {"earlier": str(Path(request.given["earlier"]).resolve())} if "earlier" in request.given else {}
    return (request.record() if "preset" in request.given else {"seed": 0} | request.given) | resolved | earlier


def _choose_conditions(flags: options.Flags, request: Request) -> None:
    from torchsperm.commands.pages.design import design_page
    from torchsperm.commands.pages.simulation import model_sentences
    from torchsperm.inference.model.simulation import SURFACE_SAMPLING
    from torchsperm.inference.planning import bench, conditions
    from torchsperm.plotting.style import save_figure

    given, sampling = request.given, request.sampling(rel_error=SURFACE_SAMPLING.rel_error)
    scenario, eggs = request.scenario if "preset" in given else None, given.get("eggs", _EGGS)
    allowed = {key: given[key] for key in ("shear", "dissipation", "sperm", "control") if key in given}
    names, earlier = fit_request.listed_names(given["fit"]) if "fit" in given else None, _earlier(given)
    if scenario is not None and not allowed.keys() & {"shear", "dissipation"}:
        highest = max(preset_entries()[request.preset]["shear"])
        if "a" in (names or (earlier.parameters if earlier else ())):  # only a dissipation rate can tell it
            allowed["dissipation"] = f"0..{(highest / scenario.a) ** 2 * scenario.viscosity:.1g}"
        else:
            allowed["shear"] = f"0..{highest}"
    check_whole_number("samples", given["samples"], 2, bench.MOST_SAMPLES)
    question = conditions.pose(
        scenario,
        parameters=names,
        priors=fit_request.named_priors(given.get("prior", ())),
        earlier=earlier,
        eggs=eggs,
        sampling=dataclasses.replace(sampling, seed=given.get("surface_seed", 0)),
        **allowed,
    )
    with new_run(flags, request, "design", lambda _: _record(request, **allowed, eggs=eggs, fit=question.names)) as run:
        planned = conditions.answer(question, given["samples"], eggs, sampling.seed, run.execution)
        write_csv(run.folder / "design.csv", planned.conditions)
        write_csv(run.folder / "bench_sheet.csv", planned.sheet)
        save_figure(planned.plot(), run.folder / "design.png", with_pdf=True)
        fitting = ["kinetics", "--plateau"]
        if scenario is not None:
            fitting = ["infer", "--config", str(run.folder / _PROTOCOL)]
            _write_protocol(run.folder, request, question.names)
        model = model_sentences([scenario], request.preset) if scenario else []
        page = design_page(planned, model, run.folder, _command(fitting, run))
        write_report(page, run.folder)

    rows = planned.conditions if scenario else planned.conditions.assign(shear_rate=0.0, chemotaxis=None)
    summary: dict[str, Any] = {
        "design": rows.to_dict("records"),
        "baseline_design": planned.baseline.to_dict("records"),
    }
    for prefix, found in (("", planned.information), ("baseline_", planned.baseline_information)):
        parts = ("", "_se", "_lower", "_upper", "_upper_se")
        values = (found.lower, found.lower_se, found.lower, found.upper, found.upper_se)
        summary |= {f"{prefix}information_gain{part}": value for part, value in zip(parts, values, strict=True)}
    summary |= dict(zip(("advantage", "advantage_se"), planned.advantage, strict=True))
    summary |= {
        "expected_intervals": planned.expected_intervals,
        "priors": planned.priors,
        "warnings": planned.warnings,
    }
    _report(flags, run, page, summary)


def _compare(flags: options.Flags, request: Request) -> None:
    from torchsperm.commands.pages.design import comparison_page
    from torchsperm.inference.planning.power import plan_comparison
    from torchsperm.plotting.style import save_figure

    given = request.given
    chosen = {key: given[key] for key in (*_OF_A_COMPARISON, "samples", "sperm", "eggs", "seed") if key in given}
    plan = plan_comparison(**chosen, priors=fit_request.named_priors(given.get("prior", ())), earlier=_earlier(given))
    with recorded_run(flags, "design", lambda _: _record(request)) as run:
        write_csv(run.folder / "power.csv", plan.table)
        write_csv(run.folder / "bench_sheet.csv", plan.sheet)
        save_figure(plan.plot(), run.folder / "design.png", with_pdf=True)
        fitting = ["kinetics", "--by", "treatment", "--batch", "female"]
        page = comparison_page(plan, run.folder, _command(fitting, run))
        write_report(page, run.folder)

    rows = plan.sheet.groupby(["treatment", "sperm_density"]).size().rename("replicates").reset_index()
    summary: dict[str, Any] = {"design": rows.assign(shear_rate=0.0, chemotaxis=None).to_dict("records")}
    summary |= {
        key: getattr(plan, key) for key in ("effect", "paired", "females", "power", "power_se", "priors", "warnings")
    }
    summary |= {"samples": len(plan.sheet), "power_table": plan.table.to_dict("records")}
    _report(flags, run, page, summary)


def _write_protocol(folder: Path, request: Request, names: list[str]) -> None:
    """The settings with which `infer` reads the filled sheet."""
    import tomli_w

    settings = {
        key: value for key, value in request.record().items() if key in ("preset", *SCENARIO_KEYS) and value is not None
    }
    if names_a_file(settings["flow"]):
        settings["flow"] = f"flow/{Path(settings['flow']).name}"
    write_text(folder / _PROTOCOL, tomli_w.dumps(settings | {"fit": names}))


def _command(fitting: list[str], run: Run) -> str:
    return command_line(["torchsperm", *fitting, "--data", run.folder / "bench_sheet.csv"])


def _report(flags: options.Flags, run: Run, page: Page, summary: dict[str, Any]) -> None:
    def print_text() -> None:
        console.print_table(page.tables[0].header, page.tables[0].rows)
        print("", *page.answer, sep="\n")

    run.report(flags, summary | {"bench_sheet": str(run.folder / "bench_sheet.csv")}, print_text)
