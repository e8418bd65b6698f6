"""Connectedness through time."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from spillpanel.data.storage import ReadOnly
from spillpanel.errors import SpillpanelError, check_choice
from spillpanel.models.connectedness import describe
from spillpanel.models.connectedness.grouping import SCALES, Grouping
from spillpanel.models.connectedness.windows import Windows
from spillpanel.parallel.runner import Run
from spillpanel.report.layout import simple_layout
from spillpanel.report.plots.connectedness import plot_lines, plot_quartiles, plot_total
from spillpanel.results.citation import Citable
from spillpanel.results.summary import Summary

_NEEDS = {
    "group_sums": "groups= on the model",
    "penalty": "a penalised method=",
    "mix": "a penalised method=",
    "table": "keep_tables=True",
}


class RollingConnectedness(ReadOnly, Citable):
    """What `Connectedness.rolling` returns. Each window is dated by its last row.

    A window that could not be fitted has missing values.

    Attributes
    ----------
    window, step : int
    warnings : tuple of str

    Examples
    --------
    >>> import numpy as np, pandas as pd, spillpanel as spp
    >>> series = pd.DataFrame(np.random.default_rng(0).normal(size=(300, 3)), columns=list("abc"))
    >>> spp.Connectedness(series).rolling(window=200, step=50).total.index.tolist()
    [199, 249, 299]
    """

    window: int
    step: int
    warnings: tuple[str, ...]
    _values: dict[str, np.ndarray]
    _dates: pd.Index
    _names: pd.Index
    _groups: pd.Series | None
    _failures: dict[int, str]
    _facts: describe.VarFacts

    def __init__(
        self,
        windows: Windows,
        rows: Sequence[range],
        step: int,
        run: Run,
        names: pd.Index,
        groups: pd.Series | None,
        factors: str,
        doubts: Sequence[str],
    ) -> None:
        example = next(found for found in run.values if found is not None)
        missing = {name: np.nan * value for name, value in example.items()}
        values = {name: np.array([(v or missing)[name] for v in run.values]) for name in example}
        dates = windows.series.index.take([part.stop - 1 for part in rows])
        options = windows.options
        standardized = bool(options.standardize) and options.method != "ols"
        facts = describe.VarFacts(options, windows.lags, factors, standardized=standardized)
        self._set(window=len(rows[0]), step=step, warnings=tuple(doubts), _facts=facts)
        self._set(_values=values, _dates=dates, _failures=dict(run.failures))
        self._set(_names=names, _groups=groups)

    @property
    def total(self) -> pd.Series:
        """Each window's total."""
        return pd.Series(self._values["from_others"].mean(axis=1), self._dates.copy(), name="total")

    @property
    def noise_floor(self) -> float:
        """The least total that as many independent series would show in one window."""
        return float(np.nanmax(self._values["noise_floor"]))

    @property
    def to_others(self) -> pd.DataFrame:
        """Windows by series."""
        return self._by_series("to_others")

    @property
    def from_others(self) -> pd.DataFrame:
        """Windows by series."""
        return self._by_series("from_others")

    @property
    def net(self) -> pd.DataFrame:
        """Windows by series."""
        return self.to_others - self.from_others

    @property
    def penalties(self) -> pd.DataFrame:
        """Each equation's penalty, windows by series."""
        return self._by_series("penalty")

    @property
    def mixes(self) -> pd.DataFrame:
        """Each equation's weight on the lasso's penalty, windows by series."""
        return self._by_series("mix")

    @property
    def tables(self) -> pd.DataFrame:
        """With ``keep_tables=True``, every window's table, by date and receiver."""
        index = pd.MultiIndex.from_product([self._dates, self._names])
        return pd.DataFrame(self._need("table").reshape(len(index), -1).copy(), index, self._names)

    @property
    def failures(self) -> dict[Any, str]:
        """The message of each window that could not be fitted."""
        return {self._dates[at]: message for at, message in self._failures.items()}

    def by_group(self, scale: str = "pair", *, net: bool = False) -> pd.DataFrame:
        """`Spillovers.by_group` in each window: a column for each receiver and sender.

        Parameters
        ----------
        scale : {"pair", "receiver", "sum"}
            The mean over pairs of series, the mean over receivers, or the sum.
        net : bool, default False
            Subtract the flow in the other direction.

        Returns
        -------
        DataFrame
            A row for each window.
        """
        check_choice("scale=", scale, SCALES)
        sums = self._need("group_sums")
        grouping = Grouping(self._groups)
        columns = pd.MultiIndex.from_product([grouping.labels] * 2, names=["receiver", "sender"])
        flows = grouping.scaled(sums, scale, net).reshape(len(sums), -1)
        return pd.DataFrame(flows.copy(), self._dates.copy(), columns)

    def to_frame(self) -> pd.DataFrame:
        """Each window's total, noise floor, largest root, and any density or factor count.

        Returns
        -------
        DataFrame
            A row for each window.
        """
        single = {name: values.copy() for name, values in self._values.items() if values.ndim == 1}
        return pd.DataFrame({"total": self.total.to_numpy(), **single}, self._dates.copy())

    def summary(self) -> Summary:
        """The method, and the range of the windows' totals.

        Returns
        -------
        Summary
            It prints as text, and exports like a table.
        """
        total = self.total
        first, last = (describe.period(self._dates[at]) for at in (0, -1))
        unstable = int((self._values["largest_root"] >= 1).sum())
        rows = [
            ("Series", f"{len(self._names):,}"),
            ("Windows", f"{len(total):,} of {self.window:,} rows, step {self.step:,}"),
            ("Ending", f"{first} to {last}"),
            *describe.method_rows(self._facts),
            ("Failed; not stable", f"{len(self._failures):,}; {unstable:,}"),
            ("Total, rolling mean", f"{total.mean():.2f}% (noise floor {self.noise_floor:.2f}%)"),
            ("Lowest", f"{total.min():.2f}% ({describe.period(total.idxmin())})"),
            ("Highest", f"{total.max():.2f}% ({describe.period(total.idxmax())})"),
        ]
        remarks = [f"{describe.FLOOR} The rolling mean is not the full sample's total."]
        layout = simple_layout(None, rows, "Rolling connectedness")
        return Summary([layout], remarks + [f"Warning: {doubt}" for doubt in self.warnings])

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
        return plot_total(self.total, self.noise_floor, self._values["largest_root"] >= 1, ax)

    def plot_groups(self, measure: str = "net", *, ax: Any = None) -> Any:
        """Draw each group's flow to or from the other groups, per series.

        Parameters
        ----------
        measure : {"net", "to_others", "from_others"}
            The flow to draw.
        ax : matplotlib Axes, optional
            Where to draw. By default, a new figure.

        Returns
        -------
        matplotlib Axes
            The axes drawn on.
        """
        check_choice("measure", measure, ["net", "to_others", "from_others"])
        sums = self._need("group_sums")
        grouping = Grouping(self._groups)
        across = sums * (1 - np.eye(len(grouping.sizes)))
        sent = across.sum(axis=1)
        received = across.sum(axis=2)
        flows = {"net": sent - received, "to_others": sent, "from_others": received}[measure]
        words = {"net": "Net to", "to_others": "To", "from_others": "From"}[measure]
        frame = pd.DataFrame(flows / grouping.sizes, self._dates, grouping.labels)
        return plot_lines(frame, f"{words} other groups, per series (%)", ax)

    def plot_penalties(self, measure: str = "penalty", *, ax: Any = None) -> Any:
        """Draw the median and quartiles of the equations' penalties or mixes.

        Parameters
        ----------
        measure : {"penalty", "mix"}
            The setting to draw.
        ax : matplotlib Axes, optional
            Where to draw. By default, a new figure.

        Returns
        -------
        matplotlib Axes
            The axes drawn on.
        """
        check_choice("measure", measure, ["penalty", "mix"])
        return plot_quartiles(self._by_series(measure), measure, ax)

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def _references(self) -> list[str]:
        return describe.references(self._facts)

    def _need(self, name: str) -> np.ndarray:
        if name not in self._values:
            raise SpillpanelError(f"The windows hold no such figures. They need {_NEEDS[name]}.")
        return self._values[name]

    def _by_series(self, name: str) -> pd.DataFrame:
        return pd.DataFrame(self._need(name).copy(), self._dates.copy(), self._names.copy())
