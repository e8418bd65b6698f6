"""How well each method predicts periods that it has not seen."""

from dataclasses import replace

import numpy as np
import pandas as pd

from spillpanel.errors import warn
from spillpanel.models.connectedness.fitting import VarOptions, estimate, scale_doubts
from spillpanel.models.connectedness.kernels import autoregression
from spillpanel.models.connectedness.series import refuse_idle


def forecast_errors(
    series: pd.DataFrame, lags: int, held: int, mix: float, options: VarOptions
) -> pd.DataFrame:
    """Series by methods: the mean squared error of one-step forecasts of the last ``held`` rows."""
    options.check_length(len(series) - held, series.shape[1], lags, "The training sample")
    regressors, outcomes = autoregression.lagged(series.to_numpy().T, lags)
    (seen, later), (known, actual) = (np.hsplit(v, [-held]) for v in (regressors, outcomes))
    refuse_idle(known, series.columns)
    warn(*scale_doubts(known, series.columns, options))
    mean = known.mean(axis=1, keepdims=True)
    own = seen[: len(known)]
    own_mean = own.mean(axis=1, keepdims=True)
    slope = np.sum((own - own_mean) * known, axis=1) / np.sum((own - own_mean) ** 2, axis=1)
    forecasts = {"mean": mean, "AR(1)": mean + slope[:, None] * (later[: len(known)] - own_mean)}
    if seen.shape[1] > len(seen) + 1:
        coefficients, intercepts, _ = autoregression.least_squares(seen, known)
        forecasts["least squares"] = intercepts[:, None] + coefficients @ later
    for name, method in {
        "ridge": replace(options, method="ridge"),
        f"elastic net, mix {mix:g}": replace(options, mix=mix),
        "elastic net": options,
    }.items():
        fit = estimate(seen, known, method)
        forecasts[name] = fit.intercepts[:, None] + fit.coefficients @ later
    errors = {name: np.mean((actual - values) ** 2, axis=1) for name, values in forecasts.items()}
    return pd.DataFrame(errors, series.columns)


def overall(errors: pd.DataFrame) -> pd.DataFrame:
    wins = errors.idxmin(axis=1).value_counts(normalize=True).reindex(errors.columns, fill_value=0)
    relative = errors.div(errors["mean"], axis=0).mean()
    frame = pd.DataFrame({"mse": errors.mean(), "relative": relative, "best": wins})
    return frame.rename_axis("method")
