"""Sperm finding eggs in flowing sea water, after Lange & Friedrich (2021)."""

import importlib
from typing import TYPE_CHECKING, Any

from torchsperm.errors import InputError, SimulationError
from torchsperm.model.presets import preset
from torchsperm.model.scenario import Scenario, shear_from_dissipation
from torchsperm.sampling.settings import Execution, Sampling
from torchsperm.version import VERSION as __version__

if TYPE_CHECKING:
    from torchsperm.gradients.paths import differentiable_paths
    from torchsperm.gradients.probabilities import probabilities
    from torchsperm.gradients.sensitivity import Sensitivity, sensitivity
    from torchsperm.model.kinetics import fertilization_probability
    from torchsperm.sampling.encounter import Encounter
    from torchsperm.sampling.simulate import simulate
    from torchsperm.studies.point_values import concentration, velocity
    from torchsperm.studies.sweep import ForwardResult, forward
    from torchsperm.studies.trajectories import Trajectories, trajectories

# These load on first use, so that `torchsperm --help` does not import torch.
_LAZY = {
    "Sensitivity": "gradients.sensitivity",
    "sensitivity": "gradients.sensitivity",
    "probabilities": "gradients.probabilities",
    "differentiable_paths": "gradients.paths",
    "ForwardResult": "studies.sweep",
    "forward": "studies.sweep",
    "Trajectories": "studies.trajectories",
    "trajectories": "studies.trajectories",
    "concentration": "studies.point_values",
    "velocity": "studies.point_values",
    "Encounter": "sampling.encounter",
    "simulate": "sampling.simulate",
    "fertilization_probability": "model.kinetics",
}

__all__ = [
    "Encounter",
    "Execution",
    "ForwardResult",
    "InputError",
    "Sampling",
    "Scenario",
    "Sensitivity",
    "SimulationError",
    "Trajectories",
    "__version__",
    "concentration",
    "differentiable_paths",
    "fertilization_probability",
    "forward",
    "preset",
    "probabilities",
    "sensitivity",
    "shear_from_dissipation",
    "simulate",
    "trajectories",
    "velocity",
]


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module 'torchsperm' has no attribute {name!r}")
    return getattr(importlib.import_module(f"torchsperm.{_LAZY[name]}"), name)


def __dir__() -> list[str]:
    return __all__
