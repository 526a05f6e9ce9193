"""Swim faster where there is more attractant."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from torchsperm.model.parameters import Parameter
from torchsperm.model.steering.adaptive import AdaptiveSteering
from torchsperm.model.steering.rule import State, Swimmer, parameter

if TYPE_CHECKING:
    from torch import Tensor

    from torchsperm.model.scenario import Scenario


@dataclass(frozen=True)
class Chemokinesis(AdaptiveSteering):
    """The speed is v₀·(1 + speed_rise·s/(s + kinesis_level)), where s = 1/p is the stimulus as the cell knows it.

    The cell steers as well, unless its gain is 0.

    Attributes:
        kinesis_level: the stimulus that gives half of the rise, nM.
    """

    speed_rise: float = parameter(0.5, Parameter("k", "", "rise of the speed", may_equal_minimum=True))
    kinesis_level: float = parameter(1.0, Parameter("c_½", "nM", "half-rise concentration"))

    def motor(self, state: State, cell: Swimmer) -> tuple["Tensor", "Tensor", "Tensor"]:
        speed, curvature, torsion = super().motor(state, cell)
        return speed * (1 + self.speed_rise / (1 + self.kinesis_level * state[1].exp())), curvature, torsion

    def extremes(self, scenario: "Scenario") -> dict[str, float]:
        return {"speed": scenario.speed * (1 + self.speed_rise)}
