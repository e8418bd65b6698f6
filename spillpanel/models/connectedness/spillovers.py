"""A table of variance shares, and the measures that sum it up."""

from typing import Any

import numpy as np
import pandas as pd

from spillpanel.data.limits import check_digits
from spillpanel.data.storage import ReadOnly
from spillpanel.errors import SpillpanelError, check_choice, check_count, check_number, unknown
from spillpanel.models.connectedness.grouping import SCALES, Grouping
from spillpanel.models.connectedness.series import read_groups
from spillpanel.networks.network import Network
from spillpanel.report.layout import simple_layout
from spillpanel.report.plots.connectedness import plot_heatmap
from spillpanel.report.plots.graph import plot_network
from spillpanel.report.table import Table, frame_table
from spillpanel.results.citation import Citable

_LINKS_PER_SERIES = 3


class Spillovers(ReadOnly, Citable):
    """Who sends how much to whom, in percent of the receiver's forecast-error variance.

    Attributes
    ----------
    noise_floor : float
        The total that as many independent series would show, at least, in as many periods.

    Examples
    --------
    >>> import numpy as np, pandas as pd, spillpanel as spp
    >>> series = pd.DataFrame(np.random.default_rng(0).normal(size=(300, 3)), columns=list("abc"))
    >>> spp.Connectedness(series).fit().table.sum(axis=1).round(6).tolist()
    [100.0, 100.0, 100.0]
    """

    noise_floor: float
    _table: np.ndarray
    _names: pd.Index
    _groups: pd.Series | None
    _works: tuple[str, ...] = ("diebold2012", "barunik2018")

    def __init__(
        self, table: np.ndarray, names: pd.Index, groups: pd.Series | None, floor: float
    ) -> None:
        self._set(_table=table, _names=names, _groups=groups, noise_floor=float(floor))

    @property
    def table(self) -> pd.DataFrame:
        """The shares. A row is a receiver, and a column a sender."""
        return self._square(self._table.copy())

    @property
    def total(self) -> float:
        """The mean share that a series receives from all others."""
        return float(self._between().sum() / len(self._names))

    @property
    def total_corrected(self) -> float:
        """The total times N / (N - 1), which R's ConnectednessApproach calls cTCI."""
        return self.total * len(self._names) / (len(self._names) - 1)

    @property
    def to_others(self) -> pd.Series:
        """What each series sends: its column's sum without its own share, not divided by N."""
        return pd.Series(self._between().sum(axis=0), self._names.copy(), name="to_others")

    @property
    def from_others(self) -> pd.Series:
        """What each series receives: its row's sum without its own share."""
        return pd.Series(self._between().sum(axis=1), self._names.copy(), name="from_others")

    @property
    def net(self) -> pd.Series:
        """What each series sends, less what it receives."""
        return (self.to_others - self.from_others).rename("net")

    @property
    def net_pairwise(self) -> pd.DataFrame:
        """What the column sends to the row, less what it receives from it."""
        return self._square(self._table - self._table.T)

    def pairs(self) -> pd.DataFrame:
        """A row for each sender and other receiver, ready to merge with exposures.

        Returns
        -------
        DataFrame
            ``sender``, ``receiver``, their groups if there are any, ``share`` and ``net``.
        """
        receiver, sender = np.nonzero(~np.eye(len(self._names), dtype=bool))
        columns = {"sender": self._names.take(sender), "receiver": self._names.take(receiver)}
        if self._groups is not None:
            groups = self._groups.to_numpy()
            columns |= {"sender_group": groups[sender], "receiver_group": groups[receiver]}
        columns["share"] = self._table[receiver, sender]
        columns["net"] = columns["share"] - self._table[sender, receiver]
        return pd.DataFrame(columns)

    def by_group(
        self, scale: str = "pair", *, net: bool = False, groups: Any = None
    ) -> pd.DataFrame:
        """What each group, by column, sends to each, by row. Own shares are left out.

        Parameters
        ----------
        scale : {"pair", "receiver", "sum"}
            The mean over pairs of series, the mean over receivers, or the sum.
        net : bool
            Subtract the flow in the other direction.
        groups : dict or Series, optional
            Other groups than the model's, such as countries in place of sectors.

        Returns
        -------
        DataFrame
            Receiving by sending groups.
        """
        check_choice("scale=", scale, SCALES)
        grouping = self._grouping(groups)
        return grouping.frame(grouping.scaled(grouping.sums(self._between()), scale, net))

    def senders(self, count: int = 10, to: Any = None) -> pd.Series:
        """The series that send most to the mean other series, or to those of the group ``to``.

        Parameters
        ----------
        count : int, default 10
            How many series to list.
        to : label, optional
            The receiving group. By default, all series.

        Returns
        -------
        Series
            The mean shares sent, largest first.
        """
        return self._ranked(self._between().T, count, to, "sends")

    def receivers(self, count: int = 10, of: Any = None) -> pd.Series:
        """The series that receive most from the mean other series, or those of the group ``of``.

        Parameters
        ----------
        count : int, default 10
            How many series to list.
        of : label, optional
            The sending group. By default, all series.

        Returns
        -------
        Series
            The mean shares received, largest first.
        """
        return self._ranked(self._between(), count, of, "receives")

    def network(
        self, threshold: float = 0.0, *, net: bool = False, normalize: bool = True
    ) -> Network:
        """The links whose share, in percent, is above ``threshold``.

        Parameters
        ----------
        threshold : float, default 0
            The share that a link must exceed.
        net : bool, default False
            Give each pair one link, from its net sender.
        normalize : bool, default True
            Scale each receiver's weights to sum to 1.

        Returns
        -------
        Network
            Its sources are the senders.
        """
        shares = self._table - self._table.T if net else self._between()
        kept = np.where(shares > check_number("threshold", threshold, 0, 100), shares, 0.0)
        if not kept.any():
            raise SpillpanelError(
                f"No share is above {threshold:g}%; the largest is {shares.max():.3g}%. Lower it."
            )
        return Network.from_matrix(kept, ids=self._names, normalize=normalize)

    def to_table(
        self, digits: int = 1, *, caption: str | None = None, label: str | None = None
    ) -> Table:
        """The shares with their margins, as Diebold and Yilmaz print them, for a paper.

        Parameters
        ----------
        digits : int, default 1
            The decimals shown.
        caption : str, optional
            The table's caption.
        label : str, optional
            Its label, for cross-references.

        Returns
        -------
        Table
            Receivers by senders, with the total in the corner.
        """
        digits = check_digits(digits)
        margins = [[*self.to_others, self.total], [*self.net, np.nan]]
        values = np.vstack([np.column_stack([self._table, self.from_others]), margins])
        index = pd.Index([*self._names, "To others", "Net"], tupleize_cols=False)
        note = (
            "Percent of each row's forecast-error variance that is due to each column. The corner "
            f"holds the total; its noise floor is {self.noise_floor:.{digits}f}."
        )
        frame = pd.DataFrame(values, index, [*self._names, "From others"]).round(digits)
        return frame_table(frame, digits, caption, label, [note], rule_above=len(self._names))

    def plot_heatmap(self, *, ax: Any = None) -> Any:
        """Draw the shares between different series, ordered by group.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. By default, a new figure.

        Returns
        -------
        matplotlib Axes
            The axes drawn on.
        """
        return plot_heatmap(self.table, self._groups, ax)

    def plot_network(self, threshold: float | None = None, *, seed: int = 0, ax: Any = None) -> Any:
        """Draw a force-directed graph, coloured by group.

        Parameters
        ----------
        threshold : float, optional
            The share that a link must exceed. By default, the 3N largest are drawn.
        seed : int, default 0
            The seed of the layout.
        ax : matplotlib Axes, optional
            Where to draw. By default, a new figure.

        Returns
        -------
        matplotlib Axes
            The axes drawn on.
        """
        if threshold is None:
            shares = np.sort(self._between(), axis=None)[::-1]
            threshold = float(shares[min(_LINKS_PER_SERIES * len(self._names), len(shares) - 1)])
        network = self.network(threshold, normalize=False)
        return plot_network(network, self._groups, max_units=len(self._names), seed=seed, ax=ax)

    def __repr__(self) -> str:
        rows = [("Total", f"{self.total:.2f}%"), ("Noise floor", f"{self.noise_floor:.2f}%")]
        return Table(simple_layout(None, rows, "Spillovers")).to_text()

    def _references(self) -> list[str]:
        return list(self._works)

    def _between(self) -> np.ndarray:
        return self._table - np.diag(np.diag(self._table))

    def _square(self, values: np.ndarray) -> pd.DataFrame:
        return pd.DataFrame(values, self._names.copy(), self._names.copy())

    def _grouping(self, groups: Any) -> Grouping:
        found = self._groups if groups is None else read_groups(groups, self._names)
        if found is None:
            raise SpillpanelError("The series have no groups. Pass groups= here, or to the model.")
        return Grouping(found)

    def _ranked(self, shares: np.ndarray, count: int, group: Any, name: str) -> pd.Series:
        chosen = np.ones(len(self._names), dtype=bool)
        if group is not None:
            grouping = self._grouping(None)
            if not pd.api.types.is_hashable(group) or group not in grouping.labels:
                raise unknown("group", group, grouping.labels)
            chosen = grouping.codes == grouping.labels.get_loc(group)
        # A series does not count among its own partners.
        others = np.where(chosen, chosen.sum() - 1, chosen.sum())
        means = shares @ chosen / np.where(others, others, np.nan)
        ranked = pd.Series(means, self._names, name=name).dropna()
        return ranked.nlargest(check_count("count", count))
