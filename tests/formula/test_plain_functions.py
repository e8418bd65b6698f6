"""lag, netmean and netlag on frames, and in other packages' formulas."""

import formulaic
import numpy as np
import pandas as pd
import patsy
import polars as pl
import pytest
from cases import FORMULA, simulate, term_values
from doubts import Doubt, may_warn

import spillpanel as spp
from spillpanel import lag, netlag, netmean

CASE = simulate(units=40, periods=6, holes=0.1, movers=0.2)
NET = spp.Network.from_edges(CASE.edges, weight="weight")
DATA = CASE.data.sample(frac=1, random_state=0)
TERMS = "lag(y, id, t) + netmean(np.exp(x), NET, id, t) + netlag(y, NET, id, t, cluster=g)"


def by_hand_lag(values, periods=1):
    earlier = DATA[["id", "t"]].assign(t=DATA.t + periods, value=values)
    return DATA[["id", "t"]].merge(earlier, how="left").value.to_numpy()


def by_hand_mean(values, periods=0):
    sources = pd.DataFrame({"source": DATA.id, "t": DATA.t + periods, "value": values})
    links = CASE.edges.merge(sources).assign(part=lambda f: f.value * f.weight)
    sums = links.groupby(["target", "t"])[["part", "weight"]].sum()
    return (sums.part / sums.weight).reindex(list(zip(DATA.id, DATA.t, strict=True))).to_numpy()


def centred(*groups):
    return DATA.y - DATA.groupby(["t", *groups]).y.transform("mean")


def expected_design():
    columns = [by_hand_lag(DATA.y), by_hand_mean(np.exp(DATA.x)), by_hand_mean(centred("g"), 1)]
    return pd.DataFrame(np.column_stack([np.ones(len(DATA)), *columns]), DATA.index).dropna()


@pytest.mark.parametrize("index", [DATA.index, [0] * len(DATA)], ids=["shuffled", "duplicated"])
def test_values_index_and_order(index):
    df = DATA.set_axis(index)
    for found, expected, term, effects in [
        (lag(df.y, df.id, df.t, 2), by_hand_lag(DATA.y, 2), "lag(y, 2)", ""),
        (netmean(df.y, NET, df.id, df.t), by_hand_mean(DATA.y), "netmean(y, net)", ""),
        (netlag(df.y, NET, df.id, df.t), by_hand_mean(centred(), 1), "netlag(y, net)", ""),
        (
            netlag(df.y, NET, df.id, df.t, cluster=df.g, periods=2),
            by_hand_mean(centred("g"), 2),
            "netlag(y, net, 2)",
            " + cluster_time(g)",
        ),
    ]:
        assert found.index.equals(df.index)
        np.testing.assert_allclose(found, expected, atol=1e-12)
        np.testing.assert_array_equal(found, term_values(term, df, {"net": NET}, effects))


def test_clusters_of_several_columns():
    df = DATA.assign(odd=DATA.id % 3)
    expected = by_hand_mean(centred("g", df.odd), 1)
    for cluster in df[["g", "odd"]], [df.g, df.odd]:
        found = netlag(df.y, NET, df.id, df.t, cluster=cluster)
        np.testing.assert_allclose(found, expected, atol=1e-12)


def test_ways_to_pass_columns():
    expected, polars = by_hand_lag(DATA.y), pl.DataFrame(DATA.to_dict("list"))
    for found in (
        lag(DATA.y, DATA.id.sort_index(), DATA.t.sort_values()),
        lag(DATA.y.to_numpy(), list(DATA.id), pd.Index(DATA.t)),
        lag(DATA.set_index(["id", "t"]).y),
        lag(polars["y"], polars["id"], polars["t"]),
        lag(DATA.y.astype("Float64"), DATA.id.astype(str), pd.to_datetime(DATA.t.astype(str))),
    ):
        np.testing.assert_array_equal(found, expected)


def test_labels_steps_and_cross_sections():
    assert lag(["a", "b"], [1, 1], [2000, 2002]).fillna("none").tolist() == ["none", "a"]
    assert lag([1, 2], [1, 1], [2000, 2002], freq=1).isna().all()
    year = DATA[DATA.t == 2003]
    expected = by_hand_mean(DATA.y)[DATA.t == 2003]
    np.testing.assert_allclose(netmean(year.y, NET, year.id), expected)
    np.testing.assert_allclose(netmean(year.set_index("id").y, NET), expected)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: lag(DATA.y), "needs each row's unit and period"),
        (lambda: lag(DATA.y, 2), r"Write the call as lag\(x, unit, time"),
        (lambda: lag("y", "id", "t"), "one column of values"),
        (lambda: lag(DATA[["y"]], DATA.id, DATA.t), "one column of values"),
        (lambda: lag(DATA.y, DATA.id[1:], DATA.t), "Take both from one frame"),
        (lambda: lag(DATA.y, DATA.id.set_axis(DATA.index + 1), DATA.t), "cannot be lined up"),
        (lambda: lag(DATA.y, DATA.id, DATA.t, -1), "at least 0"),
        (lambda: lag(DATA.y, DATA.g, DATA.t), "duplicate rows"),
        (lambda: netmean(DATA.y, DATA.id, DATA.t), "must be a Network"),
        (lambda: netmean(DATA.y, NET, DATA.id), "duplicate rows"),
        (lambda: netmean(DATA.y * np.inf, NET, DATA.id, DATA.t), r"netmean\(y\) is infinite"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(spp.SpillpanelError, match=message):
        call()


@may_warn(Doubt.NOT_IN_DATA)
def test_units_outside_the_network_warn():
    with pytest.warns(spp.SpillpanelWarning, match="not in the network"):
        netmean(DATA.y, NET, DATA.id + 20, DATA.t)


def test_in_patsy():
    found = patsy.dmatrix(TERMS, DATA, return_type="dataframe")
    assert found.index.equals(expected_design().index)
    np.testing.assert_allclose(found, expected_design(), atol=1e-12)
    nested = patsy.dmatrix("0 + netmean(lag(center(y), id, t), NET, id, t)", DATA)
    assert len(nested) and np.isfinite(nested).all()


def test_in_formulaic():
    expected = expected_design()
    np.testing.assert_allclose(formulaic.model_matrix(TERMS, DATA), expected, atol=1e-12)
    nested = formulaic.model_matrix("0 + lag(center(y), id, t)", DATA).iloc[:, 0]
    by_hand = by_hand_lag(DATA.y - DATA.y.mean())
    np.testing.assert_allclose(nested, by_hand[~np.isnan(by_hand)])


def test_in_statsmodels():
    import statsmodels.formula.api as smf

    design, fit = expected_design(), smf.ols(f"y ~ {TERMS}", DATA).fit()
    slopes = np.linalg.lstsq(design, DATA.y[design.index], rcond=None)[0]
    np.testing.assert_allclose(fit.params, slopes)
    predicted = fit.predict(DATA.sort_index()).dropna()
    np.testing.assert_allclose(predicted, fit.fittedvalues.sort_index())


@may_warn(Doubt.WEAK)
def test_our_formulas_are_undisturbed_by_the_imports():
    def fit(formula, **options):
        return spp.NetworkPanel.from_formula(
            formula, DATA, "id", "t", {"net": NET}, **options
        ).fit()

    pd.testing.assert_series_equal(fit(FORMULA).params, fit(FORMULA, context={}).params)
    for formula in ("y ~ spp.lag(y, id, t)", "y ~ earlier(y, id, t)", "y ~ lag(y, id, t)"):
        with pytest.raises(spp.SpillpanelError, match=r"lag\(x\) or lag\(x, 2\)"):
            fit(formula, context={"spp": spp, "earlier": lag, "lag": lag})
