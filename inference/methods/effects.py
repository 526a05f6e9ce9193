"""Propose the batches' effects for given parameters, from Laplace's approximation of their posterior."""

import math

import numpy as np
import torch
from torch import Tensor

from torchsperm.inference.model.curve import Kinetics
from torchsperm.inference.model.joint import Model
from torchsperm.inference.model.priors import OVERDISPERSION

_ITERATIONS = 5
_LONGEST_STEP = 1.0
_STEP = 1e-5
_TAILS = 12  # the degrees of freedom of the proposal, whose tails must be heavier than the posterior's


def propose_effects(model: Model, points: Tensor, observed: Tensor, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
    """`points` with new effects, and the log of the effects' prior density over their proposed one."""
    place = slice(model.sizes[0], sum(model.sizes[:2]))
    points = points.index_fill(1, torch.arange(place.start, place.stop), 0)
    values = model.values(points)
    spreads, median_batch = model.spreads(values), model.predict(values).kinetics(model.cases)
    assert model.cases.membership is not None
    membership = model.cases.membership.repeat(len(observed) // len(model.cases.group), 1)

    mode = torch.zeros_like(spreads)
    for _ in range(_ITERATIONS):
        shifts = [part @ membership[: len(model.cases.group)].T for part in mode.chunk(len(model.varied), dim=1)]
        expected, slopes = row_slopes(model, median_batch.shifted(dict(zip(model.varied, shifts, strict=True))))
        deviation = model.observations.variance(expected, values[OVERDISPERSION]).sqrt()
        design = torch.cat([(slope / deviation)[..., None] * membership for slope in slopes], dim=2)
        root = torch.linalg.cholesky_ex(design.mT @ design + torch.diag_embed(spreads**-2)).L
        gradient = design.mT @ ((observed - expected) / deviation)[..., None] - (mode / spreads**2)[..., None]
        mode = mode + torch.cholesky_solve(gradient, root)[..., 0].clamp(-_LONGEST_STEP, _LONGEST_STEP)

    noise = torch.as_tensor(rng.standard_t(_TAILS, tuple(mode.shape)))
    effects = mode + torch.linalg.solve_triangular(root.mT, noise[..., None], upper=True)[..., 0]
    points[:, place] = effects.nan_to_num(0.0, 0.0, 0.0)
    proposed = root.diagonal(dim1=1, dim2=2).log() - (_TAILS + 1) / 2 * torch.log1p(noise**2 / _TAILS)
    log_ratio = (-0.5 * (effects / spreads) ** 2 - spreads.log() - proposed).sum(1)
    return points, log_ratio.nan_to_num(-math.inf)


def row_slopes(model: Model, kinetics: Kinetics) -> tuple[Tensor, list[Tensor]]:
    """The expected observations, and their slopes with respect to their own row's effect on each of `model.varied`."""
    expected = model.expected_under(kinetics)
    moved = (model.expected_under(kinetics.shifted({name: _STEP})) for name in model.varied)
    return expected, [(other - expected) / _STEP for other in moved]
