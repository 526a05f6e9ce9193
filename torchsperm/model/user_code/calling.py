"""The one place where users' flows, fields and steering rules are called.

Their code gets fresh one-dimensional tensors of one type, with an entry for each cell. So it may change them in place,
and it meets the same shapes in the simulator, under autograd and among the tracers.
"""

import contextlib
import dataclasses
import enum
import numbers
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from torchsperm.errors import InputError
from torchsperm.model.steering.rule import State, Steering, Swimmer
from torchsperm.model.user_code.draws import DRAWING

if TYPE_CHECKING:
    from torch import Tensor

# As in "mat1 and mat2 must have the same dtype", or "expected scalar type Float but found Double".
_WRONG_PRECISION = re.compile(r"dtype|[Dd]ouble")
CELL_NUMBERS = len(dataclasses.fields(Swimmer))


class Habits(enum.Flag):
    """What a user's code has been seen to do that calls for care."""

    NONE = 0
    WORKS_IN_PLACE = enum.auto()
    LEAVES_TORCH = enum.auto()  # for NumPy or lists, where autograd cannot follow
    DRAWS = enum.auto()  # its own random numbers
    HIDES_GENERATOR = enum.auto()  # so its draws cannot be repeated


def flow_values(function: Callable[..., Any], arguments: Sequence["Tensor"], habits: Habits) -> list["Tensor"]:
    """The three components of a user's flow at x, y, z, t and the shear rate."""

    def components(*copies: "Tensor") -> Sequence[Any]:
        returned = function(*copies)
        is_one_tensor = getattr(returned, "ndim", 2) < 2
        found = list(returned) if isinstance(returned, Iterable) and not is_one_tensor else [returned]
        if len(found) != 3:
            what = f"a tensor of shape {list(returned.shape)}" if hasattr(returned, "shape") else len(found)
            raise InputError(f"Your flow must return three components, (u_x, u_y, u_z), not {what}.")
        return found

    return _call_on_copies("Your flow", components, arguments, habits)


def field_values(function: Callable[..., Any], arguments: Sequence["Tensor"], habits: Habits) -> list["Tensor"]:
    """The concentration of a user's field at x, y, z and t, as a list of one."""
    return _call_on_copies("Your field", lambda *copies: [function(*copies)], arguments, habits)


@dataclass(frozen=True)
class OwnRule:
    """A user's steering rule whose parameters are tensors, with the same three methods."""

    rule: Steering
    habits: Habits = Habits.NONE

    def at_rest(self, stimulus: "Tensor", cell: Swimmer) -> State:
        return self._call("at_rest", None, [stimulus], cell, lambda rule, own, cell: rule.at_rest(own[0], cell))

    def rates(self, state: State, stimulus: "Tensor", cell: Swimmer) -> State:
        given = [stimulus, *state]
        return self._call("rates", len(state), given, cell, lambda rule, own, cell: rule.rates(own[1:], own[0], cell))

    def motor(self, state: State, cell: Swimmer) -> State:
        return self._call("motor", 3, state, cell, lambda rule, own, cell: rule.motor(own, cell))

    def _call(
        self,
        method: str,
        count: int | None,
        given: Sequence["Tensor"],
        cell: Swimmer,
        call: Callable[[Steering, State, Swimmer], Any],
    ) -> State:
        """The `count` values of a method, which gets copies of `given`, of the cell and of the rule's parameters."""
        kind = type(self.rule)
        name = f"{kind.__name__}.{method}"
        parameters = {field.name: getattr(self.rule, field.name) for field in dataclasses.fields(kind)}
        of_the_cell = slice(len(given), len(given) + CELL_NUMBERS)

        def values(*copies: "Tensor") -> Sequence[Any]:
            rule = kind(**dict(zip(parameters, copies[of_the_cell.stop :], strict=True)))
            returned = call(rule, copies[: of_the_cell.start], Swimmer(*copies[of_the_cell]))
            if not isinstance(returned, tuple | list):
                raise InputError(f"{name} must return a tuple of tensors. Write `(x,)` for one.")
            if count not in (None, len(returned)):
                raise InputError(f"{name} must return {count} tensors, not {len(returned)}.")
            return returned

        return tuple(_call_on_copies(name, values, [*given, *vars(cell).values(), *parameters.values()], self.habits))


def _call_on_copies(
    name: str, code: Callable[..., Sequence[Any]], arguments: Sequence["Tensor"], habits: Habits
) -> list["Tensor"]:
    """The values of `code`, in the arguments' common shape and in the type of the first."""
    import torch

    if any(argument.shape != arguments[0].shape for argument in arguments):
        arguments = torch.broadcast_tensors(*arguments)
    shape = arguments[0].shape
    dtype = arguments[0].dtype
    if len(shape) != 1:
        arguments = [argument.reshape(-1) for argument in arguments]

    with contextlib.ExitStack() as precautions:
        if Habits.DRAWS in habits:
            precautions.enter_context(DRAWING)
        if Habits.WORKS_IN_PLACE in habits and torch.is_grad_enabled():
            # Autograd must keep copies of what the code overwrites. `torch.func` refuses such hooks.
            with contextlib.suppress(RuntimeError):
                precautions.enter_context(torch.autograd.graph.saved_tensors_hooks(_snapshot, lambda kept: kept))
        try:
            returned = code(*(_as_type(argument, dtype).clone() for argument in arguments))
        except RuntimeError as error:
            if not _WRONG_PRECISION.search(str(error)):
                raise
            # The weights of a network take only their own precision.
            other = torch.float32 if dtype == torch.float64 else torch.float64
            returned = code(*(_as_type(argument, other).clone() for argument in arguments))

    zero = torch.zeros_like(arguments[0])
    values = [_for_each_cell(name, value, zero) for value in returned]
    return values if len(shape) == 1 else [value.reshape(shape) for value in values]


def _for_each_cell(name: str, value: Any, zero: "Tensor") -> "Tensor":
    """A returned tensor, array or number as a new tensor like `zero`."""
    import torch

    if isinstance(value, numbers.Real):
        return zero + float(value)
    if not hasattr(value, "shape"):
        raise InputError(f"{name} must give a tensor or a number for each value, not a {type(value).__name__}.")
    if tuple(value.shape) not in ((), (1,), tuple(zero.shape)):
        raise InputError(
            f"{name} must give one value for each cell, in the shape of its arguments. For {len(zero)} cells it gave "
            f"the shape {list(value.shape)}. If that has an axis too many, use `.squeeze(-1)`."
        )
    tensor = value if isinstance(value, torch.Tensor) else torch.as_tensor(value, device=zero.device)
    if tensor.dtype.is_complex:
        raise InputError(f"{name} gives complex numbers. Return their `.real` part.")
    return _as_type(tensor + zero, zero.dtype)


def _as_type(tensor: "Tensor", dtype: Any) -> "Tensor":
    return tensor if tensor.dtype == dtype else tensor.to(dtype)


def _snapshot(tensor: "Tensor") -> "Tensor":
    return tensor.detach().clone()
