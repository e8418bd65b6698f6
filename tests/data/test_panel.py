import datetime

import numpy as np
import pandas as pd
import polars as pl
import pytest
from cases import Case, term_values
from numpy.testing import assert_allclose, assert_array_equal

import spillpanel as spp

NAN = np.nan
SPELLINGS = {
    "integers": ([1, 2, 3], "step 1"),
    "decades": ([1960, 1970, 1980], "step 10"),
    "year text": (["2005", " 2006", "2007"], "step 1"),
    "year floats": ([2005.0, 2006.0, 2007.0], "step 1"),
    "unpadded text": (["9", "10", "11"], "step 1"),
    "quarter dates": (["2019-10-01", "2020-01-01", "2020-04-01"], "1 quarter"),
    "quarters": (["2019Q4", "2020Q1", "2020q2"], "1 quarter"),
    "quarters, year last": (["Q4 2019", "Q1 2020", "Q2 2020"], "1 quarter"),
    "quarter codes": ([20194, 20201, 20202], "1 quarter"),
    "quarters, number first": (["4Q2019", "1Q2020", "2Q2020"], "1 quarter"),
    "week codes": ([201951, 201952, 202001], "1 week"),
    "dates from a spreadsheet": (["1/31/2020 0:00", "2/29/2020 0:00", "3/31/2020 0:00"], "1 month"),
    "early dates": ([datetime.date(year, 1, 1) for year in (1500, 1550, 1600)], "50 years"),
    "early periods": (pd.period_range("1500", periods=3, freq="Y"), "1500 to 1502"),
    "halves": (["2019h2", "2020h1", "2020h2"], "2 quarters"),
    "months": (["2019m11", "2019m12", "2020m1"], "1 month"),
    "month codes": ([201911, 201912, 202001], "1 month"),
    "month code text": (["201911", "201912", "202001"], "1 month"),
    "quarter-end codes": ([201912, 202003, 202006], "1 quarter"),
    "day codes": ([20191231, 20200331, 20200630], "1 quarter"),
    "month names": (["Nov 2019", "Dec 2019", "Jan 2020"], "1 month"),
    "iso months": (["2019-11", "2019-12", "2020-01"], "1 month"),
    "stata days": (["31dec2019", "31dec2020", "31dec2021"], "1 year"),
    "day first": (["31/01/2020", "29/02/2020", "31/03/2020"], "1 month"),
    "month first": (["1/31/2020", "2/29/2020", "3/31/2020"], "1 month"),
    "weeks": (["2020w52", "2020w53", "2021w1"], "1 week"),
    "month ends": (pd.date_range("2020-01-31", periods=3, freq="ME"), "1 month"),
    "last business days": (pd.date_range("2020-01-31", periods=3, freq="BME"), "1 month"),
    "business days": (pd.bdate_range("2021-01-07", periods=3), "1 business day"),
    "days over a clock change": (
        pd.date_range("2021-03-27", periods=3, tz="Europe/Paris"),
        "1 day",
    ),
    "hours": (pd.date_range("2021-10-31 01:00", periods=3, freq="h", tz="Europe/Paris"), "1 hour"),
    "periods": (pd.period_range("2019Q4", periods=3, freq="Q"), "1 quarter"),
    "fiscal years": (pd.period_range("2019", periods=3, freq="Y-JUN"), "2019 to 2021, step 1 year"),
    "date objects": ([datetime.date(year, 6, 30) for year in (2019, 2020, 2021)], "1 year"),
    "categories": (
        pd.Categorical(["2019Q4", "2020Q1", "2020Q2"], ["2020Q2", "2020Q1", "2019Q4"]),
        "1 quarter",
    ),
    "nullable": (pd.array([1, 2, 3], dtype="Int64"), "step 1"),
}


def one_unit(periods):
    return pd.DataFrame({"id": 1, "t": periods, "x": np.arange(len(periods), dtype=float)})


@pytest.mark.parametrize("name", SPELLINGS)
def test_consecutive_periods_are_recognised(name):
    periods, step = SPELLINGS[name]
    data = one_unit(periods).iloc[[2, 0, 1]]
    assert_array_equal(term_values("lag(x)", data), [1, NAN, 0])
    assert step in repr(spp.Panel(data, "id", "t"))


def test_a_gap_has_no_lag():
    data = one_unit([1, 2, 4, 5])
    assert_array_equal(term_values("lag(x)", data), [NAN, 0, NAN, 2])
    assert_array_equal(term_values("lag(x, 2)", data), [NAN, NAN, 1, NAN])
    assert_array_equal(term_values("diff(x)", data), [NAN, 1, NAN, 1])


def test_a_gap_is_counted(case):
    result = case.with_rows((case.data.id != 0) | (case.data.t != 2003)).fit("y ~ lag(y)")
    assert result.rows_lost == {"first periods, needed for lags": 150, "missing lag(y)": 1}


@pytest.mark.parametrize(
    ("periods", "freq", "message"),
    [
        (["03/04/2020", "03/05/2020"], None, "day or the month first.*to_datetime"),
        (["spring", "summer"], None, "'spring'"),
        (["2020Q1", "2020Q5"], None, "'2020Q5'"),
        ([2020.37, 2020.5], None, "2020.37"),
        ([202003, 202004, 202101], None, "freq='Q' or freq='M'"),
        ([20191, 20192, 20201], None, "how many parts.*'2020h1'"),
        ([201901, 201902, 202001], None, "how many parts"),
        (["2019-3", "2019-4", "2020-1"], None, "how many parts.*'2020Q1'"),
        (["2020w51", "2020w52", "2021w1"], None, "no week 53 of 2020"),
        ([202051, 202052, 202101], None, "no week 53 of 2020"),
        (["2020", ""], None, "missing in 1 row"),
        ([1, None], None, "missing in 1 row"),
        ([2000, 2005, 2007], 5, "2007.*falls between"),
        ([1, 2], "fortnight", "Cannot read freq"),
        ([1, 2], "Q", "do not name a quarter"),
        (["2020-01-01", "2020-02-01"], "Y", "1 duplicate row.*share a period"),
    ],
)
def test_unclear_periods_are_refused(periods, freq, message):
    with pytest.raises(spp.SpillpanelError, match=message):
        spp.Panel(one_unit(periods), "id", "t", freq)


@pytest.mark.parametrize(
    ("periods", "freq", "expected"),
    [
        ([20191, 20192, 20201], "Q", "2019Q1 to 2020Q1"),
        (["2019-03", "2019-04", "2020-01"], "M", "2019-03 to 2020-01"),
        ([2000, 2002], 1, "step 1"),
        ([2000, 2010], "5Y", "step 5 years"),
        ([202003, 202004, 202101], "Q", "2020Q3 to 2021Q1"),
        ([202012, 202101], 1, "202012 to 202101, step 1"),
        (["2020-03-31", "2021-12-31"], "YE", "2020 to 2021"),
    ],
)
def test_freq_overrides_the_inferred_step(periods, freq, expected):
    assert expected in repr(spp.Panel(one_unit(periods), "id", "t", freq))


def test_duplicates_are_refused_with_count_and_first_pair(case):
    data = pd.concat([case.data, case.data.iloc[[7, 9]]])
    with pytest.raises(spp.SpillpanelError, match=r"2 duplicate rows.*unit 7 in 2000"):
        spp.Panel(data, "id", "t")


@pytest.mark.parametrize(
    ("ids", "message"),
    [
        (["a", " a"], "more than one way"),
        ([1, "1"], "more than one way"),
        ([1, None], "missing"),
        ([1e17, 2e17], "digit"),
    ],
)
def test_unsafe_ids_are_refused(ids, message):
    with pytest.raises(spp.SpillpanelError, match=message):
        spp.Panel(pd.DataFrame({"id": ids, "t": [1, 2]}), "id", "t")


@pytest.mark.filterwarnings("ignore:The instruments are weak")
def test_every_way_to_pass_data_gives_one_fit(case):
    formula = "y ~ lag(y) + x + cluster_time(g)"
    holed = case.data.assign(x=case.data.x.mask(case.data.index == 500))
    expected = spp.NetworkPanel.from_formula(formula, holed, "id", "t").fit().params
    for arguments in (
        (spp.Panel(holed, "id", "t"),),
        (holed.set_index(["id", "t"]),),
        (holed.set_index(["t", "g", "id"]), "id", "t"),
        (holed.convert_dtypes(), "id", "t"),
        (holed.astype(object), "id", "t"),
        (holed.astype({"id": "category", "g": "category", "t": "int16"}), "id", "t"),
        (pl.DataFrame({name: values.to_numpy() for name, values in holed.items()}), "id", "t"),
    ):
        assert_allclose(spp.NetworkPanel.from_formula(formula, *arguments).fit().params, expected)


@pytest.mark.filterwarnings("ignore:The instruments are weak")
def test_the_frame_and_the_model_do_not_touch_each_other(case):
    data, edges = case.data.copy(), case.edges.copy()
    model = Case(data, edges).model()
    pd.testing.assert_frame_equal(data, case.data)
    pd.testing.assert_frame_equal(edges, case.edges)
    data.loc[:, "y"] = 0.0
    edges.loc[:, "weight"] = 1.0
    pd.testing.assert_series_equal(model.fit().resid, case.fit().resid)


@pytest.mark.parametrize(
    ("change", "arguments", "message"),
    [
        (lambda d: d, ("firm", "t"), "Unknown unit column 'firm'"),
        (lambda d: d, (), "unit= and time="),
        (lambda d: d.iloc[:0], ("id", "t"), "no rows"),
        (lambda d: d.to_numpy(), ("id", "t"), "DataFrame"),
        (lambda d: pd.concat([d, d.id], axis=1), ("id", "t"), "2 columns are named 'id'"),
    ],
)
def test_bad_frames(case, change, arguments, message):
    with pytest.raises(spp.SpillpanelError, match=message):
        spp.Panel(change(case.data), *arguments)


def test_an_index_with_time_first_is_refused(case):
    swapped = case.data.set_index(["t", "id"])
    with pytest.raises(spp.SpillpanelError, match="swaplevel"):
        spp.Panel(swapped)
    assert len(spp.Panel(swapped, "id", "t").units) == 150


def test_polars_keeps_time_zones_and_the_order_of_categories():
    frame = pl.DataFrame({"id": 1, "year": [2020, 2021], "size": ["small", "large"]}).with_columns(
        pl.col("size").cast(pl.Enum(["small", "large"])),
        t=pl.datetime("year", 1, 1, time_zone="Europe/Berlin"),
        unused=pl.struct("id", "year"),
    )
    panel = spp.Panel(frame.lazy(), "id", "t")
    assert "2020 to 2021" in repr(panel)
    assert list(panel.frame["size"].cat.categories) == ["small", "large"]


@pytest.mark.filterwarnings("ignore:The instruments are weak")
def test_arrow_dictionaries_and_decimals(case):
    pa = pytest.importorskip("pyarrow")
    wrap = pd.arrays.ArrowExtensionArray
    rounded = case.with_columns(x=case.data.x.round(4).mask(case.data.index == 400))
    arrow = case.with_columns(
        x=wrap(pa.array(rounded.data.x).cast(pa.decimal128(12, 4))),
        **{name: wrap(pa.array(case.data[name]).dictionary_encode()) for name in ("id", "t", "g")},
    )
    assert_allclose(arrow.fit().params, rounded.fit().params)


@pytest.mark.parametrize("share", [1.0, 0.7])
def test_a_large_panel_lags_like_pandas(share):
    rng = np.random.default_rng(0)
    data = pd.MultiIndex.from_product([range(60_000), range(6)], names=["id", "t"]).to_frame(False)
    data = data.assign(y=rng.normal(size=len(data)))[rng.random(len(data)) < share]
    expected = data[["id", "t"]].merge(data.eval("t = t + 1"), how="left")["y"]
    np.testing.assert_array_equal(spp.lag(data.y, data.id, data.t), expected)
