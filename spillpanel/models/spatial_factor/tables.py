"""What a fit knows about each unit and period, under the caller's labels."""

import numpy as np
import pandas as pd

from spillpanel.models.spatial_factor.fitting import Fit


class Tables:
    """Factors have mean square 1. ``frames`` lacks what the estimator does not give."""

    def __init__(self, fit: Fit) -> None:
        grid = fit.sample.grid
        self.residuals = fit.residuals
        self.sample = fit.sample
        units = grid.index.units[grid.units]
        periods = pd.Index(grid.index.period_labels.loc[grid.periods])
        scale = np.sqrt(len(periods))
        instruments = fit.instruments
        loadings = {k: _frame(v.T / scale, units) for k, v in instruments.loadings.items()}
        self.frames = {
            "instrument_factors": _frame(instruments.components[0].factors * scale, periods),
            "instrument_loadings": pd.concat(loadings, names=["variable"]),
        }
        if fit.errors is not None and fit.loadings is not None:
            self.frames["factors"] = _frame(fit.errors.factors * scale, periods)
            self.frames["loadings"] = _frame(fit.loadings.T / scale, units)
        if fit.unit_params is not None:
            self.frames["unit_params"] = pd.DataFrame(fit.unit_params, units, fit.sample.names)


def _frame(values: np.ndarray, index: pd.Index) -> pd.DataFrame:
    return pd.DataFrame(values, index, [f"factor {at + 1}" for at in range(values.shape[1])])
