import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from gibbs import simulate_blocks
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import integrate
from scipy.signal import lfilter

from spillpanel import SpillpanelError
from spillpanel.models.connectedness.factors import read_factor_options, remove_factors
from spillpanel.models.connectedness.kernels import dynamic_factors, hallin_liska, hierarchical


def remove(frame, factors, groups=None, seed=0, progress=False, **options):
    checked = read_factor_options(factors, options, groups, frame.shape)
    return remove_factors(frame, checked, groups, seed, progress)


def simulate_dynamic(periods, width, count, seed):
    """Each series takes each shock through a filter of its own, so no static model is exact."""
    rng = np.random.default_rng(seed)
    common = np.zeros((periods, width))
    for shock in rng.normal(size=(count, periods)):
        for column in range(width):
            common[:, column] += lfilter(rng.normal(size=2), [1, rng.uniform(-0.6, 0.6)], shock)
    return pd.DataFrame(common + rng.normal(size=common.shape)), common


def plain_spectra(series, bandwidth):
    periods, lags = len(series), range(-bandwidth, bandwidth + 1)
    terms = {
        k: (1 - abs(k) / (bandwidth + 1)) * series.T @ np.eye(periods, k=-k) @ series / periods
        for k in lags
    }
    angles = [2 * np.pi * h / len(lags) for h in lags]
    return {angle: sum(terms[k] * np.exp(-1j * k * angle) for k in lags) for angle in angles}


@pytest.fixture(scope="module")
def stocks(check_data):
    returns = np.log(check_data.table("sp500_prices")).diff().iloc[1:]
    return 100 * returns.loc[:, (returns.abs() < 0.25).all()].iloc[:, :152]


@pytest.fixture(scope="module")
def blocks():
    frame, groups, truth = simulate_blocks(800, 42, 5, seed=1)
    frame = frame * np.linspace(1, 3, 42) + 5
    return frame, groups, truth, remove(frame, "hierarchical", groups, sweeps=600)


@pytest.fixture
def ax():
    figure, axes = plt.subplots()
    yield axes
    figure.canvas.draw()
    plt.close("all")


@pytest.mark.parametrize("shape", [(60, 9), (20, 45)], ids=["long", "wide"])
@pytest.mark.parametrize("bandwidth", [0, 4])
def test_common_component_equals_the_filter_written_out(shape, bandwidth):
    frame = simulate_dynamic(*shape, 2, seed=0)[0] + 3
    series = ((frame - frame.mean()) / frame.std()).to_numpy()
    expected = np.zeros(shape, complex)
    for angle, spectrum in plain_spectra(series, bandwidth).items():
        vectors = np.linalg.eigh(spectrum)[1][:, -2:]
        for k in range(-bandwidth, bandwidth + 1):
            weights = vectors @ vectors.conj().T * np.exp(1j * k * angle) / (2 * bandwidth + 1)
            expected += np.eye(shape[0], k=-k) @ series @ weights.T
    found = remove(frame, 2, bandwidth=bandwidth)
    assert_allclose(found.remainder, (series - expected.real) * frame.std().to_numpy(), atol=1e-10)
    assert_allclose(found.common + found.remainder, frame)


@pytest.mark.parametrize("shape", [(60, 16), (20, 48)], ids=["long", "wide"])
def test_counts_equal_the_criterion_written_out(shape):
    series = dynamic_factors.standardize(simulate_dynamic(*shape, 2, seed=0)[0].to_numpy())[0]
    found = hallin_liska.select_count(series, 4, most=5, subpanels=2, min_width=0.1)
    for counts, n in zip(found.counts, [shape[1] * 3 // 4, shape[1]], strict=True):
        spectra = list(plain_spectra(series[:, :n], 4).values())
        values = np.linalg.eigvalsh(spectra).mean(axis=0)[::-1]
        penalty = (1 / 16 + np.sqrt(4 / shape[0]) + 1 / n) * np.log(np.sqrt(shape[0] / 4))
        steps = hallin_liska.CONSTANTS * penalty
        criteria = [np.log(values[k:].sum() / n) + k * steps for k in range(6)]
        assert (counts == np.argmin(criteria, axis=0)).all()


def test_stock_returns_match_the_reference(stocks, check_data):
    reference = check_data.reference("connectedness")["sp152"]
    found = remove(stocks, "auto")
    assert_allclose(found.intervals.iloc[:, :3], reference["hallin_liska_intervals"])
    assert (found.description, found.warnings) == ("dynamic, 1 (Hallin-Liska)", ())

    def total(rows):
        return 100 - (100 / (rows.corr() ** 2).sum()).mean()

    left = found.remainder
    assert total(left) == pytest.approx(reference["full_sample_total_with_A_zero"], abs=1e-6)
    window = left.iloc[1001:1200]  # the window's first row is only a lag
    assert total(window) == pytest.approx(reference["window_total_with_A_zero"], abs=1e-4)


@pytest.mark.parametrize("count", [1, 2, 3, 4])
def test_the_number_of_dynamic_factors_is_recovered(count):
    for seed in range(3):
        frame, common = simulate_dynamic(400, 60, count, seed)
        found = remove(frame, "auto", shuffle=seed == 2)
        assert (found.n_factors, found.warnings) == (count, ())
        assert found.common.corrwith(pd.DataFrame(common)).mean() > 0.9


def test_without_factors_the_data_stay_as_they_are():
    frame = simulate_dynamic(300, 40, 0, seed=0)[0] + 2
    found = remove(frame, "auto")
    assert_frame_equal(found.remainder, frame, check_exact=True)
    assert (found.n_factors, found.factors.shape, found.warnings) == (0, (300, 0), ())
    assert_allclose(found.r_squared(), 0, atol=1e-12)
    with pytest.raises(SpillpanelError, match="No common factor"):
        found.plot()


@pytest.mark.parametrize("most", [1, 2, 3])
def test_a_low_ceiling_is_not_read_as_no_factors(most):
    found = remove(simulate_dynamic(400, 60, 3, seed=0)[0], "auto", max_factors=most)
    assert found.n_factors == most
    assert "Raise max_factors" in found.warnings[0]


def test_weak_results_say_so():
    frame = simulate_dynamic(200, 30, 1, seed=0)[0]
    unsettled = remove(frame, "auto", min_width=3)
    assert "did not settle" in unsettled.warnings[0]
    assert "did not settle" in repr(unsettled)
    never_agree = hallin_liska.choose(np.repeat([[1], [2]], 3000, axis=1), 5, 0.1)
    assert (never_agree.count, never_agree.stable, never_agree.intervals) == (2, False, ())
    assert "about 20%" in remove(frame.iloc[:, :5], 1).warnings[0]
    assert "rough guide" in remove(frame.iloc[:, :12], "auto").warnings[0]
    assert "is noise" in remove(frame, 3, bandwidth=60).warnings[0]


def test_units_and_column_order_change_nothing_else():
    frame = simulate_dynamic(200, 30, 2, seed=0)[0]
    units = 10.0 ** np.linspace(-6, 9, 30)
    base, moved = remove(frame, 2), remove((frame * units).iloc[:, ::-1], 2)
    assert_allclose(moved.remainder.iloc[:, ::-1] / units, base.remainder, atol=1e-9)
    assert_allclose(moved.factors, base.factors, atol=1e-8)


def test_paths_have_the_dense_mean_and_covariance():
    def dense(ar):
        whitener = np.eye(5) - ar * np.eye(5, k=-1)
        whitener[0, 0] = np.sqrt(1 - ar**2)
        return whitener.T @ whitener

    signal, draws = np.array([1.0, -2, 0.5, 3, 1]), 100_000
    prior, noise = np.array([1, -0.8, 0.64]), np.array([1, 0.4, 0.16])
    precision = np.tile((prior + 2 * noise)[:, None], draws)
    sums = np.tile(noise[:, None, None] * signal, (1, draws, 1))
    paths = hierarchical.draw_paths(precision, sums, np.random.default_rng(0))
    cov = np.linalg.inv(dense(0.8) + 2 * dense(-0.4))
    assert_allclose(paths.mean(axis=0), cov @ dense(-0.4) @ signal, atol=0.008)
    assert_allclose(np.cov(paths.T), cov, atol=0.006)
    assert abs(np.corrcoef(paths[1:, 0], paths[:-1, -1])[0, 1]) < 0.012


@pytest.mark.parametrize("power", [6, -2])
def test_the_stretch_keeps_its_distribution(power):
    rng, size = np.random.default_rng(0), np.ones(5000)
    for _ in range(200):
        size *= hierarchical.draw_stretch(3 * size**2, 20 / size**2, np.full(5000, power), rng)

    def moment(order):
        def density(c):
            return c ** (power - 1 + order) * np.exp(-1.5 * c**2 - 1 / c**2)

        return integrate.quad(density, 0.01, 20)[0]

    assert size.mean() == pytest.approx(moment(1) / moment(0), abs=0.02)


def test_hierarchical_factors_and_parameters_are_recovered(blocks):
    _, _, truth, found = blocks
    correlations = [np.corrcoef(found.factors.iloc[:, at], truth[:, at])[0, 1] for at in range(6)]
    assert min(correlations) > 0.9
    assert found.warnings == ()
    ar, loadings = found.posterior.loc["ar"], found.posterior.loc["loading"].iloc[42:]
    errors = (ar["mean"] - np.repeat([-0.2, 0.3, 0.6], [42, 5, 1])) / ar["sd"]
    assert errors.abs().max() < 3.5
    assert 0.7 < errors.std() < 1.3
    assert ((loadings["mean"] - 1).abs() < 3.5 * loadings["sd"]).all()


def test_the_remainder_lacks_the_global_factor_and_holds_the_blocks(blocks):
    frame, groups, _, found = blocks

    def residuals(values, columns):
        regressors = np.column_stack([np.ones(800), found.factors[columns]])
        return values - regressors @ np.linalg.lstsq(regressors, values, rcond=None)[0]

    left, names = found.remainder, [f"block {code} factor" for code in range(5)]
    assert list(left.columns) == list(found.groups.index) == [*frame.columns, *names]
    assert list(found.groups) == [*groups, *groups.unique()]
    assert_allclose(left[frame.columns], residuals(frame, ["Global factor"]), atol=1e-10)
    assert_allclose(left[names].corrwith(found.factors[names]), 1)
    own = residuals(frame["s7"], ["Global factor", "block 2 factor"]).var() / frame["s7"].var()
    assert found.variance_shares().loc["s7", "own"] == pytest.approx(own)
    shares = frame.corrwith(found.factors["Global factor"]) ** 2
    assert_allclose(found.r_squared(), shares)
    assert_allclose(found.r_squared(by_group=True), shares.groupby(groups).mean())


def test_loadings_that_cancel_do_not_cancel_the_factor():
    frame, groups, truth = simulate_blocks(400, 32, 4, seed=2)
    signs = np.repeat([1, -1], 16)
    found = remove(frame * signs, "hierarchical", groups, sweeps=200)
    assert abs(np.corrcoef(found.factors.iloc[:, 1], truth[:, 1])[0, 1]) > 0.9
    assert (found.loadings.iloc[:32].abs() > 0.2).all()
    assert (found.loadings.iloc[:32].groupby(groups).mean() > 0).all()
    agreement = np.sign(found.loadings.iloc[:32] * signs).groupby(groups).sum()
    assert (agreement.abs() == 8).all()


def test_the_sampler_is_seeded_free_of_units_and_shows_progress(capsys):
    frame, groups, _ = simulate_blocks(100, 12, 3, seed=0)
    first = remove(frame, "hierarchical", groups, sweeps=20)
    assert capsys.readouterr().err == ""
    scaled = remove(frame / 100, "hierarchical", groups, sweeps=20, progress=True)
    assert "40/40" in capsys.readouterr().err
    assert_allclose(100 * scaled.remainder, first.remainder, atol=1e-8)
    assert not remove(frame, "hierarchical", groups, seed=1, sweeps=20).rhat.equals(first.rhat)
    assert "not converged" in first.warnings[0]


def test_the_published_settings_keep_a_thousand_draws():
    groups = pd.Series(list("aabb"))
    kept = read_factor_options("hierarchical", {"sweeps": 100_000}, groups, (50, 4)).kept_sweeps
    assert (len(kept), kept.step, kept[0], kept[-1]) == (1000, 50, 50_049, 99_999)


def test_split_rhat_sees_drift_within_one_chain():
    assert hierarchical.split_rhat(np.arange(6.0).reshape(1, 6, 1)) == pytest.approx(
        np.sqrt(2 / 3 + 4.5)
    )
    assert hierarchical.split_rhat(np.random.default_rng(0).normal(size=(2, 2000, 5))).max() < 1.01
    assert hierarchical.split_rhat(np.ones((2, 10, 1))) == np.inf


@pytest.mark.parametrize(("count", "loading"), [(2, 1.0), (4, 0.0)])
def test_a_global_factor_without_three_blocks_is_doubted(count, loading):
    frame, groups, _ = simulate_blocks(300, 24, count, seed=0, global_loading=loading)
    assert "poorly identified" in remove(frame, "hierarchical", groups, sweeps=300).warnings[-1]


@pytest.mark.parametrize(
    "columns",
    [
        ["a factor", "Global factor", *"cdefghijk"[:7]],
        range(9),
        pd.MultiIndex.from_product([list("xyz"), range(3)]),
    ],
)
def test_factor_names_never_clash(columns):
    frame = simulate_blocks(60, 9, 3, seed=0)[0].set_axis(columns, axis=1)
    labels = pd.Categorical(["a", "Global", "b"] * 3, ["unused", "b", "a", "Global"])
    found = remove(frame, "hierarchical", pd.Series(labels, frame.columns), sweeps=10)
    assert found.remainder.columns.is_unique
    assert found.factors.columns.is_unique
    assert found.loadings.index.equals(found.remainder.columns)
    assert list(found.r_squared(by_group=True).index) == ["a", "Global", "b"]
    assert "unused" not in found.summary().as_text()


def test_it_is_read_only_and_pickles(blocks):
    found = blocks[3]
    copy = pickle.loads(pickle.dumps(found))
    with pytest.raises(AttributeError):
        copy.n_factors = 2
    for handed_out in (copy.remainder, copy.factors, copy.loadings, copy.rhat):
        handed_out.iloc[0] = 99.0
    assert_frame_equal(copy.remainder, found.remainder)
    assert_frame_equal(copy.posterior, found.posterior)
    assert repr(copy) == repr(found)
    assert "block 4" in copy.summary().as_latex()
    with pytest.raises(SpillpanelError, match="factors='auto' has intervals"):
        _ = copy.intervals


def test_factor_plot(blocks, ax):
    found = blocks[3]
    assert found.plot(ax=ax) is ax
    assert [label.get_text() for label in ax.get_yticklabels()] == list(found.factors.columns)
    alone = found.plot(factors="Global factor")
    assert_allclose(alone.lines[0].get_ydata(), found.factors["Global factor"])
    with pytest.raises(SpillpanelError, match="Did you mean 'Global factor'"):
        found.plot(factors="global factor")


def test_stability_plot_and_dated_factors(ax):
    frame = simulate_dynamic(200, 30, 2, seed=0)[0]
    found = remove(frame.set_axis(pd.period_range("2001-01", periods=200, freq="M")), "auto")
    assert found.plot_stability(ax=ax) is ax
    chosen = found.intervals.query("chosen").iloc[0]
    constants, counts = ax.lines[0].get_data()
    assert set(counts[(constants >= chosen.start) & (constants <= chosen.end)]) == {2}
    assert len(ax.patches) == len(found.intervals)
    assert found.plot().lines[0].get_xdata()[0] == pd.Timestamp("2001-01-01")


@pytest.mark.parametrize(
    ("factors", "options", "groups", "shape", "message"),
    [
        ("hierarchial", None, None, (100, 20), "'auto' or 'hierarchical'"),
        (1.5, None, None, (100, 20), "whole number"),
        (True, None, None, (100, 20), "whole number"),
        (20, None, None, (100, 20), "at most 19"),
        (1, None, None, (9, 20), "at least 10 periods"),
        (1, [("bandwidth", 3)], None, (100, 20), "must be a dict"),
        (1, {"bandwith": 3}, None, (100, 20), "Did you mean 'bandwidth'"),
        (1, {"sweeps": 30}, None, (100, 20), "no effect with factors=1"),
        (1, {"bandwidth": 50}, None, (100, 20), "at most 49"),
        ("auto", {"bandwidth": 1}, None, (100, 20), "at least 2"),
        ("auto", {"max_factors": 8}, None, (100, 20), "at most 7"),
        ("auto", {"min_width": "wide"}, None, (100, 20), "min_width must be a number"),
        ("auto", None, None, (100, 4), "at least 8 series"),
        ("hierarchical", None, None, (100, 4), "Pass groups="),
        ("hierarchical", None, list("aaaa"), (100, 4), "With 1 block"),
        ("hierarchical", None, list("aaab"), (100, 4), "1 block: 'b'"),
        ("hierarchical", None, [*"aabb", None], (100, 5), "no block for 1 series: 4"),
        ("hierarchical", {"burn_in": 5000}, list("aabb"), (100, 4), "leave 0 draws"),
    ],
)
def test_bad_options_are_refused_at_once(factors, options, groups, shape, message):
    with pytest.raises(SpillpanelError, match=message):
        read_factor_options(factors, options, groups and pd.Series(groups), shape)


def test_a_window_is_checked_again():
    frame = simulate_dynamic(200, 20, 1, seed=0)[0]
    options = read_factor_options(1, {"bandwidth": 40}, None, frame.shape)
    with pytest.raises(SpillpanelError, match="more than the 50 periods"):
        remove_factors(frame.iloc[:50], options, None, 0, False)
    frame.loc[:120, 3] = 0.0
    with pytest.raises(SpillpanelError, match="1 constant series: 3"):
        remove_factors(frame.iloc[:100], options, None, 0, False)
