"""Each operation that the tracer knows gives torch's numbers, over the whole range and at the edges."""

import math
import operator
import random

import pytest
import torch
from torch.nn import functional

from torchsperm.compiler import recording
from torchsperm.compiler.composites import COMPOSITES
from torchsperm.numerics.hints import seldom

from .models import compiled_values

ROUNDINGS = 8  # the "few roundings" that the documentation promises; torch's own take up to two of them
EDGES = [
    0.0,
    1.0,
    0.5,
    1.5,
    2.5,
    2.0,
    3.0,
    0.1,
    87.5,
    88.5,
    88.8,
    89.2,
    103.5,
    709.5,
    745.0,
    2001.0,
    1e7,
    2.0**24,
    1e20,
]


def named(*names):
    return {name: getattr(torch, name) for name in names}


EXACT = {
    **named("neg", "abs", "floor", "ceil", "trunc", "round", "frac", "sign", "square", "reciprocal", "nan_to_num"),
    **named("isnan", "isinf", "isfinite", "logical_not"),
    "signbit": lambda x: x.signbit() & ~x.isnan(),
    "0 * x": lambda x: 0 * x,
    "x + 0": lambda x: x + 0,
    "x - x": lambda x: x - x,
    "x / x": lambda x: x / x,
    "x * 1": lambda x: x * 1,
    "x ** 0": lambda x: x**0,
    "x < 0.1": lambda x: x < 0.1,
    "float": lambda x: x.float(),
    "double": lambda x: x.double(),
    "bool": lambda x: x.bool(),
    "long": lambda x: x.nan_to_num().clamp(-9e18, 9e18).long(),
    "int": lambda x: x.nan_to_num().clamp(-2e9, 2e9).int(),
}
ROUNDED = {
    **named("sqrt", "rsqrt", "exp", "expm1", "log", "log1p", "log2", "log10", "tanh", "sinh", "cosh", "asinh", "acosh"),
    **named("atanh", "atan", "asin", "acos", "erf", "deg2rad", "rad2deg"),
    **{name: getattr(functional, name) for name in ("leaky_relu", "elu", "softplus", "softsign", "hardtanh")},
    **{f"x ** {power}": lambda x, power=power: x**power for power in (2, 3, 8, -1, 0.5, -0.5)},
    "log(exp(x))": lambda x: x.clamp(max=-1).exp().log().clamp(min=-89),  # below that, exp has too few digits
}
# Near their zeros and in their tails, these are right to a few roundings of 1, and not of their own size.
ON_THE_SCALE_OF_ONE = {
    **named("sigmoid", "erfc"),
    **{name: getattr(functional, name) for name in ("silu", "mish")},
    "gelu": lambda x: functional.gelu(x.clamp(-1e9, 1e9)),
    "gelu by tanh": lambda x: functional.gelu(x.clamp(-1e9, 1e9), approximate="tanh"),
    "x ** -2": lambda x: x**-2,
}
# Near its poles, a tangent magnifies the rounding of its angle. So that angle is compared.
TRIGONOMETRIC = {**named("sin", "cos"), "tan": lambda x: x.tan().atan()}
EXACT_OF_TWO = {
    **named("add", "sub", "mul", "div", "eq", "ne", "lt", "le", "gt", "ge", "heaviside"),
    **named("logical_and", "logical_or", "logical_xor"),
    "copysign": lambda x, y: x.copysign(y.nan_to_num()),
    "div, truncated": lambda x, y: torch.div(x, y, rounding_mode="trunc"),
    "where": lambda x, y: x.where(x > y, other=y),
    "masked_fill": lambda x, y: x.masked_fill(y > 1, 7),
}
# Torch itself returns either of two zeros, depending on the length of the tensor.
LIMITS = {
    **named("minimum", "maximum", "min", "max", "clamp_min", "clamp_max"),
    "clamp": lambda x, y: x.clamp(-1, 2) + x.clamp(y, y.abs()),
    "relu": lambda x, _: x.relu(),
}
REMAINDERS = {
    **named("fmod", "remainder", "floor_divide"),
    "x % 0.1": lambda x, _: x.clamp(-1e30, 1e30) % 0.1,
    "x // -3": lambda x, _: x // -3,
    "7 % y": lambda _, y: 7 % (y + 1),
    "7.5 // y": lambda _, y: 7.5 // (y + 1),
    "div, floored": lambda x, y: torch.div(x, y, rounding_mode="floor"),
}
POWERS = {
    "pow": torch.pow,
    "exp2": lambda x, _: x.exp2(),
    "x ** 1.7": lambda x, _: x**1.7,
    "x ** 11": lambda x, _: x**11,
    "3 ** y": lambda _, y: 3**y,
}


def everywhere(dtype, count=20_000):
    """The edges, numbers of every size down to the denormal ones, and many of moderate size."""
    info = torch.finfo(dtype)
    generator = torch.Generator().manual_seed(0)
    edges = torch.tensor([*EDGES, info.max, info.tiny, info.tiny / 8, info.tiny * info.eps, math.inf], dtype=dtype)
    exponents = torch.linspace(math.log2(info.tiny * info.eps), math.log2(info.max) - 1e-3, count, dtype=torch.float64)
    moderate = 10 ** (5 * torch.rand(count, generator=generator, dtype=dtype) - 2)
    sizes = torch.cat([edges, exponents.exp2().to(dtype), moderate])
    return torch.cat([sizes, -sizes, torch.tensor([math.nan], dtype=dtype)])


def pairs(dtype):
    return torch.cartesian_prod(everywhere(dtype, 50), everywhere(dtype, 50)).T.unbind()


def disagreements(found, expected, roundings=0, scale=0.0, minds_zeros=True):
    """Where the two differ by more than that many roundings, of their size or else of `scale`."""
    assert found.dtype == expected.dtype
    if not found.is_floating_point():
        return found != expected
    info = torch.finfo(found.dtype)
    tolerance = roundings * info.eps * expected.abs().clamp(min=max(scale, info.tiny))
    agrees = (((found - expected).abs() <= tolerance) & expected.isfinite()) | (found == expected)
    if minds_zeros and not scale:
        agrees &= (found != expected) | (found.signbit() == expected.signbit())
    return ~(agrees | (found.isnan() & expected.isnan()))


def assert_agree(functions, *inputs, in_float64=False, **tolerance):
    """`in_float64` takes torch's float64 for the truth, since some of its float32 functions overflow too early."""
    faults = {}
    for (name, function), found in zip(functions.items(), compiled_values(functions.values(), *inputs), strict=True):
        expected = function(*(x.clone() for x in inputs))
        is_wrong = disagreements(found, expected, **tolerance)
        if in_float64:
            is_wrong &= disagreements(found, function(*(x.double() for x in inputs)).to(found.dtype), **tolerance)
        if is_wrong.any():
            faults[name] = [part[is_wrong][:3].tolist() for part in (*inputs, found, expected)]
    assert not faults, "\n".join(f"{name}: {numbers}" for name, numbers in faults.items())


@pytest.fixture(params=[torch.float32, torch.float64], ids=str)
def real(request):
    return request.param


def test_exact_functions_of_one_number(real):
    assert_agree(EXACT, everywhere(real))


def test_elementary_functions_hold_to_a_few_roundings(real):
    x = everywhere(real)
    assert_agree(ROUNDED, x[(x.abs() < 709) | (x.abs() > 711) | x.isnan()], roundings=ROUNDINGS, in_float64=True)
    assert_agree(ON_THE_SCALE_OF_ONE, x, roundings=ROUNDINGS, scale=1.0)


def test_the_tail_of_erfc_keeps_its_digits():
    assert_agree(named("erfc"), everywhere(torch.float32), roundings=ROUNDINGS, in_float64=True)


def test_exp_log_sin_and_cos_hold_to_three_roundings_on_a_fine_grid():
    x = torch.linspace(-86, 88, 200_001)
    y = torch.logspace(-37, 38, 200_001)
    found = compiled_values(
        [lambda x, y: x.exp(), lambda x, y: y.log(), lambda x, y: x.sin(), lambda x, y: x.cos()], x, y
    )
    epsilon = torch.finfo(torch.float32).eps
    assert (found[0] / x.double().exp() - 1).abs().max() < 2 * epsilon
    assert ((found[1] - y.double().log()).abs() <= 3 * epsilon * y.double().log().abs()).all()
    assert max((found[2] - x.double().sin()).abs().max(), (found[3] - x.double().cos()).abs().max()) < 2 * epsilon


def test_sines_of_any_size(real):
    x = everywhere(real)
    is_too_large = x.abs() > torch.finfo(torch.float32).max
    assert_agree(TRIGONOMETRIC, x[~is_too_large], roundings=ROUNDINGS, scale=1.0)
    assert_agree(named("sin", "tan"), x[x.abs() < 1], roundings=ROUNDINGS)
    assert compiled_values([torch.sin], x[is_too_large])[0].isnan().all()


def test_functions_of_two_numbers(real):
    assert_agree(EXACT_OF_TWO, *pairs(real))
    assert_agree(LIMITS, *pairs(real), minds_zeros=False)
    halved = {"hypot": lambda x, y: torch.hypot(x / 2, y / 2)}  # so that no rounding decides on an overflow
    assert_agree(named("atan2"), *pairs(real), roundings=ROUNDINGS)
    assert_agree(halved, *pairs(real), roundings=ROUNDINGS)
    # In float64, the exponential function multiplies the rounding of its argument, which is up to 745.
    assert_agree(POWERS, *pairs(real), roundings=ROUNDINGS if real == torch.float32 else 2 * 745)


def test_remainders_are_exact():
    x, y = pairs(torch.float32)
    is_known = ~((x / y).isinf() & x.isfinite() & (y != 0))  # torch's own are NaN where the quotient overflows
    assert_agree(REMAINDERS, x[is_known], y[is_known])
    assert torch.equal(compiled_values([torch.fmod], x, y)[0].nan_to_num(), x.double().fmod(y).float().nan_to_num())


def test_a_power_of_the_base_has_a_whole_logarithm():
    powers = torch.arange(11.0)
    found = compiled_values([lambda k: (2**k).log2(), lambda k: (10**k).log10()], powers)
    assert torch.equal(torch.stack(found), powers.expand(2, -1))


@pytest.mark.parametrize("whole", [torch.int32, torch.int64], ids=str)
def test_whole_numbers(whole):
    info = torch.iinfo(whole)
    values = torch.tensor([0, 1, -1, 2, -3, 7, 2**24 + 1, -(2**30) - 5, info.max, info.min + 1, info.min], dtype=whole)
    x, y = torch.cartesian_prod(values, values).T
    functions = {
        **named("add", "sub", "mul", "div", "eq", "ne", "lt", "le", "gt", "ge", "minimum", "maximum", "copysign"),
        **named("bitwise_and", "bitwise_or", "bitwise_xor"),
        **{name: lambda x, _, one=one: one(x) for name, one in named("neg", "abs", "sign", "floor", "round").items()},
        "shifts": lambda x, y: (x << 5) ^ (y >> 3) ^ ~x,
        "power": lambda x, _: x**3,
        "to reals": lambda x, y: x.double() - y.float(),
        "with a real": lambda x, _: x * 0.5,
        "other widths": lambda x, y: x.int() + y.long(),
        "conditions": lambda x, y: ((x > 0) + (y > 0)) * 3 + ((x > y) * (y != 1)) + ~(x < 2) * x,
        "sum": lambda x, y: torch.stack([x, y]).sum(0),
        "prod": lambda x, y: torch.stack([x, y]).prod(0),
        "by numbers": lambda x, _: x // 7 + x % -5 + torch.div(x, 3, rounding_mode="trunc"),
    }
    assert_agree(functions, x, y)
    can_divide = (y != 0) & ((x != info.min) | (y != -1))  # torch would stop the process at the second
    divisions = {**named("floor_divide", "remainder", "fmod"), "of a number": lambda _, y: 100 // y + 100 % y}
    assert_agree(divisions, x[can_divide], y[can_divide])
    assert compiled_values([operator.floordiv], values[-1:], values[2:3])[0] == info.min
    with pytest.raises(IndexError, match="divided a whole number by 0"):
        compiled_values([operator.floordiv], x, y)


def test_operations_along_an_axis(real):
    generator = torch.Generator().manual_seed(0)
    matrix = torch.randn(3, 3, generator=generator, dtype=real)
    weights = torch.randn(3, 11, generator=generator, dtype=real) / 3
    along = {
        **{name: lambda v, one=one: one(v, -1) for name, one in named("sum", "mean", "prod", "amin", "amax").items()},
        **{name: lambda v, one=one: one(v, -1) for name, one in named("argmin", "argmax").items()},
        "max": lambda v: v.max(dim=-1).values - v.min(1, keepdim=True)[0][:, 0],
        "all, any": lambda v: (v > 0).all(-1) ^ (v > 1).any(dim=1),
        "cumsum": lambda v: v.cumsum(-1)[:, 1],
        "norm": lambda v: v.norm(dim=-1) + v.norm(1, -1) + torch.norm(v, p=3, dim=1),
        "linalg": lambda v: torch.linalg.norm(v, axis=-1) + torch.linalg.vector_norm(v, math.inf, -1),
        "normalize": lambda v: functional.normalize(v)[:, 2],
        "cross": lambda v: torch.linalg.cross(v, v.flip(-1) + 1)[:, 0] + torch.cross(v, matrix[:1], dim=1)[:, 1],
        "matmul": lambda v: (v @ matrix)[:, 1] + (matrix @ v.T)[2] + v @ matrix[0] + v.mm(matrix)[:, 0],
        "layers": lambda v: (v @ weights)[:, 10] + (weights.T @ v.T)[3] + functional.linear(v, weights.T)[:, 8],
        "softmax": lambda v: functional.softmax(v, dim=-1)[:, 0],
        "layer_norm": lambda v: functional.layer_norm(v + torch.arange(3) * 9, [3], matrix[0], matrix[1])[:, 0],
        "dropout": lambda v: functional.dropout(v, training=False)[:, 0],
        "lerp": lambda v: torch.lerp(v[:, 0], v[:, 1], v[:, 2]) + v[:, 0].lerp(v[:, 1], 0.75),
        "two axes": lambda v: (v[:, None] * v[..., None]).sum((1, 2), keepdim=True).flatten(),
    }
    functions = {name: lambda *xyz, one=one: one(torch.stack(xyz, -1)) for name, one in along.items()}
    inputs = torch.randn(3, 500, generator=generator, dtype=real)
    inputs[0, :10] = inputs[1, :10]
    inputs[1, 10:20] = math.nan
    assert_agree(functions, *inputs, roundings=ROUNDINGS, scale=4.0)  # the size of the larger terms


def test_no_operation_is_left_untested():
    folder = __file__.removesuffix("test_operations.py")
    text = ""
    for name in ("test_operations.py", "test_users_code.py"):
        with open(folder + name, encoding="utf-8") as file:
            text += file.read().replace("linalg.", "linalg_")
    by_operators = {"bitwise_not", "bitwise_left_shift", "bitwise_right_shift"}
    known = {*COMPOSITES, *recording._PRIMITIVES} - by_operators
    assert [name for name in known if f'"{name}"' not in text and f"{name}(" not in text] == []


def drawn_expressions(seed, choices, inputs, is_fit=lambda _: True, count=150):
    """Steps (function, its arguments' numbers), each of which appends a value to the list of the inputs."""
    chance = random.Random(seed)
    values = list(inputs)
    steps = []
    while len(steps) < count:
        function, arity = chance.choice(choices)
        # Recent values are preferred, which makes the expressions deep.
        places = [chance.randrange(len(values)) if chance.random() < 0.6 else len(values) - 1 for _ in range(arity)]
        value = function(*(values[place] for place in places)).to(inputs[0].dtype)
        if is_fit(value) and value.isfinite().float().mean() > 0.5:
            values.append(value)
            steps.append((function, places))
    return steps, values


def evaluated(steps, inputs):
    values = list(inputs)
    for function, places in steps:
        values.append(function(*(values[place] for place in places)).to(inputs[0].dtype))
    return values


def compiled_expressions(steps, inputs, wanted):
    traced = []

    def value(place):
        def function(*given):
            traced[:] = traced or evaluated(steps, given)
            return traced[place]

        return function

    return compiled_values([value(place) for place in wanted], *inputs)


@pytest.mark.parametrize("seed", range(4))
def test_random_expressions_in_exact_arithmetic_agree_to_the_last_bit(seed):
    """Small whole numbers leave no excuse, however products are fused, moved out of the loop, or skipped."""
    generator = torch.Generator().manual_seed(seed)
    numbers = torch.tensor([*range(-6, 7)] * 4 + [math.nan, math.inf, -math.inf, -0.0])
    inputs = [
        *numbers[torch.randint(len(numbers), (3, 999), generator=generator)],
        torch.tensor(3.0),
        torch.tensor(-2.0),
    ]
    choices = [
        *[(function, 2) for function in (torch.add, torch.sub, torch.mul, torch.minimum, torch.lt, torch.remainder)],
        *[(function, 1) for function in (torch.neg, torch.abs, torch.sign, lambda x: x // 2, lambda x: 0 * x)],
        (lambda x, y, z: x * y + z, 3),
        (lambda x, y, z: z - x * y, 3),
        (lambda x, y, z: x * y - z * z, 3),
        (lambda x, y, z: torch.where(x > y, z, y), 3),
        *[(lambda x, y, z, k=k: torch.where(seldom(x == k), y * z - k, z), 3) for k in (0, 1, 5, 6)],
        (lambda x, y, z: torch.where(seldom(x == 6), y + z, x) - torch.where(seldom(x == 6), (y + z) * y, z), 3),
    ]
    # The products of these are exact in float32.
    steps, expected = drawn_expressions(seed, choices, inputs, lambda x: x.nan_to_num(0, 0, 0).abs().max() < 2**11)
    wanted = random.Random(seed).sample(range(len(inputs), len(expected)), 30)
    for place, found in zip(wanted, compiled_expressions(steps, inputs, wanted), strict=True):
        assert not disagreements(found, expected[place].expand_as(found), minds_zeros=False).any(), place


@pytest.mark.parametrize("seed", range(2))
def test_each_step_of_random_expressions_of_all_functions_agrees(seed, real):
    """Each value is compared with torch's for the same arguments, so no rounding is passed on and magnified."""
    of_one = {**EXACT, **ROUNDED, **ON_THE_SCALE_OF_ONE}
    of_two = {**EXACT_OF_TWO, **LIMITS, **named("atan2", "hypot")}
    choices = [(one, 1) for one in of_one.values()] + [(one, 2) for one in of_two.values()]
    x = everywhere(real, 100)
    x = x[(x.abs() < 88) | (x.abs() > 711) | x.isnan()]  # between these, torch's sinh and cosh overflow too early
    inputs = [x[torch.randperm(len(x), generator=torch.Generator().manual_seed(seed + k))] for k in range(3)]
    steps, values = drawn_expressions(seed, choices, inputs, count=60)
    found = compiled_expressions(steps, inputs, range(len(values)))
    for (function, places), value in zip(steps, found[len(inputs) :], strict=True):
        expected = function(*(found[place] for place in places)).to(real)
        assert not disagreements(value, expected, ROUNDINGS, scale=1.0).any(), function
