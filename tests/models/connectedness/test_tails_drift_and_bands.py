"""Quantile and time-varying connectedness and error bands, against peers and dense algebra."""

import pickle

import numpy as np
import pandas as pd
import pytest
from connectedness_bands import DESIGNS, coverage
from doubts import Doubt, may_warn
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize
from statsmodels.tsa.api import VAR

from spillpanel import Connectedness, SpillpanelError, SpillpanelWarning
from spillpanel.models.connectedness.kernels import penalised, quantile_regression

GROUPS = ["banks", "banks", "firms", "firms"]
OTHER_GROUPS = ["east", "west", "east", "north"]
TAIL = {"method": "quantile", "quantile": 0.1}


def noise(periods, count=4, seed=0):
    return pd.DataFrame(np.random.default_rng(seed).normal(size=(periods, count)))


@pytest.fixture(scope="module")
def series():
    frame = DESIGNS["Weak links"].draw(np.random.default_rng(0))
    return frame.set_axis(pd.bdate_range("2020", periods=200)).set_axis(list("abcd"), axis=1)


def dense_table(slopes, cov):
    count, size = slopes.shape
    companion = np.vstack([slopes, np.eye(size - count, size)])
    powers = (np.linalg.matrix_power(companion, h)[:count, :count] for h in range(10))
    parts = sum((power @ cov) ** 2 for power in powers) / np.diag(cov)
    return 100 * parts / parts.sum(axis=1, keepdims=True)


def linear_program(design, outcome, quantile):
    rows, size = design.shape
    costs = np.r_[np.zeros(size), np.full(rows, quantile), np.full(rows, 1 - quantile)]
    bounds = [(None, None)] * size + [(0, None)] * (2 * rows)
    equations = np.hstack([design, np.eye(rows), -np.eye(rows)])
    return optimize.linprog(costs, A_eq=equations, b_eq=outcome, bounds=bounds)


@pytest.mark.parametrize("quantile", [0.07, 0.5, 0.9])
@pytest.mark.parametrize("products", [0, 10**6])
def test_the_quantile_var_solves_the_linear_program(series, quantile, products, monkeypatch):
    monkeypatch.setattr(quantile_regression, "_MOST_PRODUCTS", products)
    result = Connectedness(series, 2).fit("quantile", quantile=quantile)
    values = series.to_numpy()
    design = np.c_[np.ones(198), values[1:-1], values[:-2]]
    exact = np.array([linear_program(design, y, quantile).x[:9] for y in values[2:].T])
    assert_allclose(np.c_[result.intercepts, result.coefficients], exact, atol=1e-6)
    errors = values[2:] - design @ exact.T
    assert_allclose(result.table, dense_table(exact[:, 1:], errors.T @ errors), atol=1e-4)


@pytest.mark.parametrize("quantile", [0.25, 0.5])
@pytest.mark.parametrize("kind", [np.round, lambda v: v * (v > 0.5), lambda v: v**7 * 1e9])
def test_ties_and_outliers_reach_the_least_loss(kind, quantile):
    values = kind(noise(101).to_numpy()).T
    fit = quantile_regression.fit_quantiles(values[None, :, :-1], values[None, :, 1:], quantile).of(
        0
    )
    misses = values[:, 1:] - fit.coefficients @ values[:, :-1] - fit.intercepts[:, None]
    scaled = values / values.std()
    design = np.c_[np.ones(100), scaled[:, :-1].T]
    least = [linear_program(design, y, quantile).fun * values.std() for y in scaled[:, 1:]]
    assert_allclose(np.sum(misses * (quantile - (misses < 0)), axis=1), least, rtol=1e-7)
    assert fit.converged.all()


@pytest.mark.parametrize("decomposition", ["generalized", "cholesky"])
def test_independent_tails_lie_at_their_floor(decomposition):
    result = Connectedness(noise(4000)).fit("quantile", 10, decomposition, quantile=0.05)
    assert 40 < result.noise_floor == pytest.approx(result.total, abs=1)
    assert "by construction" in str(result) and "Ando" in str(result.cite())


@pytest.mark.parametrize("decomposition", ["generalized", "cholesky"])
def test_quantile_windows_are_single_fits(series, decomposition):
    options = TAIL | {"decomposition": decomposition}
    rolling = Connectedness(series).rolling(150, 2, keep_tables=True, **options)
    for start in (0, 22, 50):
        single = Connectedness(series.iloc[start : start + 150]).fit(**options)
        date = series.index[start + 149]
        assert_allclose(rolling.spillovers(date).table, single.table, atol=1e-6)
        expected = single.total, single.noise_floor, single.largest_root
        assert_allclose(rolling.to_frame().loc[date], expected, atol=1e-6)


def test_workers_change_nothing(series):
    one, two = (Connectedness(series).rolling(150, n_jobs=jobs, **TAIL) for jobs in (1, 2))
    assert_array_equal(one.net, two.net)


@may_warn(Doubt.WINDOWS)
def test_a_faulty_window_fails_alone(series):
    stale = series.copy()
    stale.iloc[:110, 0] = 1.0
    with pytest.warns(SpillpanelWarning, match="2 of 11 windows failed.*'a' never changes"):
        rolling = Connectedness(stale).rolling(100, 10, method="quantile")
    assert rolling.total.notna().tolist() == [False] * 2 + [True] * 9


def test_doubts_about_tails_go_with_their_remedies():
    with pytest.warns(SpillpanelWarning, match="few tail observations: about 2.95 of 59"):
        Connectedness(noise(60)).fit("quantile", quantile=0.05)
    assert not Connectedness(noise(101)).fit("quantile", quantile=0.05).warnings
    # Large values are followed by wide spreads, so the upper tail's slope is near 1.
    values = np.abs(noise(1500, 2).to_numpy())
    for now in range(1, 1500):
        values[now] *= 1 + 0.52 * values[now - 1]
    model = Connectedness(pd.DataFrame(values))
    upper = {"method": "quantile", "quantile": 0.9}
    with pytest.warns(SpillpanelWarning, match="windows.*not stable at this quantile"):
        rolling = model.rolling(100, 100, **upper)
    assert rolling.to_frame()["largest_root"].max() >= 1
    assert not model.rolling(1400, 100, **upper).warnings
    assert not model.rolling(100, 100, method="quantile").warnings


def dense_filter(values, scaled, memory):
    """The textbook filter for one lag, with the Kronecker regressors written out."""
    fit = VAR(values).fit(1)
    count = values.shape[1]
    cov = fit.sigma_u_mle
    spread = np.linalg.inv(fit.endog_lagged.T @ fit.endog_lagged)[1:, 1:]
    spread = np.kron(cov if scaled else np.eye(count), spread)
    state = fit.coefs[0].ravel()
    x = values - values.mean(axis=0)
    yield dense_table(fit.coefs[0], cov)
    for date in range(1, len(x)):
        design = np.kron(np.eye(count), x[date - 1])
        error = x[date] - design @ state
        news = 0.1 * np.outer(x[1], x[1]) if date == 1 else np.outer(error, error)
        cov = memory[1] * cov + (1 - memory[1]) * news
        spread = spread if date == 1 else spread / memory[0]
        gain = spread @ design.T @ np.linalg.inv(design @ spread @ design.T + cov)
        state = state + gain @ error
        spread = spread - gain @ design @ spread
        yield dense_table(state.reshape(count, count), cov)


@pytest.mark.parametrize("prior", ["ols", "scaled"])
def test_the_filter_is_the_dense_one(series, prior):
    result = Connectedness(series).fit(
        "tvp", forgetting=(0.99, 0.96), prior=prior, keep_tables=True
    )
    tables = np.array(list(dense_filter(series.to_numpy(), prior == "scaled", (0.99, 0.96))))
    assert_allclose(result.tables, tables.reshape(-1, 4), atol=1e-8)
    assert_allclose(result.table, tables.mean(axis=0), atol=1e-8)
    assert_allclose(result.net, tables.sum(axis=1) - 100, atol=1e-8)


def test_the_scaled_prior_is_free_of_units(series):
    one, two = (
        Connectedness(series * u).fit("tvp", prior="scaled") for u in (1, [1e6, 1, 1e-4, 9])
    )
    assert_allclose(one.net, two.net, atol=1e-7)


def test_doubts_about_the_filter_go_with_their_remedies(series):
    with pytest.warns(SpillpanelWarning, match="update was not stable"):
        Connectedness(series, 3).fit("tvp", forgetting=(0.8, 0.99))
    assert not Connectedness(series, 3).fit("tvp").warnings
    model = Connectedness(series.assign(a=series["a"] + 1.03 ** np.arange(200)))
    with pytest.warns(SpillpanelWarning, match="prior's VAR is not stable"):
        model.fit("tvp")
    assert not model.fit("tvp", prior="minnesota").warnings


@pytest.mark.parametrize(
    "fit",
    [
        lambda model, **more: model.fit("tvp", **more),
        lambda model, **more: model.rolling(150, 25, **TAIL, **more),
        lambda model, **more: model.rolling(150, 25, **more),
    ],
)
def test_groups_plots_tables_pickles_and_networks(series, fit):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    result = pickle.loads(pickle.dumps(fit(Connectedness(series, 1, GROUPS), keep_tables=True)))
    regrouped = fit(Connectedness(series, 1, OTHER_GROUPS))
    last = result.spillovers(series.index[-1])
    for scale in ("pair", "receiver", "sum"):
        flows = result.by_group(scale, groups=OTHER_GROUPS)
        assert_allclose(flows, regrouped.by_group(scale), atol=1e-10)
        static = last.by_group(scale, groups=OTHER_GROUPS).to_numpy()
        assert_allclose(flows.iloc[-1], static.ravel(), atol=1e-10)
    lines = result.plot_groups(groups=OTHER_GROUPS).lines, regrouped.plot_groups().lines
    assert_allclose(*([line.get_ydata() for line in found[1:]] for found in lines), atol=1e-10)
    with pytest.raises(SpillpanelError, match="keep_tables=True"):
        regrouped.by_group(groups=GROUPS)
    with pytest.raises(SpillpanelError, match="not one of the dates"):
        result.spillovers("2020")
    edges = result.network(normalize=False).to_edges()
    assert edges["weight"].sum() / 4 == pytest.approx(result.total.mean())
    assert f"{result.total.mean():.1f}" in result.to_table().to_latex()
    assert_array_equal(result.plot().lines[0].get_ydata(), result.total)
    assert_array_equal(result.plot_net("b").lines[1].get_ydata(), result.net["b"])
    assert result.plot_heatmap().images and result.plot_network().collections
    pyplot.close("all")


def test_bands_cover_the_truth_that_the_estimate_misses():
    truth, mean, total, net = coverage(DESIGNS["Weak links"], samples=25)
    assert mean > truth + 4 and total >= 84 and 87 < net < 100


@pytest.mark.parametrize("options", [{}, TAIL, {"decomposition": "cholesky"}])
def test_bands_follow_their_seed_and_alpha(series, options):
    result = Connectedness(series).fit(**options)
    wide = result.bands(49, seed=1)
    narrow = result.bands(49, seed=1, alpha=0.3173)
    assert_allclose(wide["estimate"], [result.total, *result.net])
    assert_allclose((wide.upper - wide.lower)[1:] / (narrow.upper - narrow.lower)[1:], 1.96, 1e-3)
    assert wide.equals(result.bands(49, seed=1)) and not wide.equals(result.bands(49, seed=2))


REFUSALS = [
    *[(lambda m, q=q: m.fit("quantile", quantile=q), "between 0 and 1") for q in (0, 1, 5, "a")],
    (lambda m: m.fit("quantile", quantile=0.001), "too few tail observations"),
    (lambda m: m.rolling(20, method="quantile", quantile=0.95), "window has too few tail"),
    (lambda m: m.fit(quantile=0.05), "is for method='quantile'"),
    (lambda m: m.fit("quantile", penalty=1), "penalty= must be"),
    (lambda m: m.fit(forgetting=(1, 1)), "is for method='tvp'"),
    *[(lambda m, f=f: m.fit("tvp", forgetting=f), "two factors") for f in (0.9, (0, 1), (1, 2))],
    (lambda m: m.fit("tvp", 10, "cholesky", forgetting=(1, 1e-9)), "filter breaks down"),
    (lambda m: m.fit("tvp", prior_rows=5), "needs at least 10"),
    (lambda m: m.fit("tvp", prior_rows=500), "only 200 rows"),
    (lambda m: m.fit("tvp", prior="flat"), "Unknown prior"),
    (lambda m: m.rolling(method="tvp"), "takes no windows"),
    (lambda m: m.fit("tvp").bands(), "no error bands"),
    (lambda m: m.fit("ridge").bands(), "no error bands"),
    (lambda m: m.fit().bands(10**9), "the limit is"),
    (lambda m: m.fit().bands(alpha=5), "alpha must"),
    (lambda m: Connectedness(noise(99, 51)).fit("tvp"), "too many series for the time-varying"),
    (lambda m: Connectedness(noise(99, 51), 10).fit("quantile"), "at most 500"),
    (lambda m: Connectedness(noise(99).assign(a=np.eye(99)[9])).fit().bands(99), "seldom moves"),
]


@pytest.mark.parametrize(("call", "message"), REFUSALS)
def test_bad_input_is_refused(series, call, message):
    with pytest.raises(SpillpanelError, match=message):
        call(Connectedness(series))


@pytest.mark.parametrize("effect", [0, 0.05, 1])
def test_the_error_floor_holds_and_changes_no_choice(effect, monkeypatch):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(20, 900)) + 0.5 * rng.normal(size=900)
    y = effect * rng.normal(size=(4, 20)) @ x + rng.normal(size=(4, 900))
    follow = penalised._Solver._follow
    ruled_out = []

    def checked(solver, samples, row, lassos, ridges, early_stop):
        errors, converged = follow(solver, samples, row, lassos, ridges, early_stop)
        if len(errors) > 1 and not early_stop:
            floors = solver._floor.at(row - 20, lassos, ridges)
            assert (floors <= errors).all()
            ruled_out.append((floors > errors.min()).mean())
        return errors, converged

    monkeypatch.setattr(penalised._Solver, "_follow", checked)
    quick, full = (
        penalised.fit_elastic_net(x, y, mixes=[0.1, 0.5, 1], early_stop=stop)
        for stop in (True, False)
    )
    assert_array_equal(quick.penalty, full.penalty)
    assert_array_equal(quick.coefficients, full.coefficients)
    assert effect or min(ruled_out) > 0.3
