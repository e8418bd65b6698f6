"""What the result of any one equation from a formula knows of its sample."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from spillpanel.results.base import Results


class EquationResults(Results):
    """The model's ``_equation`` has a ``panel`` and a ``design``; ``_facts`` count its rows."""

    _facts: dict[str, Any]

    @property
    def rows_lost(self) -> dict[str, int]:
        """The rows outside the sample, each counted under the first cause that applies."""
        return dict(self._facts["lost"])

    @property
    def in_sample(self) -> pd.Series:
        """For every row of the data, whether the fit used it."""
        equation = self._full_model()._equation
        used = np.zeros(len(equation.panel), dtype=bool)
        used[equation.panel._rows.order[self._rows_used()]] = True
        return pd.Series(used, index=equation.panel._frame.index.copy(), name="in_sample")

    def _rows_used(self) -> np.ndarray:
        """The sample, among the panel's sorted rows."""
        return self._full_model()._equation.design.rows

    def _level_residuals(self) -> np.ndarray:
        """The sample's residuals, in its sorted order."""
        raise NotImplementedError

    def _levels(self) -> dict[str, pd.Series]:
        equation = self._full_model()._equation
        rows, residuals = self._rows_used(), self._level_residuals()
        fitted = equation.design.outcomes[0].values.take(rows) - residuals
        parts = {"resid": residuals, "fittedvalues": fitted}
        return {name: equation.panel._series(values, rows, name) for name, values in parts.items()}

    def _parts(self) -> dict[str, Any]:
        """Each equation's result, by group, as a system has them."""
        return {self._facts.get("group", ""): self}

    def _sample_rows(self) -> list[tuple[str, str]]:
        """The first lines of a summary."""
        return [
            ("Outcome", self.model.endog_names),
            ("Rows", f"{self.nobs:,} used of {self._facts['rows']:,}"),
            *(("Rows lost", f"{count:,} ({cause})") for cause, count in self.rows_lost.items()),
        ]


class PanelResults(EquationResults):
    """One equation of a panel model."""

    @property
    def n_instruments(self) -> int:
        """The number of linearly independent instruments."""
        return self._facts["n_instruments"]

    @property
    def n_units(self) -> int:
        return self._facts["units"]

    @property
    def n_periods(self) -> int:
        return self._facts["periods"]
