"""The flow of a scenario."""

import torch

from torchsperm.flows.base import Flow
from torchsperm.flows.custom import CustomFlow
from torchsperm.flows.stokes import StokesShear
from torchsperm.flows.turbulent import TurbulentFlow, egg_gradients
from torchsperm.model.scenario import Scenario
from torchsperm.model.user_code.findings import tried_flow


def flow_of(scenario: Scenario) -> Flow:
    """The scenario's flow, in float64. In turbulence it is that of the one egg that `flow_seed` selects."""
    shear_rate, egg_radius = torch.tensor([scenario.shear_rate, scenario.egg_radius], dtype=torch.float64)
    if callable(scenario.flow):
        return CustomFlow(scenario.flow, shear_rate, tried_flow(scenario).habits)
    if scenario.is_turbulent:
        return TurbulentFlow.of(scenario, egg_gradients(scenario, 1, scenario.flow_seed).double())
    if scenario.flow == "unsteady":
        from torchsperm.flows.unsteady import UnsteadyShear  # scipy.spatial is slow to import

        return UnsteadyShear.realise(scenario)
    return StokesShear(shear_rate, egg_radius)
