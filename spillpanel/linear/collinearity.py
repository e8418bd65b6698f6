"""Which regressors add something to those before them, given the digits that they have."""

import numpy as np

from spillpanel.estimation.effects.absorbed import SHARE_OF_LEVEL
from spillpanel.estimation.groups import chunks
from spillpanel.estimation.linear import (
    Margins,
    columns_beyond_rounding,
    gram_root,
    independent_columns,
    inverse_cholesky,
    triangular_factor,
)
from spillpanel.formula.columns import DesignColumn
from spillpanel.formula.design import Design, in_sample

# Removing the effects and solving for the coefficients are exact to this share of a spread.
_SHARE_OF_SPREAD = 1e-8
_POWERS = (2, 3, 4)
_ROWS_PROBED = 1000


def kept_regressors(
    design: Design, regressors: np.ndarray, gram: np.ndarray, finely: bool
) -> np.ndarray:
    """Mark the ``regressors``, free of their effects, that are not collinear with earlier ones.

    Short floats count as collinear up to their rounding. ``finely``, a term that is computed from
    earlier ones, like a year's cube, counts as collinear only up to the rounding of arithmetic.
    """
    columns = design.regressors
    kept = independent_columns(gram)
    close = ~kept & (np.diag(gram) > 0) & finely
    precision = np.array([column.precision for column in columns])
    if not close.any() and not precision.any():
        return kept
    computed = _computed(design, close)
    # Dummies lose no digits in the Gram matrix, so they need no second look.
    for at in np.flatnonzero(close):
        close[at] = computed[at] and not np.isin(_values(design, columns[at]), (0, 1)).all()
    if not close.any() and not precision.any():
        return kept
    levels = np.zeros(len(columns))
    spreads = np.zeros(len(columns))
    for at in np.flatnonzero((precision > 0) | close.any()):
        values = _values(design, columns[at])
        levels[at] = _norm(design, values)
        spreads[at] = _norm(design, values - values.mean()) if close.any() else 0.0
    arithmetic = SHARE_OF_LEVEL * levels + _SHARE_OF_SPREAD * spreads
    margins = Margins(precision * levels, arithmetic, computed, close)
    if not close.any():
        mix = inverse_cholesky(gram[np.ix_(kept, kept)])
        if mix is not None and (np.abs(mix) @ margins.stored[kept] < 1).all():
            return kept
        return columns_beyond_rounding(gram_root(gram), margins)
    pieces = (regressors[:, chunk] for chunk in chunks(regressors.shape[1]))
    return columns_beyond_rounding(triangular_factor(pieces, np.ones(len(columns))), margins)


def _computed(design: Design, close: np.ndarray) -> np.ndarray:
    """Mark the regressors that bring no rounding of their own, as they read no further column."""
    columns = design.regressors
    seen: set[object] = set()
    computed = np.zeros(len(columns), dtype=bool)
    for at, column in enumerate(columns):
        uses = design.specification.uses(design.group, column.term)
        computed[at] = uses <= seen or (close[at] and _is_power(design, column, columns[:at]))
        seen |= uses
    return computed


def _is_power(design: Design, column: DesignColumn, earlier: list[DesignColumn]) -> bool:
    """Whether a column of the data holds an earlier regressor's power, to the last digits."""
    if column.name != column.term.name:  # one level of a category
        return False
    rows = design.rows[:: max(1, len(design.rows) // _ROWS_PROBED)]
    values = column.values.take(rows)
    with np.errstate(over="ignore"):
        powers = (other.values.take(rows) ** power for other in earlier for power in _POWERS)
        return any(np.allclose(values, power, rtol=1e-15, atol=0) for power in powers)


def _values(design: Design, column: DesignColumn) -> np.ndarray:
    return in_sample(column.values, design.rows)


def _norm(design: Design, values: np.ndarray) -> float:
    weighted = values if design.weights is None else values * design.weights
    return float(np.sqrt(values @ weighted))
