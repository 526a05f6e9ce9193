"""`trajectories`: single paths, recorded step by step."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from torchsperm.dynamics.batch import Engine, Launch
from torchsperm.dynamics.events import Status
from torchsperm.dynamics.kernel import forget_user_code
from torchsperm.errors import InputError
from torchsperm.fields.plume import Plume, recent_plume
from torchsperm.model.parameters import parse_value
from torchsperm.model.scenario import Scenario
from torchsperm.model.validity import check_scenario, model_warnings
from torchsperm.numerics.vectors import Vector, as_points
from torchsperm.sampling.arena import Arena, Starts
from torchsperm.sampling.estimator import Array
from torchsperm.sampling.flux import Flux
from torchsperm.sampling.plan import choose_estimator
from torchsperm.sampling.settings import Execution, Sampling
from torchsperm.sampling.workers import engine_for
from torchsperm.studies.point_values import concentration

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MOST_PATHS = 10_000
_MOST_SAMPLES, _MOST_POINTS = 20_000, 10_000_000  # along one path, and in all
_CANDIDATES = 2048


@dataclass(frozen=True, eq=False)
class Trajectories:
    """Simulated paths. Each ends at the egg, at r_max or with the exposure, and is NaN from then on.

    Attributes:
        times: [sample], s since each path's start.
        start_times: [path], s.
        positions: [path, sample, 3], µm.
        helix_axes: [path, sample, 3], unit vectors.
        hit: [path], whether it reached the egg.
    """

    scenario: Scenario
    times: Array
    start_times: Array
    positions: Array
    helix_axes: Array
    hit: np.ndarray
    warnings: tuple[str, ...]

    @property
    def _extent(self) -> Array:
        """Half-widths in µm of a box that shows the hits whole, or all paths if there are none."""
        shown = self.positions[self.hit] if self.hit.any() else self.positions
        extent = np.maximum(1.15 * np.nanmax(np.abs(shown), axis=(0, 1)), 4 * self.scenario.egg_radius)
        return np.minimum(extent, self.scenario.r_max)

    def _concentration(self, points: Array) -> Array:
        return concentration(self.scenario, points).detach().numpy()

    def draw(self, axes: "Axes", plane: str = "xy") -> None:
        """Draw the paths over the plume into `axes`, seen in the plane 'xy' or 'xz'."""
        from torchsperm.plotting.trajectories import draw_paths

        draw_paths(axes, self, plane)

    def plot(self) -> "Figure":
        """The paths over the plume, from the side and from above."""
        from torchsperm.plotting.trajectories import plot_paths

        return plot_paths(self)

    def save(self, path: Path | str) -> None:
        """Write the paths and the field to a new netCDF file."""
        from torchsperm.io.path_file import save_paths

        save_paths(self, Path(path))


def trajectories(
    scenario: Scenario,
    count: int = 12,
    *,
    starts: Any = None,
    directions: Any = None,
    duration: float | None = None,
    seed: int = 0,
    execution: Execution | None = None,
) -> Trajectories:
    """Record paths through the scenario.

    Args:
        count: how many example paths to pick. Up to two thirds are hits, so they are not a fair sample.
        starts: [path, 3] positions in µm, at time 0, instead of examples.
        directions: [path, 3] helix axes for `starts`. They are random by default.
        duration: the longest time to follow a path, s.
    """
    generator, execution = torch.Generator().manual_seed(Sampling(seed=seed).seed), execution or Execution()
    check_scenario(scenario)
    check_count(count if starts is None else as_points(starts, "starts").numel() // 3)
    longest = scenario.exposure_time if duration is None else parse_value("exposure_time", duration)
    forget_user_code()
    engine = engine_for(execution.device, execution.compiled)
    plume = recent_plume(scenario) if scenario.steers else None
    arena = Arena.of(scenario, plume.field if plume else None)
    if starts is not None:
        chosen = arena.given_starts(starts, directions, generator)
    elif directions is not None:
        raise InputError("directions need starts.")
    else:
        chosen = _examples(arena, plume, engine, count, generator)

    launch = arena.launch(chosen, (scenario.exposure_time - chosen.time).clamp(max=longest))
    samples = min(_MOST_SAMPLES, _MOST_POINTS // len(chosen.time))
    stride = math.ceil(float(launch.course.step_limit.max()) / samples)
    cells, progress = engine.record(launch, stride)
    # A path keeps the sample in which it ended, and none after.
    ended = torch.cat([torch.zeros_like(progress.status[:1]), progress.status[:-1]]) != Status.SWIMMING

    def by_path(vectors: Vector) -> Array:
        return vectors.stack().masked_fill(ended[..., None], math.nan).transpose(0, 1).double().numpy()

    return Trajectories(
        scenario,
        np.arange(len(ended), dtype=np.float64) * (stride * arena.dt),
        chosen.time.double().numpy(),
        by_path(cells.position),
        by_path(arena.system.helix_axis(cells.frame)),
        (progress.status[-1] == Status.HIT).numpy(),
        (*model_warnings(scenario), *(plume.warnings if plume else ())),
    )


def check_count(count: int) -> None:
    if isinstance(count, bool) or not isinstance(count, int) or not 1 <= count <= MOST_PATHS:
        raise InputError(f"The number of paths must be a whole number from 1 to {MOST_PATHS}, not {count!r}.")


def _examples(arena: Arena, plume: Plume | None, engine: Engine, count: int, generator: torch.Generator) -> Starts:
    """Starts of paths that come near the plume: mostly hits, and a few misses."""
    estimator, candidates = choose_estimator(arena, plume, "auto"), max(_CANDIDATES, 2 * count)
    if isinstance(estimator, Flux):
        pool = Starts.joined([starts for starts, _ in estimator.draw(candidates, generator)])
        pool = pool.select(torch.randperm(len(pool.time), generator=generator))
        launch: Launch = estimator.onward(pool, generator)
    else:
        pool = arena.uniform_starts(candidates, generator)
        launch = arena.launch(pool, arena.scenario.exposure_time)
    hit = engine.swim([launch])[0].progress.status == Status.HIT
    hits, misses, wanted = hit.nonzero()[:, 0], (~hit).nonzero()[:, 0], math.ceil(2 * count / 3)
    return pool.select(torch.cat([hits[:wanted], misses, hits[wanted:]])[:count])
