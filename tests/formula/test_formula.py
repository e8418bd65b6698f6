import numpy as np
import pandas as pd
import pytest
from cases import Case, simulate, term_values
from doubts import Doubt, may_warn
from numpy.testing import assert_allclose

import spillpanel as spp


def by_hand(case, column):
    return column.groupby(case.data.id).shift()


def test_names_follow_the_formula_with_spacing_tidied(case):
    model = case.model("y ~ x:z1+netlag( y,net )+[z2~lag(z2,2)]+I(x**2)+lag( y )+cluster_time(g)")
    assert model.exog_names == ["x:z1", "netlag(y, net)", "z2", "I(x ** 2)", "lag(y)"]
    assert model.endog_names == "y"


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("lag(log(p))", lambda c: by_hand(c, np.log(c.data.p))),
        ("log(lag(p))", lambda c: by_hand(c, np.log(c.data.p))),
        ("lag(diff(x))", lambda c: by_hand(c, c.data.x - by_hand(c, c.data.x))),
        ("center(lag(x))", lambda c: by_hand(c, c.data.x) - by_hand(c, c.data.x).mean()),
        ("scale(h)", lambda c: (c.data.h - c.data.h.mean()) / c.data.h.std()),
        ("I(lag(x) > 0)", lambda c: by_hand(c, (c.data.x > 0) * 1.0)),
        ("np.where(h > 0, 1, 2)", lambda c: (2.0 - (c.data.h > 0)).where(c.data.h.notna())),
        ("h.fillna(0)", lambda c: c.data.h.fillna(0)),
        ("I(small ** 2)", lambda c: c.data.small.astype(float) ** 2),
        ("{x * Q('z1')}", lambda c: c.data.x * c.data.z1),
        ("I(lag(label) == 'a')", lambda c: by_hand(c, (c.data.label == "a") * 1.0)),
    ],
)
def test_terms_nest(case, term, expected):
    x = case.data.x
    case = case.with_columns(
        p=np.exp(x), h=x.mask(x > 2), small=np.int8(100), label=np.where(x > 0, "a", "b")
    )
    shuffled = case.data.sample(frac=1, random_state=0)
    found = term_values(term, shuffled.set_axis([0] * len(shuffled)))
    assert_allclose(found, expected(case)[shuffled.index], atol=1e-12)


def test_categories_and_bases_equal_columns_made_by_hand(case):
    kind = pd.Series(pd.cut(case.data.z1, [-99, -1, 1, 99], labels=False)).mask(
        case.data.index == 700
    )
    case = case.with_columns(
        k=kind,
        label=pd.Categorical(kind.map({0: "lo", 1: "mid", 2: "hi"}), ["unused", "lo", "mid", "hi"]),
        k0=(kind == 0).where(kind.notna()).astype(float),
        k1=(kind == 1) * 1.0,
        k2=(kind == 2) * 1.0 + 0 * kind,
    )
    for formula, manual, names in [
        ("C(k)", "k1 + k2", ["C(k)[T.1]", "C(k)[T.2]"]),
        ("label", "k1 + k2", ["label[T.mid]", "label[T.hi]"]),
        ("C(k, Treatment(2))", "k0 + k1", ["C(k, Treatment(2))[T.0]", "C(k, Treatment(2))[T.1]"]),
        ("x + x:C(k)", "x + x:k1 + x:k2", ["x", "x:C(k)[T.1]", "x:C(k)[T.2]"]),
        ("C(lag(label))", "lag(k1) + lag(k2)", ["C(lag(label))[T.mid]", "C(lag(label))[T.hi]"]),
        ("poly(lag(x), 2, raw=True)", "lag(x) + I(lag(x) ** 2)", None),
    ]:
        found, expected = (
            case.fit(f"y ~ {terms}", instruments="levels") for terms in (formula, manual)
        )
        assert_allclose(found.params, expected.params)
        assert found.nobs == expected.nobs
        assert names is None or list(found.params.index) == names
    assert len(case.fit("y ~ bs(lag(x), df=4) + poly(z1, 2)", instruments="levels").params) == 6


@may_warn(Doubt.WEAK, Doubt.OVERFIT)
@pytest.mark.parametrize(
    "name",
    [
        "`total assets`",
        "gdp.pc",
        "año",
        "µ",
        "net",
        "lag",
        "log",
        "np",
        "C",
        "`class`",
        "`a+b (%)`",
        "`it's`",
    ],
)
def test_awkward_column_names(case, name):
    plain = name.strip("`")
    template = "y ~ lag(y) + {0} + lag({0}) + netlag({0}, net) + I(np.abs({0})) + cluster_time(g)"
    result = Case(case.data.rename(columns={"x": plain}), case.edges).fit(template.format(name))
    expected = case.fit(template.format("x"))
    assert_allclose(result.params, expected.params)
    assert list(result.params.index[1:3]) == [plain, f"lag({name})"]
    hypothesis = "{0} + lag( {0} ) = 1, netlag({0},net) = 0"
    assert result.wald_test(hypothesis.format(name)).pvalue == pytest.approx(
        expected.wald_test(hypothesis.format("x")).pvalue
    )
    assert spp.regression_table(result, keep=name).to_frame().index[0] == plain


def test_the_callers_functions_and_constants(case):
    weights, depth = case.data.z1.to_numpy(), 2  # noqa: F841

    def weighted(values):
        return values * weights

    def reordered(values):
        return (values * weights).sort_values()

    expected = case.fit("y ~ x:z1 + lag(y, 2)").params
    for formula in ("y ~ weighted(x) + lag(y, depth)", "y ~ reordered(x) + lag(y, depth)"):
        assert_allclose(
            spp.NetworkPanel.from_formula(formula, case.data, "id", "t").fit().params, expected
        )
    assert_allclose(
        case.model("y ~ f(x) + lag(y, 2)", context={"f": weighted}).fit().params, expected
    )
    with pytest.raises(spp.SpillpanelError, match="Add it to the data"):
        spp.NetworkPanel.from_formula("y ~ I(x * weights)", case.data, "id", "t")


def test_one_mask_and_rows_lost_by_cause(case):
    data = case.data.astype({"g": float})
    for row, name in enumerate(["y", "x", "z1", "g"]):
        data.loc[200 + row, name] = np.nan
    data = data[(data.id != 9) | (data.t == 2000)]
    formula = "y ~ [x ~ z1] + cluster_time(g)"
    result = Case(data, case.edges).fit(formula)
    causes = ["missing y", "missing x", "missing z1", "missing g", "only row of its unit"]
    assert result.rows_lost == dict.fromkeys(causes, 1)
    assert result.nobs == len(data) - 5 == result.in_sample.sum()
    assert all(f"1 ({cause})" in str(result.summary()) for cause in causes)
    assert_allclose(result.params, Case(data.dropna(), case.edges).fit(formula).params)


@pytest.mark.parametrize(
    "term",
    ["log(p)", "lag(log(p))", "netmean(log(p), net)", "center(log(p))", "x:log(p)", "C(g):log(p)"],
)
def test_infinity_is_refused(case, term):
    case = case.with_columns(
        p=np.where(case.data.index.isin([153, 400]), 0, 2 + np.sin(case.data.x))
    )
    with pytest.raises(
        spp.SpillpanelError, match=r"log\(p\)+ is infinite in 2 rows.*index 153 \(unit 3 in 2001"
    ):
        case.model(f"y ~ {term}")


def test_an_undefined_value_warns(case):
    with pytest.warns(spp.SpillpanelWarning, match=r"log\(x \+ 2\) is undefined in \d+ rows"):
        case.fit("y ~ log(x + 2)")


@pytest.mark.parametrize("bad", ["1,5", ".", "n.a."])
@pytest.mark.parametrize(
    "formula",
    [
        "y ~ v",
        "v ~ x",
        "y ~ lag(v)",
        "y ~ log(v)",
        "y ~ netmean(v, net)",
        "y ~ I(2 * v)",
        "y ~ x:v",
    ],
)
def test_numbers_as_text_are_refused(case, formula, bad):
    case = case.with_columns(v=case.data.z1.astype(str).mask(case.data.index == 300, bad))
    with pytest.raises(spp.SpillpanelError, match=f"v holds text like '{bad}'"):
        case.model(formula)


@may_warn(Doubt.WEAK)
@pytest.mark.parametrize("shape", [{}, {"holes": 0.1, "movers": 0.1}])
@pytest.mark.parametrize("scale", [1e-9, 1e9])
@pytest.mark.parametrize(
    "term", ["by_unit", "by_cell", "I(by_unit + by_cell)", "C(t)", "I(2 * x + by_unit)"]
)
def test_absorbed_regressors_are_dropped_by_name(shape, scale, term):
    case = simulate(**shape)
    data = case.data
    case = case.with_columns(
        by_unit=np.sqrt(data.id) * scale, by_cell=np.sin(data.g * data.t) * scale, x=data.x * scale
    )
    with pytest.warns(spp.SpillpanelWarning, match="Dropped") as caught:
        result = case.fit(f"y ~ lag(y) + x + {term} + cluster_time(g)")
    assert term in str(caught[0].message)
    assert caught[0].filename.endswith("cases.py")
    assert "Warning: Dropped" in str(result.summary())
    assert_allclose(result.params, case.fit("y ~ lag(y) + x + cluster_time(g)").params)


@may_warn(Doubt.WEAK)
def test_a_small_variation_on_a_large_level_is_kept(case):
    shifted = case.with_columns(x=case.data.x + 1e8)
    assert_allclose(shifted.fit().params, case.fit().params, rtol=1e-5)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ lag(y", "Cannot read the formula"),
        ("y ~ lag(yield)", "backticks"),
        ("x + z1", "no outcome"),
        ("y ~ .", "list them"),
        ("y ~ x | g", "cluster_time"),
        ("y + x ~ z1", "2 outcomes"),
        ("y ~ 1", "no regressor"),
        ("y ~ xx", "Unknown column 'xx'. Did you mean 'x'"),
        ("y ~ lag(banks.x)", "Unknown column 'banks.x'"),
        ("y ~ netlog(y, net)", "Did you mean 'netlag'"),
        ("y ~ netlag(y, web)", "Unknown network 'web'"),
        ("y ~ netlag(y)", r"netlag\(x, network\)"),
        ("y ~ lag(y, -1)", "at least 0"),
        ("y ~ lag(y, 1.5)", "whole number"),
        ("y ~ netlag(y, net, 0)", "at least 1"),
        ("y ~ x.shift(1)", "row position"),
        ("y ~ lag(C(g))", "outermost"),
        ("y ~ lag(poly(x, 2))", "outermost"),
        ("y ~ C(g, levels=[0, 1])", "leave out 2, 3"),
        ("y ~ C(g, Treatment(9))", "Cannot code"),
        ("y ~ I(x.mean())", "one value for each"),
        ("y ~ 2:x", "bare number"),
        ("y ~ netmean(y, net)", r"endogenous.*\[netmean\(y, net\) ~ z\]"),
        ("log(exp(y)) ~ x:netmean(diff(y), net)", "endogenous"),
        ("y ~ [x ~ netmean(y, net)]", "endogenous"),
        ("y ~ [x + z2 ~ z1]", "not identified"),
        ("y ~ z1 + [x ~ z1]", "not identified"),
        ("y ~ [x ~ t]", "not identified"),
        ("y ~ x + [x ~ z1]", "Write it once"),
        ("y ~ z2:[x ~ z1]", "interaction"),
        ("y ~ x + absorb(g)", "cross-section"),
        ("y ~ x:cluster_time(g)", "term of its own"),
        ("y ~ x + cluster_time(g) + cluster_time(id)", "one cluster_time"),
        ("y ~ x + cluster_time(id)", "too small: 150 units in 150 clusters"),
        ("y ~ id", "No regressor is left"),
        ("t ~ x", "does not vary"),
        ("y ~ lag(y, 6)", "None of the 1,050 rows"),
    ],
)
def test_bad_formulas(case, formula, message):
    with pytest.raises(spp.SpillpanelError, match=message) as caught:
        case.model(formula)
    assert "\x1b" not in str(caught.value)
    assert "_quoted_" not in str(caught.value)


@may_warn(Doubt.WEAK)
def test_an_instrumented_neighbour_mean_is_allowed(case):
    result = case.fit("y ~ x + [netmean(y, net) ~ netmean(x, net)] + cluster_time(g)")
    assert list(result.params.index) == ["x", "netmean(y, net)"]
    assert ["Instrumented", "by", "netmean(x,", "net)"] in [
        line.split() for line in str(result.summary()).splitlines()
    ]


@may_warn(Doubt.WEAK)
def test_clusters_may_be_pairs(case):
    case = case.with_columns(a=case.data.g // 2, b=case.data.g % 2)
    assert_allclose(
        case.fit("y ~ lag(y) + netlag(y, net) + x + cluster_time(a, b)").params, case.fit().params
    )


@may_warn(Doubt.WEAK, Doubt.OVERFIT)
def test_tiny_samples(case):
    three_periods = case.with_rows(case.data.t < 2003).fit()
    assert np.isfinite(three_periods.bse).all()
    with pytest.raises(spp.SpillpanelError, match="too small: 2 units"):
        case.with_rows((case.data.t < 2003) & (case.data.id < 2)).model("y ~ lag(y)")
    with pytest.raises(spp.SpillpanelError, match="at least 3 consecutive periods"):
        case.with_rows(case.data.t < 2002).model()
    with pytest.warns(spp.SpillpanelWarning, match="by only 7"):
        case.with_rows(case.data.id < 8).fit("y ~ x")


def test_a_regressor_in_one_unit_defeats_the_jackknife(case):
    model = case.with_columns(d=case.data.x * (case.data.id == 3)).model(
        "y ~ z1 + d", time_effects=False
    )
    with pytest.raises(spp.SpillpanelError, match="jackknife cannot be computed"):
        model.fit()


def test_a_regressor_in_one_unit_defeats_the_jackknife_among_many_units_too():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(24_000, 3)), columns=["y", "x", "d"])
    data = data.assign(id=data.index // 4, t=data.index % 4, d=data.d * (data.index < 4))
    model = spp.NetworkPanel.from_formula("y ~ x + d", data, "id", "t", time_effects=False)
    with pytest.raises(spp.SpillpanelError, match="jackknife cannot be computed"):
        model.fit()


STORAGE = {
    "numpy": lambda frame: frame,
    "floats": lambda frame: frame.astype({"a": float, "b": float, "code": float}),
    "nullable": lambda frame: frame.convert_dtypes(),
    "objects": lambda frame: frame.astype(object),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("storage", STORAGE)
@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("I(a + b)", [2, 1, 1, 0]),
        ("I(a - b)", [0, 1, -1, 0]),
        ("I(-a)", [-1, -1, 0, 0]),
        ("I((x > 0) + (x > 2))", [0, 1, 2, 2]),
        ("I((s == 'u') + b)", [2, 0, np.nan, 1]),
        ("exp(a)", [np.e, np.e, 1, 1]),
        ("I(a & ~b)", [0, 1, 0, 0]),
        ("I(lag(a) | b)", [np.nan, 1, 1, 0]),
        ("I(x > 0 and not a)", [0, 0, 1, 1]),
        ("I(0 < x < 4)", [0, 1, 1, 0]),
        ("I(s not in ['u', 'w'])", [0, 1, np.nan, 0]),
        ("I(huge ** 2)", [1e34] * 4),
        ("np.square(huge)", [1e34] * 4),
        ("I(code.astype(str).str.zfill(5).str[:2] == '01')", [1, 0, 1, 0]),
        ("I(h > np.median(h))", [0, np.nan, 0, 1]),
        ("I(x.fillna(0) * (h > 1))", [0, np.nan, 3, 4]),
        ("np.where(h.isna(), lag(x), h)", [1, -1, 2, 6]),
    ],
)
def test_operators_ignore_how_a_column_is_stored(storage, term, expected):
    columns = {
        "a": [True, True, False, False],
        "b": [True, False, True, False],
        "x": [-1.0, 1.5, 3.0, 4.0],
        "h": [1.0, np.nan, 2.0, 6.0],
        "s": ["u", "v", None, "u"],
        "code": [1001, 10001, 1003, 48001],
    }
    data = pd.DataFrame({"id": 1, "t": range(4), "huge": 10**17, **columns})
    assert_allclose(term_values(term, STORAGE[storage](data)), expected, rtol=1e-12)


def test_parts_of_a_date():
    data = pd.DataFrame({"id": 1, "t": pd.date_range("2020-11-01", periods=3, freq="MS")})
    assert_allclose(term_values("I(t.dt.month)", data), [11, 12, 1])


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("x + x**2", r"write I\(x \*\* 2\)"),
        ("lag(x)^3", r"write I\(lag\(x\) \*\* 3\)"),
        ("x + x:x", "crossed with itself"),
        ("I(x^2)", "not a power"),
        ("I(g == 0 & t == 0)", "parentheses"),
        ("I(g & t)", "0 or 1"),
        ("I(x.groupby(id).cumsum())", "row position"),
        ("x.abs().clip(1)", r"inside I\(\)"),
        ("x.interpolate()", "row position"),
        ("ln(x)", r"Write log\(x\)"),
        ("C(g, levels=3)", "options"),
        ("C(g, contr.none)", "options"),
        ("lag(y) + `lag(y)`", "both a column and a term"),
        ("lag(y) + empty", "empty is missing in every row"),
        ("lists", "holds a list"),
        ("imaginary", "complex"),
        ("suppressed", "holds text like"),
    ],
)
def test_slips_that_would_change_the_model(case, terms, message):
    data = case.data
    case = case.with_columns(
        empty=np.nan,
        lists=[[1]] * len(data),
        imaginary=data.x * 1j,
        suppressed=np.array(["1", "(D)", "(NA)"])[data.id % 3],
    )
    with pytest.raises(spp.SpillpanelError, match=message):
        case.model(f"y ~ {terms}")


@may_warn(Doubt.WEAK)
def test_a_column_named_like_a_fitted_value_is_kept(case):
    result = case.with_columns(x_hat=case.data.z2).fit("y ~ [x ~ z1] + x_hat + x_hat:g")
    assert_allclose(result.params, case.fit("y ~ [x ~ z1] + z2 + z2:g").params)


def test_the_callers_own_definitions_replace_built_in_ones(case):
    def scale(values):
        return values / 100

    center, log = 3, "a log file"  # noqa: F841
    model = spp.NetworkPanel.from_formula(
        "y ~ scale(x) + I(z1 / center) + log(exp(z2))", case.data, "id", "t"
    )
    assert_allclose(model.fit().params, case.fit("y ~ I(x / 100) + I(z1 / 3) + z2").params)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_empty_text_is_missing(case, dtype):
    labels = ("g" + case.data.g.astype(str)).mask(case.data.id < 5, "").astype(dtype)
    result = case.with_columns(g=labels).fit("y ~ x + cluster_time(g)")
    assert result.rows_lost == {"missing g": 35}
