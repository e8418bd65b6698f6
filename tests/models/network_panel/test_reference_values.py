"""Fits on real data against values from a separate implementation."""

import pytest
from doubts import Doubt, may_warn
from numpy.testing import assert_allclose

import spillpanel as spp

COUNTY_FORMULA = (
    "income ~ lag(income) + netlag(income, in_state) + netlag(income, cross_state)"
    " + cluster_time(state)"
)


def check(fit, expected):
    default, clustered = fit(None), fit("cluster")
    assert_allclose(default.params, expected["params"], rtol=1e-6)
    assert_allclose(default.bse, expected["bse_jackknife"], rtol=1e-6)
    assert_allclose(clustered.bse, expected["bse_cluster"], rtol=1e-6)
    found = default.df_resid, default.nobs, default.n_units
    assert found == (expected["df"], expected["nobs"], expected["units"])


@pytest.fixture(scope="module")
def county_model(counties):
    return spp.NetworkPanel.from_formula(
        COUNTY_FORMULA, counties.data, "county", "year", counties.networks
    )


def test_counties_without_outside_files(county_model):
    result = county_model.fit()
    assert_allclose(result.params, [0.5698127482, 0.0123507973, 0.0751716931], rtol=1e-6)
    assert_allclose(result.bse, [0.0342788974, 0.0461930357, 0.0562423664], rtol=1e-6)


@may_warn(Doubt.WEAK)
def test_flights_without_outside_files(flights_system):
    airports = flights_system.fit()["airports"]
    assert_allclose(airports.params, [0.1690923224, 0.4552025873, 0.9965432515], rtol=1e-6)


@pytest.mark.parametrize("kind", ["levels", "projection-b"])
def test_counties(check_data, county_model, kind):
    check(
        lambda cov: county_model.fit(kind, cov),
        check_data.reference("network-panel")["counties"][kind],
    )


@may_warn(Doubt.WEAK)
@pytest.mark.parametrize("kind", ["levels", "projection-b"])
@pytest.mark.parametrize("group", ["planes", "airports"])
def test_flights(check_data, flights_system, group, kind):
    expected = check_data.reference("network-panel")["flights"][group][kind]
    check(lambda cov: flights_system.fit(kind, cov)[group], expected)


@may_warn(Doubt.WEAK, Doubt.OVERFIT, Doubt.NOT_IN_NETWORK)
@pytest.mark.parametrize(
    "kind", ["levels", "projection-a", "projection-b", "projection-c", "backward"]
)
def test_trade(check_data, trade_model, kind):
    check(
        lambda cov: trade_model.fit(kind, cov), check_data.reference("network-panel")["trade"][kind]
    )


def test_decades_step_by_ten(check_data):
    networks = {"border": spp.Network.from_edges(check_data.table("ncovr_edges"))}
    data = check_data.table("ncovr_panel")
    result = spp.NetworkPanel.from_formula(
        "hr ~ lag(hr) + netlag(hr, border)", data, "county", "year", networks
    ).fit()
    assert result.nobs == 3 * 3085
    assert "step 10" in str(result.summary())
