"""A fitted regression."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from spillpanel.errors import SpillpanelError
from spillpanel.linear.covariances.base import ErrorOptions
from spillpanel.linear.first_stage import FirstStage
from spillpanel.linear.prediction import predict_rows
from spillpanel.linear.results import LinearResults
from spillpanel.linear.sensitivity import Variant
from spillpanel.linear.summary import Description
from spillpanel.networks.network import Network
from spillpanel.report.layout import number
from spillpanel.results.hypothesis import HypothesisTest


class RegressionResults(LinearResults):
    """What `regress` returns.

    Examples
    --------
    >>> import spillpanel as spp
    >>> round(spp.regress("CRIME ~ INC", spp.datasets.load("columbus").data).rsquared, 3)
    0.484
    """

    @property
    def first_stage(self) -> FirstStage:
        """Each bracketed term's regression on the instruments, with the fit's kind of errors."""
        if self._facts.own is None:
            raise SpillpanelError(
                "There is no first stage: the formula has no bracket. Write an endogenous "
                "regressor as [x ~ z]."
            )
        return self._facts.own

    def j_test(self) -> HypothesisTest:
        """Hansen's test that the instruments are valid.

        Returns
        -------
        HypothesisTest
        """
        if test := self._facts.tests.get("hansen"):
            return test
        raise SpillpanelError(
            "Hansen's test needs more outside instruments than endogenous regressors, and more "
            "clusters than instruments and regressors together. Change the bracket."
        )

    def predict(self, data: Any = None, networks: Mapping[str, Network] | None = None) -> pd.Series:
        """Predict each row's outcome from its observed regressors and its estimated effects.

        A row with a missing value, or with a level of an effect that the fit never saw, gets NaN.

        Parameters
        ----------
        data : DataFrame, optional
            New rows; without them, the fitted values. The fitted data supply lags and neighbours,
            except where a new row has the same unit and period. The outcome may be left out.
        networks : dict, optional
            Networks that replace the fit's.

        Returns
        -------
        Series
            Under the index of ``data``.

        Examples
        --------
        >>> import pandas as pd
        >>> import spillpanel as spp
        >>> result = spp.regress("CRIME ~ INC", spp.datasets.load("columbus").data)
        >>> result.predict(pd.DataFrame({"INC": [10, 20]})).round(1).tolist()
        [44.1, 23.6]
        """
        if data is None:
            return self._in_sample_prediction(networks)
        model = self._full_model()
        return predict_rows(model._specification, model._equation, self._params, data, networks)

    def _refitted(self, variant: Variant) -> LinearResults:
        return self._full_model()._fit(ErrorOptions.of(**variant), diagnostics=True)

    def _describe_method(self) -> Description:
        instruments = self._facts.instruments
        if not instruments.endogenous:
            return Description("Regression")
        f_statistics = self.first_stage.diagnostics["f.stat"]
        rows = [
            ("Estimator", "2SLS"),
            ("Endogenous", ", ".join(instruments.endogenous)),
            ("Instrumented by", ", ".join(instruments.outside)),
            ("First-stage F", ", ".join(f"{value:.1f}" for value in f_statistics)),
        ]
        shown = number(f_statistics.iloc[0], 1) if len(f_statistics) == 1 else rows[-1][1]
        return Description("Regression", rows, {"Estimator": "2SLS", "First-stage F": shown})
