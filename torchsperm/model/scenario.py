"""A scenario: every parameter and model choice of one simulated condition."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from torchsperm.errors import InputError, unknown_name
from torchsperm.model.parameters import (
    CUBIC_UM_PER_ML,
    NM_CUBIC_UM_PER_FMOL,
    PARAMETERS,
    SQUARE_UM_PER_SQUARE_M,
    parse_value,
)

CHOICES = {
    "field": ("auto", "tracer", "point-source"),
    "flow": ("steady", "unsteady"),
    "scheme": ("accurate", "paper"),
    "swimmer": ("helical", "ballistic"),
    "reentry": ("uniform", "jeffery"),
}
SWITCHES = ("chemotaxis", "corotation", "evolving_field")
# These act only through the attractant.
STEERING_ONLY = ("gain", "threshold", "c_bg", "release_rate", "diffusivity")
# Numbers without a unit that set the numerics or the unsteady flow, and their ranges.
NUMERICAL_SETTINGS = {
    "step_scale": (0.01, 4),
    "field_resolution": (0.25, 3),
    "axis_diffusion": (0, 10),
    "flow_seed": (0, 2**31),
}
# Spheres fill at most this fraction of space.
DENSEST_PACKING = math.pi / math.sqrt(18)


@dataclass(frozen=True, kw_only=True)
class Scenario:
    """One condition. Start from `torchsperm.preset` and change it with `replace`.

    Attributes:
        shear_rate: α, 1/s.
        egg_radius: r_egg, µm.
        egg_density: ρ_egg, 1/ml. It sets the radius r_max of the water that belongs to one egg.
        sperm_density: ρ_sperm, 1/ml, or None. Only the fertilization probability needs it.
        exposure_time: t_max, s.
        speed: v₀ along the path, µm/s.
        curvature: κ₀, 1/µm.
        torsion: τ₀, 1/µm.
        gain: ρ, the strength of steering.
        aspect_ratio: g in Jeffery's equation; 1 is a sphere.
        threshold: c_b of sensory adaptation, nM.
        c_bg: background concentration, nM.
        release_rate: Q, fmol/min.
        diffusivity: D, µm²/s.
        viscosity: ν, m²/s.
        p_f: the probability that an encounter fertilizes.
        a: the factor in α = a·√(ε/ν).
        chemotaxis: whether sperm steer by the attractant.
        corotation: whether the flow turns the sperm.
        field: 'auto', 'tracer', 'point-source', or a function (x, y, z, t) -> nM of tensors.
        evolving_field: whether the plume grows while sperm swim. Otherwise it is fixed at its shape at t_max.
        flow: 'steady', 'unsteady', or a function (x, y, z, t, shear_rate) -> (u_x, u_y, u_z) in µm/s.
        axis_diffusion: rotational diffusion of the unsteady flow's axes, in units of α.
        flow_seed: selects one realisation of the unsteady flow.
        scheme: 'accurate' or 'paper'.
        swimmer: 'helical', or 'ballistic': straight at the helix's net speed, and blind to the attractant.
        reentry: directions at r_max, 'uniform' or weighted by the density of 'jeffery' orbits.
        step_scale: multiplies the time step, for convergence checks.
        field_resolution: multiplies the field's grid resolution and its tracers, for convergence checks.
    """

    shear_rate: float = 0.0
    egg_radius: float
    egg_density: float
    sperm_density: float | None = None
    exposure_time: float
    speed: float
    curvature: float
    torsion: float
    gain: float
    aspect_ratio: float
    threshold: float
    c_bg: float
    release_rate: float
    diffusivity: float
    viscosity: float
    p_f: float
    a: float
    chemotaxis: bool = True
    corotation: bool = True
    field: str | Callable[..., Any] = "auto"
    evolving_field: bool = False
    flow: str | Callable[..., Any] = "steady"
    axis_diffusion: float = math.pi
    flow_seed: int = 0
    scheme: str = "accurate"
    swimmer: str = "helical"
    reentry: str = "uniform"
    step_scale: float = 1.0
    field_resolution: float = 1.0

    def __post_init__(self) -> None:
        for name in PARAMETERS:
            if name != "sperm_density" or self.sperm_density is not None:
                object.__setattr__(self, name, parse_value(name, getattr(self, name)))
        for name, choices in CHOICES.items():
            value = getattr(self, name)
            if value not in choices and not (name in ("field", "flow") and callable(value)):
                raise unknown_name(name, str(value), choices)
        for name in SWITCHES:
            if not isinstance(getattr(self, name), bool):
                raise InputError(f"{name} must be true or false, not {getattr(self, name)!r}.")
        for name, (low, high) in NUMERICAL_SETTINGS.items():
            value = getattr(self, name)
            if isinstance(value, bool) or not isinstance(value, int | float) or not low <= value <= high:
                raise InputError(f"{name} must be a number from {low} to {high}, not {value!r}.")
            if name == "flow_seed" and value % 1:
                raise InputError(f"flow_seed must be a whole number, not {value!r}.")
            object.__setattr__(self, name, int(value) if name == "flow_seed" else float(value))
        if self.egg_radius > self.r_max * DENSEST_PACKING ** (1 / 3):
            raise InputError(
                f"The eggs are too dense to fit: egg_density = {self.egg_density:g}/ml leaves each a sphere of radius "
                f"{self.r_max:.4g} µm, but egg_radius = {self.egg_radius:g} µm, and spheres fill at most 74 % of space."
            )

    def replace(self, **changes: Any) -> "Scenario":
        """A checked copy with other values. Numbers may carry a unit: `replace(threshold='10 pM')`."""
        names = [field.name for field in dataclasses.fields(self)]
        for name in changes:
            if name not in names:
                raise unknown_name("parameter", name, names)
        return dataclasses.replace(self, **changes)

    def as_dict(self) -> dict[str, Any]:
        """Every value by name, as plain data. A user's function appears as 'python:' and its name."""
        values = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        return {
            name: f"python:{getattr(value, '__qualname__', type(value).__qualname__)}" if callable(value) else value
            for name, value in values.items()
        }

    @property
    def r_max(self) -> float:
        """Radius of the sphere of water for one egg, µm."""
        return float((3 * CUBIC_UM_PER_ML / (4 * math.pi * self.egg_density)) ** (1 / 3))

    @property
    def water_volume(self) -> float:
        """Volume between the egg and r_max, µm³."""
        return 4 / 3 * math.pi * (self.r_max**3 - self.egg_radius**3)

    @property
    def helix_frequency(self) -> float:
        """Angular frequency ω₀ of the helix, 1/s. The signalling time μ is its inverse."""
        return self.speed * math.hypot(self.curvature, self.torsion)

    @property
    def helix_radius(self) -> float:
        """r₀, µm."""
        return self.curvature / (self.curvature**2 + self.torsion**2)

    @property
    def net_speed(self) -> float:
        """v_h along the helix axis, µm/s."""
        return self.speed * self.torsion / math.hypot(self.curvature, self.torsion)

    @property
    def turning_speed(self) -> float:
        """v_φ: the helix axis turns at v_φ·|∇c|/(c + c_b), µm/s."""
        return self.gain * self.net_speed * self.curvature * self.helix_radius

    @property
    def jeffery_factor(self) -> float:
        """G = (g² − 1)/(g² + 1)."""
        return float(jeffery_factor(self.aspect_ratio))

    @property
    def source_strength(self) -> float:
        """The release rate in nM·µm³/s."""
        return self.release_rate * NM_CUBIC_UM_PER_FMOL / 60

    @property
    def baseline(self) -> float:
        """The signalling input without the plume, c_b + c_bg, nM."""
        return self.threshold + self.c_bg

    @property
    def reynolds_number(self) -> float:
        """α·r_egg²/ν."""
        return self.shear_rate * self.egg_radius**2 / (self.viscosity * SQUARE_UM_PER_SQUARE_M)

    @property
    def peclet_number(self) -> float:
        """α·r_egg²/D."""
        return self.shear_rate * self.egg_radius**2 / self.diffusivity

    @property
    def is_steady(self) -> bool:
        """Whether the flow and the field are known not to change in time."""
        return self.flow == "steady" and not (self.steers and (self.evolving_field or callable(self.field)))

    @property
    def steers(self) -> bool:
        """Whether the attractant can change a path."""
        has_attractant = self.release_rate > 0 or callable(self.field)
        return self.chemotaxis and self.swimmer == "helical" and self.gain > 0 and has_attractant


def jeffery_factor(aspect_ratio: Any) -> Any:
    """Jeffery's shape factor G of a spheroid. Takes floats or tensors."""
    return (aspect_ratio**2 - 1) / (aspect_ratio**2 + 1)


def shear_from_dissipation(dissipation: Any, a: Any, viscosity: Any) -> Any:
    """α = a·√(ε/ν) in 1/s, from ε in m²/s³ and ν in m²/s. Takes floats, arrays or tensors."""
    return a * (dissipation / viscosity) ** 0.5
