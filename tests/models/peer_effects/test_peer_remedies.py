"""Each remedy that a warning of PeerEffects names, on a design that raises the warning."""

import numpy as np
import pytest
from remedy_cases import Remedy, assert_helps, off, precision
from shock_designs import PEER_TERM, PEERS, peer_model, peers, random_sources, ring, settled

PLAIN = "y ~ x + netmean(y, w)"


def fits(data, weights, formula=PEERS, normalize=True, **options):
    return lambda: peer_model(data, weights, formula, normalize).fit(**options)


def isolates(rng):
    weights = random_sources(5000, rng, isolates=0.1)
    data = peers(weights, rng).eval("y = y + 5")
    term = "netmean(x.notna(), w)"
    repaired = fits(data, weights, f"{PEERS} + {term}")
    return Remedy("Isolates in 'w'", term, fits(data, weights), repaired, off(PEER_TERM, 0.3))


def isolates_without_a_complete_column(rng):
    weights = random_sources(5000, rng, isolates=0.1)
    data = peers(weights, rng).eval("y = y + 5").set_index("unit")
    data.loc[0, "x"] = np.nan
    term = "netmean(one, w)"
    repaired = fits(data.assign(one=1), weights, f"{PEERS} + {term}")
    return Remedy("Isolates in 'w'", term, fits(data, weights), repaired, off(PEER_TERM, 0.3))


def sums_over_peers(rng):
    weights = random_sources(20_000, rng).multiply(rng.uniform(0.5, 1.5, (20_000, 1))).tocsr()
    data = peers(weights, rng).eval("y = y + 5")
    term = "netmean(x.notna(), w)"
    flawed = fits(data, weights, normalize=False)
    repaired = fits(data, weights, f"{PEERS} + {term}", normalize=False)
    return Remedy("do not sum to 1", term, flawed, repaired, off(PEER_TERM, 0.3))


def missing_covariate(rng, name="x"):
    weights = random_sources(20_000, rng)
    data = peers(weights, rng)
    data["x"] = data["x"].mask(rng.random(len(data)) < 0.2)
    data["e"] = np.exp(data["x"])
    text = name if name == "x" else f"({name})"
    term = f"netmean({text}.fillna({text}.mean()), w)"
    flawed = fits(data, weights, f"y ~ x + netmean({name}, w) + {PEER_TERM}")
    repaired = fits(data, weights, f"y ~ x + {term} + {PEER_TERM}")
    return Remedy("Peers' means of", term, flawed, repaired, off(PEER_TERM, 0.3))


def missing_expression(rng):
    return missing_covariate(rng, "log(e)")


def shared_shocks(rng):
    weights = ring(2000)
    data = peers(weights, rng, peer=0.0, contextual=0.0, shared=0.6)
    advice = "cov_type='network', cov_network='w'"
    repaired = fits(data, weights, PLAIN, cov_type="network", cov_network="w")
    flawed = fits(data, weights, PLAIN)
    return Remedy("share shocks", advice, flawed, repaired, precision(PEER_TERM), 0.9)


def omitted_contextual_effect(rng):
    weights = random_sources(5000, rng)
    data = peers(weights, rng, contextual=1.0)
    flawed = fits(data, weights, PLAIN)
    advice = "netmean(x, layer)"
    return Remedy("J test rejects", advice, flawed, fits(data, weights), off(PEER_TERM, 0.3))


def endogenous_covariate(rng):
    weights = ring(20_000, 1)
    data = peers(weights, rng)
    data["z"], errors = rng.normal(size=(2, len(data)))
    data["x"] = data["z"] + errors
    data["y"] = settled(weights, 0.3, data["x"].to_numpy() + settled(weights, 0.8, errors))
    flawed = fits(data, weights, PLAIN, cov_type="network")
    repaired = fits(data, weights, f"y ~ [x ~ z] + {PEER_TERM}", cov_type="network")
    return Remedy("J test rejects", "[x ~ z]", flawed, repaired, off(PEER_TERM, 0.3))


def unstable(rng):
    weights = random_sources(500, rng)
    data = peers(weights, rng)
    system = np.eye(500) + 1.2 * weights.toarray()
    data["y"] = np.linalg.solve(system, data["x"] + rng.normal(size=500))
    flawed = fits(data, weights, PLAIN, steps=1)
    repaired = fits(data, weights, PLAIN, steps=1, constrained=True)

    def excess(result):
        return max(result.spectral_radius() - 1, 0)

    return Remedy("may be unstable", "constrained=True", flawed, repaired, excess)


def many_effects(rng):
    weights = random_sources(2000, rng)
    data = peers(weights, rng).eval("pair = unit // 2")
    formula = PEERS + " + absorb(pair)"
    flawed = fits(data, weights, formula)
    repaired = fits(data, weights, formula, cluster_by="pair")
    return Remedy("effects are absorbed", "cluster_by=", flawed, repaired, precision("x"), 0.8)


def few_clusters(rng):
    weights = random_sources(1000, rng)
    data = peers(weights, rng).eval("school = unit // 200")
    flawed = fits(data, weights, cluster_by="school")
    repaired = fits(data, weights, cluster_by="school", cov_type="jackknife")

    def narrowness(result):
        return 1 / np.ptp(result.conf_int().loc[PEER_TERM].to_numpy())

    return Remedy("With only 5 clusters", "'jackknife'", flawed, repaired, narrowness, 0.7)


def weak_instruments(rng):
    weights = random_sources(1000, rng)
    data = peers(weights, rng).assign(idle=rng.normal(size=1000))
    flawed = fits(data, weights, f"y ~ idle + {PEER_TERM}")
    repaired = fits(data, weights, f"{PEERS} + idle")
    return Remedy("are weak", "Add covariates", flawed, repaired, lambda r: r.bse[PEER_TERM])


@pytest.mark.parametrize(
    "case",
    [
        isolates,
        isolates_without_a_complete_column,
        sums_over_peers,
        missing_covariate,
        missing_expression,
        shared_shocks,
        omitted_contextual_effect,
        endogenous_covariate,
        unstable,
        many_effects,
        few_clusters,
        weak_instruments,
    ],
)
def test_the_remedy_helps(case):
    assert_helps(case(np.random.default_rng(0)))
