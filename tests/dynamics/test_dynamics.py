"""Responses and impacts against paths simulated with dense matrices, outside the package."""

import copy
import functools
import pickle

import numpy as np
import pandas as pd
import pytest
from cases import simulate
from doubts import Doubt, may_warn

import spillpanel as spp
from spillpanel.dynamics import traces
from spillpanel.estimation import stability

WEAK = pytest.mark.filterwarnings("ignore:(\\w+. )?The instruments are weak")
OVERFIT = pytest.mark.filterwarnings("ignore:(\\w+. )?The instruments overfit")
IMPRECISE = pytest.mark.filterwarnings("ignore:The multiplier of a unit shock")
# Short samples, and formulas that leave out some of the truth, fail this check.
OVER_TIME = may_warn(Doubt.OVER_TIME)
SIZES = {"banks": 60, "sectors": 45}
LAST = 8


def random_links(rng, targets, sources):
    weights = (rng.random((targets, sources)) < 0.07) * rng.uniform(0.1, 0.5, (targets, sources))
    weights[:3] = 0  # isolates
    if targets == sources:
        np.fill_diagonal(weights, 0)
    return weights


def normalised(weights):
    return weights / np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)


def centred(values, clusters):
    return values - (np.bincount(clusters, values) / np.bincount(clusters))[clusters]


class World:
    """Two groups whose equations use every kind of linear term."""

    formulas = {  # noqa: RUF012
        "banks": "y ~ lag(y) + lag(y, 2) + netlag(y, peers) + netmean(lag(y), raw)"
        " + netlag(sectors.y, loans, 2) + lag(y):size + x + netmean(lag(x), peers)"
        " + cluster_time(g)",
        "sectors": "y ~ lag(diff(y)) + netmean(lag(y), club) + netlag(banks.y, lenders)"
        " + netmean(banks.y, lenders @ peers) + x + netmean(banks.x, lenders) + cluster_time(g)",
    }
    truth = np.array([0.3, 0.1, 0.2, 0.15, 0.3, 0.1, 1, 0.5, 0.2, 0.3, 0.4, 0.2, 1, 0.7])

    def __init__(self):
        rng = np.random.default_rng(0)
        banks, sectors = SIZES.values()
        shapes = {"peers": (banks, banks), "raw": (banks, banks), "loans": (banks, sectors)}
        links = {name: random_links(rng, *shape) for name, shape in shapes.items()}
        links["lenders"] = random_links(rng, sectors, banks)
        self.networks = {
            name: spp.Network.from_matrix(
                w, np.arange(len(w)), name != "raw", source_ids=np.arange(w.shape[1])
            )
            for name, w in links.items()
        }
        club = np.append(np.arange(sectors - 1) % 7, 99)
        self.networks["club"] = spp.Network.from_groups(pd.Series(club).rename_axis("sector"))
        links["club"] = (club[:, None] == club) - np.eye(sectors)
        self.w = {name: w if name == "raw" else normalised(w) for name, w in links.items()}
        self.g = {group: np.arange(n) % 3 for group, n in SIZES.items()}
        self.size = rng.uniform(size=banks)
        self.x, self.errors = rng.normal(size=(2, LAST + 1, banks + sectors))
        y = self.path(self.truth, self.x, self.errors)
        self.data = {}
        for (group, n), part in zip(SIZES.items(), (slice(banks), slice(banks, None)), strict=True):
            index = pd.MultiIndex.from_product([range(LAST + 1), range(n)], names=["t", "id"])
            frame = pd.DataFrame({"y": y[:, part].ravel(), "x": self.x[:, part].ravel()}, index)
            frame = frame.reset_index().assign(g=lambda f: f.id % 3, size=lambda f: self.size[f.id])
            self.data[group] = frame.sample(frac=1, random_state=0)

    def fit(self):
        system = spp.SpilloverSystem.from_formulas(
            self.formulas, self.data, self.networks, unit="id", time="t"
        )
        with (
            pytest.warns(spp.SpillpanelWarning, match="The instruments are weak"),
            pytest.warns(spp.SpillpanelWarning, match="holds the same period's outcome"),
        ):
            return system.fit()

    def path(self, p, x, errors):
        n, w, g = SIZES["banks"], self.w, self.g
        two_hops = normalised(w["lenders"] @ w["peers"])
        y, x = np.zeros((len(x) + 2, x.shape[1])), np.vstack([np.zeros((2, x.shape[1])), x])
        b, s = y[:, :n], y[:, n:]
        for t, error in enumerate(errors, 2):
            terms = [b[t - 1], b[t - 2], w["peers"] @ centred(b[t - 1], g["banks"])]
            terms += [w["raw"] @ b[t - 1], w["loans"] @ centred(s[t - 2], g["sectors"])]
            terms += [b[t - 1] * self.size, x[t, :n], w["peers"] @ x[t - 1, :n]]
            b[t] = p[:8] @ terms + error[:n]
            terms = [s[t - 1] - s[t - 2], w["club"] @ s[t - 1]]
            terms += [w["lenders"] @ centred(b[t - 1], g["banks"]), two_hops @ b[t]]
            s[t] = p[8:] @ [*terms, x[t, n:], w["lenders"] @ x[t, :n]] + error[n:]
        return y[2:]

    def response(self, params, shock):
        shocked = self.errors.copy()
        shocked[2] += shock
        return (self.path(params, self.x, shocked) - self.path(params, self.x, self.errors))[2:]

    def multipliers(self, p):
        """The long-run responses to every unit's shock and to every unit's x."""
        w, sizes = self.w, SIZES.values()
        eye = [np.eye(n) for n in sizes]
        off = [np.eye(len(g)) - normalised(1.0 * (g[:, None] == g)) for g in self.g.values()]
        own = (p[0] + p[1]) * eye[0] + p[2] * w["peers"] @ off[0] + p[3] * w["raw"]
        back = p[10] * w["lenders"] @ off[0] + p[11] * normalised(w["lenders"] @ w["peers"])
        feedback = np.block(
            [
                [own + p[5] * np.diag(self.size), p[4] * w["loans"] @ off[1]],
                [back, p[9] * w["club"]],
            ]
        )
        entry = np.block(
            [
                [p[6] * eye[0] + p[7] * w["peers"], 0 * w["loans"]],
                [p[13] * w["lenders"], p[12] * eye[1]],
            ]
        )
        inverse = np.linalg.inv(np.eye(sum(sizes)) - feedback)
        return inverse, inverse @ entry


def delta_errors(function, result):
    params = result.params.to_numpy()
    moves = 1e-6 * np.eye(len(params))
    slopes = np.array([(function(params + m) - function(params - m)) / 2e-6 for m in moves])
    return np.sqrt(np.einsum("i...,ij,j...->...", slopes, result.cov_params(), slopes))


def weights_of(edges, units):
    weights = np.zeros((units, units))
    np.add.at(weights, (edges.target, edges.source), edges.weight)
    return weights


@pytest.fixture(scope="module")
def world():
    return World()


@pytest.fixture(scope="module")
def system(world):
    return world.fit()


@pytest.mark.parametrize(
    ("shock", "sizes"),
    [
        ({"banks": 7}, {7: 1}),
        (55, {55: 1}),
        ({"banks": [4, 9], "sectors": {5: -2.0}}, {4: 1, 9: 1, 65: -2}),
        ({"sectors": pd.Series({"8": 0.5})}, {68: 0.5}),
        ("banks", dict.fromkeys(range(60), 1)),
        ("all", dict.fromkeys(range(105), 1)),
    ],
)
def test_response_is_the_difference_of_two_paths(world, system, shock, sizes):
    vector = pd.Series(sizes).reindex(range(105), fill_value=0).to_numpy(float)
    response = system.impulse_response(shock, horizon=LAST - 2)
    expected = world.response(system.params.to_numpy(), vector)
    np.testing.assert_allclose(response.responses, expected, atol=1e-10)
    again = system.impulse_response(response.shock, LAST - 2, size=2, cumulative=True)
    np.testing.assert_allclose(again.responses, 2 * expected.cumsum(axis=0), atol=1e-9)


def test_bands_are_the_delta_method(world, system):
    vector = np.isin(np.arange(105), [4, 9]) * 1.0
    response = system.impulse_response({"banks": [4, 9]}, LAST - 2)
    errors = delta_errors(lambda p: world.response(p, vector), system)
    np.testing.assert_allclose(response.to_frame().std_error, errors.T.ravel(), atol=1e-7)
    errors = delta_errors(lambda p: world.response(p, vector)[:, 60:].mean(axis=1), system)
    means = response.means().query("group == 'sectors'")
    np.testing.assert_allclose(means.std_error, errors, atol=1e-8)
    np.testing.assert_allclose(means.response, response.responses["sectors"].mean(axis=1))
    assert "2 of 60 units shocked" in repr(pickle.loads(pickle.dumps(response)))


@IMPRECISE
def test_impacts_importance_and_radius_match_dense_algebra(world, system):
    blocks = {"banks": slice(60), "sectors": slice(60, None)}
    frame, params = system.impacts().to_frame(), system.params.to_numpy()
    multipliers = functools.cache(lambda p: world.multipliers(np.array(p)))
    for (target, variable), row in frame.iterrows():
        source, name = variable.split(".")
        if name == "size":
            continue

        def effects(p, target=target, source=source, name=name):
            block = multipliers(tuple(p))[name == "x"][blocks[target], blocks[source]]
            direct = np.diag(block).mean() if source == target else 0.0
            return np.array([direct, block.sum(axis=1).mean() - direct, block.sum(axis=1).mean()])

        np.testing.assert_allclose(row.iloc[:3], effects(params), atol=1e-9)
        np.testing.assert_allclose(row.iloc[3:6], delta_errors(effects, system), atol=1e-7)

    def reach(p):
        return multipliers(tuple(p))[0][60:].sum(axis=0)

    importance = system.systemic_importance(on="sectors")
    np.testing.assert_allclose(importance.importance, reach(params), atol=1e-9)
    np.testing.assert_allclose(importance.std_error, delta_errors(reach, system), atol=1e-6)
    summed = system.impulse_response({"banks": 7}, 150, cumulative=True).responses.iloc[-1].sum()
    assert system.systemic_importance().importance["banks", 7] == pytest.approx(summed)
    errors = np.zeros((1200, 105))
    errors[0] = np.random.default_rng(0).normal(size=105)
    sizes = np.abs(world.path(params, 0 * errors, errors)).max(axis=1)
    assert system.spectral_radius() == pytest.approx((sizes[-1] / sizes[199]) ** 1e-3, rel=2e-3)


@IMPRECISE
def test_sparse_factors_give_the_same_impacts(system, monkeypatch):
    expected = [system.impacts(horizon).to_frame() for horizon in ("long", "short")]
    monkeypatch.setattr(traces, "_FEWEST_UNITS", 0)
    monkeypatch.setattr(traces, "_ENTRIES_PER_UNIT", 1000)
    monkeypatch.delattr("spillpanel.dynamics.multipliers.Multipliers.own")
    for horizon, frame in zip(("long", "short"), expected, strict=True):
        np.testing.assert_allclose(system.impacts(horizon).to_frame(), frame, atol=1e-9)


@IMPRECISE
@pytest.mark.parametrize("factored", [False, True])
def test_outcomes_in_billions_beside_thousandths(world, system, factored, monkeypatch):
    monkeypatch.setattr(traces, "_FEWEST_UNITS", 0 if factored else np.inf)
    monkeypatch.setattr(traces, "_ENTRIES_PER_UNIT", 1000)
    scales, other = pd.Series({"banks": 1e9, "sectors": 1e-3}), copy.copy(world)
    other.data = {g: frame.assign(y=frame.y * scales[g]) for g, frame in world.data.items()}
    rescaled = other.fit()
    for variable in ("banks.x", "sectors.x"):
        plain, scaled = (r.impacts().to_frame().xs(variable, level=1) for r in (system, rescaled))
        np.testing.assert_allclose(scaled.div(scales, axis=0), plain, rtol=1e-6, atol=1e-10)
    assert rescaled.spectral_radius() == pytest.approx(system.spectral_radius())


@WEAK
def test_what_whole_clusters_share_does_not_cross_netlag(flights_system):
    tidy = flights_system.fit().impacts(probes=2).tidy()
    crossing = tidy[(tidy.group == "planes") & (tidy.variable == "airports.hour")]
    assert (crossing.estimate == 0).all()
    assert crossing.pvalue.isna().all()


@OVER_TIME
@WEAK
@OVERFIT
def test_same_period_outcome():
    case = simulate(seed=3)
    formula = "y ~ lag(y) + [netmean(y, net) ~ netmean(z1, net)] + x + netmean(lag(x), net)"
    result, w = case.fit(formula), normalised(weights_of(case.edges, 150))

    def effects(p, long):
        spread = np.linalg.solve(
            (1 - long * p[0]) * np.eye(150) - p[1] * w, p[2] * np.eye(150) + long * p[3] * w
        )
        return np.array([np.diag(spread).mean(), spread.sum(axis=1).mean()])

    for horizon in ("long", "short"):
        row, long = result.impacts(horizon).to_frame().loc["x"], horizon == "long"
        errors = delta_errors(lambda p, long=long: effects(p, long), result)
        np.testing.assert_allclose(row[["direct", "total"]], effects(result.params.values, long))
        np.testing.assert_allclose(row[["direct_se", "total_se"]], errors, rtol=1e-6)

    def path(p):
        inverse = np.linalg.inv(np.eye(150) - p[1] * w)
        return np.array([inverse[:, 5], p[0] * inverse @ inverse[:, 5]])

    response, params = result.impulse_response(5, 1), result.params.to_numpy()
    np.testing.assert_allclose(response.responses, path(params), atol=1e-10)
    errors = delta_errors(path, result).T.ravel()
    np.testing.assert_allclose(response.to_frame().std_error, errors, atol=1e-8)
    roots = params[0] / (1 - params[1] * np.linalg.eigvals(w))
    assert result.spectral_radius() == pytest.approx(np.abs(roots).max())


@WEAK
@pytest.mark.parametrize("period", [None, 2003, "2004"])
def test_the_stated_period_sets_units_links_and_clusters(period):
    case = simulate(seed=2, holes=0.1, movers=0.2)
    parts = [case.edges.sample(frac=0.7, random_state=t).assign(time=t) for t in range(2000, 2007)]
    case.edges = pd.concat(parts)
    result, year = case.fit(), int(period or 2006)
    rows = case.data[case.data.t == year]
    w = normalised(weights_of(parts[year - 2000], 150)[np.ix_(rows.id, rows.id)])
    shock = np.random.default_rng(0).normal(size=len(rows))
    own, spill, _ = result.params
    response = result.impulse_response(pd.Series(shock, rows.id), 1, period=period)
    expected = own * shock + spill * w @ centred(shock, rows.g.to_numpy())
    np.testing.assert_allclose(response.responses.loc[1, rows.id], expected, atol=1e-12)
    assert response.period == str(year)


@OVER_TIME
@WEAK
@pytest.mark.parametrize(
    ("plain", "other"),
    [
        ("lag(y) + lag(y, 2)", "I(lag(y) / 4 - 1) + I(2 * (lag(y) - lag(y, 2)))"),
        ("lag(y) + netlag(y, net)", "scale(lag(y)) + netlag(center(y), net)"),
        ("lag(y) + netmean(lag(y), net)", "lag(I(3 * y)) + netmean(lag(I(-y)), net)"),
        ("lag(y) + lag(y):C(g)", "C(g):lag(y)"),
        ("lag(y) + lag(y):z1", "lag(y) + I(z1 * lag(y))"),
    ],
)
def test_one_model_written_two_ways_responds_alike(case, plain, other):
    fits = [case.fit(f"y ~ {terms} + x", instruments="levels") for terms in (plain, other)]
    first, second = (fit.impulse_response([0, 1, 2], 4).to_frame() for fit in fits)
    pd.testing.assert_frame_equal(first, second, atol=1e-8)


@OVER_TIME
@WEAK
@OVERFIT
@pytest.mark.parametrize(
    "term",
    [
        "I(lag(y) ** 2)",
        "netlag(y > 0, net)",
        "lag(y):netlag(y, net)",
        "C(lag(y) > 0)",
        "poly(lag(y, 2), 2)",
        "I(x / lag(y))",
        "cluster_time(lag(y) > 0)",
    ],
)
def test_nonlinear_terms_are_refused(case, term):
    result = case.fit(f"y ~ lag(y) + {term}")
    for method in (result.impacts, result.spectral_radius, result.systemic_importance):
        with pytest.raises(spp.SpillpanelError, match="not linear in the outcome"):
            method()


@OVER_TIME
@OVERFIT
def test_a_transformed_outcome_is_followed_only_as_itself(case):
    case = case.with_columns(level=np.exp(case.data.y))
    logged = case.fit("log(level) ~ lag(log(level)) + netlag(log(level), net)")
    assert logged.spectral_radius() == pytest.approx(
        case.fit("y ~ lag(y) + netlag(y, net)").spectral_radius()
    )
    with pytest.raises(spp.SpillpanelError, match="other than through the outcome diff"):
        case.fit("diff(y) ~ lag(y) + x").impulse_response(0)


@OVER_TIME
def test_one_equation_of_a_system_does_not_ignore_the_others(world, system):
    with pytest.raises(spp.SpillpanelError, match="on the system's result"):
        system["banks"].impulse_response(3)
    alone = spp.SpilloverSystem.from_formulas(
        {"sectors": "y ~ lag(y) + netmean(banks.x, lenders)"},
        world.data,
        world.networks,
        unit="id",
        time="t",
    ).fit()
    own, spill = alone.params
    reached = world.w["lenders"].sum(axis=1).mean()
    assert alone["sectors"].impacts().total["banks.x"] == pytest.approx(spill * reached / (1 - own))
    with pytest.raises(spp.SpillpanelError, match="'banks'"):
        alone.impulse_response("banks")


@OVER_TIME
@WEAK
@OVERFIT
def test_interactions_are_averaged_and_powers_are_flagged(case):
    result = case.fit("y ~ lag(y) + x + x:z1 + z2 + I(z2 ** 2)")
    with pytest.warns(spp.SpillpanelWarning, match="leave out") as caught:
        impacts = result.impacts("short")
    assert len(caught) == 2
    mean = case.data.query("t == 2006").z1.mean()
    assert impacts.total["x"] == pytest.approx(result.params["x"] + result.params["x:z1"] * mean)
    assert not impacts.indirect.any()
    assert "leave out" in impacts.to_latex()


@WEAK
@OVERFIT
def test_an_imprecise_multiplier_is_flagged(result):
    assert not result.impacts().warnings
    with pytest.warns(spp.SpillpanelWarning, match="less often than they claim"):
        simulate(units=40, truth=[0.75, 0.1, 1.0], seed=1).fit().impacts()


@WEAK
@OVERFIT
def test_no_long_run_without_stability():
    result = simulate(truth=[1.15, 0.2, 1.0]).fit()
    assert result.spectral_radius() > 1
    for method in (result.impacts, result.systemic_importance):
        with pytest.raises(spp.SpillpanelError, match="no long run"):
            method()
    assert result.impacts("short").direct["x"] == pytest.approx(result.params["x"])
    with pytest.warns(spp.SpillpanelWarning, match="need not die out"):
        result.impulse_response(0)


@WEAK
def test_simulated_trace_is_seeded_and_states_its_error(result):
    exact = result.impacts().to_frame().loc["x"]
    draws = pd.DataFrame(result.impacts(probes=20, seed=s).to_frame().loc["x"] for s in range(30))
    assert exact.trace_error == 0
    assert 0.7 < ((draws.direct - exact.direct) / draws.trace_error).std() < 1.4
    np.testing.assert_allclose(draws.total, exact.total)
    assert result.impacts(probes=20, seed=0).direct["x"] == draws.direct.iloc[0]
    assert "simulated trace" in str(result.impacts(exact=False))


def test_sparse_radius_equals_the_dense_one(system, monkeypatch):
    dense = system.spectral_radius()
    monkeypatch.setattr(stability, "_LARGEST_DENSE", 0)
    assert system.spectral_radius() == pytest.approx(dense, rel=1e-7)


@OVER_TIME
@WEAK
@OVERFIT
@IMPRECISE
def test_a_chain_of_units_settles(case):
    case.edges = pd.DataFrame({"source": range(149), "target": range(1, 150), "weight": 1.0})
    result = case.fit("y ~ lag(y) + netmean(lag(y), net) + x")
    own, spill, _ = result.params
    assert result.impacts().direct["(unit shock)"] == pytest.approx(1 / (1 - own))
    assert result.systemic_importance().importance[148] == pytest.approx(
        (1 + spill / (1 - own)) / (1 - own)
    )


@WEAK
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"shock": 999}, "no outcome in 2006 for 1 unit: 999"),
        ({"shock": [1, 1]}, "more than once"),
        ({"shock": {1: np.nan}}, "no finite size"),
        ({"shock": []}, "zero for every unit"),
        ({"shock": 1, "horizon": -1}, "whole number"),
        ({"shock": 1, "size": "big"}, "size="),
        ({"shock": 1, "period": 1990}, "not a period of the data"),
    ],
)
def test_bad_shocks(result, arguments, message):
    with pytest.raises(spp.SpillpanelError, match=message):
        result.impulse_response(**arguments)


def test_an_id_in_two_groups_is_refused(system):
    with pytest.raises(spp.SpillpanelError, match="units of each of"):
        system.impulse_response(3)


@IMPRECISE
def test_plot_and_tables(system, tmp_path):
    from matplotlib.figure import Figure

    response, ax = system.impulse_response({"banks": 7}), Figure().subplots()
    assert response.plot(ax, units=[("sectors", 5)]) is ax
    np.testing.assert_allclose(ax.lines[-1].get_ydata(), response.responses["sectors", 5])
    assert len(response.plot(Figure().subplots(), units="others").collections) == 2
    impacts = system.impacts()
    impacts.save(tmp_path / "impacts.tex")
    assert f"{impacts.total['banks', 'banks.x']:.4f}" in (tmp_path / "impacts.tex").read_text()
    assert len(impacts.tidy()) == 3 * len(impacts.to_frame())
