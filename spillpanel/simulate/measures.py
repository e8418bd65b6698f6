"""An estimator's performance over replications, each figure with its simulation error."""

import numpy as np

MEASURES = ("bias", "rmse", "coverage", "length", "size", "power", "adjusted_power")
_RESAMPLES = 200


def performance(
    values: np.ndarray, truth: float, null: float, under_null: np.ndarray | None, alpha: float
) -> dict[str, tuple[float, float]]:
    """Each of the `MEASURES`, with its simulation error.

    Rows hold an estimate, its error and its interval. ``under_null`` is from another design.
    """
    estimate, _, low, high = values.T
    squared, squared_error = mean_and_error((estimate - truth) ** 2)
    covered = (low <= truth) & (truth <= high)
    found = dict.fromkeys(MEASURES, (np.nan, np.nan))
    found["bias"] = mean_and_error(estimate - truth)
    # The error of the root is by the delta method.
    found["rmse"] = np.sqrt(squared), squared_error / (2 * np.sqrt(squared)) if squared else 0.0
    found["coverage"] = mean_and_error(covered)
    found["length"] = mean_and_error(high - low)
    found["size"] = mean_and_error(~covered)
    calibration = _distances(values, truth)
    if under_null is not None:
        found["size"] = mean_and_error((under_null[:, 2] > null) | (under_null[:, 3] < null))
        calibration = _distances(under_null, null)
    if null != truth:
        found["power"] = mean_and_error((low > null) | (high < null))
        paired = under_null is None
        found["adjusted_power"] = _adjusted(_distances(values, null), calibration, paired, alpha)
    return found


def mean_and_error(values: np.ndarray) -> tuple[float, float]:
    count = len(values)
    error = np.std(values, ddof=1) / np.sqrt(count) if count > 1 else np.nan
    return float(np.mean(values)) if count else np.nan, float(error)


def _distances(values: np.ndarray, centre: float) -> np.ndarray:
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.abs(values[:, 0] - centre) / values[:, 1]


def _adjusted(
    statistics: np.ndarray, calibration: np.ndarray, paired: bool, alpha: float
) -> tuple[float, float]:
    """Power at the simulated critical value, whose own noise a bootstrap brings into the error."""
    if not len(calibration):
        return np.nan, np.nan
    rng = np.random.default_rng(0)
    ours = rng.integers(len(statistics), size=(_RESAMPLES, len(statistics)))
    theirs = ours if paired else rng.integers(len(calibration), size=(_RESAMPLES, len(calibration)))
    critical = np.quantile(calibration[theirs], 1 - alpha, axis=1, keepdims=True)
    power = np.mean(statistics > np.quantile(calibration, 1 - alpha))
    return float(power), float((statistics[ours] > critical).mean(axis=1).std(ddof=1))
