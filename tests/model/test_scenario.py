import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import torchsperm as ts
from torchsperm.model.parameters import PARAMETERS, parse_value


@pytest.mark.parametrize(
    ("name", "r_max", "net_speed"),
    [("arbacia", 62_035, 143.5), ("abalone", 620.4, 30.15), ("purpuratus", 251.5, 143.5)],
)
def test_derived_values_of_the_presets(name, r_max, net_speed):
    scenario = ts.preset(name)
    assert (scenario.r_max, scenario.net_speed) == pytest.approx((r_max, net_speed), rel=5e-4)


@pytest.mark.parametrize(
    ("name", "text", "expected"),
    [
        ("threshold", "10pM", 0.01),
        ("c_bg", "2 µM", 2000),
        ("egg_radius", "0.1 mm", 100),
        ("egg_density", "5/l", 0.005),
        ("diffusivity", "2.39e-6 cm2/s", 239),
        ("exposure_time", "2 min", 120),
        ("release_rate", "1 fmol/s", 60),
        ("shear_rate", "3 s-1", 3),
        ("p_f", "60 %", 0.6),
        ("dissipation", "1e-6 W/kg", 1e-6),
    ],
)
def test_units_are_converted(name, text, expected):
    assert parse_value(name, text) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"speed": -1}, "negative"),
        ({"speed": "nan"}, "finite"),
        ({"speed": "1e999 um/s"}, "finite"),
        ({"speed": "3 kg"}, "wrong unit"),
        ({"speed": "0,5"}, "decimal point"),
        ({"speed": True}, "must be a number"),
        ({"sped": 3}, "Did you mean 'speed'"),
        ({"p_f": 1.5}, "at most 1"),
        ({"aspect_ratio": 0}, "at least 1"),
        ({"egg_density": 2e5}, "too dense"),
        ({"field": "tracers"}, "Did you mean 'tracer'"),
        ({"chemotaxis": "no"}, "true or false"),
    ],
    ids=str,
)
def test_bad_values_are_refused_with_their_cause(changes, cause):
    with pytest.raises(ts.InputError, match=cause):
        ts.preset("arbacia", **changes)


@settings(derandomize=True, deadline=None, database=None, max_examples=300)
@given(st.sampled_from(list(PARAMETERS)), st.text("0123456789.e-+*/^ mMsuµ%nl(²", max_size=10))
def test_any_text_gives_a_valid_number_or_an_input_error(name, text):
    try:
        value = parse_value(name, "1" + text)
    except ts.InputError as error:
        assert name in str(error)
    else:
        assert PARAMETERS[name].minimum <= value <= PARAMETERS[name].maximum
