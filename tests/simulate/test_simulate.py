"""Designs, Monte Carlo studies and power analysis."""

import pickle
from types import SimpleNamespace

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from cases import simulate as simulate_case
from linearmodels.iv import IV2SLS
from numpy.testing import assert_allclose
from scipy import stats

import spillpanel as spp
from spillpanel import simulate

WEAK = pytest.mark.filterwarnings("ignore:(\\w+. )?The instruments are weak")
GRAPHS = ["barabasi-albert", "erdos-renyi", "chung-lu"]
TERM = "netlag(y, network)"


def degrees(network):
    return network.to_edges().groupby("target").size().reindex(network.targets, fill_value=0)


def small_design(**options):
    network = simulate.random_network("erdos-renyi", 200, degree=3, seed=0)
    return simulate.network_design(network, periods=4, own_lag=0.0, **options)


def assert_recovers(sample, **options):
    result = sample.fit(**options)
    assert list(result.params.index) == list(sample.truth.index)
    assert result.wald_test(np.eye(len(sample.truth)), sample.truth).pvalue > 0.001
    assert result.bse.max() < 0.1


def test_barabasi_albert_degrees_match_networkx():
    ours = degrees(simulate.random_network("barabasi-albert", 5000, degree=6, seed=0))
    theirs = [degree for _, degree in nx.barabasi_albert_graph(5000, 3, seed=0).degree]
    levels = [0.25, 0.5, 0.9, 0.99]
    assert_allclose(np.quantile(ours, levels), np.quantile(theirs, levels), rtol=0.15)
    assert ours.max() > 100


def test_the_other_graphs_have_their_degree_distributions():
    even = degrees(simulate.random_network("erdos-renyi", 20_000, degree=5, seed=0))
    assert_allclose([even.mean(), even.var()], [5, 5], rtol=0.05)
    skewed = degrees(simulate.random_network("chung-lu", 20_000, degree=5, seed=0))
    assert_allclose([skewed.mean(), skewed.var(), skewed.min()], [6, 30, 1], rtol=0.07)


@pytest.mark.parametrize("graph", GRAPHS)
@pytest.mark.parametrize("sources", [None, 30, 900])
def test_networks_list_every_unit_and_follow_their_seed(graph, sources):
    first, again = (simulate.random_network(graph, 200, 2, sources=sources, seed=1) for _ in "ab")
    assert (len(first.targets), len(first.sources)) == (200, sources or 200)
    edges = first.to_edges()
    pd.testing.assert_frame_equal(edges, again.to_edges())
    assert sources or (edges.source != edges.target).all()


@pytest.mark.parametrize("graph", GRAPHS)
@pytest.mark.parametrize("rewire", [0.0, 0.4])
def test_the_papers_designs_are_recovered(graph, rewire):
    settings = {"graph": graph, "degree": 4, "rewire": rewire}
    coefficients = {"own_lag": 0.3, "within": 0.2, "banks_to_firms": 0.3, "firms_to_banks": -0.2}
    assert_recovers(simulate.two_group_design(1500, **settings, **coefficients).draw(0))
    assert_recovers(simulate.bank_industry_design(300, 900, **settings).draw(0))


def test_links_move_towards_high_past_outcomes():
    sample = simulate.two_group_design(rewire=1.0, periods=2).draw(0)
    edges = sample.networks["banks_to_firms"].to_edges().query("time == 2")
    outcomes = sample.data["banks"].set_index(["period", "unit"]).y[1]
    assert outcomes[edges.source].mean() > outcomes.mean() + 0.5 * outcomes.std()


@WEAK
def test_the_users_own_networks(counties):
    state = counties.data.groupby("county").state.first()
    border = counties.networks["border"]
    design = simulate.network_design(border, 5, spillover=0.3, own_lag=0.2, clusters=state)
    assert_recovers(design.draw(0))
    assert design.draw(0).fit().n_clusters == 46
    serves = spp.datasets.load("flights").networks["serves"]
    assert_recovers(simulate.network_design(serves, spillover=0.3).draw(0))
    groups = spp.Network.from_groups({f"u{at}": at // 3 for at in range(1500)})
    assert_recovers(simulate.network_design(groups, 5, spillover=0.3, rewire=0.2).draw(0))


def test_a_fitted_design_keeps_the_data_and_plants_the_coefficient(flights_system):
    case = simulate_case(units=2000, holes=0.05, seed=5)
    case.data = case.data.sample(frac=1, random_state=0)
    before = case.data.copy()
    sample = simulate.fitted_design(case.fit()).with_truth({"netlag(y,net)": -0.3}).draw(0)
    pd.testing.assert_frame_equal(case.data, before)
    pd.testing.assert_frame_equal(sample.data.drop(columns="y"), before.drop(columns="y"))
    assert sample.truth["netlag(y, net)"] == -0.3
    assert_recovers(sample)
    design = simulate.fitted_design(flights_system.fit("levels"))
    term = "planes.netlag(airports.arr_delay, serves)"
    result = design.with_truth({term: 1.0}).draw(0).fit()
    assert result["planes"].instruments == "levels"
    assert abs(result.params[term] - 1) < 3 * result.bse[term]


@pytest.mark.parametrize(
    ("formula", "message"), [("I(2 * y) ~ x", "Make it a column"), ("y ~ [x ~ z1]", "together")]
)
def test_fits_that_cannot_be_simulated(case, formula, message):
    with pytest.raises(spp.SpillpanelError, match=message):
        simulate.fitted_design(case.fit(formula))


def normal_mean(rng, mean=0.5):
    return rng.normal(mean, 1, 25)


def overconfident(values):
    """The mean of 25 draws, with a standard error of 0.15 where 0.2 is right."""
    params = pd.Series({"mean": values.mean()})
    bounds = np.array([[-1, 1]]) * 0.15 * stats.norm.ppf(0.975) + values.mean()
    return SimpleNamespace(params=params, bse=0 * params + 0.15, conf_int=lambda _: bounds)


@pytest.mark.parametrize("null_design", [None, lambda rng: normal_mean(rng, 0.0)])
def test_every_figure_matches_theory_within_its_simulation_error(null_design):
    options = {"truth": {"mean": 0.5}, "null_design": null_design, "seed": 0}
    found = simulate.monte_carlo(normal_mean, overconfident, 3000, **options).to_frame().iloc[0]
    critical, normal = stats.norm.ppf(0.975), stats.norm
    expected = {
        "bias": 0,
        "rmse": 0.2,
        "coverage": 2 * normal.cdf(0.75 * critical) - 1,
        "size": 2 * normal.sf(0.75 * critical),
        "power": normal.sf(0.75 * critical - 2.5),
        "adjusted_power": normal.sf(critical - 2.5),
    }
    for name, value in expected.items():
        assert abs(found[name] - value) < 3 * found[f"{name}_se"] < 0.05, name
    assert found["length"] == pytest.approx(0.3 * critical)


def test_simulation_errors_match_the_spread_between_studies():
    frames = pd.concat(
        simulate.monte_carlo(
            normal_mean, overconfident, 100, truth={"mean": 0.5}, seed=s
        ).to_frame()
        for s in range(40)
    )
    for name in ("bias", "rmse", "coverage", "power", "adjusted_power"):
        assert frames[f"{name}_se"].mean() == pytest.approx(frames[name].std(), rel=0.3), name


def test_failures_are_counted_and_other_fits_survive():
    def fragile(values):
        if values[0] > 1:
            raise ZeroDivisionError("too large")
        return overconfident(values)

    fits = {"sturdy": overconfident, "fragile": fragile}
    with pytest.warns(spp.SpillpanelWarning, match="of 50 replications of 'fragile' failed"):
        study = simulate.monte_carlo(normal_mean, fits, 50, truth={"mean": 0.5}, seed=0)
    assert study.to_frame()["replications"].tolist() == [50, 50 - study.n_failed]
    assert set(study.failures["message"]) == {"ZeroDivisionError: too large"}
    assert "failed" in str(study)
    with pytest.raises(spp.SpillpanelError, match=r"Nothing could be fitted.*Give truth="):
        simulate.monte_carlo(normal_mean, overconfident, 5, truth={"other": 0.5})


def test_results_of_other_packages():
    def design(rng):
        return pd.DataFrame({"x": (x := rng.normal(size=60)), "y": 2 * x + rng.normal(size=60)})

    fits = {
        "statsmodels": lambda data: smf.ols("y ~ x", data).fit(),
        "linearmodels": lambda data: IV2SLS.from_formula("y ~ 1 + x", data).fit(
            cov_type="unadjusted", debiased=True
        ),
    }
    frame = simulate.monte_carlo(design, fits, 10, truth={"x": 2}, seed=0).to_frame()
    assert_allclose(frame.iloc[0], frame.iloc[1])


def test_workers_and_checkpoints_change_nothing(tmp_path):
    options = {"seed": 3, "statistics": {"units": lambda result: result.n_units}}
    one = simulate.monte_carlo(small_design(), None, 8, **options)
    for _ in range(2):
        path = tmp_path / "study.checkpoint"
        two = simulate.monte_carlo(small_design(), None, 8, n_jobs=2, checkpoint=path, **options)
        pd.testing.assert_frame_equal(one.estimates, two.estimates, check_exact=True)
    assert pickle.loads(pickle.dumps(two)).statistics.loc["units", "mean"] == 200
    with pytest.raises(spp.SpillpanelError, match="different job"):
        simulate.monte_carlo(small_design(spillover=0.1), None, 8, checkpoint=path, **options)


def test_plots_show_the_estimates():
    fits = {"default": {}, "levels": {"instruments": "levels"}}
    study = simulate.monte_carlo(small_design(spillover=0.2), fits, 9, seed=0)
    rows = study.estimates.query("fit == 'default' and term == @TERM")
    points = study.plot_qq(TERM).lines[1].get_ydata()
    assert_allclose(points, np.sort((rows.estimate - 0.2) / rows.std_error))
    box = study.plot_box(TERM).patches[0]
    assert box.get_x() == pytest.approx(rows.estimate.quantile(0.25) - 0.2)


def test_the_detectable_spillover_is_near_2_8_standard_errors():
    design, options = small_design(), {"instruments": "levels", "diagnostics": False}
    found = simulate.power_analysis(design, fit=options, replications=120, seed=0)
    error = design.draw(0).fit(**options).bse[TERM]
    assert found.minimum_detectable == pytest.approx(2.8 * error, rel=0.2)
    assert found.to_frame()["power"].is_monotonic_increasing
    assert "80% power" in str(found)
    assert len(found.plot().containers) == 2


@WEAK
@pytest.mark.filterwarnings("ignore:60 of 60 replications warned")
def test_power_on_a_fit_says_when_nothing_is_detectable(result):
    with pytest.warns(spp.SpillpanelWarning, match="Try larger"):
        found = simulate.power_analysis(result, spillovers=[0.001], replications=30, seed=0)
    assert np.isnan(found.minimum_detectable)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: simulate.random_network("barabasi-albert", 50, 3), "even degree"),
        (lambda: simulate.random_network("small-world", 50, 2), "Unknown graph"),
        (lambda: simulate.two_group_design(rewire=2), "from 0 to 1"),
        (lambda: simulate.two_group_design(periods=1), "periods"),
        (lambda: small_design(clusters={0: 1}), "lacks 199 units"),
        (lambda: small_design().with_truth({"nothing": 1}), "Unknown coefficient"),
        (lambda: small_design().draw("seed"), "seed"),
        (lambda: simulate.monte_carlo(normal_mean, overconfident), "truth="),
        (lambda: simulate.monte_carlo(small_design(), "levels"), "fit= must be"),
        (lambda: simulate.power_analysis(simulate.two_group_design()), "term="),
        (lambda: simulate.power_analysis(small_design(), spillovers=[-1, 1]), "one sign"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(spp.SpillpanelError, match=message):
        call()
