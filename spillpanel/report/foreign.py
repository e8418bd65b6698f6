"""Read the results of statsmodels, linearmodels and pyfixest, without importing any of them."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from spillpanel.errors import SpillpanelError
from spillpanel.report.layout import number


class Borrowed:
    """Another package's result, with its own figures under the names that ours use."""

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
        self.params, self.bse, self.pvalues = (
            pd.Series(np.asarray(part, dtype=float), list(map(str, names))) for part in parts
        )
        self.nobs = int(original._N if _package(original) == "pyfixest" else original.nobs)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        if _package(self.original) == "pyfixest":
            bounds = self.original.confint(alpha=alpha)
        elif _package(self.original) == "linearmodels":
            bounds = self.original.conf_int(level=1 - alpha)
        else:
            bounds = self.original.conf_int(alpha)
        return pd.DataFrame(np.asarray(bounds), self.params.index, ["lower", "upper"])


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
        name = getattr(model, "endog_names", "")
    return ", ".join(map(str, name)) if isinstance(name, list | tuple) else str(name)


def table_rows(result: Any) -> dict[str, Any]:
    """The automatic rows. Other packages' facts go under the labels that ours have."""
    if getattr(result, "table_rows", None):
        return dict(result.table_rows)
    original = result.original if isinstance(result, Borrowed) else result
    reader = _ROW_READERS.get(_package(original))
    rows = {name: v for name, v in (reader(original) if reader else {}).items() if v is not None}
    return rows | {"Observations": int(result.nobs)}


def _package(result: Any) -> str:
    packages = (kind.__module__.partition(".")[0] for kind in type(result).__mro__)
    return next((package for package in packages if package in _ROW_READERS), "")


def _array_names(result: Any) -> list[str]:
    names = getattr(getattr(getattr(result, "model", None), "data", None), "param_names", [])
    count = len(result.params)
    return list(names) if len(names) == count else [f"x{at + 1}" for at in range(count)]


def _share(value: float | None) -> Any:
    return None if value is None or math.isnan(value) else number(round(value, 3), 3)


def _statsmodels_rows(result: Any) -> dict[str, Any]:
    return {
        "Estimator": type(result.model).__name__,
        "Covariance": getattr(result, "cov_type", None),
        "R-squared": _share(getattr(result, "rsquared", None)),
        "Pseudo R-squared": _share(getattr(result, "prsquared", None)),
    }


def _linearmodels_rows(result: Any) -> dict[str, Any]:
    model = getattr(result, "model", None)
    effects = {"Unit": "entity_effects", "Period": "time_effects", "Other": "other_effects"}
    rows = {f"{kind} effects": getattr(model, name, None) for kind, name in effects.items()}
    # As in our regressions, the effects count as explaining the outcome.
    fit = "rsquared_inclusive" if any(rows.values()) else "rsquared"
    units = getattr(result, "entity_info", None)
    covariance = getattr(result, "cov_type", None) or getattr(result, "_cov_type", "")
    return rows | {
        "Other effects": rows["Other effects"] or None,
        "Estimator": getattr(result, "method", None) or getattr(result, "name", None),
        "Covariance": covariance.lower() or None,
        "R-squared": _share(getattr(result, fit, None)),
        "Units": None if units is None else int(units["total"]),
    }


def _pyfixest_rows(result: Any) -> dict[str, Any]:
    absorbed = result._fixef.split("+") if result._has_fixef else []
    clusters = getattr(result, "_clustervar", None) if result._vcov_type == "CRV" else None
    return {
        **{f"Effects for {name.strip()}": True for name in absorbed},
        "Estimator": f"{result._method} (IV)" if result._is_iv else result._method,
        "Covariance": result._vcov_type_detail,
        "Clustered by": ", ".join(clusters) if clusters else None,
        "R-squared": _share(getattr(result, "_r2", None)),
    }


_ROW_READERS: dict[str, Callable[[Any], dict[str, Any]]] = {
    "statsmodels": _statsmodels_rows,
    "linearmodels": _linearmodels_rows,
    "pyfixest": _pyfixest_rows,
}
