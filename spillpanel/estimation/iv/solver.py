"""Instrumental variables and GMM with errors clustered by unit, or by groups of units."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from spillpanel.errors import SpillpanelError
from spillpanel.estimation.effects.helmert import select
from spillpanel.estimation.groups import coarsen, sums_of_squares
from spillpanel.estimation.iv.instruments import Instruments
from spillpanel.estimation.linear import inverse_norms, whitener

# Instruments and regressors whose smallest canonical correlation is below this are unrelated.
_UNRELATED = 1e-9


@dataclass(frozen=True)
class Estimate:
    """``influence`` turns moments into coefficients: params - truth = influence @ Z'errors.

    ``unit_influence`` is that for each unit's own moments, and ``rank`` counts the instruments.
    """

    params: np.ndarray
    residuals: np.ndarray
    influence: np.ndarray
    unit_influence: np.ndarray
    cov: np.ndarray
    rank: int
    j_statistic: float | None = None


def estimate(
    instruments: Instruments,
    outcome: np.ndarray,
    regressors: np.ndarray,
    steps: int,
    groups: np.ndarray | None = None,
) -> Estimate:
    """Two-stage least squares, then, if over-identified and ``steps`` is 2, efficient GMM."""
    root = whitener(instruments.gram())
    jacobian, moments = instruments.cross(regressors), instruments.cross(outcome[None])[:, 0]
    influence = _influence(root, jacobian, inverse_norms(sums_of_squares(regressors)))
    params = influence @ moments
    residuals = -params @ regressors
    residuals += outcome
    scores = instruments.unit_scores(residuals)
    unit_influence = influence @ scores
    shifts = coarsen(unit_influence, groups)
    first = Estimate(params, residuals, influence, unit_influence, shifts @ shifts.T, len(root))
    if len(root) == len(regressors) or steps == 1:
        return first
    return _second_step(first, instruments, outcome, regressors, root, scores, groups)


def _influence(root: np.ndarray, jacobian: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """``(B'WB)^-1 B'W`` for the weight ``W = root' root``."""
    left, singular, right = np.linalg.svd(root @ jacobian * scale, full_matrices=False)
    if len(singular) < len(scale) or singular[-1] <= _UNRELATED * singular[0]:
        raise SpillpanelError(
            f"The instruments do not identify the {len(scale)} coefficients: once the effects are "
            "removed, some combination of the regressors is unrelated to all of them. Drop a "
            "regressor, add periods or instruments, or try another instruments= set."
        )
    return scale[:, None] * (right.T / singular) @ (left.T @ root)


def _second_step(
    first: Estimate,
    instruments: Instruments,
    outcome: np.ndarray,
    regressors: np.ndarray,
    first_root: np.ndarray,
    unit_scores: np.ndarray,
    groups: np.ndarray | None,
) -> Estimate:
    scores = coarsen(unit_scores, groups)
    moment_cov = scores @ scores.T
    root = whitener(first_root @ moment_cov @ first_root.T) @ first_root
    if len(root) < first.rank:
        raise SpillpanelError(
            f"The weight of the second GMM step, which Hansen's test also needs, is singular: "
            f"{scores.shape[1]:,} {'units' if groups is None else 'groups of units'} inform only "
            f"{len(root):,} of the {first.rank:,} instruments. Use fewer instruments; with "
            "instruments='gmm', pass collapse=True or a max_depth=."
        )
    jacobian = instruments.cross(regressors)
    influence = _influence(root, jacobian, inverse_norms(sums_of_squares(regressors)))
    params = influence @ instruments.cross(outcome[None])[:, 0]
    residuals = outcome - params @ regressors
    weighted = root @ instruments.cross(residuals[None])[:, 0]
    naive = influence @ moment_cov @ influence.T
    direction = root.T @ weighted
    shift = influence @ _weight_derivative(instruments, regressors, scores, direction, groups)
    # Windmeijer (2005): the second weight moves with the first step's estimate.
    cov = naive + shift @ naive + naive @ shift.T + shift @ first.cov @ shift.T
    unit_influence = influence @ instruments.unit_scores(residuals)
    return Estimate(
        params, residuals, influence, unit_influence, cov, first.rank, float(weighted @ weighted)
    )


def _weight_derivative(
    instruments: Instruments,
    regressors: np.ndarray,
    scores: np.ndarray,
    direction: np.ndarray,
    groups: np.ndarray | None,
) -> np.ndarray:
    """Minus the derivative of ``sum(g g') @ direction`` in each coefficient."""
    along = direction @ scores if groups is None else (direction @ scores).take(groups)
    by_row = np.concatenate([select(along, step.kept_units) for step in instruments.rows.steps])
    combined = instruments.combine(direction[None])
    by_unit = np.vstack([combined.unit_scores(regressor) for regressor in regressors])
    return instruments.cross(regressors * by_row) + scores @ coarsen(by_unit, groups).T
