"""Table D.3 of De Jonghe and Lewis (2026), and the coverage of the scaled impacts.

Usage: python benchmarks/relationship_parts.py [replications]
"""

import sys
import warnings

import numpy as np

import spillpanel as spp

# By banks and periods: the firms' and the banks' figure in each of the table's three rows.
PUBLISHED = {
    (10, 1): ".22 .73 | .03 .99 | .20 .99",
    (25, 1): ".23 .90 | .03 .99 | .20 .99",
    (100, 1): ".24 .99 | .03 .99 | .20 .99",
    (25, 4): ".24 .99 | .03 .98 | .20 .98",
}
CLEAR = {"firms": 3000, "impact": [[2, -1], [1, 3]], "within_firm": (4, 0.5)}


def correlations(sample):
    """Mean shocks and fixed effects against the true parts, for firms and for banks."""
    result = sample.fit()
    columns = []
    for side, shock in (("firm", "demand"), ("bank", "supply")):
        found = result.shock_means([side, "period"], fixed_effects=True)
        parts = sample.data.groupby([side, "period"])[
            [f"true_{side}_demand", f"true_{side}_supply"]
        ]
        parts = parts.first()
        in_quantity = parts @ sample.truth[["A21", "A22"]].to_numpy()
        own = parts[f"true_{side}_{shock}"]
        effects = found[f"{side}_effect"]
        columns.append([found[shock].corr(own), effects.corr(own), effects.corr(in_quantity)])
    return np.transpose(columns)


def true_scaled_impact(impact, within_firm, within_pair=(19, 7.5)):
    """Each shock's variance is its bank's, its firm's and its own."""
    return (np.array(impact) * np.sqrt(1 + np.add(within_firm, within_pair))).T.ravel()


def covered(sample):
    found = sample.fit().scaled_impact()
    truth = true_scaled_impact(CLEAR["impact"], CLEAR["within_firm"])
    return (found["conf_low"] <= truth) & (truth <= found["conf_high"])


def mean_of(measure, design, replications):
    """As in the paper, a draw with complex eigenvalues is left out."""
    values = []
    for rng in np.random.default_rng(0).spawn(replications):
        try:
            values.append(measure(design.draw(rng)))
        except spp.SpillpanelError:
            continue
    return np.mean(values, axis=0), len(values)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    replications = int(sys.argv[1]) if sys.argv[1:] else 200
    for market, published in PUBLISHED.items():
        design = spp.simulate.relationship_design(*market, parts=True)
        rows, count = mean_of(correlations, design, replications)
        ours = " | ".join(f"{firm:.3f} {bank:.3f}" for firm, bank in rows)
        print(f"| {market} | {count} draws | {ours} | paper: {published} |", flush=True)
    design = spp.simulate.relationship_design(100, 4, **CLEAR)
    print("Coverage of scaled impacts, and draws:", *mean_of(covered, design, 5 * replications))
