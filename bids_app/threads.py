"""Sharing one structure's work among threads.

Work is always cut into the same pieces, and the numerical libraries keep to one thread each. So no
result depends on the number of threads.
"""

import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from bids_app.resources import granted_cores

Item = TypeVar("Item")
Result = TypeVar("Result")

MOST = 8  # more would only wait on memory
_WORTH_SHARING = 5_000  # locations; a piece of a smaller problem is done before a thread wakes

_count: ContextVar[Callable[[], int] | None] = ContextVar("count", default=None)


@cache
def libraries() -> ThreadpoolController:
    """BLAS and OpenMP, as loaded by the time of the first call."""
    import scipy.linalg  # noqa: F401  It brings a BLAS of its own.

    return ThreadpoolController()


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(MOST - 1, "surfbayes")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)


@contextmanager
def using(count: Callable[[], int] | None) -> Iterator[None]:
    """Within this, ``each`` has as many threads as ``count`` says at the time; for None, one."""
    token = _count.set(count)
    try:
        yield
    finally:
        _count.reset(token)


@contextmanager
def all_granted() -> Iterator[None]:
    """For calls from Python: the cores of this process, or OMP_NUM_THREADS if that is fewer."""
    limit = os.environ.get("OMP_NUM_THREADS", "")
    cores = min(granted_cores(), int(limit) if limit.isdecimal() else MOST)
    with using(lambda: cores), libraries().limit(limits=1):
        yield


def each(work: Callable[[Item], Result], items: Iterable[Item], size: int) -> list[Result]:
    """``work`` on each item, for a problem of ``size`` locations. Items are taken one at a time."""
    count = _count.get()
    if count is None or size < _WORTH_SHARING:
        return list(map(work, items))
    queue, lock, stop = enumerate(items), threading.Lock(), threading.Event()
    results: dict[int, Result] = {}
    helpers: list[Future[None]] = []

    def step() -> bool:
        with lock:
            taken = None if stop.is_set() else next(queue, None)
        if taken is not None:
            results[taken[0]] = work(taken[1])
        return taken is not None

    def assist(rank: int) -> None:
        try:
            while rank < count() and step():
                pass
        except BaseException:
            stop.set()
            raise

    try:
        with using(None):
            while True:
                for rank in range(len(helpers) + 1, min(count(), MOST)):
                    helpers.append(_pool().submit(assist, rank))
                if not step():
                    break
    finally:
        stop.set()
        wait(helpers)
    for helper in helpers:
        helper.result()
    return [results[number] for number in sorted(results)]


def meanwhile(work: Callable[[], Result]) -> Callable[[], Result]:
    """Start ``work`` if there is a thread to spare. Call what is returned for its result."""
    count = _count.get()
    return _pool().submit(work).result if count and count() > 1 else work


def in_parts(work: Callable[[slice], Result], size: int, step: int = 4096) -> list[Result]:
    """``work`` on each stretch of ``step`` locations."""
    return each(work, (slice(n, min(n + step, size)) for n in range(0, size, step)), size)


def by_rows(work: Callable[..., np.ndarray], *arrays: np.ndarray) -> np.ndarray:
    """``work`` on arrays that have a row for each location, where it treats each row by itself."""
    parts = in_parts(lambda part: work(*(array[part] for array in arrays)), len(arrays[0]))
    return np.concatenate(parts)
