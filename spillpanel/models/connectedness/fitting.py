"""From series and the options of ``fit`` to a VAR and its table of shares."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import pandas as pd

from spillpanel.data.limits import MOST_HORIZON, check_at_most
from spillpanel.errors import (
    SpillpanelError,
    check_choice,
    check_count,
    check_number,
    counted,
    listed,
    unknown,
)
from spillpanel.estimation.linear import independent_columns
from spillpanel.models.connectedness.kernels import autoregression
from spillpanel.models.connectedness.kernels.penalised import (
    PenalisedFit,
    fit_elastic_net,
    fit_ridge,
)
from spillpanel.models.connectedness.series import refuse_idle
from spillpanel.parallel.worker import inside_run
from spillpanel.progress import progress_bar

METHODS = ("ols", "ridge", "lasso", "elastic-net")
_MOST_PENALTIES = 10_000
_MIXES = tuple(tenths / 10 for tenths in range(1, 11))
# From this many coefficients per row on, least squares' noise visibly inflates the total.
_CROWDED = 0.25


@dataclass(frozen=True)
class VarOptions:
    method: str = "ols"
    horizon: int = 10
    decomposition: str = "generalized"
    penalty: float | None = None
    mix: Any = None
    folds: int = 10
    n_penalties: int = 100
    early_stop: bool = True

    @classmethod
    def read(cls, options: dict[str, Any]) -> VarOptions:
        names = [field.name for field in fields(cls)]
        for name in options.keys() - set(names):
            raise unknown("option of fit", name, names)
        return cls(**options)

    def __post_init__(self) -> None:
        check_choice("method=", self.method, METHODS)
        check_choice("decomposition=", self.decomposition, ["generalized", "cholesky"])
        check_at_most("horizon", self.horizon, 1, MOST_HORIZON)
        check_count("folds", self.folds, 2)
        check_at_most("n_penalties", self.n_penalties, 2, _MOST_PENALTIES)
        check_choice("early_stop=", self.early_stop, [True, False])
        if self.mix is not None and self.method != "elastic-net":
            raise SpillpanelError("mix= is for method='elastic-net'. Leave it out, or pass that.")
        if not self.mixes or not all(check_number("mix", mix, 0, 1) for mix in self.mixes):
            raise SpillpanelError("mix= must be above 0 and at most 1. For 0, use method='ridge'.")
        if self.penalty is not None:
            if self.method == "ols" or not check_number("penalty", self.penalty, 0):
                raise SpillpanelError("penalty= must be above 0, with a method other than 'ols'.")
            if self.method == "elastic-net" and len(self.mixes) > 1:
                raise SpillpanelError("A fixed penalty= needs one mix= as well, such as mix=0.5.")

    @property
    def mixes(self) -> tuple[float, ...]:
        if self.mix is None:
            return _MIXES if self.method == "elastic-net" else (1.0,)
        return tuple(np.ravel(self.mix).tolist())

    @property
    def selects(self) -> bool:
        return self.method in ("lasso", "elastic-net")

    def check_length(self, rows: int, count: int, lags: int, what: str = "The sample") -> None:
        """Refuse too few ``rows``, presample included, for ``count`` series."""
        orthogonal = self.decomposition == "cholesky"
        if self.method == "ols":
            least, needs = lags + count * lags + 1 + (count if orthogonal else 2), "least squares"
        else:
            least = lags + max(3 if self.penalty else 2 * self.folds, (count + 1) * orthogonal)
            needs = "this method"
        if rows < least:
            other = "method='elastic-net'" if self.method == "ols" else "fewer folds="
            raise SpillpanelError(
                f"{what} has {counted(rows, 'row')}, and with {count:,} series and "
                f"{counted(lags, 'lag')} {needs} needs at least {least:,}"
                + " for a Cholesky decomposition" * orthogonal
                + f". Use more rows, fewer series, or {other}."
            )


def estimate(
    regressors: np.ndarray, outcomes: np.ndarray, options: VarOptions, threads: int | None = None
) -> PenalisedFit:
    """A penalised VAR's equations."""
    shared: dict[str, Any] = {
        name: getattr(options, name) for name in ("penalty", "folds", "n_penalties")
    }
    if options.method == "ridge":
        return fit_ridge(regressors, outcomes, **shared)
    shared |= {"mixes": options.mixes, "early_stop": options.early_stop, "threads": threads}
    # Windows have a bar of their own.
    shown = False if inside_run() else None
    with progress_bar(progress=shown, total=len(outcomes), unit="equation", leave=False) as bar:
        return fit_elastic_net(regressors, outcomes, on_equation=bar.update, **shared)


class VarFit:
    """``series`` holds one variable in each row. ``tuning`` is None for least squares."""

    def __init__(
        self,
        series: np.ndarray,
        names: pd.Index,
        lags: int,
        options: VarOptions,
        threads: int | None = None,
    ) -> None:
        self.options, self._names = options, names
        options.check_length(series.shape[1], len(series), lags)
        regressors, outcomes = autoregression.lagged(series, lags)
        refuse_idle(outcomes, names)
        self.tuning: PenalisedFit | None = None
        if options.method == "ols":
            self.coefficients, self.intercepts = self._least_squares(regressors, outcomes)
        else:
            self.tuning = estimate(regressors, outcomes, options, threads)
            self.coefficients, self.intercepts = self.tuning.coefficients, self.tuning.intercepts
        self.residuals = outcomes - self.coefficients @ regressors - self.intercepts[:, None]
        self.cov = self.residuals @ self.residuals.T / outcomes.shape[1]
        exact = np.diag(self.cov) <= 1e-20 * outcomes.var(axis=1)
        if exact.any():
            raise SpillpanelError(
                f"The lags predict {listed(names[exact])} exactly, so it has no shocks. Drop a "
                "trend, a column of dates, or a lagged copy of another series."
            )
        self.root = autoregression.largest_root(self.coefficients)
        self.impact = self._impact()
        with np.errstate(over="ignore", invalid="ignore"):
            self.table = autoregression.variance_shares(
                self.coefficients, self.impact, options.horizon
            )
        if not np.isfinite(self.table).all():
            raise SpillpanelError(
                f"The VAR explodes (its largest root is {self.root:.3g}), so the shares overflow. "
                "Use stationary series, such as returns, or a shorter horizon."
            )
        orthogonal = options.decomposition == "cholesky"
        self.floor = autoregression.noise_floor(len(series), outcomes.shape[1], orthogonal)

    def doubts(self) -> list[str]:
        found, (size, rows) = [], (self.coefficients.shape[1], self.residuals.shape[1])
        if self.root >= 1:
            found.append(
                f"The VAR is not stable: its largest root is {self.root:.3f}. Shocks do not die "
                "out, so the shares depend heavily on the horizon. Use stationary series."
            )
        if not self.coefficients.any():
            found.append(
                "The VAR is empty: the penalty removed every coefficient. The table reflects only "
                "same-period correlation, and the horizon has no effect."
            )
        if self.tuning is None:
            if size > _CROWDED * rows:
                found.append(
                    f"Least squares fits too much noise here, with {size:,} coefficients an "
                    f"equation for {rows:,} rows. That inflates the total well beyond the noise "
                    "floor. Use method='elastic-net', or see shuffled_total()."
                )
        elif not self.tuning.converged.all():
            found.append(
                f"The solver did not converge for {listed(self._names[~self.tuning.converged])}. "
                "Use a larger penalty, or put the series on similar scales."
            )
        return found

    def _least_squares(
        self, regressors: np.ndarray, outcomes: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        coefficients, intercepts, rank = autoregression.least_squares(regressors, outcomes)
        if rank < len(regressors):
            raise SpillpanelError(
                f"Least squares cannot separate the lags: {self._redundant(np.cov(regressors))}. "
                "Drop it, or use a penalised method."
            )
        return coefficients, intercepts

    def _impact(self) -> np.ndarray:
        if self.options.decomposition == "generalized":
            return autoregression.generalized_impact(self.cov)
        if not independent_columns(self.cov).all():
            raise SpillpanelError(
                f"The shocks have no Cholesky factor: {self._redundant(self.cov)}. Drop it, or use "
                "decomposition='generalized'."
            )
        return np.linalg.cholesky(self.cov)

    def _redundant(self, gram: np.ndarray) -> str:
        at = np.unique(np.flatnonzero(~independent_columns(gram)) % len(self._names))
        return (
            f"{listed(self._names[at]) if len(at) else 'a series'} is a combination of the others"
        )
