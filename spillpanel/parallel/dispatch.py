"""Hand batches of tasks to the workers of joblib's active backend."""

import math
import pickle
import uuid
import warnings
from collections.abc import Generator, Iterator
from concurrent.futures import BrokenExecutor
from contextlib import closing
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np

from spillpanel.errors import SpillpanelError, counted
from spillpanel.parallel.worker import Batch, Finished, Outcome, Work, run_batch, run_packed

# Long enough to hide the cost of sending a batch, short enough for the bar and the checkpoint.
_SECONDS_PER_BATCH = 0.25
_RESTARTS = 2
_Stream = Generator[Finished, None, None]


class _WorkerDiedError(Exception):
    pass


@dataclass
class _Batches:
    """The pending tasks, in batches sized by the speed of those finished so far."""

    pending: Batch
    workers: int
    tasks_done: int = 0
    seconds: float = 1e-9

    def record(self, finished: Finished) -> None:
        self.tasks_done += len(finished.outcomes)
        self.seconds += finished.seconds

    def __iter__(self) -> Iterator[Batch]:
        start = 0
        while start < len(self.pending):
            by_time = _SECONDS_PER_BATCH * self.tasks_done / self.seconds
            # Batches shrink towards the end, so that the workers finish together.
            by_share = (len(self.pending) - start) / (2 * self.workers)
            size = max(1, math.ceil(min(by_time, by_share, 4 * self.tasks_done)))
            yield self.pending[start : start + size]
            start += size


def dispatch(
    work: Work, pending: Batch, n_jobs: int | None
) -> Generator[dict[int, Outcome], None, None]:
    """Each batch's outcomes as it finishes. What a dead worker leaves undone is run again."""
    left = dict(pending)
    for _ in range(1 + _RESTARTS):
        if not left:
            return
        batches, stream = _start(work, list(left.items()), n_jobs)
        try:
            with closing(stream):
                for finished in stream:
                    batches.record(finished)
                    for position in finished.outcomes:
                        del left[position]
                    yield finished.outcomes
            return
        except _WorkerDiedError as error:
            cause = error.__cause__
    raise SpillpanelError(
        f"Workers died {1 + _RESTARTS} times, with {counted(len(left), 'task')} left "
        f"({type(cause).__name__}). The usual cause is a lack of memory: use fewer workers, and "
        "checkpoint= to keep what is finished."
    ) from cause


def _start(work: Work, pending: Batch, n_jobs: int | None) -> tuple[_Batches, _Stream]:
    from joblib import effective_n_jobs
    from joblib.parallel import get_active_backend

    backend = get_active_backend()[0]
    workers = max(1, effective_n_jobs(n_jobs))
    batches = _Batches(pending, workers)
    if n_jobs != 1 and type(backend).__name__ == "DaskDistributedBackend":
        return batches, _on_dask(work, batches, backend)
    if workers == 1:
        return batches, (run_batch(work, batch) for batch in batches)
    if not backend.supports_return_generator:
        raise SpillpanelError(
            f"joblib's {type(backend).__name__} cannot report tasks as they finish. Use its "
            "default backend, 'threading' or 'dask'."
        )
    return batches, _on_joblib(work, batches, workers)


def _on_joblib(work: Work, batches: _Batches, workers: int) -> _Stream:
    from joblib import Parallel, delayed

    # joblib writes a large array to a file once, and its workers map that file.
    packed = np.frombuffer(_pack(work), dtype=np.uint8)
    token = uuid.uuid4().hex
    parallel = Parallel(workers, return_as="generator_unordered", batch_size=1, max_nbytes="100K")
    try:
        yield from parallel(delayed(run_packed)(token, packed, _pack(batch)) for batch in batches)
    except BrokenExecutor as error:
        raise _WorkerDiedError from error


def _on_dask(work: Work, batches: _Batches, backend: Any) -> _Stream:
    """Use the backend's client: joblib's own loop waits for ever on a task that kills workers."""
    from distributed import KilledWorker, as_completed

    client = backend.client
    token = uuid.uuid4().hex
    with warnings.catch_warnings():
        # Dask advises scattering, but scattered data die with their worker; a task is run again.
        warnings.filterwarnings("ignore", "Sending large graph")
        packed = client.submit(bytes, _pack(work), key=f"inputs-{token}")
    options = {**backend.submit_kwargs, "pure": False}
    futures = (client.submit(run_packed, token, packed, _pack(b), **options) for b in batches)
    running: set[Any] = set()
    stream = as_completed(loop=client.loop)
    try:
        while True:
            # Asked each time, because a cluster may grow.
            room = 2 * max(1, sum(client.nthreads().values())) - len(running)
            for future in islice(futures, max(room, 0)):
                running.add(future)
                stream.add(future)
            if not running:
                return
            for future in stream.next_batch():
                running.remove(future)
                yield future.result()
    except KilledWorker as error:
        raise _WorkerDiedError from error
    finally:
        client.cancel([*running, packed])


def _pack(value: Any) -> bytes:
    """A pickle that may hold lambdas, and functions defined in a script or notebook."""
    from joblib import wrap_non_picklable_objects

    try:
        return pickle.dumps(wrap_non_picklable_objects(value, keep_wrapper=False))
    except (pickle.PicklingError, TypeError, AttributeError) as error:
        raise SpillpanelError(
            f"The inputs cannot be sent to other workers ({error}). Leave that object out of "
            "them, or pass n_jobs=1."
        ) from error
