"""For each row, the residuals of the units that a network ties it to."""

from functools import cached_property

import numpy as np

from spillpanel.linear.neighbours import Period, by_unit, weights_in
from spillpanel.linear.sample import EstimationSample
from spillpanel.linear.ties import Ties
from spillpanel.networks.aligned import AlignedNetwork
from spillpanel.networks.links import in_batches
from spillpanel.threads import in_threads


def fixed_clusters(
    sample: EstimationSample, clusters: np.ndarray | None, periods: list[Period]
) -> np.ndarray | None:
    """Each of the panel's units' cluster; None if some unit moves."""
    codes = np.zeros(len(sample.panel._rows.units), dtype=np.intp)
    if clusters is None or not clusters.any():
        return codes
    for period in periods:
        codes[period.units] = clusters[period.rows]
        if len(period.units) == len(codes):
            break
    stay = all(np.array_equal(p.pick(codes), clusters[p.rows]) for p in periods)
    return codes if stay else None


def neighbours_residuals(
    sample: EstimationSample,
    values: np.ndarray,
    clusters: np.ndarray | None,
    network: AlignedNetwork,
    periods: list[Period],
    fixed: np.ndarray | None,
) -> np.ndarray:
    """``Au + u c / (n - 1)`` on each row, where ``c`` is its ties within its cluster of ``n``.

    The second part undoes the negative correlation that removing the cluster's mean brings.
    """
    size = len(sample.panel._rows.units)
    weighted = sample.design.weights is not None
    root = sample.effects.on_rows(sample.root_weights) if weighted else None
    nearby = np.empty(len(values))

    def ties_in(period: Period) -> Ties:
        return Ties.of(weights_in(network, period.position), network.one_group)

    # What holds in every period is worked out once.
    lasting = None if network.changing else ties_in(periods[0])
    lasting_inside = None
    if lasting and fixed is not None and clusters is not None:
        lasting_inside = _TiesInside(lasting, fixed)

    def fill(batch: list[Period]) -> None:
        ties = lasting or ties_in(batch[0])
        sums = ties.dot(by_unit(values[None], batch, size)[..., 0])
        for period, column in zip(batch, sums.T, strict=True):
            nearby[period.rows] = period.pick(column)
            if clusters is not None:
                inside = lasting_inside or _TiesInside(ties, _unit_clusters(clusters, period, size))
                shares = inside.shares(period, None if root is None else root[period.rows])
                nearby[period.rows] += shares * values[period.rows]

    in_threads(fill, in_batches(periods, size, network.changing))
    return nearby


def _unit_clusters(clusters: np.ndarray, period: Period, size: int) -> np.ndarray:
    codes = np.zeros(size, dtype=np.intp)
    codes[period.units] = clusters[period.rows]
    return codes


class _TiesInside:
    """The ties between units of one cluster, which has these ``codes``."""

    def __init__(self, ties: Ties, codes: np.ndarray) -> None:
        self._ties = ties.inside(codes)
        self._codes = codes

    def shares(self, period: Period, root_weights: np.ndarray | None) -> np.ndarray:
        """``c / (n - 1)`` on a period's rows."""
        if root_weights is None and len(period.units) == len(self._codes):
            return self._among_all
        present = np.zeros(len(self._codes))
        present[period.units] = 1.0 if root_weights is None else root_weights
        return period.pick(self._among(present))

    @cached_property
    def _among_all(self) -> np.ndarray:
        return self._among(np.ones(len(self._codes)))

    def _among(self, present: np.ndarray) -> np.ndarray:
        own = present**2
        totals = np.bincount(self._codes, own).take(self._codes)
        others = totals - own
        others[others <= 1e-9 * totals] = np.inf
        return present * self._ties.dot(present[:, None])[:, 0] / others
