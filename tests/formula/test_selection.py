"""Weights and subsets: against repeated units, columns built by hand, and pyfixest."""

import numpy as np
import pandas as pd
import pyfixest
import pytest
from cases import simulate
from doubts import Doubt, may_warn
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import spillpanel as spp

SMALL_PANEL = may_warn(Doubt.WEAK, Doubt.OVERFIT, Doubt.WITHIN_BIAS, Doubt.SMALL_CLUSTERS)
EFFECTS = " + absorb(id) + absorb(t)"
UNITS = 60
SEEDS = st.integers(0, 1000)
HOLES = st.sampled_from([0.0, 0.1])
FITS = [
    {"method": "within"},
    *({"instruments": name} for name in ("levels", "backward", "projection-b", "projection-c")),
    {"instruments": "pooled", "steps": 1},
    {"instruments": "gmm", "steps": 1, "collapse": True},
]


def by_hand(case):
    """The data with last period's y, next period's x, and the neighbours' mean of x."""
    data = case.data
    for name, source, shift in (("last_y", "y", 1), ("next_x", "x", -1)):
        moved = data[["id", "t", source]].assign(t=data.t + shift)
        data = data.merge(moved.rename(columns={source: name}), how="left")
    links = case.edges.merge(data[["id", "t", "x"]], left_on="source", right_on="id")
    sums = links.assign(x=links.x * links.weight).groupby(["target", "t"])[["x", "weight"]].sum()
    near = (sums.x / sums.weight).rename("near_x").rename_axis(["id", "t"])
    return data.join(near, on=["id", "t"]).fillna({"near_x": 0.0})


@SMALL_PANEL
@may_warn(Doubt.FEW_UNITS)
@settings(max_examples=20)
@given(SEEDS, HOLES, st.sampled_from(FITS), st.lists(st.integers(0, 3), min_size=5, max_size=5))
def test_integer_weights_by_unit_are_repeated_units(seed, holes, options, counts):
    data = by_hand(simulate(UNITS, clusters=2, seed=seed, holes=holes))
    data["count"] = np.array([1, 2, *counts])[data.id % 7]
    repeated = data.loc[data.index.repeat(data["count"])]
    repeated = repeated.assign(id=repeated.id + UNITS * repeated.groupby(level=0).cumcount().values)
    formula = "y ~ lag(y) + x + exog(near_x) + cluster_time(g)"
    weighted = spp.NetworkPanel.from_formula(formula, data, "id", "t", weights="count")
    plain = spp.NetworkPanel.from_formula(formula, repeated, "id", "t")
    found, expected = (model.fit(diagnostics=False, **options) for model in (weighted, plain))
    assert_allclose(found.params, expected.params, rtol=1e-6, atol=1e-9)
    formula = "y ~ [x ~ z1 + lag(z2)] + near_x" + EFFECTS
    found = spp.regress(formula, data, "id", "t", weights="count")
    expected = spp.regress(formula, repeated, "id", "t")
    assert_allclose(found.params, expected.params, rtol=1e-6)
    assert found.rsquared_within == pytest.approx(expected.rsquared_within)


@SMALL_PANEL
@may_warn(Doubt.SHARED_SHOCKS, Doubt.UNEVEN_CLUSTERS)
@settings(max_examples=15)
@given(SEEDS, HOLES, st.integers(2000, 2003), st.floats(-2, -0.5), st.booleans())
def test_a_subset_is_columns_built_by_hand_and_then_filtered(seed, holes, first, least, as_text):
    case = simulate(UNITS, seed=seed, holes=holes)
    data = case.data.sample(frac=1, random_state=seed)
    query = f"t >= {first} and z1 > {least} and g != 3"
    rows = by_hand(case).query(query)
    networks = {"net": spp.Network.from_edges(case.edges, weight="weight")}
    subset = query if as_text else case.data.eval(query)
    formula = "y ~ lag(y) + lead(x) + netmean(x, net)"
    found = spp.regress(
        formula + EFFECTS, data, "id", "t", networks, subset=subset, cluster_by="id"
    )
    expected = spp.regress("y ~ last_y + next_x + near_x" + EFFECTS, rows, cluster_by="id")
    assert found.nobs == expected.nobs
    assert_allclose([found.params, found.bse], [expected.params, expected.bse], rtol=1e-6)
    panel = spp.NetworkPanel.from_formula(formula, data, "id", "t", networks, subset=subset)
    plain = spp.NetworkPanel.from_formula("y ~ last_y + next_x + near_x", rows, "id", "t")
    for options in ({"method": "within"}, {"instruments": "levels"}):
        found, expected = (model.fit(diagnostics=False, **options) for model in (panel, plain))
        assert_allclose([found.params, found.bse], [expected.params, expected.bse], rtol=1e-6)


@pytest.fixture(scope="module")
def data():
    data = simulate(UNITS).data
    names = np.array(["New York", "New  York", "Ohio"])
    return data.assign(
        w=1.0 + data.id % 4, state=names[data.id % 3], fips=data.id.map("{:05}".format)
    )


def test_rows_of_zero_or_missing_weight_are_dropped_and_still_supply_lags(data):
    data = data.assign(w=data.w.mask(data.t == 2002, 0).mask(data.id == 7))
    found = spp.regress("y ~ lag(x)" + EFFECTS, data, "id", "t", weights="w", cluster_by="id")
    rows = data.assign(last=data.groupby("id").x.shift()).query("w > 0").dropna()
    expected = pyfixest.feols("y ~ last | id + t", rows, weights="w", vcov={"CRV1": "id"})
    assert_allclose([found.params, found.bse], [expected.coef(), expected.se()], rtol=1e-6)
    assert found.nobs == expected._N
    assert (found.rows_lost["missing weight"], found.rows_lost["zero weight"]) == (6, UNITS - 1)
    assert found.outcome_mean == pytest.approx(np.average(rows.y, weights=rows.w))


def test_every_form_of_the_weights_gives_the_same_fit(data):
    expected = spp.regress("y ~ x", data, weights="w").tidy()
    for weights in (data.w[::-1], tuple(data.w), data.w.astype("Int64"), data.w.to_numpy() * 1e12):
        pd.testing.assert_frame_equal(spp.regress("y ~ x", data, weights=weights).tidy(), expected)


def test_a_bad_weight_or_an_infinity_outside_the_subset_does_no_harm(data):
    data = data.assign(w=data.w - 2, size=data.w - 1)
    found = spp.regress("y ~ x + log(size)", data, weights="w", subset="w > 0")
    expected = spp.regress("y ~ x + log(size)", data.query("w > 0"), weights="w")
    assert_allclose(found.params, expected.params)


@pytest.mark.parametrize(
    ("subset", "units"),
    [
        ("state == 'New  York' and\n  id < 4", [1]),
        ("fips in ['00002', '00005'] or state == 'id == \"7\"'", [2, 5]),
        ("id == @chosen | fips.str.len() == 4", [9]),
    ],
)
def test_a_query_is_read_as_it_is_written(data, subset, units):
    found = spp.regress("y ~ x", data, subset=subset, context={"chosen": 9})
    assert data.id[found.in_sample].unique().tolist() == units


@pytest.mark.parametrize("model", [spp.regress, spp.NetworkPanel.from_formula])
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"subset": "t > 3000"}, "selects none of the 420 rows"),
        ({"subset": "stat == 'Ohio'"}, "Unknown column 'stat'. Did you mean 'state'"),
        ({"subset": "`total assets` > 0"}, "Unknown column 'total assets'"),
        ({"subset": "t"}, "must be true or false"),
        ({"subset": "lag(x) > 0"}, "built with spp.lag"),
        ({"subset": "fips != 1"}, "compares fips with 1, but its values are like '00000'"),
        ({"subset": "x > 0 & t not in ['2001']"}, "text never equals a number"),
        ({"subset": [True, False]}, "one value for each of the 420 rows"),
        ({"weights": "state"}, "hold text.*like 'New York'"),
        ({"weights": "x"}, r"\(x\) is negative or infinite in \d+ rows"),
        ({"weights": "1 / w"}, "pass its values as a Series"),
        ({"weights": np.zeros(420)}, "zero weight: 420"),
        ({"weights": pd.Series([1.0, 2.0])}, "does not match the data's"),
    ],
)
def test_bad_weights_and_subsets(data, model, options, message):
    with pytest.raises(spp.SpillpanelError, match=message):
        model("y ~ x", data, "id", "t", **options)


def test_a_model_that_cannot_honour_weights_says_why(data):
    with pytest.raises(spp.SpillpanelError, match="cannot honour weights=: its factors"):
        spp.SpatialFactorPanel.from_formula("y ~ x", data, "id", "t", weights="w")
    with pytest.raises(spp.SpillpanelError, match="cannot honour weights= or subset=: its VAR"):
        spp.Connectedness(data[["x", "y"]], subset="x > 0")
