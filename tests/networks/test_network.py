import networkx as nx
import numpy as np
import pandas as pd
import pytest
from cases import FORMULA, Case, term_values
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import spillpanel as spp
from spillpanel import Network

NAN = np.nan


def edges(*rows):
    return pd.DataFrame(rows, columns=["source", "target", "weight", "time"][: len(rows[0])])


def means(network, ids=(1, 2, 3), x=(10.0, 20.0, 60.0)):
    data = pd.DataFrame({"id": list(ids), "t": 0, "x": x})
    return term_values("netmean(x, net)", data, {"net": network})


def matrix_of(network):
    return network.to_edges().pivot(index="target", columns="source", values="weight").fillna(0)


def test_the_source_influences_the_target():
    links = edges((1, 3, 3.0), (2, 3, 1.0))
    assert_allclose(means(Network.from_edges(links, weight=False)), [0, 0, 15])
    assert_allclose(means(Network.from_edges(links, weight="weight")), [0, 0, 12.5])
    assert_allclose(means(Network.from_edges(links, weight="weight", normalize=False)), [0, 0, 50])
    assert_allclose(means(Network.from_edges(links, weight=False, directed=False)), [60, 60, 15])


def test_all_constructors_agree():
    array = np.array([[0, 0, 0], [0, 0, 0], [3, 1, 0]])
    frame = pd.DataFrame(array, index=[1, 2, 3], columns=["1", "2", "3"]).iloc[[2, 0, 1], ::-1]
    for network in (
        Network.from_matrix(array, ids=[1, 2, 3]),
        Network.from_matrix(sparse.csr_matrix(array), ids=[1, 2, 3]),
        Network.from_matrix([[3, 1]], ids=[3], source_ids=[1, 2]),
        Network.from_matrix(frame),
        Network.from_networkx(nx.DiGraph([(1, 3, {"weight": 3}), (2, 3, {"weight": 1})])),
        Network.from_networkx(
            nx.MultiDiGraph([(1, 3, {"weight": w}) for w in (1, 2)] + [(2, 3, {"weight": 1})])
        ),
    ):
        assert_allclose(means(network), [0, 0, 12.5])


def test_networkx_keeps_isolates_and_tuple_nodes():
    graph = nx.grid_2d_graph(2, 2)
    graph.add_node((9, 9))
    assert repr(Network.from_networkx(graph)) == "<Network: 5 targets, 5 sources, 8 links>"


@pytest.mark.filterwarnings("ignore:The groups' index holds row numbers")
def test_groups_equal_their_edges(case):
    groups = pd.Series(np.arange(150) // 7).mask(lambda s: s.index == 3)
    groups[149] = 99
    pairs = groups.dropna().rename("g").reset_index()
    pairs = (
        pairs.merge(pairs, on="g")
        .set_axis(["source", "g", "target"], axis=1)
        .query("source != target")
    )
    data = case.data.sample(frac=0.6, random_state=0).query("id > 1")
    for normalize in (True, False):
        found, expected = (
            term_values("netlag(y, net)", data, {"net": network})
            for network in (
                Network.from_groups(groups, normalize=normalize),
                Network.from_edges(pairs, normalize=normalize),
            )
        )
        assert_allclose(found, expected, atol=1e-12)


def test_groups_that_change():
    data = pd.DataFrame(
        {"id": [1, 2, 3] * 2, "t": [0] * 3 + [1] * 3, "g": list("aababb"), "x": [1.0, 2, 3] * 2}
    )
    network = Network.from_groups(data, "id", "g", "t")
    assert_allclose(term_values("netmean(x, net)", data, {"net": network}), [2, 1, 0, 0, 3, 2])
    with pytest.raises(spp.SpillpanelError, match=r"1 unit, first 2.*time="):
        Network.from_groups(data, "id", "g")


@pytest.mark.parametrize("pair", ["edges edges", "edges groups", "groups edges", "groups groups"])
@pytest.mark.filterwarnings("ignore:The groups' index holds row numbers")
def test_two_hops_are_the_product_of_normalised_networks(case, pair):
    def build(kind, step):
        return (
            Network.from_edges(case.edges[::step], weight="weight", ids=range(150))
            if kind == "edges"
            else Network.from_groups(pd.Series(np.arange(150) % (20 + step)))
        )

    left, right = (build(kind, step) for step, kind in enumerate(pair.split(), start=1))
    a, b = (
        matrix_of(n).reindex(index=range(150), columns=range(150), fill_value=0).to_numpy()
        for n in (left, right)
    )
    product = a @ b * (1 - np.eye(150))
    x = np.random.default_rng(0).normal(size=150)
    expected = product @ x / np.maximum(product.sum(axis=1), 1e-300)
    assert_allclose(means(left @ right, range(150), x), expected, atol=1e-12)


def test_two_hops_by_period():
    left = Network.from_edges(edges(("f", "s", 1, "2020"), ("g", "s", 1, "2021")), time="time")
    right = Network.from_edges(edges(("a", "f", 1, 2021), ("b", "g", 1, 2021)), time="time")
    assert (left @ right).to_edges().to_numpy().tolist() == [["b", "s", 1.0, "2021"]]
    with pytest.raises(spp.SpillpanelError, match="no id is shared"):
        right @ left


def test_missing_neighbours_are_left_out():
    links = edges((1, 3, 3.0), (2, 3, 1.0), (1, 2, 1.0), (99, 3, 4.0))
    assert_array_equal(
        means(Network.from_edges(links, weight="weight"), x=(NAN, 20, 60)), [0, NAN, 20]
    )
    summed = Network.from_edges(links, weight="weight", normalize=False)
    assert_array_equal(means(summed, x=(NAN, 20, 60)), [0, NAN, 160])


def test_netlag_centres_on_the_neighbours_own_cluster():
    data = pd.DataFrame(
        {
            "id": [1, 2, 3, 4] * 2,
            "t": [0] * 4 + [1] * 4,
            "g": list("aabbbbbb"),
            "x": [1.0, 5, 10, 30] * 2,
        }
    )
    networks = {"net": Network.from_edges(edges((1, 3), (4, 1)))}
    found = term_values("netlag(x, net)", data, networks, " + cluster_time(g)")
    assert_array_equal(found, [NAN] * 4 + [10, 0, -2, 0])
    assert_array_equal(term_values("netlag(x, net)", data, networks)[4:], [18.5, 0, -10.5, 0])
    assert_array_equal(
        term_values("netmean(lag(x), net)", data, networks), [NAN] * 4 + [30, 0, 1, 0]
    )


@pytest.mark.parametrize(
    "spell", [lambda n: f"{n:05d}", float, lambda n: f" {n}", lambda n: f"{n}.0", str]
)
@pytest.mark.filterwarnings("ignore:The instruments are weak")
def test_ids_match_across_spellings(case, spell):
    respelled = case.edges.assign(
        source=case.edges.source.map(spell), target=case.edges.target.map(spell)
    )
    assert_allclose(Case(case.data, respelled).fit().params, case.fit().params)
    assert_allclose(case.with_columns(id=case.data.id.map(spell)).fit().params, case.fit().params)


def test_ambiguous_or_foreign_ids_are_refused():
    with pytest.raises(spp.SpillpanelError, match="1 in network 'net' could be '001' or '01'"):
        means(Network.from_edges(edges((1, 3))), ids=["01", "001", "3"])
    with pytest.raises(spp.SpillpanelError, match="'01' and '1' in network 'net' could both be 1"):
        means(Network.from_edges(edges(("01", "3"), ("1", "2"))))
    with pytest.raises(spp.SpillpanelError, match=r"like 'US2' and the data have 1, 2, 3"):
        means(Network.from_edges(edges(("US1", "US2"))))
    assert_allclose(means(Network.from_edges(edges(("01", "1"))), ids=["01", "1", "3"]), [0, 10, 0])


@pytest.mark.filterwarnings("ignore:The instruments are weak")
def test_unmatched_units_are_counted(case):
    summary = str(case.with_rows(case.data.id > 2).fit().summary())
    assert "3 units are not in the data" in summary
    with pytest.warns(spp.SpillpanelWarning, match="50 of 150 units are not in the data"):
        case.with_rows(case.data.id >= 50).fit()
    with pytest.warns(spp.SpillpanelWarning, match=r"\d+ of 150 units are not in the network"):
        Case(case.data, case.edges.query("source < 70 and target < 70")).fit()


@pytest.mark.filterwarnings("ignore:The instruments are weak")
def test_rules_for_odd_links(case):
    odd = pd.concat([case.edges, edges((5, 5, 9.0), (6, 6, 9.0), (7, 8, 0.0))])
    result = Case(case.data, odd).fit()
    assert_allclose(result.params, case.fit().params)
    repeated = case.edges.duplicated(["source", "target"]).sum()
    text = " ".join(str(result.summary()).split())
    for count in ("2 self-links dropped", "1 zero-weight links", f"{repeated} repeated links"):
        assert count in text
    twice = edges((1, 3, 1.0), (1, 3, 2.0), (2, 3, 1.0))
    assert_allclose(means(Network.from_edges(twice, weight="weight")), [0, 0, 12.5])
    assert_allclose(means(Network.from_edges(twice, weight=False)), [0, 0, 15])
    both = Network.from_edges(
        edges((1, 2, 2.0), (2, 1, 2.0), (1, 3, 1.0)),
        weight="weight",
        directed=False,
        normalize=False,
    )
    assert_allclose(means(both), [100, 20, 10])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Network.from_matrix(np.eye(3)), "no ids"),
        (lambda: Network.from_matrix(pd.DataFrame(np.eye(3))), "no ids"),
        (lambda: Network.from_matrix(np.eye(3), ids=[1, 2]), r"shape \(3, 3\)"),
        (lambda: Network.from_matrix(np.eye(2), ids=[1, 1]), "repeat 1 id"),
        (lambda: Network.from_matrix([[0, NAN], [1, 0]], ids=["a", "b"]), r"missing.*\('a', 'b'\)"),
        (lambda: Network.from_edges(edges((1, 2, NAN)), weight="weight"), "missing in 1 row"),
        (
            lambda: Network.from_edges(edges((1, 2, -1), (1, 3, -1)), weight="weight"),
            "negative in 2 rows",
        ),
        (lambda: Network.from_edges(edges((1, 2, np.inf)), weight="weight"), "infinite"),
        (lambda: Network.from_edges(edges((1, 2, "1,5")), weight="weight"), "'1,5'"),
        (lambda: Network.from_edges(edges((1, None))), "target column 'target' is missing"),
        (lambda: Network.from_edges(edges((1, 2)), source="from"), "Unknown source column"),
        (
            lambda: Network.from_edges(
                edges((1, 2, 1), (2, 1, 2)), weight="weight", directed=False
            ),
            "different weights",
        ),
        (lambda: Network.from_groups([1, 1, 2]), "indexed by unit id"),
        (lambda: Network.from_networkx(np.eye(2)), "networkx graph"),
        (lambda: means(np.eye(3)), "not a Network"),
    ],
)
def test_bad_networks(build, message):
    with pytest.raises(spp.SpillpanelError, match=message):
        build()


@pytest.mark.filterwarnings("ignore:The instruments are weak")
def test_islands_and_pairs_fit(case):
    links = case.edges.query("target > 4 and source > 4")
    links = pd.concat([links, edges((0, 1, 1.0), (1, 0, 1.0))]).drop_duplicates(
        ["source", "target"]
    )
    line = next(
        line
        for line in str(Case(case.data, links).fit().summary()).splitlines()
        if line.startswith("net ")
    )
    assert line.split()[1:] == [
        str(len(links)),
        f"{len(links) / 150:.2f}",
        str(links.target.value_counts().max()),
        str(150 - links.target.nunique()),
    ]


@pytest.mark.filterwarnings("ignore:The instruments are weak")
def test_changing_networks_meet_the_calendar(case):
    def fit(years, spell=int):
        links = pd.concat(case.edges.assign(time=spell(year)) for year in years)
        return Case(case.data, links).fit(FORMULA).params

    assert_allclose(fit(range(2001, 2010), lambda year: f"{year}-12-31"), case.fit().params)
    with pytest.raises(spp.SpillpanelError, match="1 period of the data: '2003'"):
        fit([2000, 2001, 2002, 2004, 2005, 2006])
    with pytest.raises(spp.SpillpanelError, match="all fall in 2000"):
        fit([1, 2], lambda quarter: f"2000Q{quarter}")


def test_ids_in_other_containers():
    matrix, pairs = [[0, 1], [0, 0]], pd.MultiIndex.from_tuples([("DE", 1), ("FR", 1)])
    for ids in (pd.DataFrame({"id": [7, 5]}), np.array([[7], [5]])):
        assert list(Network.from_matrix(matrix, ids).targets) == [7, 5]
    assert list(Network.from_matrix(pd.DataFrame(matrix, pairs, pairs)).targets) == list(pairs)
    for ids, message in [({"a", "b"}, "no order"), (np.eye(2), "one column")]:
        with pytest.raises(spp.SpillpanelError, match=message):
            Network.from_matrix(matrix, ids)


def test_dates_are_no_weights_and_empty_text_is_no_id():
    with pytest.raises(spp.SpillpanelError, match="datetime64"):
        Network.from_edges(edges((1, 2, pd.Timestamp("2020"))), weight="weight")
    with pytest.raises(spp.SpillpanelError, match="missing in 1 row"):
        Network.from_edges(edges(("a", "b"), ("", "b")))
