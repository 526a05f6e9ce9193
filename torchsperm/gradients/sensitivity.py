"""Derivatives of the encounter and fertilization probabilities, each with its standard error."""

import dataclasses
import math
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from torchsperm.errors import InputError, unknown_name
from torchsperm.gradients.parameters import with_tensors
from torchsperm.gradients.samplers import Derivative, by_autograd, by_differences, cells_per_round
from torchsperm.model.kinetics import fertilization_probability
from torchsperm.model.scenario import Scenario
from torchsperm.model.validity import check_scenario
from torchsperm.numerics.threads import torch_threads
from torchsperm.sampling.arena import Arena
from torchsperm.sampling.chunks import digest
from torchsperm.sampling.encounter import Encounter
from torchsperm.sampling.plan import choose_estimator
from torchsperm.sampling.settings import Execution, Sampling
from torchsperm.sampling.simulate import simulate
from torchsperm.sampling.workers import engine_for
from torchsperm.studies.point_values import recent_plume

if TYPE_CHECKING:
    import pandas as pd

DIFFERENTIABLE = ("c_bg", "shear_rate", "speed", "gain", "release_rate", "p_f")
METHODS = ("autograd", "finite-difference")
_CHEMOTACTIC = ("c_bg", "gain", "release_rate")
_NOISY = 0.3  # a standard error above this fraction of the derivative
_DISAGREEMENT, _STEP_BIAS = 3.0, 0.03  # in standard errors, and the allowance for a finite step's own bias
_NEGLIGIBLE = 0.02  # an error of d ln P/d ln θ below this needs no more sampling, and no warning


@dataclass(frozen=True)
class Sensitivity:
    """Derivatives by parameter. `fertilization` is empty without a sperm density.

    `noisy` names the parameters whose derivatives are too noisy to use; `warnings` explains.
    """

    result: Encounter
    method: str
    encounter: dict[str, Derivative]
    fertilization: dict[str, Derivative]
    noisy: tuple[str, ...]
    warnings: tuple[str, ...]

    @property
    def rows(self) -> list[dict[str, Any]]:
        """One plain dictionary for each parameter. `by_log` is θ·dP/dθ."""
        rows = []
        for name, (slope, se) in self.encounter.items():
            value, fertilization = getattr(self.result.scenario, name), self.fertilization.get(name, (None, None))
            rows.append(
                {
                    "shear_rate": self.result.scenario.shear_rate,
                    "parameter": name,
                    "value": value,
                    "method": self.method,
                    "p_encounter": self.result.p,
                    "p_encounter_se": self.result.se,
                    "gradient": slope,
                    "gradient_se": se,
                    "gradient_by_log": value * slope,
                    "gradient_by_log_se": value * se,
                    "fertilization_gradient": fertilization[0],
                    "fertilization_gradient_se": fertilization[1],
                    "noisy": name in self.noisy,
                }
            )
        return rows

    @property
    def table(self) -> "pd.DataFrame":
        import pandas as pd

        return pd.DataFrame(self.rows)


class Probabilities(NamedTuple):
    """Tensors for `backward()`, and the standard errors of the gradients that it will give."""

    encounter: Tensor
    fertilization: Tensor | None
    sensitivity: Sensitivity


def check_sensitivity(scenario: Scenario, names: Iterable[str], method: str, max_rounds: int) -> None:
    """Raise InputError for anything that `sensitivity` would refuse."""
    check_scenario(scenario)
    if method not in METHODS:
        raise unknown_name("method", method, METHODS)
    if isinstance(max_rounds, bool) or not isinstance(max_rounds, int) or not 1 <= max_rounds <= 10_000:
        raise InputError(f"max_rounds must be a whole number from 1 to 10000, not {max_rounds!r}.")
    if not scenario.is_steady or scenario.reentry != "uniform":
        raise InputError("Derivatives of P need the steady flow, a built-in static field and uniform re-entry.")
    for name in names:
        if name not in DIFFERENTIABLE:
            raise unknown_name("differentiable parameter", name, DIFFERENTIABLE)
        if name in ("gain", "release_rate") and not scenario.steers and scenario.replace(**{name: 1}).steers:
            raise InputError(f"A derivative with respect to {name} needs a {name} above 0.")


def sensitivity(
    scenario: Scenario,
    parameters: Iterable[str] | str = DIFFERENTIABLE,
    *,
    method: str = "autograd",
    rel_error: float = 0.1,
    max_rounds: int = 8,
    seed: int = 0,
    execution: Execution | None = None,
) -> Sensitivity:
    """Differentiate the probabilities through the simulated dynamics.

    Args:
        parameters: any of c_bg, shear_rate, speed, gain, release_rate and p_f.
        method: 'autograd', or 'finite-difference' over ±10 % with common random numbers. Autograd is always checked
            against one round of differences.
        rel_error: sample until each derivative's standard error is this fraction of it, or negligible.
        max_rounds: the cap on rounds of sampling.
    """
    names = tuple(dict.fromkeys([parameters] if isinstance(parameters, str) else parameters))
    check_sensitivity(scenario, names, method, max_rounds)
    execution = dataclasses.replace(execution or Execution(), client=None, checkpoints=None)
    sampling = Sampling(rel_error=rel_error, seed=seed)
    (result,) = simulate([scenario], Sampling(rel_error=max(rel_error / 4, 1e-4), seed=seed), execution)

    # P is even in the shear rate, so its slope in still water is exactly 0.
    inert = {"p_f", *(() if scenario.steers else _CHEMOTACTIC), *(() if scenario.shear_rate else ("shear_rate",))}
    sampled = tuple(name for name in names if name not in inert)
    encounter, doubts = dict.fromkeys(names, Derivative(0.0, 0.0)), dict[str, str]()
    if sampled:
        found, doubts = _sample(result, sampled, method, sampling, max_rounds, execution)
        encounter |= found
    noise = [
        f"At {scenario.shear_rate:g}/s the derivative with respect to {name}, {encounter[name].value:.2g} ± "
        f"{encounter[name].se:.2g}, is too noisy to use. {doubt}"
        for name, doubt in doubts.items()
    ]
    fertilization = _through_kinetics(result, encounter)
    return Sensitivity(result, method, encounter, fertilization, tuple(doubts), (*result.warnings, *noise))


@torch.no_grad()
def _sample(
    result: Encounter, names: tuple[str, ...], method: str, sampling: Sampling, max_rounds: int, execution: Execution
) -> tuple[dict[str, Derivative], dict[str, str]]:
    """The derivatives, and for those that cannot be used, the reason."""
    scenario, engine = result.scenario, engine_for(execution.device, execution.compiled)
    plume = recent_plume(scenario) if scenario.steers else None
    with torch_threads(1):
        estimator = choose_estimator(Arena.of(scenario, plume.field if plume else None), plume, result.method)
        cells = cells_per_round(estimator, result.steps / result.cells)
        sample = (by_autograd if method == "autograd" else by_differences)(estimator, names, engine, cells)
        for index in range(max_rounds):
            if execution.progress:
                execution.progress(index / max_rounds, f"derivatives at {scenario.shear_rate:g}/s")
            found, unreliable = sample(int(digest(sampling.seed, method, index), 16))
            if not unreliable and all(_precise(result, name, found[name], sampling.rel_error) for name in names):
                break
        checks = by_differences(estimator, names, engine, cells)(sampling.seed)[0] if method == "autograd" else found

    advice = "Try more rounds" + (", or finite differences." if method == "autograd" else ".")
    doubts = {
        name: f"Its error is too large. {advice}" for name in names if not _precise(result, name, found[name], _NOISY)
    }
    doubts |= dict.fromkeys(sorted(unreliable), f"Very few paths decide it, so even its error is unreliable. {advice}")
    # Where paths part at a separatrix, the derivative rests on paths too rare to be sampled, and the sample shows no
    # sign of them. Only a finite step finds what is missing.
    for name in names:
        (value, se), check = found[name], checks[name]
        if abs(value - check.value) > _DISAGREEMENT * math.hypot(se, check.se) + _STEP_BIAS * abs(check.value):
            found[name] = Derivative(value, math.hypot(se, value - check.value))
            doubts[name] = (
                f"Finite differences give {check.value:.2g} ± {check.se:.2g}, so autograd misses rare, very sensitive "
                "paths; its error includes that gap. Use finite differences."
            )
    return found, doubts


def probabilities(
    scenario: Scenario,
    *,
    method: str = "autograd",
    rel_error: float = 0.1,
    max_rounds: int = 8,
    seed: int = 0,
    execution: Execution | None = None,
    **parameters: Tensor,
) -> Probabilities:
    """The probabilities at the given tensors, such as `c_bg=torch.tensor(4.0, requires_grad=True)`, on their graph."""
    scenario, tensors = with_tensors(scenario, parameters, DIFFERENTIABLE)
    scenario = scenario.replace(**{name: float(value.detach()) for name, value in tensors.items()})
    wanted = [name for name, value in tensors.items() if value.requires_grad]
    found = sensitivity(
        scenario, wanted, method=method, rel_error=rel_error, max_rounds=max_rounds, seed=seed, execution=execution
    )
    for warning in found.warnings:  # a bare tensor would hide them
        warnings.warn(warning, stacklevel=2)
    encounter = torch.tensor(found.result.p, dtype=torch.float64)
    for name in wanted:
        encounter = encounter + found.encounter[name].value * (tensors[name] - tensors[name].detach())
    if scenario.sperm_density is None:
        return Probabilities(encounter, None, found)
    ratio = scenario.sperm_density / scenario.egg_density
    return Probabilities(
        encounter, fertilization_probability(encounter, tensors.get("p_f", scenario.p_f), ratio), found
    )


def _precise(result: Encounter, name: str, derivative: Derivative, rel_error: float) -> bool:
    scale = result.scenario.baseline if name == "c_bg" else getattr(result.scenario, name)
    return derivative.se <= max(rel_error * abs(derivative.value), _NEGLIGIBLE * result.p / scale)


@torch.enable_grad()
def _through_kinetics(result: Encounter, encounter: dict[str, Derivative]) -> dict[str, Derivative]:
    """The chain rule. The errors are those of dP/dθ and of P, which come from separate samples."""
    scenario = result.scenario
    if scenario.sperm_density is None:
        return {}
    p, p_f = (torch.tensor(value, dtype=torch.float64, requires_grad=True) for value in (result.p, scenario.p_f))
    fertilized = fertilization_probability(p, p_f, scenario.sperm_density / scenario.egg_density)
    by_p, by_p_f = torch.autograd.grad(fertilized, [p, p_f], create_graph=True)
    derivatives = {}
    for name, (slope, se) in encounter.items():
        value = by_p_f if name == "p_f" else by_p * slope
        (bend,) = torch.autograd.grad(value, p, retain_graph=True)
        derivatives[name] = Derivative(value.item(), math.hypot(by_p.item() * se, bend.item() * result.se))
    return derivatives
