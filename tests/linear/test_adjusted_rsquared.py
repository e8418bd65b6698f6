"""The adjusted R-squared, against statsmodels' least squares with dummies."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from doubts import Doubt, may_warn

import spillpanel as spp
from spillpanel.estimation.effects import rank
from spillpanel.estimation.groups import Groups


def register():
    """Two markets that share no firm and no bank."""
    rng = np.random.default_rng(0)
    rows = pd.MultiIndex.from_product([range(16), range(3), range(4)], names=["firm", "bank", "t"])
    rows = rows.to_frame(index=False).eval("market = firm % 2").eval("bank = bank + 3 * market")
    rows[["x", "z", "noise"]] = rng.normal(size=(len(rows), 3))
    rows["w"] = rng.uniform(1, 3, len(rows))
    return (
        rows.eval("x = x + z").eval("y = 1 + x + firm / 5 + noise").eval("pair = 6 * firm + bank")
    )


ROWS = register()


def with_dummies(data, *effects, weights=1.0):
    dummies = [pd.get_dummies(data.groupby(list(by)).ngroup(), dtype=float) for by in effects]
    design = np.hstack([data[["x"]], *dummies])
    # A basis of the columns, so that the count of parameters is not left to a tolerance.
    vectors, sizes, _ = np.linalg.svd(design, full_matrices=False)
    return sm.WLS(data["y"], vectors[:, sizes > 1e-8], weights, hasconst=True).fit().rsquared_adj


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize(
    "effects",
    [
        [["firm"]],
        [["firm"], ["bank"]],
        [["firm"], ["market"], ["t"]],
        [["firm"], ["bank"], ["t"]],
        [["firm", "t"], ["bank", "t"], ["firm", "bank"]],
    ],
)
def test_every_free_level_counts(effects, weights):
    formula = "y ~ x + " + " + ".join(f"absorb({', '.join(by)})" for by in effects)
    expected = with_dummies(ROWS, *effects, weights=ROWS[weights] if weights else 1.0)
    for options in ({}, {"cluster_by": "pair"}):
        result = spp.regress(formula, ROWS, weights=weights, **options)
        assert pickle.loads(pickle.dumps(result)).rsquared_adj == pytest.approx(expected)
        assert result.remove_data().rsquared_adj == pytest.approx(expected)


@pytest.mark.parametrize("formula", ["y ~ x + z", "y ~ 0 + x + z"])
def test_without_effects(formula):
    expected = smf.ols(formula, ROWS).fit().rsquared_adj
    assert spp.regress(formula, ROWS).rsquared_adj == pytest.approx(expected)


def test_a_first_stage_has_it():
    result = spp.regress("y ~ [x ~ z] + absorb(firm) + absorb(bank)", ROWS)
    expected = with_dummies(ROWS.assign(y=ROWS["x"], x=ROWS["z"]), ["firm"], ["bank"])
    assert result.first_stage["x"].rsquared_adj == pytest.approx(expected)


@may_warn(Doubt.WITHIN_BIAS, Doubt.WEAK)
def test_panels_count_their_unit_and_period_effects():
    formula = "y ~ x + cluster_time(market)"
    model = spp.NetworkPanel.from_formula(formula, ROWS, "pair", "t")
    expected = with_dummies(ROWS, ["pair"], ["market", "t"])
    assert model.fit(method="within").remove_data().rsquared_adj == pytest.approx(expected)
    assert spp.regress(formula + " + absorb(pair)", ROWS, "pair", "t").rsquared_adj == (
        pytest.approx(expected)
    )


def test_estimated_factors_leave_it_undefined():
    result = spp.simulate.spatial_factor_design().draw(seed=0).fit()
    assert np.isnan(result.remove_data().rsquared_adj)


def test_many_levels_in_three_sets_get_the_pairwise_bound(monkeypatch):
    monkeypatch.setattr(rank, "_MOST_DENSE_LEVELS", 0)
    factors = [Groups.of(ROWS[name].to_numpy()) for name in ("firm", "bank", "t")]
    assert rank.free_levels(factors) == 16 + (6 - 2) + (4 - 1)
