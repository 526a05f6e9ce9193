"""What `infer` and `calibrate` share: their options, and the way from those to a checked problem."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from torchsperm.commands.shared.request import Request, resolve, split_assignment
from torchsperm.commands.shared.table_options import TABLE_KEYS, table_options
from torchsperm.errors import InputError
from torchsperm.inference.observations.datasets import dataset_entry

if TYPE_CHECKING:
    from torchsperm.inference.observations.experiment import Experiment

Dataset = Annotated[str | None, Option(metavar="mead_denny|zimmer_riffell", help="See `torchsperm datasets`.")]
Data = Annotated[Path | None, Option(metavar="FILE", help="Your table, under the protocol of --dataset or --preset.")]
Fit = Annotated[str | None, Option(metavar="p_f,c_bg,a", help="Default: all that matter and that you did not --set.")]
Prior = Annotated[list[str] | None, Option(metavar="NAME=PRIOR", help="As in 'p_f=uniform(0,1)' or p_f=uniform:0,1.")]
Simulations = Annotated[int | None, Option(help="Synthetic experiments that sbi trains on. Default 150000.")]
MaxShear = Annotated[float | None, Option(help="Where the surface ends if a is fitted. Default for tables: 1000/s.")]
SurfaceSeed = Annotated[int | None, Option(help="The seed of the response surface, which --seed leaves alone.")]

FIT_KEYS = ("dataset", "data", "data_sha256", "fit", "prior", "simulations", "max_shear", "surface_seed", *TABLE_KEYS)


@dataclass(frozen=True)
class FitRequest:
    """`arguments` are keywords of `fit` and `calibrate`; `record` has the settings that repeat the run."""

    experiment: "Experiment"
    arguments: dict[str, Any]
    record: dict[str, Any]


def resolve_fit(flags: Mapping[str, Any], own_keys: tuple[str, ...]) -> Request:
    """The request of a fitting command. A dataset brings its preset."""
    request = resolve(flags, own_keys=(*FIT_KEYS, *own_keys))
    given = request.given
    for key in ("shear", "dissipation"):
        if key in given:
            raise InputError(f"A fit takes the flow from its data. Remove {key} from the config file.")
    if "dataset" in given:
        name = dataset_entry(given["dataset"])["preset"]
        if given.get("preset", name) != name:
            raise InputError(f"{given['dataset']} was measured under the preset {name}, not {given['preset']}.")
        request = resolve(flags, name, own_keys=(*FIT_KEYS, *own_keys))
    if flags.get("data") is not None:  # another table than the one that a config file records
        request.given.pop("data_sha256", None)
    if "data" in given:
        request.given["data"] = str(Path(given["data"]).expanduser().absolute())
    return request


def prepare(request: Request, method: str) -> FitRequest:
    """Read the data and check every setting, before anything is simulated or written."""
    from torchsperm.tables import read_table

    given, table = request.given, None
    if "dataset" not in given and "data" not in given:
        raise InputError("Say what to fit: --dataset mead_denny or zimmer_riffell, or --data FILE with --preset.")
    if "data" not in given and (idle := [key for key in TABLE_KEYS if key in given]):
        raise InputError(f"--{idle[0].replace('_', '-')} says how to read a table, so it needs --data FILE.")
    if "data" in given:
        default_x = dataset_entry(given["dataset"])["flow"] if "dataset" in given else None
        table = read_table(Path(given["data"]), table_options(given, default_x))
        if "dataset" not in given and "preset" not in given:
            raise InputError(
                "Say which species the table is of: --preset arbacia, abalone or purpuratus, or --dataset."
            )

    from torchsperm.inference.fitting import check_settings
    from torchsperm.inference.methods.neural import SIMULATIONS
    from torchsperm.inference.model.joint import SURFACE_SAMPLING, pose
    from torchsperm.inference.observations.experiment import Experiment
    from torchsperm.inference.surface.runs import check_plan

    if "dataset" in given:
        experiment = Experiment.from_dataset(given["dataset"], table, **request.scenario.as_dict())
    else:
        experiment = Experiment.from_table(table, request.scenario)
    source: dict[str, Any] = {}
    if table is not None:
        path = Path(given["data"])
        source = {"data_sha256": table.sha256}
        changed = [f"{path} has changed since the run that the config file records."]
        warnings = (*experiment.warnings, *changed * (given.get("data_sha256", table.sha256) != table.sha256))
        experiment = dataclasses.replace(experiment, name=path.name, warnings=warnings)

    default = [name for name in experiment.candidates if experiment.is_affected_by(name) and name not in given]
    settings = {
        "seed": given.get("seed", 0),
        "simulations": given.get("simulations", SIMULATIONS),
        "max_shear": given.get("max_shear", experiment.max_shear),
    }
    parameters, priors = _names(given.get("fit", default)), _priors(given.get("prior", ()))
    sampling = request.sampling(rel_error=SURFACE_SAMPLING.rel_error)
    sampling = dataclasses.replace(sampling, seed=given.get("surface_seed", 0))
    check_settings(method, settings["seed"], settings["simulations"])
    check_plan(experiment.scenario, pose(experiment, parameters, priors, settings["max_shear"]).plan, sampling)

    effort = {"rel_error": sampling.rel_error} if sampling.cells is None else {}
    record = request.record(**source, **settings, **effort, fit=parameters, surface_seed=sampling.seed)
    return FitRequest(experiment, settings | {"parameters": parameters, "priors": priors, "sampling": sampling}, record)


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
