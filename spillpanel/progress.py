"""The progress bar of long work."""

from typing import Any

_SECONDS_BEFORE_BAR = 2.0


def progress_bar(items: Any = None, progress: bool | None = None, **options: Any) -> Any:
    """A tqdm bar. With ``progress=None`` it appears only once the work has taken a while."""
    from tqdm import tqdm

    delay = 0.0 if progress else _SECONDS_BEFORE_BAR
    return tqdm(items, delay=delay, disable=progress is False, **options)
