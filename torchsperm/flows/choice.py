"""The flow of a scenario."""

import torch

from torchsperm.flows.base import Flow
from torchsperm.flows.custom import CustomFlow
from torchsperm.flows.stokes import StokesShear
from torchsperm.model.scenario import Scenario


def flow_of(scenario: Scenario) -> Flow:
    """The scenario's flow, in float64."""
    shear_rate, egg_radius = torch.tensor([scenario.shear_rate, scenario.egg_radius], dtype=torch.float64)
    if callable(scenario.flow):
        return CustomFlow(scenario.flow, shear_rate)
    if scenario.flow == "unsteady":
        from torchsperm.flows.unsteady import UnsteadyShear  # scipy.spatial is slow to import

        return UnsteadyShear.realise(scenario)
    return StokesShear(shear_rate, egg_radius)
