"""Short cases with known answers, which show whether an engine computes the step correctly, and how fast.

They differ in their numbers only, so one compiled step runs them all: the one with steering, a plume's table and noise.
"""

import math
import time
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchsperm.compiler.choice import Kernel, setbacks
from torchsperm.dynamics.batch import Engine, Launch
from torchsperm.dynamics.equations import Cells
from torchsperm.dynamics.events import Status
from torchsperm.dynamics.noise import PERFECT_BINDING, Noise
from torchsperm.fields.plume import recent_plume
from torchsperm.model.presets import preset
from torchsperm.numerics.counter_random import Key
from torchsperm.numerics.packing import flattened
from torchsperm.numerics.vectors import random_directions
from torchsperm.sampling.arena import Arena

_STEPS = 32
_FEW = 256  # cells, where each is compared with its own answer
_MANY = 2**15  # cells, where a share or a mean is compared
_STANDARD_ERRORS = 4.0
_TIMED = ((2**12, 16), (2**13, 128), (2**16, 256), (2**20, 256))  # cells and steps
_ENOUGH_SECONDS = 0.1


class Check(NamedTuple):
    """It passes if what was found is within the tolerance of what was expected. NaN is not."""

    name: str
    found: float
    expected: float
    tolerance: float

    @property
    def passed(self) -> bool:
        return abs(self.found - self.expected) <= self.tolerance


class KnownCases:
    """Abalone sperm around an egg in still water."""

    def __init__(self, engine: Engine) -> None:
        self.engine = engine
        self.generator = torch.Generator().manual_seed(0)
        self.scenario = preset("abalone", shear_rate=0, field="point-source", field_resolution=0.5, c_bg=0)
        self.field = recent_plume(self.scenario).field

    def kernel(self) -> Kernel:
        """The step that runs the cases now. The first call compiles it, and checks it in shear and with noise."""
        return self.engine.kernel(self._steered_launch())

    def setbacks(self) -> list[str]:
        """A message for each faster way that was given up for this step."""
        return setbacks(flattened(self._steered_launch().course).layout)

    def checks(self) -> list[Check]:
        return [case() for case in (self.helix, self.straight_hits, self.plume, self.diffusion, self.steering)]

    def helix(self) -> Check:
        """Without steering, a cell's tangent turns about a fixed axis at the helix's frequency."""
        arena, frequency = self._arena(gain=0), self.scenario.helix_frequency
        launch, angle = self._launch(arena, _FEW), frequency * arena.dt * _STEPS
        tangent, axis = launch.cells.frame.tangent(), arena.system.helix_axis(launch.cells.frame)
        along = axis * axis.dot(tangent)
        path = along * angle + (tangent - along) * math.sin(angle) + axis.cross(tangent) * (1 - math.cos(angle))
        expected = launch.cells.position + path * (self.scenario.speed / frequency)
        miss = (self._ends(launch).position - expected).stack().norm(dim=1).max()
        return Check("helix: distance from the closed form, µm", float(miss), 0.0, 0.01)

    def straight_hits(self) -> Check:
        """Those straight swimmers hit that start in a cylinder of the egg's cross-section and their path's length."""
        radius, steps = self.scenario.egg_radius, 8
        arena = replace(self._arena(gain=0, curvature=0), dt=radius / self.scenario.speed / steps)
        arena = replace(arena, scenario=arena.scenario.replace(egg_density=self._density_for(2 * radius)))
        launch = arena.launch(arena.uniform_starts(_MANY, self.generator), (steps - 0.5) * arena.dt)
        hits = self.engine.swim([self._with_noise(launch)])[0].progress.status == Status.HIT
        p = math.pi * radius**3 / arena.scenario.water_volume
        tolerance = _STANDARD_ERRORS * math.sqrt(p * (1 - p) / _MANY)
        return Check("straight swimmers: P", float(hits.double().mean()), p, tolerance)

    def plume(self) -> Check:
        """A cell at rest adapts to the concentration that it looks up, which is that of a point source."""
        scenario = self.scenario
        launch = self._launch(replace(self._arena(speed=0), dt=1 / scenario.helix_frequency), _FEW)
        distance = launch.cells.position.stack().norm(dim=1)
        reach = math.sqrt(4 * scenario.diffusivity * scenario.exposure_time)
        steady = scenario.source_strength / (4 * math.pi * scenario.diffusivity * distance)
        expected = steady * torch.erfc(distance / reach) + scenario.baseline
        *place, output, log_sensitivity, log_density = launch.cells
        ends = self._ends(launch._replace(cells=Cells(*place, output, log_sensitivity - 0.5, log_density)))
        error = ((-ends.signals[1]).exp() / expected - 1).abs().max()
        return Check("plume: relative error of the sensed concentration", float(error), 0.0, 0.05)

    def diffusion(self) -> Check:
        """Rotational diffusion shortens the mean of a cell's direction by exp(−2·D_r·t)."""
        arena, steps = self._arena(speed=0), 8
        launch = self._launch(arena, _MANY, steps, diffusion=0.5 / (steps * arena.dt))
        cosine = self._ends(launch).frame.tangent().dot(launch.cells.frame.tangent()).double()
        expected, mean_square = math.exp(-1), (1 + 2 * math.exp(-3)) / 3
        tolerance = _STANDARD_ERRORS * math.sqrt((mean_square - expected**2) / _MANY)
        return Check("random turns: mean cosine", float(cosine.mean()), expected, tolerance)

    def steering(self) -> Check:
        """In shear and with both kinds of noise. The random numbers are the same on every engine."""
        launch = self._steered_launch()
        (eager,) = Engine(compiled=False).swim([launch])
        gaps = (self._ends(launch).position - eager.cells.position).stack().norm(dim=1)
        # A count of molecules may round either way, and then that path parts from its twin.
        return Check("steering: distance from eager paths on the CPU, µm", float(gaps.quantile(0.9)), 0.0, 0.01)

    def steps_per_second(self) -> float:
        """Of the smallest batch that takes long enough to be timed."""
        for cells, steps in _TIMED:
            launch, start = self._launch(self._arena(), cells, steps, diffusion=0.1), time.perf_counter()
            (arrival,) = self.engine.swim([launch])
            if (seconds := time.perf_counter() - start) > _ENOUGH_SECONDS:
                break
        return float(arrival.progress.steps.ceil().sum()) / seconds

    def _steered_launch(self) -> Launch:
        return self._launch(self._arena(shear_rate=0.5), _FEW, diffusion=0.1, binding_rate=600)

    def _arena(self, shear_rate: float = 0.0, **swimmer: float) -> Arena:
        """A scenario without gain or curvature would lose its field, and with it the common step."""
        system = Arena.of(scenario := self.scenario.replace(shear_rate=shear_rate), self.field).system
        changed = replace(system.swimmer, **{name: _single(value) for name, value in swimmer.items()})
        return Arena(scenario, replace(system, swimmer=changed), 0.25 / scenario.helix_frequency)

    def _launch(self, arena: Arena, cells: int, steps: int = _STEPS, **noise: float) -> Launch:
        """Cells that start too far from the egg to reach it in `_STEPS` steps."""
        position = random_directions(cells, self.generator) * (2 * self.scenario.egg_radius)
        starts = arena.uniform_starts(cells, self.generator)._replace(position=position)
        return self._with_noise(arena.launch(starts, (steps - 0.5) * arena.dt), **noise)

    def _with_noise(self, launch: Launch, diffusion: float = 0.0, binding_rate: float = PERFECT_BINDING) -> Launch:
        noise = Noise(_single(diffusion), _single(binding_rate), _single(self.scenario.threshold))
        key = Key.drawn(len(launch.cells.x), self.generator)
        return launch._replace(course=replace(launch.course, noise=noise, key=key))

    def _ends(self, launch: Launch) -> Cells:
        return self.engine.swim([launch])[0].cells

    def _density_for(self, r_max: float) -> float:
        return self.scenario.egg_density * (self.scenario.r_max / r_max) ** 3


def _single(value: float) -> Tensor:
    return torch.tensor(value, dtype=torch.float32)
