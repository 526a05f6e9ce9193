"""The two-stage search: a sperm first meets the plume by chance, and then follows it to the egg."""

import math
from dataclasses import dataclass

import numpy as np

from torchsperm.model.parameters import CUBIC_UM_PER_ML, SQUARE_UM_PER_SQUARE_M
from torchsperm.model.scenario import Scenario
from torchsperm.sampling.estimator import Array


def ballistic_flux(scenario: Scenario) -> float:
    """j_out = ρ_egg·v_h/4 of straight swimmers through any convex surface, 1/(m²·s)."""
    return scenario.egg_density / CUBIC_UM_PER_ML * scenario.net_speed / 4 * SQUARE_UM_PER_SQUARE_M


@dataclass(frozen=True, eq=False)
class Search:
    """The plume, cut into pieces. Each array has one value a piece.

    Attributes:
        distance: from the egg's centre, µm.
        volume, surface: µm³ and µm². For a filament they are A(x)·dx and S(x)·dx of both branches.
        p_in: the probability that a sperm that enters there reaches the egg within the exposure time.
        t_in: the mean time that those sperm take, s, or NaN if there are none.
    """

    scenario: Scenario
    distance: Array
    volume: Array
    surface: Array
    p_in: Array
    t_in: Array

    @property
    def t_out(self) -> Array:
        """The time that is left for finding each piece, s."""
        return np.where(self.p_in > 0, self.scenario.exposure_time - self.t_in, 0.0)

    def p_encounter(self, j_out: float | None = None) -> float:
        """P for a flux `j_out` into the plume in 1/(m²·s), by default the ballistic one."""
        flux = (ballistic_flux(self.scenario) if j_out is None else j_out) / SQUARE_UM_PER_SQUARE_M
        already_inside = self.volume * self.scenario.egg_density / CUBIC_UM_PER_ML
        expected = (self.p_in * (already_inside + self.surface * flux * self.t_out)).sum()
        # The paper's sum is the expected number of encounters, which is P only while they are rare.
        return -math.expm1(-expected)
