"""Quick versions of the simulations in benchmarks/false_spillovers.py."""

import pickle

import numpy as np
import pytest
from doubts import Doubt, may_warn
from false_spillover_designs import TERM, Design, Lenders
from false_spillovers import CASES, rates
from flawed_panel import flawed_model
from scipy import optimize, stats

import spillpanel as spp


def at_most(rate, draws):
    """The share that a true ``rate`` exceeds in 1% of runs of this length."""
    return stats.binom.ppf(0.99, draws, rate) / draws


@pytest.mark.parametrize(
    "name", ["noise, ring", "moving average, grid", "factor, ring", "lender", "spatial, slope"]
)
def test_a_flaw_is_warned_of_and_its_remedy_restores_the_size(name):
    found = rates(CASES[name], 40)
    assert found.loc["default", "unwarned"] <= 0.1
    assert found.loc["default", "warned"] >= 0.9
    assert found.loc["remedy", "rejects truth"] <= at_most(0.08, 40)
    assert found.loc["remedy", "rejects truth"] < found.loc["default", "rejects truth"]
    assert 0.7 < found.loc["remedy", "std err"] / found.loc["remedy", "spread"] < 1.5


@pytest.mark.parametrize("name", ["clean, ring", "clean, random", "clean, clusters of 5"])
def test_clean_panels_are_seldom_warned(name):
    assert rates(CASES[name], 60).loc["default", "warned"] <= at_most(0.07, 60)


def test_the_corrected_estimator_keeps_its_size_and_has_far_more_power():
    case = CASES["estimators, own lag 0.7"]
    fits = {name: case.fits[name] for name in ("projection-b", "corrected")}
    found = rates(case._replace(fits=fits), 40)
    assert found.loc["corrected", "rejects truth"] <= at_most(0.05, 40)
    assert (
        found.loc["corrected", "rejects zero"]
        > 0.7
        > 0.3
        > found.loc["projection-b", "rejects zero"]
    )


def test_the_corrected_estimate_solves_its_moments_in_dense_form():
    """On a balanced panel, the correction is a trace of the within matrix times the responses."""
    units, periods = 60, 5
    design = Design(units=units, periods=periods + 1, spillover=0.2)
    data, _ = design.frame(np.random.default_rng(3))
    result = design.model(np.random.default_rng(3)).fit(method="corrected", diagnostics=False)
    y, x = (data[name].to_numpy().reshape(-1, units) for name in "yx")
    ring = sum(np.roll(np.eye(units), shift, axis=1) for shift in (-2, -1, 1, 2)) / 4
    spill = ring @ (np.eye(units) - 1 / units)

    def within(table):
        return table - table.mean(axis=0) - table.mean(axis=1, keepdims=True) + table.mean()

    regressors = np.array([within(y[:-1]), within(y[:-1] @ spill.T), within(x[1:])])

    def moments(params):
        errors = within(y[1:]) - np.tensordot(params, regressors, 1)
        step = params[0] * np.eye(units) + params[1] * spill
        # A shock that stays moves the lagged outcome by the sum of the earlier steps.
        powers = [np.linalg.matrix_power(step, power) for power in range(periods)]
        mean_lag = sum(sum(powers[:t]) for t in range(1, periods)) / periods
        traces = [
            np.sum(errors * (errors @ (part @ mean_lag).T)) for part in (np.eye(units), spill)
        ]
        return np.sum(regressors * errors, axis=(1, 2)) + np.append(traces, 0) / (periods - 1)

    np.testing.assert_allclose(
        result.params, optimize.fsolve(moments, [0.5, 0.2, 1], xtol=1e-12), 1e-6
    )


def test_j_keeps_its_size_in_clusters_of_five():
    pvalues = []
    for seed in range(40):
        with pytest.warns(spp.SpillpanelWarning):
            pvalues.append(
                flawed_model(np.random.default_rng(seed), clusters=100).fit("gmm").j_test().pvalue
            )
    assert np.mean(np.array(pvalues) < 0.05) <= at_most(0.05, 40)


def test_the_county_example_fails_its_checks_and_the_named_call_repairs_them(counties):
    model = spp.NetworkPanel.from_formula(
        "income ~ lag(income) + netlag(income, in_state) + netlag(income, cross_state)"
        " + cluster_time(state)",
        counties.data, "county", "year", counties.networks,
    )  # fmt: skip
    with pytest.warns(spp.SpillpanelWarning) as caught:
        checks = model.fit().checks
    assert "cov_type='network', cov_network=['in_state', 'cross_state']" in str(caught[0].message)
    assert checks["pvalue"].iloc[:2].round(3).tolist() == [0.014, 0.002]
    assert checks["statistic"].filter(like="Linked").round().tolist() == [23, 4]
    repaired = model.fit(cov_type="network", cov_network=["in_state", "cross_state"])
    assert not repaired.checks["flagged"].any()
    assert not repaired.warnings
    assert model.fit(diagnostics=False).checks.empty


@may_warn(Doubt.SHARED_SHOCKS, Doubt.OVER_TIME)
def test_a_systems_checks_name_their_equation():
    result = Lenders(400, 30).model(np.random.default_rng(0)).fit()
    assert result.checks["flagged"].filter(like="Linked residuals").all()
    assert "cov_type='source', cov_network='net'" in result.warnings[0]
    table = result.sensitivity("firms.netlag(banks.health, net)").to_frame()
    by_source = table.loc["cov_type='source', cov_network='net'"]
    assert by_source["std_error"] > 2 * table.loc["as fitted", "std_error"]


@may_warn(Doubt.OVER_TIME)
def test_sensitivity_gives_the_refits_own_figures_and_flags():
    model = Design("moving average").model(np.random.default_rng(1))
    result = model.fit()
    found = result.sensitivity(TERM)
    table = found.to_frame()
    deeper = model.fit("pooled", min_depth=2)
    row = table.loc["instruments='pooled', min_depth=2"]
    assert [row["estimate"], row["std_error"]] == [deeper.params[TERM], deeper.bse[TERM]]
    assert row["flagged"] == ""
    assert row["pvalue"] > 0.05 > 0.001 > table.loc["as fitted", "pvalue"]
    assert "AR(2)" in table.loc["as fitted", "flagged"]
    assert [label.get_text() for label in found.plot().get_yticklabels()] == list(table.index)
    assert repr(pickle.loads(pickle.dumps(found))) == repr(found)
    assert "flagged" in result.t_test(f"{TERM} = 0").warnings[0]
    with pytest.raises(spp.SpillpanelError, match="Did you mean"):
        result.sensitivity("netlag(y, nett)")


def test_clean_regressions_are_seldom_warned_and_shared_shocks_always():
    def flagged(flaw, seed, effects):
        data, networks = Design(flaw, units=200, own=0.0).frame(np.random.default_rng(seed))
        formula = f"y ~ x + netmean(x, net) + absorb(unit) + {effects}"
        with pytest.warns(spp.SpillpanelWarning, match="Dropped|share shocks"):
            result = spp.regress(
                formula + " + row", data, "unit", "period", networks, cluster_by="unit"
            )
        return result.checks["flagged"].any()

    for effects in ("absorb(period)", "cluster_time(five)"):
        assert sum(flagged("clean", seed, effects) for seed in range(30)) <= 2
        assert all(flagged("spatial", seed, effects) for seed in range(5))


def test_a_marked_regressor_gets_what_its_mark_promises():
    policy = rates(CASES["policy, as is"]._replace(fits={"default": {}}), 10)
    marked = rates(CASES["policy, exog()"], 10)
    assert policy.loc["default", "std err"] > 10 * marked.loc["default", "std err"]
    assert rates(CASES["endogenous x, endog()"], 20).loc["default", "rejects truth"] <= 0.2


@pytest.mark.parametrize("time", ["period", None])
def test_checks_leave_the_fit_as_it_is(time):
    data, networks = Design(units=200).frame(np.random.default_rng(0))
    data = data if time else data[data["period"] == 0]
    formula = "y ~ x + netmean(x, net) + " + ("cluster_time(five)" if time else "absorb(five)")
    checked, plain = (
        spp.regress(formula, data, "unit", time, networks, diagnostics=on) for on in (True, False)
    )
    assert len(checked.checks) > len(plain.checks) == 0
    assert checked.rsquared == plain.rsquared
