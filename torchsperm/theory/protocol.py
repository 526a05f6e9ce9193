"""What an experiment's protocol implies."""

from torchsperm.errors import InputError
from torchsperm.model.parameters import CUBIC_UM_PER_ML, parse_value
from torchsperm.model.scenario import Scenario


def background_concentration(scenario: Scenario, waiting_time: float | str) -> float:
    """c_bg = Q·ρ_egg·t in nM, once the eggs have stood in a vessel for `waiting_time`, in s or as in '20 min'."""
    try:
        seconds = parse_value("exposure_time", waiting_time)
    except InputError as error:
        raise InputError(str(error).replace("exposure_time", "waiting_time")) from None
    return scenario.source_strength * scenario.egg_density / CUBIC_UM_PER_ML * seconds
