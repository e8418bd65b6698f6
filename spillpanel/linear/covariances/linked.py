"""Errors that may be correlated between units that are close in a network."""

import copy
from dataclasses import dataclass
from functools import cached_property, partial, reduce
from operator import add
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from spillpanel.data.limits import check_at_most, check_entries
from spillpanel.errors import SpillpanelError, counted, listed
from spillpanel.linear.covariances.base import (
    Covariance,
    Estimate,
    GroupScores,
    Variance,
)
from spillpanel.linear.neighbours import (
    Period,
    by_unit,
    chosen_networks,
    periods_of,
)
from spillpanel.linear.sample import EstimationSample
from spillpanel.linear.small_sample import SmallSample
from spillpanel.networks.aligned import AlignedNetwork
from spillpanel.networks.links import in_batches
from spillpanel.threads import in_threads

_MOST_RADIUS = 20
_UNITS_TRIED = 50
_PAIRS_PER_BATCH = 2_000_000


class _Pairs(NamedTuple):
    """The pairs of different units that are close, as the matrix ``G'G + L + L'`` of 0s and 1s.

    ``G`` marks the members of any ``groups`` of units that are all close to each other. The
    ``listed`` weights ``L`` add pairs, or take off those that the groups count too often.
    """

    listed: sparse.csr_array
    groups: sparse.csr_array | None
    mean_count: float

    def cross(self, scores: np.ndarray) -> np.ndarray:
        """The sum over each period's ordered pairs; ``scores`` is units by periods by terms."""
        flat = scores.reshape(len(scores), -1)
        terms = scores.shape[2]
        half = scores.reshape(-1, terms).T @ (self.listed @ flat).reshape(-1, terms)
        if self.groups is None:
            return half + half.T
        sums = (self.groups @ flat).reshape(-1, terms)
        return sums.T @ sums + half + half.T


@dataclass(frozen=True)
class Linked(Covariance):
    """Adds the products of scores within ``radius`` links in a period, with a flat kernel."""

    name = "network"
    cov_network: Any = None
    radius: int = 2

    def meat(self, scores: GroupScores, sample: EstimationSample) -> np.ndarray:
        return super().meat(scores, sample) + self._cross(scores(sample.rows), sample)[0]

    def estimate(self, fit: Estimate, rule: SmallSample) -> Variance:
        sample = rule.sample
        if getattr(fit, "by_unit_only", False):
            cross, count = self._cross_by_unit(fit.scores(sample.units), sample)
            df = sample.units.size / count
        else:
            cross, count = self._cross(fit.scores(sample.rows), sample)
            df = len(sample.outcome) / count
        default = self.default(fit, rule)
        # Scores sum to zero, which takes the neighbourhoods' share of the units off the products.
        matrix = (default.matrix + rule.pair_factor * cross) / (1 - count / sample.units.size)
        found = self.at_least(default, matrix, df, sample)
        names = " and ".join(chosen_networks(sample, self.cov_network))
        return found.by(
            f"{counted(self.radius, 'link')} of {names}", f"{count:,.1f} units on average"
        )

    def _cross(self, scores: np.ndarray, sample: EstimationSample) -> tuple[np.ndarray, float]:
        """The sum of products between different units, and a neighbourhood's mean size."""
        size = len(sample.panel._rows.units)
        periods = periods_of(sample)
        changing = any(net.changing for net in chosen_networks(sample, self.cov_network).values())
        total = np.zeros((len(scores), len(scores)))
        counts = []

        def cross(pairs: _Pairs, batch: list[Period]) -> np.ndarray:
            return pairs.cross(by_unit(scores, batch, size))

        for alike in [[period] for period in periods] if changing else [periods]:
            pairs = self._pairs(sample, (alike[0].position,), periods)
            batches = in_batches(alike, size * len(scores) // 8 + 1, changing)
            total += sum(in_threads(partial(cross, pairs), batches))
            counts.append(pairs.mean_count)
        return total, float(np.mean(counts))

    def _cross_by_unit(
        self, scores: np.ndarray, sample: EstimationSample
    ) -> tuple[np.ndarray, float]:
        """The same for one score a unit, where a link in any period counts."""
        periods = periods_of(sample)
        changing = any(net.changing for net in chosen_networks(sample, self.cov_network).values())
        pairs = self._pairs(
            sample, tuple(p.position for p in periods[: None if changing else 1]), periods
        )
        table = np.zeros((len(sample.panel._rows.units), 1, len(scores)))
        table[np.unique(np.concatenate([p.units for p in periods])), 0] = scores.T
        return pairs.cross(table), pairs.mean_count

    @cached_property
    def _known(self) -> dict[tuple[int, ...], _Pairs]:
        """A fit asks for the same pairs again, for its tests."""
        return {}

    def _pairs(
        self, sample: EstimationSample, positions: tuple[int, ...], periods: list[Period]
    ) -> _Pairs:
        if positions not in self._known:
            present = np.zeros(len(sample.panel._rows.units), dtype=bool)
            for period in periods:
                present[period.units] = True
            networks = chosen_networks(sample, self.cov_network)
            radius = check_at_most("radius", self.radius, 1, _MOST_RADIUS)
            self._known.clear()
            self._known[positions] = _Neighbourhoods(networks, positions, radius, present).pairs()
        return self._known[positions]


class _Neighbourhoods:
    """Who is within ``radius`` links of whom, in either direction, among the ``present`` units."""

    def __init__(
        self,
        networks: dict[str, AlignedNetwork],
        positions: tuple[int, ...],
        radius: int,
        present: np.ndarray,
    ) -> None:
        self._networks = networks
        self._radius = radius
        self._present = present
        self._links = [
            (net.at(at).links, net.one_group) for net in networks.values() for at in positions
        ]

    def pairs(self) -> _Pairs:
        # A few units' neighbourhoods show a hopeless case before any memory is spent on it.
        guess = self._guess()
        if (pools := self._plain_groups) is not None:
            oneself = sparse.diags_array(-pools.sum(axis=0) / 2, format="csr")
            return _Pairs(oneself, pools, self._checked(guess))
        units = np.flatnonzero(self._present)
        if guess > 0.75 * len(units):
            self._checked(guess)
        check_entries(
            f"Listing the pairs of {listed(self._networks)}",
            guess * len(units),
            "Use a smaller radius=.",
        )
        size = len(self._present)
        batch = int(_PAIRS_PER_BATCH / guess) + 1

        def from_unit(start: int) -> tuple[sparse.csr_array, int]:
            reach = self._reach(np.arange(start, min(start + batch, size)))
            part = _repeats(reach, start) if self._radius == 2 else _later_ones(reach, start)
            return part, self._count_present(reach, start)

        parts, reached = zip(*in_threads(from_unit, range(0, size, batch)), strict=True)
        # Two links apart is in one neighbourhood of one link, and those have far fewer entries.
        groups = self._steps[:, :size].astype(float) if self._radius == 2 else None
        listing = sparse.csr_array(sparse.vstack(parts, format="csr"))
        return _Pairs(listing, groups, self._checked(sum(reached) / len(units)))

    def widest_radius(self) -> int:
        """The largest radius, up to this one, that seems to leave most units out; else 0."""
        least = 1 if all(one_group for _, one_group in self._links) else 2
        for radius in range(self._radius, least - 1, -1):
            other = copy.copy(self)
            other._radius = radius
            if other._guess() <= 0.45 * self._present.sum():
                return radius
        return 0

    @property
    def _plain_groups(self) -> sparse.csr_array | None:
        """Everyone in such a group is one link apart, and no path leads out of it."""
        (links, one_group), *others = self._links
        return links.pools if one_group and links.unit_weights and not others else None

    def _guess(self) -> float:
        """A neighbourhood's mean size, from a few units."""
        units = np.flatnonzero(self._present)
        if self._plain_groups is not None:
            sizes = self._plain_groups @ self._present.astype(float)
            return 1 + sizes @ (sizes - 1) / len(units)
        tried = self._reach(units[:: -(-len(units) // _UNITS_TRIED)])
        return np.count_nonzero(self._present[tried.indices]) / tried.shape[0]

    def _count_present(self, reach: sparse.csr_array, start: int) -> int:
        """The entries whose row and column are both present. Rows count from ``start``."""
        if self._present.all():
            return reach.nnz
        own = np.repeat(self._present[start : start + reach.shape[0]], np.diff(reach.indptr))
        return int(np.count_nonzero(own & self._present.take(reach.indices)))

    def _reach(self, units: np.ndarray) -> sparse.csr_array:
        """The units' neighbourhoods, themselves included. At radius 2, entries count the paths."""
        size = len(self._present)
        reach = self._steps[units]
        reach = reach.astype(np.int32) if self._radius == 2 else reach
        for _ in range(self._radius - 1):
            reach = reach @ self._steps
        return sparse.csr_array(reach[:, :size] if reach.shape[1] > size else reach)

    @cached_property
    def _steps(self) -> sparse.csr_array:
        """One link or none. Another group's sources are nodes of their own, after the units."""
        size = len(self._present)
        inner = [links.matrix().astype(bool) for links, one_group in self._links if one_group]
        outer = [links.matrix().astype(bool) for links, one_group in self._links if not one_group]
        links = reduce(add, inner) if inner else sparse.csr_array((size, size), dtype=bool)
        if outer:
            if self._radius < 2:
                raise SpillpanelError(
                    "Units that share a source in another group are two links apart. Pass radius=2."
                )
            links = sparse.hstack([links, *outer], format="csr")
            links.resize((links.shape[1], links.shape[1]))
        return sparse.csr_array(
            links + links.T + sparse.eye_array(links.shape[0], dtype=bool, format="csr")
        )

    def _checked(self, count: float) -> float:
        units = int(self._present.sum())
        if count > units / 2:
            radius = min(self.widest_radius(), self._radius - 1)
            smaller = f"Pass radius={radius}, or" if radius > 0 else "Use"
            raise SpillpanelError(
                f"Within {counted(self._radius, 'link')} of {listed(self._networks)}, a unit "
                f"reaches {count:,.0f} of the {units:,} units on average. Over half leaves nothing "
                f"to compare with. {smaller} cov_type='driscoll-kraay' in a long panel, or a "
                "sparser network."
            )
        return float(count)


def usable_radius(sample: EstimationSample, names: list[str], period: Period) -> int:
    """The default radius, or a smaller one that these networks allow in a period; else 0."""
    present = np.bincount(period.units, minlength=len(sample.panel._rows.units)) > 0
    networks = chosen_networks(sample, names)
    return _Neighbourhoods(networks, (period.position,), Linked.radius, present).widest_radius()


def _later_ones(reach: sparse.csr_array, start: int) -> sparse.csr_array:
    """Each close pair once. The rows are the units from ``start`` on."""
    own = np.repeat(np.arange(reach.shape[0], dtype=np.int32) + start, np.diff(reach.indptr))
    kept = reach.indices > own
    columns = reach.indices[kept]
    indptr = np.append(0, np.cumsum(kept, dtype=np.int32))[reach.indptr].astype(np.int32)
    return sparse.csr_array((np.ones(len(columns)), columns, indptr), shape=reach.shape)


def _repeats(paths: sparse.csr_array, start: int) -> sparse.csr_array:
    """What takes off each pair's paths after the first, and all paths from a unit to itself."""
    beyond_first = paths.copy()
    beyond_first.data -= 1
    beyond_first.eliminate_zeros()
    oneself = sparse.diags_array(paths.diagonal(start) / 2, offsets=start, shape=paths.shape)
    return sparse.csr_array(-sparse.triu(beyond_first, start + 1) - oneself)
