"""Several hierarchical factors at a level, and the factor step's tables and limits."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from gibbs import simulate_blocks
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import spillpanel as spp
from spillpanel.models.connectedness.factors import read_factor_options, remove_factors
from spillpanel.models.connectedness.kernels import several_factors

COUNTS = {"a": 2, "b": 1, "c": 2, "d": 1, "e": 1}
UPPER = np.array([[1, 0], [0.3, 1], [0.9, -0.7], [-0.5, 0.9], [0.8, 0.6], [0.6, 0.9], [1, -0.8]])
SIGNS = np.array([[1, 1], [1, -1], [1, -1], [1, 1]] * 2)
OPTIONS = {"global_factors": 2, "block_factors": {"a": 2, "c": 2}}


def remove(frame, groups, **options):
    checked = read_factor_options("hierarchical", options, groups, frame.shape)
    return remove_factors(frame, checked, groups, 0, False)


def simulate_levels(periods=400):
    """Eight series in each block, in rotation; their loadings; and the factors, global first."""
    rng = np.random.default_rng(0)

    def paths(count, ar):
        return lfilter([1], [1, -ar], rng.normal(size=(periods, count)), axis=0)

    overall = paths(2, 0.6)
    factors = overall @ UPPER.T + paths(len(UPPER), 0.3)
    loadings = np.zeros((40, 2))
    values = 0.7 * paths(40, -0.2)
    for block, own in enumerate(np.split(factors, np.cumsum([*COUNTS.values()])[:-1], axis=1)):
        count = own.shape[1]
        lower = np.tril(rng.uniform(0.6, 1, (8, count)) * SIGNS[:, :count])
        np.fill_diagonal(lower, 1.0)
        loadings[block::5, :count] = lower
        values[:, block::5] += own @ lower.T
    frame = pd.DataFrame(values).add_prefix("s")
    groups = pd.Series([*COUNTS] * 8, frame.columns)
    return frame, groups, loadings, np.hstack([overall, factors])


FRAME, GROUPS, LOWER, TRUTH = simulate_levels()


@pytest.fixture(scope="module")
def model():
    options = OPTIONS | {"sweeps": 300, "burn_in": 50}
    return spp.Connectedness(FRAME, 1, GROUPS, "hierarchical", factor_options=options, seed=0)


def r_squared(series, factors):
    return sm.OLS(series, sm.add_constant(factors)).fit().rsquared


def test_the_true_factors_and_loadings_are_found(model):
    common = model.common_factors
    assert common.warnings == ()
    assert common.description == "hierarchical, 2 global and 7 block factors"
    assert list(common.factors)[1:5] == ["Global factor 2", "a factor 1", "a factor 2", "b factor"]
    assert common.factors.corrwith(pd.DataFrame(TRUTH, columns=common.factors.columns)).min() > 0.88
    loadings = common.loadings.to_numpy()
    expected = np.vstack([LOWER / FRAME.std().to_numpy()[:, None], UPPER])
    for at, kind in enumerate(["loading", "loading 2"]):
        drawn = common.posterior.loc[kind]
        gaps = (drawn["mean"] - expected[expected[:, at] != 0, at]) / drawn["sd"]
        assert gaps.abs().max() < 3.5
    assert np.array_equal(loadings == 0, expected == 0)
    second = common.posterior.loc["loading 2"]
    assert_allclose(second["mean"], common.loadings.loc[second.index, 2])
    ar = common.posterior.loc["ar", "mean"]
    assert_allclose([ar[:40].mean(), ar[40:47].mean(), ar[47:].mean()], [-0.2, 0.3, 0.6], atol=0.06)


def test_all_block_factors_join_the_var_and_all_global_ones_leave(model):
    common = model.common_factors
    with pytest.warns(spp.SpillpanelWarning, match="nearly an average"):
        result = pickle.loads(pickle.dumps(model.fit()))
    assert list(result.table) == [*FRAME, *common.factors.columns[2:]]
    assert common.groups.tolist()[40:] == list("aabccde")
    overall = common.factors.iloc[:, :2]
    residuals = sm.OLS(FRAME["s7"], sm.add_constant(overall)).fit().resid
    assert_allclose(common.remainder["s7"], residuals, atol=1e-9)
    both = r_squared(FRAME["s7"], overall.join(common.factors[["c factor 1", "c factor 2"]]))
    alone = r_squared(FRAME["s7"], overall)
    assert_allclose(common.variance_shares().loc["s7"], [alone, both - alone, 1 - both])
    assert "2 global" in str(result.common_factors)


def test_joint_paths_have_the_dense_mean_and_covariance():
    rng = np.random.default_rng(0)
    loadings = rng.normal(size=(5, 3))
    ar = rng.uniform(-0.8, 0.8, 5)
    precision = np.array([(loadings.T * power) @ loadings for power in (1, -ar, ar**2)])
    sums = rng.normal(size=(3, 3, 4))
    shapes = np.eye(4), np.eye(4, k=1) + np.eye(4, k=-1), np.diag([0.0, 1, 1, 0])
    cov = np.linalg.inv(sum(map(np.kron, precision, shapes)))
    mean = cov @ sum(map(np.matmul, sums, shapes)).ravel()
    draws = [several_factors.draw_joint_paths(precision, sums, rng).ravel() for _ in range(3000)]
    whitened = np.linalg.solve(np.linalg.cholesky(cov), (draws - mean).T)
    assert_allclose(whitened.mean(axis=1), 0, atol=0.07)
    assert_allclose(np.cov(whitened), np.eye(12), atol=0.09)


def log_density(chain):
    """Of the paths and loadings, from each residual's innovations."""
    total = -np.sum(chain.loadings**2) / 20
    residuals = chain.rows.copy()
    for level in chain._levels:
        residuals[level.observed] -= chain._loadings(level) @ chain.rows[level.factors]
    squares = ((residuals[:, 1:] - chain.ar[:, None] * residuals[:, :-1]) ** 2).sum(axis=1)
    squares += (1 - chain.ar**2) * residuals[:, 0] ** 2
    return total - np.sum(squares / chain.variances) / 2


@pytest.mark.parametrize("level", [0, -1])
@pytest.mark.parametrize("pair", [(0, 1), (1, 0), (0, 2), (2, 1)])
def test_a_shear_is_drawn_from_the_posterior_along_its_line(level, pair):
    rng = np.random.default_rng(0)
    chain = several_factors.Chain(
        rng.normal(size=(12, 30)), np.array([6, 6]), np.array([3, 3, 3]), rng
    )
    chain.sweep()

    class Fixed:
        def normal(self, mean, spread):
            return mean + self.steps * spread

    chain._rng = Fixed()
    densities = []
    for chain._rng.steps in (0, 1, -2):
        chain._shear(chain._levels[level], *pair)
        densities.append(log_density(chain))
    assert_allclose(np.array(densities) - densities[0], [0, -0.5, -2], atol=1e-8)
    assert not chain.loadings[~chain._free].any()


def test_with_one_factor_a_level_both_samplers_agree():
    frame, groups, _ = simulate_blocks(150, 16, 4, seed=0)
    single = remove(frame, groups, sweeps=1500, burn_in=100, chains=1).posterior.loc["loading"]
    order = np.argsort(groups.to_numpy(), kind="stable")
    series = ((frame - frame.mean()) / frame.std()).to_numpy().T[order]
    settings = range(100, 900), 1, np.random.default_rng(0), lambda: None
    draws = several_factors.sample(series, np.full(4, 4), np.ones(5, int), *settings).loadings[0]
    single = single.iloc[np.append(order, range(16, 20))]
    assert np.abs((draws.mean(axis=0) - single["mean"]) / single["sd"]).max() < 0.5
    assert np.mean(draws.std(axis=0) / single["sd"]) == pytest.approx(1, abs=0.1)


def test_r_squared_of_every_factor_in_every_group(model):
    frame, groups, _ = simulate_blocks(200, 15, 3, seed=0)
    common = remove(frame, groups, sweeps=40)
    table = common.r_squared_by_factor()
    assert list(table.index) == [*common.factors.columns[1:], "Global factor"]
    assert list(table) == [*groups.unique(), "All"]
    assert_allclose(table.iloc[-1, :-1], common.r_squared(by_group=True))
    shares = frame.apply(r_squared, factors=common.factors["block 1 factor"])
    assert_allclose(table.loc["block 1 factor"], [*shares.groupby(groups).mean(), shares.mean()])
    last = model.common_factors.r_squared_by_factor().index[-3:]
    assert list(last) == ["e factor", "Global factor 1", "Global factor 2"]
    nothing = spp.Connectedness(
        pd.DataFrame(np.random.default_rng(0).normal(size=(300, 30))), factors="auto"
    )
    assert nothing.common_factors.r_squared_by_factor().shape == (0, 1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sweeps": 10**12}, "sweeps is .* limit is 10,000,000"),
        ({"chains": 10**9}, "chains is .* limit is 100"),
        ({"sweeps": 10**7, "thin": 1}, "limit is 8 GB. Raise thin"),
        ({"burn_in": 10**30}, "leave 0 draws"),
        ({"thin": 10**30}, "leave 0 draws"),
        ({"global_factors": 11}, "limit is 10"),
        ({"block_factors": {"a": 11}}, "limit is 10"),
        ({"block_factors": 0}, "block_factors"),
        ({"block_factors": {"z": 2}}, "group in block_factors"),
        ({"block_factors": {"b": 5}}, "fewer in 'b'"),
        ({"global_factors": 3}, "Lower global_factors"),
    ],
)
def test_the_samplers_sizes_are_refused_at_once(options, message):
    with pytest.raises(spp.SpillpanelError, match=message):
        spp.Connectedness(FRAME, 1, GROUPS, "hierarchical", factor_options=options)


@pytest.mark.parametrize(
    ("factors", "options", "shape", "message"),
    [
        ("auto", {"subpanels": 10**12}, (400, 40), "limit is 1,000"),
        (1, {}, (10_000, 5000), "the spectra of 5,000 series"),
        (5, {"bandwidth": 40_000}, (100_000, 50), "the filter of 5 factors"),
        ("auto", {"subpanels": 1000, "max_factors": 400}, (2000, 2000), "A search for 400"),
    ],
)
def test_the_spectras_sizes_are_refused_at_once(factors, options, shape, message):
    with pytest.raises(spp.SpillpanelError, match=message):
        read_factor_options(factors, options, None, shape)
