"""Units that pint takes for plain numbers."""

import pint
import pytest

from torchsperm.errors import InputError
from torchsperm.model.parameters import parse_value

REGISTRY = pint.UnitRegistry()


def accepted(name, template, units):
    found = set()
    for unit in units:
        try:
            parse_value(name, template.format(unit))
        except InputError:
            continue
        found.add(REGISTRY.get_name(unit))
    return found


def units_like(example):
    def dimensions(unit):
        try:
            return REGISTRY.Unit(unit).dimensionality
        except pint.PintError:
            return None

    return [unit for unit in REGISTRY if dimensions(unit) == dimensions(example)]


@pytest.mark.parametrize(
    ("name", "template", "expected"),
    [
        ("gain", "1 {}", {"percent", "permille", "ppm"}),
        ("shear_rate", "1 {}/s", set()),
        ("sperm_density", "1 {}/ml", {"count"}),
        ("exposure_time", "1 {}*s", set()),
        ("curvature", "1 {}/um", {"radian", "degree"}),  # a curvature is an angle per length
    ],
)
def test_no_angle_or_constant_passes_as_a_number(name, template, expected):
    units = units_like("dimensionless")
    assert {"rad", "deg", "turn", "cycle", "mil", "sr", "arcmin", "grade", "bit", "pi", "dB"} <= set(units)
    assert accepted(name, template, units) == expected


def test_hertz_is_the_only_named_rate():
    units = units_like("1/s")
    assert {"rpm", "rps", "Bq", "baud"} <= set(units)
    assert accepted("shear_rate", "60{}", units) == {"hertz"}


def test_any_unit_gives_a_number_or_an_input_error():
    assert {"second", "minute", "hour"} <= accepted("exposure_time", "1 {}", REGISTRY)


@pytest.mark.parametrize("text", ["60rpm", "60 krpm", "1 mrad/s", "1 turns/min", "1 rev/s", "1 degrees per second"])
def test_prefixes_and_plurals_do_not_hide_a_rotation(text):
    with pytest.raises(InputError, match="wrong unit; it takes a unit like 1/s"):
        parse_value("shear_rate", text)


@pytest.mark.parametrize(("text", "expected"), [("2 kHz", 2000), ("60/min", 1), ("3 s⁻¹", 3)])
def test_rates_are_converted(text, expected):
    assert parse_value("shear_rate", text) == expected
