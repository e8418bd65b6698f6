"""Arellano-Bond instruments, against published values and a dense implementation."""

import dense
import numpy as np
import pytest
from cases import TRUTH, simulate
from doubts import Doubt, may_warn
from numpy.testing import assert_allclose

import spillpanel as spp

ENTRIES = [
    "balanced_pre_onestep_fod",
    "balanced_pre_twosteps_fod",
    "balanced_pre_time_onestep_fod",
    "unbalanced_pre_onestep_fod",
    "unbalanced_pre_twosteps_fod",
]


@may_warn(Doubt.WEAK, Doubt.OVERFIT, Doubt.MANY_INSTRUMENTS, Doubt.HANSEN_POWER)
@pytest.mark.parametrize("entry", ENTRIES)
def test_uk_employment(check_data, entry):
    expected, data = check_data.reference("arellano-bond")[entry], check_data.table("empluk")
    data = data if entry.startswith("un") else data[data.year.between(1978, 1982)]
    model = spp.NetworkPanel.from_formula(
        "n ~ lag(n) + w + k", data, "firm", "year", time_effects="_time_" in entry
    )
    result = model.fit("gmm", steps=1 if "onestep" in entry else 2)
    assert_allclose(result.params, expected["coef"][:3], rtol=1e-6)
    assert_allclose(result.bse, expected["se_robust"][:3], rtol=1e-6)
    assert result.nobs - result.n_units == expected["nobs"]
    assert result.j_test().df == expected["J_df"]
    assert result.j_test().statistic == pytest.approx(expected["J"], rel=1e-6)
    if "twosteps" in entry:
        found = [result.serial_correlation_test(order).statistic for order in (1, 2)]
        assert_allclose(found, [expected["ar1"], expected["ar2"]], rtol=1e-6)


def dense_gmm(case, depth, collapse, by, sources):
    """Two-step GMM with Windmeijer's derivative taken numerically."""
    data = dense.add_lags(case.data, case.edges)
    found = dense.transform(data, ["lag", "net", "x"], sources, "levels")
    y, x, star, first = found.y, found.x, found.star, data.t.min()
    raw, columns = data.set_index(["id", "t"])[sources], {}
    for period, at in star.groupby("t").indices.items():
        for back in range(min(depth or 99, period - first + 1)):
            keys = [(unit, period - back) for unit in star.id[at]]
            key = back if collapse else (period, back)
            block = columns.setdefault(key, np.zeros((len(y), len(sources))))
            block[at] = found.off[period] @ raw.reindex(keys).fillna(0).to_numpy()
    z = np.hstack(list(columns.values()))
    z = z[:, np.abs(z).max(axis=0) > 1e-9]
    groups = list(star.groupby(by).indices.values())

    def moment_cov(params, scale=1.0):
        scores = np.array([z[at].T @ (scale * (y - x @ params))[at] for at in groups])
        return scores.T @ scores

    def influence(cov):
        weighted = x.T @ z @ np.linalg.inv(cov)
        return np.linalg.solve(weighted @ z.T @ x, weighted)

    def second_step(params):
        return influence(moment_cov(params)) @ z.T @ y

    one = influence(z.T @ z) @ z.T @ y
    one_cov = influence(z.T @ z) @ moment_cov(one) @ influence(z.T @ z).T
    naive = influence(moment_cov(one)) @ moment_cov(one) @ influence(moment_cov(one)).T
    shift = np.transpose([second_step(one + h) - second_step(one - h) for h in 1e-5 * np.eye(3)])
    shift /= 2e-5
    cov = naive + shift @ naive + naive @ shift.T + shift @ one_cov @ shift.T
    # The clusters are small, so J's weight makes up for each one's removed mean.
    sizes = star.groupby(["g", "t"]).id.transform("size").to_numpy()
    j_cov = moment_cov(one, np.sqrt(sizes / np.maximum(sizes - 1, 1)))
    moments = z.T @ (y - x @ influence(j_cov) @ z.T @ y)
    hansen = moments @ np.linalg.solve(j_cov, moments)
    return second_step(one), cov, hansen, z.shape[1]


@may_warn(Doubt.WEAK, Doubt.SMALL_CLUSTERS)
@pytest.mark.parametrize(
    ("depth", "collapse", "by", "term", "sources"),
    [
        (None, False, "id", "x", ["x"]),
        (2, False, "id", "x", ["x"]),
        (None, True, "id", "[x ~ z1 + z2]", ["z1", "z2"]),
        (3, True, "pair", "x", ["x"]),
    ],
)
def test_against_dense_matrices(depth, collapse, by, term, sources):
    case = simulate(periods=6, seed=2, holes=0.1, movers=0.05).with_columns(
        pair=lambda d: d.id // 2
    )
    formula = f"y ~ lag(y) + netlag(y, net) + {term} + cluster_time(g)"
    result = case.fit(formula, instruments="gmm", max_depth=depth, collapse=collapse, cluster_by=by)
    params, cov, hansen, count = dense_gmm(case, depth, collapse, by, ["lag", "net", *sources])
    assert_allclose(result.params, params, rtol=1e-7)
    assert_allclose(result.cov_params(), cov * (1 if by == "id" else 75 / 74), rtol=1e-5)
    assert result.j_test().statistic == pytest.approx(hansen, rel=1e-7)
    assert result.n_instruments == count


def test_recovers_the_truth_whatever_the_units_of_measure():
    case = simulate(units=3000, seed=3, exits=True)
    result = case.fit(instruments="gmm")
    assert (np.abs(result.params - TRUTH) < 3 * result.bse).all()
    rescaled = case.with_columns(x=case.data.x * 1e9, y=case.data.y / 1e3).fit(instruments="gmm")
    assert_allclose(rescaled.tvalues, result.tvalues, rtol=1e-7)


@may_warn(Doubt.WEAK, Doubt.OVERFIT, Doubt.MANY_INSTRUMENTS, Doubt.SMALL_CLUSTERS)
def test_many_instruments_warn_and_too_many_are_refused():
    with pytest.warns(spp.SpillpanelWarning, match="instruments for 80 units"):
        many = simulate(units=80).fit(instruments="gmm")
    with pytest.warns(spp.SpillpanelWarning, match="says little"):
        many.j_test()
    small = simulate(units=30)
    with pytest.raises(spp.SpillpanelError, match="collapse=True"):
        small.fit(instruments="gmm")
    assert "Hansen's J is not tested" in str(small.fit(instruments="gmm", steps=1))
    assert small.fit(instruments="gmm", collapse=True, max_depth=2).n_instruments == 6


def test_a_long_panel_is_refused_before_its_instruments_are_built():
    with pytest.raises(spp.SpillpanelError, match="max_depth="):
        simulate(units=20, periods=90).fit(instruments="gmm")


@may_warn(Doubt.WEAK)
def test_summary_and_table_show_the_tests_without_the_data(case):
    result = case.fit(instruments="gmm", collapse=True)
    expected = result.j_test(), result.serial_correlation_test(2)
    result.remove_data()
    assert (result.j_test(), result.serial_correlation_test(2)) == expected
    assert f"{expected[0].statistic:.3f}" in str(result.summary())
    assert "gmm, collapsed" in str(spp.regression_table([result]))
    assert f"{expected[1].pvalue:.3f}" in str(spp.regression_table([result]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"collapse": True}, "instruments='gmm'"),
        ({"instruments": "gmm", "max_depth": 0}, "max_depth"),
        ({"instruments": "gmm", "cov_type": "jackknife"}, "cov_type='cluster'"),
        ({"instruments": "gmm", "leave_one_out": True}, "projection"),
    ],
)
def test_options_that_do_not_fit(case, options, message):
    with pytest.raises(spp.SpillpanelError, match=message):
        case.fit(**options)


def test_hansen_needs_spare_instruments(result):
    with pytest.raises(spp.SpillpanelError, match="more instruments than regressors"):
        result.j_test()
