"""Importance sampling: turn points from an approximate posterior into samples of the true one.

Each point gets its own draw of the surface's errors before it is weighted, which integrates over those errors.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchsperm.inference.methods.profile import LATENT
from torchsperm.inference.model.joint import Model, Values

_POINTS_A_SAMPLE = 4
_MOST_ROUNDS = 5
_KEPT_WITH_ERRORS = 2000
_NEGLIGIBLE_LOG_WEIGHT = -20

# From a number of points to their positions and the log-density that they were drawn from.
Proposal = Callable[[int], tuple[Tensor, Tensor]]


@dataclass(frozen=True, eq=False)
class Posterior:
    """Samples as `positions`; `joint` has fewer of them as values, with the surface's errors that go with each."""

    positions: Tensor
    joint: Values
    effective_size: float


def reweight(
    model: Model, propose: Proposal, samples: int, rng: np.random.Generator, observed: Tensor | None = None
) -> Posterior:
    """The posterior given the experiment's observations, or other `observed` values under its design."""
    widths = [1, len(model.priors), model.surface.size]

    def weigh(proposed: Tensor) -> Tensor:
        log_density, positions = proposed.split(widths[:2], dim=1)
        values = model.values(positions, rng)
        log_weight = model.log_likelihood(values, observed)[:, None] - log_density  # the prior's density is 1
        return torch.cat([log_weight, positions, values[LATENT]], dim=1)

    points = torch.empty(0, sum(widths), dtype=torch.float64)
    for _ in range(_MOST_ROUNDS):
        positions, log_density = propose(_POINTS_A_SAMPLE * samples)
        points = torch.cat([points, model.in_batches(weigh, torch.cat([log_density[:, None], positions], dim=1))])
        points = points[points[:, 0] - points[:, 0].max() >= _NEGLIGIBLE_LOG_WEIGHT]
        weights = torch.softmax(points[:, 0], 0)
        effective_size = 1 / (weights**2).sum().item()
        if effective_size >= samples:
            break

    # Systematic resampling repeats as few points as possible.
    marks = torch.as_tensor(rng.permutation((np.arange(samples) + rng.random()) / samples))
    chosen = points[torch.searchsorted(weights.cumsum(0), marks).clamp(max=len(points) - 1)]
    _, positions, latent = chosen.split(widths, dim=1)
    joint = model.values(positions[:_KEPT_WITH_ERRORS]) | {LATENT: latent[:_KEPT_WITH_ERRORS]}
    return Posterior(positions, joint, effective_size)
