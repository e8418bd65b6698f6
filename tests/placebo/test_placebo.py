import pickle
import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from cases import FORMULA, simulate
from doubts import Doubt, may_warn
from numpy.testing import assert_allclose

import spillpanel as spp
from spillpanel.placebo.relabelling import Relabelling

WEAK = pytest.mark.filterwarnings("ignore:(\\w+. )?The instruments are weak")
OVERFIT = pytest.mark.filterwarnings("ignore:(\\w+. )?The instruments overfit")
# Short samples, and formulas that leave out some of the truth, fail these checks.
CHECKS = may_warn(Doubt.OVER_TIME, Doubt.SHARED_SHOCKS)


def fit(formula, data, networks, **options):
    return spp.NetworkPanel.from_formula(formula, data, "id", "t", networks).fit(**options)


def drawn_networks(result, names, seed, draw):
    """The networks of one draw, for a fit from scratch."""
    rng = np.random.default_rng(np.random.SeedSequence(seed).spawn(draw + 1)[draw])
    return Relabelling(result.model._specification, names, []).draw(rng).specification.networks


def moves(before, after, side):
    return pd.Series(getattr(after, side), index=getattr(before, side))


def networks_for(case):
    edges, rng = case.edges, np.random.default_rng(0)
    by_period = [edges.sample(frac=0.8, random_state=t).assign(t=t) for t in range(2000, 2007)]
    return {
        "net": spp.Network.from_edges(edges, weight="weight"),
        "changing": spp.Network.from_edges(pd.concat(by_period), time="t"),
        "teams": spp.Network.from_groups(dict(enumerate(rng.integers(30, size=150)))),
    }


@CHECKS
@WEAK
@OVERFIT
@pytest.mark.parametrize(
    ("terms", "names", "count", "options"),
    [
        ("netlag(y, net) + netlag(y, teams)", ["net"], 1, {}),
        ("netlag(y, net) + netlag(y, teams)", ["net", "teams"], 2, {"instruments": "levels"}),
        ("netlag(y, changing)", ["changing"], 1, {"cov_type": "cluster"}),
        ("netlag(y, net) + netlag(y, net @ net) + netmean(x, net):x", ["net"], 3, {}),
        ("netlag(y, net @ teams) + netlag(x, net)", ["teams"], 1, {}),
        ("scale(netlag(y, net)) + netlag(netmean(x, net), teams)", ["net"], 2, {}),
        ("[netmean(y, net) ~ netmean(z1, net) + netmean(z2, net)]", ["net"], 1, {}),
    ],
)
def test_a_draw_is_a_fit_from_scratch_on_its_network(terms, names, count, options):
    case = simulate(holes=0.05, movers=0.05)
    formula = f"y ~ lag(y) + {terms} + x + cluster_time(g)"
    result = fit(formula, case.data, networks_for(case), **options)
    before = result.params
    placebo = result.placebo(names, draws=3, seed=4)
    again = fit(formula, case.data, drawn_networks(result, names, 4, 2), **options)
    tested = list(placebo.params.index)
    assert placebo.df == len(tested) == count
    assert_allclose(placebo.draws.loc[2], again.params[tested], rtol=1e-9)
    assert_allclose(placebo.draw_tvalues.loc[2], again.tvalues[tested], rtol=1e-9)
    values, cov = before[tested], result.cov_params().loc[tested, tested]
    assert_allclose(placebo.statistic, values @ np.linalg.solve(cov, values))
    assert result.model.fit(**options).params.equals(before)


@WEAK
def test_units_trade_places_uniformly_within_their_cluster():
    result = simulate(units=24).fit()
    specification, rng = result.model._specification, np.random.default_rng(0)
    relabelling, network = Relabelling(specification, ["net"], []), specification.networks["net"]
    drawn = [relabelling.draw(rng).specification.networks["net"] for _ in range(600)]
    move = moves(network, drawn[0], "targets")
    assert sorted(move) == list(range(24))
    assert (move % 4 == move.index % 4).all()
    edges = network.to_edges()
    expected = edges.assign(source=edges["source"].map(move), target=edges["target"].map(move))
    pd.testing.assert_frame_equal(drawn[0].to_edges(), expected)
    places = pd.Series([other.targets[0] for other in drawn]).value_counts()
    assert sorted(places.index) == [0, 4, 8, 12, 16, 20]
    assert places.between(70, 130).all()


@WEAK
def test_movers_and_leavers_trade_places_with_their_like(case):
    data = case.data.assign(g=np.where((case.data.id < 40) & (case.data.t > 2003), 9, case.data.g))
    data = data[(data.id < 110) | (data.t < 2005)]
    networks = networks_for(case)
    after = drawn_networks(fit(FORMULA, data, networks), ["net"], 0, 0)["net"]
    move = moves(networks["net"], after, "targets")
    history = data.groupby("id")["g"].agg(tuple)
    assert history[move].tolist() == history[move.index].tolist()
    assert (move != move.index).mean() > 0.8


@WEAK
def test_units_with_histories_of_their_own_still_move():
    case = simulate(holes=0.3, movers=0.3)
    networks = networks_for(case)
    after = drawn_networks(fit(FORMULA, case.data, networks), ["net"], 0, 0)["net"]
    assert (after.targets != networks["net"].targets).mean() > 0.8


@WEAK
def test_spelling_and_row_order_change_nothing(case):
    edges = pd.concat([case.edges, pd.DataFrame({"source": [999], "target": [0], "weight": [1]})])
    padded = edges.assign(**{end: edges[end].map("{:04d}".format) for end in ("source", "target")})
    draws = [
        fit(FORMULA, data, {"net": spp.Network.from_edges(links)}).placebo("net", 4, 0).draws
        for data, links in [(case.data, edges), (case.data.sample(frac=1, random_state=0), padded)]
    ]
    assert_allclose(*draws, rtol=1e-9)


@WEAK
@OVERFIT
@pytest.mark.filterwarnings("ignore:Units that 'serves' links")
def test_a_system_relabels_each_group_once(flights_system):
    result, names = flights_system.fit(), ["serves", "hosts"]
    specification = flights_system._specification
    before, after = specification.networks, drawn_networks(result, names, 1, 1)
    planes = moves(before["serves"], after["serves"], "targets")
    assert planes.equals(moves(before["hosts"], after["hosts"], "sources"))
    carrier = specification.panels["planes"].frame.groupby("unit")["cluster"].first()
    assert carrier[planes].tolist() == carrier[planes.index].tolist()
    again = spp.SpilloverSystem.from_formulas(flights_system.formula, specification.panels, after)
    placebo = result.placebo(names, 2, 1)
    assert_allclose(placebo.draws.loc[1], again.fit().params[placebo.params.index], rtol=1e-9)
    whole, part = result.placebo("hosts", 2, 1), result["airports"].placebo("hosts", 2, 1)
    assert list(whole.params.index) == ["airports.netlag(planes.arr_delay, hosts)"]
    assert_allclose(whole.draws, part.draws)


@CHECKS
@OVERFIT
def test_two_outcomes_of_the_same_units_share_one_relabelling(case):
    networks = networks_for(case)
    formulas = {"a": "y ~ lag(y) + netlag(b.x, net)", "b": "x ~ netlag(x, net) + cluster_time(g)"}
    data = dict.fromkeys("ab", spp.Panel(case.data, "id", "t"))
    result = spp.SpilloverSystem.from_formulas(formulas, data, networks).fit()
    after = drawn_networks(result, ["net"], 0, 0)["net"]
    targets, sources = (moves(networks["net"], after, side) for side in ("targets", "sources"))
    assert sources.equals(targets[sources.index])
    assert (targets % 4 == targets.index % 4).all()


@CHECKS
@WEAK
@OVERFIT
def test_the_middle_of_a_product_needs_no_data(case):
    rng = np.random.default_rng(0)
    loans = pd.DataFrame({"source": rng.integers(150, size=400), "target": np.arange(400)})
    sectors = pd.DataFrame({"source": np.arange(400), "target": rng.integers(150, size=400)})
    networks = {"loans": spp.Network.from_edges(loans), "sectors": spp.Network.from_edges(sectors)}
    result = fit("y ~ lag(y) + netlag(y, sectors @ loans)", case.data, networks)
    after = drawn_networks(result, ["loans"], 0, 0)["loans"]
    assert after.targets.equals(networks["loans"].targets)
    assert not after.sources.equals(networks["loans"].sources)
    by_product = result.placebo("sectors @ loans", 3, 0)
    assert by_product.draws.equals(result.placebo(list(networks.values()), 3, 0).draws)


@WEAK
def test_pvalues_count_the_real_network_among_the_draws(case):
    result = case.fit("y ~ lag(y) + netlag(y, net) + netlag(z1, net) + x + cluster_time(g)")
    placebo = result.placebo("net", 39, 0)
    beaten = (placebo.draw_tvalues.abs() >= placebo.tvalues.abs()).sum()
    assert_allclose(placebo.pvalues, (1 + beaten) / 40)
    assert placebo.pvalue == (1 + (placebo.draw_statistics >= placebo.statistic).sum()) / 40
    assert isinstance(placebo, spp.HypothesisTest)
    assert "39 relabellings within clusters, 0 failed, seed 0" in repr(placebo)
    assert repr(pickle.loads(pickle.dumps(placebo))) == repr(placebo)
    with pytest.raises(AttributeError):
        placebo.pvalue = 0.0


@CHECKS
@WEAK
@OVERFIT
def test_size_power_and_the_warning_of_shared_shocks():
    script = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks" / "placebo_size.py"))
    rng, designs = np.random.default_rng(0), script["DESIGNS"]

    def run(design, spillover, draws):
        return script["simulate"](designs[design], spillover, rng).fit().placebo("net", draws, rng)

    # With 3 draws, a true null's p-value is 1/4, 1/2, 3/4 or 1, equally often.
    nulls = [run("small", 0.0, 3) for _ in range(50)]
    assert abs(np.mean([test.pvalue for test in nulls]) - 0.625) < 0.11  # 2.8 standard errors
    assert sum("too often" in repr(test.warnings) for test in nulls) < 6
    assert run("plain", 0.6, 19).pvalue == 1 / 20
    for design in ("shocks", "cross-shocks"):
        with pytest.warns(spp.SpillpanelWarning, match="rejects too often"):
            run(design, 0.0, 1)


@WEAK
@OVERFIT
def test_a_network_that_relabelling_cannot_change_warns(case):
    clusters = spp.Network.from_groups(case.data, "id", "g")
    result = fit("y ~ lag(y) + netlag(x, net) + cluster_time(g)", case.data, {"net": clusters})
    with pytest.warns(spp.SpillpanelWarning, match="9 of 9 draws repeat the real estimate"):
        assert result.placebo("net", 9, 0).pvalue == 1


@CHECKS
def test_tiny_clusters_warn(case):
    with pytest.warns(spp.SpillpanelWarning, match="50% of the units keep their place"):
        case.with_columns(g=case.data["id"] // 2).fit().placebo("net", 2, 0)


@CHECKS
@OVERFIT
def test_failed_draws_are_counted_and_left_out(case):
    # One link, whose term is zero whenever its target has no value of the switch.
    data = case.data.assign(switch=(case.data["id"] % 2 == 0).astype(float))
    network = spp.Network.from_edges(pd.DataFrame({"source": [1], "target": [0]}), ids=range(150))
    result = fit("y ~ lag(y) + netlag(x, net):switch", data, {"net": network}, cov_type="cluster")
    with pytest.warns(spp.SpillpanelWarning, match=r"\d+ of 20 draws failed"):
        placebo = result.placebo("net", 20, 0)
    assert 3 < placebo.n_failed < 17
    assert sorted([*placebo.draws.index, *placebo.failures]) == list(range(20))
    beaten = (placebo.draw_statistics >= placebo.statistic).sum()
    assert placebo.pvalue == (1 + beaten) / (21 - placebo.n_failed)


@CHECKS
@OVERFIT
def test_workers_and_checkpoints_change_nothing(case, tmp_path):
    result, path = case.fit("y ~ lag(y) + netlag(np.tanh(y), net)"), tmp_path / "run"
    expected = result.placebo("net", 12, 0).draws
    assert result.placebo("net", 12, 0, n_jobs=2, checkpoint=path).draws.equals(expected)
    stored = pickle.loads(pickle.dumps(result))
    assert stored.placebo("net", 12, checkpoint=path).draws.equals(expected)
    changed = case.with_columns(y=case.data["y"] + 1).fit(result.model.formula)
    for other in (result.model.fit("levels"), changed):
        with pytest.raises(spp.SpillpanelError, match="different job"):
            other.placebo("net", 12, 0, checkpoint=path)


@CHECKS
@WEAK
@OVERFIT
@pytest.mark.parametrize(
    ("formula", "arguments", "message"),
    [
        (FORMULA, ("nett",), "Did you mean 'net'"),
        (FORMULA, (3,), "not one of this fit's networks"),
        (FORMULA, ([],), "not one of this fit's networks"),
        (FORMULA, ("net", 0), "draws must be"),
        ("y ~ lag(y)", ("net",), "uses no network"),
        ("y ~ lag(y) + [x ~ z1 + netmean(z2, net)]", ("net",), "only in instruments"),
        ("netmean(y, net) ~ netlag(x, net)", ("net",), "is an outcome"),
    ],
)
def test_refusals(case, formula, arguments, message):
    with pytest.raises(spp.SpillpanelError, match=message):
        case.fit(formula).placebo(*arguments)


@WEAK
def test_it_needs_the_data(result):
    with pytest.raises(spp.SpillpanelError, match="remove_data"):
        result.remove_data().placebo("net")
