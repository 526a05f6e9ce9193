"""Sperm finding eggs in flowing sea water, after Lange & Friedrich (2021)."""

import importlib
from typing import TYPE_CHECKING, Any

from torchsperm.errors import InputError, SimulationError
from torchsperm.presets import preset
from torchsperm.sampling.settings import Execution, Sampling
from torchsperm.scenario import Scenario, shear_from_dissipation
from torchsperm.version import VERSION as __version__

if TYPE_CHECKING:
    from torchsperm.kinetics import fertilization_probability
    from torchsperm.sampling.encounter import Encounter
    from torchsperm.sampling.simulate import simulate

# These load on first use, so that `torchsperm --help` does not import torch.
_LAZY = {
    "Encounter": "sampling.encounter",
    "simulate": "sampling.simulate",
    "fertilization_probability": "kinetics",
}

__all__ = [
    "Encounter",
    "Execution",
    "InputError",
    "Sampling",
    "Scenario",
    "SimulationError",
    "__version__",
    "fertilization_probability",
    "preset",
    "shear_from_dissipation",
    "simulate",
]


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module 'torchsperm' has no attribute {name!r}")
    return getattr(importlib.import_module(f"torchsperm.{_LAZY[name]}"), name)


def __dir__() -> list[str]:
    return __all__
