"""The result of a fit, and its files. They are JSON, CSV and netCDF: loading one runs no code."""

import dataclasses
import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from torchsperm.errors import InputError
from torchsperm.inference.methods.profile import Profile
from torchsperm.inference.observations.datasets import CAPTIONS
from torchsperm.inference.results.estimates import Estimate
from torchsperm.inference.results.formats import RESULT_FORMAT, RESULT_NAME, SAMPLES_NAME
from torchsperm.inference.results.predictive import PredictiveCheck
from torchsperm.io.files import atomic_path, write_text
from torchsperm.io.safe_text import write_csv
from torchsperm.model.parameters import PARAMETERS
from torchsperm.version import VERSION


@dataclass(frozen=True, eq=False)
class Result:
    """What `fit` found.

    Attributes:
        data_kind: 'user', 'synthetic' or 'reported-summaries'.
        method: where the estimates come from: 'sbi', 'gradient' or 'quadrature'.
        parameters, nuisance: the estimates by name.
        samples: of the posterior; the exact one unless `method` is 'sbi'.
        curves: columns quantity, series, x_name, x, and the estimate with its 95 % credible band low to high.
        observations: each observation beside its fitted value.
        checks: the posterior predictive checks.
        profiles: the profile likelihoods of a gradient fit.
        diagnostics: the response surface's errors and checks, and those of the sampling.
    """

    name: str
    data_kind: str
    method: str
    parameters: dict[str, Estimate]
    nuisance: dict[str, Estimate]
    priors: dict[str, str]
    samples: pd.DataFrame
    curves: pd.DataFrame
    observations: pd.DataFrame
    checks: dict[str, PredictiveCheck]
    profiles: dict[str, Profile]
    diagnostics: dict[str, Any]
    notes: list[str]
    warnings: list[str]

    @property
    def caption(self) -> str:
        """The line that must go with these numbers if the data are not a user's measurements."""
        return CAPTIONS[self.data_kind]

    def summary(self) -> pd.DataFrame:
        """One row a parameter."""
        rows = [
            {"parameter": name, "unit": PARAMETERS[name].unit if name in PARAMETERS else ""}
            | dataclasses.asdict(estimate)
            | {"prior": self.priors.get(name, ""), "method": self.method, "data_kind": self.data_kind}
            for name, estimate in (self.parameters | self.nuisance).items()
        ]
        return pd.DataFrame(rows)

    def as_dict(self) -> dict[str, Any]:
        """Everything but the tables and the profiles, as plain data."""
        plain = ("name", "data_kind", "method", "priors", "diagnostics", "notes", "warnings")
        return {
            **{key: _plain(getattr(self, key)) for key in ("parameters", "nuisance", "checks")},
            **{key: getattr(self, key) for key in plain},
        }

    def save(self, folder: Path | str) -> None:
        """Write the tables, the samples and the plots into a folder that holds no result yet."""
        from torchsperm.plotting.fit import save_plots

        folder = Path(folder)
        if (folder / RESULT_NAME).exists():
            raise InputError(f"{folder} already holds a result, and results are never overwritten.")
        folder.mkdir(parents=True, exist_ok=True)
        write_csv(folder / "summary.csv", self.summary())
        write_csv(folder / "curves.csv", self.curves.assign(data_kind=self.data_kind))
        write_csv(folder / "observations.csv", self.observations.assign(data_kind=self.data_kind))
        self._write_samples(folder / SAMPLES_NAME)
        save_plots(self, folder)
        tables = {key: _columns(getattr(self, key)) for key in ("curves", "observations")}
        stored = {"format_version": RESULT_FORMAT, **self.as_dict(), "profiles": _plain(self.profiles), **tables}
        write_text(folder / RESULT_NAME, json.dumps(stored, indent=1, allow_nan=False))  # last: it marks the end

    def _write_samples(self, path: Path) -> None:
        import xarray

        about = {
            "inference_library": "torchsperm",
            "inference_library_version": VERSION,
            "sampled_by": "sbi" if self.method == "sbi" else "quadrature",
            "data_kind": self.data_kind,
            "not_identified": ",".join(name for name, found in self.parameters.items() if not found.identified),
        }
        posterior = xarray.Dataset(
            {name: (("chain", "draw"), column.to_numpy()[None]) for name, column in self.samples.items()},
            coords={"chain": [0], "draw": range(len(self.samples))},
            attrs=about,
        )
        observed = xarray.Dataset({"observed": ("observation", self.observations["observed"].to_numpy())}, attrs=about)
        with atomic_path(path) as temporary:
            posterior.to_netcdf(temporary, group="posterior", engine="h5netcdf")
            observed.to_netcdf(temporary, mode="a", group="observed_data", engine="h5netcdf")


def load_result(folder: Path | str) -> Result:
    """Read what `Result.save` or `torchsperm infer` wrote."""
    import xarray

    folder = Path(folder)
    try:
        stored = json.loads((folder / RESULT_NAME).read_text("utf-8"))
        found_format = stored.pop("format_version")
        if found_format == RESULT_FORMAT:
            posterior = xarray.load_dataset(folder / SAMPLES_NAME, group="posterior", engine="h5netcdf")
            kinds = {"parameters": Estimate, "nuisance": Estimate, "checks": PredictiveCheck, "profiles": Profile}
            stored |= {key: {name: kind(**item) for name, item in stored[key].items()} for key, kind in kinds.items()}
            stored |= {key: pd.DataFrame(stored[key]) for key in ("curves", "observations")}
            stored["observations"] = stored["observations"].astype({"observed_se": float})
            return Result(
                samples=pd.DataFrame({name: posterior[name].values[0] for name in stored["priors"]}), **stored
            )
    except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(f"{folder} does not hold a readable result of a fit: {error}") from error
    raise InputError(f"{folder} has format_version {found_format!r}. Upgrade torchsperm to read it.")


def _plain(items: dict[str, Any]) -> dict[str, Any]:
    return {name: dataclasses.asdict(item) for name, item in items.items()}


def _columns(table: pd.DataFrame) -> dict[Any, Any]:
    return table.astype(object).where(table.notna(), None).to_dict("list")
