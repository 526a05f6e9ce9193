"""The statistical model of an experiment: priors, batches, a response surface if there is flow, and a likelihood."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchsperm.inference.model.curve import Kinetics
from torchsperm.inference.model.prediction import LATENT, Cases, Prediction, Values
from torchsperm.inference.model.priors import OVERDISPERSION, Prior, kind_of
from torchsperm.inference.model.problem import Problem
from torchsperm.inference.model.unknowns import varied_names
from torchsperm.inference.observations.grouping import Grouping
from torchsperm.inference.observations.measurements import Measurements
from torchsperm.inference.observations.summaries import Summaries
from torchsperm.inference.surface import Surface

_NUMBERS_A_BATCH = 250_000


@dataclass(frozen=True, eq=False)
class Model:
    """A *point* is a row of numbers in three parts, whose lengths are `sizes`:

    - each parameter's position from 0 to 1, under which its prior is uniform;
    - each batch's effect on each of `varied`, which is normal with the batches' spread;
    - the surface's errors, which are standard normal.
    """

    problem: Problem
    surface: Surface | None = None

    @property
    def observations(self) -> Measurements | Summaries:
        """What was observed."""
        return self.problem.experiment.observations

    @property
    def measurements(self) -> Measurements:
        """The observations of a table."""
        assert isinstance(self.observations, Measurements)
        return self.observations

    @property
    def grouping(self) -> Grouping:
        """The treatments and batches of a table."""
        assert self.problem.grouping is not None
        return self.problem.grouping

    @cached_property
    def cases(self) -> Cases:
        """The rows of a table."""
        grouping = self.grouping
        group, doses, membership = map(torch.as_tensor, (grouping.groups.level, grouping.doses, grouping.membership))
        return Cases(self.measurements.conditions, self.measurements.condition, group, doses, membership)

    @cached_property
    def varied(self) -> tuple[str, ...]:
        """The parameters on which doses and batches act."""
        return varied_names(self.problem.experiment, self.problem.terms)

    @cached_property
    def places(self) -> dict[str, slice]:
        """Where each name of `Values` lies in a point."""
        lengths = {name: len(unknown.labels) for name, unknown in self.problem.unknowns.items()}
        if self.problem.terms.batch:
            lengths |= {f"{name}_effect": self.grouping.membership.shape[1] for name in self.varied}
        lengths[LATENT] = self.surface.size if self.surface else 0
        ends = np.cumsum(list(lengths.values())).tolist()
        return {name: slice(end - length, end) for (name, length), end in zip(lengths.items(), ends, strict=True)}

    @cached_property
    def entries(self) -> list[tuple[str, str, Prior]]:
        """The name, the label and the prior of each position."""
        unknowns = self.problem.unknowns.items()
        return [(name, *entry) for name, one in unknowns for entry in zip(one.labels, one.priors, strict=True)]

    @cached_property
    def sizes(self) -> tuple[int, int, int]:
        """The numbers of parameters, of effects and of the surface's errors."""
        latent = self.places[LATENT]
        return len(self.entries), latent.start - len(self.entries), latent.stop - latent.start

    @cached_property
    def spread_of(self) -> Tensor:
        """For each effect, the place of its spread among the parameters."""
        spreads = [index for index, (name, _, _) in enumerate(self.entries) if kind_of(name) == "spread"]
        counts = [len(factor.levels) for factor in self.grouping.batches] * len(self.varied) if spreads else []
        return torch.as_tensor(np.repeat(spreads, counts), dtype=torch.long)

    def named(self, numbers: Tensor) -> Values:
        """Points whose parameters are values and not positions, by name."""
        parts = numbers.split([place.stop - place.start for place in self.places.values()], dim=1)
        return dict(zip(self.places, parts, strict=True))

    def values(self, points: Tensor) -> Values:
        """The values at `points`."""
        values = self.named(points)
        return values | {name: unknown.at(values[name]) for name, unknown in self.problem.unknowns.items()}

    def spreads(self, values: Values) -> Tensor:
        """The standard deviation of each effect, [batch, effects]."""
        return torch.cat([values[name] for name in self.problem.unknowns], dim=1)[:, self.spread_of]

    def completed(self, positions: Tensor, rng: np.random.Generator | None = None) -> Tensor:
        """Points from positions. Their effects and the surface's errors are 0, or with `rng` drawn from the prior."""
        shape = (len(positions), sum(self.sizes[1:]))
        points = torch.cat([positions, torch.as_tensor(rng.standard_normal(shape) if rng else np.zeros(shape))], dim=1)
        if rng and self.sizes[1]:
            points[:, self.sizes[0] : sum(self.sizes[:2])] *= self.spreads(self.values(points))
        return points

    def predict(self, values: Values) -> Prediction:
        """The fertilization curves at `values`."""
        observations, scenario = self.observations, self.problem.experiment.scenario
        if not isinstance(observations, Measurements):
            return Prediction(values, scenario, self.surface)
        has_ratio = "sperm_per_egg" in observations.table.rows
        return Prediction(values, scenario, self.surface, len(observations.times) > 1, has_ratio)

    def expected(self, values: Values) -> tuple[Tensor, Tensor]:
        """The expected observations [batch, observations], and the overdispersion [batch, 1]."""
        if isinstance(self.observations, Summaries):
            return self.observations.expected(self.predict(values)), torch.zeros(len(values[LATENT]), 1)
        return self.expected_under(self.predict(values).kinetics(self.cases)), values[OVERDISPERSION]

    def expected_under(self, kinetics: Kinetics) -> Tensor:
        """The expected observations of a table, from its rows' kinetics."""
        return self.measurements.from_outcomes(*kinetics.outcomes())

    def log_likelihood(self, values: Values, observed: Tensor | None = None) -> Tensor:
        """Of the experiment's own observations, or of other `observed` values under its design."""
        observed = self.observations.observed if observed is None else observed
        return self.observations.log_prob(observed, *self.expected(values)).sum(-1)

    def pointwise_log_likelihood(self, points: Tensor) -> Tensor:
        """[points, observations]."""
        observations = self.observations
        return self.in_batches(
            lambda part: observations.log_prob(observations.observed, *self.expected(self.values(part))), points
        )

    def draw(self, points: Tensor, rng: np.random.Generator) -> Tensor:
        """A synthetic experiment for each point."""
        return self.observations.draw(*self.expected(self.values(points)), rng)

    def in_batches(self, function: Callable[[Tensor], Tensor], rows: Tensor, weight: int = 1) -> Tensor:
        """Apply `function` to a few rows at a time, so that memory does not grow with their number.

        `weight` is how often `function` evaluates the model for a row.
        """
        width = len(self.observations.observed) + sum(self.sizes) + 100 * isinstance(self.observations, Summaries)
        with torch.no_grad():
            return torch.cat([function(part) for part in rows.split(math.ceil(_NUMBERS_A_BATCH / width / weight))])
