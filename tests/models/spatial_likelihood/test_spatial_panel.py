"""The likelihood against dense algebra and simulations, on every route, and with bad input."""

import pickle
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import spatial_likelihood_size as study
from doubts import Doubt, may_warn
from numpy.testing import assert_allclose
from scipy import linalg, optimize, sparse
from spatial_designs import SPATIAL, SpatialDesign, borders, network_of, spread

import spillpanel as spp
from spillpanel.cli import main
from spillpanel.models.spatial_likelihood.kernels import information, weights

LAG = f"y ~ {SPATIAL} + x"
DYNAMIC = f"y ~ lag(y) + netmean(lag(y), W) + {SPATIAL} + x"
DATA, NETWORKS = SpatialDesign((6, 6), 6).frame(np.random.default_rng(0))


def model(formula=LAG, data=DATA, networks=NETWORKS, **options):
    return spp.SpatialPanel.from_formula(formula, data, "unit", "period", networks, **options)


def directed(rng, units=36):
    """Weighted one-way links, with three islands."""
    links = (rng.random((units, units)) < 0.15) * rng.uniform(0.1, 0.4, (units, units))
    np.fill_diagonal(links, 0)
    links[:3] = 0
    return links


def dense_fit(data, lag, error, normalize, effects, factors=0):
    """Maximise the likelihood with dummies over both coefficients, by brute force."""
    data = data.sort_values(["period", "unit"])

    def stacked(links):
        blocks = [links[np.ix_(units, units)] for units in data.groupby("period")["unit"].agg(list)]
        totals = [links[units].sum(axis=1) for units in data.groupby("period")["unit"].agg(list)]
        return linalg.block_diag(
            *(
                block
                * ((1 if normalize else total) / np.maximum(block.sum(axis=1), 1e-300))[:, None]
                for block, total in zip(blocks, totals, strict=True)
            )
        )

    w, m = stacked(lag), stacked(error)
    roots = linalg.eigvals(w), linalg.eigvals(m)
    names = {"unit": ["unit"], "time": ["period"], "both": ["unit", "period"]}[effects]
    dummies = pd.get_dummies(data[names].astype(str)).to_numpy(float)
    y, x = data["y"].to_numpy(), data["x"].to_numpy()

    def minus_llf(params):
        filtered = np.eye(len(y)) - params[2] * m
        rest = filtered @ (y - params[0] * w @ y - params[1] * x)
        rest -= filtered @ dummies @ np.linalg.lstsq(filtered @ dummies, rest, rcond=1e-10)[0]
        squares = rest @ rest
        if factors:
            squares = np.sum(
                linalg.svdvals(rest.reshape(data["period"].nunique(), -1))[factors:] ** 2
            )
        jacobian = sum(
            np.log(np.abs(1 - c * r)).sum() for c, r in zip(params[::2], roots, strict=True)
        )
        return len(y) / 2 * (np.log(2 * np.pi * squares / len(y)) + 1) - jacobian

    found = optimize.minimize(
        minus_llf, [0.2, 1, 0.0], method="Nelder-Mead", options={"xatol": 1e-7, "fatol": 1e-11}
    )
    return found.x, -found.fun


@may_warn(Doubt.WEIGHT_LOST)
@pytest.mark.parametrize(
    ("effects", "normalize", "holes", "factors"),
    [
        ("both", True, 0, 0),
        ("time", False, 0, 0),
        ("both", False, 0, 1),
        ("unit", True, 0.1, 0),
        ("both", False, 0.1, 0),
    ],
)
def test_islands_and_asymmetric_networks_against_the_dense_likelihood(
    effects, normalize, holes, factors
):
    rng = np.random.default_rng(1)
    lag, error = directed(rng), directed(rng)
    data = SpatialDesign((6, 6), 5, factors=factors, unobserved=holes).frame(rng)[0]
    networks = {
        name: network_of(sparse.csr_array(links), normalize=normalize)
        for name, links in [("W", lag), ("M", error)]
    }
    result = model(LAG, data, networks, effects=effects, error="M").fit(
        factors, False, diagnostics=False
    )
    params, llf = dense_fit(data[result.in_sample], lag, error, normalize, effects, factors)
    assert_allclose(result.params, params, atol=2e-6)
    assert result.llf == pytest.approx(llf, abs=1e-7)
    assert result.sigma2 == pytest.approx(np.mean(result.resid**2))
    assert result.nobs + sum(result.rows_lost.values()) == len(data)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (LAG, {"effects": "both"}),
        (LAG, {"error": "W"}),
        ("y ~ x", {"error": "W", "effects": "time"}),
        (DYNAMIC, {"error": "M", "effects": "both"}),
    ],
)
@pytest.mark.parametrize("route", ["factored", "dense", "iterated"])
def test_the_routes_for_large_networks_agree_with_eigenvalues(monkeypatch, route, formula, options):
    design = SpatialDesign((12, 12), 11, 0.5, own=0.2, error=0.3)
    data, networks = design.frame(np.random.default_rng(0))
    networks["M"] = network_of(borders(6, 24))
    fit = {"cov_type": "robust", "diagnostics": False}
    expected = model(formula, data, networks, **options).fit(**fit)
    monkeypatch.setattr(weights, "MOST_EIGENVALUES", 10)
    monkeypatch.setattr(weights, "_MOST_FACTORED", 1000 if route == "factored" else 0)
    if route == "iterated":
        for module in (weights, information):
            monkeypatch.setattr(module, "MOST_EXACT", 10)
    result = model(formula, data, networks, **options).fit(**fit)
    exact = route != "iterated"
    assert_allclose(
        (result.params - expected.params) / expected.bse, 0, atol=1e-5 if exact else 0.15
    )
    assert_allclose(result.bse, expected.bse, 1e-5 if exact else 0.05)
    assert result.llf == pytest.approx(expected.llf, abs=1e-6 if exact else 0.5)
    assert ("approximate" in str(result.summary())) != exact


def test_a_coefficient_near_one_is_exact_on_a_large_map():
    links = borders(25, 25)
    data, networks = SpatialDesign((25, 25), 3, 0.995).frame(np.random.default_rng(0))
    result = model(LAG, data, networks).fit(diagnostics=False)
    scale = links.sum(axis=1) ** -0.5
    roots = linalg.eigvalsh(scale[:, None] * links.toarray() * scale)
    y, x = (data.pivot(index="unit", columns="period", values=name).to_numpy() for name in "yx")
    y, x = y - y.mean(axis=1, keepdims=True), (x - x.mean(axis=1, keepdims=True)).ravel()

    def minus_llf(lag):
        rest = (y - lag * scale[:, None] ** 2 * (links @ y)).ravel()
        return (
            625 * np.log(rest @ rest - (rest @ x) ** 2 / (x @ x))
            - 2 * np.log(1 - lag * roots).sum()
        )

    best = optimize.minimize_scalar(minus_llf, bounds=(0.9, 1 - 1e-9), options={"xatol": 1e-10}).x
    assert result.params[SPATIAL] == pytest.approx(best, abs=1e-6)


@pytest.mark.parametrize(
    ("name", "plain", "draws"),
    [
        ("49 by 5, both effects", -0.031, 30),
        ("100 by 10, own lag 0.4", -0.075, 20),
        ("The same, 25 periods, two factors", -0.049, 10),
    ],
)
def test_the_corrections_remove_the_bias(name, plain, draws):
    found = study.figures(*study.CASES[name], draws)
    assert found.loc["corrected", "bias"] - found.loc["plain", "bias"] == pytest.approx(
        -plain, rel=0.25
    )
    assert abs(found.loc["corrected", "bias"]) < 0.005 + 2.5 * found.loc["corrected", "noise"]
    assert found.loc["corrected", "warned"] <= 0.15


@pytest.mark.parametrize(
    "name", ["The same, 5 periods", "100 by 10, own lag 0.9", "The same, unobserved"]
)
def test_where_the_corrections_fall_short_the_fit_warns(name):
    assert study.figures(*study.CASES[name], 8, ("corrected",)).loc["corrected", "warned"] == 1


def test_absent_units_leave_no_bias_and_robust_errors_follow_the_spread():
    assert (
        abs(
            study.figures(*study.CASES["100 by 8, a fifth of rows absent"], 15, ("corrected",))[
                "bias"
            ].item()
        )
        < 0.025
    )
    design = SpatialDesign((7, 7), uneven=True)
    fits = [
        design.model(np.random.default_rng(seed)).fit(cov_type="robust", diagnostics=False)
        for seed in range(60)
    ]
    scatter = np.std([fit.params[SPATIAL] for fit in fits])
    assert np.mean([fit.bse[SPATIAL] for fit in fits]) == pytest.approx(scatter, rel=0.2)


@pytest.mark.parametrize(
    ("design", "options", "check", "remedy"),
    [
        (
            SpatialDesign(spatial=0, error=0.6),
            {"error": None},
            "Linked residuals, W",
            {"error": "W"},
        ),
        (
            SpatialDesign(spatial=0, effects="both"),
            {"effects": "unit"},
            "Period shocks",
            {"effects": "both"},
        ),
    ],
)
def test_a_false_spillover_is_flagged_and_the_remedy_removes_it(design, options, check, remedy):
    ((key, value),) = remedy.items()
    with pytest.warns(spp.SpillpanelWarning) as caught:
        before = design.model(np.random.default_rng(0), **options).fit()
    assert any(f"{key}={value!r}" in str(warning.message) for warning in caught)
    assert before.checks.loc[check, "flagged"]
    after = design.model(np.random.default_rng(0), **remedy).fit()
    assert before.pvalues[SPATIAL] < 0.001 < 0.05 < after.pvalues[SPATIAL]


def test_serial_correlation_is_flagged_until_the_errors_are_robust():
    chosen = SpatialDesign(uneven=True).model(np.random.default_rng(0))
    with pytest.warns(spp.SpillpanelWarning, match="cov_type='robust'"):
        chosen.fit()
    assert not chosen.fit(cov_type="robust").warnings


def test_an_estimate_at_the_edge_is_named_and_period_effects_help():
    data = DATA.assign(y=DATA["y"] + 1e5 * DATA["period"])
    with pytest.warns(spp.SpillpanelWarning, match="edge of its stable range.*effects='both'"):
        model(data=data).fit(diagnostics=False)
    assert not model(data=data, effects="both").fit().warnings


def test_a_network_without_cycles_gives_least_squares():
    chain = {"W": network_of(sparse.eye_array(36, k=-1, format="csr"))}
    ours = model(networks=chain).fit(diagnostics=False)
    data = DATA.assign(before=DATA.groupby("period")["y"].shift(fill_value=0))
    assert_allclose(
        ours.params, spp.regress("y ~ before + x + absorb(unit)", data).params, atol=1e-7
    )


def test_scale_level_and_order_of_the_data_change_nothing():
    moved = DATA.assign(y=1e5 * DATA["y"] + 1e9, x=DATA["x"] / 1e6 + 1).sample(
        frac=1, random_state=0
    )
    fits = [
        model(data=data, effects="none", error="W").fit(diagnostics=False) for data in (DATA, moved)
    ]
    assert_allclose(fits[0].tvalues[1:], fits[1].tvalues[1:], 1e-5)
    assert_allclose(fits[1].resid.sort_index() / 1e5, fits[0].resid, atol=1e-5)


def test_a_changing_network_is_used_period_by_period():
    pairs = [borders(*shape).tocoo() for shape in [(6, 6), (4, 9)]]
    edges = pd.concat(
        pd.DataFrame({"source": pairs[t > 2].col, "target": pairs[t > 2].row, "t": t})
        for t in range(6)
    )
    result = model(networks={"W": spp.Network.from_edges(edges, time="t")}, effects="time").fit(
        diagnostics=False
    )
    # Without unit effects, the later periods may as well be other units.
    apart = DATA.assign(unit=DATA["unit"] + 36 * (DATA["period"] > 2))
    both = {"W": network_of(sparse.block_diag(pairs, format="csr"))}
    expected = model(LAG, apart, both, effects="time").fit(diagnostics=False)
    assert_allclose(
        [*result.params, *result.bse, result.llf],
        [*expected.params, *expected.bse, expected.llf],
        1e-7,
    )


@may_warn(Doubt.NOISY_MULTIPLIER)
def test_likelihood_ratios_and_morans_i_on_columbus():
    """The figures are those of spreg's ML_Lag, ML_Error and OLS."""
    columbus = spp.datasets.load("columbus")

    def fit(terms, **options):
        formula = "CRIME ~ INC + HOVAL" + terms
        return spp.SpatialPanel.from_formula(
            formula, columbus.data, "id", networks=columbus.networks, **options
        ).fit()

    plain, lag, error = fit(""), fit(" + netmean(CRIME, border)"), fit("", error="border")
    durbin = fit("".join(f" + netmean({name}, border)" for name in ("CRIME", "INC", "HOVAL")))
    assert_allclose([plain.llf, lag.llf, error.llf], [-187.3772, -182.6740, -183.7494], atol=1e-4)
    assert (
        lag.lr_test().statistic
        == pytest.approx(lag.lr_test(plain).statistic)
        == 2 * (lag.llf - plain.llf)
    )
    assert (durbin.lr_test(error).df, durbin.lr_test(lag).df) == (2, 2)
    assert lag.bic == pytest.approx(-2 * lag.llf + 5 * np.log(49))
    assert_allclose(
        [plain.moran_test().estimate, plain.moran_test().statistic], [0.2221, 2.8393], atol=1e-4
    )
    assert lag.moran_test().pvalue > 0.1
    for larger, smaller in [(lag, error), (lag, durbin), (error, lag)]:
        with pytest.raises(spp.SpillpanelError, match="does not contain"):
            larger.lr_test(smaller)
    text = spp.regression_table(
        [spp.regress("CRIME ~ INC + HOVAL", columbus.data), lag, error]
    ).to_text()
    assert "Log-likelihood" in text and "-182.7" in text


@may_warn(Doubt.WEAK, Doubt.SHARED_SHOCKS, Doubt.PERIOD_SHOCKS, Doubt.OVER_TIME)
@pytest.mark.parametrize(
    "family", ["regress", "NetworkPanel", "DynamicPanel", "SpatialFactorPanel"]
)
def test_morans_i_keeps_its_size_and_finds_shared_shocks_in_every_family(family):
    def test(error, seed):
        data, networks = SpatialDesign((8, 8), 6, 0.0, error=error).frame(
            np.random.default_rng(seed)
        )
        arguments = data, "unit", "period", networks
        if family == "regress":
            return spp.regress("y ~ x + absorb(unit) + absorb(period)", *arguments).moran_test()
        options = {"max_factors": 0} if family == "SpatialFactorPanel" else {}
        return (
            getattr(spp, family)
            .from_formula("y ~ exog(x)", *arguments)
            .fit(diagnostics=False, **options)
            .moran_test()
        )

    clean = [test(0.0, seed).statistic for seed in range(25)]
    assert abs(np.mean(clean)) < 0.5 < np.std(clean) < 1.3
    shared = test(0.6, 0)
    assert shared.pvalue < 0.001 and 0.3 < shared.estimate < 0.55


def test_results_pickle_tabulate_and_take_the_placebo(tmp_path, capsys):
    design = SpatialDesign((6, 6), 20, 0.4, own=0.3, factors=1)
    result = design.model(np.random.default_rng(0)).fit(factors=1)
    again = pickle.loads(pickle.dumps(result))
    assert_allclose(again.resid, result.resid)
    assert_allclose(again.factors.pow(2).mean(), 1)
    assert again.loadings.shape == (36, 1)
    assert again.lr_test().pvalue < 0.001
    assert str(again.remove_data().summary()) == str(result.summary())
    assert result.impacts().total["x"] == pytest.approx(
        result.params["x"] / (1 - result.params[:2].sum())
    )
    static = model().fit()
    assert static.placebo("W", draws=19, seed=0).pvalue == 0.05
    assert "cov_type='robust'" in static.sensitivity(SPATIAL).to_frame().index
    DATA.to_csv(tmp_path / "panel.csv", index=False)
    pairs = borders(6, 6).tocoo()
    pd.DataFrame({"source": pairs.col, "target": pairs.row}).to_csv(tmp_path / "W.csv", index=False)
    flags = ["--model=spatial-panel", "--unit=unit", "--time=period", f"--formula={LAG}"]
    assert (
        main(["fit", str(tmp_path / "panel.csv"), *flags, f"--network=W={tmp_path / 'W.csv'}"]) == 0
    )
    assert f"{static.llf:.3f}" in capsys.readouterr().out


def test_a_subset_of_periods_is_the_same_as_filtering():
    expected = model(data=DATA[DATA["period"] > 1]).fit()
    assert_allclose(model(subset="period > 1").fit().params, expected.params)


@pytest.mark.parametrize(
    ("formula", "building", "fitting", "words"),
    [
        ("y ~ [x ~ unit]", {}, {}, "uses no instruments"),
        (LAG, {"weights": "unit"}, {}, "cannot honour weights"),
        (LAG + " + netmean(netmean(y, W), W)", {}, {}, "one such term"),
        (f"y ~ x:{SPATIAL}", {}, {}, "one such term"),
        (f"I(y / 2) ~ {SPATIAL}", {}, {}, "exactly as it stands"),
        (LAG, {"subset": "unit > 3"}, {}, "drops units"),
        (LAG + " + absorb(unit)", {}, {}, "effects="),
        (LAG, {"effects": "twoways"}, {}, "Unknown effects="),
        (LAG, {"error": "V"}, {}, "Unknown network in error="),
        (LAG, {"error": NETWORKS["W"]}, {}, "takes a network's name"),
        (DYNAMIC, {"data": DATA.iloc[:-1]}, {}, "use SpatialFactorPanel"),
        (LAG, {"data": DATA.iloc[:-1]}, {"factors": 1}, "use SpatialFactorPanel"),
        (LAG + " + lag(y, 1:2)", {}, {}, r"not lag\(y, 2\)"),
        (LAG + " + netlag(y, W)", {}, {}, r"netmean\(lag\(y\), W\)"),
        (LAG, {}, {"factors": 5}, "too small"),
        (LAG, {}, {"factors": -1}, "at least 0"),
        (LAG, {}, {"cluster_by": "unit"}, "model them with error="),
    ],
)
def test_what_the_likelihood_cannot_fit_is_refused(formula, building, fitting, words):
    with pytest.raises(spp.SpillpanelError, match=words):
        model(formula, **building).fit(**fitting)


def test_a_cross_section_refuses_effects_and_lags():
    rows = DATA[DATA["period"] == 0]
    for formula, options in [(LAG, {"effects": "unit"}), (DYNAMIC, {})]:
        with pytest.raises(spp.SpillpanelError, match="time="):
            spp.SpatialPanel.from_formula(formula, rows, "unit", networks=NETWORKS, **options)


def test_the_bias_step_without_a_spatial_term_is_hahn_and_kuersteiners():
    design = replace(study.DYNAMIC, spatial=0.0, lagged=0.0, periods=20)
    chosen = model("y ~ lag(y)", *design.frame(np.random.default_rng(0)))
    with pytest.warns(spp.SpillpanelWarning, match="correction=True"):
        within = chosen.fit(correction=False, diagnostics=False)
    own = within.params["lag(y)"]
    step = chosen.fit(diagnostics=False).params["lag(y)"] - own
    assert step == pytest.approx(100 * within.bse["lag(y)"] ** 2 / (1 - own))
    assert step == pytest.approx((1 + own) / 20, rel=0.1)


def test_a_perfect_fit_is_named():
    with pytest.warns(spp.SpillpanelWarning, match="The fit is perfect"):
        model(data=DATA.assign(x=2 * DATA["y"])).fit()


def test_islands_that_make_the_estimate_depend_on_the_origin_are_flagged():
    links = borders(15, 15).tolil()
    links[:20] = 0
    links = sparse.csr_array(links)
    networks = {"W": network_of(links)}

    def fit(seed, level, formula=LAG):
        x, errors = np.random.default_rng(seed).normal(size=(2, 225))
        data = pd.DataFrame({"x": x, "y": spread(links, 0.4, x + errors) + level, "one": 1.0})
        with warnings.catch_warnings(record=True):
            warnings.simplefilter("always", spp.SpillpanelWarning)
            return spp.SpatialPanel.from_formula(
                formula, data.reset_index(), "index", None, networks
            ).fit()

    assert (
        np.mean([fit(seed, 0).checks.loc["Total weight, W", "statistic"] for seed in range(12)]) < 2
    )
    shifted = fit(0, 10)
    assert shifted.params[SPATIAL] < 0.15
    assert any("netmean(one, W)" in warning for warning in shifted.warnings)
    repaired = [fit(0, level, LAG + " + netmean(one, W)") for level in (0, 10)]
    assert not repaired[1].warnings
    assert repaired[1].params[SPATIAL] == pytest.approx(repaired[0].params[SPATIAL])
