"""A `Connectedness` fitted with coefficients that drift."""

from typing import Any, NoReturn

import pandas as pd

from spillpanel.errors import SpillpanelError
from spillpanel.models.connectedness import describe
from spillpanel.models.connectedness.fitting import VarOptions
from spillpanel.models.connectedness.series import gap_doubts
from spillpanel.models.connectedness.through_time import ThroughTime
from spillpanel.models.connectedness.time_varying import FilterRun
from spillpanel.report.layout import simple_layout
from spillpanel.results.summary import Summary


class TimeVaryingConnectedness(ThroughTime):
    """What ``fit(method="tvp")`` returns: the measures on every date, and their mean table.

    Attributes
    ----------
    nobs : int
        The dates.
    lags, horizon : int
    method, decomposition : str
    unstable_updates : int
        The dates whose update was not stable. They keep the coefficients of the date before.
    warnings : tuple of str

    Examples
    --------
    >>> import numpy as np, pandas as pd, spillpanel as spp
    >>> series = pd.DataFrame(np.random.default_rng(0).normal(size=(600, 3)), columns=list("abc"))
    >>> series.loc[300:, "b"] += series["a"].shift()
    >>> net = spp.Connectedness(series).fit(method="tvp").net["a"]
    >>> bool(net[299] < 10 < 30 < net[599])
    True
    """

    nobs: int
    lags: int
    horizon: int
    method: str
    decomposition: str
    unstable_updates: int

    def __init__(
        self,
        run: FilterRun,
        series: pd.DataFrame,
        groups: pd.Series | None,
        lags: int,
        options: VarOptions,
        factors: Any,
        rows_cut: int,
    ) -> None:
        doubts = (*(factors.warnings if factors else ()), *run.doubts, *gap_doubts(series.index))
        words = factors.description if factors else "none"
        facts = describe.VarFacts(options, lags, words, describe.span(series.index), rows_cut)
        self._set(nobs=len(series), lags=lags, horizon=options.horizon, method=options.method)
        self._set(decomposition=options.decomposition, unstable_updates=run.rejected)
        self._set(_values=run.values, _mean_table=run.mean_table, _dates=series.index)
        self._set(_names=series.columns, _groups=groups, _facts=facts, warnings=doubts)

    def bands(self, draws: int = 999, seed: Any = 0, alpha: float = 0.05) -> NoReturn:
        """Refused: resampling the dates would undo the drift.

        Parameters
        ----------
        draws, seed, alpha : optional
            As in `ConnectednessResults.bands`.

        Returns
        -------
        None
            It always raises.
        """
        raise SpillpanelError(
            "method='tvp' has no error bands, as resampling the dates would undo the drift. Fit "
            "parts of the sample with subperiods(), and take the bands() of each."
        )

    def summary(self) -> Summary:
        """The method, the range of the total, and the mean table.

        Returns
        -------
        Summary
            It prints as text, and exports like a table.
        """
        options = self._facts.options
        prior = options.prior or "ols"
        if prior != "minnesota":
            prior += f", from {options.prior_rows or self.nobs:,} rows"
        rows = [
            *describe.sample_rows(self._facts, len(self._names), self.nobs),
            *describe.method_rows(self._facts),
            ("Prior", prior),
            ("Unstable updates", f"{self.unstable_updates:,}"),
            *self._range_rows("Total, mean of dates"),
        ]
        remarks = [
            describe.FLOOR,
            "The series' means and the prior look ahead, and early dates are mostly prior.",
        ]
        if options.prior != "scaled":
            remarks.append("This prior depends on the series' units; prior='scaled' does not.")
        remarks += [f"Warning: {doubt}" for doubt in self.warnings]
        overview = simple_layout(None, rows, "Time-varying connectedness")
        return Summary([overview, *describe.share_layouts(self.spillovers())], remarks)
