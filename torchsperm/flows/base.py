"""What the swimmers need to know of a flow."""

from typing import NamedTuple, Protocol

from torch import Tensor

from torchsperm.numerics.vectors import Vector


class LocalFlow(NamedTuple):
    """The flow as it acts on a small body that points along a unit vector e."""

    velocity: Vector
    vorticity: Vector
    strain: Vector  # E·e
    divergence: Tensor | float


class Flow(Protocol):
    """A velocity field in the frame of the egg, in µm and s."""

    @property
    def incompressible(self) -> bool: ...

    def velocity(self, position: Vector, time: Tensor) -> Vector: ...

    def local(self, position: Vector, time: Tensor, direction: Vector) -> LocalFlow: ...
