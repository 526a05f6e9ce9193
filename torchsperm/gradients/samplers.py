"""The two ways to sample derivatives of P, round by round."""

from collections.abc import Callable
from typing import NamedTuple

import torch

from torchsperm.dynamics.batch import Engine
from torchsperm.gradients.differences import REPLICATES, jackknifed_slope, paired_tallies, shifted_pair
from torchsperm.gradients.linearised import Linearised
from torchsperm.gradients.rounds import flux_round, renewal_round
from torchsperm.sampling.chunks import digest
from torchsperm.sampling.estimator import Estimator, Tally
from torchsperm.sampling.flux import Flux
from torchsperm.sampling.renewal import Renewal

_PATHS_PER_ROUND, _STEPS_PER_ROUND = 2**19, 5e7  # whichever is reached first
_DOMINANT = 0.5  # one path's share of the variance, above which the error itself is unreliable


class Derivative(NamedTuple):
    """The derivative of a probability with respect to a parameter, per unit of that parameter."""

    value: float
    se: float


# Runs one more round with this seed. Returns the derivatives so far, and those whose errors cannot be trusted.
Sampler = Callable[[int], tuple[dict[str, Derivative], set[str]]]


def cells_per_round(estimator: Estimator, steps_per_cell: float) -> int:
    cells = min(_PATHS_PER_ROUND / estimator.paths_per_cell, _STEPS_PER_ROUND / steps_per_cell)
    return max(2 * REPLICATES, round(cells))


def by_autograd(estimator: Estimator, names: tuple[str, ...], engine: Engine, cells: int) -> Sampler:
    model = Linearised.of(estimator.arena, names)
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


def by_differences(estimator: Estimator, names: tuple[str, ...], engine: Engine, cells: int) -> Sampler:
    pairs = {name: shifted_pair(estimator, name) for name in names}
    tallies: dict[str, list[list[Tally]]] = {}

    def sample(seed: int) -> tuple[dict[str, Derivative], set[str]]:
        seeds, found = [int(digest(seed, replicate), 16) for replicate in range(REPLICATES)], {}
        for name, (low, high, distance) in pairs.items():
            new = paired_tallies((low, high), cells // (2 * REPLICATES), seeds, engine)
            if name in tallies:
                new = [[a + b for a, b in zip(*sides, strict=True)] for sides in zip(tallies[name], new, strict=True)]
            tallies[name] = new
            found[name] = Derivative(*jackknifed_slope((low, high), new, distance))
        return found, {name for name in names if found[name].se == 0}

    return sample
