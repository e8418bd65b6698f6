"""The number of dynamic factors, by the criterion IC2 of Hallin and Liska (2007).

The penalty is known only up to a constant. The count to trust is one that stays the same over a
range of constants, and in nested subpanels of the leading columns.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from spillpanel.models.connectedness.kernels import dynamic_factors

_STEPS_PER_UNIT = 1000
CONSTANTS = np.arange(1, 3 * _STEPS_PER_UNIT + 1) / _STEPS_PER_UNIT
_LEAST_UNEXPLAINED = 1e-12
_EXTRA_FACTORS = 10


class Interval(NamedTuple):
    """Constants from ``start`` to ``end``, at which all subpanels find ``n_factors``."""

    n_factors: int
    start: float
    end: float

    @property
    def width(self) -> float:
        return round((self.end - self.start) * _STEPS_PER_UNIT) / _STEPS_PER_UNIT


@dataclass(frozen=True)
class Selection:
    """``counts`` is subpanels by `CONSTANTS`, with the whole panel last.

    ``chosen`` is the interval behind ``count``, if there is one. ``stable`` says whether it is
    wide enough, and ``capped`` that a search with a higher ceiling reaches the given one.
    """

    count: int
    counts: np.ndarray
    intervals: tuple[Interval, ...]
    chosen: Interval | None
    stable: bool
    capped: bool = False


def smallest_subpanel(width: int) -> int:
    return width - width // 4


def highest_ceiling(periods: int, width: int) -> int:
    """Beyond this, the criterion collapses because too little is left to explain."""
    return min(smallest_subpanel(width), periods) // 2


def select_count(
    series: np.ndarray, bandwidth: int, most: int, subpanels: int, min_width: float
) -> Selection:
    """Choose among 0 to ``most`` factors for standardized ``series``, periods by series."""
    periods, width = series.shape
    sizes = np.unique(np.linspace(smallest_subpanel(width), width, subpanels).round().astype(int))
    ceiling = max(most, min(most + _EXTRA_FACTORS, highest_ceiling(periods, width)))
    fit = np.log(_unexplained(series, bandwidth, sizes, ceiling))
    # Hallin and Liska (2007), IC2: the log of what is unexplained, plus a penalty for each factor.
    rate = bandwidth**-2 + np.sqrt(bandwidth / periods) + 1 / sizes
    penalty = rate * np.log(np.minimum(sizes, min(bandwidth**2, np.sqrt(periods / bandwidth))))
    criteria = fit[:, None] + np.multiply.outer(np.outer(penalty, CONSTANTS), range(ceiling + 1))
    found = choose(criteria[..., : most + 1].argmin(axis=2), most, min_width)
    # A true count at or over the ceiling merges with the first interval, which is discarded.
    wider = choose(criteria.argmin(axis=2), ceiling, min_width)
    if wider.stable and wider.count >= most:
        return Selection(most, found.counts, found.intervals, None, stable=True, capped=True)
    return found


def choose(counts: np.ndarray, most: int, min_width: float) -> Selection:
    """The first wide interval below ``most``; else the widest; else the most frequent count."""
    intervals = _stability_intervals(counts)
    candidates = [interval for interval in intervals if interval.n_factors < most]
    wide = [interval for interval in candidates if interval.width >= min_width]
    if candidates:
        chosen = wide[0] if wide else max(candidates, key=lambda interval: interval.width)
        return Selection(chosen.n_factors, counts, intervals, chosen, stable=bool(wide))
    return Selection(int(np.bincount(counts[-1]).argmax()), counts, intervals, None, stable=False)


def _stability_intervals(counts: np.ndarray) -> tuple[Interval, ...]:
    agreed = np.where(np.ptp(counts, axis=0) == 0, counts[-1], -1)
    edges = np.flatnonzero(np.diff(agreed, prepend=-2, append=-2))
    return tuple(
        Interval(int(agreed[start]), float(CONSTANTS[start]), float(CONSTANTS[stop - 1]))
        for start, stop in pairwise(edges)
        if agreed[start] >= 0
    )


def _unexplained(series: np.ndarray, bandwidth: int, sizes: np.ndarray, most: int) -> np.ndarray:
    """For each subpanel, the variance per series that 0 to ``most`` factors leave."""
    if dynamic_factors.is_wide(len(series), sizes[0], bandwidth):
        grams = (series[:, :n] @ series[:, :n].T for n in sizes)
        duals = (dynamic_factors.dual_spectra(gram, bandwidth) for gram in grams)
        tails = np.array([[_tails(dual, most) for dual in subpanel] for subpanel in duals])
    else:
        whole = dynamic_factors.spectra(series, bandwidth)
        tails = np.stack([[_tails(matrix[:n, :n], most) for n in sizes] for matrix in whole], 1)
    weights = dynamic_factors.frequencies(bandwidth)[1]
    return np.maximum(weights @ tails / sizes[:, None], _LEAST_UNEXPLAINED)


def _tails(spectrum: np.ndarray, most: int) -> np.ndarray:
    return np.cumsum(np.linalg.eigvalsh(spectrum))[::-1][: most + 1]
