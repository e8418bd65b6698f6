"""From series and the options of ``fit`` to a VAR and its table of shares."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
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
    shown,
    unknown,
)
from spillpanel.estimation.linear import independent_columns
from spillpanel.models.connectedness import quantiles
from spillpanel.models.connectedness.kernels import autoregression, penalised
from spillpanel.models.connectedness.series import refuse_idle
from spillpanel.parallel.worker import inside_run
from spillpanel.progress import progress_bar

_PENALISED = ("ridge", "lasso", "elastic-net")
METHODS = ("ols", *_PENALISED, "quantile", "tvp")
_METHOD_OF = {"quantile": "quantile", "forgetting": "tvp", "prior": "tvp", "prior_rows": "tvp"}
_FORGETTING = (0.99, 0.99)
_MOST_PENALTIES = 10_000
_MIXES = tuple(tenths / 10 for tenths in range(1, 11))
_UNEQUAL_SCALES = 5
# Dickey and Fuller's (1979) 5% value of T (1 - rho), with a constant.
_UNIT_ROOT = 14.1
# In a handful of rows even white noise is under that value.
_PERSISTENT = 0.5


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
    standardize: bool | None = None
    quantile: float | None = None
    forgetting: Any = None
    prior: str | None = None
    prior_rows: int | None = None

    @classmethod
    def read(cls, options: dict[str, Any]) -> VarOptions:
        """The options for windows or sub-periods."""
        if options.get("method") == "tvp":
            raise SpillpanelError(
                "method='tvp' already gives a result for every date, so it takes no windows or "
                "sub-periods. Call fit(method='tvp')."
            )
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
        check_choice("standardize=", self.standardize, [None, True, False])
        if self.mix is not None and self.method != "elastic-net":
            raise SpillpanelError("mix= is for method='elastic-net'. Leave it out, or pass that.")
        if not self.mixes or not all(check_number("mix", mix, 0, 1) for mix in self.mixes):
            raise SpillpanelError("mix= must be above 0 and at most 1. For 0, use method='ridge'.")
        if self.penalty is not None:
            if not self.penalised or not check_number("penalty", self.penalty, 0):
                raise SpillpanelError(
                    "penalty= must be above 0, with a method other than 'ols', 'quantile' or 'tvp'."
                )
            if self.method == "elastic-net" and len(self.mixes) > 1:
                raise SpillpanelError("A fixed penalty= needs one mix= as well, such as mix=0.5.")
        for name, method in _METHOD_OF.items():
            if getattr(self, name) is not None and self.method != method:
                raise SpillpanelError(
                    f"{name}= is for method={method!r}. Leave it out, or pass that."
                )
        if self.quantile is not None:
            quantiles.check_quantile(self.quantile)
        if self.method == "tvp":
            self._check_filter()

    def _check_filter(self) -> None:
        check_choice("prior=", self.prior or "ols", ["ols", "scaled", "minnesota"])
        if self.prior_rows is not None:
            check_count("prior_rows", self.prior_rows)
            if self.prior == "minnesota":
                raise SpillpanelError("prior='minnesota' is fitted to no rows. Drop prior_rows=.")
        if self.standardize:
            raise SpillpanelError(
                "standardize= is for a penalty. To free the filter of units, pass prior='scaled'."
            )
        given = _FORGETTING if self.forgetting is None else self.forgetting
        is_pair = pd.api.types.is_list_like(given, allow_sets=False) and len(given) == 2
        if not is_pair or not all(0 < check_number("forgetting", f) <= 1 for f in given):
            raise SpillpanelError(
                "forgetting= must be two factors above 0 and at most 1, for the coefficients and "
                f"for the shocks' covariance, such as (0.99, 0.96). It is {shown(given)}."
            )

    @property
    def level(self) -> float:
        """The quantile, by default the median."""
        return 0.5 if self.quantile is None else float(self.quantile)

    @property
    def memory(self) -> tuple[float, ...]:
        """The two forgetting factors."""
        return _FORGETTING if self.forgetting is None else tuple(map(float, self.forgetting))

    @property
    def penalised(self) -> bool:
        return self.method in _PENALISED

    @property
    def mixes(self) -> tuple[float, ...]:
        if self.mix is None:
            return _MIXES if self.method == "elastic-net" else (1.0,)
        return tuple(np.ravel(self.mix).tolist())

    @property
    def selects(self) -> bool:
        return self.method in ("lasso", "elastic-net")

    def scales(self, outcomes: np.ndarray) -> np.ndarray | None:
        """What each series is divided by for the penalty; None if they stay as they are."""
        if not self.penalised or self.standardize is False:
            return None
        spreads = outcomes.std(axis=1)
        unequal = spreads.max() > _UNEQUAL_SCALES * spreads.min()
        return spreads if self.standardize or unequal else None

    def check_length(self, rows: int, count: int, lags: int, what: str = "The sample") -> None:
        """Refuse too few ``rows``, presample included, for ``count`` series."""
        orthogonal = self.decomposition == "cholesky"
        if self.method == "quantile":
            quantiles.check_size(rows, count, lags, self.level, what)
        if not self.penalised:
            least = lags + count * lags + 1 + (count if orthogonal else 2)
        else:
            least = lags + max(
                3 if self.penalty else 2 * self.folds, count + 1 if orthogonal else 0
            )
        if rows < least:
            needs = "least squares" if self.method == "ols" else "this method"
            purpose = " for a Cholesky decomposition" if orthogonal else ""
            other = "fewer folds=" if self.penalised else "method='elastic-net'"
            raise SpillpanelError(
                f"{what} has {counted(rows, 'row')}, and with {count:,} series and "
                f"{counted(lags, 'lag')} {needs} needs at least {least:,}{purpose}. "
                f"Use more rows, fewer series, or {other}."
            )


def estimate(
    regressors: np.ndarray, outcomes: np.ndarray, options: VarOptions, threads: int | None = None
) -> penalised.PenalisedFit:
    """A penalised VAR's equations, in the series' own units whatever the penalty saw."""
    scales = options.scales(outcomes)
    if scales is None:
        return _penalised(regressors, outcomes, options, threads)
    by_lag = np.tile(scales, len(regressors) // len(scales))
    fit = _penalised(regressors / by_lag[:, None], outcomes / scales[:, None], options, threads)
    return replace(
        fit,
        coefficients=fit.coefficients * scales[:, None] / by_lag,
        intercepts=fit.intercepts * scales,
        cv_error=fit.cv_error * scales**2,
    )


def scale_doubts(outcomes: np.ndarray, names: pd.Index, options: VarOptions) -> list[str]:
    """Say so where the series were standardized without being asked."""
    scales = options.scales(outcomes)
    if scales is None or options.standardize:
        return []
    return [
        f"The series were standardized for the penalty, which would else ignore the small ones: "
        f"their standard deviations differ more than {_UNEQUAL_SCALES}-fold, from "
        f"{shown(names[scales.argmin()])} to {shown(names[scales.argmax()])}. Pass "
        "standardize=True to confirm that, or False for the series' own units."
    ]


def _penalised(
    regressors: np.ndarray, outcomes: np.ndarray, options: VarOptions, threads: int | None
) -> penalised.PenalisedFit:
    shared: dict[str, Any] = {
        name: getattr(options, name) for name in ("penalty", "folds", "n_penalties")
    }
    if options.method == "ridge":
        return penalised.fit_ridge(regressors, outcomes, **shared)
    shared |= {"mixes": options.mixes, "early_stop": options.early_stop, "threads": threads}
    # Windows have a bar of their own.
    visible = False if inside_run() else None
    with progress_bar(progress=visible, total=len(outcomes), unit="equation", leave=False) as bar:
        return penalised.fit_elastic_net(regressors, outcomes, on_equation=bar.update, **shared)


@dataclass(frozen=True)
class Estimates:
    """A row or entry for each equation. The last three are None without a penalty."""

    coefficients: np.ndarray
    intercepts: np.ndarray
    cov: np.ndarray
    impact: np.ndarray
    penalty: np.ndarray | None = None
    mix: np.ndarray | None = None
    cv_error: np.ndarray | None = None


@dataclass(frozen=True)
class VarFit:
    estimates: Estimates
    root: float
    table: np.ndarray
    floor: float
    doubts: list[str]
    standardized: bool
    removed: int


def fit_var(
    series: np.ndarray,
    names: pd.Index,
    lags: int,
    options: VarOptions,
    threads: int | None = None,
    removed: int = 0,
) -> VarFit:
    """``series`` is dates by names, and ``removed`` counts the factors taken out of them."""
    options.check_length(len(series), len(names), lags)
    regressors, outcomes = autoregression.lagged(series.T, lags)
    refuse_idle(outcomes, names)
    fit = solved = None
    if options.penalised:
        fit = estimate(regressors, outcomes, options, threads)
        coefficients = fit.coefficients
        intercepts = fit.intercepts
    elif options.method == "quantile":
        solved = quantiles.solve(regressors, outcomes, options.level)
        if not solved.full_rank:
            raise SpillpanelError(
                "The quantile regression cannot separate the lags: "
                f"{redundant(np.cov(regressors), names)}. Drop it."
            )
        coefficients = solved.coefficients
        intercepts = solved.intercepts
    else:
        coefficients, intercepts, rank = autoregression.least_squares(regressors, outcomes)
        if rank < len(regressors):
            raise SpillpanelError(
                f"Least squares cannot separate the lags: {redundant(np.cov(regressors), names)}. "
                "Drop it, or use a penalised method."
            )
    residuals = outcomes - coefficients @ regressors - intercepts[:, None]
    rows = outcomes.shape[1]
    cov = residuals @ residuals.T / rows
    refuse_exact(cov, outcomes.var(axis=1), names)
    root = autoregression.largest_root(coefficients)
    impact = impact_matrix(cov, names, options)
    table = shares(coefficients, impact, root, options)
    tuning = () if fit is None else (fit.penalty, fit.mix, fit.cv_error)
    estimates = Estimates(coefficients, intercepts, cov, impact, *tuning)
    orthogonal = options.decomposition == "cholesky"
    floor = autoregression.noise_floor(len(names), rows, orthogonal)
    if solved is None:
        doubts = _doubts(coefficients, root, rows, fit, names)
    else:
        floor = max(floor, autoregression.off_centre_floor(residuals, cov, orthogonal))
        doubts = quantiles.doubts(solved, root, rows, options.level, names)
    floor = autoregression.with_factors(floor, removed, len(names))
    doubts += unit_root_doubts(series) + scale_doubts(outcomes, names, options)
    standardized = options.scales(outcomes) is not None
    return VarFit(estimates, root, table, floor, doubts, standardized, removed)


def refuse_exact(cov: np.ndarray, variances: np.ndarray, names: pd.Index) -> None:
    exact = autoregression.predicted_exactly(cov, variances)
    if exact.any():
        raise SpillpanelError(
            f"The lags predict {listed(names[exact])} exactly, so it has no shocks. Drop a "
            "trend, a column of dates, or a lagged copy of another series."
        )


def impact_matrix(cov: np.ndarray, names: pd.Index, options: VarOptions) -> np.ndarray:
    if options.decomposition == "cholesky":
        return _cholesky(cov, names)
    return autoregression.generalized_impact(cov)


def shares(
    coefficients: np.ndarray, impact: np.ndarray, root: float, options: VarOptions
) -> np.ndarray:
    with np.errstate(over="ignore", invalid="ignore"):
        table = autoregression.variance_shares(coefficients, impact, options.horizon)
    if not np.isfinite(table).all():
        raise SpillpanelError(
            f"The VAR explodes (its largest root is {root:.3g}), so the shares overflow. "
            "Use stationary series, such as returns, or a shorter horizon."
        )
    return table


def unit_root_doubts(series: np.ndarray) -> list[str]:
    return persistence_doubts(autoregression.own_persistence(series.T), len(series))


def persistence_doubts(slopes: np.ndarray, rows: int) -> list[str]:
    wandering = (rows * (1 - slopes) < _UNIT_ROOT) & (slopes > _PERSISTENT)
    if np.count_nonzero(wandering) <= len(wandering) / 2:
        return []
    return [
        "Most series look like random walks: a Dickey-Fuller test does not reject a unit root. "
        "Even unrelated ones then show a total far above the noise floor. Use their changes, as "
        "from frame.diff(), or a longer sample if they are only persistent."
    ]


def _doubts(
    coefficients: np.ndarray, root: float, rows: int, fit: penalised.PenalisedFit | None, names: Any
) -> list[str]:
    found = []
    if root >= 1:
        found.append(
            f"The VAR is not stable: its largest root is {root:.3f}. Shocks do not die "
            "out, so the shares depend heavily on the horizon. Use stationary series, such as "
            "returns or growth rates."
        )
    if not coefficients.any():
        found.append(
            "The VAR is empty: the penalty removed every coefficient. The table reflects only "
            "same-period correlation, and the horizon has no effect."
        )
    if fit is None and coefficients.shape[1] > autoregression.CROWDED * rows:
        found.append(
            f"Least squares fits too much noise here, with {coefficients.shape[1]:,} coefficients "
            f"an equation for {rows:,} rows. That inflates the total well beyond the noise "
            "floor. Use method='elastic-net', or see shuffled_total()."
        )
    if fit is not None and not fit.converged.all():
        found.append(
            f"The solver did not converge for {listed(names[~fit.converged])}. "
            "Use a larger penalty, or pass standardize=True."
        )
    return found


def _cholesky(cov: np.ndarray, names: pd.Index) -> np.ndarray:
    # Diebold and Yilmaz (2009), orthogonal decomposition.
    if not independent_columns(cov).all():
        raise SpillpanelError(
            f"The shocks have no Cholesky factor: {redundant(cov, names)}. Drop it, or use "
            "decomposition='generalized'."
        )
    return np.linalg.cholesky(cov)


def redundant(gram: np.ndarray, names: pd.Index) -> str:
    at = np.unique(np.flatnonzero(~independent_columns(gram)) % len(names))
    return f"{listed(names[at]) if len(at) else 'a series'} is a combination of the others"
