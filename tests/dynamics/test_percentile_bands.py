"""Percentile bands against dense algebra, the normal distribution and a known truth."""

import pickle
import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from cases import simulate
from doubts import Doubt, may_warn
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats

import spillpanel as spp

BENCHMARKS = Path(__file__).parents[2] / "benchmarks"
ENDS = ["conf_low", "conf_high"]


@pytest.fixture(scope="module")
def fitted():
    return simulate().fit("y ~ lag(y) + netmean(lag(y), net) + x", diagnostics=False)


def dense_weights(case):
    weights = np.zeros((150, 150))
    np.add.at(weights, (case.edges.target, case.edges.source), case.edges.weight)
    return weights / weights.sum(axis=1, keepdims=True)


@pytest.mark.parametrize("cumulative", [False, True])
def test_bands_are_quantiles_of_dense_paths(cumulative):
    case = simulate(seed=3)
    x, errors = np.random.default_rng(0).normal(size=(2, 7, 150))
    y = (x + errors) @ np.linalg.inv(np.eye(150) - 0.4 * dense_weights(case)).T
    case = case.with_columns(y=y.ravel(), x=x.ravel())
    formula = "y ~ lag(y) + lag(y, 2) + [netmean(y, net) ~ netmean(x, net)] + x"
    result = case.fit(formula, instruments="pooled", diagnostics=False)
    response = result.impulse_response(5, 3, cumulative=cumulative, bands="percentile", draws=50)
    paths = []
    for first, second, peers, _ in response._drawn.params.T:
        inverse = np.linalg.inv(np.eye(150) - peers * dense_weights(case))
        path = [np.zeros(150), inverse[:, 5]]
        for _ in range(3):
            path.append(inverse @ (first * path[-1] + second * path[-2]))
        paths.append(np.cumsum(path[1:], axis=0) if cumulative else path[1:])
    units = np.quantile(paths, [0.1, 0.9], axis=0, method="weibull")
    assert_allclose(response.to_frame(0.2)[ENDS], units.T.reshape(-1, 2), atol=1e-8)
    means = np.quantile(np.mean(paths, axis=2), [0.1, 0.9], axis=0, method="weibull")
    assert_allclose(response.means(alpha=0.2)[ENDS], means.T, atol=1e-10)


@may_warn(Doubt.FEW_DEGREES)
@pytest.mark.parametrize("cov_type", [None, "driscoll-kraay"])
def test_a_linear_response_has_the_interval_of_its_coefficient(cov_type):
    result = simulate().fit("y ~ lag(y) + x", cov_type=cov_type, diagnostics=False)
    response = result.impulse_response("all", 1, bands="percentile", draws=20_000)
    expected = result.conf_int(0.2).iloc[0]
    assert_allclose(
        response.means(alpha=0.2)[ENDS].iloc[1], expected, atol=0.06 * result.bse.iloc[0]
    )


@pytest.mark.filterwarnings("ignore:The spectral radius is")
def test_draws_follow_the_joint_distribution_and_explosive_ones_stay():
    result = simulate(units=40, truth=[0.75, 0.1, 1.0], seed=1).fit(
        "y ~ lag(y) + netmean(lag(y), net) + x", diagnostics=False
    )
    test = result.params.iloc[:2].sum(), np.sqrt(result.cov_params().iloc[:2, :2].sum().sum())
    # A shock to all units is multiplied by the two coefficients' sum in each period.
    highest = stats.t(37, *test).ppf(0.975)
    assert highest > 1
    means = result.impulse_response("all", 10, bands="percentile", draws=4000).means()
    assert means.conf_high[10] ** 0.1 == pytest.approx(highest, abs=0.1 * test[1])
    late = result.impulse_response(0, 600, bands="percentile", draws=39).means().iloc[-1]
    assert 1e20 < late.conf_high < np.inf


@pytest.fixture
def script(monkeypatch):
    monkeypatch.syspath_prepend(BENCHMARKS)
    return runpy.run_path(str(BENCHMARKS / "dynamics.py"))


@may_warn(Doubt.NOISY_MULTIPLIER)
@pytest.mark.filterwarnings("ignore:The spectral radius is")
def test_percentiles_cover_an_imprecise_total_more_often(script):
    covered = []
    for result in script["ring_fits"](200, 60):
        if result.params.iloc[:2].sum() < 1:
            impacts = result.impacts(probes=2)
            if any("cumulative=True, bands='percentile'" in doubt for doubt in impacts.warnings):
                drawn = result.impulse_response(
                    "all", 30, cumulative=True, bands="percentile", draws=100
                )
                ends = impacts.tidy().iloc[-1], drawn.means().iloc[-1]
                covered.append([band.conf_low < 1 / (1 - 0.8) < band.conf_high for band in ends])
    delta, percentile = np.mean(covered, axis=0)
    assert percentile > max(delta, 0.9)


@pytest.mark.filterwarnings("ignore:The spectral radius is")
def test_coverage_of_a_neighbours_response(script):
    covered = script["response_coverage"](200, 40)
    assert (covered.loc["percentile"] >= 0.86).all()  # 2.6 standard errors below 95%
    assert covered.loc["percentile", 10] > covered.loc["delta", 10]


def test_seeds_and_pickles(fitted):
    plain = fitted.impulse_response(0)
    first, again, other = (
        fitted.impulse_response(0, bands="percentile", seed=s) for s in (1, 1, 2)
    )
    assert (plain.bands, first.bands) == ("delta", "percentile")
    assert first.to_frame().equals(pickle.loads(pickle.dumps(again)).to_frame())
    assert not first.means().equals(other.means())
    pd.testing.assert_frame_equal(*(r.to_frame().drop(columns=ENDS) for r in (plain, first)))


def test_plots_and_tables_show_the_bands(fitted):
    response = fitted.impulse_response(0, 4, bands="percentile")
    shown = {
        "shocked": response.means("shocked", 0.1),
        7: response.to_frame(0.1).query("unit == 7"),
    }
    for units, frame in shown.items():
        ax = response.plot(Figure().subplots(), units=units, alpha=0.1)
        corners = pd.DataFrame(ax.collections[0].get_paths()[0].vertices).groupby(0)[1]
        assert_allclose(corners.agg(["min", "max"]), frame[ENDS])
        assert "90% percentile band" in ax.get_ylabel()
    row = response.means("shocked").iloc[1]
    assert f"{row.response:.4f} {row.conf_low:.4f} {row.conf_high:.4f}" in " ".join(
        str(response).split()
    )
    assert "percentiles of 400 draws" in str(response)


@pytest.mark.parametrize("family", ["system", "factors"])
def test_other_families(family):
    if family == "system":
        model = spp.simulate.two_group_design(units=300, periods=6).draw(seed=1).model
        result = model.fit(diagnostics=False)
    else:
        result = spp.simulate.spatial_factor_design().draw(seed=0).fit()
    delta, drawn = (result.impulse_response("all", 1, bands=b) for b in ("delta", "percentile"))
    gaps = (drawn.means()[ENDS] - delta.means()[ENDS]).abs().max(axis=1)
    assert (gaps <= 0.5 * delta.means().std_error + 1e-12).all()  # nearly linear so early
    assert (drawn.means().conf_high > drawn.means().conf_low).any()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bands": "percentiles"}, "Did you mean 'percentile'"),
        ({"bands": "percentile", "draws": 10}, "at least 39"),
        ({"bands": "percentile", "seed": -1}, "seed must be"),
        ({"bands": "percentile", "draws": 10**6, "horizon": 1000}, "fewer draws="),
    ],
)
def test_bad_options(fitted, options, message):
    with pytest.raises(spp.SpillpanelError, match=message):
        fitted.impulse_response(0, **options)
