"""The words in which summaries and tables describe a likelihood fit."""

from typing import Any

from spillpanel.linear.summary import Description
from spillpanel.models.spatial_likelihood.fitting import FitOptions
from spillpanel.report.layout import number
from spillpanel.results.facts import Facts

_APPROXIMATE = (
    "The network is too large for exact determinants, so they come from a series with simulated "
    "traces. The log-likelihood is approximate."
)


def describe(facts: Facts, options: FitOptions, aic: float, bic: float) -> Description:
    own = facts.own
    kinds = {
        "Durbin" if own.durbin else "lag": own.spatial,
        f"error ({own.error_network})": own.error_network,
    }
    model = " and ".join(kind for kind, used in kinds.items() if used)
    corrections = {
        "Lee-Yu transformation": own.n_errors
        < facts.sample.rows - sum(facts.sample.lost.values()) - 0.5,
        "bias step": own.stepped,
    }
    rows = [
        ("Model", f"spatial {model}" if model else "no spatial lag or error"),
        ("Estimator", "maximum likelihood"),
    ]
    if used := [name for name, applied in corrections.items() if applied]:
        rows.append(("Correction", ", ".join(used)))
    if options.factors:
        rows.append(("Factors", str(options.factors)))
    rows.append(("Log-likelihood", f"{own.llf:,.3f} (AIC {aic:,.1f}, BIC {bic:,.1f})"))
    rows.append(("Error variance", f"{own.sigma2:.5g}"))
    table_rows: dict[str, Any] = {"Estimator": "ML, corrected" if used else "ML"}
    if options.factors:
        table_rows["Factors in the errors"] = options.factors
    table_rows["Log-likelihood"] = number(own.llf, 1)
    title = "Spatial panel" if facts.sample.panel else "Spatial regression"
    return Description(
        title, rows, table_rows, [_APPROXIMATE] if own.approximate else [], shows_fit=False
    )
