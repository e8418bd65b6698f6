"""Manta's models of network formation."""

import numpy as np
import pytest
from doubts import Doubt, may_warn
from peer_designs import M1, special_design, study

import spillpanel as spp
from spillpanel import simulate


def matrices(sample):
    for network in sample.networks.values():
        edges = network.to_edges()
        linked = np.zeros((len(sample.data),) * 2, dtype=bool)
        linked[edges["target"], edges["source"]] = edges["weight"] > 0
        yield linked


@pytest.mark.parametrize("added", [0, 0.01, 0.99])
def test_m1_keeps_half_the_links_and_adds_others_by_chance(added):
    first, second = matrices(simulate.peer_design(600, 2, degree=6, added=added).draw(seed=0))
    pairs = ~np.eye(600, dtype=bool)
    assert first[pairs].mean() == pytest.approx(0.01, abs=0.001)
    assert second[first].mean() == pytest.approx(0.5, abs=0.04)
    assert second[pairs & ~first].mean() == pytest.approx(added, abs=0.001)


def test_m2_favours_ones_own_type_in_odd_layers():
    sample = simulate.peer_design(200, 3, formation="homophily").draw(seed=0)
    same = np.outer(sample.data["type"], sample.data["type"]) == 1
    shares = [
        [w[same & ~np.eye(200, dtype=bool)].mean(), w[~same].mean()] for w in matrices(sample)
    ]
    np.testing.assert_allclose(shares, [[0.731, 0.269], [0.269, 0.731], [0.731, 0.269]], atol=0.01)


@may_warn(Doubt.REPLICATIONS)
def test_sd1_with_sums_comes_near_the_published_spread():
    frame = study(special_design("SD1", 0.1, normalize=False, **M1), 60)
    np.testing.assert_allclose(frame["sd"], [0.058, 0.070, 0.078, 0.080, 0.090], rtol=0.35)
    assert (frame["bias"].abs() < 3 * frame["bias_se"]).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"added": 1.5}, "added"),
        ({"formation": "M3"}, "formation="),
        ({"formation": "homophily", "degree": 8}, "Leave out degree="),
        ({"formation": "homophily", "people": 10**5}, "the limit is"),
        ({"added": 0.5, "people": 10**5}, "the limit is"),
        ({"normalize": False}, "explodes"),
    ],
)
def test_bad_designs_are_refused(options, message):
    with pytest.raises(spp.SpillpanelError, match=message):
        simulate.peer_design(**options).draw(seed=0)
