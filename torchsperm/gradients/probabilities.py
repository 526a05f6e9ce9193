"""The probabilities as tensors on the autograd graph."""

import warnings
from typing import NamedTuple

from torch import Tensor

from torchsperm.errors import InputError
from torchsperm.gradients.parameters import closes_over_gradients, with_tensors
from torchsperm.gradients.sampled import Sampled
from torchsperm.gradients.sensitivity import KINETIC_PARAMETERS, Sensitivity, sensitivity
from torchsperm.gradients.stretches import DIFFERENTIABLE, terms_of
from torchsperm.model.kinetics import fertilization_probability
from torchsperm.model.scenario import NUMERICAL_SETTINGS, Scenario
from torchsperm.model.user_code.findings import forget_findings
from torchsperm.numerics.defaults import on_the_cpu
from torchsperm.numerics.transforms import has_tangent, untracked
from torchsperm.sampling.settings import Execution


class Probabilities(NamedTuple):
    """Tensors for `backward()`, and the standard errors of the gradients that it will give."""

    encounter: Tensor
    fertilization: Tensor | None
    sensitivity: Sensitivity


@on_the_cpu()
def probabilities(
    scenario: Scenario,
    *,
    method: str = "auto",
    rel_error: float = 0.1,
    max_rounds: int = 8,
    seed: int = 0,
    execution: Execution | None = None,
    **parameters: Tensor,
) -> Probabilities:
    """The probabilities at the given tensors, such as `c_bg=torch.tensor(4.0, requires_grad=True)`, on their graph.

    First derivatives work in reverse and in forward mode, and under `torch.func`. A second derivative is refused.
    The other arguments are those of `sensitivity`.
    """
    for name in set(parameters) & set(NUMERICAL_SETTINGS) - set(DIFFERENTIABLE):
        terms_of(scenario, name)  # says why not
    scenario, tensors = with_tensors(scenario, parameters, (*DIFFERENTIABLE, *scenario.rule_parameters), exactly=True)
    forget_findings()
    for name, code in (("flow", "flow function"), ("field", "field function"), ("steering", "steering rule")):
        if closes_over_gradients(scenario, name):
            raise InputError(
                f"Your {code} uses a tensor that needs a gradient, but P is differentiated only in the "
                "scenario's own parameters. Detach that tensor, or use differentiable_paths."
            )
    wanted = [name for name, value in tensors.items() if value.requires_grad or has_tangent(value)]
    found = untracked(
        lambda: sensitivity(
            scenario, wanted, method=method, rel_error=rel_error, max_rounds=max_rounds, seed=seed, execution=execution
        )
    )
    for warning in found.warnings:  # a bare tensor would hide them
        warnings.warn(warning, stacklevel=2)
    acting = [name for name in wanted if terms_of(scenario, name)]
    encounter = Sampled.apply(
        found.result.p, lambda index: found.encounter[acting[index]].value, *(tensors[name] for name in acting)
    )
    encounter = encounter + sum(0 * tensors[name] for name in wanted if name not in acting)  # a gradient of exactly 0
    if scenario.sperm_density is None:
        return Probabilities(encounter, None, found)
    p_f, sperm, eggs = (tensors.get(name, getattr(scenario, name)) for name in KINETIC_PARAMETERS)
    fertilization = fertilization_probability(encounter, p_f, sperm / eggs, found.result.egg_variance)
    return Probabilities(encounter, fertilization, found)
