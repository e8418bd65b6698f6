"""The recovered shocks, and what is done with them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from spillpanel.data.frames import name_list
from spillpanel.data.pairs import PAIR
from spillpanel.errors import SpillpanelError, check_choice, listed
from spillpanel.formula.functions import visible_names
from spillpanel.models.regression.model import RegressionResults, regress
from spillpanel.models.relationship_shocks.register import Register
from spillpanel.models.relationship_shocks.two_way import two_way_effects
from spillpanel.report.layout import number, simple_layout
from spillpanel.report.table import Table
from spillpanel.results.base import Results

SHOCKS = ["demand", "supply"]
_EFFECTS = ["firm_effect", "bank_effect", "two_way_residual"]
_ROLES = {"firm": "firm", "bank": "bank", "period": "time", "time": "time"}
_QUANTILES = [0.1, 0.25, 0.5, 0.75, 0.9]


class ShockMethods(Results):
    """``resid`` is the two changes less controls and means: what the shocks explain."""

    _facts: dict[str, Any]

    @property
    def shocks(self) -> pd.DataFrame:
        """Each relationship's ``demand`` and ``supply`` shock, in the caller's index and order."""
        return self._labelled_rows(self._shocks(self._register()), SHOCKS)

    def shocks_of(self, period: Any) -> pd.DataFrame:
        """For a model from `from_periods`, the shocks of one period's frame."""
        streamed = self._full_model()._streamed
        if streamed is None:
            raise SpillpanelError("shocks_of is for from_periods. This fit's are in result.shocks.")
        register = streamed[0].read(period).partialled(streamed[2])
        index = getattr(period, "index", pd.RangeIndex(len(period))).take(register.positions)
        return pd.DataFrame(self._shocks(register).T, index, SHOCKS)

    def shock_means(
        self, by: str | Sequence[str] = "firm", standardize: bool = False
    ) -> pd.DataFrame:
        """The shocks' means by ``"firm"``, ``"bank"`` or ``"period"``, or by a list of those.

        ``standardize`` first divides each shock by its standard deviation, as the paper does.
        """
        register = self._register()
        means = self._grouped(register, by, standardize).mean()
        return means.assign(relationships=self._grouped(register, by, False).size())

    def fixed_effects(self) -> pd.DataFrame:
        """Khwaja and Mian's split of the change in quantity, beside our shocks, for each row.

        ``firm_effect`` is usually read as demand and ``bank_effect`` as supply. The banks' effects
        average zero in each period's connected market.
        """
        register = self._register()
        effects = self._cached("effects", lambda: two_way_effects(register))
        return self._labelled_rows(np.vstack([self._shocks(register), effects]), SHOCKS + _EFFECTS)

    def with_shocks(self, standardize: bool = True, fixed_effects: bool = False) -> pd.DataFrame:
        """The sample's rows of the data, with the shocks, and on request the two-way effects."""
        new = self.fixed_effects() if fixed_effects else self.shocks
        if standardize:
            new[SHOCKS] /= self._facts["shock_sd"]
        frame = self._full_model()._frame
        if new.columns.isin(frame.columns).any():
            raise SpillpanelError(
                f"The data already have {listed(new.columns.intersection(frame.columns))}. Rename "
                "those columns, and fit again."
            )
        rows = frame.take(np.sort(self._register().positions))
        rows = rows.drop(columns=PAIR, errors="ignore")
        return rows.assign(**{name: values.to_numpy() for name, values in new.items()})

    def variation_table(self, *, caption: str | None = None, label: str | None = None) -> Table:
        """How standardised demand varies between and within firms, and supply for banks."""
        rows = []
        for side, shock in zip(("firm", "bank"), SHOCKS, strict=True):
            cells = self._grouped(self._register(), [side, "period"], True)[shock]
            for name, values in (("Mean", cells.mean()), ("Std. dev.", cells.std().dropna())):
                levels = values.quantile(_QUANTILES).tolist()
                figures = (number(v, 3) for v in [*levels, levels[3] - levels[1], values.std()])
                rows.append([f"{name} of {shock} in a {side}-period", *figures, len(values)])
        header = ["", *(f"p{100 * level:g}" for level in _QUANTILES), "IQR", "Std. dev.", "Cells"]
        note = "Shocks are standardised. Cells with one relationship have no standard deviation."
        return Table(replace(simple_layout(header, rows, caption), label=label, notes=(note,)))

    def regress(
        self, formula: str, *, cluster_by: Any = "both", context: Mapping[str, Any] | None = None
    ) -> RegressionResults:
        """`regress` on `with_shocks`, by default with errors clustered by both firm and bank.

        The formula may use the standardised ``demand`` and ``supply``, and the columns of
        `fixed_effects`. The errors ignore that those were estimated.
        """
        data = self.with_shocks(fixed_effects=any(name in str(formula) for name in _EFFECTS))
        both = isinstance(cluster_by, str) and cluster_by == "both"
        clusters = self._facts["columns"][:2] if both else cluster_by
        return regress(formula, data, cluster_by=clusters, context=visible_names(context))

    def _matrix(self) -> np.ndarray:
        return self._params[:4].reshape(2, 2).T

    def _register(self) -> Register:
        return self._full_model()._register

    def _shocks(self, register: Register) -> np.ndarray:
        return np.linalg.inv(self._matrix()) @ register.values

    def _labelled_rows(self, values: np.ndarray, names: list[str]) -> pd.DataFrame:
        positions = self._register().positions
        order = np.argsort(positions, kind="stable")
        index = self._full_model()._frame.index.take(positions[order])
        return pd.DataFrame(values.take(order, axis=1).T, index, names)

    def _grouped(self, register: Register, by: Any, standardize: bool) -> Any:
        roles = _ROLES | dict(zip(self._facts["columns"], register.ids, strict=True))
        names = name_list(by)
        for name in names or [None]:
            check_choice("group in by=", name, [role for role in roles if role is not None])
        keys = [register.ids[roles[name]] for name in names]
        shocks = self._shocks(register).T / (self._facts["shock_sd"] if standardize else 1)
        return pd.DataFrame(shocks, columns=SHOCKS).groupby([k.labels.take(k.codes) for k in keys])

    def _levels(self) -> dict[str, pd.DataFrame]:
        names, model = list(self.model.endog_names), self._full_model()
        changes = self._register().values
        fitted = model._read().values[:2] - changes
        parts = {"resid": changes, "fittedvalues": fitted}
        return {key: self._labelled_rows(values, names) for key, values in parts.items()}
