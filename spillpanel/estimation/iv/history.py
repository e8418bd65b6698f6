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
    max_depth: int | None,
    collapse: bool,
) -> Instruments:
    """``values_in(period)`` is variables by the sample's units, with 0 for no value.

    Periods count from 0. With ``collapse``, all periods share one column for each depth.
    """
    steps = transform.rows.steps
    depths = [min(step.period + 1, max_depth or step.period + 1) for step in steps]
    size = len(values_in(steps[0].period))
    count = size * (max(depths) if collapse else sum(depths))
    stored = size * sum(depth * len(step.later) for depth, step in zip(depths, steps, strict=True))
    _check_size(count, stored + count * transform.rows.n_units)
    history: dict[int, np.ndarray] = {}
    blocks = []
    start = 0
    for step, depth in zip(steps, depths, strict=True):
        periods = range(step.period, step.period - depth, -1)
        history = {at: history[at] if at in history else values_in(at) for at in periods}
        block = np.vstack([select(values, step.kept_units) for values in history.values()])
        transform.as_instruments(step.weigh(block), step)
        if not collapse:
            block = block[block.any(axis=1)]
        blocks.append(Block(step.out, block, slice(start, start + len(block))))
        start += 0 if collapse else len(block)
    return Instruments(blocks, max(block.position.stop for block in blocks), transform.rows)


def _check_size(count: int, entries: int) -> None:
    if count > MOST_INSTRUMENTS or entries > MOST_ENTRIES:
        raise SpillpanelError(
            f"instruments='gmm' would build up to {count:,} instruments in {entries * 8e-9:.1f} GB;"
            f" the limits are {MOST_INSTRUMENTS:,} and {MOST_ENTRIES * 8e-9:.0f} GB. Limit the "
            "depth with max_depth=, or pass collapse=True."
        )
