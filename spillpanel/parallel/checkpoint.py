"""A file that keeps a run's finished tasks.

Its first line gives the format, its second describes the job in JSON, and a pickle follows.
"""

import hashlib
import json
import os
import pickle
import time
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from spillpanel.errors import SpillpanelError, counted, shown, warn
from spillpanel.io.writing import write_whole
from spillpanel.parallel.agreement import same_numbers
from spillpanel.parallel.fingerprint import fingerprint
from spillpanel.parallel.worker import Batch, Outcome

CHECKPOINT_FORMAT = 2
_MARK = b"spillpanel checkpoint, format "
_SECONDS_BETWEEN_SAVES = 2.0
_LARGEST_SHARE_OF_TIME = 0.05
# Runs some tasks under a seed, and gives their outcomes batch by batch.
Start = Callable[[Batch, int], Iterable[Mapping[int, Outcome]]]


@dataclass(frozen=True)
class _Job:
    """A file's second line. ``inputs`` and ``tasks`` are digests.

    ``doubt``, new in format 2, stays with tasks that were taken over without a full check.
    """

    release: str
    size: str
    seed: int
    inputs: str
    tasks: str
    doubt: str | None = None


class Checkpoint:
    def __init__(self, path: Any, inputs: Any, tasks: list[Any], noun: str, seed: int) -> None:
        from spillpanel import __version__

        if not isinstance(path, str | os.PathLike) or Path(path).expanduser().is_dir():
            raise SpillpanelError(
                f"checkpoint= must name a file, such as 'run.checkpoint', not {shown(path)}."
            )
        self._path = Path(path).expanduser().resolve()
        self._tasks = tasks
        self._noun = noun
        size = counted(len(tasks), noun)
        self._job = _Job(__version__, size, seed, fingerprint(inputs), fingerprint(tasks))
        self._due = 0.0

    def resume(self, any_seed: bool, start: Start) -> tuple[int, dict[int, Outcome]]:
        """The seed to use and the finished tasks. With ``any_seed``, a stored seed wins."""
        if not self._path.exists() or not self._path.stat().st_size:
            self.save({})  # a path that cannot be written must fail before the work, not after
            return self._job.seed, {}
        stored, body = self._read()
        if any_seed:
            self._job = replace(self._job, seed=stored.seed)
        if difference := self._difference(stored):
            raise self._refusal(f"belongs to a different job: {difference}")
        try:
            done = {at: Outcome(value, None, heard) for at, value, heard in pickle.loads(body)}
        except (ImportError, AttributeError, TypeError) as error:
            raise self._refusal(f"holds objects that cannot be opened here ({error})") from error
        doubt = stored.doubt
        if done and stored.release != self._job.release:
            doubt = self._check_by_redoing(stored, done, start) or doubt
        if doubt:
            self._job = replace(self._job, doubt=doubt)
            warn(doubt)
        return stored.seed, done

    def save_if_due(self, done: Mapping[int, Outcome]) -> None:
        if time.monotonic() >= self._due:
            self.save(done)

    def save(self, done: Mapping[int, Outcome]) -> None:
        """Failed tasks are left out, so that they get another try: memory may have been short."""
        start = time.monotonic()
        whole = {at: part for at, part in done.items() if not (part.failure or part.incomplete)}
        kept = [(at, part.value, part.warnings) for at, part in whole.items()]
        body = pickle.dumps(kept, protocol=5)
        header = json.dumps({**asdict(self._job), "sha256": hashlib.sha256(body).hexdigest()})
        write_whole(self._path, b"%b%d\n%b\n%b" % (_MARK, CHECKPOINT_FORMAT, header.encode(), body))
        now = time.monotonic()
        self._due = now + max(_SECONDS_BETWEEN_SAVES, (now - start) / _LARGEST_SHARE_OF_TIME)

    def _difference(self, stored: _Job) -> str | None:
        if stored.size != self._job.size:
            return f"it has {stored.size}, and this job {self._job.size}"
        if stored.seed != self._job.seed:
            return f"its seed is {stored.seed}, and this job's {self._job.seed}"
        # Another release may hold the same inputs in other objects, so its digest proves nothing.
        if stored.release == self._job.release and stored.inputs != self._job.inputs:
            return "its data, model or options differ"
        return "its list of tasks differs" if stored.tasks != self._job.tasks else None

    def _check_by_redoing(self, stored: _Job, done: dict[int, Outcome], start: Start) -> str | None:
        """Refuse another release's tasks unless three come out the same. Say what doubt is left."""
        finished = sorted(done)
        chosen = sorted({finished[0], finished[len(finished) // 2], finished[-1]})
        batches = start([(at, self._tasks[at]) for at in chosen], stored.seed)
        redone = {at: outcome.value for batch in batches for at, outcome in batch.items()}
        if not same_numbers([done[at].value for at in chosen], [redone[at] for at in chosen]):
            raise self._refusal(
                f"belongs to a different job: it was written by spillpanel {stored.release}, and "
                f"its {self._noun}s come out differently now. Either the data, model or options "
                "differ, or this release computes them in another way"
            )
        # Every draw sees all inputs. Any other task speaks only for those that equal it.
        if stored.inputs == self._job.inputs or self._noun == "draw":
            return None
        checked = {fingerprint(self._tasks[at]) for at in chosen}
        if all(fingerprint(self._tasks[at]) in checked for at in finished):
            return None
        return (
            f"Only {len(chosen)} of the {counted(len(done), self._noun)} that spillpanel "
            f"{stored.release} left in the checkpoint were checked. They agree, but each sees only "
            "part of the inputs. If the data or options have changed since, delete the file."
        )

    def _read(self) -> tuple[_Job, bytes]:
        with self._path.open("rb") as file:
            if file.read(len(_MARK)) != _MARK:
                raise self._refusal("is not a spillpanel checkpoint")
            version = file.readline().strip()
            header = file.readline()
            body = file.read()
        if version.isdigit() and int(version) > CHECKPOINT_FORMAT:
            raise SpillpanelError(
                f"The checkpoint {str(self._path)!r} has format {int(version)}, and this release "
                f"reads up to format {CHECKPOINT_FORMAT}. Upgrade spillpanel to resume it."
            )
        with suppress(ValueError, KeyError, TypeError, AttributeError):
            fields = json.loads(header)
            if fields.pop("sha256") == hashlib.sha256(body).hexdigest():
                return _Job(**fields), body
        raise self._refusal("is damaged")

    def _refusal(self, reason: str) -> SpillpanelError:
        return SpillpanelError(
            f"The file {str(self._path)!r} {reason}. It was left as it is. Give checkpoint= "
            "another path, or delete the file to start again."
        )
