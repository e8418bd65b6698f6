"""Each unit's own fit, on variables by periods by units."""

import numpy as np

from spillpanel.estimation.linear import inverse_norms

_ENTRIES_PER_BATCH = 2_000_000
# Below this share of the largest, a singular value of one unit's scaled columns counts as zero.
_UNIT_TOLERANCE = 1e-9


def unit_by_unit(
    instruments: np.ndarray, outcome: np.ndarray, regressors: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each unit's own 2SLS coefficients, and the number of them that its data identify.

    The slope of a regressor that is constant for a unit is 0.
    """
    count, periods, units = instruments.shape
    params = np.empty((units, len(regressors)))
    ranks = np.empty(units, dtype=np.intp)
    width = max(_ENTRIES_PER_BATCH // (count * periods), 1)
    for start in range(0, units, width):
        batch = slice(start, start + width)
        basis, singular, _ = np.linalg.svd(_scaled(instruments[:, :, batch])[0], False)
        basis = (basis * (singular > _UNIT_TOLERANCE * singular[:, :1])[:, None]).swapaxes(1, 2)
        columns, scale = _scaled(regressors[:, :, batch])
        left, singular, right = np.linalg.svd(basis @ columns, False)
        kept = singular > _UNIT_TOLERANCE
        target = np.einsum("nqk,nq->nk", left, np.einsum("nqt,tn->nq", basis, outcome[:, batch]))
        target = np.divide(target, singular, out=np.zeros_like(target), where=kept)
        params[batch] = np.einsum("nkj,nk->nj", right, target) * scale
        ranks[batch] = kept.sum(axis=1)
    return params, ranks


def _scaled(panels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Units by periods by variables, with columns of length 1, and the factors that gave that."""
    scale = inverse_norms(np.einsum("vtn,vtn->nv", panels, panels))
    return panels.T * scale[:, None], scale
