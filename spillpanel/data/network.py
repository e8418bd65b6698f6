"""Who influences whom."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from spillpanel.data.edges import build_links, extend, read_ids, read_weights, split_by_period
from spillpanel.data.frames import as_frame, column
from spillpanel.data.labels import combine_codes, encode, encode_ids, match
from spillpanel.data.links import Links
from spillpanel.data.periods import OFF_CALENDAR, Calendar, build_calendar
from spillpanel.data.storage import Stored
from spillpanel.errors import SpillpanelError, check_choice, counted, listed, shown, warn


class Network(Stored):
    """Directed, weighted links from sources to targets, fixed or changing by period.

    Build one with a ``from_*`` method. The source influences the target, and networks meet
    data by id, never by position. ``a @ b`` is the two-hop network in which b's sources reach
    a's targets.

    Examples
    --------
    >>> import pandas as pd
    >>> import spillpanel as spp
    >>> loans = spp.Network.from_edges(pd.DataFrame({"source": ["B1", "B2"], "target": [7, 7]}))
    >>> firms = spp.Network.from_edges(pd.DataFrame({"source": [7], "target": ["steel"]}))
    >>> (firms @ loans).to_edges()
      source target  weight
    0     B1  steel     0.5
    1     B2  steel     0.5
    """

    def __init__(
        self,
        links: Sequence[Links],
        targets: pd.Index,
        sources: pd.Index,
        periods: pd.Index | None,
        normalize: bool,
        counts: Mapping[str, int] | None = None,
    ) -> None:
        if not isinstance(links, list | tuple):
            raise SpillpanelError("Build a network with a method like Network.from_edges.")
        self._links = tuple(links)
        self._targets, self._sources, self._periods = targets, sources, periods
        self._normalize = bool(normalize)
        self._counts = {rule: count for rule, count in (counts or {}).items() if count}

    @classmethod
    def from_edges(
        cls,
        edges: Any,
        source: Hashable = "source",
        target: Hashable = "target",
        weight: Hashable | None = None,
        time: Hashable | None = None,
        directed: bool = True,
        normalize: bool = True,
        *,
        ids: Any = None,
    ) -> Network:
        """A network from a frame with one row per link.

        Parameters
        ----------
        edges : DataFrame
        source, target : str
            The columns with the ids of the influencing and the influenced unit.
        weight : str, optional
            A column of weights. Repeated links add up; without weights they count once.
        time : str, optional
            A column of periods, for one network per period.
        directed : bool
            If False, every link runs both ways.
        normalize : bool
            Take the weighted mean over a target's sources. If False, the weighted sum.
        ids : list, optional
            Units that belong to the network even if they have no link.

        Examples
        --------
        >>> import pandas as pd
        >>> import spillpanel as spp
        >>> edges = pd.DataFrame({"source": [1, 2], "target": [3, 3], "trade": [30.0, 10.0]})
        >>> spp.Network.from_edges(edges, weight="trade").to_edges()["weight"].tolist()
        [0.75, 0.25]
        """
        frame = as_frame(edges, "edge list")
        if not len(frame):
            raise SpillpanelError("The edge list has no rows. Check the filter that produced it.")
        check_choice("directed=", directed, [True, False])
        if source is target or (isinstance(source, str) and source == target):
            raise SpillpanelError(
                f"source= and target= both name {shown(source)}. Name two columns."
            )
        source_codes, sources = _encode_column(frame, source, "source column")
        target_codes, targets = _encode_column(frame, target, "target column")
        if ids is not None or not directed:
            everyone = targets if ids is None else read_ids(ids, "ids", ordered=False)
            everyone, target_positions = extend(everyone, targets, "the targets")
            everyone, source_positions = extend(everyone, sources, "the sources")
            target_codes = target_positions.take(target_codes)
            source_codes = source_positions.take(source_codes)
            targets = sources = everyone
        weights = None
        if weight is not None:
            values = column(frame, weight, "weight column")
            weights = read_weights(values, f"weight column {shown(weight)}")
        periods, parts = _period_parts(frame, time)
        counts: Counter[str] = Counter()
        links = [
            build_links(
                target_codes[rows],
                source_codes[rows],
                None if weights is None else weights[rows],
                targets,
                sources,
                directed,
                counts,
            )
            for rows in parts
        ]
        return cls(links, targets, sources, periods, normalize, counts)

    @classmethod
    def from_matrix(
        cls, matrix: Any, ids: Any = None, normalize: bool = True, *, source_ids: Any = None
    ) -> Network:
        """A network from a matrix whose rows are targets and whose columns are sources.

        Parameters
        ----------
        matrix : DataFrame, array or sparse matrix
            A frame carries its ids in its index and columns.
        ids : list
            For an array, the ids of its rows and columns.
        normalize : bool
        source_ids : list, optional
            For an array across two groups, the ids of its columns.

        Examples
        --------
        >>> import spillpanel as spp
        >>> spp.Network.from_matrix([[0, 1], [0, 0]], ids=["a", "b"]).to_edges()
          source target  weight
        0      b      a     1.0
        """
        if isinstance(matrix, pd.DataFrame):
            unlabelled = all(map(_is_default, matrix.axes))
            if _is_default(matrix.index) and not unlabelled:
                raise SpillpanelError(
                    "The matrix's columns have ids, but its rows have none. Put the ids in the "
                    "index; if the rows follow the columns' order, use set_axis(matrix.columns)."
                )
            if ids is not None and not unlabelled:
                raise SpillpanelError("The frame already carries its ids. Leave out ids=.")
            if not unlabelled:
                ids, source_ids = matrix.index, matrix.columns
        if ids is None:
            raise SpillpanelError(
                "The matrix has no ids, and networks are never matched to data by position. "
                "Pass ids= in the order of its rows, or a frame labelled with the ids."
            )
        targets = read_ids(ids, "matrix's row ids")
        sources = targets if source_ids is None else read_ids(source_ids, "matrix's column ids")
        try:
            entries = sparse.coo_array(
                matrix if sparse.issparse(matrix) else np.array(matrix, float)
            )
        except (TypeError, ValueError) as error:
            raise SpillpanelError(
                f"The matrix must be a table of numbers, with its ids in the index ({error})."
            ) from None
        if entries.shape != (len(targets), len(sources)):
            raise SpillpanelError(
                f"The matrix has shape {entries.shape}, but there are {len(targets):,} ids for its "
                f"rows and {len(sources):,} for its columns. Give one id for each, with "
                "source_ids= if the columns are other units."
            )
        cells = pd.MultiIndex(
            [targets, sources], [entries.row, entries.col], verify_integrity=False
        )
        weights = read_weights(pd.Series(entries.data, index=cells), "matrix's weight")
        counts: Counter[str] = Counter()
        links = build_links(entries.row, entries.col, weights, targets, sources, True, counts)
        return cls([links], targets, sources, None, normalize, counts)

    @classmethod
    def from_groups(
        cls,
        groups: Any,
        unit: Hashable | None = None,
        group: Hashable | list[Hashable] | None = None,
        time: Hashable | None = None,
        normalize: bool = True,
    ) -> Network:
        """Link each unit to everyone else in its group, without storing the links.

        Parameters
        ----------
        groups : Series, dict or DataFrame
            Each unit's group, indexed by the unit's id; or a frame with the columns below.
            A unit whose group is missing is an isolate.
        unit, group, time : str, optional
            The frame's columns. ``group`` may list several, and ``time`` lets groups change.
        normalize : bool

        Examples
        --------
        >>> import spillpanel as spp
        >>> spp.Network.from_groups({"a": 1, "b": 1, "c": 1, "d": 2})
        <Network: 4 targets, 4 sources, 6 links>
        """
        if isinstance(groups, Mapping | pd.Series):
            series = pd.Series(groups)
            if _is_default(series.index) and isinstance(groups, pd.Series):
                warn(
                    "The groups' index holds row numbers, which are taken as the unit ids. If they "
                    "are, name the index; if not, index the Series by unit id."
                )
            if series.dtype == object and not series.map(pd.api.types.is_hashable).all():
                raise SpillpanelError(
                    "Give each unit's one group, as in {'ann': 'A', 'bob': 'A'}, not lists."
                )
            frame = pd.DataFrame({"unit": series.index, "group": series.array})
            unit, group = "unit", "group"
        elif unit is None or group is None:
            raise SpillpanelError(
                "Give the groups as a Series or dict indexed by unit id, or as a frame with "
                "unit= and group= naming its columns."
            )
        else:
            frame = as_frame(groups, "groups")
        unit_codes, ids = _encode_column(frame, unit, "unit column")
        names = group if isinstance(group, list) else [group]
        group_codes = combine_codes([encode(column(frame, n, "group column"))[0] for n in names])
        periods, parts = _period_parts(frame, time)
        links = []
        for rows in parts:
            units, codes = unit_codes[rows], group_codes[rows]
            membership = np.full(len(ids), -1)
            membership[units] = codes
            torn = np.unique(units[membership[units] != codes])
            if len(torn):
                raise SpillpanelError(
                    f"The group differs between rows for {counted(len(torn), 'unit')}, first "
                    f"{shown(ids[torn[0]])}. Give each unit one group, or pass time= if groups "
                    "change by period."
                )
            grouped = np.flatnonzero(membership >= 0)
            if not len(grouped):
                raise SpillpanelError("Every unit's group is missing. Check the group column.")
            links.append(Links.from_groups(grouped, membership[grouped], len(ids)))
        return cls(links, ids, ids, periods, normalize)

    @classmethod
    def from_networkx(
        cls, graph: Any, weight: str | None = "weight", normalize: bool = True
    ) -> Network:
        """A network from a networkx graph. An edge ``u -> v`` means that u influences v.

        Parameters
        ----------
        graph : networkx graph
        weight : str or None
            The edge attribute with the weights. None ignores weights.
        normalize : bool

        Examples
        --------
        >>> import networkx as nx
        >>> import spillpanel as spp
        >>> spp.Network.from_networkx(nx.path_graph(3))
        <Network: 3 targets, 3 sources, 4 links>
        """
        if not hasattr(graph, "is_multigraph"):
            raise SpillpanelError(f"Pass a networkx graph, not {type(graph).__name__}.")
        triples = graph.edges(data=weight or "weight", default=None)
        edges = pd.DataFrame(list(triples), columns=["source", "target", "weight"])
        unweighted = weight is None or (weight == "weight" and edges["weight"].isna().all())
        return cls.from_edges(
            edges,
            weight=None if unweighted else "weight",
            directed=graph.is_directed(),
            normalize=normalize,
            ids=list(graph.nodes),
        )

    @property
    def sources(self) -> pd.Index:
        """The ids that can influence."""
        return self._sources.copy()

    @property
    def targets(self) -> pd.Index:
        """The ids that can be influenced."""
        return self._targets.copy()

    @property
    def periods(self) -> pd.Index | None:
        """The periods of a changing network; None for a fixed one."""
        return None if self._periods is None else self._periods.copy()

    def to_edges(self) -> pd.DataFrame:
        """Every link with its weight, normalised if the network is. Self-links are listed."""
        frames = []
        for position, links in enumerate(self._links):
            entries = self._weights(links).matrix().sorted_indices().tocoo()
            edges = pd.DataFrame(
                {
                    "source": self._sources[entries.col],
                    "target": self._targets[entries.row],
                    "weight": entries.data,
                }
            )
            if self._periods is not None:
                edges["time"] = self._periods[position]
            frames.append(edges)
        return pd.concat(frames, ignore_index=True)

    def plot_degrees(
        self, direction: str = "in", *, period: Any = None, log: bool = False, ax: Any = None
    ) -> Any:
        """Draw how many units have each number of links, and return the axes.

        Parameters
        ----------
        direction : {"in", "out"}
            Count each target's sources, or each source's targets.
        period : optional
            One period of a changing network. By default all periods are pooled.
        log : bool
            Show the share of units with at least each degree, on logarithmic axes.
        ax : matplotlib Axes, optional
        """
        from spillpanel.report.plots.degrees import plot_degrees

        return plot_degrees(self, direction, period, log, ax)

    def plot(
        self,
        groups: Any = None,
        *,
        period: Any = None,
        bipartite: bool | None = None,
        positions: Any = None,
        labels: bool | None = None,
        max_units: int = 400,
        seed: int | None = 0,
        ax: Any = None,
    ) -> Any:
        """Draw the units and their links, and return the axes.

        Parameters
        ----------
        groups : Series or dict, optional
            Each unit's group, by id, for its colour.
        period : optional
            The period of a changing network; the last by default.
        bipartite : bool, optional
            Set sources and targets in two columns. By default, if no id is both.
        positions : DataFrame or dict, optional
            Each unit's two coordinates, by id, in place of a computed layout.
        labels : bool, optional
            Write the ids. By default, for up to 50 units.
        max_units : int
            Of a larger network a part is drawn, with a warning.
        seed : int
            For that part, and for the layout.
        ax : matplotlib Axes, optional
        """
        from spillpanel.report.plots.graph import plot_network

        return plot_network(self, groups, period, bipartite, positions, labels, max_units, seed, ax)

    def __matmul__(self, other: Network) -> Network:
        if not isinstance(other, Network):
            return NotImplemented
        middle = match(other._targets, self._sources, "the right network", "the left network")
        if (middle < 0).all():
            raise SpillpanelError(
                f"In a @ b, b's targets ({listed(other._targets, 3)}) must be a's sources "
                f"({listed(self._sources, 3)}), but no id is shared. Check the order and the ids."
            )
        periods, pairs = self._pair_periods(other)
        shape = len(self._sources), len(other._sources)
        links = [
            self._weights(left) @ other._weights(right).placed(middle, np.arange(shape[1]), shape)
            for left, right in pairs
        ]
        normalize = self._normalize and other._normalize
        return Network(links, self._targets, other._sources, periods, normalize)

    def __repr__(self) -> str:
        links = sum(part.degree().sum() for part in self._links)
        facts = [counted(len(self._targets), "target"), counted(len(self._sources), "source")]
        if not np.isnan(links):
            facts.append(counted(int(links), "link"))
        if self._periods is not None:
            facts.append(counted(len(self._periods), "period"))
        facts += [f"{rule}: {count:,}" for rule, count in self._counts.items()]
        return f"<Network: {', '.join(facts)}>"

    def _renamed(self, targets: pd.Index | None, sources: pd.Index | None) -> Network:
        """The same links between other ids. None keeps that side's."""
        targets = self._targets if targets is None else targets
        sources = self._sources if sources is None else sources
        return Network(self._links, targets, sources, self._periods, self._normalize, self._counts)

    def _weights(self, links: Links) -> Links:
        return links.normalized() if self._normalize else links

    def _by_period(self, calendar: Calendar, role: str) -> dict[int, Links]:
        """A changing network's links under the periods of ``calendar``."""
        assert self._periods is not None
        located = calendar.locate(self._periods, f"time column of {role}")
        repeated = pd.Index(located).duplicated(keep=False) & (located != OFF_CALENDAR)
        if repeated.any():
            period = located[repeated][0]
            raise SpillpanelError(
                f"The periods {listed(self._periods[located == period], 3)} of {role} all fall in "
                f"{calendar.label(period)}. Give it one network for each period of the data."
            )
        return dict(zip(located.tolist(), self._links, strict=True))

    def _pair_periods(self, other: Network) -> tuple[pd.Index | None, list[tuple[Links, Links]]]:
        if self._periods is None:
            return other._periods, [(self._links[0], right) for right in other._links]
        if other._periods is None:
            return self._periods, [(left, other._links[0]) for left in self._links]
        calendar, periods = build_calendar(self._periods, None, "time column of the left network")
        rights = other._by_period(calendar, "the right network")
        shared = [at for at, period in enumerate(periods.tolist()) if period in rights]
        if not shared:
            raise SpillpanelError("In a @ b, the networks share no period. Check their times.")
        return self._periods[shared], [(self._links[at], rights[periods[at]]) for at in shared]


def _is_default(axis: pd.Index) -> bool:
    """Whether an axis only counts its entries, as pandas does where nobody gave labels."""
    return isinstance(axis, pd.RangeIndex) and (axis.start, axis.step, axis.name) == (0, 1, None)


def _encode_column(frame: pd.DataFrame, name: Hashable, role: str) -> tuple[np.ndarray, pd.Index]:
    return encode_ids(column(frame, name, role), f"{role} {shown(name)}")


def _period_parts(frame: pd.DataFrame, time: Hashable | None) -> tuple[pd.Index | None, list[Any]]:
    if time is None:
        return None, [slice(None)]
    codes, periods = _encode_column(frame, time, "time column")
    return periods, split_by_period(codes)
