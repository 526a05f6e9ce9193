"""The theory of filament surfing and its limits. It answers in seconds, to within a factor of about two."""

from torchsperm.flows.unsteady import eddy_lifetime
from torchsperm.theory.ballistic import ballistic_rate
from torchsperm.theory.encounter import TheoryCurve, encounter_theory
from torchsperm.theory.filament import Filament, fit_filament, scaling_exponents
from torchsperm.theory.helix_axis import Oscillation, axis_path, oscillation
from torchsperm.theory.jeffery import (
    azimuth_density,
    direction_density,
    effective_aspect_ratio,
    jeffery_orbit,
    jeffery_period,
)
from torchsperm.theory.measured import Measured
from torchsperm.theory.near_field import near_field_search
from torchsperm.theory.protocol import background_concentration
from torchsperm.theory.search import Search
from torchsperm.theory.surfing import surfing_search

__all__ = [
    "Filament",
    "Measured",
    "Oscillation",
    "Search",
    "TheoryCurve",
    "axis_path",
    "azimuth_density",
    "background_concentration",
    "ballistic_rate",
    "direction_density",
    "eddy_lifetime",
    "effective_aspect_ratio",
    "encounter_theory",
    "fit_filament",
    "jeffery_orbit",
    "jeffery_period",
    "near_field_search",
    "oscillation",
    "scaling_exponents",
    "surfing_search",
]
