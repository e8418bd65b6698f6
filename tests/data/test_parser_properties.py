"""Any input gives a value or a SpillpanelError, and what is written reads back the same."""

import contextlib
import datetime

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import spillpanel as spp
from spillpanel.data.labels import encode_units, match
from spillpanel.data.periods import build_calendar
from spillpanel.data.similar import similar_groups
from spillpanel.io.delimited import read_delimited
from spillpanel.io.read_options import ReadOptions

quick = settings(max_examples=60)
guesses = pytest.mark.filterwarnings(
    "ignore:(file |Line \\d+ of file|Column .* of file):spillpanel.SpillpanelWarning"
)


def joined(pieces, most):
    return st.lists(st.sampled_from(pieces), max_size=most).map("".join)


DATE_PIECES = [
    *[
        "0000",
        "9999",
        "2020",
        "1",
        "00",
        "13",
        "31",
        "53",
        "Jan",
        "Q",
        "w",
        "m",
        "FY",
        "T",
        "Z",
        "+01:00",
        "12:30",
        "pm",
    ],
    *"-/.,: ",
]
SHAPES = ["{}-{}-{}", "{}/{}", "{}.{}", "{}w{}", "{}Q{}", "Jan-{}", "FY{}", "{}/{}/{} 1:00+01:00"]
FIELDS = st.sampled_from(["0000", "0001", "9999", "2020", "2021", "0", "1", "02", "12", "31", "99"])
LABELS = st.one_of(
    st.lists(kind, min_size=1, max_size=4)
    for kind in (
        joined(DATE_PIECES, 6),
        *(st.builds(shape.format, FIELDS, FIELDS, FIELDS) for shape in SHAPES),
        st.text(max_size=8),
        st.integers(),
        st.integers(1700, 22_000_000),
        st.floats(),
        st.floats(1999, 2002),
        st.dates(),
        st.datetimes(),
        st.one_of(st.integers(), st.text(max_size=3), st.dates(), st.booleans(), st.none()),
    )
)
FREQS = st.sampled_from([None, None, 1, 10**30, "Y", "Q", "M", "W", "B", "2D", "h", "9" * 30 + "Y"])


@settings(max_examples=150)
@given(LABELS, FREQS, LABELS)
def test_any_periods(labels, freq, others):
    frame = pd.DataFrame({"id": range(len(labels)), "t": pd.Series(labels, dtype=object)})
    with contextlib.suppress(spp.SpillpanelError):
        panel = spp.Panel(frame, "id", "t", freq)
        assert f"{len(labels)} row" in repr(panel)
        calendar = panel._rows.calendar
        assert len(calendar.locate(pd.Index(others, dtype=object), "")) == len(others)


FORMS = ["%Y-%m-%d", "%Y%m%d", "%Y/%m/%d", "%d %b %Y", "%B %d, %Y", "%d%b%Y", "%a, %d %b %Y 16:30"]


@quick
@given(
    st.lists(
        st.dates(datetime.date(1700, 1, 1), datetime.date(2200, 1, 1)), min_size=1, unique=True
    ),
    st.sampled_from(FORMS),
)
def test_days_read_back(days, form):
    periods = build_calendar(pd.Index([day.strftime(form) for day in days]), "D", "")[1]
    assert periods.tolist() == [(day - min(days)).days for day in days]


@quick
@given(st.integers(1700, 2100), st.integers(0, 360), st.sampled_from(["Y", "Q", "M", "B", "D"]))
def test_the_labels_of_a_calendar_read_back(year, start, freq):
    dates = pd.date_range(str(year), periods=start + 1)[-1]
    labels = pd.date_range(
        dates, periods=15, freq={"Y": "YS", "Q": "QS", "M": "MS"}.get(freq, freq)
    )
    calendar = build_calendar(labels, None, "")[0]
    written = pd.Index([calendar.label(period) for period in range(15)])
    assert calendar.base == freq
    assert_array_equal(calendar.locate(written, ""), range(15))
    assert_array_equal(build_calendar(written, None, "")[1], range(15))


@quick
@given(st.integers(1900, 2040), st.integers(2, 90))
def test_short_years_leave_no_jump(first, count):
    labels = pd.Index([f"Jun-{year % 100:02}" for year in range(first, first + count)])
    assert_array_equal(build_calendar(labels, None, "")[1], range(count))


ID_PIECES = [*"aA01.- \0\n\u00df\uff11\u0301", "ss"]
IDS = st.lists(
    st.one_of(joined(ID_PIECES, 4), st.integers(), st.floats(), st.booleans(), st.none()),
    max_size=5,
)


@quick
@given(IDS, IDS)
def test_any_ids(first, second):
    with contextlib.suppress(spp.SpillpanelError):
        ids, known = (encode_units(pd.Series(v, dtype=object), "")[1] for v in (first, second))
        assert all(len(group) > 1 for group in similar_groups(ids))
        positions = match(ids, known, "", "")
        found = positions[positions >= 0]
        assert len(positions) == len(ids)
        assert len(set(found)) == len(found)


@quick
@given(
    st.lists(st.integers(0, 2**63 - 1), min_size=1, unique=True),
    st.sampled_from(["{}", " {} ", "{:020}", "{}.0"]),
)
def test_ids_read_back(numbers, form):
    written = pd.Index(map(form.format, numbers))
    assert_array_equal(match(written, pd.Index(numbers), "", ""), range(len(numbers)))


def read(text, **options):
    content = text if isinstance(text, bytes) else text.encode()
    return read_delimited(content, ReadOptions("file", **options))


NUMBER_PIECES = [*"019.,-+() '\u2212\uff11\u0663:", "e", "000", "9" * 19, "e999", "inf", " p", "NA"]


@guesses
@quick
@given(st.lists(joined(NUMBER_PIECES, 5), min_size=1, max_size=4), st.sampled_from([(), ("x",)]))
def test_any_numbers(cells, id_columns):
    text = "id;x\n" + "".join(f"u;{cell}\n" for cell in [*cells, *cells])
    with contextlib.suppress(spp.SpillpanelError):
        assert len(read(text, sep=";", header=1, footer=0, id_columns=id_columns)) <= 2 * len(cells)


@quick
@given(
    st.lists(st.floats(-1e12, 1e12), min_size=1, max_size=5),
    st.sampled_from([",.", ".,", " ,", "'."]),
)
def test_numbers_read_back(numbers, marks):
    cells = [f"{number:,.2f}".translate(str.maketrans(",.", marks)) for number in numbers]
    frame = read("id;x\n" + "".join(f"u;{cell}\n" for cell in cells))
    assert_allclose(frame["x"], [round(number, 2) for number in numbers], rtol=1e-14)


TEXT_PIECES = [*',;\t "\n\n\n\r|', "a", "b,c\n", "1", "1,2\n", "2.5", "01", "NA", "Total", "sep="]


@guesses
@settings(max_examples=150)
@given(joined(TEXT_PIECES, 25) | st.binary(max_size=30))
def test_any_delimited_text(text):
    with contextlib.suppress(spp.SpillpanelError):
        assert isinstance(read(text), pd.DataFrame)


@quick
@given(
    st.lists(
        st.tuples(
            joined([*',;|\t "\n', "a", "\u00e9"], 4).map("k{}k".format),
            st.integers(-(10**17), 10**17),
            st.floats(-1e15, 1e15).map(lambda number: round(number, 2)),
        ),
        min_size=2,
        max_size=6,
    ),
    st.sampled_from(",;\t|"),
)
def test_tables_read_back(rows, sep):
    frame = pd.DataFrame(rows, columns=["id", "count", "x"])
    found = read(frame.to_csv(index=False, sep=sep), sep=sep)
    assert found[["id", "count"]].to_numpy().tolist() == [list(row[:2]) for row in rows]
    assert_allclose(found["x"], np.array(frame["x"]), rtol=1e-14)
