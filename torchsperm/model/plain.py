"""NumPy's scalars as Python's, so that they pass the same checks and give the same numbers, fingerprints and files."""

import dataclasses
import functools
import sys
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

from torchsperm.errors import InputError

P = ParamSpec("P")
T = TypeVar("T")

_BY_KIND: dict[str, Callable[[Any], Any]] = {"b": bool, "i": int, "u": int, "f": float, "U": str}


def plain(value: Any) -> Any:
    """The value without NumPy scalars, 0-d arrays and arrays of text, also within lists, tuples and dicts."""
    kind = type(value)
    if kind in (list, tuple):
        return kind(map(plain, value))
    if kind is dict:
        return {plain(key): plain(item) for key, item in value.items()}
    # By the module's name, which needs no import, and leaves out masked values.
    if kind.__module__ == "numpy" and hasattr(value, "dtype") and value.dtype.kind in _BY_KIND:
        if value.ndim == 0:
            return _BY_KIND[value.dtype.kind](value)
        if value.dtype.kind == "U":
            return value.tolist()
    return value


def without_tensor(name: str, value: Any) -> Any:
    """A 0-d tensor as a Python number, and anything else as it is. A gradient is never dropped in silence."""
    torch = sys.modules.get("torch")  # without it there are no tensors
    if torch is None or not isinstance(value, torch.Tensor) or value.ndim:
        return value
    has_tangent = torch.autograd.forward_ad.unpack_dual(value).tangent is not None
    if has_tangent or (value.requires_grad and torch.is_grad_enabled()):
        raise InputError(
            f"{name} is a tensor that needs a gradient, but a scenario keeps only its value. Pass it as {name}=… to "
            "probabilities or differentiable_paths, or give its .detach() here."
        )
    return value.item()


def plain_arguments(function: Callable[P, T]) -> Callable[P, T]:
    """Decorate a function that checks, stores or computes with its arguments itself."""

    @functools.wraps(function)
    def with_plain_arguments(*arguments: P.args, **keywords: P.kwargs) -> T:
        return function(*plain(arguments), **plain(keywords))

    return with_plain_arguments


def make_fields_plain(instance: Any) -> None:
    """For the `__post_init__` of a frozen dataclass."""
    for field in dataclasses.fields(instance):
        object.__setattr__(instance, field.name, plain(getattr(instance, field.name)))
