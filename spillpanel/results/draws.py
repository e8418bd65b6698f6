"""Random draws of a statistic that is cheap in bulk."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from tqdm.auto import tqdm

from spillpanel.errors import SpillpanelError, shown

_ENTRIES_PER_BATCH = 2_000_000


def draw_in_batches(
    draw: Callable[[np.random.Generator, int], np.ndarray], count: int, entries: int, seed: Any
) -> np.ndarray:
    """``count`` draws along the first axis, each of which needs arrays of ``entries`` numbers."""
    try:
        rng = np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise SpillpanelError(f"seed must be a whole number from 0, not {shown(seed)}.") from None
    batch = max(_ENTRIES_PER_BATCH // entries, 1)
    starts = tqdm(range(0, count, batch), delay=2, leave=False, unit="batch")
    return np.concatenate([draw(rng, min(batch, count - start)) for start in starts])
