"""A panel fit's effects, and the predictions that they allow."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from spillpanel.errors import SpillpanelError, check_choice
from spillpanel.linear import panel_prediction
from spillpanel.networks.network import Network
from spillpanel.results.base import Results


class EffectMethods(Results):
    """For models with unit effects. Each of a result's ``_parts`` supplies its ``_effects``."""

    @property
    def unit_effects(self) -> pd.Series:
        """The effect of each unit in the sample. With few periods, each one is noisy.

        With period effects, they average zero over the units of each cluster, or of each set of
        clusters that movers tie together. Without, they carry the outcome's level.

        Examples
        --------
        >>> import spillpanel as spp
        >>> counties = spp.datasets.load("counties")
        >>> result = spp.NetworkPanel.from_formula(
        ...     "income ~ lag(income) + cluster_time(state)", counties.data, "county", "year").fit()
        >>> len(result.unit_effects), result.time_effects.index.names
        (2197, FrozenList(['cluster', 'period']))
        """
        parts = {group: part._effects().of_units() for group, part in self._parts().items()}
        return self._joined(parts, ["unit"])

    @property
    def time_effects(self) -> pd.Series:
        """The effect of each cluster in each period, given the rule of `unit_effects`.

        Without ``cluster_time``, the one cluster is ``"all"``. Without period effects, it is empty.
        """
        parts = {group: part._effects().of_cells() for group, part in self._parts().items()}
        return self._joined(parts, ["cluster", "period"])

    def predict(
        self,
        data: Any = None,
        networks: Mapping[str, Network] | None = None,
        *,
        new_period: str = "last",
    ) -> pd.Series:
        """Predict each row's outcome from observed earlier values: one step ahead.

        A period outside the sample has no estimated effect, so **each cluster is assumed to keep
        its last one**. A new unit gets the average unit effect, and a new cluster the average
        period effect, with a warning. A row whose regressors are unknown gets NaN.

        Parameters
        ----------
        data : DataFrame, Panel or dict, optional
            New rows, by group for a system; without them, the fitted values. The fitted data
            supply the history, except where a new row has the same unit and period. The outcome
            may be left out.
        networks : dict, optional
            Networks that replace the fit's: in the periods that they list or, if they are fixed,
            in the periods of the new rows.
        new_period : {"last", "mean"}
            A new period's effect: its cluster's last, or its cluster's mean over the sample.

        Returns
        -------
        Series
            Under the index of ``data``; for a system, with the group in front.

        Notes
        -----
        A new category gets NaN. ``center``, ``scale`` and ``poly`` keep what they learned in the
        fit. A same-period term such as ``[netmean(y, net) ~ z]`` uses the neighbours' observed
        outcomes, which the new rows must then hold.

        Examples
        --------
        >>> import spillpanel as spp
        >>> counties = spp.datasets.load("counties")
        >>> early = counties.data["year"] < 1996
        >>> result = spp.NetworkPanel.from_formula(
        ...     "income ~ lag(income) + netlag(income, border) + cluster_time(state)",
        ...     counties.data[early], "county", "year", counties.networks).fit()
        >>> int(result.predict(counties.data[~early].drop(columns="income")).count())
        2197
        """
        check_choice("new_period=", new_period, ["last", "mean"])
        if data is None:
            if networks is not None:
                raise SpillpanelError("networks= needs rows to predict. Pass the data as well.")
            return self.fittedvalues
        model = self._full_model()
        predictions = panel_prediction.predict(model, self._parts(), data, networks, new_period)
        return self._joined(predictions, [])

    def _joined(self, parts: Mapping[str, pd.Series], names: list[str]) -> pd.Series:
        """The equations' series as one."""
        return next(iter(parts.values()))
