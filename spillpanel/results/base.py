"""The result of any model with coefficients."""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from spillpanel.data.storage import ReadOnly, stamped
from spillpanel.errors import SpillpanelError, unknown
from spillpanel.estimation.linear import independent_columns
from spillpanel.formula.naming import coefficients_of, with_whole_terms
from spillpanel.formula.restrictions import linear_restrictions, nonlinear_function
from spillpanel.formula.specification import ONLY_GROUP
from spillpanel.report.foreign import outcome_name
from spillpanel.report.layout import Layout
from spillpanel.report.stargazer import offer_to_stargazer
from spillpanel.results.citation import Citable
from spillpanel.results.hypothesis import (
    HypothesisTest,
    critical_value,
    joint_test,
    single_test,
    two_sided_pvalue,
)
from spillpanel.results.summary import Summary, estimates_layout
from spillpanel.results.term_tests import TermTests

_Self = TypeVar("_Self", bound="Results")
_Value = TypeVar("_Value")


@dataclass(frozen=True)
class ModelNames:
    """What stays of ``result.model`` after ``remove_data()``."""

    endog_names: Any
    exog_names: list[str]
    formula: Any


class Results(ReadOnly, Citable):
    """Estimates and inference. A result is read-only, and hands out copies.

    Attributes
    ----------
    model : object
        The fitted model, with ``endog_names`` and ``exog_names``.
    nobs : int
        The number of observations used.
    cov_type : str
        How the standard errors were estimated.
    warnings : tuple of str
        The doubts raised by the fit.

    Examples
    --------
    >>> import spillpanel as spp
    >>> counties = spp.datasets.load("counties")
    >>> result = spp.NetworkPanel.from_formula(
    ...     "murdrate ~ lag(murdrate)", counties.data, unit="county", time="year").fit()
    >>> isinstance(result, spp.Results), result.nobs
    (True, 35152)
    """

    model: Any
    nobs: int
    cov_type: str
    warnings: tuple[str, ...]
    _names: tuple[str, ...]
    _params: np.ndarray
    _cov: np.ndarray
    _df: np.ndarray
    _cache: dict[str, Any]

    def __init__(
        self,
        model: Any,
        params: np.ndarray,
        cov: np.ndarray,
        df: float | np.ndarray,
        nobs: int,
        cov_type: str,
        warnings: Sequence[str],
    ) -> None:
        """``df`` is each coefficient's degrees of freedom: infinite for normal inference."""
        self._set(model=model, nobs=int(nobs), cov_type=cov_type, warnings=tuple(warnings))
        self._set(_names=tuple(model.exog_names), _params=params, _cov=(cov + cov.T) / 2)
        self._set(_df=np.full(len(params), df, dtype=float), _cache={})

    @property
    def params(self) -> pd.Series:
        """The coefficients, in the formula's order."""
        return self._labelled(self._params, "params")

    @property
    def bse(self) -> pd.Series:
        """The standard errors."""
        return self._labelled(self._errors(), "bse")

    @property
    def tvalues(self) -> pd.Series:
        """Each coefficient over its standard error."""
        return self._labelled(self._params / self._errors(), "tvalues")

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values for each coefficient being zero."""
        return self._labelled(two_sided_pvalue(self._params / self._errors(), self._df), "pvalues")

    @property
    def use_t(self) -> bool:
        """Whether tests use Student's t and F, rather than the normal and chi-squared."""
        return bool(np.isfinite(self._df).any())

    @property
    def df_resid(self) -> float:
        """The degrees of freedom of those tests; infinite unless ``use_t``."""
        return float(self._df.min())

    @property
    def resid(self) -> pd.Series:
        """Residuals in levels, for the rows in the sample, in the caller's index and order."""
        return self._cached("levels", self._levels)["resid"].copy()

    @property
    def fittedvalues(self) -> pd.Series:
        """The outcome minus ``resid``: the fit in levels, effects included."""
        return self._cached("levels", self._levels)["fittedvalues"].copy()

    @property
    def endog_names(self) -> str:
        """The outcome's name, or several joined by commas. Other table tools look for it."""
        return outcome_name(self)

    @property
    def table_rows(self) -> dict[str, Any]:
        """The automatic rows at the foot of a regression table."""
        return {"Observations": self.nobs}

    def cov_params(self) -> pd.DataFrame:
        """The coefficients' covariance matrix.

        Returns
        -------
        DataFrame
            Rows and columns are labelled like ``params``.
        """
        return pd.DataFrame(self._cov.copy(), index=list(self._names), columns=list(self._names))

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Confidence intervals for the coefficients.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the intervals' coverage.

        Returns
        -------
        DataFrame
            ``lower`` and ``upper``, indexed like ``params``.
        """
        margin = critical_value(alpha, self._df) * self._errors()
        bounds = {"lower": self._params - margin, "upper": self._params + margin}
        return pd.DataFrame(bounds, index=list(self._names))

    confint = conf_int

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """One row for each coefficient, with its error, statistic, p-value and interval.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the intervals' coverage.

        Returns
        -------
        DataFrame
            ``term``, ``estimate``, ``std_error``, ``statistic``, ``pvalue``, ``conf_low`` and
            ``conf_high``.
        """
        bounds = self.conf_int(alpha)
        columns = {"estimate": self.params, "std_error": self.bse, "statistic": self.tvalues}
        columns |= {"pvalue": self.pvalues, "conf_low": bounds.lower, "conf_high": bounds.upper}
        return pd.DataFrame(columns).rename_axis("term").reset_index()

    def t_test(self, hypothesis: Any, value: float | None = None) -> HypothesisTest:
        """Test one linear restriction.

        Parameters
        ----------
        hypothesis : str, dict or array
            Such as ``"a + b = 1"``, ``{"a": 1}``, or a row of weights on ``params``.
        value : float, optional
            What the row of weights is tested against. Zero by default.

        Returns
        -------
        HypothesisTest
            With the combination's estimate and standard error.

        Examples
        --------
        >>> import spillpanel as spp
        >>> counties = spp.datasets.load("counties")
        >>> result = spp.NetworkPanel.from_formula(
        ...     "murdrate ~ lag(murdrate)", counties.data, unit="county", time="year").fit()
        >>> result.t_test("lag(murdrate) = 0.5").distribution
        't'
        """
        matrix, values = self._restrictions(hypothesis, value)
        if len(matrix) > 1:
            raise SpillpanelError(
                f"t_test takes one restriction, not {len(matrix)}. Use wald_test."
            )
        cov, df = self._propagate(matrix)
        null = self._describe(matrix, values)
        test = single_test("t test", null, matrix[0] @ self._params, cov[0, 0], values[0], df)
        return self._with_caveats(test, matrix)

    def wald_test(self, hypothesis: Any, value: Any = None) -> HypothesisTest:
        """Test linear restrictions jointly.

        Parameters
        ----------
        hypothesis : str, list of str, dict, matrix or (matrix, values)
            Such as ``"a = b, c = 0"``, ``{"a": 1}``, or ``R`` in ``R @ params = value``.
            A whole term or range, such as ``"C(region)"`` or ``"lag(x, 1:3)"``, tests that all of
            its coefficients are zero.
        value : array, optional
            The right side, where ``hypothesis`` is a matrix. Zero by default.

        Returns
        -------
        HypothesisTest
            An F test if ``use_t``, and otherwise a chi-squared test.

        Examples
        --------
        >>> import spillpanel as spp
        >>> counties = spp.datasets.load("counties")
        >>> result = spp.NetworkPanel.from_formula(
        ...     "murdrate ~ lag(murdrate) + lag(execs)", counties.data, "county", "year").fit()
        >>> result.wald_test("lag(murdrate) = lag(execs) = 0").df
        2
        """
        matrix, values = self._restrictions(hypothesis, value)
        null = self._describe(matrix, values)
        gaps = matrix @ self._params - values
        test = joint_test("Wald test", null, gaps, *self._propagate(matrix))
        return self._with_caveats(test, matrix)

    def wald_test_terms(self) -> TermTests:
        """For each term of the formula, the joint test that all of its coefficients are zero.

        Returns
        -------
        DataFrame
            By term: ``statistic``, ``pvalue``, ``df_constraint`` and ``df_denom``. A term with too
            many columns for the clusters gets NaN. As in statsmodels, ``.table`` is the same frame.

        Examples
        --------
        >>> import spillpanel as spp
        >>> columbus = spp.datasets.load("columbus").data.eval("band = id % 3")
        >>> result = spp.regress("CRIME ~ INC + C(band)", columbus)
        >>> result.wald_test_terms()["df_constraint"].tolist()
        [1, 1, 2]
        """
        rows = {}
        for term, names in self._terms().items():
            try:
                test = self.wald_test(self._selection(names))
                rows[term] = test.statistic, test.pvalue, test.df, test.df_denom or np.inf
            except SpillpanelError:
                rows[term] = np.nan, np.nan, len(names), self.df_resid
        return TermTests(
            rows.values(), list(rows), ["statistic", "pvalue", "df_constraint", "df_denom"]
        )

    def sum_test(self, terms: str | Sequence[str], value: float = 0.0) -> HypothesisTest:
        """Add up the coefficients of a range or of some terms, and test the sum.

        Parameters
        ----------
        terms : str or list of str
            Such as ``"lag(x, 0:3)"``, or ``["x", "netmean(x, net)"]``.
        value : float, default 0
            The sum under the null hypothesis.

        Returns
        -------
        HypothesisTest
            With the sum as its ``estimate``, a ``std_error`` and `conf_int`.

        Examples
        --------
        >>> import spillpanel as spp
        >>> counties = spp.datasets.load("counties").data
        >>> result = spp.regress("murdrate ~ lag(execs, 0:2) + absorb(county) + absorb(year)",
        ...                      counties, unit="county", time="year", cluster_by="state")
        >>> bool(abs(result.sum_test("lag(execs, 0:2)").estimate - result.params.sum()) < 1e-12)
        True
        """
        known = {**{name: [name] for name in self._names}, **self._terms()}
        names = []
        for text in [terms] if isinstance(terms, str) else terms:
            found = coefficients_of(str(text), known)
            if found is None:
                raise unknown("term or range", text, self._terms())
            names += found
        return self.t_test(self._selection(names).sum(axis=0), value)

    def nonlinear(
        self, function: str | Callable[[pd.Series], Any], value: Any = 0.0
    ) -> HypothesisTest:
        """Estimate a function of the coefficients by the delta method, and test it against value.

        Parameters
        ----------
        function : str or callable
            An expression in the coefficients' names, or a function of ``params``. One that
            returns several values gives their joint test.
        value : float or array, default 0
            The function's value under the null hypothesis.

        Returns
        -------
        HypothesisTest
            For a single value, with its estimate and standard error.

        Examples
        --------
        >>> import spillpanel as spp
        >>> counties = spp.datasets.load("counties")
        >>> result = spp.NetworkPanel.from_formula(
        ...     "murdrate ~ lag(murdrate) + lag(execs)", counties.data, "county", "year").fit()
        >>> long_run = result.nonlinear("lag(execs) / (1 - lag(murdrate))")
        >>> low, high = long_run.conf_int()
        >>> low < long_run.estimate < high
        True
        """
        text = function if isinstance(function, str) else "f(params)"
        of_array = (
            nonlinear_function(function, self._names)
            if isinstance(function, str)
            else lambda params: function(self._labelled(params, "params"))
        )
        try:
            estimate, jacobian = linearize(of_array, self._params, self._errors())
            values = np.broadcast_to(np.asarray(value, dtype=float), estimate.shape)
        except (KeyError, IndexError, TypeError, ValueError, AttributeError) as error:
            raise SpillpanelError(
                f"Cannot compute {text} ({type(error).__name__}: {error}). It must turn the "
                f"coefficients {list(self._names)} into numbers."
            ) from error
        if not (np.isfinite(estimate).all() and np.isfinite(jacobian).all()):
            raise SpillpanelError(
                f"{text} is not finite at or near the estimates, so the delta method does not "
                "apply. Check for a division by zero or the log of a negative number."
            )
        # The delta method: the covariance of f(params) is J cov J', with J the Jacobian of f.
        cov, df = self._propagate(jacobian)
        name = "Delta-method test"
        null = f"{text} = {value}"
        if len(estimate) == 1:
            test = single_test(name, null, estimate[0], cov[0, 0], values[0], df)
        else:
            test = joint_test(name, null, estimate - values, cov, df)
        return self._with_caveats(test, jacobian)

    def summary(self, alpha: float = 0.05) -> Summary:
        """The sample, the method, the estimates with their intervals, and any warning.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the intervals' coverage.

        Returns
        -------
        Summary
            It prints as text, and converts to LaTeX and HTML.
        """
        layouts, remarks = self._summary_parts(alpha)
        return Summary(layouts, remarks + [f"Warning: {warning}" for warning in self.warnings])

    def remove_data(self: _Self) -> _Self:
        """Drop everything that has the size of the data, in place.

        It still prints, tests its coefficients and goes into tables. The model is untouched.

        Returns
        -------
        Results
            This result itself.
        """
        names = ModelNames(self.model.endog_names, list(self.model.exog_names), self.model.formula)
        self._set(model=names, _cache={})
        return self

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def __getstate__(self) -> dict[str, Any]:
        return stamped({**self.__dict__, "_cache": {}})

    def _parts(self) -> dict[str, Any]:
        """Each equation's result, by group."""
        return {ONLY_GROUP: self}

    def _without_data(self: _Self) -> _Self:
        """`remove_data` on a copy."""
        return copy.copy(self).remove_data()

    def _summary_parts(self, alpha: float) -> tuple[list[Layout], list[str]]:
        """The summary's tables and remarks. Models add theirs around the coefficients."""
        return [estimates_layout(self.tidy(alpha), "t" if self.use_t else "z", alpha)], []

    def _levels(self) -> Mapping[str, pd.Series]:
        """``resid`` and ``fittedvalues``."""
        raise NotImplementedError

    def _terms(self) -> dict[str, list[str]]:
        """The coefficients of each of the formula's terms."""
        return {name: [name] for name in self._names}

    def _caveats(self) -> dict[str, np.ndarray]:
        """Reasons why tests may reject too often, each with a mark for the coefficients hit."""
        return {}

    def _with_caveats(self, test: HypothesisTest, weights: np.ndarray) -> HypothesisTest:
        used = weights.any(axis=0)
        found = [caveat for caveat, hit in self._caveats().items() if (hit & used).any()]
        return replace(test, warnings=(*test.warnings, *found))

    def _cached(self, key: str, compute: Callable[[], _Value]) -> _Value:
        if key not in self._cache:
            self._cache[key] = compute()
        return self._cache[key]

    def _full_model(self) -> Any:
        if isinstance(self.model, ModelNames):
            raise SpillpanelError("This needs the data, which remove_data() dropped. Fit again.")
        return self.model

    def _selection(self, names: Sequence[str]) -> np.ndarray:
        """A row of weights for each of the named coefficients."""
        return np.eye(len(self._names))[[self._names.index(name) for name in dict.fromkeys(names)]]

    def _errors(self) -> np.ndarray:
        variances = np.diag(self._cov)
        return np.sqrt(np.where(variances > 0, variances, np.nan))

    def _labelled(self, values: np.ndarray, name: str) -> pd.Series:
        return pd.Series(values, index=list(self._names), name=name, copy=True)

    def _propagate(self, weights: np.ndarray) -> tuple[np.ndarray, float]:
        """The covariance of ``weights @ params``, and the fewest degrees of freedom involved."""
        used = weights.any(axis=0)
        cov = weights[:, used] @ self._cov[np.ix_(used, used)] @ weights[:, used].T
        return cov, float(self._df[used].min(initial=np.inf))

    def _restrictions(self, hypothesis: Any, value: Any) -> tuple[np.ndarray, np.ndarray]:
        """The restrictions, without those that the others imply."""
        texts = [hypothesis] if isinstance(hypothesis, str) else hypothesis
        if isinstance(texts, list | tuple) and texts and all(isinstance(t, str) for t in texts):
            hypothesis = [with_whole_terms(text, self._terms()) for text in texts]
        matrix, values = linear_restrictions(hypothesis, self._names, value)
        scaled = matrix * np.nan_to_num(self._errors(), nan=1.0)
        kept = independent_columns(scaled @ scaled.T)
        implied = np.linalg.lstsq(scaled[kept].T, scaled[~kept].T, rcond=None)[0].T @ values[kept]
        tolerance = 1e-9 * np.abs(values).max()
        if not kept.any() or np.abs(implied - values[~kept]).max(initial=0) > tolerance:
            raise SpillpanelError(
                f"The restrictions {self._describe(matrix, values)} contradict each other or "
                "involve no coefficient. Correct them."
            )
        return matrix[kept], values[kept]

    def _describe(self, matrix: np.ndarray, values: np.ndarray) -> str:
        equations = []
        for weights, value in zip(matrix, values, strict=True):
            parts = [
                ("- " if weight < 0 else "+ ")
                + (name if abs(weight) == 1 else f"{abs(weight):g} * {name}")
                for name, weight in zip(self._names, weights, strict=True)
                if weight
            ]
            equations.append(f"{' '.join(parts).removeprefix('+ ') or 0} = {value + 0.0:g}")
        return ", ".join(equations)


offer_to_stargazer(Results)


def linearize(
    function: Callable[[np.ndarray], Any], point: np.ndarray, spread: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A function's values and Jacobian, by central differences scaled to each ``spread``."""

    def at(params: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.ravel(np.asarray(function(params), dtype=float))

    steps = np.fmax(1e-5 * spread, 1e-8 * np.abs(point))
    steps[steps == 0] = 1e-8
    columns = [(at(point + move) - at(point - move)) / (2 * move.sum()) for move in np.diag(steps)]
    return at(point), np.column_stack(columns)
