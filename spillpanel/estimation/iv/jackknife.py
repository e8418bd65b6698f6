"""How an exactly identified estimate moves when one unit, or one group of units, is left out."""

import numpy as np
from scipy import sparse

from spillpanel.errors import SpillpanelError, counted
from spillpanel.estimation.effects.helmert import EVERYTHING
from spillpanel.estimation.groups import Groups, chunks, sums_of_squares
from spillpanel.estimation.iv.solver import LinearFit
from spillpanel.estimation.linear import independent_columns, inverse_norms
from spillpanel.threads import in_threads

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
    scale = inverse_norms(np.diag(gram))
    shifts = first_order.copy()

    def add_series(part: slice) -> np.ndarray:
        """The series in B^-1 B_g, which among many groups is tiny for almost all of them."""
        term = first_order[:, part]
        for _ in range(_ITERATIONS):
            term = fit.influence @ _times_own_products(fit, groups, part, term)
            shifts[:, part] += term
        return scale @ np.abs(term) > _SETTLED * (scale @ np.abs(shifts[:, part]))

    as_table = groups.cycles and fit.instruments.blocks[0].rows == EVERYTHING
    unsettled = np.hstack(in_threads(add_series, chunks(groups.size) if as_table else [EVERYTHING]))
    if unsettled.any():
        codes = np.where(unsettled, np.cumsum(unsettled) - 1, -1).astype(np.int32)
        shifts[:, unsettled] = _solve(fit, codes.take(groups.codes), first_order[:, unsettled])
    return shifts


def _times_own_products(
    fit: LinearFit, groups: Groups, part: slice, values: np.ndarray
) -> np.ndarray:
    """``B_g`` times each group's ``values``. A ``part`` of a balanced panel stays in the cache."""
    if part == EVERYTHING:
        return fit.instruments.sums(groups.combine(fit.regressors, values), groups)
    instruments, regressors = (
        groups.table(whole)[..., part]
        for whole in (fit.instruments.blocks[0].values, fit.regressors)
    )
    return np.einsum("ktn,tn->kn", instruments, np.einsum("ktn,kn->tn", regressors, values))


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
