"""From series and the options of ``fit(method="tvp")`` to each date's measures."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from spillpanel.data.limits import check_entries
from spillpanel.errors import SpillpanelError, counted
from spillpanel.estimation.linear import independent_columns
from spillpanel.models.connectedness import describe, fitting
from spillpanel.models.connectedness.fitting import VarOptions
from spillpanel.models.connectedness.grouping import Grouping
from spillpanel.models.connectedness.kernels import autoregression, kalman
from spillpanel.models.connectedness.series import refuse_idle
from spillpanel.models.connectedness.through_time import check_tables, measures
from spillpanel.progress import progress_bar

MOST_COEFFICIENTS = 2500
_MANY_REJECTED = 0.05


class FilterRun(NamedTuple):
    """``values`` has an array over the dates for each measure."""

    values: dict[str, np.ndarray]
    mean_table: np.ndarray
    rejected: int
    doubts: list[str]


def check_size(shape: tuple[int, int], lags: int, keep_tables: bool) -> None:
    dates, count = shape
    if count**2 * lags > MOST_COEFFICIENTS:
        raise SpillpanelError(
            f"There are too many series for the time-varying filter: {count:,} with "
            f"{counted(lags, 'lag')} have {count**2 * lags:,} coefficients, and the limit is "
            f"{MOST_COEFFICIENTS:,}. Use fewer series or lags, or rolling(method='elastic-net')."
        )
    if keep_tables:
        check_tables(dates, count, "Leave out keep_tables=.")


def run_filter(
    series: pd.DataFrame,
    groups: pd.Series | None,
    lags: int,
    options: VarOptions,
    removed: int,
    keep_tables: bool,
) -> FilterRun:
    """``removed`` counts the common factors that were taken out of the series."""
    dates, count = series.shape
    check_size(series.shape, lags, keep_tables)
    grouping = None if groups is None else Grouping(groups)
    if grouping is not None:
        job = f"The flows between {len(grouping.sizes):,} groups on {dates:,} dates"
        check_entries(job, dates * len(grouping.sizes) ** 2, "Use fewer groups.")
    doubts = fitting.unit_root_doubts(series.to_numpy())
    prior = _prior(series, lags, options)
    floors = _floors(series.shape, prior, options, removed)
    path = kalman.run_filter(series.to_numpy(), lags, prior, options.memory)
    values: dict[str, np.ndarray] = {}
    tables = np.zeros((count, count))
    rejected = 0
    with progress_bar(range(dates), unit="date", leave=False) as bar:
        for date in bar:
            try:
                with np.errstate(over="raise", invalid="raise", divide="raise"):
                    var = next(path)
                    impact = fitting.impact_matrix(var.cov, series.columns, options)
            except (np.linalg.LinAlgError, FloatingPointError, SpillpanelError):
                raise _breakdown(series.index[date]) from None
            table = fitting.shares(var.coefficients, impact, var.root, options)
            found = measures(table, floors[date], var.root, grouping, keep_tables)
            values = values or {name: np.empty((dates, *v.shape)) for name, v in found.items()}
            for name, value in found.items():
                values[name][date] = value
            tables += table
            if var.rejected:
                rejected += 1
    doubts += _stability_doubts(values["largest_root"], rejected)
    return FilterRun(values, tables / dates, rejected, doubts)


def _prior(series: pd.DataFrame, lags: int, options: VarOptions) -> kalman.Prior:
    names = series.columns
    if options.prior == "minnesota":
        prior = kalman.minnesota_prior(series.to_numpy(), lags)
    else:
        prior = _least_squares_prior(series, lags, options)
    if not independent_columns(prior.cov).all():
        raise SpillpanelError(
            f"The filter cannot separate the shocks: {fitting.redundant(prior.cov, names)}. "
            "Drop it."
        )
    return prior


def _least_squares_prior(series: pd.DataFrame, lags: int, options: VarOptions) -> kalman.Prior:
    names = series.columns
    rows = len(series) if options.prior_rows is None else options.prior_rows
    if rows > len(series):
        raise SpillpanelError(
            f"prior_rows is {rows:,}, and the series have only {len(series):,} rows. Lower it."
        )
    least = lags + len(names) * (lags + 1) + 1
    if rows < least:
        raise SpillpanelError(
            f"The prior has {counted(rows, 'row')}, and with {len(names):,} series and "
            f"{counted(lags, 'lag')} it needs at least {least:,}. Give it more rows, or use "
            "prior='minnesota'."
        )
    early = series.to_numpy()[:rows]
    refuse_idle(early[lags:].T, names)
    triangle = kalman.centred_triangle(early, lags)
    gram = triangle.T @ triangle
    of_lags = gram[: -len(names), : -len(names)]
    if not independent_columns(of_lags).all():
        raise SpillpanelError(
            f"The prior cannot separate the lags: {fitting.redundant(of_lags, names)}. Drop it."
        )
    prior = kalman.least_squares_prior(triangle, len(names), rows - lags, options.prior == "scaled")
    fitting.refuse_exact(prior.cov, np.diag(gram)[-len(names) :] / prior.rows, names)
    return prior


def _floors(
    shape: tuple[int, int], prior: kalman.Prior, options: VarOptions, removed: int
) -> np.ndarray:
    dates, count = shape
    rows = np.maximum(kalman.effective_rows(dates, options.memory[1], prior.rows), 3)
    floors = autoregression.noise_floor(count, rows, options.decomposition == "cholesky")
    return autoregression.with_factors(floors, removed, count)


def _breakdown(date: object) -> SpillpanelError:
    return SpillpanelError(
        f"The filter breaks down at {describe.period(date)}: it remembers too few dates to tell "
        "the series apart, or one has long stood still. Use forgetting= nearer (1, 1), or drop "
        "that series."
    )


def _stability_doubts(roots: np.ndarray, rejected: int) -> list[str]:
    if roots[0] >= 1:
        return [
            f"The prior's VAR is not stable: its largest root is {roots[0]:.3f}, and "
            f"{counted(int((roots >= 1).sum()), 'date')} report it. Use stationary series, or "
            "prior='minnesota'."
        ]
    if rejected > _MANY_REJECTED * len(roots):
        return [
            f"The filter's update was not stable on {rejected:,} of {len(roots):,} dates, which "
            "keep older coefficients. Use stationary series, fewer lags, or a first forgetting= "
            "factor nearer 1."
        ]
    return []
