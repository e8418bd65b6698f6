import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
import pandas as pd
import pytest
from matplotlib.collections import LineCollection, PathCollection
from matplotlib.quiver import Quiver
from numpy.testing import assert_allclose

import spillpanel as spp


@pytest.fixture
def ax():
    figure, axes = plt.subplots()
    yield axes
    figure.canvas.draw()
    plt.close("all")


def texts(items):
    return [item.get_text() for item in items]


def artists(ax, kind):
    return [item for item in ax.collections if isinstance(item, kind)]


def network_of(sources, targets, **columns):
    edges = pd.DataFrame({"source": sources, "target": targets, **columns})
    return spp.Network.from_edges(edges, time="time" if "time" in columns else None)


@pytest.mark.filterwarnings("ignore:The instruments are weak")
def test_coefficients_show_the_estimates_and_intervals(case, ax):
    fits = {"_full": case.fit(), "$^$": case.fit("y ~ x")}
    assert spp.plot_coefficients(fits, alpha=0.1, ax=ax) is ax
    for fit, points, bars in zip(fits.values(), ax.lines[1:], ax.collections, strict=True):
        assert_allclose(points.get_xdata(), fit.params)
        assert_allclose(np.array(bars.get_segments())[:, :, 0], fit.conf_int(0.1))
        rows = np.rint(points.get_ydata()).astype(int)
        assert [texts(ax.get_yticklabels())[row] for row in rows] == list(fit.params.index)
    assert texts(ax.get_legend().get_texts()) == ["_full", r"\$^\$"]


@pytest.mark.filterwarnings("ignore:The instruments are weak")
def test_coefficients_choose_rows_as_the_table_does(result, ax):
    options = {"drop": "lag(y)", "order": "x", "labels": {"x": "Input"}}
    table = spp.regression_table(result, below=None, **options).to_frame()
    spp.plot_coefficients(result, ax=ax, **options)
    assert texts(ax.get_yticklabels()) == list(table.index[:2]) == ["Input", "netlag(y, net)"]
    with pytest.raises(spp.SpillpanelError, match="no coefficient"):
        spp.plot_coefficients(result, keep="x", drop="x")


@pytest.mark.filterwarnings("ignore:airports. The instruments are weak")
def test_coefficients_of_a_system_stand_under_their_groups(flights_system, ax):
    result = flights_system.fit()
    spp.plot_coefficients(result, keep="hour", labels={"planes": "Aircraft"}, ax=ax)
    assert texts(ax.get_yticklabels()) == ["Aircraft", "hour", "airports", "hour"]
    assert_allclose(ax.lines[1].get_xdata(), [result[group].params["hour"] for group in result])


@pytest.mark.filterwarnings("ignore:The instruments are weak")
@pytest.mark.filterwarnings("ignore:The instruments overfit")
def test_placebo_shows_every_draw_and_the_real_value(case, ax):
    placebo = case.fit("y ~ lag(y) + netlag(y, net) + netlag(x, net)").placebo("net", 25, 0)
    for options, real in [
        ({}, placebo.statistic),
        ({"term": "netlag(x,net)"}, placebo.tvalues.iloc[1]),
        ({"term": "netlag(y, net)", "scale": "estimate"}, placebo.params.iloc[0]),
    ]:
        ax.clear()
        assert placebo.plot(ax=ax, **options) is ax
        assert sum(bar.get_height() for bar in ax.patches) == 25
        assert ax.lines[0].get_xdata()[0] == real
    with pytest.raises(spp.SpillpanelError, match="term="):
        placebo.plot(scale="estimate")


@pytest.mark.parametrize("direction", ["in", "out"])
def test_degrees_are_those_of_networkx(direction, ax):
    graph = nx.gnp_random_graph(60, 0.05, seed=0, directed=True)
    expected = np.bincount([degree for _, degree in getattr(graph, f"{direction}_degree")])
    network = spp.Network.from_networkx(graph)
    spp.plot_degrees(network, direction, ax=ax)
    assert [bar.get_height() for bar in ax.patches] == expected.tolist()
    assert_allclose(
        spp.plot_degrees(network, direction, log=True).lines[0].get_ydata()[0], 1 - expected[0] / 60
    )


@pytest.mark.filterwarnings("ignore:The groups' index holds row numbers")
def test_degrees_of_groups_products_and_periods(ax):
    huge = spp.Network.from_groups(pd.Series(np.arange(100_000) % 2))
    assert "largest 49,999" in spp.plot_degrees(huge, ax=ax).get_title("left")
    with pytest.raises(spp.SpillpanelError, match="too many"):
        spp.plot_degrees(huge @ huge)
    small = spp.Network.from_groups(dict.fromkeys("abc", 1))
    assert "Mean 3.0" in spp.plot_degrees(small @ small).get_title("left")
    changing = network_of([1, 2, 1], [3, 3, 3], time=[2000, 2000, 2001])
    assert "Mean 1.5" in spp.plot_degrees(changing).get_title("left")
    assert "mean 2.0" in spp.plot_degrees(changing, period=2000).get_title("left")


def test_network_joins_the_right_points(ax):
    network = network_of(["a", "b", "b"], ["b", "a", "$^$"])
    positions = {"$^$": (5, 1), "b": (1, 0), "a": (0, 0)}
    assert spp.plot_network(network, {"a": "x", "b": "_y"}, positions=positions, ax=ax) is ax
    lines = {frozenset(map(tuple, s)) for s in artists(ax, LineCollection)[0].get_segments()}
    assert lines == {frozenset({(0, 0), (1, 0)}), frozenset({(1, 0), (5, 1)})}
    (arrow,) = artists(ax, Quiver)
    assert_allclose([arrow.U, arrow.V], np.array([[4], [1]]) / np.sqrt(17))
    points = [dots.get_offsets().tolist() for dots in artists(ax, PathCollection)]
    assert dict(zip(texts(ax.get_legend().get_texts()), points, strict=True)) == {
        "no group": [[5, 1]],
        "_y": [[1, 0]],
        "x": [[0, 0]],
    }


def test_two_groups_stand_in_two_columns(ax):
    changing = network_of(["A", "B", "B"], [1, 1, 2], time=[1, 1, 2])
    spp.plot_network(changing, ax=ax)
    assert texts(ax.get_xticklabels()) == ["2 sources", "2 targets"]
    assert (ax.get_xlabel(), len(ax.collections[0].get_segments())) == ("Period 2", 1)
    assert len(spp.plot_network(changing, period=1).collections[0].get_segments()) == 2
    shared_ids = spp.plot_network(network_of([1, 2], [1, 1]), bipartite=True)
    assert texts(shared_ids.get_xticklabels()) == ["2 sources", "1 target"]


def test_a_large_network_is_sampled_and_says_so(counties, ax):
    with pytest.warns(spp.SpillpanelWarning, match="60 of 2,197 units"):
        spp.plot_network(counties.networks["border"], max_units=60, ax=ax)
        again = spp.plot_network(counties.networks["border"], max_units=60)
    assert "60 of 2,197 units" in ax.get_xlabel()
    assert len(ax.collections[0].get_segments()) >= 59
    assert_allclose(ax.collections[-1].get_offsets(), again.collections[-1].get_offsets())
    assert len(ax.collections[-1].get_offsets()) == 60


@pytest.mark.filterwarnings("ignore:The groups' index holds row numbers")
def test_huge_groups_are_never_listed(ax):
    huge = spp.Network.from_groups(pd.Series(np.arange(100_000) % 2))
    with pytest.warns(spp.SpillpanelWarning, match="20 of 100,000"):
        spp.plot_network(huge, max_units=20, ax=ax)
    assert len(ax.collections[0].get_segments()) == 190
    with pytest.raises(spp.SpillpanelError, match="too many to draw"):
        spp.plot_network(huge, max_units=100_000)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"period": 3}, "same in every period"),
        ({"groups": [1, 2]}, "Series or dict"),
        ({"groups": {"z": 1}}, "no group for any unit"),
        ({"groups": pd.Series([1, 2], index=["a", "a"])}, "repeats 1 id"),
        ({"positions": {"a": (0, 0)}}, "no position for 1 unit"),
        ({"positions": {"a": 1, "b": 2}}, "two number columns"),
        ({"max_units": 1}, "max_units"),
        ({"ax": "left"}, "ax= must be"),
    ],
)
def test_network_refusals(options, message):
    with pytest.raises(spp.SpillpanelError, match=message):
        spp.plot_network(network_of(["a", "b"], ["b", "a"]), **options)
