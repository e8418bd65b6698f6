"""Aggregation and the networks between banks and industries, against plain pandas."""

import numpy as np
import pandas as pd
import pytest
from credit_cases import YEARS, random_accounts, random_loans

import spillpanel as spp
from spillpanel import credit

NO_DEBT = pytest.mark.filterwarnings("ignore:In 200., 'debt' is missing")
by_year = pytest.mark.parametrize("yearly", [False, True])


def weighted(frame, weights):
    return frame.assign(w=frame.groupby("firm")[weights].transform("mean") if weights else 1.0)


def mean_by(frame, keys, name):
    parts = frame.assign(top=frame[name] * frame.w, w=frame.w * frame[name].notna())
    sums = parts.groupby(keys)[["top", "w"]].sum()
    return sums.top / sums.w


def same(found, expected):
    pd.testing.assert_series_equal(
        found, expected, check_names=False, check_dtype=False, check_index_type=False
    )


@pytest.mark.parametrize("weights", [None, "assets"])
def test_industries(weights):
    frame, keys = random_accounts(0), ["industry", "year"]
    found = credit.Firms(frame).by_industry(
        "ebit", weights=weights, totals="debt", herfindahl="sales"
    )
    groups = frame.groupby(keys)
    same(found["ebit"], mean_by(weighted(frame, weights), keys, "ebit"))
    same(found["total_debt"], groups.debt.sum())
    same(found["herfindahl"], groups.sales.agg(lambda sales: ((sales / sales.sum()) ** 2).sum()))
    same(found["n_firms"], groups.size())


def test_a_figure_with_no_values_is_missing():
    frame = random_accounts(0).assign(sales=np.nan)
    found = credit.Firms(frame).by_industry("sales", totals="sales", herfindahl="sales")
    assert found.drop(columns="n_firms").isna().all(axis=None)


@by_year
@pytest.mark.parametrize("weights", [None, "debt"])
def test_banks(yearly, weights):
    frame, loans = random_accounts(1), random_loans(1, yearly)
    pairs = weighted(frame, weights).merge(loans.drop_duplicates())
    found = credit.Firms(frame, loans).by_bank("ebit", weights=weights)
    same(found["ebit"], mean_by(pairs, ["bank", "year"], "ebit"))
    same(found["n_firms"], pairs.groupby(["bank", "year"]).size())


def test_exiting_and_staying_shares_add_up():
    firms = credit.Firms(random_accounts(2), random_loans(2)).classify("coverage")
    shares = firms.by_bank(["zombie", "exiting", "staying"], weights="debt")
    assert shares.xs(2007, level="year")[["exiting", "staying"]].isna().all(axis=None)
    shares = shares.drop(2007, level="year")
    assert shares["exiting"].max() > 0
    same(shares["exiting"] + shares["staying"], shares["zombie"])


def test_bank_accounts_meet_the_loans_by_label():
    frame, loans = random_accounts(3), random_loans(3)
    expected = credit.Firms(frame, loans).by_bank("ebit")["ebit"]
    banks = pd.MultiIndex.from_product([range(2, 14), range(2000, 2005)], names=["bank", "year"])
    banks = banks.to_frame(index=False).sample(frac=1, random_state=0)
    banks = banks.assign(equity=banks.bank * banks.year).astype({"bank": str, "year": str})
    firms = credit.Firms(frame, loans.assign(firm=loans.firm.map("{:05}".format)))
    with pytest.warns(spp.SpillpanelWarning) as caught:
        found = firms.by_bank("ebit", accounts=banks)
    assert ["'13'" in str(caught[0].message), "no accounts" in str(caught[1].message)] == [True] * 2
    keys = [(int(bank), int(year)) for bank, year in found.index]
    np.testing.assert_allclose(found["ebit"], expected.reindex(keys))
    assert found["equity"].tolist() == [bank * year for bank, year in keys]
    with pytest.raises(spp.SpillpanelError, match="two columns named 'assets'"):
        firms.by_bank("assets", accounts=banks.assign(assets=1))


@by_year
@pytest.mark.parametrize("weights", [None, "assets"])
def test_two_hops_are_two_means(yearly, weights):
    frame, loans = random_accounts(4), random_loans(4, yearly)
    pairs = weighted(frame, weights).merge(loans.drop_duplicates())
    by_firm = pairs.groupby(["firm", "year", "industry", "w"])["bank"].mean().reset_index()
    expected = mean_by(by_firm, ["industry", "year"], "bank")
    firms = credit.Firms(frame, loans)
    edges = firms.two_hop_network(weights).to_edges()
    same((edges.source * edges.weight).groupby([edges.target, edges.time]).sum(), expected)
    edges = firms.two_hop_network(weights, base_year=2003).to_edges()
    same((edges.source * edges.weight).groupby(edges.target).sum(), expected.xs(2003, level="year"))


@NO_DEBT
@by_year
@pytest.mark.parametrize(
    ("percentile", "size", "first"),
    [(25, "assets", False), (50, "debt", False), (10, "assets", True)],
)
def test_exposures(yearly, percentile, size, first):
    frame, loans = random_accounts(5), random_loans(5, yearly)
    firms = credit.Firms(frame, loans)
    if first:
        firms = firms.first_bank_only()
        loans = loans.groupby(["firm", "year"] if yearly else "firm").head(1)
    base = frame[frame.year == 2002]
    sums = (
        base.merge(loans.drop_duplicates()).groupby(["bank", "industry"])[["debt", "assets"]].sum()
    )
    shares = {
        "borrowers": (sums.debt / sums.debt.groupby("bank").transform("sum")).swaplevel(),
        "lenders": sums[size].div(base.groupby("industry")[size].sum(), level="industry"),
    }
    for name, network in firms.exposure_networks(percentile, base_year=2002, size=size).items():
        cut = shares[name][shares[name] > 0].quantile(percentile / 100)
        edges = network.to_edges()
        assert set(zip(edges.source, edges.target, strict=True)) == set(
            shares[name].index[shares[name] > cut]
        )
        np.testing.assert_allclose(
            edges.weight, 1 / edges.groupby("target").weight.transform("size")
        )


@NO_DEBT
def test_percentile_zero_keeps_every_link():
    frame, loans = random_accounts(6), random_loans(6)
    pairs = frame[frame.year == YEARS[0]].merge(loans)[["bank", "industry"]].drop_duplicates()
    assert len(credit.Firms(frame, loans).exposure_networks(0)["lenders"].to_edges()) == len(pairs)


@NO_DEBT
def test_refusals_and_doubts():
    frame, loans = random_accounts(7), random_loans(7)
    firms = credit.Firms(frame, loans)
    assert "in the loans have no accounts" in repr(firms)
    for call, message in [
        (lambda: credit.Firms(frame).by_bank("ebit"), "Pass loans="),
        (lambda: credit.Firms(frame, loans.assign(firm=loans.firm + 999)), "None of the"),
        (lambda: credit.Firms(frame, loans.assign(year=1990)), "like 1990"),
        (lambda: credit.Firms(frame, loans, bank="lender"), "'lender'"),
        (lambda: firms.exposure_networks(0.25), "Did you mean 25"),
        (lambda: firms.exposure_networks(100), "Lower it"),
        (lambda: firms.exposure_networks(base_year=2000), "no accounts with loans in 2000"),
        (lambda: firms.by_industry("ebit", weights="ebit"), "is negative"),
    ]:
        with pytest.raises(spp.SpillpanelError, match=message):
            call()
    with pytest.warns(spp.SpillpanelWarning, match="have no bank"):
        credit.Firms(frame, loans[loans.firm < 100])
    with pytest.warns(spp.SpillpanelWarning, match="lack 6 periods"):
        credit.Firms(frame, loans.assign(year=2003))
