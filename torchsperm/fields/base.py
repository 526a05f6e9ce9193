"""What the swimmers need to know of an attractant field."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

from torch import Tensor

from torchsperm.model.scenario import Scenario
from torchsperm.model.user_code.calling import Habits, field_values
from torchsperm.model.user_code.findings import tried_field
from torchsperm.numerics.vectors import Vector

_NUDGE = (1e-8, 2.7e-8, 1.9e-8)  # µm, along no plane of a grid


class Field(Protocol):
    """The concentration in nM above the background."""

    def concentration(self, position: Vector, time: Tensor) -> Tensor: ...


@dataclass(frozen=True)
class TwoSided:
    """A field in float64 whose derivative on a kink is the mean of those on its two sides.

    A grid has kinks on the planes of its nodes, and users choose points on three of them: x = 0, y = 0 and z = 0. There
    autograd would give the slope on one side, or through `abs` none at all.
    """

    field: Field

    def concentration(self, position: Vector, time: Tensor) -> Tensor:
        nudge = Vector(*position.x.new_tensor(_NUDGE))
        return 0.5 * (
            self.field.concentration(position + nudge, time) + self.field.concentration(position - nudge, time)
        )


@dataclass(frozen=True)
class CustomField:
    """A field that the user gives as `function(x, y, z, t)`."""

    function: Callable[..., Any]
    habits: Habits = Habits.NONE

    @staticmethod
    def of(scenario: Scenario) -> "CustomField":
        """The scenario's own field, once it has passed the trials."""
        tried = tried_field(scenario)
        return CustomField(tried.function, tried.habits)

    def concentration(self, position: Vector, time: Tensor) -> Tensor:
        return field_values(self.function, (position.x, position.y, position.z, time), self.habits)[0]
