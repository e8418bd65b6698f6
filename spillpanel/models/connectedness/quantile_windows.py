"""Rolling windows of the quantile VAR, fitted some at a time."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from spillpanel.models.connectedness import quantiles
from spillpanel.models.connectedness.fitting import (
    Estimates,
    VarFit,
    VarOptions,
    persistence_doubts,
)
from spillpanel.models.connectedness.kernels import autoregression
from spillpanel.models.connectedness.kernels.quantile_regression import (
    fit_quantiles,
    samples_at_once,
)
from spillpanel.models.connectedness.stacks import stacked_vars


@dataclass
class WindowBatches:
    """Fits a window together with its neighbours, and keeps those for the tasks to come.

    A window's batch follows from its position, so its numbers are the same on any worker.
    """

    series: pd.DataFrame
    lags: int
    options: VarOptions
    removed: int
    window: int
    step: int
    _kept: dict[int, VarFit | None] = field(default_factory=dict)

    def fit(self, rows: range) -> VarFit | None:
        """None if the window is faulty. `fit_var` then says why."""
        if rows.start not in self._kept:
            length, count = self.series.shape
            size = samples_at_once(count, self.window)
            first = rows.start // self.step // size * size
            starts = range(0, length - self.window + 1, self.step)[first : first + size]
            self._kept = dict.fromkeys(starts) | self._sound_fits(starts)
        return self._kept[rows.start]

    def _sound_fits(self, starts: range) -> dict[int, VarFit]:
        values = self.series.to_numpy().T
        parts = np.array([values[:, start : start + self.window] for start in starts])
        pairs = [autoregression.lagged(part, self.lags) for part in parts]
        regressors, outcomes = map(np.array, zip(*pairs, strict=True))
        _, count, rows = outcomes.shape
        level = self.options.level
        solved = fit_quantiles(regressors, outcomes, level)
        lines = solved.coefficients, solved.intercepts
        stack = stacked_vars(regressors, outcomes, *lines, self.options)
        sound = np.flatnonzero(solved.full_rank & np.isfinite(stack.tables).all(axis=(1, 2)))
        roots = autoregression.largest_roots(solved.coefficients[sound])
        orthogonal = self.options.decomposition == "cholesky"
        floors = np.maximum(
            autoregression.off_centre_floor(stack.residuals[sound], stack.cov[sound], orthogonal),
            autoregression.noise_floor(count, rows, orthogonal),
        )
        floors = autoregression.with_factors(floors, self.removed, count)
        slopes = autoregression.own_persistence(parts.reshape(-1, self.window)).reshape(-1, count)
        fits = {}
        for at, root, floor in zip(sound.tolist(), roots, floors, strict=True):
            one = solved.of(at)
            estimates = Estimates(one.coefficients, one.intercepts, stack.cov[at], stack.impact[at])
            doubts = quantiles.doubts(one, root, rows, level, self.series.columns)
            doubts += persistence_doubts(slopes[at], self.window)
            table = stack.tables[at]
            fits[starts[at]] = VarFit(estimates, root, table, floor, doubts, False, self.removed)
        return fits
