"""The one kind of object that every single test returns."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from spillpanel.errors import SpillpanelError, check_alpha
from spillpanel.estimation.linear import whitener


@dataclass(frozen=True, repr=False)
class HypothesisTest:
    """A test's outcome.

    Attributes
    ----------
    name, null : str
        The test, and the hypothesis that a small p-value rejects.
    statistic, pvalue : float
    df : int
        The number of restrictions.
    distribution : str
        What the statistic is compared with, such as ``"t"``, ``"normal"``, ``"F"`` or ``"chi2"``.
    df_denom : float or None
        The degrees of freedom of a t, or the second ones of an F.
    estimate, std_error : float or None
        For a test of one quantity, its estimate and standard error.
    warnings : tuple of str

    Examples
    --------
    >>> import spillpanel as spp
    >>> counties = spp.datasets.load("counties")
    >>> result = spp.NetworkPanel.from_formula(
    ...     "murdrate ~ lag(murdrate)", counties.data, unit="county", time="year").fit()
    >>> test = result.t_test("lag(murdrate) = 1")
    >>> test.df, test.pvalue < 0.001
    (1, True)
    """

    name: str
    null: str
    statistic: float
    df: int
    pvalue: float
    distribution: str
    df_denom: float | None = None
    estimate: float | None = None
    std_error: float | None = None
    warnings: tuple[str, ...] = ()

    def conf_int(self, alpha: float = 0.05) -> tuple[float, float]:
        """The confidence interval for the tested quantity.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the interval's coverage.

        Returns
        -------
        tuple of float
            The lower and the upper end.
        """
        if self.estimate is None or self.std_error is None:
            raise SpillpanelError(
                f"The {self.name} has no single estimate. For an interval, use t_test or nonlinear."
            )
        margin = float(critical_value(alpha, self.df_denom or np.inf)) * self.std_error
        return self.estimate - margin, self.estimate + margin

    confint = conf_int

    def _statistic_text(self) -> str:
        denominator = f"{self.df_denom or 0:.0f}"
        symbols = {"normal": "z", "t": f"t({denominator})", "chi2": f"chi2({self.df})"}
        symbols["F"] = f"F({self.df}, {denominator})"
        return f"{symbols.get(self.distribution, 'statistic')} = {self.statistic:.3f}"

    def __repr__(self) -> str:
        pvalue = "p < 0.0001" if self.pvalue < 1e-4 else f"p = {self.pvalue:.4f}"
        lines = [f"{self.name}, H0: {self.null}", f"{self._statistic_text()}, {pvalue}"]
        if self.estimate is not None and self.std_error is not None:
            low, high = self.conf_int()
            lines.append(
                f"estimate {self.estimate:.4g}, standard error {self.std_error:.4g}, "
                f"95% interval [{low:.4g}, {high:.4g}]"
            )
        elif self.estimate is not None:
            lines.append(f"estimate {self.estimate:.4g}")
        return "\n".join(lines + [f"Warning: {warning}" for warning in self.warnings])


def two_sided_pvalue(statistic: Any, df: Any) -> Any:
    """From Student's t; infinite degrees of freedom give the normal."""
    return 2 * special.stdtr(df, -np.abs(statistic))


def critical_value(alpha: float, df: Any) -> Any:
    check_alpha(alpha)
    return np.where(np.isinf(df), -special.ndtri(alpha / 2), -special.stdtrit(df, alpha / 2))


def single_test(
    name: str, null: str, estimate: float, variance: float, value: float = 0.0, df: float = np.inf
) -> HypothesisTest:
    """The t test, or with infinite ``df`` the z test, of ``estimate = value``."""
    if not variance > 0:
        raise SpillpanelError(
            f"Cannot test {null}: the tested quantity has no estimated variance. Check that it "
            "involves a coefficient with a standard error."
        )
    error = float(np.sqrt(variance))
    statistic = float(estimate - value) / error
    pvalue = float(two_sided_pvalue(statistic, df))
    test = HypothesisTest(name, null, statistic, 1, pvalue, "normal", None, float(estimate), error)
    return test if np.isinf(df) else replace(test, distribution="t", df_denom=df)


def chi2_test(name: str, null: str, statistic: float, df: int) -> HypothesisTest:
    pvalue = float(special.chdtrc(df, statistic))
    return HypothesisTest(name, null, float(statistic), df, pvalue, "chi2")


def joint_test(
    name: str, null: str, gaps: np.ndarray, cov: np.ndarray, df: float = np.inf
) -> HypothesisTest:
    """The F test, or with infinite ``df`` the chi-squared test, that all ``gaps`` are zero."""
    root = whitener(cov) if np.isfinite(cov).all() else np.empty((0, 0))
    if len(root) < len(gaps):
        raise SpillpanelError(
            f"Cannot test {null}: the covariance of these {len(gaps)} quantities has rank "
            f"{len(root)}. Test fewer restrictions at once, or use more units or clusters."
        )
    # Wald's statistic, gaps' cov^-1 gaps.
    wald = float(np.sum((root @ gaps) ** 2))
    if np.isinf(df):
        return chi2_test(name, null, wald, len(gaps))
    statistic = wald / len(gaps)
    pvalue = float(special.fdtrc(len(gaps), df, statistic))
    return HypothesisTest(name, null, statistic, len(gaps), pvalue, "F", df)
