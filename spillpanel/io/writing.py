"""Write a file so that it is never left half written."""

import os
import shutil
import uuid
from pathlib import Path

from spillpanel.errors import SpillpanelError


def write_whole(path: str | os.PathLike[str], content: bytes) -> None:
    """Replace a file in one step, so that a failure leaves the old one as it was."""
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise SpillpanelError(f"The folder {str(target.parent)!r} does not exist. Create it first.")
    if target.is_dir():
        raise SpillpanelError(f"{str(target)!r} is a folder. Give the name of a file.")
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        draft.write_bytes(content)
        if target.is_file():
            shutil.copymode(target, draft)
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)
