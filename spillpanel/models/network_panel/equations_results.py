"""What the results of one equation and of a system can both do."""

from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from spillpanel.dynamics.methods import DynamicMethods
from spillpanel.errors import SpillpanelError, check_count, warn
from spillpanel.formula.restrictions import find_name
from spillpanel.linear.effect_methods import EffectMethods
from spillpanel.linear.results import FLAGGED_TERM
from spillpanel.models.network_panel import dependence, residual_tests, robust_tests
from spillpanel.networks.network import Network
from spillpanel.placebo.methods import PlaceboMethods
from spillpanel.results.confidence_set import ConfidenceSet
from spillpanel.results.hypothesis import HypothesisTest

_Outcome = TypeVar("_Outcome", HypothesisTest, ConfidenceSet)


class EquationsResults(DynamicMethods, PlaceboMethods, EffectMethods):
    """On a system, a test of the errors joins those of the equations that it applies to."""

    @property
    def instrument_strength(self) -> pd.Series:
        """Each regressor's conditional first-stage F. Below 10, its instruments are weak.

        It is infinite for a regressor that is its own instrument.
        """
        parts = [(part._names, part._strength()) for part in self._parts().values()]
        values = [strength.get(name, np.inf) for names, strength in parts for name in names]
        return self._labelled(np.array(values), "instrument_strength")

    def j_test(self) -> HypothesisTest:
        """Hansen's test that the instruments are valid, from the second GMM step.

        Returns
        -------
        HypothesisTest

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
        testable = [part for part in parts if part.n_instruments > len(part._names)]
        tests = [part._test("hansen", residual_tests.hansen_test) for part in testable or parts]
        return _joined(tests, "Hansen's test cannot be computed.")

    def serial_correlation_test(self, order: int = 2) -> HypothesisTest:
        """Arellano and Bond's test on first differences of the residuals.

        Uncorrelated errors have differences that are correlated at order 1 and at no other. So
        expect order 1 to reject; if order 2 does, lagged outcomes are no valid instruments.

        Parameters
        ----------
        order : int, default 2
            How many periods apart the differences are.

        Returns
        -------
        HypothesisTest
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

        Returns
        -------
        HypothesisTest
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
        draws, seed : int
            The simulation that finds the statistic's mean and variance under the null.

        Returns
        -------
        HypothesisTest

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

        Parameters
        ----------
        hypothesis : str, list of str, dict or matrix
            The restrictions, as in `wald_test`.
        value : array, optional
            Their right side, if ``hypothesis`` is a matrix.

        Returns
        -------
        HypothesisTest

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
        test = robust_tests.anderson_rubin_test(part._fit(), part._curve(), null, matrix, values)
        return _warned(test)

    def anderson_rubin_set(self, term: str, alpha: float = 0.05) -> ConfidenceSet:
        """The values of a coefficient that `anderson_rubin_test` does not reject.

        Parameters
        ----------
        term : str
            The coefficient's name.
        alpha : float, default 0.05
            One minus the coverage.

        Returns
        -------
        ConfidenceSet
        """
        at = find_name(term, self._names)
        part, _, row, _ = self._one_equation(np.eye(len(self._names))[[at]], None)
        spread = float(np.nan_to_num(self._errors()[at], nan=1.0))
        found = robust_tests.anderson_rubin_set(
            part._fit(), part._curve(), int(row.argmax()), spread, alpha
        )
        return _warned(replace(found, term=self._names[at]))

    def score_bootstrap(
        self, hypothesis: Any, value: Any = None, draws: int = 9999, seed: Any = 0
    ) -> HypothesisTest:
        """Test restrictions, as in `wald_test`, against a bootstrap that suits few units or groups.

        Parameters
        ----------
        hypothesis : str, list of str, dict or matrix
            The restrictions, as in `wald_test`.
        value : array, optional
            Their right side, if ``hypothesis`` is a matrix.
        draws, seed : int
            The number of bootstrap draws, and their seed.

        Returns
        -------
        HypothesisTest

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
        caveats = part._with_caveats(test, matrix).warnings
        # With the null imposed, a term that rests on few clusters keeps its size.
        return _warned(replace(test, warnings=tuple(c for c in caveats if c != FLAGGED_TERM)))

    def _one_equation(self, hypothesis: Any, value: Any) -> tuple[Any, str, np.ndarray, np.ndarray]:
        """The equation that the restrictions are about, their words, and its part of them."""
        matrix, values = self._restrictions(hypothesis, value)
        parts = list(self._parts().values())
        if parts[0]._options.method == "corrected":
            raise SpillpanelError(
                "This test needs a fit by instruments or least squares, and method='corrected' is "
                "neither. Use wald_test, or refit with instruments='pooled'."
            )
        pieces = np.split(matrix, np.cumsum([len(part._names) for part in parts])[:-1], axis=1)
        used = [at for at, piece in enumerate(pieces) if piece.any()]
        if len(used) > 1:
            raise SpillpanelError(
                f"This test takes restrictions on one equation, and these span {len(used)}. Test "
                "each equation by itself, or use wald_test."
            )
        return parts[used[0]], self._describe(matrix, values), pieces[used[0]], values


def _joined(found: list[HypothesisTest | None], refusal: str) -> HypothesisTest:
    return _warned(residual_tests.joined(found, refusal))


def _warned(outcome: _Outcome) -> _Outcome:
    warn(*outcome.warnings)
    return outcome
