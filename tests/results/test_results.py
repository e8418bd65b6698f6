import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from cases import simulate
from doubts import Doubt, may_warn
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.iolib.summary2 import summary_col

import spillpanel as spp
from spillpanel.data import storage


def test_inference_uses_students_t(result):
    assert result.df_resid == 150 - 4
    assert_allclose(result.pvalues, 2 * stats.t.sf(abs(result.tvalues), 146))
    assert_allclose(result.confint(0.1).T, stats.t.interval(0.9, 146, result.params, result.bse))
    tidy = result.tidy(0.1).set_index("term")
    assert_allclose(
        tidy[["estimate", "conf_low"]], np.c_[result.params, result.conf_int(0.1).lower]
    )


@may_warn(Doubt.WEAK)
@pytest.mark.parametrize(
    ("hypothesis", "matrix", "values"),
    [
        ("x = -1", [[0, 0, 1]], [-1]),
        ("x", [[0, 0, 1]], [0]),
        ("1e-3 * x + lag( y ) == 2", [[1, 0, 1e-3]], [2]),
        ("lag(y) = netlag(y,net) = 0", [[1, 0, 0], [0, 1, 0]], [0, 0]),
        (["x = 1", "lag(y) / 2 = netlag(y, net)"], [[0, 0, 1], [0.5, -1, 0]], [1, 0]),
        ("x = 1, 2 * x = 2", [[0, 0, 1]], [1]),
        ({"x": 1}, [[0, 0, 1]], [1]),
        ([0, 1, 0], [[0, 1, 0]], [0]),
        ((np.eye(3), [0.5, 0.2, 1]), np.eye(3), [0.5, 0.2, 1]),
        (pd.DataFrame({"x": [1], "lag(y)": [-2]}), [[-2, 0, 1]], [0]),
    ],
)
@pytest.mark.parametrize("cov_type", ["jackknife", "cluster"])
def test_wald(case, cov_type, hypothesis, matrix, values):
    result, matrix = case.fit(cov_type=cov_type), np.array(matrix)
    gap = matrix @ result.params - values
    wald, count = (
        gap @ np.linalg.solve(matrix @ result.cov_params().to_numpy() @ matrix.T, gap),
        len(matrix),
    )
    expected = (wald, stats.chi2.sf(wald, count))
    if cov_type == "jackknife":
        expected = (wald / count, stats.f.sf(wald / count, count, 146))
    test = result.wald_test(hypothesis)
    assert (test.statistic, test.pvalue) == pytest.approx(expected)
    assert test.df == count


def test_t_test(result):
    test = result.t_test("x = 0")
    assert (test.statistic, test.df, test.pvalue) == pytest.approx(
        (result.tvalues["x"], 1, result.pvalues["x"])
    )
    assert_allclose(test.conf_int(), result.conf_int().loc["x"])
    assert "t(146)" in repr(test)


def test_interactions_and_levels_in_hypotheses(case):
    result = case.with_columns(k=case.data.z1 > 0).fit("y ~ x + x:z1 + C(k)")
    assert result.t_test("x:z1 = C(k)[T.True]").estimate == pytest.approx(
        result.params.iloc[1] - result.params.iloc[2]
    )


def test_delta_method(result):
    a, _, c = result.params
    gradient = np.array([c / (1 - a) ** 2, 0, 1 / (1 - a)])
    error = np.sqrt(gradient @ result.cov_params() @ gradient)
    for function in (
        "x / (1 - lag(y))",
        "exp(log(x)) * (1 - lag(y))^-1",
        lambda p: p["x"] / (1 - p["lag(y)"]),
    ):
        test = result.nonlinear(function, value=2)
        assert (test.estimate, test.std_error) == pytest.approx((c / (1 - a), error), rel=1e-8)
        assert test.statistic == pytest.approx((test.estimate - 2) / error)
    joint = result.nonlinear(lambda p: p.iloc[:2], [0.5, 0.2])
    assert joint.pvalue == pytest.approx(
        result.wald_test("lag(y) = 0.5, netlag(y, net) = 0.2").pvalue
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r: r.wald_test("lag(x) = 0"), r"Unknown coefficient 'lag\(x\)'"),
        (lambda r: r.wald_test("x * lag(y) = 0"), "nonlinear"),
        (lambda r: r.wald_test("x = 0, x = 1"), "contradict"),
        (lambda r: r.wald_test(""), "Cannot read"),
        (lambda r: r.wald_test([[1, 0]]), "3 columns"),
        (lambda r: r.wald_test([0, 0, 0]), "no coefficient"),
        (lambda r: r.t_test(np.eye(3)), "wald_test"),
        (lambda r: r.nonlinear("log(-x)"), "not finite"),
        (lambda r: r.nonlinear("x / q"), "Unknown coefficient 'q'"),
        (lambda r: r.nonlinear(lambda p: p["q"]), "KeyError"),
        (lambda r: r.conf_int(95), "alpha=0.05"),
    ],
)
def test_bad_hypotheses(result, call, message):
    with pytest.raises(spp.SpillpanelError, match=message):
        call(result)


def test_results_are_immutable(result):
    before = str(result.summary())
    with pytest.raises(AttributeError, match="read-only"):
        result.params = 0
    params, cov, resid = result.params, result.cov_params(), result.resid
    params.iloc[0] = cov.iloc[0, 0] = resid.iloc[0] = 99
    params.index.name = "Coefficient"
    result.model.exog_names.clear()
    assert str(result.summary()) == before
    assert result.params.index.name is None
    assert result.resid.iloc[0] != 99


def test_summary_shows_sample_networks_and_method(result):
    text = " ".join(result.summary().as_text().split())
    for part in (
        "900 used of 1,050",
        "150 (id)",
        "6 (2001 to 2006, step 1, balanced)",
        "4 (g)",
        "mean degree",
        "projection-b",
        "jackknife",
    ):
        assert part in text
    assert repr(result) == result.summary().as_text()
    assert result._repr_html_() == result.summary().as_html()
    assert r"\toprule" in result.summary().as_latex()


def test_a_pickle_is_whole_even_with_local_functions(case):
    result = case.model(
        "y ~ netlag(y, net) + f(x) + m.abs(z1)", context={"f": lambda v: v**3, "m": np}
    ).fit()
    restored = pickle.loads(pickle.dumps(result))
    assert str(restored.summary()) == str(result.summary())
    pd.testing.assert_series_equal(restored.resid, result.resid)
    assert_allclose(restored.model.fit().params, result.params)


def test_a_pickle_from_a_later_format_is_refused(result, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(storage, "FORMAT_VERSION", 99)
        stored = pickle.dumps(result)
    with pytest.raises(spp.SpillpanelError, match="format 99"):
        pickle.loads(stored)


def test_remove_data_leaves_kilobytes():
    model = simulate(units=20_000).model()
    result = model.fit()
    text, pvalue = str(result.summary()), result.wald_test("x = 1").pvalue
    result.remove_data()
    stored = pickle.dumps(result)
    assert len(stored) < 5000
    light = pickle.loads(stored)
    assert (str(light.summary()), light.wald_test("x = 1").pvalue) == (text, pvalue)
    assert "120,000" in spp.regression_table(light).to_latex()
    with pytest.raises(spp.SpillpanelError, match="remove_data"):
        light.resid.mean()
    assert len(model.fit().resid) == 120_000


def test_statsmodels_tabulates_a_result(result):
    assert f"{result.params['x']:.4f}" in str(summary_col([result]))


def test_importing_is_light():
    code = "import sys, spillpanel; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert "spillpanel" in loaded
    assert not loaded & {"matplotlib", "networkx", "numba", "statsmodels"}


@pytest.mark.parametrize(
    ("name", "rows"), [("counties", 37_349), ("flights", 22_272), ("columbus", 49)]
)
def test_datasets(name, rows):
    dataset = spp.datasets.load(name)
    assert len(dataset.data) == rows
    assert "Credit:" in dataset.description
    assert all(isinstance(network, spp.Network) for network in dataset.networks.values())
