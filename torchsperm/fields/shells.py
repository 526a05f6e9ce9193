"""Coordinates that follow the plume: nested ellipsoids, from the egg's surface out to the filament's edge.

The concentration changes little around one shell, so a few spherical harmonics describe it however long the
filament is.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from scipy.special import sph_legendre_p_all
from torch import Tensor
from torch.autograd import forward_ad
from torch.nn.functional import grid_sample

from torchsperm.fields.point_source import Puff
from torchsperm.model.scenario import Scenario
from torchsperm.numerics.transforms import untracked
from torchsperm.numerics.vectors import Vector

_GROWTH_PER_SHELL = 0.085  # of the distance from the egg
_TAIL_SPACING = 0.3  # in standard deviations of the oldest puff
_GHOST_RADIUS = 0.6  # in egg radii; the field is continued inward to here, for interpolation across the surface
_SAMPLES_PER_DEGREE = 4


def harmonics(degree: int, polar: Tensor, azimuth: Tensor) -> Tensor:
    """Real spherical harmonics with the symmetry of shear (even l and m) on a product grid of angles.

    Returns [3, polar × azimuth, harmonic]: the values, ∂/∂θ, and (1/sin θ)·∂/∂φ.
    """
    l, m = np.array([(l, m) for l in range(0, degree + 1, 2) for m in range(-l, l + 1, 2)]).T  # noqa: E741
    table = untracked(lambda angles: sph_legendre_p_all(degree, degree, angles.numpy(), diff_n=1), polar)
    legendre, slope = torch.from_numpy(table[:, l, abs(m)]).transpose(1, 2)[:, :, None]
    order = torch.from_numpy(m)
    phase = order.abs() * azimuth[:, None] - torch.where(order < 0, math.pi / 2, 0.0).double()
    sine = polar.sin().clamp(min=1e-12)[:, None, None]
    parts = (legendre * phase.cos(), slope * phase.cos(), -legendre / sine * order.abs() * phase.sin())
    return torch.stack(parts).flatten(1, 2)


@dataclass(frozen=True)
class Shells:
    """Shell j is the image of the unit sphere under the symmetric matrix `maps[j]`. Shell 0 is the egg."""

    maps: Tensor

    @staticmethod
    def around(scenario: Scenario, reach: float) -> "Shells":
        """Shells out to `reach` standard deviations of the oldest puff."""
        egg_radius, duration, resolution = scenario.egg_radius, scenario.exposure_time, scenario.field_resolution
        spread = math.sqrt(2 * scenario.diffusivity * duration)
        layer = min(0.5 * egg_radius / (1 + scenario.peclet_number) ** (1 / 3), spread)
        fine = layer * np.expm1(np.linspace(0, math.log1p(reach * spread / layer), 2000))
        index = resolution * (np.log1p(fine / layer) / _GROWTH_PER_SHELL + fine / (_TAIL_SPACING * spread))
        heights = torch.from_numpy(np.interp(np.linspace(0, index[-1], math.ceil(index[-1]) + 1), index, fine))[1:]

        # A shell has the shape of the puff that contributes most there, widened by the egg.
        growth = (heights / (2.2 * spread)) ** 1.6
        puff = Puff.after(duration * growth / (1 + growth**3) ** (1 / 3), scenario.shear_rate, scenario.diffusivity)
        axes = torch.diag_embed(torch.stack([puff.length, puff.width, puff.height], dim=-1))
        axes[:, 1, 0] = puff.tilt * puff.length
        axes = axes * (heights / puff.height)[:, None, None]
        identity = torch.eye(3, dtype=torch.float64)
        squares = axes @ axes.mT + (egg_radius * (egg_radius + 2 * heights))[:, None, None] * identity
        # Puffs of all ages share an envelope in the plane of shear. Padding keeps the shells from touching there.
        squares += heights[:, None, None] ** 2 * identity
        values, vectors = torch.linalg.eigh(squares)
        return Shells(torch.cat([egg_radius * identity[None], vectors * values.sqrt()[:, None] @ vectors.mT]))

    def resample(self, coefficients: Tensor, degree: int, nodes: Vector, floor: float) -> Tensor:
        """The field at grid nodes, from its harmonic `coefficients` on each shell. It is at least `floor`."""
        count = _SAMPLES_PER_DEGREE * degree
        polar = torch.linspace(0, math.pi / 2, count // 2 + 1, dtype=torch.float64)
        azimuth = torch.linspace(0, math.pi, 2 * count + 1, dtype=torch.float64)
        values = (coefficients @ harmonics(degree, polar, azimuth)[0].T).reshape(-1, len(polar), len(azimuth))
        logarithm = values.clamp(min=floor).log()
        depth = (1 - _GHOST_RADIUS) * self.maps[0, 2, 2] / (self.maps[1, 2, 2] - self.maps[0, 2, 2])
        ghost = logarithm[:1] + (depth * (logarithm[:1] - logarithm[1:2])).clamp(-3, 3)
        where = Shells(torch.cat([_GHOST_RADIUS * self.maps[:1], self.maps]))._locate(nodes)
        return _interpolated(torch.cat([ghost, logarithm]), where.double()).exp()

    def _locate(self, nodes: Vector) -> Tensor:
        """Azimuth, polar angle and shell number of each node, all scaled to [−1, 1]."""
        inverse = torch.linalg.inv(self.maps).float()
        x, y, z = nodes.x.float(), nodes.y.float(), nodes.z.float()
        # The image in the unit ball of each column of nodes, for each shell.
        first, second = (inverse[:, row, 0] * x + inverse[:, row, 1] * y for row in (0, 1))
        squared_top = (1 - first**2 - second**2) / inverse[:, 2, 2] ** 2
        squared_z = (z * z).expand(*squared_top.shape[:2], -1).contiguous()
        outer = torch.searchsorted(squared_top, squared_z).clamp(1, len(inverse) - 1)
        inside, outside = (
            Vector(first.gather(2, shell), second.gather(2, shell), inverse[:, 2, 2][shell] * z)
            for shell in (outer - 1, outer)
        )
        low, high = (torch.rsqrt(image.dot(image) + 1e-12) for image in (inside, outside))
        fraction = ((1 - low) / (high - low)).nan_to_num(0.0).clamp(0, 1)
        direction = inside * (low * (1 - fraction)) + outside * (high * fraction)
        azimuth = torch.atan2(direction.y, direction.x).remainder(math.pi) / math.pi
        polar = torch.atan2(torch.hypot(direction.x, direction.y), direction.z.abs()) / (math.pi / 2)
        return 2 * torch.stack([azimuth, polar, (outer - 1 + fraction) / (len(inverse) - 1)], dim=-1) - 1


def _interpolated(table: Tensor, where: Tensor) -> Tensor:
    """`grid_sample` lacks forward-mode derivatives. It is linear in the table, so it maps a tangent the same way."""
    primal, tangent = forward_ad.unpack_dual(table)
    if tangent is not None:
        return forward_ad.make_dual(_interpolated(primal, where), _interpolated(tangent, where))
    return grid_sample(table[None, None], where[None], padding_mode="border", align_corners=True)[0, 0]
