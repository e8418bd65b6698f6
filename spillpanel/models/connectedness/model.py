"""Connectedness of many series."""

import os
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from spillpanel.data.storage import Stored
from spillpanel.errors import SpillpanelError, check_choice, check_count, check_number, shown, warn
from spillpanel.models.connectedness import forecasts, time_varying, windows
from spillpanel.models.connectedness.common_factors import CommonFactors
from spillpanel.models.connectedness.comparison import SpilloversByKey
from spillpanel.models.connectedness.factor_options import read_factor_options
from spillpanel.models.connectedness.factors import remove_factors
from spillpanel.models.connectedness.fitting import VarOptions, fit_var
from spillpanel.models.connectedness.results import ConnectednessResults
from spillpanel.models.connectedness.rolling import RollingConnectedness
from spillpanel.models.connectedness.series import gap_doubts, read_groups, read_series
from spillpanel.models.connectedness.through_time import check_tables
from spillpanel.models.connectedness.time_varying_results import TimeVaryingConnectedness
from spillpanel.models.connectedness.windows import Job, Windows
from spillpanel.parallel.runner import Run, run_tasks, spare_threads


class Connectedness(Stored):
    """Who sends risk to whom among many series, in the manner of Diebold and Yilmaz.

    Parameters
    ----------
    wide_frame : DataFrame
        A row for each period and a column for each stationary series, without gaps.
    lags : int
        The order of the vector autoregression.
    groups : dict, Series or list, optional
        Each series' sector or country.
    factors : int, "auto" or "hierarchical"
        The common factors to take out first: that many dynamic ones, as many as Hallin and
        Liska's rule finds, or one global factor and one for each group.
    time : str, optional
        The column of dates, if they are not in the index.
    factor_options : dict, optional
        Settings of the factor model, such as ``{"sweeps": 100_000}``.
    seed : int, default 0
        The seed of the factor model.
    progress : bool, optional
        Whether the factor model shows a progress bar.
    weights, subset : None
        Refused. For parts of the sample, use `subperiods`.

    Notes
    -----
    Empty rows at the two ends are cut and counted, and constant or duplicated series are refused. A
    missing week, month or year warns, and so does a break of over 14 days in daily data. So do
    series of which most fail a 5% Dickey-Fuller test: ``T (1 - rho)`` under 14.1, in an AR(1) with
    a constant.

    ``factors="auto"`` tries constants from 0.001 to 3, on subpanels from three quarters of the
    series to all of them. In rolling windows with ``refit_factors=True``, the count may change from
    one to the next.

    The hierarchical model is for standardized series, and its factors' innovations have variance 1.
    Loadings have the prior N(0, 10), AR coefficients N(0, 1) between -1 and 1, and the series'
    innovation variances 0.04 over a chi-square with 4 degrees of freedom. Each factor's sign makes
    its mean loading positive. With several factors, each level's loadings start with a lower
    triangular block with a positive diagonal, and a diagonal loading near zero warns. Block factors
    enter the VAR scaled by the root mean square of their loadings; a penalised fit warns if a
    coefficient passes 2.

    Examples
    --------
    >>> import numpy as np, pandas as pd, spillpanel as spp
    >>> series = pd.DataFrame(np.random.default_rng(0).normal(size=(500, 3)), columns=list("abc"))
    >>> series["b"] += series["a"].shift(fill_value=0)
    >>> result = spp.Connectedness(series, lags=1).fit(horizon=10)
    >>> bool(result.table.loc["b", "a"] > 40), result.total > result.noise_floor
    (True, True)
    """

    def __init__(
        self,
        wide_frame: Any,
        lags: int = 1,
        groups: Any = None,
        factors: int | str = 0,
        *,
        time: Hashable | None = None,
        factor_options: Mapping[str, Any] | None = None,
        seed: Any = 0,
        progress: bool | None = None,
        weights: None = None,
        subset: None = None,
    ) -> None:
        if weights is not None or subset is not None:
            raise SpillpanelError(
                "Connectedness cannot honour weights= or subset=: its VAR needs consecutive "
                "periods that count alike. Fit parts of the sample with subperiods() or rolling()."
            )
        self._lags = check_count("lags", lags)
        self._seed = seed
        self._progress = progress
        self._series, self._rows_cut = read_series(wide_frame, time, lags)
        self._groups = read_groups(groups, self._series.columns)
        self._factor_options = None
        self._factors: CommonFactors | None = None
        if factors is not None and (isinstance(factors, str) or check_count("factors", factors, 0)):
            shape = self._series.shape
            self._factor_options = read_factor_options(factors, factor_options, self._groups, shape)
        elif factor_options:
            raise SpillpanelError("factor_options= needs factors=. Pass that too, or neither.")

    @property
    def common_factors(self) -> CommonFactors | None:
        """The full sample's factors. They are computed once, for all fits of this model."""
        if self._factors is None and self._factor_options is not None:
            settings = self._factor_options, self._groups, self._seed, self._progress
            self._factors = remove_factors(self._series, *settings)
        return self._factors

    def fit(
        self,
        method: str = "ols",
        horizon: int = 10,
        decomposition: str = "generalized",
        *,
        penalty: float | None = None,
        mix: float | Sequence[float] | None = None,
        folds: int = 10,
        n_penalties: int = 100,
        early_stop: bool = True,
        standardize: bool | None = None,
        quantile: float | None = None,
        forgetting: tuple[float, float] | None = None,
        prior: str | None = None,
        prior_rows: int | None = None,
        keep_tables: bool = False,
    ) -> ConnectednessResults | TimeVaryingConnectedness:
        """Fit the VAR to the full sample, and split each series' forecast-error variance.

        Parameters
        ----------
        method : {"ols", "ridge", "lasso", "elastic-net", "quantile", "tvp"}
            The lasso and elastic net need the ``fast`` extra. ``"tvp"`` lets the VAR drift.
        horizon : int
            The responses of periods 0 to ``horizon - 1`` count.
        decomposition : {"generalized", "cholesky"}
            Cholesky shares depend on the order of the columns.
        penalty : float, optional
            scikit-learn's ``alpha``. By default, cross-validation chooses it for each equation.
        mix : float or list, optional
            The elastic net's weight on the lasso penalty. By default one of 0.1, 0.2, ..., 1.
        folds, n_penalties : int
            The contiguous folds, and the length of the grid of penalties.
        early_stop : bool
            Leave a path of penalties once its error is clearly past its lowest point.
        standardize : bool, optional
            Penalise the series in standard deviations; coefficients keep the series' units. By
            default that is done, with a warning, if the deviations differ more than fivefold.
        quantile : float, default 0.5
            For ``"quantile"``: between 0 and 1, such as 0.05 for the lower tail.
        forgetting : pair of float, default (0.99, 0.99)
            For ``"tvp"``: the weight that the past keeps from one date to the next, in the
            coefficients and in the shocks' covariance.
        prior : {"ols", "scaled", "minnesota"}, default "ols"
            For ``"tvp"``: where the filter starts. Only ``"scaled"`` is free of the series' units.
        prior_rows : int, optional
            For ``"tvp"``: the first rows, to which the prior is fitted. By default, all.
        keep_tables : bool, default False
            For ``"tvp"``: keep every date's full table.

        Returns
        -------
        ConnectednessResults or TimeVaryingConnectedness
            The VAR and its table of shares; for ``"tvp"``, each date's measures.

        Notes
        -----
        The elastic net's objective, its 100 penalties and its 10 contiguous folds are those of
        scikit-learn's ``ElasticNetCV``, whose ``l1_ratio`` is ``mix``. Each penalty is solved
        exactly on its active set, on all cores. Where the series are standardized, ``penalty`` is
        in standardized units; in `rolling`, setting ``standardize`` treats all windows alike.

        A quantile is refused if the observations beyond it are under one, or under a quarter of an
        equation's coefficients.

        The prior ``"ols"`` is least squares, ``"scaled"`` the same free of units, and
        ``"minnesota"`` starts from zero coefficients.
        """
        options = VarOptions(
            method,
            horizon,
            decomposition,
            penalty,
            mix,
            folds,
            n_penalties,
            early_stop,
            standardize,
            quantile,
            forgetting,
            prior,
            prior_rows,
        )
        check_choice("keep_tables=", keep_tables, [True, False])
        if method == "tvp":
            return self._fit_time_varying(options, keep_tables)
        if keep_tables:
            raise SpillpanelError("keep_tables= is for method='tvp' and rolling(). Leave it out.")
        options.check_length(len(self._series), self._series.shape[1], self._lags)
        series, groups = self._inputs()
        factors = self.common_factors
        removed = factors._removed if factors else 0
        fit = fit_var(series.to_numpy(), series.columns, self._lags, options, removed=removed)
        result = ConnectednessResults(
            fit, series, groups, self._lags, options, factors, self._rows_cut
        )
        warn(*result.warnings)
        return result

    def rolling(
        self,
        window: int = 200,
        step: int = 1,
        n_jobs: int | None = None,
        *,
        refit_factors: bool = False,
        keep_tables: bool = False,
        checkpoint: str | os.PathLike[str] | None = None,
        progress: bool | None = None,
        **fit_options: Any,
    ) -> RollingConnectedness:
        """Fit each window of ``window`` rows, its presample included, with the options of `fit`.

        Parameters
        ----------
        window : int, default 200
            The rows of each window.
        step : int, default 1
            The rows from one window's start to the next.
        n_jobs : int, optional
            The number of processes.
        refit_factors : bool, default False
            Find the factors within each window. Those of the full sample look ahead.
        keep_tables : bool, default False
            Keep every window's full table.
        checkpoint : path, optional
            A file from which the same call resumes.
        progress : bool, optional
            Whether to show a progress bar. By default, only a long run does.
        **fit_options : dict
            The options of `fit`.

        Returns
        -------
        RollingConnectedness
            Each window's measures.
        """
        options = VarOptions.read(fit_options)
        length, count = self._series.shape
        window = check_count("window", window)
        step = check_count("step", step)
        options.check_length(window, count, self._lags, "The window")
        if window > length:
            raise SpillpanelError(
                f"The window has {window:,} rows, and the series only {length:,}."
            )
        rows = [range(start, start + window) for start in range(0, length - window + 1, step)]
        if keep_tables:
            check_tables(len(rows), count, "Raise step=, or leave out keep_tables=.")
        parts, doubts = self._windows(options, refit_factors, keep_tables)
        settings = {"n_jobs": n_jobs, "checkpoint": checkpoint, "progress": progress}
        job = Job(parts, spare_threads(n_jobs), parts.batches(window, step))
        run = self._run(windows.measure_window, rows, job, "window", **settings)
        # Factors of a window's own may add series, so the names come from one that was fitted.
        first = next(part for at, part in enumerate(rows) if at not in run.failures)
        series, groups, factors = parts.cut(first, self._seed)
        words = "none"
        if factors is not None:
            words = f"{factors.method}, refitted in each window"
        elif self.common_factors is not None:
            words = f"{self.common_factors.description}, from the full sample"
        doubts += gap_doubts(self._series.index) + run.doubts()
        result = RollingConnectedness(parts, rows, step, run, series.columns, groups, words, doubts)
        warn(*result.warnings)
        return result

    def subperiods(
        self,
        periods: Mapping[Any, Any],
        n_jobs: int | None = None,
        *,
        refit_factors: bool = False,
        checkpoint: str | os.PathLike[str] | None = None,
        progress: bool | None = None,
        **fit_options: Any,
    ) -> SpilloversByKey:
        """Fit named parts of the sample, such as ``{"crisis": ("2007-07", "2009-06")}``.

        Parameters
        ----------
        periods : dict
            Each part's first and last period. Both are included, and None leaves an end open.
        n_jobs : int, optional
            The number of processes.
        refit_factors : bool, default False
            Find the factors within each part. Those of the full sample look ahead.
        checkpoint : path, optional
            A file from which the same call resumes.
        progress : bool, optional
            Whether to show a progress bar. By default, only a long run does.
        **fit_options : dict
            The options of `fit`.

        Returns
        -------
        SpilloversByKey
            Each part's result.
        """
        options = VarOptions.read(fit_options)
        rows = windows.read_subperiods(periods, self._series.index)
        parts, doubts = self._windows(options, refit_factors, False)
        settings = {"n_jobs": n_jobs, "checkpoint": checkpoint, "progress": progress}
        job = Job(parts, spare_threads(n_jobs), None)
        run = self._run(windows.fit_window, rows.values(), job, "sub-period", **settings)
        keys = list(rows)
        results = {key: fit for key, fit in zip(keys, run.values, strict=True) if fit is not None}
        failures = {keys[at]: message for at, message in run.failures.items()}
        doubts += [f"{shown(key)} failed. {message}" for key, message in failures.items()]
        doubts += [f"In {shown(key)}: {d}" for key, fit in results.items() for d in fit.warnings]
        warn(*doubts)
        return SpilloversByKey(keys, ["period"], results, failures, doubts)

    def compare_forecasts(
        self,
        holdout: float = 0.2,
        *,
        mix: float = 0.5,
        folds: int = 10,
        by_series: bool = False,
        standardize: bool | None = None,
    ) -> pd.DataFrame:
        """Fit on the early rows, and compare one-step forecasts of the rest.

        Parameters
        ----------
        holdout : float or int
            The share, or the number, of last rows to forecast.
        mix : float
            For the elastic net whose mix is fixed.
        folds : int
            The contiguous folds of cross-validation.
        by_series : bool
            Give each series' mean squared errors, in place of their summary: ``mse``, its mean
            ratio to that of a constant (``relative``), and the share of series won (``best``).
        standardize : bool, optional
            As in `fit`.

        Returns
        -------
        DataFrame
            A row for each method; with ``by_series``, series by methods.
        """
        length = len(self._series)
        holdout = check_number("holdout", holdout, 1 / length, length - 1)
        held = round(holdout * length if holdout < 1 else holdout)
        options = VarOptions("elastic-net", folds=folds, standardize=standardize)
        errors = forecasts.forecast_errors(self._inputs()[0], self._lags, held, mix, options)
        warn(*gap_doubts(self._series.index))
        if self.common_factors is not None:
            warn("The factors come from the full sample, so these forecasts are not fully blind.")
        return errors if by_series else forecasts.overall(errors)

    def __repr__(self) -> str:
        return f"<Connectedness: {self._series.shape[1]:,} series, {len(self._series):,} periods>"

    def _fit_time_varying(self, options: VarOptions, keep_tables: bool) -> TimeVaryingConnectedness:
        time_varying.check_size(self._series.shape, self._lags, keep_tables)  # before any factors
        inputs = *self._inputs(), self._lags, replace(options, forgetting=options.memory)
        factors = self.common_factors
        run = time_varying.run_filter(*inputs, factors._removed if factors else 0, keep_tables)
        result = TimeVaryingConnectedness(run, *inputs, factors, self._rows_cut)
        warn(*result.warnings)
        return result

    def _inputs(self) -> tuple[pd.DataFrame, pd.Series | None]:
        if self.common_factors is None:
            return self._series, self._groups
        return self.common_factors.standardized, self.common_factors.groups

    def _windows(self, options: VarOptions, refit: bool, tables: bool) -> tuple[Windows, list[str]]:
        check_choice("refit_factors=", refit, [True, False])
        if refit or self.common_factors is None:
            inputs = self._series, self._groups, self._lags, options, self._factor_options, tables
            return Windows(*inputs), []
        doubts = list(self.common_factors.warnings)
        if self.common_factors.n_factors:
            doubts.append(windows.LOOK_AHEAD)
        removed = self.common_factors._removed
        return Windows(*self._inputs(), self._lags, options, None, tables, removed), doubts

    def _run(self, function: Any, rows: Any, job: Job, noun: str, **settings: Any) -> Run:
        settings |= {"seed": self._seed, "identity": job.windows, "noun": noun}
        run = run_tasks(function, rows, job, **settings)
        if len(run.failures) == len(run.values):
            raise SpillpanelError(f"No {noun} could be fitted. {run.doubts()[0]}")
        return run
