"""What a fit reports, each as a function of the parameters: those of each treatment, contrasts, and densities."""

import dataclasses
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchsperm.inference.model.curve import Kinetics, shifted
from torchsperm.inference.model.joint import Model
from torchsperm.inference.model.prediction import Cases, Values
from torchsperm.inference.model.priors import kind_of
from torchsperm.inference.model.unknowns import GROUPED
from torchsperm.inference.observations.measurements import Measurements

# A key names a section of the result, then a place in it, and last the quantity.
Key = tuple[str, ...]
DENSITIES = ("half_saturation", "peak_density")


@dataclass(frozen=True, eq=False)
class Quantity:
    """`of` gives its values [batch].

    Attributes:
        entry: its place among the model's parameters, if it is one.
        follows: parameters' places with a sign. Where the data leave one of those open, they leave this open too.
    """

    of: Callable[[Values], Tensor]
    unit: str = ""
    entry: int | None = None
    follows: tuple[tuple[int, int], ...] = ()
    note: str = ""


def list_quantities(model: Model) -> dict[Key, Quantity]:
    """Keys start with 'parameter', 'group', 'contrast', 'trend', 'spread' or 'batch'. One object may have several."""
    found: dict[Key, Quantity] = {}
    for name, unknown in model.problem.unknowns.items():
        for index, label in enumerate(unknown.labels):
            entry = _entry(model, name, index)
            if kind_of(name) == "spread":
                found["spread", label, name.removesuffix("_spread")] = entry
            elif kind_of(name) == "trend":
                span, varied = model.grouping.dose_spans[label], name.removesuffix("_trend")
                found["trend", label, varied] = Quantity(_scaled(entry.of, 1 / span), follows=entry.follows)
            elif index == 0:
                found["parameter", name] = entry
    if not isinstance(model.observations, Measurements):
        return found

    grouping = model.grouping
    labels = [grouping.treatments.levels[treatment] for treatment in grouping.reported]
    groups = [dict(_of_a_row(model, grouping.first_row(treatment))) for treatment in grouping.reported]
    for label, group in zip(labels, groups, strict=True):
        found |= {("group", label, name): quantity for name, quantity in group.items()}
    found |= {("parameter", name): quantity for name, quantity in groups[0].items() if name in model.places}
    for label, group in zip(labels[1:], groups[1:], strict=True):
        found |= {("contrast", label, name): ratio for name, ratio in _contrasts(model, group, groups[0])}
    start = 0
    for factor in grouping.batches:
        for level, label in enumerate(factor.levels):
            rows = np.flatnonzero(factor.level == level)
            membership = torch.eye(grouping.membership.shape[1], dtype=torch.float64)[[start + level]]
            own = dict(_of_a_row(model, int(rows[grouping.treatments.level[rows].argmin()]), membership))
            found |= {("batch", factor.name, label, n): own[n] for n in (*model.varied, *DENSITIES) if n in own}
        start += len(factor.levels)
    return found


def _entry(model: Model, name: str, index: int) -> Quantity:
    place = model.places[name].start + index
    return Quantity(lambda values: values[name][:, index], model.problem.unknowns[name].unit, place, ((place, 1),))


def _scaled(function: Callable[[Values], Tensor], factor: float) -> Callable[[Values], Tensor]:
    return lambda values: factor * function(values)


def _of_a_row(model: Model, row: int, membership: Tensor | None = None) -> Iterator[tuple[str, Quantity]]:
    """The parameters and densities of a row's treatment, in the median batch or in that of `membership`."""
    measurements, cases = model.measurements, model.cases
    group, conditions = int(cases.group[row]), measurements.conditions
    # The stillest water, with chemotaxis if any row has it, and the longest time.
    standard = int(np.lexsort((-conditions.exposure_time, conditions.flow, ~conditions.steers))[0])
    one_sperm = cases.like(row, conditions.varied(standard, sperm=1.0), membership)
    is_shifted = membership is not None or bool(model.grouping.doses[row].any())
    own: dict[str, Quantity] = {}
    for name in filter(model.places.__contains__, GROUPED):
        own[name] = entry = _entry(model, name, group)
        if is_shifted and name in model.varied:
            follows = entry.follows if membership is None else ()
            own[name] = Quantity(_shifted(model, name, one_sperm), entry.unit, follows=follows)
    yield from own.items()
    if measurements.against is None:
        if model.grouping.batches and membership is None:
            yield "mean_fertilization", _mean_over_rows(model, row)
        return

    factor, unit, note = _density_scale(model, standard)
    follows = tuple((place, -sign) for place, sign in own[model.varied[0]].follows) if model.varied[0] in own else ()

    def density(find: Callable[[Kinetics], Tensor]) -> Callable[[Values], Tensor]:
        return lambda values: factor * find(model.predict(values).kinetics(one_sperm))[:, 0]

    yield "half_saturation", Quantity(density(Kinetics.factor_to_half_saturation), unit, None, follows, note)
    for block in filter(model.places.__contains__, ("block_time", "block_fraction")):
        follows = (*follows, *((place, -sign) for place, sign in own[block].follows))
        yield "peak_density", Quantity(density(Kinetics.factor_to_peak), unit, None, follows, note)


def _shifted(model: Model, name: str, case: Cases) -> Callable[[Values], Tensor]:
    def of(values: Values) -> Tensor:
        shift, value = model.predict(values).shift(name, case), values[name][:, case.group]
        return (value if shift is None else shifted(name, value, shift))[:, 0]

    return of


def _mean_over_rows(model: Model, row: int) -> Quantity:
    alike = torch.as_tensor(model.grouping.treatments.level == model.grouping.treatments.level[row])
    return Quantity(lambda values: model.expected(values)[0][:, alike].mean(1), note="over the batches of the table")


def _density_scale(model: Model, standard: int) -> tuple[float, str, str]:
    """What turns the fit's measure of sperm into 1/ml where the table allows it, the unit, and the condition."""
    measurements, conditions = model.measurements, model.measurements.conditions
    rows, where = measurements.rows[~measurements.is_control], []
    if measurements.scenario is not None:
        flow = f"{conditions.flow_name} = {conditions.flow[standard]:g}"
        where.append(f"at {flow}, {'with' if conditions.steers[standard] else 'without'} chemotaxis")
    if len(measurements.times) > 1:
        where.append(f"after {conditions.exposure_time[standard]:g} s")
    if measurements.against != "sperm_per_egg":
        return 1.0, "1/ml" if measurements.against == "sperm_density" else "sperm", ", ".join(where)
    if measurements.scenario is not None:
        eggs = conditions.egg_density[standard].item()
    elif "sperm_density" in rows:
        eggs = float((rows["sperm_density"] / rows["sperm_per_egg"]).median())
    elif "egg_density" in rows:
        eggs = float(rows["egg_density"].median())
    else:
        return 1.0, "sperm per egg", ", ".join(where)
    return eggs, "1/ml", ", ".join([*where, f"at {eggs:g} eggs/ml"])


def _contrasts(model: Model, group: dict[str, Quantity], first: dict[str, Quantity]) -> Iterator[tuple[str, Quantity]]:
    for name in model.varied:
        above, below = group[name], first[name]
        follows = (*above.follows, *((place, -sign) for place, sign in below.follows))
        # Doses of one group share its parameter, which cancels.
        ratio = _ratio(above.of, below.of, () if above.follows == below.follows else follows)
        yield name, ratio
        if name == "fertilization":
            yield "odds", dataclasses.replace(ratio, of=_ratio(_odds(above.of), _odds(below.of), ()).of)


def _ratio(
    above: Callable[[Values], Tensor], below: Callable[[Values], Tensor], follows: tuple[tuple[int, int], ...]
) -> Quantity:
    return Quantity(lambda values: above(values) / below(values).clamp(min=1e-300), follows=follows)


def _odds(probability: Callable[[Values], Tensor]) -> Callable[[Values], Tensor]:
    return lambda values: torch.logit(probability(values), eps=1e-12).exp()
