"""The test for correlation that is left between linked units' residuals.

The statistic sums, over links and periods, the products of the two ends' residuals. Removing the
effects ties a cluster's residuals together, so its mean under the null is not zero. Mean and
variance come from giving each unit's residuals a random factor and removing the effects again.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from spillpanel.data.limits import MOST_DRAWS, check_at_most
from spillpanel.errors import SpillpanelError, unknown
from spillpanel.estimation.effects.helmert import PeriodRows, select
from spillpanel.estimation.groups import group_sums
from spillpanel.estimation.linear import independent_columns, inverse_norms
from spillpanel.formula.specification import Specification
from spillpanel.linear.neighbours import weights_in
from spillpanel.models.network_panel.fitting import Fit
from spillpanel.networks.aligned import AlignedNetwork
from spillpanel.networks.links import Links
from spillpanel.networks.network import Network
from spillpanel.results.draws import draw_in_batches
from spillpanel.results.hypothesis import HypothesisTest, joint_test, single_test


class _Side:
    """One equation's values in a period, as the panel's units by variables."""

    def __init__(self, fit: Fit, cov: np.ndarray) -> None:
        self.fit = fit
        self.cov = cov
        self.effects = fit.equation.effects
        self.steps = {step.period: step for step in self.effects.rows.steps}
        self.n_units = len(fit.equation.panel._rows.units)

    def observed(self, period: int) -> np.ndarray:
        """The residuals, their root mean square, then the regressors."""
        step = self.steps[period]
        residuals = self.fit.estimate.residuals[step.out]
        spread = np.full(len(residuals), np.sqrt(np.mean(residuals**2)))
        regressors = self.fit.equation.regressors[:, step.out]
        return self._by_unit(np.vstack([residuals, spread, regressors]), step)

    def shuffled(self, period: int, factors: np.ndarray) -> np.ndarray:
        step = self.steps[period]
        clusters = self.effects.clusters
        residuals = self.fit.estimate.residuals[None, step.out]
        values = residuals * select(factors, step.kept_units)
        self.effects.remove_cells(values, step)
        if clusters is not None:
            # Removing the effects twice must not cost variance twice.
            codes = select(clusters[step.rows], step.kept)
            before, after = (
                group_sums(v**2, codes, self.effects.n_clusters) for v in (residuals, values)
            )
            values *= (np.sqrt(before) * inverse_norms(after)).take(codes, axis=1)
        return self._by_unit(values, step)

    def _by_unit(self, values: np.ndarray, step: PeriodRows) -> np.ndarray:
        spread = np.zeros((self.n_units, len(values)))
        spread[self.fit.equation.panel_units[step.kept_units]] = values.T
        return spread


@dataclass(frozen=True)
class _Pairing:
    """Links between two equations' units: for each target period, the source's and the weights."""

    name: str
    target: str
    source: str
    links: dict[int, tuple[int, Links]]


def dependence_test(
    specification: Specification,
    fits: Mapping[str, tuple[Fit, np.ndarray]],
    network: str | Network | None,
    draws: int,
    seed: Any,
) -> HypothesisTest:
    """``fits`` holds each tested equation's fit and covariance."""
    draws = check_at_most("draws", draws, 50, MOST_DRAWS)
    sides = {group: _Side(*fit) for group, fit in fits.items()}
    pairings = _pairings(specification, sides, network)
    observed, weights, estimation_cov = _observe(pairings, sides)

    def draw(rng: np.random.Generator, count: int) -> np.ndarray:
        factors = {g: rng.normal(size=(count, s.effects.rows.n_units)) for g, s in sides.items()}
        sums = np.zeros((count, len(pairings)))
        for at, pairing in enumerate(pairings):
            for period, (source_period, links) in pairing.links.items():
                targets = sources = sides[pairing.target].shuffled(period, factors[pairing.target])
                if pairing.source != pairing.target:
                    sources = sides[pairing.source].shuffled(source_period, factors[pairing.source])
                sums[:, at] += np.einsum("nd,nd->d", targets, links.dot(sources))
        return sums

    drawn = draw_in_batches(draw, draws, max(side.n_units for side in sides.values()), seed)
    cov = np.atleast_2d(np.cov(drawn.T)) * (1 + 1 / draws)
    # Links to all of one's cluster say nothing: its residuals sum to zero in every draw.
    informative = np.diag(cov) > (1e-9 * weights) ** 2
    informative &= independent_columns(cov * np.outer(informative, informative))
    if not informative.any():
        raise SpillpanelError(
            "No link can show dependence: none joins two units of the sample in one period, or "
            "the links are the clusters, whose effects are removed. Test another network."
        )
    gaps = (observed - drawn.mean(axis=0))[informative]
    cov = (cov + estimation_cov)[np.ix_(informative, informative)]
    names = ", ".join(p.name for p, used in zip(pairings, informative, strict=True) if used)
    name = "Linked-residual test"
    null = f"no correlation between residuals linked by {names}"
    if len(gaps) > 1:
        return joint_test(name, null, gaps, cov, draws - 1)
    weight = weights[informative][0]
    return single_test(name, null, gaps[0] / weight, cov[0, 0] / weight**2, 0.0, draws - 1)


def _observe(
    pairings: list[_Pairing], sides: Mapping[str, _Side]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The sums of products, their value under perfect correlation, and the estimates' noise."""
    sums = np.zeros((2, len(pairings)))
    slopes = {group: np.zeros((len(pairings), len(side.cov))) for group, side in sides.items()}
    for at, pairing in enumerate(pairings):
        for period, (source_period, links) in pairing.links.items():
            reached = links.dot(sides[pairing.source].observed(source_period))
            products = sides[pairing.target].observed(period).T @ reached
            sums[:, at] += products[0, 0], products[1, 1]
            slopes[pairing.target][at] += products[2:, 0]
            slopes[pairing.source][at] += products[0, 2:]
    noise = [slopes[group] @ side.cov @ slopes[group].T for group, side in sides.items()]
    return sums[0], sums[1], np.add.reduce(noise)


def _pairings(
    specification: Specification, sides: Mapping[str, _Side], network: str | Network | None
) -> list[_Pairing]:
    if isinstance(network, Network):
        if len(sides) > 1:
            raise SpillpanelError(
                "Say whose residuals the network links: call result[group].dependence_test."
            )
        ((group, side),) = sides.items()
        rows = side.fit.equation.panel._rows
        aligned = AlignedNetwork("the given network", network, rows, rows, one_group=True)
        return [_pair(aligned, group, group, 0, sides)]
    terms = {
        (term.network, term.argument.group, group): term
        for group in sides
        for term in specification.network_terms(group)
    }
    chosen = [key for key in terms if network is None or key[0] == network]
    if not terms:
        raise SpillpanelError("The formula has no network. Pass the Network to test along.")
    if not chosen:
        raise unknown("network", network, list(dict.fromkeys(key[0] for key in terms)))
    return [
        _pair(
            specification.aligned(terms[name, source, target]),
            source,
            target,
            specification.period_offset(source, target),
            sides,
        )
        for name, source, target in chosen
    ]


def _pair(
    aligned: AlignedNetwork, source: str, target: str, offset: int, sides: Mapping[str, _Side]
) -> _Pairing:
    """Where the sources have no residuals here, targets are linked by the sources they share."""
    links = {}
    for period in sides[target].steps:
        weights = weights_in(aligned, period)
        if source not in sides:
            links[period] = period, _sharing_sources(weights)
        elif period + offset in sides[source].steps:
            links[period] = period + offset, weights
    if source in sides:
        return _Pairing(aligned.name, target, source, links)
    return _Pairing(f"common sources in {aligned.name}", target, target, links)


def _sharing_sources(weights: Links) -> Links:
    matrix = weights.matrix()
    shared = Links(sparse.csr_array((matrix.shape[0],) * 2), matrix, matrix.T.tocsr())
    return shared.minus_diagonal(shared.diagonal())
