"""Connectedness on flawed series: the right figure or a warning, and a remedy that helps."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from remedy_cases import Remedy, assert_helps, heard
from scipy.signal import lfilter

import spillpanel as spp
from spillpanel import Connectedness
from spillpanel.models.connectedness.kernels import quantile_regression

pytestmark = pytest.mark.filterwarnings("error::spillpanel.SpillpanelWarning")


def noise(rng, rows, count):
    return pd.DataFrame(rng.normal(size=(rows, count)))


def chain(rng):
    series = noise(rng, 500, 4).set_axis(list("ABCD"), axis=1)
    series["B"] += 0.6 * series["A"].shift(fill_value=0)
    series["C"] += 0.3 * series["B"].shift(fill_value=0)
    return series


def with_factors(rng, rows, count, factors):
    return noise(rng, rows, count) + rng.normal(size=(rows, factors)) @ rng.choice(
        [-1, 1], (factors, count)
    )


def in_blocks(rng, rows=300, blocks=4, size=6):
    shocks = 1.2 * rng.normal(size=(rows, 1)) + 0.7 * rng.normal(size=(rows, blocks))
    series = noise(rng, rows, blocks * size) + shocks.repeat(size, axis=1)
    return series, np.arange(blocks).repeat(size)


def fits(series, method="ols", **options):
    return lambda: Connectedness(series, **options).fit(method)


def excess(result):
    return abs(result.total - result.noise_floor)


@pytest.mark.parametrize(("rho", "least", "most"), [(1, 1, 1), (0.95, 0, 0.3), (0.9, 0, 0)])
def test_random_walks_are_flagged(rho, least, most):
    flags = []
    for rng in np.random.default_rng(0).spawn(20):
        series = pd.DataFrame(lfilter([1], [1, -rho], rng.normal(size=(250, 20)), axis=0))
        flags.append(any("random walks" in m for m in heard(fits(series))[1]))
    assert least <= np.mean(flags) <= most


@pytest.mark.parametrize("method", ["lasso", "ridge"])
def test_units_of_measure_do_not_decide_a_penalised_fit(method):
    series = chain(np.random.default_rng(0))
    expected = Connectedness(series).fit(method, standardize=True)
    model = Connectedness(series.eval("A = A / 10000"))
    with pytest.warns(spp.SpillpanelWarning, match="standardized.*from 'A' to 'B'"):
        result = model.fit(method)
    assert_allclose(result.table, expected.table, atol=1e-6)
    assert result.net["A"] == pytest.approx(28, abs=7)
    assert result.coefficients.loc["B", (1, "A")] == pytest.approx(6000, rel=0.2)
    assert_allclose(result.resid.mean() / result.resid.std(), 0, atol=1e-9)
    assert "standardized" in str(expected)
    if method == "lasso":
        assert abs(model.fit(method, standardize=False).net["A"]) < 1
    assert "standardized" not in str(Connectedness(series).fit(method))


def test_windows_and_forecasts_standardize_too():
    series = chain(np.random.default_rng(0))
    model = Connectedness(series.eval("A = A / 10000"))
    with pytest.warns(spp.SpillpanelWarning, match="standardized"):
        assert model.rolling(400, 100, method="lasso").net["A"].min() > 20
    with pytest.warns(spp.SpillpanelWarning, match="standardized"):
        errors = model.compare_forecasts(by_series=True)
    expected = Connectedness(series).compare_forecasts(by_series=True, standardize=True)
    assert_allclose(errors.loc["B"], expected.loc["B"], rtol=1e-6)


def test_the_floor_includes_the_links_that_removing_a_factor_makes():
    model = Connectedness(with_factors(np.random.default_rng(0), 1000, 10, 1), factors=1)
    result = model.fit()
    assert result.noise_floor == pytest.approx(10.8, abs=0.05)
    assert result.total == pytest.approx(10.8, abs=0.7)
    assert result.shuffled_total(3).mean() == pytest.approx(result.total, abs=1.5)
    for refit in (False, True):
        windows, _ = heard(lambda refit=refit: model.rolling(1000, refit_factors=refit))
        assert windows.noise_floor == result.noise_floor
    parts, _ = heard(lambda: model.subperiods({"all": (None, None)}))
    assert parts["all"].noise_floor == result.noise_floor


@pytest.mark.parametrize("freq", ["B", "D", "h"])
def test_daily_data_may_skip_two_weeks(freq):
    dates = pd.date_range("2020-01-06", "2020-06-01", freq=freq)
    series = noise(np.random.default_rng(0), len(dates), 3).set_axis(dates)
    assert (
        not Connectedness(series.drop(series.loc["2020-02-04":"2020-02-16"].index)).fit().warnings
    )
    with pytest.warns(spp.SpillpanelWarning, match="1 gap in time, first after 2020-02-03"):
        Connectedness(series.drop(series.loc["2020-02-04":"2020-02-17"].index)).fit()


def random_walks(rng):
    series = noise(rng, 250, 20).cumsum()
    return Remedy("random walks", "frame.diff()", fits(series), fits(series.diff()), excess)


def explosive(rng):
    series = np.exp((0.03 + 0.01 * noise(rng, 200, 3)).cumsum())
    return Remedy("not stable", "growth rates", fits(series), fits(np.log(series).diff()), excess)


def crowded(rng):
    series = noise(rng, 60, 20)
    repaired = fits(series, "elastic-net")
    return Remedy("too much noise", "method='elastic-net'", fits(series), repaired, excess)


def crowded_quantiles(rng):
    model = partial(Connectedness, noise(rng, 120, 12))
    flawed, repaired = (partial(model(lags).fit, "quantile") for lags in (3, 1))
    return Remedy("too much noise", "fewer series or lags", flawed, repaired, excess)


def missing_year(rng):
    series = noise(rng, 783, 4).set_axis(pd.bdate_range("2020", periods=783))
    series.loc["2022"] += 5
    model = Connectedness(series.drop(series.loc["2021"].index))
    stretches = {"early": (None, "2020"), "late": ("2022", None)}
    return Remedy(
        "gap in time",
        "subperiods()",
        model.fit,
        lambda: model.subperiods(stretches)["late"],
        excess,
    )


def looking_ahead(rng):
    """The harm is how far later data move the first window's total."""
    series = with_factors(rng, 200, 12, 1)

    def totals(refit):
        models = (Connectedness(part, factors=1) for part in (series, series[:100]))
        return [model.rolling(100, 100, refit_factors=refit).total.iloc[0] for model in models]

    advice = "refit_factors=True"
    return Remedy("full sample", advice, lambda: totals(False), lambda: totals(True), np.ptp)


def capped_count(rng):
    series = with_factors(rng, 200, 40, 3)
    flawed, repaired = (
        fits(series, "ridge", factors="auto", factor_options={"max_factors": most})
        for most in (2, 6)
    )
    return Remedy("count stops", "Raise max_factors", flawed, repaired, excess)


def few_series(rng):
    series = with_factors(rng, 500, 30, 1)
    flawed, repaired = (fits(part, factors=1) for part in (series.iloc[:, :5], series))
    return Remedy("ties the remainders", "more series", flawed, repaired, lambda r: r.total, 0.7)


def wide_bandwidth(rng):
    """The harm is the share that is taken out of series that share nothing."""
    series = noise(rng, 60, 20)
    flawed, repaired = (
        fits(series, "ridge", factors=2, factor_options={"bandwidth": lags}) for lags in (25, 2)
    )

    def taken(result):
        return result.common_factors.r_squared().mean()

    return Remedy("periods are few", "smaller bandwidth", flawed, repaired, taken, 0.7)


def short_chains(rng):
    series, groups = in_blocks(rng)
    flawed, repaired = (
        fits(series, "ridge", groups=groups, factors="hierarchical", factor_options={"sweeps": n})
        for n in (40, 400)
    )
    return Remedy(
        "not converged",
        "'sweeps': 400",
        flawed,
        repaired,
        lambda r: r.common_factors.rhat.max() - 1,
    )


def collinear_blocks(rng):
    """The harm is the largest coefficient, where no lag matters."""
    series, groups = in_blocks(rng)
    flawed = fits(series, groups=groups, factors="hierarchical", factor_options={"sweeps": 60})

    def largest(result):
        return result.coefficients.abs().max(axis=None)

    repaired = fits(series, factors="auto")
    return Remedy("nearly an average", "factors='auto'", flawed, repaired, largest)


def penalised_blocks(rng):
    """The harm is the spread of the net flows, where no series leads."""
    series, groups = in_blocks(rng, 2000)
    model = Connectedness(series, 1, groups, "hierarchical", factor_options={"sweeps": 60})
    flawed, repaired = (partial(model.fit, method) for method in ("ridge", "ols"))
    return Remedy("should cancel", "method='ols'", flawed, repaired, lambda r: r.net.std())


@pytest.mark.parametrize(
    "case",
    [
        random_walks,
        explosive,
        crowded,
        crowded_quantiles,
        missing_year,
        looking_ahead,
        capped_count,
        few_series,
        wide_bandwidth,
        short_chains,
        collinear_blocks,
        penalised_blocks,
    ],
)
def test_the_remedy_helps(case):
    assert_helps(case(np.random.default_rng(0)))


def test_a_quantile_nearer_the_median_converges_sooner(monkeypatch):
    model = Connectedness(noise(np.random.default_rng(0), 2000, 4))
    tail, median = (partial(model.fit, "quantile", quantile=q) for q in (0.01, 0.5))
    exact = {0.01: tail().total, 0.5: median().total}
    # Even extreme outliers converge within the usual limit, so the test lowers it.
    monkeypatch.setattr(quantile_regression, "_MOST_ROUNDS", 13)
    assert_helps(
        Remedy(
            "did not converge",
            "nearer 0.5",
            lambda: tail().total - exact[0.01],
            lambda: median().total - exact[0.5],
            abs,
        )
    )
