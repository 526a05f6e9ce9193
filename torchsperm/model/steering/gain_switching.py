"""Steer gently while all goes well, and hard when the attractant fades. The idea is that of Kromer et al. (2018)."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from torchsperm.model.parameters import Parameter
from torchsperm.model.steering.adaptive import AdaptiveSteering
from torchsperm.model.steering.rule import State, Swimmer, parameter

if TYPE_CHECKING:
    from torch import Tensor

    from torchsperm.model.scenario import Scenario

_SHARPNESS = 4  # of the switch; in constant attractant it is 2 % on


@dataclass(frozen=True)
class GainSwitching(AdaptiveSteering):
    """The gain is ρ·(1 − gain_contrast), and rises to ρ·(1 + gain_contrast) while the stimulus falls.

    Attributes:
        switch_rate: the switch is half on when ln(stimulus) falls at this rate, 1/s.
        switch_time: the time over which that trend is averaged, s.
    """

    gain_contrast: float = parameter(0.8, Parameter("δ", "", "gain contrast", may_equal_minimum=True, maximum=1.0))
    switch_rate: float = parameter(0.3, Parameter("θ", "1/s", "switching rate"))
    switch_time: float = parameter(0.5, Parameter("η", "s", "averaging time"))

    def at_rest(self, stimulus: "Tensor", cell: Swimmer) -> State:
        return *super().at_rest(stimulus, cell), 0 * stimulus

    def rates(self, state: State, stimulus: "Tensor", cell: Swimmer) -> State:
        output_rate, sensitivity_rate = super().rates(state, stimulus, cell)
        # The sensitivity falls as the stimulus rises.
        return output_rate, sensitivity_rate, (-sensitivity_rate - state[2]) / self.switch_time

    def momentary_gain(self, state: State, cell: Swimmer) -> "Tensor":
        alarm = (-_SHARPNESS * (state[2] / self.switch_rate + 1)).sigmoid()
        return cell.gain * (1 + self.gain_contrast * (2 * alarm - 1))

    def extremes(self, scenario: "Scenario") -> dict[str, float]:
        return {"gain": scenario.gain * (1 + self.gain_contrast), "rate": 1 / self.switch_time}
