"""Write down one of torch's operations on stand-ins as nodes of their program.

An operation that only rearranges entries is applied to the numbers of the nodes, so shapes, views, broadcasting and
changes in place behave as they do in torch. A primitive gets a node for each entry, and a composite is run instead.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchsperm.compiler.composites import COMPOSITES
from torchsperm.compiler.elementary import ELEMENTARY
from torchsperm.compiler.indexing import indexed, set_entries
from torchsperm.compiler.layers import is_layer, layer_product
from torchsperm.compiler.program import DTYPES, Program, Unsupported
from torchsperm.compiler.stand_in import StandIn, assigned, common_dtype, elementwise, nodes_of, note_fault, stand_ins

_REARRANGING = {
    "T", "mT", "broadcast_to", "chunk", "clone", "contiguous", "cpu", "detach", "diagonal", "expand", "flatten", "flip",
    "moveaxis", "movedim", "narrow", "permute", "positive", "ravel", "repeat", "reshape", "roll", "select", "split",
    "squeeze", "swapaxes", "t", "tile", "transpose", "unbind", "unflatten", "unsqueeze", "view",
}  # fmt: skip
_JOINING = {"cat", "column_stack", "hstack", "stack", "vstack"}
_OF_THE_SHAPE = {"shape", "size", "ndim", "dim", "numel", "len", "device", "is_cpu", "is_cuda", "requires_grad"}
_CASTS = {"float": torch.float32, "double": torch.float64, "int": torch.int32, "long": torch.int64, "bool": torch.bool}
_FILLS = {"zeros_like": 0, "ones_like": 1, "empty_like": 0, "new_zeros": 0, "new_ones": 1, "new_empty": 0}
_SYNONYMS = {
    "truediv": "div", "true_divide": "div", "divide": "div", "floordiv": "floor_divide", "mod": "remainder",
    "multiply": "mul", "subtract": "sub", "negative": "neg", "absolute": "abs", "clip": "clamp", "sgn": "sign",
    "and": "bitwise_and", "or": "bitwise_or", "xor": "bitwise_xor", "invert": "bitwise_not", "concat": "cat",
    "lshift": "bitwise_left_shift", "rshift": "bitwise_right_shift", "concatenate": "cat", "arctan": "atan",
    "arctan2": "atan2", "arcsin": "asin", "arccos": "acos", "arcsinh": "asinh", "special_erf": "erf",
    "special_erfc": "erfc", "special_expit": "sigmoid", "arctanh": "atanh", "arccosh": "acosh", "less": "lt",
    "greater": "gt", "less_equal": "le", "greater_equal": "ge", "not_equal": "ne", "fix": "trunc",
}  # fmt: skip
# Python's operators also come reflected, as __rsub__, and in place, as __isub__.
_OPERATORS = {
    "add", "sub", "mul", "div", "truediv", "floordiv", "mod", "pow", "matmul", "and", "or", "xor", "lshift", "rshift",
}  # fmt: skip
_COMPARISONS = {"eq", "ne", "lt", "le", "gt", "ge"}
_ARITHMETIC = {"add", "sub", "mul", "neg", "abs"}
_ROUNDING = {"floor", "ceil", "trunc", "round"}
_OF_REALS = {"div", "sqrt", "copysign", *ELEMENTARY}
_LOGIC = {"bitwise_and", "bitwise_or", "bitwise_xor", "bitwise_not"}
_SHIFTS = {"bitwise_left_shift", "bitwise_right_shift"}
_PRIMITIVES = _COMPARISONS | _ARITHMETIC | _ROUNDING | _OF_REALS | _LOGIC | _SHIFTS
_NEEDS_A_VALUE = {
    "__bool__": "Python's `if`", "__float__": "a Python number", "__int__": "a Python number", "item": "item",
    "__index__": "a Python index", "__array__": "NumPy", "numpy": "NumPy",
    "tolist": "tolist", "requires_grad_": "autograd",
}  # fmt: skip


def recorded(function: Any, args: Sequence[Any], keywords: dict[str, Any]) -> Any:
    """The result of a call of one of torch's functions, methods or operators."""
    name = function.__self__.__name__ if function.__name__ in ("__get__", "__set__") else function.__name__
    if function.__name__ == "__set__":
        raise Unsupported(f"setting {name}")
    if name in _NEEDS_A_VALUE:
        raise Unsupported(_NEEDS_A_VALUE[name])

    # Torch's Python functions pass on their defaults.
    named = {key: value for key, value in keywords.items() if value is not None}
    if "out" in named:
        raise Unsupported(f"{name} with out")
    if "input" in named and not args:
        args = [named.pop("input")]
    if "axis" in named:
        named["dim"] = named.pop("axis")

    changes_first = named.pop("inplace", False)
    if name.startswith("__"):
        name = name.strip("_")
        if name[0] in "ri" and name[1:] in _OPERATORS:
            changes_first = name[0] == "i"
            args = args if changes_first else args[::-1]
            name = name[1:]
    elif name.endswith("_"):
        changes_first = True
        name = name[:-1]

    program = next(stand_ins([*args, *named.values()])).program
    try:
        result = _result(program, _SYNONYMS.get(name, name), function, list(args), named)
    except TypeError as error:  # an argument that the composite lacks
        raise Unsupported(f"{name} with these arguments") from error
    return assigned(args[0], result) if changes_first else result


def _result(program: Program, name: str, function: Any, args: list[Any], named: dict[str, Any]) -> Any:
    """The result of torch's operation of that name."""
    if not args:
        raise Unsupported(f"{name} with these arguments")
    first = args[0]
    if name in ("matmul", "mm") and is_layer(*args):
        return layer_product(*args)
    if name in COMPOSITES and (result := COMPOSITES[name](*args, **named)) is not NotImplemented:
        return result
    if name in _PRIMITIVES:
        return _primitive(program, name, args, named)
    if name == "where" and len(args) + len(named) == 3:
        args += [named[key] for key in ("condition", "input", "other") if key in named]
        condition, this, other = (args[1], first, args[2]) if function is Tensor.where else args
        dtype = common_dtype(this, other)
        return elementwise(program, "where", dtype, [condition, this, other], [torch.bool, dtype, dtype])
    if name == "seldom":
        return elementwise(program, name, torch.bool, args, [torch.bool])
    if name == "vanishing":
        return StandIn.of(program, torch.full(first.shape, program.add(name, first.dtype)), first.dtype)
    if name in _OF_THE_SHAPE:
        return function(first.nodes, *args[1:], **named)
    if name == "is_floating_point":
        return first.dtype.is_floating_point
    if name in ("to", "type", "type_as", *_CASTS):
        return _converted(program, name, args, named)
    if name == "view" and (wanted := _wanted_dtype([*args[1:], *named.values()])):
        if wanted.itemsize != first.dtype.itemsize:
            raise Unsupported("a view as a type of another size")
        return elementwise(program, "reinterpret", wanted, [first], [first.dtype])
    if name in ("copy", "fill") and function.__name__.endswith("_"):
        return [*args, *named.values()][1]
    if name == "zero":
        return 0
    if name == "getitem":
        return indexed(program, first, args[1])
    if name == "setitem":
        return set_entries(program, *args)
    if name.startswith("new_") or name in ("full_like", *_FILLS):
        return _filled(program, name, args, named)
    return _rearranged(program, name, function, args, named)


def _rearranged(program: Program, name: str, function: Any, args: list[Any], named: dict[str, Any]) -> Any:
    if name in _JOINING:
        dtype = functools.reduce(torch.promote_types, [part.dtype for part in args[0]])
        joined = function([nodes_of(program, part, dtype) for part in args[0]], *args[1:], **named)
        return StandIn.of(program, joined, dtype)
    if name == "broadcast_tensors":
        shape = torch.broadcast_tensors(*(nodes_of(program, part, part.dtype) for part in args))[0].shape
        return [part.expand(shape) for part in args]
    if name in ("expand_as", "view_as", "reshape_as"):
        return getattr(args[0], name.removesuffix("_as"))(args[1].shape)
    if name not in _REARRANGING or function.__name__ == f"{name}_":
        raise Unsupported(name)
    moved = function(args[0].nodes, *args[1:], **named)
    if isinstance(moved, Tensor):
        return StandIn.of(program, moved, args[0].dtype)
    return tuple(StandIn.of(program, part, args[0].dtype) for part in moved)


def _primitive(program: Program, name: str, args: list[Any], named: dict[str, Any]) -> Tensor:
    """An operation that has a node of its own."""
    args += [named.pop(key) for key in ("other", "exponent") if key in named]
    if "alpha" in named:
        args[1] = args[1] * named.pop("alpha")
    rounding = named.pop("rounding_mode", None)
    if named:
        raise Unsupported(f"{name} with {', '.join(named)}")
    if rounding == "floor":
        return COMPOSITES["floor_divide"](*args)
    dtype = common_dtype(*args)
    if not dtype.is_floating_point:
        if rounding or name == "fmod":
            return _whole_division(program, name, *args)
        if name in _ROUNDING:
            return args[0].clone()
        if name == "pow":
            raise Unsupported("a power of whole numbers")
        if name in _OF_REALS:
            dtype = torch.float32
    if dtype == torch.bool and name in ("add", "mul"):
        name = "bitwise_or" if name == "add" else "bitwise_and"
    elif dtype == torch.bool and name not in _LOGIC:
        dtype = torch.int32
    if name in _SHIFTS and not (isinstance(args[1], int) and 0 <= args[1] < 8 * dtype.itemsize):
        raise Unsupported("a shift by a number of bits that varies or is too large")
    result = elementwise(program, name, torch.bool if name in _COMPARISONS else dtype, args, [dtype] * len(args))
    return result.trunc() if rounding else result


def _whole_division(program: Program, name: str, dividend: Any, divisor: Any) -> Tensor:
    """The truncated quotient or its remainder. A processor would stop at a divisor of 0, and might at one of −1."""
    dtype = common_dtype(dividend, divisor)
    may_be_zero = not isinstance(divisor, int) or divisor == 0
    divisor = StandIn.of(program, nodes_of(program, divisor, dtype), dtype)
    if may_be_zero:
        note_fault(divisor == 0)
    is_unsafe = (divisor == 0) | (divisor == -1)
    safe = elementwise(program, "div", dtype, [dividend, torch.where(is_unsafe, 1, divisor)], [dtype, dtype])
    quotient = torch.where(is_unsafe, -safe, safe)
    return quotient if name == "div" else dividend - quotient * divisor


def _wanted_dtype(arguments: Sequence[Any]) -> torch.dtype | None:
    """The type among the arguments of `to`, if they name one."""
    types = [one.dtype if isinstance(one, Tensor) else one for one in arguments]
    return next((one for one in types if isinstance(one, torch.dtype)), None)


def _converted(program: Program, name: str, args: list[Any], named: dict[str, Any]) -> Tensor:
    """The first argument in another type. As in torch, it shares its entries with the result if the type is its own."""
    value = args[0]
    dtype = _CASTS.get(name) or _wanted_dtype([*args[1:], *named.values()])
    if dtype is None and name == "type":
        raise Unsupported("type without a dtype")
    dtype = dtype or value.dtype
    if not isinstance(value, StandIn):
        return value.to(dtype, copy=named.get("copy", False))
    if dtype not in DTYPES:
        raise Unsupported(f"numbers of type {dtype}")
    nodes = nodes_of(program, value, dtype)
    return StandIn.of(program, nodes.clone() if named.get("copy") else nodes, dtype)


def _filled(program: Program, name: str, args: list[Any], named: dict[str, Any]) -> Tensor:
    """A new tensor like the first argument. It is a stand-in too, so that it can be written to."""
    plain = torch.zeros(args[0].shape, dtype=args[0].dtype)
    name = name.replace("empty", "zeros")
    make: Callable[..., Tensor] = getattr(Tensor if name.startswith("new_") else torch, name)
    made = make(plain, *args[1:], **named)
    return StandIn.of(program, nodes_of(program, made, made.dtype), made.dtype)
