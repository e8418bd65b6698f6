"""Arellano and Bond's instruments: in each period, the current and all earlier raw values."""

from collections.abc import Callable, Sequence
from itertools import accumulate

import numpy as np

from spillpanel.errors import SpillpanelError
from spillpanel.estimation.effects.forward import ForwardDeviations
from spillpanel.estimation.effects.helmert import select
from spillpanel.estimation.iv.instruments import Block, Instruments

MOST_INSTRUMENTS = 10_000
MOST_ENTRIES = 1_000_000_000


class LagColumns:
    """For each of some ``periods``, the ``lags`` of one variable that exist, and their ``columns``.

    Periods count from the variable's first. Each has columns of its own, or with ``collapse`` all
    share one for each lag.
    """

    def __init__(
        self, periods: Sequence[int], first: int, last: int | None, collapse: bool
    ) -> None:
        self.lags = [range(first, 1 + (at if last is None else min(at, last))) for at in periods]
        widths = [len(lags) for lags in self.lags]
        self.count = max(widths, default=0) if collapse else sum(widths)
        starts = [0] * len(widths) if collapse else accumulate(widths, initial=0)
        self.columns = [
            range(start, start + width) for start, width in zip(starts, widths, strict=False)
        ]


def history_instruments(
    transform: ForwardDeviations,
    values_in: Callable[[int], np.ndarray],
    delays: np.ndarray,
    shared: np.ndarray,
    max_depth: int | None,
    collapse: bool,
) -> Instruments:
    """``values_in(period)`` is variables by the sample's units, with 0 for no value.

    Periods count from 0. With ``collapse``, all periods share one column for each depth. A variable
    leaves out its ``delays`` newest values. The ``shared`` instruments come first, as they are.
    """
    steps = transform.rows.steps
    deepest = None if max_depth is None else max_depth - 1
    layout = LagColumns([step.period for step in steps], 0, deepest, collapse)
    size = len(values_in(steps[0].period))
    count = size * layout.count
    stored = size * sum(
        len(lags) * len(step.later) for lags, step in zip(layout.lags, steps, strict=True)
    )
    remedy = "With instruments='gmm', limit the depth with max_depth=, or pass collapse=True."
    check_size(count, stored + count * transform.rows.n_units, remedy)
    history: dict[int, np.ndarray] = {}
    blocks = []
    start = len(shared)
    for step, lags in zip(steps, layout.lags, strict=True):
        periods = [step.period - lag for lag in lags]
        history = {at: history[at] if at in history else values_in(at) for at in periods}
        block = np.vstack([select(values, step.kept_units) for values in history.values()])
        block[(np.array(lags)[:, None] < delays).ravel()] = 0.0
        transform.as_instruments(step.weigh(block), step)
        if not collapse:
            block = block[block.any(axis=1)]
        stop = start + len(block)
        if len(shared):
            position = np.r_[: len(shared), start:stop]
            blocks.append(Block(step.out, np.vstack([shared[:, step.out], block]), position))
        else:
            blocks.append(Block(step.out, block, slice(start, stop)))
        count = stop if not collapse else len(shared) + size * layout.count
        start = start if collapse else stop
    return Instruments(blocks, count, transform.rows)


def check_size(count: int, entries: int, remedy: str) -> None:
    if count > MOST_INSTRUMENTS or entries > MOST_ENTRIES:
        size = f" in {entries * 8e-9:.1f} GB" if entries else ""
        raise SpillpanelError(
            f"The fit would build up to {count:,} instruments{size}; the limits are "
            f"{MOST_INSTRUMENTS:,} and {MOST_ENTRIES * 8e-9:.0f} GB. {remedy}"
        )
