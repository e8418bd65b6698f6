"""From an equation and the options of ``fit`` to estimates."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from spillpanel.errors import SpillpanelError, counted, listed, shown
from spillpanel.estimation.groups import Groups
from spillpanel.estimation.iv.instruments import Scores
from spillpanel.estimation.iv.solver import LinearFit, Moments, SecondStep, UnidentifiedError
from spillpanel.linear.covariances.base import Covariance, Estimate, Variance
from spillpanel.linear.covariances.clustered import Clustered
from spillpanel.linear.doubts import many_instrument_doubts, weight_doubts, within_bias_doubts
from spillpanel.linear.policies import exog_remedy
from spillpanel.linear.small_sample import Adjustment, ManyUnits
from spillpanel.models.network_panel.checks import timing_doubts
from spillpanel.models.network_panel.corrected import correct
from spillpanel.models.network_panel.equation import Equation
from spillpanel.models.network_panel.instrument_sets import build_instruments
from spillpanel.models.network_panel.options import PROJECTIONS, FitOptions

_FEW_UNITS = 20
_FEW_WAYS = 11
# From here on, uncorrected clustered errors and Hansen's test reject noticeably too often.
_INFLATION_THAT_MATTERS = 1.05


class Fit:
    """The arrays of one fit. A result keeps its options, and rebuilds these when it needs them.

    ``groups`` are the units, or the groups of whole units that errors are clustered on.
    """

    def __init__(self, equation: Equation, options: FitOptions) -> None:
        self.base = equation
        self.equation = equation = equation.for_method(options.method)
        self.options = options
        self.rule = (
            _CorrectedRule(equation) if options.method == "corrected" else _PanelRule(equation)
        )
        covariance = options.errors.covariance("cluster")
        self.one_way = isinstance(covariance, Clustered) and len(covariance.ways(equation)) == 1
        self.groups = self._error_groups(covariance) if self.one_way else equation.units
        instruments, self.stages = build_instruments(equation, options)
        # The effects that the fitted values lose are unrelated to the outcome and the regressors.
        known = self.stages.products() if self.stages and not options.leave_one_out else None
        self.moments = Moments(equation.outcome, equation.regressors, instruments, products=known)
        try:
            self.first = self.moments.solve()
        except UnidentifiedError as error:
            policies = equation.policy_terms()
            if not policies:
                raise
            raise SpillpanelError(
                f"{error} {listed(policies)} looks like a policy or a trend. "
                f"{exog_remedy(policies)}"
            ) from None
        self.overidentified = self.first.overidentified
        # The second step's weight is efficient only if errors are independent across the groups.
        self.two_step = self.overidentified and options.steps == 2 and self.one_way
        self.estimate = self.second.fit if self.two_step else self.first
        self.for_errors: Estimate = self.second.for_errors if self.two_step else self.first
        if options.method == "corrected":
            self.for_errors = correct(equation, self.first.params)
            params = self.for_errors.params
            scores = Scores(instruments, equation.outcome - params @ equation.regressors)
            self.estimate = replace(self.first, params=params, moment_scores=scores)

    @cached_property
    def second(self) -> SecondStep:
        return self.moments.second_step(self.first, self.groups)

    @cached_property
    def scores(self) -> np.ndarray:
        """What each of the `groups` adds to each coefficient."""
        return self.estimate.scores(self.groups)

    @cached_property
    def inflation(self) -> float:
        return self.rule.inflation(self.groups)

    @cached_property
    def level_groups(self) -> Groups:
        """`groups` for the rows before the transform."""
        return _in_levels(self.groups, self.equation)

    @cached_property
    def level_residuals(self) -> np.ndarray:
        return self.equation.level_residuals(self.estimate.params)

    @property
    def small_clusters(self) -> bool:
        return self.equation.effects.n_clusters > 1 and self.inflation > _INFLATION_THAT_MATTERS

    @cached_property
    def covariance(self) -> Covariance:
        default = self.rule.default_type(self.for_errors) if self.one_way else "cluster"
        return self.options.errors.covariance(default)

    def variance(self) -> Variance:
        found = self.covariance.estimate(self.for_errors, self.rule)
        return found.noting("Windmeijer's correction") if self.two_step else found

    def doubts(self) -> Iterator[str]:
        groups = counted(
            self.groups.size, "unit" if self.groups is self.equation.units else "group"
        )
        if self.rule.spare_units < _FEW_UNITS:
            yield (
                f"Units exceed clusters by only {self.rule.spare_units}. The method needs many "
                "units, so treat the standard errors as rough, and check them with "
                "score_bootstrap()."
            )
        elif self.groups.size < _FEW_UNITS:
            yield (
                f"Errors are clustered on only {groups}, so treat them as rough, and check them "
                "with score_bootstrap()."
            )
        if self.overidentified:
            remedy = "Use fewer; with instruments='gmm', pass collapse=True or a max_depth=."
            yield from many_instrument_doubts(self.moments.rank, self.groups.size, groups, remedy)
        if self.overidentified and self.small_clusters:
            yield (
                "The clusters are small, and GMM's standard errors ignore that: they are about "
                f"{1 - self.inflation**-0.5:.0%} too low. Pass cluster_by= the cluster column."
            )
        yield from self.equation.perfect_fit_doubts(self.estimate.residuals)
        yield from self._design_doubts()

    def _design_doubts(self) -> Iterator[str]:
        equation = self.equation
        yield from weight_doubts(equation)
        yield from timing_doubts(equation.specification, equation.group)
        if self.options.method == "within":
            yield from within_bias_doubts(equation, "method='corrected', or the default fit")
        if (
            self.options.instruments in PROJECTIONS
            and equation.delays(self.options.min_depth).any()
        ):
            yield (
                "With endog() or min_depth=, a projection overfits, and its tests reject too "
                "often. Pass instruments='pooled'."
            )
        ways = self.covariance.ways(equation)
        fewest = min(groups.size for groups in ways)
        if len(ways) > 1 and fewest < _FEW_WAYS:
            yield (
                f"One way of clustering has only {fewest} groups, so the standard errors are rough."
            )

    def _error_groups(self, covariance: Covariance) -> Groups:
        ways = covariance.ways(self.equation)
        size = len(self.equation.columns)
        if ways[0].size <= size:
            raise SpillpanelError(
                f"The cluster_by= column {shown(ways[0].name)} has {ways[0].size} values, too few "
                f"for {counted(size, 'coefficient')}. Cluster on a finer column."
            )
        return ways[0]


class _PanelRule(ManyUnits):
    """Tests have at most as many degrees of freedom as units exceed clusters."""

    sample: Equation

    @property
    def spare_units(self) -> int:
        return self.sample.layout.n_units - self.sample.effects.n_clusters

    @property
    def pair_factor(self) -> float:
        return self.sample.inflation

    def default_type(self, fit: Any) -> str:
        return "jackknife" if isinstance(fit, LinearFit) and not fit.overidentified else "cluster"

    def inflation(self, groups: Groups) -> float:
        """The factor on sums of squared scores that makes up for the removed period effects."""
        effects = self.sample.effects
        if groups is self.sample.units or effects.clusters is None:
            return self.sample.inflation
        # Effects that lie inside one group each take nothing from the groups' scores.
        inside = _in_levels(groups, self.sample).around(
            Groups(effects.clusters, effects.n_clusters)
        )
        return self.sample.inflation if inside is None else 1.0

    def sandwich(self, ways: Sequence[Groups]) -> Adjustment:
        factor, df = super().sandwich(ways)
        return Adjustment(factor, df if np.isinf(df) else min(df, self.spare_units))

    def jackknife(self, groups: Groups) -> Adjustment:
        factor = 1.0 if groups is self.sample.units else super().jackknife(groups).factor
        return Adjustment(factor * self.inflation(groups), min(self.spare_units, groups.size - 1))


class _CorrectedRule(_PanelRule):
    """The corrected fit has no jackknife, so its sandwich takes that one's factor and tests."""

    def sandwich(self, ways: Sequence[Groups]) -> Adjustment:
        fewest = min(ways, key=lambda groups: groups.size)
        factor = super().sandwich(ways).factor
        if fewest.around(self.sample.units) is not None:
            factor *= self.inflation(fewest)
        return Adjustment(factor, min(self.spare_units, fewest.size - 1))


def _in_levels(groups: Groups, equation: Equation) -> Groups:
    owners = groups.around(equation.units)
    assert owners is not None
    return Groups(owners.take(equation.layout.unit), groups.size)
