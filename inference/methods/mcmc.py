"""The exact posterior of a model too large for a grid, by Hamiltonian Monte Carlo.

All chains move in one batch, which costs little more than one chain. They run on the probits of the positions, with
the Fisher information as their mass. Trajectories creep along flat tails and cannot change a spread, so cheaper moves
run between them. A spread moves once with its effects held and once with them scaled along (Yu & Meng 2011), and so
mixes whether the batches are well measured or not.
"""

import math

import numpy as np
import torch
from arviz_stats.base import array_stats
from torch import Tensor

from torchsperm.inference.methods.curvature import information, precision_of_latents
from torchsperm.inference.methods.importance import Posterior
from torchsperm.inference.methods.maximum import RIVAL_WITHIN, Maximum
from torchsperm.inference.model.joint import Model
from torchsperm.inference.model.prediction import Values

_CHAINS = 32
_WARM_UP = (10, 20, 30)
_DRAWS_A_ROUND = 32
_ROUGH = 2000  # so few samples get half the warm-up
_LEAPS, _JUMPS = 6, 4
_ACCEPTANCE = 0.8
_LARGEST_PROBIT = 7.0
_START_WITHIN = 0.02  # of a prior's ends, where a probit is still of ordinary size


def sample_chains(maximum: Maximum, samples: int, rng: np.random.Generator) -> Posterior:
    """Start at the summits, and run until the effective size is a tenth of `samples`, or there are about so many."""
    model = maximum.search.model
    chains = _Chains(model, _starts(maximum, rng), rng)
    for iterations in _WARM_UP:
        chains.adapt()
        for _ in range(iterations if samples > _ROUGH else iterations // 2):
            chains.step_size *= math.exp(0.7 * (chains.advance() - _ACCEPTANCE))
            chains.step_size = min(chains.step_size, 0.7)
    draws: list[Tensor] = []
    for _ in range(math.ceil(0.7 * samples / _CHAINS / _DRAWS_A_ROUND)):
        for _ in range(_DRAWS_A_ROUND):
            chains.advance()
            draws.append(chains.at.clone())
        parameters = torch.stack(draws, dim=2)[:, : model.sizes[0]].transpose(0, 1).numpy()
        effective_size = float(np.nan_to_num(array_stats.ess(parameters)).min())
        if effective_size >= samples / 10:
            break
    kept = torch.cat(draws)[rng.permutation(len(draws) * _CHAINS)[:samples]]
    return Posterior(chains.points(kept), "mcmc", effective_size, float(np.nanmax(array_stats.rhat(parameters))))


def _starts(maximum: Maximum, rng: np.random.Generator) -> Tensor:
    model = maximum.search.model
    rivals = (maximum.heights > maximum.height - RIVAL_WITHIN).nonzero()[:, 0]
    chances = torch.softmax(maximum.heights[rivals], 0).numpy()
    values = maximum.search.values(maximum.summits[rng.choice(rivals, _CHAINS, p=chances)])
    starts = torch.cat(list(values.values()), dim=1)
    for place, (_, _, prior) in enumerate(model.entries):
        starts[:, place] = torch.special.ndtri(prior.position(starts[:, place]).clamp(_START_WITHIN, 1 - _START_WITHIN))
    return starts


class _Chains:
    def __init__(self, model: Model, starts: Tensor, rng: np.random.Generator) -> None:
        self.model, self.at, self.rng = model, starts, rng
        self.spreads = model.spread_of.unique()
        self.moves = torch.ones(starts.shape[1], dtype=torch.float64).index_fill(0, self.spreads, 0)
        self.effects = slice(model.sizes[0], sum(model.sizes[:2]))
        self.step_size = 0.2
        self.factors: list[tuple[Tensor, Tensor]] = []
        if batches := model.grouping.batches if model.sizes[1] else ():
            places = torch.arange(self.effects.start, self.effects.stop).view(len(model.varied), -1)
            repeats = len(model.observations.observed) // len(model.cases.group)
            rows = [torch.as_tensor(factor.level).repeat(repeats) for factor in batches]
            self.factors = list(zip(places.split([len(factor.levels) for factor in batches], 1), rows, strict=True))

    def points(self, at: Tensor) -> Tensor:
        probits, latents = at.tensor_split([self.model.sizes[0]], dim=1)
        return torch.cat([torch.special.ndtr(probits.clamp(-_LARGEST_PROBIT, _LARGEST_PROBIT)), latents], dim=1)

    def values(self, at: Tensor) -> Values:
        return self.model.values(self.points(at))

    def adapt(self) -> None:
        """Replace the chains that are lost far below the others, and take the mass from where the chains are."""
        heights = self._pointwise(self.at).sum(1) + self._log_prior(self.at)
        lost = heights < heights.median() - 10 - 3 * math.sqrt(self.at.shape[1])
        self.at[lost] = self.at[~lost][self.rng.choice(int((~lost).sum()), int(lost.sum()))]
        self.information = information(self.model, self.values, self.at).mean(0)
        self.scatter = self.at[:, : self.model.sizes[0]].std(0).clamp(min=0.05)
        self.chances = (self.scatter**2 / (self.scatter**2).sum()).numpy()

    def advance(self) -> float:
        """One iteration. Returns the trajectories' mean chance of acceptance."""
        accepted = self._trajectory()
        pointwise = self._pointwise(self.at)
        for _ in range(_JUMPS):
            for members, rows in self.factors:
                pointwise = self._redraw_batches(members, rows, pointwise)
            for place in self.spreads.tolist():
                self._update_spread(place)
            pointwise = self._jump(pointwise)
        return accepted

    def _precision(self, at: Tensor) -> Tensor:
        precision = precision_of_latents(self.model, self.values(at))
        precision[:, : self.model.sizes[0]] = 1
        return precision

    def _log_prior(self, at: Tensor) -> Tensor:
        precision = self._precision(at)
        return 0.5 * (precision.log() - precision * at**2).sum(1)

    def _pointwise(self, at: Tensor) -> Tensor:
        observations = self.model.observations
        return observations.log_prob(observations.observed, *self.model.expected(self.values(at))).nan_to_num(-math.inf)

    def _trajectory(self) -> float:
        precision = self._precision(self.at)
        root = torch.linalg.cholesky(
            self.information + torch.diag_embed(precision + 1e-10 * self.information.diagonal())
        )
        # Momenta are kept in units in which the mass is 1.
        to_velocity = torch.linalg.solve_triangular(root.mT, torch.eye(len(self.moves), dtype=root.dtype), upper=True)

        def height_and_force(at: Tensor) -> tuple[Tensor, Tensor]:
            leaf = at.detach().requires_grad_()
            height = self._pointwise(leaf).sum(1)
            gradient = torch.autograd.grad(height.sum(), leaf)[0].nan_to_num(0.0, 0.0, 0.0) - precision * at
            force = ((gradient * self.moves)[:, None] @ to_velocity)[:, 0]
            return height.detach() - 0.5 * (precision * at**2).sum(1), force

        # Steps of many sizes let some trajectories through the narrow parts of the posterior.
        step = self.step_size * torch.as_tensor(np.exp(self.rng.uniform(-1.2, 0.3, (len(self.at), 1))))
        at, momentum = self.at, self._normal(*self.at.shape) * self.moves
        height, force = height_and_force(at)
        before = height - 0.5 * (momentum**2).sum(1)
        for _ in range(_LEAPS):
            momentum = momentum + step / 2 * force
            at = at + step * (to_velocity @ momentum[..., None])[..., 0]
            height, force = height_and_force(at)
            momentum = momentum + step / 2 * force
        gain = (height - 0.5 * (momentum**2).sum(1) - before).nan_to_num(-math.inf)
        self._accept(at, gain)
        return gain.clamp(max=0).exp().mean().item()

    def _jump(self, pointwise: Tensor) -> Tensor:
        """Move one parameter by about its whole scatter. A spread takes its effects with it."""
        at, chains = self.at.clone(), torch.arange(len(self.at))
        place = torch.as_tensor(self.rng.choice(len(self.scatter), len(at), p=self.chances))
        at[chains, place] += self.scatter[place] * self._normal(len(at)) * self._normal(len(at)).mul(0.7).exp()
        if len(self.spreads):
            at[:, self.effects] *= self._spreads(at) / self._spreads(self.at)
        moved = self._pointwise(at)
        gain = (moved - pointwise).sum(1) + 0.5 * (self.at[chains, place] ** 2 - at[chains, place] ** 2)
        return torch.where(self._accept(at, gain)[:, None], moved, pointwise)

    def _redraw_batches(self, members: Tensor, rows: Tensor, pointwise: Tensor) -> Tensor:
        """Turn the effects of one column's batches towards a draw from their prior, and accept each batch by itself.

        `members` [varied, batches] are the effects' places, and `rows` each observation's batch.
        """
        angle = torch.as_tensor(self.rng.uniform(0, math.pi / 2, (len(self.at), *members.shape)))
        fresh = self._spreads(self.at)[:, members - self.effects.start] * self._normal(*angle.shape)
        at = self.at.clone()
        at[:, members] = angle.cos() * at[:, members] + angle.sin() * fresh
        moved = self._pointwise(at)
        gain = torch.zeros_like(angle[:, 0]).index_add(1, rows, moved - pointwise)
        accepted = gain > -torch.as_tensor(self.rng.standard_exponential(tuple(gain.shape)))
        self.at[:, members] = torch.where(accepted[:, None], at[:, members], self.at[:, members])
        return torch.where(accepted[:, rows], moved, pointwise)

    def _spreads(self, at: Tensor) -> Tensor:
        spreads = torch.zeros_like(at)
        for place in self.spreads.tolist():
            spreads[:, place] = self.model.entries[place][2].at(torch.special.ndtr(at[:, place]))
        return spreads[:, self.model.spread_of]

    def _update_spread(self, place: int) -> None:
        """With its effects held, which needs no likelihood."""
        effects, prior = self.at[:, self.effects][:, self.model.spread_of == place], self.model.entries[place][2]
        squares, count = (effects**2).sum(1), effects.shape[1]

        def height(probit: Tensor) -> Tensor:
            spread = prior.at(torch.special.ndtr(probit))
            return -0.5 * (probit**2 + squares / spread**2) - count * spread.log()

        at = self.at.clone()
        at[:, place] += 1.5 / math.sqrt(count) * self._normal(len(at))
        self._accept(at, height(at[:, place]) - height(self.at[:, place]))

    def _accept(self, at: Tensor, gain: Tensor) -> Tensor:
        accepted = gain > -torch.as_tensor(self.rng.standard_exponential(len(at)))
        self.at = torch.where(accepted[:, None], at, self.at)
        return accepted

    def _normal(self, *shape: int) -> Tensor:
        return torch.as_tensor(self.rng.standard_normal(shape))
