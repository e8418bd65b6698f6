"""Descriptive tables, the plot over time, and repairs of gaps."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from credit_cases import YEARS, random_accounts, random_loans, shifted
from scipy import stats

import spillpanel as spp
from spillpanel import credit


@pytest.fixture(scope="module")
def firms():
    firms = credit.Firms(random_accounts(0), random_loans(0))
    return firms.classify("subsidised", no_benchmark="economy")


def figures(table):
    return table.to_frame().apply(lambda text: pd.to_numeric(text.str.replace(",", ""), "coerce"))


def states(frame):
    return (frame.distressed.astype(float) + frame.zombie.astype(float)).rename("state")


def test_summary(firms, tmp_path):
    frame = firms.frame
    table = credit.summary_table(frame, ["ebit", "coverage"], labels={"ebit": "50% & up"}, digits=6)
    expected = frame.ebit.describe([0.1, 0.5, 0.9]).drop(["min", "max"])
    np.testing.assert_allclose(figures(table).iloc[0], expected, atol=1e-6)
    assert f"{np.isinf(frame.coverage).sum()} infinite values" in str(table)
    table.save(tmp_path / "table.tex")
    assert r"50\% \& up" in (tmp_path / "table.tex").read_text()
    yearly = figures(credit.summary_table(frame, "zombie", by="year", digits=6))
    assert yearly.index.tolist() == [str(year) for year in YEARS]
    expected = frame.zombie.astype(float).groupby(frame.year).mean()
    np.testing.assert_allclose(yearly["zombie"], expected, atol=1e-6)


@pytest.mark.parametrize("seed", range(8))
def test_correlations_match_scipy(seed):
    frame = pd.DataFrame(np.random.default_rng(seed).normal(size=(20, 2)), columns=["x", "y"])
    frame["y"] += 0.5 * frame.x
    frame.loc[0, "x"] = np.nan
    found = stats.pearsonr(frame.x[1:], frame.y[1:])
    stars = "*" * sum(found.pvalue < level for level in (0.1, 0.05, 0.01))
    cell = credit.correlation_table(frame, ["x", "y"]).to_frame().loc["y", "x"]
    assert cell == f"{found.statistic:.3f}{stars}"


def test_characteristics_by_status(firms):
    groups = firms.frame.assets.groupby(states(firms.frame))
    found = figures(firms.status_table("assets")).dropna()
    np.testing.assert_allclose(found, groups.agg(["mean", "median", "size"]).T, atol=1e-3)
    with pytest.raises(spp.SpillpanelError, match="classify"):
        credit.Firms(random_accounts(0)).status_table("assets")


@pytest.mark.parametrize("cumulative", [True, False])
@pytest.mark.parametrize("horizon", [1, 3])
def test_transitions(firms, horizon, cumulative):
    frame = firms.frame.assign(state=states(firms.frame))
    left = frame.groupby("firm").year.transform("max") - frame.year
    gone = left < horizon if cumulative else left == horizon - 1
    later = shifted(frame, "state", -horizon).mask(gone, 3).where(frame.year + horizon <= YEARS[-1])
    expected = 100 * pd.crosstab(frame.state, later, normalize="index", margins=True)
    found = figures(firms.transition_table(horizon, cumulative=cumulative, digits=4)).dropna()
    np.testing.assert_allclose(found.iloc[:, :4], expected, atol=1e-4)


def test_links_by_eye():
    accounts = pd.DataFrame({"firm": [1, 2, 3], "industry": list("aab"), "debt": [30, 10, 10]})
    loans = pd.DataFrame({"firm": [1, 1, 2, 3], "bank": list("XYXX")})
    found = figures(credit.Firms(accounts.assign(year=2005), loans).link_table())
    assert found["N"].tolist() == [3, 2, 2, 2]
    assert found["Max"].tolist() == [2, 2, 3, 2]
    np.testing.assert_allclose(found["HHI"], [2.5 / 3, 7 / 9, 2 / 3, 7 / 9], atol=1e-3)
    np.testing.assert_allclose(found["HHI (debt)"], [2.5 / 3, 37 / 49, 0.72, 0.84], atol=1e-3)


def test_plot_over_time(firms):
    industries, ax = firms.by_industry(["zombie", "distressed"]), plt.subplots()[1]
    assert credit.plot_over_time(industries, ["zombie", "distressed"], ax=ax) is ax
    np.testing.assert_allclose(ax.lines[0].get_ydata(), industries.zombie.groupby("year").mean())
    assert ax.get_xticklabels()[0].get_text() == "2001"
    plt.close(ax.figure)


@pytest.mark.parametrize("max_gap", [1, 2])
def test_filling_matches_pandas(max_gap):
    frame = random_accounts(1)
    before = frame.copy()
    repair = credit.fill_gaps(frame, "ebit", max_gap, unit="firm", time="year", carry="industry")
    wide = frame.pivot(index="year", columns="firm", values="ebit")
    length = wide.apply(lambda path: path.isna().groupby(path.notna().cumsum()).transform("sum"))
    expected = wide.fillna(wide.interpolate(limit_area="inside").where(length <= max_gap))
    found = repair.data.pivot(index="year", columns="firm", values="ebit")
    pd.testing.assert_frame_equal(found, expected)
    assert len(repair.changes) == expected.count().sum() - wide.count().sum()
    added = len(repair.data) - len(frame)
    assert f"added {added} rows" in repair.report
    assert repair.data.assets.isna().sum() == added
    assert repair.data.industry.notna().all()
    pd.testing.assert_frame_equal(frame, before)


def test_filling_keeps_the_index_and_the_spelling():
    index = [("a", "2020Q4"), ("a", "2021Q2"), ("b", "2021Q1")]
    frame = pd.DataFrame({"x": [1, 2, 7]}, pd.MultiIndex.from_tuples(index, names=["bank", "when"]))
    assert credit.fill_gaps(frame, "x").data["x"].to_dict() == {
        **frame["x"].to_dict(),
        ("a", "2021Q1"): 1.5,
    }
    with pytest.raises(spp.SpillpanelError, match="No unit has a row in '2021Q1'"):
        credit.fill_gaps(frame[:2], "x", freq="Q")


@pytest.mark.parametrize("dtype", ["int16", "float32", "Int64", "category"])
def test_filling_a_year_that_nobody_has(dtype):
    frame = pd.DataFrame({"bank": "a", "year": [2005, 2006, 2008], "x": [1, 2, 5]})
    filled = credit.fill_gaps(frame.astype({"year": dtype}), "x", unit="bank", time="year").data
    assert filled[["year", "x"]].to_numpy().tolist() == [
        [2005, 1],
        [2006, 2],
        [2007, 3.5],
        [2008, 5],
    ]


def test_balancing():
    frame = random_accounts(2)
    repair = credit.balance(frame, "ebit", unit="firm", time="year")
    complete = frame.groupby("firm").ebit.transform("count") == len(YEARS)
    pd.testing.assert_frame_equal(repair.data, frame[complete])
    assert set(repair.changes.firm) == set(frame.firm[~complete])
    with pytest.raises(spp.SpillpanelError, match="2001 has 0 complete rows"):
        credit.balance(
            frame.assign(x=frame.ebit.where(frame.year > 2001)), "x", unit="firm", time="year"
        )
