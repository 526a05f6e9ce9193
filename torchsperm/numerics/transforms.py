"""Living with autograd's modes and the transforms of `torch.func`."""

from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.autograd import forward_ad

from torchsperm.errors import InputError

T = TypeVar("T")


def has_tangent(tensor: Tensor) -> bool:
    """Whether a derivative is being carried forward through `tensor`."""
    return forward_ad.unpack_dual(tensor).tangent is not None


def is_transformed() -> bool:
    """Whether a transform of `torch.func` is running."""
    return bool(torch._C._are_functorch_transforms_active())


class _Untracked(torch.autograd.Function):
    """The body of a Function runs outside every transform, and gets plain tensors."""

    @staticmethod
    def forward(function: Callable[..., None], *tensors: Tensor) -> Tensor:
        function(*(tensor.detach() for tensor in tensors))
        return torch.zeros(())

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.mark_non_differentiable(output)

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> None:
        return None

    @staticmethod
    def vmap(info: Any, in_dims: Any, *arguments: Any) -> None:
        raise InputError("Each value needs a simulation of its own, so vmap cannot batch them. Use a loop.")


def untracked(function: Callable[..., T], *tensors: Tensor) -> T:
    """`function` of the plain values of `tensors`, for work that no derivative goes through."""
    results = []
    _Untracked.apply(lambda *plain: results.append(function(*plain)), *tensors)
    return results[0]
