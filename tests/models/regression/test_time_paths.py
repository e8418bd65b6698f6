"""Local projections and event studies, against pyfixest and a known truth."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pyfixest
import pytest
from doubts import Doubt, may_warn
from numpy.testing import assert_allclose

import spillpanel as spp

EFFECTS = " + absorb(id) + absorb(t)"
LEADS_AND_LAGS = "lead(law, 1:2) + lag(law, 0:2)"
RING = pd.DataFrame({"source": (np.arange(120) + 1) % 120, "target": np.arange(120)})
NETWORKS = {"ring": spp.Network.from_edges(RING)}


@pytest.fixture(scope="module")
def data():
    """A law adds 1, 2 and then 3 to its own unit, and half as much to the unit before it."""
    rng = np.random.default_rng(0)
    since = np.arange(14) - rng.integers(3, 18, (120, 1))
    effect = np.clip(since + 1, 0, 3)
    y = effect + 0.5 * np.roll(effect, -1, axis=0) + rng.normal(size=(120, 1)) + rng.normal(size=14)
    columns = {"y": y + rng.normal(0, 0.3, y.shape), "law": since >= 0, "since": since}
    index = pd.MultiIndex.from_product([range(120), range(14)], names=["id", "t"])
    frame = pd.DataFrame({name: 1 * value.ravel() for name, value in columns.items()}, index)
    frame = frame.assign(x=rng.normal(size=len(frame)), w=rng.uniform(1, 3, 120).repeat(14))
    return frame.reset_index().sample(frac=1, random_state=0)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def project(data, side="diff(law)", **options):
    options = {"horizons": 2, "cluster_by": "id", **options}
    return spp.local_projections(f"y ~ {side}{EFFECTS}", data, "id", "t", NETWORKS, **options)


def regress(data, side):
    return spp.regress(f"y ~ {side}{EFFECTS}", data, "id", "t", NETWORKS, cluster_by="id")


@pytest.mark.parametrize("cumulative", [False, True])
def test_each_horizon_is_a_regression_of_the_later_outcome(data, cumulative):
    data = data.iloc[100:]
    options = {"cumulative": cumulative, "weights": "w", "subset": "t < 10"}
    found = pickle.loads(pickle.dumps(project(data, "law + x", horizons=[-2, 0, 3], **options)))
    outcome = data.set_index(["id", "t"]).y

    def later(periods):
        return outcome.reindex(pd.MultiIndex.from_arrays([data.id, data.t + periods])).to_numpy()

    assert list(found) == [-2, 0, 3]
    for horizon, result in found.items():
        rows = data.assign(y=later(horizon) - (later(-1) if cumulative else 0)).query("t < 10")
        expected = pyfixest.feols("y ~ law + x | id + t", rows, weights="w", vcov={"CRV1": "id"})
        assert len(result.resid) == expected._N
        assert_allclose([result.params, result.bse], [expected.coef(), expected.se()], rtol=1e-5)


def test_a_cumulative_path_is_drawn_through_zero_before_the_impulse(data):
    found = project(data, horizons=range(-3, 3), cumulative=True)
    points = dict(found.plot().lines[-1].get_xydata())
    assert points == {-1: 0, **{h: result.params.iloc[0] for h, result in found.items()}}
    assert list(points) == [-3, -2, -1, 0, 1, 2]
    assert -1 not in found
    with pytest.raises(spp.SpillpanelError, match="every effect is 0"):
        found[-1]
    assert project(data).plot().lines[-1].get_xdata().tolist() == [0, 1, 2]


@may_warn(Doubt.WITHIN_BIAS)
def test_a_horizon_whose_outcome_is_a_control_gets_no_stars(data):
    with pytest.warns(spp.SpillpanelWarning, match="horizons -1 failed.*fit it exactly"):
        found = project(data, "law + lag(y)", horizons=[-2, -1, 0])
    assert list(found) == [-2, 0]


@may_warn(Doubt.FEW_CLUSTERS, Doubt.FEW_PERIODS)
def test_errors_that_ignore_the_overlap_warn_and_the_remedies_do_not(data):
    for cluster_by in (None, "t"):
        with pytest.warns(spp.SpillpanelWarning, match="errors overlap"):
            project(data, cluster_by=cluster_by)
    for options in ({}, {"cluster_by": ["id", "t"]}, {"cluster_by": None, "cov_lags": 2}):
        assert not any("overlap" in doubt for doubt in project(data, **options).warnings)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"horizons": True}, "whole numbers"),
        ({"horizons": [0.5]}, "whole numbers"),
        ({"horizons": -2}, "at least 0"),
        ({"horizons": [-1], "cumulative": True}, "no horizon to fit"),
        ({"horizons": [20]}, "beyond the panel's 14 periods"),
    ],
)
def test_bad_horizons(data, options, message):
    with pytest.raises(spp.SpillpanelError, match=message):
        project(data, **options)


def test_an_event_study_is_the_regression_on_dummies_with_binned_ends(data):
    path = regress(data, LEADS_AND_LAGS).event_study("law").set_index("period")
    rows = data.query("2 <= t < 12").assign(since=data.since.clip(-3, 2))
    expected = pyfixest.feols("y ~ i(since, ref=-1) | id + t", rows, vcov={"CRV1": "id"})
    assert (path.loc[-1, "estimate"], path.loc[-1, "std_error"]) == (0, 0)
    assert_allclose(path.drop(-1)["estimate"], expected.coef(), atol=1e-7)
    assert_allclose(path.drop(-1)[["conf_low", "conf_high"]], expected.confint(), atol=1e-7)


def test_own_and_neighbours_paths_are_recovered_and_drawn(data):
    result = regress(
        data, f"{LEADS_AND_LAGS} + netmean(lead(law, 1:2), ring) + lag(netmean(law, ring), 0:2)"
    )
    paths = result.event_study("law")
    assert paths["channel"].tolist() == ["own"] * 6 + ["ring"] * 6
    truth = np.outer([1, 0.5], [0, 0, 0, 1, 2, 3]).ravel()
    assert (abs(paths["estimate"] - truth) <= 3 * paths["std_error"]).all()
    ax = result.plot_event_study("law")
    assert_allclose(
        np.ravel([bars[0].get_ydata() for bars in ax.containers]).astype(float), paths["estimate"]
    )
    assert [text.get_text() for text in ax.get_legend().texts] == [
        "Own law",
        "Neighbours' law (ring)",
    ]


def test_dummies_for_the_start_are_not_summed(data):
    result = regress(data, "lead(diff(law), 2) + lag(diff(law), 0:1)")
    assert_allclose(
        result.event_study("law")[["period", "estimate"]].T, [[-2, 0, 1], result.params]
    )


def test_an_interaction_that_the_path_leaves_out_is_named(data):
    with pytest.warns(spp.SpillpanelWarning, match="leaves out 'law:x'"):
        regress(data, f"{LEADS_AND_LAGS} + law:x").event_study("law")


@pytest.mark.parametrize(
    ("side", "message"),
    [
        ("x", "needs leads and lags of 'law'"),
        ("law + lag(diff(law), 2)", "alone"),
        ("law + lag(law, 2)", "skip a period"),
        (
            "netlag(law, ring) + netmean(lag(law), ring) + cluster_time(half)",
            "same period of the same path",
        ),
    ],
)
def test_terms_that_make_no_path(data, side, message):
    with pytest.raises(spp.SpillpanelError, match=message):
        regress(data.assign(half=data.id % 2 * (data.id > 50)), side).event_study("law")
