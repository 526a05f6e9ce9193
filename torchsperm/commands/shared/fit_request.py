"""What the fitting commands share: their options, and the way from those to a checked problem."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from torchsperm.commands.shared import console
from torchsperm.commands.shared.request import Request, resolve, split_assignment
from torchsperm.commands.shared.rerun import command_with
from torchsperm.commands.shared.table_options import TABLE_KEYS, table_options
from torchsperm.errors import InputError
from torchsperm.inference.model.terms import COLUMN_TERMS, CURVE_TERMS, Terms
from torchsperm.inference.observations.datasets import dataset_entry
from torchsperm.io.kept_tables import keep_copy
from torchsperm.io.record import write_record

if TYPE_CHECKING:
    from torchsperm.inference.observations.experiment import Experiment
    from torchsperm.inference.results.result import Result
    from torchsperm.sampling.settings import Execution
    from torchsperm.tables import Table

Dataset = Annotated[str | None, Option(metavar="mead_denny|zimmer_riffell", help="See `torchsperm datasets`.")]
Data = Annotated[Path | None, Option(metavar="FILE", help="Your table: CSV, TSV or xlsx.")]
Fit = Annotated[
    str | None, Option(metavar="NAME,NAME", help="Any parameters of --set. Default: those of p_f,c_bg,a that matter.")
]
Prior = Annotated[list[str] | None, Option(metavar="NAME=PRIOR", help="As in 'p_f=uniform(0,1)' or p_f=uniform:0,1.")]
Method = Annotated[
    str | None,
    Option(
        metavar="auto|sbi|gradient|quadrature|mcmc", help="auto: sbi for a species; else gradient, or mcmc for batches."
    ),
]
Simulations = Annotated[int | None, Option(help="Synthetic experiments that sbi trains on. Default 150000.")]
Draws = Annotated[int | None, Option(help="From the posterior. Default 10000.")]
MaxShear = Annotated[float | None, Option(help="Where the surface ends if a is fitted. Default for tables: 1000/s.")]
SurfaceSeed = Annotated[int | None, Option(help="The seed of the response surface, which --seed leaves alone.")]
By = Annotated[list[str] | None, Option(metavar="COLUMN", help="Treatments, compared with the first. Repeatable.")]
Dose = Annotated[list[str] | None, Option(metavar="COLUMN", help="A numeric treatment, fitted as one trend.")]
Batch = Annotated[list[str] | None, Option(metavar="COLUMN", help="Females, males or days that differ. Repeatable.")]
Plateau = Annotated[
    bool | None,
    Option("--plateau/--no-plateau", help="Fit a plateau below 100 %. In still water, any other term turns it on."),
]
Floor = Annotated[bool | None, Option("--floor/--no-floor", help="Fit a background that needs no sperm.")]
Shape = Annotated[
    bool | None, Option("--shape/--no-shape", help="Fit the curve's steepness. --polyspermy turns it on.")
]
Polyspermy = Annotated[bool | None, Option("--polyspermy/--no-polyspermy", help="Fit a fall at high sperm densities.")]
Against = Annotated[
    str | None,
    Option(
        metavar="sperm_per_egg|sperm_density|sperm_count", help="The x axis in still water. Default: the first known."
    ),
]

TERM_KEYS = (*COLUMN_TERMS, *CURVE_TERMS)
# What a fit without the simulator takes.
STILL_WATER_KEYS = (
    "data",
    "data_sha256",
    "against",
    "method",
    "seed",
    "prior",
    "simulations",
    "draws",
    *TERM_KEYS,
    *TABLE_KEYS,
)
_FIT_KEYS = ("dataset", "fit", "max_shear", "surface_seed", *STILL_WATER_KEYS)


@dataclass(frozen=True)
class FitRequest:
    """`arguments` are keywords of `fit` and `calibrate`; `record` has the settings that repeat the run."""

    experiment: "Experiment"
    method: str
    arguments: dict[str, Any]
    record: dict[str, Any]

    def start(self, folder: Path, command: str, **more: Any) -> None:
        """Write the run's record, with a copy of its table."""
        kept = {"data": keep_copy(Path(self.record["data"]), folder)} if "data" in self.record else {}
        write_record(folder, command, self.record | kept | {"method": self.method} | more)

    def run(self, execution: "Execution") -> "Result":
        """Fit. If the model leaves something out, the last warning is the command that adds it."""
        from torchsperm.inference.fitting import fit

        result = fit(self.experiment, self.method, execution=execution, **self.arguments)
        advice = [f"To model what was found, run: {command_with(result.suggested_options)}"]
        return dataclasses.replace(result, warnings=result.warnings + advice) if result.suggested_options else result


def resolve_fit(flags: Mapping[str, Any], own_keys: tuple[str, ...] = ()) -> Request:
    """The request of a fitting command. A dataset brings its preset."""
    request = resolve(flags, own_keys=(*_FIT_KEYS, *own_keys))
    given = request.given
    for key in ("shear", "dissipation"):
        if key in given:
            raise InputError(f"A fit takes the flow from its data. Remove {key} from the config file.")
    if "dataset" in given:
        name = dataset_entry(given["dataset"])["preset"]
        if given.get("preset", name) != name:
            raise InputError(f"{given['dataset']} was measured under the preset {name}, not {given['preset']}.")
        request = resolve(flags, name, own_keys=(*_FIT_KEYS, *own_keys))
    if flags.get("data") is not None:  # another table than the one that a config file records
        request.given.pop("data_sha256", None)
    return request


def read_data(request: Request) -> "Table | None":
    """The table of --data, if there is one."""
    from torchsperm.tables import read_table

    given = request.given
    if "dataset" not in given and "data" not in given:
        raise InputError("Say what to fit: --data FILE, or --dataset mead_denny or zimmer_riffell.")
    if "data" not in given:
        if idle := [key for key in (*TABLE_KEYS, "against") if key in given]:
            raise InputError(f"--{idle[0].replace('_', '-')} says how to read a table, so it needs --data FILE.")
        return None
    default_x = dataset_entry(given["dataset"])["flow"] if "dataset" in given else None
    table = read_table(Path(given["data"]), table_options(given, default_x))
    if given.get("data_sha256", table.sha256) == table.sha256:
        return table
    changed = f"{given['data']} has changed since the run that the config file records."
    return dataclasses.replace(table, warnings=(*table.warnings, changed))


def is_still_water(request: Request, table: "Table | None") -> bool:
    """Whether no species is named, which is right only for a table without flow."""
    if table is None or "dataset" in request.given or "preset" in request.given:
        return False
    if {"shear_rate", "dissipation"} & set(table.rows):
        raise InputError("Say which species the table is of: --preset arbacia, abalone or purpuratus, or --dataset.")
    return True


def prepare(request: Request, table: "Table | None", still_water: bool, own_keys: tuple[str, ...] = ()) -> FitRequest:
    """Check every setting, before anything is simulated or written."""
    given = request.given
    for key in given:
        if still_water and key not in (*STILL_WATER_KEYS, *own_keys):
            raise InputError(f"{key} is a setting of the simulator's fit, which needs --preset or --dataset.")

    from torchsperm.inference.fitting import check_settings, chosen_method
    from torchsperm.inference.methods.neural import SIMULATIONS
    from torchsperm.inference.model.problem import define_problem
    from torchsperm.inference.model.simulation import SURFACE_SAMPLING, plan_simulation

    terms = Terms.of(**{key: given[key] for key in TERM_KEYS if key in given})
    arguments = {"seed": given.get("seed", 0), "simulations": given.get("simulations", SIMULATIONS)}
    arguments |= {"draws": given["draws"]} if "draws" in given else {}
    check_settings(given.get("method", "auto"), **arguments)
    priors = _priors(given.get("prior", ()))
    try:
        experiment = _experiment(request, table, still_water)
        default = [name for name in experiment.candidates if experiment.is_affected_by(name) and name not in given]
        parameters = _names(given.get("fit", default))
        problem = define_problem(experiment, terms, parameters, priors)
    except InputError:
        console.warn(table.warnings if table else ())  # they may explain the missing rows or column
        raise
    record = given | arguments
    if not still_water:
        sampling = request.sampling(rel_error=SURFACE_SAMPLING.rel_error)
        sampling = dataclasses.replace(sampling, seed=given.get("surface_seed", 0))
        arguments["max_shear"] = given.get("max_shear", experiment.max_shear)
        plan_simulation(problem, arguments["max_shear"], sampling)
        effort = {"rel_error": sampling.rel_error} if sampling.cells is None else {}
        record = request.record(**arguments, **effort, fit=parameters, surface_seed=sampling.seed)
        arguments |= {"parameters": parameters, "sampling": sampling}
    record |= {"data_sha256": table.sha256} if table else {}
    method = chosen_method(given.get("method", "auto"), experiment, terms)
    # A method that was not chosen stays open, so that the record serves with a --batch added.
    asked = method if "method" in given or not still_water else "auto"
    return FitRequest(experiment, asked, arguments | dataclasses.asdict(terms) | {"priors": priors}, record)


def _experiment(request: Request, table: "Table | None", still_water: bool) -> "Experiment":
    from torchsperm.inference.observations.experiment import Experiment

    given, options = request.given, table_options(request.given)
    if table is None or "dataset" in given:
        experiment = Experiment.from_dataset(given["dataset"], table, options, **request.scenario.as_dict())
    else:
        experiment = Experiment.from_table(table, None if still_water else request.scenario, options)
    return dataclasses.replace(experiment, name=Path(given["data"]).name) if table else experiment


def _names(value: Any) -> list[str]:
    items = value if isinstance(value, list) else str(value).split(",")
    return [str(item).strip() for item in items if str(item).strip()]


def _priors(value: Any) -> dict[str, str]:
    """From a list of NAME=PRIOR, or from a config file's table of the same."""
    if isinstance(value, Mapping):
        return {name: str(text) for name, text in value.items()}
    pairs = [split_assignment(str(text), "--prior") for text in (value if isinstance(value, list | tuple) else [value])]
    if len(dict(pairs)) < len(pairs):
        raise InputError("--prior names a parameter twice.")
    return dict(pairs)
