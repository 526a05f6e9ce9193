"""Which estimator a condition can have."""

import torch

from torchsperm.dynamics.jeffery import effective_jeffery_factor
from torchsperm.dynamics.setup import comes_to_rest
from torchsperm.errors import InputError
from torchsperm.fields.plume import Plume
from torchsperm.model.scenario import Scenario, has_random_flow
from torchsperm.model.user_code.findings import random_parts
from torchsperm.model.validity import euler_drift
from torchsperm.numerics.region import Region
from torchsperm.sampling.arena import Arena
from torchsperm.sampling.direct import Direct
from torchsperm.sampling.eggs import has_own_eggs
from torchsperm.sampling.estimator import Estimator
from torchsperm.sampling.flux import Flux
from torchsperm.sampling.renewal import Renewal
from torchsperm.sampling.settings import Sampling

_DILUTE_RADII = 30  # r_max in egg radii, above which the flux estimator is tried first
_BARE_REGION_RADII = 2.0
_MOST_ALIGNING = 0.5  # Jeffery's G of the helix axis


def check_method(scenario: Scenario, sampling: Sampling) -> None:
    """Refuse an estimator whose assumptions the scenario breaks."""
    changes = has_random_flow(scenario) or (scenario.evolving_field and scenario.steers)
    if sampling.method == "renewal" and changes:
        raise InputError("The renewal estimator needs a steady flow and a static field.")
    if sampling.method == "flux" and (reason := _why_not_flux(scenario)):
        raise InputError(f"The flux estimator {reason}.")


def _why_not_flux(scenario: Scenario) -> str | None:
    if parts := random_parts(scenario):
        return f"traces paths back, which it cannot do while your {parts[0]} draws its own random numbers"
    if not scenario.steers:
        return None
    if callable(scenario.field):
        return "needs to know the plume's extent, so it cannot take your own field"
    if scenario.senses_noise_everywhere:
        return "assumes that nothing steers outside the plume, but with a binding_rate the noise of c_bg does"
    if not comes_to_rest(scenario):
        return "assumes that nothing steers outside the plume, but this rule's rates are not 0 in its state at_rest"
    return None


@torch.no_grad()  # a user's code may hold trainable tensors
def choose_estimator(arena: Arena, plume: Plume | None, method: str, may_be_rare: bool = True) -> Estimator:
    """The estimator of that name, or for 'auto' the fastest whose assumptions hold."""
    scenario = arena.scenario
    if method == "auto":
        built_in = not callable(scenario.flow) and not _why_not_flux(scenario)
        # Tracing back needs a step that can be reversed, which Euler's is not once it drifts.
        reversible = scenario.scheme == "accurate" or euler_drift(scenario) < 0.002 * scenario.net_speed
        # Turbulence aligns straight rods without bound, so their weights from tracing back have no usable variance.
        aligns = has_own_eggs(scenario) and scenario.corotation and effective_jeffery_factor(scenario) > _MOST_ALIGNING
        dilute = may_be_rare and scenario.r_max > _DILUTE_RADII * scenario.egg_radius and not aligns
        method = "flux" if dilute and built_in and reversible else "renewal" if scenario.is_steady else "direct"
    if method == "flux":
        region = plume.enclosure(scenario) if plume else None
        return Flux.through(arena, region or Region.sphere(_BARE_REGION_RADII * scenario.egg_radius))
    return Renewal(arena, scenario) if method == "renewal" else Direct(arena)
