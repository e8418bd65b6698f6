"""One, two or many GMM steps, in the conventions of xtabond2."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from spillpanel.errors import SpillpanelError, counted
from spillpanel.estimation.groups import Groups
from spillpanel.estimation.iv.solver import MOST_ROUNDS, SecondStep, UnidentifiedError
from spillpanel.linear.covariances.base import UnitScores, Variance
from spillpanel.linear.covariances.clustered import Clustered
from spillpanel.linear.doubts import many_instrument_doubts
from spillpanel.linear.small_sample import SmallSample
from spillpanel.models.dynamic_panel.equations import FEWER, Equations
from spillpanel.models.dynamic_panel.options import FitOptions
from spillpanel.models.dynamic_panel.sample import Variables

_FEW_GROUPS = 20
_BY_UNIT = (
    "DynamicPanel has one moment for each unit, so its errors can be clustered on groups of whole "
    "units, or follow a network. For others, use NetworkPanel."
)


class Fit:
    """The arrays of one fit. ``groups`` are the units, or the clusters, that weigh the moments."""

    def __init__(self, variables: Variables, options: FitOptions) -> None:
        self.options = options
        self.sample = sample = variables.sample(options.system, options.transform)
        self.covariance = options.errors.covariance("cluster")
        if self.covariance.name not in ("cluster", "network"):
            raise SpillpanelError(_BY_UNIT)
        ways = self.covariance.ways(sample)
        self.one_way = isinstance(self.covariance, Clustered) and len(ways) == 1
        self.units = Groups(np.arange(sample.units.size), sample.units.size)
        self.groups = self.units
        if self.one_way and ways[0] is not sample.units:
            self.groups = Groups(np.asarray(ways[0].around(sample.units)), ways[0].size)
        self.equations = Equations(variables, sample, options)
        self.moments = self.equations.moments
        try:
            self.first = self.moments.solve()
        except UnidentifiedError:
            raise self._unidentified() from None
        self.efficient = options.steps != 1 and self.moments.spare > 0
        if self.efficient and self.second is None:
            raise SpillpanelError(
                f"{self.singular} Pass steps=1, or use fewer instruments. {FEWER}"
            )
        self.estimate = self.first
        self.for_errors = self.first
        if self.efficient and self.second is not None:
            self.estimate = self.second.fit
            self.for_errors = self.second.for_errors
        self.params = self.estimate.params[: len(sample.names)]

    @cached_property
    def second(self) -> SecondStep | None:
        """The efficient step, which Hansen's test needs too; None with too many instruments."""
        if self.moments.rank > self.groups.size or not self.moments.spare:
            return None
        try:
            if self.options.steps == "iterated":
                return self.moments.iterate(self.first, self.groups)
            return self.moments.second_step(self.first, self.groups)
        except UnidentifiedError:
            return None

    @property
    def singular(self) -> str:
        """Why there is no efficient step."""
        return (
            f"The weight matrix of the second step is singular: {self._groups} cannot inform "
            f"{counted(self.moments.rank, 'instrument')}."
        )

    @cached_property
    def full_variance(self) -> Variance:
        """Of the period effects too."""
        scores = UnitScores(
            self.estimate.params, self.for_errors.scores(self.units), self.sample.units, _BY_UNIT
        )
        return self.covariance.estimate(scores, SmallSample(self.sample))

    def variance(self) -> Variance:
        size = len(self.params)
        found = self.full_variance._replace(matrix=self.full_variance.matrix[:size, :size].copy())
        return found.noting("Windmeijer's correction") if self.efficient and self.one_way else found

    def doubts(self) -> Iterator[str]:
        moments = self.moments
        fewest = self.full_variance.facts.n_clusters
        if fewest < _FEW_GROUPS:
            yield f"With only {counted(fewest, 'cluster')}, the standard errors are rough."
        if moments.spare:
            yield from many_instrument_doubts(moments.rank, self.groups.size, self._groups, FEWER)
        if self.efficient and self.second is not None:
            if len(self.second.weight) < moments.rank:
                yield (
                    f"The weight matrix of the second step is singular, of rank "
                    f"{len(self.second.weight):,} for {moments.rank:,} instruments: some periods "
                    f"have too few units for their lags. A generalised inverse is used, on which "
                    f"the estimates depend. {FEWER}"
                )
            if not self.second.settled:
                yield (
                    f"The estimates still move after {MOST_ROUNDS:,} rounds. Pass steps=2, or use "
                    "fewer instruments."
                )
        spans = self.equations.spans
        used = np.diag(moments.gram) > 0
        for label in dict.fromkeys(span.label for span in spans if "(" in span.label):
            if not used[self.equations.marks([s for s in spans if s.label == label])].any():
                yield (
                    f"{label} gives no instrument: its lags reach beyond the data, the transform "
                    "removes it, or it is for the equation in levels. Leave it out, use shorter "
                    "lags, or pass system=True."
                )
        residuals = self.estimate.residuals.ravel()
        yield from self.sample.perfect_fit_doubts(residuals)

    @property
    def _groups(self) -> str:
        return counted(self.groups.size, "unit" if self.groups is self.units else "cluster")

    def _unidentified(self) -> SpillpanelError:
        effects = len(self.equations.dummies) + int(self.sample.has_intercept)
        instruments = counted(self.moments.rank - effects, "independent instrument")
        terms = counted(len(self.sample.columns), "regressor")
        cause = f"there are too few instruments, {instruments} for {terms}"
        if self.moments.spare >= 0:
            cause = f"some combination of the {terms} is unrelated to all {instruments}"
        return SpillpanelError(
            f"The model is not identified: {cause}. Give each regressor a gmm() or an iv() whose "
            f"lags lie within the data's {counted(len(self.sample.transform.usable), 'period')}, "
            "or drop a regressor."
        )
