"""Simple shear α·y·e_x around a freely rotating sphere, in Stokes flow."""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torchsperm.flows.base import LocalFlow
from torchsperm.numerics.vectors import Vector


@dataclass(frozen=True)
class StokesShear:
    """The paper's steady flow. The egg turns at −α/2 about z and the water does not slip on it.

    Attributes:
        shear_rate: α, 1/s.
        egg_radius: R, µm.
    """

    shear_rate: Tensor
    egg_radius: Tensor
    incompressible: ClassVar[bool] = True

    def _decay(self, position: Vector) -> tuple[Tensor, Tensor, Tensor]:
        """1/r², (R/r)³ and (R/r)⁵."""
        inverse = torch.rsqrt(position.dot(position))
        ratio = self.egg_radius * inverse
        square = ratio * ratio
        cube = square * ratio
        return inverse * inverse, cube, cube * square

    def velocity(self, position: Vector, time: Tensor) -> Vector:
        return self._velocity(position, *self._decay(position))

    def _velocity(self, position: Vector, inverse_square: Tensor, cube: Tensor, fifth: Tensor) -> Vector:
        x, y, z = position.x, position.y, position.z
        radial = -2.5 * x * y * inverse_square * (cube - fifth)
        half = 0.5 * fifth
        return Vector(y - half * y + radial * x, radial * y - half * x, radial * z) * self.shear_rate

    def local(self, position: Vector, time: Tensor, direction: Vector) -> LocalFlow:
        x, y, z = position.x, position.y, position.z
        inverse_square, cube, fifth = self._decay(position)
        scale = 2.5 * self.shear_rate * inverse_square
        swirl = scale * cube
        vorticity = Vector(-swirl * z * x, swirl * z * y, swirl * (x * x - y * y) - self.shear_rate)

        outward = position.dot(direction)
        plain = 0.5 * self.shear_rate * (1 - fifth)
        mixed = scale * (fifth - 0.5 * cube)
        product = scale * x * y
        radial = mixed * (y * direction.x + x * direction.y) + product * inverse_square * outward * (
            5 * cube - 7 * fifth
        )
        across = mixed * outward
        rest = position * radial - direction * (product * (cube - fifth))
        strain = Vector(rest.x + plain * direction.y + across * y, rest.y + plain * direction.x + across * x, rest.z)
        return LocalFlow(self._velocity(position, inverse_square, cube, fifth), vorticity, strain, 0.0)
