"""A sampled value and its sampled derivatives, as a node of the autograd graph."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchsperm.errors import InputError


class FirstDerivative(torch.autograd.Function):
    """A sampled derivative with respect to `at`. Differentiating it is refused, where a constant would give 0."""

    generate_vmap_rule = True

    @staticmethod
    def forward(at: Tensor, value: float) -> Tensor:
        return torch.full_like(at, value)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, *_: Tensor) -> None:
        raise InputError(
            "Only first derivatives of the encounter probability are sampled, so it has no Hessian. "
            "Take differences of gradients, or use a first-order optimizer."
        )

    jvp = backward


class Sampled(torch.autograd.Function):
    """A sampled `value` with its `slopes` with respect to the scalar tensors that follow."""

    generate_vmap_rule = True

    @staticmethod
    def forward(value: float, slopes: Callable[[int], float], *at: Tensor) -> Tensor:
        return torch.full((), value, dtype=torch.float64, device="cpu")

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        _, ctx.slopes, *at = inputs
        ctx.save_for_backward(*at)
        ctx.save_for_forward(*at)

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        return None, None, *(upstream * slope for slope in Sampled._slopes(ctx))

    @staticmethod
    def jvp(ctx: Any, _: None, __: None, *tangents: Tensor) -> Tensor:
        return torch.stack(
            [tangent * slope for tangent, slope in zip(tangents, Sampled._slopes(ctx), strict=True)]
        ).sum(0)

    @staticmethod
    def _slopes(ctx: Any) -> list[Tensor]:
        every = torch.stack(ctx.saved_tensors).sum()  # each slope depends on every parameter
        return [FirstDerivative.apply(every, ctx.slopes(index)) for index in range(len(ctx.saved_tensors))]
