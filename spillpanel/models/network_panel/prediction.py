"""Estimated effects, and prediction on new rows."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from spillpanel.errors import SpillpanelError, check_choice, counted, listed, unknown, warn
from spillpanel.formula.new_rows import NewRows
from spillpanel.formula.specification import ONLY_GROUP
from spillpanel.models.network_panel.effects import Effects
from spillpanel.networks.network import Network
from spillpanel.results.base import Results


class PredictionMethods(Results):
    """Shared by the results of one equation and of a system."""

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
        parts, tables = self._parts(), self._tables(data)
        wanted = {group: part for group, part in parts.items() if group in tables}
        if not wanted:
            raise SpillpanelError(
                f"There are no new rows for a group with an equation. Add some for {listed(parts)}."
            )
        for part in wanted.values():
            part._effects()  # After unpickling, this is when center() and the like learn the fit.
        new = NewRows(self._full_model()._specification, tables, networks)
        predictions = {group: part._predict(new, new_period) for group, part in wanted.items()}
        warn(*dict.fromkeys(new.doubts))
        return self._joined(predictions, [])

    def _predict(self, new: NewRows, rule: str) -> pd.Series:
        model = self._full_model()
        group, equation = model._group, model._equation
        part, columns = new.extensions[group], new.regressors(group, equation.design)
        regressors = np.array([columns[name] for name in self._names])
        causes = dict(zip(self._names, np.isnan(regressors), strict=True))
        causes["the cluster"] = new.evaluator.clusters(group)[part.rows] < 0
        usable = ~np.logical_or.reduce(list(causes.values()))
        effects, doubts = self._effects().on_new_rows(new, usable, rule)
        values = np.full(len(usable), np.nan)
        values[usable] = self._params @ regressors[:, usable] + effects
        # The first periods only supply lags, so nobody expects a prediction there.
        start = equation.panel._rows.period[equation.design.rows[0]] + part.shift
        lost = ~usable & ((part.panel._rows.period[part.rows] >= start) | ~usable.any())
        if lost.any():
            names = [name for name, missing in causes.items() if missing[lost].any()]
            doubts.append(
                f"No prediction for {counted(int(lost.sum()), 'row')}, with no value or an unseen "
                f"category in {listed(names)}. Predictions go one step: lags must be observed, in "
                "the fitted data or the new rows."
            )
        new.doubts += [f"{group}: {doubt}" if group else doubt for doubt in doubts]
        return pd.Series(values, index=part.index.copy(), name="prediction")

    def _tables(self, data: Any) -> Mapping[str, Any]:
        model = self._full_model()
        groups = model._specification.panels
        if isinstance(data, Mapping) and ONLY_GROUP not in groups:
            for group in data.keys() - groups.keys():
                raise unknown("group", group, groups)
            return data
        if self._is_system:
            raise SpillpanelError(
                f"Give a system's new rows as a dict by group, with keys from {listed(groups)}."
            )
        return {model._group: data}

    @property
    def _is_system(self) -> bool:
        return hasattr(self, "_equations")

    def _parts(self) -> Mapping[str, PredictionMethods]:
        raise NotImplementedError

    def _effects(self) -> Effects:
        return self._cached("effects", lambda: Effects(self._full_model(), self._params))

    def _joined(self, parts: Mapping[str, pd.Series], names: list[str]) -> pd.Series:
        if not self._is_system:
            return next(iter(parts.values()))
        filled = {group: part for group, part in parts.items() if len(part)} or parts
        if len({part.index.nlevels for part in filled.values()}) > 1:
            filled = {g: part.set_axis(part.index.to_flat_index()) for g, part in filled.items()}
        return pd.concat(filled, names=["group", *names])
