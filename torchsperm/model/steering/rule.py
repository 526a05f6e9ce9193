"""What a steering rule is. Rules use only the methods of tensors, so nothing here imports torch."""

import dataclasses
import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from torchsperm.errors import InputError
from torchsperm.model.parameters import Parameter

if TYPE_CHECKING:
    from torch import Tensor

    from torchsperm.model.scenario import Scenario

State = tuple["Tensor", ...]


@dataclass(eq=False)  # not frozen, so that a user's rule can write `cell.speed *= 2` on its copy
class Swimmer:
    """A sperm cell. With no curvature it is the ballistic swimmer.

    Attributes:
        speed: v₀, µm/s.
        curvature: κ₀, 1/µm.
        torsion: τ₀, 1/µm.
        gain: ρ.
        signalling_rate: 1/μ, 1/s.
        baseline: c_b + c_bg, nM.
        jeffery_factor: G.
    """

    speed: "Tensor"
    curvature: "Tensor"
    torsion: "Tensor"
    gain: "Tensor"
    signalling_rate: "Tensor"
    baseline: "Tensor"
    jeffery_factor: "Tensor"


@dataclass(frozen=True)
class Steering:
    """How a sperm turns what it senses into swimming. Write yours as a frozen dataclass that inherits from this.

    Its fields are its parameters: numbers, which the methods receive as tensors. Its state is a tuple of tensors.
    `stimulus` is c_b + c_bg + c in nM. `cell` has the unstimulated `speed` (µm/s), `curvature` and `torsion` (1/µm),
    the `gain`, the `signalling_rate` 1/μ (1/s) and the `baseline` c_b + c_bg (nM).
    """

    def at_rest(self, stimulus: "Tensor", cell: Swimmer) -> State:
        """The state of a cell that has sensed this stimulus for a long time. Cells start and re-enter so."""
        raise InputError(f"The steering rule {type(self).__name__} needs the method at_rest(stimulus, cell).")

    def rates(self, state: State, stimulus: "Tensor", cell: Swimmer) -> State:
        """The time derivative of the state. For sensing noise it must be linear in the stimulus."""
        raise InputError(f"The steering rule {type(self).__name__} needs the method rates(state, stimulus, cell).")

    def motor(self, state: State, cell: Swimmer) -> tuple["Tensor", "Tensor", "Tensor"]:
        """The momentary speed, curvature and torsion."""
        raise InputError(f"The steering rule {type(self).__name__} needs the method motor(state, cell).")

    def extremes(self, scenario: "Scenario") -> dict[str, float]:
        """For the time step: the highest 'speed', 'gain' or 'rate' (1/s) of the rule, if it exceeds the scenario's."""
        return {}


def parameter(default: float, described: Parameter) -> Any:
    """A rule's field with a unit and a range."""
    return dataclasses.field(default=default, metadata={"parameter": described})


def parameters_of(kind: type[Steering]) -> dict[str, Parameter]:
    """A rule's parameters by name. A plain field is any finite number."""
    if vars(kind).get("__annotations__") and "__dataclass_fields__" not in vars(kind):
        raise InputError(f"The steering rule {kind.__name__} has parameters, so it needs @dataclass(frozen=True).")
    return {
        field.name: field.metadata.get("parameter", Parameter("", "", field.name, -math.inf))
        for field in dataclasses.fields(kind)
    }
