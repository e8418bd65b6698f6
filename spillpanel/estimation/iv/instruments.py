"""The instrument sets for a Helmert-transformed panel."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from spillpanel.estimation.effects.forward import PanelTransform
from spillpanel.estimation.effects.helmert import (
    EVERYTHING,
    PeriodRows,
    SampleRows,
    add_at,
    backward_deviations,
    chunks,
    narrow,
)


@dataclass(frozen=True)
class Instruments:
    """An instrument matrix as one dense block per period, and the instruments that each fills."""

    rows: SampleRows
    blocks: list[np.ndarray]
    positions: list[slice]
    count: int

    @classmethod
    def shared(cls, rows: SampleRows, blocks: list[np.ndarray]) -> Instruments:
        """Instruments that run through all periods."""
        return cls(rows, blocks, [EVERYTHING] * len(blocks), len(blocks[0]))

    def __iter__(self) -> Iterator[tuple[PeriodRows, np.ndarray, slice]]:
        return zip(self.rows.steps, self.blocks, self.positions, strict=True)

    def cross(self, values: np.ndarray) -> np.ndarray:
        """``Z'V``, instruments by variables."""
        product = np.zeros((self.count, len(values)))
        for step, block, position in self:
            product[position] += block @ values[:, step.out].T
        return product

    def gram(self) -> np.ndarray:
        product = np.zeros((self.count, self.count))
        for _, block, position in self:
            product[position, position] += block @ block.T
        return product

    def combine(self, weights: np.ndarray) -> Instruments:
        """One instrument for each row of ``weights``, as that combination of these."""
        return Instruments.shared(self.rows, [weights[:, at] @ block for _, block, at in self])

    def unit_scores(self, residuals: np.ndarray) -> np.ndarray:
        """Each unit's sum of instruments times residuals; instruments by units."""
        scores = np.zeros((self.count, self.rows.n_units))
        for step, block, position in self:
            for chunk in chunks(len(step.later)):
                products = block[:, chunk] * residuals[step.out][chunk]
                add_at(scores[position], narrow(step.kept_units, chunk), products)
        return scores


def pooled_instruments(transform: PanelTransform, sources: np.ndarray, kind: str) -> Instruments:
    """``"levels"`` or ``"backward"``: one instrument for each of the centred ``sources``."""
    rows = transform.rows
    values = rows.drop_last(sources) if kind == "levels" else backward_deviations(sources, rows)
    blocks = [values[:, step.out] for step in rows.steps]
    for step, block in zip(rows.steps, blocks, strict=True):
        transform.as_instruments(block, step)
    return Instruments.shared(rows, blocks)
