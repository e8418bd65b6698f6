"""Networks as other programs write them, and ids that the network and the data do not share."""

import pickle
import struct
import warnings
from contextlib import suppress
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import spillpanel as spp
from spillpanel import Network
from spillpanel.cli import main

pytestmark = pytest.mark.filterwarnings("error::spillpanel.SpillpanelWarning")

GAL = "3\n1 2\n2 3\n2 1\n1\n3 1\n2\n"
GWT = "0 3 unknown unknown\n1 2 0.5\n1 3 0.5\n2 1 1\n3 2 1\n"
SPDEP = "from,to,weights\n1,2,.5\n1,3,.5\n2,1,1\n3,2,1\n"


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("networks")

    def save(content, name="w.csv"):
        (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return folder / name

    return save


def links(network):
    return {(row[0], row[1]): row[2] for row in network.to_edges().itertuples(index=False)}


def doubt(pattern):
    return pytest.warns(spp.SpillpanelWarning, match=pattern)


def ring(ids):
    return Network.from_edges(pd.DataFrame({"source": ids, "target": np.roll(ids, 1)}))


def section(ids):
    y, x = np.random.default_rng(0).normal(size=(2, len(ids)))
    return pd.DataFrame({"id": ids, "y": y, "x": x})


def fit(data, network):
    return spp.regress(
        "y ~ x + netmean(x, net)", data, "id", networks={"net": network}, diagnostics=False
    )


def swm(rows, header="ID;Unknown", one_weight=False):
    parts = [f"{header}\n".encode(), struct.pack("<2i", len(rows), 0)]
    for target, row in rows.items():
        parts.append(struct.pack("<2i", target, len(row)))
        if row:
            weights = list(row.values())[: 1 if one_weight else None]
            parts.append(struct.pack(f"<{len(row)}i{len(weights) + 1}d", *row, *weights, 1.0))
    return b"".join(parts)


@pytest.mark.parametrize("spell", [int, str])
@pytest.mark.parametrize(("ours", "theirs"), [(0, 1), (1, 0), (1, 20)])
def test_a_network_numbered_like_positions(spell, ours, theirs):
    data = section(np.arange(30) + theirs)
    network = ring([spell(at + ours) for at in range(30)])
    with doubt("look like positions"):
        assert "look like positions" in fit(data, network).warnings[0]
    with doubt("look like positions"):
        spp.netmean(data.x, network, data.id)


def test_positions_are_named_when_no_id_is_shared():
    with pytest.raises(spp.SpillpanelError, match="look like positions"):
        fit(section(np.arange(30) + 1000), ring(range(30)))


def test_a_misspelled_id_is_named_everywhere(saved, capsys):
    ids = [f"Firm {at}" for at in range(30)]
    data = section(ids)
    network = ring([name.replace("Firm 5", "Frim 5") for name in ids])
    message = r"not in the data \('Frim 5'\).*not in the network \('Firm 5'\).*spelling"
    with doubt(message):
        result = fit(data, network)
    assert "units not in the data: 'Frim 5'" in str(result.summary())
    expected = [["net", "Frim 5", "data", "units"], ["net", "Firm 5", "network", "units"]]
    stored = pickle.loads(pickle.dumps(result.remove_data()))
    assert stored.unmatched_ids.values.tolist() == expected
    panel = pd.concat([data.assign(t=1), data.assign(t=2)], ignore_index=True)
    for function in (spp.netmean, spp.netlag):
        with doubt(message):
            found = function(panel.x, network, panel.id, panel.t).attrs["unmatched_ids"]
        assert found == {"missing_from_data": ["Frim 5"], "missing_from_network": ["Firm 5"]}
    edges = saved(network.to_edges().to_csv(index=False))
    arguments = ["fit", str(saved(data.to_csv(index=False), "d.csv")), "--model", "regress"]
    arguments += ["--unit", "id", "--formula", "y ~ netmean(x, net)", "--network", f"net={edges}"]
    with warnings.catch_warnings():
        warnings.simplefilter("always", spp.SpillpanelWarning)
        assert main(arguments) == 0
    assert all("'Frim 5'" in text for text in capsys.readouterr())


def test_a_few_isolates_are_named_without_a_warning():
    result = fit(section(range(1, 41)), ring(range(1, 36)))
    assert "not in the network: 36, 37, 38 and 2 more" in str(result.summary())
    assert result.unmatched_ids["id"].tolist() == [36, 37, 38, 39, 40]
    assert fit(section(range(30)), ring(range(30))).unmatched_ids.empty


def test_listing_the_datas_ids_settles_the_doubt():
    edges = ring(np.arange(30) * 2).to_edges()
    data = section([*np.arange(29) * 2, 99])
    assert fit(data, Network.from_edges(edges, ids=data.id)).unmatched_ids["id"].tolist() == [58]


def test_the_maximum_degree_is_that_of_the_fullest_period():
    edges = pd.DataFrame({"source": [1, 2, 1, 2, 3, 4], "target": 0, "t": [1, 1, 2, 2, 2, 2]})
    network = Network.from_edges(edges, time="t", ids=range(8))
    data = section(np.tile(range(8), 2)).assign(t=np.repeat([1, 2], 8))
    result = spp.regress(
        "y ~ netmean(x, net)", data, "id", "t", networks={"net": network}, diagnostics=False
    )
    lines = [" ".join(line.split()) for line in str(result.summary()).splitlines()]
    assert "Network links mean degree max degree isolates" in lines
    assert "net, per period 3.0 0.38 4 7.0" in lines


def test_unused_weights_and_periods():
    edges = pd.DataFrame({"source": [1, 2], "target": 3, "Weight": [30, 10], "year": [2001, 2002]})
    with doubt("same weight.*'Weight'.*weight=False"):
        Network.from_edges(edges, time=False)
    with doubt("pooled.*'year'.*time=False"):
        assert links(Network.from_edges(edges, weight=True)) == {(1, 3): 0.75, (2, 3): 0.25}
    assert links(Network.from_edges(edges, weight=False, time=False))[1, 3] == 0.5
    assert Network.from_edges(edges.assign(Weight=1, year=2001)).periods is None


def test_the_direction_of_spdeps_list(saved):
    with doubt("sum to 1 by 'from' and not by 'to'.*source='to', target='from'"):
        Network.read(saved(SPDEP))
    x = pd.Series([30, 10, 20], pd.Index([1, 2, 3], name="id"))
    assert spp.netmean(x, Network.read(saved(SPDEP), "to", "from")).tolist() == [15, 30, 10]
    assert (1, 3) in links(Network.read(saved(SPDEP), source="from"))
    assert (3, 1) in links(Network.read(saved(SPDEP.replace("from,to", "to,from"))))


@pytest.mark.parametrize(
    ("content", "name"),
    [
        (GAL, "w.gal"),
        ("3\n0 2\n1 2\n1 1\n0\n2 1\n1\n", "w.gal"),
        (GWT, "w.gwt"),
        (swm({1: {2: 0.5, 3: 0.5}, 2: {1: 1}, 3: {2: 1}}, "Unknown;Unknown"), "w.swm"),
        ('"V1" "V2" "V3"\n"1" 0 1 1\n"2" 1 0 0\n"3" 0 1 0\n', "w.txt"),
    ],
    ids=["gal", "gal from 0", "gwt", "swm", "R"],
)
def test_files_that_number_their_units(saved, content, name):
    path = saved(content, name)
    with doubt("may be positions.*id_order="):
        assert links(Network.read(path)) == links(Network.read(path, id_order=False))
    x = pd.Series([30, 10, 20], pd.Index([3, 1, 2], name="id"))
    assert spp.netmean(x, Network.read(path, id_order=x.index)).tolist() == [15, 30, 10]
    with pytest.raises(spp.SpillpanelError, match="has 3 units, and id_order= lists 4"):
        Network.read(path, id_order=list("abcd"))


def test_positions_with_islands(saved):
    assert len(links(Network.read(saved(GAL.replace("3", "0 3 map ID", 1), "w.gal")))) == 4
    text = "0 3 unknown unknown\n1 2 1\n"
    with pytest.raises(spp.SpillpanelError, match="from 0 or from 1"):
        Network.read(saved(text, "w.gwt"), id_order=list("abc"))
    network = Network.read(saved(text + "3 3 0\n", "w.gwt"), weight=True, id_order=list("abc"))
    assert (links(network), list(network.targets)) == ({("b", "a"): 1}, list("abc"))
    with pytest.raises(spp.SpillpanelError, match="no positions"):
        Network.read(saved("source,target\n7,9\n"), id_order=list("abc"))


@pytest.mark.filterwarnings("ignore:The weights matrix is not fully connected")
@pytest.mark.filterwarnings("ignore:DBF relating to GWT")
@pytest.mark.parametrize(
    "name",
    [
        "baltim/baltim.tri.k12.kwt",
        "wmat/ohio.swm",
        "wmat/us48_CONTIGUITY_EDGES_ONLY.swm",
        "wmat/us48_INVERSE_DISTANCE.swm",
    ],
)
def test_kwt_and_swm_agree_with_libpysal(name):
    libpysal = pytest.importorskip("libpysal")
    path = Path(libpysal.__file__).parent / "examples" / name
    file = libpysal.io.open(str(path), "r", "gwt" if name.endswith("kwt") else None)
    theirs = file.read()
    file.close()
    expected = {
        (int(source), int(target)): weight
        for target, row in theirs
        for source, weight in row.items()
        if weight
    }
    assert links(Network.read(path, normalize=False)) == expected


@pytest.mark.parametrize(
    ("content", "ids"),
    [
        ("3\n11 0 1 0\n12 .5 0 .5\n13 0 1 0\n", [11, 12, 13]),
        ('"V1" "V2" "V3"\n"b" 0 1 0\n"a" .5 0 .5\n"c" 0 1 0\n', "bac"),
        ('"","V1","V2","V3"\n"7",0,1,0\n"5",.5,0,.5\n"6",0,1,0\n', [7, 5, 6]),
        ("focal,neighbor,weight\n01,02,1\n02,01,.5\n02,03,.5\n03,02,1\n", ["01", "02", "03"]),
    ],
    ids=["Stata", "write.table", "write.csv", "libpysal"],
)
def test_other_programs_tables(saved, content, ids):
    a, b, c = ids
    expected = {(b, a): 1, (a, b): 0.5, (c, b): 0.5, (b, c): 1}
    assert links(Network.read(saved(content, "w.txt"))) == expected


def test_libpysals_island_and_names_that_only_look_special(saved):
    network = Network.read(saved("focal,neighbor,weight\n1,2,1\n9,9,0\n"))
    assert (links(network), list(network.targets)) == ({(2, 1): 1}, [1, 9])
    assert links(Network.read(saved("source,target,neighbor\n1,2,1\n"))) == {(1, 2): 1}
    assert links(Network.read(saved("2\nsource,target,weight\n1,2,1\n"))) == {(1, 2): 1}
    across = Network.read(saved(",V1,V2\na,0,1\nb,0,0\n"), layout="matrix")
    assert links(across) == {("V2", "a"): 1}


@pytest.mark.parametrize("kind", [nx.MultiDiGraph, nx.MultiGraph])
@pytest.mark.parametrize("weight", ["weight", None])
def test_parallel_edges_add_up_as_in_networkx(kind, weight):
    graph = kind([(1, 3), (1, 3), (2, 3), (3, 1)])
    theirs = Network.from_matrix(nx.to_numpy_array(graph, weight=weight).T, list(graph))
    assert links(Network.from_networkx(graph, weight)) == links(theirs)


def test_an_edge_without_a_weight_counts_one():
    graph = nx.DiGraph([(1, 3, {"weight": 3}), (2, 3)])
    with doubt("1 of the graph's 2 edges"):
        assert links(Network.from_networkx(graph)) == {(1, 3): 0.75, (2, 3): 0.25}
    with pytest.raises(spp.SpillpanelError, match="missing"):
        Network.from_networkx(graph, "volume")


@pytest.mark.parametrize(
    "content",
    [
        "\ufeffsource,target,weight\r\nA,B,1200.5\r\nC,B,2\r\n",
        'Trade\n\n"Source";"Target";"Weight"\nA;B;1.200,5\n;;\nC;B;2\n',
        " source \t target \t weight \nA \t B\t1200.5\nC\tB\t2.0\n\n\n",
        'weight,target,source,\n"1,200.5",B,A,\n2e0,B,C,',
    ],
)
def test_an_edge_list_as_spreadsheets_save_it(saved, content):
    network = Network.read(saved(content), normalize=False)
    assert links(network) == {("A", "B"): 1200.5, ("C", "B"): 2}


@pytest.mark.parametrize("slip", ["north", "North.", "\uff2eorth"])
def test_nearly_equal_ids_in_an_edge_list(saved, slip):
    with doubt(f"'North'.*'{slip}'|'{slip}'.*'North'"):
        Network.read(saved(f"source,target\n{slip},East\nEast,North\n"))
    assert len(links(Network.read(saved("source,target\nA,a\nB,a\n")))) == 2


def test_periods_with_a_point_and_weights_at_the_ends_of_the_floats(saved):
    path = saved("source,target,weight,year\nA,B,1e-320,2019.0\nC,A,2,2019.0\n")
    assert Network.read(path).to_edges().to_csv(index=False).split()[1:] == ["C,A,1.0,2019"]
    with pytest.raises(spp.SpillpanelError, match="Divide"):
        Network.read(saved("source,target,weight\nA,B,1e308\nC,B,1e308\n"))


def written(rows, layout):
    """``rows`` gives each target's sources, with their weights."""
    triples = [(t, s, w) for t, row in rows.items() for s, w in row.items()]
    matrix = [[t, *(row.get(s, 0) for s in rows)] for t, row in rows.items()]
    header = [0, len(rows), "map", "ID"]
    lines = {
        "gal": [header, *(line for t, row in rows.items() for line in ([t, len(row)], row))],
        "gwt": [header, *triples],
        "kwt": [header, *triples],
        "stata": [[len(rows)], *matrix],
        "r": [[f"V{at + 1}" for at in range(len(rows))], *matrix],
        "txt": [["id", *rows], *matrix],
    }
    if layout == "swm":
        return swm(rows)
    return "".join(" ".join(map(str, line)) + "\n" for line in lines[layout]).encode()


@st.composite
def neighbours(draw):
    ids = draw(st.lists(st.integers(10, 99_999), min_size=2, max_size=5, unique=True))
    row = st.dictionaries(st.sampled_from(ids), st.integers(1, 999).map(lambda n: n / 16))
    rows = {target: draw(row) for target in ids}
    rows[ids[0]][ids[1]] = 0.5
    return rows


LAYOUTS = ["gal", "gwt", "kwt", "swm", "stata", "r", "txt"]


@pytest.mark.parametrize("layout", LAYOUTS)
@settings(max_examples=10)
@given(rows=neighbours())
def test_a_written_network_reads_back(saved, layout, rows):
    options = {"weight": True} if layout == "gwt" else {}
    network = Network.read(saved(written(rows, layout), f"w.{layout}"), normalize=False, **options)
    weights = {(s, t): w for t, row in rows.items() for s, w in row.items()}
    assert links(network) == (dict.fromkeys(weights, 1) if layout == "gal" else weights)
    again = Network.read(saved(network.to_edges().to_csv(index=False)), normalize=False)
    assert links(again) == links(network)


SCRAPS = [b"", b" ", b"\n", b"0", b"-1", b"nan", b"1e999", b".", b"NA", b'"', b",", b"9" * 30]
SCRAPS += [b"a", b"\x00", b"\xff\xff\xff\x7f", b"\xff" * 4, "²".encode(), "٣".encode(), b"V1"]
EDITS = st.tuples(st.integers(0, 200), st.sampled_from([0, 1, 2, 4, 200]), st.sampled_from(SCRAPS))


@pytest.mark.parametrize("layout", LAYOUTS)
@settings(max_examples=40)
@given(edits=st.lists(EDITS, min_size=1, max_size=3))
def test_a_damaged_file_gives_a_network_or_a_refusal(saved, layout, edits):
    content = written({11: {12: 0.5, 13: 2.0}, 12: {11: 1.0}, 13: {}}, layout)
    for at, length, scrap in edits:
        at %= len(content) + 1
        content = content[:at] + scrap + content[at + length :]
    with warnings.catch_warnings(record=True):
        warnings.simplefilter("always", spp.SpillpanelWarning)
        with suppress(spp.SpillpanelError):
            weights = Network.read(saved(content, f"w.{layout}")).to_edges()["weight"]
            assert weights.between(0, 1 + 1e-12).all()


def test_one_weight_for_all_neighbours_and_a_cut_file(saved):
    content = swm({5: {6: 0.5, 7: 0.5}, 6: {}, 7: {}}, "VERSION@10.1;FIXEDWEIGHTS@True", True)
    assert_allclose(Network.read(saved(content, "w.swm")).to_edges()["weight"], [0.5, 0.5])
    with pytest.raises(spp.SpillpanelError, match="cut short"):
        Network.read(saved(content[:-3], "w.swm"))
