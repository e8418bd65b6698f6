"""Connectedness in rolling windows."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from spillpanel.errors import check_choice
from spillpanel.models.connectedness import describe
from spillpanel.models.connectedness.through_time import ThroughTime
from spillpanel.models.connectedness.windows import Windows
from spillpanel.parallel.runner import Run
from spillpanel.report.layout import simple_layout
from spillpanel.report.plots.connectedness import plot_quartiles
from spillpanel.results.summary import Summary


class RollingConnectedness(ThroughTime):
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
    _failures: dict[int, str]
    _date_label = "End of the window"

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
        standardized = bool(options.standardize) and options.penalised
        facts = describe.VarFacts(options, windows.lags, factors, standardized=standardized)
        self._set(window=len(rows[0]), step=step, warnings=tuple(doubts), _facts=facts)
        self._set(_values=values, _dates=dates, _failures=dict(run.failures))
        self._set(_names=names, _groups=groups)

    @property
    def penalties(self) -> pd.DataFrame:
        """Each equation's penalty, windows by series."""
        return self._by_series("penalty")

    @property
    def mixes(self) -> pd.DataFrame:
        """Each equation's weight on the lasso's penalty, windows by series."""
        return self._by_series("mix")

    @property
    def failures(self) -> dict[Any, str]:
        """The message of each window that could not be fitted."""
        return {self._dates[at]: message for at, message in self._failures.items()}

    def summary(self) -> Summary:
        """The method, and the range of the windows' totals.

        Returns
        -------
        Summary
            It prints as text, and exports like a table.
        """
        unstable = int((self._values["largest_root"] >= 1).sum())
        rows = [
            ("Series", f"{len(self._names):,}"),
            ("Windows", f"{len(self._dates):,} of {self.window:,} rows, step {self.step:,}"),
            ("Ending", describe.span(self._dates)),
            *describe.method_rows(self._facts),
            ("Failed; not stable", f"{len(self._failures):,}; {unstable:,}"),
            *self._range_rows("Total, rolling mean"),
        ]
        remarks = [f"{describe.FLOOR} The rolling mean is not the full sample's total."]
        remarks += describe.floor_remarks(self._facts.options)[1:]
        layout = simple_layout(None, rows, "Rolling connectedness")
        return Summary([layout], remarks + [f"Warning: {doubt}" for doubt in self.warnings])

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
