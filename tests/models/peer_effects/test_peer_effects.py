"""Peer effects, against spreg's values, linearmodels, dense matrices and a known truth."""

import pickle
from itertools import product

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from doubts import Doubt, may_warn
from linearmodels.iv import IV2SLS, IVGMM
from numpy.testing import assert_allclose
from scipy import optimize

import spillpanel as spp
from spillpanel import simulate

LAYERS = ["layer1", "layer2"]
CONTEXT = "netmean(x, layer1) + netmean(x, layer2)"
FORMULA = f"y ~ x + {CONTEXT} + netmean(y, layer1) + netmean(y, layer2)"


class People:
    """A simulated sample, with its layers as dense matrices."""

    def __init__(self, seed=0, size=300, **options):
        sample = simulate.peer_design(size, 2, **options).draw(seed)
        self.data = sample.data.assign(school=np.arange(size) % 35, year=np.arange(size) // 100)
        self.networks, self.weights = sample.networks, []
        for name in LAYERS:
            edges, matrix = self.networks[name].to_edges(), np.zeros((size, size))
            matrix[edges.target, edges.source] = edges.weight
            self.weights.append(matrix)

    def model(self, formula=FORMULA, data=None):
        data = self.data if data is None else data
        return spp.PeerEffects.from_formula(formula, data, "unit", self.networks)

    def matrices(self, controls=None):
        x, y = self.data.x.to_numpy(), self.data.y.to_numpy()
        controls = np.ones((len(x), 1)) if controls is None else controls
        exogenous = np.column_stack([controls, x, *(w @ x for w in self.weights)])
        further = np.column_stack([a @ b @ x for a, b in product(self.weights, repeat=2)])
        return y, exogenous, np.column_stack([w @ y for w in self.weights]), further

    def best_instruments(self, params, exogenous):
        system = np.eye(len(exogenous)) - np.tensordot(params[-2:], self.weights, 1)
        expected = np.linalg.solve(system, exogenous @ params[:-2])
        return np.column_stack([w @ expected for w in self.weights])


@pytest.fixture(scope="module")
def people():
    return People()


@may_warn(Doubt.WEAK, Doubt.UNSTABLE)
@pytest.mark.parametrize(
    ("entry", "order"),
    [
        ("columbus_wlags2_slx0", 2),
        ("columbus_wlags2_slx1", 3),
        ("columbus_wlags1_slx1", 2),
        ("ncovr1990_wlags1_slx1", 2),
    ],
)
def test_values_of_spreg(check_data, entry, order):
    expected = check_data.reference("peer-effects")[entry]
    terms = [f"netmean({n[2:]}, w)" if n[:2] == "W_" else n for n in expected["names"][1:]]
    if entry.startswith("columbus"):
        data, unit, edges = check_data.table("columbus"), "id", check_data.table("columbus_edges")
    else:
        data = check_data.table("ncovr_panel").query("year == 1990")
        unit, edges = "county", check_data.table("ncovr_edges")
    formula = f"{expected['names'][-1][2:]} ~ {' + '.join(terms)}"
    model = spp.PeerEffects.from_formula(formula, data, unit, {"w": spp.Network.from_edges(edges)})
    result = model.fit(steps=1, instrument_order=order)
    assert_allclose(result.params, expected["coef"], rtol=1e-8)
    assert_allclose(result.bse, expected["se_white"], rtol=1e-8)
    assert result.n_instruments == len(expected["instrument_names"])


@pytest.mark.parametrize("steps", [1, 2])
@pytest.mark.parametrize("cov_type", ["robust", "cluster", "unadjusted"])
def test_both_steps_equal_linearmodels_on_dense_instruments(people, steps, cov_type):
    y, exogenous, peers, instruments = people.matrices()
    if steps == 2:
        first = IV2SLS(y, exogenous, peers, instruments).fit().params.to_numpy()
        instruments = people.best_instruments(first, exogenous)
    by = "school" if cov_type == "cluster" else None
    options = {"cov_type": "clustered", "clusters": people.data.school} if by else {}
    expected = IV2SLS(y, exogenous, peers, instruments).fit(**options or {"cov_type": cov_type})
    result = people.model().fit(steps, cov_type=cov_type, cluster_by=by)
    assert_allclose(result.params, expected.params, rtol=1e-8)
    assert_allclose(result.cov_params(), expected.cov, rtol=1e-7)
    assert result.rsquared == pytest.approx(expected.rsquared)
    assert_allclose(result.resid, expected.resids, atol=1e-8)


@may_warn(Doubt.WEAK)
def test_hansens_test_and_the_first_stage(people):
    y, exogenous, peers, further = people.matrices()
    expected = IVGMM(y, exogenous, peers, further).fit().j_stat
    test = people.model().fit().j_test()
    assert (test.statistic, test.df) == (pytest.approx(expected.stat), 2)
    result = people.model("y ~ [x ~ netmean(x, layer1)]").fit()
    first = IV2SLS(y, exogenous[:, :1], exogenous[:, 1:2], exogenous[:, 2:3]).fit().first_stage
    assert result.instrument_strength.item() == pytest.approx(first.diagnostics["f.stat"].item())
    with pytest.raises(spp.SpillpanelError, match="more instruments"):
        result.j_test()


@may_warn(Doubt.MANY_EFFECTS)
@pytest.mark.parametrize("steps", [1, 2])
def test_absorbed_effects_equal_dummies(people, steps):
    absorbed = people.model(FORMULA + " + absorb(school) + absorb(year)").fit(steps)
    dummies = people.model(FORMULA + " + C(school) + C(year)").fit(steps)
    assert_allclose(absorbed.params, dummies.params[absorbed.params.index], rtol=1e-7)
    assert_allclose(absorbed.bse, dummies.bse[absorbed.params.index], rtol=1e-7)
    assert_allclose(absorbed.fittedvalues, dummies.fittedvalues, atol=1e-7)
    assert absorbed.rsquared == pytest.approx(dummies.rsquared)
    assert absorbed.rsquared_within < absorbed.rsquared


@pytest.mark.parametrize("formula", ["y ~ x + C(year)", "y ~ 0 + x + I(x ** 2)"])
def test_without_peers_it_is_least_squares(people, formula):
    expected = smf.ols(formula, people.data).fit(cov_type="HC0")
    result = spp.PeerEffects.from_formula(formula, people.data).fit()
    assert_allclose(result.params, expected.params[result.params.index])
    assert_allclose(result.bse, expected.bse[result.params.index])
    assert result.rsquared == pytest.approx(expected.rsquared)


@may_warn(Doubt.UNSTABLE, Doubt.UNSTABLE_FIRST_STEP, Doubt.CONSTRAINT_BINDS)
def test_constraints_solve_the_quadratic_programme():
    people = People(seed=4, size=120, peer=0.49)
    y, exogenous, peers, further = people.matrices()
    free = people.model().fit(steps=1)
    assert "may be unstable" in str(free)
    regressors, signs = np.hstack([exogenous, peers]), np.array(list(product([-1, 1], repeat=2)))

    def solve(instruments):
        basis = np.linalg.qr(np.hstack([exogenous, instruments]))[0].T
        limits = optimize.LinearConstraint(np.hstack([np.zeros((4, 4)), signs]), ub=0.999)
        return optimize.minimize(
            lambda params: np.sum((basis @ (y - regressors @ params)) ** 2) / len(y),
            np.zeros(6),
            constraints=limits,
            method="SLSQP",
            tol=1e-15,
        ).x

    first = people.model().fit(steps=1, constrained=True)
    assert_allclose(first.params, solve(further), atol=1e-5)
    assert first.params[-2:].abs().sum() == pytest.approx(0.999)
    assert "not valid" in repr(first.t_test("x = 0"))
    second = solve(people.best_instruments(first.params.to_numpy(), exogenous))
    assert_allclose(people.model().fit(constrained=True).params, second, atol=1e-4)
    assert "constrained first step" in str(people.model().fit())


def test_slack_constraints_change_nothing_and_signs_can_be_imposed(people):
    assert_allclose(people.model().fit(constrained=True).params, people.model().fit().params)
    flipped = people.model(data=people.data.assign(x=-people.data.x))
    with pytest.warns(spp.SpillpanelWarning, match="A constraint binds"):
        bound = flipped.fit(constrained=True, positive="x")
    assert bound.params["x"] == pytest.approx(0, abs=1e-10)


@may_warn(Doubt.NOISY_MULTIPLIER)
def test_multiplier_and_impacts_equal_the_dense_inverse(people):
    result = people.model().fit()

    def effects(params):
        inverse = np.linalg.inv(np.eye(300) - np.tensordot(params.iloc[-2:], people.weights, 1))
        change = inverse @ (
            params["x"] * np.eye(300) + np.tensordot(params[2:4], people.weights, 1)
        )
        return np.array([np.trace(change), change.sum(), inverse.sum()]) / 300

    frame, multiplier = result.impacts().to_frame().loc["x"], result.social_multiplier()
    found = [(frame.direct, frame.direct_se), (frame.total, frame.total_se)]
    for at, pair in enumerate([*found, (multiplier.estimate, multiplier.std_error)]):
        expected = result.nonlinear(lambda params, at=at: effects(params)[at])
        assert_allclose(pair, [expected.estimate, expected.std_error], rtol=1e-6)
    assert result.systemic_importance()["importance"].mean() == pytest.approx(multiplier.estimate)


@may_warn(Doubt.REPLICATIONS)
def test_the_truth_is_recovered_and_covered():
    frame = simulate.monte_carlo(simulate.peer_design(), None, 120, seed=0).to_frame()
    assert (frame["bias"].abs() < 3.5 * frame["bias_se"]).all()
    assert frame["coverage"].between(0.88, 1).all()


def in_groups(sizes, seed=0):
    """Outcomes with a peer effect of 0.4 in groups, in closed form."""
    rng = np.random.default_rng(seed)
    group = np.repeat(np.arange(len(sizes)), sizes)
    x, z, error = rng.normal(size=(3, len(group)))
    q, others = z + error, np.repeat(sizes, sizes) - 1
    own = 1 + x + q + error
    total = np.bincount(group, own)[group] / 0.6
    y = (own + 0.4 * total / others) / (1 + 0.4 / others)
    data = pd.DataFrame({"id": np.arange(len(y)), "g": group, "x": x, "q": q, "z": z, "y": y})
    return data, {"w": spp.Network.from_groups(data, "id", "g")}


def test_group_layers_and_outside_instruments():
    data, networks = in_groups(np.tile([2, 3, 5, 9], 1500))
    formula = "y ~ x + [q ~ z] + netmean(y, w)"
    result = spp.PeerEffects.from_formula(formula, data, "id", networks).fit()
    assert result.wald_test(np.eye(4), [1, 1, 1, 0.4]).pvalue > 0.01
    assert result.bse.max() < 0.02
    assert result.social_multiplier().estimate == pytest.approx(1 / (1 - result.params.iloc[-1]))


def test_peer_effects_may_differ_between_kinds_of_people():
    sample = simulate.peer_design(5000, 1).draw(0)
    formula = "y ~ x + netmean(x, layer1) + netmean(y, layer1):C(kind) + C(kind)"
    data = sample.data.assign(kind=sample.data.unit % 2)
    result = spp.PeerEffects.from_formula(formula, data, "unit", sample.networks).fit()
    peers = result.params.filter(like="netmean(y")
    assert len(peers) == 2
    assert (np.abs(peers - 0.3) < 3 * result.bse[peers.index]).all()


@pytest.mark.parametrize("sizes", [[6] * 50, [200]])
def test_equal_groups_are_refused_with_the_reason(sizes):
    data, networks = in_groups(sizes)
    model = spp.PeerEffects.from_formula(
        "y ~ x + netmean(x, w) + netmean(y, w)", data, "id", networks
    )
    with pytest.raises(spp.SpillpanelError, match=r"not identified.*equal-sized groups"):
        model.fit()


@may_warn(Doubt.UNSTABLE, Doubt.UNSTABLE_FIRST_STEP)
def test_an_irrelevant_covariate_is_a_weak_instrument(people):
    noise = people.data.assign(x=np.random.default_rng(1).normal(size=300))
    with pytest.warns(spp.SpillpanelWarning, match="instruments are weak for netmean"):
        people.model(data=noise).fit()


@may_warn(Doubt.WEAK, Doubt.UNSTABLE)
def test_strength_allows_for_the_errors_that_a_group_shares():
    def strength(seed):
        data, networks = in_groups(np.tile([20, 25, 30], 40), seed)
        data["x"] = np.random.default_rng(seed + 99).normal(size=len(data))
        model = spp.PeerEffects.from_formula("y ~ x + netmean(y, w)", data, "id", networks)
        return model.fit(1, instrument_order=1).instrument_strength.item()

    # An F that took the rows as independent would average about 25 for this useless instrument.
    assert np.mean([strength(seed) for seed in range(30)]) < 5


def test_order_ids_and_scale_change_nothing(people):
    expected = people.model().fit()
    data = people.data.sample(frac=1, random_state=0)
    data = data.assign(unit=data.unit.astype(str), x=data.x * 1e9, y=data.y / 1e3)
    result = people.model(data=data).fit()
    assert_allclose(result.tvalues, expected.tvalues, rtol=1e-7)
    assert_allclose(result.resid.sort_index() * 1e3, expected.resid, atol=1e-7)
    assert result.resid.index.equals(data.index)


@may_warn(Doubt.NEIGHBOURS_SHARE)
def test_missing_values_are_counted_and_peers_keep_their_outcomes():
    sample = simulate.peer_design(8000, 2).draw(1)
    data = sample.data.assign(w=np.where(sample.data.unit % 4, sample.data.unit % 7, np.nan))
    result = spp.PeerEffects.from_formula(FORMULA + " + w", data, "unit", sample.networks).fit()
    assert result.rows_lost == {"missing w": 2000}
    assert result.wald_test(np.eye(7), [*sample.truth, 0]).pvalue > 0.01
    data = data.assign(y=data.y.where(data.w.notna()))
    with pytest.warns(spp.SpillpanelWarning, match="2,000 of 8,000 units have no outcome"):
        spp.PeerEffects.from_formula(FORMULA, data, "unit", sample.networks).fit()


@may_warn(Doubt.WEAK)
def test_pickles_and_tables(people):
    result = people.model(FORMULA + " + absorb(school)").fit(cluster_by="school")
    assert_allclose(pickle.loads(pickle.dumps(result)).resid, result.resid)
    text = str(result)
    light = pickle.dumps(result.remove_data())
    assert len(light) < 5000
    assert str(pickle.loads(light)) == text
    table = spp.regression_table([people.model().fit(steps=1), result]).to_frame()
    assert table.loc["Estimator"].tolist() == ["2SLS", "generalised 2SLS"]


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ lag(x)", {}, "needs earlier periods"),
        ("y ~ x + cluster_time(school)", {}, "absorb"),
        ("y ~ x + I(y * x)", {}, "outcome itself"),
        ("y ~ x + I(netmean(y, layer1) ** 2)", {}, "must be linear"),
        ("y ~ netmean(y, layer1)", {}, "need exogenous covariates"),
        ("y ~ x + netmean(y, layer1) + I(2 * netmean(y, layer1))", {}, "same links"),
        ("y ~ [x ~ year] + netmean(x, layer1)", {}, "Put both in the bracket"),
        (FORMULA, {"instrument_order": 1}, "not identified"),
        (FORMULA, {"instrument_order": 40}, "lower order"),
        (FORMULA, {"cov_type": "cluster"}, "cluster_by="),
        (FORMULA, {"positive": "x"}, "constrained=True"),
    ],
)
def test_refusals(people, formula, options, message):
    with pytest.raises(spp.SpillpanelError, match=message):
        people.model(formula).fit(**options)


def test_a_panel_or_a_frame_without_ids_is_refused(people):
    with pytest.raises(spp.SpillpanelError, match="300 duplicate rows"):
        people.model(data=pd.concat([people.data] * 2))
    with pytest.raises(spp.SpillpanelError, match="unit="):
        spp.PeerEffects.from_formula(FORMULA, people.data, networks=people.networks)
