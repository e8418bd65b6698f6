"""Periods as users have them: each spelling has its right order, step and gaps in every model."""

import pickle

import numpy as np
import pandas as pd
import pytest
from cases import term_values
from numpy.testing import assert_allclose, assert_array_equal

import spillpanel as spp

pytestmark = pytest.mark.filterwarnings("error::spillpanel.SpillpanelWarning")

NAN = np.nan
YEAR_ENDS = ["2013-12-28", "2015-01-03", "2016-01-02", "2016-12-31", "2017-12-30"]
# Five periods in a row, and what a panel says of them.
SPELLINGS = {
    "52 or 53 weeks": (YEAR_ENDS, "2013 to 2017, step 1 year"),
    "52 or 53 weeks, as dates": (pd.to_datetime(YEAR_ENDS), "2013 to 2017, step 1 year"),
    "a retailer's years": ("2013-02-02 2014-02-01 2015-01-31 2016-01-30 2017-01-28", "1 year"),
    "13 or 14 weeks": ("2020-03-28 2020-06-27 2020-09-26 2021-01-02 2021-04-03", "1 quarter"),
    "4, 4 and 5 weeks": ("2020-11-28 2021-01-02 2021-01-30 2021-02-27 2021-04-03", "1 month"),
    "four weeks": (pd.date_range("2020-01-04", periods=5, freq="28D"), "4 weeks"),
    "thirteen weeks": (pd.date_range("2020-01-11", periods=5, freq="91D"), "13 weeks"),
    "two years": ("2005/06 2006/07 2007/08 2008/09 2009/10", "2005 to 2009"),
    "two years over a century": ("1997-98 1998-99 1999-00 2000-01 2001-02", "1997 to 2001"),
    "two whole years": ([f"{y}\u2013{y + 1}" for y in range(2013, 2018)], "2013 to 2017"),
    "FY": ("FY2013 FY2014 FY2015 FY2016 FY2017", "2013 to 2017"),
    "short FY": ("FY98 FY99 FY00 FY01 FY02", "1998 to 2002"),
    "fiscal quarters": ("FY13Q3 FY13Q4 FY14Q1 FY14Q2 FY14Q3", "2013Q3 to 2014Q3"),
    "short quarters": ("3Q99 4Q99 1Q00 2Q00 3Q00", "1999Q3 to 2000Q3"),
    "decimal quarters": ([2000.25, 2000.5, 2000.75, 2001, 2001.25], "2000Q2 to 2001Q2"),
    "rounded quarters": ([2000.2, 2000.5, 2000.8, 2001, 2001.2], "2000Q2 to 2001Q2"),
    "rounded months": ([2000.83, 2000.92, 2001, 2001.08, 2001.17], "2000-11 to 2001-03"),
    "float32 months": (np.float32(2000 + np.arange(10, 15) / 12), "2000-11 to 2001-03"),
    "middles of months": ([2000.042, 2000.125, 2000.208, 2000.292, 2000.375], "2000-01 to 2000-05"),
    "decimal text": ("2000,25 2000,5 2000,75 2001 2001,25", "2000Q2 to 2001Q2"),
    "offsets": (
        pd.date_range("2020", periods=5, freq="MS", tz="Europe/Berlin").astype(str),
        "2020-01 to 2020-05",
    ),
    "hours over a clock change": (
        pd.date_range("2021-10-31", periods=5, freq="h", tz="Europe/Paris").astype(str),
        "1 hour",
    ),
    "first days, month first": ("10/1/1959 11/1/1959 12/1/1959 1/1/1960 2/1/1960", "1959-10 to"),
    "first days, day first": ("1.10.1959 1.11.1959 1.12.1959 1.1.1960 1.2.1960", "1959-10 to"),
    "short years": ("Nov-99 Dec-99 Jan-00 Feb-00 Mar-00", "1999-11 to 2000-03"),
    "short years around 1969": ("Nov-68 Dec-68 Jan-69 Feb-69 Mar-69", "1968-11 to 1969-03"),
    "short years around 1950": ("Nov-49 Dec-49 Jan-50 Feb-50 Mar-50", "1949-11 to 1950-03"),
    "short dates": ("31/03/20 30/06/20 30/09/20 31/12/20 31/03/21", "2020Q1 to 2021Q1"),
    "short year first": ("20-01-31 20-02-29 20-03-31 20-04-30 20-05-31", "2020-01 to 2020-05"),
    "a clock": ([f"1/31/2020 {h}:00 {'AP'[h % 12 < 9]}M" for h in (10, 11, 12, 1, 2)], "1 hour"),
    "words": ([f"Sept. {day}th, 2020" for day in range(8, 13)], "2020-09-08 to 2020-09-12"),
}


def labels_of(name):
    labels = SPELLINGS[name][0]
    return pd.Index(labels.split() if isinstance(labels, str) else labels)


def one_unit(periods):
    return pd.DataFrame({"id": 1, "t": periods, "x": np.arange(len(periods), dtype=float)})


@pytest.mark.parametrize("name", SPELLINGS)
def test_order_step_and_gap(name):
    data = one_unit(labels_of(name))
    assert SPELLINGS[name][1] in repr(spp.Panel(data, "id", "t"))
    assert_array_equal(term_values("lag(x)", data.iloc[::-1]), [3, 2, 1, 0, NAN])
    assert_array_equal(term_values("lag(x)", data.drop(index=2)), [NAN, 0, NAN, 3])


@pytest.mark.parametrize("name", SPELLINGS)
def test_each_label_alone_finds_its_period(name):
    labels = labels_of(name)
    calendar = spp.Panel(one_unit(labels), "id", "t")._rows.calendar
    assert [calendar.locate(labels[[at]], "")[0] for at in range(5)] == [0, 1, 2, 3, 4]


@pytest.mark.parametrize("name", SPELLINGS)
def test_a_changing_network_may_have_more_periods(name):
    labels = labels_of(name)
    edges = pd.DataFrame({"source": 2, "target": 1, "t": labels, "w": [1.0, 2, 3, 4, 5]})
    network = spp.Network.from_edges(edges, weight="w", time="t", normalize=False)
    data = pd.DataFrame({"id": np.repeat([1, 2], 4), "t": [*labels[:4]] * 2, "x": -1.0})
    data.loc[4:, "x"] = 1.0
    assert_array_equal(spp.netlag(data.x, network, data.id, data.t)[:4], [NAN, 2, 3, 4])


def test_year_ends_of_many_firms():
    others = pd.date_range("2013", periods=5, freq="YE-JUN").astype(str)
    data = pd.concat([one_unit(YEAR_ENDS), one_unit(others).assign(id=2)], ignore_index=True)
    assert "2013 to 2017" in repr(spp.Panel(data, "id", "t", "Y"))
    assert "2013 to 2017" in repr(spp.Panel(data.head(5), "id", "t", "Y"))
    daily = pd.DataFrame({"id": range(800), "t": pd.date_range("2015-01-01", periods=800)})
    assert "2015 to 2017" in repr(spp.Panel(daily, "id", "t", "Y"))


def test_one_day_in_two_zones_is_one_period():
    times = [f"2020-01-0{day} 00:00:00+0{zone}:00" for zone in (1, 2) for day in (1, 2)]
    panel = spp.Panel(pd.DataFrame({"id": [1, 1, 2, 2], "t": times}), "id", "t")
    assert "2 periods (2020-01-01 to 2020-01-02" in repr(panel)


@pytest.mark.parametrize(
    ("serials", "span"),
    [([43831, 43862, 43891], "2020-01 to 2020-03"), ([43555, 43646, 43738], "2019Q1 to 2019Q3")],
)
def test_serial_dates_are_announced(serials, span):
    with pytest.warns(spp.SpillpanelWarning, match=f"serial dates, so that {serials[0]} is"):
        assert span in repr(spp.Panel(one_unit(serials), "id", "t"))
    assert "1 month" in repr(spp.Panel(one_unit(serials), "id", "t", "M"))
    assert f"{serials[0]} to" in repr(spp.Panel(one_unit(serials), "id", "t", 1))
    assert "43830 to 43831" in repr(spp.Panel(one_unit([43830, 43831]), "id", "t"))


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (["9/1/1959", "10/1/1959"], "day or the month"),
        (["Jan-30", "Jan-31", "Feb-01"], "a year or a day"),
        (["2013/14", "2014/16"], "Cannot read '2013/14'"),
        ([2020.1, 2020.2, 2020.3, 2020.4], "decimal years"),
        (["2020.3", "2020.4", "2021.1"], "how many parts"),
        (["20-03-31", "20-06-30", "22-09-30"], "starts with the year"),
        (["now", "today"], "Cannot read"),
        (["9" * 19, "1"], "Cannot read"),
    ],
)
def test_what_stays_unclear(labels, message):
    with pytest.raises(spp.SpillpanelError, match=message):
        spp.Panel(one_unit(labels), "id", "t")


MONTHS = pd.date_range("1990", periods=240, freq="MS")
DAYS = pd.bdate_range("2020-01-01", periods=240)
INDEXES = {
    "day codes": MONTHS.strftime("%Y%m%d").astype(int),
    "month codes": MONTHS.strftime("%Y%m").astype(int),
    "minute codes": DAYS.strftime("%Y%m%d1630").astype(int),
    "serial months": (MONTHS - pd.Timestamp("1899-12-30")).days,
    "serial weekdays": (DAYS - pd.Timestamp("1899-12-30")).days,
    "decimal years": pd.Index(1990 + np.arange(240) / 12),
    "offsets": MONTHS.tz_localize("America/New_York").astype(str),
    "short years": MONTHS.strftime("%b-%y"),
    "short dates": DAYS.strftime("%d-%b-%y"),
    "first days": MONTHS.strftime("%m/%d/%Y"),
    "year and month": pd.MultiIndex.from_arrays([MONTHS.year, MONTHS.month]),
}


@pytest.fixture(scope="module")
def series():
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(240, 3)), columns=list("ABC"))
    return frame.assign(B=frame.B + 0.8 * frame.A.shift(fill_value=0))


def net(frame, **options):
    return spp.Connectedness(frame, **options).fit().net


@pytest.mark.parametrize("name", INDEXES)
def test_series_that_come_newest_first(series, name):
    assert net(series)["A"] > 30
    assert_allclose(net(series.set_axis(INDEXES[name]).iloc[::-1]), net(series))


def test_row_numbers_keep_the_order_and_years_do_not(series):
    for first in (0, 5000, 200_001):
        assert_allclose(net(series.set_axis(np.arange(240)[::-1] + first)), net(series))
    with pytest.warns(spp.SpillpanelWarning, match="as years from 1780"):
        assert_allclose(net(series.set_axis(range(1780, 2020)).iloc[::-1]), net(series))


def test_labels_with_digits_that_are_no_periods(series):
    with pytest.warns(spp.SpillpanelWarning, match="given order, from 'wave 0' to 'wave 239'"):
        result = spp.Connectedness(series.rename(index="wave {}".format)).fit()
    assert "given order" in str(result.summary())


@pytest.mark.parametrize(
    "dates",
    [range(1780, 2020), *map(INDEXES.get, ["day codes", "serial months", "decimal years"])],
)
def test_dates_are_no_series(series, dates):
    dated = series.assign(when=np.array(dates)).iloc[::-1]
    with pytest.raises(spp.SpillpanelError, match=r"'when' holds dates.*time='when'"):
        spp.Connectedness(dated)
    assert_allclose(net(dated, time="when"), net(series))


def test_series_near_2000_are_no_dates(series):
    assert_allclose(net(2000 + 20 * series), net(series))


@pytest.mark.parametrize("name", ["offsets", "short years", "first days"])
def test_subperiods_read_the_same_dates(series, name):
    index = INDEXES[name]
    model = pickle.loads(pickle.dumps(spp.Connectedness(series.set_axis(index))))
    parts = model.subperiods({"a": ("1995", "2004"), "b": (index[60], index[179])})
    for key in "ab":
        assert_allclose(parts[key].net, net(series.iloc[60:180]))
