"""The within estimate without its bias: Breitung, Kripfganz and Hayakawa (2022), for networks."""

import numpy as np

from spillpanel.errors import SpillpanelError
from spillpanel.estimation.groups import sums_of_squares
from spillpanel.linear.covariances.base import UnitScores
from spillpanel.models.network_panel.equation import Equation
from spillpanel.models.network_panel.responses import Responses
from spillpanel.progress import progress_bar
from spillpanel.threads import in_threads

_MOST_STEPS = 30
_STEP_SIZE = 1e-7
_SETTLED = 1e-10
_BY_UNIT = (
    "method='corrected' has one moment for each unit, so its errors can be clustered on groups of "
    "whole units, or follow a network. For others, use instruments='pooled'."
)


def correct(equation: Equation, within: np.ndarray) -> UnitScores:
    """Solve the corrected moments by Newton's method, from the ``within`` estimate."""
    responses = Responses(equation)
    layout = equation.layout
    regressors = equation.regressors
    gram = regressors @ regressors.T
    scale = np.sqrt(equation.outcome @ equation.outcome / sums_of_squares(regressors))

    def unit_moments(params: np.ndarray) -> np.ndarray:
        errors = equation.outcome - params @ regressors
        # A unit's squares of these add up to its error variance; across units they cancel.
        shocks = np.zeros((layout.n_units, len(layout.periods)))
        for at, step in enumerate(layout.periods):
            shocks[step.units, at] = errors[step.rows]
        shocks /= np.sqrt(layout.counts - 1)[:, None]
        return equation.units.sums(regressors, errors) + responses.mean_products(params, shocks)

    moves = _STEP_SIZE * scale
    params = within
    with (
        progress_bar(total=_MOST_STEPS, unit="step", leave=False) as bar,
        np.errstate(over="ignore", invalid="ignore"),
    ):
        for _ in range(_MOST_STEPS):
            by_unit, *moved = in_threads(unit_moments, [params, *(params + np.diag(moves))])
            total = by_unit.sum(axis=1)
            slopes = np.column_stack([total - other.sum(axis=1) for other in moved]) / moves
            # Past the first root, the moments rise again, towards one that is not consistent.
            if (
                not np.isfinite(slopes).all()
                or np.linalg.eigvals(np.linalg.solve(gram, slopes)).real.min() <= 0
            ):
                break
            step = np.linalg.solve(slopes, total)
            if np.abs(step / scale).max() < _SETTLED:
                return UnitScores(
                    params, np.linalg.solve(slopes, by_unit), equation.units, _BY_UNIT
                )
            params = params + step
            bar.update()
    raise SpillpanelError(
        "method='corrected' finds no solution: the outcome is too persistent, or the covariates "
        "explain too little of it. Use instruments='pooled' in its place."
    )
