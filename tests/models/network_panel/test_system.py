import pickle

import numpy as np
import pandas as pd
import pytest
from doubts import Doubt, may_warn
from numpy.testing import assert_allclose

import spillpanel as spp
from spillpanel.models.network_panel.direction import step_down
from spillpanel.results.hypothesis import HypothesisTest

FORMULAS = {
    "banks": "w ~ lag(w) + netlag(sectors.z, borrowers) + cluster_time(g)",
    "sectors": "z ~ lag(z) + netlag(banks.w, lenders)",
}


def two_groups(to_banks, to_sectors, seed=0, sizes=(4000, 5000), periods=8):
    """Both groups use the ids 0, 1, ..., and each unit is linked to its namesake."""
    rng = np.random.default_rng(seed)
    links = [np.c_[np.arange(n) % m, rng.integers(m, size=n)] for n, m in (sizes, sizes[::-1])]
    cluster, frames = np.arange(sizes[0]) % 3, ([], [])
    effects = [rng.normal(size=n) for n in sizes]
    w, z = effects
    for period in range(periods):
        centred_w, centred_z = (
            w - pd.Series(w).groupby(cluster).transform("mean").to_numpy(),
            z - z.mean(),
        )
        w = 0.3 * w + to_banks * centred_z[links[0]].mean(axis=1) + rng.normal(size=3)[cluster]
        z = 0.3 * z + to_sectors * centred_w[links[1]].mean(axis=1) + rng.normal()
        w, z = (
            v + effect + rng.normal(size=len(v)) for v, effect in zip((w, z), effects, strict=True)
        )
        frames[0].append(pd.DataFrame({"id": range(sizes[0]), "t": period, "w": w, "g": cluster}))
        frames[1].append(pd.DataFrame({"id": range(sizes[1]), "t": period, "z": z}))
    data = dict(zip(FORMULAS, map(pd.concat, frames), strict=True))
    networks = {
        name: spp.Network.from_edges(
            pd.DataFrame({"source": pairs.ravel(), "target": np.arange(pairs.size) // 2})
        )
        for name, pairs in zip(["borrowers", "lenders"], links, strict=True)
    }
    return data, networks


def fit(data, networks, formulas=FORMULAS, **options):
    return spp.SpilloverSystem.from_formulas(formulas, data, networks, unit="id", time="t").fit(
        **options
    )


@pytest.mark.parametrize(
    ("to_banks", "to_sectors", "verdict"),
    [
        (0.3, 0.4, "banks <-> sectors at 1%"),
        (0.0, 0.4, "banks -> sectors at 1%"),
        (0.3, 0.0, "sectors -> banks at 1%"),
        (0.0, 0.0, "no spillover detected at 1%"),
    ],
)
def test_recovers_the_truth_and_the_direction(to_banks, to_sectors, verdict):
    result = fit(*two_groups(to_banks, to_sectors))
    assert (abs(result.params - [0.3, to_banks, 0.3, to_sectors]) < 3 * result.bse).all()
    test = result.direction_test(alpha=0.01)
    assert test.verdict == verdict
    assert verdict in str(test)
    assert test.tests["banks", "sectors"].pvalue == pytest.approx(result["sectors"].pvalues.iloc[1])
    assert "self-links" not in str(result.summary())


@pytest.mark.parametrize(
    ("pvalues", "method", "adjusted", "found"),
    [
        ([0.0252, 0.049], None, [1 - 0.9748**2] * 2, 2),
        ([0.0252, 0.049], "holm", [0.0504, 0.0504], 0),
        ([0.03, 0.03], None, [0.0591, 0.0591], 0),
        ([0.2, 0.001], None, [0.2, 0.001999], 1),
        ([0.01, 0.04, 0.02], None, [0.03, 0.04, 0.04], 3),
    ],
)
def test_step_down(pvalues, method, adjusted, found):
    directions = [("a", "b"), ("b", "a"), ("c", "a")]
    tests = {
        d: HypothesisTest("", "", 1, 1, p, "chi2")
        for d, p in zip(directions, pvalues, strict=False)
    }
    test = step_down(tests, 0.05, method, "abc")
    assert_allclose(test.to_frame().adjusted_pvalue, adjusted)
    assert len(test.rejected) == found


def test_directions_hold_all_terms_with_the_sources_outcome():
    data, networks = two_groups(0.3, 0.0)
    data["sectors"]["size"] = np.random.default_rng(0).normal(size=len(data["sectors"]))
    extra = " + netmean(lag(abs(sectors.z), 2), borrowers) + netlag(sectors.size, borrowers)"
    result = fit(data, networks, {**FORMULAS, "banks": FORMULAS["banks"] + extra})
    assert result.direction_test().tests["sectors", "banks"].df == 2
    named = result.direction_test(terms={"sectors -> banks": "netlag(sectors.size,borrowers)"})
    assert named.tests["sectors", "banks"].pvalue == pytest.approx(result["banks"].pvalues.iloc[-1])
    assert list(result.direction_test(terms={("banks", "sectors"): []}).tests) == [
        ("sectors", "banks")
    ]


def test_a_source_only_group_with_a_longer_calendar():
    data, networks = two_groups(0.3, 0.3)
    later = data["banks"].query("t >= 2")
    result = fit({**data, "banks": later}, networks, {"banks": "w ~ netlag(sectors.z, borrowers)"})
    masked = data["banks"].assign(w=lambda d: d.w.where(d.t >= 2))
    expected = fit(
        {**data, "banks": masked}, networks, {"banks": "w ~ netlag(sectors.z, borrowers)"}
    )
    assert result.nobs == len(later)
    assert_allclose(result.params, expected.params)
    with pytest.raises(spp.SpillpanelError, match="no direction"):
        result.direction_test()
    terms = {"sectors -> banks": ["netlag(sectors.z, borrowers)"]}
    assert result.direction_test(terms=terms).verdict == "sectors -> banks at 5%"


def test_three_groups_use_holm():
    data, networks = two_groups(0.3, 0.3)
    data["firms"] = two_groups(0, 0, seed=1)[0]["sectors"]
    formulas = {**FORMULAS, "firms": "z ~ lag(z)"}
    formulas["banks"] += " + netlag(firms.z, borrowers)"
    result = fit(data, networks, formulas)
    test = result.direction_test(0.01)
    assert (test.method, len(test.tests), test.verdict) == ("holm", 3, "banks <-> sectors at 1%")
    with pytest.raises(spp.SpillpanelError, match="not independent"):
        result.direction_test(method="sidak")


@may_warn(Doubt.WEAK)
def test_the_system_is_a_result_too(flights_system):
    result = flights_system.fit()
    planes, airports = (result[group] for group in result)
    assert_allclose(result.pvalues, np.r_[planes.pvalues, airports.pvalues])
    difference = result.t_test("planes.hour = airports.hour")
    assert difference.std_error == pytest.approx(np.hypot(planes.bse["hour"], airports.bse["hour"]))
    assert difference.df_denom == 80
    pd.testing.assert_series_equal(result.resid["planes"], planes.resid)
    assert len(pickle.loads(pickle.dumps(result)).resid) == result.nobs
    verdict = result.direction_test().verdict
    stored = pickle.dumps(result.remove_data())
    assert len(stored) < 10_000
    assert pickle.loads(stored).direction_test().verdict == verdict


@pytest.mark.parametrize(
    ("formulas", "message"),
    [
        ({"banks": "w ~ sectors.z"}, "inside a network term"),
        ({"banks": "w ~ netlag(sectors.z * w, borrowers)"}, "same group"),
        ({"banks": "w ~ netlag(sectors.q, borrowers)"}, "Unknown column 'q'"),
        ({"firms": "w ~ lag(w)"}, "no data for 'firms'"),
        ({"sectors": "z ~ id"}, "In group 'sectors': No regressor"),
        (
            {
                "banks": "w ~ netmean(sectors.z, borrowers)",
                "sectors": "z ~ netmean(banks.w, lenders)",
            },
            "respond to each other",
        ),
    ],
)
def test_bad_systems(formulas, message):
    with pytest.raises(spp.SpillpanelError, match=message):
        fit(*two_groups(0, 0), formulas)


def test_groups_need_one_calendar():
    data, networks = two_groups(0, 0)
    data["banks"] = data["banks"].assign(t=lambda d: d.t * 2)
    with pytest.raises(spp.SpillpanelError, match="steps of 2"):
        fit(data, networks)


def test_a_one_way_same_period_link_warns():
    with pytest.warns(spp.SpillpanelWarning, match="same period's outcome of 'sectors'"):
        fit(*two_groups(0, 0), {**FORMULAS, "banks": "w ~ netmean(sectors.z, borrowers)"})
