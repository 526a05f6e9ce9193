"""The velocity gradient along a particle in isotropic turbulence, with time in units of 1/α.

This is Johnson & Meneveau's (2016) "recent deformation of Gaussian fields". Matrices are [3, 3, series].
"""

import math

import torch
from torch import Tensor

from torchsperm.compiler.formulas import WIDEST_VECTOR, Formula
from torchsperm.model.turbulence import STRAIN_PER_INTERVAL
from torchsperm.numerics.hints import vanishing

_MEMORY = 0.1302  # τ
_STRAIN_FORCING, _SPIN_FORCING = 0.1014, 0.0505  # D_s and D_a
_SKEWNESS = -0.6
_LONGEST_STEP = STRAIN_PER_INTERVAL / 2
_SETTLING = 40.0  # the vorticity, which is the slowest, forgets its start in about 5
_LARGEST_NORM = 10.0  # explicit steps would diverge beyond it
# A longer series is joined from independent pieces, made side by side. Each joint disturbs about 5 units of time.
_LONGEST_PIECE = 2000.0
_NUMBERS_AT_ONCE = 2**16  # steps times series; their states then stay in the cache


def _product(left: Tensor, right: Tensor) -> Tensor:
    return (left[:, :, None] * right[None]).sum(1)


def _trace(matrix: Tensor) -> Tensor:
    return matrix[0, 0] + matrix[1, 1] + matrix[2, 2]


def _parts(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The symmetric and the antisymmetric part."""
    return 0.5 * (matrix + matrix.transpose(0, 1)), 0.5 * (matrix - matrix.transpose(0, 1))


def _identity(like: Tensor) -> Tensor:
    one = torch.ones_like(like[0, 0])
    zero = vanishing(one)
    return torch.stack([one if row == column else zero for row in range(3) for column in range(3)]).reshape(3, 3, -1)


def _traceless(matrix: Tensor) -> Tensor:
    return matrix - _identity(matrix) * (_trace(matrix) / 3)


def _drift(gradient: Tensor) -> Tensor:
    identity, (strain, spin) = _identity(gradient), _parts(gradient)
    undone = identity - (_MEMORY / 3) * gradient  # becomes D⁻¹ = exp(−τ·A), by Horner's scheme
    for order in (2, 1):
        undone = identity - (_MEMORY / order) * _product(gradient, undone)
    c_inverse, b_inverse = _product(undone.transpose(0, 1), undone), _product(undone, undone.transpose(0, 1))
    size = _trace(c_inverse)

    commutator = 2 * _parts(_product(strain, spin))[0]
    gaussian = _traceless(-2 / 7 * _product(strain, strain) - 2 / 5 * _product(spin, spin)) + 86 / 1365 * commutator
    pressure = _product(undone.transpose(0, 1), _product(gaussian, undone))

    stretch = 0.5 * (size * size - (b_inverse * b_inverse).sum((0, 1)))  # tr(D·Dᵀ), since det D = 1
    mixed, strained = 23 / 105 * gradient + 2 / 105 * gradient.transpose(0, 1), _product(b_inverse, strain)
    laplacian = mixed * size + 2 * _product(mixed, b_inverse) - 4 / 21 * strained - 2 / 21 * _trace(strained) * identity
    viscous = stretch / 3 * (7 * _SKEWNESS / (6 * math.sqrt(15))) * laplacian

    inviscid = _product(gradient, gradient) + pressure
    return _trace(inviscid) / size * c_inverse - inviscid + viscous


@Formula
def _step(state: tuple[Tensor, ...], normal: tuple[Tensor, ...], dt: Tensor) -> tuple[Tensor, ...]:
    """Heun's step for the nine entries, from as many normal numbers."""
    gradient = torch.stack(state).reshape(3, 3, -1)
    strain, spin = _parts(torch.stack(normal).reshape(3, 3, -1))
    forcing = math.sqrt(_STRAIN_FORCING / 5) * _traceless(strain) + math.sqrt(_SPIN_FORCING / 3) * spin
    forced, first = gradient + dt.sqrt() * forcing, _drift(gradient)
    moved = _traceless(forced + 0.5 * dt * (first + _drift(forced + dt * first)))
    return (moved * (_LARGEST_NORM * (moved * moved).sum((0, 1)).rsqrt()).clamp(max=1)).reshape(9, -1).unbind()


def _samples(state: Tensor, count: int, spacing: float, generator: torch.Generator) -> Tensor:
    """The states [entry, sample, series] after each of `count` further spacings."""
    substeps = math.ceil(spacing / _LONGEST_STEP)
    dt = state.new_tensor(spacing / substeps)
    samples = state.new_empty(9, count, state.shape[1])
    for part in samples.split(max(1, _NUMBERS_AT_ONCE // (substeps * state.shape[1])), dim=1):
        normal = torch.randn(9, part.shape[1] * substeps, state.shape[1], generator=generator, dtype=torch.float32)
        part.copy_(_step.iterated(state.unbind(), normal.unbind(), dt)[:, substeps::substeps])
        state = part[:, -1]
    return samples


@torch.no_grad()
def gradient_series(count: int, samples: int, spacing: float, generator: torch.Generator) -> Tensor:
    """Independent series [count, samples, 3, 3] in float32, each stationary from its start."""
    pieces = math.ceil(samples * spacing / _LONGEST_PIECE)
    length = math.ceil(samples / pieces)
    lanes = WIDEST_VECTOR * math.ceil(count * pieces / WIDEST_VECTOR)
    start = _traceless(torch.randn(3, 3, lanes, generator=generator, dtype=torch.float32)) / math.sqrt(8)
    settled = _samples(start.reshape(9, lanes), 1, _SETTLING, generator)[:, 0]
    series = _samples(settled, length, spacing, generator)[:, :, : count * pieces]
    return series.permute(2, 1, 0).reshape(count, pieces * length, 3, 3)[:, :samples]
