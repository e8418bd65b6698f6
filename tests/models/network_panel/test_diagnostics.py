"""Instrument strength, robust tests and tests of the errors."""

import pickle

import dense
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from cases import simulate
from diagnostics_size import replicate
from doubts import Doubt, may_warn
from flawed_panel import INSTRUMENTED, flawed_model
from numpy.testing import assert_allclose
from scipy import optimize, stats

import spillpanel as spp

TERMS = ["lag", "net", "x"]


def flawed(seed=0, **options):
    return flawed_model(np.random.default_rng(seed), **options)


@pytest.fixture(scope="module")
def ragged():
    case = simulate(seed=4, holes=0.1).with_columns(area=lambda data: data.id // 5)
    return case, dense.add_lags(case.data, case.edges)


def by_unit(found, values):
    return pd.DataFrame(values).groupby(found.star.id).sum().to_numpy()


def test_strength_of_levels_is_the_clustered_conditional_f(ragged):
    found, expected = dense.transform(ragged[1], TERMS, TERMS, "levels"), []
    fitted = found.z @ np.linalg.lstsq(found.z, found.x, rcond=None)[0]
    for at in range(3):
        slopes = np.linalg.lstsq(np.delete(fitted, at, 1), found.x[:, at], rcond=None)[0]
        weights = np.insert(-slopes, at, 1)
        signal = fitted @ weights
        scores = by_unit(found, signal * (found.x @ weights - signal))
        expected.append((signal @ signal) ** 2 / np.sum(scores**2))
    assert_allclose(ragged[0].fit(instruments="levels").instrument_strength, expected, rtol=1e-8)


@may_warn(Doubt.WEAK, Doubt.OVERFIT)
@pytest.mark.parametrize(
    "options", [{}, {"instruments": "gmm"}, {"instruments": "gmm", "collapse": True}]
)
def test_strength_of_irrelevant_instruments_is_near_one(options):
    shape = {"formula": INSTRUMENTED.replace("lag(y) + netlag(y, net) + ", ""), "relevance": 0.0}
    found = [flawed(seed, **shape).fit(**options).instrument_strength["x"] for seed in range(40)]
    assert 0.8 < np.mean(found) < 1.25


@may_warn(Doubt.WEAK)
@may_warn(Doubt.SHARED_SHOCKS, Doubt.OVER_TIME)
def test_planes_are_strong(flights_system):
    for kind in ("projection-b", "levels", "backward"):
        assert (flights_system.fit(kind)["planes"].instrument_strength > 10).all()


@may_warn(Doubt.NOT_IN_NETWORK)
def test_hopeless_trade_fit_warns(trade_model):
    with pytest.warns(spp.SpillpanelWarning, match="instruments are weak"):
        result = trade_model.fit("backward")
    assert "instruments are weak" in str(result.summary())
    assert "may reject too often" in repr(result.t_test(result.params.index[0]))
    with pytest.warns(spp.SpillpanelWarning, match="The set is unbounded"):
        assert not result.anderson_rubin_set(result.params.index[0]).bounded


@may_warn(Doubt.WEAK)
@pytest.mark.parametrize("kind", ["projection-a", "projection-b", "projection-c"])
def test_leave_one_out_refits_without_each_row(ragged, kind):
    expected = dense.fit(ragged[1], TERMS, kind, leave_one_out=True)
    result = ragged[0].fit(instruments=kind, leave_one_out=True)
    assert_allclose(result.params, expected.params, rtol=1e-7)
    assert_allclose(result.cov_params(), expected.jackknife, rtol=1e-6)


@may_warn(Doubt.WEAK)
def test_coarser_clusters(ragged):
    expected = dense.fit(ragged[1], TERMS, "projection-b", by="area")
    result = ragged[0].fit(cluster_by="area")
    assert_allclose(result.cov_params(), expected.jackknife * 29 / 30, rtol=1e-7)
    assert result.df_resid == 29
    assert "by area, 30 groups" in str(result.summary())
    clustered = ragged[0].fit(cov_type="cluster", cluster_by="area")
    assert_allclose(clustered.cov_params(), expected.cluster * 30 / 29, rtol=1e-7)
    assert_allclose(ragged[0].fit(cluster_by="id").bse, ragged[0].fit().bse)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (lambda data: data.t, "changes within 150 units"),
        (lambda data: data.g.where(data.id > 1), "missing for 2 units, first 0"),
        (lambda data: data.id % 2, "2 values"),
    ],
)
def test_a_column_that_cannot_cluster(case, values, message):
    with pytest.raises(spp.SpillpanelError, match=message):
        case.with_columns(area=values).fit(cluster_by="area")


def test_anderson_rubin_against_a_direct_search(ragged):
    found = dense.transform(ragged[1], TERMS, TERMS, "levels")
    result = ragged[0].fit(instruments="levels")

    def statistic(params):
        scores = by_unit(found, found.z * (found.y - found.x @ params)[:, None])
        total = scores.sum(axis=0)
        return total @ np.linalg.solve(scores.T @ scores, total) * (1 - found.rank / len(found.y))

    joint = result.anderson_rubin_test(np.eye(3), [0.5, 0.2, 1])
    assert (joint.statistic, joint.df) == (pytest.approx(statistic([0.5, 0.2, 1])), 3)
    least = optimize.minimize(lambda rest: statistic([*rest, 0.9]), [0.5, 0.2]).fun
    single = result.anderson_rubin_test("x = 0.9")
    assert (single.statistic, single.df) == (pytest.approx(least, rel=1e-6), 1)


def test_the_set_inverts_the_test_and_nears_the_interval_when_strong():
    result = flawed(units=3000, persistence=0.0).fit("levels")
    found = result.anderson_rubin_set("x", alpha=0.1)
    for end in found.intervals[0]:
        assert result.anderson_rubin_test({"x": end}).pvalue == pytest.approx(0.1, abs=1e-6)
    interval = result.conf_int(0.1).loc["x"]
    assert_allclose(found.intervals, [interval], atol=0.1 * result.bse["x"])
    assert 1.0 in found
    assert 1.1 not in found


def test_invalid_instruments_give_an_empty_set():
    result = flawed(units=2000, serial=0.6).fit("gmm", max_depth=3)
    with pytest.warns(spp.SpillpanelWarning, match="empty"):
        assert result.anderson_rubin_set("x").empty


@may_warn(Doubt.WEAK)
def test_attrition_estimate_is_the_coefficient_on_leaving(ragged):
    result, data = ragged[0].fit(), ragged[0].data
    rows = data[result.in_sample].assign(residual=result.resid)
    present = set(zip(rows.id, rows.t, strict=True))
    stays = [(i, t + 1) in present or t == 2006 for i, t in zip(rows.id, rows.t, strict=True)]
    rows["leaves"] = 1.0 - np.array(stays)
    rows["cell"] = rows.groupby(["g", "t"]).ngroup()
    expected = smf.ols("residual ~ leaves + C(id) + C(cell)", rows).fit().params["leaves"]
    assert result.attrition_test().estimate == pytest.approx(expected, rel=1e-7)
    assert "Attrition" in str(result.summary())


def test_attrition_warns_only_when_exit_follows_the_outcome():
    with pytest.warns(spp.SpillpanelWarning, match="Units leave after unusual outcomes"):
        assert flawed(exits="outcome").fit().attrition_test().estimate < 0
    assert not flawed(exits="effect").fit().warnings
    with pytest.raises(spp.SpillpanelError, match="no attrition"):
        flawed().fit().attrition_test()


def test_dependence_estimates_the_correlation_and_follows_its_seed():
    result = flawed(units=2000, linked=0.3).fit()
    test = result.dependence_test("net", draws=100, seed=1)
    assert test.estimate == pytest.approx(0.3, abs=0.04)
    assert test == result.dependence_test(draws=100, seed=1)
    assert test != result.dependence_test(draws=100, seed=2)


@may_warn(Doubt.WEAK)
def test_dependence_along_other_networks(case):
    result, units = case.fit(), case.data.drop_duplicates("id").set_index("id")
    assert (
        result.dependence_test(spp.Network.from_groups(units.index.to_series() // 6)).pvalue > 0.01
    )
    with pytest.raises(spp.SpillpanelError, match="the links are the clusters"):
        result.dependence_test(spp.Network.from_groups(units.g))
    with pytest.raises(spp.SpillpanelError, match="Did you mean 'net'"):
        result.dependence_test("nett")


def test_bootstrap_agrees_with_the_wald_test_among_many_units():
    result = flawed(units=2000).fit(cov_type="cluster")
    hypothesis = "x = 1.01, lag(y) = 0.5"
    test = result.score_bootstrap(hypothesis, draws=1999, seed=3)
    assert test.statistic == pytest.approx(result.wald_test(hypothesis).statistic, rel=0.01)
    assert test.pvalue == pytest.approx(result.wald_test(hypothesis).pvalue, abs=0.04)
    assert test == result.score_bootstrap(hypothesis, draws=1999, seed=3)


def rejections(row, at, count):
    rng = np.random.default_rng(at)
    return sum(replicate((row, at), None, rng) for _ in range(count))


@may_warn(
    Doubt.WEAK,
    Doubt.OVERFIT,
    Doubt.SMALL_CLUSTERS,
    Doubt.ATTRITION,
    Doubt.FEW_UNITS,
)
@pytest.mark.parametrize(
    ("row", "null", "alternative"),
    [
        ("Hansen", 2, 5),
        ("AR(2)", 2, 4),
        ("Attrition", 1, 3),
        ("Linked residuals", 1, 4),
        ("Weak instruments", 4, 8),
        ("Coarser clusters", 1, None),
        ("Score bootstrap", 1, 4),
    ],
)
def test_size_and_power(row, null, alternative):
    assert rejections(row, null, 80) <= stats.binom.ppf(0.995, 80, 0.05)
    assert alternative is None or rejections(row, alternative, 20) >= 8


@may_warn(Doubt.WEAK, Doubt.OVERFIT)
def test_overfit_warns_where_it_matters():
    assert rejections("Overfit", 2, 30) >= 12
    assert rejections("Overfit", 4, 30) <= 2


@may_warn(Doubt.WEAK, Doubt.FEW_GROUPS)
def test_a_system_joins_its_equations(flights_system):
    result = flights_system.fit("gmm", collapse=True, max_depth=3)
    parts = [result[group] for group in result]
    assert result.j_test().statistic == pytest.approx(sum(p.j_test().statistic for p in parts))
    squares = sum(part.serial_correlation_test(2).statistic ** 2 for part in parts)
    assert result.serial_correlation_test(2).statistic == pytest.approx(squares)
    assert_allclose(result.instrument_strength[3:], parts[1].instrument_strength)
    for method in ("anderson_rubin_test", "score_bootstrap"):
        whole = getattr(result, method)("airports.hour = 1")
        assert whole.pvalue == pytest.approx(getattr(parts[1], method)("hour = 1").pvalue)
    with pytest.raises(spp.SpillpanelError, match="one equation"):
        result.anderson_rubin_test("airports.hour = planes.hour")
    assert result.dependence_test(draws=50).df == 2
    assert "common sources" in parts[0].dependence_test(draws=50).null
    by_carrier = flights_system.fit(cluster_by={"planes": "cluster"})
    assert [by_carrier[group].df_resid for group in by_carrier] == [13, 80]


@may_warn(Doubt.WEAK)
def test_diagnostics_can_wait_and_survive_a_pickle(case):
    full, bare = case.fit(), pickle.loads(pickle.dumps(case.fit(diagnostics=False)))
    assert_allclose(bare.bse, full.bse)
    assert "strength" not in str(bare.summary())
    assert_allclose(bare.instrument_strength, full.remove_data().instrument_strength)
    with pytest.raises(spp.SpillpanelError, match="remove_data"):
        full.serial_correlation_test(1)
    with pytest.raises(spp.SpillpanelError, match="lower order"):
        bare.serial_correlation_test(5)
