"""The three ways into a region that moves with the plume, for the flux estimator.

The region may be a sheet far larger than the part from which the egg can be reached. So directions are drawn as those
of a normal vector with a chosen covariance, whose density is known, and weighted.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsperm.fields.puffs import MovingRegion
from torchsperm.numerics.vectors import Matrix, Vector, even_direction
from torchsperm.sampling.arena import Starts
from torchsperm.sampling.sources import LIKELY_RANGE, Chance, Design, Water

_AGAINST_THE_FLOW = 10.0  # in v_h/α: the flow usually outruns a cell that is further out
_LOWEST_LAUNCH_RATE = 0.03
_INSTANT = 1e-6  # of a step, for the surface's velocity


def _likely_range(design: Design, time: Tensor) -> Tensor:
    """Few cells get to the egg from further away, µm."""
    swimming = torch.minimum(LIKELY_RANGE * (design.exposure_time - time), _AGAINST_THE_FLOW / design.shear_rate)
    return design.net_speed * torch.relu(swimming) + design.egg_radius


def _directions(linear_map: Matrix, scale: Tensor, chance: Chance) -> tuple[Vector, Tensor]:
    """Unit vectors that avoid the directions which `scale` times the map lengthens, and the solid angle of each."""
    precision = Matrix.identity(linear_map.x.x).plus(linear_map.transposed().gram(), scale.double() ** 2)
    whitening = precision.whitening()
    drawn = whitening.transposed().times(even_direction(chance.height, chance.around).to(torch.float64))
    shrinking = drawn.dot(drawn).rsqrt()
    return drawn * shrinking, 4 * math.pi * whitening.determinant() * shrinking**3


@dataclass(frozen=True)
class MovingSources:
    region: MovingRegion

    def _to_ball(self, time: Tensor) -> Matrix:
        """The region's map, in float64."""
        exact = time.double()
        return Matrix(*(self.region.to_ball(axis, exact) for axis in Matrix.identity(exact))).transposed()

    def _surface(self, design: Design, time: Tensor, chance: Chance) -> tuple[Vector, Vector, Tensor]:
        """Points on the surface, their images on the unit ball, and three times the volume of each one's cone."""
        from_ball = self._to_ball(time).inverse()
        direction, solid_angle = _directions(from_ball, 1 / _likely_range(design, time), chance)
        return from_ball.times(direction), direction, solid_angle * from_ball.determinant().abs()

    def started_inside(self, water: Water, design: Design, chance: Chance) -> Starts:
        time = torch.zeros_like(chance.depth)
        surface, _, volume = self._surface(design, time, chance)
        position = surface.to(torch.float32) * chance.depth ** (1 / 3)
        return Starts(position, chance.frame, time, (volume / 3).float() * water.holds(position))

    def reentered_inside(self, water: Water, design: Design, chance: Chance) -> Starts:
        time = water.exposure_time * chance.depth
        to_ball = self._to_ball(time)
        exact, solid_angle = _directions(to_ball, water.r_max, chance)
        image = to_ball.times(exact) * water.r_max
        outward = exact.to(torch.float32)
        flux = water.entering(outward, chance.frame, time) * (image.dot(image) < 1)
        weight = solid_angle.float() * water.r_max**2 * water.exposure_time * flux
        return Starts(outward * water.r_max, chance.frame, time, weight)

    def crossed_surface(self, water: Water, design: Design, chance: Chance) -> Starts:
        time = water.exposure_time * chance.depth
        exact, direction, volume = self._surface(design, time, chance)
        position = exact.to(torch.float32)
        velocity = water.system.velocity(position, chance.frame.tangent(), time).to(torch.float64)
        instant = _INSTANT * water.dt.double()
        later = self.region.to_ball(exact + velocity * instant, time.double() + instant)
        flux = torch.relu(-(later - direction).dot(direction) / instant) * volume
        weight = torch.where(water.holds(position), water.exposure_time * flux.float(), 0.0)
        return Starts(position, chance.frame, time, weight)

    def launch_rate(self, design: Design, starts: Starts) -> Tensor:
        far = starts.position.dot(starts.position) / _likely_range(design, starts.time) ** 2
        return _LOWEST_LAUNCH_RATE + (1 - _LOWEST_LAUNCH_RATE) * (1 + far).rsqrt() ** 3
