"""Stokes flow around a freely rotating sphere in a linear flow (S + W)·r. Simple shear is one such flow."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torchsperm.flows.base import LocalFlow
from torchsperm.numerics.hints import vanishing
from torchsperm.numerics.vectors import Matrix, Vector


class AroundSphere(ABC):
    """u = W·r + (1 − s⁵)·S·r − (5/2)·(s³ − s⁵)·(r·S·r/r²)·r with s = R/r. The water does not slip on the egg."""

    egg_radius: Tensor
    incompressible: ClassVar[bool] = True

    @abstractmethod
    def strained(self, vector: Vector) -> Vector:
        """S·vector."""

    @abstractmethod
    def spin(self) -> Vector:
        """The angular velocity of the egg, which is half the vorticity far from it."""

    def _decay(self, position: Vector) -> tuple[Tensor, Tensor, Tensor]:
        """1/r², s³ and s⁵."""
        inverse = torch.rsqrt(position.dot(position))
        ratio = self.egg_radius * inverse
        square = ratio * ratio
        cube = square * ratio
        return inverse * inverse, cube, cube * square

    def velocity(self, position: Vector, time: Tensor) -> Vector:
        return self._velocity(position, self.strained(position), *self._decay(position))

    def _velocity(
        self, position: Vector, strain: Vector, inverse_square: Tensor, cube: Tensor, fifth: Tensor
    ) -> Vector:
        radial = 2.5 * inverse_square * position.dot(strain) * (cube - fifth)
        return self.spin().cross(position) + strain * (1 - fifth) - position * radial

    def local(self, position: Vector, time: Tensor, direction: Vector) -> LocalFlow:
        strain, (inverse_square, cube, fifth) = self.strained(position), self._decay(position)
        scale = 2.5 * inverse_square
        vorticity = (self.spin() + position.cross(strain) * (scale * cube)) * 2
        outward, product, mixed = position.dot(direction), scale * position.dot(strain), scale * (2 * fifth - cube)
        radial = mixed * strain.dot(direction) + product * inverse_square * outward * (5 * cube - 7 * fifth)
        along = self.strained(direction) * (1 - fifth) + strain * (mixed * outward)
        along = along + position * radial - direction * (product * (cube - fifth))
        return LocalFlow(self._velocity(position, strain, inverse_square, cube, fifth), vorticity, along, 0.0)


@dataclass(frozen=True)
class StokesLinear(AroundSphere):
    """Around an egg of radius R in µm, for the traceless `gradient` ∂u_i/∂x_j in 1/s."""

    gradient: Matrix
    egg_radius: Tensor

    def strained(self, vector: Vector) -> Vector:
        return self.gradient.symmetric().times(vector)

    def spin(self) -> Vector:
        x, y, z = self.gradient
        return Vector(z.y - y.z, x.z - z.x, y.x - x.y) * 0.5

    def largest_strain(self) -> Tensor:
        """A bound on the eigenvalues of S, and so on the radial velocity over r, 1/s."""
        x, y, z = self.gradient.symmetric()
        return (2 / 3 * (x.dot(x) + y.dot(y) + z.dot(z))).sqrt()


@dataclass(frozen=True)
class StokesShear(AroundSphere):
    """The paper's steady flow α·y·e_x, for α in 1/s and R in µm. The egg turns at −α/2 about z."""

    shear_rate: Tensor
    egg_radius: Tensor

    def strained(self, vector: Vector) -> Vector:
        half = 0.5 * self.shear_rate
        return Vector(half * vector.y, half * vector.x, vanishing(half))

    def spin(self) -> Vector:
        zero = vanishing(self.shear_rate)
        return Vector(zero, zero, -0.5 * self.shear_rate)
