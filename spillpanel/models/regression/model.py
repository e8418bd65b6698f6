"""Follow-up regressions, with absorbed effects and errors clustered in several ways."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from spillpanel.data.cross_section import CrossSection
from spillpanel.errors import SpillpanelError, counted, listed, warn
from spillpanel.estimation.groups import compact
from spillpanel.estimation.least_squares import (
    TwoStage,
    absorb,
    clustered_covariance,
    with_intercept,
)
from spillpanel.formula.cross_section import (
    INTERCEPT,
    cluster_names,
    error_clusters,
    refuse_periods,
)
from spillpanel.formula.design import Design, build_design
from spillpanel.formula.evaluate import Evaluator
from spillpanel.formula.functions import visible_names
from spillpanel.formula.specification import ONLY_GROUP, Specification
from spillpanel.linear.collinearity import independent_regressors, perfect_fit_doubts
from spillpanel.linear.model import FormulaModel
from spillpanel.linear.results import EquationResults
from spillpanel.report.layout import Layout, simple_layout
from spillpanel.results.summary import fixed

_FEW_CLUSTERS = 20


def regress(
    formula: str, data: Any, *, cluster_by: Any = None, context: Mapping[str, Any] | None = None
) -> RegressionResults:
    """Least squares with ``absorb()`` effects, in the conventions of reghdfe and fixest.

    Parameters
    ----------
    formula : str
        Such as ``"supply ~ collateral + absorb(bank, quarter) + absorb(firm)"``. It is code.
    data : DataFrame
    cluster_by : str or list, optional
        The columns to cluster the errors on. Without, they are robust.
    context : dict, optional
        Functions and constants for the formula. By default, those of the calling scope.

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
    result = RegressionResults(Regression(specification), cluster_by)
    warn(*result.warnings)
    return result


class Regression(FormulaModel["_Sample"]):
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

    def _build(self) -> _Sample:
        return _Sample(self._specification)


class _Sample:
    def __init__(self, specification: Specification) -> None:
        parsed, self.panel = specification.formulas[ONLY_GROUP], specification.panels[ONLY_GROUP]
        design = build_design(Evaluator(specification), ONLY_GROUP, unit_effects=False)
        self.design = design = _without_singletons(design)
        self.intercept = parsed.intercept and not design.absorbed
        values = design.stack([*design.outcomes[:1], *design.regressors])
        self.means, centred = values.mean(axis=1), self.intercept or bool(design.absorbed)
        self.variation = np.sum((values[0] - centred * self.means[0]) ** 2)
        values = absorb(values, design.absorbed) if centred else values
        effects = "the absorbed effects" if design.absorbed else "the intercept"
        if not values[0].any() or len(design.outcomes) > 1:
            raise SpillpanelError(
                f"The outcome must be one column that varies apart from {effects}."
            )
        kept, doubts = independent_regressors(values[1:], design.regressors, effects)
        self.doubts, self.means = [*design.doubts, *doubts], self.means[np.append(True, kept)]
        self.outcome, self.regressors = values[0], values[1:][kept]
        names = [column.name for column, keep in zip(design.regressors, kept, strict=True) if keep]
        self.names = [INTERCEPT] * self.intercept + names


def _without_singletons(design: Design) -> Design:
    """A row that has an effect to itself says nothing, and would flatter the errors."""
    rows, absorbed = design.rows, design.absorbed
    while absorbed and len(rows):
        shared = np.logical_and.reduce([np.bincount(codes).take(codes) > 1 for codes in absorbed])
        if shared.all():
            break
        rows = rows[shared]
        absorbed = [compact(codes[shared], int(codes.max()) + 1)[0] for codes in absorbed]
    if not len(rows):
        raise SpillpanelError("Every row has an absorbed effect to itself. Use coarser effects.")
    lost = {"only row of an absorbed effect": len(design.rows) - len(rows)}
    lost = {cause: count for cause, count in (design.lost | lost).items() if count}
    return replace(design, rows=rows, absorbed=absorbed, lost=lost)


class RegressionResults(EquationResults):
    """What `regress` returns.

    Examples
    --------
    >>> import spillpanel as spp
    >>> round(spp.regress("CRIME ~ INC", spp.datasets.load("columbus").data).rsquared, 3)
    0.484
    """

    def __init__(self, model: Regression, cluster_by: Any) -> None:
        sample = model._equation
        design, rows = sample.design, len(sample.outcome)
        clusters = error_clusters(sample.panel, design.rows, cluster_by)
        stage = TwoStage(sample.regressors, sample.regressors, sample.outcome)
        params, influence = stage.params(), stage.influence()
        residuals = stage.residuals(params)
        if sample.intercept:
            params, influence = with_intercept(params, influence, sample.means)
        free = rows - len(params) - _effects_count(design.absorbed, clusters)
        if free < 1:
            raise SpillpanelError(
                f"The sample is too small: the coefficients and effects use up all {rows:,} rows."
            )
        sizes = [int(codes.max()) + 1 for codes in clusters]
        fewest = min(sizes, default=rows)
        scores, doubts = influence * residuals, perfect_fit_doubts(residuals, sample.outcome)
        cov = clustered_covariance(scores, clusters)
        if (np.diag(cov) < 0).any():
            negative = listed(np.array(sample.names)[np.diag(cov) < 0])
            doubts.append(
                f"Clustering in several ways gave {negative} a negative variance. The errors add "
                "the one-way covariances instead, which is conservative."
            )
            cov = np.add.reduce([clustered_covariance(scores, [codes]) for codes in clusters])
        cov *= (rows - 1) / free * fewest / (fewest - 1)
        if clusters and fewest < _FEW_CLUSTERS:
            doubts.append(f"With only {counted(fewest, 'cluster')}, the standard errors are rough.")
        df, kind = (fewest - 1, "cluster") if clusters else (free, "robust")
        super().__init__(model, params, cov, df, rows, kind, [*sample.doubts, *doubts])
        terms, left = model._specification.formulas[ONLY_GROUP].absorbed, residuals @ residuals
        facts = {
            "rows": len(sample.panel),
            "lost": design.lost,
            "absorbed": {
                t.name: int(c.max()) + 1 for t, c in zip(terms, design.absorbed, strict=True)
            },
            "clusters": dict(zip(map(str, cluster_names(cluster_by)), sizes, strict=True)),
            "rsquared": 1 - left / sample.variation,
            "within": 1 - left / (sample.outcome @ sample.outcome),
        }
        self._set(_facts=facts)

    @property
    def rsquared(self) -> float:
        """The share of the outcome's variation that the regressors and effects explain."""
        return float(self._facts["rsquared"])

    @property
    def rsquared_within(self) -> float:
        """The regressors' share of the variation that the effects leave."""
        return float(self._facts["within"])

    @property
    def table_rows(self) -> dict[str, Any]:
        facts = self._facts
        return {
            **{f"Effects for {name}": True for name in facts["absorbed"]},
            "Covariance": self.cov_type,
            **({"Clustered by": ", ".join(facts["clusters"])} if facts["clusters"] else {}),
            "R-squared": fixed(self.rsquared, 3),
            "Observations": self.nobs,
        }

    def _level_residuals(self) -> np.ndarray:
        sample = self._full_model()._equation
        return sample.outcome - self._params[sample.intercept :] @ sample.regressors

    def _summary_parts(self, alpha: float) -> tuple[list[Layout], list[str]]:
        facts = self._facts
        rows = self._sample_rows()
        rows += [("Effects", f"{name} ({count:,})") for name, count in facts["absorbed"].items()]
        rows += [("Clustered by", f"{name} ({n:,})") for name, n in facts["clusters"].items()]
        rows.append(("Covariance", f"{self.cov_type} (t with {self.df_resid:,.0f} df)"))
        rows.append(("R-squared", f"{self.rsquared:.3f} ({self.rsquared_within:.3f} within)"))
        return [simple_layout(None, rows, "Regression"), *super()._summary_parts(alpha)[0]], []


def _effects_count(absorbed: list[np.ndarray], clusters: list[np.ndarray]) -> int:
    """The effects that cost degrees of freedom: one level, and those not nested in clusters."""

    def nested(codes: np.ndarray, cluster: np.ndarray) -> bool:
        owner = np.empty(codes.max() + 1, dtype=np.intp)
        owner[codes] = cluster
        return np.array_equal(owner.take(codes), cluster)

    free = [int(codes.max()) for codes in absorbed if not any(nested(codes, c) for c in clusters)]
    return sum(free) + bool(absorbed)
