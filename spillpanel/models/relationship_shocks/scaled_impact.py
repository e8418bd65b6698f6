"""The impact of a shock of one standard deviation, as in De Jonghe and Lewis's figure 1."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import special

from spillpanel.errors import check_alpha
from spillpanel.models.relationship_shocks.impact_matrix import SHOCKS


def scaled_impact(
    impact: np.ndarray, cov: np.ndarray, shock_cov: np.ndarray, names: Sequence[str], alpha: float
) -> pd.DataFrame:
    """``cov`` is that of the ``impact``'s entries, by columns, and ``names`` are its rows'."""
    check_alpha(alpha)
    spread = np.sqrt(np.diag(shock_cov))
    # The delta method, with the changes' covariance C fixed. The shocks' is S = A^-1 C A^-T, so
    # sd_j moves with A_kl by -(A^-1)_jk S_lj / sd_j.
    through_spread = np.einsum("ij,jk,lj->jilk", impact / spread, np.linalg.inv(impact), shock_cov)
    jacobian = np.diag(spread.repeat(2)) - through_spread.reshape(4, 4)
    estimates = (impact * spread).T.ravel()
    errors = np.sqrt(np.diag(jacobian @ cov @ jacobian.T).clip(0))
    margins = -special.ndtri(alpha / 2) * errors
    columns = {"estimate": estimates, "std_error": errors}
    columns |= {"conf_low": estimates - margins, "conf_high": estimates + margins}
    index = pd.MultiIndex.from_product([SHOCKS, names], names=["shock", "response"])
    return pd.DataFrame(columns, index)
