"""Sperm finding eggs in flowing sea water, after Lange & Friedrich (2021)."""

import importlib
from typing import TYPE_CHECKING, Any

from torchsperm.errors import InputError, SimulationError
from torchsperm.presets import preset
from torchsperm.scenario import Scenario, shear_from_dissipation
from torchsperm.version import VERSION as __version__

if TYPE_CHECKING:
    from torchsperm.kinetics import fertilization_probability

# These load on first use, so that `torchsperm --help` does not import torch.
_LAZY = {
    "fertilization_probability": "kinetics",
}

__all__ = [
    "InputError",
    "Scenario",
    "SimulationError",
    "__version__",
    "fertilization_probability",
    "preset",
    "shear_from_dissipation",
]


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module 'torchsperm' has no attribute {name!r}")
    return getattr(importlib.import_module(f"torchsperm.{_LAZY[name]}"), name)


def __dir__() -> list[str]:
    return __all__
