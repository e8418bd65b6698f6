"""Comparisons that never hold, regressors that rounding blurs, and hypotheses in any order."""

import warnings
from contextlib import suppress
from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import spillpanel as spp

pytestmark = pytest.mark.filterwarnings("error::spillpanel.SpillpanelWarning")


@cache
def data():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(400, 4)), columns=list("yxzw"))
    a, b = rng.normal(100, 1, size=(2, 400)).astype("float32")
    k = rng.integers(0, 3, 400)
    year = np.tile(range(2010, 2020), 40)
    frame = frame.assign(id=np.repeat(range(40), 10), year=year, k=k, a=a, b=b, total=a + b)
    frame["day"] = pd.to_datetime(year.astype(str))
    return frame.assign(txt=k.astype(str), cat=pd.Categorical(k), c=year - 2015)


def ols(formula, frame):
    return pytest.importorskip("statsmodels.formula.api").ols(formula, frame)


def fit(terms, frame=None, **options):
    frame = data() if frame is None else frame
    return spp.regress(f"y ~ {terms}", frame, "id", "year", diagnostics=False, **options)


@pytest.mark.parametrize(
    ("test", "message"),
    [
        ('k == "1"', "k is a number and '1' is text"),
        ('"1" != lag(k)', r"'1' is text and lag\(k\) is a number"),
        ("txt == 1", "txt is text and 1 is a number"),
        ("txt != k", "txt is text and k is a number"),
        ("txt in range(2)", "txt is text and range"),
        ('k not in [0, "1"]', "k is a number and '1' in"),
        ('cat == "1"', "cat is a number"),
        ("txt.isin([1, 2])", "txt is text"),
        ("np.isin(txt, (1, 2))", "txt is text"),
        ('k.eq("1")', "k is a number"),
        ("day == 2015", "day is a date and 2015 is a number"),
    ],
)
def test_text_is_never_equal_to_a_number(test, message):
    with pytest.raises(spp.SpillpanelError, match=message):
        fit(f"I(x + ({test}))", context={"range": range})


@pytest.mark.parametrize(
    "test", ["k == 1", "txt == '1'", "cat == 1", "k in [1, '1']", "txt.isin(['1', np.nan])"]
)
def test_sound_comparisons(test):
    expected = ols("y ~ I(k == 1)", data()).fit().params
    assert_allclose(fit(f"I({test})").params, expected)


@pytest.mark.parametrize(
    "form", ["{}", "lag({})", "diff({})", "{}:x", "I({} / 100)", "{} + absorb(id)", "{} + C(k)"]
)
def test_a_sum_of_short_floats_is_dropped(form):
    parts = [form.format(name) for name in ("a", "b", "total")]
    with pytest.warns(spp.SpillpanelWarning, match="Dropped 1 regressor, collinear.*total"):
        found = fit(" + ".join(parts))
    assert_allclose(found.params, fit(" + ".join(parts[:2])).params)


def test_a_sum_of_short_floats_in_a_panel_model():
    model = spp.NetworkPanel.from_formula("y ~ lag(y) + exog(a + b + total)", data(), "id", "year")
    with pytest.warns(spp.SpillpanelWarning, match="Dropped 1 regressor, collinear.*total"):
        assert list(model.fit(diagnostics=False).params.index) == ["lag(y)", "a", "b"]


def test_short_floats_that_differ_are_kept():
    frame = data().eval("near = total + w / 1000\nbig = 3000 + x")
    frame = frame.astype({"near": "float32", "big": "float32"})
    wide = frame.astype(dict.fromkeys(["a", "b", "near", "big"], float))
    for terms in ("a + b + near", "big + I(big ** 2)"):
        assert fit(terms, frame).params.equals(fit(terms, wide).params)


def test_doubles_that_a_file_rounded_are_still_dropped():
    frame = data().assign(both=(data().x + data().z).round(6))
    for terms in ("x + z + both", "x + z + I(x + z)"):
        with pytest.warns(spp.SpillpanelWarning, match="Dropped 1 regressor"):
            assert len(fit(terms, frame).params) == 3


@pytest.mark.parametrize("cube", ["I(year ** 3)", "cube"])
@pytest.mark.parametrize("rest", ["x", "x + absorb(id)"])
def test_a_years_cube_is_kept(cube, rest):
    frame = data().assign(cube=data().year ** 3)
    found = fit(f"year + I(year ** 2) + {cube} + {rest}", frame, cov_type="unadjusted")
    formula = "y ~ c + I(c ** 2) + I(c ** 3) + " + rest.replace("absorb", "C")
    centred = ols(formula, frame).fit()
    assert_allclose(found.params[[cube, "x"]], centred.params[["I(c ** 3)", "x"]], rtol=1e-6)
    assert_allclose(found.bse[[cube, "x"]], centred.bse[["I(c ** 3)", "x"]], rtol=1e-6)
    assert_allclose(found.resid, centred.resid, atol=1e-6)


def test_what_lacks_the_digits_names_the_remedy():
    cubic = "year + I(year ** 2) + I(year ** 3)"
    with pytest.warns(spp.SpillpanelWarning, match=r"year \*\* 4.*subtract a typical value"):
        assert len(fit(cubic + " + I(year ** 4)").params) == 4
    with pytest.raises(spp.SpillpanelError, match="too nearly collinear for the jackknife"):
        fit(cubic, cov_type="jackknife")
    assert len(fit("c + I(c ** 2) + I(c ** 3) + I(c ** 4)", cov_type="jackknife").params) == 5


@cache
def crossed():
    return fit("x * z * w + x * C(k)")


@pytest.mark.parametrize(
    ("typed", "named"),
    [
        ("z:x = 0", "x:z = 0"),
        ("w : x : z + 2 * z:x = z", "x:z:w + 2 * x:z = z"),
        ("C(k)[T.1]:x = 1", "x:C(k)[T.1] = 1"),
        ({"w:z": 1}, {"z:w": 1}),
    ],
)
def test_factors_in_any_order(typed, named):
    assert crossed().t_test(typed) == crossed().t_test(named)


def test_an_unknown_interaction_is_named_whole():
    with pytest.raises(spp.SpillpanelError, match="Unknown coefficient 'z:a'"):
        crossed().t_test("z:a = 0")
    assert crossed().nonlinear("z:x / x").estimate == crossed().nonlinear("x:z / x").estimate


@pytest.mark.parametrize(("typed", "term"), [("C(k)", "C(k)"), ("C(k):x", "x:C(k)")])
def test_a_whole_term(typed, term):
    theirs = ols("y ~ x * C(k)", data()).fit().wald_test_terms(scalar=True).table
    ours = fit("x * C(k)", cov_type="unadjusted").wald_test(typed)
    assert_allclose([ours.statistic, ours.df], theirs.loc[term, ["statistic", "df_constraint"]])


@pytest.mark.parametrize("text", ["x = z / 0", "x = 1e300 * z", "_quoted_f_z:x = 0"])
def test_hypotheses_that_mean_nothing(text):
    with pytest.raises(spp.SpillpanelError, match=r"divides by zero|Unknown coefficient"):
        crossed().t_test(text)


def spoiled(sound, scraps):
    """Sound texts with a few pieces put in or cut out."""
    edit = st.tuples(st.integers(0, 60), st.integers(0, 3), st.sampled_from(["", *scraps]))

    def apply(text, edits):
        for at, length, scrap in edits:
            at %= len(text) + 1
            text = text[:at] + scrap + text[at + length :]
        return text

    return st.builds(apply, st.sampled_from(sound), st.lists(edit, min_size=1, max_size=3))


SIGNS = [*"()[]{}:,~+-*/=`'. 0²", "9" * 30, "1e999", "_p9_", "_quoted_f_"]
FORMULAS = [
    "lag(x, 0:2) + lead(z, [1, 3])",
    "exog(x + lag(z, 1:2)) + w",
    "endog(x):z + diff(w, periods=1:2)",
    "[x + lag(x) ~ lag(z, 0:2)] + w",
    "lag(lead(x, range(2)), 1:2) + {lag(z, 0:1) * 2}",
]
HYPOTHESES = ["z:x = 0", "2 * x - z / 4 = w + 1", "C(k)[T.1]:x = x", "C(k)", "lag(x, 0:2)"]


@settings(max_examples=100)
@given(spoiled(FORMULAS, [*SIGNS, "x", "lag(", "lead(", "exog(", "endog(", "range(", "None"]))
def test_any_formula_gives_a_fit_or_a_refusal(terms):
    with warnings.catch_warnings(record=True), suppress(spp.SpillpanelError):
        warnings.simplefilter("always", spp.SpillpanelWarning)
        assert np.isfinite(fit(terms, context={}).params).all()


@settings(max_examples=100)
@given(spoiled(HYPOTHESES, [*SIGNS, "x", "z", "/0"]))
def test_any_hypothesis_gives_a_test_or_a_refusal(text):
    with suppress(spp.SpillpanelError):
        assert 0 <= crossed().t_test(text).pvalue <= 1


@given(st.lists(st.integers(-9, 9), min_size=12, max_size=12).filter(any), st.integers(-9, 9))
def test_a_printed_hypothesis_reads_back(weights, value):
    test = crossed().t_test(np.array(weights) / 4, value)
    assert crossed().t_test(test.null) == test


@settings(max_examples=10)
@given(st.sampled_from(["lag", "lead"]), st.integers(0, 2), st.integers(0, 2))
def test_the_names_of_a_range_read_back(function, first, more):
    found = fit(f"exog({function}(x, {first}:{first + more}))")
    assert len(found.params) == more + 2
    assert found.params.equals(fit(" + ".join(found.params.index[1:])).params)
