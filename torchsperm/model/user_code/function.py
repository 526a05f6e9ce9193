"""A user's flow or field as a scenario holds it."""

from collections.abc import Callable, Hashable
from types import FunctionType, MethodType
from typing import Any


class UserFunction:
    """Any callable, as an opaque object that equals only itself.

    A callable's own `==` and hash may fail, or may call two different flows equal. And if it is a dataclass, its
    tensors must not be taken for numbers of the cells. Its attributes can still be read and set through this object.
    """

    __wrapped__: Callable[..., Any]

    def __init__(self, function: Callable[..., Any]) -> None:
        object.__setattr__(self, "__wrapped__", function)

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self.__wrapped__(*arguments, **keywords)

    def __getattr__(self, name: str) -> Any:
        # Copying and pickling must find the special methods of the wrapper, not those of what it wraps.
        if name.startswith("__") and name not in ("__name__", "__qualname__"):
            raise AttributeError(name)
        return getattr(self.__wrapped__, name)

    def __setattr__(self, name: str, value: Any) -> None:
        setattr(self.__wrapped__, name, value)  # kept here instead, it would be read back and never used

    def __eq__(self, other: object) -> bool:
        return callable(other) and _identity(self) == _identity(other)

    def __hash__(self) -> int:
        return hash(_identity(self))

    def __repr__(self) -> str:
        return repr(self.__wrapped__)


def unwrapped(function: Any) -> Any:
    """The callable as the user gave it."""
    return function.__wrapped__ if isinstance(function, UserFunction) else function


def _identity(function: Any) -> Hashable:
    function = unwrapped(function)
    # Python makes a bound method anew at each look-up, but compares it by the identity of its object.
    return function if isinstance(function, FunctionType | MethodType) else id(function)
