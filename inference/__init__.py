"""Recover p_f, c_bg and a from fertilization experiments."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torchsperm.inference.calibration import calibrate
    from torchsperm.inference.experiment import Experiment
    from torchsperm.inference.fitting import fit
    from torchsperm.inference.plots import plot_calibration, plot_corner, plot_fit, plot_profiles
    from torchsperm.inference.result import Result, load_result
    from torchsperm.inference.still_water import fit_still_water
    from torchsperm.inference.synthetic import synthesize

# These load on first use, so that listing the datasets does not import torch.
_LAZY = {
    "Experiment": "experiment",
    "Result": "result",
    "calibrate": "calibration",
    "fit": "fitting",
    "fit_still_water": "still_water",
    "load_result": "result",
    "plot_calibration": "plots",
    "plot_corner": "plots",
    "plot_fit": "plots",
    "plot_profiles": "plots",
    "synthesize": "synthetic",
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
    return getattr(importlib.import_module(f"torchsperm.inference.{_LAZY[name]}"), name)


def __dir__() -> list[str]:
    return __all__
