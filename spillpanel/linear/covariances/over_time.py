"""Errors that may be correlated among all units, in the same and in nearby periods."""

from dataclasses import dataclass

import numpy as np

from spillpanel.errors import SpillpanelError, check_count, counted
from spillpanel.estimation.groups import Groups
from spillpanel.linear.covariances.base import Covariance, Estimate, GroupScores, Variance
from spillpanel.linear.sample import EstimationSample
from spillpanel.linear.small_sample import Reghdfe, SmallSample


@dataclass(frozen=True)
class DriscollKraay(Covariance):
    """Driscoll and Kraay (1998): Newey and West's covariance of each period's sum of scores."""

    name = "driscoll-kraay"
    cov_lags: int | None = None

    def ways(self, sample: EstimationSample) -> list[Groups]:
        if not sample.design.has_periods:
            raise SpillpanelError(
                "cov_type='driscoll-kraay' needs periods, and these rows have none. In regress, "
                "pass unit= and time=; for a cross-section, use cluster_by=."
            )
        if sample.periods.size < 2:
            raise SpillpanelError(
                "cov_type='driscoll-kraay' needs many periods, and one is left. Leave it out."
            )
        return [sample.periods]

    def lags(self, sample: EstimationSample) -> int:
        periods = self.ways(sample)[0].size
        if self.cov_lags is None:
            return int(periods**0.25 + 1e-9)
        if check_count("cov_lags", self.cov_lags, 0) > np.ptp(sample.calendar_positions):
            raise SpillpanelError(
                f"cov_lags={self.cov_lags} reaches beyond the sample's "
                f"{counted(periods, 'period')}. Use fewer lags."
            )
        return int(self.cov_lags)

    def meat(self, scores: GroupScores, sample: EstimationSample) -> np.ndarray:
        sums = scores(self.ways(sample)[0])
        return sums @ self._kernel(sample) @ sums.T

    def estimate(self, fit: Estimate, rule: SmallSample) -> Variance:
        sample = rule.sample
        meat = self.meat(fit.scores, sample)
        if isinstance(rule, Reghdfe):
            found = self.variance(meat, rule.sandwich(self.ways(sample), nested=False), sample)
        else:
            # Scores sum to zero, which takes the kernel's mean off their products.
            kernel = self._kernel(sample)
            df = kernel.size / np.sum(kernel**2) - 1
            found = self.at_least(self.default(fit, rule), meat / (1 - kernel.mean()), df, sample)
        return found.by("period", counted(self.lags(sample), "lag"))

    def _kernel(self, sample: EstimationSample) -> np.ndarray:
        """Bartlett's weights for each pair of periods, by their distance in the calendar."""
        distances = np.abs(np.subtract.outer(sample.calendar_positions, sample.calendar_positions))
        return np.maximum(1 - distances / (self.lags(sample) + 1), 0)
