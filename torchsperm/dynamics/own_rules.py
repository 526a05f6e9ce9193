"""Identify a user's steering rule by what it computes. Its results can then be stored like ours."""

import functools
import hashlib
from typing import Any

import torch
from torch import Tensor

from torchsperm.compiler.tracing import trace
from torchsperm.model.scenario import Scenario
from torchsperm.model.steering import Steering, is_own_rule
from torchsperm.model.user_code.calling import CELL_NUMBERS, Habits
from torchsperm.model.user_code.findings import rule_habits, rule_setting
from torchsperm.model.user_code.probes import rule_and_cell


def rule_identity(scenario: Scenario) -> dict[str, Any]:
    """What a key of stored results needs beside the scenario's values. A shipped rule needs nothing."""
    if not is_own_rule(kind := type(scenario.rule)):
        return {}
    if Habits.DRAWS in rule_habits(rule_setting(scenario)):
        return {"rule": None}
    try:
        program = trace(functools.partial(_everything, kind), 2, CELL_NUMBERS + len(scenario.rule_parameters), [])
    except Exception:  # users' code fails on stand-ins in many ways, and the run itself reports a true mistake
        return {"rule": None}
    digest = hashlib.sha256(repr((program.nodes, program.outputs)).encode())
    for table in program.constants:  # the nodes have each table's type and shape, but not its numbers
        digest.update(table.numpy().tobytes())
    return {"rule": [digest.hexdigest()[:16], scenario.rule.extremes(scenario)]}


def is_identifiable(scenario: Scenario) -> bool:
    """Whether stored results can be matched to this scenario. A function's name does not say what it computes."""
    return not (callable(scenario.flow) or callable(scenario.field)) and rule_identity(scenario) != {"rule": None}


def _everything(kind: type[Steering], stimuli: Tensor, numbers: Tensor, _: list[Tensor]) -> Tensor:
    rule, cell = rule_and_cell(kind, numbers.unbind())
    stimulus = stimuli[0]
    rest = rule.at_rest(stimulus, cell)
    # Each entry must differ from the others, or the program would not show which one is read.
    state = tuple(value + (index + 1) * stimuli[1] for index, value in enumerate(rest))
    return torch.stack([*rest, *rule.rates(state, stimulus, cell), *rule.motor(state, cell)])
