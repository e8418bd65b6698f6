"""The rows at the foot of a regression table."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from spillpanel.errors import SpillpanelError, shown, unknown
from spillpanel.report.columns import Estimates, is_test, one_each
from spillpanel.report.effects import effect_rows, is_effect
from spillpanel.report.foreign import rounded, statistic, table_rows, wald_pvalue
from spillpanel.report.labels import Labels
from spillpanel.report.layout import as_cell, joined

# What ``statistics=`` calls each row.
NAMES = {
    "nobs": "Observations",
    "n_units": "Units",
    "n_periods": "Periods",
    "n_clusters": "Clusters",
    "rsquared": "R-squared",
    "rsquared_adj": "Adjusted R-squared",
    "rsquared_within": "Within R-squared",
    "outcome_mean": "Mean of outcome",
    "llf": "Log-likelihood",
    "aic": "AIC",
    "bic": "BIC",
    "estimator": "Estimator",
    "covariance": "Covariance",
    "cluster_by": "Clustered by",
    "weights": "Weights",
    "subset": "Subset",
    "instruments": "Instruments",
    "n_instruments": "Number of instruments",
    "first_stage_f": "First-stage F",
    "ar1": "AR(1) (p)",
    "ar2": "AR(2) (p)",
    "sargan": "Sargan (p)",
    "hansen": "Hansen's J (p)",
    "difference_in_hansen": "Difference-in-Hansen, levels (p)",
}
_SETS = ("effects", "default", "all")
# Read from a result whose automatic rows leave them out.
_SHARES = ("rsquared", "rsquared_adj", "rsquared_within")
_ON_REQUEST = (*_SHARES, "outcome_mean", "llf", "aic", "bic", "n_periods", "n_clusters")
# How a fit was made. By default these take a row only where the columns differ.
_SETTINGS = ("Estimator", "Instruments", "Steps", "Transform", "Weights", "Subset", "Covariance")
_FACTOR_COUNTS = ("Factors of ", "Factors in ")
_DETAILS = ("Factors' share",)
# Other packages' names for our "cluster".
_CLUSTERED = ("clustered", "CRV1")


class Line(NamedTuple):
    label: str
    values: list[Any]


class Footer:
    """``panels`` holds each group's result in each column, or None."""

    def __init__(
        self, panels: Mapping[Any, Sequence[Any]], statistics: Any, labels: Labels
    ) -> None:
        self._panels = panels
        self._labels = labels
        self._automatic = {
            group: [{} if result is None else table_rows(result) for result in results]
            for group, results in panels.items()
        }
        for facts in (facts for own in self._automatic.values() for facts in own):
            if facts.get("Covariance") in _CLUSTERED:
                facts["Covariance"] = "cluster"
            if "Clustered by" in facts:
                names = facts["Clustered by"].split(", ")
                facts["Clustered by"] = joined(map(labels.exact, names), ", ")
        self._requests = _requests("default" if statistics is None else statistics)
        self._named = [NAMES.get(r, r) for r in self._requests if isinstance(r, str)]
        self._shared = self._shared_settings() if "default" in self._named else {}

    def lines(self) -> dict[Any, list[Line]]:
        """Each panel's rows."""
        lines: dict[Any, list[Line]] = {group: [] for group in self._panels}
        for request in self._requests:
            own = {} if isinstance(request, str) else self._own_values(*request)
            for group in self._panels:
                if isinstance(request, str):
                    lines[group] += self._named_lines(request, group)
                else:
                    lines[group].append(Line(request[0], own[group]))
        return lines

    def note(self) -> str:
        """The settings that all columns share, and that therefore have no row."""
        parts = (
            joined([self._labels.exact(name), f": {text}."])
            for name, text in self._shared.items()
            if not (text == "cluster" and self._names_clusters())
        )
        return joined(parts, " ")

    def _names_clusters(self) -> bool:
        return all(
            "Clustered by" in facts for own in self._automatic.values() for facts in own if facts
        )

    def _shared_settings(self) -> dict[str, str]:
        fits = [
            facts
            for group, results in self._panels.items()
            for result, facts in zip(results, self._automatic[group], strict=True)
            if _is_fit(result)
        ]
        shared = {}
        for name in fits[0] if fits else ():
            texts = {as_cell(facts.get(name)).text for facts in fits}
            is_setting = name in _SETTINGS or name.startswith(_FACTOR_COUNTS)
            if is_setting and len(texts) == 1 and name not in self._named:
                shared[name] = texts.pop()
        return shared

    def _named_lines(self, name: str, group: Any) -> list[Line]:
        results = self._panels[group]
        facts = self._automatic[group]
        if name not in _SETS:
            return [self._line(name, group)]
        effects = [Line(*line) for line in effect_rows(results, facts, self._labels)]
        if name == "effects":
            return effects
        left_out = [*self._named, *([*self._shared, *_DETAILS] if name == "default" else [])]
        names = [n for n in _merge(facts) if not is_effect(n) and n not in left_out]
        lines = [] if "effects" in self._named else effects
        # Rows of different columns that the user labels alike are one.
        for shared in Labels(self._labels.given).shared_rows(names, facts):
            values = [next((own[n] for n in shared if n in own), None) for own in facts]
            lines.append(Line(self._labels.exact(shared[0]), values))
        return lines

    def _line(self, name: str, group: Any) -> Line:
        known = {own: own for facts in self._automatic.values() for rows in facts for own in rows}
        if name not in NAMES | known and name not in NAMES.values():
            error = unknown("statistic", name, [*_SETS, *NAMES])
            raise SpillpanelError(f'{error} For a test, write a hypothesis such as "a = b".')
        label = NAMES.get(name, name)
        key = next((key for key in _ON_REQUEST if NAMES[key] == label), None)
        values = []
        for result, facts in zip(self._panels[group], self._automatic[group], strict=True):
            value = facts.get(label)
            if value is None and key and result is not None:
                value = statistic(result, key)
                value = rounded(value) if key in _SHARES else value
            values.append(value)
        own = self._labels.exact(name)
        return Line(self._labels.exact(label) if own == name else own, values)

    def _own_values(self, label: str, source: Any) -> dict[Any, list[Any]]:
        """A row from a hypothesis, from a function of the result, or from a value a column."""
        if not isinstance(source, str) and not callable(source):
            return {
                group: list(map(pvalue_or_value, one_each(source, own, f"row {label!r}")))
                for group, own in self._panels.items()
            }
        errors: list[Exception] = []

        def value(result: Any) -> Any:
            if not _is_fit(result):
                return None
            try:
                if callable(source):
                    return pvalue_or_value(source(getattr(result, "original", result)))
                return rounded(wald_pvalue(result, source))
            except (SpillpanelError, AttributeError, KeyError) as error:
                # Not every column has the terms, or the test.
                errors.append(error)
                return None

        values = {group: list(map(value, own)) for group, own in self._panels.items()}
        if errors and all(found is None for own in values.values() for found in own):
            raise SpillpanelError(f"No column can fill the row {label!r}. {errors[0]}") from errors[
                0
            ]
        return values


def _is_fit(result: Any) -> bool:
    return result is not None and not isinstance(result, Estimates)


def pvalue_or_value(value: Any) -> Any:
    return rounded(value.pvalue) if is_test(value) else value


def _requests(statistics: Any) -> list[Any]:
    """Each one a name, or a label with the source of its values."""
    requests: list[Any] = []
    for entry in statistics if isinstance(statistics, list | tuple) else [statistics]:
        if isinstance(entry, str):
            requests.append((f"{entry} (p)", entry) if "=" in entry else entry)
        elif isinstance(entry, Mapping):
            requests += entry.items()
        elif isinstance(entry, tuple) and len(entry) == 2:
            requests.append(entry)
        elif is_test(entry):
            requests.append((f"{entry.null} (p)", entry))
        else:
            raise SpillpanelError(
                f'statistics= cannot use {shown(entry)}. List names such as "nobs", hypotheses '
                'such as "a = b", or dicts from a label to a hypothesis or a function.'
            )
    return requests


def _merge(lists: Sequence[Mapping[str, Any]]) -> list[str]:
    """All names, with each new one placed before its first successor that is already there."""
    merged: list[str] = []
    for items in map(list, lists):
        for position, item in enumerate(items):
            if item not in merged:
                later = [merged.index(other) for other in items[position + 1 :] if other in merged]
                merged.insert(min(later, default=len(merged)), item)
    return merged
