"""From a scenario to the system that is integrated."""

from collections.abc import Mapping

import torch
from torch import Tensor

from torchsperm.dynamics.equations import Swimmer, System
from torchsperm.fields.base import Field
from torchsperm.flows.choice import flow_of
from torchsperm.model.scenario import Scenario, jeffery_factor


def swimmer_of(scenario: Scenario, overrides: Mapping[str, Tensor] | None = None) -> Swimmer:
    """The scenario's swimmer in float64. `overrides` replace parameters by tensors, for gradients."""

    def value(name: str) -> Tensor:
        return (overrides or {}).get(name, torch.tensor(getattr(scenario, name), dtype=torch.float64))

    speed, curvature, torsion = value("speed"), value("curvature"), value("torsion")
    wavenumber = torch.hypot(curvature, torsion)
    if scenario.swimmer == "ballistic":
        speed, curvature = speed * torsion / wavenumber, torch.zeros_like(curvature)
    baseline = value("threshold") + value("c_bg")
    shape = jeffery_factor(value("aspect_ratio"))
    return Swimmer(speed, curvature, torsion, value("gain"), speed * wavenumber, baseline, shape)


def system_of(scenario: Scenario, field: Field | None) -> System:
    """The scenario's equations of motion in the given field."""
    return System(swimmer_of(scenario), flow_of(scenario), field if scenario.steers else None, scenario.corotation)
