"""Fit an experiment: from the response surface to estimates and warnings."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy import stats
from torch import Tensor

from torchsperm.errors import InputError, unknown_name
from torchsperm.inference.methods.neural import SIMULATIONS, check_simulations, train_posterior
from torchsperm.inference.methods.profile import LATENT, LikelihoodFit, deviance_threshold, fit_likelihood
from torchsperm.inference.methods.quadrature import exact_posterior
from torchsperm.inference.model.joint import SURFACE_SAMPLING, Model, Problem, Values, pose
from torchsperm.inference.model.priors import OVERDISPERSION
from torchsperm.inference.observations.experiment import Experiment
from torchsperm.inference.observations.summaries import CollapseOnset, Summaries
from torchsperm.inference.results.curves import tabulate
from torchsperm.inference.results.estimates import Estimate, from_posterior, from_profile
from torchsperm.inference.results.predictive import misfit_warning, predictive_checks
from torchsperm.inference.results.result import Result
from torchsperm.sampling.settings import Execution, Sampling

METHODS = ("sbi", "gradient", "quadrature")
_SAMPLES = 10_000
# The largest gap between the neural and the exact cumulative distribution. This one is a shift by an eighth of a σ.
_MOST_DISTANCE = 0.05
_FEWEST_EFFECTIVE_SAMPLES = 400
_FEWEST_SPARE_ROWS = 3
_NO_EFFECT = {
    "c_bg": "no observation has chemotaxis, so it has no effect",
    "a": "no observation has a dissipation rate, so it has no effect",
}


def fit(
    experiment: Experiment,
    method: str = "sbi",
    *,
    parameters: Iterable[str] | None = None,
    priors: Mapping[str, str] | None = None,
    seed: int = 0,
    simulations: int = SIMULATIONS,
    max_shear: float | None = None,
    sampling: Sampling = SURFACE_SAMPLING,
    execution: Execution | None = None,
) -> Result:
    """Estimate p_f, c_bg and a, with 95 % intervals that include the Monte Carlo error of the simulator.

    Args:
        method: 'sbi' (neural posterior), 'gradient' (maximum and profile of the likelihood) or 'quadrature' (the
            exact posterior).
        parameters: those to fit. By default, all that affect the observations. The others keep the scenario's values.
        priors: changes to the defaults, as in {"p_f": "uniform(0, 1)"}. 'gradient' uses only their ranges.
        seed: of the fit. The response surface has its own, in `sampling`, so that a new seed does not simulate it anew.
        simulations: the synthetic experiments that 'sbi' trains on.
        max_shear: where the surface ends if `a` is fitted, 1/s. By default the experiment's.
        sampling, execution: how the response surface is simulated.
    """
    check_settings(method, seed, simulations)
    problem = pose(experiment, parameters, priors, max_shear)
    execution = execution or Execution()
    rng = np.random.default_rng(seed)
    model, no_collapse = without_impossible_collapse(Model.of(problem, sampling, execution), rng)
    posterior = exact_posterior(model, _SAMPLES, rng)

    warnings = [*experiment.warnings, *model.surface.warnings, *filter(None, [no_collapse])]
    diagnostics: dict[str, Any] = {"surface": model.surface.describe()}
    if method == "sbi":
        network = train_posterior(model, simulations, np.random.default_rng(seed), execution.progress)
        neural = network.posterior(model.experiment.observations.observed, _SAMPLES, rng)
        diagnostics["sbi_distance_from_exact"] = distance = _distance(neural.positions, posterior.positions)
        if distance <= _MOST_DISTANCE:
            posterior = neural
        else:
            method = "quadrature"
            warnings.append(
                f"The neural posterior differs from the exact one (their cumulative distributions by {distance:.2f}), "
                "so the exact posterior is reported instead."
            )

    diagnostics["effective_samples"] = round(posterior.effective_size)

    maximum = _maximise(model, seed) if method == "gradient" else None
    estimates = {
        name: from_posterior(name, posterior.positions[:, k], prior)
        if maximum is None
        else from_profile(name, maximum.best[name], maximum.profiles[name], prior)
        for k, (name, prior) in enumerate(model.priors.items())
    }
    idle = _NO_EFFECT | ({"a": "the model cannot produce the collapse that would determine it"} if no_collapse else {})
    found = {name: estimates.get(name) or Estimate.not_identified(idle[name]) for name in problem.asked}

    checks = predictive_checks(model, posterior.joint, rng)
    warnings += filter(None, [misfit_warning(checks)])
    unsaid = {name: estimate for name, estimate in found.items() if not (name == "a" and no_collapse)}
    warnings += _reservations(problem, unsaid, posterior.effective_size)
    curves, observations = tabulate(model, posterior.joint, _as_values(maximum) if maximum else None)
    return Result(
        name=experiment.name,
        data_kind=experiment.kind,
        method=method,
        parameters=found,
        nuisance={name: estimate for name, estimate in estimates.items() if name == OVERDISPERSION},
        priors={name: str(prior) for name, prior in model.priors.items()},
        samples=pd.DataFrame({name: value.numpy() for name, value in model.values(posterior.positions).items()}),
        curves=curves,
        observations=observations,
        checks=checks,
        profiles=maximum.profiles if maximum else {},
        diagnostics=diagnostics | ({"deviance_threshold": maximum.threshold} if maximum else {}),
        notes=list(experiment.notes),
        warnings=warnings,
    )


def check_settings(method: str, seed: int, simulations: int) -> None:
    """Refuse a bad method, seed or training size."""
    if method not in METHODS:
        raise unknown_name("method", str(method), METHODS)
    if isinstance(seed, bool) or not isinstance(seed, int | np.integer) or not 0 <= seed < 2**63:
        raise InputError(f"seed must be a whole number from 0 to {2**63 - 1:.3g}, not {seed!r}.")
    check_simulations(simulations)


def without_impossible_collapse(model: Model, rng: np.random.Generator) -> tuple[Model, str | None]:
    """Leave out a reported collapse, and `a` with it, if the model has none. Also returns the warning for that."""
    observations = model.experiment.observations
    statistics = observations.statistics if isinstance(observations, Summaries) else ()
    onset = next((statistic for statistic in statistics if isinstance(statistic, CollapseOnset)), None)
    if onset is None:
        return model, None
    shear_rates, curve = onset.relative_curve(model.predict(exact_posterior(model, _SAMPLES, rng).joint))
    lowest = curve.median(0).values.min().item()
    if lowest <= onset.collapse_level:
        return model, None

    warning = (
        f"The model cannot produce the reported collapse, so it cannot determine a: up to {shear_rates[-1]:g}/s, "
        f"fertilization stays above {100 * lowest:.0f} % of its value in still water. That statistic is left out."
    )
    priors = {name: prior for name, prior in model.priors.items() if name != "a"}
    if not priors:
        raise InputError(f"{warning} Nothing else was to be fitted.")
    others = Summaries(tuple(statistic for statistic in statistics if statistic is not onset))
    return Model(dataclasses.replace(model.experiment, observations=others), priors, model.surface), warning


def _maximise(model: Model, seed: int) -> LikelihoodFit:
    rows = len(model.experiment.observations.observed) if OVERDISPERSION in model.priors else None
    return fit_likelihood(
        model.log_likelihood,
        {name: prior.bounds for name, prior in model.priors.items()},
        threshold=deviance_threshold(rows, len(model.priors) - 1),
        latents=model.surface.size,
        seed=seed,
    )


def _as_values(maximum: LikelihoodFit) -> Values:
    best = {name: torch.tensor([value], dtype=torch.float64) for name, value in maximum.best.items()}
    return best | {LATENT: maximum.latent[None]}


def _distance(first: Tensor, second: Tensor) -> float:
    return float(stats.ks_2samp(first.numpy(), second.numpy(), method="asymp").statistic.max())


def _reservations(problem: Problem, estimates: dict[str, Estimate], effective_size: float) -> list[str]:
    """Whatever else a reader of the estimates has to know."""
    found = [f"{name}: {estimate.note}." for name, estimate in estimates.items() if estimate.note]
    found = [text.replace(": not identified", " is not identified") for text in found]
    found += filter(None, [problem.cap_on_a])
    rows = len(problem.experiment.observations.observed)
    if OVERDISPERSION in problem.priors and rows < len(problem.priors) - 1 + _FEWEST_SPARE_ROWS:
        found.append(f"With only {rows} row(s), the scatter between replicates is a guess, and so are the intervals.")
    if effective_size < _FEWEST_EFFECTIVE_SAMPLES:
        found.append(
            f"The posterior rests on only {effective_size:.0f} effective samples, because the data are more precise "
            "than the response surface. Simulate it with a smaller --rel-error."
        )
    return found
