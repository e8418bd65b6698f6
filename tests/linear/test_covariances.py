"""One set of covariances serves every linear model."""

import inspect
import sys

import cases
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from doubts import Doubt, may_warn
from numpy.testing import assert_allclose

import spillpanel as spp
from spillpanel.linear import covariances
from spillpanel.linear.covariances.base import COVARIANCES

COLUMBUS = spp.datasets.load("columbus")
NEW_FILE = """
from dataclasses import dataclass

from spillpanel.linear.covariances.base import Covariance


@dataclass(frozen=True)
class Cautious(Covariance):
    name = "cautious"
    caution: float = 4.0

    def meat(self, scores, sample):
        return self.caution * super().meat(scores, sample)
"""


def factor_model(seed=0, units=120, periods=25, shared=0.0):
    """With ``shared``, each region's units have shocks in common, in x1 and in the error."""
    drawn = spp.simulate.spatial_factor_design(units, periods).draw(seed=seed)
    data = drawn.data.assign(region=drawn.data.unit // 4)
    shocks = np.random.default_rng(seed).normal(size=(2, units, periods + 2))
    x, error = shared * shocks[:, data.region, data.period]
    data = data.assign(x1=data.x1 + x, y=data.y + 3 * x + 3 * error)
    formula = "y ~ x1 + x2" if shared else drawn.model.formula
    return spp.SpatialFactorPanel.from_formula(formula, data, "unit", "period", drawn.networks)


def peer_model(formula="CRIME ~ INC + HOVAL + netmean(CRIME, border)"):
    return spp.PeerEffects.from_formula(formula, COLUMBUS.data, "id", COLUMBUS.networks)


FITS = {
    "panel": lambda **options: cases.simulate(400).fit(instruments="levels", **options),
    "gmm": lambda **options: cases.simulate(400).fit(
        instruments="gmm", collapse=True, steps=1, **options
    ),
    "system": lambda **options: spp.simulate.two_group_design().draw(0).model.fit(**options),
    "factors": lambda **options: factor_model().fit(**options),
    "mean group": lambda **options: factor_model().fit(mean_group=True, **options),
    "peers": lambda **options: peer_model().fit(**options),
    "regress": lambda **options: spp.regress("CRIME ~ INC", COLUMBUS.data, **options),
}


@pytest.fixture
def new_covariance(tmp_path, monkeypatch):
    (tmp_path / "cautious.py").write_text(NEW_FILE)
    monkeypatch.setattr(covariances, "__path__", [*covariances.__path__, str(tmp_path)])
    exec(inspect.getsource(covariances), vars(covariances))  # what importing the folder does
    yield
    del COVARIANCES["cautious"], sys.modules[f"{covariances.__name__}.cautious"]


@may_warn(Doubt.WEAK, Doubt.J_REJECTS, Doubt.OVERFIT)
@pytest.mark.parametrize("family", FITS)
def test_a_covariance_in_one_file_works_in_every_model(new_covariance, family):
    plain = FITS[family](cov_type="robust" if family in ("peers", "regress") else "cluster")
    found = FITS[family](cov_type="cautious", caution=9.0)
    assert_allclose(found.params, plain.params)
    assert_allclose(found.bse, 3 * plain.bse)
    assert "cautious" in str(found.summary())
    assert "cautious" in str(spp.regression_table(found))


@pytest.mark.parametrize("family", FITS)
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cov_type": "clustered"}, "Did you mean 'cluster'"),
        ({"cov_type": "robust", "cluster_by": "g"}, "cluster_by= belongs to"),
    ],
)
def test_bad_options(family, options, message):
    with pytest.raises(spp.SpillpanelError, match=message):
        FITS[family](**options)


@pytest.mark.parametrize("kind", ["HC0", "HC1"])
def test_both_robust_covariances_equal_statsmodels_in_both_cross_section_models(kind):
    formula = "CRIME ~ INC + HOVAL"
    expected = smf.ols(formula, COLUMBUS.data).fit(cov_type=kind).bse
    assert_allclose(spp.regress(formula, COLUMBUS.data, cov_type=kind).bse, expected)
    assert_allclose(peer_model(formula).fit(cov_type=kind).bse, expected)


def test_robust_keeps_each_familys_meaning_and_says_which():
    regression = spp.regress("CRIME ~ INC + HOVAL", COLUMBUS.data)
    peers = peer_model("CRIME ~ INC + HOVAL").fit()
    assert (round(regression.bse["INC"], 4), round(peers.bse["INC"], 4)) == (0.4610, 0.4466)
    assert "robust (HC1" in str(regression.summary())
    assert "robust (HC0" in str(peers.summary())


def test_unadjusted_errors_and_the_jackknife_in_regress():
    data = COLUMBUS.data.assign(block=np.arange(49) // 2)
    found = spp.regress("CRIME ~ INC", data, cov_type="unadjusted")
    assert_allclose(found.bse, smf.ols("CRIME ~ INC", data).fit().bse)
    found = spp.regress("CRIME ~ INC", data, cov_type="jackknife", cluster_by="block")
    shifts = [
        smf.ols("CRIME ~ INC", data[data.block != b]).fit().params - found.params for b in range(25)
    ]
    assert_allclose(found.bse, np.sqrt(24 / 25 * np.sum(np.square(shifts), axis=0)))


@pytest.mark.parametrize(("spelling", "message"), [("48 ", "more than one way"), ("", "missing")])
@pytest.mark.parametrize("whole_units", [True, False])
def test_a_misspelled_or_empty_cluster_is_refused(counties, spelling, message, whole_units):
    data = counties.data.assign(state=counties.data.state.astype(str))
    wrong = (data.state == "48") & (data.county % 4 == 1) & (whole_units | (data.year > 1990))
    data.loc[wrong, "state"] = spelling
    model = spp.NetworkPanel.from_formula("income ~ lag(income)", data, "county", "year")
    with pytest.raises(spp.SpillpanelError, match=message):
        model.fit(cluster_by="state")
    with pytest.raises(spp.SpillpanelError, match=message):
        spp.regress("income ~ murdrate", data, cluster_by="state")


def test_the_clusters_of_the_errors_are_counted_and_printed(counties):
    model = spp.NetworkPanel.from_formula("income ~ lag(income)", counties.data, "county", "year")
    result = model.fit(cluster_by="state")
    assert (result.n_clusters, result.n_error_clusters) == (1, 46)
    assert round(result.bse.iloc[0], 4) == 0.0728
    assert "Clusters 46 (state)" in " ".join(str(result.summary()).split())
    assert model.fit().n_error_clusters == 2197
    two_ways = spp.regress("income ~ murdrate", counties.data, cluster_by=["county", "state"])
    assert two_ways.n_error_clusters == 46
    assert spp.regress("CRIME ~ INC", COLUMBUS.data).n_error_clusters == 49


@pytest.mark.parametrize("options", [{}, {"weight": "paper"}, {"steps": 1}, {"mean_group": True}])
def test_the_factor_model_clusters(options):
    model = factor_model()
    plain = model.fit(**options)
    assert_allclose(model.fit(cluster_by="unit", **options).bse, plain.bse)
    regions = model.fit(cluster_by="region", **options)
    assert_allclose(regions.params, plain.params)
    assert (regions.n_error_clusters, regions.df_resid) == (30, 29)
    assert regions.table_rows["Clustered by"] == "region"


def test_the_factor_models_clustered_errors_equal_least_squares_without_factors():
    model = factor_model(shared=1.0)
    found = model.fit(0, 0, steps=1, cluster_by="region")
    data = model._specification.panels[""].frame
    groups = {"groups": data.region, "use_correction": False}
    expected = smf.ols("y ~ x1 + x2 + C(unit)", data).fit(cov_type="cluster", cov_kwds=groups)
    assert_allclose(found.bse[["x1", "x2"]], expected.bse[["x1", "x2"]] * np.sqrt(30 / 29))


@may_warn(Doubt.J_REJECTS, Doubt.MOST_FACTORS)
def test_clustering_repairs_the_factor_models_size_under_regional_shocks():
    found = []
    for seed in range(150):
        model = factor_model(seed, units=240, periods=50, shared=1.5)
        fits = {by: model.fit(cluster_by=by) for by in ("unit", "region")}
        found.append(
            {"estimate": fits["unit"].params["x1"], **{by: f.bse["x1"] for by, f in fits.items()}}
        )
    frame = pd.DataFrame(found)
    assert frame.unit.mean() < 0.75 * frame.estimate.std()
    assert frame.region.mean() == pytest.approx(frame.estimate.std(), rel=0.2)


def test_what_a_model_cannot_honour_is_refused_with_the_reason():
    with pytest.raises(spp.SpillpanelError, match="one estimate for each unit"):
        factor_model().fit(mean_group=True, cluster_by="period")
    with pytest.raises(spp.SpillpanelError, match="several stages"):
        factor_model().fit(cov_type="jackknife")
    with pytest.raises(spp.SpillpanelError, match="mixes each unit's rows"):
        FITS["panel"](cov_type="HC1")
