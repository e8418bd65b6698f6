"""Error bands for the total and the net measures, by a circular block bootstrap."""

import numpy as np
import pandas as pd
from scipy import special

from spillpanel.errors import SpillpanelError
from spillpanel.models.connectedness.fitting import VarOptions
from spillpanel.models.connectedness.kernels import autoregression
from spillpanel.models.connectedness.kernels.quantile_regression import fit_quantiles
from spillpanel.models.connectedness.stacks import stacked_vars
from spillpanel.results.draws import draw_in_batches

# With many regressors the draws overstate the total's bias, so its upper end removes only a part.
_UPPER_BIAS_SHARE = 0.75


def bootstrap_bands(
    series: pd.DataFrame,
    lags: int,
    options: VarOptions,
    table: np.ndarray,
    draws: int,
    seed: object,
    alpha: float,
) -> pd.DataFrame:
    """Normal intervals around the estimate less its bias, for the fit whose shares are ``table``.

    Noise only ever adds to the total, so percentiles of the draws would count its bias twice.
    """
    regressors, outcomes = autoregression.lagged(series.to_numpy().T, lags)

    def draw(rng: np.random.Generator, count: int) -> np.ndarray:
        rows = circular_blocks(rng, count, outcomes.shape[1])
        drawn_lags = np.ascontiguousarray(regressors[:, rows].swapaxes(0, 1))
        drawn_outcomes = np.ascontiguousarray(outcomes[:, rows].swapaxes(0, 1))
        return _measures(_refitted_tables(drawn_lags, drawn_outcomes, options))

    drawn = draw_in_batches(draw, draws, regressors.size + outcomes.size, seed)
    if failed := int((~np.isfinite(drawn).all(axis=1)).sum()):
        raise SpillpanelError(
            f"In {failed:,} of {draws:,} draws the resampled rows could not be fitted: too few of "
            "them differ. Use more rows, fewer series or lags, or drop a series that seldom moves."
        )
    estimate = _measures(table[None])[0]
    bias = drawn.mean(axis=0) - estimate
    margin = -special.ndtri(alpha / 2) * drawn.std(axis=0, ddof=1)
    centre = estimate - bias
    values = np.column_stack([estimate, centre, centre - margin, centre + margin])
    values[0, -1] += (1 - _UPPER_BIAS_SHARE) * max(bias[0], 0)
    odds = np.maximum(values[0], 0)
    values[0] = 100 * odds / (1 + odds)
    names = ["total", *(f"net {name}" for name in series.columns)]
    return pd.DataFrame(values, names, ["estimate", "bias_corrected", "lower", "upper"])


def circular_blocks(rng: np.random.Generator, draws: int, rows: int) -> np.ndarray:
    """Each draw's rows, in runs that wrap around the sample's end (Politis and Romano, 1992)."""
    length = round(rows ** (1 / 3))
    starts = rng.integers(rows, size=(draws, -(-rows // length), 1))
    return (starts + np.arange(length)).reshape(draws, -1)[:, :rows] % rows


def _refitted_tables(
    regressors: np.ndarray, outcomes: np.ndarray, options: VarOptions
) -> np.ndarray:
    """Each sample's shares; missing where it cannot be fitted."""
    if options.method == "quantile":
        fit = fit_quantiles(regressors, outcomes, options.level)
        coefficients = fit.coefficients
        intercepts = fit.intercepts
        usable = fit.full_rank & fit.converged.all(axis=1)
    else:
        fits = map(autoregression.least_squares, regressors, outcomes)
        coefficients, intercepts, ranks = map(np.array, zip(*fits, strict=True))
        usable = ranks == regressors.shape[1]
    tables = stacked_vars(regressors, outcomes, coefficients, intercepts, options).tables
    tables[~usable] = np.nan
    return tables


def _measures(tables: np.ndarray) -> np.ndarray:
    """For each table: the total as odds, which are nearer to normal, and each series' net."""
    between = tables * (1 - np.eye(tables.shape[1]))
    total = between.sum(axis=2).mean(axis=1)
    return np.column_stack([total / (100 - total), between.sum(axis=1) - between.sum(axis=2)])
