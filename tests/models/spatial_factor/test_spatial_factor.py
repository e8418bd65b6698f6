"""The panel with common factors, on simulated data."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from doubts import Doubt, may_warn
from linearmodels.iv import IVGMM

import spillpanel as spp
from spillpanel import SpillpanelError, SpillpanelWarning, simulate
from spillpanel.estimation import factors

FORMULA = "y ~ lag(y) + netmean(y, W) + x1 + x2"
UNITS, PERIODS = 90, 30
SAMPLE = simulate.spatial_factor_design(UNITS, PERIODS).draw(seed=0)
DATA = SAMPLE.data
# Directed and weighted, so that a transposed network would show.
MATRIX = np.random.default_rng(0).random((UNITS, UNITS)) ** 40 * (1 - np.eye(UNITS))
MATRIX += np.roll(np.eye(UNITS), 1, axis=1)
MATRIX /= MATRIX.sum(axis=1, keepdims=True)
NETWORKS = {"W": spp.Network.from_matrix(MATRIX, ids=range(UNITS)), "ring": SAMPLE.networks["W"]}


def fit(formula=FORMULA, data=DATA, networks=NETWORKS, time_effects=False, **options):
    return spp.SpatialFactorPanel.from_formula(
        formula, data, "unit", "period", networks, time_effects=time_effects
    ).fit(**options)


def annihilator(panels, count):
    vectors = np.linalg.svd(np.hstack(panels))[0][:, :count]
    return np.eye(PERIODS) - vectors @ vectors.T


def dense_arrays(count, twice=False):
    """The outcome, regressors and instruments of FORMULA, as units by periods by variables."""
    y, x1, x2 = (
        DATA.pivot(index="period", columns="unit")[v].to_numpy() for v in ("y", "x1", "x2")
    )

    def within(*panels):
        return [panel - panel.mean(axis=0) for panel in panels]

    blocks = within(x1[1:], x2[1:]), within(x1[:-1], x2[:-1])
    instruments = [annihilator(block, count) @ panel for block in blocks for panel in block]
    instruments += [panel @ MATRIX.T for panel in instruments]
    if twice:
        instruments = annihilator(blocks[0], count) @ instruments
    regressors = within(y[:-1], y[1:] @ MATRIX.T, x1[1:], x2[1:])
    return within(y[1:])[0].T, np.transpose(regressors), np.transpose(instruments)


def two_sls(y, x, z):
    return np.linalg.lstsq(z @ np.linalg.lstsq(z, x, rcond=None)[0], y, rcond=None)[0]


def test_without_factors_it_is_clustered_gmm():
    y, x, z = dense_arrays(0)
    clusters = np.repeat(np.arange(UNITS), PERIODS)
    arrays = y.ravel(), None, x.reshape(-1, 4), z.reshape(-1, 8)
    peer = IVGMM(*arrays, weight_type="clustered", clusters=clusters).fit()
    result = fit(max_factors=0)
    np.testing.assert_allclose(result.params[1:], peer.params, rtol=1e-9)
    assert result.j_test().statistic == pytest.approx(peer.j_stat.stat)
    assert (result.factor_share, result.factors.shape) == (0, (PERIODS, 0))


@pytest.mark.parametrize("weight", ["stata", "paper"])
def test_two_stages_against_dense_algebra(weight):
    y, x, z = dense_arrays(2)
    first = y - x @ two_sls(y.ravel(), x.reshape(-1, 4), z.reshape(-1, 8))
    remove = annihilator([first.T], 3)
    z = remove @ z
    scores = np.einsum("ntq,nt->nq", z, first)
    a, omega = np.einsum("ntq,ntk->qk", z, x), scores.T @ scores
    inverse = np.linalg.inv(omega if weight == "stata" else np.einsum("ntq,ntr->qr", z, z))
    g = np.linalg.solve(a.T @ inverse @ a, a.T @ inverse)
    slopes = g @ np.einsum("ntq,nt->q", z, y)
    result = fit(instrument_factors=2, error_factors=3, weight=weight)
    np.testing.assert_allclose(result.params[1:], slopes, rtol=1e-9)
    np.testing.assert_allclose(result.cov_params().iloc[1:, 1:], g @ omega @ g.T, rtol=1e-7)
    errors = y - x @ slopes
    np.testing.assert_allclose(result.resid, (errors @ remove).ravel(), atol=1e-9)
    common = result.loadings @ result.factors.T
    np.testing.assert_allclose(common, errors - errors @ remove, atol=1e-9)
    assert result.factor_share == pytest.approx(np.sum(common.to_numpy() ** 2) / np.sum(errors**2))
    assert np.linalg.eigvalsh(result.cov_params()).min() > 0


def test_mean_group_against_dense_algebra():
    slopes = np.array([two_sls(*unit) for unit in zip(*dense_arrays(2, twice=True), strict=True)])
    result = fit(instrument_factors=2, mean_group=True)
    np.testing.assert_allclose(result.unit_params.iloc[:, 1:], slopes, rtol=1e-7)
    np.testing.assert_allclose(result.bse[1:], slopes.std(axis=0, ddof=1) / np.sqrt(UNITS))
    with pytest.raises(SpillpanelError, match="second stage"):
        result.j_test()
    with pytest.warns(SpillpanelWarning, match="identified for 1 unit"):
        flat = fit(data=DATA.assign(x2=DATA.x2.mask(DATA.unit == 3, 0.1)), mean_group=True)
    assert flat.unit_params.loc[3, "x2"] == 0


@may_warn(Doubt.J_REJECTS, Doubt.NOISY_WEIGHT, Doubt.NEIGHBOURS_SHARE)
@pytest.mark.parametrize("horizon", ["long", "short"])
def test_impacts_with_durbin_terms_and_two_networks(horizon):
    result = fit(FORMULA + " + netmean(x1, W) + netmean(lag(y), ring)", spatial_order=2)
    ring = (np.roll(np.eye(UNITS), 1, axis=1) + np.roll(np.eye(UNITS), -1, axis=1)) / 2

    def direct(params):
        _, own, spatial, slope, _, durbin, lagged = params
        feedback = spatial * MATRIX + (horizon == "long") * (own * np.eye(UNITS) + lagged * ring)
        moves = slope * np.eye(UNITS) + durbin * MATRIX
        return np.trace(np.linalg.solve(np.eye(UNITS) - feedback, moves)) / UNITS

    expected, found = result.nonlinear(direct), result.impacts(horizon).to_frame().loc["x1"]
    assert found.direct == pytest.approx(expected.estimate)
    assert found.direct_se == pytest.approx(expected.std_error, rel=1e-5)


@may_warn(Doubt.WEAK, Doubt.NOISY_WEIGHT, Doubt.WEAK_FACTORS)
@pytest.mark.parametrize(
    ("formula", "options", "count"),
    [
        ("y ~ lag(y) + x1 + x2", {}, 4),
        (FORMULA, {"instrument_lags": 2}, 12),
        (FORMULA, {"spatial_order": 2}, 12),
        (FORMULA + " + netmean(y, ring)", {}, 12),
        (FORMULA + " + netmean(x1, W) + netmean(lag(y), W)", {}, 8),
        (FORMULA + " + lag(x1)", {}, 10),
        ("y ~ lag(y) + netmean(y, W) + [x1 ~ I(x2**2)] + lag(x1) + x2", {}, 8),
    ],
)
def test_instruments_follow_the_formula(formula, options, count):
    assert fit(formula, **options).n_instruments == count


@pytest.mark.parametrize(
    "options", [{}, {"endogenous": True, "lagged_spillover": 0.2}, {"missing": 0.05}], ids=str
)
def test_the_truth_is_recovered(options):
    sample = simulate.spatial_factor_design(1500, 60, **options).draw(seed=1)
    result = sample.model.fit()
    assert result.n_factors == {"instruments": 2, "errors": 3}
    assert ((result.params - sample.truth).abs() / result.bse).max() < 3
    assert result.bse["netmean(y, W)"] < 0.02


@may_warn(Doubt.REPLICATIONS)
def test_the_papers_monte_carlo():
    study = simulate.monte_carlo(
        simulate.spatial_factor_design(), replications=200, seed=0, progress=False
    )
    assert study.to_frame()["rmse"].tolist() == pytest.approx([0.015, 0.017, 0.056, 0.05], rel=0.2)


@pytest.mark.parametrize("options", [{}, {"standardize": True}, {"time_effects": True}], ids=str)
def test_one_hole_changes_little(options):
    whole, holed = fit(**options), fit(data=DATA.drop(40), **options)
    assert holed.nobs == whole.nobs - 2
    assert holed.nobs + sum(holed.rows_lost.values()) == len(DATA) - 1
    assert ((holed.params - whole.params).abs() / whole.bse).max() < 0.3
    assert "2 holes" in holed.summary().as_text()
    blank = fit(data=DATA.assign(**{v: DATA[v].drop(40) for v in ("y", "x1", "x2")}), **options)
    pd.testing.assert_series_equal(blank.params, holed.params)


def test_em_recovers_an_exact_factor_structure():
    rng = np.random.default_rng(0)
    truth = rng.normal(size=(30, 2)) @ rng.normal(size=(2, 50))
    observed = rng.random(truth.shape) > 0.1
    means = (truth * observed).sum(axis=0) / observed.sum(axis=0)
    centred = (truth - means) * observed
    filled, found = factors.fill_holes(centred[None], observed, 2)
    np.testing.assert_allclose(filled[0] + means, truth, atol=1e-3)
    assert np.abs(factors.FactorProjection(found.factors, observed).remove(centred)).max() < 1e-3


@pytest.mark.parametrize("shape", [(2, 80, 30), (2, 40, 60)])
def test_components_and_counts_from_either_side(shape):
    rng = np.random.default_rng(0)
    panels = rng.normal(size=(shape[1], 3)) @ rng.normal(size=(2, 3, shape[2]))
    panels += rng.normal(size=shape) / 2
    left, singular, _ = np.linalg.svd(np.hstack(panels), full_matrices=False)
    found = factors.principal_components(panels, 3)
    np.testing.assert_allclose(found.eigenvalues, singular**2)
    np.testing.assert_allclose(np.abs(found.factors.T @ left[:, :3]), np.eye(3), atol=1e-9)
    for criterion in factors.CRITERIA:
        assert factors.count_factors(found.eigenvalues, 6, criterion, shape[2], shape[1]) == 3


def test_cosmetic_changes_do_nothing():
    result = fit(standardize=True)
    other = DATA.assign(x1=DATA.x1 * 1e9, x2=DATA.x2 / 1e3, same=DATA.unit * 0.1).sample(
        frac=1, random_state=0
    )
    with pytest.warns(SpillpanelWarning, match="absorbed by the unit effects: 'same'"):
        changed = fit(FORMULA + " + same", other, standardize=True)
    pd.testing.assert_series_equal(changed.tvalues, result.tvalues)
    assert changed.model.exog_names == list(result.params.index)
    assert changed.resid.index.equals(other.index[changed.in_sample])
    np.testing.assert_allclose(changed.resid + changed.fittedvalues, other.y[changed.in_sample])
    edges = NETWORKS["W"].to_edges().merge(DATA[["period"]].drop_duplicates(), how="cross")
    changing = {"W": spp.Network.from_edges(edges, weight="weight", time="period")}
    pd.testing.assert_series_equal(fit(networks=changing, standardize=True).bse, result.bse)
    pd.testing.assert_series_equal(fit(FORMULA + " - 1", standardize=True).bse, result.bse[1:])


def test_cluster_effects_absorb_cluster_shocks():
    data = DATA.assign(half=DATA.unit % 2)
    shocked = data.assign(y=data.y + 50 * np.sin(data.period * (1 + data.half)))
    formula = "y ~ lag(y) + x1 + x2 + cluster_time(half)"
    np.testing.assert_allclose(fit(formula, shocked).params[1:], fit(formula, data).params[1:])


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ lag(y) + netmean(y, W)", {}, "no instrument"),
        ("y ~ lag(y) + netmean(y, W) + x1", {"instrument_lags": 0}, "not identified"),
        ("y ~ I(y * x1) + x2", {}, "same period's outcome"),
        ("y ~ [x1 ~ netmean(y, W)] + x2", {}, "cannot be an instrument"),
        (FORMULA + " + absorb(unit)", {}, "absorb"),
        (FORMULA, {"data": DATA[DATA.unit < 7]}, "weight='paper'"),
        (FORMULA, {"data": DATA[DATA.period < 3]}, "too small"),
        (FORMULA, {"data": DATA[DATA.period < 8], "mean_group": True}, "8 instruments"),
        (FORMULA, {"instrument_lags": 40}, "Lower instrument_lags"),
        (FORMULA, {"error_factors": 29}, "Ask for fewer"),
        (FORMULA, {"mean_group": True, "weight": "paper"}, "second stage"),
        (FORMULA, {"max_factors": -1}, "at least 0"),
    ],
)
def test_refusals(formula, options, message):
    with pytest.raises(SpillpanelError, match=message):
        fit(formula, **options)


@may_warn(
    Doubt.J_REJECTS,
    Doubt.NOT_IN_DATA,
    Doubt.NOISY_WEIGHT,
    Doubt.MOST_FACTORS,
    Doubt.EM_UNSETTLED,
    Doubt.WEAK_FACTORS,
)
@pytest.mark.parametrize(
    ("formula", "data", "message"),
    [
        (FORMULA, DATA.assign(x1=DATA.x1 * 1000), "standardize=True"),
        (FORMULA, DATA[DATA.period < 10], "long panel"),
        (FORMULA, DATA[DATA.unit < 40], "weight is noisy"),
        (FORMULA, DATA.sample(frac=0.8, random_state=0), "are holes"),
        (FORMULA + " + sin", DATA.assign(sin=np.sin(DATA.period)), "All units share"),
        ("y ~ [x1 ~ z]", DATA.assign(z=np.sin(np.arange(len(DATA)) ** 2)), "weak for 'x1'"),
        ("y ~ [x1 ~ lag(x1)] + x2", DATA, "part of the instruments"),
    ],
)
def test_doubts_are_repeated_in_the_summary(formula, data, message):
    with pytest.warns(SpillpanelWarning, match=message):
        result = fit(formula, data)
    assert message in " ".join(result.summary().as_text().split())


def test_a_sound_fit_does_not_warn_but_is_frank():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        result = simulate.spatial_factor_design(200, 50).draw(seed=0).model.fit()
    text = " ".join(result.summary().as_text().split())
    assert all(words in text for words in ("placebo()", "Eigenvalues", "error_factors="))


@may_warn(Doubt.NOISY_WEIGHT)
def test_placebo_tells_the_true_network_from_a_wrong_one():
    result = fit(FORMULA + " + netmean(y, ring)")
    assert result.placebo("ring", draws=19, seed=0).pvalue == 0.05
    wrong = {"W": simulate.random_network("erdos-renyi", UNITS, degree=3, seed=0)}
    assert fit(networks=wrong).placebo("W", draws=19, seed=0).pvalue > 0.05


def test_pickles_tables_and_plot():
    result = fit()
    restored = pickle.loads(pickle.dumps(result))
    pd.testing.assert_frame_equal(restored.loadings, result.loadings)
    assert result.instrument_loadings.loc["x1"].shape == (UNITS, result.n_factors["instruments"])
    light = pickle.dumps(restored.remove_data())
    assert len(light) < 6000
    light = pickle.loads(light)
    assert light.summary().as_latex() == result.summary().as_latex()
    table = spp.regression_table([light, fit(steps=1), fit(mean_group=True)]).to_markdown()
    assert "mean group" in table
    heights = light.plot_scree().lines[0].get_ydata()
    np.testing.assert_allclose(heights, 100 * result.eigenvalues.iloc[:, 0])


def test_the_unadjusted_variance_and_j_against_dense_algebra():
    y, x, z = dense_arrays(2)
    first = y - x @ two_sls(y.ravel(), x.reshape(-1, 4), z.reshape(-1, 8))
    remove = annihilator([first.T], 3)
    y, x, z = (y @ remove).ravel(), (remove @ x).reshape(-1, 4), (remove @ z).reshape(-1, 8)
    errors = y - x @ two_sls(y, x, z)
    variance = np.mean(errors**2)
    inverse = np.linalg.inv(z.T @ z)
    options = {"weight": "paper", "instrument_factors": 2, "error_factors": 3, "diagnostics": False}
    result = fit(cov_type="unadjusted", **options)
    expected = variance * np.linalg.inv(x.T @ z @ inverse @ z.T @ x)
    np.testing.assert_allclose(result.cov_params().iloc[1:, 1:], expected, rtol=1e-7)
    test = result.j_test()
    assert test.statistic == pytest.approx(errors @ z @ inverse @ z.T @ errors / variance)
    assert test.df == 4
    clustered = fit(**options)
    assert result.params.equals(clustered.params)
    assert result.bse["Intercept"] == pytest.approx(clustered.bse["Intercept"], rel=0.1)
    assert "one variance" in str(result)


@may_warn(Doubt.MOST_FACTORS)
def test_the_unadjusted_j_holds_its_size_with_few_units():
    """Table 4.7 of the paper has 8.3%. The simulation error is 2.3 points."""
    design = simulate.spatial_factor_design(25, 100)
    fits = (design.draw(seed).fit(cov_type="unadjusted", diagnostics=False) for seed in range(150))
    assert 0.02 < np.mean([result.j_test().pvalue < 0.05 for result in fits]) < 0.11


@pytest.mark.parametrize("options", [{}, {"steps": 1}, {"mean_group": True}])
def test_unadjusted_errors_need_the_papers_second_stage(options):
    with pytest.raises(SpillpanelError, match="Pass weight='paper' with it"):
        fit(cov_type="unadjusted", **options)
