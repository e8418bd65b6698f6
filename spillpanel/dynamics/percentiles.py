"""Impulse responses at coefficients drawn from the estimates' distribution."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from spillpanel.data.limits import check_entries
from spillpanel.dynamics.propagation import Feedback, Propagation
from spillpanel.errors import SpillpanelError, check_alpha
from spillpanel.estimation.linear import inverse_norms
from spillpanel.progress import progress_bar

_ENTRIES_PER_BATCH = 500_000
# An explosive draw stays the most extreme one at this size, and does not overflow.
_LARGEST = 1e100
_STEPS = 200
_SETTLES = 0.99


class Band(NamedTuple):
    """Lower and upper ends: a row for each horizon, a column for each label."""

    low: np.ndarray
    high: np.ndarray


def percentile_band(drawn: np.ndarray, alpha: float) -> Band:
    """The middle ``1 - alpha`` of the draws, which lie along the last axis."""
    check_alpha(alpha)
    # With this method, a new draw falls inside with a chance of 1 - alpha however few there are.
    return Band(*np.quantile(drawn, [alpha / 2, 1 - alpha / 2], axis=-1, method="weibull"))


def draw_coefficients(
    params: np.ndarray, cov: np.ndarray, df: float, draws: int, rng: np.random.Generator
) -> np.ndarray:
    """A column for each draw: normal (Krinsky and Robb, 1986), or t if the fit's tests are."""
    if not np.isfinite(cov).all():
        raise SpillpanelError(
            "Percentile bands need a standard error for every coefficient on the outcome, and "
            "this fit lacks one. See the warnings under its summary."
        )
    scale = inverse_norms(np.diag(cov))
    values, vectors = np.linalg.eigh(cov * np.outer(scale, scale))
    root = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
    moves = np.sqrt(np.diag(cov))[:, None] * (root @ rng.standard_normal((len(params), draws)))
    if np.isfinite(df):
        moves *= np.sqrt(df / rng.chisquare(df, draws))
    return params[:, None] + moves


def settling(system: Propagation, params: np.ndarray) -> np.ndarray:
    """Mark the columns of ``params`` at which the same-period feedback clearly dies out."""
    if not system.same_period.routes:
        return np.ones(params.shape[1], dtype=bool)
    batches = progress_bar(_batches(params, system.size), unit="batch", leave=False)
    rates = [_decay(system.same_period.at(batch), system.size) for batch in batches]
    return np.concatenate(rates) < _SETTLES


@dataclass(frozen=True, eq=False)
class DrawnResponses:
    """The responses to ``shock`` at each column of ``params``.

    All units in all draws and horizons would not fit in memory, so they are computed on demand.
    """

    system: Propagation
    params: np.ndarray
    shock: np.ndarray
    horizon: int
    cumulative: bool

    def averages(self, weights: sparse.csr_array) -> np.ndarray:
        """Horizons by the rows of ``weights`` by draws."""
        entries = (self.horizon + 1) * weights.shape[0] * self.params.shape[1]
        check_entries("The drawn responses", entries, "Use fewer draws=, or a shorter horizon.")
        batches = progress_bar(_batches(self.params, self.system.size), unit="batch", leave=False)
        parts = [np.array([weights @ values for values in self._paths(b)]) for b in batches]
        return np.concatenate(parts, axis=2)

    def band_of(self, units: np.ndarray, alpha: float) -> Band:
        """For the units at these positions."""
        chosen = sparse.eye_array(self.system.size, format="csr")[units]
        return percentile_band(self.averages(chosen), alpha)

    def band(self, alpha: float) -> Band:
        """For every unit."""
        check_entries(
            f"The bands of {self.system.size:,} units from {self.params.shape[1]:,} draws",
            (self.system.depth + 5) * self.system.size * self.params.shape[1],
            "Use fewer draws=, or means() and plot(units=).",
        )
        paths = progress_bar(
            self._paths(self.params), total=self.horizon + 1, unit="horizon", leave=False
        )
        lows, highs = zip(*(percentile_band(values, alpha) for values in paths), strict=True)
        return Band(np.array(lows), np.array(highs))

    def _paths(self, params: np.ndarray) -> Iterator[np.ndarray]:
        """For each horizon, units by draws."""
        same_period, *delayed = (feedback.at(params) for feedback in self.system.by_delay)
        past: deque[np.ndarray] = deque(maxlen=len(delayed))
        total = np.zeros((self.system.size, params.shape[1]))
        for period in range(self.horizon + 1):
            values = np.zeros_like(total)
            if not period:
                values += self.shock[:, None]
            for feedback, earlier in zip(delayed, past, strict=False):
                values += feedback.dot(earlier)
            values = np.clip(same_period.settle(values), -_LARGEST, _LARGEST)
            past.appendleft(values)
            total = total + values if self.cumulative else values
            yield total


def _batches(params: np.ndarray, size: int) -> list[np.ndarray]:
    width = max(_ENTRIES_PER_BATCH // size, 1)
    return [params[:, start : start + width] for start in range(0, params.shape[1], width)]


def _decay(feedback: Feedback, size: int) -> np.ndarray:
    """For each draw, the factor by which a random vector's length changes in a late round."""
    start = np.random.default_rng(0).standard_normal((size, 1))
    vectors = np.repeat(start, feedback.params.shape[1], axis=1)
    logs = []
    for _ in range(_STEPS):
        vectors = feedback.dot(vectors)
        lengths = np.maximum(np.linalg.norm(vectors, axis=0), 1 / _LARGEST)
        vectors /= lengths
        logs.append(np.log(lengths))
        if np.sum(logs, axis=0).max() < np.log(1e-10):
            return np.zeros(len(lengths))
    return np.exp(np.mean(logs[_STEPS // 2 :], axis=0))
