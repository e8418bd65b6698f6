"""The Monte Carlo design of Cui, Sarafidis and Yamagata (2020, section 4.1)."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from spillpanel.data.limits import check_simulated
from spillpanel.errors import SpillpanelError, check_choice, check_count, check_number
from spillpanel.models.spatial_factor.model import SpatialFactorPanel
from spillpanel.networks.network import Network
from spillpanel.simulate.design import Design, Sample

_OWN = "lag(y)"
_SPATIAL = "netmean(y, W)"
_SPATIAL_TIME = "netmean(lag(y), W)"
_BURN_IN = 49
_FACTORS = 3
_COVARIATE_FACTORS = 2
# The paper gives every autocorrelation, and every correlation between effects, this value.
_CORRELATION = 0.5
# The covariates' own variance over the errors', for a signal-to-noise ratio of 4 (equation 4.11).
_COVARIATE_VARIANCE = (4 - 1 / 3) * (1 - _CORRELATION**2) / (3**2 + 1**2)


def spatial_factor_design(
    units: int = 50,
    periods: int = 50,
    *,
    own_lag: float = 0.4,
    spillover: float = 0.25,
    lagged_spillover: float | None = None,
    noise_share: float = 0.75,
    signal: float = 1 / 3,
    endogenous: bool = False,
    missing: float = 0.0,
) -> Design:
    """Units on a ring ``W``, with three factors in the errors, two of which drive the covariates.

    The errors are skewed, and their variance differs by unit and grows with time. The defaults
    are the baseline of Cui, Sarafidis and Yamagata (2020), whose weight a sample's fit uses.

    Parameters
    ----------
    units, periods : int
        The data have one more period, for the lags.
    own_lag, spillover : float
        The coefficients of ``lag(y)`` and ``netmean(y, W)``.
    lagged_spillover : float, optional
        Adds ``netmean(lag(y), W)`` with this coefficient.
    noise_share : float
        The share of the errors' last-period variance that is not due to the factors.
    signal : float
        The covariates' own variance, as a multiple of the paper's equation 4.11. The default is
        calibrated to the paper's tables; 1 gives errors that are about 40% below them.
    endogenous : bool
        Let ``x1`` carry the error, and instrument it with ``z``.
    missing : float
        The share of rows to delete at random.

    Returns
    -------
    Design
        Its ``draw`` gives a data set and the matching model.

    Examples
    --------
    >>> from spillpanel import simulate
    >>> simulate.spatial_factor_design().truth.to_dict()
    {'lag(y)': 0.4, 'netmean(y, W)': 0.25, 'x1': 3.0, 'x2': 1.0}
    """
    check_choice("endogenous=", endogenous, [True, False])
    truth = {_OWN: own_lag, _SPATIAL: spillover}
    if lagged_spillover is not None:
        truth[_SPATIAL_TIME] = lagged_spillover
    units = check_count("units", units, 3)
    periods = check_count("periods", periods, 3)
    noise_share = check_number("noise_share", noise_share, 0.001, 0.999)
    signal = check_number("signal", signal, 0.001, 1000) * _COVARIATE_VARIANCE
    missing = check_number("missing", missing, 0, 0.9)
    # The factors' part of the error has variance 1 for each factor.
    variance = _FACTORS * noise_share / (1 - noise_share)
    truth |= {"x1": 3.0, "x2": 1.0}
    return _SpatialFactorDesign(truth, units, periods, variance, signal, endogenous, missing)


@dataclass(repr=False, eq=False)
class _SpatialFactorDesign(Design):
    """``_variance`` is the errors' own, and ``_signal`` the covariates' as a multiple of it."""

    _truth: dict[str, float]
    _units: int
    _periods: int
    _variance: float
    _signal: float
    _endogenous: bool
    _missing: float

    def __post_init__(self) -> None:
        check_simulated("rows", self._units * (self._periods + _BURN_IN))
        about = f"{self._units:,} units on a ring, {self._periods:,} periods, three factors"
        super().__init__(self._truth, about)
        ids = np.arange(self._units)
        ring = pd.DataFrame({"source": ids, "target": np.roll(ids, 1)})
        self._networks = {"W": Network.from_edges(ring, directed=False)}

    def _draw(self, rng: np.random.Generator) -> Sample:
        columns, shocks = self._inputs(rng)
        columns = {"y": self._outcome(shocks), **columns}
        frame = pd.DataFrame(
            {
                "unit": np.repeat(np.arange(self._units), self._periods + 1),
                "period": np.tile(np.arange(self._periods + 1), self._units),
                **{name: values[_BURN_IN:].T.ravel() for name, values in columns.items()},
            }
        )
        if self._missing:
            frame = frame[rng.random(len(frame)) >= self._missing].reset_index(drop=True)
        terms = ["[x1 ~ z]" if name == "x1" and self._endogenous else name for name in self._truth]
        build = partial(_model, "y ~ " + " + ".join(terms))
        networks = dict(self._networks)
        return Sample(frame, networks, self.truth, self.description, build, {"weight": "paper"})

    def _inputs(self, rng: np.random.Generator) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """The covariates, and all that enters the outcome apart from its lags."""
        time = np.arange(-_BURN_IN, self._periods + 1)
        shape = len(time), self._units
        spread = abs(1 - self._truth[_OWN])
        factors = _autoregression(rng, (len(time), _FACTORS))
        loadings = rng.normal(size=(_FACTORS, self._units))
        effects = rng.normal(size=self._units)
        growth = np.where(time < 0, 1, time / self._periods)
        variances = np.outer(growth, rng.exponential(size=self._units))
        # A centred chi-square with one degree of freedom has variance 2.
        errors = np.sqrt(self._variance * variances / 2) * (rng.normal(size=shape) ** 2 - 1)

        def own_part() -> np.ndarray:
            return np.sqrt(self._signal * self._variance) * _autoregression(rng, shape)

        def common_part(related: np.ndarray) -> np.ndarray:
            moves = factors[:, :_COVARIATE_FACTORS] @ _correlated(rng, related)
            return spread * _correlated(rng, effects) + moves

        first = own_part()
        shared = loadings[:_COVARIATE_FACTORS]
        columns = {"x1": common_part(loadings[[-1, -1]]) + first}
        columns["x2"] = common_part(shared) + own_part()
        if self._endogenous:
            columns["x1"] += errors / 2
            # This much noise gives the own parts of x1 and z a correlation of one half.
            noise = np.sqrt(max(4 * self._signal / (self._signal + 1 / 8) - 1, 0))
            columns["z"] = common_part(shared) + first + noise * own_part()
        shocks = spread * effects + factors @ loadings + errors
        return columns, shocks + sum(self._truth[name] * columns[name] for name in ("x1", "x2"))

    def _outcome(self, shocks: np.ndarray) -> np.ndarray:
        # Waves around a ring do not mix, so each follows an autoregression of its own.
        waves = np.fft.rfft(shocks)
        neighbours = np.cos(2 * np.pi * np.fft.rfftfreq(self._units))
        settled = 1 - self._truth[_SPATIAL] * neighbours
        carried = self._truth[_OWN] + self._truth.get(_SPATIAL_TIME, 0.0) * neighbours
        if (np.abs(carried) >= settled).any():
            raise SpillpanelError(
                "With these coefficients the outcome explodes. Keep the sizes of own_lag, "
                "spillover and lagged_spillover below 1 in sum."
            )
        waves /= settled
        for period in range(1, len(waves)):
            waves[period] += carried / settled * waves[period - 1]
        return np.fft.irfft(waves, self._units)


def _model(formula: str, data: pd.DataFrame, networks: dict[str, Network]) -> SpatialFactorPanel:
    return SpatialFactorPanel.from_formula(formula, data, "unit", "period", networks, context={})


def _correlated(rng: np.random.Generator, values: np.ndarray) -> np.ndarray:
    """Standard normal draws that are correlated with the standard normal ``values``."""
    return _CORRELATION * values + np.sqrt(1 - _CORRELATION**2) * rng.normal(size=values.shape)


def _autoregression(rng: np.random.Generator, shape: tuple[int, int]) -> np.ndarray:
    """Columns with variance 1."""
    series = np.empty(shape)
    series[0] = rng.normal(size=shape[1])
    for period in range(1, shape[0]):
        series[period] = _correlated(rng, series[period - 1])
    return series
