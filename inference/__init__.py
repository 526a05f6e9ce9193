"""Recover p_f, c_bg and a from fertilization experiments."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torchsperm.inference.calibration import calibrate
    from torchsperm.inference.fitting import fit
    from torchsperm.inference.observations.experiment import Experiment
    from torchsperm.inference.results.result import Result, load_result
    from torchsperm.inference.still_water import fit_still_water
    from torchsperm.inference.synthetic import synthesize
    from torchsperm.plotting.fit import plot_fit
    from torchsperm.plotting.posterior import plot_calibration, plot_corner, plot_profiles

# These load on first use, so that listing the datasets does not import torch.
_LAZY = {
    "Experiment": "inference.observations.experiment",
    "Result": "inference.results.result",
    "calibrate": "inference.calibration",
    "fit": "inference.fitting",
    "fit_still_water": "inference.still_water",
    "load_result": "inference.results.result",
    "plot_calibration": "plotting.posterior",
    "plot_corner": "plotting.posterior",
    "plot_fit": "plotting.fit",
    "plot_profiles": "plotting.posterior",
    "synthesize": "inference.synthetic",
}

__all__ = [
    "Experiment",
    "Result",
    "calibrate",
    "fit",
    "fit_still_water",
    "load_result",
    "plot_calibration",
    "plot_corner",
    "plot_fit",
    "plot_profiles",
    "synthesize",
]


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module 'torchsperm.inference' has no attribute {name!r}")
    return getattr(importlib.import_module(f"torchsperm.{_LAZY[name]}"), name)


def __dir__() -> list[str]:
    return __all__
