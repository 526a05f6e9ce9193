"""What our own equations can tell the compiler. Run eagerly, a hint does nothing."""

import torch
from torch import Tensor
from torch.overrides import handle_torch_function, has_torch_function


def seldom(condition: Tensor) -> Tensor:
    """Mark a condition that is rarely true. In `torch.where`, its first branch is then computed only when needed."""
    if has_torch_function((condition,)):
        return handle_torch_function(seldom, (condition,), condition)
    return condition


def vanishing(like: Tensor) -> Tensor:
    """Zeros that drop out of sums and products, so that the special case of a general formula costs nothing extra.

    An ordinary zero cannot be dropped, since 0·∞ is NaN. Use this only where such a NaN would show elsewhere too.
    """
    if has_torch_function((like,)):
        return handle_torch_function(vanishing, (like,), like)
    return torch.zeros_like(like)
