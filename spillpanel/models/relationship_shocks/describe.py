"""The words in which a summary describes the curves, and doubts them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from spillpanel.report.layout import Layout, number, simple_layout

if TYPE_CHECKING:
    from spillpanel.models.relationship_shocks.results import RelationshipShocksResults

_SMALL_GAP = 2
_FEW_CLUSTERS = 30


def doubts(facts: Mapping[str, Any]) -> list[str]:
    found = []
    if not abs(facts["gap_z"]) >= _SMALL_GAP:
        found.append(
            f"The eigenvalue gap is small (z = {facts['gap_z']:.2f}), so the curves may be "
            "arbitrary, however normal they look. Pool more periods."
        )
    if min(facts["effective"]) < _FEW_CLUSTERS:
        banks, firms = facts["effective"]
        found.append(
            f"There are few effective clusters: {banks:.1f} within banks and {firms:.1f} within "
            "firms. The standard errors are too small, and the estimates biased towards zero."
        )
    if not facts["textbook"]:
        found.append(
            "The sign pattern is not that of demand and supply, in which demand raises price and "
            "quantity, and supply lowers price and raises quantity. The labels may be swapped, and "
            "may change with the units of measure. Compare labelling='unit-free'."
        )
    return found


def caveats(facts: Mapping[str, Any]) -> list[str]:
    fragile = min(facts["effective"]) < _FEW_CLUSTERS or not abs(facts["gap_z"]) >= _SMALL_GAP
    return ["With few clusters or a small eigenvalue gap, this test rejects too often."] * fragile


def overview(result: RelationshipShocksResults) -> Layout:
    facts = result._facts
    firm, bank, time = facts["columns"]
    clusters = zip(("bank", "firm"), facts["clusters"], facts["effective"], strict=True)
    rows = [
        ("Price, quantity", ", ".join(result.model.endog_names)),
        ("Rows", f"{result.nobs:,} used of {facts['rows']:,}"),
        *(("Rows lost", f"{count:,} ({cause})") for cause, count in facts["lost"].items()),
        ("Firms", f"{facts['firm']:,} ({firm})"),
        ("Banks", f"{facts['bank']:,} ({bank})"),
        ("Periods", f"{facts['periods']:,}" + ("" if time is None else f" ({time})")),
        ("Partialled out", ", ".join(facts["partialled"]) or "nothing"),
        ("Covariance", result.cov_type),
        *((f"Clusters within {side}s", f"{n:,} ({e:,.1f} effective)") for side, n, e in clusters),
        ("Labelling", facts["labelling"]),
        ("Eigenvalue gap", f"z = {facts['gap_z']:.2f}"),
    ]
    return simple_layout(None, rows, "Relationship shocks")


def curves(result: RelationshipShocksResults) -> Layout:
    header = ["Curve", *(h for name in ("slope", "elasticity", "angle") for h in (name, "std err"))]
    lines = result.slopes().itertuples()
    return simple_layout(header, ([curve, *(number(v, 3) for v in row)] for curve, *row in lines))


def remarks(result: RelationshipShocksResults) -> list[str]:
    found = [
        "A11 and A21 are what demand does to price and quantity, and A12 and A22 what supply does. "
        "The errors ignore the partialling out."
    ]
    negative = [name for name, sign in result.within_bank_signs.items() if sign < 0]
    if negative:
        found.append(f"Within banks, {' and '.join(negative)} shocks are negatively correlated.")
    return found
