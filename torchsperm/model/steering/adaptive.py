"""The paper's rule: an adapting signal modulates curvature and torsion in opposite senses."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from torchsperm.model.steering.rule import State, Steering, Swimmer

if TYPE_CHECKING:
    from torch import Tensor


@dataclass(frozen=True)
class AdaptiveSteering(Steering):
    """The paper's rule. Its state is the output a and ln p, with the sensitivity p in 1/nM.

    A subclass may add further state after these two.
    """

    def at_rest(self, stimulus: "Tensor", cell: Swimmer) -> State:
        return stimulus.new_ones(stimulus.shape), -stimulus.log()

    def rates(self, state: State, stimulus: "Tensor", cell: Swimmer) -> State:
        output, log_sensitivity = state[:2]
        return cell.signalling_rate * (log_sensitivity.exp() * stimulus - output), -cell.signalling_rate * (output - 1)

    def momentary_gain(self, state: State, cell: Swimmer) -> "Tensor":
        """ρ."""
        return cell.gain

    def motor(self, state: State, cell: Swimmer) -> tuple["Tensor", "Tensor", "Tensor"]:
        steering = self.momentary_gain(state, cell) * (state[0] - 1)
        return cell.speed, cell.curvature * (1 - steering), cell.torsion * (1 + steering)
