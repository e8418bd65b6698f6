"""Check whether linked units' residuals move together, and whether a common factor is the cause."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from spillpanel.linear.covariances.base import Covariance
from spillpanel.linear.covariances.by_source import BySource
from spillpanel.linear.covariances.clustered import Clustered
from spillpanel.linear.covariances.linked import Linked, usable_radius
from spillpanel.linear.covariances.over_time import DriscollKraay
from spillpanel.linear.nearby_residuals import fixed_clusters, neighbours_residuals
from spillpanel.linear.neighbours import (
    Period,
    chosen_networks,
    formula_networks,
    periods_of,
    weights_in,
)
from spillpanel.linear.sample import EstimationSample
from spillpanel.linear.ties import Ties
from spillpanel.networks.aligned import AlignedNetwork
from spillpanel.results.facts import Check
from spillpanel.results.hypothesis import HypothesisTest
from spillpanel.threads import in_threads

_LEVEL = 0.01
_SHARE_INSIDE_CLUSTERS = 0.9
_FACTOR_SHARE = 0.6
_FACTOR_PERIODS = 4
# The factor check costs the cube of its periods, so it takes only this many of the last.
_MOST_PERIODS = 250
_PERSISTENT = "A persistent factor also biases the estimates: use SpatialFactorPanel."


class Findings(NamedTuple):
    checks: list[Check]
    doubts: list[str]

    def joined(self, other: "Findings") -> "Findings":
        return Findings([*self.checks, *other.checks], [*self.doubts, *other.doubts])


@dataclass(frozen=True)
class Residuals:
    """A fit's transformed residuals, and what their check must allow for.

    Attributes
    ----------
    clusters : each row's group, in which the effects make a period's residuals sum to zero.
    serial : whether a unit's residuals may be correlated over time.
    simultaneous : regressors that hold same-period outcomes, and their coefficients' covariance.
    factor_remedy : the options that allow for a common factor; None if it is not looked for.
    """

    values: np.ndarray
    clusters: np.ndarray | None
    serial: bool = True
    simultaneous: tuple[np.ndarray, np.ndarray] | None = None
    factor_remedy: str | None = "cov_type='driscoll-kraay'"


def check_shared_shocks(
    sample: EstimationSample, residuals: Residuals, covariance: Covariance
) -> Findings:
    """For each network of the formula, the linked-residual and common-factor checks."""
    networks = formula_networks(sample)
    periods = periods_of(sample) if networks else []
    fixed = fixed_clusters(sample, residuals.clusters, periods)
    looks_for_factor = residuals.factor_remedy is not None and len(periods) >= _FACTOR_PERIODS

    def measure(name: str) -> tuple[HypothesisTest | None, float | None]:
        nearby = neighbours_residuals(
            sample, residuals.values, residuals.clusters, networks[name], periods, fixed
        )
        test = _linked_test(sample, residuals, nearby, name)
        if test is None or not looks_for_factor:
            return test, None
        return test, _factor_share(sample, residuals.values, nearby, periods[-_MOST_PERIODS:])

    checks = []
    shared = []
    factor = False
    for name, (test, share) in zip(networks, in_threads(measure, networks), strict=True):
        if test is None:
            continue
        network = networks[name]
        rejects = test.pvalue < _LEVEL / len(networks)
        flagged = rejects and not _allows_for(covariance, network, sample, periods)
        checks.append(
            Check(f"Linked residuals, {name}", "uncorrelated", test.statistic, test, flagged)
        )
        shared += [network] if flagged else []
        if share is not None:
            checks.append(
                Check(
                    f"Common factor, {name}",
                    f"share under {_FACTOR_SHARE}",
                    share,
                    None,
                    rejects and share > _FACTOR_SHARE,
                )
            )
            factor |= checks[-1].flagged
    if factor and isinstance(covariance, DriscollKraay):
        return Findings(
            checks, [f"The shocks that linked units share look like a common factor. {_PERSISTENT}"]
        )
    if factor:
        doubt = (
            "The shocks that linked units share look like a common factor, which can fake a "
            f"spillover. Pass {residuals.factor_remedy}. {_PERSISTENT}"
        )
        return Findings(checks, [doubt])
    return Findings(checks, list(_doubts(shared, covariance, sample)))


def linked_residual_test(
    sample: EstimationSample, residuals: Residuals, network: AlignedNetwork
) -> HypothesisTest | None:
    """The linked-residual check alone, for any network."""
    periods = periods_of(sample)
    fixed = fixed_clusters(sample, residuals.clusters, periods)
    nearby = neighbours_residuals(
        sample, residuals.values, residuals.clusters, network, periods, fixed
    )
    return _linked_test(sample, residuals, nearby, network.name)


def simultaneous_terms(sample: EstimationSample) -> np.ndarray:
    """Mark the regressors that hold outcomes of the same period."""
    design = sample.design
    carries = design.specification.carries_outcome
    return np.array([carries(design.group, c.term, design.group, "now") for c in sample.columns])


def simultaneous_part(
    sample: EstimationSample, cov: np.ndarray, regressors: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray] | None:
    """The ``simultaneous`` of `Residuals`, from a covariance that ends with the slopes'."""
    now = simultaneous_terms(sample)
    regressors = sample.regressors if regressors is None else regressors
    slopes = cov[-len(now) :, -len(now) :]
    return (regressors[now], slopes[np.ix_(now, now)]) if now.any() else None


def cells_of(sample: EstimationSample, has_intercept: bool) -> np.ndarray | None:
    """Of the absorbed effects, the finest whose groups lie inside one period each."""
    design = sample.design
    everyone = np.zeros(len(sample.outcome), dtype=np.intp)
    inside = [
        g for g in design.absorbed if not design.has_periods or sample.periods.around(g) is not None
    ]
    if not inside:
        return everyone if has_intercept and not design.has_periods else None
    finest = max(inside, key=lambda groups: groups.size)
    return everyone if design.has_periods and finest.size == sample.periods.size else finest.codes


def _linked_test(
    sample: EstimationSample, residuals: Residuals, nearby: np.ndarray, name: str
) -> HypothesisTest | None:
    """One-sided. None where the ties are the clusters, whose residuals sum to zero anyway."""
    values = residuals.values
    if not nearby @ nearby > 1e-18 * (values @ values):
        return None
    products = sample.units.sums(values[None], nearby)[0] if residuals.serial else values * nearby
    variance = 2 * (products @ products)
    if residuals.simultaneous is not None:
        # Anselin and Kelejian (1997): an error in the neighbours' coefficient moves the sum.
        regressors, cov = residuals.simultaneous
        slopes = 2 * (regressors @ nearby)
        variance += slopes @ cov @ slopes
    if not variance > 0:
        return None
    z = float(products.sum() / np.sqrt(variance))
    null = f"residuals linked by {name} are not positively correlated"
    return HypothesisTest("Linked-residual check", null, z, 1, float(special.ndtr(-z)), "normal")


def _factor_share(
    sample: EstimationSample, values: np.ndarray, nearby: np.ndarray, periods: list[Period]
) -> float:
    """A factor makes the products of residuals and their neighbours' of rank one across periods."""
    count = len(periods)
    rows = slice(periods[0].rows.start, None)
    values = values[rows]
    nearby = nearby[rows]
    if len(values) == count * sample.units.size:
        products = np.dot(values.reshape(count, -1), nearby.reshape(count, -1).T)
    else:
        starts = [period.rows.start - rows.start for period in periods]
        layout = sample.units.codes[rows], np.append(starts, len(values))
        own, others = (sparse.csr_array((part, *layout)) for part in (values, nearby))
        dense = count * sample.units.size <= 4 * len(values)
        products = own.toarray() @ others.toarray().T if dense else (own @ others.T).toarray()
    eigenvalues = np.linalg.eigvalsh(products + products.T)
    return float(eigenvalues[-1] / np.abs(eigenvalues).sum())


def _allows_for(
    covariance: Covariance, network: AlignedNetwork, sample: EstimationSample, periods: list[Period]
) -> bool:
    if isinstance(covariance, DriscollKraay):
        return True
    if isinstance(covariance, BySource):
        return covariance.network(sample) is network
    ties = Ties.of(weights_in(network, periods[-1].position), network.one_group)
    if isinstance(covariance, Linked):
        chosen = chosen_networks(sample, covariance.cov_network)
        return network.name in chosen or _is_part_of(
            network, list(chosen.values()), periods[-1].position
        )
    if not isinstance(covariance, Clustered):
        return False
    last = periods[-1]
    present = np.zeros((len(sample.panel._rows.units), 1))
    present[last.units] = 1.0
    codes = np.zeros(len(present), dtype=np.intp)
    inside = 0.0
    for way in covariance.ways(sample):
        codes[last.units] = way.codes[last.rows]
        inside = max(inside, np.vdot(present, ties.inside(codes).dot(present)))
    return bool(inside >= _SHARE_INSIDE_CLUSTERS * np.vdot(present, ties.dot(present)))


def _is_part_of(network: AlignedNetwork, others: list[AlignedNetwork], period: int) -> bool:
    """Whether another network has nearly all of its links, as borders have those within states."""
    listed = [n.at(period).links for n in (network, *others) if n.one_group]
    if not network.one_group or any(links.members is not None for links in listed):
        return False
    own, *rest = (links.direct for links in listed)
    covered = (own.multiply((other + other.T) > 0).sum() for other in rest)
    return any(part >= _SHARE_INSIDE_CLUSTERS * own.sum() for part in covered)


def _doubts(
    shared: list[AlignedNetwork], covariance: Covariance, sample: EstimationSample
) -> Iterator[str]:
    if not shared:
        return
    names = [network.name for network in shared]
    who = " and ".join(map(repr, names))
    (first, *_) = shared
    if len(shared) == 1 and not first.one_group and len(first.sources.units) < sample.units.size:
        remedy = f"cov_type='source', cov_network={first.name!r}"
    else:
        if isinstance(covariance, Linked):
            names = [*chosen_networks(sample, covariance.cov_network), *names]
        remedy = _network_remedy(sample, names)
    clustered = getattr(covariance, "cluster_by", None) is not None
    instead = " in place of cluster_by=" if clustered and "absorb" not in remedy else ""
    yield (
        f"Units linked by {who} share shocks, so standard errors are too small, and a spillover "
        f"can look significant when there is none. Pass {remedy}{instead}."
    )


def _network_remedy(sample: EstimationSample, names: list[str]) -> str:
    """Where most units are close to each other, only other periods are left to compare with."""
    radius = usable_radius(sample, names, periods_of(sample)[-1])
    if not radius and sample.design.has_periods:
        return "cov_type='driscoll-kraay' (most units are linked, so this needs many periods)"
    if not radius:
        return "the shared shocks' causes as regressors or absorb() effects: most units are linked"
    narrower = "" if radius == Linked.radius else f", radius={radius}"
    return f"cov_type='network', cov_network={names[0] if len(names) == 1 else names!r}{narrower}"
