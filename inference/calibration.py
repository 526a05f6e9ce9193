"""Simulation-based calibration: do the neural posterior's intervals hold the truth as often as they claim?"""

import math
import numbers
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from scipy import stats

from torchsperm.errors import InputError
from torchsperm.inference.experiment import Experiment
from torchsperm.inference.fitting import check_settings, without_impossible_collapse
from torchsperm.inference.model import MAX_SHEAR, SURFACE_SAMPLING, Model, pose
from torchsperm.inference.neural import SIMULATIONS, train_posterior
from torchsperm.inference.quadrature import exact_posterior
from torchsperm.sampling.settings import Execution, Sampling

COVERAGE_LEVEL = 0.9
EXPERIMENTS = 1000
COMPARED = 20
_MOST_EXPERIMENTS = 100_000
_SAMPLES = 1000
_HIGHEST_ACCURACY = 0.6
_ALARM = 0.005


@dataclass(frozen=True, eq=False)
class Calibration:
    """What `calibrate` measured, all on synthetic experiments.

    Attributes:
        recovery: for each experiment and parameter the truth, the posterior's median and 90 % interval, and the
            truth's rank among the samples, from 0 to 1.
        accuracies: for each compared experiment, how well a classifier tells neural from exact samples; 0.5 is best.
    """

    recovery: pd.DataFrame
    accuracies: list[float]
    model_warnings: list[str]

    def coverage(self) -> pd.DataFrame:
        """For each parameter, how often the 90 % interval holds the truth, and a test of uniform ranks."""
        rows = []
        for name, group in self.recovery.groupby("parameter", sort=False):
            covered = group["truth"].between(group["low"], group["high"]).to_numpy()
            rows.append(
                {
                    "parameter": name,
                    "experiments": len(covered),
                    "coverage": covered.mean(),
                    "coverage_se": math.sqrt(covered.mean() * (1 - covered.mean()) / len(covered)),
                    "coverage_p_value": stats.binomtest(covered.sum(), len(covered), COVERAGE_LEVEL).pvalue,
                    "uniform_ranks_p_value": stats.kstest(group["rank"], "uniform").pvalue,
                }
            )
        return pd.DataFrame(rows)

    def classifier(self) -> dict[str, float | int | None]:
        """The mean accuracy with its standard error, and the largest."""
        count = len(self.accuracies)
        return {
            "experiments": count,
            "accuracy": float(np.mean(self.accuracies)) if count else None,
            "accuracy_se": float(stats.sem(self.accuracies)) if count > 1 else None,
            "largest_accuracy": max(self.accuracies, default=None),
        }

    @property
    def warnings(self) -> list[str]:
        """Those of the model, and one for each check that failed."""
        advice = "Train on more --simulations, or use --method quadrature."
        found = [
            f"The neural posterior of {row.parameter} is not calibrated. {advice}"
            for row in self.coverage().itertuples()
            if min(row.coverage_p_value, row.uniform_ranks_p_value) < _ALARM
        ]
        if self.accuracies and np.mean(self.accuracies) > _HIGHEST_ACCURACY:
            found.append(f"A classifier can tell the neural posterior from the exact one. {advice}")
        return self.model_warnings + found


def check_sizes(experiments: int, compared: int) -> None:
    """Refuse numbers of experiments that cannot work."""
    if not isinstance(experiments, numbers.Integral) or not 10 <= experiments <= _MOST_EXPERIMENTS:
        raise InputError(f"experiments must be a whole number from 10 to {_MOST_EXPERIMENTS}, not {experiments!r}.")
    if not isinstance(compared, numbers.Integral) or not 0 <= compared <= experiments:
        raise InputError(f"compared must be a whole number from 0 to the {experiments} experiments, not {compared!r}.")


def calibrate(
    experiment: Experiment,
    experiments: int = EXPERIMENTS,
    compared: int = COMPARED,
    *,
    parameters: Iterable[str] | None = None,
    priors: Mapping[str, str] | None = None,
    seed: int = 0,
    simulations: int = SIMULATIONS,
    max_shear: float = MAX_SHEAR,
    sampling: Sampling = SURFACE_SAMPLING,
    execution: Execution | None = None,
) -> Calibration:
    """Fit synthetic `experiments`, drawn from the priors under the design of `experiment`, with the network of `fit`.

    The first `compared` of them are also fitted exactly. The other arguments are those of `fit`.
    """
    check_settings("sbi", seed, simulations)
    check_sizes(experiments, compared)
    problem = pose(experiment, parameters, priors, max_shear)
    execution = execution or Execution()
    from sbi.utils.metrics import c2st

    rng = np.random.default_rng([seed, 1])  # not the stream that the network trains on
    model, no_collapse = without_impossible_collapse(Model.of(problem, sampling, execution), rng)
    network = train_posterior(model, simulations, np.random.default_rng(seed), execution.progress)
    truths = torch.as_tensor(rng.random((experiments, len(model.priors))))
    levels = torch.tensor([(1 - COVERAGE_LEVEL) / 2, 0.5, (1 + COVERAGE_LEVEL) / 2], dtype=torch.float64)

    rows, accuracies = [], []
    for index, truth in enumerate(truths):
        if execution.progress:
            execution.progress(index / experiments, "fitting synthetic experiments")
        observed = model.draw(truth[None], rng)[0]
        neural = network.sample(observed, _SAMPLES, rng)
        for k, (name, prior) in enumerate(model.priors.items()):
            values = prior.at(torch.cat([truth[k : k + 1], neural[:, k].quantile(levels)])).tolist()
            named = dict(zip(("truth", "low", "median", "high"), values, strict=True))
            rank = ((neural[:, k] < truth[k]).sum().item() + rng.random()) / (_SAMPLES + 1)
            rows.append({"experiment": index, "parameter": name, **named, "rank": rank, "data_kind": "synthetic"})
        if index < compared:
            accuracies.append(c2st(neural, exact_posterior(model, _SAMPLES, rng, observed).positions).item())
    warnings = [*model.surface.warnings, *filter(None, [no_collapse, problem.cap_on_a])]
    return Calibration(pd.DataFrame(rows), accuracies, warnings)
