"""Tensors that hold nodes of a program instead of numbers, and write down each operation that is applied to them.

Torch hands every operation on such a tensor to `__torch_function__`. An operation that only rearranges entries is
applied to the numbers of the nodes, so shapes, views, broadcasting and changes in place behave as they do in torch.
"""

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchsperm.compiler.composites import COMPOSITES
from torchsperm.compiler.elementary import ELEMENTARY
from torchsperm.compiler.program import DTYPES, Program, Unsupported

_REARRANGING = {
    "T", "mT", "broadcast_to", "chunk", "clone", "contiguous", "cpu", "detach", "diagonal", "expand", "flatten", "flip",
    "movedim", "narrow", "permute", "positive", "repeat", "reshape", "roll", "select", "split", "squeeze", "t",
    "transpose", "unbind", "unflatten", "unsqueeze", "view",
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
    "special_erfc": "erfc", "special_expit": "sigmoid",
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
}  # fmt: skip


class StandIn(Tensor):
    """`nodes` has the number of a node of `program` for each entry."""

    program: Program
    nodes: Tensor
    kind: torch.dtype

    @staticmethod
    def of(program: Program, nodes: Tensor | Sequence[Any] | int, dtype: torch.dtype) -> "StandIn":
        if dtype not in DTYPES:
            raise Unsupported(f"numbers of type {dtype}")
        nodes = torch.as_tensor(nodes, dtype=torch.int64, device="cpu")
        # It has no memory. So code that gets past the tracer cannot compute with made-up numbers.
        made = torch.empty(nodes.shape, dtype=dtype, device="meta").as_subclass(StandIn)
        made.program = program
        made.nodes = nodes
        made.kind = dtype
        return made

    @property
    def dtype(self) -> torch.dtype:  # type: ignore[override]
        return self.kind

    def __repr__(self) -> str:  # type: ignore[override]
        return f"<a stand-in for a tensor of {self.kind}>"

    @classmethod
    def __torch_function__(cls, function: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        # Torch's Python functions pass on their defaults.
        given = {key: value for key, value in (kwargs or {}).items() if value is not None}
        name = function.__self__.__name__ if function.__name__ == "__get__" else function.__name__
        if name in _NEEDS_A_VALUE:
            raise Unsupported(_NEEDS_A_VALUE[name])
        if "input" in given:
            args = (given.pop("input"), *args)
        if "axis" in given:
            given["dim"] = given.pop("axis")
        changes_first = given.pop("inplace", False)
        if name.startswith("__"):
            name = name.strip("_")
            if name[0] in "ri" and name[1:] in _OPERATORS:
                changes_first = name[0] == "i"
                args = args if changes_first else args[::-1]
                name = name[1:]
        elif name.endswith("_"):
            changes_first = True
            name = name[:-1]
        program = next(_stand_ins([*args, *given.values()])).program
        try:
            result = _recorded(program, _SYNONYMS.get(name, name), function, list(args), given)
        except TypeError as error:  # an argument that the composite lacks
            raise Unsupported(f"{name} with these arguments") from error
        return _assigned(args[0], result) if changes_first else result


def _stand_ins(values: Iterable[Any]) -> Any:
    for value in values:
        if isinstance(value, StandIn):
            yield value
        elif isinstance(value, list | tuple):
            yield from _stand_ins(value)


def _recorded(program: Program, name: str, function: Any, args: list[Any], named: dict[str, Any]) -> Any:
    """The result of torch's operation of that name."""
    first = args[0]
    if name in COMPOSITES and (result := COMPOSITES[name](*args, **named)) is not NotImplemented:
        return result
    if name in _PRIMITIVES:
        return _primitive(program, name, args, named)
    if name == "where" and len(args) == 3:
        condition, this, other = (args[1], first, args[2]) if function is Tensor.where else args
        dtype = common_dtype(this, other)
        return _elementwise(program, "where", dtype, [condition, this, other], [torch.bool, dtype, dtype])
    if name == "seldom":
        return _elementwise(program, name, torch.bool, args, [torch.bool])
    if name == "vanishing":
        return StandIn.of(program, torch.full(first.shape, program.add(name, first.dtype)), first.dtype)
    if name in _OF_THE_SHAPE:
        return function(first.nodes, *args[1:], **named)
    if name == "is_floating_point":
        return first.dtype.is_floating_point
    if name in ("to", "type", "type_as", *_CASTS):
        return _converted(program, first, _CASTS.get(name) or _wanted_dtype([*args[1:], *named.values()]))
    if name == "view" and isinstance(args[1], torch.dtype) and args[1].itemsize == first.dtype.itemsize:
        return _elementwise(program, "reinterpret", args[1], [first], [first.dtype])
    if name in ("copy", "fill", "zero"):
        return args[1] if args[1:] else 0
    if name == "getitem":
        return _indexed(program, first, args[1])
    if name == "setitem":
        return _set_entries(program, *args)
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


def _dtype_of(value: Any) -> torch.dtype:
    """A Python float counts as float32, whatever the user's default type."""
    if isinstance(value, Tensor):
        return value.dtype
    number = value.item() if hasattr(value, "item") and not value.ndim else value  # NumPy's scalars
    if type(number) not in (bool, int, float):
        raise Unsupported(f"arithmetic with an object of type {type(value).__name__}")
    return {bool: torch.bool, int: torch.int64, float: torch.float32}[type(number)]


def common_dtype(*operands: Any) -> torch.dtype:
    """Torch's promotion: real over whole over boolean, then tensors with axes over those without, over numbers."""

    def rank(value: Any) -> tuple[bool, bool, int, int]:
        dtype = _dtype_of(value)
        if dtype.is_complex:
            raise Unsupported("complex numbers")
        standing = 1 + (value.ndim > 0) if isinstance(value, Tensor) else 0
        return dtype.is_floating_point, dtype != torch.bool, standing, dtype.itemsize

    return _dtype_of(max(operands, key=rank))


def nodes_of(program: Program, value: Any, dtype: torch.dtype) -> Tensor:
    """The nodes of a value in that type. Numbers and ordinary tensors become literals."""
    if isinstance(value, StandIn):
        if value.program is not program:
            raise Unsupported("a tensor that it kept from an earlier call")
        if value.dtype == dtype:
            return value.nodes
        nodes = [program.cast(node, dtype) for node in value.nodes.flatten().tolist()]
    elif isinstance(value, Tensor):
        if value.is_meta:
            raise Unsupported("code that torch cannot watch, such as TorchScript")
        nodes = [program.literal(number, dtype) for number in value.flatten().tolist()]
    else:
        return torch.tensor(program.literal(value, dtype))
    return torch.tensor(nodes, dtype=torch.int64).reshape(value.shape)


def _elementwise(
    program: Program, operation: str, dtype: torch.dtype, operands: Sequence[Any], types: Sequence[torch.dtype]
) -> StandIn:
    """The operation on each entry of the operands, which are first converted to their `types`."""
    spread = torch.broadcast_tensors(*(nodes_of(program, *pair) for pair in zip(operands, types, strict=True)))
    entries = zip(*(each.flatten().tolist() for each in spread), strict=True)
    nodes = [program.add(operation, dtype, *arguments) for arguments in entries]
    return StandIn.of(program, torch.tensor(nodes, dtype=torch.int64).reshape(spread[0].shape), dtype)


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
    result = _elementwise(program, name, torch.bool if name in _COMPARISONS else dtype, args, [dtype] * len(args))
    return result.trunc() if rounding else result


def _whole_division(program: Program, name: str, dividend: Any, divisor: Any) -> Tensor:
    """The truncated quotient or its remainder. A processor would stop at a divisor of 0, and might at one of −1."""
    dtype = common_dtype(dividend, divisor)
    divisor = StandIn.of(program, nodes_of(program, divisor, dtype), dtype)
    _note_fault(divisor == 0)
    is_unsafe = (divisor == 0) | (divisor == -1)
    safe = _elementwise(program, "div", dtype, [dividend, torch.where(is_unsafe, 1, divisor)], [dtype, dtype])
    quotient = torch.where(is_unsafe, -safe, safe)
    return quotient if name == "div" else dividend - quotient * divisor


def _note_fault(condition: Tensor) -> None:
    assert isinstance(condition, StandIn)
    condition.program.faults += condition.nodes.flatten().tolist()


def _wanted_dtype(arguments: Sequence[Any]) -> torch.dtype | None:
    """The type among the arguments of `to`, if they name one."""
    types = [one.dtype if isinstance(one, Tensor) else one for one in arguments]
    return next((one for one in types if isinstance(one, torch.dtype)), None)


def _converted(program: Program, value: Tensor, dtype: torch.dtype | None) -> Tensor:
    if dtype is None or not isinstance(value, StandIn):
        return value.to(dtype or value.dtype)
    if dtype not in DTYPES:
        raise Unsupported(f"numbers of type {dtype}")
    return StandIn.of(program, nodes_of(program, value, dtype), dtype)


def _filled(program: Program, name: str, args: list[Any], named: dict[str, Any]) -> Tensor:
    """A new tensor like the first argument. It is a stand-in too, so that it can be written to."""
    plain = torch.zeros(args[0].shape, dtype=args[0].dtype)
    name = name.replace("empty", "zeros")
    make: Callable[..., Tensor] = getattr(Tensor if name.startswith("new_") else torch, name)
    made = make(plain, *args[1:], **named)
    return StandIn.of(program, nodes_of(program, made, made.dtype), made.dtype)


def _assigned(target: Tensor, value: Any) -> Tensor:
    """Change `target` in place, and with it all its views."""
    if not isinstance(target, StandIn):
        raise Unsupported("writing into a tensor that is not made from its arguments (use zeros_like)")
    target.nodes.copy_(nodes_of(target.program, value, target.dtype).clone())
    return target


def _set_entries(program: Program, target: Tensor, index: Any, value: Any) -> None:
    if isinstance(index, StandIn) and index.dtype == torch.bool and index.shape == target.shape:
        _assigned(target, torch.where(index, value, target))
    elif isinstance(target, StandIn) and not any(True for _ in _stand_ins([index])):
        target.nodes[index] = nodes_of(program, value, target.dtype).clone()
    else:
        raise Unsupported("assignment to chosen entries")


def _indexed(program: Program, table: Tensor, index: Any) -> Tensor:
    parts = list(index) if isinstance(index, tuple) else [index]
    varying = list(_stand_ins(parts))
    if isinstance(table, StandIn) and not varying:
        return StandIn.of(program, table.nodes[index], table.dtype)
    if any(part.dtype == torch.bool for part in varying):
        raise Unsupported("indexing with a mask (use torch.where)")
    if isinstance(table, StandIn) or not all(isinstance(part, StandIn | int | slice | type(...)) for part in parts):
        raise Unsupported("this kind of indexing")

    # Fixed indices give a view. The axes that remain to be looked up are then moved to its front.
    view = table[tuple(slice(None) if isinstance(part, StandIn) else part for part in parts)]
    kept = [part for part in parts if not isinstance(part, int)]
    gap = next((axis for axis, part in enumerate(kept) if part is ...), len(kept))
    axes = [axis - len(kept) * (axis > gap) for axis, part in enumerate(kept) if isinstance(part, StandIn)]
    axes = [axis % view.ndim for axis in axes]
    found = _looked_up(program, view.movedim(axes, list(range(len(axes)))), varying)
    if axes[-1] - axes[0] >= len(axes):  # torch leaves the new axes in front if the indices are not neighbours
        return found
    new_axes = list(range(found.ndim - (view.ndim - len(axes))))
    return found.movedim(new_axes, [axes[0] + axis for axis in new_axes])


def _looked_up(program: Program, table: Tensor, indices: Sequence[Tensor]) -> Tensor:
    """`table[*indices]`. Our own tables are trusted to be read within their bounds, and a user's are checked."""
    memory = [argument.untyped_storage().data_ptr() for argument in program.arguments]
    if table.untyped_storage().data_ptr() in memory:
        number = memory.index(table.untyped_storage().data_ptr())
    else:
        table, number = _constant(program, table)
        indices = [_within(index, size) for index, size in zip(indices, table.shape, strict=False)]
    first = functools.reduce(torch.add, [index * step for index, step in zip(indices, table.stride(), strict=False)])
    assert isinstance(first, StandIn)
    row_shape = table.shape[len(indices) :]
    width = math.prod(row_shape)
    entries = []
    for start in first.nodes.flatten().tolist():
        row = program.add("table_row", table.dtype, start, detail=(number, width))
        entries += [program.add("entry", table.dtype, row, detail=(entry,)) for entry in range(width)]
    return StandIn.of(program, torch.tensor(entries).reshape([*first.shape, *row_shape]), table.dtype)


def _constant(program: Program, table: Tensor) -> tuple[Tensor, int]:
    """The program's own copy of a user's table, and its number."""
    if table.dtype not in DTYPES:
        raise Unsupported(f"a table of type {table.dtype}")
    copy = table.detach().cpu().clone(memory_format=torch.contiguous_format)
    contents = [(each.dtype, each.numpy().tobytes()) for each in (*program.constants, copy)]
    position = contents.index(contents[-1])
    if position == len(program.constants):
        program.constants.append(copy)
    return copy, len(program.arguments) + position


def _within(index: Tensor, size: int) -> Tensor:
    """An index that is safe to read. As in Python, a negative one counts from the end."""
    index = torch.where(index < 0, index.long() + size, index)
    is_outside = (index < 0) | (index >= size)
    _note_fault(is_outside)
    return torch.where(is_outside, 0, index)
