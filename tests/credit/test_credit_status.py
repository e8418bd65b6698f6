"""The zombie definitions: by eye on small tables, and against plain pandas."""

import pickle

import numpy as np
import pandas as pd
import pytest
from credit_cases import random_accounts, shifted

import spillpanel as spp
from spillpanel import credit

NAN = np.nan


def spelled(firms, name):
    """Each firm's years as text: Y for true, n for false and ? for missing."""
    frame = firms.frame.sort_values("year")
    letters = frame[name].astype(object).map({True: "Y", False: "n"}).fillna("?")
    return letters.groupby(frame["firm"]).agg("".join).to_dict()


@pytest.fixture
def runs():
    paths = {
        "losses": {1: (-5, 1), 2: (-5, 1), 3: (-5, 1), 4: (2, 1), 5: (-5, 1)},
        "exactly one": {1: (1, 2), 2: (2, 2), 3: (1, 2), 4: (1, 2), 5: (1, 2)},
        "gap": {1: (0, 1), 2: (0, 1), 4: (0, 1), 5: (9, 1)},
        "no interest": {1: (-5, 1), 2: (-5, 0), 3: (-5, 1), 4: (-5, 1)},
        "no earnings": {1: (NAN, 0), 2: (0, 1), 3: (0, 1), 4: (0, 1)},
    }
    rows = [(f, 2000 + t, *pair) for f, path in paths.items() for t, pair in path.items()]
    frame = pd.DataFrame(rows, columns=["firm", "year", "ebit", "interest"])
    return frame.assign(industry="steel", age=frame["year"] - 1993)


def test_coverage_definition_by_eye(runs):
    firms = credit.Firms(runs)
    assert spelled(firms.classify("coverage"), "zombie") == {
        "losses": "??Ynn",
        "exactly one": "??nnY",
        "gap": "????",
        "no interest": "??nn",
        "no earnings": "???Y",
    }
    assert spelled(firms.classify("coverage", run=2), "zombie")["gap"] == "?Y?n"
    assert spelled(firms.classify("coverage", coverage_below=3), "zombie")["losses"] == "??YYY"
    old = spelled(firms.classify("coverage", age="age", older_than=10), "zombie")
    assert (old["losses"], old["no earnings"]) == ("??nnn", "???Y")


def test_exits_by_eye(runs):
    firms = credit.Firms(runs).classify("coverage")
    assert spelled(firms, "exits")["gap"] == "nnn?"
    assert spelled(firms, "exiting")["no earnings"] == "???Y"
    assert spelled(firms, "staying")["no earnings"] == "???n"
    assert spelled(firms, "staying")["losses"] == "??Yn?"
    runs["failed"] = runs["firm"].map({"exactly one": 2006})
    runs["fails"] = runs["year"] + 1 == runs["failed"]
    for option in ({"exit_year": "failed"}, {"exits": "fails"}):
        firms = credit.Firms(runs).classify("coverage", **option)
        assert spelled(firms, "exiting")["exactly one"] == "??nnY"
        assert spelled(firms, "staying")["no earnings"] == "???Y"  # it merged


@pytest.fixture
def peers():
    """Medians: leverage 0.4 and coverage 4. Prime rates are 0.02, 0.03 and 0.07."""
    rows = {
        "prime a": (20, 10, 0.2),
        "prime b": (30, 20, 0.6),
        "prime c": (90, 30, 2.1),
        "no debt": (-5, 0, 0.0),
        "median": (8, 40, 2.0),
        "zombie": (-4, 80, 0.8),
        "dear": (-4, 70, 2.45),
        "repaid": (-1, 0, 1.0),
        "indebted": (4.8, 60, 0.6),
        "weak": (1, 5, 1.0),
        "weaker": (-1, 45, 9.0),
    }
    now = pd.DataFrame(rows.values(), pd.Index(rows, name="firm"), ["ebit", "debt", "interest"])
    before = now.copy()
    before.loc["repaid", "debt"] = 90
    frame = pd.concat({2001: before, 2002: now}, names=["year"]).reset_index()
    return frame.assign(industry="steel", assets=100)


def having(firms, name):
    values = firms.frame.query("year == 2002").set_index("firm")[name]
    return set(values.index[values.fillna(False)]), set(values.index[values.isna()])


def test_subsidised_and_leverage_definitions_by_eye(peers):
    firms = credit.Firms(peers).classify("subsidised")
    assert having(firms, "distressed") == ({"zombie", "dear", "repaid", "weaker"}, set())
    assert having(firms, "zombie") == ({"zombie"}, {"repaid"})
    assert firms.frame.query("year == 2001")[["distressed", "zombie"]].isna().all(axis=None)
    no_debt = firms.frame.query("firm == 'no debt'").iloc[0]
    assert no_debt["coverage"] == np.inf
    assert np.isnan(no_debt["interest_rate"])
    assert having(firms.classify("subsidised", benchmark="mean"), "zombie")[0] == {"zombie", "dear"}
    assert having(firms.classify("leverage"), "zombie") == ({"zombie", "indebted"}, {"repaid"})


def test_an_industry_without_prime_firms(peers):
    coal = peers[~peers["firm"].str.startswith("prime")]
    coal = coal.assign(industry="coal", firm="coal " + coal["firm"])
    firms = credit.Firms(pd.concat([peers, coal]))
    with pytest.warns(
        spp.SpillpanelWarning, match="1 industry-year, first 'coal' in 2002.* 8 rows"
    ):
        shares = firms.classify("subsidised").by_industry("zombie")["zombie"]
    assert np.isnan(shares["coal", 2002])
    assert shares["steel", 2002] == 0.1
    pooled = firms.classify("subsidised", no_benchmark="economy")
    assert having(pooled, "zombie")[0] == {"zombie", "coal zombie"}


def by_pandas(frame, definition, window=2, leverage_quantile=0.5, benchmark="median"):
    frame = frame.assign(
        coverage=(frame.ebit / frame.interest).mask(
            (frame.interest == 0) & frame.ebit.notna(), np.inf
        ),
        leverage=frame.debt / frame.assets,
        rate=frame.interest / frame.debt.where(frame.debt > 0),
    )
    if definition == "coverage":
        past = pd.concat([shifted(frame, "coverage", k) for k in range(3)], axis=1)
        return (past < 1).all(axis=1).astype(float).where(past.notna().all(axis=1))
    cells = [frame.industry, frame.year]
    leverage, coverage = (
        sum(shifted(frame, name, k) for k in range(window)) / window
        for name in ("leverage", "coverage")
    )
    distressed = leverage > leverage.groupby(cells).transform("quantile", leverage_quantile)
    known = leverage.notna()
    if definition == "subsidised":
        distressed &= coverage < coverage.groupby(cells).transform("median")
        known &= coverage.notna()
    prime = frame.rate.where(frame.coverage > 8.5).groupby(cells).transform(benchmark)
    known &= prime.notna() & (frame.rate.notna() | ~distressed)
    return (distressed & (frame.rate < prime)).astype(float).where(known)


@pytest.mark.filterwarnings("ignore:No firm with debt")
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("definition", "options"),
    [
        ("coverage", {}),
        ("subsidised", {}),
        ("leverage", {}),
        ("subsidised", {"window": 3, "leverage_quantile": 0.25, "benchmark": "mean"}),
    ],
)
def test_definitions_match_pandas(seed, definition, options):
    frame = random_accounts(seed)
    found = credit.Firms(frame).classify(definition, **options).frame["zombie"]
    expected = by_pandas(frame, definition, **options)
    assert expected.sum() > 10
    pd.testing.assert_series_equal(found.astype(float), expected, check_names=False)


def test_own_names_dates_and_index_change_nothing():
    frame = random_accounts(0)
    expected = credit.Firms(frame).classify("leverage", no_benchmark="economy").frame["zombie"]
    names = {
        name: f"my {name}" for name in ("firm", "industry", "ebit", "interest", "debt", "assets")
    }
    other = frame.rename(columns=names).assign(
        year=pd.to_datetime(frame.year.astype(str) + "-12-31")
    )
    other.index = np.zeros(len(other), dtype=int)
    before = other.copy()
    firms = credit.Firms(other, **names).classify("leverage", no_benchmark="economy")
    assert pickle.loads(pickle.dumps(firms)).frame["zombie"].array.equals(expected.array)
    pd.testing.assert_frame_equal(other, before)


def test_assign_follows_the_calendar_and_leaves_the_original():
    frame = random_accounts(1)
    firms = credit.Firms(frame)
    wider = firms.assign(growth="diff(log(sales))", fast="growth > 0").frame
    growth = np.log(frame.sales / shifted(frame, "sales", 1))
    np.testing.assert_allclose(wider["growth"], growth)
    np.testing.assert_array_equal(wider["fast"], (growth > 0).astype(float).where(growth.notna()))
    assert "growth" not in firms.frame


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"interest": -1.0}, {}, "'interest' is negative in 22 rows"),
        ({"ebit": "n.a."}, {}, "ebit"),
        ({"assets": np.inf}, {}, "'assets' is infinite"),
        ({}, {"leverage_quantile": 50}, "from 0 to 1"),
        ({}, {"older_than": 10}, "age= and older_than="),
        ({}, {"exits": "year"}, "neither true nor false"),
        ({"flag": 1}, {"exit_year": "flag"}, "For a flag, use exits="),
        ({}, {"exit_year": "year"}, "changes within a firm"),
    ],
)
def test_refusals(peers, change, options, message):
    with pytest.raises(spp.SpillpanelError, match=message):
        credit.Firms(peers.assign(**change)).classify("subsidised", **options)


def test_doubts(peers):
    with pytest.warns(spp.SpillpanelWarning, match="replaces your columns 'leverage'"):
        credit.Firms(peers.assign(leverage=1)).classify("subsidised")
    with pytest.warns(spp.SpillpanelWarning, match="No firm has a known status"):
        credit.Firms(peers).classify("coverage")
    with pytest.warns(spp.SpillpanelWarning, match="step by 2"):
        credit.Firms(peers.assign(year=2 * peers.year))
    with pytest.raises(spp.SpillpanelError, match="overwrite 'leverage'"):
        credit.Firms(peers.rename(columns={"debt": "leverage"}), debt="leverage").classify(
            "leverage"
        )
