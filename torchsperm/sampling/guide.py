"""A learned guess at a cell's chance to reach the egg. It sets a weight window, and so changes only the variance.

The guess is a logistic regression on the products of ten features, fitted to the paths of earlier rounds.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import softplus

from torchsperm.compiler.formulas import Formula
from torchsperm.dynamics.equations import Cells
from torchsperm.dynamics.events import Course
from torchsperm.model.scenario import Scenario
from torchsperm.numerics.vectors import Vector
from torchsperm.sampling.estimator import Array

# A lesson is a row: a cell's features, how much it counts as a hit and as a miss, and for a hit's launch its weight.
_HIT, _MISS, _LAUNCH = -3, -2, -1
_MOST_LESSONS = 2048  # of hits, and as many of misses
_FEWEST_HITS = 16
_FURTHEST = 4.0  # standard deviations; the fit is not trusted beyond
_RIDGE = 1.0
# A path costs the less the nearer the end of the exposure is, where the guide also errs most.
_USUAL_LENGTH = 0.25  # of the exposure
_LEAST_COST = 0.05  # of a usual path's; so much goes to drawing a cell and looking at it
_DOUBT = 0.03  # even of the cells that the guide is sure of, about this share may miss
_CHEAPER_LAUNCHES = 1.5  # a launch that scores the guide's guess costs little, so it pays to draw more and follow fewer
# A guide that is good enough for a control is the less likely to be wrong the longer it has doubted a cell. Between
# these ages in steps, its lowest rate falls to a quarter. Such cells would otherwise take most of the work.
_YOUNG = 128
_OLD = 2048
_WINDOW = 2.0  # a cell is split above this many times its least weight, so that no copy falls below that
_NEWTON_STEPS, _HALVINGS, _CLOSE_ENOUGH = 20, 12, 0.5
_LOWEST_RATE = 0.003  # below it, the doubted cells cost less than drawing them


def features(scenario: Scenario, course: Course, cells: Cells) -> Tensor:
    """[cell, feature] at the start of a course. None depends on the axes, so they serve in any flow."""
    scales = torch.tensor([scenario.net_speed, scenario.egg_radius], dtype=torch.float32)
    return torch.stack(_features(course, cells, *scales), dim=1)


@Formula
def _features(course: Course, cells: Cells, speed: Tensor, egg_radius: Tensor) -> tuple[Tensor, ...]:
    system, position, time = course.system, cells.position, course.start_time
    distance = position.dot(position).sqrt()
    outward, heading = position * (1 / distance), system.helix_axis(cells.frame)
    ball, turned = (course.region.to_ball(vector, time) for vector in (position, heading))
    level, breadth = ball.dot(ball), turned.dot(turned).rsqrt()  # the region's radius along the heading

    def drift(at: Vector) -> Vector:
        return system.flow.velocity(at, time) * (1 / speed)

    here, in_range = drift(position), speed * course.step_limit * course.dt + egg_radius
    across = ball * (breadth * level.rsqrt())
    columns = (
        distance.log(),
        in_range.log(),
        (distance / in_range).clamp(max=1),
        level.log1p(),
        (system.stimulus(position, time) / system.swimmer.baseline).log().log1p(),
        heading.dot(outward),
        turned.dot(across),
        here.dot(outward).asinh(),
        course.region.to_ball(here, time).dot(across).asinh(),
        (drift(position + heading * breadth) - here).dot(outward).asinh(),
    )
    return tuple(column.nan_to_num(0.0, 0.0, 0.0) for column in columns)


def lessons_of(seen: Tensor, as_hit: Tensor, launch_weight: Tensor) -> Array:
    """From features that `as_hit` hits followed, which is a fraction if only some of a cell's copies hit.

    `launch_weight` is 0 for cells that were already under way.
    """
    hit = as_hit > 0
    return condensed([torch.column_stack([seen, as_hit, torch.relu(1 - as_hit), launch_weight * hit]).numpy()])


def successes(lessons: Array) -> int:
    """The number of launches in one chunk's lessons that got to their goal, or fewer if these were condensed."""
    return int((lessons[:, _LAUNCH] > 0).sum())


def condensed(tables: list[Array]) -> Array:
    """Evenly spread hits and misses, which count for those left out."""
    lessons, parts = np.concatenate(tables), []
    for column, others in ((_HIT, [_MISS]), (_MISS, [_HIT, _LAUNCH])):
        kind = lessons[lessons[:, column] > 0]
        kept = kind[np.linspace(0, len(kind) - 1, min(len(kind), _MOST_LESSONS)).astype(int)]
        kept[:, column] *= len(kind) / max(len(kept), 1)
        kept[:, others] = 0  # a cell whose copies did both is among the hits and among the misses
        parts.append(kept)
    return np.concatenate(parts)


@dataclass(frozen=True)
class Guide:
    """Log odds are a quadratic `form` of standardised features. A hit starts with the `usual` chance and `weight`."""

    centre: Tensor
    scale: Tensor
    form: Tensor
    usual: float = 1.0
    weight: float = 1.0
    lowest_rate: float = 1.0

    @staticmethod
    def learned(lessons: list[Array], hits: int, expected_hits: float) -> "Guide | None":
        """From the lessons of this many hits, for a run that will have `expected_hits`. None if they are too few."""
        table = torch.from_numpy(condensed(lessons))
        launched = table[table[:, _LAUNCH] > 0]
        if min(hits, len(launched)) < _FEWEST_HITS:
            return None
        seen = table[:, :_HIT]
        centre, scale = seen.mean(0), seen.std(0).clamp(min=1e-3)
        # The many hopeless misses would otherwise decide the fit. Counting hits up only shifts the log odds.
        as_hit, as_miss = table[:, _HIT:_LAUNCH].double().T
        odds = float(as_hit.sum() / as_miss.sum().clamp(min=1))
        form = _fitted(_standard(seen, centre, scale).double(), as_hit / odds, as_miss).float()
        form[0, 0] += math.log(odds)
        usual = float(Guide(centre, scale, form).chance(launched[:, :_HIT]).median())
        lowest = _lowest_rate(hits, expected_hits)
        return Guide(centre, scale, form, usual, float(launched[:, _LAUNCH].median()), lowest)

    def chance(self, seen: Tensor) -> Tensor:
        standard = _standard(seen, self.centre, self.scale)
        return ((standard @ self.form) * standard).sum(1).sigmoid()

    def window(self, chance: Tensor, time_left: Tensor, age: int, is_control: bool) -> tuple[Tensor, Tensor]:
        """The least and the most that a cell should count, by its chance, the exposure's share left and its steps.

        The variance for a given work is least at a weight of √(cost/chance). If the chance `is_control`, only what
        remains uncertain counts. Copies of a cell that is sure to hit would all do the same, so there the window opens.
        """
        cost = (time_left / _USUAL_LENGTH).clamp(_LEAST_COST, 1)
        uncertain = chance
        lowest = self.lowest_rate
        if is_control:
            uncertain = chance * (1 - chance + _DOUBT) / _CHEAPER_LAUNCHES
            lowest *= math.sqrt(_YOUNG / min(max(age, _YOUNG), _OLD))
        least = self.weight * cost.sqrt() / (uncertain / self.usual).sqrt().clamp(min=lowest)
        return least, _WINDOW * least * (cost * (1 - chance)).rsqrt()


def _lowest_rate(hits: int, expected_hits: float) -> float:
    """The share of hopeless cells that is followed all the same, in case the guide is wrong about them."""
    unseen = 6 / hits  # where no hit was seen, there may still be a few in `hits`
    within_the_error = math.sqrt(2 / expected_hits)  # no single hit adds more than half of the final variance
    return min(max(unseen, within_the_error, _LOWEST_RATE), 1.0)


def _standard(seen: Tensor, centre: Tensor, scale: Tensor) -> Tensor:
    return torch.column_stack([torch.ones_like(seen[:, 0]), ((seen - centre) / scale).clamp(-_FURTHEST, _FURTHEST)])


def _fitted(standard: Tensor, hits: Tensor, misses: Tensor) -> Tensor:
    """The quadratic form of the highest penalised likelihood, by Newton's method with a line search."""
    size = standard.shape[1]
    first, second = torch.triu_indices(size, size, device=standard.device)
    terms, total = standard[:, first] * standard[:, second], hits + misses
    rough = terms.float()  # enough for the curvature
    a_row = float(total.mean())  # a row that stands for many is still one observation
    ridge = torch.full_like(terms[0], _RIDGE * a_row)
    ridge[0] = 1e-6

    def loss(at: Tensor) -> float:
        odds = terms @ at
        return float(total @ softplus(odds) - hits @ odds + 0.5 * ridge @ at.square())

    found = torch.zeros_like(ridge)
    found[0] = (hits.sum() / misses.sum().clamp(min=1)).log()
    for _ in range(_NEWTON_STEPS):
        chance, before = (terms @ found).sigmoid(), loss(found)
        slope = terms.T @ (hits - total * chance) - ridge * found
        scaled = rough * (total * chance * (1 - chance)).sqrt().float()[:, None]
        step = torch.linalg.solve((scaled.T @ scaled).double() + ridge.diag(), slope)
        found = next((to for k in range(_HALVINGS) if loss(to := found + step * 0.5**k) < before), found)
        if float(slope @ step) < _CLOSE_ENOUGH * a_row:
            break
    return found.new_zeros(size, size).index_put((first, second), found)
