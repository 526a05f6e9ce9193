import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from torchsperm.errors import InputError
from torchsperm.io.config import read_config
from torchsperm.io.record import RECORD_NAME, write_record

KEYS = ("preset", "shear", "rel_error", "chemotaxis", "egg_radius", "threshold", "data", "seed", "column")
CLEAN = """# Größe
preset = "abalone"
shear = [0, 0.1]
rel_error = 0.05
chemotaxis = false

[parameters]
egg_radius = "108 µm"
"""
EXPECTED = {"preset": "abalone", "shear": [0, 0.1], "rel_error": 0.05, "chemotaxis": False, "egg_radius": "108 µm"}
EDITS = [
    ("rel_error", "Rel-Error"),
    ("[parameters]", "[PARAMETERS]"),
    ("[parameters]", ""),
    ("false", "False"),
    ("abalone", "Abalone"),
    (" = ", "\u00a0= "),
]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "config.toml"


@settings(derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck))
@given(
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sets(st.sampled_from(EDITS)),
)
def test_every_way_of_saving_gives_the_same_settings(path, encoding, line_end, edits):
    text = CLEAN
    for old, new in sorted(edits):
        text = text.replace(old, new)
    path.write_bytes(text.replace("\n", line_end).encode(encoding))
    assert read_config(path, KEYS) == EXPECTED


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("seed = 1\npreset = “abalone”", "line 2.*typographic quotes"),
        ("preset = abalone", "need quotes"),
        ("threshold = 10 pM", "need quotes"),
        ("rel_error = 0,05", "decimal point"),
        ("rel_error = .05", "digit on each side"),
        ("seed =", "value is missing"),
        ("seed: 1", "key = value"),
        ("shear = [0, 1", "unclosed"),
        (r'data = "C:\Users\me.csv"', "single quotes"),
        (r'data = "C:\temp\new.csv"', "single quotes"),
        ("treshold = 1", "Did you mean 'threshold'"),
        ("[paramters]\nthreshold = 1", "Did you mean 'parameters'"),
        ("seed = 1\nseed = 2", "set twice"),
        ("rel_error = 0.1\nREL-ERROR = 0.2", "rel_error is set twice"),
        ("threshold = 1\n[parameters]\nthreshold = 2", "threshold is set twice"),
        ("parameters = 3", "must be a section"),
        ("chemotaxis = 1", "true or false"),
        ('seed = "one"', "must be a number"),
        ("threshold = [1, 2]", "must be a number"),
        ("preset = 3", "must be text"),
        ('threshold = 10\n[units]\nthreshold = "pM"', "would have no effect"),
        ("format_version = 99", "Upgrade"),
        pytest.param("shear = " + "[" * 5000, "nested", id="nested"),
        pytest.param("#" * 1_000_001, "limit of 1 MB", id="large"),
    ],
)
def test_mistakes_are_named(path, text, cause):
    path.write_text(text, encoding="utf-8")
    with pytest.raises(InputError, match=cause):
        read_config(path, KEYS)


def test_a_missing_file_is_named(path):
    with pytest.raises(InputError, match=r"config\.toml: No such file"):
        read_config(path, KEYS)


def test_a_guessed_code_page_is_announced_only_where_it_matters(path, caplog):
    path.write_bytes("# Größe\nseed = 1".encode("cp1252"))
    read_config(path, KEYS)
    assert not caplog.text
    path.write_bytes('data = "Größe.csv"'.encode("cp1252"))
    assert read_config(path, KEYS) == {"data": "Größe.csv"}
    assert "cp1252 was assumed" in caplog.text


def test_a_record_reads_back_with_the_case_of_the_users_text(tmp_path):
    recorded = {"preset": "abalone", "threshold": 0.01, "data": r"C:\Data\A.csv", "column": {"total": "N-Eggs"}}
    write_record(tmp_path, "infer", recorded)
    assert read_config(tmp_path / RECORD_NAME, KEYS) == recorded
