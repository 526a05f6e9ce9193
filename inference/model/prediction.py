"""From parameters to fertilization, for a batch of parameter values at once."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchsperm.inference.methods.profile import LATENT
from torchsperm.inference.surface.interpolation import Axis
from torchsperm.inference.surface.response import Surface
from torchsperm.model.kinetics import fertilization_probability
from torchsperm.model.scenario import Scenario, shear_from_dissipation


@dataclass(frozen=True, eq=False)
class Conditions:
    """What the experimenter chose, one entry a condition. `flow_name` is 'shear_rate' or 'dissipation'."""

    flow_name: str
    flow: Tensor
    steers: Tensor
    egg_density: Tensor
    exposure_time: Tensor
    sperm_per_egg: Tensor

    @classmethod
    def of(cls, scenario: Scenario, flow: Any, flow_name: str = "shear_rate", **changed: Any) -> "Conditions":
        """The protocol of `scenario` at each value of `flow`. The `changed` fields are numbers or sequences."""
        given = {
            "flow": flow,
            "steers": scenario.steers,
            "egg_density": scenario.egg_density,
            "exposure_time": scenario.exposure_time,
            "sperm_per_egg": (scenario.sperm_density or 0) / scenario.egg_density,
        } | changed
        columns = torch.broadcast_tensors(*(torch.as_tensor(value, dtype=torch.float64) for value in given.values()))
        fields = {name: column.reshape(-1) for name, column in zip(given, columns, strict=True)}
        return cls(flow_name, **fields | {"steers": fields["steers"] > 0})


@dataclass(frozen=True, eq=False)
class Prediction:
    """The model at `values`: tensors [batch] by name, and optionally the surface's errors [batch, nodes] as 'latent'.

    A parameter that is not among them has the value of `scenario`.
    """

    scenario: Scenario
    surface: Surface
    values: Mapping[str, Tensor]

    def parameter(self, name: str) -> Tensor:
        """A parameter as a column, [batch, 1]."""
        if name in self.values:
            return self.values[name][:, None]
        return torch.full((len(next(iter(self.values.values()))), 1), getattr(self.scenario, name), dtype=torch.float64)

    def shear_axis(self, steers: bool) -> Axis:
        """The shear rates that the surface covers."""
        return self.surface.sheet(steers)[0].axes[0]

    def encounter(self, conditions: Conditions) -> Tensor:
        """P, [batch, conditions]."""
        shear_rate = conditions.flow[None]
        if conditions.flow_name == "dissipation":
            shear_rate = shear_from_dissipation(shear_rate, self.parameter("a"), self.scenario.viscosity)
        c_bg = self.parameter("c_bg")[:, 0]
        p = torch.zeros(len(c_bg), len(conditions.flow), dtype=torch.float64)
        for steers in conditions.steers.unique().tolist():
            chosen = conditions.steers == steers
            sheet, noise = self.surface.sheet(steers, self.values.get(LATENT))
            p[:, chosen] = sheet.encounter(
                shear_rate[:, chosen], c_bg, conditions.egg_density[chosen], conditions.exposure_time[chosen], noise
            )
        return p

    def fertilization(self, conditions: Conditions) -> Tensor:
        """P_fert, [batch, conditions]."""
        return fertilization_probability(self.encounter(conditions), self.parameter("p_f"), conditions.sperm_per_egg)

    def chemotaxis_ratio(self, shear_rates: Any) -> Tensor:
        """P_fert with chemotaxis over P_fert without, [batch, shear rates]."""
        on, off = (self.fertilization(Conditions.of(self.scenario, shear_rates, steers=s)) for s in (True, False))
        return on / off.clamp(min=1e-300)
