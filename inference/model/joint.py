"""The statistical model of an experiment: priors, a response surface and a likelihood."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchsperm.errors import InputError, unknown_name
from torchsperm.inference.methods.profile import LATENT
from torchsperm.inference.model.prediction import Prediction
from torchsperm.inference.model.priors import FITTABLE, OVERDISPERSION, Prior, read_priors
from torchsperm.inference.observations.experiment import Experiment
from torchsperm.inference.observations.measurements import Measurements
from torchsperm.inference.observations.summaries import ChemotaxisRatio
from torchsperm.inference.surface.cache import obtain_surface
from torchsperm.inference.surface.plan import Plan, Span, plan_sheet, refuse_if_too_large
from torchsperm.inference.surface.response import Surface
from torchsperm.model.scenario import shear_from_dissipation
from torchsperm.sampling.settings import Execution, Sampling

SURFACE_SAMPLING = Sampling(rel_error=0.03)
_HIGHEST_MAX_SHEAR = 1e4
_NUMBERS_A_BATCH = 2_000_000

Values = dict[str, Tensor]


@dataclass(frozen=True, eq=False)
class Problem:
    """What is to be fitted, checked before anything is simulated.

    Attributes:
        asked: the parameters to report.
        priors: of those that affect the observations, and of the overdispersion.
        cap_on_a: says so if the prior of `a` had to end early, to keep every row on the surface.
    """

    experiment: Experiment
    asked: tuple[str, ...]
    priors: dict[str, Prior]
    plan: Plan
    cap_on_a: str | None


def pose(
    experiment: Experiment,
    parameters: Iterable[str] | None = None,
    priors: Mapping[str, str] | None = None,
    max_shear: float | None = None,
) -> Problem:
    """Choose the parameters, their priors and the nodes of the surface."""
    max_shear = experiment.max_shear if max_shear is None else max_shear
    if (
        isinstance(max_shear, bool)
        or not isinstance(max_shear, int | float)
        or not 1 <= max_shear <= _HIGHEST_MAX_SHEAR
    ):
        raise InputError(f"max_shear must be from 1 to {_HIGHEST_MAX_SHEAR:g} (1/s), not {max_shear!r}.")
    if parameters is None:
        parameters = filter(experiment.is_affected_by, experiment.candidates)
    asked = tuple(dict.fromkeys([parameters] if isinstance(parameters, str) else parameters))
    for name in asked:
        if name not in FITTABLE:
            raise unknown_name("parameter to fit", str(name), FITTABLE)
    fitted = [name for name in FITTABLE if name in asked and experiment.is_affected_by(name)]
    if not fitted:
        usable = ",".join(filter(experiment.is_affected_by, FITTABLE))
        raise InputError(f"Nothing is left to fit. These data depend on {usable}; choose from them with --fit.")
    if isinstance(experiment.observations, Measurements):
        fitted.append(OVERDISPERSION)
    known = read_priors(priors or {})
    for name in priors or {}:
        if name not in (*fitted, *asked):
            raise InputError(f"There is a prior for {name}, which is not fitted here.")

    chosen = {name: known[name] for name in fitted}
    cap_on_a = None
    if "a" in chosen and isinstance(experiment.observations, Measurements):
        strongest = experiment.observations.conditions.flow.max().item()
        cap = max_shear / shear_from_dissipation(strongest, 1.0, experiment.scenario.viscosity)
        if cap < chosen["a"].high:
            cap_on_a = (
                f"Values of a above {cap:.3g} are not considered: at ε = {strongest:g} m²/s³ they would need shear "
                f"rates above {max_shear:g}/s. To go further, raise --max-shear or leave out the strongest flows."
            )
            if cap <= chosen["a"].at(torch.tensor(0.05, dtype=torch.float64)):
                raise InputError(f"Almost nothing is left of the prior of a. {cap_on_a}")
            chosen["a"] = chosen["a"].capped(cap)
    plan = _plan(experiment, chosen, max_shear)
    refuse_if_too_large(plan)
    return Problem(experiment, asked, chosen, plan, cap_on_a)


def _plan(experiment: Experiment, priors: dict[str, Prior], max_shear: float) -> Plan:
    scenario, observations = experiment.scenario, experiment.observations
    c_bg: Span | list[float] = [scenario.c_bg]
    if "c_bg" in priors:  # never narrower than the default, so that most changes of the prior reuse the surface
        default = read_priors({})["c_bg"]
        c_bg = Span(0.0, max(default.high, priors["c_bg"].high))

    shear: Span | list[float] = Span(0.0, float(max_shear))
    if not isinstance(observations, Measurements):
        ratios = [s.shear_rate for s in observations.statistics if isinstance(s, ChemotaxisRatio)]
        protocol = ([scenario.egg_density], [scenario.exposure_time])
        sheets = (False, True) if ratios else (scenario.steers,)
        return {on: plan_sheet(scenario, on, [0.0, *ratios] if ratios else shear, c_bg, *protocol) for on in sheets}

    plan, conditions = {}, observations.conditions
    for steers in conditions.steers.unique().tolist():
        chosen = conditions.steers == steers
        flow = conditions.flow[chosen]
        if "a" in priors:
            reach = shear_from_dissipation(conditions.flow.max().item(), priors["a"].high, scenario.viscosity)
            shear = Span(0.0, float(max_shear) if reach > 0.999 * max_shear else reach)
        elif conditions.flow_name == "dissipation":
            shear = shear_from_dissipation(flow, scenario.a, scenario.viscosity).tolist()
        else:
            shear = flow.tolist()
        protocol = (conditions.egg_density[chosen].tolist(), conditions.exposure_time[chosen].tolist())
        plan[steers] = plan_sheet(scenario, steers, shear, c_bg, *protocol)
    return plan


@dataclass(frozen=True, eq=False)
class Model:
    """Parameters are handled as positions [batch, parameters] from 0 to 1, under which the priors are uniform.

    Each node of the surface has a standard normal latent variable: its Monte Carlo error, in standard errors.
    """

    experiment: Experiment
    priors: dict[str, Prior]
    surface: Surface

    @classmethod
    def of(cls, problem: Problem, sampling: Sampling, execution: Execution) -> "Model":
        """Simulate the surface, or take it from the cache."""
        surface = obtain_surface(problem.experiment.scenario, problem.plan, sampling, execution)
        return cls(problem.experiment, problem.priors, surface)

    def values(self, positions: Tensor, rng: np.random.Generator | None = None) -> Values:
        """The parameters at `positions`; with `rng`, also a draw of the surface's errors."""
        values = {name: prior.at(positions[:, k]) for k, (name, prior) in enumerate(self.priors.items())}
        if rng is not None:
            values[LATENT] = torch.as_tensor(rng.standard_normal((len(positions), self.surface.size)))
        return values

    def predict(self, values: Values) -> Prediction:
        """The fertilization curves at `values`."""
        return Prediction(self.experiment.scenario, self.surface, values)

    def expected(self, values: Values) -> tuple[Tensor, Tensor]:
        """The expected observations [batch, observations], and the overdispersion [batch, 1]."""
        overdispersion = values.get(OVERDISPERSION, torch.zeros(1))[:, None]
        return self.experiment.observations.expected(self.predict(values)), overdispersion

    def log_likelihood(self, values: Values, observed: Tensor | None = None) -> Tensor:
        """Of the experiment's own observations, or of other `observed` values under its design."""
        observations = self.experiment.observations
        observed = observations.observed if observed is None else observed
        return observations.log_prob(observed, *self.expected(values)).sum(-1)

    def draw(self, positions: Tensor, rng: np.random.Generator) -> Tensor:
        """A synthetic experiment for each position, each with its own errors of the surface."""
        return self.experiment.observations.draw(*self.expected(self.values(positions, rng)), rng)

    def in_batches(self, function: Callable[[Tensor], Tensor], rows: Tensor) -> Tensor:
        """Apply `function` to a few rows at a time, so that memory does not grow with their number."""
        most_shear_nodes = max(len(sheet.axes[0].nodes) for sheet in self.surface.sheets)
        width = max(len(self.experiment.observations.observed) * most_shear_nodes, self.surface.size, 400)
        with torch.no_grad():
            return torch.cat([function(part) for part in rows.split(math.ceil(_NUMBERS_A_BATCH / width))])
