"""The placebo under each option of a fit, and the remedies of its warnings."""

import pickle
import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from cases import FORMULA, simulate
from doubts import Doubt, may_warn
from numpy.testing import assert_allclose

import spillpanel as spp
from spillpanel.placebo.relabelling import Relabelling

SCRIPT = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks" / "placebo_size.py"))
TOO_OFTEN = "ignore:Units that 'net' links"


def relabelled(result, relabel="both"):
    """The network of the first draw with seed 0."""
    rng = np.random.default_rng(np.random.SeedSequence(0).spawn(1)[0])
    relabelling = Relabelling(result.model._specification, ["net"], [], relabel)
    return relabelling.draw(rng).specification.networks["net"]


def lenders(seed=0):
    return SCRIPT["lender_panel"](np.random.default_rng(seed), firms=300, banks=15, periods=5)


@may_warn(Doubt.WITHIN_BIAS, Doubt.FEW_DEGREES)
@pytest.mark.filterwarnings(TOO_OFTEN)
@pytest.mark.parametrize(
    ("terms", "data_options", "options"),
    [
        ("netlag(y, net) + exog(netmean(x, net)) + exog(lead(z1))", {}, {}),
        ("netlag(y, net) + endog(netmean(x, net))", {}, {}),
        ("netlag(y, net, 1:2)", {}, {}),
        ("netlag(y, net)", {"weights": "size"}, {}),
        ("netlag(y, net)", {"subset": "id < 100 and t > 2001"}, {}),
        ("netlag(y, net)", {}, {"method": "within"}),
        ("netlag(y, net)", {}, {"method": "corrected"}),
        ("netlag(y, net)", {}, {"instruments": "pooled", "min_depth": 2}),
        ("netlag(y, net)", {}, {"cov_type": "network"}),
        ("netlag(y, net @ net)", {}, {"cov_type": "network", "cov_network": "net", "radius": 1}),
        ("netlag(y, net)", {}, {"cov_type": "driscoll-kraay"}),
    ],
)
def test_a_draw_keeps_the_options_of_the_fit(case, terms, data_options, options):
    data = case.data.assign(size=1.0 + case.data.id % 5)

    def fit(network):
        formula = f"y ~ lag(y) + {terms} + x + cluster_time(g)"
        model = spp.NetworkPanel.from_formula(
            formula, data, "id", "t", {"net": network}, **data_options
        )
        return model.fit(diagnostics=False, **options)

    result = fit(spp.Network.from_edges(case.edges))
    placebo = result.placebo("net", 1, 0)
    again = fit(relabelled(result))
    tested = [name for name in result.params.index if "net" in name]
    assert_allclose(placebo.draws.loc[0], again.params[tested], rtol=1e-8)
    assert_allclose(placebo.draw_tvalues.loc[0], again.tvalues[tested], rtol=1e-8)


def test_units_trade_places_on_their_own_side_of_the_subset(case):
    result = case.model(subset="id < 100").fit(diagnostics=False)
    before = result.model._specification.networks["net"].targets
    after = relabelled(result).targets
    assert ((before < 100) == (after < 100)).all()
    assert (before % 4 == after % 4).all()
    assert (before != after).mean() > 0.8


@may_warn(Doubt.WEAK, Doubt.OVERFIT, Doubt.OVER_TIME)
def test_draws_run_no_checks(case, monkeypatch):
    result = case.fit()
    monkeypatch.delattr("spillpanel.models.network_panel.error_checks._shared_shocks")
    assert result.placebo("net", 2, 0).n_failed == 0
    with pytest.raises(NameError):
        case.fit()


@pytest.mark.parametrize(
    ("relabel", "options"), [("sources", {}), ("both", {"cov_type": "source"})]
)
def test_a_draw_across_groups_is_a_fit_from_scratch(relabel, options):
    model = lenders()
    result = model.fit("levels", diagnostics=False, **options)
    before = model._specification.networks["net"]
    after = relabelled(result, relabel)
    assert after.targets.equals(before.targets) == (relabel == "sources")
    assert not after.sources.equals(before.sources)
    again = spp.SpilloverSystem.from_formulas(
        model.formula, model._specification.panels, {"net": after}
    ).fit("levels", diagnostics=False, **options)
    placebo = result.placebo("net", 1, 0, relabel=relabel)
    assert_allclose(placebo.draw_tvalues.loc[0], again.tvalues.iloc[1], rtol=1e-8)
    assert not placebo.warnings
    assert ("of the sources" in repr(placebo)) == (relabel == "sources")


@pytest.mark.filterwarnings(TOO_OFTEN)
def test_relabelling_the_sources_alone_keeps_the_size():
    # With 3 draws, a true null's p-value is 1/4 in a quarter of the samples.
    lowest = {"both": [], "sources": []}
    for seed in range(30):
        result = lenders(seed).fit("levels", diagnostics=False)
        for relabel, found in lowest.items():
            placebo = result.placebo("net", 3, seed, relabel=relabel)
            found.append(placebo.pvalue == 0.25)
            assert ("Pass relabel='sources'" in repr(placebo.warnings)) == (relabel == "both")
    assert np.mean(lowest["sources"]) < 0.45 < np.mean(lowest["both"])  # 2.5 standard errors


def test_the_network_covariance_restores_the_size(case):
    team = case.data.id // 5
    networks = {"net": spp.Network.from_groups(case.data.assign(team=team), "id", "team")}
    lowest = []
    for seed in range(24):
        shared = np.random.default_rng(seed).normal(size=(2, 7, 30))[:, case.data.t - 2000, team]
        data = case.data.assign(y=case.data.z1 + 9 * shared[0], x=shared[1])
        model = spp.NetworkPanel.from_formula("y ~ netmean(x, net)", data, "id", "t", networks)
        with pytest.warns(spp.SpillpanelWarning, match="Fit with cov_type='network', cov_network="):
            plain = model.fit(method="within", diagnostics=False).placebo("net", 3, seed)
        result = model.fit(method="within", cov_type="network", diagnostics=False)
        cured = result.placebo("net", 3, seed)
        assert not cured.warnings
        lowest.append([plain.pvalue == 0.25, cured.pvalue == 0.25])
    before, after = np.mean(lowest, axis=0)
    assert after < 0.45 < before


def test_sources_survive_workers_and_have_checkpoints_of_their_own(tmp_path):
    result = lenders().fit("levels", diagnostics=False)
    relabelling = Relabelling(result.model._specification, ["net"], [], "sources")
    assert pickle.loads(pickle.dumps(relabelling)).relabel == "sources"
    result.placebo("net", 2, 0, relabel="sources", checkpoint=tmp_path / "run")
    with pytest.raises(spp.SpillpanelError, match="different job"):
        result.placebo("net", 2, 0, checkpoint=tmp_path / "run")


@pytest.mark.parametrize(
    ("relabel", "message"), [("sources", "for links from another group"), ("targets", "Unknown")]
)
def test_bad_ends(case, relabel, message):
    with pytest.raises(spp.SpillpanelError, match=message):
        case.fit(diagnostics=False).placebo("net", relabel=relabel)


def test_coarser_clusters_let_the_network_change():
    case = simulate(clusters=1)
    data = case.data.assign(team=case.data.id // 5, pair=case.data.id % 75)
    networks = {"net": spp.Network.from_groups(data, "id", "team")}

    def placebo(clusters):
        formula = f"y ~ lag(y) + x + netlag(x, net) + cluster_time({clusters})"
        model = spp.NetworkPanel.from_formula(formula, data, "id", "t", networks)
        return model.fit(diagnostics=False).placebo("net", 5, 0)

    for clusters, message in [("team", "repeat the real estimate"), ("pair", "keep their place")]:
        with pytest.warns(spp.SpillpanelWarning, match=f"{message}.*Use coarser clusters"):
            placebo(clusters)
    coarse = placebo("g")
    assert not coarse.warnings
    assert pd.concat([coarse.draws.iloc[:, 0], coarse.params]).is_unique


def test_tests_by_unit_warn_beside_errors_that_allow_for_the_network(case):
    model = case.with_columns(area=case.data.id // 3).model(FORMULA)
    linked = model.fit("levels", cov_type="network", diagnostics=False)
    clustered = model.fit("levels", cluster_by="area", diagnostics=False)
    calls = {"anderson_rubin_test": "x = 1", "anderson_rubin_set": "x", "score_bootstrap": "x = 1"}
    for method, argument in calls.items():
        with pytest.warns(spp.SpillpanelWarning, match="takes units to be independent"):
            getattr(linked, method)(argument)
        assert not getattr(clustered, method)(argument).warnings
