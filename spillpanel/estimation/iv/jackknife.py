"""How an exactly identified estimate moves when one unit, or one group of units, is left out."""

import numpy as np
from scipy import sparse

from spillpanel.errors import SpillpanelError, counted
from spillpanel.estimation.groups import Groups, sums_of_squares
from spillpanel.estimation.iv.solver import LinearFit
from spillpanel.estimation.linear import independent_columns, inverse_norms

_ITERATE_FROM_GROUPS = 5000
_ITERATIONS = 2
# A group is solved exactly if its last correction was above this share of its shift.
_SETTLED = 1e-6
_ENTRIES_PER_BATCH = 20_000_000


def leave_out_shifts(fit: LinearFit, groups: Groups) -> np.ndarray:
    """``(B - B_g)^-1 g_g`` for each group, where ``B = Z'X`` and ``g`` is its score."""
    first_order = fit.scores(groups)
    if groups.size < _ITERATE_FROM_GROUPS:
        return _solve(fit, groups.codes, first_order)
    gram = first_order @ first_order.T
    # A moment that rests on one group has no score, so the series cannot see that group's leverage.
    if not independent_columns(gram).all():
        return _solve(fit, groups.codes, first_order)
    # The series in B^-1 B_g, which among many groups is tiny for almost all of them.
    shifts = term = first_order
    for _ in range(_ITERATIONS):
        term = fit.influence @ fit.instruments.sums(groups.combine(fit.regressors, term), groups)
        shifts = shifts + term
    scale = inverse_norms(np.diag(gram))
    unsettled = scale @ np.abs(term, out=term) > _SETTLED * (scale @ np.abs(shifts))
    if unsettled.any():
        codes = np.where(unsettled, np.cumsum(unsettled) - 1, -1).astype(np.int32)
        shifts[:, unsettled] = _solve(fit, codes.take(groups.codes), first_order[:, unsettled])
    return shifts


def _solve(fit: LinearFit, row_codes: np.ndarray, first_order: np.ndarray) -> np.ndarray:
    """Solve ``(I - B^-1 B_g) d = B^-1 g_g`` for each code from 0 up; code -1 is skipped."""
    size, n_groups = first_order.shape
    # In the regressors' own scale the systems are well balanced, whatever their units.
    scale = inverse_norms(sums_of_squares(fit.regressors))
    influence = fit.influence / scale[:, None]
    shifts = np.empty((n_groups, size))
    batch = max(_ENTRIES_PER_BATCH // size**2, 1)
    for start in range(0, n_groups, batch):
        stop = min(start + batch, n_groups)
        codes = []
        left = []
        right = []
        for rows, block, position in fit.instruments.blocks:
            own = row_codes[rows]
            chosen = np.flatnonzero((own >= start) & (own < stop))
            codes.append(own[chosen] - start)
            left.append(influence[:, position] @ block[:, chosen])
            right.append(fit.regressors[:, rows][:, chosen].T * scale)
        leverage = _outer_sums(np.hstack(left), np.vstack(right), np.hstack(codes), stop - start)
        systems = np.eye(size) - leverage
        _refuse_singular(systems[np.abs(leverage).sum(axis=(1, 2)) > 0.5])
        targets = (first_order[:, start:stop].T / scale)[..., None]
        shifts[start:stop] = np.linalg.solve(systems, targets)[..., 0] * scale
    return shifts.T


def _outer_sums(left: np.ndarray, right: np.ndarray, codes: np.ndarray, size: int) -> np.ndarray:
    """Each group's sum of outer products, as one sparse product."""
    count, n_rows = left.shape
    places = (codes[:, None] * count + np.arange(count)).ravel()
    parts = left.T.ravel(), places, np.arange(0, count * n_rows + 1, count)
    spread = sparse.csc_array(parts, shape=(size * count, n_rows))
    return (spread @ right).reshape(size, count, -1)


def _refuse_singular(systems: np.ndarray) -> None:
    if len(systems):
        essential = int((np.abs(np.linalg.eigvals(systems)).min(axis=1) < 1e-9).sum())
        if essential:
            raise SpillpanelError(
                f"The jackknife cannot be computed: for {counted(essential, 'unit')} or groups of "
                "units, leaving it out leaves a coefficient unidentified, as when a regressor "
                "varies in one unit only. Drop that regressor, or pass cov_type='cluster', whose "
                "error for it will be too small."
            )
