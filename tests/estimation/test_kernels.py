"""The effects and the solver against dense algebra, on small problems of any shape."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from spillpanel.estimation.effects.absorbed import Absorbed
from spillpanel.estimation.effects.forward import ForwardDeviations
from spillpanel.estimation.effects.helmert import SampleRows
from spillpanel.estimation.groups import Groups
from spillpanel.estimation.iv.instruments import Instruments
from spillpanel.estimation.iv.solver import Moments

SEEDS = st.integers(0, 2**32 - 1)
WEIGHTS = st.sampled_from(["none", "by unit", "by row"])


def panel(seed, holes, weighting, movers=False):
    """Unit, period, cluster and weight of each row, sorted by period."""
    rng = np.random.default_rng(seed)
    period, unit = np.divmod(np.arange(5 * 30), 30)
    kept = (rng.random(150) >= holes) | (period < 2)
    cluster = np.where(movers & (rng.random(150) < 0.1), rng.integers(3, size=150), unit % 3)
    weights = {"by unit": rng.uniform(0.2, 5, 30)[unit], "by row": rng.uniform(0.2, 5, 150)}
    weight = weights[weighting][kept] if weighting in weights else None
    return unit[kept], period[kept], cluster[kept], weight


@given(SEEDS, st.sampled_from([0, 0.3]), WEIGHTS, st.integers(1, 3))
def test_absorbing_equals_least_squares_on_dummies(seed, holes, weighting, count):
    *codes, weights = panel(seed, holes, weighting, movers=True)
    values = np.random.default_rng(seed).normal(50, 3, (2, len(codes[0])))
    root = np.ones(values.shape[1]) if weights is None else np.sqrt(weights)
    dummies = np.hstack([np.eye(part.max() + 1)[part] for part in codes[:count]]) * root[:, None]
    expected = values * root - (dummies @ np.linalg.lstsq(dummies, (values * root).T)[0]).T
    effects = Absorbed([Groups.of(part) for part in codes[:count]], weights)
    parts, rest = effects.fit(values[0])
    fitted = sum(part[groups.codes] for part, groups in zip(parts, effects.factors, strict=True))
    assert_allclose(fitted + rest, values[0])
    assert_allclose(effects.remove(values), expected, atol=1e-8)


@given(SEEDS, st.sampled_from([0, 0.3]), WEIGHTS, st.booleans())
def test_forward_deviations_remove_all_effects_and_keep_errors_white(
    seed, holes, weighting, movers
):
    unit, period, cluster, weights = panel(seed, holes, weighting, movers)
    rng = np.random.default_rng(seed)
    effects = rng.normal(size=30)[unit] + rng.normal(size=(3, 5))[cluster, period]
    assert (
        not ForwardDeviations(SampleRows(unit, period, weights), cluster)
        .remove(effects[None])
        .any()
    )
    errors = np.diag(np.ones(len(unit)) if weights is None else weights**-0.5)
    transformed = ForwardDeviations(SampleRows(unit, period, weights), None).remove(errors)
    assert_allclose(transformed.T @ transformed, np.eye(len(unit) - 30), atol=1e-12)


@given(SEEDS, st.integers(1, 3), st.integers(1, 3))
def test_the_solver_equals_the_textbook_formulas(seed, size, spare):
    rng = np.random.default_rng(seed)
    z = rng.normal(size=(200, size + spare))
    x = z[:, :size] + z[:, -1:] + rng.normal(size=(200, size))
    y = x.sum(axis=1) + rng.normal(size=200) * (1 + np.abs(z[:, 0]))
    groups = Groups.of(rng.integers(40, size=200))
    dummies = np.eye(groups.size)[groups.codes]

    def gmm(weight):
        return np.linalg.solve(x.T @ z @ weight @ z.T @ x, x.T @ z @ weight @ z.T @ y)

    def efficient_weight(params):
        scores = z.T @ (dummies * (y - x @ params)[:, None])
        return np.linalg.inv(scores @ scores.T)

    moments = Moments(y, x.T, Instruments.dense(z.T * 10.0 ** rng.integers(-4, 5, (z.shape[1], 1))))
    first = moments.solve()
    assert_allclose(first.params, gmm(np.linalg.inv(z.T @ z)))
    second = moments.second_step(first, groups)
    weight = efficient_weight(first.params)
    assert_allclose(second.fit.params, gmm(weight))
    gaps = z.T @ (y - x @ second.fit.params)
    assert_allclose([second.j_statistic], gaps @ weight @ gaps, atol=1e-10)
    # Windmeijer's correction, with the derivative of the second step by differences.
    moves = 1e-5 * np.eye(size)
    drift = (
        np.column_stack(
            [
                gmm(efficient_weight(first.params + m)) - gmm(efficient_weight(first.params - m))
                for m in moves
            ]
        )
        / 2e-5
    )
    naive = np.linalg.inv(x.T @ z @ weight @ z.T @ x)
    one_step = first.scores(groups) @ first.scores(groups).T
    expected = naive + drift @ naive + naive @ drift.T + drift @ one_step @ drift.T
    scores = second.for_errors.scores(groups)
    assert_allclose(scores @ scores.T, expected, atol=1e-8)
