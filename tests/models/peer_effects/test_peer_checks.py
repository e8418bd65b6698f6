"""The checks of PeerEffects, its network errors and its sensitivity table."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from remedy_cases import heard
from shock_designs import PEER_TERM, PEERS, floored, peer_model, peers, random_sources, ring

pytestmark = pytest.mark.filterwarnings("error::spillpanel.SpillpanelWarning")
PLAIN = "y ~ x + netmean(y, w)"


@pytest.mark.parametrize("shift", ["y = y + 5", "x = x + 5"])
def test_the_isolates_indicator_frees_the_estimate_from_the_origin(shift):
    rng = np.random.default_rng(0)
    weights = random_sources(5000, rng, isolates=0.1)
    data = peers(weights, rng)
    assert peer_model(data, weights).fit().params[PEER_TERM] == pytest.approx(0.3, abs=0.07)
    moved, messages = heard(peer_model(data.eval(shift), weights).fit)
    assert any(message.startswith("Isolates in 'w' (500 units)") for message in messages)
    assert abs(moved.params[PEER_TERM] - 0.3) > 0.2
    assert moved.checks.loc["Isolates, w", "flagged"]
    formula = PEERS + " + netmean(x.notna(), w)"
    first, second = (peer_model(d, weights, formula).fit() for d in (data, data.eval(shift)))
    assert second.params[PEER_TERM] == pytest.approx(first.params[PEER_TERM], rel=1e-7)


def test_a_missing_covariate_is_named_from_five_percent_on():
    rng = np.random.default_rng(1)
    weights = random_sources(20_000, rng)
    data = peers(weights, rng)
    order = rng.permutation(len(data))
    assert not peer_model(data.assign(x=data.x.mask(order < 900)), weights).fit().warnings
    data["x"] = data["x"].mask(order < 4000)
    result, messages = heard(peer_model(data, weights).fit)
    assert messages[0].startswith("Peers' means of x leave out the 4,000 of 20,000 units")
    assert result.params[PEER_TERM] == pytest.approx(0.49, abs=0.06)
    filled = peer_model(data, weights, f"{PLAIN} + netmean(x.fillna(x.mean()), w)").fit()
    assert filled.params[PEER_TERM] == pytest.approx(0.29, abs=0.06)


@pytest.mark.parametrize("isolates", [0.004, 0.1])
def test_clean_fits_are_seldom_flagged(isolates):
    flags = []
    for rng in np.random.default_rng(2).spawn(25):
        weights = random_sources(500, rng, isolates)
        result, _ = heard(peer_model(peers(weights, rng), weights).fit)
        flags.append(result.checks["flagged"].any())
    assert np.mean(flags) <= 0.1


def test_checks_leave_the_fit_as_it_is():
    weights = ring(500)
    model = peer_model(peers(weights, np.random.default_rng(0)), weights, PLAIN)
    checked, _ = heard(model.fit)
    plain = model.fit(diagnostics=False)
    assert checked.checks.index.tolist() == ["Hansen's J", "Linked residuals, w"]
    assert plain.checks.index.tolist() == ["Hansen's J"]
    assert (checked.rsquared, *checked.bse) == (plain.rsquared, *plain.bse)


def dense_scores(data, weights):
    """What each row adds to the first step's coefficients, and its residual."""
    x = data["x"].to_numpy()
    regressors = np.column_stack([np.ones(len(x)), x, weights @ data["y"]])
    instruments = np.column_stack([np.ones(len(x)), x, weights @ x, weights @ weights @ x])
    fitted = instruments @ np.linalg.lstsq(instruments, regressors)[0]
    influence = np.linalg.pinv(fitted).T
    return influence, data["y"].to_numpy() - regressors @ (influence.T @ data["y"].to_numpy())


def test_network_errors_equal_dense_algebra():
    weights = ring(400)
    data = peers(weights, np.random.default_rng(0), 0.2, 0.0, shared=0.6)
    influence, residuals = dense_scores(data, weights.toarray())
    scores = influence * residuals[:, None]
    close = np.linalg.matrix_power(np.eye(400) + weights.toarray(), 2) > 0
    expected = floored(scores.T @ close @ scores / (1 - close.mean()), scores.T @ scores)
    result = peer_model(data, weights, PLAIN).fit(steps=1, cov_type="network")
    assert_allclose(result.cov_params(), expected, rtol=1e-8)


def test_source_errors_equal_dense_algebra():
    rng = np.random.default_rng(0)
    weights = random_sources(600, rng, sources=50)
    data = peers(weights, rng, 0.2, 0.0)
    links = weights.toarray()
    influence, residuals = dense_scores(data, links)
    along = np.linalg.pinv(links) @ influence
    by_source = along * (links.T @ residuals / (1 - links.sum(axis=0) / links.sum()))[:, None]
    rest = (influence - links @ along) * residuals[:, None]
    scores = influence * residuals[:, None]
    expected = floored(by_source.T @ by_source + rest.T @ rest, scores.T @ scores)
    result = peer_model(data, weights, PLAIN).fit(steps=1, cov_type="source")
    assert_allclose(result.cov_params(), expected, rtol=1e-7)


@pytest.mark.parametrize("options", [{}, {"constrained": True, "positive": "x"}])
def test_sensitivity_covers_the_steps_and_the_instruments(options):
    weights = ring(1000)
    model = peer_model(peers(weights, np.random.default_rng(0), 0.0, 0.0, 0.6), weights, PLAIN)
    found = model.fit(diagnostics=False, **options).sensitivity(PEER_TERM)
    frame = found.to_frame()
    assert not found.skipped
    assert {"steps=1", "instrument_order=1", "instrument_order=3"} <= set(frame.index)
    expected = model.fit(steps=1, diagnostics=False).params[PEER_TERM]
    assert frame.loc["steps=1", "estimate"] == pytest.approx(expected)
    assert "linked" in frame.loc["steps=1", "flagged"]
    assert not frame.loc["cov_type='network'", "flagged"]
