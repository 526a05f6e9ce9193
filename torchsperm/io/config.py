"""Read `--config` files."""

import tomllib
from collections.abc import Collection
from pathlib import Path
from typing import Any

from torchsperm.errors import InputError, unknown_name
from torchsperm.io.record import RECORD_FORMAT

# A run's record has these too. They describe the run and set nothing.
_DESCRIPTIVE_KEYS = ("format_version", "command", "units", "versions")


def read_config(path: Path, known_keys: Collection[str]) -> dict[str, Any]:
    """The file's settings by key. Parameters may stand at the top or under [parameters]."""
    try:
        stored = tomllib.loads(path.read_text("utf-8-sig"))
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read the config file {path}: {error}") from error
    if stored.get("format_version", RECORD_FORMAT) != RECORD_FORMAT:
        raise InputError(f"{path} has format_version {stored['format_version']!r}. Upgrade torchsperm to read it.")
    parameters = stored.pop("parameters", {})
    settings = {key: value for key, value in (stored | parameters).items() if key not in _DESCRIPTIVE_KEYS}
    for key in settings:
        if key not in known_keys:
            raise unknown_name(f"key in {path}:", key, known_keys)
    return settings
