"""The elementary functions, written out in arithmetic, for float32 and float64.

A GPU has no C library, and a processor's takes one number at a time. Each function here reduces its argument to a
short interval and sums Taylor's series there (Cody & Waite 1980). It is traced like any other torch code, so it serves
every target. Results are within a few roundings of torch's over the whole range, with the same NaNs and infinities.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsperm.compiler.program import Unsupported
from torchsperm.numerics.hints import seldom


class _Format(NamedTuple):
    """A floating-point type. `terms` multiplies the length of a series that suffices for float32."""

    integer: torch.dtype
    fraction_bits: int
    exponent_bias: int
    terms: int

    @property
    def rounding(self) -> float:
        """A sum with this has the nearest whole number in its lowest bits."""
        return 1.5 * 2.0**self.fraction_bits


_FORMATS = {torch.float32: _Format(torch.int32, 23, 127, 1), torch.float64: _Format(torch.int64, 52, 1023, 2)}
# The first part of each constant has so few bits that its whole multiples are exact.
_LN2 = (0.693359375, -2.1219444005469058e-4)
_PI = (3.140625, 9.67502593994140625e-4, 1.5099579909783764e-7)
_SHORT_ANGLE = 2000.0  # below it, the multiples of the first two parts of π are exact in float32
_PIECE_BITS = 28  # the product of such a piece and a float32 is exact in float64
_PIECES = 7  # they reach 53 bits below the units of the largest float32 over π


def _polynomial(x: Tensor, coefficients: Sequence[float]) -> Tensor:
    """Σ c_k·x^k by Estrin's scheme, whose products do not wait for each other as Horner's do."""
    terms: list[Tensor | float] = list(coefficients)
    while len(terms) > 1:
        pairs = [low + high * x for low, high in zip(terms[::2], terms[1::2], strict=False)]
        terms = [*pairs, *terms[2 * len(pairs) :]]
        x = x * x
    assert isinstance(terms[0], Tensor)
    return terms[0]


def _power_of_two(exponent: Tensor, dtype: torch.dtype) -> Tensor:
    form = _FORMATS[dtype]
    return ((exponent + form.exponent_bias) << form.fraction_bits).view(dtype)


def _small_expm1(x: Tensor) -> Tensor:
    """For |x| ≤ ln(2)/2."""
    count = 6 * _FORMATS[x.dtype].terms
    return x + x * x * _polynomial(x, [1 / math.factorial(k + 2) for k in range(count)])


def _split_exp(x: Tensor) -> tuple[Tensor, Tensor]:
    """exp(r) and the whole number n, for x = n·ln 2 + r."""
    form = _FORMATS[x.dtype]
    shifted = x * math.log2(math.e) + form.rounding
    n = shifted - form.rounding
    rest = x - n * _LN2[0] - n * _LN2[1]
    return 1 + _small_expm1(rest), shifted.view(form.integer) - _bits(form.rounding, x.dtype)


def exp(x: Tensor) -> Tensor:
    """2ⁿ·exp(r). Near either end of the range the power alone does not fit, and comes in two factors."""
    form = _FORMATS[x.dtype]
    is_extreme = seldom(~(x.abs() < (form.exponent_bias - 2) * math.log(2)))
    limit = (form.exponent_bias + form.fraction_bits + 3) * math.log(2)  # beyond it, the result is 0 or ∞
    value, n = _split_exp(x.clamp(-limit, limit))
    extreme = value * _power_of_two(n >> 1, x.dtype) * _power_of_two(n - (n >> 1), x.dtype)
    value, n = _split_exp(x)
    return torch.where(is_extreme, extreme, (value.view(form.integer) + (n << form.fraction_bits)).view(x.dtype))


def _bits(value: float, dtype: torch.dtype) -> int:
    return int(torch.tensor(value, dtype=dtype).view(_FORMATS[dtype].integer))


def _normal_log(x: Tensor) -> Tensor:
    """For x = 2ⁿ·m with m near 1, where ln m = 2·artanh((m − 1)/(m + 1))."""
    form = _FORMATS[x.dtype]
    bits = x.view(form.integer)
    exponent = (bits - _bits(math.sqrt(0.5), x.dtype)) >> form.fraction_bits
    m = (bits - (exponent << form.fraction_bits)).view(x.dtype)
    n = exponent.to(torch.int32).to(x.dtype)
    s = (m - 1) / (m + 1)
    square = s * s
    series = _polynomial(square, [2 / (2 * k + 3) for k in range(6 * form.terms - 2)])
    return n * _LN2[0] + (2 * s + (n * _LN2[1] + s * square * series))


def log(x: Tensor) -> Tensor:
    """A denormal number is first scaled into the normal range."""
    is_normal = (x >= torch.finfo(x.dtype).tiny) & (x < math.inf)
    shift = _FORMATS[x.dtype].fraction_bits
    denormal = _normal_log(x * 2.0**shift) - shift * math.log(2)
    special = torch.where(x > 0, torch.where(x < 1, denormal, x), torch.where(x == 0, -math.inf, math.nan))
    return torch.where(seldom(~is_normal), special, _normal_log(x))


def expm1(x: Tensor) -> Tensor:
    return torch.where(x.abs() < 0.5 * math.log(2), _small_expm1(x).copysign(x), x.exp() - 1)


def log1p(x: Tensor) -> Tensor:
    """The factor makes up for the rounding of 1 + x (Kahan)."""
    rounded = 1 + x
    return torch.where((rounded == 1) | (x == math.inf), x, rounded.log() * (x / (rounded - 1)))


def tanh(x: Tensor) -> Tensor:
    less_one = (-2 * x.abs()).expm1()
    return (less_one / (less_one + 2)).copysign(x)


def cosh(x: Tensor) -> Tensor:
    root = (0.5 * x.abs()).exp()  # its square would overflow before the result does
    return 0.5 * root * root + 0.5 / (root * root)


def sinh(x: Tensor) -> Tensor:
    return x.tanh() * x.cosh()


def asinh(x: Tensor) -> Tensor:
    size = x.abs()
    is_huge = size > 1e9  # then 1 + x² is x², and might overflow
    excess = torch.where(is_huge, size - 1, size + size * size / (1 + (1 + size * size).sqrt()))
    return (excess.log1p() + is_huge.to(x.dtype) * math.log(2)).copysign(x)


def power(base: Tensor, exponent: Tensor) -> Tensor:
    """In float64, because exp multiplies the rounding of its argument."""
    is_one = (exponent == 0) | (base == 1) | ((base == -1) & exponent.isinf())
    size = torch.where(is_one, 1.0, (exponent.double() * base.abs().double().log()).exp().to(base.dtype))
    is_whole = exponent.floor() == exponent
    is_odd = is_whole & ((0.5 * exponent).floor() != 0.5 * exponent)
    is_complex = (base < 0) & base.isfinite() & ~is_whole
    return torch.where(is_complex, math.nan, torch.where(is_odd, size.copysign(base), size))


@functools.cache
def _pieces_of_inverse_pi() -> list[float]:
    """1/π as a sum of short numbers. π itself comes from Machin's formula, in whole numbers."""
    unit = 2 ** (_PIECE_BITS * (_PIECES + 1))

    def arctan_of_inverse(n: int) -> int:
        return sum((-1) ** k * (unit // ((2 * k + 1) * n ** (2 * k + 1))) for k in range(unit.bit_length()))

    inverse = unit * unit // (16 * arctan_of_inverse(5) - 4 * arctan_of_inverse(239))
    places = [2 ** (_PIECE_BITS * k) for k in range(_PIECES, 0, -1)]
    return [inverse // place % 2**_PIECE_BITS * place / unit for place in places]


def _half_turns(x: Tensor) -> Tensor:
    """x/π modulo 2, in float64, for any x in float32's range (Payne & Hanek 1983).

    Whole turns are dropped from exact products.
    """

    def without_turns(value: Tensor) -> Tensor:
        return value - 2 * (0.5 * value).round()

    rest = x.double()
    total = torch.zeros_like(rest)
    for _ in range(1 if x.dtype == torch.float32 else 3):  # a float64 is the sum of three float32
        part = rest.float().double()
        rest = rest - part
        for piece in _pieces_of_inverse_pi():
            product = part * piece
            total = without_turns(total + without_turns(product))
    return total


def _shifted_sin(x: Tensor, offset: float) -> Tensor:
    """sin(x + π·offset), from the distance to its nearest zero."""
    form = _FORMATS[x.dtype]
    zeros = (x * (1 / math.pi) + offset).round()
    n = zeros - offset
    distance = x - n * _PI[0] - n * _PI[1] - n * _PI[2]

    turns = _half_turns(x) + offset
    is_long = seldom(x.abs() > _SHORT_ANGLE)
    zeros = torch.where(is_long, turns.round().to(x.dtype), zeros)
    distance = torch.where(is_long, (math.pi * (turns - turns.round())).to(x.dtype), distance)

    square = distance * distance
    series = _polynomial(square, [(-1) ** (k + 1) / math.factorial(2 * k + 3) for k in range(6 * form.terms)])
    value = distance + distance * square * series
    is_odd = ((zeros + form.rounding).view(form.integer) & 1) == 1
    return torch.where(is_odd, -value, value)


def sin(x: Tensor) -> Tensor:
    return torch.where(x == 0, x, _shifted_sin(x, 0.0))  # which keeps the sign of a zero


def cos(x: Tensor) -> Tensor:
    return _shifted_sin(x, 0.5)


def atan(x: Tensor) -> Tensor:
    """The series is summed for an angle within π/8 of 0, π/4 or π/2."""
    size = x.abs()
    is_steep = size > 1 / math.tan(math.pi / 8)
    is_flat = size < math.tan(math.pi / 8)
    slope = torch.where(is_flat, size, torch.where(is_steep, -1 / size, (size - 1) / (size + 1)))
    eighths = torch.where(is_flat, 0.0, torch.where(is_steep, 2.0, 1.0)).to(x.dtype)
    series = _polynomial(slope * slope, [(-1) ** k / (2 * k + 1) for k in range(10 * _FORMATS[x.dtype].terms)])
    return (eighths * (math.pi / 4) + slope * series).copysign(x)


def atan2(y: Tensor, x: Tensor) -> Tensor:
    slope = torch.where(y.abs() == x.abs(), (y != 0).to(y.dtype), (y / x).abs())  # 0/0 and ∞/∞ have an angle too
    angle = slope.atan()
    return torch.where(x.signbit(), math.pi - angle, angle).copysign(y)


def hypot(x: Tensor, y: Tensor) -> Tensor:
    """Scaled, so that no square overflows."""
    longer = torch.maximum(x.abs(), y.abs())
    ratio = torch.minimum(x.abs(), y.abs()) / longer
    length = torch.where(longer == 0, 0.0, longer * (1 + ratio * ratio).sqrt())
    return torch.where(x.isinf() | y.isinf(), math.inf, length)


@functools.cache
def _erfc_series() -> list[float]:
    """The powers of u = (2 − x)/(2 + x) in exp(x²)·erfc(x)/(1 + u), which is smooth from x = 0 to ∞."""
    from scipy.special import erfcx

    def scaled(u: np.ndarray) -> np.ndarray:
        return erfcx(2 * (1 - u) / (1 + u)) / (1 + u)

    chebyshev: Any = np.polynomial.chebyshev  # NumPy's annotations allow no function of arrays
    degree = 26  # the next term is below the rounding of float64
    series = chebyshev.chebinterpolate(scaled, degree)
    # The interpolation's own rounding is interpolated too, and taken off.
    series += chebyshev.chebinterpolate(lambda u: scaled(u) - chebyshev.chebval(u, series), degree)
    return chebyshev.cheb2poly(series).tolist()


def erfc(x: Tensor) -> Tensor:
    """In float64, because exp multiplies the rounding of x²."""
    size = x.abs().double()
    t = 4 / (2 + size)
    tail = t * _polynomial(t - 1, _erfc_series()) * (-size * size).exp()
    return torch.where(x < 0, 2 - tail, tail).to(x.dtype)


def erf(x: Tensor) -> Tensor:
    """Near 0, where 1 − erfc would cancel, it has its own series."""
    count = 7 * _FORMATS[x.dtype].terms
    series = _polynomial(x * x, [(-1) ** k / (math.factorial(k) * (2 * k + 1)) for k in range(count)])
    return torch.where(x.abs() < 0.5, x * (2 / math.sqrt(math.pi) * series), 1 - x.erfc())


def fmod(x: Tensor, y: Tensor) -> Tensor:
    """The exact remainder of float32 numbers, by long division in float64."""
    if x.dtype != torch.float32:
        raise Unsupported("a remainder in float64")
    dividend = x.double()
    divisor = y.double()

    def reduced(rest: Tensor, unit: Tensor) -> Tensor:
        return rest - (rest / unit).trunc() * unit

    far = dividend
    for digit in range(9, 0, -1):  # a quotient of float32 numbers has at most 277 bits
        far = reduced(far, divisor * 2.0 ** (_PIECE_BITS * digit))
    near = torch.where(seldom((dividend / divisor).abs() >= 2.0**_PIECE_BITS), far, dividend)
    return torch.where(y.isinf() & x.isfinite(), x, reduced(near, divisor).float().copysign(x))


# By the name of torch's function.
ELEMENTARY: dict[str, Callable[..., Tensor]] = {
    "pow": power,
    **{one.__name__: one for one in (exp, expm1, log, log1p, tanh, cosh, sinh, asinh, sin, cos, atan, erf, erfc)},
    **{one.__name__: one for one in (atan2, hypot, fmod)},
}
