"""The Fisher information, which steers the maximiser and shapes the sampler's steps."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchsperm.inference.model.joint import Model
from torchsperm.inference.model.prediction import Values
from torchsperm.inference.model.priors import OVERDISPERSION

_STEP = 1e-6

# From rows of coordinates, in the order of a point, to the values there.
Chart = Callable[[Tensor], Values]


def slopes(model: Model, chart: Chart, at: Tensor, highest: Tensor | None = None) -> Tensor:
    """A square root of the Fisher information at each row of `at`, [batch, coordinates, observations + 1].

    It holds each expected observation's slope in units of its standard deviation. The last column is the information
    that the scatter gives on the overdispersion. Differences are taken away from the bounds `highest`.
    """
    size = at.shape[1]
    steps = torch.full_like(at, _STEP) if highest is None else _STEP * (1 - 2 * (at + _STEP > highest).double())
    moved = torch.cat([at[:, None], at[:, None] + torch.diag_embed(steps)], dim=1)
    with torch.no_grad():
        expected, scatter = (part.unflatten(0, (-1, size + 1)) for part in model.expected(chart(moved.flatten(0, 1))))
    variance = model.observations.variance(expected[:, 0], scatter[:, 0])
    of_the_mean = (expected[:, 1:] - expected[:, :1]) / steps[..., None] / variance[:, None].sqrt()
    of_the_scatter = torch.zeros_like(at)
    if OVERDISPERSION in model.places:
        place = model.places[OVERDISPERSION].start
        change = torch.log(model.observations.variance(expected[:, 0], scatter[:, place + 1]) / variance)
        of_the_scatter[:, place] = (change / _STEP).norm(dim=1) / 2**0.5
    return torch.cat([of_the_mean, of_the_scatter[..., None]], dim=2).nan_to_num(0.0, 0.0, 0.0)


def information(model: Model, chart: Chart, at: Tensor, highest: Tensor | None = None) -> Tensor:
    """The Fisher information, [batch, coordinates, coordinates]."""

    def square(part: Tensor) -> Tensor:
        root = slopes(model, chart, part, highest)
        return root @ root.mT

    return model.in_batches(square, at, weight=at.shape[1])


def precision_of_latents(model: Model, values: Values) -> Tensor:
    """The prior's curvature along the effects and the surface's errors, and 0 along the parameters."""
    spreads = model.spreads(values)
    parameters, _, errors = model.sizes
    return torch.cat(
        [spreads.new_zeros(len(spreads), parameters), spreads**-2, spreads.new_ones(len(spreads), errors)], 1
    )
