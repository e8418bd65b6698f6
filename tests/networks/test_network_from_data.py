"""Networks from coordinates and from correlations, against dense calculations."""

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

import spillpanel as spp
from spillpanel import Network, SpillpanelError
from spillpanel.networks import correlation

IDS = [f"u{at}" for at in range(40)]
POINTS = pd.DataFrame(np.random.default_rng(0).random((40, 2)), IDS, ["east", "north"])
SERIES = pd.DataFrame(np.random.default_rng(1).normal(size=(60, 40)), columns=IDS)


def dense(network, ids=IDS):
    table = network.to_edges().pivot(index="target", columns="source", values="weight")
    return table.reindex(index=ids, columns=ids).fillna(0).to_numpy()


@pytest.mark.parametrize("k", [None, 4])
@pytest.mark.parametrize("radius", [None, 0.2])
@pytest.mark.parametrize("decay", ["power", "exponential"])
def test_planar_weights(k, radius, decay):
    distance = cdist(POINTS, POINTS) + np.diag(np.full(40, np.inf))
    expected = distance**-2 if decay == "power" else np.exp(-2 * distance)
    expected *= distance <= (radius or np.inf)
    expected *= distance.argsort(axis=1).argsort(axis=1) < (k or 40)
    options = {"k": k, "radius": radius, "decay": decay, "rate": 2, "normalize": False}
    np.testing.assert_allclose(dense(Network.from_coordinates(POINTS, **options)), expected)


def test_great_circles_cross_the_date_line():
    places = pd.DataFrame({"id": list("abc"), "lat": [0, 0, 90], "lon": [179.5, -179.5, 0]})
    options = {"latitude": "lat", "longitude": "lon", "decay": "power", "normalize": False}
    weights = dense(Network.from_coordinates(places, "id", **options), list("abc"))
    assert 1 / weights[0, 1:] == pytest.approx([111.195, 10007.56], rel=1e-5)
    assert len(Network.from_coordinates(places, "id", radius=112, **options).to_edges()) == 2
    with pytest.raises(SpillpanelError, match="No two units lie within radius=111 km"):
        Network.from_coordinates(places, "id", radius=111, **options)
    with pytest.raises(SpillpanelError, match="latitude= and longitude="):
        Network.from_coordinates(places, "id", k=1)
    with pytest.raises(SpillpanelError, match="swapped"):
        Network.from_coordinates(places, "id", latitude="lon", longitude="lat", k=1)


def test_shared_positions_ties_and_row_order():
    points = pd.DataFrame({"x": [0, 0, 0, 0, 0, 1], "y": 0}, list("abcdef"))
    network = Network.from_coordinates(points, k=2)
    edges = network.to_edges()
    assert len(edges) == 12
    assert (edges.source != edges.target).all()
    assert "broken arbitrarily: 6" in repr(network)
    repeated = pd.concat([points[::-1], points])
    pd.testing.assert_frame_equal(Network.from_coordinates(repeated, k=2).to_edges(), edges)
    with pytest.raises(SpillpanelError, match="5 units share a position"):
        Network.from_coordinates(points, k=2, decay="power")


@pytest.mark.parametrize(
    ("points", "options", "message"),
    [
        (POINTS, {}, "who is a neighbour"),
        (POINTS, {"k": 40}, "39 other units"),
        (POINTS, {"radius": -1}, "above 0"),
        (POINTS.assign(east=POINTS.east.mask(POINTS.index == "u3")), {"k": 2}, "'u3'"),
        (pd.concat([POINTS, POINTS[:1] + 1]), {"k": 2}, "second position"),
    ],
)
def test_bad_coordinates(points, options, message):
    with pytest.raises(SpillpanelError, match=message):
        Network.from_coordinates(points, **options)


@pytest.mark.parametrize(("method", "missing"), [("spearman", 0), ("pearson", 0), ("pearson", 0.2)])
def test_correlation_weights_in_blocks(method, missing, monkeypatch):
    monkeypatch.setattr(correlation, "_ENTRIES_PER_BLOCK", 300)
    series = SERIES.mask(np.random.default_rng(2).random(SERIES.shape) < missing)
    expected = np.exp(-np.sqrt(2 * (1 - series.corr(method).to_numpy()))) - np.eye(40)
    expected /= expected.sum(axis=1, keepdims=True)
    np.testing.assert_allclose(dense(Network.from_correlation(series, method=method)), expected)


def test_strongest_correlations_of_a_panel():
    long = SERIES.rename_axis(index="t", columns="id").stack().rename("v").reset_index()
    network = Network.from_correlation(
        long[::-1], "v", "id", "t", k=3, threshold=0.2, weighted=False
    )
    found = SERIES.corr("spearman").to_numpy() - 2 * np.eye(40)
    expected = (found >= np.sort(found)[:, [-3]] - 1e-12) & (found >= 0.2)
    np.testing.assert_array_equal(dense(network) > 0, expected)


def test_series_that_cannot_be_correlated():
    with pytest.warns(spp.SpillpanelWarning, match="1 unit .'u0'. became isolates"):
        weights = dense(Network.from_correlation(SERIES.assign(u0=0.1), k=2))
    assert not weights[0].any()
    assert not weights[:, 0].any()
    for series, message in ((SERIES.assign(u1="a"), "numbers"), (SERIES.assign(u1=np.inf), "inf")):
        with pytest.raises(SpillpanelError, match=message):
            Network.from_correlation(series)
