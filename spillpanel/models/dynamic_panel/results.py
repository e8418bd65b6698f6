"""A fitted `DynamicPanel`."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd

from spillpanel.dynamics.linear_form import FittedEquation
from spillpanel.dynamics.methods import DynamicMethods
from spillpanel.errors import SpillpanelError, check_count, warn
from spillpanel.formula.evaluate import Evaluator
from spillpanel.formula.specification import ONLY_GROUP
from spillpanel.linear.effect_methods import EffectMethods
from spillpanel.linear.panel_effects import FittedEffects
from spillpanel.linear.results import PanelResults
from spillpanel.linear.sensitivity import Variant
from spillpanel.linear.summary import Description
from spillpanel.models.dynamic_panel import diagnosis
from spillpanel.models.dynamic_panel.describe import describe
from spillpanel.models.dynamic_panel.equations import FEWER
from spillpanel.models.dynamic_panel.fitting import Fit
from spillpanel.models.dynamic_panel.options import FitOptions
from spillpanel.models.dynamic_panel.sample import Sample, Variables
from spillpanel.placebo.methods import PlaceboMethods
from spillpanel.results.hypothesis import HypothesisTest


class DynamicPanelResults(DynamicMethods, PlaceboMethods, EffectMethods, PanelResults):
    """The estimates of a `DynamicPanel`.

    ``nobs`` counts the transformed rows, or in a system those in levels. ``resid`` and
    ``in_sample`` cover every row in levels that the fit uses.

    Examples
    --------
    >>> import spillpanel as spp
    >>> counties = spp.datasets.load("counties").data
    >>> result = spp.DynamicPanel.from_formula(
    ...     "murdrate ~ lag(murdrate)", counties, "county", "year",
    ...     instruments="gmm(murdrate, 2, 4, collapse=True)").fit()
    >>> result.n_instruments, result.nobs
    (18, 32955)
    """

    _options: FitOptions

    def j_test(self) -> HypothesisTest:
        """Hansen's test that the instruments are valid. It is robust, and weakened by many.

        Returns
        -------
        HypothesisTest
        """
        self._require_spare("Hansen's")
        test = self._test("hansen", diagnosis.hansen_test)
        if test is None:
            raise SpillpanelError(
                f"Hansen's test needs the second step, whose weight matrix is singular: there are "
                f"{self.n_instruments:,} instruments for {self.n_error_clusters:,} units or "
                f"clusters. {FEWER}"
            )
        warn(*test.warnings)
        return test

    def sargan_test(self) -> HypothesisTest:
        """Sargan's test of the same. It holds only if all errors have one variance.

        Returns
        -------
        HypothesisTest
        """
        self._require_spare("Sargan's")
        return self._test("sargan", diagnosis.sargan_test)

    def serial_correlation_test(self, order: int = 2) -> HypothesisTest:
        """Arellano and Bond's test on first differences of the residuals.

        Expect order 1 to reject. If order 2 does, the outcome's second lag is no valid instrument.

        Parameters
        ----------
        order : int, default 2
            How many periods apart the differences are.

        Returns
        -------
        HypothesisTest
        """
        order = check_count("order", order)
        test = self._test(
            f"serial {order}", partial(diagnosis.serial_correlation_test, order=order)
        )
        if test is None:
            raise SpillpanelError(
                f"The test of order {order} cannot be computed: too few units have residuals in "
                f"two pairs of consecutive periods, {order} apart. Use a lower order, or more "
                "periods."
            )
        return test

    def difference_in_j(self) -> pd.DataFrame:
        """Difference-in-Hansen tests: whether each group's instruments are valid if the rest are.

        Returns
        -------
        DataFrame
            ``statistic``, ``df`` and ``pvalue``. The row ``"levels"`` tests a system's extra
            moments. A group without which the model is not identified has no row.

        Examples
        --------
        >>> import spillpanel as spp
        >>> counties = spp.datasets.load("counties").data
        >>> result = spp.DynamicPanel.from_formula(
        ...     "murdrate ~ lag(murdrate)", counties, "county", "year",
        ...     instruments="gmm(murdrate, 2, 4, collapse=True)").fit(system=True)
        >>> result.difference_in_j()["df"].to_dict()
        {'levels': 1}
        """
        self.j_test()
        tests = self._facts.own.differences
        if not self._options.diagnostics:
            tests = diagnosis.difference_tests(self._fit())
        rows = [(test.statistic, test.df, test.pvalue) for test in tests.values()]
        index = pd.Index(list(tests), name="instruments", dtype=object)
        return pd.DataFrame(rows, index, ["statistic", "df", "pvalue"])

    def _require_spare(self, whose: str) -> None:
        if not self._facts.own.spare:
            raise SpillpanelError(
                f"{whose} test needs more instruments than coefficients, and this fit is exactly "
                "identified. Add lags to a gmm() group."
            )

    def _test(self, key: str, run: Callable[[Fit], Any]) -> Any:
        """The summary's test, which outlives the data, or else a new one."""
        return self._facts.tests[key] if key in self._facts.tests else run(self._fit())

    def _fit(self) -> Fit:
        return self._cached("fit", lambda: Fit(self._full_model()._equation, self._options))

    def _sample(self) -> Sample:
        return self._full_model()._equation.sample(self._options.system, self._options.transform)

    def _effects(self) -> FittedEffects:
        sample = self._sample
        return self._cached("effects", lambda: FittedEffects(sample(), self._params))

    def _describe_method(self) -> Description:
        return describe(self._facts, self._options)

    def _estimator_variants(self) -> list[Variant]:
        options = self._options
        return [
            {"system": not options.system},
            {"transform": "fd" if options.transform == "fod" else "fod"},
            {"steps": 2 if options.steps == 1 else 1},
        ]

    def _fitted_equations(self) -> dict[str, FittedEquation]:
        design = self._design()
        positions = {name: at for at, name in enumerate(self._names)}
        return {ONLY_GROUP: FittedEquation(design, positions, design.formula.intercept)}

    def _references(self) -> list[str]:
        works = {
            "arellano1991": True,
            "arellano1995": self._options.system or self._options.transform == "fod",
            "blundell1998": self._options.system,
            "windmeijer2005": self._facts.own.efficient,
        }
        return [work for work, used in works.items() if used]

    def _refit(self) -> Any:
        return partial(_refit, self.model._time_effects, replace(self._options, diagnostics=False))


def _refit(time_effects: bool, options: FitOptions, evaluator: Evaluator) -> Any:
    fit = Fit(Variables(evaluator, time_effects), options)
    return fit.sample.names, fit.params, fit.variance().matrix
