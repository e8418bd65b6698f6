"""Errors that are independent from row to row."""

import numpy as np

from spillpanel.errors import SpillpanelError
from spillpanel.estimation.groups import Groups
from spillpanel.linear.covariances.base import Covariance, Estimate, Variance
from spillpanel.linear.sample import EstimationSample
from spillpanel.linear.small_sample import Adjustment, SmallSample


class Robust(Covariance):
    """White's (1980) covariance, with the family's usual factor."""

    name = "robust"

    def ways(self, sample: EstimationSample) -> list[Groups]:
        if sample.effects.mixes_rows:
            raise SpillpanelError(
                f"cov_type={self.name!r} takes rows to be independent, and this estimator mixes "
                "each unit's rows. Available here: 'jackknife' and 'cluster', which allow any "
                "variance too."
            )
        return [sample.rows]

    def estimate(self, fit: Estimate, rule: SmallSample) -> Variance:
        usual = rule.sandwich(self.ways(rule.sample))
        factor = self._factor(usual.factor, rule.sample)
        meat = self.meat(fit.scores, rule.sample)
        found = self.variance(meat, Adjustment(factor, usual.df), rule.sample)
        return found.noting("HC0" if factor == 1 else "HC1") if self.name == "robust" else found

    def _factor(self, usual: float, sample: EstimationSample) -> float:
        return usual


class HC0(Robust):
    name = "HC0"

    def _factor(self, usual: float, sample: EstimationSample) -> float:
        return 1.0


class HC1(Robust):
    name = "HC1"

    def _factor(self, usual: float, sample: EstimationSample) -> float:
        return len(sample.outcome) / sample.residual_df()


class Unadjusted(Robust):
    """Errors of one variance. The F and J tests stay robust."""

    name = "unadjusted"

    def estimate(self, fit: Estimate, rule: SmallSample) -> Variance:
        adjustment = rule.sandwich(self.ways(rule.sample))
        linear = self.linear(fit)
        shape = linear.instruments.combine(linear.influence).gram()
        return self.variance(np.mean(linear.residuals**2) * shape, adjustment, rule.sample)
