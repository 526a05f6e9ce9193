"""Options that several commands share. None means 'not given', so that a config file or the preset decides."""

from pathlib import Path
from typing import Annotated

from typer import Option

Preset = Annotated[str | None, Option(metavar="NAME", help="arbacia, abalone or purpuratus.")]
Config = Annotated[Path | None, Option(metavar="FILE.toml", help="Settings from a file, such as a run's run.toml.")]
Set = Annotated[
    list[str] | None,
    Option("--set", metavar="NAME=VALUE", help="Change a parameter, as in threshold=10pM. See `torchsperm presets`."),
]
Shear = Annotated[str | None, Option(metavar="0,0.1,1", help="Shear rates in 1/s.")]
Dissipation = Annotated[str | None, Option(metavar="1e-8,1e-6", help="Dissipation rates in m²/s³, instead of --shear.")]
Chemotaxis = Annotated[bool | None, Option("--chemotaxis/--no-chemotaxis", help="Sperm steer by the attractant.")]
Corotation = Annotated[bool | None, Option("--corotation/--no-corotation", help="The flow turns the sperm.")]
Field = Annotated[str | None, Option(metavar="auto|tracer|point-source", help="How the attractant is computed.")]
EvolvingField = Annotated[
    bool | None, Option("--evolving-field/--static-field", help="The plume grows while the sperm swim.")
]
Flow = Annotated[str | None, Option(metavar="steady|unsteady", help="Unsteady is neither divergence-free nor no-slip.")]
Scheme = Annotated[str | None, Option(metavar="accurate|paper", help="`paper` is Euler at 1 ms, wrong at high shear.")]
Swimmer = Annotated[str | None, Option(metavar="helical|ballistic", help="A ballistic swimmer goes straight.")]
Reentry = Annotated[str | None, Option(metavar="uniform|jeffery", help="Directions of sperm that re-enter at r_max.")]
RelError = Annotated[float | None, Option(help="Sample until the standard error is this fraction of P.")]
Cells = Annotated[int | None, Option(help="Sample this many cells a condition, instead of --rel-error.")]
MaxCells = Annotated[int | None, Option(help="Give up on --rel-error at this many cells a condition.")]
Seed = Annotated[int | None, Option(help="The same seed gives the same numbers. Default 0.")]
Device = Annotated[str | None, Option(metavar="auto|cpu|cuda", help="Where to compute.")]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="Run on this Dask scheduler.")]
Resume = Annotated[Path | None, Option(metavar="DIR", help="Finish the interrupted run in this folder.")]
Out = Annotated[Path | None, Option(metavar="DIR", help="A new folder for the results. Default: under ./runs.")]
Json = Annotated[bool, Option("--json", help="Print one JSON object on stdout, and nothing else.")]
