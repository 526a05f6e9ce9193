"""What the swimmers need to know of an attractant field."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import torch
from torch import Tensor

from torchsperm.numerics.vectors import Vector


class Field(Protocol):
    """The concentration in nM above the background."""

    def concentration(self, position: Vector, time: Tensor) -> Tensor: ...


@dataclass(frozen=True)
class CustomField:
    """A field that the user gives as `function(x, y, z, t)`."""

    function: Callable[..., Any]

    def concentration(self, position: Vector, time: Tensor) -> Tensor:
        return self.function(position.x, position.y, position.z, time) + torch.zeros_like(position.x)
