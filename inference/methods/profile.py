"""Maximum likelihood from many starts by autograd, and profile-likelihood intervals, for any log-likelihood."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy import optimize, stats
from torch import Tensor

from torchsperm.errors import SimulationError

LEVEL = 0.95
LATENT = "latent"
LogLikelihood = Callable[[dict[str, Tensor]], Tensor]

_SCAN_POINTS = 2048
_STARTS_A_PARAMETER = 4
_PROFILE_POINTS = 17
# The optimiser sees each range as [0, _SPAN], so that parameters and unit-variance latents have similar curvature.
_SPAN = 30.0


@dataclass(frozen=True)
class Bounds:
    """The range that is searched, evenly in the logarithm unless `log` is false."""

    low: float
    high: float
    log: bool = True

    def at(self, position: Any) -> Any:
        """The value at `position` from 0 to 1."""
        if self.log:
            return self.low * (self.high / self.low) ** position
        return self.low + (self.high - self.low) * position


@dataclass(frozen=True)
class Profile:
    """One parameter's profile likelihood.

    Attributes:
        ranges: the stretches of values that the data allow, in order. There are several if the modes are apart.
        open_below, open_above: whether the data allow the very end of the searched range.
        values, deviance: the profile, as twice the fall of the log-likelihood from its maximum.
    """

    ranges: list[tuple[float, float]]
    open_below: bool
    open_above: bool
    values: list[float]
    deviance: list[float]

    @property
    def low(self) -> float:
        """The lower end of the interval."""
        return self.ranges[0][0]

    @property
    def high(self) -> float:
        """The upper end of the interval."""
        return self.ranges[-1][1]


@dataclass(frozen=True)
class LikelihoodFit:
    """The best values, and the profiles. An interval holds the values whose deviance is below `threshold`."""

    best: dict[str, float]
    latent: Tensor
    log_likelihood: float
    profiles: dict[str, Profile]
    threshold: float


def deviance_threshold(rows: int | None = None, parameters: int = 0) -> float:
    """The deviance at the ends of a 95 % interval.

    Give the numbers of `rows` and of the curve's `parameters` if the scatter is fitted from the same rows. The χ²
    value would then be too small; this one is exact for a linear model with Gaussian scatter of unknown size.
    """
    if rows is None:
        return float(stats.chi2.ppf(LEVEL, 1))
    freedom = max(rows - parameters, 1)
    return (freedom + parameters) * math.log1p(stats.f.ppf(LEVEL, 1, freedom) / freedom)


def fit_likelihood(
    log_likelihood: LogLikelihood,
    bounds: Mapping[str, Bounds],
    *,
    profiled: Iterable[str] | None = None,
    threshold: float | None = None,
    latents: int = 0,
    seed: int = 0,
) -> LikelihoodFit:
    """Maximise `log_likelihood` within `bounds`, and profile the parameters in `profiled` (default: all).

    `log_likelihood` takes a float64 tensor of shape [batch] for each name and returns one of shape [batch]. With
    `latents`, it also gets `values["latent"]` of shape [batch, latents]: standard normal nuisance variables, whose
    log-density is added here.
    """
    threshold = deviance_threshold() if threshold is None else threshold
    search = _Search(log_likelihood, dict(bounds), latents, seed)
    axes = {name: list(bounds).index(name) for name in (bounds if profiled is None else profiled)}
    # Every scan comes before any interval, because a scan can find a higher maximum than the starts did.
    traces = {name: search.scan_profile(axis) for name, axis in axes.items()}
    for trace in traces.values():
        height, point = max(trace.values(), key=lambda entry: entry[0])
        if height > search.best[0] + 1e-3:
            search.modes.append(search.climb(point))
    height, point = search.best
    profiles = {name: search.interval(axes[name], traces[name], threshold) for name in axes}
    best = {name: float(limits.at(point[axis] / _SPAN)) for axis, (name, limits) in enumerate(bounds.items())}
    return LikelihoodFit(best, torch.as_tensor(point[len(bounds) :]), height, profiles, threshold)


_Summit = tuple[float, np.ndarray]


class _Search:
    """The optimiser's view: a point is the scaled parameters followed by the latents."""

    def __init__(self, log_likelihood: LogLikelihood, bounds: dict[str, Bounds], latents: int, seed: int) -> None:
        self.log_likelihood, self.bounds, self.latents = log_likelihood, bounds, latents
        positions = stats.qmc.Sobol(len(bounds), seed=seed).random(_SCAN_POINTS)
        scan = np.hstack([_SPAN * positions, np.zeros((_SCAN_POINTS, latents))])
        heights = self.heights(scan)
        if not np.isfinite(heights).any():
            raise SimulationError("The likelihood of the data is zero for every value of the parameters.")
        # The best point of each slice of each range, so that a second mode gets a start of its own.
        slices = (positions * _STARTS_A_PARAMETER).astype(int).T
        starts = {int(np.where(row == k, heights, -np.inf).argmax()) for row in slices for k in np.unique(row)}
        self.modes = [self.climb(scan[index]) for index in sorted(starts)]

    @property
    def best(self) -> _Summit:
        return max(self.modes, key=lambda mode: mode[0])

    def objective(self, points: Tensor) -> Tensor:
        values = {name: limits.at(points[:, axis] / _SPAN) for axis, (name, limits) in enumerate(self.bounds.items())}
        latent = points[:, len(self.bounds) :]
        return self.log_likelihood(values | ({LATENT: latent} if self.latents else {})) - 0.5 * (latent**2).sum(-1)

    def heights(self, points: np.ndarray) -> np.ndarray:
        with torch.no_grad():
            found = torch.cat([self.objective(part) for part in torch.as_tensor(points).split(256)])
        return found.nan_to_num(nan=-math.inf, neginf=-math.inf).numpy()

    def climb(self, start: np.ndarray, held: int | None = None) -> _Summit:
        def loss(point: np.ndarray) -> tuple[float, np.ndarray]:
            leaf = torch.tensor(point[None], requires_grad=True)
            with torch.enable_grad():
                value = -self.objective(leaf)[0]
            if not value.isfinite():
                return 1e30, np.zeros_like(point)
            return value.item(), torch.autograd.grad(value, leaf)[0][0].nan_to_num().numpy()

        box = [(0.0, _SPAN)] * len(self.bounds) + [(-np.inf, np.inf)] * self.latents
        if held is not None:
            box[held] = (start[held], start[held])
        options = {"maxiter": 200, "ftol": 1e-9, "gtol": 1e-3, "maxcor": 20}
        found = optimize.minimize(loss, start, jac=True, method="L-BFGS-B", bounds=box, options=options)
        return -float(found.fun), found.x

    def climb_at(self, axis: int, position: float, trace: dict[float, _Summit]) -> float:
        """Maximise with one parameter held at `position`, and add the result to `trace`."""
        if position not in trace:
            neighbours = sorted(trace, key=lambda known: abs(known - position))[:2]
            anchors = np.array([trace[known][1] for known in neighbours] + [self.best[1]])
            # Sweeping each other parameter lets the profile jump to another ridge, or leave a flat stretch.
            sweeps = [anchors, np.array([point for _, point in self.modes])]
            for other in set(range(len(self.bounds))) - {axis}:
                sweep = np.repeat(anchors[:1], 33, axis=0)
                sweep[:, other] = np.linspace(0, _SPAN, len(sweep))
                sweeps.append(sweep)
            candidates = np.vstack(sweeps)
            candidates[:, axis] = position
            trace[position] = self.climb(candidates[self.heights(candidates).argmax()], held=axis)
        return trace[position][0]

    def scan_profile(self, axis: int) -> dict[float, _Summit]:
        trace: dict[float, _Summit] = {}
        for height, point in sorted(self.modes, key=lambda mode: -mode[0]):
            if all(abs(point[axis] - known) > 0.01 * _SPAN for known in trace):
                self.climb_at(axis, float(point[axis]), trace)
                trace[float(point[axis])] = max(trace[float(point[axis])], (height, point), key=lambda mode: mode[0])
        centre = self.best[1][axis]
        for position in sorted(np.linspace(0, _SPAN, _PROFILE_POINTS), key=lambda x: abs(x - centre)):
            self.climb_at(axis, float(position), trace)
        return trace

    def interval(self, axis: int, trace: dict[float, _Summit], threshold: float) -> Profile:
        top, summit = self.best
        trace[float(summit[axis])] = self.best

        def deviance(position: float) -> float:
            return max(2 * (top - self.climb_at(axis, position, trace)), 0.0)

        def excess(position: float) -> float:
            return math.sqrt(deviance(position)) - math.sqrt(threshold)  # nearly linear, so few steps find its root

        grid = sorted(trace)
        allowed = [excess(position) <= 0 for position in grid]
        ends = [grid[0]] if allowed[0] else []
        for k in np.flatnonzero(np.diff(allowed)):
            ends.append(optimize.brentq(excess, grid[k], grid[k + 1], xtol=1e-5 * _SPAN))
        ends += [grid[-1]] if allowed[-1] else []
        stretches = list(zip(ends[::2], ends[1::2], strict=True))
        for low, high in stretches:  # a few points inside, for plots
            for position in np.linspace(low, high, 7)[1:-1]:
                deviance(float(position))

        limits = list(self.bounds.values())[axis]
        return Profile(
            ranges=[(float(limits.at(low / _SPAN)), float(limits.at(high / _SPAN))) for low, high in stretches],
            open_below=allowed[0],
            open_above=allowed[-1],
            values=[float(limits.at(position / _SPAN)) for position in sorted(trace)],
            deviance=[deviance(position) for position in sorted(trace)],
        )
