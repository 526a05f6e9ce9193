"""A scenario: every parameter and model choice of one simulated condition."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from torchsperm.errors import InputError, unknown_name
from torchsperm.model.measured_flow import MeasuredFlow
from torchsperm.model.parameters import (
    CUBIC_UM_PER_ML,
    NM_CUBIC_UM_PER_FMOL,
    PARAMETERS,
    SQUARE_UM_PER_SQUARE_M,
    Parameter,
    parse_value,
)
from torchsperm.model.plain import make_fields_plain, plain_arguments, without_tensor
from torchsperm.model.steering import SHIPPED, AdaptiveSteering, Steering, is_own_rule, parameters_of
from torchsperm.model.user_code.function import UserFunction, unwrapped

CHOICES = {
    "field": ("auto", "tracer", "point-source"),
    "flow": ("steady", "unsteady", "turbulent"),
    "scheme": ("accurate", "paper"),
    "swimmer": ("helical", "ballistic"),
    "reentry": ("uniform", "jeffery"),
    "steering": tuple(SHIPPED),
}
SWITCHES = ("chemotaxis", "corotation", "evolving_field")
# These act only through the attractant.
STEERING_ONLY = ("gain", "threshold", "c_bg", "release_rate", "diffusivity", "binding_rate", "plume_age")
# Our additions to the paper's model, with the values at which they are off.
EXTENSIONS = {"rotational_diffusion": 0.0, "binding_rate": None, "plume_age": 0.0, "steering": "adaptive"}
WITHOUT_A_PLUME: dict[str, Any] = {name: EXTENSIONS[name] for name in ("binding_rate", "plume_age", "steering")}
# These change neither paths nor P. Any values can stand in for them.
AFTER_THE_ENCOUNTER: dict[str, Any] = {"sperm_density": None, "p_f": 1.0, "a": 1.0}
_PERFECT_COUNTING = ("off", "inf", "none")
# Numbers without a unit that set the numerics or the unsteady flow, and their ranges.
NUMERICAL_SETTINGS = {
    "step_scale": (0.01, 4),
    "field_resolution": (0.25, 3),
    "axis_diffusion": (0, 10),
    "flow_seed": (0, 2**31),
}
# Spheres fill at most this fraction of space.
DENSEST_PACKING = math.pi / math.sqrt(18)


@dataclass(frozen=True, kw_only=True, eq=False)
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
        rotational_diffusion: D_r of the cell's whole frame, 1/s.
        binding_rate: λ, 1/(nM·s), at which molecules are counted. None or 'off' is perfect counting.
        plume_age: how long the egg has released attractant when the sperm arrive, s.
        steering: 'adaptive', 'gain-switching', 'chemokinesis', or a `Steering` of your own. Its parameters are read
            and replaced like those of the scenario.
        chemotaxis: whether sperm steer by the attractant.
        corotation: whether the flow turns the sperm.
        field: 'auto', 'tracer', 'point-source', or a function (x, y, z, t) -> nM of tensors.
        evolving_field: whether the plume grows while sperm swim. Otherwise it is fixed at its shape at t_max.
            In turbulence it always evolves.
        flow: 'steady', 'unsteady', 'turbulent', a `MeasuredFlow`, or a function (x, y, z, t, shear_rate) ->
            (u_x, u_y, u_z) in µm/s.
        axis_diffusion: rotational diffusion of the unsteady flow's axes, in units of α.
        flow_seed: selects one realisation of the unsteady flow, or the one egg in turbulence that is drawn.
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
    rotational_diffusion: float = 0.0
    binding_rate: float | None = None
    plume_age: float = 0.0
    steering: str | Steering = "adaptive"
    chemotaxis: bool = True
    corotation: bool = True
    field: str | Callable[..., Any] = "auto"
    evolving_field: bool = False
    flow: str | MeasuredFlow | Callable[..., Any] = "steady"
    axis_diffusion: float = math.pi
    flow_seed: int = 0
    scheme: str = "accurate"
    swimmer: str = "helical"
    reentry: str = "uniform"
    step_scale: float = 1.0
    field_resolution: float = 1.0

    def __post_init__(self) -> None:
        make_fields_plain(self)
        for name in (*SWITCHES, *NUMERICAL_SETTINGS):
            object.__setattr__(self, name, without_tensor(name, getattr(self, name)))
        for name in ("field", "flow"):
            if callable(function := getattr(self, name)):
                object.__setattr__(self, name, UserFunction(unwrapped(function)))
        if is_off("binding_rate", self.binding_rate):
            object.__setattr__(self, "binding_rate", None)
        for name in PARAMETERS:
            if name not in ("sperm_density", "binding_rate") or getattr(self, name) is not None:
                object.__setattr__(self, name, parse_value(name, getattr(self, name)))
        object.__setattr__(self, "steering", _rule_with(self.steering, {}))
        for name, choices in CHOICES.items():
            value = getattr(self, name)
            is_own = name in ("field", "flow") and callable(value)
            if not (
                is_own
                or isinstance(value, {"flow": MeasuredFlow, "steering": Steering}.get(name, ()))
                or value in choices
            ):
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

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Scenario) and self._values() == other._values()

    def __hash__(self) -> int:
        return hash(self._values())

    def _values(self) -> tuple[Any, ...]:
        """What tells scenarios apart. A rule counts by its class and parameters, whatever its own `==` says."""
        values = [getattr(self, name) for name in _FIELDS if name != "steering"]
        parameters = [getattr(self.rule, field.name) for field in dataclasses.fields(self.rule)]
        return *values, type(self.rule), *parameters

    @plain_arguments
    def replace(self, **changes: Any) -> "Scenario":
        """A checked copy with other values. Numbers may carry a unit: `replace(threshold='10 pM')`.

        A 0-d tensor counts as its value, unless it needs a gradient. A measured flow brings its own shear rate,
        unless one is given with it.
        """
        own = {name: value for name, value in changes.items() if name in _FIELDS}
        of_the_rule = {name: value for name, value in changes.items() if name not in own}
        steering = own.get("steering", _as_data(self.rule))
        is_kept = isinstance(steering, str) and steering == _as_data(self.rule)  # its name keeps its parameters
        own["steering"] = _rule_with(self.rule if is_kept else steering, of_the_rule)
        if isinstance(flow := own.get("flow"), MeasuredFlow):
            own.setdefault("shear_rate", flow.shear_rate)
        return dataclasses.replace(self, **own)

    def as_dict(self) -> dict[str, Any]:
        """Every value by name, as plain data. A user's function or rule appears as 'python:' and its name."""
        return {name: _as_data(getattr(self, name)) for name in (*_FIELDS, *self.rule_parameters)}

    @property
    def rule(self) -> Steering:
        """The steering rule, as an object."""
        assert isinstance(self.steering, Steering)
        return self.steering

    @property
    def rule_parameters(self) -> dict[str, Parameter]:
        """The steering rule's own parameters, by name."""
        return parameters_of(type(self.rule))

    @property
    def steering_only(self) -> tuple[str, ...]:
        """The parameters that act only through the attractant."""
        return *STEERING_ONLY, *self.rule_parameters

    if not TYPE_CHECKING:  # it would hide every misspelt attribute from the type checker

        def __getattr__(self, name):
            rule = vars(self).get("steering")
            if isinstance(rule, Steering) and name in parameters_of(type(rule)):
                return getattr(rule, name)
            raise AttributeError(f"'Scenario' object has no attribute {name!r}")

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
        has_plume = self.release_rate > 0 or callable(self.field)
        # A background alone steers nothing under the paper's rule, unless it is counted with noise.
        responds = not self.has_papers_rule or (self.gain > 0 and (has_plume or self.senses_noise_everywhere))
        return self.chemotaxis and self.swimmer == "helical" and responds

    @property
    def has_papers_rule(self) -> bool:
        """Whether sperm steer by the paper's rule."""
        return type(self.steering) is AdaptiveSteering

    @property
    def has_user_code(self) -> bool:
        """Whether the flow, the field or the steering rule is a user's own."""
        return callable(self.flow) or callable(self.field) or is_own_rule(type(self.rule))

    @property
    def senses_only_contrast(self) -> bool:
        """Whether only the plume's ratio to c_b + c_bg enters, as under the paper's rule with perfect counting."""
        return self.has_papers_rule and self.binding_rate is None

    @property
    def senses_noise_everywhere(self) -> bool:
        """Whether molecules of the background are counted with noise, which then acts outside the plume too."""
        return self.binding_rate is not None and self.c_bg > 0

    @property
    def is_noisy(self) -> bool:
        """Whether a path depends on chance after its start."""
        return self.rotational_diffusion > 0 or (self.binding_rate is not None and self.steers)

    @property
    def is_turbulent(self) -> bool:
        """Whether each egg has a velocity gradient of its own, from the model of turbulence or from a measurement."""
        return self.flow == "turbulent" or isinstance(self.flow, MeasuredFlow)


def has_random_flow(scenario: Scenario) -> bool:
    """Whether the flow is drawn or measured, and tabulated over the exposure."""
    return scenario.flow == "unsteady" or scenario.is_turbulent


def is_off(name: str, value: object) -> bool:
    """Whether the value asks for perfect counting of molecules."""
    return name == "binding_rate" and str(value).strip().casefold() in _PERFECT_COUNTING


def _rule_with(rule: Any, changes: dict[str, Any]) -> Steering:
    """The rule, or the shipped one of that name, with checked parameters."""
    if isinstance(rule, type) and issubclass(rule, Steering):
        raise InputError(f"steering takes an object, not its class: write {rule.__name__}().")
    if not isinstance(rule, Steering):
        if not isinstance(rule, str) or rule not in SHIPPED:
            raise unknown_name("steering", str(rule), SHIPPED)
        rule = SHIPPED[rule]()
    known = parameters_of(type(rule))
    for name in vars(rule).keys() - known:
        raise InputError(f"{type(rule).__name__} keeps {name} outside its fields. Make it a dataclass's field.")
    for name in known:
        if name in (*_FIELDS, "dissipation") or hasattr(Scenario, name):
            raise InputError(f"{type(rule).__name__} cannot call a parameter {name}: the scenario has that name.")
    for name in changes.keys() - known:
        for owner in (key for key, kind in SHIPPED.items() if name in parameters_of(kind)):
            raise InputError(f"{name} is a parameter of another steering rule. Choose it with --steering {owner}.")
        raise unknown_name("parameter", name, [*_FIELDS, *known])
    values = {name: parse_value(name, changes.get(name, getattr(rule, name)), known) for name in known}
    return dataclasses.replace(rule, **values)


def _as_data(value: Any) -> Any:
    value = unwrapped(value)
    if isinstance(value, MeasuredFlow):
        return f"measured:{value.sha256}"
    if isinstance(value, Steering):
        return next((name for name, kind in SHIPPED.items() if type(value) is kind), None) or _as_data(type(value))
    return f"python:{getattr(value, '__qualname__', type(value).__qualname__)}" if callable(value) else value


_FIELDS = tuple(field.name for field in dataclasses.fields(Scenario))


def jeffery_factor(aspect_ratio: Any) -> Any:
    """Jeffery's shape factor G of a spheroid. Takes floats or tensors."""
    return (aspect_ratio**2 - 1) / (aspect_ratio**2 + 1)


@plain_arguments
def shear_from_dissipation(dissipation: Any, a: Any, viscosity: Any) -> Any:
    """α = a·√(ε/ν) in 1/s, from ε in m²/s³ and ν in m²/s. Takes floats, arrays or tensors."""
    return a * (dissipation / viscosity) ** 0.5
