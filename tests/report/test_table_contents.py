"""What a table holds: its rows' labels, its foot, its warnings, and columns that are no fits."""

import pickle

import docx
import numpy as np
import pandas as pd
import pyfixest
import pytest
import statsmodels.formula.api as smf
from cases import simulate
from doubts import Doubt, may_warn
from families import fitted
from linearmodels import PanelOLS
from matplotlib.figure import Figure

import spillpanel as spp

CASE = simulate(seed=1)
DATA = CASE.data.assign(z=CASE.data.z1, k=lambda data: np.where(data.z1 > 0, "up", "down"))
NETWORKS = {"net": spp.Network.from_edges(CASE.edges, weight="weight")}
LABELS = {"y": "Income", "x": "Size", "z": "Age", "k": "Kind"}
with_pyfixest = pytest.mark.filterwarnings("ignore:The inplace keyword")


def regress(right, data=DATA, **options):
    return spp.regress(f"y ~ {right}", data, "id", "t", NETWORKS, diagnostics=False, **options)


def frame(results, **options):
    return spp.regression_table(results, **{"below": None, "stars": False} | options).to_frame()


def terms(results, **options):
    return frame(results, statistics=[], **options).index.drop("Intercept", "ignore").tolist()


def foot(results, **options):
    return frame(results, keep=[], **options)


def figures(values):
    return [f"{value:.3f}" for value in values]


def test_an_interaction_is_one_row_in_any_order():
    both = [regress("x*z"), regress("z*x"), smf.ols("y ~ z*x", DATA).fit()]
    expected = figures([both[0].params["x:z"]] * 3)
    assert terms(both) == ["x", "z", "x:z"]
    assert frame(both, labels={"x": "Size"}).loc["Size \u00d7 z"].tolist() == expected
    assert frame(both, labels={"z:x": "Both"}, keep="x:z").loc["Both"].tolist() == expected
    assert terms(both, drop="z:x") == ["x", "z"]
    assert terms([regress("x*C(k)"), regress("C(k)*x")], keep="C(k):x") == ["x:C(k)[T.up]"]


def test_labels_carry_into_terms():
    expected = {
        "lag(x, 2)": "Size (t-2)",
        "lead(x)": "Size (t+1)",
        "diff(z)": "Change in Age",
        "netmean(x, net)": "Neighbours' Size (net)",
        "netlag(x, net)": "Neighbours' Size (net, t-1)",
        "netmean(lag(z), net)": "Neighbours' Age (t-1) (net)",
        "I(x**2)": "Size squared",
        "I(x / (9 + z))": "Size / (9 + Age)",
        "np.log(x + 99)": "log(Size + 99)",
        "C(k)": "Kind: up",
        "lag(x):z": "Size (t-1) \u00d7 Age",
        "lag(z1, 2)": "lag(z1, 2)",
    }
    result = regress(" + ".join(expected))
    assert terms(result, labels=LABELS) == list(expected.values())
    ax = spp.plot_coefficients(result, labels=LABELS, drop="Intercept", ax=Figure().subplots())
    assert [tick.get_text() for tick in ax.get_yticklabels()] == list(expected.values())
    assert "Last \u00d7 Age" in terms(result, labels=LABELS | {"lag(x)": "Last"})


def test_unlike_terms_keep_their_own_rows():
    rights = ["netlag(x, net)", "netmean(lag(x), net)", "lag(netmean(x, net))"]
    rights += ["C(k)", "0 + C(k)", "C(k, contr.treatment('up'))"]
    assert len(terms([regress(right) for right in rights], labels=LABELS)) == 7


def test_a_label_stays_out_of_other_names():
    data = DATA.assign(**{"x index": DATA.z, "kind": np.where(DATA.z > 0, "x", "w")})
    result = regress("0 + `x index` + lag(`x index`) + C(kind)", data)
    assert terms(result, labels=LABELS) == list(result.params.index)
    assert terms(result, labels={"x index": "Own"})[:2] == ["Own", "Own (t-1)"]


def test_a_label_may_still_name_another_terms_row():
    both = [regress("z"), regress("lag(x)")]
    assert terms(both, labels={"z": "lag(x)", "x": "Size"}) == ["Size (t-1)"]


def test_markup_carries_and_the_text_around_it_stays_text():
    labels = {"x": spp.Raw("$x_i$"), "z": "R&D <b>"}
    table = pickle.loads(pickle.dumps(spp.regression_table(regress("x:z"), labels=labels)))
    assert r"$x_i$ $\times$ R\&D \textless{}b" in table.to_latex()
    for text in (table.to_html(), table.to_markdown()):
        assert "$x_i$ \u00d7 R&amp;D &lt;b&gt;" in text
    assert '([$x_i$] + " \u00d7 " + "R&D <b>")' in table.to_typst()


def test_statas_labels_outlive_the_data(tmp_path):
    stored = {"y": "Income", "x": "Size", "z": "Twin", "z1": "Twin"}
    DATA.to_stata(tmp_path / "data.dta", variable_labels=stored, write_index=False)
    data = spp.read_table(tmp_path / "data.dta")
    assert data.attrs["variable_labels"] == stored
    result = regress("lag(x)", data.query("t > 0"))
    assert result.describe().to_frame().index.tolist() == ["Income", "Size (t-1)"]
    light = pickle.loads(pickle.dumps(result.remove_data()))
    assert "Income" in str(spp.regression_table(light))
    assert terms(light) == ["Size (t-1)"]
    assert terms(light, labels={"x": "Mine"}) == ["Mine (t-1)"]
    assert terms(light, labels=False) == ["lag(x)"]
    assert terms(smf.ols("y ~ x", data).fit()) == ["Size"]
    assert terms([regress("z", data), regress("z1", data)]) == ["z", "z1"]


@with_pyfixest
def test_one_effect_is_one_row():
    panel = DATA.set_index(["id", "t"])
    results = [
        fitted("panel"),
        spp.regress("y ~ x + absorb(id) + absorb(t, g)", DATA),
        regress("x + absorb(id) + cluster_time(g)"),
        pyfixest.feols("y ~ x | id + g^t", DATA),
        PanelOLS.from_formula("y ~ x + TimeEffects", panel, other_effects=panel[["k"]]).fit(),
        smf.ols("y ~ x + C(t)", DATA).fit(),
        regress("x + absorb(k)"),
    ]
    assert foot(results, statistics="effects").T.to_dict("list") == {
        "Unit effects": ["Yes", "Yes", "Yes", "Yes", "No", "", "No"],
        "Period effects": ["By g", "By g", "By g", "By g", "Yes", "Yes", "No"],
        "Effects for k": ["No", "No", "No", "No", "Yes", "", "Yes"],
    }
    labels = {"Effects for id": "Firm FE", "t": "Year"}
    assert foot(results, labels=labels).index[:2].tolist() == ["Firm FE", "Year effects"]
    assert len(foot(results[1:4], statistics="effects")) == 2
    assert "Effects for id" in results[1].table_rows


def test_different_units_effects_are_different_rows():
    groups = DATA.groupby(["g", "t"])[["y", "x"]].mean()
    coarse = PanelOLS.from_formula("y ~ x + EntityEffects", groups).fit()
    rows = foot([fitted("panel"), coarse], statistics="effects")
    assert rows.loc[["Effects for id", "Effects for g"], "(2)"].tolist() == ["No", "Yes"]


def test_the_default_foot_moves_shared_settings_to_a_note():
    table = spp.regression_table(fitted("panel"), keep=[])
    assert list(table.to_frame().index) == [
        "Unit effects",
        "Period effects",
        "Units",
        "Observations",
    ]
    assert "Instruments: projection-b. Covariance: jackknife." in str(table)
    assert list(foot(fitted("panel"), statistics="all").index) == list(fitted("panel").table_rows)
    assert "Covariance" in foot([fitted("panel"), fitted("regress")]).index


@may_warn(Doubt.OVER_TIME)
def test_the_default_foot_keeps_the_tests_of_gmm():
    model = spp.DynamicPanel.from_formula("y ~ lag(y) + x", DATA, "id", "t")
    result = model.fit(system=True)
    names = ["n_instruments", "ar1", "ar2", "sargan", "hansen", "difference_in_hansen"]
    chosen = foot(result, statistics=names)
    assert chosen.iloc[4, 0] == f"{result.j_test().pvalue:.3f}"
    assert chosen.equals(foot(result).loc[chosen.index])


@with_pyfixest
def test_chosen_statistics_agree_across_packages():
    data = DATA.assign(w=1.0 + DATA.id % 3)
    dummies = smf.wls("y ~ x + z + C(id) + C(t)", data, weights=data.w).fit()
    panel = data.set_index(["id", "t"])
    results = [
        regress("x + z + absorb(id) + absorb(t)", data, weights="w"),
        pyfixest.feols("y ~ x + z | id + t", data, weights="w"),
        PanelOLS.from_formula(
            "y ~ x + z + EntityEffects + TimeEffects", panel, weights=panel.w
        ).fit(),
        dummies,
    ]
    names = ["outcome_mean", "rsquared_within", "nobs", "rsquared_adj", "llf", "aic", "bic"]
    rows = foot(results, statistics=names, labels={"nobs": "N"})
    assert rows.index[:3].tolist() == ["Mean of outcome", "Within R-squared", "N"]
    assert rows.iloc[0].tolist() == figures([np.average(data.y, weights=data.w)] * 4)
    effects = smf.wls("y ~ C(id) + C(t)", data, weights=data.w).fit()
    assert rows.iloc[1].tolist() == [*figures([1 - dummies.ssr / effects.ssr] * 3), ""]
    assert rows.iloc[3:, 3].tolist() == figures(getattr(dummies, name) for name in names[3:])
    assert rows.iloc[3, 1] == rows.iloc[3, 3]


@with_pyfixest
def test_a_wald_test_is_a_row():
    ols = smf.ols("y ~ x + z", DATA).fit()
    results = [
        regress("x + z", cov_type="unadjusted"),
        ols,
        pyfixest.feols("y ~ x + z", DATA, vcov="iid"),
        PanelOLS.from_formula("y ~ 1 + x + z", DATA.set_index(["id", "t"])).fit(),
        regress("x"),
    ]
    hypothesis = f"x - z = {ols.params['x'] - ols.params['z'] + 0.05:.3f}"
    rows = foot(results, statistics=[hypothesis, {"Twice": lambda fit: 2 * fit.params["z"]}])
    expected = figures([ols.f_test(hypothesis).pvalue] * 4)
    assert rows.loc[f"{hypothesis} (p)"].tolist() == [*expected, ""]
    assert rows.loc["Twice", "(2)"] == f"{2 * ols.params['z']:.3f}"


def test_bad_options():
    for options, message in [
        ({"statistics": ["rsquare"]}, "Did you mean 'rsquared'"),
        ({"statistics": ["INC = HOVL"]}, "No column can fill.*HOVAL"),
        ({"statistics": [3]}, "cannot use 3"),
        ({"layout": "wide"}, "Unknown layout="),
        ({"warnings": "no"}, "Unknown warnings="),
    ]:
        with pytest.raises(spp.SpillpanelError, match=message):
            spp.regression_table(fitted("regress"), **options)


@pytest.mark.parametrize("printed", [False, True])
def test_warnings_reach_a_paper_only_on_request(printed, tmp_path):
    table = spp.regression_table([fitted("regress"), fitted("panel")], warnings=printed)
    words = "Warning for (2): The instruments are weak"
    assert words in str(table)
    assert words in table._repr_html_()
    for suffix in ("tex", "typ", "docx"):
        path = tmp_path / f"table.{suffix}"
        with pytest.warns(spp.SpillpanelWarning, match=r"instruments are weak.*concerns \(2\)"):
            table.save(path)
        text = docx.Document(path).element.xml if suffix == "docx" else path.read_text()
        assert (words in text) == printed


def test_a_mixed_model_shows_its_summarys_figures():
    data = DATA.assign(y=3 * DATA.y + 4 * np.random.default_rng(0).normal(size=999)[DATA.id])
    mixed = smf.mixedlm("y ~ x", data, groups=data.id).fit()
    before = mixed.params.copy()
    estimate, error = mixed.summary().tables[1].loc["Group Var"].iloc[:2]
    column = spp.regression_table(mixed, keep="Group Var").to_frame()["(1)"]
    assert column.iloc[:2].tolist() == [estimate, f"({error})"]
    assert column["Log-likelihood"] == f"{mixed.llf:.3f}"
    for below in ("t", "p", "ci"):
        assert frame(mixed, keep="Group Var", below=below).iloc[1, 0] == "(n/a)"
    assert mixed.params.equals(before)


def test_only_a_likelihood_fit_shows_a_likelihood():
    glm = smf.glm("y ~ x", DATA).fit()
    rows = foot([glm, smf.gee("y ~ x", "id", DATA).fit(), smf.rlm("y ~ x", DATA).fit()])
    assert rows.loc["Log-likelihood"].tolist() == [f"{glm.llf:.3f}", "", ""]


def test_a_hazard_model_is_a_column():
    hazard = smf.phreg("y ~ x", DATA.assign(y=np.exp(DATA.y / 9))).fit()
    column = frame(hazard, below="ci", statistics=["default", "x = 0", "aic"])["(1)"]
    assert column.iloc[0] == f"{hazard.params[0]:.3f}"
    assert column["Observations"] == f"{len(DATA):,}"


def test_mappings_of_results_spread_into_columns():
    iv = regress("[x ~ z]")
    found = frame([iv, iv.first_stage])
    assert found.columns.tolist() == ["(1)", "(2)"]
    assert found.loc["z", "(2)"] == f"{smf.ols('x ~ z', DATA).fit().params['z']:.3f}"
    assert frame({"IV": iv, "First": iv.first_stage}).columns.tolist() == ["IV", "First"]
    many = spp.fit_many("y + x ~ z", DATA)
    assert frame({"IV": iv, "Reduced": many})["Reduced"].shape[1] == 2
    assert frame([iv, many], names=list("abc")).columns.tolist() == list("abc")


def test_impacts_and_long_run_effects_are_columns():
    result = fitted("panel")
    impacts = result.impacts()
    long_run = result.nonlinear("x / (1 - lag(y))")
    found = frame([result, impacts, {"x": long_run}], labels=LABELS, keep="x", below="se")
    effects = impacts.to_frame().loc["x"]
    assert found.columns[1] == ("Long-run effects", "Direct")
    assert found.loc["Size"].tolist() == figures(
        [result.params["x"], *effects[["direct", "indirect", "total"]], long_run.estimate]
    )
    assert found.iloc[1, 3] == f"({effects['total_se']:.3f})"
    assert "for Long-run effects: The instruments are weak" in str(spp.regression_table(impacts))
    ax = spp.plot_coefficients(impacts, keep="x", alpha=0.1, ax=Figure().subplots())
    bounds = impacts.tidy(0.1).query("variable == 'x'")[["conf_low", "conf_high"]]
    assert np.allclose([lines.get_segments()[0][:, 0] for lines in ax.collections], bounds)
    with pytest.raises(spp.SpillpanelError, match="no single estimate"):
        frame({"x": result.wald_test("x = lag(y) = 0")})


@may_warn(Doubt.SHARED_SHOCKS)
def test_a_systems_impacts_are_panels():
    impacts = fitted("system").impacts("short")
    found = frame(impacts).iloc[:, 2]
    assert found.index[0] == "Panel A: planes"
    assert found[found.index.str.contains("shock")].tolist() == figures(impacts.total)


def test_descriptive_statistics_of_the_rows_used():
    data = DATA.sample(frac=0.8, random_state=0).assign(fixed=lambda d: d.id / 7)
    result = regress("lag(x) + fixed", data)
    used = data[result.in_sample]
    # The definitions in Stata's manual entry for xtsum.
    means = used.groupby("id").y.mean()
    within = used.y - used.id.map(means) + used.y.mean()
    expected = {"mean": used.y.mean()}
    for prefix, values in {"": used.y, "between_": means, "within_": within}.items():
        expected |= {prefix + name: values.agg(name) for name in ("std", "min", "max")}
    table = result.describe()
    assert table.statistics.loc["y"].to_dict() == pytest.approx(expected)
    assert table.to_frame().loc["fixed", "Within SD"] == "0.000"
    assert f"{result.nobs} observations of {len(means)} units" in str(table)
    by_group = result.describe(by="g", keep="y").statistics
    assert by_group["between_std"].item() == pytest.approx(used.groupby("g").y.mean().std())
    with pytest.raises(spp.SpillpanelError, match="remove_data"):
        result.remove_data().describe()


def test_descriptive_statistics_follow_the_weights():
    data = DATA.assign(w=1.0 + DATA.id % 3)
    result = regress("x", data, weights="w")
    variance = np.cov(data.y, aweights=data.w, ddof=0) * len(data) / (len(data) - 1)
    found = result.describe().statistics.loc["y", ["mean", "std"]]
    assert found.tolist() == pytest.approx([result.outcome_mean, np.sqrt(variance)])
    plain = result.describe(weighted=False).statistics
    assert plain.loc["y", "mean"] == pytest.approx(data.y.mean())


@pytest.mark.parametrize("family", ["panel", "factors", "peers", "regress", "gmm"])
def test_every_linear_family_describes_its_sample(family):
    result = fitted(family)
    outcome = pd.Series(result.fittedvalues + result.resid)
    assert result.describe().statistics["mean"].iloc[0] == pytest.approx(outcome.mean())
