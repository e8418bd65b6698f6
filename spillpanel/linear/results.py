"""The result of any one linear equation from a formula."""

from __future__ import annotations

import re
from collections.abc import Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from spillpanel.data.limits import check_digits
from spillpanel.errors import SpillpanelError, check_choice
from spillpanel.formula.design import INTERCEPT, Design
from spillpanel.formula.restrictions import find_name
from spillpanel.formula.stored_functions import MissingFunctionError
from spillpanel.linear import summary
from spillpanel.linear.covariances.base import Variance
from spillpanel.linear.descriptives import Descriptives, describe_sample
from spillpanel.linear.moran import moran_test
from spillpanel.linear.neighbours import one_network
from spillpanel.linear.sensitivity import Sensitivity, Variant, covariance_variants, run_variants
from spillpanel.networks.unmatched import unmatched_frame
from spillpanel.report.foreign import Variables
from spillpanel.report.labels import Labels
from spillpanel.report.layout import Layout
from spillpanel.report.plots.paths import plot_events
from spillpanel.report.regression import select_names
from spillpanel.results.base import ModelNames, Results
from spillpanel.results.events import OWN, event_paths
from spillpanel.results.facts import Facts, Goodness, PanelFacts
from spillpanel.results.hypothesis import HypothesisTest

_FLAGGED = "A check of this fit is flagged, so this test may mislead. See the summary's remedy."
FLAGGED_TERM = "A few clusters decide this term, so this test may reject too often."
_Self = TypeVar("_Self", bound="LinearResults")


class FinishedFit(NamedTuple):
    """What an estimator hands to its result."""

    params: np.ndarray
    variance: Variance
    facts: Facts
    doubts: Sequence[str]


class LinearResults(Results):
    """A family adds a `_describe`. The model's ``_equation`` has the design."""

    _facts: Facts
    _options: Any

    def __init__(self, model: Any, options: Any, fit: FinishedFit) -> None:
        variance = fit.variance
        nobs = fit.facts.sample.rows - sum(fit.facts.sample.lost.values())
        doubts = [*fit.doubts, *variance.doubts]
        cov_type = fit.facts.errors.cov_type
        super().__init__(model, fit.params, variance.matrix, variance.df, nobs, cov_type, doubts)
        self._set(_options=options, _facts=fit.facts)

    @property
    def rows_lost(self) -> dict[str, int]:
        """The rows outside the sample, each counted under the first cause that applies."""
        return dict(self._facts.sample.lost)

    @property
    def unmatched_ids(self) -> pd.DataFrame:
        """Every ``id`` that a ``network`` and the data do not share.

        It is ``missing_from`` the ``"data"`` or the ``"network"``. Across groups, ``among`` tells
        target units from source units.
        """
        networks = self._facts.sample.networks
        if any(part.counts and part.unmatched is None for part in networks.values()):
            networks = self._design().networks  # a stored fit from before they were kept
        return unmatched_frame({name: part.unmatched or () for name, part in networks.items()})

    @property
    def in_sample(self) -> pd.Series:
        """For every row of the data, whether the fit used it."""
        design = self._design()
        used = np.zeros(len(design.panel), dtype=bool)
        used[design.panel._rows.order[design.rows]] = True
        return pd.Series(used, index=design.panel._frame.index.copy(), name="in_sample")

    @property
    def n_error_clusters(self) -> int:
        """The clusters of the errors: the fewest of several ways, or the rows if there are none."""
        return self._facts.errors.n_clusters

    @property
    def n_instruments(self) -> int:
        """The number of linearly independent instruments."""
        return self._facts.instruments.count

    @property
    def instrument_strength(self) -> pd.Series:
        """Each instrumented term's conditional first-stage F. Below 10 is weak."""
        return pd.Series(self._facts.instruments.strength, dtype=float, name="instrument_strength")

    @property
    def rsquared(self) -> float:
        """The share of the outcome's variation that regressors and effects explain, unadjusted.

        It is weighted if the fit is, and with instruments it may be negative.
        """
        return self._goodness().rsquared

    @property
    def rsquared_adj(self) -> float:
        """`rsquared`, adjusted for the slopes and all free effects, inside clusters or not.

        It is that of least squares with dummies. With three sets of effects or more, and over
        2,000 levels outside the largest, a few redundant levels may count too, as in reghdfe. It
        is NaN where the count is unknown, as in a fit that was stored without it and without data.
        """
        effects = self._free_effects()
        if effects is None:
            return np.nan
        free = self.nobs - effects - sum(name != INTERCEPT for name in self._names)
        total = self.nobs - 1 if effects else self.nobs
        return 1 - (1 - self.rsquared) * total / free if free > 0 else np.nan

    @property
    def rsquared_within(self) -> float:
        """The same, for the variation that the effects leave."""
        return self._goodness().within

    @property
    def outcome_mean(self) -> float:
        """The outcome's mean in the sample, weighted if the fit is."""
        mean = self._goodness().outcome_mean
        if mean is None:  # a stored fit from before it was kept
            mean = self._measure_goodness().outcome_mean
        return float(mean or 0.0)

    @property
    def checks(self) -> pd.DataFrame:
        """The checks that came with the fit: ``statistic``, ``pvalue`` and ``flagged``.

        A flagged check also warns, and names the call that repairs it.
        """
        checks = summary.all_checks(self._facts)
        rows = [(c.statistic, c.test.pvalue if c.test else np.nan, bool(c.flagged)) for c in checks]
        frame = pd.DataFrame(
            rows,
            pd.Index([c.name for c in checks], name="check"),
            ["statistic", "pvalue", "flagged"],
        )
        return frame.astype({"statistic": float, "pvalue": float, "flagged": bool})

    @property
    def table_rows(self) -> dict[str, Any]:
        """The automatic rows at the foot of a regression table."""
        description = self._describe_method()
        facts = self._with_goodness() if description.shows_fit else self._facts
        return summary.table_rows(facts, description, self.nobs)

    @property
    def _variables(self) -> Variables:
        sample = self._facts.sample
        names = (sample.panel.unit_name, sample.panel.time_name) if sample.panel else (None, None)
        unit, time = (None if name is None else str(name) for name in names)
        return Variables(unit, time, sample.labels or {}, lists_effects=True)

    def describe(
        self,
        *,
        by: Hashable | None = None,
        weighted: bool = True,
        keep: str | Sequence[str] | None = None,
        drop: str | Sequence[str] | None = None,
        labels: Mapping[str, str] | bool | None = None,
        digits: int = 3,
        caption: str | None = None,
        label: str | None = None,
        notes: str | Sequence[str] = (),
        layout: str | None = None,
    ) -> Descriptives:
        """Descriptive statistics of the outcome, regressors and instruments, in the rows used.

        In a panel, the variation is split into that between and within units, as by Stata's xtsum.

        Parameters
        ----------
        by : str, optional
            A column whose groups take the place of the units.
        weighted : bool
            Use the fit's weights, if it has any.
        keep, drop, labels, digits, caption, label, notes, layout
            As in `regression_table`.

        Returns
        -------
        Descriptives
            A table, whose ``statistics`` are the unrounded numbers.

        Examples
        --------
        >>> import spillpanel as spp
        >>> counties = spp.datasets.load("counties").data
        >>> result = spp.regress("murdrate ~ lag(execs)", counties, "county", "year")
        >>> result.describe().to_frame().columns.tolist()
        ['Mean', 'SD', 'Between SD', 'Within SD', 'Min', 'Max']
        """
        check_choice("weighted=", weighted, [True, False])
        design = self._design()
        regressors = [column for column in design.regressors if column.name in self._names]
        every = dict.fromkeys(c.name for c in [*design.outcomes, *regressors, *design.instruments])
        names = select_names({None: list(every)}, keep, drop, None)[None]
        words = Labels.read(labels).with_stored([self._variables.labels])
        style = {"caption": caption, "label": label, "notes": notes, "page": layout}
        digits = check_digits(digits)
        return describe_sample(design, names, by, weighted, words, digits, **style)

    def sensitivity(
        self, term: str, *, n_jobs: int | None = None, progress: bool | None = None
    ) -> Sensitivity:
        """Refit one coefficient under each covariance and estimator that applies, with its checks.

        Parameters
        ----------
        term : str
            The coefficient's name, usually the spillover's.
        n_jobs : int, optional
            The number of processes.
        progress : bool, optional
            By default, a bar appears once the fits have taken two seconds.

        Returns
        -------
        Sensitivity
            It prints as a table, and has ``plot()`` and ``to_frame()``.

        Examples
        --------
        >>> import spillpanel as spp
        >>> network = spp.simulate.random_network("erdos-renyi", 300, degree=3, seed=0)
        >>> design = spp.simulate.network_design(network, periods=6, spillover=0.2)
        >>> result = design.draw(seed=0).fit()
        >>> bool(result.sensitivity("netlag(y, network)").to_frame()["estimate"].median() > 0.1)
        True
        """
        name = self._names[find_name(term, self._names)]
        variants = [*covariance_variants(self._sample()), *self._estimator_variants()]
        return run_variants(self, name, variants, n_jobs=n_jobs, progress=progress)

    def moran_test(self, network: str | None = None) -> HypothesisTest:
        """Moran's I of the residuals, from all periods, and a one-sided test that it is zero.

        After least squares on a cross-section, the test is Cliff and Ord's. Otherwise it allows
        for the effects, any variance and serial correlation, and is conservative if the formula
        has the neighbours' outcome of the same period.

        Parameters
        ----------
        network : str, optional
            The name of one of the model's networks. Needed if there are several.

        Returns
        -------
        HypothesisTest
            Its ``estimate`` is Moran's I, and its ``statistic`` is standard normal.

        Examples
        --------
        >>> import spillpanel as spp
        >>> columbus = spp.datasets.load("columbus")
        >>> spp.regress("CRIME ~ INC + HOVAL", columbus.data, "id", networks=columbus.networks
        ...             ).moran_test()
        Moran's I test, H0: residuals linked by border are not positively correlated
        z = 2.839, p = 0.0023
        estimate 0.2221
        """
        sample = self._sample()
        at = [self._names.index(name) for name in sample.slope_names]
        least_squares = len(self._names) == len(at) + int(sample.has_intercept)
        least_squares &= not self._facts.instruments.endogenous
        return moran_test(
            sample,
            self._level_residuals(),
            self._cov[np.ix_(at, at)],
            one_network(sample, network),
            least_squares,
            self._facts.sample.n_clusters > 0,
        )

    def event_study(
        self, policy: str, *, cumulative: bool | None = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """A policy's effect before and after it starts, from its leads and lags in the formula.

        If units adopt at different times and their effects differ, early adopters serve as
        controls for late ones, and the path can show trends that are not there.

        Parameters
        ----------
        policy : str
            The variable inside ``lead``, ``lag`` and ``netmean``, such as ``"law"``.
        cumulative : bool, optional
            Sum the coefficients, with the period before the start as base. That suits a policy
            that stays on, and is the default. For a dummy that marks only the start, pass False,
            which is the default for ``diff(policy)``.
        alpha : float, default 0.05
            One minus the intervals' coverage.

        Returns
        -------
        DataFrame
            A row for each ``channel`` (``"own"`` or a network) and ``period`` since the start.

        Examples
        --------
        >>> import spillpanel as spp
        >>> counties = spp.datasets.load("counties").data
        >>> result = spp.regress("murdrate ~ lead(execs) + lag(execs, 0:1) + absorb(county)",
        ...                      counties, "county", "year", cluster_by="state")
        >>> result.event_study("execs")["period"].tolist()
        [-2, -1, 0, 1]
        """
        return event_paths(self.params, self._cov, self.df_resid, policy, cumulative, alpha)

    def plot_event_study(
        self, policy: str, *, cumulative: bool | None = None, alpha: float = 0.05, ax: Any = None
    ) -> Any:
        """Draw `event_study`, with the own and the neighbours' effects side by side.

        Parameters
        ----------
        policy, cumulative, alpha
            As in `event_study`.
        ax : Axes, optional
            Where to draw.

        Returns
        -------
        Axes
        """
        frame = self.event_study(policy, cumulative=cumulative, alpha=alpha).set_index("period")
        paths = {
            f"Own {policy}" if channel == OWN else f"Neighbours' {policy} ({channel})": path
            for channel, path in frame.groupby("channel", sort=False)
        }
        return plot_events(paths, policy, self.endog_names, alpha, ax)

    def remove_data(self: _Self) -> _Self:
        """Drop everything that has the size of the data, in place.

        The result still prints, tests its coefficients and goes into tables.

        Returns
        -------
        Results
            This result. The model is untouched.
        """
        self._with_goodness()
        self._free_effects()
        return super().remove_data()

    def _estimator_variants(self) -> list[Variant]:
        """Other options of ``fit`` that estimate the same coefficients."""
        return []

    def _refitted(self, variant: Variant) -> LinearResults:
        options = dict(vars(self._options))
        errors = options.pop("errors")
        if "cov_type" not in variant:
            options |= {"cov_type": errors.cov_type, **errors.keywords}
        return self._full_model().fit(**{**options, **variant})

    def _with_goodness(self) -> Facts:
        """The facts. A large fit leaves its R-squared until it is asked for."""
        if self._facts.goodness is None and not isinstance(self.model, ModelNames):
            with suppress(MissingFunctionError):  # a stored fit prints without it
                self._goodness()
        return self._facts

    def _goodness(self) -> Goodness:
        goodness = self._facts.goodness or self._measure_goodness()
        self._set(_facts=replace(self._facts, goodness=goodness))
        return goodness

    def _free_effects(self) -> int | None:
        sample = self._facts.sample
        if sample.free_effects is not None:
            return sample.free_effects
        if not sample.unit_effects and not sample.n_clusters and len(sample.absorbed) <= 1:
            return sum(sample.absorbed.values()) or int(INTERCEPT in self._names)
        if isinstance(self.model, ModelNames):
            return None
        count = self._sample().free_effects()
        self._set(_facts=replace(self._facts, sample=replace(sample, free_effects=count)))
        return count

    def _measure_goodness(self) -> Goodness:
        return self._sample().goodness(self._level_residuals())

    def _in_sample_prediction(self, networks: Any) -> pd.Series:
        if networks is not None:
            raise SpillpanelError("networks= needs rows to predict. Pass the data as well.")
        return self.fittedvalues

    def _terms(self) -> dict[str, list[str]]:
        owners = {name: term for term, names in self._facts.sample.terms.items() for name in names}
        terms: dict[str, list[str]] = {}
        for name in self._names:
            # Fits stored by the first release know only the names, such as C(g)[T.a].
            guessed = name if owners else re.sub(r"\[T\.[^\]]*\]", "", name)
            terms.setdefault(owners.get(name, guessed), []).append(name)
        return terms

    def _describe_method(self) -> summary.Description:
        raise NotImplementedError

    def _summary_parts(self, alpha: float) -> tuple[list[Layout], list[str]]:
        description = self._describe_method()
        outcome = self.model.endog_names
        top = summary.overview(
            self._with_goodness(), description, outcome, self.nobs, self.df_resid
        )
        statistic = "t" if self.use_t else "z"
        layouts, remarks = summary.details(
            self._facts, description, self.tidy(alpha), statistic, alpha
        )
        return [top, *layouts], remarks

    def _caveats(self) -> dict[str, np.ndarray]:
        found = {caveat: np.isin(self._names, hit) for caveat, hit in self._facts.caveats.items()}
        flagged = [check for check in self._facts.checks if check.flagged]
        found[FLAGGED_TERM] = np.isin(self._names, [t for check in flagged for t in check.terms])
        return found | {_FLAGGED: np.full(len(self._names), any(not c.terms for c in flagged))}

    def _sample(self) -> Any:
        """The `EstimationSample` that was fitted."""
        return self._full_model()._equation

    def _design(self) -> Design:
        return self._sample().design

    def _level_residuals(self) -> np.ndarray:
        """The sample's residuals, in its sorted order."""
        return self._sample().level_residuals(self._params)

    def _levels(self) -> dict[str, pd.Series]:
        design = self._design()
        residuals = self._level_residuals()
        fitted = design.outcomes[0].values.take(design.rows) - residuals
        parts = {"resid": residuals, "fittedvalues": fitted}
        return {name: design.panel._series(part, design.rows, name) for name, part in parts.items()}


class PanelResults(LinearResults):
    """One equation of a panel model."""

    @property
    def n_units(self) -> int:
        """The units in the sample."""
        return self._panel().units

    @property
    def n_periods(self) -> int:
        """The periods in the sample."""
        return self._panel().periods

    def _panel(self) -> PanelFacts:
        assert self._facts.sample.panel is not None
        return self._facts.sample.panel
