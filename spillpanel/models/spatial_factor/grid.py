"""The sample as a table of periods by units, with its networks."""

import numpy as np

from spillpanel.formula.design import Design, in_sample
from spillpanel.networks.aligned import AlignedNetwork


class Grid:
    """A design's ``rows``. A hole holds 0, and ``observed`` is None if there is none."""

    def __init__(self, design: Design) -> None:
        self.index = design.panel._rows
        self.rows = design.rows
        unit = in_sample(self.index.unit, self.rows)
        period = in_sample(self.index.period, self.rows)
        counts = np.bincount(unit)
        self.units = np.flatnonzero(counts)
        self.counts = counts[self.units]
        self.periods = period[np.flatnonzero(np.diff(period, prepend=-1))]
        self.shape = len(self.periods), len(self.units)
        self.holes = self.shape[0] * self.shape[1] - len(self.rows)
        self.observed: np.ndarray | None = None
        if self.holes:
            self.observed = np.zeros(self.shape, dtype=bool)
            self.observed[
                np.searchsorted(self.periods, period), np.searchsorted(self.units, unit)
            ] = True

    def lay_out(self, values: np.ndarray) -> np.ndarray:
        """Variables on the sample's rows, as tables. They may be views."""
        shape = *values.shape[:-1], *self.shape
        if self.observed is None:
            return values.reshape(shape)
        panels = np.zeros(shape)
        panels[..., self.observed] = values
        return panels

    def on_rows(self, panels: np.ndarray) -> np.ndarray:
        """The reverse of `lay_out`."""
        if self.observed is None:
            return panels.reshape(*panels.shape[:-2], -1)
        return np.compress(self.observed.ravel(), panels.reshape(*panels.shape[:-2], -1), axis=-1)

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
        means = means if everyone else means[:, self.units]
        return means if self.observed is None else means * self.observed
