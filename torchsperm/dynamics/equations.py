"""The equations of motion of a sperm cell: helical swimming, signalling, convection and co-rotation."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchsperm.fields.base import Field
from torchsperm.flows.base import Flow
from torchsperm.numerics.vectors import Quaternion, Vector


class Cells(NamedTuple):
    """The state of many cells, or its rate of change."""

    x: Tensor
    y: Tensor
    z: Tensor
    qw: Tensor
    qx: Tensor
    qy: Tensor
    qz: Tensor
    output: Tensor  # a, the output of the signalling system
    log_sensitivity: Tensor  # ln p with p in 1/nM; the logarithm keeps p positive
    log_density: Tensor  # how much the flow has crowded positions and frames around this path

    @property
    def position(self) -> Vector:
        return Vector(self.x, self.y, self.z)

    @property
    def frame(self) -> Quaternion:
        return Quaternion(self.qw, self.qx, self.qy, self.qz)

    def with_frame(self, frame: Quaternion) -> "Cells":
        return Cells(*self[:3], *frame, *self[7:])


@dataclass(frozen=True)
class Swimmer:
    """A sperm cell. With no curvature it is the ballistic swimmer.

    Attributes:
        speed: v₀, µm/s.
        curvature: κ₀, 1/µm.
        torsion: τ₀, 1/µm.
        gain: ρ.
        signalling_rate: 1/μ, 1/s.
        baseline: c_b + c_bg, nM.
        jeffery_factor: G.
    """

    speed: Tensor
    curvature: Tensor
    torsion: Tensor
    gain: Tensor
    signalling_rate: Tensor
    baseline: Tensor
    jeffery_factor: Tensor


class Motion(NamedTuple):
    """How cells move at one instant. Angular velocities are in 1/s."""

    velocity: Vector
    roll: Tensor  # v₀τ, about the cell's e₁
    yaw: Tensor  # v₀κ, about the cell's e₃
    flow_spin: Vector | None  # Ω_f, in the laboratory's frame
    output: Tensor
    log_sensitivity: Tensor
    log_density: Tensor


@dataclass(frozen=True)
class System:
    """Swimmers in a flow and a field. Without a field there is no chemotaxis."""

    swimmer: Swimmer
    flow: Flow
    field: Field | None
    corotation: bool

    def stimulus(self, position: Vector, time: Tensor) -> Tensor:
        """The signalling input c_b + c_bg + c, nM."""
        plume = torch.zeros_like(position.x) if self.field is None else self.field.concentration(position, time)
        return self.swimmer.baseline + plume

    def adapted(self, position: Vector, frame: Quaternion, time: Tensor) -> Cells:
        """Cells whose signalling is at rest at their position."""
        one = torch.ones_like(position.x)
        log_sensitivity = -self.stimulus(position, time).log()
        return Cells(position.x, position.y, position.z, *frame, one, log_sensitivity, torch.zeros_like(one))

    def velocity(self, position: Vector, tangent: Vector, time: Tensor) -> Vector:
        """Swimming plus convection."""
        return tangent * self.swimmer.speed + self.flow.velocity(position, time)

    def motion(self, cells: Cells, time: Tensor) -> Motion:
        swimmer, position, tangent = self.swimmer, cells.position, cells.frame.tangent()
        roll, yaw = swimmer.speed * swimmer.torsion, swimmer.speed * swimmer.curvature
        output_rate = sensitivity_rate = zero = torch.zeros_like(cells.x)
        if self.field is not None:
            response = cells.output - 1
            steering = swimmer.gain * response
            roll, yaw = roll * (1 + steering), yaw * (1 - steering)
            sensed = cells.log_sensitivity.exp() * self.stimulus(position, time)
            output_rate = swimmer.signalling_rate * (sensed - cells.output)
            sensitivity_rate = -swimmer.signalling_rate * response

        if not self.corotation and self.flow.incompressible:
            velocity = self.velocity(position, tangent, time)
            return Motion(velocity, roll, yaw, None, output_rate, sensitivity_rate, zero)

        local = self.flow.local(position, time, tangent)
        flow_spin, crowding = None, zero - local.divergence
        if self.corotation:
            flow_spin = local.vorticity * 0.5 + tangent.cross(local.strain) * swimmer.jeffery_factor
            # Jeffery's turning has the divergence G·(tr E − 3·e·E·e) on the sphere of directions.
            crowding = crowding - swimmer.jeffery_factor * (local.divergence - 3 * tangent.dot(local.strain))
        velocity = tangent * swimmer.speed + local.velocity
        return Motion(velocity, roll, yaw, flow_spin, output_rate, sensitivity_rate, crowding)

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
        return Cells(velocity.x, velocity.y, velocity.z, dw, turn.x, turn.y, turn.z, *motion[4:])

    def helix_axis(self, frame: Quaternion) -> Vector:
        """The unit vector h along which an unstimulated cell advances."""
        torsion, curvature = self.swimmer.torsion, self.swimmer.curvature
        return frame.rotate(Vector(torsion, torch.zeros_like(torsion), curvature)) * (
            1 / torch.hypot(torsion, curvature)
        )
