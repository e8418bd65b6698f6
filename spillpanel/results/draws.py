"""Random draws of a statistic that is cheap in bulk."""

from collections.abc import Callable
from typing import Any

import numpy as np

from spillpanel.errors import seeded
from spillpanel.progress import progress_bar

_ENTRIES_PER_BATCH = 2_000_000


def draw_in_batches(
    draw: Callable[[np.random.Generator, int], np.ndarray], count: int, entries: int, seed: Any
) -> np.ndarray:
    """``count`` draws along the first axis, each of which needs arrays of ``entries`` numbers."""
    rng = seeded(seed)
    batch = max(_ENTRIES_PER_BATCH // entries, 1)
    starts = progress_bar(range(0, count, batch), leave=False, unit="batch")
    return np.concatenate([draw(rng, min(batch, count - start)) for start in starts])
