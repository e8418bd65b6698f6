"""Difference and system GMM against dense matrices and simulations, and with bad input."""

import pickle

import cases
import gmm_bias
import numpy as np
import pandas as pd
import pytest
from doubts import Doubt, may_warn
from false_spillover_designs import TERM, Design
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import spillpanel as spp
from spillpanel.cli import main
from spillpanel.formula.instrument_list import parse_instruments

CASE = cases.simulate(units=300, clusters=1, seed=4)
NETWORKS = {"net": spp.Network.from_edges(CASE.edges, weight="weight")}
FORMULA = "y ~ lag(y) + netlag(y, net) + x"


def model(formula=FORMULA, instruments=None, data=CASE.data, **options):
    return spp.DynamicPanel.from_formula(formula, data, "id", "t", NETWORKS, instruments, **options)


def unit_matrices(rows, periods, transform, system):
    """One unit's y, X and Z for y ~ lag(y) + x, with gmm(y, 2, 3) + iv(x) and period dummies."""
    y, x = (rows.set_index("t")[name].reindex(periods).to_numpy() for name in "yx")
    size = len(periods)
    earlier = np.append(np.nan, y[:-1])
    usable = ~np.isnan(y + x + earlier)
    levels = np.column_stack([y, np.ones(size), earlier, x, np.eye(size)[:, 2:]])
    levels = np.nan_to_num(levels) * usable[:, None]
    matrix = transform_matrix(usable, transform)
    in_differences, in_levels = np.zeros((2, size, size, 3))
    for t in range(2, size):
        in_differences[t, t, :2] = [y[t - 2], y[t - 3] if t > 2 else 0]
        in_levels[t, t, 2] = y[t - 1] - y[t - 2]
    parts = [(matrix @ levels, in_differences, matrix.any(axis=1)), (levels, in_levels, usable)]
    stacked = np.vstack(
        [
            np.hstack([values, np.nan_to_num(lags.reshape(size, -1)) * present[:, None]])
            for values, lags, present in parts[: 1 + system]
        ]
    )
    first = 1 if system else 2
    regressors = stacked[:, first : size + 2]
    return stacked[:, 0], regressors, np.delete(stacked[:, first:], 2 - first, axis=1)


def transform_matrix(usable, transform):
    matrix = np.zeros((len(usable), len(usable)))
    for t in np.flatnonzero(usable[:-1]):
        later = t + 1 + np.flatnonzero(usable[t + 1 :])
        if transform == "fd" and usable[t + 1]:
            matrix[t + 1, t : t + 2] = [-1, 1]
        if transform == "fod" and len(later):
            matrix[t + 1, t], matrix[t + 1, later] = 1, -1 / len(later)
            matrix[t + 1] *= np.sqrt(len(later) / (len(later) + 1))
    return matrix


@may_warn(Doubt.J_REJECTS, Doubt.EXTRA_MOMENTS, Doubt.OVER_TIME, Doubt.MANY_INSTRUMENTS)
@pytest.mark.parametrize("steps", [2, "iterated"])
@pytest.mark.parametrize("system", [False, True])
@pytest.mark.parametrize("transform", ["fd", "fod"])
def test_gaps_weights_and_clusters_against_dense_matrices(transform, system, steps):
    data = cases.simulate(units=200, periods=6, seed=1, holes=0.12).data
    data = data.assign(weight=1 + data["id"] % 3, pair=data["id"] // 2)
    periods = range(2000, 2006)
    units = [
        [np.sqrt(1 + unit % 3) * part for part in unit_matrices(rows, periods, transform, system)]
        for unit, rows in data.groupby("id")
    ]
    y, x, z = (np.array(part) for part in zip(*units, strict=True))
    pairs = pd.get_dummies(data.groupby("id")["pair"].first()).to_numpy(float)
    full = np.vstack([transform_matrix(np.ones(6, dtype=bool), transform), np.eye(6)])[: z.shape[1]]
    cross, target = np.einsum("itl,itk->lk", z, x), np.einsum("itl,it->l", z, y)

    def moment_cov(params):
        scores = pairs.T @ np.einsum("itl,it->il", z, y - x @ params)
        return scores.T @ scores

    def influence(cov):
        weighted = cross.T @ np.linalg.pinv(cov, 1e-12)
        return np.linalg.solve(weighted @ cross, weighted)

    def step(params):
        return influence(moment_cov(params)) @ target

    first = influence(np.einsum("itl,ts,ism->lm", z, full @ full.T, z))
    before = first @ target
    for _ in range(0 if steps == 2 else 60):
        before = step(before)
    shift = (
        np.transpose([step(before + h) - step(before - h) for h in 1e-5 * np.eye(len(before))])
        / 2e-5
    )
    last = influence(moment_cov(before))
    total = (
        last + shift @ first if steps == 2 else np.linalg.solve(np.eye(len(shift)) - shift, last)
    )
    result = model("y ~ lag(y) + x", "gmm(y, 2, 3) + iv(x)", data, weights="weight").fit(
        system, transform, steps, cluster_by="pair"
    )
    size = len(result.params)
    assert_allclose(result.params, step(before)[:size], 1e-7)
    assert_allclose(
        result.cov_params(), (total @ moment_cov(before) @ total.T)[:size, :size], 1e-5, 1e-9
    )
    assert result.nobs + sum(result.rows_lost.values()) == len(data)


@may_warn(Doubt.WEAK)
def test_network_panels_gmm_is_difference_gmm_in_orthogonal_deviations():
    data, networks = Design(spillover=0.2).frame(np.random.default_rng(0))
    arguments = f"y ~ lag(y) + {TERM} + x", data, "unit", "period", networks
    options = {"time_effects": False}
    theirs = spp.NetworkPanel.from_formula(*arguments, **options).fit("gmm", diagnostics=False)
    ours = spp.DynamicPanel.from_formula(*arguments, **options).fit(
        transform="fod", diagnostics=False
    )
    assert_allclose(ours.params, theirs.params, 1e-9)
    assert_allclose(ours.cov_params(), theirs.cov_params(), 1e-8)
    assert_allclose(ours.resid, theirs.resid, atol=1e-9)
    assert_allclose(ours.impacts().total, theirs.impacts().total, 1e-8)
    assert_allclose(
        ours.impulse_response({3: 1.0}).responses,
        theirs.impulse_response({3: 1.0}).responses,
        atol=1e-9,
    )
    for test in ("j_test", "serial_correlation_test"):
        assert getattr(ours, test)().statistic == pytest.approx(getattr(theirs, test)().statistic)


def test_a_system_off_the_steady_state_is_biased_and_warned_of():
    assert_allclose(gmm_bias.figures(0.5, 1, 20), [0, 0, 0.05], atol=0.11)
    difference, system, warned = gmm_bias.figures(0.5, 0, 10)
    assert abs(difference) < 0.02 < 0.35 < system
    assert warned == 1


@pytest.mark.parametrize("system", [False, True])
def test_a_spillover_is_recovered_whatever_the_units_and_order_of_the_rows(system):
    data, networks = Design(units=3000, spillover=0.2).frame(np.random.default_rng(2))
    results = [
        spp.DynamicPanel.from_formula(
            f"y ~ lag(y) + {TERM} + x", rows, "unit", "period", networks
        ).fit(system)
        for rows in (
            data,
            data.assign(x=data["x"] * 1e7, y=data["y"] / 1e4).sample(frac=1, random_state=0),
        )
    ]
    assert (abs(results[0].params[-3:] - [0.5, 0.2, 1]) < 3 * results[0].bse[-3:]).all()
    assert_allclose(results[0].tvalues, results[1].tvalues, 1e-6)


def test_the_default_list_follows_the_marks_and_can_be_passed_back():
    data = CASE.data.rename(columns={"z2": "z 2"})
    formula = (
        "y ~ lag(y, 1:2) + endog(lag(x, 0:1)) + lag(I(z1 * 2), 2) + exog(`z 2`) + netmean(lag(y), "
        "net)"
    )
    marked = model(formula, data=data)
    assert marked.instruments == (
        "gmm(y, 2) + gmm(x, 2) + gmm(I(z1 * 2), 3) + gmm(netmean(lag(y), net), 1)"
        ' + iv(`z 2`, equation="transformed")'
    )
    with pytest.warns(spp.SpillpanelWarning, match="change nothing"):
        typed = model(formula, marked.instruments, data).fit(diagnostics=False)
    assert_allclose(typed.params, marked.fit(diagnostics=False).params)


def test_only_iv_needs_a_value_in_every_row():
    data = CASE.data.assign(z1=CASE.data["z1"].mask(CASE.data.index % 10 == 0))
    fits = [
        model("y ~ lag(y) + x", f"gmm(y, 2) + {kind}(z1)", data).fit(diagnostics=False)
        for kind in ("gmm", "iv")
    ]
    assert fits[0].nobs == 1500
    assert "missing z1" in fits[1].rows_lost


def test_a_system_keeps_what_is_constant_within_units_and_differences_drop_it():
    data = CASE.data.assign(size=np.sqrt(CASE.data["id"] % 7 + 0.1))
    chosen = model("y ~ lag(y) + x + size", "gmm(y + x, 2) + iv(size)", data)
    assert "size" in chosen.fit(system=True, diagnostics=False).params
    with pytest.warns(spp.SpillpanelWarning) as caught:
        result = chosen.fit(transform="fod", diagnostics=False)
    assert [str(w.message)[:25] for w in caught] == [
        "Dropped 1 regressor, abso",
        "iv(size) gives no instrum",
    ]
    assert_allclose(
        result.params,
        model("y ~ lag(y) + x", "gmm(y + x, 2)").fit(transform="fod", diagnostics=False).params,
    )


@pytest.mark.parametrize("system", [False, True])
def test_results_predict_pickle_and_outlive_their_data(system):
    def half(values):
        return values / 2

    early = CASE.data["t"] < 2006
    listed = "gmm(y, 2) + gmm(half(x) + netlag(y, net), 1)"
    result = model(FORMULA, listed, CASE.data[early], context={"half": half}).fit(
        system, diagnostics=False
    )
    again = pickle.loads(pickle.dumps(result))
    assert_allclose(again.predict(CASE.data[early]).dropna(), result.fittedvalues)
    assert again.difference_in_j().equals(result.difference_in_j())
    forecast = result.predict(CASE.data[~early].drop(columns="y"))
    assert np.corrcoef(forecast, CASE.data.loc[~early, "y"])[0, 1] > 0.85
    assert str(again.remove_data().summary()) == str(result.summary())
    assert len(spp.plot_coefficients(result).get_yticklabels()) >= 3


@may_warn(Doubt.EXTRA_MOMENTS, Doubt.J_REJECTS)
def test_the_summary_and_the_footer_show_what_xtabond2_does():
    result = model().fit(system=True).remove_data()
    text = str(result.summary())
    assert all(
        word in text for word in ("AR(1)", "AR(2)", "Sargan", "Hansen's J", "gmm(x, 1)", "levels")
    )
    footer = spp.regression_table([result]).to_text()
    assert f"{result.difference_in_j().loc['levels', 'pvalue']:.3f}" in footer
    assert all(word in footer for word in ("Number of instruments", "AR(2)", "Hansen's J"))


def test_the_placebo_relabels_the_instruments_too():
    data, networks = Design(spillover=0.3).frame(np.random.default_rng(0))
    chosen = spp.DynamicPanel.from_formula(f"y ~ lag(y) + {TERM}", data, "unit", "period", networks)
    placebo = chosen.fit(diagnostics=False).placebo("net", draws=19, seed=0)
    assert placebo.pvalue == 0.05
    # With the old network's instruments, they would scatter far more.
    assert placebo.draws[TERM].std() < 0.1


def test_the_grid_and_the_command_take_the_options(tmp_path, capsys):
    lists = ["gmm(y, 2) + gmm(x)", "gmm(y, 2, 3, collapse=True) + gmm(x)"]
    grid = spp.credit.robustness_grid(
        model("y ~ lag(y) + x"),
        {
            "instruments": lists,
            "system": [False, True],
            "subset": ["t < 2006"],
            "diagnostics": [False],
        },
    )
    expected = model("y ~ lag(y) + x", lists[1], subset="t < 2006").fit(True, diagnostics=False)
    assert_allclose(grid.results[lists[1], True, "t < 2006", False].params, expected.params)
    CASE.data.to_csv(tmp_path / "panel.csv", index=False)
    flags = ["--model=dynamic-panel", "--unit=id", "--time=t", "--system", "--subset=t < 2006"]
    flags += ["--formula=y ~ lag(y) + x", f"--instruments={lists[1]}", "--option=diagnostics=false"]
    assert main(["fit", str(tmp_path / "panel.csv"), *flags]) == 0
    assert capsys.readouterr().out.strip() == str(expected.summary()).strip()


def test_shared_shocks_are_flagged_and_network_errors_allow_for_them():
    data, networks = Design("spatial", units=1000).frame(np.random.default_rng(0))
    chosen = spp.DynamicPanel.from_formula(
        f"y ~ lag(y) + {TERM} + x", data, "unit", "period", networks
    )
    with pytest.warns(
        spp.SpillpanelWarning, match="cov_type='network', cov_network='net'|J test|over time"
    ):
        plain = chosen.fit()
    repaired = chosen.fit(cov_type="network")
    assert plain.checks.loc["Linked residuals, net", "flagged"]
    assert not repaired.warnings
    assert repaired.params.equals(plain.params)
    assert repaired.bse["x"] > 1.15 * plain.bse["x"]


def test_deeper_lags_repair_errors_that_last_a_period():
    data, _ = Design("moving average", units=3000).frame(np.random.default_rng(0))
    arguments = "y ~ lag(y) + x", data, "unit", "period", None
    with pytest.warns(spp.SpillpanelWarning, match=r"gmm\(y, 3\)"):
        before = spp.DynamicPanel.from_formula(*arguments, "gmm(y, 2) + iv(x)").fit()
    after = spp.DynamicPanel.from_formula(*arguments, "gmm(y, 3) + iv(x)").fit()
    assert after.t_test("lag(y) = 0.5").pvalue > 0.05 > before.t_test("lag(y) = 0.5").pvalue
    assert not after.checks.loc["AR(3) in differences", "flagged"]


@pytest.mark.parametrize(
    ("listed", "options", "words"),
    [
        ("gmm(y) + gmm(x)", {}, r"In gmm\(y\).*Start its lags at 2"),
        ("gmm(lag(y), 0) + gmm(x)", {}, "Start its lags at 1"),
        ("iv(lag(y) + x)", {}, r"Put it inside gmm\(\)"),
        ("iv(lag(y, 2) + x)", {"transform": "fod"}, r"Put it inside gmm\(\)"),
        ("gmm(y + x, 2) + gmm(z1, 30)", {}, r"gmm\(z1, 30\) gives no instrument"),
        ("gmm(y + x, 2) + iv(z1, equation='levels')", {}, "pass system=True"),
    ],
)
def test_a_list_that_cannot_be_meant_warns(listed, options, words):
    with pytest.warns(spp.SpillpanelWarning, match=words):
        model("y ~ lag(y) + x", listed).fit(**options, diagnostics=False)


def test_a_policy_is_told_to_be_exogenous():
    data, _ = Design("policy").frame(np.random.default_rng(0))
    with pytest.warns(spp.SpillpanelWarning, match=r"write exog\(x\)"):
        spp.DynamicPanel.from_formula("y ~ lag(y) + x", data, "unit", "period").fit(steps=1)
    result = spp.DynamicPanel.from_formula("y ~ lag(y) + exog(x)", data, "unit", "period").fit()
    assert abs(result.params["x"] - 1) < 2 * result.bse["x"] < 0.4


def test_a_singular_weight_is_named_and_each_remedy_helps():
    few = CASE.data[CASE.data["id"] < 30]
    with pytest.raises(
        spp.SpillpanelError, match="singular: 30 units cannot inform 40 instruments"
    ):
        model("y ~ lag(y) + x", data=few).fit()
    with pytest.warns(spp.SpillpanelWarning, match="40 instruments for 30 units"):
        one_step = model("y ~ lag(y) + x", data=few).fit(steps=1)
    with pytest.raises(spp.SpillpanelError, match=r"singular.*collapse=True"):
        one_step.j_test()
    assert (
        not model("y ~ lag(y) + x", "gmm(y + x, 2, 4, collapse=True)", few)
        .fit(diagnostics=False)
        .warnings
    )
    thin = CASE.data[(CASE.data["t"] < 2005) | (CASE.data["id"] < 8)]
    with pytest.warns(spp.SpillpanelWarning, match="generalised inverse"):
        model("y ~ lag(y) + x", data=thin).fit(diagnostics=False)
    assert (
        not model("y ~ lag(y) + x", "gmm(y + x, 2, 4, collapse=True)", thin)
        .fit(diagnostics=False)
        .warnings
    )


@pytest.mark.parametrize(
    ("listed", "words"),
    [
        ("gmm(y, 2) iv(x)", r"Join the groups .* with \+"),
        ("gmm(y, 2), iv(x)", r"Join the groups .* with \+"),
        ("gmm(y, 2) + x", r"Cannot read 'x'.*iv\(\)"),
        ("gmmstyle(y)", "Cannot read 'gmmstyle"),
        ("", "Cannot read ''"),
        ("gmm(y, 2", "brackets .* do not match"),
        ("gmm(y x, 2)", r"Join them with \+"),
        ("gmm(L.y)", r"write a lag as lag\(x\)"),
        ("gmm(y, x)", r"Join its variables with \+"),
        ("gmm(y, 2:4)", r"gmm\(x \+ z, 2, 4"),
        ("gmm(y, lag(2 4))", "Cannot read the options"),
        ("gmm(y, 2, colapse=True)", "Did you mean 'collapse'"),
        ("gmm(y, 2, first=3)", "once each"),
        ("gmm(y, 4, 2)", "last lag .* at least 4"),
        ("gmm(y, -1)", "first lag .* at least 0"),
        ("iv(x, equation='diff')", "write equation='transformed'"),
        ("iv(x, 2)", "Unknown equation"),
        ("gmm()", "must list variables"),
        ("iv(1)", "adds the constant"),
        ("iv(exog(x))", "without effects"),
        ("gmm(yy, 2)", "Did you mean 'y'"),
        ("gmm(y, 2) + gmm(y,  2)", "twice"),
        (["gmm(y, 2)"], "must be text"),
        ("iv(x)", "too few instruments, 1 independent instrument for 2 regressors"),
        ("gmm(y, 9)", "too few instruments.*7 periods"),
    ],
)
def test_a_mistake_in_the_list_is_named(listed, words):
    with pytest.raises(spp.SpillpanelError, match=words):
        model("y ~ lag(y) + x", listed).fit()


@pytest.mark.parametrize(
    ("formula", "building", "fitting", "words"),
    [
        ("y ~ lag(y) + cluster_time(g)", {}, {}, "use NetworkPanel"),
        ("y ~ lag(y) + netmean(y, net)", {}, {}, r"endog\(netmean\(y, net\)\)"),
        ("y ~ lag(y)", {"subset": "t == 2003"}, {}, "too few periods"),
        ("y ~ lag(y)", {"subset": "t == 2003"}, {"system": True}, "too few periods"),
        ("y ~ lag(y)", {"weights": CASE.data["t"]}, {}, "change within units"),
        ("y ~ lag(y)", {}, {"cluster_by": ["id", "t"]}, "groups of whole units"),
        ("y ~ lag(y)", {}, {"cov_type": "driscoll-kraay"}, "use NetworkPanel"),
        ("y ~ lag(y)", {}, {"transform": "od"}, "Did you mean 'fod'"),
    ],
)
def test_what_the_model_cannot_honour_is_refused(formula, building, fitting, words):
    with pytest.raises(spp.SpillpanelError, match=words):
        model(formula, **building).fit(**fitting)


PIECES = [
    "gmm(",
    "iv(",
    "lag(",
    "C(",
    ")",
    ")",
    "+",
    ",",
    ",",
    "y",
    "x",
    "2",
    "1:2",
    "-1",
    "None",
    "True",
    "collapse=",
    "equation=",
    "'levels'",
    "`",
    "'",
    "[",
    "]",
    "~",
    "{",
    ".",
]


@settings(max_examples=100)
@given(st.lists(st.sampled_from([*PIECES, " "]), max_size=12).map("".join) | st.text(max_size=12))
def test_any_text_gives_groups_that_read_back_or_an_error_of_ours(text):
    for spelled in (text, f"gmm({text})", f"iv(x, {text})"):
        try:
            groups = parse_instruments(spelled, {})
        except spp.SpillpanelError:
            continue
        assert parse_instruments(" + ".join(group.label for group in groups), {}) == groups
