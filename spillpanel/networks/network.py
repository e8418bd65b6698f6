"""Who influences whom."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from spillpanel.data.frames import as_frame
from spillpanel.data.labels import match
from spillpanel.data.periods import OFF_CALENDAR, Calendar, build_calendar
from spillpanel.data.storage import Stored
from spillpanel.errors import SpillpanelError, counted, listed
from spillpanel.networks import builders
from spillpanel.networks.coordinates import near_links, read_points
from spillpanel.networks.correlation import correlation_links, read_series
from spillpanel.networks.files import FileOptions, file_parts
from spillpanel.networks.links import Links
from spillpanel.networks.roles import Roles, doubt_unused, find_column
from spillpanel.networks.spatial_weights import pysal_parts


class Network(Stored):
    """Directed, weighted links from sources to targets, fixed or changing by period.

    Build one with a ``from_*`` method. The source influences the target, and networks meet
    data by id, never by position. ``a @ b`` is the two-hop network in which b's sources reach
    a's targets.

    Parameters
    ----------
    links : list
        The weights of each period, in the internal form that the ``from_*`` methods build.
    targets, sources : Index
        The ids of the weights' rows and columns.
    periods : Index or None
        The period of each entry of ``links``; None for a fixed network.
    normalize : bool
        Take the weighted mean over a target's sources. If False, the weighted sum.
    counts : dict, optional
        How often each rule for building the network applied.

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
        self._targets = targets
        self._sources = sources
        self._periods = periods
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
            A pandas or polars frame.
        source, target : str
            The columns with the ids of the influencing and the influenced unit.
        weight : str or bool, optional
            A column of weights. Repeated links add up; without weights they count once. False
            confirms that a column such as ``weight`` is to be ignored, and True takes it.
        time : str or bool, optional
            A column of periods, for one network per period. False confirms that a column such as
            ``year`` is to be ignored, and True takes it.
        directed : bool
            If False, every link runs both ways.
        normalize : bool
            Take the weighted mean over a target's sources. If False, the weighted sum.
        ids : list, optional
            Units that belong to the network even if they have no link.

        Returns
        -------
        Network
            Fixed, or with ``time`` changing by period.

        Notes
        -----
        An unused column that is named like weights or periods warns.

        Examples
        --------
        >>> import pandas as pd
        >>> import spillpanel as spp
        >>> edges = pd.DataFrame({"source": [1, 2], "target": [3, 3], "trade": [30.0, 10.0]})
        >>> spp.Network.from_edges(edges, weight="trade").to_edges()["weight"].tolist()
        [0.75, 0.25]
        """
        frame = as_frame(edges, "edge list")
        roles = Roles(source, target, weight, time)
        if isinstance(weight, bool):
            weight = find_column(frame, "weight", weight, "the edge list")
        if isinstance(time, bool):
            time = find_column(frame, "time", time, "the edge list")
        parts = builders.edge_parts(frame, source, target, weight, time, directed, ids)
        doubt_unused(frame, roles)
        return cls._from_parts(parts, normalize)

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
            Take the weighted mean over a target's sources. If False, the weighted sum.
        source_ids : list, optional
            For an array across two groups, the ids of its columns.

        Returns
        -------
        Network
            A fixed network with a link for each entry that is not zero.

        Notes
        -----
        A frame with default labels counts as an array, so it needs ``ids``.

        Examples
        --------
        >>> import spillpanel as spp
        >>> spp.Network.from_matrix([[0, 1], [0, 0]], ids=["a", "b"]).to_edges()
          source target  weight
        0      b      a     1.0
        """
        return cls._from_parts(builders.matrix_parts(matrix, ids, source_ids), normalize)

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
            Take the weighted mean over a target's sources. If False, the weighted sum.

        Returns
        -------
        Network
            Fixed, or with ``time`` changing by period.

        Examples
        --------
        >>> import spillpanel as spp
        >>> spp.Network.from_groups({"a": 1, "b": 1, "c": 1, "d": 2})
        <Network: 4 targets, 4 sources, 6 links>
        """
        return cls._from_parts(builders.group_parts(groups, unit, group, time), normalize)

    @classmethod
    def from_networkx(
        cls, graph: Any, weight: str | None = "weight", normalize: bool = True
    ) -> Network:
        """A network from a networkx graph. An edge ``u -> v`` means that u influences v.

        Parameters
        ----------
        graph : networkx graph
            Its nodes are the ids. The edges of an undirected graph run both ways.
        weight : str or None
            The edge attribute with the weights. None ignores weights. As in networkx, an edge
            without one counts 1, and a multigraph's parallel edges add up.
        normalize : bool
            Take the weighted mean over a target's sources. If False, the weighted sum.

        Returns
        -------
        Network
            A fixed network of all the graph's nodes.

        Notes
        -----
        An edge without a weight warns if other edges have one.

        Examples
        --------
        >>> import networkx as nx
        >>> import spillpanel as spp
        >>> spp.Network.from_networkx(nx.path_graph(3))
        <Network: 3 targets, 3 sources, 4 links>
        """
        return cls._from_parts(builders.networkx_parts(graph, weight), normalize)

    @classmethod
    def from_pysal(cls, weights: Any, normalize: bool = True) -> Network:
        """A network from a libpysal ``W`` or ``Graph``. A unit's neighbours are its sources.

        Parameters
        ----------
        weights : libpysal W or Graph
            The neighbours and their weights, with the units' ids.
        normalize : bool
            Take the weighted mean over a target's sources. If False, the weighted sum.

        Returns
        -------
        Network
            A fixed network of all the units, islands included.
        """
        return cls._from_parts(pysal_parts(weights), normalize)

    @classmethod
    def read(
        cls,
        path: Any,
        source: str | None = None,
        target: str | None = None,
        weight: str | bool | None = None,
        time: str | bool | None = None,
        directed: bool | None = None,
        normalize: bool = True,
        *,
        layout: str | None = None,
        ids: Any = None,
        id_order: Any = None,
        **options: Any,
    ) -> Network:
        """Read an edge list, a matrix whose rows are targets, or a GAL, GWT, KWT or SWM file.

        Parameters
        ----------
        path : str or Path
            A local file.
        source, target : str, optional
            The columns of ids, found by their usual names if not given.
        weight, time : str or bool, optional
            Columns, found by their usual names if not given. False ignores weights or periods.
        directed : bool, optional
            If False, every link runs both ways. Links are directed by default.
        normalize : bool
            Take the weighted mean over a target's sources. If False, the weighted sum.
        layout : {None, "edges", "matrix", "gal", "gwt", "kwt", "swm"}
            What the file holds. By default its suffix and columns decide.
        ids : list, optional
            Units that belong to the network even if they have no link.
        id_order : list or False, optional
            For a file that numbers its units from 0 or 1, their ids in that order. False confirms
            that the numbers are the ids.
        **options : dict
            Those of `read_table`, such as ``sheet`` or ``decimal``.

        Returns
        -------
        Network
            Fixed, or changing by period if an edge list has a time column.
        """
        roles = Roles(source, target, weight, time)
        given = FileOptions(roles, directed, layout, ids, id_order, options)
        return cls._from_parts(file_parts(path, given), normalize)

    @classmethod
    def from_coordinates(
        cls,
        points: Any,
        unit: Hashable | None = None,
        *,
        x: Hashable | None = None,
        y: Hashable | None = None,
        latitude: Hashable | None = None,
        longitude: Hashable | None = None,
        k: int | None = None,
        radius: float | None = None,
        decay: str | None = None,
        rate: float = 1.0,
        normalize: bool = True,
    ) -> Network:
        """Link each unit to those near it.

        Parameters
        ----------
        points : DataFrame
            The units' positions. Rows may repeat a unit.
        unit : str, optional
            The column of ids. By default they are in the index.
        x, y, latitude, longitude : str, optional
            Two columns: coordinates in a plane, or degrees, which give distances in kilometres.
        k : int, optional
            The sources are the ``k`` nearest units.
        radius : float, optional
            The sources are the units within this distance. With ``k``, both must hold.
        decay : {None, "power", "exponential"}
            Weights are equal, ``distance ** -rate``, or ``exp(-rate * distance)``.
        rate : float
            How fast the weights fall with distance.
        normalize : bool
            Take the weighted mean over a target's sources. If False, the weighted sum.

        Returns
        -------
        Network
            A fixed network of all the units.

        Notes
        -----
        A frame with just two columns needs no names for them. Ties for the last of the ``k`` places
        are broken arbitrarily, and counted. ``decay`` alone links all pairs.

        Examples
        --------
        >>> import pandas as pd
        >>> import spillpanel as spp
        >>> points = pd.DataFrame({"x": [0, 1, 5], "y": 0}, index=["a", "b", "c"])
        >>> spp.Network.from_coordinates(points, k=1).to_edges()["source"].tolist()
        ['b', 'a', 'b']
        """
        located = read_points(points, unit, (x, y), (latitude, longitude))
        return cls._from_parts(near_links(located, k, radius, decay, rate), normalize)

    @classmethod
    def from_correlation(
        cls,
        data: Any,
        value: Hashable | None = None,
        unit: Hashable | None = None,
        time: Hashable | None = None,
        *,
        k: int | None = None,
        threshold: float | None = None,
        method: str = "spearman",
        weighted: bool = True,
        normalize: bool = True,
    ) -> Network:
        """Link units whose series move together. Never use the outcome's own sample for this.

        Parameters
        ----------
        data : DataFrame or Panel
            One column for each unit, or a panel.
        value, unit, time : str, optional
            For a panel, the column to correlate and those that identify a row.
        k : int, optional
            Keep each unit's ``k`` most correlated.
        threshold : float, optional
            Keep correlations from this one up.
        method : {"spearman", "pearson"}
            Correlate the ranks, or the values.
        weighted : bool
            A correlation r gives the weight ``exp(-sqrt(2 * (1 - r)))``. If False, all are equal.
        normalize : bool
            Take the weighted mean over a target's sources. If False, the weighted sum.

        Returns
        -------
        Network
            A fixed network of all the units.

        Notes
        -----
        By default all pairs are linked, and ``k`` also keeps any tied with the last. Each series is
        ranked on its own values, and a pair is compared in the periods that it shares, at least
        three. A constant series is an isolate, with a warning.

        Examples
        --------
        >>> import pandas as pd
        >>> import spillpanel as spp
        >>> series = pd.DataFrame({"a": [1, 2, 3], "b": [1, 4, 9], "c": [3, 2, 1]})
        >>> spp.Network.from_correlation(series, threshold=0.5)
        <Network: 3 targets, 3 sources, 2 links>
        """
        series = read_series(data, value, unit, time)
        return cls._from_parts(correlation_links(series, k, threshold, method, weighted), normalize)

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
        """Every link with its weight, normalised if the network is. Self-links are listed.

        Returns
        -------
        DataFrame
            ``source``, ``target``, ``weight`` and, for a changing network, ``time``.
        """
        frames = []
        for position, links in enumerate(self._links):
            entries = self._weights(links).matrix().sorted_indices().tocoo()
            ends = {"source": self._sources[entries.col], "target": self._targets[entries.row]}
            edges = pd.DataFrame({**ends, "weight": entries.data})
            if self._periods is not None:
                edges["time"] = self._periods[position]
            frames.append(edges)
        return pd.concat(frames, ignore_index=True)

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

    @classmethod
    def _from_parts(cls, parts: builders.Parts, normalize: bool) -> Network:
        return cls(**parts._asdict(), normalize=normalize)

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
