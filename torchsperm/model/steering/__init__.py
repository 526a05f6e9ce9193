"""Steering rules, one in each file."""

from torchsperm.model.parameters import PARAMETERS
from torchsperm.model.steering.adaptive import AdaptiveSteering
from torchsperm.model.steering.chemokinesis import Chemokinesis
from torchsperm.model.steering.gain_switching import GainSwitching
from torchsperm.model.steering.rule import Steering, parameters_of

__all__ = ["NAMED_PARAMETERS", "SHIPPED", "AdaptiveSteering", "Steering", "is_own_rule", "parameters_of"]

SHIPPED: dict[str, type[Steering]] = {
    "adaptive": AdaptiveSteering,
    "gain-switching": GainSwitching,
    "chemokinesis": Chemokinesis,
}
# What the command line and a run's record know by name.
NAMED_PARAMETERS = PARAMETERS | {name: one for kind in SHIPPED.values() for name, one in parameters_of(kind).items()}


def is_own_rule(kind: type) -> bool:
    """Whether this class is a steering rule that a user wrote."""
    return issubclass(kind, Steering) and kind not in SHIPPED.values()
