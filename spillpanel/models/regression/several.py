"""Several outcomes or specifications in one call."""

import inspect
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from spillpanel.errors import SpillpanelError, SpillpanelWarning, check_choice, warn
from spillpanel.formula.functions import visible_names
from spillpanel.formula.naming import as_typed, right_side
from spillpanel.formula.parse import parse_formula
from spillpanel.linear.model import FormulaModel
from spillpanel.models.regression.model import regress
from spillpanel.progress import progress_bar
from spillpanel.report.regression import regression_table
from spillpanel.results.collection import ResultsByKey
from spillpanel.results.summary import Summary


class ResultsByFormula(ResultsByKey):
    """What `fit_many` returns: a dict of results, which `regression_table` takes as it is.

    Examples
    --------
    >>> import spillpanel as spp
    >>> fits = spp.fit_many("CRIME + HOVAL ~ INC", spp.datasets.load("columbus").data)
    >>> [result.model.formula for result in fits.values()]
    ['CRIME ~ INC', 'HOVAL ~ INC']
    """

    def to_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The estimates as a table.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the intervals' coverage.

        Returns
        -------
        DataFrame
            A row for each fit and term.
        """
        parts = [
            r.tidy(alpha).assign(fit=key, outcome=r.endog_names, nobs=r.nobs)
            for key, r in self.items()
        ]
        return pd.concat(parts).set_index(["fit", "outcome"]).reset_index()

    def summary(self) -> Summary:
        """The fits side by side.

        Returns
        -------
        Summary
        """
        return Summary(regression_table(self)._layouts, [f"Warning: {d}" for d in self.warnings])


def fit_many(
    formulas: str | Sequence[str] | Mapping[str, str],
    data: Any,
    *,
    model: Any = regress,
    common_sample: bool = False,
    **options: Any,
) -> ResultsByFormula:
    """Fit several outcomes or specifications to the same data.

    Parameters
    ----------
    formulas : str, list or dict
        Each outcome of ``"y1 + y2 ~ x"`` gets a fit of its own. A dict's keys name the fits; else
        they are ``"(1)"``, ``"(2)"``, ...
    data : DataFrame or Panel
        The rows.
    model : `regress`, `NetworkPanel`, `SpatialFactorPanel` or `PeerEffects`
        What to fit.
    common_sample : bool
        Use only the rows that every fit can use, so that the estimates differ by the formula alone.
    **options
        Those of `regress`, or of the model's ``from_formula`` and ``fit``.

    Returns
    -------
    ResultsByFormula

    Examples
    --------
    >>> import spillpanel as spp
    >>> counties = spp.datasets.load("counties").data
    >>> fits = spp.fit_many(["murdrate ~ execs", "murdrate ~ lag(execs, 0:2)"], counties,
    ...                     unit="county", time="year", cluster_by="state", common_sample=True)
    >>> [result.nobs for result in fits.values()]
    [32955, 32955]
    """
    check_choice("common_sample=", common_sample, [True, False])
    if model is not regress and not (inspect.isclass(model) and issubclass(model, FormulaModel)):
        raise SpillpanelError(
            "model= must be regress, NetworkPanel, SpatialFactorPanel or PeerEffects."
        )
    options["context"] = visible_names(options.get("context"))
    named = _one_outcome_each(formulas, options["context"])
    results = _fit_each(model, named, data, options)
    if common_sample:
        results = _on_common_rows(model, named, data, options, results)
    doubts = [f"{name}: {doubt}" for name, result in results.items() for doubt in result.warnings]
    warn(*doubts)
    return ResultsByFormula(list(named), ["fit"], results, {}, doubts)


def _fit_each(
    model: Any, named: Mapping[str, str], data: Any, options: Mapping[str, Any]
) -> dict[str, Any]:
    items = progress_bar(named.items(), unit="fit", leave=False)
    return {name: _fit(model, name, formula, data, options) for name, formula in items}


def _on_common_rows(
    model: Any,
    named: Mapping[str, str],
    data: Any,
    options: Mapping[str, Any],
    results: dict[str, Any],
) -> dict[str, Any]:
    """Refit until all samples agree: fewer rows can leave a unit with one, which goes too."""
    first = next(iter(results.values()))
    words = ", ".join(filter(None, [first._facts.sample.subset, "common sample"]))
    while True:
        used = np.array([result.in_sample for result in results.values()])
        if (used == used[0]).all():
            return results
        if not used.all(axis=0).any():
            raise SpillpanelError("No row is usable in every fit. Leave out common_sample=.")
        subset = pd.Series(used.all(axis=0), first.in_sample.index, name=words)
        results = _fit_each(model, named, data, {**options, "subset": subset})


def _one_outcome_each(formulas: Any, context: Mapping[str, Any]) -> dict[str, str]:
    given = [formulas] if isinstance(formulas, str) or not np.iterable(formulas) else formulas
    pairs = given.items() if isinstance(given, Mapping) else [(None, text) for text in given]
    named: dict[Any, str] = {}
    for name, text in pairs:
        outcomes = parse_formula(text, context).outcomes
        for outcome in outcomes:
            key = name if len(outcomes) == 1 else f"{name}: {outcome.name}"
            key = f"({len(named) + 1})" if name is None else key
            if key in named:
                raise SpillpanelError(f"Two fits would be named {key!r}. Rename one.")
            named[key] = f"{':'.join(map(as_typed, outcome.factors))} ~{right_side(text)}"
    if not named:
        raise SpillpanelError(
            "There is no formula to fit. Pass one or more, such as 'y1 + y2 ~ x'."
        )
    return named


def _fit(model: Any, name: str, formula: str, data: Any, options: Mapping[str, Any]) -> Any:
    """One fit. Its doubts stay in its ``warnings``, to be raised once and under its name."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SpillpanelWarning)
        try:
            if model is regress:
                return regress(formula, data, **options)
            building = options.keys() & inspect.signature(model.from_formula).parameters.keys()
            built = model.from_formula(formula, data, **{key: options[key] for key in building})
            return built.fit(**{key: options[key] for key in options.keys() - building})
        except SpillpanelError as error:
            raise SpillpanelError(f"In the fit {name}, {formula!r}: {error}") from None
