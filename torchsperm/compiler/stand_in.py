"""Tensors that hold nodes of a program instead of numbers.

Torch hands every operation on such a tensor to `__torch_function__`, which has `recording.py` write it down.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from torchsperm.compiler.program import DTYPES, Program, Unsupported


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
        from torchsperm.compiler.recording import recorded  # it needs this class

        return recorded(function, args, kwargs or {})


def stand_ins(values: Iterable[Any]) -> Iterator[StandIn]:
    """The stand-ins among the values, also those within lists and tuples."""
    for value in values:
        if isinstance(value, StandIn):
            yield value
        elif isinstance(value, list | tuple):
            yield from stand_ins(value)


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
            raise Unsupported("torch.tensor of its arguments, or TorchScript")
        nodes = [program.literal(number, dtype) for number in value.flatten().tolist()]
    else:
        return torch.tensor(program.literal(value, dtype))
    return torch.tensor(nodes, dtype=torch.int64).reshape(value.shape)


def elementwise(
    program: Program, operation: str, dtype: torch.dtype, operands: Sequence[Any], types: Sequence[torch.dtype]
) -> StandIn:
    """The operation on each entry of the operands, which are first converted to their `types`."""
    spread = torch.broadcast_tensors(*(nodes_of(program, *pair) for pair in zip(operands, types, strict=True)))
    entries = zip(*(each.flatten().tolist() for each in spread), strict=True)
    nodes = [program.add(operation, dtype, *arguments) for arguments in entries]
    return StandIn.of(program, torch.tensor(nodes, dtype=torch.int64).reshape(spread[0].shape), dtype)


def assigned(target: Tensor, value: Any) -> Tensor:
    """Change `target` in place, and with it all its views."""
    if not isinstance(target, StandIn):
        raise Unsupported("writing into a tensor that is not made from its arguments (use zeros_like)")
    target.nodes.copy_(nodes_of(target.program, value, target.dtype).clone())
    return target


def note_fault(condition: Tensor) -> None:
    """Where the condition holds, torch would raise an error."""
    assert isinstance(condition, StandIn)
    condition.program.faults += condition.nodes.flatten().tolist()
