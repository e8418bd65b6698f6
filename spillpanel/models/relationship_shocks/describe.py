"""The words in which a summary describes the curves, and doubts them."""

import pandas as pd

from spillpanel.models.relationship_shocks.facts import ShockFacts
from spillpanel.models.relationship_shocks.impact_matrix import SHOCKS
from spillpanel.report.layout import Layout, number, simple_layout

_SMALL_GAP = 2
# In simulations, 5% tests reject 12% of the time with 40 banks, 8% with 100 and 7% with 150.
_FEW_CLUSTERS = 100


def doubts(facts: ShockFacts) -> list[str]:
    found = []
    if not abs(facts.gap_z) >= _SMALL_GAP:
        found.append(
            f"The eigenvalue gap is small (z = {facts.gap_z:.2f}), so the curves may be "
            "arbitrary, however normal they look. Pool more periods."
        )
    if min(facts.effective) < _FEW_CLUSTERS:
        banks, firms = facts.effective
        found.append(
            f"There are few effective clusters: {banks:.1f} within banks and {firms:.1f} within "
            f"firms. Under {_FEW_CLUSTERS}, the standard errors are too small, and the estimates "
            "biased towards zero. Add banks or firms. With several periods and shocks that do not "
            "persist, cov_type='agent_time' has more clusters."
        )
    if not facts.textbook:
        found.append(
            "The sign pattern is not that of demand and supply, in which demand raises price and "
            "quantity, and supply lowers price and raises quantity. The labels may be swapped, and "
            "may change with the units of measure. Compare labelling='unit-free'."
        )
    return found


def caveats(facts: ShockFacts) -> list[str]:
    if min(facts.effective) >= _FEW_CLUSTERS and abs(facts.gap_z) >= _SMALL_GAP:
        return []
    return ["With few clusters or a small eigenvalue gap, this test rejects too often."]


def overview(facts: ShockFacts, outcomes: list[str], nobs: int, cov_type: str) -> Layout:
    firm, bank, time = facts.columns
    clusters = zip(("bank", "firm"), facts.clusters, facts.effective, strict=True)
    rows = [
        ("Price, quantity", ", ".join(outcomes)),
        ("Rows", f"{nobs:,} used of {facts.rows:,}"),
        *(("Rows lost", f"{count:,} ({cause})") for cause, count in facts.lost.items()),
        ("Firms", f"{facts.n_firms:,} ({firm})"),
        ("Banks", f"{facts.n_banks:,} ({bank})"),
        ("Periods", f"{facts.periods:,}" + ("" if time is None else f" ({time})")),
        ("Partialled out", ", ".join(facts.partialled) or "nothing"),
        ("Covariance", cov_type),
        *((f"Clusters within {side}s", f"{n:,} ({e:,.1f} effective)") for side, n, e in clusters),
        ("Labelling", facts.labelling),
        ("Eigenvalue gap", f"z = {facts.gap_z:.2f}"),
    ]
    return simple_layout(None, rows, "Relationship shocks")


def curves(slopes: pd.DataFrame) -> Layout:
    header = ["Curve", *(h for name in ("slope", "elasticity", "angle") for h in (name, "std err"))]
    lines = slopes.itertuples()
    return simple_layout(header, ([curve, *(number(v, 3) for v in row)] for curve, *row in lines))


def remarks(facts: ShockFacts) -> list[str]:
    found = [
        "A11 and A21 are what demand does to price and quantity, and A12 and A22 what supply does. "
        "The errors ignore the partialling out."
    ]
    negative = [name for name, sign in zip(SHOCKS, facts.signs, strict=True) if sign < 0]
    if negative:
        found.append(f"Within banks, {' and '.join(negative)} shocks are negatively correlated.")
    return found
