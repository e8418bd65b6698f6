"""The instrument sets for a Helmert-transformed panel."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from spillpanel.estimation.helmert import (
    EVERYTHING,
    PeriodRows,
    SampleRows,
    Selection,
    add_at,
    backward_deviations,
    select,
)
from spillpanel.estimation.linear import orthonormal_basis
from spillpanel.estimation.transform import PanelTransform

PROJECTIONS = ("projection-a", "projection-b", "projection-c")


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
            add_at(scores[position], step.kept_units, block * residuals[step.out])
        return scores

    def stacked(self, chosen: Selection = EVERYTHING) -> np.ndarray:
        """Shared instruments as one array, for the ``chosen`` rows."""
        return select(np.concatenate(self.blocks, axis=1), chosen)


def pooled_instruments(transform: PanelTransform, sources: np.ndarray, kind: str) -> Instruments:
    """``"levels"`` or ``"backward"``: one instrument for each of the centred ``sources``."""
    rows = transform.rows
    values = rows.drop_last(sources) if kind == "levels" else backward_deviations(sources, rows)
    blocks = [values[:, step.out] for step in rows.steps]
    for step, block in zip(rows.steps, blocks, strict=True):
        transform.as_instruments(block, step)
    return Instruments.shared(rows, blocks)


def projection_bases(
    rows: SampleRows, sources: np.ndarray, kind: str
) -> Iterator[tuple[PeriodRows, np.ndarray]]:
    """Each period's basis: the sources, their squares, and their previous squares."""
    size, parts = len(sources), PROJECTIONS.index(kind) + 1
    previous = np.zeros((size, rows.n_units if parts == 3 else 0))
    for step in rows.steps:
        basis = np.empty((parts * size, len(step.later)))
        basis[:size] = select(sources[:, step.rows], step.kept)
        if parts >= 2:
            np.square(basis[:size], out=basis[size : 2 * size])
        if parts == 3:
            basis[2 * size :] = select(previous, step.kept_units)
            previous[:, step.kept_units] = basis[size : 2 * size]
        yield step, basis


def projected_instruments(
    transform: PanelTransform, sources: np.ndarray, regressors: np.ndarray, kind: str
) -> Instruments:
    """The transformed regressors' fitted values on each period's basis."""
    blocks = []
    for step, basis in projection_bases(transform.rows, sources, kind):
        orthonormal = orthonormal_basis(basis)
        fitted = (regressors[:, step.out] @ orthonormal.T) @ orthonormal
        transform.as_instruments(fitted, step)
        blocks.append(fitted)
    return Instruments.shared(transform.rows, blocks)
