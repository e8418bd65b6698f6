import pickle

import numpy as np
import pandas as pd
import pytest
from cases import FORMULA, simulate
from doubts import Doubt, may_warn

import spillpanel as spp


def split(case, formula=FORMULA):
    return case.with_rows(case.data.t < 2006).fit(formula), case.data[case.data.t == 2006]


def by_hand(result, case, rows, edges, effect):
    """The prediction of FORMULA for 2006."""
    before = case.data[case.data.t == 2005].set_index("id")
    deviation = before.y - before.groupby("g").y.transform("mean")
    weighted = (edges.weight * edges.source.map(deviation)).groupby(edges.target).sum()
    spill = weighted / edges.groupby("target").weight.sum()
    terms = np.array([rows.id.map(before.y), rows.id.map(spill).fillna(0), rows.x])
    return result.params.to_numpy() @ terms + rows.id.map(result.unit_effects) + rows.g.map(effect)


@pytest.mark.parametrize("options", [{}, {"holes": 0.15}, {"holes": 0.1, "movers": 0.2}])
def test_effects_are_least_squares_under_the_stated_rule(options):
    case = simulate(seed=4, **options)
    result = case.fit("y ~ x + z1 + cluster_time(g)")
    rows = case.data[result.in_sample]
    left = rows.y - rows[["x", "z1"]] @ result.params
    dummies = np.hstack([pd.get_dummies(rows.id), pd.get_dummies(rows.g * 10_000 + rows.t)]) * 1.0
    cells = result.time_effects.loc[list(zip(rows.g, rows.t, strict=True))].to_numpy()
    expected = dummies @ np.linalg.lstsq(dummies, left, rcond=None)[0]
    np.testing.assert_allclose(rows.id.map(result.unit_effects) + cells, expected, atol=1e-8)
    sets = 0 * rows.g if "movers" in options else rows.g
    means = result.unit_effects.groupby(sets.groupby(rows.id).first()).mean()
    np.testing.assert_allclose(means, 0, atol=1e-10)


@may_warn(Doubt.WEAK, Doubt.OVERFIT, Doubt.NO_PREDICTION, Doubt.NEW_UNITS)
@pytest.mark.parametrize(
    "formula",
    [
        FORMULA,
        "y ~ lag(y) + poly(x, 2) + C(lag(x) > 0):center(z1) + netmean(z2, net)",
        "diff(y) ~ lag(diff(y)) + [x ~ z1] + cluster_time(g, id % 2)",
    ],
)
def test_rows_of_the_sample_get_their_fitted_values(formula):
    case = simulate(seed=5, holes=0.1, movers=0.1)
    result = pickle.loads(pickle.dumps(case.fit(formula)))
    some = case.data[result.in_sample].sample(40, random_state=0)
    result = pickle.loads(pickle.dumps(result))
    for rows in (some, some.drop(columns="y")):
        np.testing.assert_allclose(result.predict(rows), result.fittedvalues[some.index])
    fitted = result.predict()
    np.testing.assert_allclose(result.predict(case.data)[fitted.index], fitted)


@may_warn(Doubt.WEAK)
def test_a_new_period_however_the_rows_arrive(case):
    result, rows = split(case)
    effects = result.time_effects.unstack()
    expected = by_hand(result, case, rows, case.edges, effects[2005])
    shuffled = rows.sample(frac=1, random_state=1)
    for given in (
        rows,
        shuffled.drop(columns=["y", "z1"]),
        rows.assign(y=None),
        rows.head(3),
        rows.assign(id=rows.id.astype(str), t="2006", g=rows.g * 1.0),
        spp.Panel(rows, "id", "t"),
    ):
        predicted = result.predict(given)
        np.testing.assert_allclose(predicted, expected[predicted.index])
    assert result.predict(shuffled).index.equals(shuffled.index)
    np.testing.assert_allclose(result.predict(case.data)[rows.index], expected)
    np.testing.assert_allclose(result.predict(rows.set_index(["id", "t"])), expected)
    np.testing.assert_allclose(result.predict(rows.set_axis([0] * len(rows))), expected)
    expected = by_hand(result, case, rows, case.edges, effects.mean(axis=1))
    np.testing.assert_allclose(result.predict(rows, new_period="mean"), expected)


@may_warn(Doubt.WEAK)
@pytest.mark.parametrize("time", [None, "time"])
def test_new_networks_hold_in_the_new_period(case, time):
    fixed = case.edges
    case.edges = pd.concat(fixed.assign(time=t) for t in range(2000, 2006))
    result, rows = split(case)
    with pytest.raises(spp.SpillpanelError, match=r"no links for 1 period.*networks="):
        result.predict(rows)
    edges = fixed.sample(frac=0.6, random_state=0).assign(time=2006)
    networks = {"net": spp.Network.from_edges(edges, weight="weight", time=time)}
    expected = by_hand(result, case, rows, edges, result.time_effects.unstack()[2005])
    np.testing.assert_allclose(result.predict(rows, networks), expected)


@may_warn(Doubt.WEAK)
def test_transforms_keep_what_they_learned(case):
    plain, rows = split(case, "y ~ lag(y) + x")
    rows = rows.assign(x=rows.x + 50)
    scaled = case.with_rows(case.data.t < 2006).fit("y ~ lag(y) + scale(x)")
    np.testing.assert_allclose(scaled.predict(rows), plain.predict(rows))
    with pytest.raises(spp.SpillpanelError, match="depends on other rows"):
        split(case, "y ~ lag(y) + I(x - x.mean())")[0].predict(rows)


def test_new_units_and_clusters_get_averages_with_a_warning(case):
    result = case.fit("y ~ x + cluster_time(g)")
    rows = pd.DataFrame({"id": [900, 901], "t": 2003, "g": [1, 77], "x": 2.0})
    with pytest.warns(spp.SpillpanelWarning) as caught:
        predicted = result.predict(rows)
    assert ["2 units" in str(caught[0].message), "1 cluster" in str(caught[1].message)] == [1, 1]
    year = case.data[case.data.t == 2003]
    left = year.y - result.params["x"] * (year.x - 2)
    np.testing.assert_allclose(predicted, [left[year.g == 1].mean(), left.mean()])


@may_warn(Doubt.NEW_UNITS)
def test_without_period_effects(case):
    result = case.model("y ~ x", time_effects=False).fit()
    left = (case.data.y - result.params["x"] * case.data.x).groupby(case.data.id).mean()
    np.testing.assert_allclose(result.unit_effects, left)
    rows = pd.DataFrame({"id": [3, 900], "t": [1990, 2050], "x": 0.0})
    np.testing.assert_allclose(result.predict(rows), [left[3], left.mean()])
    assert result.time_effects.empty


@may_warn(Doubt.WEAK, Doubt.OVERFIT)
def test_gaps_in_the_new_rows_are_counted(case):
    result, rows = split(case, "y ~ lag(y) + netmean(lag(x), net)")
    two = pd.concat([rows, rows.assign(t=2007)], ignore_index=True)
    assert result.predict(two).notna().all()
    with pytest.warns(spp.SpillpanelWarning, match="No prediction for 150 rows"):
        assert result.predict(two.drop(columns="y")).count() == 150
    with pytest.warns(spp.SpillpanelWarning, match="leaves out 10 units"):
        result.predict(rows.head(140))


@may_warn(Doubt.WEAK)
def test_bad_rows(case):
    result, rows = split(case)
    for given, message in [
        (rows.drop(columns="x"), "lack 1 column.*'x'"),
        (rows.drop(columns="id"), "name their unit and period"),
        (pd.concat([rows, rows.head(2)]), "repeated in 2 rows"),
        (rows.head(0), "no new rows"),
        (rows.assign(x="n.a."), "holds text"),
    ]:
        with pytest.raises(spp.SpillpanelError, match=message):
            result.predict(given)
    with pytest.raises(spp.SpillpanelError, match="Unknown network"):
        result.predict(rows, {"other": spp.Network.from_edges(case.edges)})
    with pytest.raises(spp.SpillpanelError, match="remove_data"):
        result.remove_data().predict(rows)


@may_warn(Doubt.WEAK)
def test_system(flights_system):
    result = flights_system.fit()
    data = dict(iter(spp.datasets.load("flights").data.groupby("group")))
    data = {name + "s": rows for name, rows in data.items()}
    predicted, fitted = result.predict(data), result.predict()
    np.testing.assert_allclose(predicted.loc[fitted.index], fitted)
    alone = result["airports"].predict(data["airports"])
    np.testing.assert_allclose(alone, predicted["airports"])
    assert result.unit_effects.index.names == ["group", "unit"]
    np.testing.assert_allclose(result.time_effects["planes"], result["planes"].time_effects)
    with pytest.raises(spp.SpillpanelError, match="dict by group"):
        result.predict(data["planes"])
