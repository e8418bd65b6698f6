"""The words in which summaries and tables describe a network fit."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from spillpanel.estimation.iv.first_stage import WEAK_BELOW
from spillpanel.report.layout import Layout, number, simple_layout
from spillpanel.results.hypothesis import HypothesisTest
from spillpanel.results.summary import estimates_layout, fixed, tests_layout

if TYPE_CHECKING:
    from spillpanel.models.network_panel.results import NetworkPanelResults

# Each test's label, and why it may be impossible.
_TESTS = {
    "hansen": ("Hansen's J (valid instruments)", "there are too many instruments"),
    "serial 1": ("AR(1) in differences (none; should reject)", "there are too few periods"),
    "serial 2": ("AR(2) in differences (none)", "there are too few periods"),
    "attrition": ("Attrition (exit unrelated to errors)", "no unit leaves apart from its cluster"),
}


def overview(result: NetworkPanelResults) -> Layout:
    facts = result._facts
    first, last = facts["span"]
    shape = "balanced" if facts["balanced"] else "unbalanced"
    rows = [
        *result._sample_rows(),
        ("Units", _with_name(result.n_units, facts["unit_name"])),
        ("Periods", f"{result.n_periods:,} ({first} to {last}, step {facts['step']}, {shape})"),
        ("Clusters", _with_name(result.n_clusters, facts["cluster_name"])),
        ("Effects", ", ".join(["unit", *filter(None, [_period_effects(facts)])])),
        ("Instruments", _instruments(result)),
    ]
    if facts["endogenous"]:
        rows.append(("Endogenous", ", ".join(facts["endogenous"])))
        rows.append(("Instrumented by", ", ".join(facts["outside"])))
    rows.append(("Covariance", _covariance(result)))
    title = f"Equation for {facts['group']}" if facts["group"] else "Network panel"
    return simple_layout(None, rows, title)


def estimates(result: NetworkPanelResults, alpha: float) -> Layout:
    strength = result._facts.get("strength")
    extra = {"F": [number(value, 1) for value in strength]} if strength else None
    return estimates_layout(result.tidy(alpha), "t" if result.use_t else "z", alpha, extra=extra)


def tests(result: NetworkPanelResults) -> list[Layout]:
    found = _stored_tests(result).items()
    return tests_layout({_TESTS[key][0]: test for key, test in found if test})


def remarks(result: NetworkPanelResults) -> list[str]:
    found = []
    if result._facts.get("strength"):
        found.append(f"F is the strength of each term's instruments. Below {WEAK_BELOW} is weak.")
    for key, test in _stored_tests(result).items():
        label, obstacle = _TESTS[key]
        found += test.warnings if test else [f"{label.split(' (')[0]} is not tested: {obstacle}."]
    if not result._facts["exact_rank"] and result.cov_type == "jackknife":
        found.append(
            "Movers tie so many clusters together that the jackknife's small-sample factor uses an "
            "upper bound on the number of effects. The errors are slightly conservative."
        )
    return found


def table_rows(result: NetworkPanelResults) -> dict[str, Any]:
    facts, found = result._facts, _stored_tests(result)
    pvalues = {
        f"{label} (p)": fixed(test.pvalue, 3)
        for key, label in (("hansen", "Hansen's J"), ("serial 2", "AR(2)"))
        if (test := found.get(key))
    }
    return {
        "Unit effects": True,
        "Period effects": f"By {facts['cluster_name']}"
        if facts["cluster_name"]
        else facts["time_effects"],
        "Instruments": _instrument_set(result),
        **({"Number of instruments": result.n_instruments} if _steps(result) else {}),
        **pvalues,
        "Covariance": result.cov_type,
        **({"Clustered by": result._options["cluster_by"]} if facts["error_groups"] else {}),
        "Units": result.n_units,
        "Observations": result.nobs,
    }


def _stored_tests(result: NetworkPanelResults) -> dict[str, HypothesisTest | None]:
    stored = result._facts.get("tests", {})
    return {key: test and HypothesisTest(**test) for key, test in stored.items()}


def _with_name(count: int, name: Any) -> str:
    return f"{count:,}" if name is None else f"{count:,} ({name})"


def _period_effects(facts: dict[str, Any]) -> str | None:
    if facts["cluster_name"]:
        return f"{facts['cluster_name']} by period"
    return "period" if facts["time_effects"] else None


def _steps(result: NetworkPanelResults) -> int | None:
    """The GMM steps of an over-identified fit."""
    return result._options["steps"] if result.n_instruments > len(result._names) else None


def _instrument_set(result: NetworkPanelResults) -> str:
    options = result._options
    details = {
        f"depth {options['max_depth']}": options["max_depth"],
        "collapsed": options["collapse"],
        "leave-one-out": options["leave_one_out"],
    }
    return ", ".join([result.instruments, *(word for word, used in details.items() if used)])


def _instruments(result: NetworkPanelResults) -> str:
    method = {None: "exactly identified", 1: "one-step GMM", 2: "two-step GMM"}[_steps(result)]
    return f"{_instrument_set(result)} ({result.n_instruments:,}, {method})"


def _covariance(result: NetworkPanelResults) -> str:
    groups = result._facts["error_groups"]
    by = f"{result._options['cluster_by']}, {groups:,} groups" if groups else "unit"
    correction = ", Windmeijer's correction" if _steps(result) == 2 else ""
    reference = f"t with {result.df_resid:,.0f} df" if result.use_t else "normal"
    return f"{result.cov_type} (by {by}{correction}; {reference})"
