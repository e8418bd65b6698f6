"""What happens to one batch of tasks, wherever it runs."""

import pickle
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

import numpy as np

from spillpanel.errors import SpillpanelError, SpillpanelWarning
from spillpanel.threads import one_blas_thread

TaskFunction = Callable[[Any, Any, np.random.Generator], Any]
Batch = list[tuple[int, Any]]


class Work(NamedTuple):
    """What all tasks of a run have in common."""

    function: TaskFunction
    shared: Any
    seed: int


class Outcome(NamedTuple):
    """``incomplete`` marks a task that failed, or that caught the failure of one of its fits."""

    value: Any
    failure: str | None
    warnings: tuple[str, ...]
    incomplete: bool = False


class Finished(NamedTuple):
    outcomes: dict[int, Outcome]
    seconds: float


def run_batch(work: Work, batch: Batch) -> Finished:
    start = time.perf_counter()
    outcomes = {}
    with _SETTINGS.applied() as heard:
        for position, task in batch:
            rng = np.random.default_rng(np.random.SeedSequence(work.seed, spawn_key=(position,)))
            value = failure = None
            failures = _failures()
            try:
                value = work.function(work.shared, task, rng)
            except Exception as error:
                failure = describe_problem(error)
            incomplete = _failures() > failures
            outcomes[position] = Outcome(value, failure, tuple(dict.fromkeys(heard)), incomplete)
            heard.clear()
    return Finished(outcomes, time.perf_counter() - start)


def run_packed(token: str, work: Any, batch: bytes) -> Finished:
    """`run_batch` on pickles. Each thread unpickles the run's ``work`` once, for itself."""
    if getattr(_THREAD, "token", None) != token:
        _THREAD.token = _THREAD.work = None  # free the last run's inputs first
        _THREAD.work = pickle.loads(work)
        _THREAD.token = token
    return run_batch(_THREAD.work, pickle.loads(batch))


def inside_run() -> bool:
    return getattr(_THREAD, "heard", None) is not None


def heard_warnings() -> list[str]:
    """What the running task has warned of so far."""
    return list(_THREAD.heard)


def describe_problem(problem: Any) -> str:
    """The words for a warning or an error. An error also marks the running task as incomplete."""
    if not isinstance(problem, Warning):
        _THREAD.failures = _failures() + 1
    ours = isinstance(problem, SpillpanelError | SpillpanelWarning) and str(problem)
    return ours or f"{type(problem).__name__}: {problem}"


def _failures() -> int:
    return getattr(_THREAD, "failures", 0)


class _ProcessSettings:
    """Warnings go to the task that raised them, and linear algebra uses one thread.

    Both settings belong to the whole process, and a Dask worker runs batches in several threads.
    So the first batch to start applies them, and the last to finish undoes them.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._batches = 0
        self._undo = ExitStack()

    @contextmanager
    def applied(self) -> Iterator[list[str]]:
        with self._lock:
            if not self._batches:
                self._apply()
            self._batches += 1
        outer = getattr(_THREAD, "heard", None)
        _THREAD.heard = []
        try:
            yield _THREAD.heard
        finally:
            _THREAD.heard = outer
            with self._lock:
                self._batches -= 1
                if not self._batches:
                    self._undo.close()

    def _apply(self) -> None:
        self._undo.enter_context(warnings.catch_warnings())
        # The caller's filters do not reach other processes, so they must not count here either.
        warnings.simplefilter("always")
        warnings.simplefilter("ignore", ResourceWarning)
        show = warnings.showwarning

        def hear(message: Any, *details: Any, **named: Any) -> None:
            if getattr(_THREAD, "heard", None) is None:
                show(message, *details, **named)
            else:
                _THREAD.heard.append(describe_problem(message))

        warnings.showwarning = hear
        # A sum split over threads rounds differently for each number of threads.
        self._undo.enter_context(one_blas_thread())


_THREAD = threading.local()
_SETTINGS = _ProcessSettings()
