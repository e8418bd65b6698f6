"""Read the results of statsmodels, linearmodels and pyfixest, without importing any of them."""

import copy
import math
import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from spillpanel.errors import SpillpanelError
from spillpanel.formula.naming import with_whole_terms
from spillpanel.formula.restrictions import linear_restrictions
from spillpanel.report.layout import number

# Where another package's name for a figure is not ours.
_THEIR_NAMES = {
    "": {"n_clusters": "n_error_clusters"},
    "linearmodels": {"llf": "loglik"},
    "pyfixest": {
        "rsquared": "_r2",
        "rsquared_adj": "_adj_r2",
        "rsquared_within": "_r2_within",
        "llf": "_loglik",
    },
}


class Variables(NamedTuple):
    """The names of a fit's unit and period, and the ``labels`` that came with its data.

    With ``lists_effects``, the fit has no effect that its automatic rows leave out.
    """

    unit: str | None = None
    time: str | None = None
    labels: Mapping[str, str] = {}
    lists_effects: bool = False


class Borrowed:
    """Another package's result, with its own figures under the names that ours use."""

    # How many of the last coefficients are a mixed model's variances.
    _variances = 0

    def __init__(self, original: Any) -> None:
        self.original = original
        if _package(original) == "pyfixest":
            parts = original.coef(), original.se(), original.pvalue()
        else:
            errors = original.std_errors if _package(original) == "linearmodels" else original.bse
            parts = original.params, errors, original.pvalues
        if np.ndim(parts[0]) != 1:
            raise SpillpanelError(
                f"A {type(original).__name__} has several columns of coefficients, and a table "
                "takes one for each result. Pass its figures to Table.from_frame instead."
            )
        names = parts[0].index if isinstance(parts[0], pd.Series) else _array_names(original)
        # The copy is explicit, since under pandas 2.2 np.array returns a view of a Series.
        self.params, self.bse, self.pvalues = (
            pd.Series(np.asarray(part, float), list(map(str, names)), copy=True) for part in parts
        )
        self.nobs = _observations(original)
        if _is_mixed(original):
            # As in its summary. ``params`` holds the variances divided by ``scale``, and a test
            # that a variance is zero has no normal distribution.
            self._variances = len(self.params) - len(original.fe_params)
            self.params.iloc[self._tested :] *= original.scale
            self.bse.iloc[self._tested :] *= math.sqrt(original.scale)
            self.pvalues.iloc[self._tested :] = np.nan

    @property
    def _tested(self) -> int:
        return len(self.params) - self._variances

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        if _package(self.original) == "pyfixest":
            bounds = self.original.confint(alpha=alpha)
        elif _package(self.original) == "linearmodels":
            bounds = self.original.conf_int(level=1 - alpha)
        else:
            bounds = self.original.conf_int(alpha)
        frame = pd.DataFrame(np.asarray(bounds), self.params.index, ["lower", "upper"], copy=True)
        frame.iloc[self._tested :] = np.nan
        return frame

    def wald_pvalue(self, hypothesis: str) -> float:
        """From the package's own test."""
        names = list(self.params.index[: self._tested])
        terms: dict[str, list[str]] = {}
        for name in names:
            terms.setdefault(re.sub(r"\[[^\]]*\]", "", name), []).append(name)
        matrix, values = linear_restrictions(with_whole_terms(hypothesis, terms), names)
        matrix = np.pad(matrix, [(0, 0), (0, len(self.params) - len(names))])
        if _package(self.original) == "linearmodels":
            pvalue = self.original.wald_test(matrix, values).pval
        elif _package(self.original) == "pyfixest":
            # On a copy, since it stores the test. Its stars come from a t, so this is an F.
            test = copy.copy(self.original).wald_test(matrix, values, distribution="chi2")
            ratio = test["statistic"] / len(matrix)
            pvalue = special.fdtrc(len(matrix), self.original._df_t, ratio)
        else:
            pvalue = self.original.wald_test((matrix, values), scalar=True).pvalue
        return float(pvalue)


def unpacked(result: Any) -> list[Any]:
    """The fits in one object: pyfixest returns several at once."""
    several = _package(result) == "pyfixest" and hasattr(result, "to_list")
    return result.to_list() if several else [result]


def readable(result: Any) -> Any:
    """The result itself if it has statsmodels' names and labels; else one that has."""
    own_names = {"pyfixest": ("coef", "se", "_N"), "linearmodels": ("params", "std_errors")}
    needed = own_names.get(_package(result), ("params", "bse", "pvalues", "conf_int"))
    if not all(hasattr(result, name) for name in needed):
        advice = "Call its fit() first." if hasattr(result, "fit") else "Pass what fit() returns."
        raise SpillpanelError(f"A {type(result).__name__} is not a fitted result. {advice}")
    labelled = (
        _package(result) not in own_names
        and not _is_mixed(result)
        and isinstance(result.params, pd.Series)
        and all(isinstance(name, str) for name in result.params.index)
    )
    return result if labelled else Borrowed(result)


def outcome_name(result: Any) -> str:
    original = result.original if isinstance(result, Borrowed) else result
    model = getattr(original, "model", None)
    if _package(original) == "pyfixest":
        name = original._depvar
    elif _package(original) == "linearmodels":
        outcome = getattr(model, "dependent", None)
        name = getattr(outcome, "vars", None) or getattr(outcome, "cols", "")
    else:
        name = getattr(model, "endog_names", getattr(original, "outcome", ""))
    return ", ".join(map(str, name)) if isinstance(name, list | tuple) else str(name)


def table_rows(result: Any) -> dict[str, Any]:
    """The automatic rows. Other packages' facts go under the labels that ours have."""
    if hasattr(result, "table_rows"):
        return dict(result.table_rows)
    original = result.original if isinstance(result, Borrowed) else result
    reader = _ROW_READERS.get(_package(original))
    rows = {name: v for name, v in (reader(original) if reader else {}).items() if v is not None}
    return rows | {"Observations": int(result.nobs)}


def statistic(result: Any, name: str) -> Any:
    """A figure by our name for it; None if the result has none."""
    original = result.original if isinstance(result, Borrowed) else result
    package = _package(original)
    if package and name == "outcome_mean":
        return _outcome_mean(original)
    if package == "linearmodels" and name.startswith("rsquared") and _has_effects(original):
        # As in our regressions, the effects count as explaining the outcome, and "within" is
        # what all of them leave.
        name = {"rsquared": "rsquared_inclusive", "rsquared_within": "rsquared"}.get(name, name)
    if name in ("llf", "aic", "bic") and hasattr(original, "cov_struct"):
        return None  # a GEE inherits them from the GLM, but has no likelihood
    if name == "bic" and hasattr(type(original), "bic_llf"):
        name = "bic_llf"  # a GLM's own bic may be that of its deviance
    try:
        value = getattr(original, _THEIR_NAMES.get(package, {}).get(name, name), None)
    except (NotImplementedError, TypeError, ValueError):
        # The model has no such figure, or its data were removed.
        return None
    return None if value is None or math.isnan(value) else value


def wald_pvalue(result: Any, hypothesis: str) -> float | None:
    if _package(result):
        result = Borrowed(result)
    if isinstance(result, Borrowed):
        return result.wald_pvalue(hypothesis)
    return result.wald_test(hypothesis).pvalue if hasattr(result, "wald_test") else None


def variables(result: Any) -> Variables:
    original = result.original if isinstance(result, Borrowed) else result
    model: Any = getattr(original, "model", None)
    if _package(original) == "linearmodels" and hasattr(model, "entity_effects"):
        unit, time = (None if n is None else str(n) for n in model.dependent.index.names)
        return Variables(unit, time, lists_effects=True)
    if _package(original) == "pyfixest":
        return Variables(labels=stored_labels(getattr(original, "_data", None)), lists_effects=True)
    if _package(original) == "statsmodels":
        return Variables(labels=stored_labels(getattr(getattr(model, "data", None), "frame", None)))
    return getattr(original, "_variables", Variables())


def stored_labels(frame: Any) -> dict[str, str]:
    """The variable labels that `read_table` keeps from a Stata file."""
    labels = getattr(frame, "attrs", {}).get("variable_labels")
    return dict(labels) if isinstance(labels, Mapping) else {}


def rounded(value: float | None) -> Any:
    """A share or a p-value, for which rounding to zero hides nothing."""
    return None if value is None or math.isnan(value) else number(round(value, 3), 3)


def _is_mixed(result: Any) -> bool:
    return _package(result) == "statsmodels" and hasattr(result, "cov_re")


def _observations(result: Any) -> int:
    if _package(result) == "pyfixest":
        return int(result._N)
    if hasattr(result, "nobs"):
        return int(result.nobs)
    # A hazard model leaves out the strata without events.
    times = getattr(result.model, "surv", None)
    return len(result.model.endog) if times is None else int(times.n_obs)


def _outcome_mean(result: Any) -> float | None:
    if _package(result) == "pyfixest":
        values = getattr(result, "_Y_untransformed", None)
        weights = getattr(result, "_weights", None)
    elif _package(result) == "linearmodels":
        values, weights = (
            part.dataframe if hasattr(part, "dataframe") else part.ndarray
            for part in (result.model.dependent, result.model.weights)
        )
    else:
        values = result.model.endog
        weights = getattr(result.model, "weights", None)
        # The weights of a robust or iterated fit are no property of the sample.
        weights = weights if type(result.model).__name__ == "WLS" else None
    if values is None or np.size(values) != len(values):
        return None
    return float(
        np.average(np.ravel(values), weights=None if weights is None else np.ravel(weights))
    )


def _has_effects(result: Any) -> bool:
    return bool(getattr(result, "included_effects", None))


def _package(result: Any) -> str:
    packages = (kind.__module__.partition(".")[0] for kind in type(result).__mro__)
    return next((package for package in packages if package in _ROW_READERS), "")


def _array_names(result: Any) -> list[str]:
    names = getattr(getattr(getattr(result, "model", None), "data", None), "param_names", [])
    count = len(result.params)
    return list(names) if len(names) == count else [f"x{at + 1}" for at in range(count)]


def _statsmodels_rows(result: Any) -> dict[str, Any]:
    rsquared = statistic(result, "rsquared")
    return {
        "Estimator": type(result.model).__name__,
        "Covariance": getattr(result, "cov_type", None),
        "R-squared": rounded(rsquared),
        "Pseudo R-squared": rounded(statistic(result, "prsquared")),
        "Log-likelihood": statistic(result, "llf") if rsquared is None else None,
    }


def _linearmodels_rows(result: Any) -> dict[str, Any]:
    model = getattr(result, "model", None)
    other = getattr(model, "_other_effect_cats", None)
    absorbed = getattr(getattr(model, "_absorb_inter", None), "cat", None)
    names = [*getattr(other, "vars", []), *getattr(absorbed, "columns", [])]
    units = getattr(result, "entity_info", None)
    covariance = getattr(result, "cov_type", None) or getattr(result, "_cov_type", "")
    return {
        "Unit effects": getattr(model, "entity_effects", None),
        "Period effects": getattr(model, "time_effects", None),
        **{f"Effects for {name}": True for name in names},
        "Estimator": getattr(result, "method", None) or getattr(result, "name", None),
        "Covariance": covariance.lower() or None,
        "R-squared": rounded(statistic(result, "rsquared")),
        "Units": None if units is None else int(units["total"]),
    }


def _pyfixest_rows(result: Any) -> dict[str, Any]:
    absorbed = result._fixef.split("+") if result._has_fixef else []
    clusters = getattr(result, "_clustervar", None) if result._vcov_type == "CRV" else None
    return {
        **{f"Effects for {name.strip().replace('^', ':')}": True for name in absorbed},
        "Estimator": f"{result._method} (IV)" if result._is_iv else result._method,
        "Covariance": result._vcov_type_detail,
        "Clustered by": ", ".join(clusters) if clusters else None,
        "R-squared": rounded(statistic(result, "rsquared")),
    }


_ROW_READERS: dict[str, Callable[[Any], dict[str, Any]]] = {
    "statsmodels": _statsmodels_rows,
    "linearmodels": _linearmodels_rows,
    "pyfixest": _pyfixest_rows,
}
