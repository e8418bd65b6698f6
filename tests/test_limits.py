"""Jobs past the limits of docs/limits.md are refused before they allocate."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from awkward_models import PANELS, PEERS, REGRESS, SHOCKS, WITH_SLOPES, network, series
from cases import simulate
from doubts import Doubt, may_warn

import spillpanel as spp
from spillpanel import credit
from spillpanel import simulate as designs

HUGE = 10**12
PANEL, SPATIAL = PANELS[0], PANELS[-1]


def peak_megabytes(call):
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


def assert_refused_at_once(call, message="limit"):
    def refused():
        with pytest.raises(spp.SpillpanelError, match=message):
            call()

    assert peak_megabytes(refused) < 100


FORMULAS = {
    "characters": "x + " * 30_000 + "w",
    "calls": "abs(" * 101 + "x" + ")" * 101,
    "calls past Python's parser": "abs(" * 999 + "x" + ")" * 999,
    "operations": f"I({'+'.join('x' * 5000)})",
    "crossed terms": "*".join(f"I(x + {at})" for at in range(40)),
    "power": f"(x + w + v)**{HUGE}",
    "categories": "C(x):C(w)",
    "polynomial": f"poly(x, {HUGE})",
    "spline": f"bs(x, df={HUGE})",
    "range": f"lag(x, 0:{HUGE})",
    "range in Python's spelling": f"lead(x, range({HUGE**3}))",
    "nested ranges": "lag(lag(x, 0:99), 0:99)",
    "many ranges": "lag(w, 0:9)" + " + lag(x, 0:4999)" * 300,
}


@pytest.mark.parametrize("name", FORMULAS)
def test_formulas(name):
    data = REGRESS.data()
    assert_refused_at_once(lambda: REGRESS.fit(data, FORMULAS[name]))


def test_formulas_at_the_limit_of_nesting():
    expected = PANEL.baseline().params.to_numpy()
    for term in ("lag(" * 100 + "x" + ", 0)" * 100, "I(x" + " + 0" * 99 + ")"):
        np.testing.assert_allclose(PANEL.fit(terms=f"{term} + w").params, expected)


def test_columns_times_rows():
    data = pd.DataFrame({"y": 1.0, "g": np.arange(300_000) % 4000})
    assert_refused_at_once(lambda: spp.regress("y ~ C(g)", data), r"9.6 GB.*absorb\(\)")


def test_a_huge_lag():
    assert_refused_at_once(lambda: PANEL.fit(terms=f"lag(x, {HUGE**3})"), "None of the 540 rows")


def small_design():
    return designs.network_design(network(), periods=4)


def firms():
    economy = designs.economy(firms=100, industries=3, banks=3, years=5)
    return credit.Firms(economy.firms, economy.loans)


def dynamic(data, instruments):
    model = spp.DynamicPanel.from_formula("y ~ lag(y)", data, "id", "t", instruments=instruments)
    return model.fit(diagnostics=False)


JOBS = {
    "horizon": lambda: PANEL.baseline().impulse_response(1, horizon=HUGE),
    "probes": lambda: PANEL.baseline().impacts(probes=HUGE),
    "placebo": lambda: PANEL.baseline().placebo("net", draws=HUGE),
    "bootstrap": lambda: PANEL.baseline().score_bootstrap("x = 0", draws=HUGE),
    "dependence": lambda: PANEL.baseline().dependence_test(draws=HUGE),
    "instrument lags": lambda: SPATIAL.baseline().model.fit(instrument_lags=HUGE),
    "spatial order": lambda: SPATIAL.baseline().model.fit(spatial_order=HUGE),
    "instruments": lambda: SPATIAL.baseline().model.fit(instrument_lags=99, spatial_order=99),
    "peers of peers": lambda: PEERS.baseline().model.fit(instrument_order=65),
    "two-way test": lambda: SHOCKS.baseline().two_way_test("bootstrap", draws=HUGE),
    "horizons": lambda: spp.regress_by_horizon("y ~ x", REGRESS.data(), "id", "t", 2002, HUGE),
    "shares": lambda: spp.Connectedness(series()).fit(horizon=HUGE),
    "penalties": lambda: spp.Connectedness(series()).fit("ridge", n_penalties=HUGE),
    "shuffles": lambda: spp.Connectedness(series()).fit().shuffled_total(HUGE),
    "replications": lambda: designs.monte_carlo(designs.peer_design(), replications=HUGE),
    "units": lambda: designs.two_group_design(HUGE),
    "periods": lambda: designs.network_design(network(), HUGE),
    "links": lambda: designs.random_network("erdos-renyi", 10**6, 10**5),
    "people": lambda: designs.peer_design(HUGE),
    "layers": lambda: designs.peer_design(layers=HUGE),
    "banks": lambda: designs.relationship_design(10**5),
    "ring": lambda: designs.spatial_factor_design(HUGE),
    "economy": lambda: designs.economy(HUGE),
    "clusters": lambda: designs.two_group_design(clusters=HUGE**3),
    "periods past 64 bits": lambda: designs.two_group_design(periods=HUGE**3),
    "effect sizes": lambda: designs.power_analysis(small_design(), spillovers=range(HUGE)),
    "replications in all": lambda: designs.power_analysis(
        small_design(), spillovers=np.linspace(0.1, 0.5, 20), replications=10**6
    ),
    "workers": lambda: PANEL.baseline().placebo("net", draws=9, n_jobs=HUGE),
    "depth": lambda: PANEL.baseline().model.fit(min_depth=HUGE**3),
    "radius": lambda: PANEL.baseline().model.fit(cov_type="network", radius=HUGE),
    "drawn bands": lambda: PANEL.baseline().impulse_response(1, bands="percentile", draws=HUGE),
    "range of horizons": lambda: spp.regress_by_horizon(
        "y ~ x", REGRESS.data(), "id", "t", 2002, range(1, HUGE)
    ),
    "projections": lambda: spp.local_projections(
        "y ~ x", REGRESS.data(), "id", "t", horizons=range(HUGE)
    ),
    "levels": lambda: spp.regress("y ~ C(g, levels=n)", REGRESS.data(), context={"n": range(HUGE)}),
    "range of ids": lambda: network(ids=range(HUGE)),
    "digits": lambda: spp.regression_table(PANEL.baseline(), digits=HUGE),
    "digits of a frame": lambda: spp.Table.from_frame(series(), digits=HUGE),
    "choices": lambda: credit.robustness_grid(PANEL.baseline().model, {"steps": range(HUGE)}),
    "cells": lambda: credit.robustness_grid(dict, dict.fromkeys("abcd", range(100))),
    "run": lambda: firms().classify("coverage", run=HUGE),
    "window": lambda: firms().classify("coverage", window=HUGE),
    "transitions": lambda: firms().classify("coverage").transition_table(horizons=range(1, HUGE)),
    "range among instruments": lambda: dynamic(REGRESS.data(), f"iv(lag(x, 0:{HUGE}))"),
    "dynamic periods": lambda: dynamic(
        pd.DataFrame({"id": 1, "t": range(2000), "y": np.sin(range(2000))}), "gmm(y, 2)"
    ),
}


@pytest.mark.parametrize("name", JOBS)
def test_jobs(name):
    assert_refused_at_once(JOBS[name])


def test_a_huge_lag_among_instruments_means_all_lags():
    data = REGRESS.data()
    expected = dynamic(data, "gmm(y, 2, collapse=True)").params
    np.testing.assert_allclose(dynamic(data, f"gmm(y, 2, {HUGE**3}, True)").params, expected)


def test_ways_of_clustering():
    data = REGRESS.data()
    assert_refused_at_once(lambda: spp.regress("y ~ x", data, cluster_by=["g"] * 40), "up to 8")


@pytest.fixture(scope="module")
def many_units():
    case = simulate(units=12_000, periods=5)
    w, v = np.random.default_rng(0).normal(size=(2, len(case.data)))
    return case.data.assign(w=w, v=v), network(case.edges)


@may_warn(Doubt.J_REJECTS)
@pytest.mark.parametrize("model", WITH_SLOPES, ids=str)
def test_no_matrix_of_units_by_units(model, many_units):
    """One such matrix would take 1,152 MB."""
    data, net = many_units
    data = data[data.t == 2004] if model is PEERS else data
    assert peak_megabytes(lambda: model.fit(data, net=net)) < 100


def test_a_hub_and_a_huge_group_are_not_listed():
    star = pd.DataFrame({"source": 0, "target": range(1, 100_000)})
    hub = spp.Network.from_edges(star, directed=False)
    with pytest.raises(spp.SpillpanelError, match="Nest the terms"):
        hub @ hub
    with pytest.raises(spp.SpillpanelError, match="groups need no list"):
        spp.Network.from_groups(dict.fromkeys(range(100_000), "all")).to_edges()


def test_connectedness_refuses_endless_digits_and_cycles():
    result = spp.Connectedness(pd.DataFrame(np.random.default_rng(0).normal(size=(80, 3)))).fit()
    for call in (
        lambda: result.to_table(digits=10**9),
        lambda: result.frequency_bands(range(3, 10**9)),
    ):
        with pytest.raises(spp.SpillpanelError, match="limit"):
            call()
