"""Derivatives of the encounter and fertilization probabilities, each with its standard error."""

import dataclasses
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from torchsperm.dynamics.batch import Engine
from torchsperm.errors import InputError, unknown_name
from torchsperm.gradients.differences import REPLICATES, jackknifed_slope, paired_tallies, shifted_pair
from torchsperm.gradients.linearised import Linearised
from torchsperm.gradients.parameters import with_tensors
from torchsperm.gradients.rounds import flux_round, renewal_round
from torchsperm.kinetics import fertilization_probability
from torchsperm.probe import recent_plume
from torchsperm.sampling.arena import Arena
from torchsperm.sampling.chunks import digest
from torchsperm.sampling.encounter import Encounter
from torchsperm.sampling.estimator import Estimator, Tally
from torchsperm.sampling.flux import Flux
from torchsperm.sampling.plan import choose_estimator
from torchsperm.sampling.renewal import Renewal
from torchsperm.sampling.settings import Execution, Sampling
from torchsperm.sampling.simulate import simulate
from torchsperm.sampling.workers import engine_for
from torchsperm.scenario import Scenario
from torchsperm.threads import torch_threads
from torchsperm.validity import check_scenario

if TYPE_CHECKING:
    import pandas as pd

DIFFERENTIABLE = ("c_bg", "shear_rate", "speed", "gain", "release_rate", "p_f")
METHODS = ("autograd", "finite-difference")
_CHEMOTACTIC = ("c_bg", "gain", "release_rate")
_PATHS_PER_ROUND = {"renewal": 2**19, "flux": 2**13}
_NOISY = 0.3  # a standard error above this fraction of the derivative
_NEGLIGIBLE = 0.02  # an error of d ln P/d ln θ below this needs no more sampling, and no warning
_DOMINANT = 0.5  # one path's share of the variance, above which the error itself is unreliable


class Derivative(NamedTuple):
    """The derivative of a probability with respect to a parameter, per unit of that parameter."""

    value: float
    se: float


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
        method: 'autograd', or 'finite-difference' over ±10 % with common random numbers.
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
    encounter, unreliable = dict.fromkeys(names, Derivative(0.0, 0.0)), set[str]()
    if sampled:
        plume = recent_plume(scenario) if scenario.steers else None
        estimator = choose_estimator(Arena.of(scenario, plume.field if plume else None), plume, result.method)
        engine = engine_for(execution.device, execution.compiled)
        with torch_threads(1), torch.no_grad():
            sample = (_by_autograd if method == "autograd" else _by_differences)(estimator, sampled, engine)
            for index in range(max_rounds):
                if execution.progress:
                    execution.progress(index / max_rounds, f"derivatives at {scenario.shear_rate:g}/s")
                found, unreliable = sample(int(digest(sampling.seed, "derivatives", index), 16))
                if not unreliable and all(_precise(result, name, found[name], rel_error) for name in sampled):
                    break
        encounter |= found

    noisy = tuple(n for n in sampled if n in unreliable or not _precise(result, n, encounter[n], _NOISY))
    warnings = [
        *result.warnings,
        *(_noise_warning(result, name, encounter[name], name in unreliable) for name in noisy),
    ]
    return Sensitivity(result, method, encounter, _through_kinetics(result, encounter), noisy, tuple(warnings))


def probabilities(
    scenario: Scenario,
    *,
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
    found = sensitivity(scenario, wanted, rel_error=rel_error, max_rounds=max_rounds, seed=seed, execution=execution)
    encounter = torch.tensor(found.result.p, dtype=torch.float64)
    for name in wanted:
        encounter = encounter + found.encounter[name].value * (tensors[name] - tensors[name].detach())
    if scenario.sperm_density is None:
        return Probabilities(encounter, None, found)
    ratio = scenario.sperm_density / scenario.egg_density
    return Probabilities(
        encounter, fertilization_probability(encounter, tensors.get("p_f", scenario.p_f), ratio), found
    )


# Runs one more round with this seed. Returns the derivatives so far, and those whose errors cannot be trusted.
Sampler = Callable[[int], tuple[dict[str, Derivative], set[str]]]


def _cells_per_round(estimator: Estimator) -> int:
    return max(REPLICATES, round(_PATHS_PER_ROUND[estimator.name] / estimator.paths_per_cell))


def _by_autograd(estimator: Estimator, names: tuple[str, ...], engine: Engine) -> Sampler:
    model, cells = Linearised.of(estimator.arena, names), _cells_per_round(estimator)
    total, squares, largest = torch.zeros(3, len(names), dtype=torch.float64)
    tally: Tally | None = None

    def sample(seed: int) -> tuple[dict[str, Derivative], set[str]]:
        nonlocal tally, total, squares, largest
        generator = torch.Generator().manual_seed(seed)
        if isinstance(estimator, Renewal):
            new, contributions = renewal_round(estimator, model, engine, cells, tally, generator)
        else:
            assert isinstance(estimator, Flux)
            new, contributions = flux_round(estimator, model, engine, cells, generator)
        tally = new if tally is None else tally + new
        total, squares = total + contributions.sum(0), squares + contributions.square().sum(0)
        largest = torch.cat([largest[None], contributions.square()]).amax(0)
        rounds, curve = tally.cells / cells, estimator.curve(tally)
        # The passages' influences are estimated too. They carry the relative error of P, or of 1 − P.
        shared = curve.variance[-1] / max(min(curve.p[-1], 1 - curve.p[-1]), curve.one_hit) ** 2
        variance = squares + (total**2 * shared if isinstance(estimator, Renewal) else 0)
        values, errors = (total / rounds).tolist(), (variance.sqrt() / rounds).tolist()
        doubtful = (~(largest < _DOMINANT * squares)).tolist()
        found = {name: Derivative(value, se) for name, value, se in zip(names, values, errors, strict=True)}
        return found, {name for name, flag in zip(names, doubtful, strict=True) if flag}

    return sample


def _by_differences(estimator: Estimator, names: tuple[str, ...], engine: Engine) -> Sampler:
    pairs = {name: shifted_pair(estimator, name) for name in names}
    tallies: dict[str, list[list[Tally]]] = {}

    def sample(seed: int) -> tuple[dict[str, Derivative], set[str]]:
        seeds, found = [int(digest(seed, replicate), 16) for replicate in range(REPLICATES)], {}
        for name, (low, high, distance) in pairs.items():
            new = paired_tallies((low, high), _cells_per_round(estimator) // REPLICATES, seeds, engine)
            if name in tallies:
                new = [[a + b for a, b in zip(*sides, strict=True)] for sides in zip(tallies[name], new, strict=True)]
            tallies[name] = new
            found[name] = Derivative(*jackknifed_slope((low, high), new, distance))
        return found, {name for name in names if found[name].se == 0}

    return sample


def _precise(result: Encounter, name: str, derivative: Derivative, rel_error: float) -> bool:
    scale = result.scenario.baseline if name == "c_bg" else getattr(result.scenario, name)
    return derivative.se <= max(rel_error * abs(derivative.value), _NEGLIGIBLE * result.p / scale)


def _noise_warning(result: Encounter, name: str, derivative: Derivative, unreliable: bool) -> str:
    cause = "Very few paths decide it, so even its error is unreliable" if unreliable else "Its error is too large"
    return (
        f"At {result.scenario.shear_rate:g}/s the derivative with respect to {name}, {derivative.value:.2g} ± "
        f"{derivative.se:.2g}, is too noisy to use. {cause}. Try more rounds, or the finite-difference method."
    )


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
