"""The one summary of a linear model, and its rows in a regression table."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import pandas as pd

from spillpanel.errors import counted
from spillpanel.estimation.iv.strength import WEAK_BELOW
from spillpanel.networks.aligned import NetworkFacts
from spillpanel.report.layout import Layout, number, simple_layout
from spillpanel.results.facts import Check, ErrorFacts, Facts, SampleFacts
from spillpanel.results.summary import estimates_layout, fixed

_WIDTH = 70
_BY_UNIT = (
    "The AR and J tests are not flagged here: under a covariance that ties units together, they "
    "reject too often."
)


class TestWords(NamedTuple):
    name: str
    null: str
    obstacle: str


TESTS = {
    "hansen": TestWords("Hansen's J", "valid instruments", "there are too many instruments"),
    "sargan": TestWords("Sargan", "valid instruments, one variance", "it cannot be computed"),
    "serial 1": TestWords(
        "AR(1) in differences", "none; should reject", "there are too few periods"
    ),
    "serial 2": TestWords("AR(2) in differences", "none", "there are too few periods"),
    "attrition": TestWords(
        "Attrition", "exit unrelated to errors", "no unit leaves apart from its cluster"
    ),
}


@dataclass(frozen=True)
class Description:
    """What a family says of its method: in the summary's ``rows``, and in a table's.

    Without ``shows_fit``, a table leaves out the R-squared.
    """

    title: str
    rows: Sequence[tuple[str, str]] = ()
    table_rows: Mapping[str, Any] = field(default_factory=dict)
    remarks: Sequence[str] = ()
    layouts: Sequence[Layout] = ()
    shows_fit: bool = True


def overview(facts: Facts, description: Description, outcome: str, nobs: int, df: float) -> Layout:
    sample = facts.sample
    rows = [("Outcome", outcome), ("Rows", f"{nobs:,} used of {sample.rows:,}")]
    rows += [("Rows lost", f"{count:,} ({cause})") for cause, count in sample.lost.items()]
    if sample.weights is not None:
        rows.append(("Weights", sample.weights))
    if sample.subset is not None:
        rows.append(("Subset", sample.subset))
    rows += [*_panel_rows(sample), *description.rows]
    if facts.goodness is not None:
        has_effects = sample.absorbed or sample.unit_effects
        within = f" ({facts.goodness.within:.3f} within)" if has_effects else ""
        rows.append(("R-squared", f"{facts.goodness.rsquared:.3f}{within}"))
        if facts.goodness.outcome_mean is not None:
            rows.append(("Outcome's mean", f"{facts.goodness.outcome_mean:,.4g}"))
    if facts.errors.clusters or (facts.errors.by == "unit" and not facts.errors.by_row):
        rows.append(("Clusters", _clusters(facts.errors, sample)))
    rows.append(("Covariance", _covariance(facts.errors, df)))
    return simple_layout(None, rows, description.title)


def details(
    facts: Facts, description: Description, tidy: pd.DataFrame, statistic: str, alpha: float
) -> tuple[list[Layout], list[str]]:
    """The tables under the overview, and the remarks under those."""
    remarks = []
    extra = {}
    if strength := facts.instruments.strength:
        extra["F"] = [number(strength[term], 1) if term in strength else "" for term in tidy.term]
        remarks.append(f"F is the strength of a term's instruments. Below {WEAK_BELOW} is weak.")
    layouts = [estimates_layout(tidy, statistic, alpha, extra=extra)]
    for key, test in facts.tests.items():
        remarks += (
            test.warnings if test else [f"{TESTS[key].name} is not tested: {TESTS[key].obstacle}."]
        )
    if checks := all_checks(facts):
        header = ["Test (null hypothesis)", "statistic", "p", "flagged"]
        shown = len(header) if facts.checks else -1
        layouts.append(
            simple_layout(header[:shown], (_check_row(check)[:shown] for check in checks))
        )
    if any(_rejects_unflagged(check) for check in facts.checks):
        remarks.append(_BY_UNIT)
    layouts += description.layouts
    remarks += description.remarks
    if networks := facts.sample.networks:
        rows = [_network_row(name, network) for name, network in networks.items()]
        layouts.append(simple_layout(list(rows[0]), (list(row.values()) for row in rows)))
    for name, network in networks.items():
        if network.counts:
            counts = "; ".join(f"{count:,} {what}" for what, count in network.counts.items())
            remarks.append(f"Network {name}: {counts}.")
        for part in network.unmatched or ():
            remarks.append(
                f"Network {name}, {part.units} not in the {part.missing_from}: {part.examples}."
            )
    return layouts, remarks


def all_checks(facts: Facts) -> list[Check]:
    """The tests that only inform, then the checks."""
    checked = [check.test for check in facts.checks]
    others = {key: test for key, test in facts.tests.items() if test and test not in checked}
    plain = [
        Check(TESTS[key].name, TESTS[key].null, t.statistic, t, False) for key, t in others.items()
    ]
    return [*plain, *facts.checks]


def _rejects_unflagged(check: Check) -> bool:
    by_unit = check.name.startswith(("AR(", "Hansen")) and not check.name.startswith("AR(1)")
    return by_unit and not check.flagged and check.test is not None and check.test.pvalue < 0.01


def _check_row(check: Check) -> list[Any]:
    test = check.test
    figures = (
        [test._statistic_text(), fixed(test.pvalue, 3)] if test else [f"{check.statistic:.3g}", ""]
    )
    return [f"{check.name} ({check.null})", *figures, "yes" if check.flagged else ""]


def table_rows(facts: Facts, description: Description, nobs: int) -> dict[str, Any]:
    sample = facts.sample
    rows: dict[str, Any] = {f"Effects for {name}": True for name in sample.absorbed}
    if sample.unit_effects:
        rows["Unit effects"] = True
        rows["Period effects"] = (
            f"By {sample.cluster_name}" if sample.cluster_name else sample.n_clusters > 0
        )
    rows |= description.table_rows
    for key, label in (("hansen", "Hansen's J (p)"), ("serial 2", "AR(2) (p)")):
        if sample.panel is not None and (test := facts.tests.get(key)):
            rows[label] = fixed(test.pvalue, 3)
    if sample.weights is not None:
        rows["Weights"] = sample.weights
    if sample.subset is not None:
        rows["Subset"] = sample.subset
    rows["Covariance"] = facts.errors.cov_type
    if facts.errors.clusters:
        rows["Clustered by"] = ", ".join(facts.errors.clusters)
    if facts.goodness is not None and description.shows_fit:
        rows["R-squared"] = fixed(facts.goodness.rsquared, 3)
    if sample.panel is not None:
        rows["Units"] = sample.panel.units
    return rows | {"Observations": nobs}


def wrapped(names: Sequence[str]) -> list[str]:
    """Names on as many lines as keep a summary narrow."""
    lines: list[str] = []
    for name in names:
        if lines and len(lines[-1]) + len(name) <= _WIDTH:
            lines[-1] += f", {name}"
        else:
            lines.append(name)
    return lines


def _panel_rows(sample: SampleFacts) -> list[tuple[str, str]]:
    rows = []
    if panel := sample.panel:
        shape = "balanced" if panel.holes == 0 else "unbalanced"
        holes = f", {counted(panel.holes, 'hole')}" if panel.holes else ""
        span = f"{panel.first} to {panel.last}, step {panel.step}, {shape}{holes}"
        rows.append(("Units", _with_name(panel.units, panel.unit_name)))
        rows.append(("Periods", f"{panel.periods:,} ({span})"))
    if sample.unit_effects:
        by_cluster = f"{sample.cluster_name} by period" if sample.cluster_name else "period"
        rows.append(("Effects", f"unit, {by_cluster}" if sample.n_clusters else "unit"))
        if sample.n_clusters > 1:
            rows.append(("Effect groups", _with_name(sample.n_clusters, sample.cluster_name)))
    return rows + [("Effects", f"{name} ({count:,})") for name, count in sample.absorbed.items()]


def _clusters(errors: ErrorFacts, sample: SampleFacts) -> str:
    unit_name = sample.panel.unit_name if sample.panel else None
    named = ", ".join(_with_name(count, name) for name, count in errors.clusters.items())
    return named or _with_name(errors.n_clusters, unit_name)


def _covariance(errors: ErrorFacts, df: float) -> str:
    ways = [f"{name}, {count:,} groups" for name, count in errors.clusters.items()]
    by = "" if errors.by_row else f"by {' and '.join(ways) or errors.by}"
    reference = f"t with {df:,.0f} df" if math.isfinite(df) else "normal"
    method = ", ".join(filter(None, [by, errors.detail]))
    return f"{errors.cov_type} ({'; '.join(filter(None, [method, reference]))})"


def _with_name(count: int, name: Hashable) -> str:
    return f"{count:,}" if name is None else f"{count:,} ({name})"


def _network_row(name: str, network: NetworkFacts) -> dict[str, str]:
    decimals = 1 if network.changing else 0
    figures = {
        "links": (network.links, decimals),
        "mean degree": (network.mean_degree, 2),
        "max degree": (network.max_degree, 0),
        "isolates": (network.isolates, decimals),
    }
    cells = {
        label: "not counted" if math.isnan(value) else f"{value:,.{digits}f}"
        for label, (value, digits) in figures.items()
        if value is not None
    }
    return {"Network": f"{name}, per period" if network.changing else name, **cells}
