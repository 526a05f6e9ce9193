"""What the experimenter chose: flow, chemotaxis, densities and time."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchsperm.model.scenario import Scenario


@dataclass(frozen=True, eq=False)
class Conditions:
    """One entry a condition.

    Attributes:
        flow_name: what `flow` holds, 'shear_rate' or 'dissipation'.
        sperm: sperm per egg under the simulator, and else the table's own measure of sperm.
    """

    flow_name: str
    flow: Tensor
    steers: Tensor
    egg_density: Tensor
    exposure_time: Tensor
    sperm: Tensor

    @classmethod
    def of(cls, scenario: Scenario, flow: Any, flow_name: str = "shear_rate", **changed: Any) -> "Conditions":
        """The protocol of `scenario` at each value of `flow`."""
        protocol = {
            "steers": scenario.steers,
            "egg_density": scenario.egg_density,
            "exposure_time": scenario.exposure_time,
            "sperm": (scenario.sperm_density or 0) / scenario.egg_density,
        }
        return cls.broadcast(flow_name, flow=flow, **protocol | changed)

    @classmethod
    def broadcast(cls, flow_name: str, **given: Any) -> "Conditions":
        """From numbers and sequences of one length."""
        columns = torch.broadcast_tensors(*(torch.as_tensor(value, dtype=torch.float64) for value in given.values()))
        fields = {name: column.reshape(-1) for name, column in zip(given, columns, strict=True)}
        return cls(flow_name, **fields | {"steers": fields["steers"] > 0})

    def varied(self, index: int, **changed: Any) -> "Conditions":
        """The condition at `index`, with other numbers or sequences for some fields."""
        fields = {field.name: getattr(self, field.name)[index] for field in dataclasses.fields(self)[1:]}
        return self.broadcast(self.flow_name, **fields | changed)

    def __len__(self) -> int:
        return len(self.flow)
