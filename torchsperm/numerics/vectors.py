"""Vectors and quaternions with one tensor a component, the layout that compiles to vectorised code."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsperm.errors import InputError
from torchsperm.numerics.hints import vanishing

_THINNEST = 1e-14  # of a variance; float64 resolves no thinner sheet


@dataclass(frozen=True)
class Vector:
    """Many 3-D vectors. The components broadcast against each other."""

    x: Tensor
    y: Tensor
    z: Tensor

    def __add__(self, other: "Vector") -> "Vector":
        return Vector(self.x + other.x, self.y + other.y, self.z + other.z)

    def __sub__(self, other: "Vector") -> "Vector":
        return Vector(self.x - other.x, self.y - other.y, self.z - other.z)

    def __mul__(self, factor: Tensor | float) -> "Vector":
        return Vector(self.x * factor, self.y * factor, self.z * factor)

    def dot(self, other: "Vector") -> Tensor:
        return self.x * other.x + self.y * other.y + self.z * other.z

    def cross(self, other: "Vector") -> "Vector":
        return Vector(
            self.y * other.z - self.z * other.y,
            self.z * other.x - self.x * other.z,
            self.x * other.y - self.y * other.x,
        )

    def to(self, dtype: torch.dtype) -> "Vector":
        return Vector(self.x.to(dtype), self.y.to(dtype), self.z.to(dtype))

    def select(self, index: Tensor) -> "Vector":
        return Vector(self.x[index], self.y[index], self.z[index])

    def stack(self) -> Tensor:
        """One tensor with the components along its last axis."""
        return torch.stack(torch.broadcast_tensors(self.x, self.y, self.z), dim=-1)

    @staticmethod
    def unstack(stacked: Tensor) -> "Vector":
        return Vector(*stacked.unbind(-1))


class Matrix(NamedTuple):
    """Many 3×3 matrices, by their rows."""

    x: Vector
    y: Vector
    z: Vector

    @staticmethod
    def of(entries: Sequence[Tensor]) -> "Matrix":
        """From nine entries, row by row."""
        return Matrix(*(Vector(*entries[first : first + 3]) for first in (0, 3, 6)))

    @staticmethod
    def of_lower(entries: Sequence[Tensor]) -> "Matrix":
        """The symmetric matrix with the six entries that `lower` gives."""
        xx, yx, yy, zx, zy, zz = entries
        return Matrix.of([xx, yx, zx, yx, yy, zy, zx, zy, zz])

    @staticmethod
    def identity(like: Tensor) -> "Matrix":
        one = torch.ones_like(like)
        zero = vanishing(like)
        return Matrix.of_lower([one, zero, one, zero, zero, one])

    def entries(self) -> tuple[Tensor, ...]:
        """All nine, row by row."""
        return tuple(entry for row in self for entry in (row.x, row.y, row.z))

    def lower(self) -> tuple[Tensor, ...]:
        """The six entries on and below the diagonal, row by row."""
        x, y, z = self
        return x.x, y.x, y.y, z.x, z.y, z.z

    def transposed(self) -> "Matrix":
        entries = self.entries()
        return Matrix(*(Vector(*entries[column::3]) for column in range(3)))

    def plus(self, other: "Matrix", factor: Tensor | float = 1.0) -> "Matrix":
        """This matrix plus `factor` times the other."""
        return Matrix(*(mine + theirs * factor for mine, theirs in zip(self, other, strict=True)))

    def times(self, vector: Vector) -> Vector:
        return Vector(*(row.dot(vector) for row in self))

    def product(self, other: "Matrix") -> "Matrix":
        columns = other.transposed()
        return Matrix(*(columns.times(row) for row in self))

    def gram(self) -> "Matrix":
        """The product with its own transpose, M·Mᵀ."""
        return self.product(self.transposed())

    def determinant(self) -> Tensor:
        return self.x.dot(self.y.cross(self.z))

    def inverse(self) -> "Matrix":
        x, y, z = self
        scale = 1 / self.determinant()
        return Matrix(y.cross(z) * scale, z.cross(x) * scale, x.cross(y) * scale).transposed()

    def whitening(self) -> "Matrix":
        """For a covariance, the lower triangular matrix that makes its cloud round: its Cholesky factor's inverse."""
        xx, yx, yy, zx, zy, zz = self.lower()
        y_on_x = yx / xx
        z_on_x = zx / xx
        y_rest = torch.maximum(yy - y_on_x * yx, _THINNEST * yy)
        shared = zy - y_on_x * zx
        z_on_y = shared / y_rest
        z_rest = torch.maximum(zz - z_on_x * zx - z_on_y * shared, _THINNEST * zz)
        one = torch.ones_like(xx)
        zero = vanishing(xx)
        return Matrix(
            Vector(one, zero, zero) * xx.rsqrt(),
            Vector(-y_on_x, one, zero) * y_rest.rsqrt(),
            Vector(z_on_y * y_on_x - z_on_x, -z_on_y, one) * z_rest.rsqrt(),
        )

    def symmetric(self) -> "Matrix":
        """The symmetric part."""
        x, y, z = self
        xy, xz, yz = 0.5 * (x.y + y.x), 0.5 * (x.z + z.x), 0.5 * (y.z + z.y)
        return Matrix(Vector(x.x, xy, xz), Vector(xy, y.y, yz), Vector(xz, yz, z.z))


class Quaternion(NamedTuple):
    """A rotation from a cell's frame (e₁, e₂, e₃) to the laboratory's."""

    w: Tensor
    x: Tensor
    y: Tensor
    z: Tensor

    def squared_norm(self) -> Tensor:
        return self.w * self.w + self.x * self.x + self.y * self.y + self.z * self.z

    def normalized(self) -> "Quaternion":
        scale = torch.rsqrt(self.squared_norm())
        return Quaternion(self.w * scale, self.x * scale, self.y * scale, self.z * scale)

    def tangent(self) -> Vector:
        """e₁. It has unit length even between the stages of a step, where the quaternion has not."""
        w, x, y, z = self
        twice = 2 / self.squared_norm()
        return Vector(1 - twice * (y * y + z * z), twice * (x * y + w * z), twice * (x * z - w * y))

    def normal(self) -> Vector:
        """e₂, likewise."""
        w, x, y, z = self
        twice = 2 / self.squared_norm()
        return Vector(twice * (x * y - w * z), 1 - twice * (x * x + z * z), twice * (y * z + w * x))

    def times(self, other: "Quaternion") -> "Quaternion":
        """Hamilton's product."""
        mine, theirs = Vector(*self[1:]), Vector(*other[1:])
        vector = theirs * self.w + mine * other.w + mine.cross(theirs)
        return Quaternion(self.w * other.w - mine.dot(theirs), vector.x, vector.y, vector.z)

    def select(self, index: Tensor) -> "Quaternion":
        return Quaternion(*(component[index] for component in self))

    def conjugate(self) -> "Quaternion":
        return Quaternion(self.w, -self.x, -self.y, -self.z)

    def rotate(self, body: Vector) -> Vector:
        """A vector of the cell's frame, in the laboratory's. The quaternion must have unit length."""
        axis = Vector(*self[1:])
        twist = axis.cross(body) * 2
        return body + twist * self.w + axis.cross(twist)


def on_sphere(y: Tensor, generator: torch.Generator) -> Vector:
    """Unit vectors with the given y, at random angles about the y axis. A uniform y makes them uniform."""
    return direction_at(y, 2 * math.pi * uniform(len(y), generator))


def direction_at(y: Tensor, angle: Tensor) -> Vector:
    """Unit vectors with the given y and angle about the y axis."""
    ring = ((1 - y) * (1 + y)).sqrt()
    return Vector(ring * angle.cos(), y, ring * angle.sin())


def even_direction(height: Tensor, around: Tensor) -> Vector:
    """Unit vectors that are uniform on the sphere, from two uniform numbers."""
    return direction_at(2 * height - 1, 2 * math.pi * around)


def even_frame(balance: Tensor, first: Tensor, second: Tensor) -> Quaternion:
    """Uniformly distributed rotations from three uniform numbers: two circles whose squared radii add up to 1."""
    one = balance.sqrt()
    other = (1 - balance).sqrt()
    first = 2 * math.pi * first
    second = 2 * math.pi * second
    return Quaternion(one * first.cos(), one * first.sin(), other * second.cos(), other * second.sin())


def uniform(count: int, generator: torch.Generator) -> Tensor:
    """Numbers in [0, 1). The type is fixed, so that torch's default type cannot change a run."""
    return torch.rand(count, generator=generator, dtype=torch.float32)


def random_directions(count: int, generator: torch.Generator) -> Vector:
    """Unit vectors, uniform on the sphere."""
    return even_direction(uniform(count, generator), uniform(count, generator))


def random_frames(count: int, generator: torch.Generator) -> Quaternion:
    """Uniformly distributed rotations."""
    return Quaternion(*torch.randn(4, count, generator=generator, dtype=torch.float32)).normalized()


def as_points(points: Any, name: str = "points") -> Tensor:
    """A checked float64 tensor whose last axis holds x, y and z."""
    try:
        values = points.double() if isinstance(points, Tensor) else torch.as_tensor(points, dtype=torch.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of numbers: {error}") from error
    if values.ndim == 0 or values.shape[-1] != 3 or not values.isfinite().all():
        raise InputError(
            f"{name} must be finite, with x, y and z along the last axis; the shape is {list(values.shape)}."
        )
    return values
