"""Measures of connectedness on many dates, from rolling windows or from a filter."""

from typing import Any

import numpy as np
import pandas as pd

from spillpanel.data.storage import ReadOnly
from spillpanel.errors import SpillpanelError, check_choice, shown, unknown
from spillpanel.models.connectedness import describe
from spillpanel.models.connectedness.grouping import SCALES, Grouping
from spillpanel.models.connectedness.series import read_groups
from spillpanel.models.connectedness.spillovers import Spillovers
from spillpanel.networks.network import Network
from spillpanel.report.plots.connectedness import plot_lines, plot_total
from spillpanel.report.table import Table
from spillpanel.results.citation import Citable
from spillpanel.results.summary import Summary

_MOST_TABLE_ENTRIES = 500_000_000
_MOST_LINES = 6
_NEEDS = {
    "group_sums": "groups= on the model, or groups= here with keep_tables=True",
    "penalty": "a penalised method=",
    "mix": "a penalised method=",
    "table": "keep_tables=True",
}


def check_tables(dates: int, count: int, remedy: str) -> None:
    if dates * count**2 > _MOST_TABLE_ENTRIES:
        raise SpillpanelError(
            f"{dates:,} tables of {count:,} series would take over "
            f"{_MOST_TABLE_ENTRIES * 8e-9:.0f} GB. {remedy}"
        )


def measures(
    table: np.ndarray, floor: float, root: float, grouping: Grouping | None, keep_table: bool
) -> dict[str, np.ndarray]:
    """What is kept of one date."""
    between = table - np.diag(np.diag(table))
    found = {"to_others": between.sum(axis=0), "from_others": between.sum(axis=1)}
    found |= {"noise_floor": np.array(floor), "largest_root": np.array(root)}
    if grouping is not None:
        found["group_sums"] = grouping.sums(between)
    return found | ({"table": table} if keep_table else {})


class ThroughTime(ReadOnly, Citable):
    """``_values`` holds `measures` with a first axis of dates, missing where a fit failed."""

    warnings: tuple[str, ...]
    _values: dict[str, np.ndarray]
    _dates: pd.Index
    _names: pd.Index
    _groups: pd.Series | None
    _facts: describe.VarFacts
    _mean_table: np.ndarray | None = None
    _date_label = "Date"

    @property
    def total(self) -> pd.Series:
        """Each date's total."""
        return pd.Series(self._values["from_others"].mean(axis=1), self._dates.copy(), name="total")

    @property
    def total_corrected(self) -> pd.Series:
        """The total times N / (N - 1), which R's ConnectednessApproach calls cTCI."""
        return (self.total * len(self._names) / (len(self._names) - 1)).rename("total_corrected")

    @property
    def noise_floor(self) -> float:
        """The least total that as many independent series would show on one date.

        The floor of a quantile or time-varying fit moves with the date, and this is its mean.
        """
        floors = self._values["noise_floor"]
        return float(np.nanmean(floors) if self._floor_moves() else np.nanmax(floors))

    @property
    def to_others(self) -> pd.DataFrame:
        """Dates by series."""
        return self._by_series("to_others")

    @property
    def from_others(self) -> pd.DataFrame:
        """Dates by series."""
        return self._by_series("from_others")

    @property
    def net(self) -> pd.DataFrame:
        """Dates by series."""
        return self.to_others - self.from_others

    @property
    def table(self) -> pd.DataFrame:
        """The mean of the dates' tables. Rolling windows need ``keep_tables=True`` for it."""
        return self.spillovers().table

    @property
    def tables(self) -> pd.DataFrame:
        """With ``keep_tables=True``, every date's table, by date and receiver."""
        index = pd.MultiIndex.from_product([self._dates, self._names])
        return pd.DataFrame(self._need("table").reshape(len(index), -1).copy(), index, self._names)

    def spillovers(self, date: Any = None) -> Spillovers:
        """The mean table or one date's, with all its measures, such as `Spillovers.pairs`.

        Parameters
        ----------
        date : label, optional
            The date whose table to use, which needs ``keep_tables=True``. By default, the mean.

        Returns
        -------
        Spillovers
            The table of shares.
        """
        if date is not None:
            at = self._position(date)
            table = self._need("table")[at]
            floor = self._values["noise_floor"][at]
        else:
            table = self._mean_table
            table = np.nanmean(self._need("table"), axis=0) if table is None else table
            floor = self.noise_floor
        found = Spillovers(table, self._names, self._groups, floor)
        found._set(_works=tuple(self._references()))
        return found

    def network(
        self, threshold: float = 0.0, *, net: bool = False, normalize: bool = True, date: Any = None
    ) -> Network:
        """`Spillovers.network` of the mean table, or of one date's.

        Parameters
        ----------
        threshold, net, normalize : optional
            As in `Spillovers.network`.
        date : label, optional
            The date whose table to use, which needs ``keep_tables=True``. By default, the mean.

        Returns
        -------
        Network
            Its sources are the senders.
        """
        return self.spillovers(date).network(threshold, net=net, normalize=normalize)

    def to_table(
        self, digits: int = 1, *, caption: str | None = None, label: str | None = None
    ) -> Table:
        """`Spillovers.to_table` of the mean table.

        Parameters
        ----------
        digits, caption, label : optional
            As in `Spillovers.to_table`.

        Returns
        -------
        Table
            Receivers by senders, with the mean total in the corner.
        """
        return self.spillovers().to_table(digits, caption=caption, label=label)

    def by_group(
        self, scale: str = "pair", *, net: bool = False, groups: Any = None
    ) -> pd.DataFrame:
        """`Spillovers.by_group` on each date: a column for each receiver and sender.

        Parameters
        ----------
        scale : {"pair", "receiver", "sum"}
            The mean over pairs of series, the mean over receivers, or the sum.
        net : bool, default False
            Subtract the flow in the other direction.
        groups : dict or Series, optional
            Other groups than the model's. They need ``keep_tables=True``.

        Returns
        -------
        DataFrame
            A row for each date.
        """
        check_choice("scale=", scale, SCALES)
        grouping, sums = self._group_sums(groups)
        columns = pd.MultiIndex.from_product([grouping.labels] * 2, names=["receiver", "sender"])
        flows = grouping.scaled(sums, scale, net).reshape(len(sums), -1)
        return pd.DataFrame(flows.copy(), self._dates.copy(), columns)

    def to_frame(self) -> pd.DataFrame:
        """Each date's total, noise floor, largest root, and any density or factor count.

        Returns
        -------
        DataFrame
            A row for each date.
        """
        single = {name: values.copy() for name, values in self._values.items() if values.ndim == 1}
        return pd.DataFrame({"total": self.total.to_numpy(), **single}, self._dates.copy())

    def summary(self) -> Summary:
        raise NotImplementedError

    def plot(self, *, ax: Any = None) -> Any:
        """Draw the total over its noise floor.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. By default, a new figure.

        Returns
        -------
        matplotlib Axes
            The axes drawn on.
        """
        floor = self._values["noise_floor"] if self._floor_moves() else self.noise_floor
        unstable = self._values["largest_root"] >= 1
        return plot_total(self.total, floor, unstable, self._date_label, ax)

    def plot_groups(self, measure: str = "net", *, groups: Any = None, ax: Any = None) -> Any:
        """Draw each group's flow to or from the other groups, per series.

        Parameters
        ----------
        measure : {"net", "to_others", "from_others"}
            The flow to draw.
        groups : dict or Series, optional
            Other groups than the model's. They need ``keep_tables=True``.
        ax : matplotlib Axes, optional
            Where to draw. By default, a new figure.

        Returns
        -------
        matplotlib Axes
            The axes drawn on.
        """
        check_choice("measure", measure, ["net", "to_others", "from_others"])
        grouping, sums = self._group_sums(groups)
        across = sums * (1 - np.eye(len(grouping.sizes)))
        sent = across.sum(axis=1)
        received = across.sum(axis=2)
        flows = {"net": sent - received, "to_others": sent, "from_others": received}[measure]
        words = {"net": "Net to", "to_others": "To", "from_others": "From"}[measure]
        frame = pd.DataFrame(flows / grouping.sizes, self._dates, grouping.labels)
        return plot_lines(frame, self._date_label, f"{words} other groups, per series (%)", ax)

    def plot_net(self, series: Any = None, *, ax: Any = None) -> Any:
        """Draw what each series sends, less what it receives.

        Parameters
        ----------
        series : label or list, optional
            The series to draw. By default, the six whose net flow is largest in size.
        ax : matplotlib Axes, optional
            Where to draw. By default, a new figure.

        Returns
        -------
        matplotlib Axes
            The axes drawn on.
        """
        net = self.net
        if series is None:
            largest = net.abs().mean().nlargest(_MOST_LINES).index
            series = list(self._names[self._names.isin(largest)])
        chosen = list(series) if pd.api.types.is_list_like(series) else [series]
        for name in chosen or [series]:
            if not pd.api.types.is_hashable(name) or name not in self._names:
                raise unknown("series", name, self._names)
        return plot_lines(net.loc[:, chosen], self._date_label, "Net to others (%)", ax)

    def plot_heatmap(self, *, ax: Any = None) -> Any:
        """`Spillovers.plot_heatmap` of the mean table.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. By default, a new figure.

        Returns
        -------
        matplotlib Axes
            The axes drawn on.
        """
        return self.spillovers().plot_heatmap(ax=ax)

    def plot_network(self, threshold: float | None = None, *, seed: int = 0, ax: Any = None) -> Any:
        """`Spillovers.plot_network` of the mean table.

        Parameters
        ----------
        threshold, seed : optional
            As in `Spillovers.plot_network`.
        ax : matplotlib Axes, optional
            Where to draw. By default, a new figure.

        Returns
        -------
        matplotlib Axes
            The axes drawn on.
        """
        return self.spillovers().plot_network(threshold, seed=seed, ax=ax)

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def _references(self) -> list[str]:
        return describe.references(self._facts)

    def _floor_moves(self) -> bool:
        return self._facts.options.method in ("quantile", "tvp")

    def _need(self, name: str) -> np.ndarray:
        if name not in self._values:
            raise SpillpanelError(f"The result holds no such figures. They need {_NEEDS[name]}.")
        return self._values[name]

    def _by_series(self, name: str) -> pd.DataFrame:
        return pd.DataFrame(self._need(name).copy(), self._dates.copy(), self._names.copy())

    def _group_sums(self, groups: Any) -> tuple[Grouping, np.ndarray]:
        given = read_groups(groups, self._names)
        if given is None:
            sums = self._need("group_sums")
            return Grouping(self._groups), sums
        if "table" not in self._values:
            raise SpillpanelError(
                "Other groups= than the model's need every date's table. Fit again with "
                "keep_tables=True."
            )
        grouping = Grouping(given)
        return grouping, grouping.stacked_sums(self._values["table"])

    def _position(self, date: Any) -> int:
        try:
            found = np.ravel(np.arange(len(self._dates))[self._dates.get_loc(date)])
        except (KeyError, TypeError, ValueError, pd.errors.InvalidIndexError):
            found = np.empty(0)
        if len(found) != 1:
            raise SpillpanelError(
                f"{shown(date)} is not one of the dates, which run from "
                f"{describe.span(self._dates)}. Pass a single label of total.index."
            )
        if np.isnan(self._values["largest_root"][found[0]]):
            raise SpillpanelError(f"The window of {shown(date)} failed: see failures.")
        return int(found[0])

    def _range_rows(self, mean_label: str) -> list[tuple[str, str]]:
        total = self.total
        return [
            (mean_label, f"{total.mean():.2f}% (noise floor {self.noise_floor:.2f}%)"),
            ("Lowest", f"{total.min():.2f}% ({describe.period(total.idxmin())})"),
            ("Highest", f"{total.max():.2f}% ({describe.period(total.idxmax())})"),
        ]
