"""What the paper's figure 1, equation 42 and tables D.3 and E.5 need."""

from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pytest
from doubts import Doubt, may_warn
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from relationship_parts import CLEAR, correlations, covered, mean_of

import spillpanel as spp
from spillpanel import simulate


def register():
    rows = simulate.relationship_design(150, 3, **CLEAR).draw(seed=0).data
    rng = np.random.default_rng(0)
    rows["x"] = rng.normal(size=len(rows))
    rows["kind"] = rng.choice(list("abc"), len(rows))
    rows["loan size"] = rng.exponential(size=len(rows))
    rows["country"] = np.where(rows["firm"] % 2, "Italy", "Spain")
    return rows.eval("dq = dq + 2 * x").sample(frac=1, random_state=0)


ROWS = register()


def model(formula="dp + dq ~ x", data=ROWS, **options):
    return spp.RelationshipShocks.from_formula(formula, data, time="period", **options)


@pytest.fixture(scope="module")
def result():
    return model().fit()


def test_scaled_impacts_against_a_numerical_delta_method(result):
    changes = result.resid.cov(ddof=0).to_numpy()

    def scaled(entries):
        impact = entries.reshape(2, 2).T
        inverse = np.linalg.inv(impact)
        return (impact * np.sqrt(np.diag(inverse @ changes @ inverse.T))).T.ravel()

    entries = result.params.to_numpy()[:4]
    slopes = np.array([scaled(entries + h) - scaled(entries - h) for h in 1e-6 * np.eye(4)]) / 2e-6
    errors = np.sqrt(np.diag(slopes.T @ result.cov_params().to_numpy()[:4, :4] @ slopes))
    found = result.scaled_impact(alpha=0.1)
    assert_allclose(found["estimate"], scaled(entries * [3, 3, 0.2, 0.2]))
    assert_allclose(
        found["estimate"]["supply"], result.impact["supply"] * result.shocks["supply"].std(ddof=0)
    )
    assert_allclose(found["std_error"], errors, rtol=1e-6)
    assert_allclose(found["conf_high"] - found["estimate"], 1.644854 * errors, rtol=1e-5)
    assert_frame_equal(model().fit().remove_data().scaled_impact(0.1), found)
    stored = model().fit()
    stored._set(_facts=replace(stored._facts, shock_cov=None))
    assert_frame_equal(stored.scaled_impact(0.1), found)


@may_warn(Doubt.FEW_EFFECTIVE_CLUSTERS, Doubt.SMALL_GAP)
def test_the_scaled_intervals_cover():
    coverage, _ = mean_of(covered, simulate.relationship_design(100, 4, **CLEAR), 80)
    assert 0.9 < coverage.mean() < 0.98


@may_warn(Doubt.GROUP_SIGN_PATTERN)
def test_impacts_by_group_mark_a_failure(result):
    data = ROWS.copy()
    data.loc[[0, 1], "country"] = "Malta"
    with pytest.warns(spp.SpillpanelWarning, match="1 of 7 groups failed"):
        groups = model(data=data).fit_by(["country", "period"], labelling=result.impact)
    frame = groups.scaled_impact()
    assert_frame_equal(frame.loc[("Spain", 1)], groups["Spain", 1].scaled_impact())
    assert frame.loc["Malta"].isna().all(axis=None)
    _, quantity = groups.plot_impact()
    drawn = quantity.containers[1].lines[0].get_ydata().astype(float)
    assert_allclose(drawn, frame["estimate"][:, :, "supply", "dq"])
    assert groups.plot_impact("dp", ax=quantity) is quantity
    with pytest.raises(spp.SpillpanelError, match="Pass response="):
        groups.plot_impact(ax=quantity)
    with pytest.raises(spp.SpillpanelError, match="response="):
        groups.plot_impact("price")
    plt.close("all")


@pytest.mark.parametrize(
    ("controls", "options", "effects"),
    [
        ("x * C(kind) + np.log(`loan size`)", {}, " + absorb(period)"),
        ("x + absorb(country, period)", {"subset": "x < 1"}, ""),
        ("x", {"time_effects": False}, ""),
        ("0 + x", {"time_effects": False}, ""),
    ],
)
def test_the_controls_coefficients_are_those_of_regress(controls, options, effects):
    fits = model(f"dp + dq ~ {controls}", **options).fit().control_regressions()
    assert list(fits) == ["dp", "dq"]
    for outcome, found in fits.items():
        formula = f"{outcome} ~ {controls}{effects}"
        expected = spp.regress(
            formula, ROWS, cluster_by=["firm", "bank"], subset=options.get("subset")
        )
        assert_allclose(found.params, expected.params, rtol=1e-7)
        assert_allclose(found.bse, expected.bse, rtol=1e-7)


def test_the_controls_regressions_leave_what_the_shocks_explain():
    result = model("dp + dq ~ x + lag(x)").fit()
    found = result.control_regressions()["dq"]
    assert list(found.params.index) == ["x", "lag(x)"]
    assert_allclose(np.sort(found.resid), np.sort(result.resid["dq"]), atol=1e-9)
    with pytest.raises(spp.SpillpanelError, match="no controls"):
        model("dp + dq ~ 1").fit().control_regressions()


@pytest.mark.parametrize("formula", ["dp + dq ~ x", "dp + dq ~ lag(x)"])
def test_weighted_means_against_pandas(formula):
    result = model(formula).fit()
    by = ["bank", "period"]
    assert_frame_equal(result.shock_means(by, weights=np.ones(len(ROWS))), result.shock_means(by))
    rows = result.fixed_effects().join(result.resid)
    ids = ROWS.loc[rows.index]
    sums = rows.mul(ids["loan size"], axis=0).groupby([ids["bank"], ids["period"]]).sum()
    expected = sums.div(ids.groupby(by)["loan size"].sum(), axis=0)
    for weights in ("loan size", ROWS["loan size"].sort_index()):
        found = result.shock_means(by, weights=weights, changes=True, fixed_effects=True)
        assert_frame_equal(found.drop(columns="relationships"), expected)


def test_weights_of_zero_do_not_count_and_bad_ones_are_refused(result):
    found = result.shock_means("bank", weights=(ROWS["bank"] > 0) * 1.0)
    assert found["relationships"].iloc[0] == 0
    assert found["demand"].isna().tolist() == [True] + [False] * 149
    for weights in ("x", ROWS["loan size"].where(ROWS["firm"] > 0)):
        with pytest.raises(spp.SpillpanelError, match="missing, negative or infinite"):
            result.shock_means(weights=weights)


def test_the_parts_change_no_other_column():
    plain, split = (
        simulate.relationship_design(10, 2, within_pair=(0, 0), parts=parts).draw(seed=0).data
        for parts in (False, True)
    )
    assert_frame_equal(split[plain.columns], plain)
    for shock in ("demand", "supply"):
        assert_allclose(
            split[f"true_firm_{shock}"] + split[f"true_bank_{shock}"], plain[f"true_{shock}"]
        )
    assert split.groupby(["firm", "period"])["true_firm_supply"].nunique().max() == 1


@may_warn(Doubt.FEW_EFFECTIVE_CLUSTERS, Doubt.SMALL_GAP, Doubt.SIGN_PATTERN)
def test_table_d3():
    found, _ = mean_of(correlations, simulate.relationship_design(25, parts=True), 20)
    expected = [[0.23, 0.90], [0.03, 0.99], [0.20, 0.99]]
    # The banks' mean shocks vary by about 0.2 between draws, and the rest by 0.02 at most.
    assert (np.abs(found - expected) < [[0.02, 0.1], [0.01, 0.01], [0.02, 0.01]]).all()
