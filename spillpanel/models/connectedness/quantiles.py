"""The quantile VAR of Ando, Greenwood-Nimmo and Shin (2022): its limits and doubts."""

import math
from typing import Any

import numpy as np
import pandas as pd

from spillpanel.errors import SpillpanelError, counted, listed, shown
from spillpanel.models.connectedness.kernels import autoregression
from spillpanel.models.connectedness.kernels.quantile_regression import (
    QuantileFit,
    fit_quantiles,
)
from spillpanel.parallel.worker import inside_run
from spillpanel.progress import progress_bar

MOST_REGRESSORS = 500
# Tail observations a coefficient. With fewer, the fit only traces the edge of the data.
_FEWEST_IN_TAIL = 0.25


def check_quantile(quantile: Any) -> None:
    if not isinstance(quantile, int | float | np.number) or not 0 < quantile < 1:
        raise SpillpanelError(
            f"quantile= must be one number strictly between 0 and 1, not {shown(quantile)}. For "
            "the lowest 5%, pass quantile=0.05."
        )


def check_size(rows: int, count: int, lags: int, quantile: float, what: str) -> None:
    """Refuse too many regressors, or too few ``rows``, presample included, for the tail."""
    if count * lags > MOST_REGRESSORS:
        raise SpillpanelError(
            f"method='quantile' takes at most {MOST_REGRESSORS:,} series times lags, not "
            f"{count:,} with {counted(lags, 'lag')}. Use fewer series or lags."
        )
    size = count * lags + 1
    if rows - lags < _rows_for(max(_FEWEST_IN_TAIL * size, 1), quantile):
        raise SpillpanelError(
            f"{what} has too few tail observations: {_tail(max(rows - lags, 0), size, quantile)}. "
            f"Use at least {_rows_for(size, quantile) + lags:,} rows, fewer series or lags, or a "
            "quantile nearer 0.5."
        )


def solve(regressors: np.ndarray, outcomes: np.ndarray, quantile: float) -> QuantileFit:
    visible = False if inside_run() else None  # windows have a bar of their own
    with progress_bar(progress=visible, total=len(outcomes), unit="equation", leave=False) as bar:
        return fit_quantiles(regressors[None], outcomes[None], quantile, bar.update).of(0)


def doubts(fit: QuantileFit, root: float, rows: int, quantile: float, names: pd.Index) -> list[str]:
    size = fit.coefficients.shape[1] + 1
    found = []
    if root >= 1:
        found.append(
            f"The VAR is not stable at this quantile: its largest root is {root:.3f}, so the "
            "shares depend heavily on the horizon. If the series are stationary, use more rows or "
            "a quantile nearer 0.5."
        )
    if rows < _rows_for(size, quantile):
        found.append(
            f"There are few tail observations: {_tail(rows, size, quantile)}. The shares are then "
            "mostly noise. Use more rows, fewer series or lags, or a quantile nearer 0.5."
        )
    elif size - 1 > autoregression.CROWDED * rows:
        found.append(
            f"The quantile regression fits too much noise, with {size:,} coefficients an equation "
            f"for {rows:,} rows. That inflates the total well beyond the noise floor. Use fewer "
            "series or lags, or see shuffled_total()."
        )
    if not fit.converged.all():
        found.append(
            f"The quantile regression did not converge for {listed(names[~fit.converged])}. "
            "Check for extreme outliers, or use a quantile nearer 0.5."
        )
    return found


def _rows_for(in_tail: float, quantile: float) -> int:
    """The rows that put so many observations beyond the quantile, rounding aside."""
    return math.ceil(min(in_tail / min(quantile, 1 - quantile), 1e15) - 1e-6)


def _tail(rows: int, size: int, quantile: float) -> str:
    return (
        f"about {rows * min(quantile, 1 - quantile):.3g} of {rows:,} lie beyond the quantile "
        f"{quantile:g}, for {size:,} coefficients an equation"
    )
