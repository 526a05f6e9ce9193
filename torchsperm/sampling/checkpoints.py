"""Finished chunks on disk, so that an interrupted run can resume."""

import zipfile
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from torchsperm.io.files import atomic_path, make_folder
from torchsperm.sampling.estimator import Tally
from torchsperm.version import NUMERICS_REVISION

_FORMAT = 3


@dataclass(frozen=True)
class Checkpoints:
    """One small .npz file a chunk. With no folder, nothing is kept."""

    folder: Path | None

    def load(self, name: str) -> Tally | None:
        """The stored tally, or None if it is missing, damaged or from other numerics."""
        if self.folder is None:
            return None
        try:
            with (self.folder / f"{name}.npz").open("rb") as file, np.load(file, allow_pickle=False) as stored:
                if stored["versions"].tolist() != [_FORMAT, NUMERICS_REVISION]:
                    return None
                cells, hits, steps = stored["counts"].tolist()
                return Tally(cells, hits, steps, stored["sums"], stored["by_egg"], stored.get("lessons"))
        except (OSError, ValueError, KeyError, EOFError, NotImplementedError, zipfile.BadZipFile, zlib.error):
            return None

    def save(self, name: str, tally: Tally) -> None:
        if self.folder is None:
            return
        make_folder(self.folder)
        with atomic_path(self.folder / f"{name}.npz") as temporary:
            counts, versions = [tally.cells, tally.hits, tally.steps], [_FORMAT, NUMERICS_REVISION]
            arrays: dict[str, Any] = {
                "versions": versions,
                "counts": counts,
                "sums": tally.sums,
                "by_egg": tally.by_egg,
            }
            if tally.lessons is None:
                np.savez_compressed(temporary, **arrays)
            else:  # they do not compress
                np.savez(temporary, lessons=tally.lessons, **arrays)
