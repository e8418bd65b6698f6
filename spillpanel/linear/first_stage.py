"""Each endogenous regressor's regression on the instruments, as a result of its own."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from spillpanel.errors import SpillpanelError
from spillpanel.estimation.iv.instruments import Instruments
from spillpanel.estimation.iv.solver import Moments
from spillpanel.estimation.linear import independent_columns
from spillpanel.formula.columns import DesignColumn
from spillpanel.formula.design import INTERCEPT, Design
from spillpanel.formula.restrictions import squeezed
from spillpanel.linear.covariances.base import Covariance
from spillpanel.linear.results import FinishedFit, LinearResults
from spillpanel.linear.small_sample import SmallSample
from spillpanel.linear.summary import Description
from spillpanel.report.layout import number
from spillpanel.report.regression import regression_table
from spillpanel.results.base import ModelNames
from spillpanel.results.collection import ResultsByKey
from spillpanel.results.facts import Facts, Goodness, InstrumentFacts, SampleFacts
from spillpanel.results.hypothesis import joint_test
from spillpanel.results.summary import Summary

_COLUMNS = ["rsquared", "partial.rsquared", "f.stat", "f.pval", "f.dist", "conditional.f"]


class NamedInstruments(NamedTuple):
    """Transformed instruments. ``excluded`` marks those that are no regressor of the model.

    ``means`` are theirs in levels, if the first stage is to have an intercept.
    """

    names: Sequence[str]
    values: np.ndarray
    excluded: np.ndarray
    means: np.ndarray | None = None


class StageFacts(NamedTuple):
    """The R-squared after the effects, the excluded instruments' part of it, and their F test."""

    rsquared: float
    partial: float
    f_statistic: float
    f_pvalue: float
    f_distribution: str
    conditional_f: float


class FirstStageResults(LinearResults):
    """One first stage. It keeps no data."""

    def _full_model(self) -> Any:
        raise SpillpanelError(
            "A first stage keeps its estimates, and no rows. For its residuals or predictions, "
            "fit its formula with regress."
        )

    def _describe_method(self) -> Description:
        own = self._facts.own
        rows = [
            ("Partial R-squared", f"{own.partial:.3f}"),
            ("First-stage F", f"{own.f_statistic:.2f} (the excluded instruments)"),
        ]
        table_rows = {
            "Partial R-squared": number(own.partial, 3),
            "First-stage F": number(own.f_statistic, 1),
        }
        return Description("First stage", rows, table_rows)


class FirstStage(ResultsByKey):
    """A dict of first stages by endogenous term, which `regression_table` takes as it is.

    Examples
    --------
    >>> import spillpanel as spp
    >>> columbus = spp.datasets.load("columbus")
    >>> formula = "CRIME ~ [HOVAL ~ netmean(HOVAL, border) + netmean(INC, border)] + INC"
    >>> stages = spp.regress(formula, columbus.data, "id", networks=columbus.networks).first_stage
    >>> list(stages), stages.diagnostics["f.dist"].tolist()
    (['HOVAL'], ['F(2, 45)'])
    """

    def __getitem__(self, key: Any) -> Any:
        spellings = {squeezed(term): term for term in self}
        return super().__getitem__(spellings.get(squeezed(str(key)), key))

    @property
    def individual(self) -> dict[str, Any]:
        """Each endogenous term's result, under linearmodels' name."""
        return dict(self)

    @property
    def diagnostics(self) -> pd.DataFrame:
        """By term: ``f.stat`` tests the excluded instruments, and is the F that papers print.

        With several endogenous terms it can overstate strength, which ``conditional.f`` does not.
        """
        return pd.DataFrame([stage._facts.own for stage in self.values()], list(self), _COLUMNS)

    def summary(self) -> Summary:
        """The first stages side by side.

        Returns
        -------
        Summary
        """
        return Summary(regression_table(list(self.values()))._layouts, [])


def first_stages(
    targets: Sequence[tuple[DesignColumn, np.ndarray]],
    instruments: NamedInstruments,
    covariance: Covariance,
    rule: SmallSample,
    facts: SampleFacts,
    strength: Mapping[str, float],
) -> FirstStage:
    """``targets`` are the endogenous columns and their transformed values."""
    if not targets:
        raise SpillpanelError(
            "There is no first stage: every regressor instruments itself. Write an endogenous one "
            "as [x ~ z]."
        )
    kept = independent_columns(instruments.values @ instruments.values.T)
    instruments = NamedInstruments(
        [name for name, keep in zip(instruments.names, kept, strict=True) if keep],
        instruments.values[kept],
        instruments.excluded[kept],
        None if instruments.means is None else instruments.means[kept],
    )
    stages = {
        column.name: _stage(
            column, values, instruments, covariance, rule, facts, strength.get(column.name, np.nan)
        )
        for column, values in targets
    }
    return FirstStage(list(stages), ["term"], stages, {}, [])


def _stage(
    column: DesignColumn,
    target: np.ndarray,
    instruments: NamedInstruments,
    covariance: Covariance,
    rule: SmallSample,
    facts: SampleFacts,
    conditional_f: float,
) -> FirstStageResults:
    sample = rule.sample.regression_of(column, target, instruments.values, instruments.names)
    fit = Moments(target, instruments.values, Instruments.dense(instruments.values), True).solve()
    left = fit.residuals @ fit.residuals
    included = instruments.values[~instruments.excluded]
    # At one scale, or lstsq would take a column of thousandths beside billions for zero.
    included = included / np.linalg.norm(included, axis=1, keepdims=True)
    without = target - np.linalg.lstsq(included.T, target, rcond=None)[0] @ included
    sample.has_intercept = instruments.means is not None
    goodness = _goodness(column, target, left, sample.design)
    if instruments.means is not None:
        means = np.array([goodness.outcome_mean, *instruments.means])
        fit = fit.with_intercept(means, sample.root_weights)
    variance = covariance.estimate(fit, replace(rule, sample=sample))
    at = np.flatnonzero(instruments.excluded) + len(fit.params) - len(instruments.names)
    try:
        test = joint_test(
            "F test", "", fit.params[at], variance.matrix[np.ix_(at, at)], variance.df
        )
        statistic = test.statistic / (test.df if test.distribution == "chi2" else 1)
        found = statistic, test.pvalue, f"F({test.df}, {variance.df:.0f})"
    except SpillpanelError:  # more instruments than clusters
        found = np.nan, np.nan, "none"
    own = StageFacts(goodness.within, 1 - left / (without @ without), *found, conditional_f)
    names = [INTERCEPT, *instruments.names] if sample.has_intercept else list(instruments.names)
    model = ModelNames(column.name, names, f"{column.name} ~ {' + '.join(instruments.names)}")
    counts = InstrumentFacts(len(names))
    stage = Facts(replace(facts, terms={}), variance.facts, counts, own, goodness=goodness)
    return FirstStageResults(model, None, FinishedFit(fit.params, variance, stage, []))


def _goodness(column: DesignColumn, target: np.ndarray, left: float, design: Design) -> Goodness:
    """From the sum of squares that is ``left`` of the transformed ``target``."""
    levels = column.values[design.rows]
    mean = float(np.average(levels, weights=design.weights))
    if design.formula.intercept or design.absorbed or design.unit_effects:
        levels = levels - mean
    total = len(levels) * np.average(levels**2, weights=design.weights)
    return Goodness(float(1 - left / total), float(1 - left / (target @ target)), mean)
