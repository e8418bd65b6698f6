"""The estimator against a dense implementation, a peer package and known truths."""

import tracemalloc

import dense
import numpy as np
import pandas as pd
import pytest
from cases import FORMULA, TRUTH, Case, simulate
from doubts import Doubt, may_warn
from linearmodels.iv import IV2SLS, IVGMM
from numpy.testing import assert_allclose

import spillpanel as spp
from spillpanel.estimation import groups
from spillpanel.estimation.effects import blocks, cluster_effects
from spillpanel.estimation.iv import jackknife

KINDS = ["levels", "projection-a", "projection-b", "projection-c", "backward"]
SHAPES = {
    "balanced": {},
    "holes": {"holes": 0.15},
    "exits": {"exits": True},
    "movers": {"movers": 0.1},
    "few movers": {"movers": 0.01, "clusters": 12},
    "everything": {"holes": 0.1, "movers": 0.05, "exits": True, "clusters": 9},
    "long": {"units": 30, "periods": 25, "holes": 0.03, "clusters": 3},
}
REGRESSORS = ["lag", "net", "x"]


def assert_matches(model, expected, kind):
    result = model.fit(kind)
    assert_allclose(result.params, expected.params, rtol=1e-8)
    assert_allclose(result.cov_params(), expected.jackknife, rtol=1e-7)
    assert_allclose(model.fit(kind, "cluster").cov_params(), expected.cluster, rtol=1e-7)
    assert result.nobs == len(expected.rows)


@may_warn(Doubt.WEAK, Doubt.OVERFIT)
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("shape", SHAPES)
def test_equals_the_dense_method(shape, kind):
    case = simulate(seed=2, **SHAPES[shape])
    expected = dense.fit(dense.add_lags(case.data, case.edges), REGRESSORS, kind)
    assert_matches(case.model(), expected, kind)


@may_warn(Doubt.WEAK, Doubt.OVERFIT)
@pytest.mark.parametrize("shape", ["balanced", "movers", "few movers", "everything", "long"])
def test_the_routes_for_large_data_agree(monkeypatch, shape):
    monkeypatch.setattr(groups, "_CHUNK", 37)
    monkeypatch.setattr(blocks, "_LARGEST_EIGEN_BLOCK", 2)
    monkeypatch.setattr(cluster_effects, "_STORED_ENTRIES", 0)
    monkeypatch.setattr(jackknife, "_ITERATE_FROM_GROUPS", 0)
    monkeypatch.setattr(jackknife, "_ENTRIES_PER_BATCH", 200)
    case = simulate(seed=3, **SHAPES[shape])
    expected = dense.fit(dense.add_lags(case.data, case.edges), REGRESSORS, "projection-c")
    assert_matches(case.model(), expected, "projection-c")


def test_iterated_jackknife_equals_the_solved_one(monkeypatch):
    model = simulate(units=8000, holes=0.1).model()
    iterated = model.fit().cov_params()
    monkeypatch.setattr(jackknife, "_ITERATE_FROM_GROUPS", 10**9)
    assert_allclose(iterated, model.fit().cov_params(), rtol=1e-8)


@may_warn(Doubt.WEAK, Doubt.OVERFIT)
def test_movers_beyond_the_factoring_limit(monkeypatch):
    case = simulate(seed=4, **SHAPES["everything"])
    exact = case.fit()
    monkeypatch.setattr(cluster_effects, "LARGEST_FACTORED_BLOCK", 3)
    iterated = case.fit()
    assert_allclose(iterated.params, exact.params, rtol=1e-8)
    assert (iterated.bse >= exact.bse * (1 - 1e-9)).all()
    assert "upper bound" in str(iterated.summary())


@may_warn(Doubt.WEAK)
@pytest.mark.parametrize("kind", KINDS)
def test_without_time_effects(kind):
    case = simulate(seed=5, holes=0.1)
    data = dense.add_lags(case.data, case.edges, clustered=False)
    model = case.model("y ~ lag(y) + netlag(y, net) + x", time_effects=False)
    assert_matches(model, dense.fit(data, REGRESSORS, kind, time_effects=False), kind)
    assert model.fit().df_resid == model.fit().n_units - 1


@may_warn(Doubt.WEAK, Doubt.OVERFIT)
def test_changing_network():
    case = simulate(seed=6, holes=0.1)
    edges = pd.concat(
        simulate(seed=t).edges.sample(frac=0.8, random_state=t).assign(time=t)
        for t in range(2000, 2007)
    )
    expected = dense.fit(dense.add_lags(case.data, edges), REGRESSORS, "projection-b")
    assert_matches(Case(case.data, edges).model(), expected, "projection-b")


@may_warn(Doubt.WEAK, Doubt.OVERFIT)
@pytest.mark.parametrize("kind", KINDS)
def test_outside_instruments(kind):
    case = simulate(seed=7, holes=0.1)
    outside = ["z1", "z2"] if kind.startswith("projection") else ["z1"]
    data = dense.add_lags(case.data, case.edges)
    model = case.model(f"y ~ [x ~ {' + '.join(outside)}] + lag(y) + cluster_time(g)")
    assert model.exog_names == ["x", "lag(y)"]
    assert_matches(model, dense.fit(data, ["x", "lag"], kind, ["lag", *outside]), kind)


@may_warn(Doubt.OVERFIT)
def test_a_dummy_makes_the_basis_rank_deficient(case):
    case = case.with_columns(d=(case.data.z1 > 0) * 1.0, g=0)
    data = dense.add_lags(case.data, case.edges)
    expected = dense.fit(data, ["lag", "d"], "projection-b", time_effects=False)
    assert_matches(case.model("y ~ lag(y) + d", time_effects=False), expected, "projection-b")


def test_levels_equal_linearmodels(case):
    found = dense.transform(dense.add_lags(case.data, case.edges), REGRESSORS, REGRESSORS, "levels")
    peer = IV2SLS(found.y, None, found.x, found.z).fit(cov_type="clustered", clusters=found.star.id)
    result = case.fit(instruments="levels", cov_type="cluster")
    assert_allclose(result.params, peer.params, rtol=1e-9)
    assert_allclose(result.bse, peer.std_errors, rtol=1e-9)
    assert_allclose(result.pvalues, peer.pvalues, atol=1e-12)
    assert_allclose(result.conf_int(), peer.conf_int(), rtol=1e-9)


def test_overidentified_steps_equal_linearmodels(case):
    data = dense.add_lags(case.data, case.edges)
    found = dense.transform(data, ["lag", "x"], ["lag", "z1", "z2"], "levels")
    arrays, clusters = (found.y, None, found.x, found.z), found.star.id
    model = case.model("y ~ lag(y) + [x ~ z1 + z2] + cluster_time(g)")
    first, second = model.fit("levels", steps=1), model.fit("levels")
    peer = IV2SLS(*arrays).fit(cov_type="clustered", clusters=clusters)
    assert_allclose(first.params, peer.params, rtol=1e-9)
    assert_allclose(first.bse, peer.std_errors, rtol=1e-9)
    efficient = IVGMM(*arrays, weight_type="clustered", clusters=clusters).fit()
    assert_allclose(second.params, efficient.params, rtol=1e-9)
    assert second.cov_type == "cluster"
    with pytest.raises(spp.SpillpanelError, match="jackknife needs one instrument"):
        model.fit("levels", "jackknife")


@pytest.mark.parametrize("shape", ["balanced", "exits", "movers", "holes"])
def test_recovers_the_truth(shape):
    result = simulate(units=20_000, seed=8, **SHAPES[shape]).fit()
    assert (abs(result.params - TRUTH) < 3 * result.bse).all()
    assert (result.bse < 0.015).all()


@may_warn(Doubt.WEAK, Doubt.OVERFIT, Doubt.ATTRITION)
@pytest.mark.parametrize("shape", ["balanced", "exits", "movers"])
def test_intervals_cover(shape):
    bounds = [
        simulate(units=400, periods=6, seed=seed, **SHAPES[shape]).fit().conf_int()
        for seed in range(120)
    ]
    covered = np.mean([(b.lower < TRUTH) & (b.upper > TRUTH) for b in bounds])
    assert 0.91 < covered < 0.985


@pytest.mark.parametrize("seed", range(5))
def test_any_effects_are_removed_exactly(seed):
    case = simulate(seed=seed, **SHAPES["everything"])
    rng, data = np.random.default_rng(seed), case.data
    effects = rng.normal(0, 1e3, 150)[data.id] + rng.normal(0, 1e3, (9, 7))[data.g, data.t - 2000]
    formula = "y ~ x + z1 + cluster_time(g)"
    before, after = case.fit(formula), case.with_columns(y=data.y + effects).fit(formula)
    assert_allclose(after.params, before.params, rtol=1e-7)
    assert_allclose(after.resid, before.resid, atol=1e-6)


@may_warn(Doubt.WEAK, Doubt.OVERFIT)
@pytest.mark.parametrize("kind", KINDS)
def test_cosmetic_changes_do_nothing(kind):
    case, rng = simulate(seed=9, **SHAPES["everything"]), np.random.default_rng(9)
    before = case.fit(instruments=kind)
    names = pd.Series([f"firm {n}" for n in rng.permutation(150)])
    data = case.data.sample(frac=1, random_state=1)
    data = data.assign(
        id=data.id.map(names), g=data.g.map("abcdefghi"[::-1].__getitem__), t=data.t.astype(str)
    )
    data = data.assign(y=data.y * 1e9, x=data.x * 1e-3).set_axis(rng.integers(5, size=len(data)))
    edges = case.edges.sample(frac=1, random_state=2)
    edges = edges.assign(
        source=edges.source.map(names), target=edges.target.map(names), weight=edges.weight * 1e6
    )
    after = Case(data, edges).fit(instruments=kind)
    assert_allclose(after.tvalues, before.tvalues, rtol=1e-8)
    assert_allclose(after.params, before.params * [1, 1, 1e12], rtol=1e-8)
    hypothesis = "lag(y) = 0, netlag(y, net) = 0, x = 0"
    assert after.wald_test(hypothesis).statistic == pytest.approx(
        before.wald_test(hypothesis).statistic
    )


@may_warn(Doubt.WEAK, Doubt.OVERFIT)
@pytest.mark.parametrize("shape", ["balanced", "everything"])
def test_residuals_equal_least_squares_on_dummies(shape):
    case = simulate(seed=10, **SHAPES[shape])
    shuffled = case.data.sample(frac=1, random_state=0)
    result = Case(shuffled, case.edges).fit()
    rows = dense.add_lags(shuffled, case.edges)[result.in_sample]
    dummies = np.hstack(
        [pd.get_dummies(rows.id), pd.get_dummies(rows.groupby(["g", "t"]).ngroup())]
    )
    rest = rows.y - rows[REGRESSORS].to_numpy() @ result.params.to_numpy()
    assert result.resid.index.equals(rows.index)
    assert_allclose(
        result.resid, rest - dummies @ np.linalg.lstsq(dummies, rest, rcond=None)[0], atol=1e-8
    )
    assert_allclose(result.resid + result.fittedvalues, rows.y)


@may_warn(Doubt.ROW_NUMBERS)
def test_many_units_and_periods_need_no_dense_matrix():
    rng = np.random.default_rng(0)
    unit = np.repeat(np.arange(12_000), 8)
    start = np.arange(12_000) % 1993
    data = pd.DataFrame({"id": unit, "t": start[unit] + np.tile(np.arange(8), 12_000)})
    data["x"] = rng.normal(size=len(data))
    data["y"] = data.x + rng.normal(size=len(data)) + rng.normal(size=2000)[data.t]
    networks = {"net": spp.Network.from_groups(pd.Series(start))}
    tracemalloc.start()
    result = spp.NetworkPanel.from_formula(
        "y ~ x + netmean(x, net)", data, "id", "t", networks
    ).fit("levels")
    assert len(result.resid) == len(data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 12_000 * 2000 * 4
    assert (abs(result.params - [1, 0]) < 4 * result.bse).all()


def test_fit_options_are_checked(case):
    model = case.model(FORMULA)
    for options in ({"instruments": "projection_b"}, {"cov_type": "robust"}, {"steps": 3}):
        with pytest.raises(spp.SpillpanelError, match="Available"):
            model.fit(**options)
