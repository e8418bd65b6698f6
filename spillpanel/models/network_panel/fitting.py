"""From an equation and the options of ``fit`` to estimates."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from spillpanel.errors import SpillpanelError, check_choice
from spillpanel.estimation.gmm import Estimate, estimate
from spillpanel.estimation.instruments import Instruments, pooled_instruments
from spillpanel.estimation.jackknife import leave_out_shifts
from spillpanel.estimation.projections import PROJECTIONS, projected_instruments
from spillpanel.models.network_panel.equation import Equation

INSTRUMENT_SETS = ("levels", *PROJECTIONS, "backward")
_FEW_UNITS = 20


@dataclass(frozen=True)
class FitOptions:
    instruments: str
    cov_type: str | None
    steps: int

    def __post_init__(self) -> None:
        check_choice("instruments=", self.instruments, INSTRUMENT_SETS)
        check_choice("cov_type=", self.cov_type, ["jackknife", "cluster", None])
        check_choice("steps=", self.steps, [1, 2])


class Fit:
    """The arrays of one fit. A result keeps its options, and rebuilds these when it needs them."""

    def __init__(self, equation: Equation, options: FitOptions) -> None:
        self.equation, self.options = equation, options
        self.doubts: list[str] = []
        self.instruments = self._build_instruments()
        self.estimate: Estimate = estimate(
            self.instruments, equation.outcome, equation.regressors, options.steps
        )
        self.overidentified = self.estimate.rank > len(equation.regressors)
        self.cov_type = options.cov_type or ("cluster" if self.overidentified else "jackknife")

    def covariance(self) -> tuple[np.ndarray, float]:
        """The coefficients' covariance and its degrees of freedom."""
        transform, residuals = self.equation.transform, self.estimate.residuals
        df = transform.rows.n_units - transform.n_clusters
        if df < _FEW_UNITS:
            self.doubts.append(
                f"Units exceed clusters by only {df}. The method needs many units, so treat the "
                "standard errors as rough."
            )
        if residuals @ residuals <= 1e-22 * (self.equation.outcome @ self.equation.outcome):
            self.doubts.append(
                "The fit is perfect, so the standard errors are rounding error. Check whether a "
                "regressor is the outcome under another name."
            )
        if self.cov_type == "cluster":
            return self.estimate.cov, np.inf
        if self.overidentified:
            raise SpillpanelError(
                f"The jackknife needs one instrument for each regressor, and this fit has "
                f"{self.estimate.rank} for {len(self.equation.regressors)}. Pass "
                "cov_type='cluster', or use a projection set."
            )
        shifts = leave_out_shifts(self.estimate, self.instruments, self.equation.regressors)
        rows = transform.rows.n_transformed
        return rows / (rows - transform.effects_rank) * (shifts @ shifts.T), df

    def _build_instruments(self) -> Instruments:
        equation, kind = self.equation, self.options.instruments
        if kind in PROJECTIONS:
            return projected_instruments(
                equation.transform, equation.sources, equation.regressors, kind
            )
        return pooled_instruments(equation.transform, equation.sources, kind)
