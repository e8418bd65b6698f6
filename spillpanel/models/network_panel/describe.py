"""The words in which summaries and tables describe a network fit."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from spillpanel.report.layout import Layout, simple_layout

if TYPE_CHECKING:
    from spillpanel.models.network_panel.results import NetworkPanelResults


def overview(result: NetworkPanelResults) -> Layout:
    facts = result._facts
    first, last = facts["span"]
    shape = "balanced" if facts["balanced"] else "unbalanced"
    rows = [
        ("Outcome", result.model.endog_names),
        ("Rows", f"{result.nobs:,} used of {facts['rows']:,}"),
        *(("Rows lost", f"{count:,} ({cause})") for cause, count in facts["lost"].items()),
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


def remarks(result: NetworkPanelResults) -> list[str]:
    if result._facts["exact_rank"] or result.cov_type != "jackknife":
        return []
    return [
        "Movers tie so many clusters together that the jackknife's small-sample factor uses an "
        "upper bound on the number of effects. The errors are slightly conservative."
    ]


def table_rows(result: NetworkPanelResults) -> dict[str, Any]:
    facts = result._facts
    return {
        "Unit effects": True,
        "Period effects": f"By {facts['cluster_name']}"
        if facts["cluster_name"]
        else facts["time_effects"],
        "Instruments": result.instruments,
        "Covariance": result.cov_type,
        "Units": result.n_units,
        "Observations": result.nobs,
    }


def _with_name(count: int, name: Any) -> str:
    return f"{count:,}" if name is None else f"{count:,} ({name})"


def _period_effects(facts: dict[str, Any]) -> str | None:
    if facts["cluster_name"]:
        return f"{facts['cluster_name']} by period"
    return "period" if facts["time_effects"] else None


def _steps(result: NetworkPanelResults) -> int | None:
    """The GMM steps of an over-identified fit."""
    return result._options["steps"] if result.n_instruments > len(result._names) else None


def _instruments(result: NetworkPanelResults) -> str:
    method = {None: "exactly identified", 1: "one-step GMM", 2: "two-step GMM"}[_steps(result)]
    return f"{result.instruments} ({result.n_instruments:,}, {method})"


def _covariance(result: NetworkPanelResults) -> str:
    correction = ", Windmeijer's correction" if _steps(result) == 2 else ""
    reference = f"t with {result.df_resid:,.0f} df" if result.use_t else "normal"
    return f"{result.cov_type} (by unit{correction}; {reference})"
