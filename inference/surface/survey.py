"""One emulator while it is being simulated: its nodes so far, and which should come next."""

import math

import torch
from torch import Tensor

from torchsperm.inference.surface.checks import Check, check_forecast, follow_up
from torchsperm.inference.surface.emulator import Emulator
from torchsperm.inference.surface.kernel import Covariance
from torchsperm.inference.surface.modes import uncertainty_modes
from torchsperm.inference.surface.node import Node, from_log_hazard
from torchsperm.inference.surface.plan import EmulatorPlan
from torchsperm.inference.surface.process import Process
from torchsperm.inference.surface.runs import NEARLY_SURE_GAIN
from torchsperm.inference.surface.selection import Selection, distinct, on_levels, spread_points
from torchsperm.sampling.settings import Sampling

_FIRST_SPACING = 0.7  # e-foldings between the first nodes, seen along any one axis
_FIRST_NODES_AN_INPUT = 8
_MOST_FIRST_NODES = 80
_ROUND_SHARE = 0.5  # of the first nodes: the most that a later round adds
_FEWEST_IN_A_ROUND = 3
_MOST_FOLLOW_UPS = 4
_POINTS = 256
_SCATTER = 0.3  # e-foldings; nodes just beside a narrow focus give the slope across it
# Root mean square errors to reach, in errors of one node: where the fit needs the surface, and everywhere.
_TOLERANCE, _COVER_TOLERANCE = 0.6, 3.0
_COVER_SHARE = 0.25  # of a round's nodes, and of the weight in choosing the modes
_COLLAPSED = 0.25  # of the median P; below it, an absolute error serves


class Survey:
    """`wanted` are the points where the fit needs the emulator, and `cover` those that span the whole range."""

    process: Process

    def __init__(self, plan: EmulatorPlan, sampling: Sampling) -> None:
        self.plan, self.sampling = plan, sampling
        self.cover = spread_points(plan.axes, _POINTS)
        self.wanted = spread_points(plan.axes, _POINTS, only_needed=True)
        self.is_focused = False
        self.nodes: list[Node] = []
        self.checks: list[Check] = []
        self.to_follow_up: list[Check] = []
        along_axes = sum(axis.width / _FIRST_SPACING + 1 for axis in plan.axes)
        fewest = _FIRST_NODES_AN_INPUT * len(plan.axes) if len(plan.axes) > 1 else 1
        self.first_count = min(max(math.ceil(along_axes), fewest), _MOST_FIRST_NODES)

    def first_points(self) -> Tensor:
        """A coarse cover of the whole range."""
        axes = self.plan.axes
        if len(axes) == 1:
            fractions = torch.linspace(0, 1, self.first_count, dtype=torch.float64)
            few = len(axes[0].needed) <= self.first_count
            return self.wanted if few else distinct(axes[0].nearest(fractions, only_needed=True)[:, None])
        covariance = Covariance(axes)(self.wanted, self.wanted) / self.sampling.rel_error**2
        selection = Selection(self.wanted, covariance, torch.ones(len(self.wanted), dtype=torch.bool))
        selection.reduce(slice(None), 0.0, self.first_count)
        return self.wanted[selection.chosen]

    def add(self, points: Tensor, nodes: list[Node]) -> None:
        """Score new nodes against the prediction, and only then learn from them."""
        kernel = Covariance(self.plan.axes)
        if self.nodes:
            checks = check_forecast(self.process, points, nodes)
            self.checks += checks
            self.to_follow_up = [check for check in checks if not check.passed and not check.is_jump]
            # A smooth function that is forced through a jump rings far from it, so such a run only gives a warning.
            smooth = [k for k, check in enumerate(checks) if not check.is_jump]
            points, nodes = torch.cat([self.process.points, points[smooth]]), [nodes[k] for k in smooth]
            kernel = self.process.kernel
        self.nodes = [*self.nodes, *nodes]
        self.process = Process(kernel, points, self.nodes)

    @property
    def failed(self) -> list[Check]:
        """The checks whose failure further runs have not resolved."""
        return [*(check for check in self.checks if check.is_jump), *self.to_follow_up]

    def focus_on(self, points: Tensor) -> None:
        """An earlier focus joins the cover, so that a mode that has dropped out gets a chance to return."""
        if self.is_focused:
            self.cover = distinct(torch.cat([self.cover, on_levels(self.plan.axes, _some(self.wanted, _POINTS // 2))]))
        self.wanted, self.is_focused = _some(points, 2 * _POINTS), True

    def next_points(self) -> Tensor:
        """The next round's nodes. There are none once the emulator is precise enough and has passed its checks."""
        axes, follow_ups = self.plan.axes, self.follow_ups()
        scatters = (0.0, _SCATTER) if self.is_focused else (0.0,)
        near = distinct(torch.cat([on_levels(axes, self.wanted, scatter) for scatter in scatters]))
        points = torch.cat([self.wanted, self.cover, _some(near, 2 * _POINTS), follow_ups])
        wanted, cover = slice(len(self.wanted)), slice(len(self.wanted), len(self.wanted) + len(self.cover))
        free = self._is_new(points)
        free[wanted] = False  # they need not be on the levels

        covariance = self.process.covariance(points)
        scales = self._sensitivity(points, covariance.diagonal()) / self._node_error()
        selection = Selection(points, covariance * scales.outer(scales), free)
        for index in range(len(points) - len(follow_ups), len(points)):
            selection.choose(index)
        most = len(follow_ups) + max(math.ceil(_ROUND_SHARE * self.first_count), _FEWEST_IN_A_ROUND)
        selection.reduce(cover, _COVER_TOLERANCE, len(follow_ups) + math.ceil(_COVER_SHARE * most))
        selection.reduce(wanted, _TOLERANCE, most)
        selection.reduce(cover, _COVER_TOLERANCE, most)
        if selection.chosen or not self.checks:
            selection.reduce(wanted, 0.0, _FEWEST_IN_A_ROUND)
        return points[selection.chosen]

    def follow_ups(self) -> Tensor:
        """New points beside the worst of the checks that have just failed."""
        worst = sorted(self.to_follow_up, key=lambda check: -abs(check.score))[:_MOST_FOLLOW_UPS]
        if not worst:
            return self.wanted[:0]
        points = distinct(self.wanted.new_tensor([follow_up(self.process, check) for check in worst]))
        return points[self._is_new(points)]

    def rel_error(self) -> float:
        """The root mean square of the relative error of P where the fit needs it."""
        value, variance = self.process.mean(self.wanted), self.process.covariance(self.wanted).diagonal().clamp(min=0)
        p = from_log_hazard(value)
        slope = (1 - p) * value.exp() / p.clamp(min=self._collapsed())
        return (slope**2 * variance).mean().sqrt().item()

    def emulator(self, most_modes: int) -> Emulator:
        """The emulator as it stands."""
        wanted = distinct(on_levels(self.plan.axes, self.wanted))
        groups = ((wanted, 1 - _COVER_SHARE), (self.cover, _COVER_SHARE))
        importance = torch.cat([points.new_full((len(points),), share / len(points)) for points, share in groups])
        modes = uncertainty_modes(self.process, torch.cat([wanted, self.cover]), importance, most_modes)
        return Emulator(self.plan, self.process, *modes)

    def _is_new(self, points: Tensor) -> Tensor:
        """A second run of a node would have the same seed, and add nothing."""
        jumps = [list(check.at.values()) for check in self.checks if check.is_jump]
        simulated = points.new_tensor([*self.process.points.tolist(), *jumps])
        return (points[:, None] != simulated).any(2).all(1)

    def _collapsed(self) -> float:
        return _COLLAPSED * from_log_hazard(self.process.mean(self.wanted)).median().item()

    def _sensitivity(self, points: Tensor, variance: Tensor) -> Tensor:
        """How much an error of the log hazard matters: fully, unless P is surely near 0 or near 1."""
        value, doubt = self.process.mean(points), variance.clamp(min=0).sqrt()
        hazard = (value - doubt).clamp(-30, 5).exp()
        near_one = NEARLY_SURE_GAIN * hazard / hazard.expm1()
        return torch.minimum(near_one, from_log_hazard(value + doubt) / self._collapsed()).clamp(1e-3, 1)

    def _node_error(self) -> float:
        """The error that was asked for, or the typical one if a limit on cells decides."""
        errors = self.process.errors
        typical = (errors * self._sensitivity(self.process.points, torch.zeros_like(errors))).median().item()
        return max(typical, 1e-6 if self.sampling.cells else self.sampling.rel_error)


def _some(points: Tensor, most: int) -> Tensor:
    """A random choice, since every n-th point could be the same condition of a table."""
    if len(points) <= most:
        return points
    return points[torch.randperm(len(points), generator=torch.Generator().manual_seed(0))[:most]]
