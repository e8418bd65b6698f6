"""Regressions with absorbed effects and errors clustered in several ways."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from spillpanel.data.cross_section import CrossSection
from spillpanel.errors import SpillpanelError, counted, warn
from spillpanel.estimation.effects.absorbed import Absorbed
from spillpanel.estimation.iv.instruments import Instruments
from spillpanel.estimation.iv.solver import Moments
from spillpanel.formula.cross_section import refuse_periods
from spillpanel.formula.design import Design, build_design
from spillpanel.formula.evaluate import Evaluator
from spillpanel.formula.functions import visible_names
from spillpanel.formula.specification import ONLY_GROUP, Specification
from spillpanel.linear.covariances.base import ErrorOptions
from spillpanel.linear.model import FormulaModel
from spillpanel.linear.results import CrossSectionResults, FinishedFit
from spillpanel.linear.sample import EstimationSample, absorbed_effects
from spillpanel.linear.small_sample import Reghdfe
from spillpanel.linear.summary import Description
from spillpanel.results.facts import Facts, InstrumentFacts

_FEW_CLUSTERS = 20


class RegressionResults(CrossSectionResults):
    """What `regress` returns.

    Examples
    --------
    >>> import spillpanel as spp
    >>> round(spp.regress("CRIME ~ INC", spp.datasets.load("columbus").data).rsquared, 3)
    0.484
    """

    def _describe_method(self) -> Description:
        return Description("Regression")


def regress(
    formula: str,
    data: Any,
    *,
    cov_type: str | None = None,
    cluster_by: Any = None,
    context: Mapping[str, Any] | None = None,
    **cov_options: Any,
) -> RegressionResults:
    """Least squares with ``absorb()`` effects, in the conventions of reghdfe and fixest.

    Parameters
    ----------
    formula : str
        Such as ``"supply ~ collateral + absorb(bank, quarter) + absorb(firm)"``. It is code.
    data : DataFrame
        The rows.
    cov_type : {None, "robust", "HC0", "HC1", "cluster", "jackknife", "unadjusted"}
        None is ``"cluster"`` with ``cluster_by``, and otherwise ``"robust"``, which here is HC1.
    cluster_by : str or list, optional
        The columns to cluster the errors on. Without, they are robust.
    context : dict, optional
        Functions and constants for the formula. By default, those of the calling scope.
    **cov_options
        The options of other covariances.

    Returns
    -------
    RegressionResults

    Examples
    --------
    >>> import spillpanel as spp
    >>> counties = spp.datasets.load("counties").data
    >>> result = spp.regress("murdrate ~ income + absorb(county) + absorb(year)", counties,
    ...                      cluster_by=["state", "year"])
    >>> result.df_resid
    16.0
    """
    panels = {ONLY_GROUP: CrossSection(data, numbered=True)}
    specification = Specification({ONLY_GROUP: formula}, panels, None, visible_names(context))
    result = Regression(specification)._fit(
        ErrorOptions.of(cov_type, cluster_by=cluster_by, **cov_options)
    )
    warn(*result.warnings)
    return result


class Regression(FormulaModel[EstimationSample[Absorbed]]):
    """The ``model`` of a `RegressionResults`."""

    def __init__(self, specification: Specification) -> None:
        refuse_periods(specification)
        parsed = specification.formulas[ONLY_GROUP]
        if len(parsed.outcomes) != 1 or not parsed.regressors or parsed.instruments:
            raise SpillpanelError(
                "regress takes one outcome, at least one regressor, and no bracket. For "
                "instruments, use PeerEffects, which also works without a network."
            )
        super().__init__(specification)
        self._names = self._equation.names

    def _build(self) -> EstimationSample[Absorbed]:
        design = build_design(Evaluator(self._specification), ONLY_GROUP, unit_effects=False)
        design = _without_singletons(design)
        return EstimationSample(design, *absorbed_effects(design))

    def _fit(self, errors: ErrorOptions) -> RegressionResults:
        sample = self._equation
        moments = Moments(
            sample.outcome, sample.regressors, Instruments.dense(sample.regressors), refine=True
        )
        fit = sample.with_intercept(moments.solve())
        variance = errors.covariance("robust").estimate(fit, Reghdfe(sample))
        doubts = [*sample.doubts, *sample.perfect_fit_doubts(fit.residuals)]
        if not variance.facts.by_row and variance.facts.n_clusters < _FEW_CLUSTERS:
            clusters = counted(variance.facts.n_clusters, "cluster")
            doubts.append(f"With only {clusters}, the standard errors are rough.")
        goodness = sample.goodness(sample.unweighted(fit.residuals))
        facts = Facts(
            sample.facts(), variance.facts, InstrumentFacts(len(fit.params)), goodness=goodness
        )
        return RegressionResults(self, errors, FinishedFit(fit.params, variance, facts, doubts))


def _without_singletons(design: Design) -> Design:
    """A row that has an effect to itself says nothing, and would flatter the errors."""
    while design.absorbed:
        alone = np.logical_or.reduce(
            [(np.bincount(g.codes) == 1).take(g.codes) for g in design.absorbed]
        )
        if not alone.any():
            break
        if alone.all():
            raise SpillpanelError(
                "Every row has an absorbed effect to itself. Use coarser effects."
            )
        design = design.without(alone, "only row of an absorbed effect")
    return design
