"""Each warning's remedy, tried on a design that raises it."""

import re
import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest
from false_spillover_designs import TERM, Design
from flawed_panel import INSTRUMENTED, flawed_model

import spillpanel as spp


def fitted(fit, *arguments, **options):
    """The warnings are read from the result."""
    with warnings.catch_warnings(record=True):
        warnings.simplefilter("always", spp.SpillpanelWarning)
        return fit(*arguments, **options)


def says(result, *words):
    return any(all(word in warning for word in words) for warning in result.warnings)


def draws(count):
    return map(np.random.default_rng, range(count))


def refit(data, networks, formula, weights=None, **options):
    model = spp.NetworkPanel.from_formula(
        formula, data, "unit", "period", networks, weights=weights
    )
    return fitted(model.fit, **options)


def test_gun_laws_get_exog_and_not_leave_one_out(check_data):
    guns = check_data.table("guns")
    networks = {"border": spp.Network.from_edges(check_data.table("guns_edges"))}
    guns = guns.rename(columns={"state": "unit", "year": "period"})
    formula = "log(violent) ~ lag(log(violent)) + {}(law + netmean(law, border))"
    plain = refit(guns, networks, formula.format(""))
    assert says(plain, "exog(")
    assert not says(plain, "law", "leave_one_out")
    marked = refit(guns, networks, formula.format("exog"))
    left_out = refit(guns, networks, formula.format(""), leave_one_out=True)
    assert marked.bse["law"] < plain.bse["law"] < left_out.bse["law"]
    assert not says(marked, "exog(")


def test_weak_instruments_leave_the_anderson_rubin_test_valid():
    results = [
        fitted(flawed_model(rng, formula=INSTRUMENTED, endogeneity=2.0, relevance=0.03).fit)
        for rng in draws(12)
    ]
    assert all(says(result, "anderson_rubin_test") for result in results)
    assert sum(r.t_test("x = 1").pvalue < 0.05 for r in results) >= 10
    assert sum(fitted(r.anderson_rubin_test, "x = 1").pvalue < 0.05 for r in results) <= 2


@pytest.mark.parametrize(
    ("own", "options", "remedy", "words"),
    [
        (0.85, {}, {"leave_one_out": True}, "leave_one_out=True"),
        (0.6, {"instruments": "gmm", "steps": 1}, {"collapse": True}, "collapse=True"),
        (0.6, {"method": "within"}, {"method": "corrected"}, "method='corrected'"),
    ],
)
def test_remedies_for_a_biased_own_lag_shrink_the_bias(own, options, remedy, words):
    models = [Design(units=50, periods=10, own=own).model(rng) for rng in draws(40)]
    before = [fitted(model.fit, **options) for model in models]
    warned = [model for model, result in zip(models, before, strict=True) if says(result, words)]
    assert len(warned) >= 10
    misses = [
        np.median(
            [fitted(m.fit, **chosen, diagnostics=False).params["lag(y)"] - own for m in warned[:20]]
        )
        for chosen in (options, options | remedy)
    ]
    assert abs(misses[1]) < 0.7 * abs(misses[0])


def test_few_units_get_a_bootstrap_that_rejects_less():
    results = [
        fitted(flawed_model(rng, units=20, clusters=2).fit, cov_type="cluster") for rng in draws(80)
    ]
    assert all(says(result, "score_bootstrap") for result in results)
    null = "netlag(y, net) = 0.2"
    plain = sum(result.t_test(null).pvalue < 0.1 for result in results)
    assert sum(fitted(r.score_bootstrap, null, draws=199).pvalue < 0.1 for r in results) < plain


def test_gmm_in_small_clusters_gets_larger_errors_by_cluster():
    ratios = []
    for rng in draws(8):
        model = flawed_model(rng, units=600, clusters=200)
        before = fitted(model.fit, "gmm", collapse=True)
        after = fitted(model.fit, "gmm", collapse=True, cluster_by="cluster")
        assert says(before, "cluster_by= the cluster column")
        assert not says(after, "clusters are small")
        ratios.append((after.bse / before.bse).mean())
    assert np.mean(ratios) > 1.1


def test_a_further_lag_repairs_errors_that_are_correlated_over_time():
    data, networks = Design(units=1000).frame(np.random.default_rng(0))
    rng = np.random.default_rng(1)
    y = rng.normal(size=(40, 1000))
    for t in range(2, 40):
        y[t] += 0.3 * y[t - 1] + 0.3 * y[t - 2]
    data["y"] = y[-8:].ravel()
    assert says(refit(data, networks, f"y ~ lag(y) + {TERM}"), "add a lag")
    assert not refit(data, networks, f"y ~ lag(y, 1:2) + {TERM}").checks["flagged"].any()


def test_a_projection_of_deep_values_gives_way_to_the_pooled_set():
    design = Design("endogenous", formula=f"y ~ lag(y) + {TERM} + endog(x)")
    models = [design.model(rng) for rng in draws(20)]
    projected = [fitted(model.fit, "projection-b") for model in models]
    assert all(says(result, "instruments='pooled'") for result in projected)
    pooled = [fitted(model.fit, "pooled") for model in models]
    biases = [abs(np.mean([r.params["x"] - 1 for r in fits])) for fits in (projected, pooled)]
    assert biases[1] < biases[0] / 2


def test_a_rejected_j_is_repaired_by_endog():
    data, networks = Design("endogenous", units=2000, own=0.0).frame(np.random.default_rng(0))
    before = refit(data, networks, "y ~ x", instruments="gmm")
    assert says(before, "The J test rejects", "endog(x)")
    after = refit(data, networks, "y ~ endog(x)", instruments="gmm")
    assert not after.warnings
    assert abs(after.params["x"] - 1) < abs(before.params["x"] - 1) / 3


def test_a_term_of_an_endogenous_regressor_is_marked_with_it():
    data, networks = Design("endogenous", units=3000).frame(np.random.default_rng(0))
    before = refit(data, networks, "y ~ lag(y) + endog(x) + I(x**3)")
    assert says(before, "Write endog(x + I(x")
    assert not says(refit(data, networks, "y ~ lag(y) + endog(x + I(x**3))"), "computed from it")


def test_weights_that_follow_the_outcome_give_way_to_each_units_first():
    data, networks = Design(units=4000).frame(np.random.default_rng(0))
    data["size"] = np.exp(0.3 * data.groupby("unit")["y"].shift())
    data["first"] = data.groupby("unit")["size"].transform("first")
    before, after = (refit(data, networks, "y ~ lag(y) + x", name) for name in ("size", "first"))
    assert says(before, "transform('first')")
    assert not says(after, "weights")
    assert before.t_test("lag(y) = 0.5").pvalue < 0.01 < after.t_test("lag(y) = 0.5").pvalue


def test_attrition_is_repaired_by_its_cause():
    data, networks = Design(units=3000).frame(np.random.default_rng(0))
    stays = (data["x"] > -1.3).groupby(data["unit"]).shift(fill_value=True)
    data = data[stays.groupby(data["unit"]).cummin()]
    assert says(refit(data, networks, "y ~ lag(y)"), "Add the causes of exit")
    assert not says(refit(data, networks, "y ~ lag(y) + x"), "Units leave")


def test_uneven_clusters_get_the_jackknife():
    def results(sizes, **options):
        group = np.repeat(np.arange(50), sizes)
        for rng in draws(150):
            x, y = rng.normal(size=(2, 50))[:, group] + rng.normal(size=(2, len(group)))
            data = pd.DataFrame({"x": x, "y": y, "group": group})
            yield fitted(spp.regress, "y ~ x", data, cluster_by="group", **options)

    uneven = 1000 // np.arange(1, 51)
    before = list(results(uneven))
    assert np.mean([says(result, "cov_type='jackknife'") for result in before]) > 0.95
    after = list(results(uneven, cov_type="jackknife"))
    assert not any(result.warnings for result in after)
    sizes = [np.mean([r.pvalues["x"] < 0.05 for r in fits]) for fits in (before, after)]
    assert sizes[1] < 0.1 < sizes[0]
    assert not any(result.warnings for result in results(90))


def remedy_in(result):
    """The keywords that the warning of shared shocks names."""
    (words,) = [warning for warning in result.warnings if "share shocks" in warning]
    return eval("dict({})".format(re.search(r"Pass (cov_type=[^(.]*)", words)[1]))


def test_a_systems_remedy_holds_for_the_equation_that_needs_it(flights_system):
    before = fitted(flights_system.fit)
    after = fitted(flights_system.fit, **remedy_in(before["planes"]))
    by_group = fitted(flights_system.fit, cov_type={"planes": "source"})
    assert not says(after, "planes", "share shocks")
    assert after["airports"].bse.equals(before["airports"].bse)
    assert after["planes"].bse.sum() > before["planes"].bse.sum()
    assert by_group.bse.equals(after.bse)


@pytest.mark.parametrize(("reach", "named"), [(3, {}), (18, {"radius": 1}), (31, None)])
def test_the_remedy_for_shared_shocks_suits_the_networks_density(reach, named):
    rng = np.random.default_rng(0)
    gaps = abs(np.subtract.outer(range(120), range(120)))
    near = (np.minimum(gaps, 120 - gaps) <= reach) - np.eye(120)
    period, unit = np.indices((30, 120)).reshape(2, -1)
    x, y = rng.normal(size=(2, 30, 120)) @ (near / reach + np.eye(120))
    data = pd.DataFrame({"unit": unit, "period": period, "x": x.ravel(), "y": y.ravel()})
    fit = partial(
        spp.regress,
        "y ~ netmean(x, net)",
        data,
        "unit",
        "period",
        {"net": spp.Network.from_matrix(near, ids=range(120))},
    )
    before = fitted(fit)
    remedy = remedy_in(before)
    by_network = {"cov_type": "network", "cov_network": "net"}
    assert remedy == ({"cov_type": "driscoll-kraay"} if named is None else by_network | named)
    assert fitted(fit, **remedy).bse.iloc[1] > 1.5 * before.bse.iloc[1]
