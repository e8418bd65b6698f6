"""Four textbook studies, each from its files to a table, with no column built by hand."""

import pytest
from doubts import Doubt, may_warn
from numpy.testing import assert_allclose

import spillpanel as spp

# States share shocks with their neighbours, and the fits' checks may say so.
STATES = may_warn(Doubt.SHARED_SHOCKS, Doubt.OVER_TIME, Doubt.UNEVEN_CLUSTERS)


@pytest.fixture
def files(check_data):
    return check_data.folder / "data"


@pytest.fixture
def check(check_data, tmp_path):
    """Hold the named fits to their reference cases, and find every estimate in the saved table."""

    def check(fits, **cases):
        reference = check_data.reference("applied-studies")["cases"]
        for name, case in cases.items():
            assert_allclose(fits[name].params, reference[case]["values"]["params"], rtol=1e-5)
        table = spp.regression_table(fits)
        table.save(tmp_path / "table.md")
        text = (tmp_path / "table.md").read_text(encoding="utf-8")
        assert table.to_frame().shape[1] == 3
        for fit in fits.values():
            assert all(f"{abs(value):.3f}" in text for value in fit.params if abs(value) > 0.001)

    return check


@may_warn(Doubt.WEAK)
@STATES
def test_gun_laws(files, check):
    data = spp.read_table(files / "guns.csv.gz")
    panel = (data, "state", "year", {"border": spp.Network.read(files / "guns_edges.csv.gz")})
    laws = "law + netmean(law, border)"
    static = f"log(violent) ~ {laws} + absorb(state) + absorb(year)"
    dynamic = f"log(violent) ~ lag(log(violent)) + exog({laws})"
    fits = {
        "Within": spp.regress(static, *panel, cluster_by="state"),
        "Dynamic": spp.NetworkPanel.from_formula(dynamic, *panel).fit("pooled"),
        "Weighted": spp.regress(static, *panel, weights="population", cluster_by=["state", "year"]),
    }
    check(fits, Within="guns_within", Weighted="guns_two_way")
    assert fits["Dynamic"].bse["law"] < 1.5 * fits["Within"].bse["law"]
    assert all(fit.pvalues["netmean(law, border)"] > 0.05 for fit in fits.values())


@may_warn(Doubt.WEAK, Doubt.UNEVEN_CLUSTERS)
def test_north_carolina_crime(files, check):
    panel = (spp.read_table(files / "nc_crime.csv.gz"), "county", "year")
    rest = "log(polpc) + log(prbconv) + log(prbpris) + log(avgsen) + absorb(county) + absorb(year)"
    within = f"log(crmrte) ~ log(prbarr) + {rest}"
    iv = f"log(crmrte) ~ [log(prbarr) ~ log(mix)] + {rest}"
    lags = f"log(crmrte) ~ [log(prbarr) ~ lag(log(mix), 0:1)] + {rest}"
    rural = {"weights": "density", "subset": "year >= 1983 and urban == 0"}
    fits = {
        "Within": spp.regress(within, *panel, cluster_by="county"),
        "IV": spp.regress(iv, *panel, cluster_by="county"),
        "Rural": spp.regress(lags, *panel, cluster_by="county", **rural),
    }
    check(fits, Within="nc_within", IV="nc_one_instrument", Rural="nc_weighted_subset")
    assert fits["IV"].first_stage["log(prbarr)"].pvalues["log(mix)"] < 0.01


@may_warn(Doubt.WITHIN_BIAS)
@STATES
def test_cigarette_demand(files, check):
    data = spp.read_table(files / "cigar.csv.gz")
    panel = (data, "state", "year", {"border": spp.Network.read(files / "cigar_edges.csv.gz")})
    prices = "log(price / cpi) + netmean(log(price / cpi), border)"
    rest = f"{prices} + log(ndi / cpi) + absorb(state) + absorb(year)"
    habit = "[lag(log(sales)) ~ lag(log(price / cpi), 1:2)]"
    fits = {
        "Within": spp.regress(f"log(sales) ~ lag(log(sales)) + {rest}", *panel, cluster_by="state"),
        "IV": spp.regress(f"log(sales) ~ {habit} + {rest}", *panel, cluster_by="state"),
        "Static": spp.regress(f"log(sales) ~ {rest}", *panel, cluster_by=["state", "year"]),
    }
    check(fits, Within="cigar_within", IV="cigar_lagged_instruments", Static="cigar_two_way")
    long_run = fits["Within"].nonlinear("log(price / cpi) / (1 - lag(log(sales)))")
    assert max(long_run.conf_int()) < 0


@may_warn(Doubt.FEW_PERIODS)
@STATES
def test_public_capital(files, check):
    data = spp.read_table(files / "produc.csv.gz")
    panel = (data, "state", "year", {"border": spp.Network.read(files / "produc_edges.csv.gz")})
    rest = "log(pc) + log(emp) + unemp + absorb(state) + absorb(year)"
    within = f"log(gsp) ~ log(pcap) + netmean(log(pcap), border) + {rest}"
    output = "[netmean(log(gsp), border) ~ netmean(log(emp), border) + netmean(log(pc), border)]"
    fits = {
        "Within": spp.regress(within, *panel, cluster_by="state"),
        "IV": spp.regress(f"log(gsp) ~ {output} + log(pcap) + {rest}", *panel, cluster_by="state"),
        "Shocks": spp.regress(within, *panel, cov_type="driscoll-kraay"),
    }
    check(fits, Within="produc_within", IV="produc_spatial_lag", Shocks="produc_driscoll_kraay")
    assert fits["Within"].sum_test(["log(pcap)", "netmean(log(pcap), border)"]).pvalue > 0.05
