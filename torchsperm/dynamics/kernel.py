"""The swimming step on packed tensors."""

from collections.abc import Hashable

import torch
from torch import Tensor

from torchsperm.compiler.choice import forget
from torchsperm.compiler.program import Unsupported
from torchsperm.compiler.stand_in import StandIn
from torchsperm.dynamics.events import advance, unstacked
from torchsperm.model.user_code.findings import forget_findings
from torchsperm.numerics.defaults import single_precision
from torchsperm.numerics.packing import has_user_code, unpack


def step(layout: Hashable, state: Tensor, rows: Tensor, tables: list[Tensor]) -> Tensor:
    """`advance` on packed tensors: the state's rows, the course's rows, and the course's tables."""
    course = unpack(layout, iter(rows.unbind()), iter(tables))
    if course.system.is_random and isinstance(state, StandIn):  # one draw would serve all cells and steps
        raise Unsupported("random numbers of its own")
    with single_precision():
        cells, progress = advance(course, *unstacked(state))
    return torch.stack([*cells, *progress]).to(state.dtype)  # a user's function may have computed in float64


def forget_user_code() -> None:
    """Trace users' functions and rules anew next time: the variables that they read may have changed."""
    forget(has_user_code)
    forget_findings()
