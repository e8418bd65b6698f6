"""Run many seeded tasks, in this process, on several cores or on a Dask cluster."""

import os
import re
from collections import Counter
from collections.abc import Generator, Iterable, Mapping
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import numpy as np

from spillpanel.errors import SpillpanelError, check_choice, check_count, counted, shown
from spillpanel.parallel.checkpoint import Checkpoint
from spillpanel.parallel.dispatch import dispatch
from spillpanel.parallel.worker import Batch, Outcome, TaskFunction, Work
from spillpanel.progress import progress_bar

_MESSAGES_SHOWN = 3
_MOST_WORKERS = 10_000
_CHARACTERS_OF_A_KIND = 28


@dataclass(frozen=True)
class Run:
    """What the tasks gave.

    Attributes
    ----------
    values : each task's value, in the tasks' order; None where it failed.
    failures : the message of each failed task, by its position.
    warnings : for each message, the number of tasks that warned of it.
    seed : the seed that repeats the run, also if none was given.
    noun : what messages call a task.
    """

    values: tuple[Any, ...]
    failures: dict[int, str]
    warnings: dict[str, int]
    seed: int
    noun: str

    def doubts(self) -> list[str]:
        """One message for all failures and one for all warnings, for the caller to raise."""
        total = counted(len(self.values), self.noun)
        doubts = []
        if self.failures:
            causes = summarise_messages(Counter(self.failures.values()), self.noun)
            doubts.append(f"{len(self.failures):,} of {total} failed. {causes}")
        if self.warnings:
            causes = summarise_messages(self.warnings, self.noun)
            doubts.append(f"There were warnings among the {total}. {causes}")
        return doubts


def summarise_messages(counts: Mapping[str, int], noun: str) -> str:
    """The commonest messages. Those that start alike, figures aside, count as one."""
    kinds: Counter[str] = Counter()
    examples: dict[str, str] = {}
    for message, count in counts.items():
        kind = re.sub(r"-?\d[\d.,]*", "#", message)[:_CHARACTERS_OF_A_KIND]
        kinds[kind] += int(count)
        examples.setdefault(kind, message)
    parts = [
        f"In {counted(count, noun)}{'' if count == counts[examples[kind]] else ', for example'}: "
        f"{examples[kind].rstrip('.')}."
        for kind, count in kinds.most_common(_MESSAGES_SHOWN)
    ]
    if len(kinds) > len(parts):
        parts.append(f"And {counted(len(kinds) - len(parts), 'other message')}.")
    return " ".join(parts)


def run_tasks(
    function: TaskFunction,
    tasks: Iterable[Any],
    shared: Any = None,
    *,
    seed: Any = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    noun: str = "task",
    identity: Any = None,
) -> Run:
    """Call ``function(shared, task, rng)`` for each task.

    The tasks' failures and warnings are left to the caller: see `Run.doubts`. Only a doubt about
    the checkpoint is warned of here.

    Parameters
    ----------
    function : callable
        Its value must depend on its arguments alone. It may keep caches in ``shared``.
    tasks : iterable
        Small descriptions, such as numbers or dicts of options.
    shared : optional
        The large inputs. They are pickled once, and unpickled once by each worker.
    seed : int, SeedSequence or Generator, optional
        A task's ``rng`` depends only on the seed and the task's position.
    n_jobs : int, optional
        As in joblib. None follows ``joblib.parallel_config``, which also selects Dask.
    progress : bool, optional
        None shows a bar once the run has taken two seconds.
    checkpoint : path, optional
        A file that keeps finished tasks, and from which the same call resumes.
    noun : str
        What the bar and messages call a task. ``"draw"`` also promises that each task sees all
        the inputs, so that a few can vouch for another release's checkpoint.
    identity : optional
        What stands for ``shared`` when a checkpoint is matched to its job.

    Notes
    -----
    Call a task a ``"draw"`` only if it sees all the inputs. Keep the list of tasks, and the layout
    of the numbers that a task returns, the same from release to release: older checkpoints are
    matched by them.

    Examples
    --------
    >>> run = run_tasks(lambda total, parts, rng: total / parts, [4, 0, 2], shared=8)
    >>> run.values, run.failures
    ((2.0, None, 4.0), {1: 'ZeroDivisionError: division by zero'})
    """
    tasks = list(tasks)
    _check_jobs(n_jobs)
    check_choice("progress=", progress, [None, True, False])
    entropy = _entropy(seed)
    done: dict[int, Outcome] = {}

    def start(batch: Batch, seed: int) -> Generator[dict[int, Outcome], None, None]:
        return dispatch(Work(function, shared, seed), batch, n_jobs)

    store = None
    if checkpoint is not None:
        inputs = (function, shared if identity is None else identity)
        store = Checkpoint(checkpoint, inputs, tasks, noun, entropy)
        entropy, done = store.resume(seed is None, start)
    pending = [(position, task) for position, task in enumerate(tasks) if position not in done]
    bar = progress_bar(progress=progress, total=len(tasks), initial=len(done), unit=noun)
    try:
        with bar, closing(start(pending, entropy)) as batches:
            for outcomes in batches:
                done.update(outcomes)
                bar.update(len(outcomes))
                if store is not None:
                    store.save_if_due(done)
    finally:
        if store is not None and pending:
            store.save(done)
    ordered = [done[position] for position in range(len(tasks))]
    return Run(
        values=tuple(outcome.value for outcome in ordered),
        failures={at: outcome.failure for at, outcome in enumerate(ordered) if outcome.failure},
        warnings=dict(Counter(message for outcome in ordered for message in outcome.warnings)),
        seed=entropy,
        noun=noun,
    )


def spare_threads(n_jobs: Any) -> int | None:
    """The threads that a task may start: one among several workers, and else all (None)."""
    from joblib import effective_n_jobs

    _check_jobs(n_jobs)
    return None if effective_n_jobs(n_jobs) == 1 else 1


def _check_jobs(n_jobs: Any) -> None:
    whole = hasattr(n_jobs, "__index__") and not isinstance(n_jobs, bool)
    if n_jobs is not None and not (whole and n_jobs):
        raise SpillpanelError(
            f"n_jobs must be a number of workers, or -1 for all cores, not {shown(n_jobs)}."
        )
    if n_jobs is not None and n_jobs > _MOST_WORKERS:
        raise SpillpanelError(
            f"n_jobs is {n_jobs:,}, and the limit is {_MOST_WORKERS:,}. For all cores, pass -1."
        )


def _entropy(seed: Any) -> int:
    if seed is None or isinstance(seed, np.random.Generator | np.random.SeedSequence):
        return int(np.random.default_rng(seed).integers(2**63))
    return check_count("seed", seed, 0)
