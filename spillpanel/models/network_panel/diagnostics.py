"""Whether to trust a fit: the methods that one equation and a system share."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from spillpanel.errors import SpillpanelError, check_count, warn
from spillpanel.estimation.iv.anderson_rubin import AndersonRubin
from spillpanel.formula.restrictions import find_name
from spillpanel.models.network_panel import dependence, residual_tests, robust_tests
from spillpanel.models.network_panel.diagnosis import measure_instruments
from spillpanel.models.network_panel.fitting import Fit
from spillpanel.models.network_panel.options import FitOptions
from spillpanel.networks.network import Network
from spillpanel.results.base import Results
from spillpanel.results.confidence_set import ConfidenceSet
from spillpanel.results.hypothesis import HypothesisTest, chi2_test

_Outcome = TypeVar("_Outcome", HypothesisTest, ConfidenceSet)
_CAVEATS = {
    "weak": "The instruments are weak, so this test may reject too often. Use anderson_rubin_test.",
    "overfit": "The instruments overfit, so this test rejects too often. See the summary's remedy.",
}


class DiagnosticMethods(Results):
    """On a system, a test of the errors joins those of the equations that it applies to."""

    _options: dict[str, Any]
    _facts: dict[str, Any]

    @property
    def instrument_strength(self) -> pd.Series:
        """Each regressor's conditional first-stage F. Below 10, its instruments are weak."""
        values = [value for part in self._parts().values() for value in part._strength()]
        return self._labelled(np.array(values), "instrument_strength")

    def j_test(self) -> HypothesisTest:
        """Hansen's test that the instruments are valid, from the second GMM step.

        Examples
        --------
        >>> import spillpanel as spp
        >>> counties = spp.datasets.load("counties")
        >>> model = spp.NetworkPanel.from_formula(
        ...     "income ~ lag(income)", counties.data, "county", "year")
        >>> model.fit("gmm", max_depth=3, collapse=True).j_test().df
        2
        """
        parts = list(self._parts().values())
        testable = [part for part in parts if part._facts["n_instruments"] > len(part._names)]
        tests = [part._test("hansen", residual_tests.hansen_test) for part in testable or parts]
        return _joined(tests, "Hansen's test cannot be computed.")

    def serial_correlation_test(self, order: int = 2) -> HypothesisTest:
        """Arellano and Bond's test on first differences of the residuals.

        Uncorrelated errors have differences that are correlated at order 1 and at no other. So
        expect order 1 to reject; if order 2 does, lagged outcomes are no valid instruments.
        """
        order = check_count("order", order)
        run = partial(residual_tests.serial_correlation_test, order=order)
        parts = self._parts().values()
        tests = [part._test(f"serial {order}", partial(run, cov=part._cov)) for part in parts]
        return _joined(
            tests,
            f"The test of order {order} cannot be computed: too few units have residuals in two "
            f"pairs of consecutive periods, {order} apart. Use a lower order, or more periods.",
        )

    def attrition_test(self) -> HypothesisTest:
        """Test whether leaving the sample next period predicts today's residual.

        The ``estimate`` is the gap between that residual and the same unit's others.
        """
        parts = self._parts().values()
        return _joined(
            [part._test("attrition", residual_tests.attrition_test) for part in parts],
            "There is no attrition to test: no unit leaves before the last period, or only whole "
            "clusters do.",
        )

    def dependence_test(
        self, network: str | Network | None = None, draws: int = 500, seed: Any = 0
    ) -> HypothesisTest:
        """Test for same-period correlation between linked units' residuals.

        The standard errors assume that there is none. If there is, fit with ``cluster_by=``.

        Parameters
        ----------
        network : str or Network, optional
            A network of the formula, or any other among the units. By default, all of the
            formula's. One equation tests a network from another group through the sources that
            its units share; a system tests the two groups' residuals against each other.
        draws, seed
            The simulation that finds the statistic's mean and variance under the null.

        Examples
        --------
        >>> import spillpanel as spp
        >>> counties = spp.datasets.load("counties")
        >>> result = spp.NetworkPanel.from_formula(
        ...     "income ~ lag(income)", counties.data, "county", "year").fit()
        >>> result.dependence_test(counties.networks["border"]).pvalue < 0.01
        True
        """
        fits = {group: (part._fit(), part._cov) for group, part in self._parts().items()}
        specification = self._full_model()._specification
        return dependence.dependence_test(specification, fits, network, draws, seed)

    def anderson_rubin_test(self, hypothesis: Any, value: Any = None) -> HypothesisTest:
        """Test restrictions, as in `wald_test`, in a way that weak instruments do not upset.

        Examples
        --------
        >>> import spillpanel as spp
        >>> counties = spp.datasets.load("counties")
        >>> result = spp.NetworkPanel.from_formula(
        ...     "income ~ lag(income)", counties.data, "county", "year").fit("levels")
        >>> result.anderson_rubin_test("lag(income) = 0").pvalue < 0.01
        True
        """
        part, null, matrix, values = self._one_equation(hypothesis, value)
        return robust_tests.anderson_rubin_test(part._fit(), part._curve(), null, matrix, values)

    def anderson_rubin_set(self, term: str, alpha: float = 0.05) -> ConfidenceSet:
        """The values of a coefficient that `anderson_rubin_test` does not reject at ``alpha``."""
        at = find_name(term, self._names)
        part, _, row, _ = self._one_equation(np.eye(len(self._names))[[at]], None)
        position, spread = int(row.argmax()), float(np.nan_to_num(self._errors()[at], nan=1.0))
        found = robust_tests.anderson_rubin_set(part._fit(), part._curve(), position, spread, alpha)
        return _warned(replace(found, term=self._names[at]))

    def score_bootstrap(
        self, hypothesis: Any, value: Any = None, draws: int = 9999, seed: Any = 0
    ) -> HypothesisTest:
        """Test restrictions, as in `wald_test`, against a bootstrap that suits few units or groups.

        Examples
        --------
        >>> import spillpanel as spp
        >>> counties = spp.datasets.load("counties")
        >>> model = spp.NetworkPanel.from_formula(
        ...     "income ~ lag(income)", counties.data, "county", "year")
        >>> model.fit(cluster_by="state").score_bootstrap("lag(income) = 0", seed=1).pvalue < 0.01
        True
        """
        part, null, matrix, values = self._one_equation(hypothesis, value)
        test = robust_tests.score_bootstrap(part._fit(), null, matrix, values, draws, seed)
        return _warned(part._with_caveats(test, matrix))

    def _caveats(self) -> dict[str, np.ndarray]:
        parts = self._parts().values()
        return {
            caveat: np.concatenate([p._facts.get(key, [False] * len(p._names)) for p in parts])
            for key, caveat in _CAVEATS.items()
        }

    def _parts(self) -> dict[str, Any]:
        """Each equation's result, by group."""
        raise NotImplementedError

    def _fit(self) -> Fit:
        options = replace(FitOptions(**self._options), diagnostics=True)
        return self._cached("fit", lambda: Fit(self._full_model()._equation, options))

    def _curve(self) -> AndersonRubin:
        return self._cached("anderson-rubin", lambda: robust_tests.anderson_rubin(self._fit()))

    def _strength(self) -> Any:
        return self._facts.get("strength") or measure_instruments(self._fit())["strength"]

    def _test(self, key: str, run: Callable[[Fit], Any]) -> HypothesisTest | None:
        """A test of one equation: the summary's, which outlives the data, or a new one."""
        stored = self._facts.get("tests", {}).get(key)
        return HypothesisTest(**stored) if stored else run(self._fit())

    def _one_equation(self, hypothesis: Any, value: Any) -> tuple[Any, str, np.ndarray, np.ndarray]:
        """The equation that the restrictions are about, their words, and its part of them."""
        matrix, values = self._restrictions(hypothesis, value)
        parts = list(self._parts().values())
        pieces = np.split(matrix, np.cumsum([len(part._names) for part in parts])[:-1], axis=1)
        used = [at for at, piece in enumerate(pieces) if piece.any()]
        if len(used) > 1:
            raise SpillpanelError(
                f"This test takes restrictions on one equation, and these span {len(used)}. Test "
                "each equation by itself, or use wald_test."
            )
        return parts[used[0]], self._describe(matrix, values), pieces[used[0]], values


def _joined(found: list[HypothesisTest | None], refusal: str) -> HypothesisTest:
    """Independent equations' tests as one."""
    tests = [test for test in found if test is not None]
    if not tests:
        raise SpillpanelError(refusal)
    if len(tests) == 1:
        return _warned(tests[0])
    total = sum(test.statistic ** (1 if test.distribution == "chi2" else 2) for test in tests)
    null = f"in each of {len(tests)} equations, {tests[0].null}"
    joint = chi2_test(tests[0].name, null, total, sum(test.df for test in tests))
    return _warned(replace(joint, warnings=tuple(w for test in tests for w in test.warnings)))


def _warned(outcome: _Outcome) -> _Outcome:
    warn(*outcome.warnings)
    return outcome
