"""Connectedness, against published tables, statsmodels, scikit-learn and a known truth."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from doubts import Doubt, may_warn
from numpy.testing import assert_allclose
from sklearn.linear_model import ElasticNet, ElasticNetCV
from statsmodels.tsa.api import VAR, AutoReg

import spillpanel as spp
from spillpanel import Connectedness

GROUPS = dict(zip("abcde", ["banks", "banks", "firms", "firms", "state"], strict=True))


def chain(periods=400, seed=0):
    """a drives b, and b drives c. d and e only share a shock."""
    rng = np.random.default_rng(seed)
    values = rng.normal(size=(periods, 5))
    values[:, 3:] += rng.normal(size=(periods, 1))
    for now in range(1, periods):
        values[now, :3] += 0.3 * values[now - 1, :3]
        values[now, 1:3] += 0.6 * values[now - 1, :2]
    return pd.DataFrame(values + 3, pd.bdate_range("2020-01-01", periods=periods), list("abcde"))


def noise(periods, count, seed=0):
    return pd.DataFrame(np.random.default_rng(seed).normal(size=(periods, count)))


@pytest.fixture(scope="module")
def series():
    return chain()


@pytest.fixture(scope="module")
def result(series):
    return Connectedness(series, 2, GROUPS).fit()


def test_diebold_and_yilmaz(check_data):
    entry = check_data.reference("connectedness")["dy2012"]
    model = Connectedness(np.log(check_data.table("dy2012_variance").set_index("date")), lags=4)
    result, computed = model.fit(), entry["computed"]
    assert result.table.round(2).to_numpy().tolist() == entry["published"]["table"]
    assert round(result.total, 2) == entry["published"]["total"]
    for found, name in [
        (result.table, "table"),
        (result.to_others, "to"),
        (result.from_others, "from"),
    ]:
        assert_allclose(found, computed[name], atol=1e-6)
    cholesky = entry["wrong_convention_totals"]["cholesky"]
    assert model.fit(decomposition="cholesky").total == pytest.approx(cholesky, abs=1e-6)
    total, expected = model.rolling(200).total, computed["rolling"]
    found = len(total), total.iloc[0], total.iloc[-1], total.min(), total.max(), total.mean()
    assert_allclose(
        found, [expected[k] for k in ("n", "first", "last", "min", "max", "mean")], atol=1e-5
    )


@pytest.mark.filterwarnings("ignore:The VAR is empty")
@pytest.mark.filterwarnings("ignore:The common factors come from the full sample")
def test_152_stocks_through_factors_and_the_elastic_net(check_data):
    expected = check_data.reference("connectedness")["sp152"]
    prices = check_data.table("sp500_prices").select_dtypes(float)
    returns = np.log(prices).diff().dropna()
    returns = 100 * returns.loc[:, returns.abs().max() < 0.25].iloc[:, :152]
    model = Connectedness(returns, factors=1)
    empty = {"method": "lasso", "penalty": 1e6}
    assert model.fit(**empty).total == pytest.approx(
        expected["full_sample_total_with_A_zero"], abs=0.02
    )
    window = Connectedness(model.common_factors.standardized.iloc[1000:1200])
    assert window.fit(**empty).total == pytest.approx(
        expected["window_total_with_A_zero"], abs=1e-4
    )
    result = window.fit("elastic-net")
    # The chosen penalties equal scikit-learn's, yet the reference's total lies 0.008 below ours.
    assert result.total == pytest.approx(expected["window_total_cv_enet_var1"], abs=0.01)
    rolling = model.rolling(200, 1000, method="elastic-net")
    assert rolling.total.iloc[1] == pytest.approx(result.total)


def test_least_squares_and_cholesky_equal_statsmodels(series, result):
    expected = VAR(series.to_numpy()).fit(2)
    assert_allclose(result.coefficients, expected.params[1:].T, atol=1e-10)
    assert_allclose(result.resid, expected.resid, atol=1e-9)
    assert result.largest_root == pytest.approx(1 / np.abs(expected.roots).min())
    cholesky = Connectedness(series, 2).fit(horizon=7, decomposition="cholesky")
    assert_allclose(cholesky.table, 100 * expected.fevd(7).decomp[:, -1], atol=1e-9)


def test_generalized_shares_are_cholesky_shares_with_each_series_first(series, result):
    def first(name):
        order = [name, *series.columns.drop(name)]
        return Connectedness(series[order], 2).fit(decomposition="cholesky").table[name]

    shares = pd.concat([first(name) for name in series], axis=1)
    assert_allclose(result.table, 100 * shares.div(shares.sum(axis=1), axis=0), atol=1e-9)


def test_margins_pairs_and_groups_add_up(result):
    table = result.table
    assert_allclose(result.to_others, table.sum() - np.diag(table))
    assert_allclose(result.from_others, 100 - np.diag(table))
    assert_allclose(result.net, result.net_pairwise.sum())
    assert result.net.idxmax() == result.senders().index[0] == "a"
    pairs = result.pairs()
    assert pairs.set_index(["sender", "receiver"]).loc[("a", "b"), "share"] == table.loc["b", "a"]
    shares = pairs.groupby(["receiver_group", "sender_group"])["share"]
    assert_allclose(result.by_group(), shares.mean().unstack())
    assert_allclose(result.by_group("sum"), shares.sum().unstack(fill_value=0))
    assert result.by_group("receiver").loc["firms", "state"] == table.loc[["c", "d"], "e"].mean()
    net = result.by_group("sum", net=True)
    assert_allclose(net.sum(), result.net.groupby(GROUPS).sum())
    received = pairs[pairs.sender_group == "banks"].groupby("receiver")["share"].mean()
    assert_allclose(result.receivers(of="banks"), received.nlargest(5))
    assert result.to_table().to_frame().loc["To others", "From others"] == f"{result.total:.1f}"


def test_order_scale_and_format_change_nothing(series, result):
    changed = (series * [1e9, 1e-6, 1, -2, 3] + 5).iloc[::-1, ::-1]
    for frame in (
        changed,
        changed.set_axis(changed.index.strftime("%Y-%m-%d")),
        changed.reset_index(),
    ):
        assert_allclose(
            Connectedness(frame, 2).fit().table.iloc[::-1, ::-1], result.table, atol=1e-6
        )
    columns = {name: series[name].to_numpy() for name in series}
    assert Connectedness(pl.DataFrame(columns), 2).fit().total == pytest.approx(result.total)
    assert "1 (empty, at the ends)" in str(Connectedness(series.diff()).fit())


@pytest.mark.parametrize("decomposition", ["generalized", "cholesky"])
def test_frequency_bands_add_up_and_find_slow_spillovers(series, decomposition):
    model = Connectedness(series)
    bands = model.fit(decomposition=decomposition).frequency_bands([4, 20])
    whole = model.fit(horizon=100, decomposition=decomposition)
    assert_allclose(sum(band.table for band in bands.values()), whole.table)
    assert_allclose(bands.to_frame().sum(), [whole.total, whole.noise_floor])
    # a is an AR(1), whose spectrum is known.
    power = 1 / np.abs(1 - 0.3 * np.exp(2j * np.pi * np.arange(-50, 50) / 100)) ** 2
    slow = 100 * power[np.abs(np.arange(-50, 50)) < 5].sum() / power.sum()
    assert bands["over 20"].table.loc["a"].sum() == pytest.approx(slow, rel=0.15)


@pytest.mark.parametrize(("decomposition", "count"), [("generalized", 152), ("cholesky", 40)])
def test_white_noise_shows_the_floor_and_an_empty_var_says_so(decomposition, count):
    with pytest.warns(spp.SpillpanelWarning, match="VAR is empty.*horizon has no effect"):
        result = Connectedness(noise(200, count)).fit("lasso", 10, decomposition, penalty=5)
    assert result.total == pytest.approx(result.noise_floor, abs=0.7)
    assert count != 152 or "noise floor 43" in str(result)


def test_crowded_least_squares_warns_and_the_shuffle_shows_its_floor():
    with pytest.warns(spp.SpillpanelWarning, match="too much noise"):
        result = Connectedness(noise(100, 30)).fit()
    assert result.total > 1.5 * result.noise_floor
    assert result.shuffled_total(10).mean() == pytest.approx(result.total, abs=3)


def test_penalised_fits_equal_scikit_learn(series):
    model, lagged, outcome = Connectedness(series), series[:-1].to_numpy(), series["b"][1:]
    for method, mix in [("lasso", 1.0), ("elastic-net", 0.4)]:
        result = model.fit(method, penalty=0.05, mix=mix if mix < 1 else None)
        expected = ElasticNet(alpha=0.05, l1_ratio=mix, tol=1e-12).fit(lagged, outcome)
        assert_allclose(result.coefficients.loc["b"], expected.coef_, atol=1e-7)
    chosen = ElasticNetCV(l1_ratio=np.arange(1, 11) / 10, cv=10, tol=1e-10).fit(lagged, outcome)
    found = model.fit("elastic-net", early_stop=False).penalties.loc["b"]
    assert_allclose(found[["penalty", "mix"]], [chosen.alpha_, chosen.l1_ratio_])
    assert model.fit("ridge", penalty=1e-9).total == pytest.approx(model.fit().total)


def test_the_granger_network_is_the_planted_one():
    result = Connectedness(chain(3000), groups=GROUPS).fit("lasso", penalty=0.15)
    edges = result.granger_network().to_edges()
    assert list(zip(edges.source, edges.target, strict=True)) == [("a", "b"), ("b", "c")]
    assert result.granger_density() == 0.1
    assert result.granger_density(by_group=True).loc["firms", "banks"] == 0.25


@pytest.mark.filterwarnings("ignore:Units exceed clusters by only")
@pytest.mark.filterwarnings("ignore:The shocks that linked units share")
def test_an_estimated_network_feeds_a_panel_model(series, result):
    network = result.network(threshold=10, normalize=False)
    edges = network.to_edges().set_index(["source", "target"])["weight"]
    expected = result.pairs().query("share > 10").set_index(["sender", "receiver"])["share"]
    assert edges.to_dict() == expected.to_dict()
    long = series.stack().rename("y").swaplevel().to_frame()
    fitted = spp.NetworkPanel.from_formula(
        "y ~ lag(y) + netlag(y, net)", long, networks={"net": network}
    )
    assert fitted.fit("levels").params.iloc[1] > 0


def test_windows_equal_single_fits_on_any_number_of_workers(series, tmp_path):
    model, options = Connectedness(series, 1, GROUPS), {"method": "lasso", "horizon": 5}
    rolling = model.rolling(120, 70, keep_tables=True, **options)
    alone = Connectedness(series.iloc[70:190], 1, GROUPS).fit(**options)
    date = series.index[189]
    assert rolling.total.index.equals(series.index[119::70])
    assert_allclose(rolling.tables.loc[date], alone.table)
    assert_allclose(rolling.net.loc[date], alone.net)
    assert_allclose(rolling.penalties.loc[date], alone.penalties["penalty"])
    assert_allclose(rolling.by_group().loc[date].unstack(), alone.by_group())
    assert rolling.to_frame().loc[date, "granger_density"] == alone.granger_density()
    for jobs in (2, 1):
        again = model.rolling(120, 70, jobs, checkpoint=tmp_path / "run", **options)
        assert pickle.loads(pickle.dumps(again)).total.equals(rolling.total)
    assert "rolling mean" in str(rolling)
    assert "full sample" in str(alone)
    assert_allclose(rolling.plot().lines[0].get_ydata(), rolling.total)
    net = rolling.net.T.groupby(GROUPS).mean().T
    assert_allclose(rolling.plot_groups().lines[1].get_ydata(), net["banks"])
    assert_allclose(rolling.plot_penalties().lines[0].get_ydata(), rolling.penalties.median(axis=1))


def test_a_window_that_fails_is_marked(series):
    stuck = series.assign(e=series.e.where(series.index > series.index[130], 1.0))
    with pytest.warns(spp.SpillpanelWarning, match="1 of 4 windows failed.*'e' never changes"):
        rolling = Connectedness(stuck).rolling(100, 100)
    assert rolling.total.isna().tolist() == [True, False, False, False]
    assert list(rolling.failures) == [series.index[99]]


@pytest.mark.filterwarnings("ignore:Taking 1 factor out of only 5")
@pytest.mark.filterwarnings("ignore:There were warnings among the 2 windows.*Taking 1 factor")
def test_full_sample_factors_look_ahead_and_a_refit_does_not(series):
    later = series.copy()
    later.iloc[200:] = later.iloc[200:] * [1, 5, 1, -3, 1]

    def first_window(frame, **options):
        return Connectedness(frame, factors=1).rolling(200, 200, **options).total.iloc[0]

    with pytest.warns(spp.SpillpanelWarning, match="refit_factors=True"):
        assert abs(first_window(series) - first_window(later)) > 0.01
    refits = [first_window(frame, refit_factors=True) for frame in (series, later)]
    assert (
        refits[0] == refits[1] == pytest.approx(Connectedness(series[:200], factors=1).fit().total)
    )


@pytest.mark.parametrize("as_text", [False, True])
def test_named_subperiods(series, as_text):
    frame = series.set_axis(series.index.strftime("%Y-%m-%d")) if as_text else series
    periods = {"early": (None, "2020-06"), "late": ("2021", None), "none": ("2030", "2031")}
    with pytest.warns(spp.SpillpanelWarning, match="'none' failed"):
        parts = Connectedness(frame).subperiods(periods, horizon=4)
    assert_allclose(parts["early"].table, Connectedness(series[:"2020-06"]).fit(horizon=4).table)
    assert list(parts.failures) == ["none"]
    assert parts.to_frame()["total"].isna().tolist() == [False, False, True]
    expected = parts["early"].net.corr(parts["late"].net, method="spearman")
    assert spp.rank_correlations(parts).loc["early", "late"] == pytest.approx(expected)


def test_forecasts_out_of_sample(series):
    model = Connectedness(series)
    errors = model.compare_forecasts(100, by_series=True)
    own = AutoReg(series["b"].to_numpy()[:300], 1).fit().params
    expected = (series["b"] - own[0] - own[1] * series["b"].shift())[300:]
    assert errors.loc["b", "AR(1)"] == pytest.approx((expected**2).mean())
    overall = model.compare_forecasts(0.25)
    assert_allclose(overall["mse"], errors.mean())
    assert overall.loc["elastic net", "relative"] < overall.loc["AR(1)", "relative"] < 1
    assert "ridge" in spp.Table.from_frame(overall).to_latex()


def test_plots_and_a_light_result(series):
    result = Connectedness(series, 1, dict(zip("abcde", "yxyxx", strict=True))).fit()
    ax = result.plot_heatmap()
    assert [tick.get_text() for tick in ax.get_yticklabels()] == list("bdeac")
    assert ax.images[0].get_array()[0, 3] == result.table.loc["b", "a"]
    assert [text.get_text() for text in result.plot_network().get_legend().get_texts()] == [
        "x",
        "y",
    ]
    text = str(result)
    light = pickle.dumps(result.remove_data())
    assert (str(pickle.loads(light)), len(light) < 6000) == (text, True)
    with pytest.raises(AttributeError, match="read-only"):
        result.horizon = 3


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda s: Connectedness(s.assign(f=2.0)), "'f' never changes"),
        (lambda s: Connectedness(s.assign(f=1 - 2 * s.b)), "'f' duplicates 'b'"),
        (lambda s: Connectedness(s.assign(f=s.a + s.b)).fit(), "'f' is a combination"),
        (lambda s: Connectedness(s.assign(f=range(400))).fit(), "predict 'f' exactly"),
        (
            lambda s: Connectedness(s.assign(c=s.c.mask(s.index == s.index[5]))),
            "missing, first 'c'",
        ),
        (lambda s: Connectedness(s.assign(c=np.inf)), "infinite"),
        (lambda s: Connectedness(s.assign(c="1,5")), "'1,5'"),
        (lambda s: Connectedness(pd.concat([s, s[:1]])), "each period once"),
        (lambda s: Connectedness(s[["a"]]), "at least 2 series"),
        (lambda s: Connectedness(s, groups={"a": 1}), "no group for 4 columns"),
        (lambda s: Connectedness(s, 4).rolling(20), "window has 20 rows.*at least 27"),
        (lambda s: Connectedness(s).rolling(500), "only 400"),
        (lambda s: Connectedness(s).rolling(horizons=3), "Did you mean 'horizon'"),
        (lambda s: Connectedness(s).fit("elastic-net", penalty=0.1), "one mix="),
        (lambda s: Connectedness(s).fit(penalty=0.1), "other than 'ols'"),
        (lambda s: Connectedness(s).fit().granger_density(), "every link exists"),
        (lambda s: Connectedness(s).fit().by_group(), "no groups"),
        (lambda s: Connectedness(s).fit().network(99), "Lower it"),
        (lambda s: Connectedness(s).fit().frequency_bands([60, 70]), "no frequency"),
        (
            lambda s: Connectedness(noise(30, 40)).fit("ridge", 5, "cholesky"),
            "at least 42 for a Chol",
        ),
    ],
)
def test_refusals(series, call, message):
    with pytest.raises(spp.SpillpanelError, match=message):
        call(series)


@may_warn(Doubt.RANDOM_WALKS)
def test_an_explosive_var_warns():
    growing = noise(80, 2).add(1.1 ** np.arange(80), axis=0)
    with pytest.warns(spp.SpillpanelWarning, match="not stable"):
        assert Connectedness(growing).fit().largest_root > 1


def test_a_result_keeps_its_own_list_of_mixes(series):
    mixes = [0.5]
    result = Connectedness(series).fit("elastic-net", penalty=0.05, mix=mixes)
    before = result.shuffled_total(2)
    mixes[0] = 0.01
    assert result.shuffled_total(2).equals(before)
