"""Nearly equal ids are named, and Stata's codes stand in for their labels."""

import pickle

import numpy as np
import pandas as pd
import pytest
from doubts import Doubt, may_warn
from numpy.testing import assert_allclose, assert_array_equal

import spillpanel as spp

FULL_WIDTH = "\uff26\uff49\uff52\uff4d 1"


@pytest.fixture
def firms():
    data = pd.MultiIndex.from_product([range(1, 31), range(1, 7)], names=["id", "t"]).to_frame(
        False
    )
    data[["y", "x"]] = np.random.default_rng(0).normal(size=(180, 2))
    return data.assign(firm="Firm " + data.id.astype(str), region="R" + (data.id // 2).astype(str))


@pytest.mark.parametrize("slip", ["FIRM 1", "Firm 1.", FULL_WIDTH, "Firm\t1", "Firm\u00a0 1"])
def test_a_slip_in_a_unit(firms, slip):
    assert spp.Panel(firms, "firm", "t").similar_ids == {}
    firms.loc[2, "firm"] = slip
    with pytest.warns(spp.SpillpanelWarning, match="Nearly equal.*unit column 'firm'") as heard:
        panel = spp.Panel(firms, "firm", "t")
    assert repr(slip) in str(heard[0].message)
    assert "'Firm 1'" in str(heard[0].message)
    assert panel.similar_ids == {"firm": [tuple(sorted(["Firm 1", slip]))]}


def test_the_attribute_lists_all(firms):
    firms["firm"] = firms.firm.mask(firms.t == 1, firms.firm.str.upper())
    firms.loc[0, "region"] = "r0"
    with pytest.warns(spp.SpillpanelWarning, match="30 cases.*Panel.similar_ids"):
        panel = spp.Panel(firms.assign(lists=[[1]] * 180).set_index(["firm", "t"]))
    assert {name: len(sets) for name, sets in panel.similar_ids.items()} == {
        "firm": 30,
        "region": 1,
    }


@may_warn(Doubt.FEW_CLUSTERS, Doubt.UNEVEN_CLUSTERS, Doubt.FEW_DEGREES)
@pytest.mark.parametrize(
    ("formula", "options"), [("y ~ x + absorb(region)", {}), ("y ~ x", {"cluster_by": "region"})]
)
def test_a_slip_in_a_group(firms, formula, options):
    firms.loc[[6, 7], "region"] = "r1"
    with pytest.warns(spp.SpillpanelWarning, match="Nearly equal.*'region'.*'R1' and 'r1'"):
        spp.regress(formula, firms, **options)


def test_a_slip_in_a_credit_register(firms):
    loans = firms.assign(bank=np.where(firms.id == 3, "ALPHA", "Alpha"), x=firms.x.abs())
    with pytest.warns(spp.SpillpanelWarning, match="'bank'.*'ALPHA' and 'Alpha'"):
        spp.RelationshipShocks.prepare(loans, price="y", quantity="x", time="t", min_banks=1)


def test_long_ids_from_polars_keep_their_digits():
    polars = pytest.importorskip("polars")
    frame = polars.DataFrame({"id": [1, 2, 3], "t": 1, "owner": [2**53 + 1, 2**53, None]})
    assert spp.Panel(frame, "id", "t").frame["owner"].dropna().tolist() == [2**53 + 1, 2**53]


def through_stata(frame, folder, **labels):
    frame.to_stata(folder / "a.dta", write_index=False, value_labels=labels)
    return spp.read_table(folder / "a.dta")


NAMES = {code: f"Firm {code}" for code in range(1, 31)}
RING = pd.DataFrame({"source": np.roll(np.arange(1, 31), 1), "target": np.arange(1, 31)})


def fitted(data, edges, **options):
    networks = {"w": pickle.loads(pickle.dumps(spp.Network.from_edges(edges)))}
    return spp.regress("y ~ lag(x) + netlag(x, w)", data, networks=networks, **options).params


@may_warn(Doubt.FEW_CLUSTERS, Doubt.SMALL_CLUSTERS)
def test_codes_stand_in_for_labels(firms, tmp_path):
    expected = fitted(firms, RING, unit="id", time="t")
    waves = dict(enumerate(["start", "Wave 2", "Wave 3", "Wave 4", "Wave 5", "end"], 1))
    data = through_stata(firms, tmp_path, id=NAMES, t=waves)
    assert data.attrs["value_codes"]["id"]["Firm 10"] == 10
    by_name = RING.map(NAMES.get)
    labelled = through_stata(RING, tmp_path, source=NAMES, target=NAMES)
    for edges in (RING, by_name, labelled):
        assert_allclose(fitted(data, edges, unit="id", time="t"), expected)
    assert_allclose(fitted(firms, labelled, unit="id", time="t"), expected)
    renamed = data.rename(columns={"id": "who"}).iloc[::-1].set_index(["who", "t"])
    assert_allclose(
        fitted(pickle.loads(pickle.dumps(renamed)), RING, unit="who", time="t"), expected
    )


def test_codes_do_not_join_two_sets_of_labels(firms, tmp_path):
    data = through_stata(firms, tmp_path, id=NAMES)
    banks = {code: f"Bank {code}" for code in NAMES}
    with pytest.raises(spp.SpillpanelError, match="None of the 30"):
        fitted(data, through_stata(RING, tmp_path, source=banks, target=banks), unit="id", time="t")


def test_labels_that_are_periods_beat_their_codes(firms, tmp_path):
    data = through_stata(firms, tmp_path, t={code: str(2020 - code) for code in range(1, 7)})
    assert_array_equal(spp.Panel(data, "id", "t").periods, [str(y) for y in range(2014, 2020)])


def test_codes_that_follow_the_alphabet(firms, tmp_path):
    encoded = dict(enumerate(sorted(f"Wave {number}" for number in range(7, 13)), 1))
    with pytest.raises(spp.SpillpanelError, match="follow the alphabet, not the numbers"):
        spp.Panel(through_stata(firms, tmp_path, t=encoded), "id", "t")
    data = through_stata(firms[firms.t < 3], tmp_path, t={1: "after", 2: "before"})
    with pytest.warns(spp.SpillpanelWarning, match="follow the alphabet: 'after', 'before'"):
        spp.Panel(data, "id", "t")


@pytest.mark.filterwarnings("error::spillpanel.SpillpanelWarning")
def test_series_follow_the_codes_of_waves(tmp_path):
    series = pd.DataFrame(np.random.default_rng(0).normal(size=(60, 2)), columns=["a", "b"])
    waves = {code: f"Wave {code}" for code in range(60)}
    data = through_stata(series.assign(t=range(60)).iloc[::-1], tmp_path, t=waves)
    expected = spp.Connectedness(series).fit().table
    assert_allclose(spp.Connectedness(data, time="t").fit().table, expected)


def test_the_summary_repeats_nearly_equal_units_effects_and_clusters():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {"t": np.tile(range(4), 60), "x": rng.normal(size=240), "y": rng.normal(size=240)}
    )
    data["firm"] = np.repeat([f"Firm {at}" for at in range(59)] + ["FIRM 1"], 4)
    data["region"] = np.repeat([f"Region {at}" for at in range(29)] + ["region 1"], 8)
    for formula, options, slip in [
        ("y ~ x", {"unit": "firm", "time": "t"}, "FIRM 1"),
        ("y ~ x + absorb(region)", {}, "region 1"),
        ("y ~ x", {"cluster_by": "region"}, "region 1"),
    ]:
        with pytest.warns(spp.SpillpanelWarning, match="Nearly equal ids"):
            assert any(slip in doubt for doubt in spp.regress(formula, data, **options).warnings)


def test_long_integer_groups_with_a_gap_stay_apart():
    groups = pd.array([2**53 + 1, 2**53, None, 5] * 10, "Int64")
    data = pd.DataFrame({"g": groups, "x": np.arange(40) ** 2, "y": np.sin(np.arange(40))})
    assert "g (3)" in str(spp.regress("y ~ x + absorb(g)", data).summary())
    dummies = spp.regress("y ~ x + C(g)", data).params.index[-2:]
    assert dummies.tolist() == [f"C(g)[T.{2**53}]", f"C(g)[T.{2**53 + 1}]"]
