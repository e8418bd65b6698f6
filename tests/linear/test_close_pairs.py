"""The sums over close pairs behind ``cov_type="network"``, against dense algebra."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import sparse

from spillpanel.linear.covariances import linked
from spillpanel.networks.links import Links

UNITS = 300


def network(links, one_group=True):
    return SimpleNamespace(at=lambda period: SimpleNamespace(links=links), one_group=one_group)


def random_links(rng, sources):
    return rng.random((UNITS, sources)) < 1.5 / UNITS


def assert_sums_match(networks, radius, present, close, rng):
    close = close & ~np.eye(UNITS, dtype=bool) & np.outer(present, present)
    scores = rng.normal(size=(UNITS, 3, 2)) * present[:, None, None]
    pairs = linked._Neighbourhoods(networks, (0,), radius, present).pairs()
    expected = np.einsum("ij,itk,jtl->kl", close, scores, scores, optimize=True)
    np.testing.assert_allclose(pairs.cross(scores), expected, rtol=1e-10)
    assert pairs.mean_count == pytest.approx(1 + close.sum() / present.sum())


@pytest.mark.parametrize("absent", [0.0, 0.3])
@pytest.mark.parametrize(("radius", "outside"), [(1, 0), (2, 0), (3, 0), (2, 80), (3, 80)])
def test_listed_links_count_each_close_pair_once(radius, outside, absent, monkeypatch):
    monkeypatch.setattr(linked, "_PAIRS_PER_BATCH", 500)
    rng = np.random.default_rng(0)
    inner = random_links(rng, UNITS)
    inner[:8, :8] = True  # many paths between the same units
    np.fill_diagonal(inner, False)
    outer = random_links(rng, outside)
    networks = {"inner": network(Links(sparse.csr_array(inner, dtype=float)))}
    if outside:
        networks["outer"] = network(Links(sparse.csr_array(outer, dtype=float)), one_group=False)
    steps = np.block([[inner | inner.T, outer], [outer.T, np.zeros((outside, outside))]])
    paths = np.linalg.matrix_power(steps + np.eye(len(steps)), radius)
    present = rng.random(UNITS) >= absent
    assert_sums_match(networks, radius, present, paths[:UNITS, :UNITS] > 0, rng)


def test_groups_count_each_pair_of_members_once():
    rng = np.random.default_rng(1)
    members = np.arange(20, UNITS)
    group = rng.integers(25, size=len(members))
    close = np.zeros((UNITS, UNITS), dtype=bool)
    close[20:, 20:] = group[:, None] == group
    networks = {"groups": network(Links.from_groups(members, group, UNITS))}
    assert_sums_match(networks, 2, rng.random(UNITS) >= 0.3, close, rng)
