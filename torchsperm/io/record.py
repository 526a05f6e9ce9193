"""The record of a run: every resolved setting, the seed and the library versions."""

import platform
import tomllib
from collections.abc import Mapping
from importlib import metadata
from pathlib import Path
from typing import Any

import tomli_w

from torchsperm.io.files import write_text
from torchsperm.model.parameters import PARAMETERS
from torchsperm.version import NUMERICS_REVISION, VERSION

RECORD_NAME = "run.toml"
RECORD_FORMAT = 1
_LIBRARIES = ("torch", "numpy", "scipy", "pandas", "matplotlib", "pint", "sbi")


def write_record(folder: Path, command: str, settings: Mapping[str, Any]) -> None:
    """Write run.toml. `settings` has the keys of a config file; those that are None are left out."""
    given = {name: value for name, value in settings.items() if value is not None}
    versions = {"torchsperm": VERSION, "numerics": NUMERICS_REVISION, "python": platform.python_version()}
    record = {
        "format_version": RECORD_FORMAT,
        "command": command,
        **{name: value for name, value in given.items() if name not in PARAMETERS},
        "parameters": {name: value for name, value in given.items() if name in PARAMETERS},
        "units": {name: PARAMETERS[name].unit for name in given if name in PARAMETERS and PARAMETERS[name].unit},
        "versions": versions | {name: _installed_version(name) for name in _LIBRARIES},
    }
    write_text(folder / RECORD_NAME, tomli_w.dumps(record))


def recorded_command(folder: Path) -> str | None:
    """The command that wrote this folder's record, if it has a readable one."""
    try:
        return str(tomllib.loads((folder / RECORD_NAME).read_text("utf-8"))["command"])
    except (OSError, ValueError, KeyError):
        return None


def _installed_version(name: str) -> str:
    try:
        return metadata.version(name)
    except metadata.PackageNotFoundError:
        return "not installed"
