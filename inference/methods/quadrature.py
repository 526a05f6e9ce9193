"""The exact posterior of a few parameters, by adaptive quadrature.

Cells are halved wherever the likelihood has weight. Reweighting points drawn from them removes the error of the grid.
"""

import itertools

import numpy as np
import torch
from torch import Tensor

from torchsperm.errors import SimulationError
from torchsperm.inference.methods.importance import Posterior, reweight
from torchsperm.inference.model.joint import Model

_MOST_PARAMETERS = 4
_FIRST_CELLS = 8000
_HALVINGS = 6
_NEW_CELLS_A_HALVING = 4000
# Points come from these powers of the likelihood. The flatter ones cover what the grid and the surface get wrong.
_POWERS = (1.0, 0.5, 0.2)


def fits_a_grid(model: Model) -> bool:
    """Whether the model is small enough."""
    return model.sizes[0] <= _MOST_PARAMETERS and not model.sizes[1]


def integrate_on_grid(
    model: Model, samples: int, rng: np.random.Generator, observed: Tensor | None = None
) -> Posterior:
    """The posterior given the experiment's observations, or other `observed` values under its design."""
    corners, sides, heights = _refine_cells(model, observed)
    log_volumes = corners.shape[1] * sides.log()
    chance = torch.stack([torch.softmax(power * heights + log_volumes, 0) for power in _POWERS]).mean(0)

    def propose(count: int) -> tuple[Tensor, Tensor]:
        cells = torch.as_tensor(rng.choice(len(chance), count, p=chance.numpy()))
        within = torch.as_tensor(rng.random((count, corners.shape[1])))
        return corners[cells] + sides[cells, None] * within, chance[cells].log() - log_volumes[cells]

    return reweight(model, propose, "quadrature", samples, rng, observed)


def _refine_cells(model: Model, observed: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
    """Cubes that tile the positions: their lowest corners, their sides, and the log-likelihood at their centres."""

    def height(corners: Tensor, sides: Tensor) -> Tensor:
        centres = corners + sides[:, None] / 2
        return model.in_batches(
            lambda part: model.log_likelihood(model.values(model.completed(part)), observed), centres
        )

    dimensions = model.sizes[0]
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
