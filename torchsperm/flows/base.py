"""What the swimmers need to know of a flow."""

from typing import NamedTuple, Protocol

from torch import Tensor

from torchsperm.vectors import Vector


class Deformation(NamedTuple):
    """The velocity gradient, as far as it acts on a body that points along a unit vector e."""

    vorticity: Vector
    strain: Vector  # E·e


class Flow(Protocol):
    """A velocity field in the frame of the egg, in µm and s."""

    def velocity(self, position: Vector, time: Tensor) -> Vector: ...

    def deformation(self, position: Vector, time: Tensor, direction: Vector) -> Deformation: ...

    def divergence(self, position: Vector, time: Tensor) -> Tensor | float: ...
