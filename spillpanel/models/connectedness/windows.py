"""Fit parts of the sample: rolling windows and named sub-periods."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from spillpanel.errors import SpillpanelError, shown, warn
from spillpanel.models.connectedness.factors import remove_factors
from spillpanel.models.connectedness.fitting import VarFit, VarOptions, fit_var
from spillpanel.models.connectedness.grouping import Grouping
from spillpanel.models.connectedness.quantile_windows import WindowBatches
from spillpanel.models.connectedness.results import ConnectednessResults, selected_links
from spillpanel.models.connectedness.series import refuse_idle, rows_between
from spillpanel.models.connectedness.through_time import measures

LOOK_AHEAD = (
    "The common factors come from the full sample, so every part uses information from after its "
    "end. For results as they could have been seen at the time, pass refit_factors=True."
)


@dataclass(frozen=True)
class Windows:
    """``factor_options`` is set if each window takes out its own factors.

    Else ``removed`` counts those that were taken out of the full sample.
    """

    series: pd.DataFrame
    groups: pd.Series | None
    lags: int
    options: VarOptions
    factor_options: Any
    keep_tables: bool = False
    removed: int = 0

    def cut(self, rows: range, rng: np.random.Generator) -> tuple[pd.DataFrame, Any, Any]:
        """A window's series for the VAR, their groups, and any factors of its own."""
        part = self.series.iloc[rows.start : rows.stop]
        if self.factor_options is None:
            return part, self.groups, None
        refuse_idle(part.to_numpy().T, part.columns)
        factors = remove_factors(part, self.factor_options, self.groups, rng, False)
        return factors.standardized, factors.groups, factors

    def batches(self, window: int, step: int) -> WindowBatches | None:
        """What solves several rolling windows at once, where the method can."""
        if self.options.method != "quantile" or self.factor_options is not None:
            return None
        return WindowBatches(self.series, self.lags, self.options, self.removed, window, step)


class Job(NamedTuple):
    """What the windows of a run share."""

    windows: Windows
    threads: int | None
    batches: WindowBatches | None

    def fit(self, rows: range, factors: Any) -> VarFit:
        """The VAR of these rows, or of what their own ``factors`` left of them."""
        if self.batches is not None and (fit := self.batches.fit(rows)) is not None:
            return fit
        windows = self.windows
        series = windows.series if factors is None else factors.standardized
        values = series.to_numpy()
        if factors is None:
            values = values[rows.start : rows.stop]
        removed = windows.removed if factors is None else factors._removed
        return fit_var(values, series.columns, windows.lags, windows.options, self.threads, removed)


def measure_window(job: Job, rows: range, rng: np.random.Generator) -> Any:
    """A window's figures, as plain arrays for a checkpoint."""
    windows = job.windows
    groups = windows.groups
    factors = None
    if windows.factor_options is not None:  # else a frame's slice would cost as much as the fit
        _, groups, factors = windows.cut(rows, rng)
    fit = job.fit(rows, factors)
    warn(*(factors.warnings if factors else ()), *fit.doubts)
    grouping = None if groups is None else Grouping(groups)
    found: dict[str, Any] = measures(fit.table, fit.floor, fit.root, grouping, False)
    if fit.estimates.penalty is not None:
        found |= {"penalty": fit.estimates.penalty, "mix": fit.estimates.mix}
    if windows.options.selects:
        links = selected_links(fit.estimates.coefficients)
        found["granger_density"] = links.sum() / (links.size - len(links))
    if factors is not None:
        found["n_factors"] = np.array(factors.n_factors)
    return found | ({"table": fit.table} if windows.keep_tables else {})


def fit_window(job: Job, rows: range, rng: np.random.Generator) -> Any:
    windows = job.windows
    series, groups, factors = windows.cut(rows, rng)
    fit = job.fit(rows, factors)
    return ConnectednessResults(fit, series, groups, windows.lags, windows.options, factors)


def read_subperiods(periods: Any, index: pd.Index) -> dict[Any, range]:
    """The rows from each start to each end, both included, as ``frame.loc`` has them."""
    if not isinstance(periods, Mapping) or not periods:
        raise SpillpanelError("Give the sub-periods as a dict, like {'crisis': ('2007', '2009')}.")
    found = {}
    for name, ends in periods.items():
        try:
            start, end = (ends.start, ends.stop) if isinstance(ends, slice) else ends
            found[name] = range(len(index))[rows_between(index, start, end)]
        except (KeyError, TypeError, ValueError):
            raise SpillpanelError(
                f"Cannot find the sub-period {shown(name)}. Give its first and last period as the "
                f"index spells them, which runs from {shown(index[0])} to {shown(index[-1])}."
            ) from None
    return found
