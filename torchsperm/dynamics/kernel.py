"""The swimming step on packed tensors."""

from collections.abc import Hashable

import torch
from torch import Tensor

from torchsperm.compiler.choice import forget
from torchsperm.dynamics.events import advance, unstacked
from torchsperm.numerics.defaults import single_precision
from torchsperm.numerics.packing import has_user_code, unpack


def step(layout: Hashable, state: Tensor, rows: Tensor, tables: list[Tensor]) -> Tensor:
    """`advance` on packed tensors: the state's rows, the course's rows, and the course's tables."""
    with single_precision():
        cells, progress = advance(unpack(layout, iter(rows.unbind()), iter(tables)), *unstacked(state))
    return torch.stack([*cells, *progress]).to(state.dtype)  # a user's function may have computed in float64


def forget_user_code() -> None:
    """Trace users' functions and rules anew next time: the variables that they read may have changed."""
    forget(has_user_code)
