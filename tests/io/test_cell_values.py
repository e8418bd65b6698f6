"""Cells as statistical offices, accountants, Excel and Stata write them."""

import zipfile

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import spillpanel as spp

pytestmark = pytest.mark.filterwarnings("error::spillpanel.SpillpanelWarning")

NAN = np.nan
LONG_IDS = [2**53 + 1, 2**53]


@pytest.fixture
def read_text(tmp_path):
    def read(text, **options):
        (tmp_path / "a.txt").write_text(text, encoding="utf-8")
        return spp.read_table(tmp_path / "a.txt", **options)

    return read


@pytest.fixture
def read_sheet(tmp_path):
    openpyxl = pytest.importorskip("openpyxl")

    def read(rows, merged=(), **options):
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        for area in merged:
            book.active.merge_cells(area)
        book.save(tmp_path / "a.xlsx")
        return spp.read_table(tmp_path / "a.xlsx", **options)

    return read


def column_file(cells):
    return "id\tx\n" + "".join(f"u{at}\t{cell}\n" for at, cell in enumerate(cells))


def test_eurostat_flags(read_text):
    text = "unit,geo\\time\t2019 \t2020 \nPC,AT\t12.3 p\t4.5 be\nPC,BE\t: \t1.5 \n"
    text += "PC,DE\t11.0 \t2.5 \nPC,FR\t: c\t3.5 \n"
    with pytest.warns(spp.SpillpanelWarning, match="3 flagged values like '12.3 p' in '2019', '20"):
        frame = read_text(text)
    assert_array_equal(frame["2019"], [12.3, NAN, 11, NAN])
    assert_array_equal(frame["2020"], [4.5, 1.5, 2.5, 3.5])
    assert read_text(text, id_columns=["2019", "2020"])["2019"][0] == "12.3 p"


@pytest.mark.parametrize("first", ["1.5 p", "(1.5)"])
def test_a_notation_in_the_first_row_is_no_heading(read_text, first):
    with pytest.warns(spp.SpillpanelWarning, match="has 1 "):
        assert abs(read_text(column_file([first, *[2.5] * 30]))["x"][0]) == 1.5


@pytest.mark.parametrize("debit", ["(2,092.53)", "2092.53-"])
def test_negative_numbers_of_accounts(read_text, debit):
    with pytest.warns(spp.SpillpanelWarning, match="1 number like .* read as negative"):
        assert read_text(column_file([1.5, debit, 3]))["x"].tolist() == [1.5, -2092.53, 3]


@pytest.mark.parametrize(
    "cells", [["12 a", "12 b"], ["5 m", "7 km"], ["12b", "3"], ["(1)", "(2)"], ["-1.5", "(0.2)"]]
)
def test_other_text_stays_text(read_text, cells):
    assert read_text(column_file(cells * 2))["x"].tolist() == cells * 2


def test_negative_numbers_typed_among_those_of_excel(read_sheet):
    with pytest.warns(spp.SpillpanelWarning, match="read as negative"):
        assert read_sheet([["id", "x"], ["a", 1.5], ["b", "(2.5)"]])["x"].tolist() == [1.5, -2.5]


def test_full_width_digits(read_text):
    cells = ["\uff0d\uff11\uff13\uff0e\uff15", 2.5]
    assert read_text(column_file(cells))["x"].tolist() == [-13.5, 2.5]


def test_a_total_below_dates_is_no_unit(read_text):
    with pytest.warns(spp.SpillpanelWarning, match="1 row of notes or totals"):
        assert len(read_text("date,a\n2020-01-02,1\n2020-01-03,2\nTotal,3\n")) == 2


def test_a_code_for_missing_is_compared_as_a_number(read_text, read_sheet):
    assert_array_equal(read_text("a;x\nu;-99,90\nv;1,5\n", na_values=-99.9)["x"], [NAN, 1.5])
    assert_array_equal(read_sheet([["a", "x"], ["u", -99], ["v", 1]], na_values=-99.0).x, [NAN, 1])


@pytest.mark.parametrize("suffix", ["dta", "parquet"])
def test_a_code_for_missing_in_float32(tmp_path, suffix):
    frame = pd.DataFrame({"x": np.float32([-99.9, 1.5]), "y": [2.5, -99.9]})
    if suffix == "parquet":
        pytest.importorskip("pyarrow")
        frame.to_parquet(tmp_path / "a.parquet")
    else:
        frame.to_stata(tmp_path / "a.dta", write_index=False)
    found = spp.read_table(tmp_path / f"a.{suffix}", na_values=-99.9)
    assert_array_equal(found, [[NAN, 2.5], [1.5, NAN]])


def test_long_ids_in_parquet(tmp_path):
    arrow = pytest.importorskip("pyarrow")
    table = arrow.table({"gap": [*LONG_IDS, None], "code": [*LONG_IDS, -9], "small": [1, 2, None]})
    pytest.importorskip("pyarrow.parquet").write_table(table, tmp_path / "a.parquet")
    frame = spp.read_table(tmp_path / "a.parquet", na_values=-9)
    assert frame["gap"].dropna().tolist() == frame["code"].dropna().tolist() == LONG_IDS
    assert frame["small"].dtype == float


@pytest.mark.parametrize("sign", [1, -1])
def test_long_ids_in_text(read_text, sign):
    ids = [sign * number for number in LONG_IDS]
    assert list(map(int, read_text(column_file([*ids, "NA"]))["x"].dropna())) == ids


def test_merged_cells(read_sheet):
    rows = [["Title"], ["id", "state", "x"], [1, "TX", 1.5], [2, None, 2.5], [3, "OK", None]]
    frame = read_sheet([*rows, [4, "NM", 3.5]], merged=["A1:C1", "B3:B4"])
    assert frame["state"].tolist() == ["TX", "TX", "OK", "NM"]
    assert_array_equal(frame["x"], [1.5, 2.5, NAN, 3.5])


def test_a_merged_heading_of_a_section_leaves_the_numbers(read_sheet):
    rows = [["id", "x"], ["a", 1.5], ["Europe"], ["b", 2.5], ["c", 3.5]]
    assert_array_equal(read_sheet(rows, merged=["A3:B3"])["x"], [1.5, NAN, 2.5, 3.5])


def test_formulas_without_a_value(read_sheet, tmp_path):
    with pytest.warns(spp.SpillpanelWarning, match="no stored value.*: 2 in 'twice'"):
        frame = read_sheet([["id", "x", "twice"], ["a", 1, "=B2*2"], ["b", 2, "=B3*2"]])
    assert frame["twice"].isna().all()
    # As Excel saves them: one with a number, and one that gave empty text.
    with (
        zipfile.ZipFile(tmp_path / "a.xlsx") as old,
        zipfile.ZipFile(tmp_path / "b.xlsx", "w") as new,
    ):
        for name in old.namelist():
            xml = old.read(name).replace(b"B2*2</f>", b"B2*2</f><v>2</v>")
            new.writestr(name, xml.replace(b'<c r="C3"', b'<c r="C3" t="str"'))
    assert_array_equal(spp.read_table(tmp_path / "b.xlsx")["twice"], [2, NAN])


def test_text_cells_that_numbers_would_merge(read_sheet):
    rows = [["id", "nace", "x"], ["a", "10.1", "1.5"], ["b", "10.10", "2.50"]]
    assert read_sheet(rows).to_numpy().tolist() == [["a", "10.1", 1.5], ["b", "10.10", 2.5]]
    assert read_sheet(rows, decimal=".")["nace"].tolist() == [10.1, 10.1]


@pytest.mark.filterwarnings("error")
def test_a_workbook_needs_nothing_deprecated(read_sheet):
    assert read_sheet([["id", "x"], ["a", 1]])["x"].tolist() == [1]


@pytest.mark.parametrize(
    ("form", "number", "date"),
    [
        ("%-td", 21915, "2020-01-01"),
        ("%-tq", 240, "2020-01-01"),
        ("%-tm", -1, "1959-12-01"),
        ("%th", 121, "2020-07-01"),
        ("%-tc", 1893456000000, "2020-01-01"),
        ("%tC", 1893456027000, "2020-01-01"),
        ("%tC", 1798848025000, "2016-12-31 23:59:59"),
        ("%tC", 86400000, "1960-01-02"),
    ],
)
def test_stata_formats(tmp_path, form, number, date):
    path = tmp_path / "a.dta"
    pd.DataFrame({"t": [number, NAN, -9]}).to_stata(path, write_index=False)
    path.write_bytes(path.read_bytes().replace(b"%10.0g", form.encode().ljust(6, b"\0")))
    assert spp.read_table(path, na_values=-9)["t"].dropna().tolist() == [pd.Timestamp(date)]
