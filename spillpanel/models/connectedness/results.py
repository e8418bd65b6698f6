"""A fitted `Connectedness`."""

from __future__ import annotations

from collections.abc import Sequence
from copy import deepcopy
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from spillpanel.data.limits import (
    MOST_HORIZON,
    MOST_REFITS,
    check_at_most,
    check_entries,
    check_range,
)
from spillpanel.errors import SpillpanelError, check_alpha, check_count, check_number, counted, warn
from spillpanel.models.connectedness import describe
from spillpanel.models.connectedness.bands import bootstrap_bands
from spillpanel.models.connectedness.comparison import SpilloversByKey
from spillpanel.models.connectedness.fitting import Estimates, VarFit, VarOptions, fit_var
from spillpanel.models.connectedness.kernels import autoregression
from spillpanel.models.connectedness.series import gap_doubts
from spillpanel.models.connectedness.spillovers import Spillovers
from spillpanel.networks.network import Network
from spillpanel.parallel.runner import run_tasks
from spillpanel.report.layout import simple_layout
from spillpanel.results.summary import Summary

_COLLINEAR = (
    "Each block factor is nearly an average of its series, so the coefficients are unsteady, and "
    "its links with them are partly mechanical. Dynamic factors, as by factors='auto', avoid that."
)
_UNCANCELLED = (
    "Each block factor is nearly an average of its series, which gives large coefficients that "
    "should cancel. Under a penalty they do not, and that can invent large net flows and raise the "
    "total. Compare with method='ols', or use dynamic factors, such as factors='auto'."
)
_FIXED_FACTORS = (
    "The bands treat the common factors as known, and their coverage was not measured with "
    "factors. For bands of known coverage, fit without factors=."
)
_FEWEST_DRAWS = 10
# In standard deviations. Without collinearity, a coefficient seldom passes 1.
_LARGE_COEFFICIENT = 2
_FEWEST_FREQUENCIES = 100
_MOST_BAND_ENTRIES = 200_000_000


class ConnectednessResults(Spillovers):
    """The VAR and its table of shares. It is read-only, and prints its summary.

    Attributes
    ----------
    nobs : int
        The periods that have all their lags.
    lags, horizon : int
    method, decomposition : str
    largest_root : float
        Of the VAR's companion matrix. From 1 on, shocks never die out.
    common_factors : CommonFactors or None
    warnings : tuple of str

    Examples
    --------
    >>> import numpy as np, pandas as pd, spillpanel as spp
    >>> series = pd.DataFrame(np.random.default_rng(0).normal(size=(500, 3)), columns=list("abc"))
    >>> series["b"] += series["a"].shift(fill_value=0)
    >>> spp.Connectedness(series).fit().net.idxmax()
    'a'
    """

    nobs: int
    lags: int
    horizon: int
    method: str
    decomposition: str
    largest_root: float
    common_factors: Any
    warnings: tuple[str, ...]
    _facts: describe.VarFacts
    _estimates: Estimates
    _series: pd.DataFrame | None

    def __init__(
        self,
        fit: VarFit,
        series: pd.DataFrame,
        groups: pd.Series | None,
        lags: int,
        options: VarOptions,
        factors: Any = None,
        rows_cut: int = 0,
    ) -> None:
        super().__init__(fit.table, series.columns, groups, fit.floor)
        doubts = (*(factors.warnings if factors else ()), *fit.doubts, *gap_doubts(series.index))
        if factors and factors.method == "hierarchical":
            if not options.penalised:
                doubts += (_COLLINEAR,)
            elif np.abs(fit.estimates.coefficients).max() > _LARGE_COEFFICIENT:
                doubts += (_UNCANCELLED,)
        words = factors.description if factors else "none"
        span = describe.span(series.index)
        # A copy, since the caller may yet change a list of mixes.
        facts = describe.VarFacts(
            deepcopy(options), lags, words, span, rows_cut, fit.standardized, fit.removed
        )
        self._set(nobs=len(series) - lags, lags=lags, largest_root=fit.root, warnings=doubts)
        self._set(method=options.method, horizon=options.horizon, common_factors=factors)
        self._set(decomposition=options.decomposition, _series=series)
        self._set(_estimates=fit.estimates, _facts=facts)

    @property
    def coefficients(self) -> pd.DataFrame:
        """A row for each equation, and a column for each lag and series."""
        levels = [range(1, self.lags + 1), self._names]
        columns = pd.MultiIndex.from_product(levels, names=["lag", "series"])
        return pd.DataFrame(self._estimates.coefficients.copy(), self._names.copy(), columns)

    @property
    def intercepts(self) -> pd.Series:
        """Each equation's constant."""
        return pd.Series(self._estimates.intercepts.copy(), self._names.copy(), name="intercept")

    @property
    def resid(self) -> pd.DataFrame:
        """The VAR's residuals."""
        series = self._data()
        regressors, outcomes = autoregression.lagged(series.to_numpy().T, self.lags)
        explained = self._estimates.coefficients @ regressors
        values = (outcomes - explained).T - self._estimates.intercepts
        return pd.DataFrame(values, series.index[self.lags :], self._names.copy())

    @property
    def resid_cov(self) -> pd.DataFrame:
        """The residuals' cross products over their number. A quantile's are not centred."""
        return self._square(self._estimates.cov.copy())

    @property
    def penalties(self) -> pd.DataFrame:
        """Each equation's ``penalty``, ``mix``, ``cv_error`` and number of ``nonzero`` terms."""
        if self._estimates.penalty is None:
            raise SpillpanelError(
                f"method={self.method!r} has no penalty. Fit with 'ridge', 'lasso' or "
                "'elastic-net'."
            )
        columns = {name: getattr(self._estimates, name) for name in ("penalty", "mix", "cv_error")}
        columns["nonzero"] = np.count_nonzero(self._estimates.coefficients, axis=1)
        return pd.DataFrame(columns, self._names.copy())

    def granger_network(self) -> Network:
        """A link from each series to those whose equations keep a lag of it: no test, a choice.

        Returns
        -------
        Network
            Its sources are the series whose lags are kept.
        """
        return Network.from_matrix(self._selected(), ids=self._names)

    def granger_density(self, by_group: bool = False, *, groups: Any = None) -> Any:
        """The share of possible links that `granger_network` has, overall or between groups.

        Parameters
        ----------
        by_group : bool, default False
            Give the share for each pair of groups.
        groups : dict or Series, optional
            Other groups than the model's. They imply ``by_group``.

        Returns
        -------
        float or DataFrame
            The share; between groups, a row is a receiver and a column a sender.
        """
        links = self._selected()
        if not by_group and groups is None:
            return float(links.sum() / (links.size - len(links)))
        grouping = self._grouping(groups)
        return grouping.frame(grouping.scaled(grouping.sums(links), "pair"))

    def frequency_bands(
        self, cycles: Sequence[float] = (5, 20), horizon: int | None = None
    ) -> SpilloversByKey:
        """Split the table by the length of cycle, as Barunik and Krehlik (2018) do.

        Parameters
        ----------
        cycles : list of float
            The lengths, in periods, that end a band. The last band has all longer cycles.
        horizon : int, optional
            The bands add up to the table at this horizon: by default the fit's, and at least 100.

        Returns
        -------
        SpilloversByKey
            Each band's shares.
        """
        horizon = max(self.horizon, _FEWEST_FREQUENCIES) if horizon is None else horizon
        most = min(MOST_HORIZON, _MOST_BAND_ENTRIES // self._table.size)
        check_number("horizon", check_count("horizon", horizon), 4, most)
        check_range("cycles", cycles, horizon)
        ends = sorted(check_number("A cycle", end, 2) for end in np.ravel(cycles).tolist())
        counts = autoregression.frequency_counts(horizon)
        lengths = np.append(np.inf, horizon / np.arange(1, len(counts)))
        band = np.searchsorted(ends, lengths)
        weights = np.bincount(band, counts, len(ends) + 1) / horizon
        if not ends or not weights.all():
            raise SpillpanelError(
                f"At a horizon of {horizon}, a band of cycles={ends} holds no frequency. Use wider "
                "bands, or a longer horizon=."
            )
        parts = self._estimates.coefficients, self._estimates.impact
        tables = autoregression.band_shares(*parts, horizon, band)
        keys = [f"{low:g} to {high:g}" for low, high in pairwise(ends)]
        keys = [f"up to {ends[0]:g}", *keys, f"over {ends[-1]:g}"]
        bands = {
            key: Spillovers(table, self._names, self._groups, weight * self.noise_floor)
            for key, table, weight in zip(keys, tables, weights, strict=True)
        }
        return SpilloversByKey(keys, ["cycles"], bands, {}, self.warnings)

    def bands(self, draws: int = 999, seed: Any = 0, alpha: float = 0.05) -> pd.DataFrame:
        """Error bands for the total and each net measure, from a block bootstrap of the rows.

        Noise inflates the total, so a band is centred on the estimate less its bias, and may
        exclude the estimate itself. Least squares and quantile fits have bands.

        Parameters
        ----------
        draws : int, default 999
            The number of refits.
        seed : int, default 0
            The seed of the resampling.
        alpha : float, default 0.05
            One minus the coverage of each band.

        Returns
        -------
        DataFrame
            ``estimate``, ``bias_corrected``, ``lower`` and ``upper``, in a row ``total`` and a row
            ``net <series>`` for each series.

        Examples
        --------
        >>> import numpy as np, pandas as pd, spillpanel as spp
        >>> series = pd.DataFrame(np.random.default_rng(0).normal(size=(500, 2)), columns=[*"ab"])
        >>> series["b"] += series["a"].shift(fill_value=0)
        >>> bands = spp.Connectedness(series).fit().bands(draws=199, seed=0)
        >>> bool(bands.loc["net a", "lower"] > 0)
        True
        """
        options = self._facts.options
        if options.penalised:
            raise SpillpanelError(
                f"method={self.method!r} has no error bands: the bootstrap's coverage is not known "
                "under a penalty. Fit with method='ols' or 'quantile', or see shuffled_total()."
            )
        draws = check_at_most("draws", draws, _FEWEST_DRAWS, MOST_REFITS)
        check_entries(f"{draws:,} draws", draws * (len(self._names) + 1), "Use fewer.")
        check_alpha(alpha)
        found = bootstrap_bands(self._data(), self.lags, options, self._table, draws, seed, alpha)
        if self._facts.removed:
            warn(_FIXED_FACTORS)
        return found

    def shuffled_total(
        self, draws: int = 20, seed: Any = 0, *, n_jobs: int | None = None
    ) -> pd.Series:
        """The totals of this method on the same series, each rotated in time by its own amount.

        That keeps each series' own persistence and breaks its links to the others, so this floor
        includes the noise in the VAR's coefficients. Like ``noise_floor``, it is raised by the
        links that taking out common factors makes.

        Parameters
        ----------
        draws : int, default 20
            The number of fits.
        seed : int, default 0
            The seed of the rotations.
        n_jobs : int, optional
            The number of processes.

        Returns
        -------
        Series
            Each draw's total.
        """
        shared = self._data(), self.lags, self._facts.options
        tasks = range(check_at_most("draws", draws, 1, MOST_REFITS))
        run = run_tasks(_shuffled_total, tasks, shared, seed=seed, n_jobs=n_jobs, noun="draw")
        if run.failures:
            raise SpillpanelError(f"The shuffled series could not be fitted. {run.doubts()[0]}")
        removed = self._facts.removed
        totals = [autoregression.with_factors(v, removed, len(self._names)) for v in run.values]
        return pd.Series(totals, name="shuffled_total")

    def summary(self) -> Summary:
        """The method, the total beside its noise floor, and who sends and receives most.

        Returns
        -------
        Summary
            It prints as text, and exports like a table.
        """
        facts = self._facts
        rows = describe.sample_rows(facts, len(self._names), self.nobs + self.lags)
        rows += [*describe.method_rows(facts), ("Largest root", f"{self.largest_root:.3f}")]
        if facts.options.selects:
            rows.append(("Granger density", f"{self.granger_density():.3f}"))
            rows.append(("Empty equations", f"{(self.penalties['nonzero'] == 0).sum():,}"))
        total = f"{self.total:.2f}% (noise floor {self.noise_floor:.2f}%)"
        overview = simple_layout(None, [*rows, ("Total, full sample", total)], "Connectedness")
        remarks = describe.floor_remarks(facts.options)
        if facts.removed:
            remarks.insert(1, "It includes the links that taking out the factors makes.")
        if self.decomposition == "cholesky":
            remarks.append("Cholesky shares depend on the order of the columns.")
        remarks += [f"Warning: {doubt}" for doubt in self.warnings]
        return Summary([overview, *describe.share_layouts(self)], remarks)

    def remove_data(self) -> ConnectednessResults:
        """Drop the series and their factors, in place.

        Returns
        -------
        ConnectednessResults
            This result.
        """
        self._set(_series=None, common_factors=None)
        return self

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def _references(self) -> list[str]:
        return describe.references(self._facts)

    def _data(self) -> pd.DataFrame:
        if self._series is None:
            raise SpillpanelError("This needs the data, which remove_data() dropped. Fit again.")
        return self._series

    def _selected(self) -> np.ndarray:
        if not self._facts.options.selects:
            raise SpillpanelError(
                f"method={self.method!r} keeps all {counted(self.coefficients.size, 'coefficient')}"
                ", so every link exists. Fit with 'lasso' or 'elastic-net'."
            )
        return selected_links(self._estimates.coefficients)


def selected_links(coefficients: np.ndarray) -> np.ndarray:
    count = len(coefficients)
    return coefficients.reshape(count, -1, count).any(axis=1) * (1 - np.eye(count))


def _shuffled_total(shared: Any, _: int, rng: np.random.Generator) -> float:
    series, lags, options = shared
    rows, count = series.shape
    shifts = rng.choice(rows, count, replace=count > rows)
    rotated = series.to_numpy()[(np.arange(rows)[:, None] + shifts) % rows, np.arange(count)]
    table = fit_var(rotated, series.columns, lags, options).table
    return float(table.sum() - np.trace(table)) / count
