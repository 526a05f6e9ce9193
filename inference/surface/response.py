"""The response surface: simulated encounter probabilities on a grid, interpolated with their errors."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchsperm.errors import InputError
from torchsperm.inference.surface.interpolation import Axis

AXES = ("shear_rate", "c_bg", "egg_density", "exposure_time")


def log_hazard(p: float) -> float:
    """ln(−ln(1 − P)), which is what is interpolated: it keeps P within (0, 1), and is nearly linear in ln t."""
    return math.log(-math.log1p(-p))


def from_log_hazard(value: Tensor) -> Tensor:
    """The inverse of `log_hazard`."""
    return -torch.expm1(-torch.exp(value))


@dataclass(frozen=True, eq=False)
class Sheet:
    """The grid for sperm that steer, or for sperm that do not: log hazards and their standard errors along `AXES`."""

    steers: bool
    axes: tuple[Axis, ...]
    values: Tensor
    errors: Tensor

    def encounter(
        self, shear_rate: Tensor, c_bg: Tensor, egg_density: Tensor, exposure_time: Tensor, noise: Tensor | None = None
    ) -> Tensor:
        """P, [batch, conditions], from `shear_rate` [batch or 1, conditions], `c_bg` [batch] and the rest [conditions].

        `noise` [batch, nodes] moves each node by that many standard errors.
        """
        shear_axis, c_bg_axis, egg_axis, time_axis = self.axes
        nodes = self.values[None]
        if noise is not None:
            nodes = nodes + self.errors * noise.reshape(-1, *self.values.shape)
        along_c_bg = c_bg_axis.weights(c_bg) if self.steers else torch.ones(len(c_bg), 1, dtype=torch.float64)
        by_shear = (nodes * along_c_bg[:, None, :, None, None]).sum(2).flatten(2)
        protocol = egg_axis.weights(egg_density)[:, :, None] * time_axis.weights(exposure_time)[:, None, :]
        return from_log_hazard(((shear_axis.weights(shear_rate) @ by_shear) * protocol.flatten(1)).sum(-1))


@dataclass(frozen=True)
class Check:
    """A direct run between two nodes of `axis`, beside the interpolation. `score` is their distance in errors."""

    steers: bool
    axis: str
    point: tuple[float, ...]
    direct: float
    direct_se: float
    interpolated: float
    score: float
    passed: bool

    def __str__(self) -> str:
        return (
            f"at {self.axis} = {self.point[AXES.index(self.axis)]:.3g} a direct run gives P = {self.direct:.3g} ± "
            f"{self.direct_se:.2g} and the surface {self.interpolated:.3g}"
        )


@dataclass(frozen=True, eq=False)
class Surface:
    """P(α, c_bg) for one protocol. `checks` has one direct run for each stretch between nodes of each axis."""

    sheets: tuple[Sheet, ...]
    checks: tuple[Check, ...]
    warnings: tuple[str, ...]

    @property
    def size(self) -> int:
        """The number of nodes, each with an independent Monte Carlo error."""
        return sum(sheet.values.numel() for sheet in self.sheets)

    def sheet(self, steers: bool, noise: Tensor | None = None) -> tuple[Sheet, Tensor | None]:
        """One sheet, and its share of `noise` [batch, size]."""
        start = 0
        for sheet in self.sheets:
            end = start + sheet.values.numel()
            if sheet.steers == steers:
                return sheet, None if noise is None else noise[:, start:end]
            start = end
        raise InputError(f"The response surface was not simulated {'with' if steers else 'without'} chemotaxis.")

    def describe(self) -> dict[str, Any]:
        """The size, the errors and the outcome of the checks, as plain data."""
        values, errors = (torch.cat([getattr(s, name).flatten() for s in self.sheets]) for name in ("values", "errors"))
        relative = (from_log_hazard(values + errors) - from_log_hazard(values - errors)) / (2 * from_log_hazard(values))
        scores = [check.score for check in self.checks]
        return {
            "nodes": self.size,
            "median_rel_error": relative.median().item(),
            "checks": len(scores),
            "checks_failed": sum(not check.passed for check in self.checks),
            "checks_rms_score": math.sqrt(sum(score**2 for score in scores) / len(scores)) if scores else None,
        }

    def as_dict(self) -> dict[str, Any]:
        """Plain data for `from_dict`."""
        sheets = [
            {
                "steers": sheet.steers,
                "axes": [dataclasses.asdict(axis) for axis in sheet.axes],
                "log_hazard": sheet.values.tolist(),
                "log_hazard_se": sheet.errors.tolist(),
            }
            for sheet in self.sheets
        ]
        return {"sheets": sheets, "checks": [dataclasses.asdict(c) for c in self.checks], "warnings": self.warnings}

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "Surface":
        """The inverse of `as_dict`."""
        sheets = tuple(
            Sheet(
                sheet["steers"],
                tuple(Axis(axis["name"], tuple(axis["nodes"]), axis["scale"]) for axis in sheet["axes"]),
                torch.tensor(sheet["log_hazard"], dtype=torch.float64),
                torch.tensor(sheet["log_hazard_se"], dtype=torch.float64),
            )
            for sheet in stored["sheets"]
        )
        checks = tuple(Check(**check | {"point": tuple(check["point"])}) for check in stored["checks"])
        return cls(sheets, checks, tuple(stored["warnings"]))
