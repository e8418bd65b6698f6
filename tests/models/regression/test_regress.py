"""Follow-up regressions, against pyfixest and statsmodels."""

import pickle

import numpy as np
import pyfixest
import pytest
import statsmodels.formula.api as smf
from doubts import Doubt, may_warn
from numpy.testing import assert_allclose

import spillpanel as spp


@pytest.fixture(scope="module")
def result():
    rows = spp.simulate.relationship_design(40, 5, firms=800).draw(0).data
    rows = rows.sample(frac=0.6, random_state=0).sort_values("period")
    rows = rows.assign(exposed=rows.firm % 2, sector=rows.firm % 7, x=np.sin(rows.index))
    rows["level"] = (rows.dq - rows.exposed).groupby([rows.firm, rows.bank]).cumsum()
    with pytest.warns(spp.SpillpanelWarning, match="The eigenvalue gap is small"):
        return spp.RelationshipShocks.from_formula("dp + dq ~ 1", rows, time="period").fit()


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ("", ""),
        (" + absorb(sector) + absorb(period)", " | sector + period"),
        (" + absorb(firm, period) + absorb(sector, period)", " | firm^period + sector^period"),
        (" + absorb(bank) + absorb(period)", " | bank + period"),
    ],
)
@pytest.mark.parametrize("clusters", [[], ["bank"], ["firm", "bank"]])
def test_against_pyfixest(result, ours, theirs, clusters):
    found = result.regress("dp ~ supply + x" + ours, cluster_by=clusters)
    vcov = {"CRV1": "+".join(clusters)} if clusters else "hetero"
    expected = pyfixest.feols("dp ~ supply + x" + theirs, result.with_shocks(), vcov=vcov)
    assert found.nobs == expected._N
    assert_allclose(found.params, expected.coef(), rtol=1e-6, atol=1e-10)
    assert_allclose(found.bse, expected.se(), rtol=1e-6)
    assert_allclose(found.conf_int(), expected.confint(), rtol=1e-5)
    assert found.rsquared == pytest.approx(expected._r2)


@may_warn(Doubt.PERFECT_FIT)
def test_shocks_explain_the_price_and_go_into_tables(result):
    both = result.regress("dp ~ demand + supply + absorb(period)")
    assert both.rsquared == pytest.approx(1)
    effects = result.regress("dp ~ firm_effect + bank_effect + absorb(period)")
    table = spp.regression_table([both, pickle.loads(pickle.dumps(effects))]).to_frame()
    assert table.loc["Clustered by"].tolist() == ["firm, bank"] * 2
    assert_allclose(effects.resid + effects.fittedvalues, result.with_shocks().dp)


def test_each_horizon_is_its_own_cross_section(result):
    rows = result.with_shocks()
    with pytest.warns(spp.SpillpanelWarning, match="The horizons 9 failed"):
        found = spp.regress_by_horizon(
            "level ~ exposed + absorb(sector)", rows, ["firm", "bank"], "period", 1, [-1, 1, 3, 9],
            along="demand", cluster_by="bank",
        )  # fmt: skip
    wide = rows.pivot(index=["firm", "bank", "exposed", "sector"], columns="period")
    section = wide["demand"].add_prefix("d")
    section = section.assign(change=wide["level"][4] - wide["level"][1]).reset_index()
    expected = smf.ols("change ~ exposed + d2 + d3 + d4 + C(sector)", section).fit()
    assert_allclose(found[3].params, expected.params[["exposed", "d2", "d3", "d4"]])
    assert found[3].nobs == expected.nobs
    assert (list(found), list(found.failures)) == ([-1, 1, 3], [9])
    ax = found.plot("exposed", label="With demand")
    assert_allclose(ax.lines[-1].get_xydata()[[1, 3]], [[0, 0], [3, found[3].params["exposed"]]])
    assert "demand (+3)" in str(found)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda rows: spp.regress("dp ~ x + absorb(firm, bank, period)", rows), "to itself"),
        (lambda rows: spp.regress("dp ~ exposed + absorb(firm)", rows), "No regressor is left"),
        (lambda rows: spp.regress("dp ~ x", rows, cluster_by="frim"), "Did you mean 'firm'"),
        (lambda r: spp.regress_by_horizon("dp ~ x", r, ["firm", "bank"], "period", 8, 2), "base=8"),
        (lambda r: spp.regress_by_horizon("dp ~ x", r, "firm", "period", 1, 2), "duplicate"),
    ],
)
def test_refusals(result, call, message):
    with pytest.raises(spp.SpillpanelError, match=message):
        call(result.with_shocks())
