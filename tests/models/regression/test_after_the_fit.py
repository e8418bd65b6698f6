"""First stages, R-squared, predictions, tests of terms and several fits, against peers."""

import pickle

import numpy as np
import pandas as pd
import pyfixest
import pytest
import statsmodels.formula.api as smf
from cases import simulate
from doubts import Doubt, may_warn
from linearmodels import IV2SLS, PanelOLS
from numpy.testing import assert_allclose

import spillpanel as spp

EFFECTS = " + absorb(id) + absorb(t)"


@pytest.fixture(scope="module")
def data():
    data = simulate(60, holes=0.05).data
    for name, shift in (("x1", 1), ("x2", 2)):
        moved = data[["id", "t", "x"]].assign(t=data.t + shift).rename(columns={"x": name})
        data = data.merge(moved, how="left")
    data = data.assign(w=1.0 + data.id % 4, v=np.sin(data.index), u=np.cos(3.0 * data.index))
    return data.sample(frac=1, random_state=0)


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize(("ours", "theirs"), [("", ""), (EFFECTS, " | id + t")])
def test_a_first_stage_is_the_regression_on_the_instruments(data, ours, theirs, weights):
    result = spp.regress("y ~ [x ~ z1 + z2] + v" + ours, data, weights=weights, cluster_by="id")
    stage = pickle.loads(pickle.dumps(result.remove_data())).first_stage[" x "]
    expected = pyfixest.feols(
        "x ~ v + z1 + z2" + theirs, data, weights=weights, vcov={"CRV1": "id"}
    )
    assert_allclose([stage.params, stage.bse], [expected.coef(), expected.se()], rtol=1e-6)
    assert stage.rsquared == pytest.approx(expected._r2)
    assert stage.rsquared_within == pytest.approx(expected._r2_within if ours else expected._r2)
    assert stage.outcome_mean == pytest.approx(np.average(data.x, weights=data.get(weights)))
    slopes = expected.coef().to_numpy()[-2:]
    f_statistic = slopes @ np.linalg.solve(expected._vcov[-2:, -2:], slopes) / 2
    assert result.first_stage.diagnostics.loc["x", "f.stat"] == pytest.approx(f_statistic)
    assert "First-stage F" in spp.regression_table([result, stage]).to_frame().index
    with pytest.raises(spp.SpillpanelError, match="fit its formula with regress"):
        _ = stage.resid


def test_two_stages_against_linearmodels(data):
    result = spp.regress("y ~ [x ~ z1 + z2] + v", data, weights="w")
    expected = IV2SLS.from_formula("y ~ 1 + v + [x ~ z1 + z2]", data, weights=data.w).fit()
    columns = ["rsquared", "partial.rsquared"]
    found = result.first_stage.diagnostics[columns]
    assert_allclose(found, expected.first_stage.diagnostics[columns].astype(float))
    assert result.rsquared == pytest.approx(expected.rsquared)
    assert_allclose(result.predict(data[["x", "v"]]), expected.fitted_values.squeeze())


def test_first_stage_diagnostics_do_not_depend_on_the_columns_units(data):
    found, expected = (
        spp.regress("y ~ [x ~ z1] + z2 + v", rows).first_stage.diagnostics
        for rows in (data.assign(z2=data.z2 / 1e6, v=data.v * 1e12), data)
    )
    pd.testing.assert_frame_equal(found, expected)


def test_the_panels_first_stage_measures_the_same_strength_in_any_units(data):
    fits = [
        spp.NetworkPanel.from_formula("y ~ [x ~ z1] + exog(v)", rows, "id", "t").fit("levels")
        for rows in (data, data.assign(z1=data.z1 * 1e9, v=data.v / 1e3))
    ]
    stages = [fit.first_stage["x"] for fit in fits]
    assert_allclose(stages[0].tvalues, stages[1].tvalues, rtol=1e-6)
    f_statistic = fits[0].first_stage.diagnostics.loc["x", "f.stat"]
    assert f_statistic == pytest.approx(stages[0].tvalues["z1, level"] ** 2)
    assert 0 < stages[0].rsquared_within < stages[0].rsquared < 1


@pytest.mark.parametrize("weights", [None, "w"])
def test_r_squared_of_the_within_fit(data, weights):
    rows = data.set_index(["id", "t"])
    expected = PanelOLS.from_formula(
        "y ~ 1 + x + v + EntityEffects + TimeEffects", rows, weights=rows.get(weights)
    ).fit()
    panel = spp.NetworkPanel.from_formula("y ~ x + v", rows, weights=weights)
    regression = spp.regress("y ~ x + v" + EFFECTS, rows, weights=weights)
    for result in (panel.fit(method="within"), regression):
        assert_allclose(result.params, expected.params[["x", "v"]])
        assert result.rsquared_within == pytest.approx(expected.rsquared)
        assert result.rsquared == pytest.approx(expected.rsquared_inclusive)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [("C(g)", "C(g)"), (EFFECTS[3:], "C(id) + C(t)"), ("cluster_time(g)", "C(g):C(t)")],
)
def test_prediction_outside_the_subset_is_that_of_dummies(data, ours, theirs):
    data = data.assign(kept=(data.id + data.t) % 5 > 0)
    result = spp.regress(f"y ~ lag(x) + v + {ours}", data, "id", "t", weights="w", subset="kept")
    rows = data[result.in_sample]
    expected = smf.wls(f"y ~ x1 + v + {theirs}", rows, weights=rows.w).fit()
    new = data[~data.kept & data.id.isin(rows.id)].dropna(subset="x1")
    new = new.assign(v=new.v + 1).drop(columns="y")
    found = result.predict(new)
    assert found.index.equals(new.index)
    assert_allclose(found, expected.predict(new), atol=1e-7)
    assert_allclose(result.predict(), expected.fittedvalues, atol=1e-7)


def test_a_level_that_the_fit_never_saw_has_no_prediction(data):
    result = spp.regress("y ~ x + C(g) + absorb(t)", data, subset="g < 3 and t < 2006")
    with pytest.warns(spp.SpillpanelWarning, match="No prediction for"):
        found = result.predict(data)
    assert found.notna().equals(result.in_sample)


def test_whole_terms_against_statsmodels(data):
    result = spp.regress("y ~ x * C(g) + v", data, weights="w")
    peer = smf.wls("y ~ x * C(g) + v", data, weights=data.w).fit(cov_type="HC1", use_t=True)
    expected = peer.wald_test_terms(scalar=True).table
    found = result.wald_test_terms().loc[expected.index, expected.columns]
    assert_allclose(found, expected.astype(float), rtol=1e-6)
    assert result.wald_test("C(g):x").pvalue == pytest.approx(expected.pvalue["x:C(g)"])
    assert result.wald_test("C(g), v = 1").df == 4


def test_a_range_is_summed_and_tested_in_one_call(data):
    result = spp.regress("y ~ lag(x, 0:2) + v", data, "id", "t")
    peer = smf.ols("y ~ x + x1 + x2 + v", data).fit(cov_type="HC1", use_t=True)
    found = result.sum_test("lag(x, 0:2)", 1)
    expected = peer.t_test("x + x1 + x2 = 1")
    assert_allclose(found.conf_int(), expected.conf_int()[0])
    assert found.pvalue == pytest.approx(expected.pvalue)
    assert result.wald_test("lag(x,1:2)").pvalue == pytest.approx(peer.f_test("x1, x2").pvalue)
    with pytest.raises(spp.SpillpanelError, match="Unknown term or range"):
        result.sum_test("lag(x, 0:3)")


@pytest.mark.filterwarnings("ignore:Lags. A few clusters decide")
def test_a_common_sample_is_the_rows_that_every_fit_can_use(data):
    data = data.assign(u=data.u.where(data.v > -0.5)).set_axis(np.arange(len(data)) // 2)
    formulas = {"Now": "y + u ~ x" + EFFECTS, "Lags": "y ~ lag(x, 0:2)" + EFFECTS}
    options = {"unit": "id", "time": "t", "weights": "w", "cluster_by": "id", "subset": "g > 0"}
    fits = spp.fit_many(formulas, data, common_sample=True, **options)
    assert list(fits) == ["Now: y", "Now: u", "Lags"]
    rows = data.query("g > 0").dropna().reset_index(drop=True)
    rows = rows[rows.duplicated("id", keep=False)]
    for result, formula in zip(fits.values(), ["y ~ x", "u ~ x", "y ~ x + x1 + x2"], strict=True):
        expected = pyfixest.feols(formula + " | id + t", rows, weights="w", vcov={"CRV1": "id"})
        assert result.nobs == expected._N
        assert_allclose([result.params, result.bse], [expected.coef(), expected.se()], rtol=1e-5)
    assert "g > 0, common sample" in str(fits)


@may_warn(Doubt.WEAK)
def test_several_fits_of_another_model(data):
    options = {"unit": "id", "time": "t", "instruments": "levels", "time_effects": False}
    fits = spp.fit_many(
        ["y ~ x", "y ~ lag(x)"], data, model=spp.NetworkPanel, common_sample=True, **options
    )
    model = spp.NetworkPanel.from_formula(
        "y ~ x", data.dropna(subset="x1"), "id", "t", time_effects=False
    )
    pd.testing.assert_frame_equal(fits["(1)"].tidy(), model.fit("levels").tidy())


@pytest.mark.parametrize(
    "outcome", ["{y - v}", "`a ~ b`", "`class`", "gdp.pc", "I((~(g > 9)) * (y - v))"]
)
def test_an_awkward_outcome_keeps_its_meaning(data, outcome):
    data = data.assign(**dict.fromkeys(["a ~ b", "class", "gdp.pc"], data.y - data.v))
    expected = smf.ols("I(y - v) ~ x", data).fit().params
    assert_allclose(spp.fit_many(f"{outcome} + u ~ x", data)["(1)"].params, expected)
    found = spp.local_projections(f"{outcome} ~ x", data, "id", "t", horizons=1, cluster_by="id")
    assert_allclose(found[0].params, expected)
    assert_allclose(found[1].params, smf.ols("I(y - v) ~ x1", data).fit().params)


@pytest.mark.parametrize(
    ("formulas", "options", "message"),
    [
        ([], {}, "no formula"),
        (["y ~ x", "y ~ q"], {}, r"In the fit \(2\).*Unknown column 'q'"),
        ({"a": "y + u ~ x", "a: y": "y ~ v"}, {}, "Two fits would be named 'a: y'"),
        ("y ~ x", {"model": "within"}, "model= must be"),
        (["y ~ lag(x, 4)", "y ~ lead(x, 4)"], {"common_sample": True}, "No row is usable in every"),
    ],
)
def test_refusals_of_several_fits(data, formulas, options, message):
    with pytest.raises(spp.SpillpanelError, match=message):
        spp.fit_many(formulas, data, unit="id", time="t", **options)
