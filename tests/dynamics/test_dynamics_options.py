"""Dynamics under each option of a fit against dense algebra, and the remedies of their warnings."""

import numpy as np
import pandas as pd
import pytest
from cases import simulate
from doubts import Doubt, may_warn
from numpy.testing import assert_allclose
from scipy import signal

import spillpanel as spp
from spillpanel.dynamics import traces

BASE = "y ~ lag(y) + netlag(y, net) + x + cluster_time(g)"
EYE = np.eye(150)


def weights_of(case, kept=slice(None)):
    weights = np.zeros((150, 150))
    np.add.at(weights, (case.edges.target, case.edges.source), case.edges.weight)
    weights = weights[kept][:, kept]
    return weights / np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)


def centring(clusters):
    same = 1.0 * (clusters[:, None] == clusters)
    return np.eye(len(clusters)) - same / same.sum(axis=1, keepdims=True)


def delta_errors(function, result):
    params = result.params.to_numpy()
    moves = 1e-6 * np.eye(len(params))
    slopes = np.array([(function(params + m) - function(params - m)) / 2e-6 for m in moves])
    return np.sqrt(np.einsum("i...,ij,j...->...", slopes, result.cov_params(), slopes))


@may_warn(Doubt.NOISY_MULTIPLIER, Doubt.WITHIN_BIAS, Doubt.FEW_DEGREES)
@pytest.mark.parametrize(
    ("terms", "data_options", "options"),
    [
        ("exog(x)", {}, {}),
        ("endog(x)", {}, {}),
        ("exog(x) + exog(lead(x))", {}, {}),
        ("lag(x, 0:2)", {}, {}),
        ("x", {"weights": "size"}, {}),
        ("x", {"subset": "t < 2007"}, {}),
        ("x", {}, {"method": "within"}),
        ("x", {}, {"method": "corrected"}),
        ("x", {}, {"instruments": "pooled", "min_depth": 2}),
        ("x", {}, {"cov_type": "network", "radius": 1}),
        ("x", {}, {"cov_type": "driscoll-kraay"}),
    ],
)
def test_options_against_dense_algebra(terms, data_options, options):
    case = simulate(periods=9, truth=[0.3, 0.2, 1.0])
    case = case.with_columns(size=1.0 + case.data.id % 5)
    formula = f"y ~ lag(y, 1:2) + netlag(y, net) + {terms} + cluster_time(g)"
    result = case.model(formula, **data_options).fit(diagnostics=False, **options)
    passed_on = weights_of(case) @ centring(np.arange(150) % 4)

    def effects(p):
        spread = p[3:].sum() * np.linalg.inv((1 - p[0] - p[1]) * EYE - p[2] * passed_on)
        return np.array([np.diag(spread).mean(), spread.sum(axis=1).mean()])

    def second_period(p):
        step = p[0] * EYE + p[2] * passed_on
        return step @ step[:, 7] + p[1] * EYE[7]

    params = result.params.to_numpy()
    impacts = result.impacts()
    assert impacts.total.index.tolist() == ["x", "(unit shock)"]
    row = impacts.to_frame().loc["x"]
    assert_allclose(row[["direct", "total"]], effects(params))
    assert_allclose(row[["direct_se", "total_se"]], delta_errors(effects, result), rtol=1e-6)
    assert ("count every unit alike" in str(impacts)) == ("weights" in data_options)
    response = result.impulse_response(7, 2).to_frame().query("horizon == 2")
    assert_allclose(response.response, second_period(params), atol=1e-12)
    assert_allclose(response.std_error, delta_errors(second_period, result), atol=1e-8)
    critical = (result.conf_int().iloc[0, 1] - params[0]) / result.bse.iloc[0]
    assert_allclose(response.conf_high - response.response, critical * response.std_error)
    step = params[0] * EYE + params[2] * passed_on
    roots = np.linalg.eigvals(np.block([[step, params[1] * EYE], [EYE, 0 * EYE]]))
    assert result.spectral_radius() == pytest.approx(np.abs(roots).max())


@may_warn(Doubt.FEW_DEGREES)
def test_errors_by_source_carry_over(case):
    case.edges = case.edges.assign(source=case.edges.source % 20).query("source != target")
    result = case.fit("y ~ lag(y) + netmean(x, net)", cov_type="source", diagnostics=False)
    errors = delta_errors(lambda p: p[1] / (1 - p[0]), result)
    assert result.impacts().to_frame().total_se["x"] == pytest.approx(errors)


def test_leads(case):
    result = case.fit("y ~ lag(y) + exog(x) + exog(lead(x))", diagnostics=False)
    with pytest.raises(spp.SpillpanelError, match="A lead of 'x' moves the outcome before"):
        result.impacts("short")
    static = case.fit("y ~ x + lead(x)", method="within", diagnostics=False)
    assert static.impacts("short").total["x"] == pytest.approx(static.params.sum())


@may_warn(Doubt.NOT_IN_DATA)
@pytest.mark.parametrize("options", [{"subset": "id < 100"}, {"weights": "counts"}])
def test_units_outside_the_fit_warn_until_they_are_dropped(case, options):
    case = case.with_columns(counts=1.0 * (case.data.id < 100))
    result = case.model(**options).fit(diagnostics=False)
    for call in (result.impacts, result.spectral_radius, lambda: result.impulse_response(0)):
        with pytest.warns(spp.SpillpanelWarning, match="leaves 50 of 150 units out of the fit"):
            call()
    response = case.with_rows(case.data.id < 100).fit(diagnostics=False).impulse_response(0)
    assert response.responses.shape[1] == 100
    assert not response.warnings


def test_a_missing_multiplier_is_cured_by_filling_it_or_by_another_period(case):
    size = 1.0 + case.data.id % 3
    gaps = case.with_columns(size=size.mask((case.data.t == 2006) & (case.data.id < 5)))
    result = gaps.fit("y ~ lag(y) + lag(y):size + x", diagnostics=False)
    with pytest.warns(spp.SpillpanelWarning, match="missing for 5 units"):
        result.impulse_response(0)
    earlier = result.impulse_response(0, 1, period=2005)
    assert earlier.responses.loc[1, 0] == pytest.approx(result.params.iloc[:2].sum())
    filled = case.with_columns(size=size).fit(result.model.formula, diagnostics=False)
    assert earlier.warnings == filled.impulse_response(0).warnings == ()


def test_growth_has_a_long_run_where_trending_levels_have_none(case):
    rng = np.random.default_rng(0)
    trends = rng.normal(0, 3, 150)
    growth = signal.lfilter([1], [1, -0.5], trends + rng.normal(size=(7, 150)), axis=0)
    case = case.with_columns(level=growth.cumsum(axis=0).ravel())
    levels = case.fit("level ~ lag(level) + x", diagnostics=False)
    with pytest.warns(spp.SpillpanelWarning, match="model the outcome's growth"):
        levels.impulse_response(0)
    changes = case.fit("diff(level) ~ lag(diff(level)) + x", diagnostics=False)
    assert not changes.impulse_response(0).warnings
    assert changes.spectral_radius() == pytest.approx(0.5, abs=0.1)


def test_draws_that_do_not_settle_go_with_stronger_instruments(case):
    rng = np.random.default_rng(1)
    x, noise, errors = rng.normal(size=(3, 7, 150))
    y = (x + errors) @ np.linalg.inv(EYE - 0.6 * weights_of(case)).T
    case = case.with_columns(y=y.ravel(), x=x.ravel(), weak=(x + 5 * noise).ravel())

    def response(instrument):
        formula = f"y ~ [netmean(y, net) ~ netmean({instrument}, net)] + x"
        result = case.fit(formula, instruments="levels", diagnostics=False)
        return result.impulse_response(0, 0, bands="percentile")

    with pytest.warns(spp.SpillpanelWarning, match="of 400 draws the same-period feedback"):
        response("weak")
    assert not response("x").warnings


@may_warn(Doubt.NOISY_MULTIPLIER)
@pytest.mark.filterwarnings("ignore:In network .border.")
def test_county_impacts_from_sparse_factors_match_dense_algebra(monkeypatch):
    counties = spp.datasets.load("counties")
    data = counties.data[counties.data.county < 21000]
    formula = "income ~ lag(income) + netlag(income, border) + cluster_time(state)"
    model = spp.NetworkPanel.from_formula(formula, data, "county", "year", counties.networks)
    result = model.fit(diagnostics=False)
    monkeypatch.delattr("spillpanel.dynamics.multipliers.Multipliers.own")
    row = result.impacts().to_frame().iloc[0]
    states = data.groupby("county").state.first()
    edges = counties.networks["border"].to_edges()
    links = pd.crosstab(edges.target, edges.source).reindex(states.index, columns=states.index)
    links = links.fillna(0).div(links.sum(axis=1).clip(lower=1), axis=0).to_numpy()
    passed_on = links @ centring(pd.factorize(states)[0])

    def direct(p):
        return np.diag(np.linalg.inv((1 - p[0]) * np.eye(len(links)) - p[1] * passed_on)).mean()

    assert row.direct == pytest.approx(direct(result.params.to_numpy()), rel=1e-11)
    assert row.direct_se == pytest.approx(delta_errors(direct, result), rel=1e-7)


def test_factors_that_fill_up_give_way_to_solving_unit_by_unit(case, monkeypatch):
    result = case.fit(BASE, diagnostics=False)
    expected = result.impacts().to_frame()
    monkeypatch.setattr(traces, "_FEWEST_UNITS", 0)
    monkeypatch.setattr(traces, "_ENTRIES_PER_UNIT", 12)
    monkeypatch.delattr(traces, "_trace")
    assert result.impacts().to_frame().equals(expected)
