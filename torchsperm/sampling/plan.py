"""For one condition: which estimator, and how many more chunks."""

import math
from collections.abc import Iterator

import numpy as np

from torchsperm.errors import InputError
from torchsperm.fields.plume import Plume
from torchsperm.model.scenario import Scenario
from torchsperm.model.validity import euler_drift, model_warnings
from torchsperm.numerics.region import Region
from torchsperm.sampling.arena import Arena
from torchsperm.sampling.chunks import Task, chunk_cells, digest, fingerprint
from torchsperm.sampling.direct import Direct
from torchsperm.sampling.encounter import Encounter, interval, standard_errors
from torchsperm.sampling.estimator import REPORTED_TIMES, Estimator, Tally
from torchsperm.sampling.flux import Flux
from torchsperm.sampling.renewal import Renewal
from torchsperm.sampling.settings import Sampling

_DILUTE_RADII = 30  # r_max in egg radii, above which the flux estimator is tried first
_LARGEST_RARE_P = 0.02
_FEWEST_HITS = 50  # an error estimated from fewer is itself too uncertain to stop on
_LARGEST_GROWTH = 20
_STEP_BUDGET = 4e9  # for each condition at 5 % error; it grows with the precision asked for
_BARE_REGION_RADII = 2.0


def check_method(scenario: Scenario, sampling: Sampling) -> None:
    """Refuse an estimator whose assumptions the scenario breaks."""
    if sampling.method == "renewal" and (scenario.flow == "unsteady" or (scenario.evolving_field and scenario.steers)):
        raise InputError("The renewal estimator needs a steady flow and a static field.")
    if sampling.method == "flux" and callable(scenario.field) and scenario.steers:
        raise InputError("The flux estimator needs to know the plume's extent, so it cannot take your own field.")


def choose_estimator(arena: Arena, plume: Plume | None, method: str, may_be_rare: bool = True) -> Estimator:
    """The estimator of that name, or for 'auto' the fastest whose assumptions hold."""
    scenario = arena.scenario
    if method == "auto":
        built_in = not callable(scenario.flow) and not (callable(scenario.field) and scenario.steers)
        # Tracing back needs a step that can be reversed, which Euler's is not once it drifts.
        reversible = scenario.scheme == "accurate" or euler_drift(scenario) < 0.002 * scenario.net_speed
        dilute = may_be_rare and scenario.r_max > _DILUTE_RADII * scenario.egg_radius
        method = "flux" if dilute and built_in and reversible else "renewal" if scenario.is_steady else "direct"
    if method == "flux":
        region = plume.enclosure(scenario) if plume else None
        return Flux.through(arena, region or Region.sphere(_BARE_REGION_RADII * scenario.egg_radius))
    return Renewal(arena, scenario) if method == "renewal" else Direct(arena)


class SamplingPlan:
    """Sampling goes in rounds. Each round's size follows from the rounds before, and from nothing else."""

    def __init__(self, scenario: Scenario, plume: Plume | None, sampling: Sampling) -> None:
        self.scenario, self.plume, self.sampling = scenario, plume, sampling
        self._begin(choose_estimator(Arena.of(scenario, plume.field if plume else None), plume, sampling.method))

    def _begin(self, estimator: Estimator) -> None:
        self.estimator = estimator
        self.tally: Tally | None = None
        self.chunks = 0
        self.converged = False
        self.cap = self.sampling.cells or self.sampling.max_cells or math.inf
        self.target = self.expected = min(self.sampling.cells or chunk_cells(estimator, 0), self.cap)

    @property
    def cells(self) -> int:
        return self.tally.cells if self.tally else 0

    @property
    def finished(self) -> bool:
        return self.cells >= self.target

    def tasks(self) -> Iterator[Task]:
        """The chunks of the next round."""
        identity, cells = fingerprint(self.scenario), self.cells
        stream = None if self.sampling.common_random_numbers else identity
        while cells < self.target:
            size = int(min(chunk_cells(self.estimator, self.chunks), self.cap - cells))
            seed = int(digest(self.sampling.seed, stream, self.estimator.name, self.chunks), 16)
            yield Task(self.estimator, size, seed, f"{identity}-{seed:016x}-{size}")
            self.chunks, cells = self.chunks + 1, cells + size

    def add(self, tally: Tally) -> None:
        self.tally = tally if self.tally is None else self.tally + tally

    def _flux_exceeds(self, limit: float) -> bool:
        estimator = self.estimator
        return isinstance(estimator, Flux) and self.tally is not None and estimator.hits_per_cell(self.tally) > limit

    def review(self) -> None:
        """After a round, decide on the next."""
        assert self.tally is not None
        curve, sampling, cells = self.estimator.curve(self.tally), self.sampling, self.cells
        p, se = curve.p[-1], standard_errors(curve)[-1]
        if sampling.method == "auto" and self._flux_exceeds(_LARGEST_RARE_P):
            self._begin(choose_estimator(self.estimator.arena, self.plume, "auto", may_be_rare=False))
            return
        shortfall = max((se / (sampling.rel_error * p)) ** 2, _FEWEST_HITS / max(self.tally.hits, 1)) if p else math.inf
        self.converged = sampling.cells is not None or bool(shortfall <= 1)
        if self.converged:
            self.target = self.expected = cells
            return
        budget = _STEP_BUDGET * max(1.0, (0.05 / sampling.rel_error) ** 2)
        affordable = self.cap if sampling.max_cells else cells * budget / max(self.tally.steps, 1)
        self.expected = max(cells, min(1.05 * shortfall * cells, affordable))
        # With few hits the estimate of what is needed is rough, so approach it from below.
        caution = max(0.5, 1 - 1.5 / math.sqrt(self.tally.hits + 1)) if self.tally.hits < 100 else 1.0
        self.target = min(max(1.05 * shortfall * caution * cells, cells + 1), _LARGEST_GROWTH * cells, affordable)

    def result(self, scenario: Scenario) -> Encounter:
        """The estimate, for this plan's scenario or one that has the same paths."""
        assert self.tally is not None
        curve, tally = self.estimator.curve(self.tally), self.tally
        errors = standard_errors(curve)
        p, se = float(curve.p[-1]), float(errors[-1])
        low, high = interval(p, se)
        warnings = [*model_warnings(scenario), *(self.plume.warnings if self.plume else ())]
        at, bounds = f"At {scenario.shear_rate:g}/s", f"P lies between {low:.3g} and {high:.3g} (95 %)"
        if not self.converged:
            warnings.append(
                f"{at} sampling stopped at its cap, after {tally.cells} cells and {tally.hits} hits, short of the "
                f"requested error. {bounds}. A larger --max-cells samples further."
            )
        elif tally.hits < 10:
            warnings.append(f"{at} there were only {tally.hits} hits. {bounds}.")
        if self.sampling.method == "flux" and self._flux_exceeds(2 * _LARGEST_RARE_P):
            warnings.append(f"{at} encounters are not rare, so the flux estimator is not valid. Use `auto`.")
        return Encounter(
            scenario=scenario,
            p=p,
            se=se,
            low=low,
            high=high,
            hits=tally.hits,
            cells=tally.cells,
            steps=tally.steps,
            method=self.estimator.name,
            converged=self.converged,
            warnings=tuple(warnings),
            times=np.linspace(0, scenario.exposure_time, REPORTED_TIMES + 1),
            p_by_time=np.r_[0.0, curve.p],
            p_by_time_se=np.r_[0.0, errors],
        )
