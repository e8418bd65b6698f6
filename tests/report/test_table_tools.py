"""Our results in other packages' tables, and theirs in ours."""

import pickle
import subprocess
import sys

import maketables
import numpy as np
import pyfixest
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from cases import simulate
from families import FAMILIES, fitted
from linearmodels import IV2SLS, IVGMM, PanelOLS, RandomEffects
from matplotlib.figure import Figure
from stargazer.stargazer import Stargazer
from statsmodels.iolib.summary2 import summary_col

import spillpanel as spp

DATA = simulate(seed=1).data.assign(high=lambda data: (data.y > 0) * 1)
PANEL = DATA.set_index(["id", "t"])
THEIRS = {
    "statsmodels": lambda: smf.ols("y ~ x + z1", DATA).fit(cov_type="HC1"),
    "statsmodels logit": lambda: smf.logit("high ~ x + z1", DATA).fit(disp=0),
    "panel": lambda: PanelOLS.from_formula("y ~ x + z1 + EntityEffects", PANEL).fit(),
    "panel random": lambda: RandomEffects.from_formula("y ~ 1 + x + z1", PANEL).fit(),
    "iv": lambda: IV2SLS.from_formula("y ~ 1 + [x ~ z1]", DATA).fit(),
    "iv gmm": lambda: IVGMM.from_formula("y ~ 1 + [x ~ z1]", DATA).fit(),
    "pyfixest": lambda: pyfixest.feols("y ~ x + z1 | id", DATA, vcov={"CRV1": "id"}),
    "pyfixest iv": lambda: pyfixest.feols("y ~ 1 | x ~ z1", DATA),
}


@pytest.fixture(params=["whole", "without data"])
def prepared(request):
    def prepare(family):
        result = fitted(family)
        if request.param == "whole":
            return result
        return pickle.loads(pickle.dumps(result)).remove_data()

    return prepare


@pytest.mark.parametrize("family", FAMILIES)
def test_ours_in_summary_col(family, prepared):
    result = prepared(family)
    frame = summary_col([THEIRS["statsmodels"](), result]).tables[0]
    for term in result.params.index:
        at = list(frame.index).index(term)
        shown = frame.iloc[at : at + 2, 1].tolist()
        assert shown == [f"{result.params[term]:.4f}", f"({result.bse[term]:.4f})"]


@pytest.mark.parametrize("family", FAMILIES)
def test_ours_in_maketables(family, prepared):
    result = prepared(family)
    table = maketables.ETable([THEIRS["statsmodels"](), result], coef_fmt="b:.4f (se:.4f)")
    column = table.df.iloc[:, 1]
    assert column.name[0] == result.endog_names
    for estimate, error in zip(result.params, result.bse, strict=True):
        assert f"{estimate:.4f} ({error:.4f})" in column.tolist()
    assert f"{result.nobs:,}" in table.make(type="tex")
    assert result.params.index.name is None


@pytest.mark.parametrize("family", FAMILIES)
def test_ours_in_stargazer(family, prepared):
    result = prepared(family)
    table = Stargazer([THEIRS["statsmodels"](), result])
    for text in (table.render_html(), table.render_latex()):
        assert str(result.nobs) in text
        for term in result.params.index:
            assert f"{result.params[term]:.3f}" in text
            assert f"({result.bse[term]:.3f})" in text
    table.show_confidence_intervals(True)
    assert "({:.3f} , {:.3f})".format(*result.conf_int().iloc[0]) in table.render_html()


def test_several_outcomes_are_all_named():
    assert fitted("shocks").endog_names == "dp, dq"
    assert fitted("system").endog_names == "planes.arr_delay, airports.arr_delay"


def test_we_load_none_of_the_tools():
    tools = {"statsmodels", "linearmodels", "pyfixest", "maketables", "stargazer", "docx"}
    script = f"import sys, spillpanel; assert not {tools} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", script], check=True)


def test_stargazer_may_also_be_imported_first():
    script = (
        "from stargazer.stargazer import Stargazer; import spillpanel as spp\n"
        "result = spp.regress('CRIME ~ INC', spp.datasets.load('columbus').data)\n"
        "assert 'INC' in Stargazer([result]).render_html()"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


def their_figures(name, result):
    """The estimate of x, its error, its p-value and its 90% interval, as the package has them."""
    if name.startswith("pyfixest"):
        row = result.tidy(alpha=0.1).loc["x"]
        return row[["Estimate", "Std. Error", "Pr(>|t|)"]].tolist() + row.iloc[-2:].tolist()
    own = name.startswith("statsmodels")
    errors, bounds = (result.bse, 0.1) if own else (result.std_errors, 0.9)
    return [result.params["x"], errors["x"], result.pvalues["x"], *result.conf_int(bounds).loc["x"]]


@pytest.mark.parametrize("name", THEIRS)
def test_theirs_in_our_table_and_plot(name):
    results = [THEIRS[name](), *map(fitted, FAMILIES)]
    estimate, error, pvalue, low, high = their_figures(name, results[0])
    for below, expected in [
        ("se", f"({error:.5f})"),
        ("p", f"({pvalue:.5f})"),
        ("ci", f"[{low:.5f}, {high:.5f}]"),
    ]:
        table = spp.regression_table(results, keep="x", below=below, alpha=0.1, digits=5)
        column = table.to_frame()["(1)"]
        assert column.iloc[1] == ("high" if "logit" in name else "y")
        assert [column.iloc[2].rstrip("*"), column.iloc[3]] == [f"{estimate:.5f}", expected]
        assert column["Observations"].iloc[0] == f"{len(DATA):,}"
    ax = spp.plot_coefficients(results, keep="x", alpha=0.1, ax=Figure().subplots())
    assert ax.collections[0].get_segments()[0][:, 0] == pytest.approx([low, high])


def test_automatic_rows_agree_across_packages():
    ours = spp.regress("y ~ x + z1 + absorb(id)", DATA, cluster_by="id")
    dummies = smf.ols("y ~ x + z1 + C(id)", DATA).fit()
    results = [ours, THEIRS["pyfixest"](), THEIRS["panel"](), dummies]
    frame = spp.regression_table(results, keep="x").to_frame()
    assert frame.loc["R-squared"].tolist() == [f"{ours.rsquared:.3f}"] * 4
    assert frame.loc["Unit effects"].tolist() == ["Yes"] * 4
    assert frame.loc["Clustered by"].tolist() == ["id", "id", "", ""]
    assert frame.loc["Estimator"].tolist() == ["", "feols", "PanelOLS", "OLS"]
    assert frame.loc["Units", "(3)"] == "150"


def test_terms_with_one_label_share_a_row():
    naive = smf.ols("y ~ before + x", DATA.assign(before=DATA.groupby("id").y.shift())).fit()
    results, labels = [naive, fitted("panel")], {"before": "lag(y)"}
    frame = spp.regression_table(results, labels=labels, stars=False).to_frame()
    expected = [naive.params["before"], fitted("panel").params["lag(y)"]]
    assert frame.loc["lag(y)"].tolist() == [f"{value:.3f}" for value in expected]
    ax = spp.plot_coefficients(results, labels=labels, ax=Figure().subplots())
    assert [tick.get_text() for tick in ax.get_yticklabels()].count("lag(y)") == 1
    both = spp.regression_table(naive, labels={"before": "x"}, stars=False).to_frame()
    assert both.loc["x", "(1)"].tolist() == [f"{value:.3f}" for value in naive.params.iloc[1:]]


def test_fits_on_arrays_and_several_fits_at_once():
    arrays = sm.OLS(DATA.y.to_numpy(), sm.add_constant(DATA.x.to_numpy())).fit()
    robust = THEIRS["statsmodels"]().get_robustcov_results("HC3")
    several = pyfixest.feols("y ~ sw(x, z1)", DATA)
    frame = spp.regression_table([arrays, robust, several], below=None, stars=False).to_frame()
    assert frame.shape[1] == 4
    assert frame.loc["x1", "(1)"] == frame.loc["x", "(3)"] == f"{arrays.params[1]:.3f}"
    assert frame.loc["z1", "(2)"] == f"{robust.params[2]:.3f}"


def test_what_cannot_stand_in_a_column():
    choices = sm.MNLogit(np.arange(len(DATA)) % 3, DATA[["x"]]).fit(disp=0)
    unfitted = PanelOLS.from_formula("y ~ x", PANEL)
    for result, message in [(choices, "several columns"), (unfitted, r"fit\(\) first")]:
        with pytest.raises(spp.SpillpanelError, match=message):
            spp.regression_table(result)
