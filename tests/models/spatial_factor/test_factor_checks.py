"""The checks of SpatialFactorPanel, its network errors and its sensitivity table."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from remedy_cases import heard
from shock_designs import PEER_TERM, factor_model, factor_panel, floored, ring

pytestmark = pytest.mark.filterwarnings("error::spillpanel.SpillpanelWarning")


def models(count, **flaws):
    return [factor_model(factor_panel(r, **flaws)) for r in np.random.default_rng(0).spawn(count)]


def test_a_weak_factor_does_not_bias_in_silence():
    rows = []
    for model in models(25, sizes=(2, 0.4)):
        result, _ = heard(model.fit)
        repaired = model.fit(criterion="ic2", diagnostics=False)
        rejects = [fit.t_test("x = 1").pvalue < 0.05 for fit in (result, repaired)]
        rows.append([*rejects, rejects[0] and not result.warnings])
    default, repaired, silent = np.mean(rows, axis=0)
    assert default > 0.7
    assert repaired <= 0.12
    assert silent <= 0.1


def test_clean_fits_are_seldom_flagged():
    results = [heard(model.fit)[0] for model in models(20, spillover=0.3)]
    assert results[0].checks.index.tolist() == ["Hansen's J", "Linked residuals, w"]
    assert np.mean([bool(result.warnings) for result in results]) <= 0.1


def test_checks_can_be_turned_off():
    (model,) = models(1, sizes=(2, 0.4), shared=0.6)
    checked, messages = heard(model.fit)
    plain = model.fit(diagnostics=False)
    assert checked.checks.loc["Linked residuals, w", "flagged"]
    assert messages
    assert not plain.checks["flagged"].any()
    assert (*plain.params, *plain.bse, *plain.resid) == (
        *checked.params,
        *checked.bse,
        *checked.resid,
    )


CLOSE = np.linalg.matrix_power(np.eye(100) + ring(100).toarray(), 2) > 0


def test_network_errors_equal_dense_algebra():
    data = factor_panel(np.random.default_rng(0), sizes=(), shared=0.6)
    weights = ring(100).toarray()
    y, x = (data[name].to_numpy().reshape(100, 40) for name in "yx")
    y, x = (table - table.mean(axis=1, keepdims=True) for table in (y, x))
    regressors = np.column_stack([(weights @ y).ravel(), x.ravel()])
    instruments = np.column_stack([(weights @ x).ravel(), x.ravel()])
    influence = instruments @ np.linalg.inv(regressors.T @ instruments)
    residuals = y.ravel() - regressors @ (influence.T @ y.ravel())
    scores = (influence * residuals[:, None]).reshape(100, 40, 2)
    default = scores.sum(axis=1).T @ scores.sum(axis=1)
    cross = np.einsum("itk,ij,jtl->kl", scores, CLOSE - np.eye(100), scores, optimize=True)
    expected = floored((default + cross) / (1 - CLOSE.mean()), default)
    model = factor_model(data, "y ~ netmean(y, w) + x - 1")
    result = model.fit(0, 0, steps=1, cov_type="network")
    assert_allclose(result.cov_params(), expected, rtol=1e-8)


def test_the_mean_groups_network_errors_equal_dense_algebra():
    (model,) = models(1, shared=0.6)
    result = model.fit(mean_group=True, cov_type="network")
    gaps = (result.unit_params - result.params).to_numpy() / np.sqrt(100 * 99)
    expected = floored(gaps.T @ CLOSE @ gaps / (1 - CLOSE.mean()), gaps.T @ gaps)
    assert_allclose(result.cov_params(), expected, rtol=1e-8)


@pytest.mark.parametrize("options", [{}, {"weight": "paper", "error_factors": 1}])
def test_sensitivity_covers_the_estimators(options):
    (model,) = models(1, sizes=(2, 0.4))
    found = model.fit(diagnostics=False, **options).sensitivity(PEER_TERM)
    frame = found.to_frame()
    assert not found.skipped
    assert {"cov_type='network'", "steps=1", "criterion='ic2'"} <= set(frame.index)
    expected = model.fit(mean_group=True, diagnostics=False).params[PEER_TERM]
    assert frame.loc["mean_group=True", "estimate"] == pytest.approx(expected)
    assert "weak factors" in frame.loc["cov_type='network'", "flagged"].lower()
