"""Finished chunks on disk, so that an interrupted run can resume."""

import zipfile
import zlib
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from torchsperm.io.files import atomic_path
from torchsperm.sampling.estimator import Tally
from torchsperm.version import NUMERICS_REVISION

_FORMAT = 1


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
                return Tally(cells, hits, steps, stored["sums"])
        except (OSError, ValueError, KeyError, EOFError, NotImplementedError, zipfile.BadZipFile, zlib.error):
            return None

    def save(self, name: str, tally: Tally) -> None:
        if self.folder is None:
            return
        self.folder.mkdir(parents=True, exist_ok=True)
        with atomic_path(self.folder / f"{name}.npz") as temporary:
            counts = [tally.cells, tally.hits, tally.steps]
            np.savez_compressed(temporary, versions=[_FORMAT, NUMERICS_REVISION], counts=counts, sums=tally.sums)
