"""Errors that may be correlated between units with the same sources, such as a firm's banks."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsmr

from spillpanel.errors import SpillpanelError, listed
from spillpanel.estimation.effects.blocks import BlockInverse
from spillpanel.linear.covariances.base import Covariance, Estimate, Variance
from spillpanel.linear.neighbours import chosen_networks, formula_networks, periods_of, weights_in
from spillpanel.linear.sample import EstimationSample
from spillpanel.linear.small_sample import SmallSample
from spillpanel.networks.aligned import AlignedNetwork

_LARGEST_FACTORED_BLOCK = 3000


@dataclass(frozen=True)
class BySource(Covariance):
    """After Adao, Kolesar and Morales (2019): sources, not their targets, are independent."""

    name = "source"
    cov_network: Any = None

    def estimate(self, fit: Estimate, rule: SmallSample) -> Variance:
        sample = rule.sample
        network = self.network(sample)
        linear = self.linear(fit)
        # What each row's error adds to each coefficient. Its part along the links goes to them.
        influence = linear.instruments.times(linear.influence)
        by_source = np.zeros((len(network.sources.units), len(influence)))
        link_weight = np.zeros(len(by_source))
        root_weights = sample.effects.on_rows(sample.root_weights)
        for period in periods_of(sample):
            links = weights_in(network, period.position).matrix()[period.units]
            link_weight += links.sum(axis=0)
            self._require_few_sources(network, int(np.count_nonzero(link_weight)), sample)
            links = sparse.csr_array(links.multiply(root_weights[period.rows, None]))
            shares = _least_norm_fit(links, influence[:, period.rows].T)
            by_source += shares * (links.T @ linear.residuals[period.rows])[:, None]
            influence[:, period.rows] -= (links @ shares).T
        share = link_weight / link_weight.sum()
        if share.max() > 0.999:
            raise SpillpanelError(
                f"One source has all the links of {network.name!r}. Use another cov_type."
            )
        by_source /= 1 - share[:, None]
        by_unit = sample.units.sums(influence, linear.residuals)
        matrix = rule.pair_factor * (by_source.T @ by_source + by_unit @ by_unit.T)
        default = self.default(fit, rule)
        found = self.at_least(default, matrix, 1 / (share @ share) - 1, sample)
        count = int(np.count_nonzero(share))
        return found.by(f"the sources of {network.name}", f"{count:,} sources", count)

    def network(self, sample: EstimationSample) -> AlignedNetwork:
        across = [
            name for name, network in formula_networks(sample).items() if not network.one_group
        ]
        chosen = chosen_networks(sample, self.cov_network or across)
        if len(chosen) > 1:
            raise SpillpanelError(
                f"cov_type='source' takes one network. Name one of {listed(chosen)} with "
                "cov_network=."
            )
        (network,) = chosen.values()
        return network

    def _require_few_sources(
        self, network: AlignedNetwork, sources: int, sample: EstimationSample
    ) -> None:
        if not 0 < sources < sample.units.size:
            raise SpillpanelError(
                f"cov_type='source' needs fewer sources than units, and {network.name!r} has "
                f"{sources:,} for {sample.units.size:,}. Pass cov_type='network'."
            )


def _least_norm_fit(links: sparse.csr_array, values: np.ndarray) -> np.ndarray:
    """The smallest coefficients of each column of ``values`` on the columns of ``links``."""
    fit = np.zeros((links.shape[1], values.shape[1]))
    used = np.flatnonzero(links.sum(axis=0))
    if not len(used):
        return fit
    links = links[:, used]
    inverse = BlockInverse(sparse.csr_array(links.T @ links), _LARGEST_FACTORED_BLOCK)
    if inverse.complete:
        solution = inverse.solve(links.T @ values)
        fit[used] = solution - inverse.null_part(solution)
    else:
        fit[used] = np.column_stack(
            [lsmr(links, part, atol=1e-10, btol=1e-10)[0] for part in values.T]
        )
    return fit
