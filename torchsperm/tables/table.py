"""A table of measurements after reading."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False)
class Table:
    """Checked measurements in our units. `rows` has those of these columns that the source gives:

    row                         the line in the file, or the position in a DataFrame, from 1
    shear_rate or dissipation   1/s or m²/s³; neither means still water
    fertilized and total        counts of eggs, or else
    fraction, fraction_se       from 0 to 1; the error is NaN where it is missing or was entered as 0
    chemotaxis                  bool
    sperm_density, egg_density  1/ml
    sperm_per_egg               as given, or else the ratio of the two densities
    exposure_time               s
    series                      the user's label, as text

    Only `fraction_se` has missing values.
    """

    rows: "pd.DataFrame"
    notes: tuple[str, ...]
    """How the table was read."""
    warnings: tuple[str, ...]
    """What was left out or changed."""
    synthetic: bool
    """The table says that its numbers are simulated."""
    sha256: str
    """Of the file's bytes, or of a DataFrame's CSV text."""
