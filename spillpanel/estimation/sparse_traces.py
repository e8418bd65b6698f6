"""A sparse matrix's log-determinant, and its derivative, from one factorisation."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

_IMAGINARY_STEP = 1e-20


def factor(matrix: sparse.sparray, pivot_share: float, ordered: bool = False) -> SuperLU:
    """A row is swapped only if its pivot is below that share of the column's largest entry.

    An ``ordered`` matrix has its rows and columns in a good order of elimination already.
    """
    tuning: dict[str, Any] = {"relax": 2, "panel_size": 4, "options": {"SymmetricMode": True}}
    order = "NATURAL" if ordered else "MMD_AT_PLUS_A"
    return splu(sparse.csc_array(matrix), order, pivot_share, **tuning)


def log_det_and_trace(
    matrix: sparse.sparray, other: sparse.sparray, pivot_share: float = 0.0, ordered: bool = False
) -> tuple[float, float]:
    """``ln|A|`` and ``tr(A^-1 B)``, which by Jacobi's formula is its slope along B.

    An imaginary step gives that slope to the last digit (Squire and Trapp, 1998).
    """
    step = _IMAGINARY_STEP / (np.abs(other.data).max(initial=0.0) or 1.0)
    pivots = factor(matrix + 1j * step * other, pivot_share, ordered).U.diagonal()
    trace = np.sum(pivots.imag / pivots.real) / step
    return float(np.log(np.abs(pivots.real)).sum()), float(trace)
