"""The sample as a table of periods by units, with its effects and its networks."""

from __future__ import annotations

import numpy as np

from spillpanel.data.labels import combine_codes, encode
from spillpanel.data.row_index import RowIndex
from spillpanel.estimation.effects.absorbed import fit_effects
from spillpanel.formula.design import in_sample
from spillpanel.networks.aligned import AlignedNetwork

# What is left of a sum of squares below this share is rounding.
NEGLIGIBLE = 1e-18


class Grid:
    """Some ``rows`` of a panel. A hole holds 0, and ``observed`` is None if there is none.

    ``clusters`` holds each row's cluster if period effects are removed.
    """

    def __init__(self, index: RowIndex, rows: np.ndarray, clusters: np.ndarray | None) -> None:
        self.index, self.rows = index, rows
        unit, period = in_sample(index.unit, rows), in_sample(index.period, rows)
        counts = np.bincount(unit)
        self.units = np.flatnonzero(counts)
        self.counts = counts[self.units]
        self.periods = period[np.flatnonzero(np.diff(period, prepend=-1))]
        self.shape = len(self.periods), len(self.units)
        self.holes = self.shape[0] * self.shape[1] - len(rows)
        self.observed: np.ndarray | None = None
        self._time_effects = clusters is not None
        self._effects: list[np.ndarray] = []
        irregular = clusters is not None and (self.holes or clusters.any())
        if self.holes or irregular:
            unit, period = np.searchsorted(self.units, unit), np.searchsorted(self.periods, period)
        if self.holes:
            self.observed = np.zeros(self.shape, dtype=bool)
            self.observed[period, unit] = True
        if irregular and clusters is not None:
            self._effects = [unit, encode(combine_codes([period, clusters]))[0]]

    def lay_out(self, values: np.ndarray) -> np.ndarray:
        """One variable, from all rows of the panel. It may be a view."""
        return self._from_rows(in_sample(values, self.rows))

    def on_rows(self, panel: np.ndarray) -> np.ndarray:
        """The entries of the sample's rows."""
        return panel.ravel() if self.observed is None else panel[self.observed]

    def within(self, panel: np.ndarray) -> np.ndarray:
        """A copy without the effects. What they absorb is exactly 0."""
        level = np.vdot(panel, panel)
        # Starting from one of its own values makes a unit's constant series exactly 0.
        first = 0 if self.observed is None else self.observed.argmax(axis=0)
        centred = self.masked(panel - panel[first, np.arange(self.shape[1])])
        centred -= centred.sum(axis=0) / self.counts
        before = np.vdot(self.masked(centred), centred)
        if self._effects and before:
            centred = self._from_rows(fit_effects(self.on_rows(centred), self._effects)[1])
        elif self._time_effects:
            centred -= centred.mean(axis=1, keepdims=True)
        absorbed = np.vdot(centred, centred) <= max(NEGLIGIBLE * before, 1e-27 * level)
        return np.zeros(self.shape) if absorbed else centred

    def masked(self, panel: np.ndarray) -> np.ndarray:
        """Empty the holes, in place."""
        if self.observed is not None:
            panel *= self.observed
        return panel

    def spread(self, network: AlignedNetwork, panel: np.ndarray) -> np.ndarray:
        """The spatial lag of a centred variable, which is 0 outside the sample."""
        everyone = len(self.units) == len(self.index.units)
        values = panel.T
        if not everyone:
            values = np.zeros((len(self.index.units), len(panel)))
            values[self.units] = panel.T
        means = np.empty(values.shape[::-1])
        steps = enumerate(self.periods.tolist() if network.changing else [int(self.periods[0])])
        for at, period in steps:
            part = slice(at, at + 1) if network.changing else slice(None)
            sums = network.at(period).links.dot(values[:, part])
            np.multiply(sums.T, np.nan_to_num(network.scale(period)), out=means[part])
        return self.masked(means if everyone else means[:, self.units])

    def _from_rows(self, values: np.ndarray) -> np.ndarray:
        if self.observed is None:
            return values.reshape(self.shape)
        panel = np.zeros(self.shape)
        panel[self.observed] = values
        return panel
