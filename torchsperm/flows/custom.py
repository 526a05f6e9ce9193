"""A flow that the user gives as a function."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchsperm.flows.base import LocalFlow
from torchsperm.model.user_code.calling import Habits, flow_values
from torchsperm.model.user_code.draws import Generators
from torchsperm.numerics.vectors import Vector

# Central differences over this fraction of the distance from the egg's centre balance truncation against
# float32 rounding; both are then near 10⁻⁴.
_DIFFERENCE_STEP = 2e-3


@dataclass(frozen=True)
class CustomFlow:
    """`function(x, y, z, t, shear_rate)` gives the velocity. Its gradient comes from central differences."""

    function: Callable[..., Any]
    shear_rate: Tensor
    habits: Habits = Habits.NONE
    incompressible: ClassVar[bool] = False

    def velocity(self, position: Vector, time: Tensor) -> Vector:
        arguments = (position.x, position.y, position.z, time, self.shear_rate)
        return Vector(*flow_values(self.function, arguments, self.habits))

    def _velocities(self, positions: list[Vector], time: Tensor) -> list[Vector]:
        """A random flow gets the same draws at all positions. Otherwise its noise would pass for a huge gradient."""
        calls = [functools.partial(self.velocity, position, time) for position in positions]
        if Habits.HIDES_GENERATOR in self.habits:  # co-rotation is then refused, and nothing needs the gradient
            return [calls[0]()] * len(calls)
        if Habits.DRAWS in self.habits:
            return Generators(self.function).with_same_draws(calls)
        return [call() for call in calls]

    def local(self, position: Vector, time: Tensor, direction: Vector) -> LocalFlow:
        step = _DIFFERENCE_STEP * position.dot(position).sqrt()
        zero = torch.zeros_like(step)
        shifts = (Vector(step, zero, zero), Vector(zero, step, zero), Vector(zero, zero, step))
        ahead = [position + shift for shift in shifts]
        behind = [position - shift for shift in shifts]
        velocity, *around = self._velocities([position, *ahead, *behind], time)
        by_x, by_y, by_z = ((around[axis] - around[axis + 3]) * (0.5 / step) for axis in range(3))
        vorticity = Vector(by_y.z - by_z.y, by_z.x - by_x.z, by_x.y - by_y.x)
        along = by_x * direction.x + by_y * direction.y + by_z * direction.z
        strain = along - vorticity.cross(direction) * 0.5
        return LocalFlow(velocity, vorticity, strain, by_x.x + by_y.y + by_z.z)
