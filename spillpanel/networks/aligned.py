"""A network laid over the units and periods of the data."""

from collections.abc import Collection
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from spillpanel.data.labels import match
from spillpanel.data.row_index import RowIndex
from spillpanel.errors import SpillpanelError, counted, listed
from spillpanel.networks.links import Links, in_batches
from spillpanel.networks.network import Network
from spillpanel.networks.numbering import looks_numbered
from spillpanel.networks.unmatched import POSITIONS, Comparison, Unmatched
from spillpanel.threads import in_threads


@dataclass(frozen=True)
class NetworkFacts:
    """What a summary says of a network. Links, mean degree and isolates are means over periods.

    Fits stored by the first release lack ``max_degree`` and ``unmatched``.
    """

    links: float
    mean_degree: float
    isolates: float
    changing: bool
    counts: dict[str, int]
    max_degree: float | None = None
    unmatched: tuple[Unmatched, ...] | None = field(default=None, compare=False)


@dataclass(frozen=True)
class PeriodLinks:
    """One period's links among the data's units.

    ``total`` is each target's weight, sources outside the data included. ``full_scale`` is
    `AlignedNetwork.scale` when all sources in the data are observed.
    """

    links: Links
    total: np.ndarray
    full_scale: np.ndarray
    self_links: int


class AlignedNetwork:
    """Rows are the target panel's units, and columns the source panel's."""

    def __init__(
        self, name: str, network: Network, targets: RowIndex, sources: RowIndex, one_group: bool
    ) -> None:
        self.name = name
        self.network = network
        self.targets = targets
        self.sources = sources
        self.one_group = one_group
        self._role = f"network {name!r}"
        self._target_positions = self._match("targets", targets)
        self._source_positions = self._match("sources", sources)
        self.changing = network._periods is not None
        self._stored = network._by_period(targets.calendar, self._role) if self.changing else {}
        self._periods: dict[int | None, PeriodLinks] = {}

    def at(self, period: int) -> PeriodLinks:
        """The links in a period of the target panel."""
        key = period if self.changing else None
        if key not in self._periods:
            if self.changing and period not in self._stored:
                lacking = [p for p in self.targets.blocks if p >= period and p not in self._stored]
                labels = [self.targets.calendar.label(p) for p in lacking or [period]]
                raise SpillpanelError(
                    f"The {self._role} changes by period but has no links for "
                    f"{counted(len(labels), 'period')} of the data: {listed(labels)}. Add the "
                    "links (for predict, with networks=), or drop those periods from the data."
                )
            links = self._stored[period] if self.changing else self.network._links[0]
            self._periods[key] = self._align(links)
        return self._periods[key]

    def scale(self, period: int, observed: np.ndarray | None = None) -> np.ndarray:
        """What turns each target's weighted sum over the ``observed`` sources into its term.

        It is 0 for an isolate, and NaN for a target whose sources are all unobserved.
        """
        part = self.at(period)
        if observed is None or observed.all():
            return part.full_scale
        return self._scale(part.total, part.links.weight_from(observed))

    def fill_means(
        self, out: np.ndarray, values: np.ndarray, periods: list[int], shift: int
    ) -> None:
        """Give each period's rows of ``out`` the weighted means of the observed sources' values.

        The ``values`` are those of period ``period + shift`` in the source panel.
        """
        parts = {period: self.at(period) for period in periods}

        def fill(batch: list[int]) -> None:
            part = parts[batch[0]]
            grid = np.stack([self.sources.by_unit(values, p + shift) for p in batch], axis=1)
            missing = np.isnan(grid)
            scale = part.full_scale[:, None]
            if missing.any():
                grid = np.where(missing, 0.0, grid)
                scale = self._scale(part.total[:, None], part.links.weight_from(~missing))
            sums = part.links.dot(grid)
            sums *= scale
            for period, means in zip(batch, sums.T, strict=True):
                out[self.targets.blocks[period]] = self.targets.on_rows(means, period)

        in_threads(fill, in_batches(periods, len(self.sources.units), self.changing))

    def facts(self) -> NetworkFacts:
        """Counts over the periods that were used."""
        figures = []
        largest = [0.0]
        for period, part in self._periods.items():
            degree = part.links.degree()
            isolated = part.total == 0
            if period is not None and period in self.targets.blocks:
                degree, isolated = (self.targets.on_rows(v, period) for v in (degree, isolated))
            figures.append((degree.sum(), degree.mean(), isolated.sum()))
            largest.append(degree.max())
        links, mean_degree, isolates = np.mean(figures or [(0, 0, 0)], axis=0).tolist()
        counts = {
            **{part.what: len(part.ids) for part in self.unmatched},
            "self-links dropped": sum(part.self_links for part in self._periods.values()),
            **self.network._counts,
        }
        counts = {what: count for what, count in counts.items() if count}
        most = float(np.max(largest))
        return NetworkFacts(
            links, mean_degree, isolates, self.changing, counts, most, self.unmatched
        )

    @property
    def unmatched(self) -> tuple[Unmatched, ...]:
        """The units that only the network, or only the data, knows."""
        return tuple(part for comparison in self._comparisons for part in comparison.found)

    def doubts(self) -> list[str]:
        return [doubt for part in self._comparisons for doubt in part.doubts(self._role)]

    def _match(self, side: str, rows: RowIndex) -> np.ndarray:
        ids = self.network._targets if side == "targets" else self.network._sources
        positions = match(ids, rows.units, self._role, "the data")
        if (positions < 0).all():
            hint = f" {POSITIONS}" if looks_numbered(ids, len(rows.units)) else ""
            raise SpillpanelError(
                f"None of the {len(ids):,} {side} of {self._role} is in the data: the network has "
                f"ids like {listed(ids[:3])} and the data have {listed(rows.units[:3])}. Spell the "
                "ids the same way. For links across groups, check the direction (the source "
                "influences the target) and name the source's column as group.column." + hint
            )
        return positions

    @cached_property
    def _comparisons(self) -> list[Comparison]:
        targets = self.network._targets
        sources = self.network._sources
        if not self.one_group:
            return [
                Comparison.of("target units", targets, self._target_positions, self.targets.units),
                Comparison.of("source units", sources, self._source_positions, self.sources.units),
            ]
        positions = np.append(self._target_positions, self._source_positions)
        return [Comparison.of("units", targets.append(sources), positions, self.targets.units)]

    def _align(self, stored: Links) -> PeriodLinks:
        shape = len(self.targets.units), len(self.sources.units)
        links = stored.placed(self._target_positions, self._source_positions, shape)
        self_links = 0
        if self.one_group:
            own = links.diagonal()
            self_links = int(np.count_nonzero(own))
            links = links.minus_diagonal(own) if self_links else links
        inside = total = links.weight_from()
        if (self._source_positions < 0).any():
            known = self._target_positions >= 0
            total = inside.copy()
            outside = stored.weight_from(self._source_positions < 0)
            total[self._target_positions[known]] += outside[known]
        return PeriodLinks(links, total, self._scale(total, inside), self_links)

    def _scale(self, total: np.ndarray, reached: np.ndarray) -> np.ndarray:
        wanted = 1.0 if self.network._normalize else total
        scale = np.divide(wanted, reached, out=np.full(reached.shape, np.nan), where=reached > 0)
        scale[total.ravel() == 0] = 0.0
        return scale


class SplicedNetwork(AlignedNetwork):
    """``earlier``, except where ``later`` holds: in its own periods, or if fixed in ``periods``."""

    def __init__(
        self, earlier: AlignedNetwork, later: AlignedNetwork, periods: Collection[int]
    ) -> None:
        self.__dict__.update(earlier.__dict__)
        self._earlier = earlier
        self._later = later
        self._replaced = set(later._stored if later.changing else periods)
        if later.changing and periods and self._replaced.isdisjoint(periods):
            labels = [self.targets.calendar.label(period) for period in periods]
            raise SpillpanelError(
                f"The new {self._role} has no links in the new rows' periods, {listed(labels)}. "
                "Check its time column."
            )

    def fill_means(
        self, out: np.ndarray, values: np.ndarray, periods: list[int], shift: int
    ) -> None:
        for period in periods:
            network = self._later if period in self._replaced else self._earlier
            network.fill_means(out, values, [period], shift)
