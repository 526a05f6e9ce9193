"""Torch's operations that are made of simpler ones. The tracer runs these in their place.

Each has the name and the arguments of torch's own. To teach the tracer another operation, add it here.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchsperm.compiler.program import Unsupported
from torchsperm.compiler.stand_in import common_dtype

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


def _logarithm(base: int, x: Tensor) -> Tensor:
    """In float64, so that in float32 a power of the base gives a whole number."""
    return (x.double().log() / math.log(base)).to(_real(x).dtype)


def lerp(x: Tensor, end: Tensor, weight: Tensor | float) -> Tensor:
    """From the nearer end, so that both ends are met exactly."""
    share = torch.zeros_like(x) + weight
    return torch.where(share.abs() < 0.5, x + share * (end - x), end - (end - x) * (1 - share))


def _has_other_sign(rest: Tensor, divisor: Tensor | float) -> Tensor:
    return (rest != 0) & ((rest < 0) != (divisor < 0))


def _truncated_rest(x: Tensor | float, other: Tensor | float) -> Tensor:
    """Torch's fmod, which takes no number as its dividend."""
    if isinstance(x, Tensor):
        return torch.fmod(x, other)
    assert isinstance(other, Tensor)
    return torch.fmod(torch.full_like(other, x, dtype=common_dtype(x, other)), other)


def remainder(x: Tensor | float, other: Tensor | float) -> Tensor:
    """Python's %, which has the divisor's sign."""
    rest = _truncated_rest(x, other)
    return torch.where(_has_other_sign(rest, other), rest + other, rest)


def floor_divide(x: Tensor, other: Tensor | float) -> Tensor:
    """Python's //. It goes with the remainder, so 1 // 0.1 is 9, where the floor of 1/0.1 is 10."""
    rest = _truncated_rest(x, other)
    below = _has_other_sign(rest, other).to(rest.dtype)
    if not rest.is_floating_point():
        return torch.div(x, other, rounding_mode="trunc") - below
    quotient = x / other
    nearly_whole = (x - rest) / other - below
    whole = nearly_whole.floor() + (nearly_whole - nearly_whole.floor() > 0.5)
    return torch.where(torch.zeros_like(rest) == other, quotient, whole.copysign(quotient))


def _reduced(
    function: Callable[[Tensor, Tensor], Tensor], x: Tensor, dim: Axes = None, keepdim: bool = False
) -> Tensor:
    given = [dim] if isinstance(dim, int) else dim or range(x.ndim)
    axes = sorted(axis % x.ndim for axis in given)
    terms = x.movedim(axes, list(range(len(axes)))).flatten(0, len(axes) - 1) if axes else x[None]
    result = functools.reduce(function, terms.clone().unbind())  # a single term must not stay a view
    return result.reshape([1 if axis in axes else size for axis, size in enumerate(x.shape)]) if keepdim else result


def _widened(x: Tensor) -> Tensor:
    """Torch sums and multiplies whole numbers and conditions in int64."""
    return x if x.is_floating_point() else x.long()


def total(x: Tensor, dim: Axes = None, keepdim: bool = False) -> Tensor:
    return _reduced(torch.add, _widened(x), dim, keepdim)


def cumsum(x: Tensor, dim: int) -> Tensor:
    return torch.stack(list(itertools.accumulate(_widened(x).unbind(dim))), dim)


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


def _extreme(name: str, x: Tensor, dim: Any = None, keepdim: bool = False, other: Tensor | None = None) -> Any:
    """Torch's min or max: of two tensors, of all entries, or along an axis together with the first place of it."""
    of_two = minimum if name == "min" else maximum
    if isinstance(dim, Tensor) or other is not None:
        return of_two(x, dim if other is None else other)
    if dim is None:
        return _reduced(of_two, x)
    best, *rest = x.clone().unbind(dim)
    place = torch.zeros_like(best, dtype=torch.int64)
    for position, term in enumerate(rest, start=1):
        is_better = ~best.isnan() & ~(term >= best if name == "min" else term <= best)  # NaN is better than any number
        best = torch.where(is_better, term, best)
        place = torch.where(is_better, position, place)
    return getattr(torch.return_types, name)([part.unsqueeze(dim) if keepdim else part for part in (best, place)])


def normalize(x: Tensor, p: float = 2.0, dim: int = 1, eps: float = 1e-12) -> Tensor:
    return x / norm(x, p, dim, keepdim=True).clamp_min(eps)


def matmul(x: Tensor, other: Tensor) -> Tensor:
    if x.dtype != other.dtype:  # as in torch; a user's network is then called in the type of its weights
        raise RuntimeError(f"the factors of a matrix product must have the same dtype, not {x.dtype} and {other.dtype}")
    if other.ndim == 1:
        return total(x * other, -1)
    if x.ndim == 1:
        return total(x[:, None] * other, -2)
    return total(x[..., None] * other[..., None, :, :], -2)


def linear(x: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    product = x @ weight.T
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
    return table[_from_the_start(index, len(table))]


def index_select(table: Tensor, dim: int, index: Tensor) -> Tensor:
    before: list[Any] = [slice(None)] * (dim % table.ndim)
    return table[(*before, _from_the_start(index, table.shape[dim]))]


def _from_the_start(index: Tensor, size: int) -> Tensor:
    """These functions refuse a negative index, so it is moved outside the table."""
    return torch.where(index < 0, size, index)


COMPOSITES: dict[str, Callable[..., Any]] = {
    "reciprocal": lambda x: 1 / x,
    "rsqrt": lambda x: 1 / x.sqrt(),
    "square": lambda x: x * x,
    "pow": power,
    "exp2": lambda x: 2.0 ** _real(x),
    "log2": functools.partial(_logarithm, 2),
    "log10": functools.partial(_logarithm, 10),
    "atanh": lambda x: (0.5 * (2 * x.abs() / (1 - x.abs())).log1p()).copysign(x),
    "acosh": lambda x: ((x - 1).sqrt() * (x + 1).sqrt()).asinh(),
    "deg2rad": lambda x: x * (math.pi / 180),
    "rad2deg": lambda x: x * (180 / math.pi),
    "tan": lambda x: x.sin() / x.cos(),
    "asin": lambda x: torch.atan2(_real(x), ((1 - x) * (1 + x)).sqrt()),
    "acos": lambda x: torch.atan2(((1 - x) * (1 + x)).sqrt(), _real(x)),
    "remainder": remainder,
    "floor_divide": floor_divide,
    "frac": lambda x: x - x.trunc(),
    "sign": lambda x: (x > 0).to(x.dtype) - (x < 0).to(x.dtype),
    "signbit": lambda x: _bits(x) < 0 if x.is_floating_point() else x < 0,
    "heaviside": lambda x, values: torch.where(x == 0, values, (x > 0).to(x.dtype)),
    "lerp": lerp,
    # Limits
    "minimum": minimum,
    "maximum": maximum,
    "min": functools.partial(_extreme, "min"),
    "max": functools.partial(_extreme, "max"),
    "argmin": lambda x, dim, keepdim=False: x.min(dim, keepdim).indices,
    "argmax": lambda x, dim, keepdim=False: x.max(dim, keepdim).indices,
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
    "cumsum": cumsum,
    "prod": lambda x, *axes, **named: _reduced(torch.mul, _widened(x), *axes, **named),
    "amin": functools.partial(_reduced, minimum),
    "amax": functools.partial(_reduced, maximum),
    "all": lambda x, *axes, **named: _reduced(torch.bitwise_and, x.bool(), *axes, **named),
    "any": lambda x, *axes, **named: _reduced(torch.bitwise_or, x.bool(), *axes, **named),
    "norm": norm,
    "linalg_norm": lambda x, ord=None, dim=None, keepdim=False: vector_norm(x, ord, dim, keepdim),
    "linalg_vector_norm": lambda x, ord=2, dim=None, keepdim=False: norm(x, ord, dim, keepdim),
    "normalize": normalize,
    "linalg_cross": cross,
    "cross": lambda x, other, dim: cross(x, other, dim),
    "matmul": matmul,
    "mm": matmul,
    # Tables
    "bucketize": bucketize,
    "searchsorted": searchsorted,
    "gather": gather,
    "take": lambda table, index: table.reshape(-1)[index],
    "index_select": index_select,
    # Layers of a network
    "linear": linear,
    "layer_norm": layer_norm,
    "dropout": dropout,
    "relu": lambda x: maximum(x, 0),
    "leaky_relu": lambda x, negative_slope=0.01: torch.where(x > 0, x, x * negative_slope),
    "elu": lambda x, alpha=1.0: torch.where(x > 0, x, alpha * x.expm1()),
    "sigmoid": lambda x: 1 / (1 + (-_real(x)).exp()),
    "silu": lambda x: x / (1 + (-x).exp()),
    "hardtanh": lambda x, min_val=-1.0, max_val=1.0: clamp(x, min_val, max_val),
    "softsign": lambda x: x / (1 + x.abs()),
    "mish": lambda x: x * x.exp().log1p().tanh(),
    "gelu": gelu,
    "softplus": softplus,
    "softmax": lambda x, dim, _stacklevel=None: softmax(x, dim),
}
