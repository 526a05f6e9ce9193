"""The equations of motion of a sperm cell: helical swimming, signalling, convection and co-rotation."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchsperm.fields.base import Field
from torchsperm.flows.base import Flow
from torchsperm.flows.turbulent import TurbulentFlow
from torchsperm.model.steering.adaptive import AdaptiveSteering
from torchsperm.model.steering.rule import State, Steering, Swimmer
from torchsperm.model.user_code.calling import OwnRule
from torchsperm.numerics.vectors import Quaternion, Vector

_PAPERS_RULE = AdaptiveSteering()


class Cells(tuple[Tensor, ...]):
    """The state of many cells, or its rate of change: position, frame, the steering rule's signals, log_density."""

    def __new__(cls, *values: Tensor) -> "Cells":
        return super().__new__(cls, values)

    def __getnewargs__(self) -> tuple[Tensor, ...]:
        return tuple(self)

    @property
    def x(self) -> Tensor:
        return self[0]

    @property
    def position(self) -> Vector:
        return Vector(*self[:3])

    @property
    def frame(self) -> Quaternion:
        return Quaternion(*self[3:7])

    @property
    def signals(self) -> State:
        return self[7:-1]

    @property
    def log_density(self) -> Tensor:
        """How much the flow has crowded positions and frames around this path."""
        return self[-1]

    def with_frame(self, frame: Quaternion) -> "Cells":
        return Cells(*self[:3], *frame, *self[7:])


class Motion(NamedTuple):
    """How cells move at one instant. Angular velocities are in 1/s."""

    velocity: Vector
    roll: Tensor  # v₀τ, about the cell's e₁
    yaw: Tensor  # v₀κ, about the cell's e₃
    flow_spin: Vector | None  # Ω_f, in the laboratory's frame
    signals: State
    log_density: Tensor


@dataclass(frozen=True)
class Count:
    """For one step, the molecules that each cell binds over those expected. The `threshold` c_b is not counted."""

    threshold: Tensor
    ratio: Tensor


@dataclass(frozen=True)
class System:
    """Swimmers in a flow and a field. Without a field there is no chemotaxis.

    Attributes:
        count: with sensing noise, this step's count of molecules.
        awake: 0 holds the signals still.
        is_random: whether a user's code draws its own random numbers. Compiling would freeze one draw.
    """

    swimmer: Swimmer
    flow: Flow
    field: Field | None
    corotation: bool
    rule: Steering | OwnRule = _PAPERS_RULE
    count: Count | None = None
    awake: Tensor | None = None
    is_random: bool = False

    def during(self, time: Tensor, dt: Tensor) -> "System":
        """The system for one step. Signalling cannot run backward, so cells that are traced back are blind."""
        flow = self.flow.during(time, dt) if isinstance(self.flow, TurbulentFlow) else self.flow
        return replace(self, flow=flow, awake=(dt > 0).to(dt.dtype))

    def stimulus(self, position: Vector, time: Tensor) -> Tensor:
        """The signalling input c_b + c_bg + c, nM."""
        plume = torch.zeros_like(position.x) if self.field is None else self.field.concentration(position, time)
        stimulus, count = self.swimmer.baseline + plume, self.count
        return stimulus if count is None else count.threshold + (stimulus - count.threshold) * count.ratio

    def adapted(self, position: Vector, frame: Quaternion, time: Tensor) -> Cells:
        """Cells whose signalling is at rest at their position."""
        zero = torch.zeros_like(position.x)
        signals = self.rule.at_rest(self.stimulus(position, time), self.swimmer)
        return Cells(position.x, position.y, position.z, *frame, *(zero + signal for signal in signals), zero)

    def resting_speed(self) -> Tensor:
        """The speed outside the plume, µm/s."""
        return self.rule.motor(self.rule.at_rest(self.swimmer.baseline, self.swimmer), self.swimmer)[0]

    def velocity(self, position: Vector, tangent: Vector, time: Tensor) -> Vector:
        """Swimming outside the plume, plus convection."""
        return tangent * self.resting_speed() + self.flow.velocity(position, time)

    def motion(self, cells: Cells, time: Tensor) -> Motion:
        swimmer, position, tangent = self.swimmer, cells.position, cells.frame.tangent()
        speed, curvature, torsion = swimmer.speed, swimmer.curvature, swimmer.torsion
        zero = torch.zeros_like(cells.x)
        signals: State = (zero,) * len(cells.signals)
        if self.field is not None:
            speed, curvature, torsion = self.rule.motor(cells.signals, swimmer)
            signals = self.rule.rates(cells.signals, self.stimulus(position, time), swimmer)
            signals = signals if self.awake is None else tuple(rate * self.awake for rate in signals)
        roll, yaw = speed * torsion, speed * curvature

        if not self.corotation and self.flow.incompressible:
            return Motion(tangent * speed + self.flow.velocity(position, time), roll, yaw, None, signals, zero)

        local = self.flow.local(position, time, tangent)
        flow_spin, crowding = None, zero - local.divergence
        if self.corotation:
            flow_spin = local.vorticity * 0.5 + tangent.cross(local.strain) * swimmer.jeffery_factor
            # Jeffery's turning has the divergence G·(tr E − 3·e·E·e) on the sphere of directions.
            crowding = crowding - swimmer.jeffery_factor * (local.divergence - 3 * tangent.dot(local.strain))
        return Motion(tangent * speed + local.velocity, roll, yaw, flow_spin, signals, crowding)

    def rates(self, cells: Cells, time: Tensor) -> Cells:
        """The time derivative of the state."""
        motion = self.motion(cells, time)
        w, x, y, z = cells.frame
        roll, yaw = 0.5 * motion.roll, 0.5 * motion.yaw
        # q̇ = ½·q·Ω_h + ½·Ω_f·q, since Ω_h is given in the cell's frame and Ω_f in the laboratory's.
        dw, turn = -(x * roll + z * yaw), Vector(w * roll + y * yaw, z * roll - x * yaw, w * yaw - y * roll)
        if motion.flow_spin is not None:
            half_spin, axis = motion.flow_spin * 0.5, Vector(x, y, z)
            dw, turn = dw - half_spin.dot(axis), turn + half_spin * w + half_spin.cross(axis)
        velocity = motion.velocity
        return Cells(
            velocity.x, velocity.y, velocity.z, dw, turn.x, turn.y, turn.z, *motion.signals, motion.log_density
        )

    def helix_axis(self, frame: Quaternion) -> Vector:
        """The unit vector h along which an unstimulated cell advances."""
        return helix_axis(frame, self.swimmer.curvature, self.swimmer.torsion)


def helix_axis(frame: Quaternion, curvature: Tensor | float, torsion: Tensor | float) -> Vector:
    """The unit vector about which a frame turns."""
    zero = torch.zeros_like(frame.w)
    return frame.rotate(Vector(zero + torsion, zero, zero + curvature)) * (curvature**2 + torsion**2) ** -0.5
