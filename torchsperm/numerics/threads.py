"""Control of torch's threads. Sums and solvers round differently with each thread count, so they get one thread."""

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

import torch

T = TypeVar("T")
R = TypeVar("R")

_setting = threading.Lock()


def _set_for_this_thread(count: int) -> int:
    """Returns the count before. Torch also gives a count to all threads that start later, and that is undone here."""
    with _setting:
        before = torch.get_num_threads()  # a new thread takes the shared count at this call, even over one that it set
        if count != before:
            with ThreadPoolExecutor(1) as new_thread:
                shared = new_thread.submit(torch.get_num_threads).result()
                torch.set_num_threads(count)
                new_thread.submit(torch.set_num_threads, shared).result()
    return before


@contextmanager
def torch_threads(count: int) -> Iterator[None]:
    """Use `count` threads within the block. Other threads keep their counts."""
    before = _set_for_this_thread(count)
    try:
        yield
    finally:
        _set_for_this_thread(before)


@contextmanager
def single_threads(count: int) -> Iterator[ThreadPoolExecutor]:
    """A pool in whose threads torch uses no further ones. Work that has not begun at the end is dropped."""
    pool = ThreadPoolExecutor(count, initializer=_set_for_this_thread, initargs=(1,))
    try:
        yield pool
    finally:
        pool.shutdown(cancel_futures=True)


def side_by_side(function: Callable[[T], R], items: Sequence[T]) -> list[R]:
    """Map over `items` on as many threads as torch has, with one thread for each item."""
    if torch.get_num_threads() == 1:
        return [function(item) for item in items]
    with single_threads(torch.get_num_threads()) as pool:
        return list(pool.map(function, items))
