"""Quantile and time-varying connectedness against R's ConnectednessApproach, and stored bands."""

import numpy as np
import pytest
from doubts import Doubt, may_warn
from numpy.testing import assert_allclose

from spillpanel import Connectedness

QUANTILES = {
    "dy2012_q05": (4, 0.05),
    "dy2012_q50": (4, 0.5),
    "dy2012_q95": (4, 0.95),
    "dy2009_q05": (2, 0.05),
    "dy2009_q50": (2, 0.5),
}
FILTERS = {
    "dy2012_tvp": (4, {"forgetting": (0.99, 0.99)}),
    "dy2012_tvp_200": (1, {"forgetting": (0.99, 0.96), "horizon": 12, "prior_rows": 199}),
    "dy2012_tvp_minnesota": (2, {"prior": "minnesota"}),
    "dy2009_tvp": (1, {}),
    "dy2009_tvp_unstable": (3, {"forgetting": (0.95, 0.96)}),
}
BANDS = {"dy2012_bands": slice(None), "dy2012_last_250_bands": slice(-250, None)}
MEMBERS = {"total": "total", "to": "to_others", "from": "from_others", "net": "net"}


def load(check_data, name):
    case = check_data.reference("connectedness-more")[name]
    series = check_data.table(case["data"]).set_index("date")
    series = series[case.get("columns", series.columns)]
    return case, np.log(series) if case["log"] else series


def assert_shares(found, expected, tolerance):
    for key, member in (MEMBERS | {"table": "table", "total_corrected": "total_corrected"}).items():
        if key in MEMBERS or key in expected:
            assert_allclose(getattr(found, member), expected[key], rtol=0, atol=tolerance)


def assert_dates(found, case):
    assert (len(found.total), found.total.index[0]) == (case["n_dates"], case["first_date"])
    assert_shares(found.spillovers(), case["mean"], case["tolerance"])
    for date, expected in case["dates"].items():
        for key, member in MEMBERS.items():
            values = getattr(found, member).loc[date]
            assert_allclose(values, expected[key], rtol=0, atol=case["tolerance"])


def test_every_case_is_tested(check_data):
    tested = {*QUANTILES, *FILTERS, *BANDS, "dy2012_rolling_q05", "conventions"}
    assert set(check_data.reference("connectedness-more")) == tested


@may_warn(Doubt.UNSTABLE_TAIL)
@pytest.mark.parametrize("name", QUANTILES)
def test_quantile(check_data, name):
    case, series = load(check_data, name)
    lags, quantile = QUANTILES[name]
    result = Connectedness(series, lags).fit("quantile", quantile=quantile)
    assert_shares(result, case, case["tolerance"])
    if more := case.get("from_our_own_prototype"):
        assert_allclose(result.intercepts, more["intercepts"], atol=1e-5)
        assert_allclose(
            result.coefficients.iloc[0, :4], more["first_equation_first_lag"], atol=1e-5
        )
        assert result.noise_floor == pytest.approx(more["noise_floor"], abs=1e-5)


@may_warn(Doubt.LONG_WINDOWS)
def test_rolling_quantile(check_data):
    case, series = load(check_data, "dy2012_rolling_q05")
    options = {"method": "quantile", "quantile": 0.05, "keep_tables": True}
    assert_dates(Connectedness(series).rolling(200, **options), case)


@pytest.mark.parametrize("name", FILTERS)
def test_time_varying(check_data, name):
    case, series = load(check_data, name)
    lags, options = FILTERS[name]
    result = Connectedness(series, lags).fit("tvp", **options)
    assert_dates(result, case)
    assert result.unstable_updates == case["unstable_updates"]


@pytest.mark.parametrize("name", BANDS)
def test_bands(check_data, name):
    case, series = load(check_data, name)
    bands = Connectedness(series.iloc[BANDS[name]], lags=4).fit().bands(draws=999, seed=0)
    assert list(bands.index) == case["rows"]
    assert_allclose(bands["estimate"], case["estimate"], atol=0.005)
    for column in ("bias_corrected", "lower", "upper"):
        misses = np.abs(bands[column].to_numpy() - case[column])
        assert misses[0] < case["tolerance"]["total"]
        assert misses[1:].max() < case["tolerance"]["net"]
