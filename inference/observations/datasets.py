"""The bundled datasets, as stored. Nothing here imports torch."""

import tomllib
from importlib import resources
from typing import Any

from torchsperm.errors import unknown_name

DATASETS = ("mead_denny", "zimmer_riffell")
CAPTIONS = {
    "reported-summaries": "These are reported summaries, not the digitized points.",
    "synthetic": "These data are synthetic: simulated, not measured.",
    "user": "",
}


def dataset_entry(name: str) -> dict[str, Any]:
    """A dataset's protocol, statistics and provenance."""
    if name not in DATASETS:
        raise unknown_name("dataset", name, DATASETS)
    return tomllib.loads(resources.files("torchsperm.data").joinpath(f"{name}.toml").read_text("utf-8"))
