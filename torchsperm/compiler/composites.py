"""Torch's operations that are made of simpler ones. The tracer runs these in their place.

Each has the name and the arguments of torch's own. To teach the tracer another operation, add it here.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchsperm.compiler.program import Unsupported

Axes = int | Sequence[int] | None
_HIGHEST_PRODUCT = 8  # whole powers up to this are multiplied out, which loses at most a few roundings


def _real(x: Tensor) -> Tensor:
    """Torch takes whole numbers to float32 for a function whose values are not whole."""
    return x if x.is_floating_point() else x.float()


def minimum(x: Tensor, other: Tensor | float) -> Tensor:
    """As in torch, NaN in either argument gives NaN."""
    return torch.where((other < x) | (other != other), other, x)


def maximum(x: Tensor, other: Tensor | float) -> Tensor:
    return torch.where((other > x) | (other != other), other, x)


def clamp(x: Tensor, min: Tensor | float | None = None, max: Tensor | float | None = None) -> Tensor:
    raised = x if min is None else maximum(x, min)
    return raised if max is None else minimum(raised, max)


def _bits(x: Tensor) -> Tensor:
    return x.view(torch.int32 if x.dtype == torch.float32 else torch.int64)


def power(x: Tensor | float, exponent: Tensor | float) -> Tensor:
    """Small whole and half powers, as torch has them. The tracer takes any other to the elementary function."""
    if not isinstance(x, Tensor) or isinstance(exponent, Tensor):
        return NotImplemented
    if abs(exponent) == 0.5:
        return x.sqrt() if exponent > 0 else x.rsqrt()
    base = x if isinstance(exponent, int) else _real(x)
    if exponent in (-1, -2) and base.is_floating_point():
        return 1 / base**-exponent
    if exponent in range(_HIGHEST_PRODUCT + 1):
        return functools.reduce(torch.mul, [base] * int(exponent), torch.ones_like(base))
    return NotImplemented


def _has_other_sign(rest: Tensor, divisor: Tensor | float) -> Tensor:
    return (rest != 0) & ((rest < 0) != (divisor < 0))


def remainder(x: Tensor, other: Tensor | float) -> Tensor:
    """Python's %, which has the divisor's sign."""
    rest = torch.fmod(x, other)
    return torch.where(_has_other_sign(rest, other), rest + other, rest)


def floor_divide(x: Tensor, other: Tensor | float) -> Tensor:
    """Python's //. It goes with the remainder, so 1 // 0.1 is 9, where the floor of 1/0.1 is 10."""
    rest = torch.fmod(x, other)
    below = _has_other_sign(rest, other).to(rest.dtype)
    if not rest.is_floating_point():
        return torch.div(x, other, rounding_mode="trunc") - below
    quotient = x / other
    whole = ((x - rest) / other - below).round()
    return torch.where(torch.zeros_like(rest) == other, quotient, whole.copysign(quotient))


def _reduced(
    function: Callable[[Tensor, Tensor], Tensor], x: Tensor, dim: Axes = None, keepdim: bool = False
) -> Tensor:
    given = [dim] if isinstance(dim, int) else dim or range(x.ndim)
    axes = sorted(axis % x.ndim for axis in given)
    terms = x.movedim(axes, list(range(len(axes)))).flatten(0, len(axes) - 1) if axes else x[None]
    result = functools.reduce(function, terms.unbind())
    return result.reshape([1 if axis in axes else size for axis, size in enumerate(x.shape)]) if keepdim else result


def total(x: Tensor, dim: Axes = None, keepdim: bool = False) -> Tensor:
    return _reduced(torch.add, x if x.is_floating_point() else x.long(), dim, keepdim)


def mean(x: Tensor, dim: Axes = None, keepdim: bool = False) -> Tensor:
    summed = total(x, dim, keepdim)
    return summed / (x.numel() // summed.numel())


def norm(x: Tensor, p: float | str | None = 2, dim: Axes = None, keepdim: bool = False) -> Tensor:
    if p in (2, "fro", None):
        return total(x * x, dim, keepdim).sqrt()
    if p == math.inf:
        return x.abs().amax(dim, keepdim)  # type: ignore[arg-type]
    if not isinstance(p, int | float) or p <= 0:
        raise Unsupported(f"the norm of order {p}")
    return total(x.abs() ** p, dim, keepdim) ** (1 / p)


def vector_norm(x: Tensor, ord: float | None = 2, dim: Axes = None, keepdim: bool = False) -> Tensor:
    if ord is not None and not isinstance(dim, int) and x.ndim > 1:
        raise Unsupported("the norm of a matrix")
    return norm(x, ord, dim, keepdim)


def _extreme(function: Callable[..., Tensor], x: Tensor, other: Any = None, **more: Any) -> Tensor:
    if not isinstance(other, Tensor) or more:
        raise Unsupported("min or max with their indices (amin and amax have none)")
    return function(x, other)


def matmul(x: Tensor, other: Tensor) -> Tensor:
    if other.ndim == 1:
        return total(x * other, -1)
    if x.ndim == 1:
        return total(x[:, None] * other, -2)
    return total(x[..., None] * other[..., None, :, :], -2)


def linear(x: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    product = matmul(x, weight.T)
    return product if bias is None else product + bias


def cross(x: Tensor, other: Tensor, dim: int = -1) -> Tensor:
    return x.roll(-1, dim) * other.roll(1, dim) - x.roll(1, dim) * other.roll(-1, dim)


def softmax(x: Tensor, dim: int) -> Tensor:
    weights = (x - x.amax(dim, keepdim=True)).exp()
    return weights / total(weights, dim, keepdim=True)


def layer_norm(x: Tensor, shape: Sequence[int], weight: Any = None, bias: Any = None, eps: float = 1e-5) -> Tensor:
    axes = range(-len(shape), 0)
    centred = x - mean(x, axes, keepdim=True)
    scaled = centred * (mean(centred * centred, axes, keepdim=True) + eps).rsqrt()
    return scaled * (1 if weight is None else weight) + (0 if bias is None else bias)


def gelu(x: Tensor, approximate: str = "none") -> Tensor:
    if approximate == "tanh":
        return 0.5 * x * (1 + (math.sqrt(2 / math.pi) * (x + 0.044715 * x**3)).tanh())
    return 0.5 * x * (1 + (x * math.sqrt(0.5)).erf())


def softplus(x: Tensor, beta: float = 1.0, threshold: float = 20.0) -> Tensor:
    return torch.where(x * beta > threshold, x, (x * beta).exp().log1p() / beta)


def dropout(x: Tensor, p: float = 0.5, training: bool = True) -> Tensor:
    if training and p:
        raise Unsupported("dropout in training mode")
    return x


def nan_to_num(x: Tensor, nan: float = 0.0, posinf: float | None = None, neginf: float | None = None) -> Tensor:
    largest = torch.finfo(x.dtype).max
    x = torch.where(x == math.inf, largest if posinf is None else posinf, x)
    x = torch.where(x == -math.inf, -largest if neginf is None else neginf, x)
    return torch.where(x.isnan(), nan, x)


def bucketize(x: Tensor, boundaries: Tensor, right: bool = False) -> Tensor:
    """How many boundaries lie below x, by bisection. NaN lies above all."""
    if boundaries.ndim != 1:
        raise Unsupported("a search in several rows of boundaries")
    count = torch.zeros_like(x, dtype=torch.int64)
    for bit in reversed(range(len(boundaries).bit_length())):
        more = (count + 2**bit).clamp(max=len(boundaries))
        edge = boundaries[more - 1]
        count = torch.where(edge > x if right else edge >= x, count, more)
    return count


def searchsorted(boundaries: Tensor, x: Tensor, right: bool = False, side: str | None = None) -> Tensor:
    return bucketize(x, boundaries, right or side == "right")


def gather(table: Tensor, dim: int, index: Tensor) -> Tensor:
    if table.ndim != 1:
        raise Unsupported("gather in a table with several axes (write table[i, j])")
    return table[index]


COMPOSITES: dict[str, Callable[..., Any]] = {
    "reciprocal": lambda x: 1 / x,
    "rsqrt": lambda x: 1 / x.sqrt(),
    "square": lambda x: x * x,
    "pow": power,
    "exp2": lambda x: 2.0 ** _real(x),
    "log2": lambda x: x.log() * (1 / math.log(2)),
    "log10": lambda x: x.log() * (1 / math.log(10)),
    "tan": lambda x: x.sin() / x.cos(),
    "asin": lambda x: torch.atan2(_real(x), ((1 - x) * (1 + x)).sqrt()),
    "acos": lambda x: torch.atan2(((1 - x) * (1 + x)).sqrt(), _real(x)),
    "remainder": remainder,
    "floor_divide": floor_divide,
    "frac": lambda x: x - x.trunc(),
    "sign": lambda x: (x > 0).to(x.dtype) - (x < 0).to(x.dtype),
    "signbit": lambda x: _bits(x) < 0 if x.is_floating_point() else x < 0,
    "heaviside": lambda x, values: torch.where(x == 0, values, (x > 0).to(x.dtype)),
    "lerp": lambda x, end, weight: x + weight * (end - x),
    # Limits
    "minimum": minimum,
    "maximum": maximum,
    "min": functools.partial(_extreme, minimum),
    "max": functools.partial(_extreme, maximum),
    "clamp": clamp,
    "clamp_min": lambda x, min: maximum(x, min),
    "clamp_max": lambda x, max: minimum(x, max),
    "isnan": lambda x: x != x,
    "isinf": lambda x: x.abs() == math.inf,
    "isfinite": lambda x: x.abs() < math.inf,
    "nan_to_num": nan_to_num,
    "masked_fill": lambda x, mask, value: torch.where(mask, value, x).to(x.dtype),
    # Conditions
    "logical_and": lambda x, other: x.bool() & other.bool(),
    "logical_or": lambda x, other: x.bool() | other.bool(),
    "logical_xor": lambda x, other: x.bool() ^ other.bool(),
    "logical_not": lambda x: ~x.bool(),
    # Along an axis
    "sum": total,
    "mean": mean,
    "prod": functools.partial(_reduced, torch.mul),
    "amin": functools.partial(_reduced, minimum),
    "amax": functools.partial(_reduced, maximum),
    "all": lambda x, *axes, **named: _reduced(torch.bitwise_and, x.bool(), *axes, **named),
    "any": lambda x, *axes, **named: _reduced(torch.bitwise_or, x.bool(), *axes, **named),
    "norm": norm,
    "linalg_norm": lambda x, ord=None, dim=None, keepdim=False: vector_norm(x, ord, dim, keepdim),
    "linalg_vector_norm": lambda x, ord=2, dim=None, keepdim=False: norm(x, ord, dim, keepdim),
    "linalg_cross": cross,
    "cross": lambda x, other, dim: cross(x, other, dim),
    "matmul": matmul,
    "mm": matmul,
    # Tables
    "bucketize": bucketize,
    "searchsorted": searchsorted,
    "gather": gather,
    "take": lambda table, index: table.reshape(-1)[index],
    "index_select": lambda table, dim, index: table[(slice(None),) * (dim % table.ndim) + (index,)],
    # Layers of a network
    "linear": linear,
    "layer_norm": layer_norm,
    "dropout": dropout,
    "relu": lambda x: maximum(x, 0),
    "leaky_relu": lambda x, negative_slope=0.01: torch.where(x > 0, x, x * negative_slope),
    "elu": lambda x, alpha=1.0: torch.where(x > 0, x, alpha * x.expm1()),
    "sigmoid": lambda x: 1 / (1 + (-_real(x)).exp()),
    "silu": lambda x: x / (1 + (-x).exp()),
    "gelu": gelu,
    "softplus": softplus,
    "softmax": lambda x, dim, _stacklevel=None: softmax(x, dim),
}
