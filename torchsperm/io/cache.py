"""Where reusable work is kept between runs."""

import os
from pathlib import Path

import platformdirs


def cache_folder(kind: str) -> Path:
    """The folder for one kind of entry, under $TORCHSPERM_CACHE or the user's cache folder. It may not exist."""
    return Path(os.environ.get("TORCHSPERM_CACHE") or platformdirs.user_cache_dir("torchsperm")) / kind
