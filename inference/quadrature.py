"""The exact posterior, by adaptive quadrature.

Cells are halved wherever the likelihood has weight. Points drawn from the cells, each with its own errors of the
surface, are then weighted by their likelihood, which removes the error of the grid and integrates over the surface's.
"""

import itertools
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchsperm.errors import SimulationError
from torchsperm.inference.model import Model, Values
from torchsperm.inference.profile import LATENT

_FIRST_CELLS = 8000
_HALVINGS = 6
_NEW_CELLS_A_HALVING = 4000
# Points come from these powers of the likelihood. The flatter ones cover what the grid and the surface get wrong.
_POWERS = (1.0, 0.5, 0.2)
_POINTS_A_ROUND = 30_000
_MOST_ROUNDS = 6
_ENOUGH_EFFECTIVE_POINTS = 5000
_KEPT_WITH_ERRORS = 2000


@dataclass(frozen=True, eq=False)
class ExactPosterior:
    """Samples as `positions`; `joint` has fewer of them as values, with the surface's errors that go with each."""

    positions: Tensor
    joint: Values
    effective_size: float


def exact_posterior(
    model: Model, samples: int, rng: np.random.Generator, observed: Tensor | None = None
) -> ExactPosterior:
    """The posterior given the experiment's observations, or other `observed` values under its design."""
    corners, sides, heights = _refine_cells(model, observed)
    volumes = corners.shape[1] * sides.log()
    chance = torch.stack([torch.softmax(power * heights + volumes, 0) for power in _POWERS]).mean(0)

    def weigh(cells: Tensor) -> Tensor:
        positions = corners[cells] + sides[cells, None] * torch.as_tensor(rng.random((len(cells), corners.shape[1])))
        values = model.values(positions, rng)
        log_weight = model.log_likelihood(values, observed) + volumes[cells] - chance[cells].log()
        return torch.cat([log_weight[:, None], positions, values[LATENT]], dim=1)

    points = torch.empty(0, 1 + corners.shape[1] + model.surface.size, dtype=torch.float64)
    for _ in range(_MOST_ROUNDS):
        cells = torch.as_tensor(rng.choice(len(chance), _POINTS_A_ROUND, p=chance.numpy()))
        points = torch.cat([points, model.in_batches(weigh, cells)])
        points = points[points[:, 0] > points[:, 0].max() - 20]  # the others would only take up memory
        weights = torch.softmax(points[:, 0], 0)
        effective_size = 1 / (weights**2).sum().item()
        if effective_size >= _ENOUGH_EFFECTIVE_POINTS:
            break

    # Systematic resampling repeats as few points as possible.
    marks = torch.as_tensor(rng.permutation((np.arange(samples) + rng.random()) / samples))
    chosen = points[torch.searchsorted(weights.cumsum(0), marks).clamp(max=len(points) - 1)]
    positions, latent = chosen[:, 1:].split([corners.shape[1], model.surface.size], dim=1)
    joint = model.values(positions[:_KEPT_WITH_ERRORS]) | {LATENT: latent[:_KEPT_WITH_ERRORS]}
    return ExactPosterior(positions, joint, effective_size)


def _refine_cells(model: Model, observed: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
    """Cubes that tile the positions: their lowest corners, their sides, and the log-likelihood at their centres."""

    def height(corners: Tensor, sides: Tensor) -> Tensor:
        centres = corners + sides[:, None] / 2
        return model.in_batches(lambda part: model.log_likelihood(model.values(part), observed), centres)

    dimensions = len(model.priors)
    count = round(_FIRST_CELLS ** (1 / dimensions))
    corners = torch.tensor(list(itertools.product(range(count), repeat=dimensions)), dtype=torch.float64) / count
    sides = torch.full((len(corners),), 1 / count, dtype=torch.float64)
    heights = height(corners, sides)
    if not heights.isfinite().all():
        raise SimulationError("The likelihood is not finite over the whole prior. Choose narrower priors.")

    offsets = torch.tensor(list(itertools.product((0, 1), repeat=dimensions)), dtype=torch.float64)
    for _ in range(_HALVINGS):
        # A flattened likelihood also halves cells whose centre just misses a narrow ridge.
        order = (min(_POWERS) * heights + dimensions * sides.log()).argsort(descending=True, stable=True)
        halved, kept = order.tensor_split([_NEW_CELLS_A_HALVING // len(offsets)])
        new_corners = (corners[halved, None] + offsets * sides[halved, None, None] / 2).flatten(0, 1)
        new_sides = (sides[halved] / 2).repeat_interleave(len(offsets))
        heights = torch.cat([heights[kept], height(new_corners, new_sides)])
        corners, sides = torch.cat([corners[kept], new_corners]), torch.cat([sides[kept], new_sides])
    return corners, sides, heights
