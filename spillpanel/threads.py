"""Share the array work of one large fit among the processor's cores.

Many fits at once are the job of `spillpanel.parallel`, whose tasks keep to one thread each.
"""

import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any, TypeVar

import numpy as np

# With fewer rows, handing out the work costs more than it saves.
_LEAST_ROWS = 300_000
# The work waits on memory, so more threads would only hold more arrays.
_MOST_THREADS = 4
# Each hand-over has a cost, so many small items go in runs.
_MOST_RUNS = 12
_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


def in_threads(work: Callable[[_Item], _Result], items: Iterable[_Item]) -> list[_Result]:
    """``work`` on each item, with the results in order. Only inside `shared_cores` is it shared.

    No item's work may change what another's reads or writes. For a product with a small result,
    use ``np.dot``: ``@`` makes the other threads wait.
    """
    items = list(items)
    if not is_sharing() or len(items) < 2:
        return [work(item) for item in items]
    on_errors = np.geterr()

    def run(part: list[_Item]) -> list[_Result]:
        with np.errstate(**on_errors):
            return [work(item) for item in part]

    size = -(-len(items) // _MOST_RUNS)
    parts = (items[start : start + size] for start in range(0, len(items), size))
    return [result for results in _THREAD.pool.map(run, parts) for result in results]


def is_sharing() -> bool:
    """Whether `in_threads` would share its work. Work that is itself shared cannot."""
    return hasattr(_THREAD, "pool")


@contextmanager
def shared_cores(rows: int) -> Iterator[None]:
    """For work on many rows and few variables, give linear algebra's threads to `in_threads`.

    They gain little on such thin matrices, and between products they keep their cores busy.
    """
    with ExitStack() as stack:
        allowed = stack.enter_context(one_blas_thread()) if rows >= _LEAST_ROWS else 1
        if allowed > 1:
            _THREAD.pool = stack.enter_context(ThreadPoolExecutor(min(allowed, _MOST_THREADS)))
            stack.callback(delattr, _THREAD, "pool")
        yield


class _BlasLimit:
    """The limit belongs to the whole process, so the first caller sets it and the last lifts it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._callers = 0
        self._undo = ExitStack()

    @contextmanager
    def __call__(self) -> Iterator[int]:
        """Keep linear algebra to one thread. Yields how many it had; 1 without threadpoolctl."""
        with self._lock:
            allowed = 1
            if not self._callers and _blas() is not None:
                allowed = min((library["num_threads"] for library in _blas().info()), default=1)
                self._undo.enter_context(_blas().limit(limits=1))
            self._callers += 1
        try:
            yield allowed
        finally:
            with self._lock:
                self._callers -= 1
                if not self._callers:
                    self._undo.close()


@cache
def _blas() -> Any:
    try:
        from threadpoolctl import ThreadpoolController
    except ImportError:
        return None
    return ThreadpoolController().select(user_api="blas")


_THREAD = threading.local()
one_blas_thread = _BlasLimit()
