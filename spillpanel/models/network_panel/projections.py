"""Instruments that are the regressors' fitted values on a basis, period by period."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np

from spillpanel.estimation.effects.forward import PanelTransform
from spillpanel.estimation.effects.helmert import PeriodRows, SampleRows, chunks, narrow, select
from spillpanel.estimation.iv.first_stage import PeriodStages
from spillpanel.estimation.iv.instruments import Instruments

PROJECTIONS = ("projection-a", "projection-b", "projection-c")


class Basis:
    """The sources (a), their squares (b) and each unit's previous squares (c)."""

    def __init__(self, rows: SampleRows, sources: np.ndarray, kind: str) -> None:
        self._sources, self._parts = sources, PROJECTIONS.index(kind) + 1
        self.size = self._parts * len(sources)
        if self._parts == 3:
            self._previous = np.empty(rows.n_rows, dtype=np.intp)
            latest = np.full(rows.n_units, -1)
            for step in rows.periods:
                self._previous[step.rows] = latest[step.units]
                latest[step.units] = np.arange(step.rows.start, step.rows.stop)

    def pieces(self, step: PeriodRows) -> Iterator[tuple[slice, np.ndarray]]:
        """The basis on each chunk of a period's transformed rows."""
        count = len(self._sources)
        for chunk in chunks(len(step.later)):
            kept = narrow(step.kept, chunk)
            piece = np.empty((self.size, chunk.stop - chunk.start))
            piece[:count] = select(self._sources[:, step.rows], kept)
            if self._parts >= 2:
                np.square(piece[:count], out=piece[count : 2 * count])
            if self._parts == 3:
                previous = select(self._previous[step.rows], kept)
                piece[2 * count :] = self._sources[:, previous] ** 2 * (previous >= 0)
            yield chunk, piece


def projected_instruments(
    transform: PanelTransform, basis: Basis, stages: PeriodStages, leave_one_out: bool
) -> Instruments:
    blocks = []
    for step in transform.rows.steps:
        blocks.append(stages.fit(step.out, partial(basis.pieces, step), leave_one_out))
        transform.as_instruments(blocks[-1], step)
    return Instruments.shared(transform.rows, blocks)


def pooled_basis(transform: PanelTransform, basis: Basis) -> Instruments:
    """The basis itself as instruments, which unlike the projections owe nothing to the errors."""
    blocks = []
    for step in transform.rows.steps:
        blocks.append(np.hstack([piece for _, piece in basis.pieces(step)]))
        transform.as_instruments(blocks[-1], step)
    return Instruments.shared(transform.rows, blocks)
