"""The figures of a result, which `torchsperm.inference` offers by these names."""

from torchsperm.plotting.fit import plot_fit
from torchsperm.plotting.posterior import plot_calibration, plot_corner, plot_profiles

__all__ = ["plot_calibration", "plot_corner", "plot_fit", "plot_profiles"]
