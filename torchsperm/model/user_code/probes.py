"""A user's code together with cells on which to try it."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchsperm.errors import InputError
from torchsperm.model.scenario import Scenario
from torchsperm.model.steering.rule import Steering, Swimmer, parameters_of
from torchsperm.model.user_code.calling import CELL_NUMBERS, Habits, OwnRule, field_values, flow_values
from torchsperm.model.user_code.draws import Generators, as_array

if TYPE_CHECKING:
    from torch import Tensor

Array = NDArray[np.float64]

PLACES = 512  # enough to meet a gust that fills a hundredth of the exposure
_NEAREST_GAP = 0.02  # in egg radii; differences about the nearest place stay outside the egg
_FARTHEST = 0.99  # of r_max, for the same reason
_STIMULI = 61
_OFF_REST = 0.3  # how far a rule's state lies from rest, relative to its size


@dataclass(frozen=True)
class Probe:
    """A user's `code`, as a function from one table of numbers, [argument, cell], to another, [value, cell].

    Attributes:
        name: how a message begins that speaks of the code.
        compute: the values as tensors, from the arguments as tensors.
        arguments: those of typical cells.
        has_one_unit: whether the values are components of one vector.
    """

    name: str
    code: object
    compute: Callable[[Sequence["Tensor"]], Sequence["Tensor"]]
    arguments: Array
    has_one_unit: bool = True

    def tensors(self, arguments: Array) -> Sequence["Tensor"]:
        """The values, on the graph of any tensor that the code holds. A failure is explained as an InputError."""
        import torch

        try:
            with np.errstate(all="ignore"):
                return self.compute([torch.from_numpy(row) for row in np.ascontiguousarray(arguments)])
        except InputError:
            raise
        except Exception as error:  # it is the user's code
            raise InputError(
                f"{self.name} fails on tensors ({type(error).__name__}: {error}). {_remedy(error)}"
            ) from error

    def values(self, arguments: Array) -> Array:
        """The values as plain numbers."""
        import torch

        with torch.no_grad():
            rows = [as_array(tensor) for tensor in self.tensors(arguments)]
        if any(row.shape != arguments.shape[1:] for row in rows):
            raise InputError(f"{self.name} uses a tensor that vmap has batched. Use a loop.")
        return np.array(rows, dtype=np.float64).reshape(len(rows), arguments.shape[1])

    def values_alike(self, tables: Sequence[Array], habits: Habits) -> Array:
        """The values for several tables of arguments, [table, value, cell], with the same random numbers for all."""
        if Habits.DRAWS in habits:
            calls = [functools.partial(self.values, table) for table in tables]
            return np.array(Generators(self.code).with_same_draws(calls))
        return np.array(np.split(self.values(np.concatenate(tables, axis=1)), len(tables), axis=1))


def _remedy(error: Exception) -> str:
    if isinstance(error, TypeError) and "positional argument" in str(error):
        return "A flow takes (x, y, z, t, shear_rate), a field (x, y, z, t), and a rule's methods those of `Steering`."
    return (
        "Every number that it gets is a tensor with an entry for each cell. Use torch.where for `if`, torch.sin for "
        "math.sin and the like, and torch.maximum or torch.clamp for `max`."
    )


class Water(NamedTuple):
    """The space and time in which a flow or a field is tried, in µm and s."""

    egg_radius: float
    outer_radius: float
    duration: float

    @staticmethod
    def of(scenario: Scenario) -> "Water":
        return Water(scenario.egg_radius, scenario.r_max, scenario.exposure_time)

    def places(self) -> Array:
        """The rows x, y, z and t, from the egg outward. The gap to the egg grows by a constant factor."""
        widest_gap = _FARTHEST * self.outer_radius - self.egg_radius
        gaps = np.geomspace(_NEAREST_GAP * self.egg_radius, widest_gap, PLACES)
        times = self.duration * scattered(0, 1, PLACES)
        return np.vstack([(self.egg_radius + gaps) * directions(0), times])

    def holds(self, places: Array) -> NDArray[np.bool_]:
        """Whether each of these places lies in it."""
        distance = np.linalg.norm(places[:3], axis=0)
        is_in_time = (places[3] >= 0) & (places[3] <= self.duration)
        return (distance > self.egg_radius) & (distance < self.outer_radius) & is_in_time


@functools.cache
def scattered(low: float, high: float, shape: int | tuple[int, ...]) -> Array:
    """Uniform random numbers that are the same in every run."""
    return np.random.default_rng(0).uniform(low, high, shape)


@functools.cache
def directions(seed: int) -> Array:
    """A random unit vector for each place, [component, place], the same in every run."""
    vectors = np.random.default_rng([1, seed]).normal(size=(3, PLACES))
    return vectors / np.linalg.norm(vectors, axis=0)


def flow_probe(function: Callable[..., Any], water: Water, shear_rate: float) -> Probe:
    """The arguments are x, y, z, t and the shear rate."""
    arguments = np.vstack([water.places(), np.full(PLACES, shear_rate)])
    return Probe("Your flow", function, lambda rows: flow_values(function, rows, Habits.NONE), arguments)


def field_probe(function: Callable[..., Any], water: Water) -> Probe:
    """The arguments are x, y, z and t."""
    return Probe("Your field", function, lambda rows: field_values(function, rows, Habits.NONE), water.places())


class RuleSetting(NamedTuple):
    """All that a rule's behaviour depends on.

    Attributes:
        numbers: those of the `Swimmer`, followed by the rule's parameters.
        stimuli: the lowest and the highest, nM.
    """

    kind: type[Steering]
    numbers: tuple[float, ...]
    stimuli: tuple[float, float]

    @staticmethod
    def of(scenario: Scenario, highest_concentration: float) -> "RuleSetting":
        helix = (scenario.speed, scenario.curvature, scenario.torsion)
        cell = (*helix, scenario.gain, scenario.helix_frequency, scenario.baseline, scenario.jeffery_factor)
        parameters = [getattr(scenario, name) for name in scenario.rule_parameters]
        stimuli = (scenario.baseline, scenario.baseline + highest_concentration)
        return RuleSetting(type(scenario.rule), (*cell, *parameters), stimuli)

    def resting(self) -> Array:
        """The arguments of cells that rest in stimuli from the lowest to the highest."""
        stimulus = np.geomspace(*self.stimuli, _STIMULI)
        given = np.vstack([np.outer(self.numbers, np.ones(_STIMULI)), stimulus])
        return np.vstack([given, self.probe(given, ["at_rest"]).values(given)])

    def probe(self, arguments: Array, methods: Sequence[str]) -> Probe:
        """The arguments are the `numbers`, the stimulus and the state. The values are those of `methods`, in turn."""
        count = len(self.numbers)

        def compute(rows: Sequence["Tensor"]) -> list["Tensor"]:
            rule, cell = rule_and_cell(self.kind, rows[:count])
            stimulus = rows[count]
            state = tuple(rows[count + 1 :])
            given = {"at_rest": (stimulus, cell), "rates": (state, stimulus, cell), "motor": (state, cell)}
            return [value for method in methods for value in getattr(rule, method)(*given[method])]

        return Probe(f"The steering rule {self.kind.__name__}", self.kind, compute, arguments, has_one_unit=False)


def rule_probe(setting: RuleSetting) -> Probe:
    """All three methods, for cells that are not at rest."""
    arguments = setting.resting()
    state = arguments[len(setting.numbers) + 1 :]
    state += sizes_of(state) * scattered(-_OFF_REST, _OFF_REST, state.shape)
    return setting.probe(arguments, ["at_rest", "rates", "motor"])


def sizes_of(state: Array) -> Array:
    """A scale for each entry of a rule's state, whose unit is unknown. An entry that rests at 0 has the scale 1."""
    return np.where((state == 0) | ~np.isfinite(state), 1.0, np.abs(state))


def rule_and_cell(kind: type[Steering], numbers: Sequence["Tensor"]) -> tuple[OwnRule, Swimmer]:
    """A rule and its cell, from the numbers of the `Swimmer` followed by the rule's parameters."""
    parameters = dict(zip(parameters_of(kind), numbers[CELL_NUMBERS:], strict=True))
    return OwnRule(kind(**parameters)), Swimmer(*numbers[:CELL_NUMBERS])


def rounded(value: float) -> float:
    """A measurement to three digits, so that rounding errors do not move the time step."""
    return float(f"{value:.3g}") if math.isfinite(value) else 0.0
