"""The random generators that a user's code can reach, and how to make it draw the same numbers again."""

import functools
import pickle
import random
import threading
from collections.abc import Callable, Iterable, Sequence
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any, TypeVar

import numpy as np

from torchsperm.model.user_code.function import unwrapped

T = TypeVar("T")

# Code that draws holds this lock, so that no other thread of ours draws from a generator that is being rewound.
DRAWING = threading.RLock()

# A generator is seldom more than a few references away. These limits keep the search within a millisecond or so.
_DEEPEST_SEARCH = 6
_MOST_OBJECTS = 500
_LIBRARIES = {"torch", "numpy", "scipy", "torchsperm", "builtins", "typing", "functools"}


class Generators:
    """The global generators of torch, NumPy and Python, and those that `code` holds or names."""

    def __init__(self, code: object) -> None:
        import torch

        self._getters: list[Callable[[], Any]] = [torch.get_rng_state, np.random.get_state, random.getstate]
        self._setters: list[Callable[[Any], Any]] = [torch.set_rng_state, np.random.set_state, random.setstate]
        for found in _reachable(unwrapped(code)):
            if isinstance(found, torch.Generator | np.random.RandomState):
                self._getters.append(found.get_state)
                self._setters.append(found.set_state)
            elif isinstance(found, np.random.Generator):
                self._getters.append(functools.partial(getattr, found.bit_generator, "state"))
                self._setters.append(functools.partial(setattr, found.bit_generator, "state"))
            elif type(found) is random.Random:
                self._getters.append(found.getstate)
                self._setters.append(found.setstate)

    def fingerprint(self) -> bytes:
        """Bytes that change with every draw."""
        states = [get() for get in self._getters]
        return pickle.dumps([as_array(state) if hasattr(state, "numpy") else state for state in states])

    def with_same_draws(self, calls: Iterable[Callable[[], T]]) -> list[T]:
        """The results of calls that all get the same random numbers. The generators advance as by one call."""
        results = []
        with DRAWING:
            states = [get() for get in self._getters]
            for call in calls:
                for restore, state in zip(self._setters, states, strict=True):
                    restore(state)
                results.append(call())
        return results


def as_array(tensor: Any) -> Any:
    """The values of a tensor as a NumPy array, also while a transform of `torch.func` is running."""
    import torch

    plain = torch.func.debug_unwrap(tensor.detach())
    try:
        return plain.numpy()
    except RuntimeError:  # a transform hides the memory even of a plain tensor
        return np.array(plain.tolist())


def _reachable(code: object) -> list[object]:
    """The objects that `code` refers to, directly or through others, the nearest first."""
    found = {id(code): code}
    newest = [code]
    for _ in range(_DEEPEST_SEARCH):
        referred = {id(part): part for one in newest for part in _referred_to(one) if id(part) not in found}
        newest = list(referred.values())[: _MOST_OBJECTS - len(found)]
        found |= {id(part): part for part in newest}
    return list(found.values())


def _referred_to(one: Any) -> Sequence[object]:
    if isinstance(one, FunctionType) and not _is_library(one.__module__):
        names = _names_in(one.__code__)
        named = [one.__globals__.get(name) for name in names]
        modules = [part for part in named if isinstance(part, ModuleType) and not _is_library(part.__name__)]
        named += [vars(module).get(name) for module in modules for name in names]
        defaults = [*(one.__defaults__ or ()), *(one.__kwdefaults__ or {}).values()]
        return [*named, *defaults, *map(_content, one.__closure__ or ())]
    if isinstance(one, functools.partial):
        return [one.func, *one.args, *one.keywords.values()]
    if isinstance(one, MethodType):
        return [one.__self__, one.__func__]
    if isinstance(one, type):
        own = [kind for kind in one.__mro__ if not _is_library(kind.__module__)]
        return [member for kind in own for member in vars(kind).values()]
    if isinstance(one, dict | list | tuple):
        return [] if len(one) > _MOST_OBJECTS else list(one.values() if isinstance(one, dict) else one)
    if isinstance(one, ModuleType):
        return []
    return [type(one), *getattr(one, "__dict__", {}).values()]


def _is_library(module: str | None) -> bool:
    return str(module).partition(".")[0] in _LIBRARIES


def _names_in(code: CodeType) -> list[str]:
    inner = [name for constant in code.co_consts if isinstance(constant, CodeType) for name in _names_in(constant)]
    return [*code.co_names, *inner]


def _content(cell: Any) -> object:
    try:
        return cell.cell_contents
    except ValueError:  # the variable has no value yet
        return None
