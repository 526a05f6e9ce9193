"""Tabulate the puffs of a point source: each has the covariance Σ, with dΣ/dt = A·Σ + Σ·Aᵀ + 2·D·I.

The solution is Σ = 2·D·∫F·Fᵀ ds over the puff's age, with F the flow's map from the time s to the present. All puffs of
all rows need parts of the same integral. So it is cumulated once for each block of rows, both ways from the block's
start and as the water lay then, which never subtracts large numbers. A puff takes the difference between its birth and
its row, and carries that to the row. Times are counted in intervals, and the work is done in float64.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchsperm.compiler.formulas import WIDEST_VECTOR, Formula
from torchsperm.fields.point_source import age_quadrature
from torchsperm.fields.puffs import PUFF_ENTRIES, STRAIN_ENTRIES, MovingRegion, PuffField, backward_map
from torchsperm.model.scenario import Scenario
from torchsperm.numerics.lookup import Lookup, Timeline, mix
from torchsperm.numerics.vectors import Matrix

_PUFFS = 16
_SHORTEST_BLOCK, _BLOCKS_IN_AN_AGE = 32, 10
_ROWS_AT_ONCE = 4096  # their numbers stay in the cache, and are worth a call
_EARLIEST = 0.25  # of an interval; at its very start the plume is a point
_SMALLEST_REGION = 1.5  # egg radii
_SYMMETRIC_ENTRIES = 6


class History(NamedTuple):
    """The flow that has shaped the plume.

    Attributes:
        gradients: A in 1/s as [egg, interval, 3, 3]. `before` intervals of `length` seconds precede the exposure.
        oldest: attractant older than this is left out, s.
        stretching: the rate at which the flow stretches a puff's variance, roughly, 1/s.
    """

    gradients: Tensor
    length: float
    before: int = 0
    oldest: float = math.inf
    stretching: float = 0.0


class Puffs(NamedTuple):
    """The field, a region around it, and [egg, interval] how far in µm it exceeds the baseline."""

    field: PuffField
    region: MovingRegion
    reach: Tensor


def puff_count(scenario: Scenario) -> int:
    return _PUFFS * math.ceil(scenario.field_resolution**2)


def puffs_of(scenario: Scenario, history: History, faint: float, frozen: bool = False) -> Puffs:
    """Outside the region no puff exceeds `faint` nM. A `frozen` plume keeps its last shape."""
    rows = history.gradients.shape[1] - history.before
    elapsed = scenario.plume_age + history.length * torch.arange(rows + 1, dtype=torch.float64)
    oldest = elapsed.clamp(_EARLIEST * history.length, history.oldest)[:, None]
    youngest = (oldest / 100).clamp(max=scenario.egg_radius**2 / (24 * scenario.diffusivity))
    ages, durations = age_quadrature(youngest, oldest, puff_count(scenario), history.stretching)
    log_mass = (max(scenario.source_strength, 1e-30) * durations * (2 * math.pi) ** -1.5).log()

    eggs = len(history.gradients)
    field = torch.empty(eggs, rows, STRAIN_ENTRIES + 2 * PUFF_ENTRIES * puff_count(scenario), dtype=torch.float32)
    region = torch.empty(eggs, rows, STRAIN_ENTRIES + 2 * PUFF_ENTRIES, dtype=torch.float32)
    reach = torch.empty(eggs, rows, dtype=torch.float64)
    numbers = [2 * scenario.diffusivity * history.length, math.log(faint), math.log(scenario.baseline)]
    scales = _Scales(*ages.new_tensor([*numbers, (_SMALLEST_REGION * scenario.egg_radius) ** 2]))
    at_once = max(1, _ROWS_AT_ONCE // rows)
    for first in range(0, eggs, at_once):
        some = slice(first, first + at_once)
        strains = history.gradients[some].double().flatten(2) * history.length
        puffs, enclosure, reach[some] = _ends_of_rows(strains, history.before, ages / history.length, log_mass, scales)
        for table, ends in ((field[some], puffs), (region[some], enclosure)):
            start, change = table[..., STRAIN_ENTRIES:].unflatten(-1, (2, -1)).unbind(-2)
            table[..., :STRAIN_ENTRIES] = strains[:, history.before :]
            ends[:, 1] -= ends[:, 0]
            start.copy_(ends[:, 0].movedim(0, -1))
            change.copy_(ends[:, 1].movedim(0, -1))
    clock = (0.0, rows) if frozen else (1 / history.length, 0.0)
    return Puffs(PuffField(Timeline.of(field, *clock)), MovingRegion(Timeline.of(region, *clock)), reach)


class _Scales(NamedTuple):
    spreading: Tensor  # 2·D times an interval, µm²
    log_faint: Tensor
    log_baseline: Tensor
    egg_variance: Tensor  # what the region has without any plume, µm²


class _Extent(NamedTuple):
    """The size of a plume, from its puffs so far.

    Older puffs contain younger ones. So `enclosing`, in which each puff counts for as many squared standard deviations
    as it raises `level`, contains every puff's surface at the faint concentration.
    """

    enclosing: tuple[Tensor, ...]
    level: Tensor
    squared_reach: Tensor


def _ends_of_rows(strains: Tensor, before: int, ages: Tensor, log_mass: Tensor, scales: _Scales) -> list[Tensor]:
    """The puffs and the region as [entry, start or end, egg, row], and the reach as [egg, row].

    `strains` are [egg, interval, 9]. `ages` and `log_mass` are [edge of a row, puff].
    """
    eggs = len(strains)
    rows = len(ages) - 1
    past = math.ceil(float(ages.max())) + 1
    block = min(rows, max(_SHORTEST_BLOCK, past // _BLOCKS_IN_AN_AGE))
    starts = before + torch.arange(0, rows, block)
    maps, integrals = _cumulated(strains, starts, past, block)

    grid = torch.meshgrid(torch.arange(2), torch.arange(eggs), torch.arange(rows), indexing="ij")
    end, egg, row = (axis.flatten() for axis in grid)
    series = egg * len(starts) + row // block
    now = series * integrals.shape[1] + past + row % block + end
    to_row = _inverse(Matrix.of(maps[:, row % block, series].unbind()))
    until = integrals.flatten(0, 1)[now].T.contiguous().unbind()
    table = Lookup(integrals.flatten(), _SYMMETRIC_ENTRIES, torch.zeros(()))

    zero = ages.new_zeros(len(row))
    extent = _Extent((zero,) * _SYMMETRIC_ENTRIES, zero, zero)
    edge = row + end
    by_age = []
    for age, mass in zip(ages.T.flip(0), log_mass.T.flip(0), strict=True):
        entries, extent = _puff(table, now - age[edge], until, to_row, mass[edge], extent, scales)
        by_age.append(entries)
    puffs = torch.stack([entries[entry] for entry in range(PUFF_ENTRIES) for entries in reversed(by_age)])
    strain = Matrix.of(strains[egg, before + row].unbind(1))
    region = torch.stack(_region(extent.enclosing, strain, end, scales))
    shape = (2, eggs, rows)
    return [puffs.unflatten(1, shape), region.unflatten(1, shape), extent.squared_reach.reshape(shape)[1].sqrt()]


def _cumulated(strains: Tensor, starts: Tensor, past: int, block: int) -> tuple[Tensor, Tensor]:
    """For a series from each start of each egg, the maps back to that start and the integral of F·Fᵀ since then.

    The maps are [9, row of the block, series]. The integrals are [series, time, 6], from `past` intervals earlier.
    """
    eggs, intervals, _ = strains.shape
    count = eggs * len(starts)
    series = torch.arange(count + -count % WIDEST_VECTOR) % count
    own = (starts[series % len(starts)] + torch.arange(-past, block)[:, None]).clamp(0, intervals - 1)
    interval = own + series // len(starts) * intervals
    table = Lookup(strains.flatten(), STRAIN_ENTRIES, torch.zeros(()))
    zero = strains.new_zeros(len(series))
    first = [*Matrix.identity(zero).entries(), *[zero] * _SYMMETRIC_ENTRIES]
    earlier = _one_earlier.iterated(first, [interval[:past].flip(0)], table)
    later = _one_later.iterated(first, [interval[past:]], table)
    integrals = torch.cat([earlier[9:].flip(1), later[9:, 1:]], dim=1)
    return later[:9], integrals.permute(2, 1, 0).contiguous()


@Formula
def _one_later(state: tuple[Tensor, ...], interval: tuple[Tensor, ...], strains: Lookup) -> tuple[Tensor, ...]:
    """The map and the integral after one more interval, by the midpoint rule.

    The maps are those that the field itself uses, so that it is continuous in time.
    """
    strain = Matrix.of(strains.row(interval[0]).unbind(-1))
    to_start = Matrix.of(state[:9])
    integral = Matrix.of_lower(state[9:]).plus(to_start.product(backward_map(strain, 0.5)).gram())
    return *to_start.product(backward_map(strain, 1.0)).entries(), *integral.lower()


@Formula
def _one_earlier(state: tuple[Tensor, ...], interval: tuple[Tensor, ...], strains: Lookup) -> tuple[Tensor, ...]:
    """The step of `_one_later`, undone."""
    strain = Matrix.of(strains.row(interval[0]).unbind(-1))
    to_start = Matrix.of(state[:9]).product(backward_map(strain, 1.0).inverse())
    integral = Matrix.of_lower(state[9:]).plus(to_start.product(backward_map(strain, 0.5)).gram(), -1.0)
    return *to_start.entries(), *integral.lower()


_inverse = Formula(Matrix.inverse)


@Formula
def _puff(
    integrals: Lookup,
    birth: Tensor,
    until: tuple[Tensor, ...],
    to_row: Matrix,
    log_mass: Tensor,
    older: _Extent,
    scales: _Scales,
) -> tuple[tuple[Tensor, ...], _Extent]:
    """A puff's entries in the field's table, and the extent with it. `birth` is a fractional row of the integrals."""
    below = birth.floor().to(torch.int32)
    since = mix(integrals.row(below), integrals.row(below + 1), (birth - birth.floor())[..., None]).unbind(-1)
    spread = Matrix.of_lower([scales.spreading * (late - early) for late, early in zip(until, since, strict=True)])
    covariance = to_row.product(spread).product(to_row.transposed())
    whitening = covariance.whitening()
    peak = log_mass + (whitening.x.x * whitening.y.y * whitening.z.z).log()

    level = torch.maximum(older.level, 2 * (peak - scales.log_faint))
    enclosing = Matrix.of_lower(older.enclosing).plus(covariance, level - older.level)
    variance = covariance.x.x + covariance.y.y + covariance.z.z
    squared_reach = torch.maximum(older.squared_reach, 2 * (peak - scales.log_baseline) * variance)
    entries = tuple(entry.float() for entry in (peak, *whitening.lower()))
    return entries, _Extent(enclosing.lower(), level, squared_reach)


@Formula
def _region(enclosing: tuple[Tensor, ...], strain: Matrix, end: Tensor, scales: _Scales) -> tuple[Tensor, ...]:
    """The entries of the region around the plume and the egg. At a row's `end`, the egg too is carried back."""
    egg = backward_map(strain, end.double()).gram()
    whitening = Matrix.of_lower(enclosing).plus(egg, scales.egg_variance).whitening()
    return tuple(entry.float() for entry in (torch.zeros_like(end), *whitening.lower()))
