"""The words in which summaries and tables describe a fit with common factors."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from spillpanel.errors import counted
from spillpanel.models.spatial_factor.diagnosis import WEAK_BELOW
from spillpanel.report.layout import Layout, number, simple_layout
from spillpanel.results.summary import estimates_layout, fixed

if TYPE_CHECKING:
    from spillpanel.models.spatial_factor.results import SpatialFactorPanelResults as Result

_EIGENVALUES_SHOWN = 6


def overview(result: Result) -> Layout:
    facts, (first, last) = result._facts, result._facts["span"]
    shape = counted(facts["holes"], "hole") if facts["holes"] else "balanced"
    unit = "" if facts["unit_name"] is None else f" ({facts['unit_name']})"
    effects = f"{facts['cluster_name']} by period" if facts["cluster_name"] else "period"
    lags = f"lags 0 to {facts['lags'][-1]}" if facts["lags"][-1] else "no lags"
    spatial = ", with spatial lags" * bool(facts["networks"] and result._options["spatial_order"])
    rows = [
        *result._sample_rows(),
        ("Units", f"{result.n_units:,}{unit}"),
        ("Periods", f"{result.n_periods:,} ({first} to {last}, step {facts['step']}, {shape})"),
        ("Effects", f"unit, {effects}" if facts["time_effects"] else "unit"),
        ("Estimator", _estimator(result)),
        ("Instrumented", ", ".join(facts["instrumented"]) or "none"),
        ("Instruments", f"{result.n_instruments:,} ({lags}{spatial})"),
        ("Made from", ", ".join(facts["sources"])),
    ]
    rows += [(f"Factors of {part}", _count(result, part)) for part in facts["n_factors"]]
    if facts["variances"]:
        spreads = f"sigma_f {result.sigma_f:.4g}, sigma_e {result.sigma_e:.4g}"
        rows.append(("Factors' share", f"{result.factor_share:.1%} of the errors ({spreads})"))
    source = "spread of the units' slopes" if result._options["mean_group"] else "by unit"
    rows.append(("Covariance", f"{result.cov_type} ({source}; normal)"))
    return simple_layout(None, rows, "Spatial panel with common factors")


def estimates(result: Result, alpha: float) -> Layout:
    strength = result._facts["strength"]
    cells = [number(strength[name], 1) if name in strength else "" for name in result._names]
    return estimates_layout(result.tidy(alpha), "z", alpha, extra={"F": cells} if strength else {})


def eigenvalues(result: Result) -> Layout:
    shares = result.eigenvalues.head(_EIGENVALUES_SHOWN)
    rows = [[name, *(fixed(100 * share, 1) for share in shares[name])] for name in shares]
    return simple_layout(["Eigenvalues (% of variance)", *map(str, shares.index)], rows)


def remarks(result: Result) -> list[str]:
    facts, options, found = result._facts, result._options, []
    if facts["strength"]:
        found.append(f"F is the strength of a term's instruments. Below {WEAK_BELOW} is weak.")
    if facts["j_test"]:
        found += facts["j_test"]["warnings"]
    else:
        found.append(f"There is no J test: {missing_j_test(result)}")
    if facts["networks"]:
        found.append(
            "A wrong network can look right here: networks relabelled at random often give a "
            "significant spatial coefficient too, and pass the J test. Run placebo() before you "
            "credit this network."
        )
    ruled = any(_fixed(result, part) is None for part in facts["n_factors"])
    if ruled and options["max_factors"]:
        found.append(
            "The rule that counts factors can miss weak ones, above all with few periods, and "
            "tests then reject too often. Check the eigenvalues, and set the counts with "
            "instrument_factors= and error_factors=."
        )
    if facts["variances"] and result.n_units <= 100:
        found.append(
            "In simulations with 50 units and 50 periods, 5% tests reject about 10% of the time "
            "with Stata's weight, and about 7% with the paper's."
        )
    if facts["holes"]:
        found.append("The factors come from the EM algorithm. Holes are taken to be random.")
    if facts["bridged"]:
        found.append(
            f"In {', '.join(facts['bridged'])}, a neighbour with a gap counts with its fitted "
            "value from its own mean and the common factors."
        )
    return found


def missing_j_test(result: Result) -> str:
    if not result._facts["variances"]:
        return "it belongs to the second stage, which the default fit has and this one has not."
    if result.n_instruments > result._facts["slopes"]:
        return "there are too few units for so many instruments. Use fewer."
    return "the model is exactly identified. Raise instrument_lags= for more instruments."


def table_rows(result: Result) -> dict[str, Any]:
    facts = result._facts
    rows = {
        "Unit effects": True,
        "Period effects": f"By {facts['cluster_name']}"
        if facts["cluster_name"]
        else facts["time_effects"],
        "Estimator": _estimator(result),
        "Number of instruments": result.n_instruments,
        **{f"Factors of {part}": count for part, count in facts["n_factors"].items()},
    }
    if facts["variances"]:
        rows["Factors' share"] = fixed(result.factor_share, 3)
    if facts["j_test"]:
        rows["Hansen's J (p)"] = fixed(facts["j_test"]["pvalue"], 3)
    return rows | {"Units": result.n_units, "Observations": result.nobs}


def _estimator(result: Result) -> str:
    options = result._options
    if options["mean_group"]:
        return "mean group"
    weight = {"stata": "Stata's weight", "paper": "paper's weight"}[options["weight"]]
    return "first stage" if options["steps"] == 1 else f"two stages, {weight}"


def _fixed(result: Result, part: str) -> int | None:
    return result._options["error_factors" if part == "errors" else "instrument_factors"]


def _count(result: Result, part: str) -> str:
    options, rule = result._options, "fixed"
    if _fixed(result, part) is None and options["max_factors"]:
        name = options["criterion"]
        rule = "eigenvalue ratio" if name == "ratio" else f"Bai and Ng's {name.upper()}"
        rule += f", at most {options['max_factors']}"
    scaled = ", standardised" * (part == "instruments" and options["standardize"])
    return f"{result.n_factors[part]} ({rule}{scaled})"
