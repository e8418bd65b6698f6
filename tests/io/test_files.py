"""Files as people save them give the frame or the network of a clean file, or a clear message."""

import bz2
import gzip
import sys
import zipfile

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import spillpanel as spp

pytestmark = pytest.mark.filterwarnings("error::spillpanel.SpillpanelWarning")

CLEAN = (
    "iso,fips,year,gdp,name\nNA,01001,2001,1234.5,Åland\n"
    "ZA,20003,2002,,Côte\nDE,30005,2003,-0.25,B\n"
)
EXPECTED = pd.DataFrame(
    {
        "iso": ["NA", "ZA", "DE"],
        "fips": ["01001", "20003", "30005"],
        "year": [2001, 2002, 2003],
        "gdp": [1234.5, np.nan, -0.25],
        "name": ["Åland", "Côte", "B"],
    }
)
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
EDGES = pd.DataFrame({"source": ["NA", "ZA", "NA"], "target": ["DE", "DE", "ZA"]}).assign(
    weight=[3.0, 1.5, 2.0]
)
LINKS = {("NA", "DE"): 3.0, ("ZA", "DE"): 1.5, ("NA", "ZA"): 2.0}
WRITERS = {
    "csv": lambda frame, path: frame.to_csv(path, index=False),
    "tsv": lambda frame, path: frame.to_csv(path, index=False, sep="\t"),
    "csv.gz": lambda frame, path: frame.to_csv(path, index=False),
    "xlsx": lambda frame, path: frame.to_excel(path, index=False),
    "dta": lambda frame, path: frame.to_stata(path, write_index=False, version=118),
    "parquet": lambda frame, path: frame.to_parquet(path),
}


@pytest.fixture
def saved(tmp_path):
    def save(content, name="file.csv"):
        path = tmp_path / name
        if isinstance(content, pd.DataFrame):
            suffix = name.partition(".")[2]
            pytest.importorskip({"xlsx": "openpyxl", "parquet": "pyarrow"}.get(suffix, "pandas"))
            WRITERS[suffix](content, path)
        else:
            path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save


def links(network):
    return {(source, target): weight for source, target, weight in network.to_edges().to_numpy()}


def read_links(path, **options):
    return links(spp.Network.read(path, normalize=False, **options))


SAME = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-le"),
    "gzip": gzip.compress(CLEAN.encode()),
    "windows": CLEAN.replace("\n", "\r\n"),
    "old mac": CLEAN.replace("\n", "\r"),
    "separate accents": CLEAN.replace("ô", "o\u0302"),
    "pipes": CLEAN.replace(",", "|"),
    "spaces": CLEAN.replace(",,", ",.,").replace(",", "   "),
    "padding": CLEAN.replace(",", " , "),
    "declared separator": "sep=;\n" + GERMAN,
    "decimal commas": GERMAN,
    "thousands points": GERMAN.replace("1234", "1.234"),
    "thousands spaces": GERMAN.replace("1234", "1\u00a0234"),
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"'),
    "minus sign": CLEAN.replace("-", "\u2212"),
    "title": "Output, by country\n\n" + CLEAN,
    "padded title": "Output;;;;\nExported;2024;;;\n;;;;\n" + GERMAN,
    "groups above": "Ids,,,Values,\n" + CLEAN,
    "empty rows": CLEAN.replace("\nZA", "\n\n,,,,\n  \nZA") + ",,,,\n\n",
    "empty column": CLEAN.replace("\n", ",\n"),
    **{mark: CLEAN.replace(",,", f",{mark},") for mark in (".", ".a", "NA", "#N/A", "..")},
}


@pytest.mark.parametrize("kind", SAME)
def test_text_as_people_save_it(saved, kind):
    pd.testing.assert_frame_equal(spp.read_table(saved(SAME[kind])), EXPECTED)


@pytest.mark.parametrize("suffix", WRITERS)
def test_every_format(saved, suffix):
    pd.testing.assert_frame_equal(spp.read_table(saved(EXPECTED, f"a.{suffix}")), EXPECTED)
    assert read_links(saved(EDGES, f"edges.{suffix}")) == LINKS
    ids = ["DE", "NA", "ZA"]
    matrix = EDGES.pivot(index="target", columns="source", values="weight")
    matrix = matrix.reindex(index=ids, columns=ids[::-1]).fillna(0).rename_axis(columns=None)
    assert read_links(saved(matrix.rename_axis("iso").reset_index(), f"w.{suffix}")) == LINKS


@pytest.mark.parametrize(
    ("content", "message", "option"),
    [
        (CLEAN.encode("cp1252"), "not UTF-8.*'Åland' in line 2", {"encoding": "cp1252"}),
        (CLEAN + "\nSource: BIS, 2020\nIn millions\n", "2 rows of notes", {"footer": 2}),
        (CLEAN + "Total,,,1234.25,\n", "1 row of notes or totals", {"footer": 1}),
    ],
)
def test_a_guess_is_announced(saved, content, message, option):
    with pytest.warns(spp.SpillpanelWarning, match=message):
        pd.testing.assert_frame_equal(spp.read_table(saved(content)), EXPECTED)
    pd.testing.assert_frame_equal(spp.read_table(saved(content), **option), EXPECTED)


@pytest.mark.parametrize(
    ("content", "message", "option", "values"),
    [
        ("id;x\na;1.234\nb;850\n", "'1.234'.*decimal=", {"decimal": ","}, [1234, 850]),
        ("id;x\na;1.234\nb;850\n", "'1.234'.*decimal=", {"decimal": "."}, [1.234, 850]),
        ('id,x\na,"1,234"\nb,850\n', "'1,234'.*decimal=", {"decimal": "."}, [1234, 850]),
        ("id,x\na,1\nb,2\nTotal,3\n", "totals.*footer=1", {"footer": 1}, [1, 2]),
        ("id,x\na,1\nb,2\nTotal,3\n", "footer=0", {"footer": 0}, [1, 2, 3]),
        ("who,what\nid,x\na,1\nb,2\n", "two rows of headings", {"header": 2}, [1, 2]),
    ],
)
def test_an_option_settles_what_is_ambiguous(saved, content, message, option, values):
    with pytest.raises(spp.SpillpanelError, match=message):
        spp.read_table(saved(content))
    assert spp.read_table(saved(content), **option)["x"].tolist() == values


@pytest.mark.parametrize(
    ("content", "name", "message"),
    [
        ("", "a.csv", "is empty"),
        ("a,b\n", "a.csv", "no rows of data"),
        ("1,2\n3,4\n", "a.csv", "starts with numbers"),
        ("a,b\nx,1\ny,2,5\nz,3\n", "a.csv", "Line 3 .* 3 fields"),
        ("a,b\n" + "x,1\n" * 999 + "y,2,5\n", "a.csv", "Line 1,001 .* 3 fields"),
        ('a,b\nx,1\n"y,2\nz,3\n', "a.csv", "never closed"),
        (b"\x89PNG\x00\x00\x00\x01\x00\x00", "a.png", "not text"),
        (gzip.compress(CLEAN.encode())[:-9], "a.csv.gz", "Cannot unpack"),
        (CLEAN, "a.dta", "Stata format"),
    ],
    ids=range(9),
)
def test_broken_files(saved, content, name, message):
    with pytest.raises(spp.SpillpanelError, match=message):
        spp.read_table(saved(content, name))


def test_paths_and_archives(tmp_path):
    with pytest.raises(spp.SpillpanelError, match="Cannot open"):
        spp.read_table(tmp_path / "absent.csv")
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("a.csv", CLEAN)
    pd.testing.assert_frame_equal(spp.read_table(tmp_path / "a.zip"), EXPECTED)


def test_rows_that_are_cut_or_doubtful_are_named(saved):
    with pytest.warns(spp.SpillpanelWarning, match="fewer than 3 fields, first line 4"):
        spp.read_table(saved("a,b,c\n1,2,3\n4,5,6\n7,8"))
    with pytest.warns(spp.SpillpanelWarning, match="Line 2 .* left out"):
        assert len(spp.read_table(saved("id,x\n,EUR\na,1\nb,2\n"), header=1)) == 2
    regions = saved("region,x\nnorth,1\nNA,-99\n")
    with pytest.warns(spp.SpillpanelWarning, match="'NA' in 1 row.*na_values"):
        assert spp.read_table(regions)["region"].tolist() == ["north", "NA"]
    assert spp.read_table(regions, na_values=["NA", -99]).count().tolist() == [1, 1]


@pytest.mark.parametrize(
    ("late", "expected"),
    [("007", "007"), ("1.234,5", 1234.5), ("1.234", 1234), ("-", "-"), ("9" * 20, "9" * 20)],
)
def test_a_surprise_far_down_a_long_file(saved, late, expected):
    frame = spp.read_table(saved("a;b\n" + "7;0,5\n" * 2000 + f"{late};0,5\n"))
    assert frame["a"].iloc[-1] == expected
    assert (frame["b"] == 0.5).all()


@pytest.mark.parametrize("seed", range(8))
def test_random_tables_come_back(tmp_path, seed):
    random = np.random.default_rng(seed)
    rows = int(random.choice([5, 900]))
    frame = pd.DataFrame(
        {
            "id": [f"{number:04}" for number in range(rows)],
            "note": random.choice(["a, b", 'say "c"', "d;e", "two\nlines"], rows).tolist(),
            "count": random.integers(-5, 10**6, rows),
            "x": random.normal(size=rows) * 10.0 ** random.integers(-9, 9, rows),
            "flag": random.random(rows) < 0.5,
        }
    )
    frame.loc[2, "x"] = np.nan
    frame = frame[random.permutation(frame.columns).tolist()]
    form = {"sep": ",;\t|"[seed % 4], "decimal": ".,"[seed // 4], "na_rep": "."}
    frame.to_csv(tmp_path / "a.txt", index=False, **form)
    pd.testing.assert_frame_equal(spp.read_table(tmp_path / "a.txt"), frame, rtol=1e-9, atol=0)


def test_ids_stay_as_written_and_nothing_is_run(saved):
    path = saved("nace,cusip,note\n10.1,1E5,=1+1\n10.10,2E3,1/0\n")
    frame = spp.read_table(path, id_columns=["nace", "cusip"])
    assert frame.to_numpy().tolist() == [["10.1", "1E5", "=1+1"], ["10.10", "2E3", "1/0"]]


def test_stata_dates_and_labels(tmp_path):
    dates = pd.to_datetime(["2019-12-24", "2020-01-01", "2020-04-01"])
    frame = pd.DataFrame({"day": dates, "quarter": dates, "year": dates, "week": dates})
    frame = frame.assign(
        land=np.int8([2, 1, 2]), female=np.int8([0, 1, 1]), age=np.int8([9, 99, 3])
    )
    frame.to_stata(
        tmp_path / "a.dta",
        write_index=False,
        convert_dates={"day": "td", "quarter": "tq", "year": "ty", "week": "tw"},
        value_labels={"land": {1: "NA", 2: "DE"}, "female": {0: "no", 1: "yes"}, "age": {99: "?"}},
    )
    read = spp.read_table(tmp_path / "a.dta")
    assert read["day"].tolist() == dates.tolist()
    assert read["quarter"].dt.month.tolist() == [10, 1, 4]
    assert read["year"].tolist() == [2019, 2020, 2020]
    assert read["week"].diff()[1] == 1
    assert read["land"].tolist() == ["DE", "NA", "DE"]
    assert read["female"].tolist() == [0, 1, 1]
    assert (read["age"] ** 2).tolist() == [81, 9801, 9]
    assert spp.read_table(tmp_path / "a.dta", value_labels=False)["land"].tolist() == [2, 1, 2]


def test_stata_ids_that_were_encoded_apart_meet_by_label(saved):
    encoded = EDGES.astype({"source": "category", "target": "category"})
    assert read_links(saved(encoded, "a.dta")) == LINKS


def test_workbook_with_a_title_typed_numbers_and_several_sheets(tmp_path):
    book = pytest.importorskip("openpyxl").Workbook()
    rows = [["Output"], [], [None, "id", "x", "day"], [None, "01", 1.125, pd.Timestamp("2020")]]
    for row in [*rows, [], [None, 20, "2,5", None], [None, "03", ".", None]]:
        book.active.append(row)
    notes, path = book.create_sheet("Notes"), tmp_path / "a.xlsx"
    book.save(path)
    frame = spp.read_table(path)
    assert frame["id"].tolist() == ["01", "20", "03"]
    np.testing.assert_array_equal(frame["x"], [1.125, 2.5, np.nan])
    assert frame["day"].dtype.kind == "M"
    notes.append(["In millions"])
    book.save(path)
    pd.testing.assert_frame_equal(spp.read_table(path), frame)
    notes.append(["Rate", 1.08])
    book.save(path)
    with pytest.raises(spp.SpillpanelError, match=r"'Sheet', 'Notes'.*sheet="):
        spp.read_table(path)
    pd.testing.assert_frame_equal(spp.read_table(path, sheet="Sheet"), frame)


def test_a_missing_extra_is_named(saved, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(ImportError, match="'files' extra"):
        spp.read_table(saved("PAR1", "a.parquet"))


def test_edge_columns_are_found_or_asked_for(saved):
    changing = saved("Trade\n\nFrom;To;Year;Weight\n1;2;2001;0,5\n1;2;2002;2\n")
    assert spp.Network.read(changing).periods.tolist() == [2001, 2002]
    assert read_links(changing, time=False) == {(1, 2): 2.5}
    assert read_links(changing, time=False, weight=False) == {(1, 2): 1}
    named = saved("bank,firm,volume\nA,01,3\nB,01,1\n")
    with pytest.raises(spp.SpillpanelError, match="source= and target="):
        spp.Network.read(named)
    with pytest.warns(spp.SpillpanelWarning, match="same weight.*'volume'"):
        spp.Network.read(named, "bank", "firm")
    assert links(spp.Network.read(named, "bank", "firm", "volume"))["A", "01"] == 0.75
    with pytest.raises(spp.SpillpanelError, match=r"repeats 1 link.*'wave'.*time="):
        spp.Network.read(saved("source,target,wave\n1,2,1\n1,2,2\n"))
    with pytest.raises(spp.SpillpanelError, match="'year', 'month' could be the time"):
        spp.Network.read(saved("source,target,year,month\n1,2,2001,1\n"))


def test_formatted_ids_and_a_flawed_first_row(saved):
    assert read_links(saved("source;target\n999;1.000\n")) == {(999, 1000): 1}
    assert read_links(saved("source,target\nA\u00a0B,C\nA B,D\n")).keys() == {
        ("A B", "C"),
        ("A B", "D"),
    }
    with pytest.raises(spp.SpillpanelError, match="weight column 'weight' holds text"):
        spp.Network.read(saved("source,target,weight\n1,2,about 5\n2,3,1\n3,1,1\n"))


def test_leading_zeros_far_down_beside_other_padded_ids(saved):
    frame = spp.read_table(saved("a,b\n" + "01,7\n" * 900 + ",\n01,07\n"))
    assert frame.value_counts().to_dict() == {("01", "7"): 900, ("01", "07"): 1}


def test_pairs_listed_once_are_doubted(saved):
    path = saved("source,target\n" + "".join(f"{at},{at + 1}\n" for at in range(30)))
    with pytest.warns(spp.SpillpanelWarning, match="directed=False"):
        assert len(read_links(path)) == 30
    assert len(read_links(path, directed=False)) == 60


def test_matrices(saved):
    assert read_links(saved(",7,10\n10,2,\n7,,0\n")) == {(7, 10): 2}
    assert read_links(saved("source,7,10\n10,2,0\n7,0,0\n")) == {(10, 7): 2}
    assert read_links(saved('"a" "b"\n"a" 0 1\n"b" 0 0\n')) == {("b", "a"): 1}
    assert read_links(saved("id,1.1,1.10\n1.1,0,1\n1.10,0,0\n"), id_columns="id") == {
        ("1.10", "1.1"): 1
    }
    across = saved("firm,A,B,C\n1,0,2,0\n2,1,0,0\n")
    with pytest.raises(spp.SpillpanelError, match="layout='matrix'"):
        spp.Network.read(across)
    assert read_links(across, layout="matrix") == {("B", 1): 2, ("A", 2): 1}
    with pytest.warns(spp.SpillpanelWarning, match="1 empty cell"):
        spp.Network.read(saved(",a,b\na,0,1\nb,,0\n"))
    with pytest.raises(spp.SpillpanelError, match="starts with numbers"):
        spp.Network.read(saved("0,1\n1,0\n"))


@pytest.mark.parametrize("header", ["4", "0 4 my layer FIPS", "1 4 layer ID"])
@pytest.mark.parametrize("island", ["99 0\n\n", "99 0\n"])
def test_gal_and_gwt(saved, header, island):
    gal = saved(f"{header}\n30 2\n5 12\n{island}5 1\n12\n12 0\n", "a.GAL")
    assert read_links(gal) == {(5, 30): 1, (12, 30): 1, (12, 5): 1}
    assert sorted(spp.Network.read(gal).targets) == [5, 12, 30, 99]
    gwt = saved(f"{header}\n030 5 2.5\n030 12 1\n", "a.gwt")
    assert read_links(gwt, weight=True) == {("5", "030"): 2.5, ("12", "030"): 1}
    assert set(read_links(gwt, weight=False).values()) == {1}
    with pytest.warns(spp.SpillpanelWarning, match="distances"):
        spp.Network.read(gwt)


@pytest.mark.parametrize(
    ("content", "name", "message"),
    [
        ("3\n1 1\n2\n2 1\n1\n", "a.gal", "declares 3 units, but lists 2"),
        ("2\n1 2\n2\n2 1\n1\n", "a.gal", "Line 2 .* 2 neighbours"),
        ("2\n1 1\n7\n2 1\n1\n", "a.gal", "without an entry, first 7"),
        ("1 2 0.5\n", "a.gwt", "number of units"),
        ("2\n1 2\n", "a.gwt", "Line 2"),
    ],
)
def test_broken_neighbour_files(saved, content, name, message):
    with pytest.raises(spp.SpillpanelError, match=message):
        spp.Network.read(saved(content, name))


@pytest.mark.filterwarnings("ignore:The weights matrix is not fully connected")
@pytest.mark.filterwarnings("ignore:DBF relating to GWT")
def test_direction_agrees_with_libpysal(tmp_path):
    libpysal = pytest.importorskip("libpysal")
    neighbours = {30: [5, 12], 5: [12], 12: [30], 99: []}
    weights = {30: [1.0, 3.0], 5: [2.0], 12: [5.0], 99: []}
    w = libpysal.weights.W(neighbours, weights, id_order=[30, 99, 12, 5])
    values = pd.Series([1.0, 10.0, 100.0, 1000.0], w.id_order)
    theirs = pd.Series(libpysal.weights.lag_spatial(w, values), w.id_order).drop(99)
    for kind in ("gal", "gwt"):
        file = libpysal.io.open(str(tmp_path / f"a.{kind}"), "w")
        file.write(w)
        file.close()
    forms = (w, w.to_WSP(), libpysal.graph.Graph.from_W(w))
    networks = [spp.Network.from_pysal(form, normalize=False) for form in forms]
    assert all(repr(n) == "<Network: 4 targets, 4 sources, 4 links>" for n in networks)
    networks.append(spp.Network.read(tmp_path / "a.gwt", weight=True, normalize=False))
    for network in networks:
        edges = network.to_edges()
        ours = (edges["source"].map(values) * edges["weight"]).groupby(edges["target"]).sum()
        assert ours.to_dict() == theirs.to_dict()
    assert read_links(tmp_path / "a.gal").keys() == links(networks[0]).keys()
    with pytest.raises(spp.SpillpanelError, match="libpysal W or Graph"):
        spp.Network.from_pysal(nx.path_graph(3))


def test_other_packages_objects_give_one_network():
    polars = pytest.importorskip("polars")
    graph = nx.from_pandas_edgelist(EDGES, edge_attr=True, create_using=nx.DiGraph)
    rows_are_targets = nx.to_scipy_sparse_array(graph).T
    frame = polars.DataFrame(EDGES.to_dict("list"))
    networks = [
        spp.Network.from_networkx(graph, normalize=False),
        *(
            spp.Network.from_edges(f, weight="weight", normalize=False)
            for f in (frame, frame.lazy())
        ),
        *(
            spp.Network.from_matrix(form(rows_are_targets), list(graph), normalize=False)
            for form in (sparse.csr_array, sparse.csc_matrix, sparse.lil_matrix, sparse.dia_array)
        ),
    ]
    assert all(links(network) == LINKS for network in networks)


@pytest.mark.parametrize("level", range(1, 10))
def test_bzip2_is_read_at_every_level(tmp_path, level):
    path = tmp_path / "data.csv.bz2"
    path.write_bytes(bz2.compress(b"id,y\n1,2.5\n2,3.5\n", level))
    assert spp.read_table(path).to_dict("list") == {"id": [1, 2], "y": [2.5, 3.5]}


def test_text_that_starts_like_bzip2_is_text(tmp_path):
    path = tmp_path / "data.csv"
    path.write_text("BZh1,y\n1,2\n")
    assert spp.read_table(path).to_dict("list") == {"BZh1": [1], "y": [2]}
