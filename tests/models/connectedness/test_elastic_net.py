import dataclasses
import multiprocessing
import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from elastic_net import MIXES, log_variances, returns, total_connectedness
from sklearn.linear_model import ElasticNet, ElasticNetCV, Ridge
from sklearn.model_selection import KFold, cross_val_score

from spillpanel import SpillpanelError
from spillpanel.models.connectedness.kernels.penalised import fit_elastic_net, fit_ridge

TIGHT = {"tol": 1e-13, "max_iter": 1_000_000}


def sample(k=12, n=63, m=3, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(k, n)) + 0.7 * rng.normal(size=n) + rng.normal(size=(k, 1))
    effects = rng.normal(size=(m, k)) * (rng.random((m, k)) < 0.3)
    return x, 2 + effects @ x + rng.normal(size=(m, n))


def assert_identical(first, second):
    np.testing.assert_equal(dataclasses.asdict(first), dataclasses.asdict(second))


def assert_optimal(x, y, fit):
    """The conditions that are necessary and sufficient for a minimum, as correlations."""
    residuals = y - fit.intercepts[:, None] - fit.coefficients @ x
    gradient = residuals @ (x - x.mean(axis=1, keepdims=True)).T / x.shape[1]
    gradient -= (fit.penalty * (1 - fit.mix))[:, None] * fit.coefficients
    lasso, signs = (fit.penalty * fit.mix)[:, None], np.sign(fit.coefficients)
    excess = np.where(signs, np.abs(gradient - lasso * signs), np.abs(gradient) - lasso)
    assert (excess <= 1e-8 * np.outer(y.std(axis=1), x.std(axis=1))).all()
    assert fit.converged.all()


@pytest.mark.parametrize(("k", "n"), [(1, 20), (16, 63), (45, 120), (70, 40)])
@pytest.mark.parametrize(("mix", "penalty"), [(1, 0.3), (1, 0.02), (0.5, 0.05), (0.1, 0.01)])
def test_fixed_penalty_gives_scikit_learns_coefficients(k, n, mix, penalty):
    x, y = sample(k, n)
    fit = fit_elastic_net(x, y, mixes=[mix], penalty=penalty)
    peer = ElasticNet(penalty, l1_ratio=mix, **TIGHT).fit(x.T, y.T)
    np.testing.assert_allclose(fit.coefficients, peer.coef_, atol=1e-7, rtol=0)
    np.testing.assert_allclose(fit.intercepts, peer.intercept_, atol=1e-7, rtol=0)
    np.testing.assert_array_equal(fit.coefficients != 0, peer.coef_ != 0)
    assert np.isnan(fit.cv_error).all() and not fit.at_grid_end.any()


@pytest.mark.parametrize(("k", "n", "folds"), [(12, 63, 10), (40, 150, 4), (24, 21, 3)])
def test_cross_validation_is_scikit_learns(k, n, folds):
    x, y = sample(k, n, m=2)
    mixes = [0.1, 0.6, 1.0]
    fit = fit_elastic_net(x, y, mixes=mixes, folds=folds, n_penalties=25, early_stop=False)
    for i, outcome in enumerate(y):
        peer = ElasticNetCV(l1_ratio=mixes, cv=folds, alphas=25, **TIGHT).fit(x.T, outcome)
        assert (fit.mix[i], fit.penalty[i]) == pytest.approx((peer.l1_ratio_, peer.alpha_))
        assert fit.cv_error[i] == pytest.approx(peer.mse_path_.mean(axis=2).min())
        np.testing.assert_allclose(fit.coefficients[i], peer.coef_, atol=1e-7)


@pytest.mark.parametrize("key", ["sp1", "sp2", "ddly1"])
def test_reference_picks(check_data, key):
    picks = check_data.reference("connectedness")["sklearn_ElasticNetCV_picks"][key]
    window = (log_variances if key == "ddly1" else returns)(check_data.folder)
    lags = int(key[-1])
    x = np.vstack([window[:, lags - lag : -lag] for lag in range(1, lags + 1)])
    fit = fit_elastic_net(x, window[[pick["eq"] for pick in picks], lags:], mixes=MIXES)
    np.testing.assert_array_equal(fit.mix, [pick["l1"] for pick in picks])
    np.testing.assert_allclose(fit.penalty, [pick["lam"] for pick in picks], rtol=1e-9)
    assert (fit.coefficients != 0).sum(axis=1).tolist() == [pick["nnz"] for pick in picks]
    # The reference stops at scikit-learn's default tolerance of 1e-4.
    np.testing.assert_allclose(fit.cv_error, [pick["cv"] for pick in picks], rtol=1e-4)


@pytest.mark.parametrize("simulated", [returns, log_variances])
def test_early_stop_keeps_the_total(simulated):
    window = simulated(None)[:30]
    stopped, full = (
        fit_elastic_net(window[:, :-1], window[:, 1:], mixes=MIXES, early_stop=early_stop)
        for early_stop in (True, False)
    )
    assert abs(total_connectedness(window, stopped) - total_connectedness(window, full)) < 0.1
    assert (full.cv_error <= stopped.cv_error + 1e-10).all()


@pytest.mark.parametrize("unit", [1e-10, 1e-4, 1e4])
@pytest.mark.parametrize("solver", [fit_ridge, lambda x, y: fit_elastic_net(x, y, mixes=MIXES)])
def test_units_of_measure_do_not_matter(solver, unit):
    x, y = sample(30, 50)
    plain, rescaled = solver(x, y), solver(unit * x, unit * y)
    np.testing.assert_allclose(rescaled.coefficients, plain.coefficients, atol=1e-9)
    np.testing.assert_allclose(rescaled.penalty, unit**2 * plain.penalty)
    np.testing.assert_allclose(rescaled.cv_error, unit**2 * plain.cv_error)


AWKWARD = {
    "duplicates": lambda x, rng: x[rng.integers(10, size=len(x))],
    "sums of others": lambda x, rng: rng.integers(-1, 2, (len(x), 8)) @ x[:8],
    "almost collinear": lambda x, rng: rng.normal(size=(len(x), 3)) @ x[:3] + 1e-6 * x,
    "constant in folds": lambda x, rng: 0.5 + (rng.random(x.shape) < 0.03),
    "mixed units": lambda x, rng: x * 10 ** rng.uniform(-4, 4, (len(x), 1)),
    "far from zero": lambda x, rng: x.cumsum(axis=1) + 1e5,
}


@pytest.mark.parametrize("n", [15, 80])
@pytest.mark.parametrize("kind", AWKWARD)
def test_awkward_regressors_are_solved(kind, n):
    x, y = sample(40, n)
    x = AWKWARD[kind](x, np.random.default_rng(1))
    assert_optimal(x, y, fit_elastic_net(x, y, mixes=[0.3, 1], folds=5, early_stop=False))
    assert_optimal(x, y, fit_elastic_net(x, y, mixes=[1], penalty=1e-4))
    assert_optimal(x, y, fit_ridge(x, y, penalty=0.1))


@pytest.mark.parametrize("solver", [fit_ridge, lambda x, y: fit_elastic_net(x, y, mixes=MIXES)])
def test_constants_get_no_coefficient(solver):
    x, y = sample()
    x[3], y[1] = 0.1, 0.7
    fit = solver(x, y)
    assert not fit.coefficients[:, 3].any() and not fit.coefficients[1].any()
    assert fit.intercepts[1] == pytest.approx(0.7) and not fit.at_grid_end[1]
    np.testing.assert_allclose(solver(x[3:4], y).intercepts, y.mean(axis=1))


def test_an_exact_fit_ends_the_grid():
    x, y = sample()
    y[0] = x[0] - x[1]
    for fit in fit_elastic_net(x, y, mixes=[1]), fit_ridge(x, y):
        assert fit.at_grid_end.tolist() == [True, False, False]


def test_no_penalty_is_least_squares():
    x, y = sample()
    expected = np.linalg.lstsq(np.c_[x.T, np.ones(x.shape[1])], y.T, rcond=None)[0].T
    for fit in fit_elastic_net(x, y, mixes=[1], penalty=0), fit_ridge(x, y, penalty=0):
        np.testing.assert_allclose(np.c_[fit.coefficients, fit.intercepts], expected, atol=1e-9)


@pytest.mark.parametrize(("k", "n"), [(12, 60), (50, 30)])
def test_ridge_is_scikit_learns(k, n):
    x, y = sample(k, n, m=1)
    fit = fit_ridge(x, y, folds=5)
    penalty = fit.penalty[0]
    peer = Ridge(n * penalty).fit(x.T, y[0])
    np.testing.assert_allclose(fit.coefficients[0], peer.coef_, atol=1e-9)
    unmixed = fit_elastic_net(x, y, mixes=[0], penalty=penalty)
    np.testing.assert_allclose(unmixed.coefficients[0], peer.coef_, atol=1e-9)

    def error(penalty):
        options = {"cv": KFold(5), "scoring": "neg_mean_squared_error"}
        return -cross_val_score(Ridge(0.8 * n * penalty), x.T, y[0], **options).mean()

    assert fit.cv_error[0] == pytest.approx(error(penalty))
    assert fit.cv_error[0] < min(error(penalty / 2), error(penalty * 2))


def on_threads(threads):
    return fit_elastic_net(*sample(40, 60, m=7), mixes=[0.2, 1], threads=threads)


def test_threads_change_nothing_even_when_called_at_once():
    with ThreadPoolExecutor(4) as pool:
        for fit in pool.map(on_threads, [1, 2, 3, 20, None]):
            assert_identical(fit, on_threads(1))


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@pytest.mark.skipif(sys.platform != "linux", reason="forks")
def test_a_forked_worker_can_fit():
    expected = on_threads(2)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert_identical(pool.apply_async(on_threads, [2]).get(60), expected)


@pytest.mark.skipif(sys.platform == "win32", reason="sends a signal")
@pytest.mark.parametrize("threads", [1, 2])
def test_ctrl_c_stops_the_threads(threads):
    on_threads(1)  # compile first
    x, y = sample(300, 400, m=2)
    before, handler = (
        threading.active_count(),
        signal.signal(signal.SIGINT, signal.default_int_handler),
    )
    timer = threading.Timer(0.3, os.kill, [os.getpid(), signal.SIGINT])
    try:
        with pytest.raises(KeyboardInterrupt):
            timer.start()
            fit_elastic_net(x, y, mixes=[0.5] * 500, early_stop=False, threads=threads)
    finally:
        timer.cancel()
        timer.join()
        signal.signal(signal.SIGINT, handler)
    assert threading.active_count() <= before


def test_kernels_compile_where_no_cache_can_be_written():
    from spillpanel.models.connectedness.kernels.compiled import kernel

    homeless = eval("lambda number: number + 1")  # without a file, it has no cache folder either
    assert kernel(homeless)(1) == 2


def test_only_the_elastic_net_needs_numba():
    script = (
        "import sys; sys.modules['numba'] = None\n"
        "from spillpanel.models.connectedness.kernels.penalised import fit_elastic_net, fit_ridge\n"
        "x = [[1, 2, 4]]; fit_ridge(x, x, penalty=1); fit_elastic_net(x, x, mixes=[1], penalty=1)"
    )
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "'fast' extra" in run.stderr.splitlines()[-1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mixes": []}, "no mix"),
        ({"mixes": [1.5]}, "from 0 to 1"),
        ({"mixes": [0, 1]}, "Use ridge"),
        ({"mixes": [0.5, 1], "penalty": 1}, "one mix, not 2"),
        ({"penalty": -1}, "penalty must be"),
        ({"folds": 64}, "63 observations cannot fill 64 folds"),
        ({"folds": 1}, "at least 2"),
        ({"n_penalties": 0}, "n_penalties"),
        ({"threads": 0}, "threads"),
        ({"outcomes": np.ones((2, 5))}, "same observations"),
        ({"outcomes": np.full((1, 63), np.nan)}, "63 values"),
    ],
)
def test_bad_input_is_refused(options, message):
    x, y = sample()
    with pytest.raises(SpillpanelError, match=message):
        fit_elastic_net(**{"regressors": x, "outcomes": y, "mixes": [1], **options})
