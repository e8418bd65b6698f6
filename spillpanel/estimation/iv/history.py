"""Arellano and Bond's instruments: in each period, the current and all earlier raw values."""

from collections.abc import Callable

import numpy as np

from spillpanel.errors import SpillpanelError
from spillpanel.estimation.effects.forward import ForwardDeviations
from spillpanel.estimation.effects.helmert import select
from spillpanel.estimation.iv.instruments import Block, Instruments

MOST_INSTRUMENTS = 10_000
MOST_ENTRIES = 1_000_000_000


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
    depths = [min(step.period + 1, max_depth or step.period + 1) for step in steps]
    size = len(values_in(steps[0].period))
    count = size * (max(depths) if collapse else sum(depths))
    stored = size * sum(depth * len(step.later) for depth, step in zip(depths, steps, strict=True))
    _check_size(count, stored + count * transform.rows.n_units)
    history: dict[int, np.ndarray] = {}
    blocks = []
    start = len(shared)
    for step, depth in zip(steps, depths, strict=True):
        periods = range(step.period, step.period - depth, -1)
        history = {at: history[at] if at in history else values_in(at) for at in periods}
        block = np.vstack([select(values, step.kept_units) for values in history.values()])
        block[(np.arange(depth)[:, None] < delays).ravel()] = 0.0
        transform.as_instruments(step.weigh(block), step)
        if not collapse:
            block = block[block.any(axis=1)]
        stop = start + len(block)
        if len(shared):
            position = np.r_[: len(shared), start:stop]
            blocks.append(Block(step.out, np.vstack([shared[:, step.out], block]), position))
        else:
            blocks.append(Block(step.out, block, slice(start, stop)))
        count = stop if not collapse else len(shared) + size * max(depths)
        start = start if collapse else stop
    return Instruments(blocks, count, transform.rows)


def _check_size(count: int, entries: int) -> None:
    if count > MOST_INSTRUMENTS or entries > MOST_ENTRIES:
        raise SpillpanelError(
            f"instruments='gmm' would build up to {count:,} instruments in {entries * 8e-9:.1f} GB;"
            f" the limits are {MOST_INSTRUMENTS:,} and {MOST_ENTRIES * 8e-9:.0f} GB. Limit the "
            "depth with max_depth=, or pass collapse=True."
        )
