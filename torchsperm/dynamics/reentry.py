"""Re-entry at r_max within the step: a cell that has left draws a place and a frame each step, until it is accepted."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchsperm.dynamics.equations import System
from torchsperm.dynamics.jeffery import orientation_density
from torchsperm.flows.stokes import StokesLinear
from torchsperm.numerics.counter_random import KEY_BITS, Key, spare_fraction, unit_interval
from torchsperm.numerics.vectors import Quaternion, Vector, even_direction, even_frame


def inward_flux(system: System, position: Vector, frame: Quaternion, time: Tensor, area: Vector) -> Tensor:
    """The flux of cells at unit density through the outward area element `area`; zero for those that leave."""
    return torch.relu(-system.velocity(position, frame.tangent(), time).dot(area))


def outside_density(system: System, frame: Quaternion, jeffery_factor: Tensor | None) -> Tensor:
    """How common these frames are beyond r_max, relative to isotropy. A factor G gives the density of its orbits."""
    if jeffery_factor is None:
        return torch.ones_like(frame.w)
    return orientation_density(system.helix_axis(frame), jeffery_factor)


class Attempt(NamedTuple):
    """It is accepted with the chance `share`, which must not exceed 1."""

    position: Vector
    frame: Quaternion
    share: Tensor
    is_accepted: Tensor


@dataclass(frozen=True)
class Reentry:
    """Entries are drawn in proportion to the inward flux, by rejection.

    Attributes:
        bound: on that flux, µm/s. A turbulent flow has its own, which follows the momentary strain.
        jeffery_factor: G of the helix axis, if axes are weighted by the density of Jeffery orbits.
    """

    bound: Tensor
    jeffery_factor: Tensor | None = None

    def attempt(self, system: System, radius: Tensor, time: Tensor, key: Key, steps: Tensor, tries: Tensor) -> Attempt:
        words = [word for stream in (1, 2) for word in key.words(steps, tries.to(torch.int32) + (stream << KEY_BITS))]
        height, lot, balance, around = (unit_interval(word, time) for word in words)
        frame = even_frame(balance, spare_fraction(words[0], words[1], time), spare_fraction(words[2], words[3], time))
        outward = even_direction(height, around)
        flux = inward_flux(system, outward * radius, frame, time, outward)
        flux = flux * outside_density(system, frame, self.jeffery_factor)
        bound = self.bound
        if isinstance(system.flow, StokesLinear):
            bound = system.resting_speed() + radius * system.flow.largest_strain()
        return Attempt(outward * radius, frame, flux / bound, lot * bound < flux)
