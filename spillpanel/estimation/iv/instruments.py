"""An instrument matrix, and its products with residuals."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from spillpanel.estimation.effects.helmert import (
    EVERYTHING,
    SampleRows,
    Selection,
    add_at,
    narrow,
)
from spillpanel.estimation.groups import Groups, chunks, cross_products


class Block(NamedTuple):
    """The ``values`` of the instruments at ``position`` on some ``rows``. Others are 0 there."""

    rows: slice
    values: np.ndarray
    position: Selection = EVERYTHING


class Products(NamedTuple):
    """``Z'Z``, ``Z'X`` and ``Z'y``."""

    gram: np.ndarray
    with_regressors: np.ndarray
    with_outcome: np.ndarray


@dataclass(frozen=True)
class Instruments:
    """Blocks that share out the rows; with a ``layout``, one for each of its periods."""

    blocks: list[Block]
    count: int
    layout: SampleRows | None = None

    @classmethod
    def dense(cls, values: np.ndarray) -> Instruments:
        return cls([Block(EVERYTHING, values)], len(values))

    def are(self, values: np.ndarray) -> bool:
        """Whether the instruments are views of ``values``, as they are in least squares."""
        return self.count == len(values) and all(
            block.__array_interface__ == values[:, rows].__array_interface__
            for rows, block, _ in self.blocks
        )

    def cross(self, values: np.ndarray) -> np.ndarray:
        """``Z'V``, instruments by variables."""
        product = np.zeros((self.count, len(values)))
        for rows, block, position in self.blocks:
            product[position] += cross_products(block, values[:, rows])
        return product

    def gram(self) -> np.ndarray:
        product = np.zeros((self.count, self.count))
        for _, block, position in self.blocks:
            at = np.arange(self.count)[position]
            product[np.ix_(at, at)] += cross_products(block, block)
        return product

    def products(self, outcome: np.ndarray, regressors: np.ndarray) -> Products:
        gram = self.gram()
        with_regressors = gram if self.are(regressors) else self.cross(regressors)
        return Products(gram, with_regressors, self.cross(outcome[None])[:, 0])

    def combine(self, mix: np.ndarray) -> Instruments:
        """One instrument for each row of ``mix``, as that combination of these."""
        blocks = [Block(rows, mix[:, position] @ block) for rows, block, position in self.blocks]
        return replace(self, blocks=blocks, count=len(mix))

    def times(self, mix: np.ndarray) -> np.ndarray:
        """`combine`, as an array of combinations by rows."""
        combined = np.empty((len(mix), sum(block.values.shape[1] for block in self.blocks)))
        for rows, block, position in self.blocks:
            np.matmul(mix[:, position], block, out=combined[:, rows])
        return combined

    def sums(self, residuals: np.ndarray, groups: Groups) -> np.ndarray:
        """Each group's sum of instruments times residuals; instruments by groups."""
        if self.blocks[0].rows == EVERYTHING:
            return groups.sums(self.blocks[0].values, residuals)
        sums = np.zeros((self.count, groups.size))
        for at, (rows, block, position) in enumerate(self.blocks):
            if groups.are_rows:
                sums[position, rows] = block * residuals[rows]
            elif self.layout is None or groups is not self.layout.units:
                part = Groups(groups.codes[rows], groups.size)
                sums[position] += part.sums(block, residuals[rows])
            else:
                # A period has each unit once, so its rows need no sorting into groups.
                units = self.layout.steps[at].kept_units
                for chunk in chunks(block.shape[1]):
                    products = block[:, chunk] * residuals[rows][chunk]
                    add_at(sums, narrow(units, chunk), products, position)
        return sums


class Scores:
    """Each row's instruments times its residual, summed by group on demand."""

    def __init__(self, instruments: Instruments, residuals: np.ndarray) -> None:
        self.instruments = instruments
        self.residuals = residuals
        self._sums: dict[Groups, np.ndarray] = {}

    def __call__(self, groups: Groups, mix: np.ndarray | None = None) -> np.ndarray:
        """The sums of the instruments' scores, or of their combinations ``mix``."""
        if mix is not None and groups not in self._sums:
            if groups.are_rows:
                products = self.instruments.times(mix)
                products *= self.residuals
                return products
            entries = groups.size * self.instruments.count
            if len(mix) == 1 or entries >= len(mix) * len(self.residuals):
                return self.instruments.combine(mix).sums(self.residuals, groups)
        if groups not in self._sums:
            self._sums[groups] = self.instruments.sums(self.residuals, groups)
        return self._sums[groups] if mix is None else mix @ self._sums[groups]
