"""A file that keeps a run's finished tasks.

Its first line gives the format, its second describes the job in JSON, and a pickle follows.
"""

from __future__ import annotations

import hashlib
import json
import os
import pickle
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from spillpanel.errors import SpillpanelError, shown
from spillpanel.io.writing import write_whole
from spillpanel.parallel.worker import Outcome

CHECKPOINT_FORMAT = 1
_MARK = b"spillpanel checkpoint, format "
_SECONDS_BETWEEN_SAVES = 2.0
_LARGEST_SHARE_OF_TIME = 0.05
_DIFFERENCES = {
    "release": "it was written by spillpanel {stored}, and this is {wanted}",
    "size": "it has {stored}, and this job {wanted}",
    "seed": "its seed is {stored}, and this job's {wanted}",
    "inputs": "its data, model or options differ",
    "tasks": "its list of tasks differs",
}


class Checkpoint:
    def __init__(self, path: Any, job: Mapping[str, str]) -> None:
        from spillpanel import __version__

        if not isinstance(path, str | os.PathLike) or Path(path).expanduser().is_dir():
            raise SpillpanelError(
                f"checkpoint= must name a file, such as 'run.checkpoint', not {shown(path)}."
            )
        self._path = Path(path).expanduser().resolve()
        self._job: dict[str, Any] = {**job, "release": __version__}
        self._due = 0.0

    def resume(self, seed: int, any_seed: bool) -> tuple[int, dict[int, Outcome]]:
        """The seed to use and the finished tasks. With ``any_seed``, a stored seed wins."""
        self._job["seed"] = seed
        if not self._path.exists() or not self._path.stat().st_size:
            self.save({})  # a path that cannot be written must fail before the work, not after
            return seed, {}
        stored, body = self._read()
        if any_seed:
            self._job["seed"] = stored.get("seed")
        for key, text in _DIFFERENCES.items():
            if stored.get(key) != self._job[key]:
                difference = text.format(stored=stored.get(key), wanted=self._job[key])
                raise self._refusal(f"belongs to a different job: {difference}")
        done = {at: Outcome(value, None, heard) for at, value, heard in pickle.loads(body)}
        return self._job["seed"], done

    def save_if_due(self, done: Mapping[int, Outcome]) -> None:
        if time.monotonic() >= self._due:
            self.save(done)

    def save(self, done: Mapping[int, Outcome]) -> None:
        """Failed tasks are left out, so that they get another try: memory may have been short."""
        start = time.monotonic()
        kept = [(at, part.value, part.warnings) for at, part in done.items() if not part.failure]
        body = pickle.dumps(kept, protocol=5)
        header = json.dumps({**self._job, "sha256": hashlib.sha256(body).hexdigest()})
        write_whole(self._path, b"%b%d\n%b\n%b" % (_MARK, CHECKPOINT_FORMAT, header.encode(), body))
        now = time.monotonic()
        self._due = now + max(_SECONDS_BETWEEN_SAVES, (now - start) / _LARGEST_SHARE_OF_TIME)

    def _read(self) -> tuple[dict[str, Any], bytes]:
        with self._path.open("rb") as file:
            if file.read(len(_MARK)) != _MARK:
                raise self._refusal("is not a spillpanel checkpoint")
            version, header, body = file.readline().strip(), file.readline(), file.read()
        if version.isdigit() and int(version) > CHECKPOINT_FORMAT:
            raise SpillpanelError(
                f"The checkpoint {str(self._path)!r} has format {int(version)}, and this release "
                f"reads up to format {CHECKPOINT_FORMAT}. Upgrade spillpanel to resume it."
            )
        try:
            stored = json.loads(header)
            whole = stored["sha256"] == hashlib.sha256(body).hexdigest()
        except (ValueError, KeyError, TypeError):
            whole = False
        if not whole:
            raise self._refusal("is damaged")
        return stored, body

    def _refusal(self, reason: str) -> SpillpanelError:
        return SpillpanelError(
            f"The file {str(self._path)!r} {reason}. It was left as it is. Give checkpoint= "
            "another path, or delete the file to start again."
        )
